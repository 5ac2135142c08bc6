"""The report's History section: a plan's runs over time."""

import math
import textwrap
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, StrMethodFormatter

from ...estimators.core.rounding import to_decimals, with_minus_signs
from ...estimators.results.looks import Intervals
from ...estimators.rules.rule import Rule
from ...estimators.views.canvas import ACCENT, COLOURS, INK, MUTED, as_image, panels
from ..runs.folder import RunFolder
from ..runs.series import Snapshot, contrast_name
from .templating import templates

_PANELS = 2  # in one figure of intervals
_LONGEST_TERM = 30  # characters, in the legend
_LONGEST_TITLE = 66
_DAYS_WITH_CLOCK_TIMES = 3  # a shorter history is labelled with times of day, a longer one with years


class Track(NamedTuple):
    """One estimate over the runs."""

    name: str
    intervals: Sequence[Intervals | None]  # None for a run that did not have it


def render_history(history: list[Snapshot], run: RunFolder) -> str:
    """The section's HTML. `history` ends with this run."""
    monitoring = history[-1].monitoring
    multiple = run.rule.outcome.multiple
    tracks = _tracks(history, run)
    side_by_side = [tracks[first : first + _PANELS] for first in range(0, len(tracks), _PANELS)]
    template = templates().get_template("history.html")
    return template.render(
        monitoring=monitoring,
        level=f"{monitoring.level * 100:g}%",
        other_levels=len({each.monitoring.level for each in history}) > 1,
        n_runs=len(history),
        lines=[(track.name, track.intervals[-1]) for track in tracks],
        per=f", per {multiple}" if multiple > 1 else "",
        amount=partial(_amount, multiple=multiple),
        intervals_figures=[intervals_figure(history, some, multiple) for some in side_by_side],
        rule_figure=rule_figure(history, run.rule),
    )


def _tracks(history: list[Snapshot], run: RunFolder) -> list[Track]:
    """Each estimate of the newest run, over the runs."""
    newest = history[-1].monitoring
    by_contrast = [{(e.stage, e.arm, e.against): e for e in each.monitoring.average_effects} for each in history]
    tracks = [
        Track(f"Average effect of {contrast_name(effect, run.plan)}", [effects.get(key) for effects in by_contrast])
        for key, effect in by_contrast[-1].items()
    ]
    if newest.gain:
        tracks.append(Track("The rule's gain over the best single arm", [each.monitoring.gain for each in history]))
    return tracks


def _amount(value: float, line: Intervals, multiple: int) -> str:
    """A number of one line, to the decimals that give two digits of the always-valid interval's half-width."""
    half_width = multiple * (line.always_high - line.always_low) / 2
    decimals = max(1 - math.floor(math.log10(half_width)), 0) if half_width > 0 else 0
    return with_minus_signs(to_decimals(multiple * value, decimals))


@as_image
def intervals_figure(history: list[Snapshot], tracks: list[Track], multiple: int) -> Figure:
    """A panel for each track, with both intervals, per `multiple` patients."""
    figure, axes = panels(2.9, len(tracks), gridspec_kw={"wspace": 0.22})
    for panel, track in zip(axes, tracks, strict=True):
        _draw_intervals(panel, track, multiple)
        _draw_time_axis(panel, history, n_ticks=4)
    axes[0].legend(fontsize=8, ncols=2, loc="upper right")
    return figure


@as_image
def rule_figure(history: list[Snapshot], rule: Rule) -> Figure:
    """The rows analysed and the coefficients over the runs, oldest first. `rule` is the newest."""
    figure, (size, terms) = panels(2.6, 2, gridspec_kw={"wspace": 0.22})
    _draw_sizes(size, history)
    _draw_coefficients(terms, history, rule)
    for panel in (size, terms):
        _draw_time_axis(panel, history, n_ticks=4)
    return figure


def _draw_sizes(panel: Axes, history: list[Snapshot]) -> None:
    n_rows = [run.n_rows for run in history]
    panel.plot(np.arange(len(history)), n_rows, "o-", color=INK, markersize=3)
    panel.set(title="Rows analysed", ylim=(0, 1.1 * max(n_rows)))
    panel.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    panel.yaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))


def _draw_intervals(panel: Axes, track: Track, multiple: int) -> None:
    """Draw each run's estimate, with its usual interval inside its always-valid one."""
    numbers = np.full((len(track.intervals), 5), np.nan)
    for position, line in enumerate(track.intervals):
        if line:
            numbers[position] = line.estimate, line.low, line.high, line.always_low, line.always_high
    estimate, low, high, always_low, always_high = numbers.T * multiple
    positions = np.arange(len(numbers))
    width = min(150 / len(numbers), 12)  # points
    panel.vlines(positions, always_low, always_high, color=ACCENT, alpha=0.28, linewidth=width, label="always-valid")
    panel.vlines(positions, low, high, color=INK, linewidth=1, label="usual")
    panel.plot(positions, estimate, "o", color=INK, markersize=3)
    panel.margins(y=0.2)  # leaves room for the legend
    panel.set_title(textwrap.shorten(track.name, _LONGEST_TITLE, placeholder="…"))
    panel.set_ylabel(f"Per {multiple}" if multiple > 1 else "")


def _draw_coefficients(panel: Axes, history: list[Snapshot], rule: Rule) -> None:
    """Draw as many terms as there are colours, the newest rule's first.

    Terms have units of their own, so each is drawn as a share of its largest size.
    """
    keys = dict.fromkeys(key for run in reversed(history) for key in run.estimates or ())
    positions = np.arange(len(history))
    lines = {}
    for key, colour in zip(keys, COLOURS, strict=False):
        estimates = np.array([np.nan if run.estimates is None else run.estimates.get(key, 0) for run in history])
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
