"""The figure of a plan's runs over time."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, StrMethodFormatter

from ...estimators.rules.rule import Rule
from ..runs.history import Snapshot
from .canvas import ACCENT, COLOURS, INK, MUTED, as_image, panels


@as_image
def history_figure(history: list[Snapshot], rule: Rule) -> Figure:
    figure, (size, gain, terms) = panels(2.9, 3, gridspec_kw={"wspace": 0.3, "width_ratios": [2, 3, 3]})
    x, multiple = np.arange(len(history)), rule.outcome.multiple
    size.plot(x, [run.n_rows for run in history], "o-", color=INK, markersize=3)
    size.set(title="Rows analysed", ylim=(0, 1.1 * max(run.n_rows for run in history)))
    size.yaxis.set(major_locator=MaxNLocator(5, integer=True), major_formatter=StrMethodFormatter("{x:,.0f}"))

    gains = [(run.gain.estimate, run.gain.low, run.gain.high) if run.gain else (np.nan,) * 3 for run in history]
    estimate, low, high = np.transpose(gains) * multiple
    gain.vlines(x, low, high, color=ACCENT, alpha=0.5)
    gain.plot(x, estimate, "o-", color=ACCENT, markersize=3)
    gain.set_title("Gain over the best single arm" + f", per {multiple}" * (multiple > 1))

    # Terms have units of their own, so each is drawn against its largest size. The newest rule's come first.
    keys = list(dict.fromkeys(key for run in reversed(history) for key in run.estimates))[: len(COLOURS)]
    lines = {}
    for (stage, arm, term), colour in zip(keys, COLOURS, strict=False):
        values = np.array([run.estimates.get((stage, arm, term), 0) for run in history])
        if (largest := np.abs(np.nan_to_num(values)).max()) > 0:
            name = (
                f"stage {stage}: " * (len(rule.stages) > 1)
                + term[:30]
                + f" ({arm})" * (len(rule.stages[stage - 1].arms) > 2)
            )
            lines[name] = terms.plot(x, values / largest, "o-", color=colour, markersize=3)[0]
    if lines:
        terms.legend(lines.values(), lines, fontsize=8)
    terms.set(
        title="Coefficients, as a share of their largest" if lines else "No modifier has a coefficient",
        ylim=(-1.1, 1.1),
    )

    within_days = (history[-1].started - history[0].started).days < 3
    for panel, count in ((size, 2), (gain, 3), (terms, 3)):
        ticks = np.unique(np.linspace(0, len(x) - 1, count).round().astype(int))
        panel.set_xticks(
            ticks, [history[k].started.strftime("%d %b\n" + ("%H:%M" if within_days else "%Y")) for k in ticks]
        )
        panel.set_xlim(-0.05 * len(x) - 0.1, 1.05 * len(x) - 0.9)
        panel.axhline(0, color=MUTED, linewidth=0.8)
    return figure
