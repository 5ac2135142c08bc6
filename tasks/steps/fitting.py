"""The estimators' steps, from stored inputs to stored results. None of them knows one method from another."""

from ...estimators.data.stage_design import StageDesign
from ...estimators.inference.bootstrap import resample_size, run_replicates
from ...estimators.inference.comparison import compare
from ...estimators.inference.policy_value import fit_folds
from ...estimators.inference.sample_splitting import fit_half
from ...estimators.inference.standard_errors import infer, infer_stages
from ...estimators.inference.subgroups import validate_subgroups
from ...estimators.methods.method import Method
from ...estimators.methods.steps import STEPS, StageFit
from ...estimators.nuisance.overlap import assess_overlap
from ..storage.store import Files, Ref, Store
from .patients import Patients, load_cohort


def load_fit(store: Store, done: Files) -> StageFit:
    return StageFit(*(store.record(done[step]) for step in STEPS))


def overlap(store: Store, patients: Patients, stage: int, seed: int) -> Files:
    cohort = load_cohort(store, patients)
    result = assess_overlap(StageDesign(cohort, stage), seed)
    return {"overlap": store.put_record(result), "cells": store.put_json(cohort.cells)}


def fit_step(
    store: Store, step: str, patients: Patients, stage: int, method: Method, seed: int, done: Files, later: Ref | None
) -> Files:
    """One of the method's steps, given the results of those before it and the next stage's refit."""
    cohort = load_cohort(store, patients)
    method.check_cohort(cohort)
    steps = method.steps(StageDesign(cohort, stage, store.record(later).pseudo_outcome if later else None), seed)
    return {step: store.put_record(getattr(steps, step)(*map(store.record, done.values())))}


def sandwich(
    store: Store, patients: Patients, stage: int, method: Method, seed: int, done: Files, later: Files, kind: str
) -> Files:
    cohort, next_sandwich = load_cohort(store, patients), store.record(later["sandwich"]) if later else None
    result = infer(method, cohort, stage, load_fit(store, done), next_sandwich, kind == "hc3", seed)
    return {"sandwich": store.put_record(result)}


def pool(store: Store, patients: Patients, method: Method, seed: int, stages: list[Files], kind: str) -> Files:
    """With imputed copies: every stage's sandwich again, by Rubin's rules."""
    cohort, fits = load_cohort(store, patients), [load_fit(store, stage) for stage in stages]
    return {
        str(k): store.put_record(part) for k, part in enumerate(infer_stages(method, cohort, fits, kind == "hc3", seed))
    }


def split(store: Store, half: int, stop: int, patients: Patients, method: Method, seed: int, kind: str) -> Files:
    return {"half": store.put_record(fit_half(method, load_cohort(store, patients), half, kind == "hc3", seed))}


def replicates(
    store: Store, start: int, stop: int, patients: Patients, method: Method, seed: int, adapt_to: list[Ref]
) -> Files:
    """`adapt_to` holds the sandwiches of the stages whose near ties shrink the resamples."""
    cohort = load_cohort(store, patients)
    size = resample_size(cohort, [store.record(ref) for ref in adapt_to])
    return {"replicates": store.put_record(run_replicates(method, cohort, seed, range(start, stop), size))}


def folds(
    store: Store, start: int, stop: int, patients: Patients, method: Method, seed: int, count: int, learner: str
) -> Files:
    fitted = fit_folds(method, load_cohort(store, patients), count, range(start, stop), seed, learner)
    return {"folds": store.put_record(fitted)}


def comparison(store: Store, patients: Patients, method: Method, seed: int, folds: int, learner: str) -> Files:
    return {"compared": store.put_record(compare(method, load_cohort(store, patients), folds, seed, learner))}


def enhancement(
    store: Store, patients: Patients, method: Method, seed: int, stage: Files, how: str, repeats: int
) -> Files:
    propensity, score = store.record(stage["overlap"]).propensity, store.record(stage["refit"]).blip
    result = validate_subgroups(method, load_cohort(store, patients), propensity, score, how, repeats, seed)
    return {"enhancement": store.put_record(result)}
