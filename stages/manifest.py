"""Describe a run: what went in, what computed it, and what its reader should know."""

import hashlib
import json
import platform
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from importlib import metadata
from pathlib import Path

from qxflow import data_contracts, models, sources, stages
from qxflow.data_contracts.inputs.cells import Input
from qxflow.data_contracts.outputs.verdict import overall
from qxflow.data_contracts.study import Study, settings_of
from qxflow.models.catalogue import is_built_in, plug_in_of
from qxflow.models.declaration import ImprovementModel, Model
from qxflow.models.fitting.layout import age_function
from qxflow.models.remarks import Remark, sentences
from qxflow.planning.plan import Plan
from qxflow.stages.outcome import Outcome
from qxflow.store.files import FORMAT_VERSION, user
from qxflow.store.manifest import Attention, Environment, InputEntry, Manifest

_PACKAGES = "qxflow numpy scipy pandas pyarrow statsmodels pmdarima great-expectations prefect numpyro jax"


@cache
def environment() -> Environment:
    packages = {}
    for name in _PACKAGES.split():
        with suppress(metadata.PackageNotFoundError):
            packages[name] = metadata.version(name)
    code = hashlib.sha256()
    for package in (models, data_contracts, sources, stages):
        for path in sorted(Path(str(package.__file__)).parent.rglob("*.py")):
            code.update(path.read_bytes().replace(b"\r\n", b"\n"))
    system = f"{platform.system()} {platform.machine()}"
    return {
        "packages": packages,
        "python": platform.python_version(),
        "platform": system,
        "code_sha256": code.hexdigest(),
    }


def _models(plan: Plan) -> list[Model]:
    others = [*plan.members, *([plan.challenger] if plan.challenger else [])]
    return [plan.model, *(model for other in others for model in _models(other))]


def _plug_ins(plan: Plan) -> dict[str, str]:
    """The packages that the study's models come from, with their versions."""
    names = [*(model.name for model in _models(plan)), *(plan.study.backtest.models or ())]
    return {
        point.dist.name: point.dist.version for name in names if (point := plug_in_of(name)) and point.dist
    }


def _declared(model: Model, plan: Plan) -> list[object]:
    """All of a plug-in that a number can depend on, as its code may change under one version."""
    terms = [
        [
            replace(term, age=None) if callable(term.age) else term,
            age_function(model, number, plan.window.ages).tolist(),
        ]
        for number, term in enumerate(model.terms)
    ]
    return [terms, {name: value for name, value in vars(model).items() if name != "terms"}]


def fingerprint(plan: Plan, *more: object) -> str | None:
    """Equal for plans that must give equal numbers. None for a model that was only registered."""
    own = [model for model in _models(plan) if not is_built_in(model.name)]
    if not all(plug_in_of(model.name) for model in own):
        return None
    settings = settings_of(plan.study)
    del settings["name"], settings["backtest"], settings["data"]["sources"]
    # Thresholds only flag a run. Its challenger, and whether it may be approved, are part of it.
    settings["review"] = {key: settings["review"].get(key) for key in ("block", "challenger", "signers")}
    given = [
        [*member, cells.keys.tolist(), *(values.tolist() for values in cells.values.values())]
        for member, cells in plan.given_rates.items()
    ]
    given += [[sex, by_age.tolist()] for sex, by_age in (plan.given_excess or {}).items()]
    given += [[_declared(model, plan), _plug_ins(plan)] for model in own]
    if more[:1] in (("simulate",), ("sample",)):  # these stages know nothing of a portfolio
        settings = {
            key: own for key, own in settings.items() if key not in ("basis", "experience", "valuation")
        }
    elif plan.portfolio:
        observed = [values.tolist() for cells in plan.observed.values() for values in cells.values.values()]
        given.append([plan.portfolio.digests, observed if plan.portfolio.experience else None])
    text = json.dumps(
        [settings, plan.window.digest(), given, environment(), more], sort_keys=True, default=str
    )
    return hashlib.sha256(text.encode()).hexdigest()


def describe(kind: str, given: Study, plan: Plan, inputs: Sequence[Input], outcome: Outcome) -> Manifest:
    link, model = plan.study.model.link, plan.model
    left = (
        "ln m(x,t-1) - ln m(x,t)"
        if isinstance(model, ImprovementModel)
        else "ln m(x,t)"
        if link == "log"
        else "logit q(x,t)"
    )
    manifest: Manifest = {
        "format_version": FORMAT_VERSION,
        "kind": kind,
        "name": plan.study.name,
        "status": "partial" if outcome.partial else "complete",
        "synthetic": bool(plan.study.data.synthetic),
        "warnings": sentences(outcome.remarks, warning=True),
        "attention": [
            _attributed(remark, plan) for remark in dict.fromkeys(outcome.remarks) if remark.warning
        ],
        "notes": sentences(outcome.remarks, warning=False),
        "first_projected_year": plan.projected_years[0],
        "last_years": plan.window.last_years | {name: plan.last_data_year(name) for name in plan.targets},
        "model": {
            "formula": f"{left} = {model.formula or 'the declared terms'}",
            "description": model.description,
        },
        "study": settings_of(plan.study),
        "study_as_given": settings_of(given),
        "seed": plan.study.projection.seed,
        "inputs": list(map(_entry, inputs)),
        "fingerprint": fingerprint(plan, kind),
        "user": user(),
        **environment(),
    }
    manifest["packages"] = manifest["packages"] | _plug_ins(plan)
    if "verdict" in outcome.tables:
        manifest["verdict"] = overall(outcome.tables["verdict"])
    return manifest


def _entry(file: Input) -> InputEntry:
    entry: InputEntry = {"source": file.source, "name": file.name, "sha256": file.sha256, "bytes": file.size}
    if file.role:
        entry["role"] = file.role
    if file.original_sha256:
        entry["original_sha256"] = file.original_sha256
    entry["control_totals"] = [
        {"name": totals.name, "lines": dict(totals.lines), "sums": dict(totals.sums)}
        for totals in file.control_totals
    ]
    return entry


def _attributed(remark: Remark, plan: Plan) -> Attention:
    names = (remark.subject, remark.subject.rpartition(" ")[0])
    population = next((name for name in names if name in plan.window.populations), None)
    return {"population": population, "subject": remark.subject, "text": remark.text, "detail": remark.detail}
