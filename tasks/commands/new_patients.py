"""Reading a file of new patients as the extract of a rule's analysis was read, whichever format each is in."""

import numpy as np
import pandas as pd

from ...estimators.columns import labels
from ...estimators.columns.numbers import as_numbers
from ...estimators.columns.typed_column import TypedColumn
from ...estimators.core.errors import DataError, counted
from ...estimators.core.notes import Note
from ...estimators.derive import Derivations
from ...estimators.rules.codebook import Coding
from ...estimators.rules.rule import Rule
from ...schemas.data import Data
from ..reading import Extract, Wanted
from ..reading.wanted import Uses, folded
from ..sources.source import open_source


def read_new_patients(rule: Rule, stage: int, data: Data) -> tuple[pd.DataFrame, tuple[Note, ...]]:
    """The columns that one stage of a rule uses, and the warnings from reading them."""
    wanted = wanted_by_rule(rule, stage, data)
    with open_source(data) as source:
        extract = source.read(wanted)
    columns = {name: in_the_rules_terms(extract, name, rule, stage, wanted) for name in map(str, extract.frame)}
    return pd.DataFrame(columns, copy=False), extract.notes


def _levels(rule: Rule, stage: int) -> dict[str, tuple[str, ...]]:
    """The levels of each category that one stage of a rule uses. A lagged column's are its source's."""
    sources = {lag.name: lag.source for lag in rule.lags}
    levels = rule.stage(stage).known_categories.levels
    return {sources[name]: levels[name] for name in sources if name in levels} | levels


def wanted_by_rule(rule: Rule, stage: int, data: Data) -> Wanted:
    """The columns that one stage of a rule needs, to be read as those of the analysis were."""
    uses = Uses()
    uses.add("identifiers", data.id or rule.id)
    # A file need not have the columns that only mark advice as unsupported, or give expected outcomes.
    uses.add("others", *rule.columns_used(stage))
    uses.add_formulas(rule.derive or {})
    encoding, levels = rule.stage(stage).widest_encoding, _levels(rule, stage)
    uses.add("numbers", rule.time, *(name for name in encoding.sources if name not in levels))
    uses.add("indicators", *encoding.flags)
    uses.add("dates", rule.time if data.date_format or rule.date_format else None)
    for name, coding in (rule.codebook or {}).items():
        if coding.kind and name in uses.names["others"]:
            uses.add("numbers" if coding.kind == "numbers" else "texts", name)
        if coding.is_category:  # a value that the analysis had is not missing, whatever its label
            uses.add_values("looked_for", name, *(label for _, label in coding.labels))
    as_written = [*(rule.as_written or ()), *data.as_written]
    for name, known in levels.items():
        # The rule knows its categories, so `NA` or 01 is one of them or is reported as unseen.
        if any(level.upper() == "NA" or labels.is_padded(level) for level in known):
            as_written.append(name)
        were_numbers = rule.as_written is None and all(np.isfinite(labels.as_number(level)) for level in known)
        uses.add("numbers" if were_numbers else "categories", name)
        uses.add_values("looked_for", name, *(level for level in known if np.isnan(labels.as_number(level))))

    # The plan's missing codes for these columns, and then those given now.
    relevant = {folded(name) for name in ("*", *Wanted(**uses.fields()).names)}
    missing_values = {name: codes for name, codes in (rule.missing_values or {}).items() if folded(name) in relevant}
    for name, codes in data.missing_values.items():
        missing_values[name] = (*missing_values.get(name, ()), *codes)
    settings = {
        "as_written": tuple(name for name in as_written if folded(name) in relevant),
        "missing_values": missing_values,
        "date_format": data.date_format or rule.date_format,
        "latest_year": data.latest_year or rule.latest_year,
        "time_zone": data.time_zone or rule.time_zone,
    }
    return Wanted(**uses.fields(), reading=data.reading.model_copy(update=settings))


def in_the_rules_terms(extract: Extract, name: str, rule: Rule, stage: int, wanted: Wanted) -> pd.Series:
    """A labelled column's labels, if the rule knows the column by words; otherwise its codes."""
    column, coding = extract.typed(name), rule.coding(name)
    if not column.has_labels:
        return column.values
    if coding.codes:
        formulas = rule.derive or {}
        return by_the_rules_labels(column, coding, is_input=name in Derivations(formulas).sources_of(formulas))
    words = set(map(labels.loose_text, [*_levels(rule, stage).get(name, ()), *wanted.looked_for.get(name, ())]))
    is_known = [labels.loose_text(word) in words or coding.has_seen(word) for word in column.labels.values()]
    if any(is_known) or (coding.kind == "words" and labels.is_numeric(column.values) and column.is_category):
        return column.worded()
    if column.says_yes_or_no and (name in wanted.indicators or coding.range == (0, 1)):
        return pd.Series(as_numbers(column.worded(), yes_no=True))
    return column.values


def by_the_rules_labels(column: TypedColumn, coding: Coding, is_input: bool) -> pd.Series:
    """A label that the rule knows says what a value is, whatever its code. One that it does not know is in doubt."""
    known = {code: coding.codes_labelled(column.labels[code]) for code in column.distinct if code in column.labels}
    if coding.worded and not is_input:
        return column.worded()  # those are then unseen categories
    if relabelled := [code for code, codes in known.items() if not codes and code in coding.codes]:
        raise DataError(
            f"The file gives {counted(len(relabelled), 'code')} of '{column.name}' another label than the analysis "
            "did. Restore the labels or, if the codes still mean the same, save the file without labels."
        )
    # A label that several codes share says less than the code does.
    telling = [code for code, codes in known.items() if len(codes) == 1 or (codes and code not in codes)]
    return TypedColumn(column.values, {code: column.labels[code] for code in telling}).worded()
