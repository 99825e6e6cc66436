"""A study under another model: as a challenger, in an average, a sweep, a backtest or a remedy."""

from qxflow.data_contracts.populations import population_key
from qxflow.data_contracts.study import Settings
from qxflow.data_contracts.study.rules import value_at
from qxflow.data_contracts.study.sections import Exclusion, Sections
from qxflow.families.base import Family
from qxflow.families.bayesian import WITHOUT_SAMPLER
from qxflow.families.model_plan import ModelPlan
from qxflow.families.registry import family_of
from qxflow.planning.model_keys import inapplicable_keys

_DYNAMICS = tuple(f"dynamics.{key}" for key in ("period", "deviation", "cohort", "method", "pinned"))
# What was chosen with one model in mind.
_CHOICES = (*WITHOUT_SAMPLER, "model.link", "model.clip", *_DYNAMICS, "outputs.capital_refits")


def settings_for_model(
    study: Sections, name: str, cells_of: ModelPlan | None = None, keep_choices: bool = False
) -> Settings:
    """Give the changes that put a study under the model of that name.

    Args:
        study: The study as it stands.
        name: The other model.
        cells_of: Hold the model to this plan's targets, ages and years.
        keep_choices: Keep each of the study's choices that the model takes. By default it gets its own
            defaults.
    """
    family, settings = family_of(name, study.model.estimator), Settings()
    if name != study.model.name:
        unset = (() if family.is_sampled else WITHOUT_SAMPLER) if keep_choices else _CHOICES
        settings = dict.fromkeys([*unset, *inapplicable_keys(study, family)]) | {"model.name": name}
    return settings | (_same_cells(study, family, cells_of) if cells_of else {})


def replaced_dynamics(study: Sections, other: Sections) -> list[str]:
    """Give the study's keys for the time series that the resolved study of another model sets otherwise."""
    return [
        key
        for key in _DYNAMICS
        if value_at(study, key) and value_at(other, key) not in (None, value_at(study, key))
    ]


def _same_cells(study: Sections, family: Family, plan: ModelPlan) -> Settings:
    data, exclusions = plan.study.data, list(study.data.exclude or ())
    kept = ("data.ages", "data.sexes", "outputs.ages", "outputs.rate_ages", "outputs.valuation_year")
    settings = {key: value_at(plan.study, key) for key in kept}
    first, last = data.years[0], plan.fitted_years[1]
    if not (family.has_targets or family.uses_group):
        first, last = plan.fitted_years[0], max(map(plan.last_data_year, plan.targets))
        settings["data.populations"] = plan.targets
        targets = {population_key(name, data.aliases) for name in plan.targets}
        exclusions = [
            exclusion
            for exclusion in exclusions
            if not exclusion.population or population_key(exclusion.population, data.aliases) in targets
        ]
    elif last > data.years[1]:  # the targets have later years than their group
        settings["data.newest"] = True
        exclusions += [
            Exclusion(reason="later than data.years", population=other, years=(data.years[1] + 1, last))
            for other in data.populations
            if other not in plan.targets
        ]
    return settings | {
        "data.years": (first, last),
        "data.lookback": None,
        "data.exclude": [exclusion.model_dump(exclude_none=True) for exclusion in exclusions] or None,
        "projection.horizon": plan.projected_years[-1] - last,
    }
