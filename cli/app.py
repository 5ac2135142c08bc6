"""The commands. Each imports what it needs when called, so that `--help` is quick."""

import os
import sys
from importlib.metadata import version
from pathlib import Path
from typing import Annotated, Literal

from cyclopts import App, Parameter, validators

from ..tasks.runtime.garbage import long_lived
from .demos import DemoName
from .streams import print_file

app = App(
    name="blipflow",
    help="Who benefits from which treatment: doubly robust treatment rules from a registry extract and a plan.",
    version=lambda: version("blipflow"),
    default_parameter=Parameter(negative=()),
    result_action="return_value",
)

DataFile = Annotated[str | None, Parameter(help="A data file to use in place of the plan's.")]
Cores = Annotated[
    int | None,
    Parameter(help="How many cores resamples and folds may use. Default: all.", validator=validators.Number(gte=1)),
]
Dask = Annotated[str | None, Parameter(help="Run resamples and folds on Dask: 'local', or a scheduler's address.")]
Json = Annotated[bool, Parameter(help="Print summary.json, and nothing else, on standard output.")]
Days = Annotated[float, Parameter(validator=validators.Number(gte=0))]
Replicates = Annotated[int | None, Parameter(validator=validators.Number(gte=2))]


@app.command(sort_key=1)
def demo(name: DemoName = "admissions", /, *, out: Path = Path("blipflow-demo"), json: Json = False) -> None:
    """Run a bundled example, and leave its plan and data to copy from.

    Args:
        name: The example.
        out: The folder for its plan, data and runs.
    """
    from .running import run_demo

    run_demo(name, out, json)


@app.command(sort_key=2)
def init(
    data: str,
    /,
    *,
    out: Path | None = None,
    sheet: str | None = None,
    catalog: str | None = None,
    encoding: str | None = None,
) -> None:
    """Draft a commented plan from a file's columns.

    Args:
        data: The data file.
        out: Where to write the plan, which must not exist yet. Default: standard output.
        sheet: The worksheet, or the data frame of an R workspace, if there are several.
        catalog: A SAS catalogue of value labels, if there are several beside the file.
        encoding: The file's encoding, if it is not Unicode or Windows-1252.
    """
    from ..estimators import PlanError
    from ..schemas.data import Data
    from ..tasks.commands.init import draft_plan

    if out and out.exists():
        raise PlanError(f"{out} exists already. Choose another name.")
    given = {"source": data, "sheet": sheet, "catalog": catalog, "encoding": encoding}
    named = {key: value for key, value in given.items() if value}
    for key in ("source", "catalog"):
        if out and key in named and "://" not in named[key]:
            named[key] = _as_a_plan_names_it(named[key], out.parent)
    text = draft_plan(Data.parse(given), named)
    if out:
        out.write_text(text, encoding="utf-8")
        print(f"Wrote {out}. Fill in what is empty, then run: blipflow check {out}", file=sys.stderr)
    else:
        print_file(text)


def _as_a_plan_names_it(path: str, plan_folder: Path) -> str:
    """Relative to the plan, with the slashes that every system reads. A full path to another folder stays full."""
    if Path(path).is_absolute() and not Path(path).is_relative_to(plan_folder.absolute()):
        return Path(path).as_posix()
    try:
        relative = os.path.relpath(path, plan_folder)
        if (plan_folder / relative).resolve() != Path(path).resolve():  # `..` leaves a linked folder by its real parent
            relative = os.path.relpath(path, plan_folder.resolve())
        return Path(relative).as_posix()
    except ValueError:  # on Windows, no relative path leads to another drive
        return Path(path).absolute().as_posix()


@app.command(sort_key=3)
def check(plan: Path, /, *, data: DataFile = None) -> None:
    """Read and validate the data, without fitting the rule.

    Args:
        plan: The plan file.
    """
    with long_lived():
        from ..schemas import load_plan
        from ..tasks.commands.check import check_plan
        from .terminal import show_check

        loaded = load_plan(plan, data)
    show_check(*check_plan(loaded))


@app.command(sort_key=4)
def run(
    plan: Path,
    /,
    *,
    data: DataFile = None,
    out: Path | None = None,
    json: Json = False,
    cores: Cores = None,
    dask: Dask = None,
    accept_smaller: str = "",
) -> None:
    """Estimate the rule and write its report.

    Args:
        plan: The plan file.
        out: The folder for runs and their cache. Default: runs, beside the plan.
        accept_smaller: Your reason for publishing an extract that has shrunk sharply. The run records it.
    """
    from .running import run_plan

    run_plan(plan, data, out, json, cores=cores, dask=dask, accept_smaller=accept_smaller)


@app.command(sort_key=5)
def serve(
    *plans: Path,
    cron: str | None = None,
    timezone: str = "UTC",
    out: Path | None = None,
    port: int = 4200,
    cores: Cores = None,
    dask: Dask = None,
) -> None:
    """Run plans on a schedule, and on demand from Prefect's UI, until stopped.

    Args:
        plans: The plan files. Each is read anew at every run.
        cron: When, as in '0 2 * * *' for 02:00 daily. Default: on demand only.
        timezone: The schedule's time zone, as in Europe/London.
        out: The folder for runs and their cache. Default: runs, beside each plan.
        port: The port of the loopback server that is started if none is configured.
    """
    from .serving import serve_plans

    serve_plans(plans, cron=cron, timezone=timezone, out=out, port=port, cores=cores, dask=dask)


@app.command(sort_key=6)
def predict(
    rule: Path,
    data: str,
    /,
    *,
    out: Path,
    stage: int = 1,
    id: str | None = None,
    missing_values: list[str] | None = None,
    decimal: Literal[".", ","] | None = None,
    date_format: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    catalog: str | None = None,
    latest_year: int | None = None,
    time_zone: str | None = None,
) -> None:
    """Recommend a treatment to each new patient in a file.

    Args:
        rule: A run's rule.json or its folder, or a plan's folder of runs for the latest.
        data: The patients' file, with the columns that the rule uses.
        out: The .csv or .parquet file to write, which must not exist yet.
        stage: Which decision.
        id: The column that identifies a patient. Default: the plan's, if the file has it.
        missing_values: A code for a missing value besides the plan's, as in --missing-values=-99. Repeat it for more.
        decimal: As the plan's `data.decimal`.
        date_format: As the plan's `data.date_format`.
        encoding: As the plan's `data.encoding`.
        sheet: As the plan's `data.sheet`.
        catalog: As the plan's `data.catalog`.
        latest_year: In place of the plan's `data.latest_year`.
        time_zone: In place of the plan's `data.time_zone`.
    """
    from ..schemas.data import Data
    from ..tasks.commands.predict import predict_file, write_predictions
    from .terminal import show_predictions

    settings = Data.parse({
        "source": data,
        "id": id,
        "missing_values": missing_values or [],
        "decimal": decimal,
        "date_format": date_format,
        "encoding": encoding,
        "sheet": sheet,
        "catalog": catalog,
        "latest_year": latest_year,
        "time_zone": time_zone,
    })  # fmt: skip
    scores, notes = predict_file(rule, settings, stage)
    write_predictions(scores, out)
    show_predictions(scores, notes, out)


@app.command(sort_key=7)
def validate(
    run: Path,
    data: str | None = None,
    /,
    *,
    out: Path | None = None,
    plan: Path | None = None,
    other_ids: bool = False,
    json: Json = False,
) -> None:
    """Value a run's rule, unchanged, on later patients or another registry, in a report of its own.

    Args:
        run: The run's folder, or a plan's folder of runs for the latest.
        data: The patients' file or, for a plan that joins tables, a folder of them. Default: the plan's own data.
        out: The folder to write, which must be new or empty. Default: a new one in `validations`, beside the run.
        plan: A plan for these data, if the run's does not suit them.
        other_ids: These data number their patients in their own way, so an id that the run had means nothing.
    """
    from ..tasks.commands.validate import validate
    from .terminal import show_validation

    show_validation(validate(run, data, out=out, plan=plan, other_ids=other_ids), json)


@app.command(sort_key=8)
def export(run: Path, /, *, out: Path) -> None:
    """Write a Word file of a run's methods and results, with its tables as CSV and its figures as SVG, PDF and PNG.

    Args:
        run: The run's folder, or a plan's folder of runs for the latest.
        out: The folder to write, which must be new or empty.
    """
    from ..tasks.commands.export import export_run
    from ..tasks.run_folders.gaps import named_run

    names = export_run(named_run(run).verified(), out)
    n_tables, n_figures = (sum(name.endswith(ending) for name in names) for ending in (".csv", ".svg"))
    print(f"Wrote {out / 'manuscript.docx'}, with {n_tables} tables and {n_figures} figures beside it.")


@app.command(sort_key=9)
def diff(old: Path, new: Path, /) -> None:
    """Say what changed between two runs, and why.

    Args:
        old: The earlier run's folder.
        new: The later run's folder.
    """
    from ..tasks.run_folders.changes import describe_changes
    from ..tasks.run_folders.folder import RunFolder

    old_run = RunFolder.named(old).verified()
    new_run = RunFolder.named(new).verified()
    print("\n".join(describe_changes(old_run, new_run).lines))


@app.command(sort_key=10)
def verify(run: Path, /, *, recompute: bool = False, cores: Cores = None, dask: Dask = None) -> None:
    """Check every file of a run against its manifest, and that none of the plan's runs has been deleted.

    Args:
        run: The run's folder, or a plan's folder of runs for the latest.
        recompute: Also analyse the run's own data again, without the cache, and compare.
    """
    from ..tasks.run_folders.folder import RunFolder
    from ..tasks.run_folders.gaps import absent_runs, require_present

    stored = RunFolder.named(run).verified()
    n_files = len(stored.manifest.artifacts)
    exception = ", but for the rows of patients who withdrew" if stored.withdrawals else ""
    print(f"All {n_files} files of {stored.path.name} are as the run wrote them{exception}.", flush=True)
    for withdrawal in stored.withdrawals:
        print(f"On {withdrawal.when:%Y-%m-%d}, {withdrawal.account} removed a patient.", flush=True)
    if accepted := stored.manifest.accepted:
        print(f"Its extract had shrunk, and {accepted.account} accepted it: {accepted.reason}", flush=True)
    absent = absent_runs(stored)
    if absent.archived:
        print(f"The plan's runs up to {absent.archived[-1]} are no longer in its folder.", flush=True)
    require_present(absent.between + absent.latest)
    if recompute:
        from .running import run_again

        run_again(stored, cores=cores, dask=dask)


@app.command(sort_key=11)
def prune(out: Path = Path("runs"), /, *, days: Days = 7) -> None:
    """Remove from the cache what no run has used lately. Run folders are not touched.

    Args:
        out: The folder for runs and their cache.
        days: Keep what was used in so many days. 0 empties the cache.
    """
    from ..tasks.storage import housekeeping

    bytes_freed, bytes_kept = housekeeping.prune(out, days)
    print(f"Freed {bytes_freed / 1e6:,.1f} MB. The cache now holds {bytes_kept / 1e6:,.1f} MB.")


@app.command(sort_key=12)
def withdraw(runs: Path, patient: str, /) -> None:
    """Remove a patient's rows from every run of a plan, and empty the cache. This cannot be undone.

    Args:
        runs: The plan's folder of runs.
        patient: The patient's id, spelt as in the extract. It is not recorded.
    """
    from ..estimators import DataError
    from ..tasks.run_folders import withdrawal

    held, without_id = withdrawal.withdraw(runs, patient)
    print("Emptied the cache.", *(f"Removed the patient from {folder}." for folder in held), sep="\n", flush=True)
    if without_id:
        listing = "".join(f"\n- {folder}" for folder in without_id)
        raise DataError(f"These have no plan with a `data.id`. Delete any that may hold the patient:{listing}")
    if not held:
        raise DataError("No run has a patient with that id. Check its spelling, and any leading zeros.")


@app.command(sort_key=13)
def study(
    name: str,
    /,
    *,
    replicates: Replicates = None,
    out: Path = Path("blipflow-studies"),
    cores: Cores = None,
    dask: Dask = None,
) -> None:
    """Rerun a simulation study, and print our figures beside the published ones.

    Args:
        name: pdr, pdwols, penalized_g, repeated, benefit_score, value_search, coverage, verdict,
            missing, confounding, selection, follow_up, advice, survival, absolute, trees, looks or external.
        replicates: Simulated data sets for each design and method. Default: the study's own.
        out: The folder for the cache and the table.
    """
    from .running import run_study

    run_study(name, replicates, out, cores=cores, dask=dask)
