"""Forecasts of a model that has no indexes, and gives its future rates itself."""

from dataclasses import dataclass

import numpy as np

from qxflow.models.arrays import Floats
from qxflow.models.fit import Fit
from qxflow.models.projection.forecast import Forecast, Sampling
from qxflow.models.projection.rate_paths import RatePaths
from qxflow.models.projection.rates import Rates


@dataclass(frozen=True)
class OutlookForecaster:
    fit: Fit

    def forecast(self, last_year: int) -> Forecast:
        fit = self.fit
        years = np.arange(fit.surface.years[0], last_year + 1)
        logs = np.array([chance * outlook.log_rates(len(years)) for chance, outlook in fit.outlooks])
        # An observation is held against the outlooks that end in its year, or else reach it.
        ends = np.array([outlook.history.shape[1] for _, outlook in fit.outlooks])[:, None]
        columns = np.arange(fit.jump_off_year - years[0] + 1)
        chosen = np.where((ends == columns + 1).any(axis=0), ends == columns + 1, ends > columns)
        chances = np.array([chance for chance, _ in fit.outlooks]) @ chosen
        fitted = (logs[..., columns] * chosen[:, None]).sum(axis=0) / chances
        return Forecast(Rates(fit.link, fit.ages, fit.surface.widths, years, logs.sum(axis=0)), fitted)

    def passing(self) -> Floats:
        return np.zeros(len(self.fit.ages))

    def spread(self, paths: RatePaths, sampling: Sampling, anchored: bool) -> dict[str, Floats]:
        """It has no randomness of its own, so a study gives it the historical paths."""
        return {}
