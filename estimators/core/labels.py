"""Arm and category labels: one spelling for 1, 1.0 and "1", whatever type a file gave them."""

import math
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from .arrays import Floats, Ints

Label = str | bool | int | float
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200c\u200d\u200e\u200f\u2060\x1a"))


def tidy(text: str) -> str:
    """One spelling for what looks the same: accents composed, and spaces single, plain and not at the ends."""
    return " ".join(unicodedata.normalize("NFC", text).translate(_INVISIBLE).split())


def plain(value: Any) -> Label:
    """A label as a built-in type that JSON can hold."""
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return value if isinstance(value, str | bool | int | float) else str(value)


def text(value: Any) -> str:
    return str(plain(value))


def factorize(column: pd.Series) -> tuple[Ints, list[Label], Ints]:
    """Each row's position among the sorted labels (-1 if missing), those labels, and their counts."""
    codes, found = pd.factorize(column)
    labels = [plain(value) for value in found]
    order = sorted(range(len(labels)), key=lambda k: (isinstance(labels[k], str), labels[k]))
    codes = np.append(np.argsort(order), -1).astype(np.int64)[codes]
    return codes, [labels[k] for k in order], np.bincount(codes[codes >= 0], minlength=len(labels))


def position(label: Label, labels: list[Label]) -> int | None:
    """Where a label written in a plan is among the data's labels."""
    for same in (
        lambda other: text(other) == text(label),
        lambda other: other == label or tidy(text(other)).casefold() == tidy(text(label)).casefold(),
    ):
        matches = [k for k, other in enumerate(labels) if same(other)]
        if len(matches) == 1:
            return matches[0]
    return None


def is_numeric(column: pd.Series) -> bool:
    return column.dtype.kind in "biuf"


def as_floats(column: pd.Series) -> Floats:
    """A numeric column, with NaN where it is missing."""
    if isinstance(column.dtype, np.dtype):
        return np.asarray(column.values, float)
    return column.to_numpy(float, na_value=np.nan)


def round_step(size: float) -> float:
    """1, 2 or 5 times a power of ten, near `size`."""
    if not size > 0:
        return 1.0
    power = 10.0 ** math.floor(math.log10(size))
    return min((power * k for k in (1, 2, 5, 10)), key=lambda step: abs(math.log(step / size)))
