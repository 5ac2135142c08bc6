"""Patients who were lost between two stages, and what was known of them by then."""

from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from ..core.arrays import Flags, Floats, Ints
from ..core.errors import BlipflowError
from ..spec.specification import Specification
from ..terms import Columns, Term, learn_encoding


@dataclass(frozen=True)
class Dropout:
    """Who was lost on the way to a stage. Those who reached it will stand for them."""

    lost: Flags
    known: Floats  # (rows, columns): the stage's terms that the lost have too; zero for those who finished earlier
    terms: tuple[str, ...]

    def take(self, rows: Ints) -> "Dropout":
        """Some of the rows."""
        return Dropout(self.lost[rows], self.known[rows], self.terms)


def lost_before(table: pd.DataFrame | Columns, specification: Specification, reached: list[Flags]) -> list[Flags]:
    """Per stage, the rows that were lost on the way to it, if others are to be weighted for them."""
    nobody = np.zeros(len(table), bool)
    name = specification.outcome.column
    if specification.missing.outcome != "weight" or name not in table:
        return [nobody] * len(reached)
    no_outcome = table[name].isna().to_numpy()
    lost = [nobody]
    for before, now in pairwise(reached):
        stopped = before & ~now
        others_can_stand_in = specification.missing.unreached == "finished" and (stopped & ~no_outcome).any()
        lost.append(nobody if others_can_stand_in else stopped & no_outcome)
    return lost


def build_dropout(columns: Columns, terms: list[Term], reached: Flags, lost: Flags) -> Dropout | None:
    """The dropout before a stage, given the terms that it is the first to use; None if there was none."""
    if not lost.any():
        return None
    at_risk = reached | lost
    table = columns.take(at_risk)
    blocks = {}
    for term in terms:
        with suppress(BlipflowError):  # not all the lost have it
            values = learn_encoding([term], table).encode(table)
            if np.ptp(values[lost[at_risk]], axis=0).any():  # one value for all of them is a placeholder
                blocks[term.text] = values - values.mean(axis=0)
    known = np.zeros((len(lost), sum(block.shape[1] for block in blocks.values())))
    if blocks:
        known[at_risk] = np.hstack(list(blocks.values()))
    return Dropout(lost, known, tuple(blocks))
