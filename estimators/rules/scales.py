"""What is known of the scale of an effect, looked up by the name that a method gives it."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Scale:
    """A scale of effects. The defaults suit any scale on which zero is no effect."""

    name: str
    log_of: str | None = None  # for the logarithm of a ratio: that ratio's name
    no_effect: int = 0
    in_outcome_units: bool = False


_KNOWN = (
    Scale("mean difference", in_outcome_units=True),
    Scale("difference in means", in_outcome_units=True),
    Scale("risk difference", in_outcome_units=True),
    Scale("rate difference", in_outcome_units=True),
    Scale("log odds ratio", log_of="odds ratio"),
    Scale("log rate ratio", log_of="rate ratio"),
    Scale("log ratio of means", log_of="ratio of means"),
    Scale("ratio of means", no_effect=1),
    Scale("hazard ratio", no_effect=1),
)
_BY_NAME = {scale.name: scale for scale in _KNOWN}


def scale_named(name: str) -> Scale:
    """The scale that `Method.scale` or `Method.effect_scale` names."""
    return _BY_NAME.get(name, Scale(name))
