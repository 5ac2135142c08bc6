"""What the methods for continuous outcomes share: linear equations, and paths on moment matrices."""

from .coordinates import Coordinates
from .equations import linear_equations
from .steps import LeastSquaresSteps, PenaltySettings

__all__ = ["Coordinates", "LeastSquaresSteps", "PenaltySettings", "linear_equations"]
