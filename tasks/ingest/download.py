"""Copying a remote file into a local folder. fsspec does the work; this sets its time limits and its trust in hosts.

The clients are imported late, as most runs read a local file.
"""

import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING, Any
from urllib.parse import urlsplit
from urllib.request import getproxies, proxy_bypass

from ...estimators.core.errors import DataError
from .failures import explaining

if TYPE_CHECKING:
    import paramiko

CONNECT_SECONDS = 60
STALL_SECONDS = 300  # with no byte received; a server may take minutes to prepare an export

_HTTP = "http://", "https://"
_SSH_PORT = 22


def download(url: str, folder: Path, origin: str) -> Path:
    """Copy a remote file or folder, or a pattern's newest match. Errors name `origin`, never the URL."""
    import fsspec

    remedy = "Check the address and the credentials."
    with explaining(f"Cannot fetch {origin}", remedy), _options_by_protocol(url, origin) as options:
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


@contextmanager
def _options_by_protocol(url: str, origin: str) -> Iterator[dict[str, dict[str, Any]]]:
    """fsspec's options for each link of a URL, which may be a chain such as `zip://a.csv::https://host/a.zip`."""
    options = {}
    with ExitStack() as connections:
        for link in url.split("::"):
            protocol = link.partition("://")[0]
            if protocol in ("http", "https"):
                options[protocol] = _http_options()
            elif protocol in ("sftp", "ssh"):
                options[protocol] = _sftp_options(link, origin, connections)
        # fsspec would hand a second attempt the connection that broke in the first.
        yield {protocol: own | {"skip_instance_cache": True} for protocol, own in options.items()}


def _http_options() -> dict[str, Any]:
    """By default aiohttp ignores the proxy variables, and ends every download after five minutes, however steady."""
    import aiohttp
    from yarl import URL

    class ProxiedRequest(aiohttp.ClientRequest):
        """aiohttp's own `trust_env` would go round a proxy at https:// in silence, and fail on a bare host:port."""

        def __init__(self, method: str, url: URL, **options: Any) -> None:
            proxy = None if proxy_bypass(f"{url.host}:{url.port}") else getproxies().get(url.scheme)
            options["proxy"] = proxy and URL(proxy if "://" in proxy else f"http://{proxy}")
            super().__init__(method, url, **options)

    timeout = aiohttp.ClientTimeout(total=None, connect=CONNECT_SECONDS, sock_read=STALL_SECONDS)
    return {"client_kwargs": {"timeout": timeout, "request_class": ProxiedRequest}}


def _sftp_options(url: str, origin: str, connections: ExitStack) -> dict[str, Any]:
    """By default fsspec accepts any host's key, waits for ever, and leaves its connections open."""
    import paramiko

    address = urlsplit(url)
    server = f"{address.hostname}" if address.port in (None, _SSH_PORT) else f"[{address.hostname}]:{address.port}"
    trusted = _trusted_keys(server)

    class OnlyKnownHosts(paramiko.MissingHostKeyPolicy):
        def missing_host_key(self, client: paramiko.SSHClient, hostname: str, key: paramiko.PKey) -> None:
            """fsspec loads no keys, so paramiko asks this of each, before it sends any password."""
            if key not in trusted:
                raise DataError(
                    f"The key of the SFTP server at {origin} ({key.fingerprint}) is not trusted in ~/.ssh/known_hosts. "
                    "Another machine may be posing as it, so check that fingerprint with its administrator. Then "
                    "remove any old key with `ssh-keygen -R`, connect once with `sftp`, and accept the key."
                )

    class Transport(paramiko.Transport):
        def open_session(self, *arguments: Any, **options: Any) -> paramiko.Channel:
            channel = super().open_session(*arguments, **options)
            channel.settimeout(STALL_SECONDS)
            return channel

    def connect(*arguments: Any, **options: Any) -> Transport:
        transport = connections.enter_context(Transport(*arguments, **options))
        # A server has keys of several types, and must be asked for one that is on file.
        on_file = {name for key in trusted for name in getattr(key, "HASHES", [key.get_name()])}
        security = transport.get_security_options()
        security.key_types = sorted(security.key_types, key=on_file.__contains__, reverse=True)
        return transport

    timeouts = dict.fromkeys(["timeout", "banner_timeout", "channel_timeout"], CONNECT_SECONDS)
    return {"host_key_policy": OnlyKnownHosts(), "transport_factory": connect, **timeouts}


def _trusted_keys(server: str) -> "list[paramiko.PKey]":
    """A server's keys in the user's known_hosts, but for any that are revoked.

    paramiko is given one line at a time, as it gives up on a whole file that has a marker such as `@revoked`.
    """
    from paramiko.hostkeys import HostKeyEntry, HostKeys

    path = Path.home() / ".ssh" / "known_hosts"
    lines = path.read_text("utf-8-sig", "replace").splitlines() if path.exists() else []
    revoked = {word for line in lines if line.lstrip().startswith("@revoked") for word in line.split()}
    trusted = []
    for line in (" ".join(line.split()) for line in lines):
        with suppress(Exception):  # a marked or damaged line vouches for no key
            entry = None if line.startswith("#") else HostKeyEntry.from_line(line)
            if entry and entry.key.get_base64() not in revoked:
                known = HostKeys()
                for name in entry.hostnames:
                    known.add(name, entry.key.get_name(), entry.key)
                trusted += [entry.key] if known.check(server, entry.key) else []
    return trusted
