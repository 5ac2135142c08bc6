"""Runs the papers' simulation studies: python accuracy.py NAME [REPLICATES]."""

import sys

import pandas as pd

from blipflow.estimators.simulations import STUDIES
from blipflow.estimators.simulations.study import as_markdown, run_cell, summarise


def main(name: str, replicates: str = "0") -> None:
    cells = STUDIES[name]()
    print(as_markdown(pd.concat(summarise(c, run_cell(c, range(int(replicates) or c.replicates))) for c in cells)))


if __name__ == "__main__":
    main(*sys.argv[1:])
