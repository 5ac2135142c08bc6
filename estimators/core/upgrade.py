"""Brings what an earlier release wrote to today's format: in memory, as dictionaries, before validation.

Stored files are never rewritten, as their manifests hold their hashes. A key that an old file lacks takes its default,
so an old plan gets today's defaults. This lies below `schemas/` because a `Rule` is opened without them.
"""

import warnings
from collections.abc import Mapping
from typing import Any, Literal

from .errors import BlipflowWarning

Format = Literal[3]
FORMAT: Format = 3
_EARLIER_FORMATS = (1, 2)

# By a plan's section: each key that is gone, with the value that now always applies, and what that value does.
_OF_A_METHOD = {
    "rounding": ("auto", "a rule's knots, thresholds and cut-off are always rounded"),
    "decisions": ("absolute", "patients are always ranked by absolute benefit"),
}
_RETIRED_KEYS = {
    "data": {"leading_zeros": ("auto", "values such as 01 are codes, unless the term is written as in I(x)")},
    "method": _OF_A_METHOD,
    "compare": _OF_A_METHOD,
    "missing": {"imputation_model": ("auto", "imputation always allows for a bend that the data show")},
}


class LaterFormatError(ValueError):
    """A file is in a format that this release does not know."""


def upgrade_record(given: Any) -> Any:
    """A rule, a summary or a manifest in today's format. Those have only ever gained keys."""
    version = given.get("format_version") if isinstance(given, dict) else None
    if isinstance(version, int) and version > FORMAT:
        raise LaterFormatError(
            f"format {version} is that of a later blipflow. This one reads formats up to {FORMAT}: upgrade it."
        )
    return given | {"format_version": FORMAT} if version in _EARLIER_FORMATS else given


def upgrade_plan(given: Any) -> Any:
    """A plan in today's format, with a warning for each thing that it asks for and will not get."""
    if not isinstance(given, dict) or given.get("format_version") == FORMAT:
        return given
    plan = upgrade_record(given)
    if given.get("format_version") == 1:
        _warn("`format_version: 1` no longer chooses the defaults: what the plan leaves out gets today's. Delete it.")
    return plan | {name: _without_retired_keys(name, plan[name]) for name in _RETIRED_KEYS if name in plan}


def _without_retired_keys(name: str, section: Any) -> Any:
    """One section of a plan, which may be a list of sections, as `compare` is."""
    if isinstance(section, list | tuple):
        return [_without_retired_keys(name, item) for item in section]
    if not isinstance(section, Mapping):
        return section
    retired = _RETIRED_KEYS[name]
    for key, (todays_value, meaning) in retired.items():
        if section.get(key, todays_value) != todays_value:
            _warn(f"`{name}.{key}` is no longer an option, and is ignored: {meaning}. Delete it.")
    return {key: value for key, value in section.items() if key not in retired}


def _warn(message: str) -> None:
    warnings.warn(message, BlipflowWarning, stacklevel=2)
