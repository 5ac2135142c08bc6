"""Starting the installed commands as processes, and seeing that they leave none behind."""

import os
import signal
import socket
import subprocess
import sys
import time
import uuid
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import pytest

BIN = Path(sys.executable).parent


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def eventually(probe, process=None, seconds=200):
    deadline = time.monotonic() + seconds
    while not (found := probe()):
        assert process is None or process.poll() is None, process.stderr and process.stderr.read()
        if time.monotonic() > deadline:
            pytest.fail("It never happened.")
        time.sleep(0.1)
    return found


def command(name, *arguments, cwd=None, **environment):
    line = [BIN / name, *map(str, arguments)]
    return subprocess.run(line, cwd=cwd, env=os.environ | environment, capture_output=True, text=True)


def _as_in_a_terminal():
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # a test runner in the background hands it down ignored


class Started(subprocess.Popen):
    """Its descendants are known by a mark in their environment, even once they are orphans."""

    def __init__(self, line, environment, **options):
        self.mark = uuid.uuid4().hex
        environment = os.environ | {"PATH": f"{BIN}:{os.environ['PATH']}", "STARTED_BY_TEST": self.mark} | environment
        super().__init__(
            list(map(str, line)),
            env=environment,
            text=True,
            start_new_session=True,
            preexec_fn=_as_in_a_terminal,
            **options,
        )

    def family(self, containing=""):
        found = []
        for process in psutil.process_iter():
            with suppress(psutil.Error):
                if process.environ().get("STARTED_BY_TEST") == self.mark and containing in " ".join(process.cmdline()):
                    found.append(process)
        return found

    def leaves_no_process(self):
        return eventually(lambda: not self.family(), seconds=30)


@contextmanager
def started(*line, capture=True, **environment):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} if capture else {}
    with Started(line, environment, **pipes) as process:
        try:
            yield process
        finally:
            for member in process.family():
                with suppress(psutil.Error):
                    member.kill()
