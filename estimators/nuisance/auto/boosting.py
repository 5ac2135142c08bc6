"""Gradient-boosted trees (LightGBM), grown on what the additive learner left unexplained."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...core.arrays import Floats, Ints
from ...core.cores import in_parts
from ...core.errors import BlipflowError
from ...numerics.families import BINOMIAL, GAUSSIAN, POISSON
from ...numerics.kernel import Design, Glm
from ...numerics.trees import Nodes
from ..learners import Predictor

Inputs = Callable[[Design], Floats]  # what the trees may split on

_OBJECTIVES = {GAUSSIAN.code: "l2", BINOMIAL.code: "binary", POISSON.code: "poisson"}
_TREES_PER_LOOK = 10  # at the held-out loss
_PATIENCE = 2  # looks with no improvement
_LEAST_IMPROVEMENT = 2e-4  # as a share of the held-out deviance
_MOST_TREES = 400
_ROWS_PER_LEAF = 20
_ROWS_PER_BIN = 64  # a step inside a bin leaves a bias, which must shrink with the standard error
_SETTINGS = {
    "learning_rate": 0.08,
    "lambda_l2": 5.0,
    "max_delta_step": 3.0,
    "bin_construct_sample_cnt": 10**7,  # every row, so that nothing is random
    "feature_pre_filter": False,  # on very few rows it would leave no column, and the library would fail
    "num_threads": 1,  # the same sums on any machine
    "force_col_wise": True,
    "deterministic": True,
    "verbosity": -1,
}


@dataclass(frozen=True)
class BoostedFit:
    """Another fit's predictions, plus some trees."""

    start: Predictor
    booster: Any
    n_trees: int
    unit: float  # of the trees' predictions, on the link scale
    inputs: Inputs

    def __call__(self, new: Design) -> Floats:
        return self.start(new) + self.unit * _predict(self.booster, self.inputs(new), 0, self.n_trees)

    def trees(self) -> tuple[Ints, Nodes]:
        """Each tree's root, and all their nodes. Columns and thresholds are those of the inputs."""
        lines: list[list[float]] = []

        def add(node: dict[str, Any]) -> int:
            position = len(lines)
            lines.append([0, 0, position, position, self.unit * node.get("leaf_value", 0.0)])
            if "split_feature" in node:
                children = add(node["left_child"]), add(node["right_child"])
                lines[position] = [node["split_feature"], node["threshold"], *children, 0.0]
            return position

        roots = [add(tree["tree_structure"]) for tree in self.booster.dump_model(self.n_trees)["tree_info"]]
        table = np.array(lines, float)
        nodes = Nodes(table[:, 0].astype(np.int64), table[:, 1], table[:, 2:4].astype(np.int64), table[:, 4])
        return np.array(roots), nodes


def _covariates_and_arms(design: Design) -> Floats:
    """The covariates, and an indicator of each arm that differs from the others' (one, if there are two)."""
    n_arms = len(design.multiplier)
    arms = np.arange(n_arms) if n_arms > 2 else np.arange(1, n_arms)
    return np.hstack([design.z[:, 1:], design.group[:, None] == arms])


def boost(glm: Glm, start: Predictor, n_trees: int, copies: int, inputs: Inputs) -> BoostedFit:
    """So many trees, grown on every row."""
    booster, unit = _new_booster(glm, start, copies, inputs)
    for _ in range(n_trees):
        booster.update()
    return BoostedFit(start, booster, n_trees, unit, inputs)


def boost_together(
    splits: Sequence[tuple[Glm, Glm]], starts: Sequence[Predictor], copies: int, inputs: Inputs = _covariates_and_arms
) -> Sequence[Predictor]:
    """One fit per pair of training and held-out rows, all stopped where their total held-out loss is least.

    That one number is all that a fit learns from its held-out rows. If it is zero, the fits are `starts` itself.
    """
    _lightgbm()  # before any threads, which must not race to import it
    fits = in_parts(lambda k: _Growing(*splits[k], starts[k], copies, inputs), range(len(splits)), "boosted fits begun")
    least_deviance = sum(fit.deviance for fit in fits)
    best = n_trees = 0
    while n_trees < min(best + _PATIENCE * _TREES_PER_LOOK, _MOST_TREES):
        in_parts(lambda fit: fit.grow(_TREES_PER_LOOK), fits, f"boosted fits at {n_trees + _TREES_PER_LOOK} trees")
        n_trees += _TREES_PER_LOOK
        deviance = sum(fit.deviance for fit in fits)
        if deviance < (1 - _LEAST_IMPROVEMENT) * least_deviance:
            least_deviance, best = deviance, n_trees
        elif best == 0:
            break
    if best == 0:
        return starts
    return [BoostedFit(start, fit.booster, best, fit.unit, inputs) for start, fit in zip(starts, fits, strict=True)]


def _new_booster(training: Glm, start: Predictor, copies: int, inputs: Inputs) -> tuple[Any, float]:
    """A booster with no trees yet, and the unit of its predictions."""
    lightgbm = _lightgbm()
    family = training.family
    link = start(training.design)
    # LightGBM's limits and its single precision are in the outcome's units, so those are taken out.
    unit = 1.0
    y = training.y
    if family is GAUSSIAN:
        unit = float(np.sqrt(np.average((y - link) ** 2, weights=training.weights))) or 1.0
        y, link = (y - link) / unit, np.zeros(len(y))
    elif family is POISSON:
        y, link = y / training.loss_unit, link - np.log(training.loss_unit)
    settings = _SETTINGS | {
        "objective": _OBJECTIVES[family.code],
        "num_leaves": 8 if len(y) < 20_000 * copies else 16,
        "max_bin": int(np.clip(len(y) // (_ROWS_PER_BIN * copies), 63, 255)),
        "min_data_in_leaf": _ROWS_PER_LEAF * copies,
    }
    weights = training.weights / training.weights.mean()
    rows = lightgbm.Dataset(inputs(training.design), y, weight=weights, init_score=link, params=settings)
    return lightgbm.Booster(settings, rows), unit


class _Growing:
    """One training set's trees so far, with their predictions for its held-out rows."""

    def __init__(self, training: Glm, held_out: Glm, start: Predictor, copies: int, inputs: Inputs) -> None:
        self.booster, self.unit = _new_booster(training, start, copies, inputs)
        self._held_out = held_out
        self._held_out_inputs = inputs(held_out.design)
        self._held_out_link = start(held_out.design)

    def grow(self, n_trees: int) -> None:
        # LightGBM keeps its verbosity by thread, and in a new one would write to standard output.
        self.booster.reset_parameter({"verbosity": _SETTINGS["verbosity"]})
        before = self.booster.current_iteration()
        for _ in range(n_trees):
            self.booster.update()
        added = self.booster.current_iteration() - before  # fewer once no split is left
        if added:
            self._held_out_link += self.unit * _predict(self.booster, self._held_out_inputs, before, added)

    @property
    def deviance(self) -> float:
        """The held-out rows' total deviance."""
        glm = self._held_out
        return float(glm.weights @ glm.family.unit_deviance(glm.y, self._held_out_link))


def _predict(booster: Any, inputs: Floats, first: int, n_trees: int) -> Floats:
    return booster.predict(
        inputs, start_iteration=first, num_iteration=n_trees, raw_score=True, num_threads=1, verbosity=-1
    )


def _lightgbm() -> Any:
    try:
        import lightgbm  # slow to import, and simple models do not need it
    except OSError as error:
        raise BlipflowError(
            "These data need flexible nuisance models, and LightGBM cannot find the OpenMP library. "
            "Install it: `brew install libomp` on macOS, or `apt install libgomp1` on Debian."
        ) from error
    return lightgbm
