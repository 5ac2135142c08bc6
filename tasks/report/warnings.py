"""How a page shows warnings."""

import re
from collections.abc import Iterable

from ...estimators.core.notes import Note
from ...estimators.results.statements import Statements

_QUOTED = re.compile(r"(?<!\w)'([^']+)'")  # an apostrophe within a word opens no quotation
_CAUTIONS = {
    "no_support": "Some patients almost never had one of the arms, so no policy here gives it to them.",
    "sites_with_one_arm: all": "Whole sites gave one arm, so any other difference between sites can bias this.",
    "imbalance": "The arms still differ after weighting.",
    "thin_follow_up": "Follow-up is thin for this horizon, so these figures lean on a model.",
    "hazards_not_proportional": "The rule assumes proportional hazards, which these data contradict.",
    "event_is_sought": "The plan treats the event as good for the patient.",
    "competing_decides": (
        "An arm lowers the event but raises the competing event by more, so the two are counted together. "
        "Set outcome.competing_is to say whether the competing event is harmful."
    ),
    "carry_over": "Treatment also changes later visits, which these figures leave out.",
    "treatment_never_changes": "Nobody changed arm, so these are effects of staying in an arm, not of switching.",
    "few_patients_with_events": "Few patients had an event, so the rule and its intervals are unreliable.",
}


def labelled(message: str, say: Statements) -> str:
    """A warning with the plan's labels for the columns that it quotes."""
    return _QUOTED.sub(lambda quoted: f"'{say.name(quoted[1])}'", message)


def cautions_among(warnings: Iterable[Note]) -> list[str]:
    """The warnings that qualify a verdict itself, in a few words each."""
    notes = [note for note in warnings if note.method is None]
    names = {name for note in notes for name in (note.name, f"{note.name}: {note.facts.get('cause')}")}
    return [words for name, words in _CAUTIONS.items() if name in names]
