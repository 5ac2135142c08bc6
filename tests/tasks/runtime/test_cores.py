import pytest

from blipflow.tasks.runtime import run


@pytest.mark.parametrize(("cells", "threads"), [(0, 8), (1_000_000, 8), (30_000_000, 3), (500_000_000, 1)])
def test_threads_are_as_many_as_cores_and_memory_allow(monkeypatch, cells, threads):
    monkeypatch.setattr(run, "_free_memory", lambda: 4_000_000_000)
    assert run._threads_that_fit(8, cells) == threads
