"""Roots of equations on very many rows, where their derivative costs many times what they do.

The equations are always those of every row, so the root is the exact one. Only the way to it rests on a sample.
"""

from collections.abc import Callable

import numpy as np

from ..core.arrays import Floats
from .kernel import Design

_ROWS_PER_COLUMN = 800  # in the sample; each step then leaves about a twentieth of the error
_NARROWEST = 16  # with fewer columns, the exact derivative costs about what the equations do
_LEAST_SAVING = 4  # all the rows, over those in the sample
_MOST_STEPS = 20
_SLOW = 0.7  # a step's length over that of the one before
_CONVERGED_STEP = 5e-9  # and it is taken, which leaves a fraction of that


def sample_spacing(design: Design) -> int | None:
    """The spacing of the rows that are enough for the derivative; None if a sample would save too little."""
    n_rows, n_columns = design.z.shape
    spacing = n_rows // (_ROWS_PER_COLUMN * n_columns)
    return spacing if n_columns >= _NARROWEST and spacing >= _LEAST_SAVING else None


def quasi_newton(total: Callable[[Floats], Floats], jacobian: Floats, start: Floats) -> Floats | None:
    """The root of `total`, by Broyden's (1965) method from a rough `jacobian`, which is minus its derivative.

    None at the first sign that the sample does not stand for all the rows, as with a rare level or under separation.
    """
    with np.errstate(all="ignore"):
        try:
            inverse = np.linalg.inv(jacobian)
        except np.linalg.LinAlgError:
            return None
        coef, step = start, inverse @ total(start)
        for _ in range(_MOST_STEPS):
            coef = coef + step
            uncorrected = inverse @ total(coef)
            if not np.linalg.norm(uncorrected) <= _SLOW * np.linalg.norm(step):
                return None
            if np.linalg.norm(uncorrected) < _CONVERGED_STEP:
                return coef + uncorrected
            # The update makes the Jacobian right along the last step.
            correction = np.outer(uncorrected, step) / (step @ (step - uncorrected))
            inverse += correction @ inverse
            step = uncorrected + correction @ uncorrected
    return None
