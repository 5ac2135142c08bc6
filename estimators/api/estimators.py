"""The estimators. Each is a method's options with `fit`; its docstring's Parameters are written from those options.

The examples run on simulated patients, whom treatment helps more as `x1` rises.
"""

from ..methods.a_learning.method import ALearningOptions
from ..methods.benefit_score.problem import BenefitScoreOptions, RowFunction
from ..methods.c_learning import CLearningOptions
from ..methods.pdr.method import PDROptions
from ..methods.pdwols.method import PDWOLSOptions
from ..methods.penalized_g.method import PenalizedGOptions
from ..methods.policy_tree.method import PolicyTreeOptions
from ..methods.q_learning import QLearningOptions
from ..methods.r_learner.method import RLearnerOptions
from ..methods.value_search.method import ValueSearchOptions
from ..spec.outcome import OutcomeType
from .estimator import Estimator


class PDR(Estimator, PDROptions):
    """Penalized doubly robust treatment rules for count and binary outcomes (Bian et al. 2023, discrete outcomes).

    Estimand: the log rate ratio or log odds ratio of treatment given modifiers x, psi'(1, x).
    Consistent if that form is right, and so is either the treatment model or the treatment-free model.

    Examples
    --------
    >>> import numpy as np
    >>> from blipflow.estimators import PDR
    >>> rng = np.random.default_rng(1)
    >>> x, a = rng.normal(size=(1000, 3)), rng.integers(2, size=1000)
    >>> admissions = rng.poisson(np.exp(-0.8 * a * x[:, 0]))
    >>> fit = PDR(outcome="count", better="lower").fit(admissions, a, modifiers=x)
    >>> fit.selected
    ['x1']
    >>> fit.recommend({"x1": [-1, 1]}).tolist()
    [0, 1]
    """


class PDWOLS(Estimator, PDWOLSOptions):
    """Penalized dynamic weighted least squares, for continuous outcomes and survival (Bian et al. 2023, pdWOLS).

    Estimand: each arm's difference in mean outcome from the reference given modifiers x, psi'(1, x).
    Consistent if that form is right, and so is either the propensity model or the treatment-free model.

    Examples
    --------
    >>> import numpy as np
    >>> from blipflow.estimators import PDWOLS
    >>> rng = np.random.default_rng(1)
    >>> x, a = rng.normal(size=(1000, 3)), rng.integers(2, size=1000)
    >>> fit = PDWOLS(better="higher").fit(rng.normal(a * x[:, 0]), a, x, inference={"bootstrap": 0, "folds": 5})
    >>> fit.selected, fit.verdict.name
    (['x1'], 'tailoring_helps')
    """

    outcome: OutcomeType = "continuous"
    """The kind of outcome."""


class PenalizedG(Estimator, PenalizedGOptions):
    """Penalized G-estimation from every visit of each patient (Jaman et al. 2024). `fit` needs `id` and `time`.

    Estimand: the effect of a visit's treatment on that visit's outcome, given the history h, psi'(1, h): a mean
    difference, a log rate ratio, or a log odds ratio that is averaged over patients with that history.
    Consistent if that form is right, and so is either the treatment model or the treatment-free model.

    Examples
    --------
    >>> import numpy as np
    >>> from blipflow.estimators import PenalizedG
    >>> rng = np.random.default_rng(1)
    >>> x, a = rng.normal(size=(1000, 3)), rng.integers(2, size=1000)
    >>> patient, visit = np.divmod(np.arange(1000), 5)
    >>> PenalizedG(better="higher").fit(rng.normal(a * x[:, 0]), a, x, id=patient, time=visit).selected
    ['x1']
    """

    outcome: OutcomeType = "continuous"
    """The kind of outcome."""


class BenefitScore(Estimator, BenefitScoreOptions):
    """A score that is positive where treatment raises the outcome, with no model of main effects (Chen et al. 2017).

    Consistent if the propensity model is right and the score's form can hold the truth.

    Examples
    --------
    >>> import numpy as np
    >>> from blipflow.estimators import BenefitScore
    >>> rng = np.random.default_rng(1)
    >>> x, a = rng.normal(size=(1000, 3)), rng.integers(2, size=1000)
    >>> years = rng.exponential(np.exp(a * x[:, 0]))
    >>> estimator = BenefitScore(outcome="survival", better="higher")
    >>> fit = estimator.fit(np.minimum(years, 3), a, x, event=years < 3, horizon=2)
    >>> fit.recommend(np.array([[-1, 0, 0], [1, 0, 0]])).tolist()
    [0, 1]
    """

    custom_loss: RowFunction | None = None
    """loss(y, eta) for each row: smooth and convex in eta, the score times the treatment's multiplier."""

    custom_augmentation: RowFunction | None = None
    """Given the covariates' matrix and the outcome, a prediction for each row, on the loss's link scale.
    With `custom_loss` it is on the outcome's scale, and is subtracted from the outcome."""

    @property
    def own_loss(self) -> RowFunction | None:
        return self.custom_loss

    @property
    def own_augmentation(self) -> RowFunction | None:
        return self.custom_augmentation


class ValueSearch(Estimator, ValueSearchOptions):
    """The best rule of the form "treat when eta'(1, x) > 0", whatever form the effect has (Pan and Zhao 2021).

    The doubly robust estimators are consistent if either the propensity model or the outcome model is right.

    Examples
    --------
    >>> import numpy as np
    >>> from blipflow.estimators import ValueSearch
    >>> rng = np.random.default_rng(1)
    >>> x, a = rng.normal(size=(1000, 1)), rng.integers(2, size=1000)
    >>> ValueSearch(better="higher").fit(rng.normal(a * x[:, 0]), a, x).recommend({"x1": [-1, 1]}).tolist()
    [0, 1]
    """

    outcome: OutcomeType = "continuous"
    """The kind of outcome."""


class ALearning(Estimator, ALearningOptions):
    """A-learning: doubly robust mean differences, rate ratios or odds ratios.

    Estimand: link(E[Y | x, treated]) - link(E[Y | x, untreated]) = psi'(1, x).
    Consistent if that form is right, and so is either the treatment model or the treatment-free model.

    Examples
    --------
    >>> import numpy as np
    >>> from blipflow.estimators import ALearning
    >>> rng = np.random.default_rng(1)
    >>> x, a = rng.normal(size=(1000, 3)), rng.integers(2, size=1000)
    >>> ALearning(outcome="continuous", better="higher").fit(rng.normal(a * x[:, 0]), a, x).selected
    ['x1']
    """


class QLearning(Estimator, QLearningOptions):
    """Q-learning: treatment rules from an outcome regression alone. Consistent only if that whole regression is right.

    Examples
    --------
    >>> import numpy as np
    >>> from blipflow.estimators import QLearning
    >>> rng = np.random.default_rng(1)
    >>> x, a = rng.normal(size=(1000, 1)), rng.integers(2, size=1000)
    >>> QLearning(better="higher").fit(rng.normal(a * x[:, 0]), a, x).recommend({"x1": [-1, 1]}).tolist()
    [0, 1]
    """

    outcome: OutcomeType = "continuous"
    """The kind of outcome."""


class CLearning(Estimator, CLearningOptions):
    """A linear rule by weighted classification of doubly robust contrasts (Zhang and Zhang 2018, 2022).

    The contrasts are unbiased if either the propensity model or the outcome model is right.

    Examples
    --------
    >>> import numpy as np
    >>> from blipflow.estimators import CLearning
    >>> rng = np.random.default_rng(1)
    >>> x, a = rng.normal(size=(1000, 3)), rng.integers(2, size=1000)
    >>> CLearning(better="higher").fit(rng.normal(a * x[:, 0]), a, x).selected
    ['x1']
    """

    outcome: OutcomeType = "continuous"
    """The kind of outcome."""


class PolicyTree(Estimator, PolicyTreeOptions):
    """The shallow decision tree with the best doubly robust value (Athey and Wager 2021).

    Estimand: the best tree of its depth, whatever form the effect has.
    Consistent if either the propensity model or the outcome model is right.

    Examples
    --------
    >>> import numpy as np
    >>> from blipflow.estimators import PolicyTree
    >>> rng = np.random.default_rng(1)
    >>> x, a = rng.integers(40, 90, size=(1000, 3)), rng.integers(2, size=1000)
    >>> fit = PolicyTree(better="higher").fit(rng.normal(a * np.where(x[:, 0] > 65, 1, -1)), a, x)
    >>> fit.leaves[["where", "recommended"]].to_numpy().tolist()
    [['x1 is at most 65', '0'], ['x1 is above 65', '1']]
    """

    outcome: OutcomeType = "continuous"
    """The kind of outcome."""


class RLearner(Estimator, RLearnerOptions):
    """A flexible rule, from a stack of simple and boosted models of the effect (Nie and Wager 2021).

    Estimand: each arm's difference in mean outcome from the reference, given the modifiers, of any form.
    Consistent if either the propensity model or the outcome model is right.

    Examples
    --------
    >>> import numpy as np
    >>> from blipflow.estimators import RLearner
    >>> rng = np.random.default_rng(1)
    >>> x, a = rng.normal(size=(1000, 3)), rng.integers(2, size=1000)
    >>> fit = RLearner(better="higher").fit(rng.normal(a * (x[:, 0] ** 2 - 1)), a, x)
    >>> fit.recommend(np.array([[-2, 0, 0], [0, 0, 0], [2, 0, 0]])).tolist()
    [1, 0, 1]
    >>> fit.importance["column"][0]
    'x1'
    """

    outcome: OutcomeType = "continuous"
    """The kind of outcome."""
