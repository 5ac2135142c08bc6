"""The README's headline figures, each against the table that it is quoted from."""

import re

import pytest
from helpers import ROOT

NUMBER = r"\d[\d,]*(?:\.\d+)?"


def cells(page, section, column, row=""):
    """A column's cells in a section's tables, in the rows that start with these cells (joined by ' | ')."""
    text = (ROOT / "docs" / f"{page}.md").read_text(encoding="utf-8")
    found = []
    for table in re.findall(r"(?m)(?:^\|.*\n)+", text.partition(f"\n## {section}\n")[2].partition("\n## ")[0]):
        header, _, *lines = ([cell.strip() for cell in line.split("|")[1:-1]] for line in table.splitlines())
        if column in header:
            rows = [line for line in lines if not row or " | ".join([*line, ""]).startswith(f"{row} | ")]
            found += [line[header.index(column)] for line in rows]
    assert found, f"{page}.md has no '{column}' of '{row}' under '{section}'"
    return found


def numbers(*where):
    """The first number of each of those cells: of '4.6 (4.4 to 4.9)', 4.6."""
    return [float(re.search(NUMBER, cell)[0].replace(",", "")) for cell in cells(*where)]


def number(*where):
    (only,) = numbers(*where)
    return only


def coefficients_coverage():
    columns = "strong %", "weak %", "null %", "split, if selected %"
    return [share for column in columns for share in numbers("studies", "coverage", column)]


def least_coverage_of_the_average_effect():
    rows = (f"{size} | blipflow" for size in ("300", "500", "750", "1,500", "3,000"))
    counts = (cells(*NONLINEAR, "Its interval covers", row)[0].split(" of ") for row in rows)
    return min(100 * int(covered) / int(tried) for covered, tried in counts)


NONLINEAR = "benchmarks", "Designs that are not linear"
REGISTRY = "benchmarks", "A registry, from Parquet to report"
PATH = "benchmarks", "The penalized path"

# The README's words, with {} for the figure; and its source.
FIGURES = {
    "the default keeps {}%": lambda: number(*NONLINEAR, "Gain kept %", "blipflow"),
    "about {} terms": lambda: number(*NONLINEAR, "Terms", "blipflow"),
    "causal forest keeps {}%": lambda: number(*NONLINEAR, "Gain kept %", "CausalForestDML"),
    "{} for the default": lambda: number(*NONLINEAR, "Error of the average effect", "blipflow"),
    "{} for the forest": lambda: number(*NONLINEAR, "Error of the average effect", "CausalForestDML"),
    "`r_learner` keeps {}%": lambda: number(*NONLINEAR, "Gain kept %", "r_learner"),
    "depth 3 keeps {}%": lambda: number(*NONLINEAR, "Gain kept %", "policy_tree, depth 3"),
    "in at most {}% of": lambda: max(numbers("studies", "verdict", "tailoring helps %")),
    "cover {}% to": lambda: min(coefficients_coverage()),
    "to {}% of the time": lambda: max(coefficients_coverage()),
    "as little as {}%": least_coverage_of_the_average_effect,
    "report in {} seconds": lambda: number(*REGISTRY, "Seconds", "Simple"),
    "seconds and {} GB": lambda: number(*REGISTRY, "GB", "Simple"),
    "path is {} to": lambda: min(numbers(*PATH, "Faster")),
    "to {} times as fast": lambda: max(numbers(*PATH, "Faster")),
}
NOT_MEASURED = "ACIC 2016", "95% intervals", "50 covariates"


@pytest.fixture(scope="module")
def headlines():
    """That section of the README, on one line and without its links' targets."""
    section = (ROOT / "README.md").read_text(encoding="utf-8").partition("## Accuracy and speed")[2].partition("\n## ")
    return re.sub(r"\[([^]]+)\]\([^)]+\)", r"\1", " ".join(section[0].split()))


def quoting(words, text):
    (found,) = re.finditer(f"({NUMBER})".join(map(re.escape, words.split("{}"))), text)
    return found


@pytest.mark.parametrize("words", FIGURES)
def test_a_figure_is_its_source_rounded(words, headlines):
    quoted = quoting(words, headlines)[1].replace(",", "")
    half_a_digit = 0.5 * 10 ** -len(quoted.partition(".")[2])
    assert float(quoted) == pytest.approx(FIGURES[words](), abs=half_a_digit + 1e-9)


def test_no_figure_goes_unchecked(headlines):
    spans = [quoting(words, headlines).span() for words in (*FIGURES, *NOT_MEASURED)]
    figures = re.finditer(NUMBER, headlines)
    assert [found[0] for found in figures if not any(start <= found.start() < end for start, end in spans)] == []
