"""The cache rebuilds a record from its class's name alone."""

import blipflow.flows  # noqa: F401  (defines every record)
from blipflow.estimators.core.steps import Record


def descendants(cls):
    for child in cls.__subclasses__():
        yield child
        yield from descendants(child)


def test_no_two_records_share_a_name():
    ours = [cls for cls in descendants(Record) if cls.__module__.startswith("blipflow.")]
    assert len(ours) > 30
    assert [cls for cls in ours if Record.classes[cls.__name__] is not cls] == []
