"""Which of a study's keys its model takes."""

from collections.abc import Iterator

from qxflow.data_contracts.study.rules import value_at
from qxflow.data_contracts.study.sections import Sections
from qxflow.families.base import Family
from qxflow.families.registry import FAMILIES, family_of, keys_passed_on

_TWO_STAGE = "li_lee and augmented_common_factor"
# The keys that most models do not take, and what each is for.
_SPECIAL_KEYS = {
    **dict.fromkeys(("model.members", "model.weights", "model.stacking_years"), 'model.name = "average"'),
    "model.targets": "li_lee, cohort_fade, functional and average; others project all of data.populations",
    "model.target_years": 'model.name = "li_lee"; other models take data.years',
    "model.weak_deviation": _TWO_STAGE,
    "dynamics.deviation": f"functional, {_TWO_STAGE}; other models take dynamics.period",
    "dynamics.stationary": f"{_TWO_STAGE}; other models take dynamics.period",
    **dict.fromkeys(
        ("dynamics.cohort", "dynamics.cohort_lookback"), "models with a cohort term, such as apc"
    ),
    **dict.fromkeys(
        ("model.chains", "model.warmup", "model.draws", "model.validation_years"),
        'model.estimator = "bayesian"',
    ),
}


def applies(key: str, family: Family, study: Sections) -> bool:
    """Say whether a key means anything to this model."""
    if key in _SPECIAL_KEYS:
        return family.takes(key, study) or key in keys_passed_on(study)
    return key not in family.unused_keys


def inapplicable_keys(study: Sections, family: Family) -> dict[str, str]:
    """Give each key that is set and that this model cannot take, with advice."""
    idle = {
        key: f"It is for {purpose}."
        for key, purpose in _SPECIAL_KEYS.items()
        if value_at(study, key) and not applies(key, family, study)
    }
    return idle | family.refusals(study)


def model_problems(study: Sections) -> Iterator[str]:
    """Yield what is wrong with the study's keys for the models that it names."""
    if name := study.model.name:
        family, estimator = family_of(name, study.model.estimator), study.model.estimator
        for key, advice in inapplicable_keys(study, family).items():
            yield f"{key} does not apply to {name}. {advice}"
        if estimator and estimator not in family.estimators:
            yield f"model.estimator: {name} takes {' or '.join(family.estimators)}, not {estimator}."
        yield from family.problems(study)
    for registered in FAMILIES:
        yield from registered.problems_of_any_study(study)
