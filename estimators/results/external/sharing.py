"""A validation's tables, on the same grids as a run's."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ...core.rounding import rounded_share
from ..sharing.tables import patients_in_groups, rounded_table
from .populations import Population, rounded_populations
from .results import ExternalResults


def rounded_tables(
    tables: Mapping[str, pd.DataFrame], results: ExternalResults, run: Population, new: Population
) -> dict[str, pd.DataFrame]:
    """The tables that its report shows, but for the values."""
    calibration, shares = tables["calibration"], tables["shares"]
    sizes = np.take(results.stage_sizes, shares["stage"] - 1)
    sizes_in_run = sizes * run.frame.index.nunique() / results.cohort.n_records
    return {
        "cohort": tables["cohort"],
        "validation": tables["validation"],
        "calibration": rounded_table(calibration, patients_in_groups(calibration, results)),
        "calibration_overall": rounded_table(tables["calibration_overall"], results.patients_behind),
        "populations": rounded_populations(tables["populations"], run, new),
        "shares": shares.assign(
            share=rounded_share(shares["share"], sizes), run_share=rounded_share(shares["run_share"], sizes_in_run)
        ),
    }
