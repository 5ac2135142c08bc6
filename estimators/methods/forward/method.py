"""What PDR and pdWOLS share as methods: the manuscript's account of whichever selection ran."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import TypeVar

from ...data.sample import Sample
from ..method import Method
from ..step_results import StageFit
from .options import ForwardOptions
from .path import ForwardPath

ForwardOptionsT = TypeVar("ForwardOptionsT", bound=ForwardOptions)

_FORWARD = (
    "Modifiers were selected forward, with every main effect kept. A term or whole category entered on a robust score "
    "test at a level of 0.01 or less, and a step or bend at a round threshold at a twentieth of that level. The "
    "selected terms were refitted together."
)


class ForwardMethod(Method[ForwardOptionsT]):
    """A method that selects forward by default, and by a lasso on wide data or on request."""

    @abstractmethod
    def describe_estimation(self, sample: Sample) -> str:
        """The sentence on the weighted regression."""

    @abstractmethod
    def describe_lasso(self) -> str:
        """The sentence on selection, where it is not forward."""

    def describe(self, sample: Sample) -> str:
        selection = _FORWARD if self.options.selects_forward else self.describe_lasso()
        return f"{self.describe_estimation(sample)} {selection}"

    def describe_fit(self, sample: Sample, fits: Sequence[StageFit]) -> str:
        forward = [isinstance(fit.path, ForwardPath) for fit in fits]
        if not any(forward):
            return f"{self.describe_estimation(sample)} {self.describe_lasso()}"
        if all(forward):
            return self.describe(sample)
        return f"{self.describe(sample)} At a stage with too few patients for that: {self.describe_lasso()}"
