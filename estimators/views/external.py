"""The figures of an external validation. Each shows aggregates only."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ..nuisance.balance import IMBALANCED
from .canvas import ACCENT, INK, MUTED, as_image, labelled_rows, panels
from .groups import draw_calibration


@as_image
def calibration(table: pd.DataFrame, multiple: int, benefit_is_absolute: bool, titles: dict[str, str]) -> Figure:
    """A panel for each `kind` of prediction in the table."""
    by_kind = list(table.groupby("kind", sort=False))
    figure, axes = panels(3.0, len(by_kind), gridspec_kw={"wspace": 0.25})
    for panel, (kind, groups) in zip(axes, by_kind, strict=True):
        draw_calibration(panel, groups, multiple, benefit_is_absolute or kind == "outcome", str(kind))
        panel.set_title(titles[str(kind)])
        if kind == "benefit":
            panel.axhline(0, color=INK, linewidth=0.8)
    return figure


@as_image
def differences(table: pd.DataFrame) -> Figure:
    """Each characteristic's standardised `difference` between the two populations, by its `name`."""
    figure, (panel,) = labelled_rows(list(table["name"]))
    positions = np.arange(len(table))
    panel.axvline(0, color=INK, linewidth=0.8)
    for bound in (-IMBALANCED, IMBALANCED):
        panel.axvline(bound, color=MUTED, linestyle=":", linewidth=1)
    panel.hlines(positions, 0, table["difference"], color=ACCENT, linewidth=1)
    panel.plot(table["difference"], positions, "o", color=ACCENT)
    panel.set_xlabel("Standardised difference: these patients less the run's")
    return figure
