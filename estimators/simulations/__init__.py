"""The papers' simulation designs, and our own checks of validity, as studies."""

from ..core.errors import PlanError, quoted, suggestion
from . import (
    absolute,
    advice,
    benefit_score,
    cohorts,
    external,
    hard_cases,
    incomplete,
    looks,
    pdr,
    pdwols,
    penalized_g,
    repeated,
    survival,
    trees,
    validity,
    value_search,
)
from .study import Cell

STUDIES = {
    "pdr": pdr.cells,
    "pdwols": pdwols.cells,
    "penalized_g": penalized_g.cells,
    "repeated": repeated.cells,
    "benefit_score": benefit_score.cells,
    "value_search": value_search.cells,
    "coverage": validity.coverage_cells,
    "verdict": validity.verdict_cells,
    "missing": validity.missing_cells,
    "confounding": hard_cases.confounding_cells,
    "selection": hard_cases.selection_cells,
    "follow_up": hard_cases.follow_up_cells,
    "sites": cohorts.site_cells,
    "severity": cohorts.severity_cells,
    "incomplete": incomplete.cells,
    "advice": advice.cells,
    "survival": survival.cells,
    "absolute": absolute.cells,
    "trees": trees.cells,
    "looks": looks.cells,
    "external": external.cells,
}


def study_cells(name: str) -> list[Cell]:
    """Every pairing of a design and a method in the study of that name."""
    if name not in STUDIES:
        raise PlanError(f"There is no study '{name}'.{suggestion(name, STUDIES)} The studies are {quoted(STUDIES)}.")
    return list(STUDIES[name]())
