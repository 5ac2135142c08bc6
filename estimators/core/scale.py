"""The scale on which an effect of treatment is measured."""

from enum import StrEnum
from typing import Literal, Self

Link = Literal["identity", "log", "logit"]


class Scale(StrEnum):
    """What an effect is. A member's value is its name in rule.json and in sentences."""

    MEAN_DIFFERENCE = "mean difference", "identity"
    RISK_DIFFERENCE = "risk difference", "identity"
    RATE_DIFFERENCE = "rate difference", "identity"
    LOG_ODDS_RATIO = "log odds ratio", "logit", "odds ratio"
    LOG_RATE_RATIO = "log rate ratio", "log", "rate ratio"
    LOG_RATIO_OF_MEANS = "log ratio of means", None, "ratio of means"
    MINUS_LOG_HAZARD_RATIO = "minus log hazard ratio"
    RATIO_OF_MEANS = "ratio of means"
    HAZARD_RATIO = "hazard ratio"
    BENEFIT_SCORE = "benefit score"
    RULE_INDEX = "rule index"

    link: Link | None
    """The link of the outcome regression in which such an effect is a coefficient; None if there is none."""

    log_of: str | None
    """For the logarithm of a ratio, that ratio's name."""

    def __new__(cls, words: str, link: Link | None = None, log_of: str | None = None) -> Self:
        member = str.__new__(cls, words)
        member._value_ = words
        member.link = link
        member.log_of = log_of
        return member

    @property
    def in_outcome_units(self) -> bool:
        """Whether an effect is a difference in the mean outcome."""
        return self.link == "identity"

    @property
    def measures_benefit(self) -> bool:
        """Whether an effect's size, and not only its sign, says something of the benefit."""
        return self not in (Scale.BENEFIT_SCORE, Scale.RULE_INDEX)

    @property
    def no_effect(self) -> int:
        """The value at which two arms do equally well."""
        return 1 if self in (Scale.RATIO_OF_MEANS, Scale.HAZARD_RATIO) else 0
