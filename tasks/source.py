"""The input file, known by its content."""

from pathlib import Path

import pandas as pd
from pydantic import Field

from ..estimators.errors import DataError
from ..estimators.options import Options
from ..schemas.plan import Plan
from .reading import Wanted, read_table
from .store import file_sha256


class Source(Options):
    path: Path = Field(exclude=True)  # not in cache keys: a file that has moved is the same data
    suffix: str
    sha256: str

    @classmethod
    def of(cls, plan: Plan) -> "Source":
        path = Path(plan.data.source or "")
        try:
            return cls(path=path, suffix=path.suffix, sha256=file_sha256(path))
        except OSError as error:
            raise DataError(
                f"Cannot read the data file {path}: {error.strerror}. `data.source` is relative to the plan."
            ) from None

    def read(self, wanted: Wanted) -> tuple[pd.DataFrame, list[str]]:
        table = read_table(self.path, wanted)
        if file_sha256(self.path) != self.sha256:
            raise DataError(f"{self.path.name} changed while it was being read. Run again once it is complete.")
        return table
