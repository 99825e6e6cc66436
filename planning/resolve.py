"""Fill in every default of a study from its data and its model."""

from dataclasses import dataclass
from pathlib import Path

from qxflow._errors import DataError, StudyError
from qxflow.data_contracts.inputs import coverage
from qxflow.data_contracts.inputs.cells import Dataset
from qxflow.data_contracts.inputs.findings import Finding
from qxflow.data_contracts.inputs.window import Basis
from qxflow.data_contracts.places import require_local
from qxflow.data_contracts.study import Settings
from qxflow.data_contracts.study.file import locate
from qxflow.data_contracts.study.resolved import ScopedStudy, narrowed
from qxflow.data_contracts.study.rules import value_at
from qxflow.families.base import Family
from qxflow.families.registry import family_of
from qxflow.models.catalogue import find_model
from qxflow.planning.study import Study, changed


@dataclass(frozen=True)
class Scope:
    """A study with its window and model settled. `last_years` are of populations that keep their own."""

    study: ScopedStudy
    family: Family
    basis: Basis
    last_years: dict[str, int]


def usual_model(populations: int, basis: Basis) -> str:
    """Name the standard model for such data."""
    return "li_lee" if populations > 1 and basis == "counts" else "lee_carter"


def resolve(study: Study, dataset: Dataset, findings: list[Finding]) -> Scope:
    """Choose what the study leaves open, and add to the findings. Resolving twice changes nothing."""
    cells = coverage.choose_members(dataset, study.data, findings)
    populations, sexes = (list(dict.fromkeys(key[place] for key in cells)) for place in (0, 1))
    name, estimator = study.model.name, study.model.estimator
    link = study.model.link or (name and find_model(name).link)
    basis = coverage.choose_basis(cells, estimator != "least_squares" and link == "logit")
    name = name or usual_model(1 if estimator else len(populations), basis)
    family = family_of(family_of(name).for_data(basis), estimator)
    _require_suitable(family, study, basis, len(populations))
    ages = coverage.choose_ages(cells, basis, study.data.ages, findings)
    observed = coverage.years_held(cells, basis, ages)
    held = coverage.with_ragged_ends(observed) if study.data.newest else observed
    years = coverage.choose_years(held, study.data, findings)
    last_years = coverage.own_last_years(observed, years, findings) if study.data.newest else {}

    fixed: Settings = {
        "model.name": name,
        "data.populations": populations,
        "data.sexes": sexes,
        "data.ages": ages,
        "data.years": years,
        "data.synthetic": study.data.synthetic or dataset.synthetic or None,
        "projection.uncertainty": study.projection.uncertainty,
    }
    if study.review.signers:  # an approval may come from another folder
        require_local(study.review.signers, "review.signers")
        fixed["review.signers"] = locate(study.review.signers, Path.cwd())
    targets = populations
    if family.has_targets:
        wanted = study.model.targets or populations
        targets = coverage.choose_among("model.targets", wanted, dataset, populations, study.data)
        fixed["model.targets"] = targets
    fixed |= family.fixed_settings(study, years, {target: held[target] for target in targets})
    defaults = family.defaults(study, basis).as_settings()
    unset = {key: value for key, value in defaults.items() if value_at(study, key) is None}
    return Scope(narrowed(changed(study, unset | fixed), ScopedStudy), family, basis, last_years)


def _require_suitable(family: Family, study: Study, basis: Basis, populations: int) -> None:
    name = family.model.name
    if populations < 2 and family.needs_group:
        raise StudyError(f'{name} needs two or more populations. For one, use model.name = "lee_carter".')
    if basis != "counts" and (family.needs_counts or study.model.family):
        raise DataError(
            f"{study.model.family or study.model.estimator or name} needs deaths and exposures, and "
            "the data hold rates only. Add the exposures to data.sources, or use lee_carter, "
            "common_age_effect or augmented_common_factor with their default estimator."
        )
