"""From each arm's benefit to the arm that a patient is given. Two kinds of arm are passed over.

An arm is *unsupported* for a patient if patients like them almost never received it. An arm is *unproven* if few
patients received it at all, and those were not shown to do better for it.

Arrays have shape (arms, rows), with the reference first.
"""

from collections.abc import Sequence

import numpy as np

from ..core.arrays import Flags, Floats, Ints


def best_arms(benefits: Floats, cutoff: float, unproven: Sequence[int] = (), unsupported: Flags | None = None) -> Ints:
    """Each row's arm of most benefit, if that exceeds the cut-off; otherwise the reference.

    An unproven arm is given only where no other is supported. Where no arm at all is, the reference stays.
    """
    deciding = np.vstack([np.full(benefits.shape[1], cutoff), benefits[1:]])
    return np.where(open_arms(len(benefits), unproven, unsupported), deciding, -np.inf).argmax(axis=0)


def open_arms(n_arms: int, unproven: Sequence[int], unsupported: Flags | None) -> Flags:
    """The arms among which each row's choice is made. Without unsupported arms, one column stands for every row."""
    supported = np.ones((n_arms, 1), bool) if unsupported is None else ~unsupported
    proven = supported & np.isin(np.arange(n_arms), unproven, invert=True)[:, None]
    return np.where(proven.any(axis=0), proven, supported)


def where_supported(arms: Ints, unsupported: Flags | None) -> Ints:
    """The given arms, except that a row for which its arm is unsupported gets the first arm that is supported."""
    if unsupported is None:
        return arms
    return np.where(unsupported[arms, np.arange(unsupported.shape[1])], unsupported.argmin(axis=0), arms)


def arms_in_use(advice: Ints, unsupported: Flags) -> list[int]:
    """The arms that some advice chooses between. It has only one if it gives that one wherever it is supported."""
    given = np.unique(advice).tolist()
    only = [arm for arm in given if (where_supported(np.full_like(advice, arm), unsupported) == advice).all()]
    return only[:1] or given


def comparable(differences: Floats, unsupported: Flags | None) -> Floats:
    """Differences from the reference, with NaN where either of the two arms is unsupported."""
    return differences if unsupported is None else np.where(unsupported | unsupported[0], np.nan, differences)


def best_other_arms(benefits: Floats, unproven: Sequence[int]) -> tuple[Ints, Floats]:
    """Each row's best arm other than the reference, and its benefit. NaN marks an arm that cannot be compared."""
    is_open = open_arms(len(benefits) - 1, [arm - 1 for arm in unproven], np.isnan(benefits[1:]))
    best = 1 + np.where(is_open, benefits[1:], -np.inf).argmax(axis=0)
    return best, benefits[best, np.arange(len(best))]
