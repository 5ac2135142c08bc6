"""Runs a plan again and again, each time until kill -9 strikes one step further on, just before it stores a file.

The libraries are loaded once and every run is a fork, since loading takes longer than the steps.
"""

import json
import logging
import os
import signal
import sys
from pathlib import Path

import great_expectations  # noqa: F401
import numpy as np

import blipflow.tasks.report.page  # noqa: F401
from blipflow.estimators.numerics.kernel import Design
from blipflow.flows import analyze

plan, out, *steps = sys.argv[1:]


def run_until(step):
    current = [""]

    class Follow(logging.Handler):
        def emit(self, record):
            if record.status == "part":
                return
            finished_report = record.getMessage() == "report" and record.status != "running"
            current[0] = "publish" if finished_report else record.getMessage()

    def strike(event, arguments):
        if event == "os.rename" and current[0] == step and str(arguments[0]).startswith(out):
            os.kill(os.getpid(), signal.SIGKILL)

    progress = logging.getLogger("blipflow.progress")
    progress.setLevel(logging.INFO)
    progress.addHandler(Follow())
    sys.addaudithook(strike)
    analyze(Path(plan), out=Path(out), cores=1)


Design.plain(np.ones((1, 1))).totals(np.ones(1))
for step in steps:
    if (child := os.fork()) == 0:
        try:
            run_until(step)
        finally:
            os._exit(0)
    code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    print(json.dumps([step, code, [path.name for path in Path(out).glob("study/*")]]), flush=True)
