"""Writes bibliography.md from the list of works that an exported manuscript cites too."""

from pathlib import Path

from blipflow.tasks.manuscript.references import WORKS

PAGE = Path(__file__).with_name("bibliography.md")
HEAD = """# Bibliography

The works that this manual and [exported manuscripts](export.md) cite. A DOI is given only where it has been checked
against the paper or another record of it. Of the two papers by Bian et al. (2023), "discrete outcomes" is
[PDR's](pdr.md), and the other is [pdWOLS's](pdwols.md). To cite blipflow itself, see [CITATION.cff](../CITATION.cff).

<!-- Written by write_bibliography.py from tasks/manuscript/references.py. -->
"""


def text() -> str:
    links = (f" [doi:{work.doi}](https://doi.org/{work.doi})" if work.doi else "" for work in WORKS)
    return HEAD + "\n" + "".join(f"- {work.reference}{link}\n" for work, link in zip(WORKS, links, strict=True))


if __name__ == "__main__":
    PAGE.write_text(text(), encoding="utf-8")
