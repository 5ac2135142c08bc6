import shutil

import pytest
from helpers import write_study
from without_flow import without_drawing

from blipflow.flows import analyze


@pytest.fixture(scope="session")
def first(server, tmp_path_factory):
    """An undisturbed run of the usual study."""
    return analyze(write_study(tmp_path_factory.mktemp("first")), cores=1)


@pytest.fixture
def warm(first, tmp_path):
    """A folder whose cache already holds the first run; moving it must not matter."""
    shutil.copytree(first.run_dir.parents[1] / ".cache", tmp_path / "runs" / ".cache")
    return tmp_path


@pytest.fixture
def undrawn(first):
    """For a test whose reports would only repeat the first run's figures."""
    with without_drawing():
        yield
