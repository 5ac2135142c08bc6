"""The plan's `data` section: where the extract is, and how to read it."""

import codecs
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from urllib.parse import urlsplit

from pydantic import Field, field_validator, model_validator

from ..estimators.core.labels import Label
from ..estimators.core.options import Options
from ..estimators.spec.names import Name


class Connection(Options):
    """Where a URL that holds credentials is kept. Give one key; the URL itself never enters a plan."""

    env: Name | None = None
    """An environment variable."""

    secret: Name | None = None
    """A Prefect Secret block."""

    @model_validator(mode="after")
    def _require_one_name(self) -> Self:
        names = [name for name in (self.env, self.secret) if name is not None]
        if len(names) != 1 or "://" in names[0]:
            raise ValueError("give either `env` or `secret`, as the name under which the URL is kept.")
        return self


class Reading(Options):
    """Settings for what a file does not say of itself."""

    encoding: str | None = None
    """A text file's encoding, such as `cp1250`. Default: as marked, else UTF-8, else Windows-1252 with a warning."""

    delimiter: Annotated[str, Field(min_length=1, max_length=1)] | None = None
    """A text file's delimiter. Default: whichever of comma, semicolon, tab, bar and space shows the plan's columns."""

    decimal: Literal[".", ","] | None = None
    """The decimal mark of numbers written as text. Default: as the file's numbers show."""

    date_format: str | None = None
    """The format of dates written as text, such as `%d/%m/%Y`. Default: the one format that fits them all."""

    sheet: Name | None = None
    """The worksheet, or the data frame in an R data file. Default: the one with the plan's columns."""

    missing_values: dict[Name, tuple[Label, ...]] = Field(default_factory=dict)
    """More codes for a missing value, such as -99: a list for every column, or lists by column."""

    as_written: tuple[Name, ...] = ()
    """Text columns to take as they stand: there `NA` is a category, and labels that differ in case stay apart."""

    @field_validator("missing_values", mode="before")
    @classmethod
    def _for_every_column(cls, given: Any) -> Any:
        """Store a plain list of codes under "*", which stands for every column."""
        return {"*": given} if isinstance(given, list | tuple) else given

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        """The encoding's standard name."""
        if not name:
            return name
        try:
            return codecs.lookup(name).name
        except LookupError:
            message = f"'{name}' is not an encoding. Common ones are utf-8, utf-16, cp1252 and cp1250."
            raise ValueError(message) from None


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
    def _refuse_credentials(cls, source: Any) -> Any:
        for link in str(source).split("::"):  # fsspec chains URLs with ::
            if _may_hold_credentials(link):
                raise ValueError(
                    "this URL may hold credentials, and plans are copied into every run. Keep it in an environment "
                    "variable, and give `connection: {env: NAME}` in place of `source`."
                )
        return str(source) if isinstance(source, Path) else source

    @model_validator(mode="after")
    def _require_one_origin(self) -> Self:
        if (self.query and not self.connection) or (self.source and self.connection):
            raise ValueError("give `source`, or `connection` (with `query` for a database).")
        return self

    @property
    def reading(self) -> Reading:
        """Only the settings for reading the file, without where it is."""
        return Reading(**{key: getattr(self, key) for key in Reading.model_fields})


def _may_hold_credentials(link: str) -> bool:
    """Whether it is a URL with a user's name or a query string."""
    if "://" not in link:
        return False
    parts = urlsplit(link)
    return bool(parts.query) or "@" in parts.netloc
