"""Telling a text file's encoding from its first bytes."""

import codecs

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SAMPLE_BYTES = 200  # enough to tell UTF-16 without a mark


def encoding_of(start: bytes) -> str | None:
    """The Unicode encoding of a file that starts so; None for a legacy code page, which bytes cannot name."""
    for mark, name in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return name
    # In UTF-16, the high byte of every ASCII character is zero.
    if _mostly_zero(start[1:_SAMPLE_BYTES:2]):
        return "utf-16-le"
    if _mostly_zero(start[0:_SAMPLE_BYTES:2]):
        return "utf-16-be"
    try:
        # An incremental decoder allows the last character to be cut short.
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        return None
    return "utf-8"


def _mostly_zero(values: bytes) -> bool:
    return values.count(0) > len(values) / 2
