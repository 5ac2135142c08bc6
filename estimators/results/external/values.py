"""A frozen rule's value and gains, beside those of the run that fitted it."""

import numpy as np
import pandas as pd

from ..policies import GAIN_OVER
from ..tables.columns import ESTIMATE_AND_LIMITS
from ..tables.value import value_table
from .results import ExternalResults


def values_beside_run(results: ExternalResults, run_values: pd.DataFrame, run_capacity: float | None) -> pd.DataFrame:
    """The value table, with the run's own figures and the change from them. The two share no patient."""
    if round(results.method.options.capacity or 0, 2) != round(run_capacity or 0, 2):
        # The run's lotteries had another number of places, and so are other policies of the same names.
        run_values = run_values[~run_values["policy"].str.match(f"({GAIN_OVER})?random ")]
    of_run = run_values.set_index("policy")[list(ESTIMATE_AND_LIMITS)].add_prefix("run_")
    table = value_table(results.values).join(of_run, on="policy")
    change = table["estimate"] - table["run_estimate"]
    half_width = np.hypot(table["high"] - table["estimate"], table["run_high"] - table["run_estimate"])
    return table.assign(change=change, change_low=change - half_width, change_high=change + half_width)
