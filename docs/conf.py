"""Sphinx's settings. The source folder is the whole checkout, so a link means the same here as on a git host."""

import json
import re
import shutil
from pathlib import Path
from typing import Any

from sphinx.application import Sphinx

# autodoc rewrites the annotations of pydantic's base class, after which Prefect can no longer be imported.
import blipflow.flows  # noqa: F401

project = html_title = "blipflow"
root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "CONTRIBUTING.md", "docs/*.md"]
exclude_patterns = [".*", "build", "tests", "runs", "blipflow-*"]  # not even searched
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_heading_anchors = 3
smartquotes_action = "D"  # dashes only: psi' is a transpose
highlight_language = "text"

default_role = "literal"  # docstrings quote code with single backticks
add_module_names = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"
toc_object_entries_show_parents = "hide"
napoleon_use_ivar = True
napoleon_use_rtype = False

html_theme = "furo"  # has no web fonts or remote scripts
html_copy_source = False
html_show_copyright = False
html_show_sphinx = False
html_use_index = False
html_static_path = ["site.css"]
html_css_files = ["site.css"]
html_search_scorer = str(Path(__file__).with_name("search_scorer.js"))


def with_navigation(readme: str) -> str:
    """The sidebar is the README's table of pages: a row is a part, and a link is an entry."""
    rows = re.findall(r"(?m)^\| \*\*(.+?)\*\* \| (.+) \|$", readme.partition("\n## Manual\n")[2])
    for part, pages in rows:
        entries = "".join(f"{title} <{page}>\n" for title, page in re.findall(r"\[(.+?)\]\((.+?)\.md\)", pages))
        readme += f"\n```{{toctree}}\n:hidden:\n:caption: {part}\n\n{entries}```\n"
    return readme


def with_reports(page: str, gallery: Path) -> str:
    """Each `<!-- report: NAME -->` becomes that analysis's findings, and links to its pages."""
    listing = gallery / "findings.json"
    findings = json.loads(listing.read_text(encoding="utf-8")) if listing.exists() else {}

    def shown(marker: re.Match[str]) -> str:
        name = marker[1]
        if name not in findings:
            return "*This build of the manual does not have this report.*"
        sentences = re.sub(r"[\\`*_<\[$]", r"\\\g<0>", " ".join(findings[name]))
        links = (f'<a href="../gallery/{name}/{each}.html">Open the {each}</a>' for each in ("report", "calculator"))
        return f"> {sentences}\n\n{' · '.join(links)}"

    return re.sub(r"<!-- report: (\S+) -->", shown, page)


def gallery_folder(app: Sphinx) -> Path:
    """Where write_gallery.py leaves the reports."""
    return app.srcdir / "build" / "gallery"


def complete_page(app: Sphinx, name: str, source: list[str]) -> None:
    if name == root_doc:
        source[0] = with_navigation(source[0])
    elif name == "docs/gallery":
        source[0] = with_reports(source[0], gallery_folder(app))


def complete_site(app: Sphinx, failure: Exception | None) -> None:
    if failure is None:
        shutil.copy(app.outdir / f"{root_doc}.html", app.outdir / "index.html")
        if gallery_folder(app).exists():
            shutil.copytree(gallery_folder(app), app.outdir / "gallery", dirs_exist_ok=True)


def shorten_signature(app: Sphinx, kind: str, name: str, item: Any, *_: Any) -> tuple[str, None] | None:
    """pydantic's signature of a record lists every field with its type, which its attributes say better."""
    is_record = kind == "class" and hasattr(item, "model_fields") and not hasattr(item, "fit")
    return ("", None) if is_record else None


def keep_colons(app: Sphinx, kind: str, name: str, item: Any, options: Any, lines: list[str]) -> None:
    """napoleon takes what precedes an attribute's first colon for its type, once for each style that it reads."""
    if kind in ("attribute", "property") and lines:
        lines[0] = f": : {lines[0]}"


def setup(app: Sphinx) -> None:
    app.connect("source-read", complete_page)
    app.connect("autodoc-process-signature", shorten_signature)
    app.connect("autodoc-process-docstring", keep_colons, priority=0)
    app.connect("build-finished", complete_site)
