"""Importing Great Expectations, the slowest part of `blipflow check`, without the parts that it seldom uses."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy
from importlib import import_module
from types import ModuleType
from typing import Any

_SELDOM_USED = "scipy.stats", "altair"  # only by expectations that compare distributions


def great_expectations(with_sql: bool = True) -> Any:
    """The library. Only a process that is wholly ours may ask for it without SQL, as that cannot be undone."""
    stand_ins: dict[str, Any] = {name: _Deferred(name) for name in _SELDOM_USED}
    if not with_sql:
        stand_ins["sqlalchemy"] = None  # as if it were not installed, which the library allows for
    if "great_expectations" in sys.modules:
        return import_module("great_expectations")
    with _standing_in(stand_ins), _copying_fields_lightly():
        return import_module("great_expectations")


class _Deferred(ModuleType):
    """Stands for a module, which is imported when something in it is first used."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):  # tools that look through all modules ask for these
            raise AttributeError(name)
        if sys.modules.get(self.__name__) is self:
            del sys.modules[self.__name__]
        return getattr(import_module(self.__name__), name)


@contextmanager
def _standing_in(stand_ins: dict[str, Any]) -> Iterator[None]:
    """Within the block, a module that has not been imported yet is its stand-in."""
    placed = {name: stand_in for name, stand_in in stand_ins.items() if name not in sys.modules}
    sys.modules.update(placed)
    try:
        yield
    finally:
        for name, stand_in in placed.items():
            if name in sys.modules and sys.modules[name] is stand_in:
                del sys.modules[name]


@contextmanager
def _copying_fields_lightly() -> Iterator[None]:
    """Each of the library's hundreds of models deep-copies its parents' fields, down to their types.

    That is nearly half of the import. Within the block, only the parts that a subclass can change are copied.
    """
    from pydantic.v1.fields import ModelField

    def copied(field: ModelField) -> ModelField:
        other = copy(field)
        other.field_info = copy(field.field_info)
        other.field_info.extra = dict(field.field_info.extra)
        other.class_validators = dict(field.class_validators)
        other.sub_fields = field.sub_fields and [copied(each) for each in field.sub_fields]
        other.key_field = field.key_field and copied(field.key_field)
        return other

    def light_copy(value: Any) -> Any:
        is_fields = isinstance(value, dict) and all(
            isinstance(each, ModelField) and not each.discriminator_key for each in value.values()
        )
        return {name: copied(field) for name, field in value.items()} if is_fields else deep_copy(value)

    models: Any = import_module("pydantic.v1.main")
    deep_copy = models.smart_deepcopy
    models.smart_deepcopy = light_copy
    try:
        yield
    finally:
        models.smart_deepcopy = deep_copy
