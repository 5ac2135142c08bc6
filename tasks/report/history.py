"""The figure of a plan's runs over time."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, StrMethodFormatter

from ...estimators.rules.rule import Rule
from ...estimators.views.canvas import ACCENT, COLOURS, INK, MUTED, as_image, panels
from ..run_folders.history import Snapshot

_LONGEST_TERM = 30  # characters, in the legend
_DAYS_WITH_CLOCK_TIMES = 3  # a shorter history is labelled with times of day, a longer one with years


@as_image
def history_figure(history: list[Snapshot], rule: Rule) -> Figure:
    """The rows analysed, the gain and the coefficients over the runs, oldest first. `rule` is the newest."""
    figure, (size, gain, terms) = panels(2.9, 3, gridspec_kw={"wspace": 0.3, "width_ratios": [2, 3, 3]})
    _draw_sizes(size, history)
    _draw_gains(gain, history, rule.outcome.multiple)
    _draw_coefficients(terms, history, rule)
    _draw_time_axis(size, history, n_ticks=2)
    _draw_time_axis(gain, history, n_ticks=3)
    _draw_time_axis(terms, history, n_ticks=3)
    return figure


def _draw_sizes(panel: Axes, history: list[Snapshot]) -> None:
    n_rows = [run.n_rows for run in history]
    panel.plot(np.arange(len(history)), n_rows, "o-", color=INK, markersize=3)
    panel.set(title="Rows analysed", ylim=(0, 1.1 * max(n_rows)))
    panel.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    panel.yaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))


def _draw_gains(panel: Axes, history: list[Snapshot], multiple: int) -> None:
    """Draw each run's gain and its interval, per `multiple` patients."""
    gains = np.full((len(history), 3), np.nan)
    for position, run in enumerate(history):
        if run.gain:
            gains[position] = run.gain.estimate, run.gain.low, run.gain.high
    estimate, low, high = gains.T * multiple
    positions = np.arange(len(history))
    panel.vlines(positions, low, high, color=ACCENT, alpha=0.5)
    panel.plot(positions, estimate, "o-", color=ACCENT, markersize=3)
    unit = f", per {multiple}" if multiple > 1 else ""
    panel.set_title(f"Gain over the best single arm{unit}")


def _draw_coefficients(panel: Axes, history: list[Snapshot], rule: Rule) -> None:
    """Draw as many terms as there are colours, the newest rule's first.

    Terms have units of their own, so each is drawn as a share of its largest size.
    """
    keys = dict.fromkeys(key for run in reversed(history) for key in run.estimates)
    positions = np.arange(len(history))
    lines = {}
    for key, colour in zip(keys, COLOURS, strict=False):
        estimates = np.array([run.estimates.get(key, 0) for run in history])
        largest = np.abs(np.nan_to_num(estimates)).max()  # NaN where a rule has no coefficients
        if largest > 0:
            (line,) = panel.plot(positions, estimates / largest, "o-", color=colour, markersize=3)
            lines[_term_label(rule, *key)] = line
    if lines:
        panel.legend(list(lines.values()), list(lines), fontsize=8)
    title = "Coefficients, as a share of their largest" if lines else "No modifier has a coefficient"
    panel.set(title=title, ylim=(-1.1, 1.1))


def _term_label(rule: Rule, stage: int, arm: str, term: str) -> str:
    """A term's name, with its stage and arm if the rule has several."""
    label = term[:_LONGEST_TERM]
    if len(rule.stages) > 1:
        label = f"stage {stage}: {label}"
    if len(rule.stages[stage - 1].arms) > 2:
        label = f"{label} ({arm})"
    return label


def _draw_time_axis(panel: Axes, history: list[Snapshot], n_ticks: int) -> None:
    """Label a few of the evenly spaced runs with their dates, and draw the line at zero."""
    n_runs = len(history)
    days = (history[-1].started - history[0].started).days
    date_format = "%d %b\n%H:%M" if days < _DAYS_WITH_CLOCK_TIMES else "%d %b\n%Y"
    ticks = np.unique(np.linspace(0, n_runs - 1, n_ticks).round().astype(int))
    panel.set_xticks(ticks, [history[tick].started.strftime(date_format) for tick in ticks])
    panel.set_xlim(-0.05 * n_runs - 0.1, 1.05 * n_runs - 0.9)
    panel.axhline(0, color=MUTED, linewidth=0.8)
