"""A frozen rule's value and gains, beside those of the run that fitted it."""

import numpy as np
import pandas as pd

from ..tables.value import value_table
from .results import ExternalResults

_INTERVAL = ["estimate", "low", "high"]


def values_beside_run(results: ExternalResults, run_values: pd.DataFrame) -> pd.DataFrame:
    """The value table, with the run's own figures and the change from them. The two share no patient."""
    of_run = run_values.set_index("policy")[_INTERVAL].add_prefix("run_")
    table = value_table(results.values).join(of_run, on="policy")
    change = table["estimate"] - table["run_estimate"]
    half_width = np.hypot(table["high"] - table["estimate"], table["run_high"] - table["run_estimate"])
    return table.assign(change=change, change_low=change - half_width, change_high=change + half_width)
