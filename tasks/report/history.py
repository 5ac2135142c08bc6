"""The report's History section."""

import math
from functools import partial

from ...estimators.core.rounding import to_decimals, with_minus_signs
from ...estimators.results.looks import Intervals
from ..runs.folder import RunFolder
from ..runs.series import Snapshot, contrast_name
from .history_figures import Track, intervals_figure, rule_figure
from .templating import templates

_PANELS = 2  # in one figure of intervals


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
