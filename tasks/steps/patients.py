"""A cohort by reference, as steps pass it to each other."""

import threading
from dataclasses import dataclass
from functools import lru_cache

from ...estimators.data.build import build_cohort
from ...estimators.data.cohort import Cohort
from ...estimators.data.nonlinear_terms import Baseline
from ...estimators.methods.method import Method
from ...estimators.spec.specification import Specification
from ...schemas.plan import Plan
from ..storage.store import Files, Ref, Store, release_memory

_loading = threading.Lock()  # chunks that start together must share one copy


@dataclass(frozen=True)
class Patients:
    data: Ref
    specification: Specification
    baseline: Baseline

    @classmethod
    def of(cls, cohort: Files, plan: Plan, method: Method | None = None) -> "Patients":
        return cls(cohort["data"], plan.specification, (method or plan.method).baseline_form)


def load_cohort(store: Store, patients: Patients) -> Cohort:
    with _loading:
        return _load(store, patients)


def forget_cohort() -> None:
    _load.cache_clear()


@lru_cache(maxsize=1)
def _load(store: Store, patients: Patients) -> Cohort:
    cohort = build_cohort(store.frame(patients.data), patients.specification, patients.baseline)
    if cohort.cells > 10**6:
        release_memory()
    return cohort
