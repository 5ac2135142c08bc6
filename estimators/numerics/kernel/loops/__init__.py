"""The compiled loops of the elastic-net kernel.

Throughout, `gradient` is the negative gradient of the loss, and `l1` and `l2` are each coefficient's
lasso and ridge penalties. A `threshold` is the change in the loss below which a solver has converged.
"""

from .cholesky import solve_on, unaliased_columns
from .descent import descend
from .rows import Data, DesignArrays, evaluate, gram, predict, predict_each, totals
from .solvers import State, newton, solve_path

__all__ = [
    "Data",
    "DesignArrays",
    "State",
    "descend",
    "evaluate",
    "gram",
    "newton",
    "predict",
    "predict_each",
    "solve_on",
    "solve_path",
    "totals",
    "unaliased_columns",
]
