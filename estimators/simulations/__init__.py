"""The papers' simulation designs, as studies."""

from . import pdr, pdwols, penalized_g

STUDIES = {"pdr": pdr.cells, "pdwols": pdwols.cells, "penalized_g": penalized_g.cells}

__all__ = ["STUDIES"]
