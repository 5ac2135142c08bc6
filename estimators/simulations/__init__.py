"""The papers' simulation designs, as studies."""

from . import pdr, pdwols

STUDIES = {"pdr": pdr.cells, "pdwols": pdwols.cells}

__all__ = ["STUDIES"]
