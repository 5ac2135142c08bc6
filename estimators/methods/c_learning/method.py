"""C-learning: what it takes, and how it is described."""

from collections.abc import Sequence

from ...data.decision import StageDesign
from ...data.sample import Sample
from ..differences import ScoreMethod, describe_outcome_model
from ..method import ALL_KEPT, Capabilities
from ..step_results import StageFit
from ..steps import Steps
from .forward import LEAST_IMPROVEMENT, LEVEL
from .options import CLearningOptions
from .steps import CLearningSteps


class CLearningMethod(ScoreMethod[CLearningOptions]):
    """A linear rule whose sign classifies patients by their better arm."""

    title = "C-learning"
    options_class = CLearningOptions

    @property
    def capabilities(self) -> Capabilities:
        return Capabilities(several_stages=False, two_arms_only="C-learning", has_treatment_free_model=False)

    def steps(self, stage: StageDesign, seed: int) -> Steps:
        return CLearningSteps(self.options, stage, seed)

    def describe(self, sample: Sample, fits: Sequence[StageFit]) -> str:
        """The classification and the selection, in sentences fit for a manuscript."""
        options = self.options
        on_errors = options.paper and options.penalty == "forward"
        loss = "the weighted error" if on_errors else "a weighted logistic loss"
        entry = f"passed a robust score test at {LEVEL:g}"
        if on_errors:
            entry = f"lowered that error by {LEAST_IMPROVEMENT:.0%}"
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
