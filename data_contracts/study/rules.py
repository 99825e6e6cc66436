"""Which study keys go together."""

from collections.abc import Callable, Iterator
from typing import Any

from qxflow._errors import StudyError, suggest
from qxflow.data_contracts import limits
from qxflow.data_contracts.study.sections import JUMP_OFFS, Sections
from qxflow.models.catalogue import find_model
from qxflow.models.declaration import ImprovementModel, Model, TwoStageModel, has_cohort
from qxflow.models.process import parse_process

# No cohort needs more than this many years beyond the horizon.
_LIFETIME = 120
_LONGEST_SHOCK = 12

Applies = Callable[[Model, Sections], bool]
_LI_LEE: tuple[Applies, str] = (lambda model, _: model.name == "li_lee", 'model.name = "li_lee"')
_TWO_STAGE: tuple[Applies, str] = (
    lambda model, _: isinstance(model, TwoStageModel),
    "li_lee and augmented_common_factor; other models take dynamics.period",
)
_COHORT: tuple[Applies, str] = (lambda model, _: has_cohort(model), "models with a cohort term, such as apc")
_BAYESIAN: tuple[Applies, str] = (
    lambda _, study: study.model.estimator == "bayesian",
    'model.estimator = "bayesian"',
)
_APPLIES_TO = {
    "model.targets": (_LI_LEE[0], f"{_LI_LEE[1]}; other models project all of data.populations"),
    "model.target_years": (_LI_LEE[0], f"{_LI_LEE[1]}; other models take data.years"),
    "model.weak_deviation": (_TWO_STAGE[0], "li_lee and augmented_common_factor"),
    "dynamics.deviation": _TWO_STAGE,
    "dynamics.stationary": _TWO_STAGE,
    "dynamics.cohort": _COHORT,
    "dynamics.cohort_lookback": _COHORT,
    "model.chains": _BAYESIAN,
    "model.warmup": _BAYESIAN,
    "model.draws": _BAYESIAN,
    "model.validation_years": _BAYESIAN,
}
_NOT_BAYESIAN = ("dynamics.lookback", "dynamics.clean_outliers", "dynamics.pinned", "outputs.capital_refits")


def value_at(study: Sections, key: str) -> Any:
    section, name = key.split(".")
    return getattr(getattr(study, section), name)


def estimators_of(model: Model) -> tuple[str, ...]:
    """The estimators that a model takes, its default first."""
    if isinstance(model, ImprovementModel):
        return ("indirect", "direct")
    if model.name == "li_lee":
        return ("ml",)
    return ("ml", "least_squares", "bayesian") if model.name == "lee_carter" else ("ml", "least_squares")


def applies(key: str, model: Model, study: Sections) -> bool:
    return key not in _APPLIES_TO or _APPLIES_TO[key][0](model, study)


def inapplicable_keys(study: Sections, model: Model) -> list[str]:
    return [key for key in _APPLIES_TO if value_at(study, key) and not applies(key, model, study)]


def check_consistency(study: Sections) -> None:
    if problems := list(_problems(study)):
        raise StudyError("\n".join(problems))


def _problems(study: Sections) -> Iterator[str]:
    if study.model.name:
        yield from _model_problems(study, find_model(study.model.name))
    projection = study.projection
    if (size := projection.paths * (projection.horizon + _LIFETIME)) > limits.PATH_YEARS:
        yield (
            f"projection.paths x (projection.horizon + {_LIFETIME}) is {size:,}, above the limit of "
            f"{limits.PATH_YEARS:,}. Use fewer paths."
        )
    jump_off = projection.jump_off
    if jump_off and jump_off not in JUMP_OFFS and not any(mark in jump_off for mark in "./\\"):
        yield (
            f"projection.jump_off: {jump_off!r} is neither a method nor a file. "
            f"{suggest(jump_off, JUMP_OFFS)}"
        )
    if projection.excess and projection.excess.size is not None and projection.excess.years:
        yield "projection.excess takes a size, or years to measure it in, but not both."
    if 0 < study.outputs.capital_refits < 200:
        yield "outputs.capital_refits must be at least 200 to show a 99.5% point. 5000 is usual."
    if study.backtest.origins and study.backtest.first_window:
        yield "backtest takes origins or first_window, but not both."
    for source in study.data.sources:
        if not source.hmd and (source.vintage or source.secret):
            yield 'data.sources: vintage and secret belong to a download, such as { hmd = ["BEL"] }.'
    for first, last in study.data.shocks:
        if last - first >= _LONGEST_SHOCK:
            yield (
                f"data.shock_years: [{first}, {last}] is the whole range of {last - first + 1} years. For "
                f"two shocks write [[{first}, {first}], [{last}, {last}]]. For a long gap use data.exclude."
            )
    for exclusion in study.data.exclude or ():
        if not (exclusion.years or exclusion.ages):
            yield f"data.exclude ({exclusion.reason}): give the years or the ages to leave out."


def _model_problems(study: Sections, model: Model) -> Iterator[str]:
    for key in inapplicable_keys(study, model):
        yield f"{key} does not apply to {model.name}. It is for {_APPLIES_TO[key][1]}."
    estimator, link = study.model.estimator, study.model.link
    if estimator and estimator not in estimators_of(model):
        yield f"model.estimator: {model.name} takes {' or '.join(estimators_of(model))}, not {estimator}."
    if study.model.family == "negative_binomial" and estimator != "bayesian":
        yield (
            'model.family = "negative_binomial" needs model.name = "lee_carter" and model.estimator = '
            '"bayesian".'
        )
    if link == "logit" and (
        isinstance(model, ImprovementModel) or estimator in ("least_squares", "bayesian")
    ):
        yield f'model.link: {estimator or model.name} works on log rates. Remove the key, or use "log".'
    if study.model.family and (link == "logit" or estimator == "least_squares"):
        yield "model.family belongs to the log link with a likelihood. Remove it: the logit link is binomial."
    if estimator == "bayesian":
        unsuited = [key for key in _NOT_BAYESIAN if value_at(study, key)]
        for key in unsuited + (["dynamics.period"] if study.dynamics.period not in (None, "RWD") else []):
            yield f"{key} does not apply to the bayesian estimator, whose random walk is part of the model."
    deviation = study.dynamics.deviation
    for name in deviation.values() if isinstance(deviation, dict) else [deviation] if deviation else []:
        process = parse_process(name)
        if study.dynamics.stationary and (process.d or process.family == "VARI"):
            yield (
                f"dynamics.stationary cannot make {name} revert. Use ARp.j, ARIMA(p,0,q) or auto for the "
                "deviation."
            )
