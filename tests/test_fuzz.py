import re

import pytest
from helpers import ROOT
from processes import command


@pytest.mark.slow
@pytest.mark.system
def test_our_parsers_give_a_result_or_a_clear_refusal():
    done = command("python", ROOT / "tests" / "fuzz.py", 400)
    assert done.returncode == 0, done.stdout + done.stderr
    counts = re.findall(r"(\d+) results, (\d+) refusals", done.stdout)
    assert len(counts) == 5
    assert all(int(results) > 15 for results, _ in counts)  # the cases get past the first line of each parser
