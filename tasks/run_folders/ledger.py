"""The list of every run that a plan has published, from which a deleted run can be told."""

from dataclasses import dataclass
from pathlib import Path

from ...estimators.core.errors import DataError
from ..storage.files import flush
from .folder import RUN_ID, RunFolder

REMOVED = "-removed.txt"  # ends the name of the file in which somebody accounts for a run


def journal_of(runs: Path) -> Path:
    """The folder in which a plan keeps its ledger and its notices. Unlike the cache, it is not to be deleted."""
    return runs.parent / ".journal" / runs.name


def record_published(run_dir: Path) -> None:
    """Add a run to its plan's ledger."""
    ledger = _ledger(run_dir.parent)
    ledger.parent.mkdir(parents=True, exist_ok=True)
    with ledger.open("a", encoding="ascii") as file:
        file.write(f"{run_dir.name}\n")
    flush(ledger)


@dataclass(frozen=True)
class Absent:
    """The ids of a plan's runs that its folder no longer holds."""

    archived: list[str]  # older than every run that is left
    deleted: list[str]  # from the middle or the end, where the loss changes the history or the latest rule


def absent_runs(run: RunFolder) -> Absent:
    """What is absent from the folder that holds this run, by the ledger and by the manifests' links."""
    folder = run.path.resolve().parent
    if not run.is_of_plan(folder.name):  # a few runs that were copied somewhere are no series
        return Absent([], [])
    present = RunFolder.every(folder)
    known = {other.previous_id for other in present if other.previous_id}
    if _ledger(folder).exists():
        known.update(RUN_ID.findall(_ledger(folder).read_text(encoding="ascii", errors="replace")))
    accounted_for = {path.name.removesuffix(REMOVED) for path in folder.glob(f"*{REMOVED}")}
    absent = sorted(known - {other.run_id for other in present} - accounted_for)
    oldest = min(other.run_id for other in [run, *present])
    return Absent([name for name in absent if name < oldest], [name for name in absent if name > oldest])


def require_no_deletion(absent: Absent) -> None:
    """Raise a `DataError` that names the deleted runs, if there are any."""
    if absent.deleted:
        listing = "".join(f"\n- Run {run_id} is missing." for run_id in absent.deleted)
        raise DataError(
            f"The plan's runs are not all there:{listing}\n"
            f"Restore each, or say why it was removed in a file RUN_ID{REMOVED} in the plan's folder."
        )


def _ledger(runs: Path) -> Path:
    return journal_of(runs) / "published.txt"
