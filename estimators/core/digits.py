"""Numbers as a reader sees them."""

import math

import numpy as np
import pandas as pd


def number(value: float, digits: int = 3) -> str:
    """A number to so many significant digits, without an exponent at everyday sizes."""
    if not 1e-5 <= abs(value) < 1e9:
        return f"{value + 0:.{digits}g}"  # adding zero turns -0.0 into 0.0
    magnitude = int(np.floor(np.log10(abs(value))))
    decimals = max(digits - 1 - magnitude, 0)
    return f"{value:,.{decimals}f}"


def round_step(size: float) -> float:
    """The round number nearest to `size` in ratio: 1, 2 or 5 times a power of ten."""
    if not size > 0:
        return 1.0
    power = 10.0 ** math.floor(math.log10(size))
    steps = [power * multiple for multiple in (1, 2, 5, 10)]
    return min(steps, key=lambda step: abs(math.log(step / size)))


def to_decimals(value: float, decimals: int) -> str:
    """A number to so many decimals, with commas between its thousands."""
    return f"{round(value, decimals) + 0:,.{decimals}f}"  # adding zero turns -0.0 into 0.0


def count_or_suppressed(count: float) -> str:
    """A count of patients, which a table leaves null if it may not be shown."""
    return "suppressed" if pd.isna(count) else f"{count:,.0f}"


def with_minus_signs(numbers: str) -> str:
    """Text with true minus signs in place of hyphens."""
    return numbers.replace("-", "−")
