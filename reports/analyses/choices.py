"""A sweep's keys and choices, in words."""

from collections.abc import Mapping
from typing import Any

from qxflow.planning.variations import Variant, settings_in
from qxflow.reports.document import model_title

_TITLES = {
    "basis.population": "population followed",
    "basis.scale": "improvement scale",
    "basis.table": "base table",
    "data.ages": "fitted ages",
    "data.exclude": "excluded cells",
    "data.lookback": "lookback",
    "data.populations": "group",
    "data.shock_years": "shock years",
    "data.year_weights": "year weights",
    "data.years": "fitted years",
    "dynamics.cohort": "cohort process",
    "dynamics.deviation": "deviation process",
    "dynamics.period": "period process",
    "experience.credibility": "credibility",
    "experience.factors": "rating factors",
    "model.name": "model",
    "model.targets": "projected populations",
    "model.trend_end": "last year of the trend",
    "outputs.interest": "annuity interest",
    "outputs.valuation_year": "valuation year",
    "projection.closing": "closing",
    "projection.excess": "excess mortality",
    "projection.excess.half_life": "half-life of the excess",
    "projection.jump_off": "jump-off",
    "projection.long_term": "long-term improvement",
    "projection.long_term.rate": "long-term improvement",
    "projection.long_term.years": "years to the long-term rate",
    "projection.uncertainty": "uncertainty",
    "valuation.date": "valuation date",
    "valuation.inflation": "inflation",
    "valuation.lapse": "lapse rates",
    "valuation.interest": "valuation interest",
    "valuation.points": "members",
}
_MODELS = ("model.name", "model.members", "review.challenger")
_PERCENTAGES = (".rate", ".interest", ".interest_deferment", ".size", ".lapse", ".inflation", ".married")
_RANGES = ("years", "ages", "taper", "period")
# These take one of qxflow's own words. Any other text is the user's, and stays as it is.
_KEYWORDS = (
    "model.family",
    "model.estimator",
    "experience.credibility",
    "valuation.within_year",
    "valuation.ages",
)


def key_title(key: str) -> str:
    """Name a study key. A name without a dot is the user's own, and stays as it is."""
    if "." not in key:
        return key
    return _TITLES.get(key, key.replace(".", " ").replace("_", " "))


def _value_title(key: str, value: Any) -> str:
    if value is None:
        return "not set"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, Mapping):
        parts = (
            f"{_value_title(key, part)} at {name}"
            if name.isdigit()
            else f"{name.replace('_', ' ')} {_value_title(f'{key}.{name}', part)}"
            for name, part in value.items()
        )
        return ", ".join(parts) or "none"
    if isinstance(value, list):
        if key.endswith(_RANGES) and [type(part) for part in value] == [int, int] and "cohort_" not in key:
            return "{}-{}".format(*value)
        return ", ".join(_value_title(key, part) for part in value) or "none"
    if isinstance(value, int | float) and key.endswith(_PERCENTAGES):
        return f"{100 * value:z.6g}%"
    if key in _MODELS:
        return model_title(str(value))
    return str(value).replace("_", " ") if key in _KEYWORDS else str(value)


def choice_title(key: str, choice: str) -> str:
    """Word one choice for a key, from its text in `--vary`."""
    settings = settings_in(key, choice)
    if "." in key:
        return _value_title(key, settings[key])
    parts = (f"{key_title(name)} {_value_title(name, value)}" for name, value in settings.items())
    return ", ".join(parts) or "not set"


def member_title(variant: Variant) -> str:
    return "; ".join(f"{key_title(key)}: {choice_title(key, text)}" for key, text in variant.choices.items())
