"""Notices are written to the disk before they are sent, so that one outlives the process that had it to tell."""

from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Literal
from uuid import NAMESPACE_URL, UUID, uuid5

from pydantic import BaseModel, Field, ValidationError

from ..run_folders.journal import journal_of
from ..storage.files import rename, write_whole

EventName = Literal["rule.changed", "extract.stalled", "validation.failed", "run.failed"]


class Notice(BaseModel):
    """Something that a plan's owner should hear of."""

    key: str
    """What it is about. Whoever finds the same thing again makes the same key, and so no second notice."""

    event: EventName
    plan: str
    payload: dict[str, Any]
    flow_run: str | None = None
    """The id of the Prefect run that it is about."""

    run_id: str | None = None
    """The run that must have been published for it to be true."""

    written: datetime = Field(default_factory=lambda: datetime.now(UTC))
    refusals: int = 0
    """How often an automation has tried to pass it on, and failed."""

    not_before: datetime | None = None
    """When to try again after that."""

    @property
    def event_id(self) -> UUID:
        """The id of its Prefect event. A server ignores an id that it has seen, so a refusal calls for a new one."""
        return uuid5(NAMESPACE_URL, f"blipflow:{self.plan}/{self.key}/{self.refusals}")


@dataclass(frozen=True)
class Outbox:
    """The notices of the plan whose runs are in the folder `runs`."""

    runs: Path

    @property
    def folder(self) -> Path:
        """It holds a file for each notice, in `waiting/` and then in `sent/`."""
        return journal_of(self.runs)

    def has(self, key: str) -> bool:
        """Whether there is a notice of this already, sent or not."""
        return self._path("waiting", key).exists() or self._path("sent", key).exists()

    def post(self, notice: Notice) -> None:
        """Add a notice, unless it is there already."""
        if not self.has(notice.key):
            self.update(notice)

    def update(self, notice: Notice) -> None:
        """Write a waiting notice."""
        write_whole(self._path("waiting", notice.key), notice.model_dump_json(indent=2))

    def waiting(self) -> list[Notice]:
        """The notices not yet known to have arrived, oldest first."""
        notices = []
        for path in (self.folder / "waiting").glob("*.json"):
            with suppress(FileNotFoundError, ValidationError):  # another process sent it, or it is none of ours
                notices.append(Notice.model_validate_json(path.read_bytes()))
        return sorted(notices, key=lambda notice: notice.written)

    def withdraw_unpublished(self) -> None:
        """Drop the notices of a run that died before it could publish. The caller holds the cache's lock."""
        for notice in self.waiting():
            if not self.is_true(notice):
                self._path("waiting", notice.key).unlink(missing_ok=True)

    def is_true(self, notice: Notice) -> bool:
        """Whether the run that it tells of, if any, has been published."""
        return notice.run_id is None or (self.runs / notice.run_id).exists()

    def mark_sent(self, notice: Notice) -> None:
        """Keep the notice as a record, and send it no more."""
        (self.folder / "sent").mkdir(exist_ok=True)
        rename(self._path("waiting", notice.key), self._path("sent", notice.key))

    def _path(self, tray: str, key: str) -> Path:
        return self.folder / tray / f"{key}.json"
