"""Brings what an earlier release wrote to today's format: in memory, as dictionaries, before validation.

Stored files are never rewritten, as their manifests hold their hashes. A key that an old file lacks takes its default,
so an old plan gets today's defaults. This lies below `schemas/` because a `Rule` is opened without them.
"""

import warnings
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

from .errors import BlipflowWarning

Format = Literal[3]
FORMAT: Format = 3
_EARLIER_FORMATS = (1, 2)


class RetiredKey(NamedTuple):
    """A key of a plan that is gone."""

    todays_value: str | None  # that asked for what now always happens
    meaning: str  # what that is
    had_other_values: bool = True  # if not, another value was an error, and stays one


_GRID = RetiredKey(
    None, "the penalties to try are chosen for you (in pdr and pdwols, ask for a lasso by `penalty: lasso`)"
)
_SEARCH = RetiredKey(None, "the size of the search is chosen for you")
_ONE_VARIANT = {"variant": RetiredKey("default", "this method has only one", had_other_values=False)}
_OF_EVERY_METHOD = {
    "rounding": RetiredKey("auto", "a rule's knots, thresholds and cut-off are always rounded"),
    "decisions": RetiredKey("absolute", "patients are always ranked by absolute benefit"),
    "grid_size": _GRID,
    "grid_ratio": _GRID,
}
_BY_METHOD = {
    "policy_tree": _ONE_VARIANT,
    "r_learner": _ONE_VARIANT,
    "value_search": {
        "penalty": RetiredKey("none", "value search selects nothing", had_other_values=False),
        "population": _SEARCH,
        "generations": _SEARCH,
        "bandwidth": RetiredKey(None, "the kernel's bandwidth is chosen by leave-one-out error"),
    },
}
_BY_SECTION = {
    "data": {"leading_zeros": RetiredKey("auto", "values such as 01 are codes, unless the term is written as in I(x)")},
    "missing": {"imputation_model": RetiredKey("auto", "imputation always allows for a bend that the data show")},
}
_METHOD_SECTIONS = "method", "compare"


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
    return plan | {
        name: _without_retired_keys(name, plan[name]) for name in (*_BY_SECTION, *_METHOD_SECTIONS) if name in plan
    }


def retired_options(method: object) -> dict[str, RetiredKey]:
    """The options that are gone from the method of this name."""
    return _OF_EVERY_METHOD | _BY_METHOD.get(str(method), {})


def _without_retired_keys(name: str, section: Any) -> Any:
    """One section of a plan, which may be a list of sections, as `compare` is."""
    if isinstance(section, list | tuple):
        return [_without_retired_keys(name, item) for item in section]
    if not isinstance(section, Mapping):
        return section
    retired = retired_options(section.get("name")) if name in _METHOD_SECTIONS else _BY_SECTION[name]
    kept = {}
    for key, value in section.items():
        gone = retired.get(key)
        if gone is None or (value != gone.todays_value and not gone.had_other_values):
            kept[key] = value
        elif value != gone.todays_value:
            _warn(f"`{name}.{key}` is no longer an option, and is ignored: {gone.meaning}. Delete it.")
    return kept


def _warn(message: str) -> None:
    warnings.warn(message, BlipflowWarning, stacklevel=2)
