"""What a value's label says, and how a label is known when a rule does not hold its words."""

import hashlib
import re

from . import labels
from .labels import Label

_NOT_KNOWN = (
    r"(missing|unknown|refus(ed|al)|declined to|prefer(s|red)? not|do ?n[o'’]?t know|no (answer|data|information)"
    r"|not (known|recorded|stated|reported|available|assessed|asked|answered|measured|documented|collected|ascertained"
    r"|specified)|unspecified|unbekannt|keine angabe|inconnu|desconocido|onbekend)"
)
NO_RESPONSE = "no response"  # to a question, or to treatment
_ABBREVIATED = r"(n\.?/?a\.?|nk|dk|unk|null)"
# These say that there is no measurement, but may each be a category: an arm, a result, or a reason for censoring.
_NOT_MEASURED = rf"(not (applicable|done|evaluable|tested)|inapplicable|lost to follow|{NO_RESPONSE})"
MEANS_MISSING = re.compile(rf"\b({_NOT_KNOWN}|{_NOT_MEASURED})|^{_ABBREVIATED}$", re.IGNORECASE)
# For a whole label, as in "9. Don't know or refused" but not "Unknown primary".
_ONLY_MEANS_MISSING = re.compile(
    rf"[\W\d]*({_NOT_KNOWN}|{_ABBREVIATED})"
    rf"(\W+({_NOT_KNOWN}|{_ABBREVIATED}|or|and|to|say|answer|value|data))*\W*",
    re.IGNORECASE,
)
_WITHHELD = re.compile(r"\(withheld ([0-9a-f]+)\)")


def words_for_missing(label: str, of_category: bool) -> str | None:
    """The words by which a label says that there is no value, if it does. A category's must say nothing else."""
    if of_category and not _ONLY_MEANS_MISSING.fullmatch(label):
        return None
    found = MEANS_MISSING.search(label)
    return found[0] if found else label if of_category else None


def digest(label: Label) -> str:
    """What tells labels apart without giving their words. Case and stray spaces are ignored, and True is 1."""
    if found := _WITHHELD.fullmatch(labels.text(label)):
        return found[1]
    return hashlib.sha256(labels.loose_text(int(label) if isinstance(label, bool) else label).encode()).hexdigest()[:16]


def withheld(digest: str) -> str:
    """What stands for a label of which only the digest is known."""
    return f"(withheld {digest})"


def is_withheld(label: str) -> bool:
    """Whether a label only stands for another."""
    return bool(_WITHHELD.fullmatch(label))
