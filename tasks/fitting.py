"""Tasks that run the estimators' steps. None of them knows one method from another."""

from ..estimators.bootstrap import gather, run_replicates
from ..estimators.decision import Decision
from ..estimators.method import Method
from ..estimators.overlap import assess_overlap
from ..estimators.steps import STEPS, StageFit
from ..estimators.value import cross_fit
from .caching import cached_task
from .data import Patients, load_cohort
from .store import Files, Store


def load_fit(store: Store, done: Files) -> StageFit:
    return StageFit(*(store.record(done[step]) for step in STEPS))


@cached_task
def overlap(store: Store, patients: Patients) -> Files:
    return {"overlap": store.put_record(assess_overlap(Decision(load_cohort(store, patients))))}


@cached_task
def fit_step(store: Store, step: str, patients: Patients, method: Method, seed: int, done: Files) -> Files:
    """One of the method's steps, given the results of those before it."""
    cohort = load_cohort(store, patients)
    method.check_cohort(cohort)
    steps = method.steps(Decision(cohort), seed)
    return {step: store.put_record(getattr(steps, step)(*map(store.record, done.values())))}


@cached_task
def sandwich(store: Store, patients: Patients, method: Method, seed: int, done: Files, kind: str) -> Files:
    steps = method.steps(Decision(load_cohort(store, patients)), seed)
    return {"sandwich": store.put_record(steps.sandwich(load_fit(store, done), kind == "hc3"))}


@cached_task
def replicates(store: Store, patients: Patients, method: Method, seed: int, start: int, stop: int) -> Files:
    chunk = run_replicates(method, load_cohort(store, patients), seed, range(start, stop))
    return {"replicates": store.put_record(chunk)}


@cached_task
def bootstrap(store: Store, chunks: list[Files]) -> Files:
    return {"bootstrap": store.put_record(gather([store.record(chunk["replicates"]) for chunk in chunks]))}


@cached_task
def value(store: Store, patients: Patients, method: Method, seed: int, folds: int) -> Files:
    return {"value": store.put_record(cross_fit(method, load_cohort(store, patients), folds, seed))}
