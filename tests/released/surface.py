"""The public surface as plain values. `surface.json` holds that of every release, and only ever grows."""

import dataclasses
import inspect
from importlib import import_module
from pathlib import Path

import pandas as pd
import typer

import qxflow
from qxflow.cli.main import app
from qxflow.data_contracts.outputs.tables import SCHEMAS
from qxflow.data_contracts.study.messages import study_keys
from qxflow.models.catalogue import BUILT_IN
from qxflow.models.curves.laws import CURVE_NAMES
from qxflow.planning.study import Study
from tests.helpers import lee_carter_world, saved, study_file

PARTS = ("commands", "study", "choices", "python", "flows", "names", "tables")


def commands():
    found = {}
    for name, command in typer.main.get_command(app).commands.items():
        arguments = [one for one in command.params if not one.opts[0].startswith("-")]
        found[name] = {f"argument {place}": _default(one) for place, one in enumerate(arguments)}
        found[name] |= {
            flag: _default(one) for one in command.params if one not in arguments for flag in one.opts
        }
    return found


def _default(parameter):
    return "required" if parameter.required else str(parameter.default)


def study():
    least = Study.model_validate({"name": "any", "data": {"sources": "any"}}).model_dump(mode="json")
    return {"keys": dict.fromkeys(study_keys(Study), True), "defaults": least}


def choices():
    """The words that each study key takes, where it takes one of a few."""
    schema, found = Study.model_json_schema(), {}

    def visit(node, key):
        node = schema["$defs"][node["$ref"].rpartition("/")[2]] if "$ref" in node else node
        for word in node.get("enum", [node["const"]] if "const" in node else []):
            found.setdefault(key, {})[str(word)] = True
        for name, inner in node.get("properties", {}).items():
            visit(inner, f"{key}.{name}".lstrip("."))
        for inner in [*node.get("anyOf", []), *([node["items"]] if "items" in node else [])]:
            visit(inner, key)

    visit(schema, "")
    return found


def python():
    found = {}
    for name in qxflow.__all__:
        thing = getattr(qxflow, name)
        if inspect.isfunction(thing) or dataclasses.is_dataclass(thing):
            found[name] = _signature(thing)
        else:
            found[name] = {
                base.__name__: True for base in thing.__mro__[1:] if base.__name__ in qxflow.__all__
            }
    for owner in (qxflow.Result, qxflow.Run, qxflow.CurveFit):
        for name, member in inspect.getmembers(owner):
            if not name.startswith("_"):
                found[f"{owner.__name__}.{name}"] = _signature(member) if callable(member) else {}
    found["Study.from_toml"] = _signature(Study.from_toml)
    return found


def flows():
    """A saved deployment holds its flow's name, import path and parameters."""
    found = {}
    for name in ("annual_update", "lookback_sweep", "backtest", "rerun"):
        flow = getattr(import_module(f"qxflow.flows.{name}"), name)
        found[name] = {"name": flow.name, "parameters": _signature(flow.fn)}
    return found


def _signature(function):
    """A keyword-only argument has no place to keep."""
    return {
        name: [one.kind.name, None if one.kind is one.KEYWORD_ONLY else place, str(one.default)]
        for place, (name, one) in enumerate(inspect.signature(function).parameters.items())
    }


def names():
    return {"models": dict.fromkeys(BUILT_IN, True), "curves": dict.fromkeys(CURVE_NAMES, True)}


def tables():
    return {name: {field.name: str(field.type) for field in schema} for name, schema in SCHEMAS.items()}


def json_keys(cli, folder):
    """The keys that each command prints with --json, and the charts of a run, on synthetic data."""
    data = saved(lee_carter_world(["A", "B"], ["male", "female"]), folder)
    path = study_file(folder, data)
    points = saved(pd.DataFrame({"sex": ["male"], "age": [65]}), folder, "synthetic-points.csv")
    lines = {
        "init": ["init", data, "--output", "starter.toml"],
        "validate": ["validate", path],
        "draft": ["run", path, "--draft"],
        "run": ["run", path],
        "run unchanged": ["run", path, "--if-changed"],
        "approve": ["approve", "latest"],
        "run again": ["run", path, "--lookback", 25],
        "show": ["show"],
        "report": ["report"],
        "diff": ["diff", "approved", "latest"],
        "export": ["export", "--format", "csv"],
        "value": ["value", points, "--run", "latest", "--population", "A"],
        "rerun": ["rerun", "latest"],
        "sweep": ["sweep", path, "--lookbacks", "20,25"],
        "sweep --vary": ["sweep", path, "--vary", "model.name=cbd,lee_carter", "--set", "projection.paths=0"],
        "backtest": ["backtest", path, "--set", "backtest.paths=0"],
        "verify": ["verify"],
    }
    printed = {name: cli(*words, "--json").json for name, words in lines.items()}
    printed["runs"] = cli("runs", "--json").json[0]
    printed["failure"] = cli("show", "nothing", "--json", expect=2).json
    printed["charts"] = qxflow.open_run(printed["run again"]["run_id"]).charts
    exported = Path(printed["export"]["files"][0]).read_text(encoding="utf-8")
    printed["rates.csv"] = exported.partition("\n")[0].split(",")
    return {name: dict.fromkeys(keys, True) for name, keys in printed.items()}
