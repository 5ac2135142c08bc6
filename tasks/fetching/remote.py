"""Fetching data from a URL or a database into a local folder. No message holds a credential."""

import os
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath
from typing import Any
from urllib.parse import urlsplit

from ...estimators.core.errors import PlanError
from ...schemas.data import Connection
from .causes import Cause
from .failures import explaining

CONNECT_SECONDS = 60
STALL_SECONDS = 300  # with no byte received; a server may take minutes to prepare an export

_HTTP = "http://", "https://"


def fetch_connection(connection: Connection, query: str | None, folder: Path, timeout: float) -> tuple[Path, str]:
    """Fetch a query's rows, or else the file, from a secret URL. Returns the copy and its origin in words.

    A query's rows become a folder of Parquet parts. It is cancelled after `timeout` seconds.
    """
    url = _secret_url(connection)
    origin = f"the URL kept in {connection.env or connection.secret}"
    if query:
        from .database import run_query  # late, as are the other clients: most runs read a local file

        return run_query(url, query, folder, timeout, origin), origin
    return download(url, folder, origin), origin


def download(url: str, folder: Path, origin: str) -> Path:
    """Copy a remote file or folder, or a pattern's newest match. Errors name `origin`, never the URL."""
    import fsspec

    with explaining(_download_failures(origin)), _options_by_protocol(url, origin) as options:
        system, remote = fsspec.core.url_to_fs(url, skip_instance_cache=True, **options)
        if "*" in urlsplit(url).path:
            remote = max(system.glob(remote), key=lambda name: (system.modified(name), name))
        local = folder / (PurePosixPath(urlsplit(remote).path).name or "data")
        if not remote.startswith(_HTTP) and system.isdir(remote):
            system.get(remote, str(local), recursive=True)
        else:
            streamed = {"block_size": 0} if url.startswith(_HTTP) else {}  # one stream, with no range requests
            with system.open(remote, "rb", **streamed) as source, local.open("wb") as copy:
                shutil.copyfileobj(source, copy)
    return local


def _download_failures(origin: str) -> dict[Cause, str]:
    cannot_fetch = f"Cannot fetch {origin}{{kind}}."
    return {
        Cause.UNAVAILABLE: f"{cannot_fetch} The server is out of reach or busy, or has stopped sending.",
        Cause.CREDENTIALS: f"{cannot_fetch} Access was refused. Check the credentials.",
        Cause.CERTIFICATE: f"{cannot_fetch} The certificate is not trusted. Name its issuer's file in SSL_CERT_FILE.",
        Cause.OTHER: f"{cannot_fetch} Check the address and the credentials.",
    }


@contextmanager
def _options_by_protocol(url: str, origin: str) -> Iterator[dict[str, dict[str, Any]]]:
    """fsspec's options for each link of a URL, which may be a chain such as `zip://a.csv::https://host/a.zip`."""
    options = {}
    with ExitStack() as connections:
        for link in url.split("::"):
            protocol = link.partition("://")[0]
            if protocol in ("http", "https"):
                from .web import http_options

                options[protocol] = http_options(CONNECT_SECONDS, STALL_SECONDS)
            elif protocol in ("sftp", "ssh"):
                from .sftp import sftp_options

                options[protocol] = connections.enter_context(
                    sftp_options(link, origin, CONNECT_SECONDS, STALL_SECONDS)
                )
        # fsspec would hand a second attempt the connection that broke in the first.
        yield {protocol: own | {"skip_instance_cache": True} for protocol, own in options.items()}


def _secret_url(connection: Connection) -> str:
    """The URL kept in an environment variable or a Prefect Secret block."""
    if connection.env:
        url = os.environ.get(connection.env)
        if not url:
            raise PlanError(f"The environment variable {connection.env} is not set. Put the connection's URL in it.")
        return url

    from prefect.blocks.system import Secret

    from ..runtime.server import prefect_api

    with prefect_api():
        try:
            return str(Secret.load(str(connection.secret)).get())  # pyright: ignore[reportAttributeAccessIssue]
        except ValueError:
            raise PlanError(f"Prefect has no Secret block called '{connection.secret}'. Create it.") from None
