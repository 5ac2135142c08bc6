"""The plan by which a validation's data are analysed: the run's own, or another that asks the same question."""

from collections.abc import Iterator
from pathlib import Path

from ....estimators.columns import labels
from ....estimators.core.errors import PlanError, quoted
from ....estimators.rules.rule import Rule
from ....estimators.spec.specification import Specification
from ....schemas import Plan, load_plan
from ...runs.folder import RunFolder


def plan_for(run: RunFolder, own: Plan | Path | str | None, data: Path | str | None) -> Plan:
    """The plan on the new data. Its disclosure threshold is at least the run's, whose patients are described too."""
    plan = _with_data(own or (run.plan if data is None else _without_catalogues(run.plan)), data)
    if faults := list(_other_questions(plan, run.plan)):
        listing = "".join(f"\n- {fault}" for fault in faults)
        raise PlanError(f"This plan does not ask what the rule's own did, so it cannot validate it:{listing}")
    _require_the_rules_reference(plan, run)
    disclosure = max(plan.disclosure, run.plan.disclosure, key=lambda each: each.threshold)
    return plan.model_copy(update={"disclosure": disclosure})


def with_the_rules_arms(specification: Specification, rule: Rule) -> Specification:
    """The reference is the rule's, whichever arm is now the commonest. Patients in any new arm are excluded."""
    stages = []
    for index, (stage, frozen) in enumerate(zip(specification.stages, rule.stages, strict=True)):
        arms = {"reference": frozen.arms[0], "arms": None if index else frozen.arms}
        stages.append(stage.model_copy(update={"treatment": stage.treatment.model_copy(update=arms)}))
    return specification.model_copy(update={"stages": tuple(stages)})


def with_the_rules_events(specification: Specification, rule: Rule) -> Specification:
    """Competing events count as the event if they did for the rule, whatever the new patients would suggest."""
    competing_is = "harmful" if rule.outcome.counts_competing else "harmless"
    outcome = specification.outcome.model_copy(update={"competing_is": None}).taking_competing_as(competing_is)
    return specification.model_copy(update={"outcome": outcome})


def with_shared_formulas(rule: Rule, plan: Plan) -> Rule:
    """The rule, taking as given each derived column that the plan works out in another way, or finds in the data."""
    formulas = {name: formula for name, formula in (rule.derive or {}).items() if plan.derive.get(name) == formula}
    return rule.model_copy(update={"derive": formulas or None})


def _without_catalogues(plan: Plan) -> Plan:
    """The run's SAS catalogues label the run's codes. Any beside the new files is found without being named."""
    unnamed = {"catalog": None}
    tables = {name: table.model_copy(update=unnamed) for name, table in (plan.data.tables or {}).items()}
    return plan.model_copy(update={"data": plan.data.model_copy(update=unnamed | {"tables": tables or None})})


def _with_data(plan: Plan | Path | str, data: Path | str | None) -> Plan:
    """For a plan that joins tables, a folder stands for the files of the same names in it."""
    if data is None or not Path(data).is_dir():
        return load_plan(plan, data)
    as_file = load_plan(plan, data)
    try:
        plan = load_plan(plan)
    except PlanError:  # it names no data of its own
        return as_file
    tables = plan.data.tables or {}
    moved = {name: Path(data, Path(table.source).name).absolute() for name, table in tables.items()}
    if not moved:
        return as_file
    if len(set(moved.values())) < len({table.source for table in tables.values()}):
        raise PlanError(f"The plan's tables share a file name, so {data} cannot hold them all. Name them with --plan.")
    tables = {name: table.model_copy(update={"source": str(moved[name])}) for name, table in tables.items()}
    return plan.model_copy(update={"data": plan.data.model_copy(update={"tables": tables})})


def _other_questions(plan: Plan, of_run: Plan) -> Iterator[str]:
    """A sentence for each difference that would make the two sets of figures mean different things."""
    for key in ("type", "better", "horizon"):
        if getattr(plan.outcome, key) != (expected := getattr(of_run.outcome, key)):
            yield f"`outcome.{key}` must be {expected or 'left out'}."
    if plan.outcome.measures_risk != of_run.outcome.measures_risk:
        yield f"`outcome.measure` must be {of_run.outcome.measure or 'left out'}."
    if plan.outcome.unit and of_run.outcome.unit and plan.outcome.unit != of_run.outcome.unit:
        yield f"`outcome.unit` must be {of_run.outcome.unit}. Convert the column with `derive`."
    for key in ("level", "population"):
        if getattr(plan.inference, key) != (expected := getattr(of_run.inference, key)):
            yield f"`inference.{key}` must be {expected}."
    optional = [("outcome.exposure", plan.outcome.exposure, of_run.outcome.exposure)]
    optional.append(("data.time", plan.data.time, of_run.data.time))
    for key, given, expected in optional:
        if bool(given) != bool(expected):
            yield f"`{key}` must be {'given' if expected else 'left out'}."

    stages, run_stages = plan.specification.stages, of_run.specification.stages
    treatments = [stage.treatment.column for stage in run_stages]
    if [stage.treatment.column for stage in stages] != treatments:
        yield f"The treatment must be {quoted(treatments)}. Make such a column with `derive`, if need be."


def _require_the_rules_reference(plan: Plan, run: RunFolder) -> None:
    """A given propensity is that of the arm that is not the reference, so the plan's reference must be the rule's."""
    stages = zip(plan.specification.stages, run.plan.specification.stages, run.rule.stages, strict=True)
    for stage, of_run, frozen in stages:
        reference = stage.treatment.reference
        is_given = stage.propensity.column or stage.propensity.known not in (None, 1 / len(frozen.arms))
        is_the_rules = reference is not None and labels.position(reference, frozen.arms) == 0
        if (
            is_given
            and not is_the_rules
            and (stage.treatment, stage.propensity) != (of_run.treatment, of_run.propensity)
        ):
            raise PlanError(
                f"The rule's reference for '{frozen.treatment}' is '{frozen.arms[0]}'. Name it as the `reference`, and "
                "give the propensity of the other arm."
            )
