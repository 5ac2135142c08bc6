"""Fractions that were stored with few digits, as the decimals that were typed: Stata's 6.099999905 is 6.1."""

import math

import numpy as np
import pandas as pd

from ..core.arrays import Floats
from .labels import as_floats

_SINGLE_BITS = 24
_EXACT_POWERS = 10.0 ** np.arange(23)  # a double holds these exactly
_TRIAL_VALUES = 50


def as_typed(values: pd.Series, bits: int | None) -> pd.Series:
    """A column of fractions as doubles, each the shortest decimal that its storage cannot tell from it.

    Single precision is told from the values themselves, as it outlasts a conversion to another format.
    """
    if values.dtype.kind != "f":
        return values
    numbers = as_floats(values)
    if bits is None and _are_single(numbers[:_TRIAL_VALUES]) and _are_single(numbers):
        bits = _SINGLE_BITS
    if bits is None:
        return values
    return pd.Series(_shortest(numbers, bits), values.index, name=values.name)


def _are_single(numbers: Floats) -> bool:
    with np.errstate(all="ignore"):
        return np.array_equal(numbers.astype(np.float32), numbers, equal_nan=True)


def _shortest(numbers: Floats, bits: int) -> Floats:
    rows = np.flatnonzero(np.isfinite(numbers) & (numbers != np.round(numbers)))
    if not len(rows):
        return numbers
    stored = numbers[rows]
    before_point = np.floor(np.log10(np.abs(stored))).astype(int) + 1
    typed = stored
    most_digits = int(bits * math.log10(2))
    for digits in (most_digits, most_digits - 1):  # the shorter comes last, and so wins
        scale = _EXACT_POWERS[np.clip(digits - before_point, 0, len(_EXACT_POWERS) - 1)]
        rounded = np.round(stored * scale) / scale
        typed = np.where(np.abs(rounded - stored) <= np.abs(stored) * 2.0**-bits, rounded, typed)
    numbers = numbers.copy()
    numbers[rows] = typed
    return numbers
