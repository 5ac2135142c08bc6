import os
import shutil
import tempfile

import pytest
from hypothesis import settings

# Before Prefect is imported: never the user's own home, profile or server.
for name in [name for name in os.environ if name.startswith("PREFECT_")]:
    del os.environ[name]
os.environ["PREFECT_HOME"] = PREFECT_HOME = tempfile.mkdtemp(prefix="blipflow-tests-")

from blipflow.estimators.threads import one_thread  # noqa: E402
from blipflow.tasks.server import PrivateServer  # noqa: E402

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=15, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def _tidy():
    with one_thread():
        yield
    shutil.rmtree(PREFECT_HOME, ignore_errors=True)


@pytest.fixture(scope="session")
def server():
    """A real Prefect server on loopback. Yields its address."""
    with PrivateServer() as private, private.connection():
        from prefect.settings import get_current_settings

        yield get_current_settings().api.url


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    path = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
    if path is None:
        (pytest.fail if os.environ.get("BLIPFLOW_REQUIRE_TOOLS") else pytest.skip)("Chromium is not on PATH")
    with sync_playwright() as playwright:
        quiet = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
        chromium = playwright.chromium.launch(executable_path=path, args=quiet)
        yield chromium
        chromium.close()
