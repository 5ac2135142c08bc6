"""What programs may rely on in the installed release: names, arguments, attributes, plan keys and flags."""

import inspect
import typing
from importlib import import_module

from pydantic import BaseModel

from blipflow import estimators, flows, schemas
from blipflow.cli.app import app

PACKAGES = ["cli", "flows", "tasks", "schemas", "estimators"]


def arguments(function):
    """Each argument's position (None for a keyword) and default. `**options` counts as the keywords that it takes."""
    found = {}
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        if parameter.kind is parameter.VAR_KEYWORD:
            (options,) = typing.get_args(parameter.annotation)
            found |= {name: {"position": None} for name in options.__annotations__}
        else:
            found[parameter.name] = {
                "position": None if parameter.kind is parameter.KEYWORD_ONLY else position,
                "default": "required" if parameter.default is parameter.empty else repr(parameter.default),
            }
    return found


def keys(schema, field=None, prefix=""):
    """Every key under a JSON Schema, with its default and its named values."""
    field = schema if field is None else field
    if "$ref" in field:
        return keys(schema, schema["$defs"][field["$ref"].rpartition("/")[2]], prefix)
    found = {f"{prefix} = {value}": "allowed" for value in field.get("enum", [])}
    for inner in [*field.get("anyOf", []), *field.get("oneOf", []), *filter(None, [field.get("items")])]:
        found |= keys(schema, inner, prefix)
    if name := field.get("properties", {}).get("name", {}).get("const"):
        prefix += f"[{name}]"
    for key, inner in field.get("properties", {}).items():
        default = inner.get("default")
        found[f"{prefix}.{key}"] = "a section" if isinstance(default, dict) else repr(default)
        found |= keys(schema, inner, f"{prefix}.{key}")
    return found


def attributes(cls):
    return {name: "present" for name in dir(cls) if not name.startswith("_") and not hasattr(BaseModel, name)}


def public_interface():
    classes = {name: getattr(estimators, name) for name in estimators.__all__}
    methods = {name: cls for name, cls in classes.items() if hasattr(cls, "fit")}
    functions = {
        f"{name}.{call}": getattr(cls, call) for name, cls in methods.items() for call in ("fit", "fit_stages")
    }
    for cls in (estimators.Fit, estimators.Rule):
        functions |= {f"{cls.__name__}.{call}": getattr(cls, call) for call in ("recommend", "benefit", "effects")}
    functions |= {"Rule.predict": estimators.Rule.predict, "Stage": estimators.Stage, "load_plan": schemas.load_plan}
    functions |= {"analyze": flows.analyze.fn, "study": flows.study.fn}
    commands = {name: app[name] for name in app if not name.startswith("-")}
    models = [schemas.Plan, schemas.Manifest, schemas.Summary, estimators.Rule, estimators.Inference]
    return {
        "names": {name: dict.fromkeys(import_module(f"blipflow.{name}").__all__, "present") for name in PACKAGES},
        "arguments": {name: arguments(function) for name, function in functions.items()},
        "attributes": {cls.__name__: attributes(cls) for cls in (estimators.Fit, *models)},
        "options": {
            name: {key: repr(field.default) for key, field in cls.model_fields.items()} for name, cls in methods.items()
        },
        "keys": {model.__name__: keys(model.model_json_schema()) for model in models},
        "flags": {
            name: {flag: "present" for argument in command.assemble_argument_collection() for flag in argument.names}
            for name, command in commands.items()
        },
        "commands": {name: arguments(command.default_command) for name, command in commands.items()},
    }
