"""Whether weighting a count's or a binary outcome's visits by their correlation could bias the effects.

Under independence the equations are doubly robust. Past-only weights add terms that pair a visit's history and
treatment with the patient's earlier residuals. Those terms are centred if

- the propensity model is right given the patient's *whole* past, or
- the outcome model is right, and earlier outcomes move neither the history nor the treatment.

Feedback breaks the second, and a treatment that persists more than its model says breaks the first. The analyst does
not know which model is right, so the weights are used only if the data show neither.
"""

import numpy as np
from scipy.special import ndtri

from ...core.arrays import Floats
from .ratios import RatioEquations
from .weighting import Weighting

_LEVEL = 0.05  # over all the terms together; a false alarm costs only precision


def past_is_informative(equations: RatioEquations, weighting: Weighting, coef: Floats) -> bool:
    """Whether earlier residuals predict a later visit's terms, or earlier treatments its treatment beyond its model.

    `coef` is the fit under independence.
    """
    stage, series = equations.stage, equations.series
    earlier = equations.from_earlier(weighting, coef)
    added_terms = equations.totals(series.patient, earlier, equations.surprise * earlier)
    earlier_surprises = weighting.from_earlier(equations.surprise[:, None], series)[:, 0]
    persistence = np.bincount(series.patient, stage.weight[equations.order] * equations.surprise * earlier_surprises)

    # Feedback usually shows in one term, such as a lagged outcome, so each is tested alone, with Bonferroni's bound.
    by_patient = np.column_stack([added_terms, persistence])
    copies = stage.sampling.copies_among(stage.weight > 0)  # imputed copies of a patient are no further evidence
    variance = copies * (by_patient**2).sum(axis=0)
    critical_value = ndtri(1 - _LEVEL / (2 * by_patient.shape[1]))
    return bool((np.abs(by_patient.sum(axis=0)) > critical_value * np.sqrt(variance)).any())
