"""One Newton step for any layout.

Age parameters of different ages never meet in a cell, so their part of the Hessian is block diagonal.
Eliminating it leaves a small dense system in the indexes.
"""

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
from scipy.linalg.lapack import dposv

from qxflow.models.arrays import Flags, Floats
from qxflow.models.fitting.layout import Factor, Layout, Position, grid_view, sum_by_cohort

# Keeps a block solvable when the data say nothing about it, yet is far below any tolerance.
_RIDGE = 1e-12
_DAMPINGS = (0.0, *(10.0**power for power in np.arange(-10, 2.1, 0.5)))


@dataclass(frozen=True)
class _Block:
    """The part of the equations where two factors meet. Without `second`, a factor's gradient."""

    first: Factor
    second: Factor | None
    target: Floats
    mirror: Floats | None
    by_cohort: bool
    subscripts: str
    summed: tuple[int, ...]


class NewtonSystem:
    def __init__(self, layout: Layout, constraints: Floats, batch: int) -> None:
        self.layout, self.constraints = layout, constraints
        ages, slots, size = layout.grid[1], layout.per_age, layout.index_size
        # The gradient is the last column of `cross` and `dense`, so elimination carries it along.
        self.local = np.zeros((batch, ages, slots, slots))
        self.cross = np.zeros((batch, ages, slots, size + 1))
        self.dense = np.zeros((batch, size, size + 1))
        self._repeated = np.repeat(constraints[None], batch, axis=0)
        factors = sorted(layout.factors, key=lambda factor: factor.axis != "age")
        self.blocks = [self._block(factor, None) for factor in factors]
        self.blocks += [self._block(*pair) for pair in combinations_with_replacement(factors, 2)]
        # In a product, all but one factor keep their length during a step: scale is free to move.
        self.held = [f for term in layout.by_term for f in term[1:]]

    def _column(self, factor: Factor | None) -> Position:
        if factor is None:
            return (self.layout.index_size, 0, 0, 0)
        offset, by_population, by_age, by_year = factor.position
        if factor.axis == "age":
            return (offset, by_population, 0, 0)
        return (offset - self.layout.age_size, by_population, by_age, by_year)

    def _block(self, first: Factor, second: Factor | None) -> _Block:
        axes = {first.axis, second.axis if second else first.axis}
        local = axes == {"age"} and second is not None
        buffer = self.local if local else self.cross if first.axis == "age" else self.dense
        by_cohort = "cohort" in axes and not axes & {"age", "year"}
        populations, ages, years = self.layout.grid

        def view(row: Factor, column: Factor | None) -> Floats:
            rows = row.position if row.axis == "age" else self._column(row)
            offset, by_population, by_age, by_year = (
                r * buffer.shape[-1] + c for r, c in zip(rows, self._column(column), strict=True)
            )
            if by_cohort:
                position = (offset + by_age * (ages - 1), by_population, 0, by_year)
                return grid_view(buffer, position, (populations, 1, ages + years - 1))
            return grid_view(buffer, (offset, by_population, by_age, by_year), self.layout.grid)

        target = view(first, second)
        mirrored = second is not None and second is not first and buffer is not self.cross
        summed = tuple(axis for axis in (1, 2, 3) if target.shape[axis] == 1)
        kept = "".join(letter for axis, letter in enumerate("bpxt") if axis not in summed)
        mirror = view(second, first) if second and mirrored else None
        return _Block(first, second, target, mirror, by_cohort, f"bpxt,bpxt->{kept}", summed)

    def _assemble(self, vector: Floats, score: Floats, information: Floats, curvature: bool) -> None:
        layout, batch = self.layout, len(vector)
        spread = layout.spread(vector)
        slopes = {factor.name: layout.product(spread, factor.term, factor) for factor in layout.factors}
        for block in self.blocks:
            first, second = block.first, block.second
            cells, slope = (information if second else score), slopes[first.name]
            if second is not None:
                other = slopes[second.name]
                slope = other if slope is None else slope if other is None else slope * other
                if curvature and first.term == second.term and first is not second:
                    assert slope is not None
                    rest = layout.product(spread, first.term, first, second)
                    cells, slope = cells * slope - (score if rest is None else score * rest), None
            target = block.target[:batch]
            if block.by_cohort:
                sums = sum_by_cohort(cells if slope is None else cells * slope)[:, :, None]
                np.add.reduce(sums, axis=block.summed, keepdims=True, out=target)
            elif target.size == cells.size:
                np.multiply(cells, 1.0 if slope is None else slope, out=target)
            elif slope is None:
                np.add.reduce(cells, axis=block.summed, keepdims=True, out=target)
            else:
                target[...] = np.einsum(block.subscripts, cells, slope).reshape(target.shape)
            if block.mirror is not None:
                block.mirror[:batch] = target

    def _reduce(self, batch: int) -> tuple[Floats, Floats]:
        """The age blocks solved against the rest, and the system that remains for the indexes."""
        size = self.layout.index_size
        if not self.layout.per_age:
            return np.zeros((batch, 0, size + 1)), self.dense[:batch].copy()
        solved = (_invert_blocks(self.local[:batch]) @ self.cross[:batch]).reshape(batch, -1, size + 1)
        cross = self.cross[:batch].reshape(batch, -1, size + 1)
        return solved, self.dense[:batch] - cross[:, :, :size].transpose(0, 2, 1) @ solved

    def _restrict(self, vector: Floats, system: Floats, scale: Floats) -> tuple[Floats, Floats]:
        """Confine the step to the constraints, and pin each product's free scale."""
        layout, basis = self.layout, self.constraints
        matrix, gradient = system[:, :, :-1], system[:, :, -1]
        columns, partners = [], []
        if basis.size:
            applied = matrix @ basis
            inner = basis.T @ (applied + scale[:, :, None] * basis)
            correction = basis @ inner / 2 - applied
            repeated = self._repeated[: len(vector)]
            columns += [repeated, correction]
            partners += [correction, repeated]
            gradient = gradient - gradient @ basis @ basis.T
        for factor in self.held:
            direction = np.zeros(vector.shape)
            layout.values(direction, factor)[...] = layout.values(vector, factor)
            along = direction[:, layout.age_size :, None]
            squares = along[:, :, 0] ** 2
            stiffness = (squares * scale).sum(axis=1) / (squares.sum(axis=1) ** 2 + 1e-300)
            columns.append(along)
            partners.append(along * stiffness[:, None, None])
        if columns:
            matrix = matrix + np.concatenate(columns, axis=2) @ np.concatenate(partners, axis=2).transpose(
                0, 2, 1
            )
        return np.ascontiguousarray(matrix), gradient

    def equations(
        self, vector: Floats, score: Floats, information: Floats, curvature: bool
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """The solved age blocks, then the indexes' matrix, gradient and the size of their diagonal."""
        self._assemble(vector, score, information, curvature)
        solved, system = self._reduce(len(vector))
        diagonal = np.einsum("bii->bi", self.dense[: len(vector), :, :-1])
        unseen = diagonal <= 0
        scale = np.where(unseen, 1.0, diagonal)
        matrix, gradient = self._restrict(vector, system, scale)
        np.einsum("bii->bi", matrix)[...] += _RIDGE * scale + unseen
        return solved, matrix, gradient, scale

    def step(
        self, vector: Floats, score: Floats, information: Floats, curvature: bool
    ) -> tuple[Floats, Flags]:
        """The step, and whether the likelihood is concave here. `curvature=False` is Fisher scoring."""
        solved, matrix, gradient, scale = self.equations(vector, score, information, curvature)
        step, concave = np.zeros_like(vector), np.zeros(len(vector), dtype=bool)
        indexes = step[:, self.layout.age_size :]
        for member in range(len(vector)):
            indexes[member], concave[member] = _damped_solve(matrix[member], gradient[member], scale[member])
        if self.constraints.size:
            indexes -= indexes @ self.constraints @ self.constraints.T
        step[:, : self.layout.age_size] = (
            solved[:, :, -1] - (solved[:, :, :-1] @ indexes[:, :, None])[:, :, 0]
        )
        return step, concave

    def age_step(self, vector: Floats, score: Floats, information: Floats) -> Floats:
        """The step of the age parameters alone, with the indexes held."""
        self._assemble(vector, score, information, curvature=False)
        batch, step = len(vector), np.zeros_like(vector)
        moved = _invert_blocks(self.local[:batch]) @ self.cross[:batch, :, :, -1:]
        step[:, : self.layout.age_size] = moved.reshape(batch, -1)
        return step


def _damped_solve(matrix: Floats, gradient: Floats, scale: Floats) -> tuple[Floats, bool]:
    """Solve, after adding to the diagonal about twice what it takes to make the matrix positive."""
    _, solution, failed = dposv(matrix.T, gradient)
    if not failed:
        return solution, True
    low, high = 0, len(_DAMPINGS) - 1
    while high - low > 1:
        middle = (low + high) // 2
        failed = dposv(matrix.T + np.diag(_DAMPINGS[middle] * scale), gradient)[2]
        low, high = (middle, high) if failed else (low, middle)
    _, solution, failed = dposv(matrix.T + np.diag(2 * _DAMPINGS[high] * scale), gradient)
    # A hair of damping only covers a direction that a user's constraints left free.
    return (np.zeros_like(gradient), False) if failed else (solution, _DAMPINGS[high] <= 1e-8)


def _invert_blocks(blocks: Floats) -> Floats:
    diagonal = np.einsum("...ii->...i", blocks)
    diagonal += _RIDGE * diagonal + (diagonal <= 0)
    if blocks.shape[-1] == 1:
        return 1 / blocks
    if blocks.shape[-1] == 2:  # LAPACK's cost per matrix would dominate a Lee-Carter step
        determinant = blocks[..., 0, 0] * blocks[..., 1, 1] - blocks[..., 0, 1] ** 2
        return blocks[..., ::-1, ::-1] * np.array([[1.0, -1.0], [-1.0, 1.0]]) / determinant[..., None, None]
    return np.asarray(np.linalg.inv(blocks), dtype=float)
