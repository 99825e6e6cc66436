"""The part of a sweep that varies any study keys."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

from qxflow._errors import QxflowError, StudyError
from qxflow.data_contracts.inputs.cells import Dataset
from qxflow.data_contracts.outputs.tables import Tables
from qxflow.data_contracts.study import Study
from qxflow.flows.wiring import call, finish, spread
from qxflow.planning.plan import Plan
from qxflow.planning.variations import variants_of
from qxflow.stages.analyses import variations
from qxflow.stages.analyses.variations import Prepared, reading_of
from qxflow.stages.jobs import Result, job
from qxflow.stages.manifest import describe
from qxflow.stages.validate import contract_of, inherit_checks
from qxflow.store.attempt import Attempt, CancelledError, attempt
from qxflow.store.files import StoreError
from qxflow.store.manifest import Manifest
from qxflow.store.record import StoredRun
from qxflow.tasks import compute, data

# Given a member's label and its study, its data.
Reader = Callable[[str, Study], Dataset]


def run_variations(
    given: Study, dataset: Dataset, parent: Attempt, vary: Sequence[str], read: Reader, fresh: bool = False
) -> tuple[Manifest, Tables]:
    variants, datasets, members = variants_of(vary), {reading_of(given): dataset}, dict[str, Prepared | str]()
    for variant in variants:

        def data_of(study: Study, label: str = str(variant)) -> Dataset:
            if reading_of(study) not in datasets:
                datasets[reading_of(study)] = read(label, study)
            return datasets[reading_of(study)]

        members[str(variant)] = _or_reason(partial(variations.prepare, given, variant, data_of))
    members |= variations.in_one_year(_runnable(members), list(variants[0].changes))
    checked: dict[object, Plan] = {}
    for label, own in _runnable(members).items():
        members[label] = _or_reason(partial(_validated, own, checked))
    runnable = _runnable(members)
    runs: dict[str, StoredRun | str] = {label: own for label, own in members.items() if isinstance(own, str)}
    outcomes = spread([job(label, compute.tried_member, own.plan, fresh) for label, own in runnable.items()])
    for (label, own), outcome in zip(runnable.items(), outcomes, strict=True):
        if isinstance(outcome, str):
            runs[label] = outcome
            continue
        manifest = describe("projection", own.study, own.plan, own.dataset.inputs, outcome)
        runs[label] = _or_reason(partial(_stored, parent, manifest, outcome.tables))
    if not (stored := {label: run.id for label, run in runs.items() if not isinstance(run, str)}):
        raise StudyError(f"No member of the sweep can run. {variants[0]}: {runs[str(variants[0])]}")
    outcome = variations.summarise(variants, runs)
    manifest = describe("sweep", given, runnable[next(iter(stored))].plan, dataset.inputs, outcome)
    for label in stored:
        manifest["packages"] |= parent.store.open(stored[label]).manifest["packages"]
    return manifest | {"vary": list(vary), "members": stored}, outcome.tables


def _or_reason(step: Callable[[], Result]) -> Result | str:
    try:
        return step()
    except QxflowError as error:
        if isinstance(error, CancelledError | StoreError):
            raise
        return str(error)


def _runnable(members: dict[str, Prepared | str]) -> dict[str, Prepared]:
    return {label: own for label, own in members.items() if not isinstance(own, str)}


def _validated(own: Prepared, checked: dict[object, Plan]) -> Prepared:
    """Cells that have met the contract are not held to it again."""
    if (key := contract_of(own.plan)) in checked:
        return replace(own, plan=inherit_checks(own.plan, checked[key], own.dataset))
    checked[key] = call(data.validate, own.plan, own.dataset)
    return replace(own, plan=checked[key])


def _stored(parent: Attempt, manifest: Manifest, tables: Tables) -> StoredRun:
    with attempt(parent.store, manifest["name"], "projection") as member:
        return finish(member, manifest | {"parent": parent.id, "review": []}, tables)
