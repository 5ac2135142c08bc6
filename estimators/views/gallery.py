"""Every figure of a fit, by name."""

from ..results.fit_tables import FitTables
from ..results.results import Results
from ..results.statements import Statements
from .benefit import BenefitView
from .canvas import Picture
from .groups import GroupsView
from .stage import StageView
from .survival import SurvivalView


def gallery(fit: FitTables, results: Results, stage: int) -> dict[str, Picture]:
    """The figures that apply to one stage. None is drawn until it is shown."""
    say = Statements(results, fit.rule)
    view, groups = StageView(stage, results, fit, say), GroupsView(fit, say)
    pictures = {
        "overlap": view.overlap.figure,
        "balance": view.overlap.balance_figure,
        "modifiers": view.forest_figure,
        "path": view.path_figure,
        "subgroups": view.subgroup_figure,
    }
    if stage == 1:
        pictures |= {
            "planned_subgroups": BenefitView(fit, say).planned_figure,
            "calibration": groups.calibration_figure,
            "net_benefit": groups.net_benefit_figure,
            "score": groups.score_figure,
            "tree": view.tree.figure,
            "importance": view.flexible.importance_figure,
            "partial_effects": view.flexible.partial_figure,
        }
    if results.completed:
        (_, everybody), *by_group = SurvivalView(fit, say).figures
        pictures |= {"curves": everybody} | {f"curves, {name}": picture for name, picture in by_group}
    return {name: picture for name, picture in pictures.items() if picture}
