"""The settings of a download over SFTP, which trusts only the keys in the user's known_hosts."""

import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import paramiko

from ...estimators.core.errors import DataError

_SSH_PORT = 22


@contextmanager
def sftp_options(url: str, origin: str, connect_seconds: float, stall_seconds: float) -> Iterator[dict[str, Any]]:
    """Options for fsspec, which by default accepts any key. Its connections close when the context ends."""
    address = urlsplit(url)
    host = address.hostname or ""
    known = _KnownKeys(host if address.port in (None, _SSH_PORT) else f"[{host}]:{address.port}", origin)

    class Transport(paramiko.Transport):
        def open_session(self, *arguments: Any, **options: Any) -> paramiko.Channel:
            channel = super().open_session(*arguments, **options)
            channel.settimeout(stall_seconds)
            return channel

    with ExitStack() as connections:

        def connect(*arguments: Any, **options: Any) -> Transport:
            transport = connections.enter_context(Transport(*arguments, **options))
            # A server has keys of several types, and must be asked for one that is on file.
            security = transport.get_security_options()
            security.key_types = sorted(security.key_types, key=known.has_type, reverse=True)
            return transport

        timeouts = dict.fromkeys(["timeout", "banner_timeout", "channel_timeout"], connect_seconds)
        yield {"host_key_policy": known, "transport_factory": connect, **timeouts}


class _KnownKeys(paramiko.MissingHostKeyPolicy):
    """What known_hosts says of one server. paramiko's own reader ignores patterns and revocations."""

    def __init__(self, server: str, origin: str) -> None:
        self._origin = origin
        self._trusted: dict[str, str] = {}  # each key's type
        self._revoked: set[str] = set()
        for marker, names, key_type, key in _known_hosts():
            if marker == "@revoked" and _names_server(names, server):
                self._revoked.add(key)
            elif not marker and _names_server(names, server):
                self._trusted[key] = key_type

    def has_type(self, algorithm: str) -> bool:
        """Whether a trusted key can sign by this algorithm."""
        key_type = "ssh-rsa" if algorithm in ("rsa-sha2-256", "rsa-sha2-512") else algorithm
        return key_type in self._trusted.values()

    def missing_host_key(self, client: paramiko.SSHClient, hostname: str, key: paramiko.PKey) -> None:
        """Refuse a key that is not trusted. fsspec loads no keys, so paramiko asks of each, before any password."""
        its_key = f"The key of the SFTP server at {self._origin} ({key.fingerprint})"
        if key.get_base64() in self._revoked:
            raise DataError(f"{its_key} is marked as revoked in ~/.ssh/known_hosts. Tell the server's administrator.")
        if not self._trusted:
            raise DataError(
                f"{its_key} is not in ~/.ssh/known_hosts. Check that fingerprint with the server's administrator. "
                "Then connect once with `sftp -P PORT USER@HOST`, and accept the key."
            )
        if key.get_base64() not in self._trusted:
            raise DataError(
                f"{its_key} has changed from the one in ~/.ssh/known_hosts, so another machine may be posing as it. "
                "If its administrator confirms that fingerprint, remove the old key with `ssh-keygen -R HOST` "
                "(or `'[HOST]:PORT'`), and connect once with `sftp` to accept the new one."
            )


def _known_hosts() -> Iterator[list[str]]:
    """Each entry's marker (which is mostly empty), names, type of key and key."""
    try:
        text = (Path.home() / ".ssh" / "known_hosts").read_text(encoding="utf-8-sig", errors="replace")
    except FileNotFoundError:
        return
    for line in map(str.strip, text.splitlines()):
        fields = line.split() if line.startswith("@") else ["", *line.split()]
        if len(fields) >= 4 and not line.startswith("#"):
            yield fields[:4]


def _names_server(names: str, server: str) -> bool:
    """Whether an entry is for this server. It has one hashed name, or patterns, of which `!` starts an exception."""
    if names.startswith("|1|"):
        with suppress(ValueError, AssertionError):  # a damaged line
            return paramiko.HostKeys.hash_host(server, names) == names
        return False
    matching = [name for name in names.lower().split(",") if _matches(name.removeprefix("!"), server)]
    return bool(matching) and not any(name.startswith("!") for name in matching)


def _matches(pattern: str, server: str) -> bool:
    return bool(re.fullmatch(re.escape(pattern).replace(r"\*", ".*").replace(r"\?", "."), server))
