"""Writing a stored run's files for a paper. They hold rounded aggregates only, as its report does."""

import re
from collections.abc import Iterator
from pathlib import Path

import vl_convert

from ...estimators.core.errors import PlanError
from ..manuscript.contents import read_report
from ..manuscript.word import write_manuscript
from ..runs.files import filling, require_new_or_empty
from ..runs.folder import RunFolder
from .spreadsheets import as_csv

_DOTS_PER_INCH = 300


def export_run(run: RunFolder, out: Path) -> list[str]:
    """Write the files into a new or empty folder, all or none, and return their names."""
    require_new_or_empty(out)
    if out.resolve().is_relative_to(run.path.resolve()):
        raise PlanError("A run's folder must stay as the run wrote it. Choose a folder outside it.")
    files = dict(_files(run))
    with filling(out) as staging:
        for name, content in files.items():
            (staging / name).parent.mkdir(exist_ok=True)
            (staging / name).write_bytes(content)
    return list(files)


def _files(run: RunFolder) -> Iterator[tuple[str, bytes]]:
    contents = read_report((run.path / "report.html").read_text(encoding="utf-8"), run.summary.conclusion)
    pictures = []
    for number, figure in enumerate(contents.figures, 1):
        words = re.findall("[a-z]+", figure.title.partition(":")[0].lower())  # after a colon come the user's labels
        stem = f"figures/{number:02}-{'-'.join(words)}"
        pictures.append(vl_convert.svg_to_png(figure.svg, scale=0.75, ppi=_DOTS_PER_INCH))  # 72 points are 96 pixels
        yield f"{stem}.svg", figure.svg.encode()
        yield f"{stem}.pdf", vl_convert.svg_to_pdf(figure.svg)
        yield f"{stem}.png", pictures[-1]
    yield "manuscript.docx", write_manuscript(contents, pictures)
    for name in run.manifest.artifacts:
        if name.startswith("tables/") and len(table := run.shared_table(Path(name).stem)):
            yield name.replace(".parquet", ".csv"), as_csv(table)
