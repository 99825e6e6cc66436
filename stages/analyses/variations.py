"""One study under a grid of choices, and what each choice does."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from qxflow._errors import QxflowError
from qxflow.data_contracts.inputs.cells import Dataset
from qxflow.data_contracts.outputs.tables import from_rows
from qxflow.data_contracts.study import Study, changed
from qxflow.data_contracts.study.rules import AVERAGE_KEYS, value_at
from qxflow.models.remarks import Remark
from qxflow.planning.make import make_plan
from qxflow.planning.other_model import same_cells
from qxflow.planning.plan import Plan
from qxflow.planning.resolve import model_changes
from qxflow.planning.variations import Variant
from qxflow.reports.analyses.choices import member_title
from qxflow.stages.analyses.sweep import figures_of
from qxflow.stages.outcome import Outcome
from qxflow.store.manifest import fails_verdict
from qxflow.store.record import StoredRun

_COMPARED = ("cohort_life_expectancy", "annuity", "liabilities")
# These shape the window, so they come before a change of model.
_OF_THE_WINDOW = ("model.targets", "model.trend_end")


@dataclass(frozen=True)
class Prepared:
    study: Study
    dataset: Dataset
    plan: Plan


def reading_of(study: Study) -> str:
    """Equal for studies whose files are read alike."""
    keys = ("data.sources", "data.populations", "data.aliases", "projection.excess", "outputs.interest")
    file = str(study.projection.jump_off) * any(mark in str(study.projection.jump_off) for mark in "./\\")
    return repr(
        [*(value_at(study, key) for key in keys), file, study.basis, study.experience, study.valuation]
    )


def prepare(given: Study, variant: Variant, read: Callable[[Study], Dataset]) -> Prepared:
    """Another model runs on the same cells, with its own defaults for what the choices leave open."""
    changes = {key: value for key, value in variant.changes.items() if key not in AVERAGE_KEYS}
    name = changes.get("model.name") or given.model.name
    averaged = {
        key: value
        for key, value in variant.changes.items()
        if key in AVERAGE_KEYS and (name == "average" or "model.name" not in changes)
    }
    study = changed(
        given,
        {"review.challenger": None}
        | {
            key: value
            for key, value in changes.items()
            if not key.startswith(("model.", "dynamics.")) or key in _OF_THE_WINDOW
        },
    )
    dataset = read(study)
    own = {
        key: value
        for key, value in changes.items()
        if key.startswith(("model.", "dynamics.", "projection."))
        and key not in (*_OF_THE_WINDOW, "projection.horizon")
    } | averaged
    if changes.get("model.name") and name != (plan := make_plan(study, dataset)).model.name:
        hinted = study.model_copy(
            update={
                "model": study.model.model_copy(
                    update={
                        "name": plan.model.name,
                        "members": averaged.get("model.members") or study.model.members,
                    }
                )
            }
        )
        own = model_changes(hinted, str(name)) | same_cells(study, plan, str(name), dataset) | own
    study = changed(study, own)
    return Prepared(study, dataset, make_plan(study, dataset))


def in_one_year(
    members: Mapping[str, Prepared], varied: Sequence[str]
) -> Iterator[tuple[str, Prepared | str]]:
    """Members whose data end earlier are valued in the others' year, so that time itself is no effect."""
    year = max((own.plan.study.outputs.valuation_year for own in members.values()), default=0)
    for label, own in members.items():
        if own.plan.study.outputs.valuation_year != year and "outputs.valuation_year" not in varied:
            try:
                study = changed(own.study, {"outputs.valuation_year": year})
                yield label, Prepared(study, own.dataset, make_plan(study, own.dataset))
            except QxflowError as error:
                yield label, str(error)


def summarise(variants: Sequence[Variant], members: Mapping[str, StoredRun | str]) -> Outcome:
    """A member that could not run is the reason why."""
    rows, remarks = list[dict[str, Any]](), list[Remark]()
    stored = {label: run for label, run in members.items() if not isinstance(run, str)}
    figures = {label: figures_of(run) for label, run in stored.items()}
    targets = [{row["population"] for row in own} for own in figures.values()]
    shared = set.intersection(*targets) or set.union(*targets)
    warned: dict[str, dict[str, str]] = {}
    for variant in variants:
        label, run = str(variant), members[str(variant)]
        if isinstance(run, str):
            rows.append({"choices": label, "problem": run, "stable": False})
            remarks.append(Remark(f"cannot run. {run}", member_title(variant)))
            continue
        own = [
            row | {"choices": label, "run_id": run.id}
            for row in figures[label]
            if row["population"] in shared or row["measure"] == "liabilities"
        ]
        study = run.manifest["study"]
        # Another model ignores an average's keys, so it tells nothing of their effect.
        by = {
            key: variants[0].choices[key]
            if key in AVERAGE_KEYS and study["model"]["name"] != "average"
            else choice
            for key, choice in variant.choices.items()
        }
        rows += [row | {"lookback": study["data"].get("lookback"), "by": by} for row in own]
        for text in () if fails_verdict(run.manifest) else run.manifest["warnings"]:
            # Members word one warning with their own years and figures, which come after its first sentence.
            warned.setdefault(text.partition(". ")[0], {}).setdefault(member_title(variant), text)
    failing = list(dict.fromkeys(row["choices"] for row in rows if row.get("verdict") == "fail"))
    if failing:
        remarks.insert(
            0,
            Remark(
                f"{len(failing)} of {len(variants)} members fail the verdict. They are marked, and left out "
                f"of the effects."
            ),
        )
    for said in sorted(warned.values(), key=len, reverse=True):
        label, text = next(iter(said.items()))
        whose = label if len(said) == 1 else f"{len(said)} members, such as {label}"
        everyone = list(said.values()) == [text] * len(stored)
        remarks.append(Remark(text if everyone else f"With {whose}. {text}"))
    failed = {(row["choices"], row["population"]) for row in rows if row.get("verdict") == "fail"}
    usable = pd.DataFrame(
        [
            row
            for row in rows
            if row.get("measure") in _COMPARED and (row["choices"], row["population"]) not in failed
        ]
    )
    effects = [] if usable.empty else list(_effects(usable))
    return Outcome(
        {"sweep": from_rows("sweep", rows), "effects": from_rows("effects", effects)}, tuple(remarks)
    )


def _effects(rows: pd.DataFrame) -> Iterator[dict[str, Any]]:
    """Against each key's first usable choice, by least squares on a sum of effects.

    On a whole grid that is the mean difference. An effect that the usable members cannot tell has no value.
    """
    valued = rows.measure == "liabilities"
    if valued.any():  # it is one portfolio, whichever population it follows
        rows = rows.assign(population=rows.population.mask(valued, rows.population[valued].iloc[0]))
    for (population, sex, measure, age), own in rows.reindex(
        columns=["population", "sex", "measure", "age", "by", "value"]
    ).groupby(["population", "sex", "measure", "age"], sort=False, dropna=False):
        chosen = pd.DataFrame(list(own.by))
        levels = [(key, choice) for key in chosen for choice in chosen[key].unique()]
        later = [(key, choice) for key, choice in levels if choice != chosen[key][0]]
        design = np.column_stack([np.ones(len(own)), *(chosen[key] == choice for key, choice in later)])
        inverse = np.linalg.pinv(design)
        found = np.where(np.isclose((inverse @ design).diagonal(), 1), inverse @ own.value.to_numpy(), np.nan)
        effects, who = (
            dict(zip(later, found[1:], strict=True)),
            {
                "population": population,
                "sex": sex,
                "measure": measure,
                "age": None if pd.isna(age) else int(age),
            },
        )
        for key, choice in levels:
            first, others = chosen[key][0], [other for other in chosen if other != key]
            pairs = own.value.groupby(
                [*(chosen[other].to_numpy() for other in others), np.zeros(len(own)), chosen[key].to_numpy()]
            )
            values = pairs.mean().unstack()
            gaps, alone = values[choice] - values[first], chosen[key].nunique() == 1
            effect = np.nan if alone else effects.get((key, choice), 0.0)
            yield who | {
                "key": key,
                "choice": choice,
                "effect": effect,
                "least": gaps.min(),
                "most": gaps.max(),
            }
