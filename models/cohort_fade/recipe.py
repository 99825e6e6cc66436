"""The steps of cohort-fade, for cells that are each either there or absent.

docs/cohort-fade.md has the formulas, and says how the constants were chosen. Do not tune them.
"""

from dataclasses import dataclass

import numpy as np

from qxflow.models.arrays import Flags, Floats

_AGE_SPREAD = 2.0
_MEMORY, _LEVEL_MEMORY = 10.0, 1.0
_CREDIBILITY = 100.0
_GROUP_SHARE, _PULL = 0.5, 0.01


@dataclass(frozen=True)
class Counts:
    """(member, age, year). `exposure` is NaN where unknown. Only cells that are `there` count."""

    deaths: Floats
    exposure: Floats
    there: Flags

    def between(self, first: int, end: int) -> "Counts":
        return self._cut(np.s_[..., first:end])

    def member(self, place: int) -> "Counts":
        return self._cut(np.s_[place : place + 1, ...])

    def _cut(self, where: tuple) -> "Counts":
        return Counts(self.deaths[where], self.exposure[where], self.there[where])

    def scaled(self, sizes: Floats) -> "Counts":
        return Counts(self.deaths * sizes[:, None, None], self.exposure * sizes[:, None, None], self.there)

    def summed(self, there: Flags, years: slice = slice(None)) -> tuple[Floats, Floats]:
        """Deaths and exposure of the members' cells that are `there`."""
        deaths, exposure = (
            np.where(there, cells[..., years], 0).sum(axis=0) for cells in (self.deaths, self.exposure)
        )
        return deaths, exposure


def _kernel(ages: int) -> Floats:
    """Not normalised: an age counts 1 for itself."""
    return np.exp(-0.5 * ((np.arange(ages) - np.arange(ages)[:, None]) / _AGE_SPREAD) ** 2)


def _on_one_exposure(counts: Counts) -> tuple[Floats, Floats]:
    """The deaths before and after, for each pair of years, of the members that have both."""
    both = counts.there[..., :-1] & counts.there[..., 1:]
    (deaths, exposure), (later_deaths, later_exposure) = (
        counts.summed(both, years) for years in (slice(-1), slice(1, None))
    )
    total = np.maximum(exposure + later_exposure, 1e-300)
    return deaths * later_exposure / total, later_deaths * exposure / total


def _bridged(counts: Counts) -> Counts:
    """Each gap filled with deaths at rates on a straight line, on its own exposure where that is known."""
    known, years = counts.there & (counts.exposure > 0), np.arange(counts.there.shape[-1])
    before = np.maximum.accumulate(np.where(known, years, -1), axis=-1)
    after = np.minimum.accumulate(np.where(known, years, len(years))[..., ::-1], axis=-1)[..., ::-1]
    gap = ~counts.there & (before >= 0) & (after < len(years))
    if not gap.any():
        return counts
    member, age, year = np.nonzero(gap)
    first, last = (member, age, before[gap]), (member, age, after[gap])
    share = (year - before[gap]) / (after[gap] - before[gap])
    deaths, exposure = counts.deaths.copy(), counts.exposure.copy()
    line = (1 - share) * exposure[first] + share * exposure[last]
    exposure[gap] = np.where(np.isnan(exposure[gap]), line, exposure[gap])
    deaths[gap] = exposure[gap] * (
        (1 - share) * deaths[first] / exposure[first] + share * deaths[last] / exposure[last]
    )
    return Counts(deaths, exposure, counts.there | gap)


def long_run(counts: Counts) -> Floats:
    """L: the yearly improvement by age. The weights mimic a least-squares slope."""
    count = counts.there.shape[-1]
    weights = 4 * np.arange(1, count) * (count - np.arange(1, count)) / count**2
    before, after = (
        _kernel(len(deaths)) @ (deaths @ weights) for deaths in _on_one_exposure(_bridged(counts))
    )
    return np.log((1 + before) / (1 + after))


def generations(counts: Counts, long_term: Floats) -> Floats:
    """C: the recent improvement of the generation that has each age in the last year. Gaps are skipped."""
    pairs = _on_one_exposure(counts)
    ages, count = pairs[0].shape
    back = np.arange(min(ages, count))
    rows = np.arange(ages)[:, None] - back
    weights = (rows >= 0) * 0.5 ** (back / _MEMORY)
    before, after = (
        _kernel(ages) @ (deaths[rows, count - 1 - back] * weights).sum(axis=1) for deaths in pairs
    )
    return np.log((_CREDIBILITY * np.exp(long_term) + before) / (_CREDIBILITY + after))


def levels(deaths: Floats, exposure: Floats, long_term: Floats) -> Floats:
    """Smoothed log rates, (age, year). The last year's are J."""
    ages, count = deaths.shape
    ago = count - 1 - np.arange(count)
    apart, past = np.abs(ago - ago[:, None]), np.outer(long_term, ago)
    slow, quick, brought_forward = (
        0.5 ** (apart / _MEMORY),
        0.5 ** (apart / _LEVEL_MEMORY),
        exposure * np.exp(past),
    )
    shape = (0.5 + deaths @ slow) / np.maximum(brought_forward @ slow, 1e-300)
    exposed = exposure.any(axis=1, keepdims=True)
    actual, expected = (
        _kernel(ages) @ cells for cells in (deaths @ quick, exposed * shape * (brought_forward @ quick))
    )
    return np.log(shape) + np.log((1 + actual) / (1 + expected)) + past


def smoothed_gap(gap: Floats, compared: Flags) -> Floats:
    """The distance between two jump-offs, averaged over neighbouring ages that can be `compared`."""
    kernel = _kernel(len(gap)) * compared
    return kernel @ gap / np.maximum(kernel.sum(axis=1), 1e-300)


def blend(own: Floats, group: Floats, gap: Floats) -> Floats:
    """R: each generation's pace."""
    return (1 - _GROUP_SHARE) * own + _GROUP_SHARE * group + _PULL * gap
