"""Whether a connection on the loopback address was made by the account that runs this process."""

import os
import platform
import socket
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

Address = tuple[str, int]

_TABLES = Path("/proc/net/tcp"), Path("/proc/net/tcp6")
_IPV4_IN_IPV6 = bytes(10) + b"\xff\xff"
_LOOKS = 3  # Linux's table can skip a row while others come and go


def is_own(client: Address, server: Address) -> bool:
    """Whether the client is this account's, or root's. True as well where the system cannot tell."""
    if sys.platform != "linux":
        return _held_by_own_process(client, server)
    for _ in range(_LOOKS):
        if (uid := _user_of_socket(client, server)) is not None:
            return uid in (os.geteuid(), 0)  # root could read the database anyway
    # Under WSL the client may be a Windows program, and in some sandboxes the table lacks even our own end.
    return "microsoft" in platform.release().lower() or not _is_listed(server)


def _user_of_socket(local: Address, remote: Address) -> int | None:
    """The user id of an open socket, from Linux's tables."""
    for table, prefix in zip(_TABLES, (b"", _IPV4_IN_IPV6), strict=True):
        ends = [_as_listed(local, prefix), _as_listed(remote, prefix)]
        for row in _rows(table):
            uid, inode = row[7], row[9]
            if row[1:3] == ends and inode != "0":  # one that its process has closed can be listed as root's
                return int(uid)
    return None


def _is_listed(server: Address) -> bool:
    return any(row[1] == _as_listed(server, b"") for row in _rows(_TABLES[0]))


def _rows(table: Path) -> list[list[str]]:
    try:
        return [line.split() for line in table.read_text(encoding="ascii").splitlines()[1:]]
    except (FileNotFoundError, PermissionError):
        return []


def _as_listed(address: Address, prefix: bytes) -> str:
    """An address as the tables write it: words of four bytes in the machine's order, and the port, in hexadecimal."""
    host, port = address
    packed = prefix + socket.inet_aton(host)
    words = (int.from_bytes(packed[start : start + 4], sys.byteorder) for start in range(0, len(packed), 4))
    return "".join(f"{word:08X}" for word in words) + f":{port:04X}"


def _held_by_own_process(client: Address, server: Address) -> bool:
    """The same on Windows and macOS, which say which process has a socket, and whose that process is."""
    me = psutil.Process().username()
    try:
        suspects = [each.pid for each in psutil.net_connections("tcp") if each.pid and _joins(each, client, server)]
    except psutil.AccessDenied:  # macOS shows an account its own processes' sockets only
        suspects = sorted(psutil.pids(), reverse=True)
    for pid in suspects:
        with suppress(psutil.Error):
            process = psutil.Process(pid)
            if process.username() == me and any(
                _joins(each, client, server) for each in process.net_connections("tcp")
            ):
                return True
    return False


def _joins(connection: Any, client: Address, server: Address) -> bool:
    ends = [(end.ip.removeprefix("::ffff:"), end.port) for end in (connection.laddr, connection.raddr) if end]
    return ends == [client, server]
