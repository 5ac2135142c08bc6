"""Frozen results. They hold only arrays, scalars and other records, so they store without pickle."""

from dataclasses import dataclass
from typing import ClassVar


@dataclass(frozen=True)
class Record:
    kinds: ClassVar[dict[str, type["Record"]]] = {}

    def __init_subclass__(cls) -> None:
        # A stored record names its class. Only classes listed here can be rebuilt, so nothing is imported.
        Record.kinds[cls.__name__] = cls
