"""Standard output and error where their encoding lacks some letters, as when they are redirected on Windows."""

import codecs
import io
import json
import sys


def escape_what_cannot_be_written() -> None:
    """Have both streams write such a letter as JSON escapes it, so that `--json` still gives the same data."""
    codecs.register_error("blipflow_escape", _escape)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and codecs.lookup(stream.encoding).name != "utf-8":
            stream.reconfigure(errors="blipflow_escape")


def print_file(text: str) -> None:
    """Print what the user may redirect into a file. If the stream's encoding cannot hold it, it goes as UTF-8."""
    try:
        text.encode(sys.stdout.encoding or "utf-8")
    except UnicodeEncodeError:
        sys.stdout.buffer.write(text.encode())
    else:
        print(text, end="")


def _escape(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    return json.dumps(error.object[error.start : error.end]).strip('"'), error.end
