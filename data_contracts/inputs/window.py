"""The cells that a study uses, on a full grid of sex x population x age x year."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pyarrow as pa

from qxflow._errors import DataError, StudyError, spans, suggest
from qxflow.data_contracts import limits
from qxflow.data_contracts.inputs.cells import AGE_SLOTS, Dataset, find, name_cells
from qxflow.data_contracts.inputs.findings import Finding, info
from qxflow.data_contracts.inputs.outliers import AFTER_THE_WARS, NAMED, outlying_factors
from qxflow.data_contracts.outputs.tables import build, join
from qxflow.data_contracts.populations import population_key
from qxflow.data_contracts.study.resolved import ScopedStudy
from qxflow.data_contracts.study.sections import Exclusion
from qxflow.models.arrays import Flags, Floats, Ints

Basis = Literal["counts", "mx", "qx"]
REQUIRED: dict[str, tuple[str, ...]] = {"counts": ("deaths", "exposure"), "mx": ("mx",), "qx": ("qx",)}


@dataclass(frozen=True)
class Window:
    """`needed` cells lie in their population's years; `kept` ones are needed and not excluded."""

    basis: Basis
    sexes: tuple[str, ...]
    populations: tuple[str, ...]
    ages: Ints
    widths: Ints
    years: Ints
    values: dict[str, Floats]
    needed: Flags
    kept: Flags
    repeated: Flags
    year_weights: Floats
    findings: tuple[Finding, ...]
    provisional: Flags

    @classmethod
    def empty(cls) -> "Window":
        """Make the window of a study that has no national data."""
        axis, cells = np.zeros(0, dtype=np.int64), np.zeros((1, 0, 1, 0), dtype=bool)
        return cls("counts", (), (), axis, axis, axis, {}, cells, cells, cells, np.zeros(0), (), cells)

    @property
    def provisional_years(self) -> dict[str, list[int]]:
        """The years that a nowcast made, of each population that has any."""
        by_year = self.provisional.sum(axis=(0, 2)) > 0
        return {
            name: self.years[made].tolist()
            for name, made in zip(self.populations, by_year, strict=True)
            if made.any()
        }

    @property
    def last_years(self) -> dict[str, int]:
        ends = (int(self.years[own][-1]) for own in self.needed[0, :, 0])
        return dict(zip(self.populations, ends, strict=True))

    def place_of(self, population: str, sex: str) -> tuple[int, int]:
        """Give the index of one population and sex in the window's arrays."""
        return self.sexes.index(sex), self.populations.index(population)

    @cached_property
    def outlying(self) -> Floats:
        """By what factor each cell lies beyond its neighbours."""
        factors = np.ones(self.kept.shape)
        for member in np.ndindex(factors.shape[:2]):
            exposure = self.values["exposure"][member] if self.basis == "counts" else None
            forces = np.where(self.trust(member) > 0, self.forces(member), np.nan)
            factors[member] = outlying_factors(forces, exposure, self.ages)
        return factors

    @property
    def suspect(self) -> Flags:
        return self.outlying > NAMED

    @property
    def unexcused(self) -> Floats:
        """`outlying`, but 1 in the years in which a war may be the cause."""
        return np.where(self.years >= AFTER_THE_WARS, self.outlying, 1)

    def missing(self, where: tuple[int | slice, ...] = ()) -> Flags:
        """Kept cells that lack a value. No exposure and blank deaths is a complete cell."""
        lacking = np.logical_or.reduce([np.isnan(self.values[name][where]) for name in REQUIRED[self.basis]])
        exposed = self.values["exposure"][where] != 0 if self.basis == "counts" else True
        return self.kept[where] & lacking & exposed

    def weights(self, where: tuple[int | slice, ...] = ()) -> Floats:
        given = np.nan_to_num(self.values["weight"][where], nan=1.0) if "weight" in self.values else 1.0
        return self.kept[where] * given * self.year_weights

    def trust(self, where: tuple[int | slice, ...] = ()) -> Floats:
        """How far each cell is believed, from 0 to 1. A weight above 1 only adds precision."""
        given = np.nan_to_num(self.values["weight"][where], nan=1.0) if "weight" in self.values else 1.0
        return np.where(self.kept[where] & ~self.missing(where), np.minimum(given, 1), 0.0)

    def shares(self, where: tuple[int | slice, ...] = ()) -> Floats:
        """What the study leaves of each cell. A year's weight keeps it from the trend, not from an excess."""
        return self.trust(where) * self.year_weights

    @np.errstate(all="ignore")
    def forces(self, where: tuple[int | slice, ...] = ()) -> Floats:
        """Crude yearly forces of mortality."""
        if self.basis == "counts":
            return self.values["deaths"][where] / self.values["exposure"][where]
        rates = self.values[self.basis][where]
        return rates if self.basis == "mx" else -np.log1p(-rates) / self.widths[:, None]

    def findings_for(self, cells: Flags, template: Finding) -> list[Finding]:
        """One finding per population and sex that has such cells."""
        found = []
        for place, sex in zip(*np.nonzero(cells.any(axis=(2, 3)).T), strict=True):
            ages, years = np.nonzero(cells[sex, place])
            named = name_cells(self.years[years], self.ages[ages])
            who: dict[str, Any] = {"population": self.populations[place], "sex": self.sexes[sex]}
            found.append(replace(template, **who, cells=named, n_cells=len(ages)))
        return found

    def table(self) -> pa.Table:
        weights, parts = self.weights(), []
        for place, population in enumerate(self.populations):
            own = self.needed[0, place, 0]
            for number, sex in enumerate(self.sexes):
                columns = {name: values[number, place][:, own].T for name, values in self.values.items()}
                columns["weight"] = weights[number, place][:, own].T
                keys = {"year": self.years[own, None], "age": self.ages, "age_width": self.widths}
                parts.append(build("data", population=population, sex=sex, **keys, **columns))
        return join("data", parts)

    def digest(self) -> str:
        digest = hashlib.sha256(repr((self.basis, self.sexes, self.populations, list(self.values))).encode())
        for array in (
            self.ages,
            self.widths,
            self.years,
            self.needed,
            self.kept,
            self.year_weights,
            self.provisional,
            *self.values.values(),
        ):
            digest.update(np.ascontiguousarray(array).data)
        return digest.hexdigest()


def cut_window(dataset: Dataset, study: ScopedStudy, basis: Basis, ends: Mapping[str, int]) -> Window:
    """`ends` are the years after which a population need have no data."""
    data, model = study.data, study.model
    years = np.arange(data.years[0], max(data.years[1], study.target_years[1]) + 1)
    members = [dataset.cells[population, sex] for sex in data.sexes for population in data.populations]
    ages, widths = _age_grid(members, data.ages, years)
    shape = (len(data.sexes), len(data.populations), len(ages), len(years))
    limits.require_within(int(np.prod(shape)), limits.WINDOW_CELLS, "The window", "cells")

    optional = ["weight", *(["lx"] if basis == "qx" else [])]
    names = [*REQUIRED[basis], *(name for name in optional if any(name in cells.values for cells in members))]
    keys = (years * AGE_SLOTS + ages[:, None]).ravel()
    values = {name: np.full((len(members), len(keys)), np.nan) for name in names}
    repeated, provisional = np.zeros((2, len(members), len(keys)), dtype=bool)
    for number, cells in enumerate(members):
        places, found = find(cells.keys, keys)
        # An open group such as 85+ is not the single age 85. From 100 on the two have nearly one rate.
        own = cells.widths[places]
        found &= (own == np.repeat(widths, len(years))) | ((own == 0) & (keys % AGE_SLOTS >= 100))
        for name in values.keys() & cells.values.keys():
            values[name][number] = np.where(found, cells.values[name][places], np.nan)
        repeated[number], provisional[number] = (
            find(cells.repeated, keys)[1],
            found & cells.provisional[places],
        )

    needed = np.zeros(shape, dtype=bool)
    for place, population in enumerate(data.populations):
        last = model.target_years[1] if model.target_years and population in (model.targets or ()) else 0
        needed[:, place] = years <= min(max(data.years[1], last), ends.get(population, years[-1]))
    kept, findings = needed.copy(), []
    for exclusion in data.exclude or ():
        cells_hit = _excluded(exclusion, study, ages, years) & needed
        kept &= ~cells_hit
        findings.append(_record(exclusion, int(cells_hit.sum())))

    year_weights = np.array([data.weight_of(int(year), int(years[-1])) for year in years])
    year_weights[years > (model.trend_end or years[-1])] = 0
    for weight in sorted(set(year_weights.tolist()) - {1.0}):
        findings.append(info("year_weights", f"Weight {weight:g} on {spans(years[year_weights == weight])}."))
    grids = {name: grid.reshape(shape) for name, grid in values.items()}
    return Window(
        basis, data.sexes, data.populations, ages, widths, years, grids, needed, kept,
        repeated.reshape(shape) & needed, year_weights, tuple(findings), provisional.reshape(shape) & needed,
    )  # fmt: skip


def _age_grid(members: Sequence, bounds: tuple[int, int], years: Ints) -> tuple[Ints, Ints]:
    groupings = set()
    for cells in members:
        inside = (
            (cells.ages >= bounds[0])
            & (cells.ages <= bounds[1])
            & (cells.years >= years[0])
            & (cells.years <= years[-1])
        )
        if (cells.widths[inside] > 1).any():
            pairs = np.unique(cells.ages[inside] * AGE_SLOTS + cells.widths[inside])
            groupings.add(tuple((int(pair) // AGE_SLOTS, max(int(pair) % AGE_SLOTS, 1)) for pair in pairs))
        else:
            groupings.add(tuple((age, 1) for age in range(bounds[0], bounds[1] + 1)))
    finest = max(groupings, key=len)
    ages, widths = np.array(finest).T
    if not all(set(grouping) <= set(finest) for grouping in groupings) or (np.diff(ages) < 1).any():
        raise DataError(
            "The populations or years group their ages differently. Use data of one kind: 1x1 or 5x1."
        )
    return ages, widths


def _excluded(exclusion: Exclusion, study: ScopedStudy, ages: Ints, years: Ints) -> Flags:
    names, aliases = study.data.populations, study.data.aliases
    key = exclusion.population and population_key(exclusion.population, aliases)
    populations = np.array([key in (None, population_key(name, aliases)) for name in names])
    if not populations.any():
        raise StudyError(
            f"data.exclude: the study has no population {exclusion.population!r}. "
            f"{suggest(str(exclusion.population), names)}"
        )
    sexes = np.array([exclusion.sex in (None, sex) for sex in study.data.sexes])

    def within(labels: Ints, bounds: tuple[int, int] | None) -> Flags:
        return (labels >= bounds[0]) & (labels <= bounds[1]) if bounds else np.ones(len(labels), dtype=bool)

    return (
        sexes[:, None, None, None]
        & populations[:, None, None]
        & within(ages, exclusion.ages)[:, None]
        & within(years, exclusion.years)
    )


def _record(exclusion: Exclusion, count: int) -> Finding:
    years, ages = (spans(range(b[0], b[1] + 1)) if b else "" for b in (exclusion.years, exclusion.ages))
    cells = f"{years or 'all years'} {f'age {ages}' if ages else 'all ages'}"
    message = f"Excluded {count} cells. Reason: {exclusion.reason.rstrip('.')}."
    return Finding("correction", "info", True, message, exclusion.population, exclusion.sex, cells, count)
