"""What PDR and pdWOLS share as methods: the manuscript's account of whichever selection ran."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import TypeVar

from ...data.sample import Sample
from ..penalized import PenalizedMethod
from ..step_results import StageFit
from .options import ForwardOptions
from .path import ForwardPath

ForwardOptionsT = TypeVar("ForwardOptionsT", bound=ForwardOptions)

_FORWARD = (
    "Modifiers were selected forward, with every main effect kept. A term or whole category entered on a robust score "
    "test at a level of 0.01 or less, and a step or bend at a round threshold at a twentieth of that level. The "
    "selected terms were refitted together."
)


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
