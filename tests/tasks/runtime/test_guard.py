"""The private server, which the tests start, answers its owner alone."""

import os
import socket
import sys
import time
from urllib.parse import urlsplit

import pytest
from prefect_api import ask_api
from processes import command
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect

from blipflow.tasks.runtime import guard

NOBODY = 65534
needs_root = pytest.mark.skipif(
    sys.platform != "linux" or os.geteuid() != 0, reason="only root can take another user id"
)

# It takes the other id once Python has loaded what it needs, which that user might not be allowed to read.
STRANGER = f"""
import os, socket, sys
port, request, waits = int(sys.argv[1]), sys.argv[2].encode(), sys.argv[3] == "waits"
os.setuid({NOBODY})
with socket.socket() as client:
    client.connect(("127.0.0.1", port))
    client.sendall(request)
    if waits:
        print(client.recv(100).split()[1].decode())
"""


def create_variable(server, name, **headers):
    """As a form on a web page can: without asking first, since the body claims to be plain text."""
    body = f'{{"name": "{name}", "value": 1}}'
    return ask_api("POST", f"{server}/variables/", content=body, headers=headers).status_code


def has_variable(server, name):
    return ask_api("GET", f"{server}/variables/name/{name}").is_success


def open_events(server, host, origin):
    with socket.create_connection(("127.0.0.1", urlsplit(server).port)) as plain:
        try:
            with connect(f"ws://{host}/api/events/out", sock=plain, origin=origin, subprotocols=["prefect"]):
                return 101
        except InvalidStatus as refusal:
            return refusal.response.status_code


@pytest.mark.parametrize(
    ("host", "origin"),
    [
        ("other.example:{port}", None),
        ("other.example:{port}", "http://other.example:{port}"),
        ("localhost.other.example", None),
        ("127.0.0.1:{port}", "http://other.example"),
        ("127.0.0.1:{port}", "http://127.0.0.1:8888"),  # another program's page on this machine
        ("127.0.0.1:{port}", "null"),  # a file, or a sandboxed frame
    ],
)
def test_a_foreign_host_or_origin_is_refused(server, host, origin):
    host, origin = (text and text.format(port=urlsplit(server).port) for text in (host, origin))
    assert create_variable(server, "foreign", host=host, **({"origin": origin} if origin else {})) == 403
    assert not has_variable(server, "foreign")
    assert open_events(server, host, origin) == 403


@pytest.mark.parametrize(
    ("number", "host"), list(enumerate(["127.0.0.1:{port}", "localhost:{port}", "localhost:8080"]))
)
def test_the_owners_browser_and_scripts_get_in_even_through_a_tunnel(server, number, host):
    host = host.format(port=urlsplit(server).port)
    as_json = {"content-type": "application/json"}
    assert create_variable(server, f"page_{number}", host=host, origin=f"http://{host}", **as_json) == 201
    assert create_variable(server, f"script_{number}", host=host, **as_json) == 201
    assert open_events(server, host, f"http://{host}") == open_events(server, host, None) == 101


@needs_root
def test_another_account_is_refused(server):
    port = urlsplit(server).port

    def as_stranger(*lines, body="", waits="waits"):
        request = "\r\n".join([*lines, f"Host: 127.0.0.1:{port}", f"Content-Length: {len(body)}", "", body])
        return command("python", "-S", "-c", STRANGER, port, request, waits).stdout.strip()

    assert as_stranger("GET /api/health HTTP/1.1") == "403"
    assert as_stranger("GET /api/health HTTP/1.1", "X-Forwarded-For: 127.0.0.1") == "403"
    upgrade = (
        "Connection: Upgrade",
        "Upgrade: websocket",
        "Sec-WebSocket-Version: 13",
        "Sec-WebSocket-Protocol: prefect",
    )
    assert as_stranger("GET /api/events/out HTTP/1.1", *upgrade, f"Sec-WebSocket-Key: {'A' * 22}==") == "403"
    write = "POST /api/variables/ HTTP/1.1", "Content-Type: application/json"
    as_stranger(*write, body='{"name": "stranger", "value": 1}', waits="leaves")
    assert not has_variable(server, "stranger")


@needs_root
def test_a_socket_that_a_stranger_has_closed_is_not_taken_for_roots():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        command("python", "-S", "-c", STRANGER, listener.getsockname()[1], "request", "leaves")
        connection, client = listener.accept()
        with connection:
            time.sleep(0.1)  # for the kernel to acknowledge the close, and forget the user
            assert not guard.is_own(client, listener.getsockname())


@pytest.mark.parametrize("whole_table", [True, False], ids=["as on Windows", "as on macOS"])
def test_a_connection_is_traced_to_its_process(monkeypatch, whole_table):
    def denied(kind):
        raise guard.psutil.AccessDenied

    if not whole_table:
        monkeypatch.setattr(guard.psutil, "net_connections", denied)
    with socket.create_server(("127.0.0.1", 0)) as listener:
        address = listener.getsockname()
        with socket.create_connection(address) as client:
            own = client.getsockname()
            assert guard.is_own(own, address)
            assert guard._held_by_own_process(own, address)
            names = iter(["the owner"])
            monkeypatch.setattr(guard.psutil.Process, "username", lambda process: next(names, "a stranger"))
            assert not guard._held_by_own_process(own, address)
