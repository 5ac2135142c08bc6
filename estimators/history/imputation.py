"""Multiple imputation of covariates by chained equations with predictive mean matching.

Each column is predicted from the others, the outcome and the arms, with slopes of its own in each arm:
an imputation that ignored those interactions would wash out the very modifiers that are sought.
Imputed values are donors' real values, so categories, bounds and the domains of terms all hold.

Who had a test is often a confounder in itself, so that a value was missing is kept as a flag.
"""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from ..columns import labels
from ..core.arrays import Flags, Floats, Ints, indicators, totals_by
from ..core.errors import DataError
from ..terms import Columns

_ROUNDS = 5  # of the chained equations
_DONORS = 5  # the nearest rows, of which one is drawn
_BEND_LEVEL = 0.001  # a needless square makes the matches worse, and so weakens the modifiers
_FARTHEST = 3  # standard deviations, beyond which a square grows no more, lest one outlier decide its slope
_SMALLEST_SD = 1e-300  # so that a constant column standardises to zero
_FEWEST_FLAGGED = 20  # rows with and without a value; fewer can bias little, and would often separate the arms


def flag_name(column: str) -> str:
    """The name under which completed copies record that a column's value was missing."""
    return f"({column} was missing)"


def missing_flags(columns: Columns, names: Iterable[str], copies: int) -> dict[str, Floats]:
    """The flags that models adjust for beside these columns. Columns that were missing together share one."""
    flags: dict[str, Floats] = {}
    for name in filter(columns.__contains__, map(flag_name, names)):
        flag = columns.numbers(name)
        is_common = min(flag.sum(), (1 - flag).sum()) >= _FEWEST_FLAGGED * copies
        if is_common and not any(np.array_equal(flag, other) for other in flags.values()):
            flags[name] = flag
    return flags


def impute(
    frame: pd.DataFrame, needed: dict[str, Flags], arms: list[str], sites: list[Ints], rng: np.random.Generator
) -> pd.DataFrame:
    """One completed copy of the frame.

    `needed` gives each covariate's rows that must have a value; other columns only predict.
    `arms` names the treatment columns, and `sites` holds each row's site in any groupings.
    A number counts by its square too where the data show a bend.
    """
    recipients = _rows_to_fill(frame, needed)
    observed = {name: np.flatnonzero(frame[name].notna()) for name in recipients}
    encoded = {str(name): _encode(column, as_category=name in arms) for name, column in frame.items()}
    numbers = [name for name in encoded if name not in arms and _is_measurement(frame[name])]
    for name, square in _telling_squares(frame[numbers], encoded).items():
        encoded[name] = np.hstack([square, encoded[name]])

    # The chain starts from donors drawn at random.
    for name, rows in recipients.items():
        if len(observed[name]) < 2 * _DONORS:
            raise DataError(f"'{name}' has too few values to impute from. Leave it out.")
        encoded[flag_name(name)] = encoded[name][:, -1:]  # it predicts the other columns, as the analysis has it too
        encoded[name] = encoded[name][:, :-1]
        encoded[name][rows] = encoded[name][rng.choice(observed[name], len(rows))]

    treatments = np.hstack([encoded[name] for name in arms])
    rounds = _ROUNDS if len(recipients) > 1 else 1  # a lone column has no other to wait for
    donors = {}
    for _ in range(rounds):
        for name, rows in recipients.items():
            others = [block for other, block in encoded.items() if other not in (name, flag_name(name), *arms)]
            predictors = _interacted(treatments, np.hstack(others))
            for site in sites:
                predictors = np.hstack([predictors, _site_means(site, encoded, name, observed[name])])
            donors[name] = _draw_donors(predictors, encoded[name], observed[name], rows, rng)
            encoded[name][rows] = encoded[name][donors[name]]

    completed = {}
    for name, rows in recipients.items():
        source = np.arange(len(frame))
        source[rows] = donors[name]
        completed[name] = frame[name].iloc[source].set_axis(frame.index)
    return frame.assign(**completed)


def _rows_to_fill(frame: pd.DataFrame, needed: dict[str, Flags]) -> dict[str, Ints]:
    """The rows that need a value and lack one, for each column that has any."""
    gaps = {name: rows & frame[name].isna().to_numpy() for name, rows in needed.items()}
    return {name: np.flatnonzero(rows) for name, rows in gaps.items() if rows.any()}


def _encode(column: pd.Series, as_category: bool) -> Floats:
    """Standardised numbers or indicators, zero where missing, and a last column that marks any missing."""
    missing = column.isna().to_numpy()
    if labels.is_numeric(column) and not as_category:
        values = labels.as_floats(column)[:, None]
    else:
        codes, found, counts = labels.factorize(column)
        reference = counts.argmax()
        values = np.delete(indicators(codes, len(found)), reference, axis=0).T
    known = values[~missing]
    sd = np.maximum(known.std(axis=0), _SMALLEST_SD)
    standardised = np.where(missing[:, None], 0, (values - known.mean(axis=0)) / sd)
    columns = [standardised, missing] if missing.any() else [standardised]
    return np.column_stack(columns).astype(float)


def _is_measurement(column: pd.Series) -> bool:
    return labels.is_numeric(column) and column.nunique() > 2


def _telling_squares(numbers: pd.DataFrame, encoded: dict[str, Floats]) -> dict[str, Floats]:
    """The standardised squares that go with the other columns, given the number itself, by an F test."""
    if numbers.columns.empty:
        return {}
    squares = np.column_stack([_square(column, encoded[str(name)][:, 0]) for name, column in numbers.items()])
    left_by_all, n_all = _residual_squares(np.hstack(list(encoded.values())), squares)
    telling = {}
    for k, name in enumerate(numbers):
        left_by_own, n_own = _residual_squares(encoded[str(name)], squares[:, k])
        added, spare = n_all - n_own, int(numbers[name].count()) - n_all
        if min(added, spare, left_by_all[k]) <= 0:
            continue
        statistic = (left_by_own - left_by_all[k]) / added / (left_by_all[k] / spare)
        if fdtrc(added, spare, statistic) < _BEND_LEVEL:
            telling[str(name)] = squares[:, [k]]
    return telling


def _square(column: pd.Series, standardised: Floats) -> Floats:
    square = pd.Series(np.minimum(standardised**2, _FARTHEST**2)).mask(column.isna().to_numpy())
    return _encode(square, as_category=False)[:, 0]


def _residual_squares(predictors: Floats, targets: Floats) -> tuple[Floats, int]:
    """What least squares leaves of each centred target, and the number of coefficients that it fitted."""
    centred = predictors - predictors.mean(axis=0)
    products = centred.T @ targets
    coef, _, rank, _ = np.linalg.lstsq(centred.T @ centred, products, rcond=1e-10)
    return (targets**2).sum(axis=0) - (coef * products).sum(axis=0), int(rank) + 1


def _interacted(treatments: Floats, others: Floats) -> Floats:
    """An intercept, the treatments, the other columns, and their products with each treatment."""
    intercept = np.ones((len(others), 1))
    products = [others * treatment[:, None] for treatment in treatments.T]
    return np.hstack([intercept, treatments, others, *products])


def _site_means(site: Ints, encoded: dict[str, Floats], name: str, observed: Ints) -> Floats:
    """Every column's mean over the other rows of a row's site in which this one was observed.

    With these, a regression is that within sites, plus what is known of the site's own level.
    """
    columns = np.column_stack(
        [np.ones(len(site)), *(block for key, block in encoded.items() if key != flag_name(name))]
    )
    own = np.zeros_like(columns)
    own[observed] = columns[observed]
    others = totals_by(site + 1, own)[site + 1] - own  # a row without a site has the code -1
    return others[:, 1:] / (others[:, :1] + 1)  # the columns are centred, so a small site's means shrink to all's


def _draw_donors(
    predictors: Floats, target: Floats, observed: Ints, recipients: Ints, rng: np.random.Generator
) -> Ints:
    """For each recipient, one of the observed rows whose prediction of `target` is nearest."""
    from scipy.spatial import KDTree  # slow to import

    if not target.shape[1]:  # a category with one level
        return rng.choice(observed, len(recipients))
    observed_predictors = predictors[observed]

    def ridge_coef(weights: Floats) -> Floats:
        weighted = observed_predictors.T * weights
        gram = weighted @ observed_predictors + np.eye(predictors.shape[1])
        return np.linalg.solve(gram, weighted @ target[observed])

    # Recipients are predicted from a Bayesian bootstrap, so that the copies differ as much as the model is unsure.
    bootstrap_weights = rng.exponential(size=len(observed))
    recipient_means = predictors[recipients] @ ridge_coef(bootstrap_weights)
    donor_means = observed_predictors @ ridge_coef(np.ones(len(observed)))
    donor_means += rng.normal(0, 1e-9, donor_means.shape)  # ties must not always go to the same donors

    _, nearest = KDTree(donor_means).query(recipient_means, _DONORS)
    drawn = rng.integers(_DONORS, size=len(recipients))
    return observed[np.asarray(nearest)[np.arange(len(recipients)), drawn]]
