"""Fill in every default of a study from its data and its model."""

from pathlib import Path
from typing import Any

from qxflow._errors import DataError, StudyError, spans
from qxflow.data_contracts.inputs import coverage
from qxflow.data_contracts.inputs.cells import Dataset
from qxflow.data_contracts.inputs.findings import Finding
from qxflow.data_contracts.inputs.window import Basis
from qxflow.data_contracts.study import Study, changed
from qxflow.data_contracts.study.file import locate
from qxflow.data_contracts.study.resolved import ScopedStudy, narrowed
from qxflow.data_contracts.study.rules import estimators_of, has_targets, inapplicable_keys, value_at
from qxflow.models.catalogue import find_model
from qxflow.models.declaration import (
    AverageModel,
    ClosedFormModel,
    ImprovementModel,
    Model,
    TwoStageModel,
    has_cohort,
    is_pooled,
)

SAMPLER_DEFAULTS = {"model.chains": 4, "model.warmup": 200, "model.draws": 4000, "model.validation_years": 0}


def resolve(
    study: Study, dataset: Dataset, findings: list[Finding]
) -> tuple[ScopedStudy, Basis, dict[str, int]]:
    """Also the last year of each population that may keep its own. Resolving twice changes nothing."""
    members = coverage.choose_members(dataset, study.data, findings)
    populations, sexes = (list(dict.fromkeys(member[place] for member in members)) for place in (0, 1))
    named = find_model(study.model.name) if study.model.name else None
    on_logs = study.model.estimator == "least_squares"
    basis = coverage.choose_basis(
        members, not on_logs and (study.model.link or (named and named.link)) == "logit"
    )
    model = named or find_model(
        "li_lee" if len(populations) > 1 and basis == "counts" and not study.model.estimator else "lee_carter"
    )
    _require_suitable(model, study, basis, len(populations))
    ages = coverage.choose_ages(members, basis, study.data.ages, findings)
    observed = coverage.years_held(members, basis, ages)
    held = coverage.with_ragged_ends(observed) if study.data.newest else observed
    years = coverage.choose_years(held, study.data, findings)
    ends = coverage.own_last_years(observed, years, findings) if study.data.newest else {}

    fixed: dict[str, Any] = {
        "data.populations": populations,
        "data.sexes": sexes,
        "data.ages": ages,
        "data.years": years,
    }
    fixed["data.synthetic"] = study.data.synthetic or dataset.synthetic or None
    if study.review.signers:  # an approval may come from another folder
        fixed["review.signers"] = locate(study.review.signers, Path.cwd())
    if has_targets(model):
        fixed["model.targets"] = coverage.choose_among(
            "model.targets", study.model.targets or populations, dataset, populations, study.data
        )
    if model.name == "li_lee":
        fixed["model.target_years"] = _target_years(study, years, held, fixed["model.targets"])
    fixed["projection.uncertainty"] = (
        "historical" if isinstance(model, ClosedFormModel) else study.projection.uncertainty
    )
    defaults = _model_defaults(model, study, basis)
    unset = {key: value for key, value in defaults.items() if value_at(study, key) is None}
    return narrowed(changed(study, unset | fixed), ScopedStudy), basis, ends


def _require_suitable(model: Model, study: Study, basis: Basis, populations: int) -> None:
    if populations < 2 and (is_pooled(model) or isinstance(model, TwoStageModel)):
        raise StudyError(
            f'{model.name} needs two or more populations. For one, use model.name = "lee_carter".'
        )
    if basis != "counts" and (
        (has_targets(model) and not isinstance(model, AverageModel))
        or study.model.estimator == "bayesian"
        or study.model.family
    ):
        raise DataError(
            f"{study.model.family or study.model.estimator or model.name} needs deaths and exposures, and "
            "the data hold rates only. Add the exposures to data.sources, or use lee_carter, "
            "common_age_effect or augmented_common_factor with their default estimator."
        )


def _target_years(
    study: Study, years: tuple[int, int], held: dict[str, set[int]], targets: list[str]
) -> tuple[int, int]:
    first, last = study.model.target_years or years
    if first < years[0] and not study.data.lookback:
        raise StudyError(
            f"model.target_years starts in {first}, before the group's {years[0]}. Start data.years "
            "earlier, or the target later."
        )
    first = max(first, years[0])
    if min(last, years[1]) - first + 1 < coverage.FEWEST_YEARS:
        raise StudyError(
            f"model.target_years must share at least {coverage.FEWEST_YEARS} years with the group's "
            f"{spans(range(years[0], years[1] + 1))}."
        )
    coverage.require_years("model.target_years", (first, last), held, targets)
    return first, last


def _model_defaults(model: Model, study: Study, basis: Basis) -> dict[str, Any]:
    if isinstance(model, ClosedFormModel):
        own = {
            "model.name": model.name,
            "model.link": "log",
            "model.estimator": "closed_form",
            "model.clip": 0,
        }
        return own | {"projection.jump_off": "fitted"}
    if isinstance(model, AverageModel):  # each of these leaves the members their own defaults
        neutral = {
            "model.link": "log",
            "model.estimator": "ml",
            "model.clip": 0,
            "projection.jump_off": "fitted",
        }
        return neutral | {"model.name": model.name, "model.weights": "equal"}
    improvement = isinstance(model, ImprovementModel)
    estimator: str | None = study.model.estimator
    on_logs = improvement or estimator in ("least_squares", "bayesian") or study.model.family
    link = study.model.link or ("log" if on_logs else "logit" if basis == "qx" else model.link)
    rates_only = basis != "counts" and link == "log" and not improvement
    if rates_only and estimator == "ml":
        raise DataError(
            "The Poisson likelihood needs deaths and exposures. For rates, use model.estimator = "
            '"least_squares".'
        )
    estimator = estimator or ("least_squares" if rates_only else estimators_of(model)[0])
    apart = model.name in ("augmented_common_factor", "common_age_effect")
    defaults: dict[str, Any] = {
        "model.name": model.name,
        "model.link": link,
        "model.estimator": estimator,
        "model.clip": model.clip,
        "dynamics.period": "RWD" if estimator == "bayesian" else model.period,
        "dynamics.method": "separate" if apart else "port",
        "projection.jump_off": "observed" if improvement else "fitted",
    }
    if link == "log" and basis == "counts" and estimator != "least_squares":
        defaults["model.family"] = "poisson"
    if isinstance(model, TwoStageModel):
        reverting = "AR1.1" if study.dynamics.stationary else None
        defaults["dynamics.deviation"] = (
            model.deviation_process or reverting or study.dynamics.period or model.period
        )
    if has_cohort(model):
        defaults["dynamics.cohort"] = model.cohort
    return defaults | (SAMPLER_DEFAULTS if estimator == "bayesian" else {})


def model_changes(study: Study, name: str) -> dict[str, Any]:
    """What gives the study another model, on that model's own defaults."""
    if name == study.model.name:
        return {}
    own = ["link", "clip", "family", "estimator", "chains", "warmup", "draws", "validation_years"]
    keys = [f"model.{key}" for key in own] + [
        f"dynamics.{key}" for key in ("period", "deviation", "cohort", "method", "pinned")
    ]
    keys += list(inapplicable_keys(study, find_model(name)))
    return dict.fromkeys([*keys, "outputs.capital_refits"]) | {"model.name": name}
