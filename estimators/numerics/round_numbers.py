"""Round numbers to stand for patients' values, wherever one would otherwise leave the analysis.

A quantile is one patient's value, and the midpoint of two neighbours gives both away. So whatever is placed among the
patients, be it a knot, a threshold or a cut-off, is the roundest number of a range, or a value that many share.

`ordered` is always sorted values, and `copies` is how often each patient is among them.
"""

import math

import numpy as np

from ..core.arrays import Floats
from ..core.rounding import round_step
from .kernel.jit import compiled

MANY = 10  # patients

_SLACK = 0.01  # how far rounding may move a point: as a share of the patients, or of their range
_CLEARANCE = 1e-3  # of a range, kept free at each end so that rounding error cannot put a patient on the wrong side


@compiled
def roundest(low: float, high: float) -> float:
    """The number from `low` up to `high` that is a multiple of the largest of 10, 5, 2, 1, 0.5 and so on."""
    if low <= 0 < high or low >= high:
        return 0.0 if low < high else low
    exponent = math.ceil(math.log10(max(abs(low), abs(high))))
    for power in range(exponent, exponent - 13, -1):
        scale = math.pow(10.0, abs(power))
        for multiple in (5, 2, 1):
            step = multiple * math.pow(10.0, power)
            digits = math.ceil(low / step - 1e-9) * multiple
            candidate = digits * scale if power >= 0 else digits / scale  # 3 / 10 is 0.3, and 3 * 0.1 is not
            if low <= candidate < high:
                return candidate
    return low


def roundness(number: float) -> float:
    """The largest of 10, 5, 2, 1, 0.5 and so on of which a number is a multiple; infinite for zero."""
    if number == 0:
        return math.inf
    digits, exponent = f"{abs(number):.11e}".split("e")
    digits = digits.replace(".", "").rstrip("0")
    last = int(digits[-1])
    return 10.0 ** (int(exponent) + 1 - len(digits)) * (5 if last == 5 else 2 if last % 2 == 0 else 1)


def round_above(value: float, ordered: Floats, margin: float = 0.0) -> float:
    """A round number that just the same values exceed. It stays `margin` clear of both `value` and the next."""
    low = value + margin
    high = low + _SLACK * (float(ordered[-1] - ordered[0]) or abs(value))
    following = ordered.searchsorted(low, "right")
    if following < len(ordered):
        high = min(high, float(ordered[following]) - margin)
    return roundest(low, high)


def round_near(value: float, ordered: Floats, patients: int = MANY, copies: int = 1, within: float = math.inf) -> float:
    """One of the values, if many share it. Otherwise the roundest number among so many patients around it.

    `within` is the furthest that it may move.
    """
    first, after_last = ordered.searchsorted(value), ordered.searchsorted(value, "right")
    if after_last - first >= MANY * copies:
        return float(value)
    span = min(patients * copies, len(ordered) - 1)
    start = int(np.clip((first + after_last - 1 - span) // 2, 0, len(ordered) - 1 - span))
    low = max(float(ordered[start]), value - within)
    high = min(float(ordered[start + span]), value + within)
    return roundest(low, math.nextafter(high, math.inf))


def round_quantiles(ordered: Floats, shares: Floats, copies: int = 1) -> Floats:
    """Quantiles, each rounded within a percentile on either side, or among ten patients if that is more."""
    patients = max(MANY, int(2 * _SLACK * len(ordered) / copies))
    quantiles = ordered[np.rint(shares * (len(ordered) - 1)).astype(int)]
    return np.array([round_near(value, ordered, patients, copies) for value in quantiles.tolist()])


def round_splits(ordered: Floats, most: int, copies: int = 1) -> Floats:
    """Increasing numbers that divide the values, each the roundest in a range of ten patients or more.

    The ranges may overlap. They leave out the ten patients at each end, and their own two ends, where ties may be.
    """
    many = MANY * copies
    first, last = many - 1, len(ordered) - many
    span = max(many, math.ceil((last - first) / most))
    if last - first < span:
        return np.empty(0)
    starts = np.linspace(first, last - span, most).astype(int)
    lows, highs = ordered[starts].astype(float), ordered[starts + span].astype(float)
    clearances = _CLEARANCE * (highs - lows)
    ranges = zip(lows + clearances, highs - clearances, strict=True)
    return np.unique([roundest(low, high) for low, high in ranges if low < high])


def round_to_hundredths(values: Floats, size: float) -> Floats:
    """The values as multiples of a round number that is about a hundredth of `size`."""
    step = round_step(_SLACK * size)
    return np.round(values / step) * step if size else values
