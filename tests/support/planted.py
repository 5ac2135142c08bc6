"""Patients whose every value is distinctive, and a search for those values in whatever an analysis writes."""

import base64
import io
import re
import sqlite3
import zipfile
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

FEWEST_DIGITS = 6  # a shorter number is round, and equals somebody's value by chance
MANY = 10  # patients, whose shared value is none's own
MOST_DIGITS = 10  # that are compared, as arithmetic changes the last few

_NUMBER = re.compile(r"(?<![\w.])(?:\d{1,3}(?:,\d{3})+|\d+)(?:\.\d+)?(?:[eE][-+]?\d+)?(?!\w)")
_PICTURE = re.compile(r"data:image/svg(?:\+|\\u002b)xml;base64,([\w+/=]+)")
# Positions on a page, and the times and ids of runs: so many arbitrary numbers that some would match by chance.
_ARBITRARY = re.compile(
    r"""\s(?:d|x|y|transform|width|height|viewBox)="[^"]*"|\d\d:\d\d:\d\d\.\d+|\w{8}(?:-\w{4}){3}-\w{12}"""
)


def planted_registry(n=240, seed=0):
    """The drug helps where `marker` is high. It is never given where `dose` is high. `ward` has some free text."""
    rng = np.random.default_rng(seed)
    z, severity, other = rng.normal(size=(3, n))
    treated = rng.binomial(1, expit(0.4 * z - 0.4 * severity) * (other < 0.9))
    eta = 0.3 * z + 0.4 * np.abs(severity) + treated * np.where(z > 0.2, 1.5 + z, -1.5)
    event_time, censoring_time = rng.exponential(600 * np.exp(0.5 * eta)), rng.uniform(300, 2500, n)
    admitted = pd.Timestamp("1996-01-01") + pd.to_timedelta(rng.choice(3000, n, replace=False), "D")
    born = pd.Timestamp("1931-01-01") + pd.to_timedelta(rng.choice(15000, n, replace=False), "D")
    words = [f"seen by Dr Q{code}" for code in rng.choice(10**7, n, replace=False)]
    return pd.DataFrame({
        "patient": [f"ZX{code}" for code in 10**7 + rng.choice(10**7, n, replace=False)],
        "born": born.strftime("%Y-%m-%d"),
        "admitted": admitted.strftime("%Y-%m-%d"),
        "remark": words,
        "ward": np.where(np.arange(n) % 40 == 0, words, rng.choice(["North", "South"], n)),
        "marker": 700 + 100 * z,
        "severity": 3000 + 400 * severity,
        "dose": 5000 + 300 * other,
        "people": rng.uniform(110, 190, n),
        "days": rng.uniform(200, 400, n),
        "drug": np.where(treated, "new", "usual"),
        "response": 8000 + 100 * rng.normal(size=n),
        "second": rng.binomial(1, 0.5, n),
        "continuous": 2000 + 200 * (eta + 0.5 * rng.normal(size=n)),
        "count": rng.poisson(np.exp(0.5 * eta)),
        "binary": rng.binomial(1, expit(eta)),
        "survival": 100 + np.minimum(event_time, censoring_time),
        "event": (event_time <= censoring_time).astype(int),
    })  # fmt: skip


def as_visits(registry, n_patients=30, n_visits=24):
    """A few patients with many visits each, at which only the treatment and the outcome change."""
    rng = np.random.default_rng(1)
    visits = registry[:n_patients].loc[np.arange(n_patients).repeat(n_visits)].reset_index(drop=True)
    treated = rng.binomial(1, 0.5, len(visits))
    return visits.assign(
        visit=np.arange(len(visits)) % n_visits,
        drug=np.where(treated, "new", "usual"),
        continuous=visits.continuous + 3 * treated * (visits.marker - 700) + 50 * rng.normal(size=len(visits)),
    )


def with_stray_quote(registry):
    """A CSV file that cannot be parsed."""
    return registry.to_csv(index=False).replace(registry.patient[8], '"' + registry.patient[8])


def with_midpoints(values):
    """The values that few patients share, and the midpoints of neighbours, in order. Infinity ends them."""
    distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    distinct = distinct[counts < MANY]
    return np.sort(np.r_[distinct, (distinct[1:] + distinct[:-1]) / 2, np.inf, np.inf])


def distance(numbers, ordered):
    """From each number to the nearest of some sorted values."""
    after = ordered.searchsorted(numbers).clip(1, len(ordered) - 1)
    return np.minimum(abs(ordered[after] - numbers), abs(ordered[after - 1] - numbers))


class Secrets:
    """What is one patient's in some tables: each fraction, each midpoint of neighbours, and each unshared text."""

    def __init__(self, *tables):
        self.numbers, self.texts = {}, set()
        for name, column in (item for table in tables for item in table.items()):
            if column.dtype.kind == "f":
                self.numbers[name] = np.sort(abs(with_midpoints(column.to_numpy())))
            elif column.dtype == "str":
                counts = column.value_counts()
                self.texts |= set(counts.index[counts == 1])

    def found_in(self, text):
        """Each secret that a text gives: a number counts if it is a secret to as many digits as it is written with."""
        text += "".join(svg for svg in pictures_in(text))
        found = [secret for secret in self.texts if secret in text]
        written = {number.replace(",", "") for number in _NUMBER.findall(_ARBITRARY.sub(" ", text))}
        digits = {number: len(re.sub(r"[eE].*|\.", "", number).strip("0")) for number in written}
        long = [number for number in written if digits[number] >= FEWEST_DIGITS and 0 < float(number) < 1e100]
        values = np.array(long, float)
        last_place = np.floor(np.log10(values)) + 1 - np.minimum([digits[number] for number in long], MOST_DIGITS)
        for name, secrets in self.numbers.items():
            found += [f"{name}: {value}" for value in values[distance(values, secrets) <= 0.5 * 10.0**last_place]]
        return found


def pictures_in(text):
    """The figures that a page, or a row of Prefect's database, holds encoded."""
    whole = (encoded[: len(encoded) // 4 * 4] for encoded in _PICTURE.findall(text))  # a database's page may end in one
    return [base64.b64decode(encoded).decode(errors="replace") for encoded in whole]


def text_of(content):
    """A table or a file's bytes as text, with every digit."""
    if isinstance(content, pd.DataFrame):
        return content.to_csv(sep="\t")
    return content if isinstance(content, str) else content.decode(errors="replace")


def text_of_file(path: Path):
    """All that a file holds, unpacked. Of a database, both its rows and its bytes, which keep deleted rows too."""
    content = path.read_bytes()
    if content.startswith(b"PAR1"):
        return text_of(pd.read_parquet(path))
    if content.startswith(b"gAWV"):  # an error, as Prefect stores it: pickled, and then encoded
        return text_of(base64.b64decode(content))
    if content.startswith(b"PK"):
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            return "\n".join(text_of(archive.read(name)) for name in archive.namelist() if not name.endswith(".png"))
    if content.startswith(b"SQLite"):
        with closing(sqlite3.connect(f"file:{path}?mode=ro", uri=True)) as database:
            return "\n".join([text_of(content), *database.iterdump()])
    return text_of(content).replace(",", "\t") if path.suffix == ".csv" else text_of(content)
