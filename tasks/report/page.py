"""Filling in the report's template. Every value is escaped."""

import math
import re
from dataclasses import dataclass
from functools import cached_property

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from ...estimators.core.notes import Note
from ...estimators.results.fit import Fit
from ...estimators.results.results import Results
from ...estimators.results.statements import Statements
from ...estimators.rules.thresholds import number
from ...schemas.plan import Plan
from ..storage.versions import code_sha256, versions
from .groups import GroupsView
from .methods_text import methods_paragraphs
from .stage import StageView


@dataclass(frozen=True)
class Page:
    plan: Plan
    results: Results
    fit: Fit
    say: Statements
    notes: tuple[Note, ...]
    flow: pd.DataFrame
    checks: pd.DataFrame
    input_sha256: str

    @cached_property
    def stages(self) -> list[StageView]:
        return [StageView(k + 1, self.results, self.fit, self.say) for k in range(len(self.results.stages))]

    @property
    def groups(self) -> GroupsView:
        return GroupsView(self.fit, self.say)

    def labelled(self, message: str) -> str:
        """A warning with the plan's labels for the columns that it quotes."""
        return re.sub(r"(?<!\w)'([^']+)'", lambda quoted: f"'{self.say.name(quoted[1])}'", message)

    @property
    def sensitivity(self) -> str:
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
        verdict = self.fit.verdict
        if verdict.gain is None:
            return "Without a held-out estimate of its gain, the rule below should not guide treatment."
        method, rival = self.results.method, self.say.policy(verdict.gain.over)
        subject = "In patients that it was not fitted on, the rule" if method.learns else "The given rule"
        if verdict.name == "tailoring_helps":
            return f"{subject} did better than any one treatment {'at random' if method.options.capacity else 'for everybody'}."
        general = " These data do not support choosing treatment by patients' characteristics." * method.learns
        return f"{subject} was not shown to beat {rival}.{self.say.caveat}{general}"


def render_report(page: Page) -> str:
    templates = Environment(
        loader=PackageLoader(str(__package__)),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters |= {
        "number": lambda value, digits=3: "" if math.isnan(value) else number(value, digits).replace("-", "−", 1),
        "count": lambda value: "suppressed" if pd.isna(value) else f"{value:,.0f}",
        "percent": lambda value: "" if math.isnan(value) else f"{value:.0%}",
        "sentence": lambda text: text[:1].upper() + text[1:] if text.split(" ")[0].islower() else text,
        "records": lambda table: table.to_dict("records"),
    }
    return templates.get_template("report.html").render(
        page=page,
        plan=page.plan,
        fit=page.fit,
        say=page.say,
        level=f"{page.plan.inference.level * 100:g}%",
        methods=methods_paragraphs(page.plan, page.results, page.say),
        versions=versions(),
        code_sha256=code_sha256(),
    )
