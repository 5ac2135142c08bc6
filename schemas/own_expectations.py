"""The user's own expectations of the data, written in the plan or in a Great Expectations suite file."""

import json
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import Field, model_validator

from ..estimators.core.errors import PlanError
from ..estimators.core.options import Options

_MOST_SUITE_BYTES = 2**22
_ALLOWED_PREFIXES = ("expect_column_", "expect_compound_", "expect_multicolumn_", "expect_table_row_count_to_")


class Expectation(Options):
    """A Great Expectations expectation of the analysed rows. Its arguments may stand beside `type`."""

    type: str | None = None
    """Such as `expect_column_values_to_be_between`."""

    kwargs: dict[str, Any] = Field(default_factory=dict)
    """Its arguments."""

    suite: str | None = None
    """In place of `type`: a suite's JSON file, relative to the plan."""

    severity: Literal["error", "warning"] | None = None
    """Whether a failure stops the run. Default: as the suite says, else `error`."""

    @model_validator(mode="wrap")
    @classmethod
    def _gather_arguments(cls, given: Any, validate: Any) -> Any:
        """Move the arguments that stand beside `type` into `kwargs`."""
        if isinstance(given, dict) and "type" in given and "kwargs" not in given:
            fields = {key: value for key, value in given.items() if key in cls.model_fields}
            arguments = {key: value for key, value in given.items() if key not in fields}
            given = fields | {"kwargs": arguments}
        return validate(given)

    @model_validator(mode="after")
    def _refuse_unsafe(self) -> Self:
        """Refuse an expectation that is incomplete, would run code, or would show patients' values."""
        if (self.type is None) == (self.suite is None):
            raise ValueError("give either `type` or `suite`.")
        # A condition is evaluated as code, and only the columns that a plan uses are read.
        if self.kwargs.get("row_condition"):
            raise ValueError("`row_condition` is not allowed; use `eligibility` to choose rows.")
        if "result_format" in self.kwargs:
            raise ValueError("`result_format` is not allowed: results must not hold patients' values.")
        if self.type and not self.type.startswith(_ALLOWED_PREFIXES):
            raise ValueError(f"'{self.type}' is not an expectation of columns' values or of the number of rows.")
        return self

    @property
    def columns(self) -> list[str]:
        """The columns that the expectation reads."""
        names = [self.kwargs.get(key) for key in ("column", "column_A", "column_B")]
        names += self.kwargs.get("column_list") or ()
        return [str(name) for name in names if name is not None]

    def spelled_out(self, folder: Path) -> list["Expectation"]:
        """This expectation or, if it names a suite under `folder`, the suite's expectations.

        The cache and the stored plan then depend on the expectations themselves, and not on a path.
        """
        if self.suite is None:
            return [self]
        path = folder / self.suite
        try:
            if path.stat().st_size > _MOST_SUITE_BYTES:
                raise PlanError(f"{path} is over 4 MB, too large for a suite.")
            suite = json.loads(path.read_bytes())
            entries = [self._as_plan_entry(item) for item in suite["expectations"]]
        except OSError as error:
            raise PlanError(f"Cannot read the suite {path}: {error.strerror}.") from None
        except (json.JSONDecodeError, UnicodeDecodeError, KeyError, TypeError, AttributeError, RecursionError):
            raise PlanError(f"{path} is not a Great Expectations suite saved as JSON.") from None
        return [Expectation.parse(entry) for entry in entries]

    def _as_plan_entry(self, item: dict[str, Any]) -> dict[str, Any]:
        """One item of a suite file, as a plan would write it."""
        suite_severity = "warning" if item.get("severity") in ("warning", "info") else "error"
        return {
            "type": item.get("type") or item["expectation_type"],  # its name in older suites
            "kwargs": item["kwargs"],
            "severity": self.severity or suite_severity,
        }
