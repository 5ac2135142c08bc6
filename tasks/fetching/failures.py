"""Wording a driver's error without quoting it. Its message can hold the URL, the user or a patient's value."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from ...estimators.core.errors import BlipflowError, DataError, PlanError, TransientError
from ..runs.files import DISK_FULL
from .causes import Cause, cause_of, driver_error, error_code

_ERROR_CLASSES = {Cause.UNAVAILABLE: TransientError, Cause.WRITING: PlanError}


@contextmanager
def explaining(messages: Mapping[Cause, str]) -> Iterator[None]:
    """Replace any error by the message for its cause, or else by the one for `Cause.OTHER`.

    In a message, `{kind}` stands for the error's class and code, in brackets.
    """
    try:
        yield
    except (BlipflowError, MemoryError):
        raise
    except ImportError as error:
        package = error.name or getattr(error.__cause__, "name", None) or "its driver"
        raise PlanError(f"The source needs a package that is not installed ({package}). Install it.") from None
    except Exception as error:
        if getattr(error, "errno", None) in DISK_FULL:
            raise
        cause = cause_of(error)
        message = messages.get(cause, messages[Cause.OTHER]).replace("{kind}", f" ({_kind(error)})")
        raise _ERROR_CLASSES.get(cause, DataError)(message) from None


def _kind(error: BaseException) -> str:
    if isinstance(error, FileNotFoundError) and error.__cause__:  # fsspec's name for any failed request
        error = error.__cause__
    own = driver_error(error)
    http_status = getattr(own, "status", None)
    if isinstance(http_status, int):
        return f"HTTP {http_status}"
    code = error_code(own) if own is not error else None
    return f"{type(own).__name__}, {code}" if code else type(own).__name__
