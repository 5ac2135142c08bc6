"""Forward selection of whole terms, steps and bends, which PDR and pdWOLS use by default."""

from .path import ForwardPath, forward_path, forward_selection, rule_with_thresholds

__all__ = ["ForwardPath", "forward_path", "forward_selection", "rule_with_thresholds"]
