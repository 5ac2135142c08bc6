"""What a helper process does before it takes any work. Importing this module loads the steps, but not Prefect."""

import numpy as np

from ...estimators.numerics.kernel import Design
from ..storage import store, versions  # noqa: F401


def warm_up() -> None:
    """Start numba, so that no chunk waits for that while another core is free."""
    Design.plain(np.ones((1, 1))).totals(np.ones(1))
