"""Who is analysed: each exclusion that the plan asks for is a line of the cohort flow."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from ..core import labels
from ..core.counts import counted
from ..core.errors import quoted
from ..core.notes import Note
from ..spec.specification import Specification
from .build import reached_stages
from .visits import VisitOrder


@dataclass(frozen=True)
class Eligible:
    frame: pd.DataFrame  # indexed by row number in the file, from 1
    flow: pd.DataFrame
    notes: tuple[Note, ...]


def select_eligible(frame: pd.DataFrame, specification: Specification) -> Eligible:
    frame = frame.set_axis(pd.RangeIndex(1, len(frame) + 1, name="file_row"))
    exclusions: list[tuple[str, str, np.ndarray]] = []
    if len(frame.columns) > 1:
        exclusions.append(("empty_rows", "with nothing in the plan's columns", frame.isna().all(axis=1).to_numpy()))
    criteria = [rule for rule in specification.eligibility if rule.column in frame]
    exclusions += [("ineligible", rule.reason, rule.excludes(frame[rule.column])) for rule in criteria]
    doubts = [
        Note("value_not_found", f"No row has {quoted(unseen)} in '{rule.column}'. Check the spelling in `eligibility`.")
        for rule in criteria
        if (unseen := rule.unseen(frame[rule.column]))
    ]
    patient, time = specification.id or "", specification.time or ""
    lags = [lag for lag in specification.lags(frame.columns) if lag.source in frame]
    if lags and patient in frame and time in frame:  # before any exclusion, or a lag would skip a visit
        sequence = VisitOrder.of(frame[patient], frame[time])
        frame, too_early = sequence.lagged(frame, lags)
        exclusions.append(("first_visits", "with no earlier visit to lag", too_early & ~sequence.repeated))
    reached, first = reached_stages(frame, specification), specification.first_stages(frame.columns)
    needed = {name: reached[first.get(name, 0)] for name in frame.columns}
    # Whatever an extract holds for a stage that a patient never reached, it is not data.
    frame = frame.assign(**{name: frame[name].where(rows) for name, rows in needed.items() if not rows.all()})
    for stage in specification.stages:
        name, arms = stage.treatment.column, stage.treatment.arms
        if arms and name in frame:
            codes, found, _ = labels.factorize(frame[name])
            wanted = [k for arm in arms if (k := labels.position(arm, found)) is not None]
            if len(wanted) == len(arms):  # else validation names the absent arm, and lists the real ones
                exclusions.append(("other_arms", f"in another arm of '{name}'", ~np.isin(codes, [-1, *wanted])))
    outcome = specification.outcome.column, specification.outcome.event
    for name, column in frame[[name for name in frame.columns if name in first]].items():
        if (specification.missing.outcome if name in outcome else specification.missing.covariates) == "drop":
            exclusions.append(("missing_dropped", f"missing '{name}'", column.isna().to_numpy() & needed[str(name)]))

    kept = np.ones(len(frame), bool)
    lines, reasons = [("in the file", 0, len(frame))], dict[str, list[str]]()
    for kind, reason, excluded in exclusions:
        count = int((excluded & kept).sum())
        if kind == "ineligible":  # asked for, so it is listed even if it excludes nobody, and is no cause for a warning
            kept &= ~excluded
            lines.append((reason, count, int(kept.sum())))
        elif count:
            kept &= ~excluded
            lines.append((reason, count, int(kept.sum())))
            reasons.setdefault(kind, []).append(f"{counted(count, 'row')} {reason}")
    lines.append(("analysed", 0, int(kept.sum())))
    for number, (before, rows) in enumerate(pairwise(reached), 2):
        lines.append((f"reached stage {number}", int((kept & before & ~rows).sum()), int((kept & rows).sum())))
    notes = tuple(
        Note(kind, f"Left out: {'; '.join(texts)}. The results describe the rest only.")
        for kind, texts in reasons.items()
    )
    flow = pd.DataFrame(lines, columns=["step", "excluded", "rows"])
    return Eligible(frame if kept.all() else frame[kept], flow, (*doubts, *notes))
