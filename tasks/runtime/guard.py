"""Who may use the private Prefect server: its owner's programs, and no web page but its own.

Whoever can write to that server can run programs as its owner, and Prefect makes no checks of its own. It takes a body
of any type for JSON, and its websockets answer every origin, so CORS would keep no web page out.
"""

import asyncio
import os
import platform
import re
import socket
import sys
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil
from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import PlainTextResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send
from starlette.websockets import WebSocketClose
from uvicorn.protocols.http.h11_impl import H11Protocol

Address = tuple[str, int]

_OWN_HOST = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:\d+)?", re.IGNORECASE)  # an SSH tunnel has its own port
_FROM_OWNER = "blipflow_from_owner"
_POLICY = "frame-ancestors 'none'; img-src 'self' data: blob:"  # no other page may frame the UI, or be told of a visit
_TABLES = Path("/proc/net/tcp"), Path("/proc/net/tcp6")
_IPV4_IN_IPV6 = bytes(10) + b"\xff\xff"
_LOOKS = 3  # Linux's table can skip a row while others come and go


class IdentifyingProtocol(H11Protocol):
    """HTTP that looks up whose each connection is, once, and passes the answer to every request on it."""

    def connection_made(self, transport: asyncio.Transport) -> None:  # pyright: ignore[reportIncompatibleMethodOverride]
        super().connection_made(transport)
        client, server = map(transport.get_extra_info, ("peername", "sockname"))
        admitted = os.environ.get("BLIPFLOW_ANY_ACCOUNT") == "1" or bool(client and server and is_own(client, server))
        self.app_state = self.app_state | {_FROM_OWNER: admitted}


@dataclass(frozen=True)
class Guarded:
    """An application that answers only its owner. It must be served by `IdentifyingProtocol`."""

    app: ASGIApp

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_policy(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).append("Content-Security-Policy", _POLICY)
            await send(message)

        reason = None if scope["type"] == "lifespan" else _reason_to_refuse(scope)
        if reason is None:
            await self.app(scope, receive, send_with_policy)
        elif scope["type"] == "websocket":
            await WebSocketClose()(scope, receive, send)  # before the handshake, which makes it a 403
        else:
            await PlainTextResponse(reason, status_code=403)(scope, receive, send)


def _reason_to_refuse(scope: Scope) -> str | None:
    headers = Headers(scope=scope)
    host = headers.get("host", "")
    if not _OWN_HOST.fullmatch(host):  # as when a web page's own name is made to point here
        return "This server answers only at 127.0.0.1 or localhost."
    if any(origin.lower() != f"http://{host.lower()}" for origin in headers.getlist("origin")):
        return "This server answers no web page but its own."
    if not scope["state"].get(_FROM_OWNER):
        return (
            "This server answers only the account that started it. To admit every account on this machine, "
            "start it with the environment variable BLIPFLOW_ANY_ACCOUNT=1."
        )
    return None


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
    """Whether a process of this account holds the client's socket. Windows and macOS list sockets by process."""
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
