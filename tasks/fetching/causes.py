"""Sorting the errors of drivers by their cause. Classes go by name, so that no driver need be imported."""

import errno
import re
from enum import Enum, auto
from http import HTTPStatus


class Cause(Enum):
    """Why a source could not be read."""

    UNAVAILABLE = auto()  # out of reach or busy: the only cause that may pass by itself
    CREDENTIALS = auto()
    PERMISSION = auto()
    CERTIFICATE = auto()
    TIME_LIMIT = auto()  # the database's own
    WRITING = auto()
    DAMAGED = auto()
    OTHER = auto()


_PASSING_ERRNOS = {errno.EIO, errno.ESTALE, errno.EAGAIN, errno.EBUSY, errno.ENETUNREACH, errno.EHOSTUNREACH}
_BY_CLASS = {
    Cause.CREDENTIALS: {"AuthenticationException"},
    Cause.CERTIFICATE: {"SSLCertVerificationError"},
    Cause.UNAVAILABLE: {
        *("ConnectionError", "TimeoutError", "gaierror"),
        *("ClientConnectionError", "ClientPayloadError", "NoValidConnectionsError"),
    },
}
# Drivers that raise one class of error for a refused password and for a broken link alike.
_TOLD_BY_TEXT = {"DBAPIError", "DatabaseError", "OperationalError", "InterfaceError", "SSHException"}

# For each cause: SQLSTATEs, MySQL's numbers, Oracle's codes, SQLite's names, and the words of errors with no code.
# The first match wins. A refusal comes first, as trying a wrong password again could lock the account.
_SIGNS = {
    Cause.CREDENTIALS: (
        r"28000|28P01",
        r"error (1044|1045|1698|1820|1862|3118|4151)",
        r"ORA-(01005|01017|01045|28000|28001)|DPY-4001",
        r"authentication failed|login failed|access denied for user|no password supplied|no pg_hba\.conf entry",
    ),
    Cause.PERMISSION: (r"42501", r"error (1142|1143|1227|1370)", r"ORA-(01031|41900)"),
    Cause.WRITING: (r"25006", r"error 1792", r"ORA-(01456|14551|14552)", r"SQLITE_(AUTH|READONLY)"),
    Cause.TIME_LIMIT: (
        r"57014",
        r"error (1317|1969|3024)",
        r"ORA-(00040|01013|03156)|DPY-4024|DPI-1067",
        r"statement timeout|query timeout",
    ),
    Cause.DAMAGED: (r"SQLITE_(NOTADB|CORRUPT)",),
    Cause.CERTIFICATE: (r"certificate verify failed",),
    Cause.UNAVAILABLE: (
        r"08(000|001|003|006|007|S01|S02)|57P0[1235]|53300|55P03|40001|40P01|HYT01",
        r"error (1040|1053|1158|1159|1160|1161|1203|1205|1213|1927|2002|2003|2006|2013|2055|4031)",
        r"ORA-(00018|00020|01033|01034|01089|01092|03113|03114|03135|25408)",
        r"ORA-(12170|12514|12516|12518|12519|12520|12528|12537|12541|12543|12547|12560|12570|12571)",
        r"DPY-(1001|4011|6000|6005)|DPI-(1010|1080)",
        r"SQLITE_(BUSY|LOCKED)\w*",
        r"connection (refused|reset|dropped|is closed|is lost|already closed)|closed the connection|lost connection",
        r"terminating connection|gone away|can't connect|communication link failure|network error|broken pipe",
        r"SSL SYSCALL error|SSL connection has been closed|unexpected eof|could not (receive|send) data",
        r"time(out|d out)|temporary failure|no route to host|is (unreachable|unavailable|locked)",
        r"starting up|shutting down|recovery mode|not yet accepting connections|too many (clients|connections)",
        r"connection slots are reserved|error reading SSH protocol banner|no existing session",
    ),
}
_PATTERNS = {cause: re.compile(rf"\b({'|'.join(signs)})\b", re.IGNORECASE) for cause, signs in _SIGNS.items()}


def cause_of(error: BaseException | None) -> Cause:
    """The cause of an error, or of the error behind it."""
    if error is None:
        return Cause.OTHER
    http_status = getattr(error, "status", None)
    if isinstance(http_status, int):
        return _http_cause(http_status)
    class_names = {cls.__name__ for cls in type(error).__mro__}
    for cause, names in _BY_CLASS.items():
        if class_names & names:
            return cause
    if class_names & _TOLD_BY_TEXT:
        return _driver_cause(error)
    if getattr(error, "errno", None) in _PASSING_ERRNOS:
        return Cause.UNAVAILABLE
    # The context counts too: zipfile, for one, calls an archive bad if the network fails while it is read.
    return cause_of(error.__cause__ if error.__suppress_context__ else error.__context__)


def driver_error(error: BaseException) -> BaseException:
    """The driver's own error, which SQLAlchemy wraps as `orig`."""
    return getattr(error, "orig", None) or error


def error_code(error: BaseException) -> str | None:
    """The code that a database gave an error. Unlike a message, it cannot hold a name or a value."""
    first = error.args[0] if error.args else None
    if isinstance(first, int) and first < 10_000 and not isinstance(error, OSError):  # higher: SQL Server's clients'
        return f"error {first}"
    if oracle := re.match(r"(ORA|DPY|DPI)-\d{4,5}\b", str(error)):
        return oracle[0]
    states = [getattr(error, name, None) for name in ("sqlite_errorname", "sqlstate", "pgcode")]
    states.append(first.get("C") if isinstance(first, dict) else None)  # pg8000
    states.append(first if len(error.args) == 2 else None)  # ODBC
    return next((state for state in states if re.fullmatch(r"SQLITE_\w+|[\dA-Z]{5}", str(state))), None)


def _http_cause(status: int) -> Cause:
    if status in (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN, HTTPStatus.PROXY_AUTHENTICATION_REQUIRED):
        return Cause.CREDENTIALS
    is_busy = status in (HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_MANY_REQUESTS)
    return Cause.UNAVAILABLE if is_busy or status >= HTTPStatus.INTERNAL_SERVER_ERROR else Cause.OTHER


def _driver_cause(error: BaseException) -> Cause:
    evidence = _evidence(driver_error(error))
    cause = next((cause for cause, pattern in _PATTERNS.items() if pattern.search(evidence)), Cause.OTHER)
    # PostgreSQL's drivers list each address that they tried. One may be closed, while another refuses the password
    # in a language that is not English.
    attempts = [line for line in evidence.splitlines() if "connection to server" in line]
    if cause is Cause.UNAVAILABLE and not all(map(_PATTERNS[cause].search, attempts)):
        return Cause.OTHER
    if cause is Cause.OTHER and getattr(error, "connection_invalidated", False):  # SQLAlchemy saw the link break
        return Cause.UNAVAILABLE
    return cause


def _evidence(error: BaseException) -> str:
    """An error's code or, failing that, its message, in which a column called `timeout` could mislead."""
    code, message = error_code(error), str(error)
    if code is None:
        return "" if message.startswith("no such") else message
    # These say only that the connection or the driver failed. The message says whether a password was refused.
    is_general = code.startswith(("08", "HY", "DPY-6005"))
    return f"{code} {message}" if is_general else code
