"""Which study keys go together."""

from collections.abc import Callable, Iterator
from typing import Any

from qxflow._errors import StudyError, suggest
from qxflow.data_contracts import limits
from qxflow.data_contracts.study.sections import JUMP_OFFS, Sections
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
_AVERAGED: tuple[Applies, str] = (
    lambda model, study: "average" in (model.name, study.review.challenger, *(study.backtest.models or ())),
    'model.name = "average"',
)
AVERAGE_KEYS = ("model.members", "model.weights", "model.stacking_years")
# Each member of an average has its own, by default.
_NOT_AVERAGED = (
    "model.clip",
    "model.target_years",
    "model.validation_years",
    "dynamics.pinned",
)
_APPLIES_TO = {
    **dict.fromkeys(AVERAGE_KEYS, _AVERAGED),
    "model.targets": (
        lambda model, _: has_targets(model),
        "li_lee, cohort_fade and average; other models project all of data.populations",
    ),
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
_NOT_BAYESIAN = (
    "dynamics.lookback",
    "dynamics.cohort_lookback",
    "dynamics.clean_outliers",
    "dynamics.pinned",
    "outputs.capital_refits",
)


# What a closed-form model cannot take: the values that it does take, and the reason.
_NO_DYNAMICS = "it has no time series to estimate"
_NOT_CLOSED_FORM: dict[str, tuple[tuple[object, ...], str]] = {
    "model.link": (("log",), "it works on log rates"),
    "model.clip": ((), "it smooths over generations, and gives thin ones the long-run pace"),
    "model.family": ((), "it has no likelihood"),
    **{f"dynamics.{key}": ((), _NO_DYNAMICS) for key in ("period", "pinned", "method", "clean_outliers")},
    "dynamics.lookback": ((), f"{_NO_DYNAMICS}; data.lookback shortens its window"),
    "outputs.capital_refits": ((), "the value-at-risk needs a model whose next year can be simulated"),
}


def has_targets(model: Model) -> bool:
    """Whether some populations can be projected, in a group of more."""
    return model.name == "li_lee" or isinstance(model, ClosedFormModel | AverageModel)


def _unsuited_to_closed_form(study: Sections) -> dict[str, str]:
    found = {
        key: why
        for key, (taken, why) in _NOT_CLOSED_FORM.items()
        if value_at(study, key) not in (None, 0, *taken)
    }
    projection = study.projection
    if projection.long_term and projection.long_term.cohort_years:
        found["projection.long_term.cohort_years"] = "it fades along generations by itself"
    if projection.jump_off == "adjusted":
        found["projection.jump_off"] = "its own jump-off is a smoothed observed level already"
    if "uncertainty" in projection.model_fields_set and projection.uncertainty != "historical":
        found["projection.uncertainty"] = 'it has no shocks of its own, so its bands are "historical"'
    return found


def value_at(study: Sections, key: str) -> Any:
    value: Any = study
    for name in key.split("."):
        value = getattr(value, name) if value else None
    return value


def estimators_of(model: Model) -> tuple[str, ...]:
    """The estimators that a model takes, its default first."""
    if isinstance(model, ImprovementModel):
        return ("indirect", "direct")
    if isinstance(model, ClosedFormModel):
        return ("closed_form",)
    if isinstance(model, AverageModel):
        return ("ml", "bayesian")
    if model.name == "li_lee":
        return ("ml",)
    alone = not (is_pooled(model) or isinstance(model, TwoStageModel))
    return ("ml", "least_squares", "bayesian") if alone else ("ml", "least_squares")


def applies(key: str, model: Model, study: Sections) -> bool:
    if isinstance(model, ClosedFormModel) and key in _NOT_CLOSED_FORM:
        return False
    return key not in _APPLIES_TO or _APPLIES_TO[key][0](model, study)


def inapplicable_keys(study: Sections, model: Model) -> dict[str, str]:
    """The keys that are set, and that this model cannot take, each with what to say of it."""
    found = {
        key: f"It is for {which}."
        for key, (suits, which) in _APPLIES_TO.items()
        if value_at(study, key) and not suits(model, study)
    }
    if isinstance(model, AverageModel):
        members = [find_model(name) for name in study.model.members or ()]
        found = {
            key: text
            for key, text in found.items()
            if members and not any(applies(key, own, study) for own in members)
        }
        refused = [key for key in _NOT_AVERAGED if value_at(study, key)] + ["model.link"] * (
            study.model.link == "logit"
        )
        found |= dict.fromkeys(refused, "Remove it: the members of an average keep their own defaults.")
        if study.outputs.capital_refits:
            found["outputs.capital_refits"] = "Remove it: the value-at-risk refits one model, and no average."
    if isinstance(model, ClosedFormModel):
        found |= {key: f"Remove it: {why}." for key, why in _unsuited_to_closed_form(study).items()}
    return found


def check_consistency(study: Sections) -> None:
    if problems := list(_problems(study)):
        raise StudyError("\n".join(problems))


def _problems(study: Sections) -> Iterator[str]:
    if study.model.name:
        yield from _model_problems(study, find_model(study.model.name))
    yield from _average_problems(study)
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
    if projection.excess and projection.excess.year and projection.excess.size is None:
        yield "projection.excess.year dates a given size. To measure the excess, use projection.excess.years."
    yield from _portfolio_problems(study)
    if 0 < study.outputs.capital_refits < 200:
        yield "outputs.capital_refits must be at least 200 to show a 99.5% point. 5000 is usual."
    if study.backtest.origins and study.backtest.first_window:
        yield "backtest takes origins or first_window, but not both."
    for source in study.data.sources:
        if source.hmd and source.eurostat:
            yield "data.sources: list hmd and eurostat as two sources."
        if (source.vintage and not source.downloads) or (source.secret and not source.hmd):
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


def _average_problems(study: Sections) -> Iterator[str]:
    model, members = study.model, study.model.members or ()
    named = "average" in (model.name, study.review.challenger, *(study.backtest.models or ()))
    if named and (len(members) < 2 or "average" in members):
        yield 'An average needs two or more other models, as in model.members = ["lee_carter", "cbd"].'
    if not named and not model.name and any(value_at(study, key) for key in AVERAGE_KEYS):
        yield 'model.members and model.weights are for model.name = "average".'
    if isinstance(model.weights, tuple) and (
        len(model.weights) != len(members) or abs(sum(model.weights) - 1) > 0.011
    ):
        yield "model.weights must give a share for each of model.members, and they must sum to 1."
    if model.stacking_years and model.weights != "stacking":
        yield 'model.stacking_years is for model.weights = "stacking".'


def _portfolio_problems(study: Sections) -> Iterator[str]:
    basis, experience = study.basis, study.experience
    if study.review.liabilities is not None and not study.valuation:
        yield "review.liabilities needs a [valuation]."
    if basis and basis.long_term and not basis.scale:
        yield "basis.long_term is for basis.scale. For the projection, use projection.long_term."
    if (
        basis
        and basis.base_year
        and not (basis.table or basis.scale or basis.spouse_table or basis.widow_table)
    ):
        yield "basis.base_year dates basis.table. Give that table, or remove the year."
    if basis and (basis.spouse_table or basis.widow_table) and not basis.base_year:
        yield "basis.spouse_table and basis.widow_table need basis.base_year."
    if not experience:
        return
    if bool(experience.records) == bool(experience.cells):
        yield "experience takes records or cells: give one of the two."
    if experience.cells and (experience.exit, experience.repeats) != ("last_day_in", "keep"):
        yield "experience.exit and experience.repeats are for records, not cells."
    if experience.fit != "whittaker" and (experience.penalty or experience.order != 2):
        yield 'experience.order and experience.penalty are for experience.fit = "whittaker".'


def _model_problems(study: Sections, model: Model) -> Iterator[str]:
    for key, advice in inapplicable_keys(study, model).items():
        yield f"{key} does not apply to {model.name}. {advice}"
    estimator, link = study.model.estimator, study.model.link
    if estimator and estimator not in estimators_of(model):
        yield f"model.estimator: {model.name} takes {' or '.join(estimators_of(model))}, not {estimator}."
    if study.model.family == "negative_binomial" and estimator != "bayesian":
        yield 'model.family = "negative_binomial" needs model.estimator = "bayesian".'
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
        cohort = study.dynamics.cohort or model.cohort
        process = parse_process(cohort) if isinstance(cohort, str) else None
        if has_cohort(model) and not (
            process and process.family == "ARIMA" and process.d < 2 and not process.q
        ):
            yield "dynamics.cohort: the bayesian estimator takes one ARIMA(p,0,0) or ARIMA(p,1,0)."
        if has_cohort(model) and any(0.02 <= own <= 0.98 for own in (study.data.year_weights or {}).values()):
            yield (
                "data.year_weights: a light year would pin the sampled cohort index as a full one does. Give "
                'each year 0 or 1, or use model.estimator = "ml".'
            )
    deviation = study.dynamics.deviation
    for name in deviation.values() if isinstance(deviation, dict) else [deviation] if deviation else []:
        process = parse_process(name)
        if study.dynamics.stationary and (process.d or process.family == "VARI"):
            yield (
                f"dynamics.stationary cannot make {name} revert. Use ARp.j, ARIMA(p,0,q) or auto for the "
                "deviation."
            )
