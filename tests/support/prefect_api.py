"""Plain HTTP to a Prefect server that a test has started."""

import time

import httpx

_PAUSES = 0.1, 0.2, 0.5, 1, 2, 5, 10  # seconds


class _Patient(httpx.HTTPTransport):
    """Prefect answers 503 while its database is busy. Its own client then asks again, and so must a test."""

    def handle_request(self, request):
        for pause in _PAUSES:
            response = super().handle_request(request)
            if response.status_code != httpx.codes.SERVICE_UNAVAILABLE:
                return response
            response.close()
            time.sleep(pause)
        return super().handle_request(request)


def api_client(url=""):
    return httpx.Client(base_url=url, transport=_Patient(), trust_env=False, timeout=60)


def ask_api(method, url, **options):
    with api_client() as api:
        return api.request(method, url, **options)
