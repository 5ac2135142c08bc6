"""Forward selection as the `path`, `select` and `refit` of PDR and pdWOLS, with the option that asks for it.

The path has a point for each number of terms that entered. Its λ is the evidence, as a z, that was asked of them.
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Literal, Self, TypeVar

import numpy as np
from scipy.special import ndtri

from ...core.arrays import Floats
from ...history.decision import Decision
from ...history.sample import Sample
from ...numerics.cuts import SHAPES, Threshold
from ...numerics.glm import Solution
from ...numerics.kernel import Glm
from ...rules.blip import Blip
from ...rules.curves import StepsAndBends
from ..options import From, MethodOptions
from ..penalized import PenalizedMethod
from ..step_results import FittedRule, LambdaPath, Selection, StageFit
from ..steps import Steps, separation_notes
from .model import WorkingModel
from .search import ForwardSearch

_LEAST_P = 1e-300
_LEAST_Z = 0.01

_FORWARD = (
    "Modifiers were selected forward, with every main effect kept. A term or whole category entered on a robust score "
    "test at a level of 0.01 or less, and a step or bend at a round threshold at a twentieth of that level. The "
    "selected terms were refitted together."
)


class ForwardOptions(MethodOptions):
    """Options of a method that has both kinds of selection."""

    lasso_options: ClassVar[tuple[str, ...]]  # setting one of these asks for the lasso

    penalty: Annotated[Literal["auto", "lasso", "none"], From("initial")] = "auto"
    """`auto` selects whole terms forward, and may add steps and bends at round thresholds. `lasso` is an adaptive
    lasso, which `auto` also becomes on wide data, in the paper's variant, or if an option of the lasso is set.
    `none` keeps every modifier."""

    @property
    def selects_forward(self) -> bool:
        """Whether selection is forward, where the data allow a model with every candidate."""
        fields = type(self).model_fields
        tunes_lasso = any(getattr(self, name) != fields[name].default for name in self.lasso_options)
        return self.penalty == "auto" and not self.paper and not tunes_lasso

    def spelled_out(self) -> Self:
        if self.penalty == "auto" and not self.selects_forward:
            return self.model_copy(update={"penalty": "lasso"})
        return self


@dataclass(frozen=True)
class ForwardPath(LambdaPath):
    """The working model's linear terms after each entry. Only the last entry can have been refused."""

    criterion: Floats  # summed over the entries: the squared z that was asked, less that found
    n_admitted: int
    thresholds: tuple[Threshold, ...]  # of the model after the last admitted entry


def forward_path(decision: Decision, glm: Glm, full: Solution) -> ForwardPath:
    """Run the search. Only the models' coefficients are kept, as each holds columns as long as the data."""
    search = ForwardSearch(decision, glm, full)
    coefs, losses = [_coefficients(decision, search.start)], [search.start.loss]
    found, asked = [], []
    thresholds: list[Threshold] = []
    n_admitted = 0
    for entry in search.entries():
        coefs.append(_coefficients(decision, entry.model))
        losses.append(entry.model.loss)
        found.append(_z(entry.p))
        asked.append(_z(entry.level))
        if entry.admitted:
            n_admitted += 1
            thresholds = [term.key for term in entry.model.terms if isinstance(term.key, Threshold)]
    first = 1.25 * max(found[:1] + asked[:1], default=1.0)
    lambdas = np.minimum.accumulate([first, *found]) * 0.999 ** np.arange(len(coefs))  # so that no two are equal
    criterion = np.cumsum([0, *(np.square(asked) - np.square(found))])
    thresholds.sort(key=lambda term: (term.column, term.cut, SHAPES.index(term.shape)))
    return ForwardPath(lambdas, np.array(coefs), np.array(losses), criterion, n_admitted, tuple(thresholds))


def forward_selection(decision: Decision, path: ForwardPath) -> Selection:
    """Every main effect, and the linear terms that were admitted."""
    layout = decision.layout
    admitted = layout.source[path.coefs[path.n_admitted] != 0]  # a term enters for every arm at once
    support = np.isin(layout.source, admitted) | layout.free | ~layout.is_blip
    return Selection(support, path.n_admitted, path.criterion)


def rule_with_thresholds(
    steps: Steps[Any], path: ForwardPath, selection: Selection, solve: Callable[[Decision], Solution]
) -> FittedRule:
    """The rule of the selected terms, steps and bends. `solve` fits the method to every column of another design."""
    selected = steps.layout.blip_terms(selection.support)
    kept = np.flatnonzero(selected[0, 1:])
    design = steps.decision.with_modifiers(kept, path.thresholds)
    solution = solve(design)
    of_lines, of_thresholds = np.hsplit(design.layout.blip_coefficients(solution.coef), [1 + len(kept)])
    coef = np.zeros(selected.shape)
    coef[:, [0, *(1 + kept)]] = of_lines
    blip = Blip(coef, StepsAndBends.of(path.thresholds, of_thresholds))
    return steps.rule_without_solution(blip, *separation_notes(design, solution))


def _coefficients(decision: Decision, model: WorkingModel) -> Floats:
    """The blip's coefficients of the linear terms, in the stage's layout."""
    layout = decision.layout
    columns = np.concatenate([[-1] if isinstance(term.key, Threshold) else term.key for term in model.terms])
    blips = np.zeros((decision.n_arms - 1, layout.n_blip))
    blips[:, columns[columns >= 0]] = model.effects[:, columns >= 0]
    return np.concatenate([np.zeros(layout.n_main), blips.ravel()])


def _z(p: float) -> float:
    """The normal deviate that has this two-sided p-value."""
    return max(float(-ndtri(max(p, _LEAST_P) / 2)), _LEAST_Z)


ForwardOptionsT = TypeVar("ForwardOptionsT", bound=ForwardOptions)


class ForwardMethod(PenalizedMethod[ForwardOptionsT]):
    """A method that selects forward by default, and by a lasso on wide data or on request."""

    @abstractmethod
    def describe_estimation(self, sample: Sample) -> str:
        """The sentence on the weighted regression."""

    @abstractmethod
    def describe_lasso(self) -> str:
        """The sentence on selection, where it is not forward."""

    def describe(self, sample: Sample, fits: Sequence[StageFit]) -> str:
        forward = [isinstance(fit.path, ForwardPath) for fit in fits]
        selection = _FORWARD if any(forward) else self.describe_lasso()
        if any(forward) and not all(forward):
            selection += f" At a stage with too few patients for that: {self.describe_lasso()}"
        return f"{self.describe_estimation(sample)} {selection}"
