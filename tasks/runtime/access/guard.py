"""The checks that stand before Prefect's server, which makes none of its own.

Whoever can write to that server can run programs as its owner. It takes a body of any type for JSON, and its websockets
answer every origin, so CORS would keep no web page out.
"""

import asyncio
import os
import re
from dataclasses import dataclass

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import PlainTextResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send
from starlette.websockets import WebSocketClose
from uvicorn.protocols.http.h11_impl import H11Protocol

from .accounts import is_own

_OWN_HOST = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:\d+)?", re.IGNORECASE)  # an SSH tunnel has its own port
_FROM_OWNER = "blipflow_from_owner"
_POLICY = "frame-ancestors 'none'; img-src 'self' data: blob:"  # no other page may frame the UI, or be told of a visit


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
