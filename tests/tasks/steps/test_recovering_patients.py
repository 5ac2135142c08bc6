"""Attempts to work out a simulated patient, or a suppressed count, from what a run shares. Each must fail."""

import hashlib
import io
import json
import re
from itertools import product

import numpy as np
import pandas as pd
import pytest
from helpers import write_study
from planted import pictures_in
from scipy.special import expit
from without_flow import QUICK, published, without_drawing

from blipflow.tasks.commands.export import export_run

N = 3000
SD = pd.Series({"age": 10, "egfr": 15})
THRESHOLDS = pytest.mark.parametrize("threshold", [0, 10])


def simulated(n=N, seed=0):
    rng = np.random.default_rng(seed)
    x = pd.DataFrame({"age": rng.normal(65, 10, n).round(1), "egfr": rng.normal(60, 15, n).round(1)})
    treated = rng.binomial(1, expit((x.age - 65) / 20))
    score = (x.age - 65) / 20 + treated * (0.2 + (x.egfr - 60) / 20) + rng.normal(size=n)
    return x.assign(
        patient=[f"{seed}-{k}" for k in range(n)],
        site=rng.choice(["East", "North", "South"], n),
        drug=np.where(treated, "new", "usual"),
        score=score.round(2),
        died=1 * (score < -1),
        flag=0,
    )


def run_on(frame, folder, page="", threshold=0, outcome="score", **changes):
    folder.mkdir(exist_ok=True)
    kind = {"score": "continuous", "died": "binary"}[outcome]
    plan = {
        "outcome": {"column": outcome, "type": kind, "better": "higher" if outcome == "score" else "lower"},
        "modifiers": ["age", "egfr"],
        "confounders": ["site"],
        "inference": QUICK | {"subgroups": "none"},
        "disclosure": {"threshold": threshold},
    }
    return published(write_study(folder, frame, **plan | changes), page)


def stage_of(run):
    return json.loads((run.path / "rule.json").read_text())["stages"][0]


def in_calculator(run):
    model = re.search(r"<script[^>]*json[^>]*>(.*?)</script>", (run.path / "calculator.html").read_text(), re.DOTALL)
    return json.loads(model[1])["expectation"]


def terms_of(run):
    return list(run.rule.stage(1).model.encoding.names)


def open_to_others(run):
    """The files that somebody other than the owner can read."""
    closed = [path for path in run.path.iterdir() if path.is_dir() and not path.stat().st_mode & 0o077]
    return [path for path in run.path.rglob("*.*") if path.parent not in closed]


def shared_table(run, name):
    (path,) = [path for path in open_to_others(run) if path.name == f"{name}.parquet"]
    return pd.read_parquet(path)


# One run: a term that fits one patient


def rows_from_covariance(model, terms):
    """Age and eGFR, if some patient's row is the covariance's null vector, or follows from one of its rows."""
    covariance = np.array(model["covariance"])
    used = np.flatnonzero(covariance.diagonal() > 0)
    sd = np.sqrt(covariance.diagonal()[used])
    null = np.zeros(len(covariance))
    null[used] = np.linalg.eigh(covariance[np.ix_(used, used)] / np.outer(sd, sd))[1][:, 0] / sd
    candidates = [null, *np.linalg.pinv(covariance, hermitian=True)[used]]
    rows = [each[1 : 1 + len(terms)] / each[0] * model["scale"] + model["centre"] for each in candidates if each[0]]
    return pd.DataFrame(rows, columns=terms)[["age", "egfr"]]


def with_loner(kind):
    """The first patient is unusual, and alone in something. Returns the cohort, and changes to the plan."""
    frame = simulated()
    frame.loc[0, ["age", "egfr", "drug"]] = 83.4, 31.7, "usual"
    first = frame.index == 0
    if kind == "level":
        return frame.assign(site=frame.site.mask(first, "Orkney")), {}
    if kind == "reference":
        frame = frame.assign(site=frame.site.mask(first, "Orkney"))
        return frame, {"confounders": ["C(site, 'Orkney')"]}
    if kind == "in an arm":
        frame = frame.assign(flag=1 * (first | ((frame.drug == "new") & (frame.index < 80))))
        return frame, {"modifiers": ["age", "egfr", "flag"], "forced": ["flag"]}
    if kind == "two flags":
        flag = 1 * (frame.index % 3 == 1)
        return frame.assign(flag=flag, other=flag + first), {"confounders": ["flag", "other"]}
    value = {"flag": 1, "dose": 37.3}[kind]
    return frame.assign(flag=value * first), {"confounders": ["site", "flag"]}


@pytest.mark.parametrize("kind", ["level", "flag", "dose", "reference", "in an arm", "two flags"])
def test_a_patient_who_is_alone_in_something_is_not_in_the_covariance(kind, tmp_path):
    frame, changes = with_loner(kind)
    run = run_on(frame, tmp_path, **changes)
    rows = rows_from_covariance(stage_of(run)["expectation"], terms_of(run))
    assert (abs(rows - frame.loc[0, SD.index]) / SD).max(axis=1).min() > 1


@THRESHOLDS
def test_nor_in_the_calculator(threshold, tmp_path):
    frame, _ = with_loner("level")
    with without_drawing():
        run = run_on(frame, tmp_path, page=None, threshold=threshold)
    rows = rows_from_covariance(in_calculator(run), terms_of(run))
    assert (abs(rows - frame.loc[0, SD.index]) / SD).max(axis=1).min() > 1


@pytest.mark.parametrize("kind", ["flag", "in an arm"])
def test_nor_is_their_outcome_their_expected_outcome(kind, tmp_path):
    frame, changes = with_loner(kind)
    frame.loc[0, "score"] = 4.5
    assert run_on(frame, tmp_path, **changes).rule.expected(frame[:1])["usual"].item() < 3


def test_nor_is_their_value_the_end_of_a_range(tmp_path):
    frame, changes = with_loner("dose")
    _, high = stage_of(run_on(frame, tmp_path, **changes))["expectation"]["encoding"]["ranges"]["flag"]
    assert high > 1.2 * frame.flag[0]


def test_a_guess_at_their_label_cannot_be_confirmed(tmp_path):
    frame, _ = with_loner("level")
    derive = {"northern": "site == 'North'"}
    run = run_on(frame, tmp_path, modifiers=["egfr", "site"], confounders=["age"], forced=["site"], derive=derive)
    other = run_on(frame, tmp_path / "derived", confounders=["northern"], derive=derive)
    digests = [hashlib.sha256(guess).hexdigest()[:16].encode() for guess in (b"Orkney", b"orkney")]
    files = [*open_to_others(run), *open_to_others(other)]
    assert [path.name for path in files for each in digests if each in path.read_bytes()] == []
    assert run.rule.predict(frame[:1]).recommended.notna().all()  # its owner can still score that patient


# One run: a suppressed count


def with_rare_flag():
    """Four patients have it, of whom one had the new drug."""
    frame = simulated()
    rows = [*frame.index[frame.drug == "new"][:1], *frame.index[frame.drug == "usual"][:3]]
    return frame.assign(flag=1 * frame.index.isin(rows), site=frame.site.mask(frame.index.isin(rows), "Orkney"))


def test_suppressed_counts_do_not_follow_from_balance(tmp_path):
    frame = with_rare_flag()
    run = run_on(frame.assign(site=simulated().site), tmp_path, threshold=10, confounders=["site", "flag"])
    sizes = frame.drug.value_counts()[["usual", "new"]].to_numpy()

    def difference(counts):
        shares = np.divide(counts, sizes)
        return np.diff(shares).item() / np.sqrt(np.mean(shares * (1 - shares)))

    for path in run.path.rglob("balance.parquet"):  # even the owner's
        shown = pd.read_parquet(path).set_index("term").unweighted["flag"]
        assert [each for each in product(range(1, 10), repeat=2) if abs(difference(each) - shown) < 0.002] == []


def test_nor_does_how_few_of_an_arm_lacked_a_value(tmp_path):
    frame = simulated()
    untested = [*frame.index[frame.drug == "new"][:3], *frame.index[frame.drug == "usual"][:60]]
    frame.loc[untested, "egfr"] = np.nan
    run = run_on(frame, tmp_path, threshold=10, missing={"covariates": "impute", "imputations": 2})
    differences = run.table("tables/balance").set_index("term").unweighted
    assert differences.isna().to_dict() == {term: term == "(egfr was missing)" for term in differences.index}
    assert differences.isna().any()


def test_nor_from_the_other_levels(tmp_path):
    run = run_on(with_rare_flag(), tmp_path, threshold=10)
    for name, column in {"balance": "unweighted", "profile": "mean"}.items():
        table = run.table(f"tables/{name}")
        assert table[table.term.str.startswith("site")][column].isna().all()
        assert table[table.term == "age"][column].notna().all()


@pytest.mark.parametrize("method", ["pdwols", "r_learner", {"name": "q_learning", "model": "kernel"}], ids=str)
def test_nor_from_a_centre_or_a_scale(method, tmp_path):
    frame = with_rare_flag().assign(site="East")
    run = run_on(frame, tmp_path, threshold=10, method=method, modifiers=["egfr", "flag"], confounders=["age"])
    stage = stage_of(run)
    model, curve = stage["expectation"], stage.get("curve", {"mean": [], "sd": []})
    counts = N * np.r_[model["centre"], curve["mean"], np.square([*model["scale"], *curve["sd"]])]
    assert not any(abs(counts - 4) < 0.5)


def test_nor_do_a_few_events_from_the_crude_risks(tmp_path):
    frame, found = simulated(), []
    for n_events in range(3, 9):
        died = (frame.groupby("drug").cumcount() < np.where(frame.drug == "new", n_events, 25)).astype(int)
        run = run_on(frame.assign(died=died), tmp_path / str(n_events), threshold=10, outcome="died")
        crude = shared_table(run, "average_effects").query("estimator == 'crude' and measure == 'difference'")
        sizes = frame.drug.value_counts()
        found.append(round((crude.estimate.item() + 25 / sizes["usual"]) * sizes["new"]) == n_events)
    assert sum(found) <= 2


# Two runs that differ by one patient


def error_in_sds(found, added):
    """Guessing the cohort's mean would be about 1 out."""
    return np.sqrt(np.mean(((pd.DataFrame(found) - added[SD.index].to_numpy()) / SD.to_numpy()) ** 2))


@pytest.fixture(scope="module")
def pairs(tmp_path_factory):
    """A cohort, its run, some more patients, and a run with each of those."""
    folder, frame, added = tmp_path_factory.mktemp("pairs"), simulated(), simulated(6, seed=1)
    cohorts = [frame, *(pd.concat([frame, added[k : k + 1]]) for k in added.index)]
    before, *after = (run_on(each, folder / str(k)) for k, each in enumerate(cohorts))
    return frame, before, added, after


def test_the_centres_do_not_give_the_added_patient(pairs):
    _, before, added, after = pairs
    totals = [run.summary.n_rows * np.array(stage_of(run)["expectation"]["centre"][:2]) for run in (before, *after)]
    assert error_in_sds(totals[1:] - totals[0], added) > 0.8


def test_nor_does_table_one(pairs):
    frame, before, added, after = pairs
    sizes = frame.drug.value_counts()

    def means(run, arm):
        return shared_table(run, "characteristics").query("arm == @arm").set_index("column")["mean"][SD.index]

    found = [
        (sizes[k] + 1) * means(run, k) - sizes[k] * means(before, k) for run, k in zip(after, added.drug, strict=True)
    ]
    assert error_in_sds(np.array(found), added) > 0.8


def test_nor_do_its_counts_give_their_site_and_arm(pairs):
    _, before, _, after = pairs
    rows = [shared_table(run, "characteristics").rows for run in (before, *after)]
    assert sum((each - rows[0]).sum() > 0 for each in rows[1:]) <= 2


def test_nor_do_the_coefficients(pairs):
    """By the normal equations, the fit's move times the cohort's cross-products is a multiple of the patient's row."""
    frame, before, added, after = pairs
    centre = frame[SD.index].mean().to_numpy()
    z = np.c_[frame[SD.index] - centre, np.ones(N)]
    fitted = [
        run.rule.expected(frame).pipe(lambda by: by.new.where(frame.drug == "new", by.usual))
        for run in (before, *after)
    ]
    moves = (np.array(fitted[1:]) - np.array(fitted[0])) @ z
    rows = centre + moves[:, :2] / np.where(moves[:, 2:] == 0, np.inf, moves[:, 2:])
    assert np.median(abs(rows - added[SD.index].to_numpy()) / SD.to_numpy()) > 0.3


def test_nor_does_the_crude_difference_give_their_outcome(pairs):
    frame, before, added, after = pairs
    crude = [
        shared_table(run, "average_effects").query("estimator == 'crude'").estimate.iloc[0] for run in (before, *after)
    ]
    arms = frame.groupby("drug").score.agg(["mean", "size"]).loc[added.drug]
    found = arms["mean"] + np.where(added.drug == "new", 1, -1) * (arms["size"] + 1) * np.subtract(crude[1:], crude[0])
    assert np.sqrt(np.mean((found.to_numpy() - added.score) ** 2)) > 0.8 * frame.score.std()


def test_the_summary_holds_no_exact_figure(pairs):
    _, before, _, _ = pairs
    summary = json.loads((before.path / "summary.json").read_text())
    assert re.findall(r"\d\.\d{6,}", json.dumps([summary["gain"], summary["monitoring"]])) == []


@pytest.mark.parametrize(
    "method",
    [
        "r_learner",
        {"name": "q_learning", "model": "kernel"},
        *({"name": "benefit_score", "score": k} for k in ("additive", "boosted")),
    ],
    ids=str,
)
def test_a_curves_means_do_not_give_the_added_patient(method, tmp_path):
    frame, added = simulated(600), simulated(3, seed=1)
    frame["score"] += 2 * (frame.drug == "new") * np.cos(frame.egfr / 10)
    totals = []
    for k in range(4):  # each run has one more patient than the last
        run = run_on(pd.concat([frame, added[:k]]), tmp_path / str(k), method=method, inference=QUICK | {"folds": 0})
        position = list(np.take(run.rule.stage(1).encoding.names, stage_of(run)["curve"]["columns"])).index("egfr")
        totals.append(run.summary.n_rows * stage_of(run)["curve"]["mean"][position])
    assert np.sqrt(np.mean((np.diff(totals) - added.egfr) ** 2)) > 0.5 * SD["egfr"]


def test_figures_and_an_export_have_no_finer_numbers(tmp_path):
    frame = simulated()
    runs = [run_on(pd.concat([frame, simulated(1, 1)[:k]]), tmp_path / str(k), page=None) for k in (0, 1)]
    pages = [(run.path / "report.html").read_text() for run in runs]
    balance = [next(svg for svg in pictures_in(page) if "standardised mean difference" in svg) for page in pages]
    before, after = (re.findall(r'<use [^>]*x="([\d.]+)"', svg) for svg in balance)
    assert np.mean(np.equal(np.array(before, float), np.array(after, float))) > 0.7  # exact, every point would move

    export_run(runs[0], tmp_path / "paper")
    for name in ("characteristics", "balance", "coefficients", "average_effects", "value", "profile", "path"):
        written = (tmp_path / "paper" / "tables" / f"{name}.csv").read_text()
        numbers = pd.read_csv(io.StringIO(written)).select_dtypes("number").stack().dropna()
        assert [each for each in numbers if not np.isclose(each, float(f"{each:.4g}"), 1e-9, 0)] == [], name
