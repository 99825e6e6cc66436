"""What a study assumes of each population's future: its jump-off, long-term rate and excess."""

from functools import partial

import numpy as np

from qxflow._errors import DataError
from qxflow.data_contracts.inputs.cells import Dataset
from qxflow.data_contracts.inputs.window import Window
from qxflow.data_contracts.study.portfolio import TableFile
from qxflow.data_contracts.study.resolved import ResolvedStudy
from qxflow.data_contracts.study.sections import JUMP_OFFS
from qxflow.families.base import Family
from qxflow.models.information import last_believed
from qxflow.models.projection.best_estimate import Assumptions
from qxflow.models.projection.closing import Kannisto
from qxflow.models.projection.excess import Excess
from qxflow.models.projection.jump_off import JumpOff
from qxflow.models.projection.split import Split
from qxflow.planning.jump_off_file import cells_in_file, forces_in_file

SHOCK_HALF_LIFE = 2.0


def assumptions_of(
    study: ResolvedStudy,
    family: Family,
    dataset: Dataset,
    window: Window,
    closing: Kannisto | None,
    split: Split | None,
) -> dict[tuple[str, str], Assumptions]:
    """Work out the assumptions of each population and sex that is projected."""
    projection = study.projection
    long_term = projection.long_term.target(built_in=family.has_long_term) if projection.long_term else None
    close_once = projection.closing == "parameters" and bool(closing or split)
    ends = {name: min(study.fitted_years[1], last) for name, last in window.last_years.items()}
    return {
        (population, sex): Assumptions(
            ends[population],
            _jump_off(study, dataset, window, population, sex),
            closing,
            long_term,
            _excess(study, dataset, window, population, sex, ends[population]),
            projection.smoothing,
            split,
            close_once,
        )
        for population in study.targets
        for sex in window.sexes
    }


def _jump_off(study: ResolvedStudy, dataset: Dataset, window: Window, population: str, sex: str) -> JumpOff:
    choice = study.projection.jump_off
    if choice in JUMP_OFFS or not dataset.jump_off:
        return JumpOff(choice)
    cells = cells_in_file(study, dataset.jump_off, population, sex)
    forces = partial(forces_in_file, choice, window, cells, f"{population} {sex}")
    forces(int(cells.years.max()))  # to refuse a bad file now: the year that it stands for follows the fit
    return JumpOff("given", forces)


def _excess(
    study: ResolvedStudy, dataset: Dataset, window: Window, population: str, sex: str, last_year: int
) -> Excess | None:
    """Give the study's own excess, or that of a shock inside which the believed data end."""
    stated = study.projection.excess
    if not stated and not study.data.shocks:
        return None
    trust = window.trust(window.place_of(population, sex))
    if not stated or stated.size is None:
        last_year = last_believed(window.years, trust * (window.years <= last_year), full=trust.max())
    if not stated:
        in_shock = study.data.is_shock(last_year)
        return (
            Excess(SHOCK_HALF_LIFE, (last_year,), trust[:, window.years == last_year]) if in_shock else None
        )
    first, last = stated.years or (stated.year or last_year,) * 2
    years = tuple(range(first, last + 1))
    trust = trust[:, np.isin(window.years, years)]
    if not isinstance(stated.size, TableFile):
        return Excess(stated.half_life, years, trust, stated.size)
    by_sex = dataset.excess or {}
    if not {sex, "total"} & by_sex.keys():
        raise DataError(f"{stated.size.path} has no excess for {sex}. Add it.")
    return Excess(stated.half_life, years, trust, by_age=by_sex.get(sex, by_sex.get("total")))
