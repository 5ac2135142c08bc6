"""A finished analysis, as Python users see it."""

from html import escape
from typing import TYPE_CHECKING

from ..core.errors import PlanError, quoted, suggestion
from ..results.fit_tables import FitTables

if TYPE_CHECKING:
    from ..views.canvas import Picture


class Fit(FitTables):
    """An estimated rule, with its tables, its figures and its warnings. An estimator's `fit` makes one.

    Effects are of each arm against the reference. Tables hold aggregates only; one that does not apply is empty.

    Attributes
    ----------
    n_rows : int
        The number of rows analysed.
    warnings : tuple of Note
        Whatever was dropped, clipped, imputed or left unconverged.

    Examples
    --------
    >>> import numpy as np
    >>> from blipflow.estimators import PDWOLS
    >>> rng = np.random.default_rng(1)
    >>> x, a = rng.normal(size=(1000, 3)), rng.integers(2, size=1000)
    >>> fit = PDWOLS(better="higher").fit(rng.normal(a * x[:, 0]), a, x, inference={"bootstrap": 0})
    >>> fit.coefficients.query("selected")["term"].tolist()
    ['Intercept', 'x1']
    >>> fit.verdict.name, round(fit.verdict.gain.estimate, 1)
    ('tailoring_helps', 0.4)
    >>> fit.predict(np.array([[-1, 0, 0], [1, 0, 0]]))["recommended"].tolist()
    [0, 1]
    """

    def figures(self, stage: int = 1) -> "dict[str, Picture]":
        """The report's figures that apply, by name. A notebook shows each, and `.figure()` gives it to matplotlib."""
        from ..views.overview import gallery  # brings matplotlib

        self.rule.stage(stage)  # refuses a stage that there is not
        return gallery(self, self._results, stage)

    def plot(self, name: str, stage: int = 1) -> "Picture":
        """One of those figures, such as 'balance' or 'calibration'."""
        figures = self.figures(stage)
        if name not in figures:
            raise PlanError(
                f"This fit has no figure '{name}'.{suggestion(name, figures)} It has {quoted(figures, 20)}."
            )
        return figures[name]

    def _repr_html_(self) -> str:
        """What a notebook shows."""
        return f'<pre style="white-space: pre-wrap">{escape(self.summary())}</pre>'
