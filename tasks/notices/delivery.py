"""Sending a notice as a Prefect event, and making sure that the automations which listen have acted on it.

Prefect passes events to automations in memory, so a server that accepts one and then dies has lost it. A notice
therefore waits in the outbox until the server's own record shows what became of it.
"""

import logging
import time
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from enum import Enum, auto
from fnmatch import fnmatchcase
from typing import Any
from uuid import UUID

from prefect import get_client
from prefect.client.orchestration import SyncPrefectClient
from prefect.events import Automation, Event, EventTrigger, Posture, RelatedResource, Resource, ResourceSpecification
from prefect.events.related import object_as_related_resource, tags_as_related_resources
from prefect.exceptions import ObjectNotFound

from ..storage.locks import locked
from .outbox import Notice, Outbox

_MOST_SECONDS = 30
_POLL_SECONDS = 0.1
_FIRST_RETRY = timedelta(minutes=1)  # it doubles, so the last comes after about a day and a half
_MOST_REFUSALS = 12

_log = logging.getLogger("blipflow")


class Fate(Enum):
    """What a server's record says of an event."""

    UNKNOWN = auto()
    ARRIVED = auto()
    ELSEWHERE = auto()  # its run was another server's, and nothing listens on this one
    REFUSED = auto()  # every action failed, as when a webhook's receiver is down


def deliver(outbox: Outbox) -> None:
    """Send the waiting notices. A failure leaves them waiting, and is not to be the run's."""
    if not outbox.waiting():
        return
    try:
        with locked(outbox.folder / "lock"):
            for notice in outbox.waiting():
                is_due = notice.not_before is None or notice.not_before <= datetime.now(UTC)
                if is_due and outbox.is_true(notice):
                    _record(outbox, notice, send(notice))
    except Exception as error:
        _log.warning("A notice could not be sent (%s). It waits in %s.", type(error).__name__, outbox.folder)


def send(notice: Notice) -> Fate:
    """Emit a notice's event, unless the server has dealt with it before, and wait to learn its fate."""
    with get_client(sync_client=True) as client:
        event = Event(
            id=notice.event_id,
            event=f"blipflow.{notice.event}",
            resource=Resource({"prefect.resource.id": f"blipflow.plan.{notice.plan}"}),
            related=_related(client, notice),
            payload=notice.payload | {"notice": notice.key},
        )
        n_actions = sum(len(each.actions) for each in client.read_automations() if _acts_on(each, event))
        if notice.flow_run and not event.related and not n_actions:
            return Fate.ELSEWHERE
        if (fate := _fate(client, notice, n_actions, patient=False)) is not Fate.UNKNOWN:
            return fate
        client.request("POST", "/events", json=[event.model_dump(mode="json")])
        deadline = time.monotonic() + _MOST_SECONDS
        while time.monotonic() < deadline:
            time.sleep(_POLL_SECONDS)
            if (fate := _fate(client, notice, n_actions, patient=True)) is not Fate.UNKNOWN:
                return fate
        return _fate(client, notice, n_actions, patient=False)


def _related(client: SyncPrefectClient, notice: Notice) -> list[RelatedResource]:
    """The run, its flow, its deployment and its tags, by which the UI links to them and an automation can match."""
    related = []
    with suppress(ObjectNotFound):  # the run was deleted, or was another server's
        if notice.flow_run:
            run = client.read_flow_run(UUID(notice.flow_run))
            related += [object_as_related_resource("flow-run", "flow-run", run), *tags_as_related_resources(run.tags)]
            related.append(object_as_related_resource("flow", "flow", client.read_flow(run.flow_id)))
            if run.deployment_id:
                deployment = client.read_deployment(run.deployment_id)
                related.append(object_as_related_resource("deployment", "deployment", deployment))
    return related


def _record(outbox: Outbox, notice: Notice, fate: Fate) -> None:
    if fate is Fate.ARRIVED or (fate is Fate.REFUSED and notice.refusals + 1 == _MOST_REFUSALS):
        outbox.mark_sent(notice)
    elif fate is Fate.REFUSED:
        retry = datetime.now(UTC) + _FIRST_RETRY * 2**notice.refusals
        outbox.update(notice.model_copy(update={"refusals": notice.refusals + 1, "not_before": retry}))
    if fate in (Fate.REFUSED, Fate.UNKNOWN):
        _log.warning("No automation has passed on blipflow.%s. Prefect's event feed says why.", notice.event)


def _acts_on(automation: Automation, event: Event) -> bool:
    """Whether an automation is sure to act on this event at once. One that counts or combines events is not."""
    trigger = automation.trigger
    if not automation.enabled or not isinstance(trigger, EventTrigger):
        return False
    if trigger.posture != Posture.Reactive or trigger.after or trigger.within or trigger.threshold > 1:
        return False
    is_expected = not trigger.expect or any(fnmatchcase(event.event, pattern) for pattern in trigger.expect)
    wanted = trigger.match_related if isinstance(trigger.match_related, list) else [trigger.match_related]
    is_related = all(ResourceSpecification.model_validate(each).includes(event.related) for each in wanted)
    return is_expected and is_related and ResourceSpecification.model_validate(trigger.match).matches(event.resource)


def _fate(client: SyncPrefectClient, notice: Notice, n_actions: int, *, patient: bool) -> Fate:
    """What became of the event. If `patient`, it is unknown until all of so many actions have ended.

    Once one action has succeeded the event is never emitted again, or that action's receiver would hear twice.
    """
    if not n_actions:
        return Fate.ARRIVED if _events(client, notice, id={"id": [str(notice.event_id)]}) else Fate.UNKNOWN
    endings = _events(
        client,
        notice,
        event={"name": ["prefect.automation.action.executed", "prefect.automation.action.failed"]},
        related={"id": [f"prefect.event.{notice.event_id}"]},
    )
    if not endings or (patient and len(endings) < n_actions):
        return Fate.UNKNOWN
    return Fate.ARRIVED if any(map(_succeeded, endings)) else Fate.REFUSED


def _succeeded(ending: dict[str, Any]) -> bool:
    """Prefect calls a webhook executed whatever the receiver answered."""
    return ending["event"].endswith("executed") and ending["payload"].get("status_code", 200) < 400


def _events(client: SyncPrefectClient, notice: Notice, **criteria: Any) -> list[dict[str, Any]]:
    """The recorded events that meet the criteria. The span is wide, as the server's clock may differ from ours."""
    day = timedelta(days=1)
    span = {"since": (notice.written - day).isoformat(), "until": (datetime.now(UTC) + day).isoformat()}
    return client.request("POST", "/events/filter", json={"filter": {"occurred": span, **criteria}}).json()["events"]
