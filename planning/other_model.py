"""A study under another model: a challenger, a member of an average, or of a sweep."""

from typing import Any

import numpy as np

from qxflow._errors import StudyError
from qxflow.data_contracts.inputs.cells import Dataset
from qxflow.data_contracts.inputs.coverage import FEWEST_YEARS
from qxflow.data_contracts.study import Study, changed
from qxflow.data_contracts.study.rules import (
    AVERAGE_KEYS,
    estimators_of,
    has_targets,
    inapplicable_keys,
    value_at,
)
from qxflow.data_contracts.study.sections import JUMP_OFFS, Exclusion
from qxflow.models.catalogue import find_model
from qxflow.models.declaration import TwoStageModel, is_pooled
from qxflow.planning.plan import Plan
from qxflow.planning.resolve import SAMPLER_DEFAULTS

_STACKING_YEARS = 10
_UNSAMPLED = dict.fromkeys([*SAMPLER_DEFAULTS, "model.family", "model.estimator"])


def same_cells(given: Study, plan: Plan, name: str, dataset: Dataset) -> dict[str, Any]:
    """What holds that model to the plan's targets, ages and years."""
    model, data, exclusions = find_model(name), plan.study.data, list(given.data.exclude or ())
    kept = ("data.ages", "data.sexes", "outputs.ages", "outputs.rate_ages", "outputs.valuation_year")
    changes = {key: value_at(plan.study, key) for key in kept}
    first, last = data.years[0], plan.fitted_years[1]
    if not (has_targets(model) or is_pooled(model) or isinstance(model, TwoStageModel)):  # it needs no group
        first, last = plan.fitted_years[0], max(map(plan.last_data_year, plan.targets))
        changes["data.populations"] = plan.targets
        exclusions = [
            own
            for own in exclusions
            if not own.population or dataset.find(own.population, data.aliases) in plan.targets
        ]
    elif last > data.years[1]:  # the targets have later years than their group
        changes["data.newest"] = True
        exclusions += [
            Exclusion(reason="later than data.years", population=other, years=(data.years[1] + 1, last))
            for other in data.populations
            if other not in plan.targets
        ]
    changes |= {"data.years": (first, last), "data.lookback": None}
    changes["data.exclude"] = [own.model_dump(exclude_none=True) for own in exclusions] or None
    return changes | {"projection.horizon": plan.projected_years[-1] - last}


def member_study(given: Study, plan: Plan, name: str, dataset: Dataset) -> Study:
    """A member takes each of the average's settings that applies to it."""
    model, own = (
        find_model(name),
        dict.fromkeys([*AVERAGE_KEYS, "model.link", "model.clip", "review.challenger", "backtest.models"]),
    )
    own |= dict.fromkeys(inapplicable_keys(given, model))
    if given.model.estimator != "bayesian" or "bayesian" not in estimators_of(model):
        own |= _UNSAMPLED
    if given.projection.jump_off == "fitted":
        own["projection.jump_off"] = None
    return changed(given, own | same_cells(given, plan, name, dataset) | {"model.name": name})


def stacking_origins(plan: Plan) -> list[int]:
    """The last years that count, of which each but the last is an origin for the later ones."""
    places = [plan.window.populations.index(name) for name in plan.targets]
    counted = plan.window.years[
        plan.window.shares((slice(None), slice(None)))[:, places].max(axis=(0, 1, 2)) >= 0.5
    ]
    count = plan.study.model.stacking_years or min(_STACKING_YEARS, len(counted) // 3)
    if not count or len(counted) - count < 2 * FEWEST_YEARS:
        raise StudyError(
            f"Stacking holds out {count} of {len(counted)} years, and needs {2 * FEWEST_YEARS} before them. "
            'Use a longer window, lower model.stacking_years, or set model.weights = "equal".'
        )
    return np.asarray(counted[-count - 1 :]).tolist()


def until(study: Study, plan: Plan, origin: int, end: int) -> Study:
    """The best estimate as it could have been made then. Maximum likelihood stands in for a sampler."""
    changes: dict[str, Any] = {
        "data.years": (plan.study.data.years[0], origin),
        "projection.horizon": end - origin,
    }
    changes |= dict.fromkeys(
        ["model.trend_end", "projection.excess", "outputs.valuation_year", "outputs.cohort_years"]
    )
    if study.projection.jump_off not in JUMP_OFFS:
        changes["projection.jump_off"] = None
    return changed(study, changes | _UNSAMPLED | {"projection.paths": 0})
