"""Describe a run: what went in, what computed it, and what its reader should know."""

import hashlib
import json
import platform
import re
import sys
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from importlib import import_module, metadata
from pathlib import Path

from qxflow._commit import commit
from qxflow.data_contracts.inputs.cells import Input
from qxflow.data_contracts.outputs.verdict import overall
from qxflow.data_contracts.study import settings_of
from qxflow.models.catalogue import is_built_in, plug_in_of
from qxflow.models.declaration import Model
from qxflow.models.fitting.layout import age_function
from qxflow.models.remarks import Remark, sentences
from qxflow.planning.plan import Plan
from qxflow.planning.study import Study
from qxflow.stages.outcome import Outcome
from qxflow.store.files import RUN_FORMAT, user
from qxflow.store.manifest import Attention, Environment, InputEntry, Manifest

_PACKAGES = "qxflow numpy scipy pandas pyarrow statsmodels pmdarima great-expectations prefect numpyro jax"
# A change to any of these can change a number, so it must miss the cache.
COMPUTING_PACKAGES = ("models", "data_contracts", "sources", "families", "planning", "stages")


@cache
def environment() -> Environment:
    """Describe the software: its packages' versions, and a hash of the code that computes."""
    packages = {}
    for name in _PACKAGES.split():
        with suppress(metadata.PackageNotFoundError):
            packages[name] = metadata.version(name)
    code = hashlib.sha256()
    for package in COMPUTING_PACKAGES:
        for path in sorted(Path(str(import_module(f"qxflow.{package}").__file__)).parent.rglob("*")):
            if path.suffix not in (".py", ".toml"):
                continue
            code.update(path.read_bytes().replace(b"\r\n", b"\n"))
    system = f"{platform.system()} {platform.machine()}"
    return {
        "packages": packages,
        "python": platform.python_version(),
        "platform": system,
        "code_sha256": code.hexdigest(),
    }


def installed_packages() -> dict[str, str]:
    """Give every installed package's version, from its folder's name, as reading its metadata is slow."""
    versions: dict[str, str] = {}
    for folder in (found for place in filter(None, sys.path) for found in Path(place).glob("*-*.dist-info")):
        name, _, version = folder.stem.rpartition("-")
        versions.setdefault(re.sub(r"[-_.]+", "-", name).lower(), version)
    return dict(sorted(versions.items()))


def _models(plan: Plan) -> list[Model]:
    others = [
        *(component.plan for component in plan.components),
        *([plan.challenger] if plan.challenger else []),
    ]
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
    """Hash all that decides a plan's numbers. A model that was only registered gives None."""
    foreign = [model for model in _models(plan) if not is_built_in(model.name)]
    if not all(plug_in_of(model.name) for model in foreign):
        return None
    settings, files = settings_of(plan.study), dict(plan.file_hashes)
    del settings["name"], settings["backtest"], settings["data"]["sources"]
    settings.get("nowcast", {}).pop("sources", None)
    # Thresholds only flag a run. Its challenger, and whether it may be approved, are part of it.
    settings["review"] = {key: settings["review"].get(key) for key in ("block", "challenger", "signers")}
    inputs: list[object] = [[_declared(model, plan), _plug_ins(plan)] for model in foreign]
    if more[:1] in (("simulate",), ("sample",)):  # these stages know nothing of a portfolio
        portfolio = ("basis", "experience", "valuation")
        settings = {key: value for key, value in settings.items() if key not in portfolio}
        files = {key: digest for key, digest in files.items() if not key.startswith(portfolio)}
    else:
        # An overlay that falls due must be said, though no number changes.
        overlays = (plan.study.basis.overlays if plan.study.basis else None) or ()
        inputs += [overlay.name for overlay in overlays if overlay.is_overdue]
        inputs += [
            values.tolist() for cells in plan.national_cells.values() for values in cells.values.values()
        ]
    text = json.dumps(
        [settings, plan.window.digest(), files, inputs, environment(), more], sort_keys=True, default=str
    )
    return hashlib.sha256(text.encode()).hexdigest()


def describe(kind: str, study: Study, plan: Plan, inputs: Sequence[Input], outcome: Outcome) -> Manifest:
    """Make a run's manifest, without what only the store can add."""
    manifest: Manifest = {
        "format_version": RUN_FORMAT,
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
        "model": (
            {"formula": plan.family.formula(plan.study.model.link), "description": plan.model.description}
            if plan.study.data.sources
            else {"formula": "q(x,t) = q(x,b) Π (1 - f(x,s))", "description": "The study's own tables."}
        ),
        "study": settings_of(plan.study),
        "study_as_given": settings_of(study),
        "seed": plan.study.projection.seed,
        "inputs": list(map(_entry, inputs)),
        "fingerprint": fingerprint(plan, kind),
        "user": user(),
        **environment(),
        "commit": commit(),
    }
    manifest["packages"] = manifest["packages"] | _plug_ins(plan)
    if provisional := plan.window.provisional_years:
        manifest["provisional_years"] = provisional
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
