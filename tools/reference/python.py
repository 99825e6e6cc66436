"""The public API, from its signatures and docstrings."""

import inspect
import re
import textwrap
from collections.abc import Iterator
from typing import Any

import qxflow
from tools.reference.markdown import code_list, table

_ORDER = (
    "fit", "Fit", "Forecast", "Simulation", "life_table", "Study", "project", "run", "open_run", "Result",
    "Run", "read", "nowcast", "value", "stress", "exposure", "graduate", "Graduation", "fit_curve",
    "CurveFit", "Model", "Term", "register_model", "QxflowError",
)  # fmt: skip


def markdown() -> str:
    names = [*_ORDER, *(name for name in qxflow.__all__ if name not in _ORDER)]
    return "\n\n".join(filter(None, (part for name in names for part in _entry(name, getattr(qxflow, name)))))


def _entry(name: str, thing: Any) -> Iterator[str]:
    yield f"## {name}"
    yield from _described(name, thing)
    if not inspect.isclass(thing):
        return
    # A class shows what it adds to the nearest public one, and so all that it has from internal ones.
    bases = [base for base in thing.__mro__ if base.__module__.startswith("qxflow._")] or [thing]
    public = [base for base in bases[1:] if base.__name__ in qxflow.__all__]
    if public and not issubclass(thing, Exception):
        yield f"It has all that [{public[0].__name__}](#{public[0].__name__.lower()}) has."
    members = {
        key: value
        for base in bases[: bases.index(public[0]) if public else None]
        for key, value in vars(base).items()
        if key[0] != "_"
    }
    if hasattr(thing, "__dataclass_fields__") and "Args:" not in thing.__doc__:
        yield f"It has {code_list(key for key in thing.__dataclass_fields__ if key[0] != '_')}."
    documented = {key: value for key, value in members.items() if inspect.getdoc(value)}
    properties = {key: value for key, value in documented.items() if isinstance(value, property)}
    yield table(
        ["attribute", "meaning"], ([f"`{key}`", inspect.getdoc(value)] for key, value in properties.items())
    )
    for key, value in documented.items():
        if isinstance(value, classmethod) or inspect.isfunction(value):
            yield f"### {name}.{key}"
            yield from _described(key, getattr(thing, key))


def _described(name: str, thing: Any) -> Iterator[str]:
    if not inspect.isclass(thing):
        parameters = inspect.signature(thing).parameters.values()
        plain = [item.replace(annotation=item.empty) for item in parameters if item.name != "self"]
        call = textwrap.wrap(f"{name}{inspect.Signature(plain)}", 100, subsequent_indent="    ")
        yield "\n".join(["```text", *call, "```"])
    text, *sections = re.split(r"^(\w+):\n", inspect.getdoc(thing) or "", flags=re.MULTILINE)
    yield text.strip()
    for title, body in zip(sections[::2], map(textwrap.dedent, sections[1::2]), strict=True):
        if title == "Example":
            yield f"```pycon\n{body.strip()}\n```"
        else:
            rows = (line.split(": ", 1) for line in re.sub(r"\n +", " ", body).strip().splitlines())
            header = "argument" if title == "Args" else title.lower()
            yield table([header, "meaning"], ([f"`{key}`", meaning] for key, meaning in rows))
