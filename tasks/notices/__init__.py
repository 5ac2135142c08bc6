"""Telling somebody, once, that a run failed, that the rule changed, or that the extract has stopped growing."""
