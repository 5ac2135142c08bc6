"""Q-learning by kernel regression, the QL-KR of Pan and Zhao (2021).

A Nadaraya-Watson estimate is a list of its patients, which no rule may hold. So the rule is a smooth function of the
modifiers that is fitted to the estimate's differences between arms, at points scattered around the patients.
"""

from dataclasses import dataclass

import numpy as np

from ...core.arrays import Floats
from ...data.resampling import Resampler, step_rng
from ...nuisance.outcome import expected_outcomes
from ...nuisance.propensity import Nuisance
from ...numerics.kernel_regression import KernelRegression
from ...rules.blip import Blip
from ...rules.curves import RandomFourierFeatures, fourier_features
from ..differences import ArmPredictions, DifferenceSteps, Tuning
from ..step_results import FittedRule
from ..steps import without_main_effects
from .options import QLearningOptions

MOST_PER_ARM = 3000  # patients in a kernel regression
_N_FITTED, _N_CHECKED = 4000, 1000  # points
_SCATTER = 0.4  # in standard deviations
_N_FREQUENCIES = 128
_RIDGE = 1e-5  # per point


@dataclass(frozen=True, kw_only=True)
class KernelEstimate(Tuning):
    """The kernel estimate at the scattered points."""

    points: Floats  # their standardised modifiers
    effects: Floats  # (arms - 1, points)
    bandwidths: tuple[float, ...]  # each arm's multiple of the usual one


class KernelSteps(DifferenceSteps[QLearningOptions, KernelEstimate]):
    """Kernel Q-learning on one decision. It keeps every modifier."""

    def nuisance(self, shared: Nuisance | None = None) -> Nuisance:
        """No treatment model, as Q-learning uses none."""
        return Nuisance(None, notes=self.stage.basis.notes)

    def predictions(self, nuisance: Nuisance) -> ArmPredictions:
        """What the model of expected outcomes needs. The rule owes nothing to it."""
        stage = self.stage
        shares = np.average(stage.received, axis=1, weights=stage.weight, keepdims=True)
        return ArmPredictions(
            weights=stage.outcome_weight,
            propensity=shares.repeat(stage.n_rows, axis=1),
            expected=expected_outcomes(stage, stage, "linear", self.seed),
        )

    def tune(self, predictions: ArmPredictions) -> KernelEstimate:
        """Each arm's bandwidth, by leave-one-out error, and the estimate with those."""
        stage = self.stage
        z = stage.basis.z[:, 1:]
        categorical = np.array([len(np.unique(column)) == 2 for column in z.T], bool)
        rng = step_rng(self.seed, "kernel")
        order = Resampler(stage.cohort).shuffled(rng)
        weights = stage.weight[order]
        points = z[rng.choice(order, _N_FITTED + _N_CHECKED, p=weights / weights.sum())]
        points += _SCATTER * ~categorical * rng.normal(size=points.shape)
        means, bandwidths = [], []
        for arm in range(stage.n_arms):
            members = order[(stage.received[arm] * stage.outcome_weight)[order] > 0]
            members = members[: MOST_PER_ARM * stage.sampling.n_imputations]
            regression = KernelRegression(z[members], categorical, stage.y[members], stage.outcome_weight[members])
            cluster = stage.sampling.cluster
            unit = stage.data.covariates.rows if cluster is None else cluster
            bandwidths.append(regression.best_multiple(unit[members]))
            means.append(regression.predict(points, bandwidths[-1]))
        return KernelEstimate(
            points=points[:, : self.layout.n_blip - 1],
            effects=np.array(means[1:]) - means[0],
            bandwidths=tuple(bandwidths),
        )

    def learn(self, predictions: ArmPredictions, tuning: KernelEstimate) -> FittedRule:
        """Lines and random Fourier features, by least squares. That also averages over the confounders."""
        points, effects = tuning.points[:_N_FITTED], tuning.effects[:, :_N_FITTED]
        n_modifiers = points.shape[1]
        if not n_modifiers:
            return self.constant_rule(effects.mean(axis=1))
        # Waves of several lengths, around the typical distance between patients.
        frequencies = step_rng(self.seed, "waves").normal(size=(n_modifiers, _N_FREQUENCIES))
        frequencies *= np.geomspace(0.5, 3, _N_FREQUENCIES) / np.sqrt(n_modifiers)
        columns = np.column_stack([np.ones(_N_FITTED), points, fourier_features(points, frequencies)])
        ridge = _RIDGE * _N_FITTED * np.diag(np.arange(columns.shape[1]) > 0)
        of_lines, of_waves = np.vsplit(
            np.linalg.solve(columns.T @ columns + ridge, (effects @ columns).T), [1 + n_modifiers]
        )
        lines = self.layout.blip_coefficients(without_main_effects(self.layout, of_lines.T).coef)
        inputs = self.stage.basis.curve_inputs(1 + np.arange(n_modifiers))
        return self.rule_without_solution(Blip(lines, RandomFourierFeatures(*inputs, frequencies, of_waves)))

    def tuning_details(self, tuning: KernelEstimate, rule: FittedRule) -> dict[str, float]:
        """The bandwidths, and how often the rule chooses as the kernel estimate does, at points that it never saw."""
        stage = self.stage
        columns, mean, sd = stage.basis.curve_inputs(np.arange(1, self.layout.n_blip))
        modifiers = np.zeros((_N_CHECKED, len(stage.data.forced)))
        modifiers[:, columns] = mean + sd * tuning.points[_N_FITTED:]
        of_kernel = np.vstack([np.zeros(_N_CHECKED), tuning.effects[:, _N_FITTED:]])
        best = [(stage.outcome.direction * each).argmax(axis=0) for each in (of_kernel, rule.blip.effects(modifiers))]
        details = {f"bandwidth multiple, arm {arm}": multiple for arm, multiple in enumerate(tuning.bandwidths, 1)}
        return details | {"share of choices as by the kernel estimate": float(np.mean(best[0] == best[1]))}
