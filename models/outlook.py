"""Log rates that a closed-form model gives directly, without any index."""

from dataclasses import dataclass

import numpy as np

from qxflow.models.arrays import Floats

# The half-life of a generation's own pace, in years.
_FADE = 10.0


@dataclass(frozen=True)
class Outlook:
    """`history` (age, year) ends in the jump-off. Each generation's `pace` fades into `long_term`."""

    history: Floats
    pace: Floats
    long_term: Floats

    def log_rates(self, count: int) -> Floats:
        """For so many years from the first of the history."""
        ahead = np.arange(1, max(count - self.history.shape[1], 0) + 1)
        rows = np.arange(len(self.pace))[:, None] - ahead
        weights = (rows >= 0) * 0.5 ** (ahead / _FADE)
        yearly = weights * self.pace[np.maximum(rows, 0)] + (1 - weights) * self.long_term[:, None]
        return np.hstack([self.history, self.history[:, -1:] - np.cumsum(yearly, axis=1)])[:, :count]
