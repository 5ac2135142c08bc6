"""Downloads over HTTP: slow ones, stalled ones, and proxies."""

import io
import os
import threading
import time
import zipfile
from base64 import b64encode
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import aiohttp
import pytest
from processes import free_port
from reading import read_url

from blipflow.estimators import DataError
from blipflow.estimators.core.errors import TransientError
from blipflow.tasks.ingest import download

TABLE = b"a,b\n1,2\n"


def zipped():
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr(zipfile.ZipInfo("a.csv"), TABLE)
    return buffer.getvalue()


@pytest.fixture
def web(monkeypatch):
    """A server that also answers as a proxy would, and can pause before each byte."""
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    state = SimpleNamespace(pause=0, requests=[])
    ended = threading.Event()

    class Handler(BaseHTTPRequestHandler):
        def do_HEAD(self):
            state.requests.append((self.command, self.path, self.headers["Proxy-Authorization"]))
            body = zipped() if self.path.endswith(".zip") else TABLE
            first, last = self.headers.get("Range", f"=0-{len(body)}").partition("=")[2].split("-")
            body = body[int(first) : int(last) + 1]
            self.send_response(407 if self.command == "CONNECT" else 206 if "Range" in self.headers else 200)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            return body

        do_CONNECT = do_HEAD

        def do_GET(self):
            for byte in self.do_HEAD():
                if ended.wait(state.pause):
                    return
                self.wfile.write(bytes([byte]))

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.handle_error = lambda *_: None  # fsspec hangs up once it has the headers
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        state.address = f"127.0.0.1:{server.server_port}"
        yield state
        ended.set()
        server.shutdown()


def test_a_steady_download_may_outlast_every_limit(web, monkeypatch):
    monkeypatch.setattr(aiohttp.client, "DEFAULT_TIMEOUT", aiohttp.ClientTimeout(total=0.5))
    monkeypatch.setattr(download, "CONNECT_SECONDS", 0.5)
    monkeypatch.setattr(download, "STALL_SECONDS", 0.5)
    web.pause, start = 0.08, time.monotonic()
    assert read_url(f"http://{web.address}/a.csv") == [[1, 2]]
    assert time.monotonic() - start > 0.5


@pytest.mark.parametrize("url", ["http://{}/a.csv", "zip://a.csv::http://{}/a.zip"])
def test_a_stalled_download_is_worth_another_attempt(web, monkeypatch, url):
    monkeypatch.setattr(download, "STALL_SECONDS", 0.1)
    web.pause = 60
    with pytest.raises(TransientError, match="stopped sending"):
        read_url(url.format(web.address))


@pytest.mark.parametrize("url", ["http://{}/a.csv", "simplecache::http://{}/a.csv", "zip://a.csv::http://{}/a.zip"])
@pytest.mark.parametrize("scheme", ["http://", ""])
def test_a_proxy_is_used(web, monkeypatch, url, scheme):
    monkeypatch.setenv("HTTP_PROXY", f"{scheme}me:secret@{web.address}")
    closed = f"127.0.0.1:{free_port()}"
    assert read_url(url.format(closed)) == [[1, 2]]
    assert {credentials for *_, credentials in web.requests} == {f"Basic {b64encode(b'me:secret').decode()}"}


def test_https_asks_its_own_proxy_for_a_tunnel(web, monkeypatch):
    monkeypatch.setenv("HTTPS_PROXY", f"http://me:MARKER@{web.address}")
    closed = f"127.0.0.1:{free_port()}"
    with pytest.raises(DataError, match=r"^Cannot fetch the URL kept in EXTRACT \(HTTP 407\). Check the address"):
        read_url(f"https://{closed}/a.csv")
    assert web.requests[0][:2] == ("CONNECT", closed)


def test_no_proxy_is_obeyed(web, monkeypatch):
    monkeypatch.setenv("HTTP_PROXY", f"http://127.0.0.1:{free_port()}")
    monkeypatch.setenv("NO_PROXY", "localhost, 127.0.0.1")
    assert read_url(f"http://{web.address}/a.csv") == [[1, 2]]
