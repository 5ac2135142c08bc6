"""Telling a source that is briefly out of reach from one that is at fault, and trying the first kind again."""

import errno
import re
import time
from collections.abc import Callable
from typing import TypeVar

from ...estimators.core.errors import TransientError

T = TypeVar("T")

WAITS = 2, 10, 60  # seconds
_PASSING_ERRNOS = {errno.EIO, errno.ESTALE, errno.EAGAIN, errno.EBUSY, errno.ENETUNREACH, errno.EHOSTUNREACH}
# By name, so that no driver need be imported.
_PASSING_KINDS = {"ConnectionError", "TimeoutError", "gaierror", "ClientConnectionError", "ClientPayloadError"}
# A database refuses a password, and reports a broken link, with the same kind of error.
_PASSING_WORDS = re.compile(
    r"connection refused|\btime(out|d out)\b|closed the connection|terminating connection|gone away|lost connection"
    r"|can't connect|starting up|shutting down|recovery mode|is locked|too many (clients|connections)"
    r"|temporary failure|no route to host|is unreachable",
    re.IGNORECASE,
)


def is_transient(error: BaseException | None) -> bool:
    if error is None:
        return False
    kinds, status = {kind.__name__ for kind in type(error).__mro__}, getattr(error, "status", None)
    if isinstance(status, int):  # of HTTP
        return status in (408, 429) or status >= 500
    if "OperationalError" in kinds:
        message = str(getattr(error, "orig", error))
        return bool(_PASSING_WORDS.search(message)) and "no such" not in message
    passing = kinds & _PASSING_KINDS or getattr(error, "errno", None) in _PASSING_ERRNOS
    return bool(passing) or is_transient(error.__cause__)


def with_retries(attempt: Callable[[], T], tell: Callable[[str], object]) -> T:
    for wait in WAITS:
        try:
            return attempt()
        except TransientError as error:
            tell(f"{error} Trying again in {wait} s.")
            time.sleep(wait)
    return attempt()
