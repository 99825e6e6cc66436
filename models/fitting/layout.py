"""Where each parameter of a model sits in one flat vector, and how it spreads over the grid.

The vector holds the age parameters first, age by age, and then the indexes. A parameter's position is
linear in a cell's (population, age, year), cohorts included, so a strided view stands in for a design
matrix. Every array has a leading batch axis: starts, bootstrap samples and refits run side by side.
"""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from qxflow._errors import StudyError
from qxflow.models.arrays import Floats, Ints
from qxflow.models.declaration import Axis, Model, parameter_axes, term_names
from qxflow.models.information import largest_by_cohort

# A position on the grid: its offset, then its step per population, per age and per year.
Position = tuple[int, int, int, int]


@dataclass(frozen=True)
class Factor:
    name: str
    term: int
    axis: Axis
    copies: int
    labels: Ints
    position: Position


def grid_view(buffer: Floats, position: Position, grid: tuple[int, ...]) -> Floats:
    """Each batch member's entries at `position`, shaped to broadcast over (batch, population, age, year)."""
    offset, by_population, by_age, by_year = position
    shape = (
        len(buffer),
        grid[0] if by_population else 1,
        grid[1] if by_age else 1,
        grid[2] if by_year else 1,
    )
    strides = (buffer.strides[0], 8 * by_population, 8 * by_age, 8 * by_year)
    return np.ndarray(shape, np.float64, buffer, 8 * offset, strides)


class Layout:
    def __init__(self, model: Model, populations: int, ages: Ints, years: Ints) -> None:
        self.model, self.ages, self.years = model, ages, years
        self.grid = (populations, len(ages), len(years))
        axes = parameter_axes(model)
        copies = {
            name: populations if name in term.per_population else 1
            for term in model.terms
            for name in term_names(term)
        }
        self.per_age = sum(copies[name] for name, axis in axes.items() if axis == "age")
        self.age_size = self.size = self.per_age * len(ages)
        self._slot = 0
        self.factors = [
            self._place(name, number, axes[name], copies[name])
            for number, term in enumerate(model.terms)
            for name in term_names(term)
        ]
        self.index_size = self.size - self.age_size
        self.by_name = {factor.name: factor for factor in self.factors}
        self.by_term = [[f for f in self.factors if f.term == number] for number in range(len(model.terms))]
        self.fixed = [self._fixed_part(number) for number in range(len(model.terms))]

    def _place(self, name: str, term: int, axis: Axis, copies: int) -> Factor:
        own = int(copies > 1)
        if axis == "age":
            self._slot += copies
            return Factor(name, term, axis, copies, self.ages, (self._slot - copies, own, self.per_age, 0))
        if axis == "year":
            labels, position = self.years, (self.size, own * len(self.years), 0, 1)
        elif axis == "cohort":
            labels = np.arange(self.years[0] - self.ages[-1], self.years[-1] - self.ages[0] + 1)
            position = (self.size + len(self.ages) - 1, own * len(labels), -1, 1)
        else:
            labels, position = np.arange(self.grid[0]), (self.size, 1, 0, 0)
        self.size += copies * len(labels)
        return Factor(name, term, axis, copies, labels, position)

    def _fixed_part(self, number: int) -> Floats | None:
        term = self.model.terms[number]
        part = None
        if callable(term.age):
            part = age_function(self.model, number, self.ages).reshape(1, 1, -1, 1)
        if term.trend:
            elapsed = (self.years - self.years[0]).astype(float).reshape(1, 1, 1, -1)
            part = elapsed if part is None else part * elapsed
        return part

    def values(self, vector: Floats, factor: Factor) -> Floats:
        """A writable (batch, copy, label) view of one factor."""
        offset, by_population = factor.position[:2]
        if factor.axis == "cohort":
            offset -= len(self.ages) - 1
        step = self.per_age if factor.axis == "age" else 1
        shape = (len(vector), factor.copies, len(factor.labels))
        return np.ndarray(
            shape, np.float64, vector, 8 * offset, (vector.strides[0], 8 * by_population, 8 * step)
        )

    def spread(self, vector: Floats) -> dict[str, Floats]:
        return {factor.name: grid_view(vector, factor.position, self.grid) for factor in self.factors}

    def product(self, spread: dict[str, Floats], term: int, *without: Factor) -> Floats | None:
        """The term, or its derivative in the factors left out. None stands for 1."""
        left_out = [factor.name for factor in without]
        parts = [spread[factor.name] for factor in self.by_term[term] if factor.name not in left_out]
        fixed = self.fixed[term]
        if fixed is not None:
            parts.append(fixed)
        return reduce(np.multiply, parts) if parts else None

    def predictor(self, vector: Floats, offset: Floats | None = None) -> Floats:
        spread = self.spread(vector)
        total = np.zeros((len(vector), *self.grid))
        for part in (offset, *(self.product(spread, term) for term in range(len(self.by_term)))):
            if part is not None:
                total += part
        return total

    def totals(self, cells: Floats, factor: Factor) -> Floats:
        """Sum (batch, population, age, year) cells by the factor's parameters: (batch, copy, label)."""
        if factor.axis == "population":
            return cells.sum(axis=(2, 3))[:, None]
        if factor.axis == "cohort":
            sums = sum_by_cohort(cells)
        else:
            sums = cells.sum(axis=3 if factor.axis == "age" else 2)
        return sums if factor.copies == sums.shape[1] else sums.sum(axis=1, keepdims=True)

    def presence(self, cells: Floats) -> dict[str, Floats]:
        """Per factor, (copy, label): the chance that any of a parameter's cells is there."""
        if cells.min() == 1:
            return {f.name: np.ones((f.copies, len(f.labels))) for f in self.factors}
        found = {}
        for factor in self.factors:
            if factor.axis == "population":
                found[factor.name] = cells.max(axis=(1, 2))[None]
                continue
            along = 2 if factor.axis == "age" else 1
            own = largest_by_cohort(cells) if factor.axis == "cohort" else cells.max(axis=along)
            found[factor.name] = own if factor.copies == len(own) else own.max(axis=0, keepdims=True)
        return found


def sum_by_cohort(cells: Floats) -> Floats:
    """Sum the last two axes, age and year, along their diagonals, oldest cohort first."""
    *leading, ages, years = cells.shape
    skewed = np.zeros((*leading, ages, ages + years - 1))
    row = skewed.strides[-2]
    np.ndarray(cells.shape, np.float64, skewed, 8 * (ages - 1), (*skewed.strides[:-2], row - 8, 8))[...] = (
        cells
    )
    return skewed.sum(axis=-2)


def age_function(model: Model, term: int, ages: Ints) -> Floats:
    """The values of a term's fixed age function; ones if it has none."""
    function = model.terms[term].age
    if not callable(function):
        return np.ones(len(ages))
    values = np.asarray(function(ages.astype(float)), dtype=float)
    if values.shape != ages.shape or not np.isfinite(values).all():
        raise StudyError(
            f"Model {model.name!r}, term {term + 1}: the age function must give one finite number per age."
        )
    return values
