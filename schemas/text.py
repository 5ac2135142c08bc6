"""Telling a text file's encoding from its first bytes."""

import codecs

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def encoding_of(start: bytes) -> str | None:
    """None if it is some legacy code page, which the bytes alone cannot name."""
    for mark, name in _MARKS.items():
        if start.startswith(mark):
            return name
    for name, high_bytes in {"utf-16-le": start[1:200:2], "utf-16-be": start[0:200:2]}.items():
        if high_bytes.count(0) > len(high_bytes) / 2:
            return name
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        return None
    return "utf-8"
