import pytest

from blipflow.tasks.runtime import cores


@pytest.mark.parametrize(("cells", "threads"), [(0, 8), (1_000_000, 8), (30_000_000, 3), (500_000_000, 1)])
def test_threads_are_as_many_as_cores_and_memory_allow(monkeypatch, cells, threads):
    monkeypatch.setattr(cores, "_free_memory", lambda: 4_000_000_000)
    assert cores.threads_that_fit(8, cells) == threads
