"""Writes a data frame in R's serialization format, with the attributes that haven and bit64 give columns."""

import gzip
import struct

import numpy as np

_OBJECT, _HAS_ATTRIBUTES, _HAS_TAG = 1 << 8, 1 << 9, 1 << 10
_SYMBOL, _PAIRLIST, _STRING, _DOUBLES, _STRINGS, _LIST, _NULL = 1, 2, 9, 14, 16, 19, 254
_UTF8 = 8 << 12


def _integers(*values):
    return struct.pack(f">{len(values)}i", *values)


def _string(text):
    if not isinstance(text, str):
        return _integers(_STRING, -1)
    return _integers(_STRING | _UTF8, len(text.encode())) + text.encode()


def vector(values, **attributes):
    """A vector of doubles or strings, or a list of vectors. An attribute's name has _r_ for a full stop."""
    values = list(values)
    if any(isinstance(value, bytes) for value in values):
        kind, body = _LIST, b"".join(values)
    elif any(isinstance(value, str) for value in values):
        kind, body = _STRINGS, b"".join(map(_string, values))
    else:
        kind, body = _DOUBLES, np.array(values, ">f8").tobytes()
    pairs = b"".join(
        _integers(_PAIRLIST | _HAS_TAG, _SYMBOL)
        + _string(name.removesuffix("_").replace("_r_", "."))
        + (value if isinstance(value, bytes) else vector(value))
        for name, value in attributes.items()
    )
    flags = kind | (_HAS_ATTRIBUTES if attributes else 0) | (_OBJECT if "class_" in attributes else 0)
    return _integers(flags, len(values)) + body + (pairs + _integers(_NULL) if attributes else b"")


def write_rds(path, columns, n_rows):
    """`columns` are made by `vector`."""
    rows = [str(row + 1) for row in range(n_rows)]
    frame = vector(columns.values(), names=list(columns), class_=["data.frame"], row_r_names=rows)
    path.write_bytes(gzip.compress(b"X\n" + _integers(2, 0x040200, 0x020300) + frame))
