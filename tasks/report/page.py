"""Filling in the report's template. Every value is escaped."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ...estimators.api.fit import Fit
from ...estimators.core.rounding import rounded_count
from ...estimators.outcomes import BinaryOutcome, CountOutcome
from ...estimators.results.results import Results
from ...estimators.results.statements import Statements
from ...estimators.results.tables.columns import BY_RECOMMENDATION, EVERYBODY
from ...estimators.views.averages import AveragesView
from ...estimators.views.benefit import BenefitView
from ...estimators.views.canvas import Picture
from ...estimators.views.cohort import flow_diagram
from ...estimators.views.comparison import ComparisonView
from ...estimators.views.groups import GroupsView
from ...estimators.views.stage import StageView
from ...estimators.views.survival import SurvivalView
from ...schemas.plan import Plan
from ..runs.cache import code_sha256, versions
from .methods_text import methods_paragraphs
from .templating import templates
from .warnings import cautions_among, labelled


@dataclass(frozen=True, kw_only=True)
class Page:
    """All that the templates show, and the sentences that are about the analysis as a whole."""

    plan: Plan
    results: Results
    fit: Fit
    say: Statements
    flow: pd.DataFrame  # the rows excluded at each step
    checks: pd.DataFrame  # the validation's results
    input_sha256: str

    @cached_property
    def stages(self) -> list[StageView]:
        """Each decision's part of the report."""
        numbers = range(1, len(self.results.stages) + 1)
        return [StageView(stage, self.results, self.fit, self.say) for stage in numbers]

    @property
    def groups(self) -> GroupsView:
        """The figures of the groups that the rule makes."""
        return GroupsView(self.fit, self.say)

    @property
    def averages(self) -> AveragesView:
        """The average effects, side by side."""
        return AveragesView(self.fit, self.say)

    @property
    def comparison(self) -> ComparisonView:
        """The compared methods."""
        return ComparisonView(self.fit, self.say)

    @property
    def survival(self) -> SurvivalView | None:
        """The follow-up, curves and hazard ratios; None for other outcomes."""
        return SurvivalView(self.fit, self.say) if self.results.completed else None

    @property
    def benefit(self) -> BenefitView:
        """Benefit by baseline risk, the prespecified subgroups and the secondary outcomes."""
        return BenefitView(self.fit, self.say, self.plan.secondary)

    @property
    def flow_figure(self) -> Picture:
        """The flow diagram of exclusions."""
        return flow_diagram(self.flow, [(row["arm"], row["received"]) for row in self.stages[0].allocation])

    @property
    def events(self) -> str:
        """The rounded number of events of a binary outcome or a count, with a leading comma; else empty."""
        cohort = self.results.cohort
        outcome = cohort.outcome
        if not isinstance(outcome, BinaryOutcome | CountOutcome):
            return ""
        exposure = outcome.exposure if isinstance(outcome, CountOutcome) and outcome.exposure is not None else 1
        count = round((outcome.y * exposure).sum() / cohort.sampling.n_imputations)
        counts = [count, self.fit.n_rows - count]
        if visits := cohort.sampling.visits:  # many events may be those of a few patients
            counts.append(len(np.unique(visits.patient[outcome.events])) // cohort.sampling.n_imputations)
        is_secret = self.results.disclosure.small(counts).any()
        return "" if is_secret else f", about {rounded_count(count):,.0f} events"

    def labelled(self, message: str) -> str:
        """A warning with the plan's labels for the columns that it quotes."""
        return labelled(message, self.say)

    @property
    def cautions(self) -> list[str]:
        """The warnings that qualify the verdict itself, in a few words each."""
        return cautions_among(self.fit.warnings)

    @property
    def gain_unit(self) -> str:
        """The caption under the headline gain."""
        outcome = self.plan.outcome
        if outcome.type not in ("count", "binary"):
            return f"{self.say.unit}{self.say.less_cost}; above 0 favours the rule"
        change = "avoided" if outcome.better == "lower" else "gained"
        return f"{self.say.unit} {change}{self.say.less_cost}"

    @property
    def sensitivity(self) -> str:
        """The sentence on E-values; empty unless there is a gain to erase."""
        table = self.fit.sensitivity
        if self.fit.verdict.name != "tailoring_helps" or table.empty:
            return ""
        return (
            f"To erase the gain, such a cause would need a risk ratio of {table['e_value'].min():.1f} with both "
            f"(the E-value); {table['e_value_limit'].min():.1f} would bring its interval to zero."
        )

    @property
    def advice(self) -> str:
        """What the verdict means for practice."""
        values = self.say.values
        if self.fit.verdict.name == "control_failed":
            return (
                "Treatment appears to change an outcome that it cannot. "
                "Until that is explained, the rule below should not guide treatment."
            )
        if values is None:
            return "Without a held-out estimate of its gain, the rule below should not guide treatment."
        method = self.results.method
        subject = "In patients that it was not fitted on, the rule" if method.capabilities.learns else "The given rule"
        if self.fit.verdict.name == "tailoring_helps":
            to_whom = "at random" if method.options.capacity else "for everybody"
            common = "commonly used " * any(self.results.unproven)
            return f"{subject} did better than any one {common}treatment {to_whom}."
        rival = self.say.policy(values.best_untailored.policy)
        advice = f"{subject} was not shown to beat {rival}.{self.say.caveat}"
        if len(self.stages) == 1 and self.stages[0].answers.by_risk and not self.say.less_cost:
            advice += " That counts no cost or harm, which may outweigh a small gain."
        elif method.capabilities.learns:
            advice += " These data do not support choosing treatment by patients' characteristics."
        return advice


def render_report(page: Page) -> str:
    """The report as one HTML page, which needs no other file."""
    template = templates().get_template("report.html")
    return template.render(
        page=page,
        plan=page.plan,
        fit=page.fit,
        say=page.say,
        level=page.say.level,
        several=len(page.stages) > 1,
        EVERYBODY=EVERYBODY,
        BY_RECOMMENDATION=BY_RECOMMENDATION,
        methods=methods_paragraphs(page.plan, page.results, page.say),
        versions=versions(),
        code_sha256=code_sha256(),
    )
