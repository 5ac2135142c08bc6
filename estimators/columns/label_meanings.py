"""What a value's label says, and how a label is known when a rule does not hold its words."""

import hashlib
import re

from . import labels
from .labels import Label

MEANS_MISSING = re.compile(
    r"\b(missing|unknown|refus(ed|al)|declined to|prefer(s|red)? not|do ?n[o'’]?t know"
    r"|no (answer|response|data|information)"
    r"|not (known|recorded|stated|reported|available|applicable|assessed|asked|answered|done|measured|documented"
    r"|collected|ascertained|evaluable|specified|tested)|unspecified|inapplicable|lost to follow"
    r"|unbekannt|keine angabe|inconnu|desconocido|onbekend)"
    r"|^(n\.?/?a\.?|nk|dk|unk|null)$",
    re.IGNORECASE,
)
_WITHHELD = re.compile(r"\(withheld ([0-9a-f]+)\)")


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
