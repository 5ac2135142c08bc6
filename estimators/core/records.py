"""Frozen results. They hold only arrays, scalars, references and other records, so they store without pickle."""

from dataclasses import dataclass
from typing import ClassVar


@dataclass(frozen=True)
class Record:
    """The base of whatever a step of the pipeline returns."""

    classes: ClassVar[dict[str, type["Record"]]] = {}

    def __init_subclass__(cls) -> None:
        # A cached record names its class. Only classes listed here can be rebuilt, so nothing is imported.
        Record.classes[cls.__name__] = cls
