"""Multiple imputation of covariates by chained equations with predictive mean matching.

Each column is predicted from the others, the outcome and the arms, with slopes of its own in each arm: an imputation
that ignored those interactions would wash out the very modifiers that are sought. Imputed values are donors' real
values, so categories, bounds and the domains of terms all hold.
"""

import numpy as np
import pandas as pd

from ..core import labels
from ..core.arrays import Flags, Floats, indicators
from ..core.errors import DataError

_ROUNDS, _DONORS = 5, 5


def impute(frame: pd.DataFrame, needed: dict[str, Flags], arms: list[str], rng: np.random.Generator) -> pd.DataFrame:
    """One completed copy. `needed` gives each covariate's rows that must have a value; other columns only predict."""
    gaps = {name: rows & frame[name].isna().to_numpy() for name, rows in needed.items()}
    gaps = {name: np.flatnonzero(rows) for name, rows in gaps.items() if rows.any()}
    seen = {name: np.flatnonzero(frame[name].notna()) for name in gaps}
    blocks = {str(name): _encode(column, name in arms) for name, column in frame.items()}
    donors = {}
    for name, rows in gaps.items():
        if len(seen[name]) < 2 * _DONORS:
            raise DataError(f"'{name}' has too few values to impute from. Leave it out.")
        blocks[name] = blocks[name][:, :-1]  # once it is filled in, being missing says nothing
        blocks[name][rows] = blocks[name][rng.choice(seen[name], len(rows))]
    treated = np.hstack([blocks[name] for name in arms])
    for _ in range(_ROUNDS if len(gaps) > 1 else 1):
        for name, rows in gaps.items():
            others = np.hstack([block for other, block in blocks.items() if other != name and other not in arms])
            x = np.hstack([np.ones((len(frame), 1)), treated, others, *(others * arm[:, None] for arm in treated.T)])
            donors[name] = _match(x, blocks[name], seen[name], rows, rng)
            blocks[name][rows] = blocks[name][donors[name]]
    completed = {}
    for name, rows in gaps.items():
        source = np.arange(len(frame))
        source[rows] = donors[name]
        completed[name] = frame[name].iloc[source].set_axis(frame.index)
    return frame.assign(**completed)


def _encode(column: pd.Series, as_category: bool) -> Floats:
    """Standardised numbers or indicators, zero where missing, and a last column that marks any missing."""
    missing = column.isna().to_numpy()
    if labels.is_numeric(column) and not as_category:
        values = labels.as_floats(column)[:, None]
    else:
        codes, found, counts = labels.factorize(column)
        values = np.delete(indicators(codes, len(found)), counts.argmax(), axis=0).T
    known = values[~missing]
    values = np.where(missing[:, None], 0, (values - known.mean(axis=0)) / np.maximum(known.std(axis=0), 1e-300))
    return np.column_stack([values, missing] if missing.any() else [values]).astype(float)


def _match(x: Floats, target: Floats, seen: np.ndarray, rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """For each of `rows`, one of the seen rows whose prediction is nearest."""
    from scipy.spatial import KDTree  # slow to import

    if not target.shape[1]:  # a category with one level
        return rng.choice(seen, len(rows))
    known = x[seen]

    def coefficients(weights: Floats) -> Floats:
        weighted = known.T * weights
        return np.linalg.solve(weighted @ known + np.eye(x.shape[1]), weighted @ target[seen])

    # Recipients are predicted from a Bayesian bootstrap, so that the copies differ as much as the model is unsure.
    wanted = x[rows] @ coefficients(rng.exponential(size=len(seen)))
    offered = known @ coefficients(np.ones(len(seen)))
    offered += rng.normal(0, 1e-9, offered.shape)  # ties must not always go to the same donors
    nearest = np.asarray(KDTree(offered).query(wanted, _DONORS)[1])
    return seen[nearest[np.arange(len(rows)), rng.integers(_DONORS, size=len(rows))]]
