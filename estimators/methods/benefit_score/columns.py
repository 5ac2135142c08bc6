"""From a score's standardised columns to the forms that every method shares."""

import numpy as np

from ...core.arrays import Floats
from ...data.layout import Layout
from ...numerics.solution import Solution


def without_main_effects(layout: Layout, contrasts: Floats) -> Solution:
    """The solution whose blip has these coefficients. A benefit score has no main effects, so those are zero."""
    return Solution.penalized(np.concatenate([np.zeros(layout.n_main), contrasts.ravel()]))
