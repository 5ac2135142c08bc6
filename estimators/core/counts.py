"""Counts of patients inside messages. A count stays a number until it is shown, so that it can be suppressed."""

from dataclasses import dataclass

from .records import Record


@dataclass(frozen=True)
class Rows(Record):
    """A count of rows, with whatever else would give that count away."""

    count: int
    share: float = 0.0  # of all rows
    row_numbers: tuple[int, ...] = ()  # of the first few, in the user's file
    noun: str = "row"

    @property
    def listing(self) -> str:
        """The row numbers, with an ellipsis if there are more."""
        more = ["..."] if self.count > len(self.row_numbers) > 0 else []
        return ", ".join([*map(str, self.row_numbers), *more])

    def __str__(self) -> str:
        text = counted(self.count, self.noun)
        if self.row_numbers:
            return f"{text} ({self.listing})"
        if self.share >= 0.001:  # a smaller share would read as zero
            return f"{text} ({self.share:.1%})"
        return text


@dataclass(frozen=True)
class FewerThan(Record):
    """What takes the place of `Rows` that are too few to disclose."""

    threshold: int
    noun: str = "row"

    def __str__(self) -> str:
        return f"fewer than {self.threshold} {self.noun}s"


# A message in pieces, of which the counts are not yet text.
Parts = tuple[str | Rows | FewerThan, ...]


def joined(parts: Parts) -> str:
    """A message's text."""
    return "".join(map(str, parts))


def counted(count: int, noun: str) -> str:
    """A count of things that are not patients, as in '2 arms'. For patients and visits, use `Rows`."""
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"
