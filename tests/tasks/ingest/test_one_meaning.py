"""One random table, with codes, labels, missing codes and dates, means the same in every format."""

import json
from datetime import date
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_allclose
from r_writer import vector, write_rds
from without_flow import fitted, predicted

from blipflow.schemas import load_plan

N = 200


def simulate(seed):
    rng = np.random.default_rng(seed)
    codes = dict(zip(["drug", "stage", "died"], np.split(rng.permutation(np.arange(1, 9)), [2, 6]), strict=True))
    labels = {
        "drug": dict(zip(codes["drug"].tolist(), ["usual", "new"], strict=True)),
        "stage": dict(zip(sorted(codes["stage"].tolist()), ["I", "II", "III", "IV"], strict=True)) | {9: "Unknown"},
        "died": dict(zip(codes["died"].tolist(), ["Alive", "Dead"], strict=True)),
    }
    number = int(rng.integers(100, 999))
    start = pd.Timestamp(int(rng.integers(1950, 2020)), 1, 1) + pd.to_timedelta(rng.integers(0, 400, N), "D")
    table = pd.DataFrame({
        "id": [f"{k:04}" for k in range(N)],
        "dx": rng.choice([f"0{number}", str(number), f"00{number}", "4280"], N),
        "lab": np.where(rng.random(N) < 0.05, 99.9, rng.integers(60, 75, N) / 10),
        "start": start,
        "stop": (start + pd.to_timedelta(rng.integers(1, 900, N), "D")).where(rng.random(N) > 0.05, "2999-12-31"),
        **{name: rng.choice(list(words), N).astype(float) for name, words in labels.items()},
    })  # fmt: skip
    first, last = start.sort_values()[[5, -5]]
    plan = f"""
        data: {{id: id, missing_values: {{lab: [99.9], stage: [9], stop: [2999-12-31]}}}}
        derive:
          stay: days(start, stop) / 100
          high: lab >= 6.8
          late: stage in {json.dumps(list(labels["stage"])[2:4])}
        outcome: {{column: died, type: binary, better: lower, event_value: {codes["died"][1]}}}
        treatment: {{column: drug, reference: {codes["drug"][0]}}}
        forced: [stay, high, late, C(dx)]
        eligibility:
          - {{column: lab, min: 6.1, max: 7.3}}
          - {{column: start, min: {first:%Y-%m-%d}, max: {last:%Y-%m-%d}}}
          - {{column: dx, not_among: [00{number}]}}
          - {{column: stage, min: {list(labels["stage"])[1]}}}
        missing: drop
    """
    kept = table.lab.between(6.1, 7.3) & table.start.between(first, last) & (table.dx != f"00{number}")
    kept &= table.stage.between(list(labels["stage"])[1], 8) & (table.stop.dt.year < 2999)
    zone = str(rng.choice(["Europe/Berlin", "America/Chicago", "Asia/Tokyo"]))
    return SimpleNamespace(table=table, labels=labels, plan=plan, kept=kept, zone=zone)


def with_plain_dates(table):
    return table.assign(start=[each.date() for each in table.start], stop=[each.date() for each in table.stop])


def single(table):
    return table.assign(lab=table.lab.astype(np.float32))


def write_sas(path, study):
    days = {name: (study.table[name] - pd.Timestamp(1960, 1, 1)).dt.days * 1.0 for name in ("start", "stop")}
    days["stop"] *= 86_400
    formats = {"start": "WORDDATE18.", "stop": "E8601DN10."}
    pyreadstat.write_xport(study.table.assign(**days), path, variable_format=formats)


def write_stata(path, study):
    table = single(study.table).astype(dict.fromkeys(study.labels, np.int8))
    table.to_stata(path, write_index=False, convert_dates={"start": "td", "stop": "td"}, value_labels=study.labels)


def write_spss(path, study):
    table = with_plain_dates(study.table)
    pyreadstat.write_sav(table, path, variable_value_labels=study.labels, missing_ranges={"stage": [9]})


def write_r(path, study):
    table = study.table
    columns = {name: vector(table[name]) for name in ("id", "dx")}
    columns["lab"] = vector(single(table).lab)  # as haven leaves a float of Stata's
    instants = table.start.dt.tz_localize(study.zone, nonexistent="shift_forward", ambiguous=np.zeros(N, bool))
    columns["start"] = vector([each.timestamp() for each in instants], class_=["POSIXct"], tzone=[study.zone])
    columns["stop"] = vector([(each.date() - date(1970, 1, 1)).days for each in table.stop], class_=["Date"])
    for name, words in study.labels.items():
        labelled = {"labels": vector(words, names=words.values()), "na_values": [9], "class_": ["haven_labelled_spss"]}
        columns[name] = vector(table[name], **labelled)
    write_rds(path, columns, N)


def write_parquet(path, study):
    zoned = study.table.start.dt.tz_localize(study.zone, nonexistent="shift_forward", ambiguous=np.zeros(N, bool))
    single(study.table).assign(start=zoned).to_parquet(path)


WRITERS = {
    "a.csv": lambda path, study: study.table.to_csv(path, index=False, float_format="%g"),
    "european.csv": lambda path, study: study.table.to_csv(
        path, index=False, sep=";", decimal=",", date_format="%d.%m.%Y"
    ),
    "a.xlsx": lambda path, study: study.table.to_excel(path, index=False),
    "a.xpt": write_sas,
    "a.dta": write_stata,
    "a.sav": write_spss,
    "a.rds": write_r,
    "a.parquet": write_parquet,
}


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_every_format_gives_one_result_and_every_rule_reads_every_format(tmp_path, seed):
    study = simulate(seed)
    (tmp_path / "plan.yaml").write_text(study.plan)
    rules, estimates = [], []
    for name, write in WRITERS.items():
        write(tmp_path / name, study)
        rule, fit = fitted(load_plan(tmp_path / "plan.yaml", tmp_path / name))
        assert fit.n_rows == study.kept.sum(), name
        dead = study.table.died[study.kept].map(study.labels["died"]) == "Dead"
        risks = dead.groupby(study.table.drug[study.kept].map(study.labels["drug"])).mean()
        assert fit.average_effects.estimate[0] == pytest.approx(risks["new"] - risks["usual"]), name
        rules.append(rule)
        estimates.append(fit.coefficients.set_index("term").estimate.sort_index())
        pd.testing.assert_series_equal(estimates[-1], estimates[0], check_exact=True, obj=name)

    table = study.table[study.kept]
    by_hand = {
        "stay": (table.stop - table.start).dt.days / 100,
        "high": (table.lab > 6.75) * 1,
        "late": table.stage.map(study.labels["stage"]).isin(["III", "IV"]) * 1,
    }
    expected = rules[0].benefit(pd.DataFrame(by_hand).assign(dx=table.dx))
    for rule in (rules[0], rules[list(WRITERS).index("a.sav")]):
        for name in WRITERS:
            assert_allclose(predicted(rule, tmp_path / name, tmp_path).benefit[study.kept], expected, err_msg=name)
