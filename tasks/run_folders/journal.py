"""What a plan keeps beside its runs: the ledger of every run that it has published, and where its file was."""

import getpass
import re
from contextlib import suppress
from pathlib import Path

from ..storage.files import flush, write_whole

RUN_ID = re.compile(r"\d{8}T\d{6}\.\d{3}Z-[0-9a-f]{4}")
_JOURNALS = ".journal"
_LEDGER = "published.txt"
_PLAN_FILE = "plan-file.txt"


def journal_of(runs: Path) -> Path:
    """The folder for these, and for the plan's notices. Unlike the cache, it is not to be deleted."""
    return runs.parent / _JOURNALS / runs.name


def own_account() -> str:
    """The name under which the audit trail records what somebody decided."""
    try:
        return getpass.getuser()
    except (KeyError, OSError):  # a container may run as a number that has no name
        return "unknown"


def record_published(run_dir: Path) -> None:
    """Add a run to its plan's ledger."""
    ledger = journal_of(run_dir.parent) / _LEDGER
    ledger.parent.mkdir(parents=True, exist_ok=True)
    with ledger.open("a", encoding="ascii") as file:
        file.write(f"{run_dir.name}\n")
    flush(ledger)


def published_ids(runs: Path) -> list[str]:
    """The ledger, in the order of publishing. An earlier release's runs are not in it."""
    try:
        return RUN_ID.findall((journal_of(runs.resolve()) / _LEDGER).read_text(encoding="ascii", errors="replace"))
    except OSError:
        return []


def record_plan_file(runs: Path, plan: Path) -> None:
    """Note that these are that file's runs, for the day when it is gone or no longer says so."""
    if name_last_run_from(plan, runs.parent) != runs.name:
        write_whole(journal_of(runs) / _PLAN_FILE, str(plan.absolute()))


def name_last_run_from(plan: Path, out: Path) -> str | None:
    """The name that a plan's file had when it was last noted in a folder of runs."""
    with suppress(OSError):
        notes = out.glob(f"{_JOURNALS}/*/{_PLAN_FILE}")
        own = [note for note in notes if note.read_text(encoding="utf-8", errors="replace") == str(plan.absolute())]
        if own:
            return max(own, key=lambda note: note.stat().st_mtime_ns).parent.name
    return None
