"""The papers' simulation designs, as studies."""

from . import benefit_score, pdr, pdwols, penalized_g, value_search

STUDIES = {
    "pdr": pdr.cells,
    "pdwols": pdwols.cells,
    "penalized_g": penalized_g.cells,
    "benefit_score": benefit_score.cells,
    "value_search": value_search.cells,
}

__all__ = ["STUDIES"]
