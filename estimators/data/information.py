"""Whether a decision has enough data for a model with every candidate."""

from ..core.errors import DataError
from .stage_design import StageDesign


def is_wide(stage: StageDesign) -> bool:
    """Whether there are too few rows, events or patients in some arm to trust the unpenalized model."""
    n_imputations = stage.sampling.n_imputations
    n_informative = stage.outcome.n_informative // n_imputations
    smallest_arm = stage.arm_sizes.min() // n_imputations
    width = stage.layout.width
    return bool(stage.cohort.n_records < 3 * width or n_informative < width or smallest_arm <= 2 * stage.layout.n_blip)


def require_narrow(stage: StageDesign, remedy: str, main_effects_only: bool = False) -> None:
    """Refuse an unpenalized fit that has as many coefficients as rows, in all or in the smallest arm."""
    n_coefficients = stage.layout.n_main if main_effects_only else stage.layout.width
    per_arm = 1 if main_effects_only else stage.layout.n_blip
    smallest_arm = int(stage.arm_sizes.min())
    if n_coefficients >= stage.n_rows or smallest_arm <= per_arm:
        raise DataError(
            f"An unpenalized fit would have {n_coefficients} coefficients for ",
            stage.sampling.counted(stage.n_rows),
            f", and {per_arm} for the ",
            stage.sampling.counted(smallest_arm),
            f" of the smallest arm. {remedy}",
        )
