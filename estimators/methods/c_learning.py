"""C-learning: weighted classification of doubly robust contrasts (Zhang and Zhang 2018, 2022), as a comparator.

A rule's value falls short of the best possible by the size of each contrast that it puts on the wrong side of zero.
So the best rule is the best classifier of the contrasts' signs, with their sizes as weights (Zhang et al. 2012).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from ..core.arrays import Flags, Floats, weighted_product
from ..core.scale import Scale
from ..history.decision import Decision
from ..history.sample import Sample
from ..history.sampling import Sampling
from ..numerics.families import BINOMIAL
from ..numerics.glm import Solution, regress
from ..numerics.kernel import Design, Glm, Grid, PenalizedPath, elastic_net_path
from ..numerics.score_test import score_test
from ..spec.outcome import Outcome
from .limits import prices_around_capacity
from .method import ALL_KEPT, Capabilities
from .options import From, MethodOptions, Variant
from .penalized import as_path, held_out_losses, least_loss, most_terms_when_wide, split_rows
from .scores import ArmPredictions, ScoreMethod, ScoreSteps, Tuning, describe_outcome_model
from .step_results import FittedRule, LambdaPath, Selection, StageFit
from .steps import Steps, without_main_effects

_GRID = Grid(40, 0.01)

_LEVEL = 0.01  # of a term's test
_LEAST_IMPROVEMENT = 0.05  # in the weighted error, as a share of it
_MOST_SWEEPS = 10

Group = tuple[int, ...]  # columns that enter together


class CLearningOptions(MethodOptions):
    """A linear rule by weighted classification of doubly robust contrasts, for two arms."""

    name: Literal["c_learning"] = "c_learning"  # pyright: ignore[reportIncompatibleVariableOverride]

    variant: Variant = "default"
    """`paper` is the comparator of the PDR paper, as far as that describes it: simple nuisance models, and forward
    selection on the weighted error itself. The default minimises a logistic loss, which is steadier."""

    penalty: Annotated[Literal["forward", "lasso", "none"], From("tune")] = "forward"
    """`forward` adds modifiers one by one (Zhang and Zhang 2018), `lasso` penalizes the loss (Zhang and Zhang 2022),
    and `none` keeps them all."""

    cost: Annotated[Annotated[float, Field(ge=0)], From("tune")] = 0.0
    """The least absolute benefit that is worth leaving the reference arm for. It is taken off the contrasts."""

    capacity: Annotated[Annotated[float, Field(gt=0, lt=1)] | None, From("tune")] = None
    """The largest share of patients who can be given the other arm. The cost is raised until about so many are."""

    def scale(self, outcome: Outcome) -> Scale:
        """Only the sign of the rule's index has a meaning."""
        return Scale.RULE_INDEX


class CLearningMethod(ScoreMethod[CLearningOptions]):
    """A linear rule whose sign classifies patients by their better arm."""

    title = "C-learning"
    options_class = CLearningOptions

    @property
    def capabilities(self) -> Capabilities:
        return Capabilities(several_stages=False, two_arms_only="C-learning", has_treatment_free_model=False)

    def steps(self, decision: Decision, seed: int) -> Steps:
        return CLearningSteps(self.options, decision, seed)

    def describe(self, sample: Sample, fits: Sequence[StageFit]) -> str:
        """The classification and the selection, in sentences fit for a manuscript."""
        options = self.options
        on_errors = options.paper and options.penalty == "forward"
        loss = "the weighted error" if on_errors else "a weighted logistic loss"
        entry = f"passed a robust score test at {_LEVEL:g}"
        if on_errors:
            entry = f"lowered that error by {_LEAST_IMPROVEMENT:.0%}"
        selection = {
            "forward": f"Modifiers entered one by one, for as long as each {entry} (Zhang and Zhang 2018).",
            "lasso": "Modifiers were selected by a lasso, tuned by cross-validation (Zhang and Zhang 2022).",
            "none": ALL_KEPT,
        }
        return (
            "Patients were classified by the sign of their doubly robust contrast, and weighted by its size (Zhang et "
            f"al. 2012). A linear rule minimised {loss}; its coefficients have no scale and no intervals. "
            f"{describe_outcome_model(sample)} {selection[options.penalty]}"
        )


@dataclass(frozen=True)
class ClassifierTerms(Tuning):
    """The classifier's columns, and the price of a place under any capacity."""

    support: Flags
    price: float
    path: LambdaPath | None = None  # of the lasso, if that chose them
    selection: Selection | None = None


class CLearningSteps(ScoreSteps[CLearningOptions, ClassifierTerms]):
    """C-learning on one decision. The index is positive where the other arm raises the outcome."""

    def __init__(self, options: CLearningOptions, decision: Decision, seed: int) -> None:
        # A cost is taken off the contrasts, and so is no cut-off on the index.
        super().__init__(options.model_copy(update={"cost": 0.0}), decision, seed)
        self._cost = options.cost

    def tune(self, predictions: ArmPredictions) -> ClassifierTerms:
        """The price of a place, and then the modifiers: by the lasso, one by one, or all."""
        contrasts = self.contrasts(predictions)
        price = self._price(contrasts)
        glm = self._classification(contrasts, price)
        if _has_one_class(glm):
            support = np.arange(glm.design.width) == 0
        elif self.options.penalty == "lasso":
            return self._by_lasso(glm, price)
        elif not self.options.penalized:
            support = np.ones(glm.design.width, bool)
        elif self.options.paper:
            support = forward_by_errors(glm, self._contrast, self._free, self.decision.groups)
        else:
            support = forward_by_tests(glm, self._contrast, self._free, self.decision.groups, self.decision.sampling)
        return ClassifierTerms(support, price)

    def learn(self, predictions: ArmPredictions, tuning: ClassifierTerms) -> FittedRule:
        """The classifier on the selected modifiers."""
        if tuning.path and tuning.selection:
            rule = self.rule(Solution.penalized(tuning.path.coefs[tuning.selection.index]))
            return replace(rule, path=tuning.path, selection=tuning.selection)
        glm = self._classification(self.contrasts(predictions), tuning.price)
        support = tuning.support
        if _has_one_class(glm):
            coef = support * np.sign(glm.weights @ (2 * glm.y - 1))
        elif self.options.paper and self.options.penalized:
            coef = least_error_rule(glm, self._contrast, support)
        else:
            coef = regress(glm, self._contrast, support).coef
        return self.rule(without_main_effects(self.layout, coef))

    def _by_lasso(self, glm: Glm, price: float) -> ClassifierTerms:
        """The modifiers at the penalty with the least cross-validated loss."""
        solved = as_path(self._lasso(glm, _GRID))
        splits = split_rows(glm, self.tuning_folds)
        losses = held_out_losses(splits, lambda rows: self._lasso(rows, solved.lambdas).coefs, len(solved.lambdas))
        index = least_loss(losses)
        path = replace(solved, coefs=np.array([without_main_effects(self.layout, coef).coef for coef in solved.coefs]))
        selection = Selection(path.coefs[index] != 0, index, losses.mean(axis=0))
        return ClassifierTerms(solved.coefs[index] != 0, price, path, selection, notes=path.notes)

    def _classification(self, contrasts: Floats, price: float) -> Glm:
        """The classification of the contrasts, less the cost and the price of a place."""
        decision = self.decision
        net = contrasts[0] - decision.outcome.direction * (self._cost + price)
        weights = decision.weight * np.abs(net)
        return Glm(BINOMIAL, self._design, 1.0 * (net > 0), weights / weights.mean())

    def _price(self, contrasts: Floats) -> float:
        """The price of a place at which a classifier with every candidate about fills the capacity; 0 without one."""
        decision, capacity = self.decision, self.options.capacity
        if capacity is None:
            return 0.0

        def is_too_low(price: float) -> bool:
            glm = self._classification(contrasts, price)
            index = glm.y - 0.5 if _has_one_class(glm) else glm.design.predict(regress(glm, self._contrast).coef)
            return bool(np.average(decision.outcome.direction * index > 0, weights=decision.weight) > capacity)

        return prices_around_capacity(is_too_low, float(np.abs(contrasts[0]).mean()))[0]

    @cached_property
    def _design(self) -> Design:
        return Design.plain(self.decision.blip_columns)

    def _lasso(self, glm: Glm, lambdas: Floats | Grid) -> PenalizedPath:
        most_terms = most_terms_when_wide(self.decision, int(self._free.sum()))
        return elastic_net_path(glm, 1.0 * ~self._free, lambdas, most_terms=most_terms)

    @property
    def _free(self) -> Flags:
        return self.layout.free[: self.layout.n_blip]

    @property
    def _contrast(self) -> Floats:
        return self.layout.contrast[: self.layout.n_blip]


def _has_one_class(glm: Glm) -> bool:
    """Whether one arm is the better by every row's contrast, as it can be if the outcome has no noise."""
    return not 0 < glm.weights @ glm.y < glm.weight * (1 - 1e-12)


def forward_by_tests(glm: Glm, contrast: Floats, support: Flags, groups: Sequence[Group], sampling: Sampling) -> Flags:
    """Add the term with the least p-value in a score test of the logistic loss, while that is under the level."""
    z = glm.design.z
    support = support.copy()
    while waiting := [group for group in groups if not support[list(group)].all()]:
        solution = regress(glm, contrast, support)
        chance = glm.family.mean(z @ solution.coef)
        information = weighted_product(z, glm.weights * glm.family.variance(chance), z)
        explained = np.linalg.lstsq(information[np.ix_(support, support)], information[support])[0]
        in_model, residuals = z[:, support], glm.weights * (glm.y - chance)
        tests = []
        for group in waiting:
            columns = [column for column in group if not support[column]]
            scores = residuals[:, None] * (z[:, columns] - in_model @ explained[:, columns])
            tests.append(score_test(scores, sampling.cluster, sampling.imputation))
        best = min(range(len(tests)), key=lambda k: (tests[k].p, -tests[k].statistic))
        if tests[best].p >= _LEVEL:
            break
        support[list(waiting[best])] = True
    return support


def forward_by_errors(glm: Glm, contrast: Floats, support: Flags, groups: Sequence[Group]) -> Flags:
    """Add the term that lowers the weighted error most, while it lowers it by enough."""

    def error_with(support: Flags) -> float:
        return weighted_error(glm, least_error_rule(glm, contrast, support))

    error = error_with(support)
    while waiting := [group for group in groups if not support[list(group)].all()]:
        wider = [support | np.isin(np.arange(len(support)), group) for group in waiting]
        errors = list(map(error_with, wider))
        if min(errors) >= (1 - _LEAST_IMPROVEMENT) * error:
            break
        support, error = wider[int(np.argmin(errors))], min(errors)
    return support


def weighted_error(glm: Glm, coef: Floats) -> float:
    """The total weight of the rows that a linear rule puts in the wrong class."""
    return float(glm.weights @ ((glm.design.z @ coef > 0) != glm.y))


def least_error_rule(glm: Glm, contrast: Floats, support: Flags) -> Floats:
    """A local minimum of the weighted error: from the logistic fit, each coefficient in turn takes its best value."""
    coef = regress(glm, contrast, support).coef
    error = weighted_error(glm, coef)
    for _ in range(_MOST_SWEEPS):
        before = error
        for column in np.flatnonzero(support):
            moved = coef.copy()
            moved[column] += _best_step(glm, glm.design.z @ coef, glm.design.z[:, column])
            if (moved_error := weighted_error(glm, moved)) < error * (1 - 1e-12):
                coef, error = moved, moved_error
        if error == before:
            break
    return coef


def _best_step(glm: Glm, index: Floats, direction: Floats) -> float:
    """The multiple of a direction whose addition to the index gives the least weighted error."""
    moves = direction != 0
    crossings, at = np.unique(-index[moves] / direction[moves], return_inverse=True)
    # Past its crossing, a row is in the class of its direction's sign.
    savings = (glm.weights * (2 * glm.y - 1) * np.sign(direction))[moves]
    saved = np.r_[0, np.bincount(at, savings).cumsum()]
    steps = np.r_[crossings[0] - 1, (crossings[:-1] + crossings[1:]) / 2, crossings[-1] + 1]
    return float(steps[saved.argmax()])
