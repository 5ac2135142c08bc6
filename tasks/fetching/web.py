"""The settings of a download over HTTP: when it gives up, and through which proxy it goes."""

from typing import Any
from urllib.request import getproxies, proxy_bypass

import aiohttp
from yarl import URL


def http_options(connect_seconds: float, stall_seconds: float) -> dict[str, Any]:
    """Options for fsspec. By default aiohttp ends every download after five minutes, however steady."""
    timeout = aiohttp.ClientTimeout(total=None, connect=connect_seconds, sock_read=stall_seconds)
    return {"client_kwargs": {"timeout": timeout, "request_class": _ProxiedRequest}}


class _ProxiedRequest(aiohttp.ClientRequest):
    """A request that obeys HTTP_PROXY, HTTPS_PROXY and NO_PROXY, also after a redirect.

    aiohttp's own `trust_env` goes round a proxy whose address starts with https://, and fails on a bare host:port.
    """

    def __init__(self, method: str, url: URL, **options: Any) -> None:
        options["proxy"] = _proxy_for(url)
        super().__init__(method, url, **options)


def _proxy_for(url: URL) -> URL | None:
    proxy = getproxies().get(url.scheme)
    if not proxy or proxy_bypass(f"{url.host}:{url.port}"):
        return None
    return URL(proxy if "://" in proxy else f"http://{proxy}")
