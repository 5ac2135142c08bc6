"""From a file of any format to a clean table."""

import gzip
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from ...estimators.core.errors import BlipflowError, DataError, quoted
from ...estimators.core.notes import Note
from . import formats
from .cleaning import clean
from .delimited import read_delimited
from .wanted import HEADER_WITHIN, Raw, Wanted

_LARGEST_UNPACKED = 16 * 2**30
_ALWAYS_SAFE, _HIGHEST_RATIO = 2**27, 200  # beyond that size, real tables do not pack this tightly

_READERS: dict[str, Callable[[Path, Wanted], Raw]] = {
    **dict.fromkeys([".csv", ".tsv", ".txt", ".tab", ".dat", ".psv"], read_delimited),
    **dict.fromkeys([".parquet", ".pq", ".feather", ".arrow"], formats.read_columnar),
    **dict.fromkeys([".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"], formats.read_workbook),
    **dict.fromkeys([".rds", ".rda", ".rdata"], formats.read_r),
}


@dataclass(frozen=True)
class Extract:
    frame: pd.DataFrame  # the wanted columns that exist, under the plan's names
    header: list[str]  # those names, and the file's others
    notes: tuple[Note, ...]


def read_table(path: Path, wanted: Wanted, catalog: Path | None = None) -> Extract:
    if path.is_file() and not path.stat().st_size:
        raise DataError(f"{path.name} is empty. Export it again.")
    try:
        with _unpacked(path) as plain:
            raw = _read(plain, wanted, catalog)
    except (BlipflowError, MemoryError):
        raise
    except Exception as error:  # a reader's own message may quote a patient's row
        if isinstance(error, OSError) and error.errno:
            raise
        raise DataError(
            f"{path.name} is damaged, or is not what its name says ({type(error).__name__}). Export it again."
        ) from None
    if raw.frame.columns.empty:
        raise DataError(
            f"{path.name} has none of the plan's columns in its first {HEADER_WITHIN} rows. Check file and plan."
        )
    if raw.frame.empty:
        raise DataError(f"{path.name} has no rows. Export it again.")
    frame, notes = clean(raw, wanted)
    return Extract(frame, list(dict.fromkeys([*frame.columns, *map(str, raw.header)])), (*raw.notes, *notes))


def _read(path: Path, wanted: Wanted, catalog: Path | None) -> Raw:
    suffix = ".parquet" if path.is_dir() else path.suffix.lower()
    if suffix in formats.LABELLED:
        return formats.read_labelled(path, wanted, catalog)
    if suffix not in _READERS:
        endings = quoted([*_READERS, *formats.LABELLED], 30)
        raise DataError(
            f"Cannot read {path.name}: the name must end in one of {endings}, perhaps with .gz or .zip after."
        )
    if _READERS[suffix] is formats.read_workbook and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            _require_unpackable(path, sum(member.file_size for member in archive.infolist()))
    return _READERS[suffix](path, wanted)


@contextmanager
def _unpacked(path: Path) -> Iterator[Path]:
    if path.suffix.lower() not in (".gz", ".zip"):
        yield path
        return
    with tempfile.TemporaryDirectory(prefix="blipflow-") as folder:
        if path.suffix.lower() == ".gz":
            name, packed = path.stem, gzip.open(path)  # noqa: SIM115
        else:
            archive = zipfile.ZipFile(path)
            known = (*_READERS, *formats.LABELLED)
            names = [n for n in archive.namelist() if n.lower().endswith(known) and not Path(n).name.startswith(".")]
            names = [n for n in names if not Path(n).name.lower().startswith("readme")]
            if len(names) != 1:
                raise DataError(
                    f"{path.name} holds {len(names)} data files, and must hold one. Unpack it, and name the file."
                )
            name, packed = names[0], archive.open(names[0])
        plain = Path(folder, Path(name).name if Path(name).suffix else "data.csv")
        with packed, plain.open("wb") as file:
            while block := packed.read(2**24):
                file.write(block)
                _require_unpackable(path, file.tell())
        yield plain


def _require_unpackable(path: Path, size: int) -> None:
    if size > min(_LARGEST_UNPACKED, max(_ALWAYS_SAFE, _HIGHEST_RATIO * path.stat().st_size)):
        raise DataError(
            f"{path.name} unpacks to over 16 GB, or to over {_HIGHEST_RATIO} times its size. If that is right, "
            "save it as Parquet."
        )
