"""Telling a source that is briefly unavailable from one that is at fault, and trying the first kind again."""

import time
from collections.abc import Callable
from typing import TypeVar

from ...estimators.core.errors import TransientError
from .causes import Cause, cause_of

T = TypeVar("T")

WAITS = (2, 10, 60)  # seconds before each further attempt


def is_transient(error: BaseException | None) -> bool:
    """Whether an error, or one that caused it, may pass if the same thing is tried again."""
    return cause_of(error) is Cause.UNAVAILABLE


def with_retries(attempt: Callable[[], T], tell: Callable[[str], object]) -> T:
    """Call `attempt` again after each `TransientError` until `WAITS` runs out. `tell` announces each wait."""
    for wait in WAITS:
        try:
            return attempt()
        except TransientError as error:
            tell(f"{error} Trying again in {wait} s.")
            time.sleep(wait)
    return attempt()
