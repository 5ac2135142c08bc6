"""A first plan for a file, from its columns alone."""

import json
import re

import pandas as pd

from ...estimators.core import labels
from ...estimators.data.build_stage import SMALLEST_ARM
from ...estimators.terms.encoding import MOST_LEVELS
from ...schemas.data import Data
from ..reading import Wanted
from ..sources.source import open_source

_CLUES = {
    "id": r"(^|[_ ])id$|^(patient|subject|participant|pid|seqn)",
    "treatment": r"treat|trt|^arms?$|drug$|therapy|intervention|^a$",
    "outcome": r"outcome|death|died|dth|surv|admission|response|^y$",
}


def draft_plan(path: str, source: str) -> str:
    """`source` is how the plan should name the file. What only the analyst can know is left empty, and is required."""
    with open_source(Data(source=path)) as opened:
        frame = opened.read(Wanted()).frame
    suits = {
        "id": lambda column: column.is_unique,
        "treatment": lambda column: 2 <= column.nunique() <= 8,
        "outcome": lambda column: column.nunique() > 1 and (labels.is_numeric(column) or column.nunique() == 2),
    }
    guess, rivals = dict[str, str](), dict[str, list[str]]()
    for role, clue in _CLUES.items():
        names = (name for name in frame.columns if name not in guess.values() and re.search(clue, name, re.I))
        rivals[role] = [name for name in names if suits[role](frame[name])]
        sure = len(rivals[role]) == 1 or (rivals[role] and role == "id")  # any id will do, but not any outcome
        guess[role] = rivals[role][0] if sure else ""
    hint = {
        role: f"   # perhaps {' or '.join(map(_quote, names))}" * (len(names) > 1) for role, names in rivals.items()
    }
    doubts = {
        name: f"may be {'the' if role == 'treatment' else 'an'} {role}" for role in rivals for name in rivals[role]
    }
    arms = ""
    if guess["treatment"]:
        _, found, counts = labels.factorize(frame[guess["treatment"]])
        arms = ": one of " + ", ".join(_quote(arm) for arm, n in zip(found, counts, strict=True) if n >= SMALLEST_ARM)
    covariates = [
        _covariate(name, frame[name], doubts.get(name)) for name in frame.columns if name not in guess.values()
    ]
    return f"""\
# A draft for {len(frame):,} rows. Check every guess, fill in what is empty, then run: blipflow check THIS_FILE
data:
  source: {_quote(source)}
  id: {_quote(guess["id"])}   # optional; add `time` if rows are visits
outcome:
  column: {_quote(guess["outcome"])}{hint["outcome"]}
  type: {_outcome_type(frame[guess["outcome"]]) if guess["outcome"] else ""}   # continuous, count, binary or survival
  better:    # higher or lower
treatment:
  column: {_quote(guess["treatment"])}{hint["treatment"]}
  reference:    # the arm to compare with{arms}

# Candidates for the rule. Remove every column that is not known before the decision, such as another outcome.
modifiers:
{chr(10).join(covariates)}

# Move here what should be adjusted for, but must not guide the choice.
confounders: []

# missing: drop   # without this key, a missing value stops the run
# inference: {{bootstrap: 200, folds: 5}}
# disclosure: {{threshold: 10}}   # suppress small counts
"""


def _quote(value: labels.Label) -> str:
    """JSON is YAML, and keeps any name on one line."""
    return json.dumps(value, ensure_ascii=not str(value).isprintable()) if value != "" else ""


def _outcome_type(column: pd.Series) -> str:
    if column.nunique() == 2:
        return "binary"
    values = column.dropna()
    return "count" if (values % 1 == 0).all() and values.min() == 0 else "continuous"


def _covariate(name: str, column: pd.Series, doubt: str | None) -> str:
    distinct, missing = column.nunique(), int(column.isna().sum())
    kind = (
        "dates" if column.dtype.kind == "M" else "numbers" if labels.is_numeric(column) else f"{distinct:,} categories"
    )
    if kind == "numbers" and distinct == len(column) > 50 and (column % 1 == 0).all():
        doubt = doubt or "may be an id"
    doubt = doubt or ("may be a date" if re.search(r"(date|dte)$", name, re.I) and kind == "numbers" else None)
    usable = (
        not doubt
        and distinct > 1
        and kind != "dates"
        and (kind == "numbers" or distinct <= MOST_LEVELS // 4)
        and not missing
    )
    return (
        f"  {'' if usable else '# '}- {_quote(name)}   # {'constant' if distinct < 2 else kind}"
        + f", {missing:,} missing" * (missing > 0)
        + f", {doubt}" * bool(doubt)
    )
