"""Arm and category labels: one spelling for 1, 1.0 and "1", whatever type a file gave them."""

import math
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from .arrays import Floats, Ints

Label = str | bool | int | float

# For `str.translate`, to delete: byte-order marks, zero-width characters, direction marks and end-of-file marks.
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200c\u200d\u200e\u200f\u2060\x1a"))


def tidy(text: str) -> str:
    """One spelling for what looks the same: accents composed, and spaces single, plain and not at the ends."""
    visible = unicodedata.normalize("NFC", text).translate(_INVISIBLE)
    return " ".join(visible.split())


def plain(value: Any) -> Label:
    """A label as a built-in type that JSON can hold."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return value if isinstance(value, str | bool | int | float) else str(value)


def text(value: Any) -> str:
    """A label as text, in which 1.0 is "1"."""
    return str(plain(value))


def factorize(column: pd.Series) -> tuple[Ints, list[Label], Ints]:
    """Each row's position among the sorted labels (-1 if missing), those labels, and their counts."""
    codes, found = pd.factorize(column)
    labels = [plain(value) for value in found]
    # Numbers cannot be compared with text, so they all come first.
    order = sorted(range(len(labels)), key=lambda k: (isinstance(labels[k], str), labels[k]))
    # A missing value has the code -1, which picks the last entry.
    sorted_position = np.append(np.argsort(order), -1).astype(np.int64)
    codes = sorted_position[codes]
    counts = np.bincount(codes[codes >= 0], minlength=len(labels))
    return codes, [labels[k] for k in order], counts


def position(label: Label, labels: list[Label]) -> int | None:
    """Where a label written in a plan is among the data's labels; None unless exactly one matches.

    The exact spelling is tried first. Failing that, case and spacing are ignored, and True matches 1.
    """
    spelling = text(label)
    exact = [k for k, other in enumerate(labels) if text(other) == spelling]
    if len(exact) == 1:
        return exact[0]
    loose_spelling = _loose_text(label)
    loose = [k for k, other in enumerate(labels) if other == label or _loose_text(other) == loose_spelling]
    return loose[0] if len(loose) == 1 else None


def _loose_text(label: Label) -> str:
    return tidy(text(label)).casefold()


def is_numeric(column: pd.Series) -> bool:
    """Whether a column holds numbers or booleans."""
    return column.dtype.kind in "biuf"


def as_floats(column: pd.Series) -> Floats:
    """A numeric column, with NaN where it is missing."""
    if isinstance(column.dtype, np.dtype):
        return np.asarray(column.values, float)
    return column.to_numpy(float, na_value=np.nan)


def round_step(size: float) -> float:
    """The round number nearest to `size` in ratio: 1, 2 or 5 times a power of ten."""
    if not size > 0:
        return 1.0
    power = 10.0 ** math.floor(math.log10(size))
    steps = [power * multiple for multiple in (1, 2, 5, 10)]
    return min(steps, key=lambda step: abs(math.log(step / size)))
