"""Telling a source that is briefly unavailable from one that is at fault, and trying the first kind again."""

import errno
import re
import time
from collections.abc import Callable
from http import HTTPStatus
from typing import TypeVar

from ...estimators.core.errors import TransientError

T = TypeVar("T")

WAITS = (2, 10, 60)  # seconds before each further attempt
_TRANSIENT_ERRNOS = {errno.EIO, errno.ESTALE, errno.EAGAIN, errno.EBUSY, errno.ENETUNREACH, errno.EHOSTUNREACH}
# By name, so that no driver need be imported.
_TRANSIENT_CLASSES = {"ConnectionError", "TimeoutError", "gaierror", "ClientConnectionError", "ClientPayloadError"}
# A database refuses a password, and reports a broken link, with the same kind of error.
_TRANSIENT_MESSAGES = re.compile(
    r"connection refused|\btime(out|d out)\b|closed the connection|terminating connection|gone away|lost connection"
    r"|can't connect|starting up|shutting down|recovery mode|is locked|too many (clients|connections)"
    r"|temporary failure|no route to host|is unreachable",
    re.IGNORECASE,
)


def is_transient(error: BaseException | None) -> bool:
    """Whether an error, or one that caused it, may pass if the same thing is tried again."""
    if error is None:
        return False
    http_status = getattr(error, "status", None)
    if isinstance(http_status, int):
        is_busy = http_status in (HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_MANY_REQUESTS)
        return is_busy or http_status >= HTTPStatus.INTERNAL_SERVER_ERROR
    class_names = {cls.__name__ for cls in type(error).__mro__}
    if "OperationalError" in class_names:
        message = str(getattr(error, "orig", error))
        return bool(_TRANSIENT_MESSAGES.search(message)) and "no such" not in message
    if class_names & _TRANSIENT_CLASSES or getattr(error, "errno", None) in _TRANSIENT_ERRNOS:
        return True
    return is_transient(error.__cause__)


def with_retries(attempt: Callable[[], T], tell: Callable[[str], object]) -> T:
    """Call `attempt` again after each `TransientError` until `WAITS` runs out. `tell` announces each wait."""
    for wait in WAITS:
        try:
            return attempt()
        except TransientError as error:
            tell(f"{error} Trying again in {wait} s.")
            time.sleep(wait)
    return attempt()
