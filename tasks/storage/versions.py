"""Which code and libraries computed a result."""

import hashlib
import platform
from functools import cache
from importlib.metadata import version
from pathlib import Path

from ... import estimators, schemas, tasks
from .files import is_litter

_SOURCE = ".py", ".html", ".css", ".js"
_PACKAGES = (
    "blipflow great-expectations jinja2 lightgbm matplotlib numba numpy pandas prefect pyarrow pydantic scikit-learn "
    "scipy pyreadstat python-calamine rdata duckdb"
)


@cache
def versions() -> dict[str, str]:
    """The versions of Python and of the libraries that a result can depend on."""
    return {"python": platform.python_version()} | {name: version(name) for name in _PACKAGES.split()}


@cache
def code_sha256() -> str:
    """The hash of the source itself, as a version number does not change when somebody edits a checkout."""
    digest = hashlib.sha256()
    for package in (estimators, schemas, tasks):
        folder = Path(package.__path__[0])
        files = [
            path for path in folder.rglob("*") if path.suffix in _SOURCE and not is_litter(path.relative_to(folder))
        ]
        for path in sorted(files, key=Path.as_posix):  # Windows would ignore case
            digest.update(path.relative_to(folder).as_posix().encode() + b"\0" + path.read_bytes())
    return digest.hexdigest()


def fingerprint() -> str:
    """One hash of the code and the libraries together."""
    return hashlib.sha256(f"{code_sha256()}{versions()}".encode()).hexdigest()
