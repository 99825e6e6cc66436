"""A closer look at a series' shocks than its process takes.

The process treats them as independent. Here each is a constant, plus a slow autoregressive swing, plus an
independent part, plus the change in a passing disturbance such as a bad winter. A window hardly tells these
apart, so their shares and the log of the swing's half-life are averaged over their posterior under a flat
prior. The single most likely value would often be exactly no swing.
"""

from dataclasses import dataclass
from functools import lru_cache
from itertools import product

import numpy as np

from qxflow.models.arrays import Floats, Ints, stream
from qxflow.models.dynamics.paths import normal_draws

_SHARES = (np.arange(8) + 0.5) / 8


@dataclass(frozen=True)
class _Grid:
    """Per point of the prior: the shares, the swing's persistence, and the shocks' inverse correlation."""

    swing: Floats
    passing: Floats
    persistence: Floats
    inverse: Floats
    log_determinant: Floats


def _summing(lengths: tuple[int, ...]) -> Floats:
    """Adds up the yearly shocks between one informed year and the next."""
    return np.repeat(np.eye(len(lengths)), lengths, axis=1)


@lru_cache(maxsize=32)
def _grid(lengths: tuple[int, ...]) -> _Grid:
    count, summing = sum(lengths), _summing(lengths)
    lags = np.abs(np.arange(count) - np.arange(count)[:, None])
    # Half-lives are even on the log scale. A swing slower than the window cannot be told from the constant.
    persistences = 0.5 ** (1 / count ** _SHARES[1::2])
    points = np.array(
        [point for point in product(_SHARES, _SHARES, persistences) if point[0] + point[1] < 1]
    ).T
    swing, passing, persistence = points[:, :, None, None]
    correlation = swing * persistence**lags + (1 - swing) * (lags == 0) - passing / 2 * (lags == 1)
    if count > len(lengths):
        correlation = summing @ correlation @ summing.T
    return _Grid(
        points[0], points[1], points[2], np.linalg.inv(correlation), np.linalg.slogdet(correlation)[1]
    )


class ShockPosterior:
    """Each attribute has a value per point of the prior.

    `lengths` are the years from each informed value to the next. Across a gap only the sum of the shocks was
    seen: taken one by one, a bridged gap would look like a swing.
    """

    def __init__(self, shocks: Floats, lengths: Ints) -> None:
        self.lengths, self.summing = lengths, _summing(tuple(lengths.tolist()))
        self.count, self.grid = len(lengths), _grid(tuple(lengths.tolist()))
        self.shocks = self.summing @ (shocks - shocks.mean())
        self.row_sums = self.grid.inverse @ lengths
        self.information = self.row_sums @ lengths
        self.constant = self.row_sums @ self.shocks / self.information
        self.weighted = self.grid.inverse @ self.shocks - self.row_sums * self.constant[:, None]
        self.variance = np.maximum(self.weighted @ self.shocks / (self.count - 1), 1e-300)
        evidence = (
            self.grid.log_determinant + np.log(self.information) + (self.count - 1) * np.log(self.variance)
        )
        self.chances = np.exp((evidence.min() - evidence) / 2)
        self.chances /= self.chances.sum()

    def passing_disturbance(self) -> float:
        """The part of the last value that is expected to be gone next year."""
        return float(self.chances @ (self.grid.passing / 2 * self.weighted[:, -1]))

    def swings(self, name: tuple[str, ...], steps: int, paths: int, seed: int) -> Floats:
        """What the swing adds to each future shock, (step, path).

        Where the window left the swing says how wrong the best estimate may be. Each path takes that with a
        sign of its own, so that the paths stay around the best estimate.
        """
        grid, drawn = self.grid, stream(seed, *name).choice(len(self.chances), paths, p=self.chances)
        years = int(self.lengths.sum())
        with_past = (
            grid.swing[:, None] * grid.persistence[:, None] ** np.arange(years, 0, -1) @ self.summing.T
        )
        expected, explained = (with_past * self.weighted).sum(axis=1), (with_past * self.row_sums).sum(axis=1)
        unexplained = grid.swing - np.einsum("gi,gij,gj->g", with_past, grid.inverse, with_past)
        draws, memory = normal_draws(seed, name, steps + 1, paths), grid.persistence[drawn]
        # Swings make the constant harder to estimate. Its error without them counts with the coefficients.
        plain = (self.shocks**2 / self.lengths).sum() / (self.count - 1) / years
        further = np.maximum(self.variance / self.information - plain, 0)
        error, swings = np.sqrt(further)[drawn] * draws[0], draws[1:]
        swings[0] = (
            expected[drawn]
            - explained[drawn] * error
            + np.sqrt(self.variance * unexplained)[drawn] * swings[0]
        )
        renewal = np.sqrt(self.variance * grid.swing * (1 - grid.persistence**2))[drawn]
        for step in range(1, steps):
            swings[step] = memory * swings[step - 1] + renewal * swings[step]
        swings += self.constant[drawn] + error
        swings[:, 1::2] *= -1
        return swings
