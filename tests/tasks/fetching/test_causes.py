"""Which of the drivers' errors are worth another attempt."""

import pytest
import sqlalchemy

from blipflow.tasks.fetching.causes import Cause, cause_of
from blipflow.tasks.fetching.retrying import is_transient

CLOSED = 'connection to server at "::1", port 5432 failed: Connection refused'
OPEN = 'connection to server at "127.0.0.1", port 5432 failed: FATAL: '
ERRORS = {
    Cause.UNAVAILABLE: [
        ("DPY-6005: cannot connect to database (CONNECTION_ID=a).\n[Errno 111]",),
        ("DPY-4011: the database or network closed the connection",),
        ("ORA-12541: TNS:no listener",),
        ("ORA-03113: end-of-file on communication channel",),
        ("08S01", "[08S01] TCP Provider: Error code 0x2746 (10054)"),
        ("HYT00", "[HYT00] Login timeout expired (0)"),
        ("consuming input failed: SSL SYSCALL error: EOF detected",),
        (2013, "Lost connection to MySQL server during query"),
        (f"{CLOSED}\n{OPEN}the database system is starting up",),
    ],
    Cause.CREDENTIALS: [
        ("ORA-01017: invalid username/password; logon denied",),
        ("DPY-6005: cannot connect to database.\nORA-01017: invalid credential",),
        ("28000", "[28000] Login failed for user 'timeout'. (18456)"),
        ("08S01", "[08S01] Login failed for user 'me'. Communication link failure"),
        (1045, "Access denied for user 'me'"),
        (f'{CLOSED}\n{OPEN}password authentication failed for user "me"',),
    ],
    Cause.TIME_LIMIT: [("HYT00", "[HYT00] Query timeout expired (0)"), (3024, "Query execution was interrupted")],
    Cause.OTHER: [
        ('ORA-00904: "TIMEOUT": invalid identifier',),
        ("22018", "Conversion failed when converting the value '08S01' to int"),
        (1054, "Unknown column 'timeout'"),
        (f"{CLOSED}\n{OPEN}Passwort-Authentifizierung fehlgeschlagen",),
    ],
}


@pytest.mark.parametrize(("cause", "arguments"), [(cause, each) for cause in ERRORS for each in ERRORS[cause]])
def test_only_a_lost_or_busy_database_is_tried_again(cause, arguments):
    error = sqlalchemy.exc.DBAPIError("select 'connection refused'", None, Exception(*arguments))
    assert cause_of(error) is cause
    assert is_transient(error) == (cause is Cause.UNAVAILABLE)
