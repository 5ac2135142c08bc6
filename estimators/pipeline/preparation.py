"""What changes the analysed rows after validation: imputation, then trimming."""

import numpy as np
import pandas as pd

from ..core.counts import Rows, counted
from ..core.errors import DataError
from ..core.notes import Note
from ..data.build import COPY, build_cohort, reached_stages
from ..data.eligibility import Eligible
from ..data.imputation import impute
from ..data.resampling import step_rng
from ..data.stage_design import StageDesign
from ..nuisance.overlap import assess_overlap
from ..spec.specification import Specification


def needs_preparing(specification: Specification) -> bool:
    return specification.missing.covariates == "impute" or specification.stages[0].propensity.trim is not None


def prepare(eligible: Eligible, specification: Specification, seed: int) -> Eligible:
    """With imputation the frame holds every completed copy, one after another."""
    frame, flow, notes = eligible.frame, eligible.flow, list(eligible.notes)
    size, reached = len(frame), reached_stages(frame, specification)
    first = specification.first_stages(frame.columns)
    needed = {name: reached[first[name]] for name in specification.covariates(frame.columns)}
    gaps = {name: count for name, rows in needed.items() if (count := int((frame[name].isna() & rows).sum()))}
    if specification.missing.covariates == "impute" and gaps:
        outcome, arms = specification.outcome, [stage.treatment.column for stage in specification.stages]
        used = frame[
            list(dict.fromkeys(filter(None, [*needed, *arms, outcome.column, outcome.event, outcome.exposure])))
        ]
        count = specification.missing.imputations
        copies = (impute(used, needed, arms, step_rng(seed, "imputation", k)) for k in range(count))
        frame = pd.concat(
            frame.assign(**{name: copy[name] for name in gaps}, **{COPY: k + 1}) for k, copy in enumerate(copies)
        )
        listing = "; ".join(f"'{name}' in {counted(missing, 'row')}" for name, missing in gaps.items())
        notes.append(Note("imputed", f"Imputed {count} times, assuming that they are missing at random: {listing}."))

    if (bound := specification.stages[0].propensity.trim) is not None:
        propensity = assess_overlap(StageDesign(build_cohort(frame, specification)), seed).propensity
        kept = propensity.reshape(len(propensity), -1, size).mean(axis=1).min(axis=0) >= bound
        if not kept.any():
            raise DataError(f"Every patient has a propensity under {bound:g} for some arm. Lower `propensity.trim`.")
        if dropped := int((~kept).sum()):
            frame, at = frame[np.tile(kept, len(frame) // size)], int((flow["step"] == "analysed").argmax())
            lines = [
                (f"with a propensity under {bound:g} for some arm", dropped, size - dropped),
                ("analysed", 0, size - dropped),
            ]
            for number, rows in enumerate(reached[1:], 2):
                lines.append(
                    (f"reached stage {number}", lines[-1][2] - int((rows & kept).sum()), int((rows & kept).sum()))
                )
            flow = pd.concat([flow[:at], pd.DataFrame(lines, columns=flow.columns)], ignore_index=True)
            message = (
                f"Left out: {Rows(dropped, dropped / size)} with a propensity under {bound:g} for "
                "some arm. The rule and its value now describe only patients who had a real chance of every arm."
            )
            notes.append(Note("trimmed", message))
    return Eligible(frame, flow, tuple(notes))
