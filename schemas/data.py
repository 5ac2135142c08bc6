"""The plan's `data` section: where the extract is, and how to read it."""

import codecs
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from urllib.parse import urlsplit

from pydantic import Field, field_validator, model_validator

from ..estimators.core.labels import Label
from ..estimators.core.options import Options
from ..estimators.spec.specification import Name


class Connection(Options):
    """Where a URL that holds credentials is kept. Give one key; the URL itself never enters a plan."""

    env: Name | None = None
    """An environment variable."""

    secret: Name | None = None
    """A Prefect Secret block."""

    @model_validator(mode="after")
    def _one_place(self) -> Self:
        if (self.env is None) == (self.secret is None) or "://" in str(self.env or self.secret):
            raise ValueError("give either `env` or `secret`, as the name under which the URL is kept.")
        return self


class Reading(Options):
    """Settings for what a file does not say of itself."""

    encoding: str | None = None
    """Of a text file, such as `cp1250`. Default: as marked, else UTF-8, else Windows-1252 with a warning."""

    delimiter: Annotated[str, Field(min_length=1, max_length=1)] | None = None
    """Of a text file. Default: whichever of comma, semicolon, tab, bar and space shows the plan's columns."""

    decimal: Literal[".", ","] | None = None
    """The decimal mark of numbers written as text. Default: as the file's numbers show."""

    date_format: str | None = None
    """Of dates written as text, such as `%d/%m/%Y`. Default: the one format that fits them all."""

    sheet: Name | None = None
    """The worksheet, or the data frame in an R data file. Default: the one with the plan's columns."""

    missing_values: dict[Name, tuple[Label, ...]] = Field(default_factory=dict)
    """More codes for a missing value, such as -99: a list for every column, or lists by column."""

    as_written: tuple[Name, ...] = ()
    """Text columns to take as they stand: there `NA` is a category, and labels that differ in case stay apart."""

    @field_validator("missing_values", mode="before")
    @classmethod
    def _for_every_column(cls, given: Any) -> Any:
        return {"*": given} if isinstance(given, list | tuple) else given

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        try:
            return name and codecs.lookup(name).name
        except LookupError:
            raise ValueError(
                f"'{name}' is not an encoding. Common ones are utf-8, utf-16, cp1252 and cp1250."
            ) from None


class Data(Reading):
    """Where the patients are."""

    source: str | None = None
    """A file or Parquet folder relative to the plan, a pattern such as `extract-*.csv` (for the newest), or a URL."""

    query: str | None = None
    """An SQL query, in place of `source`. It needs `connection`."""

    connection: Connection | None = None
    """The database's SQLAlchemy URL or, without `query`, a file's URL."""

    catalog: str | None = None
    """A SAS catalogue of value labels, relative to the plan. Default: the one beside the data, if there is just one."""

    id: Name | None = None
    """The column that identifies a patient."""

    time: Name | None = None
    """With one row per visit: the column of visit numbers, times or dates."""

    cluster: Name | None = None
    """A column, such as the hospital, within which patients are not independent."""

    weight: Name | None = None
    """A column of sampling weights: how many people each row stands for."""

    @field_validator("source", mode="before")
    @classmethod
    def _without_credentials(cls, source: Any) -> Any:
        for link in str(source).split("::"):
            if "://" in link and (urlsplit(link).query or "@" in urlsplit(link).netloc):
                raise ValueError(
                    "this URL may hold credentials, and plans are copied into every run. Keep it in an environment "
                    "variable, and give `connection: {env: NAME}` in place of `source`."
                )
        return str(source) if isinstance(source, Path) else source

    @model_validator(mode="after")
    def _one_origin(self) -> Self:
        if (self.query and not self.connection) or (self.source and self.connection):
            raise ValueError("give `source`, or `connection` (with `query` for a database).")
        return self

    @property
    def reading(self) -> Reading:
        return Reading(**{key: getattr(self, key) for key in Reading.model_fields})
