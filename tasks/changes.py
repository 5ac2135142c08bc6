"""What changed between two runs, and why, in sentences."""

from collections.abc import Iterator
from typing import NamedTuple

import pandas as pd

from ..estimators import labels
from ..estimators.errors import BlipflowError, DataError, quoted
from ..estimators.rule import Rule
from .run_folder import RunFolder

_DRIFT = 0.1  # standard deviations: the usual threshold for a standardised difference
_VERDICTS = {"tailoring_helps": "tailoring helps", "no_evidence": "no evidence", "not_assessed": "not assessed"}


class Changes(NamedTuple):
    lines: list[str]
    rule_changed: bool  # it reads differently, or treats somebody differently


def compare_with_last(last: RunFolder, new: RunFolder) -> Changes:
    try:
        return describe_changes(last.verified(), new)
    except BlipflowError:  # an earlier run's damage must not cost this one
        return Changes(["That run cannot be compared: `blipflow verify` finds fault with it."], True)


def describe_changes(old: RunFolder, new: RunFolder) -> Changes:
    causes = list(_causes(old, new))
    if not causes:
        return Changes(["The data, the plan and the code are the same."], False)
    before, after = old.summary, new.summary
    patients = new.table("patients/data")
    lines = [f"Changed: {'; '.join(causes)}.", _moved("Rows analysed", f"{before.n_rows:,}", f"{after.n_rows:,}")]
    lines.append(_drift(old.table("patients/data"), patients, new.rule))
    for word, now, then in (("gained", after, before), ("lost", before, after)):
        if terms := [term for term in now.selected if term not in then.selected]:
            lines.append(f"Modifiers {word}: {quoted(terms, len(terms))}.")
    if old.estimand == new.estimand:
        lines += _coefficients(old.table("tables/coefficients"), new.table("tables/coefficients"))
    else:
        lines.append("The outcome, the arms or the scale differ, so the coefficients cannot be compared.")
    lines.append(_moved("Gain", _gain(old), _gain(new)))
    lines.append(_moved("Verdict", _VERDICTS[before.verdict], _VERDICTS[after.verdict]))
    flips = dict(_flips(old.rule, new, patients))
    return Changes(lines + list(flips), before.rule != after.rule or any(flips.values()))


def _causes(old: RunFolder, new: RunFolder) -> Iterator[str]:
    before, after = old.manifest, new.manifest
    if (before.input.sha256, before.input.catalog_sha256) != (after.input.sha256, after.input.catalog_sha256):
        yield "the data"
    # A file is known by its content, not its place.
    plans = [run.plan.model_dump(exclude={"data": {"source", "catalog"}}) for run in (old, new)]
    if keys := [key for key in plans[0] if plans[0][key] != plans[1][key]]:
        yield f"the plan ({', '.join(keys)})"
    if (before.code_sha256, before.versions) != (after.code_sha256, after.versions):
        yield "blipflow's code or libraries"


def _moved(what: str, before: str, after: str) -> str:
    return f"{what}: {after}, as before." if before == after else f"{what}: {after}; before, {before}."


def _gain(run: RunFolder) -> str:
    """In the report's units."""
    if (gain := run.summary.gain) is None:
        return "not assessed"
    multiple = run.rule.outcome.multiple
    unit = f" per {multiple}" * (multiple > 1)
    estimate, low, high = (f"{multiple * value:.3g}" for value in (gain.estimate, gain.low, gain.high))
    return f"{estimate} ({low} to {high}){unit} over {gain.over}"


def _drift(old: pd.DataFrame, new: pd.DataFrame, rule: Rule) -> str:
    shifts = {}
    for name in old.columns.intersection(new.columns).difference([rule.id, rule.time]):
        if labels.is_numeric(old[name]) and labels.is_numeric(new[name]):
            before, after = old[name].astype(float), new[name].astype(float)
            gap, variance = after.mean() - before.mean(), (before.var() + after.var()) / 2
        elif old[name].dtype.kind != "M":  # the category that moved most, which is not named: it may be rare
            shares = pd.concat([f[name].astype(str).value_counts(normalize=True) for f in (old, new)], axis=1).fillna(0)
            first, second = shares.to_numpy().T
            k = abs(second - first).argmax()
            gap, variance = second[k] - first[k], (first[k] * (1 - first[k]) + second[k] * (1 - second[k])) / 2
        else:
            continue
        if abs(gap) > _DRIFT * variance**0.5:
            shifts[name] = abs(gap) / variance**0.5 if variance else float("inf")
    if not shifts:
        return f"No column drifted by over {_DRIFT} standard deviations."
    listed = ", ".join(f"'{name}' {shifts[name]:.2f}" for name in sorted(shifts, key=lambda name: -shifts[name]))
    return f"Drift, in standard deviations: {listed}."


def _coefficients(old: pd.DataFrame, new: pd.DataFrame) -> Iterator[str]:
    both = old.merge(new, on=["stage", "arm", "term"], suffixes=("_old", "")).dropna(
        subset=["estimate_old", "estimate"]
    )
    for row in both[both["selected_old"] | both["selected"]].to_dict("records"):
        stage = f" at stage {row['stage']}" * (new["stage"].nunique() > 1)
        what = f"Coefficient of '{row['term']}' for {row['arm']}{stage}"
        if (before := f"{row['estimate_old']:.3g}") != (after := f"{row['estimate']:.3g}"):
            yield _moved(what, before, after)


def _flips(old: Rule, new: RunFolder, patients: pd.DataFrame) -> Iterator[tuple[str, bool]]:
    """Per stage, a sentence and whether anybody flips. Both rules score the later run's rows, which needs no ids."""
    rule, advised = new.rule, new.table("patients/recommendations", ["stage", "file_row"])
    disclosure, copies = new.plan.disclosure, len(patients) / patients.index.nunique()
    for stage in range(1, min(len(old.stages), len(rule.stages)) + 1):
        reached = patients.index.isin(advised.loc[advised["stage"] == stage, "file_row"])
        where = f" at stage {stage}" * (len(rule.stages) > 1)
        try:
            choices = {
                k: r.predict(patients, stage)["recommended"].astype("str").array for k, r in enumerate((old, rule))
            }
            pair = pd.DataFrame(choices)[reached].dropna()
        except DataError:
            pair = pd.DataFrame()
        if pair.empty:
            yield f"The earlier rule{where} cannot be applied to these patients, so flips are unknown.", True
            continue
        flipped = int((pair[0] != pair[1]).sum())
        share = f"{flipped / len(pair):.1%}" if not 0 < flipped < len(pair) / 1000 else "under 0.1%"
        if disclosure.small([flipped / copies, (len(pair) - flipped) / copies]).any():
            share = f"{'all but ' * (2 * flipped > len(pair))}fewer than {disclosure.threshold}"
        # Under a threshold the total is left out: a few rows short of the stage's size, it would disclose them.
        total = "" if disclosure.threshold else f"{len(pair) / copies:,.0f} "
        yield f"The recommendation{where} flips for {share} of the {total}rows that both rules score.", flipped > 0
