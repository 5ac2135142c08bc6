"""What is left out of Great Expectations' import must still be there when it is wanted."""

import pytest
from processes import command

SCRIPT = """
import sys
import pandas as pd
from blipflow.tasks.validation.checks import run_suite
from blipflow.tasks.validation.loading import great_expectations

great_expectations(with_sql=False)
assert not {"scipy.stats", "altair", "sqlalchemy"} & set(sys.modules)
halves = {"values": ["a", "b"], "weights": [0.5, 0.5]}
expectation = "ExpectColumnKLDivergenceToBeLessThan", {"column": "c", "partition_object": halves, "threshold": 0.1}
print(*(run_suite(pd.DataFrame({"c": list(levels)}), [expectation])[0].success for levels in ("abab", "aaaaaaab")))
import sqlalchemy, scipy.stats
print(sqlalchemy.__name__, scipy.stats.norm.cdf(0))
"""


@pytest.mark.system
def test_an_expectation_of_a_distribution_loads_what_it_needs():
    done = command("python", "-c", SCRIPT)
    assert done.stdout.split() == ["True", "False", "sqlalchemy", "0.5"], done.stderr


SCHEMAS = """
import json
{load}
classes = [getattr(gx.expectations, name) for name in dir(gx.expectations) if name.startswith("ExpectC")]
fields = [[repr(field), list(field.class_validators)] for each in classes for field in each.__fields__.values()]
print(json.dumps([[each.schema() for each in classes], fields], default=str))
"""


@pytest.mark.system
def test_the_expectations_are_those_of_a_plain_import():
    ours = "from blipflow.tasks.validation.loading import great_expectations; gx = great_expectations()"
    plain = "import blipflow.tasks, great_expectations as gx"
    found, expected = (command("python", "-c", SCHEMAS.format(load=load), PYTHONHASHSEED="0") for load in (ours, plain))
    assert "strict_min" in expected.stdout, expected.stderr
    assert found.stdout == expected.stdout
