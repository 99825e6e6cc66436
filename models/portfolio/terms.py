"""What a valuation assumes beside mortality: interest, increases and lapses."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from qxflow.models.arrays import Floats, Ints
from qxflow.models.portfolio.points import BY_INFLATION

WithinYear = Literal["constant_force", "uniform", "woolhouse"]


@dataclass(frozen=True)
class Inflation:
    """Yearly `spots` at `maturities`, and the bounds of each year's increase."""

    maturities: tuple[float, ...]
    spots: tuple[float, ...]
    floor: float | None = None
    cap: float | None = None

    def forwards(self, times: np.ndarray) -> Floats:
        """Give the rate from each of these times to a year later."""
        now, later = ((1 + np.interp(at, self.maturities, self.spots)) ** at for at in (times, times + 1))
        return later / now - 1


@dataclass(frozen=True)
class Terms:
    """Yearly `spots` at `maturities`, linear between them and flat outside.

    `deferment` is another rate, for the time until a point's first payment. `lapses` are by policy year.
    `more_rise` is added to every increase that there is. Curves that are `rolled` so many years on give
    their forward rates.
    """

    maturities: Floats
    spots: Floats
    within_year: WithinYear = "constant_force"
    deferment: float | None = None
    inflation: Inflation | None = None
    lapses: tuple[float, ...] = ()
    more_rise: float = 0
    rolled: float = 0

    def discount(self, times: Floats | Ints) -> Floats:
        def from_the_start(years: np.ndarray) -> Floats:
            return (1 + np.interp(years, self.maturities, self.spots)) ** -years

        return from_the_start(times + float(self.rolled)) / from_the_start(np.array(float(self.rolled)))

    def weighted(self, amounts: Floats, start: Ints, elapsed: float = 0) -> Floats:
        """Scale amounts so that their discounted payments are as of `elapsed`. Payments begin at `start`."""
        if self.deferment is None:
            return amounts / self.discount(np.array(elapsed))
        begins = np.maximum(start, float(elapsed))
        return amounts * (1 + self.deferment) ** (elapsed - begins) / self.discount(begins)

    def increases(self, rates: Floats, steps: int) -> tuple[Floats, Floats]:
        """Give (rate, year) the increase at the year's end, and what 1 has grown to at its start."""
        years, linked = np.arange(steps), rates == BY_INFLATION
        fixed = np.where(linked, 0, rates + self.more_rise * (rates > 0))[:, None]
        rises, grown = np.repeat(fixed, steps, axis=1), (1 + fixed) ** years
        if self.inflation and linked.any():
            forwards = self.inflation.forwards(years + float(self.rolled)) + self.more_rise
            bounds = (-np.inf if self.inflation.floor is None else self.inflation.floor, self.inflation.cap)
            rises[linked] = bounded = np.clip(forwards, *bounds)
            grown[linked] = np.cumprod(np.append(1, 1 + bounded[:-1]))
        return rises, grown

    def lapse_rates(self, durations: Ints, steps: int) -> Floats:
        """Give (policy, year) the share of survivors that lapse at its end. A negative duration has none."""
        lapses = np.array(self.lapses or [0.0])
        rates = lapses[np.clip(durations[:, None] + np.arange(steps), 0, len(lapses) - 1)]
        return rates * (durations >= 0)[:, None]
