"""An index as the dynamics see it: weighted, cut to its lookback, and cleaned if asked."""

from dataclasses import dataclass, field, replace

import numpy as np

from qxflow._errors import spans
from qxflow.models.arrays import Floats, Ints
from qxflow.models.dynamics.outliers import clean_outliers
from qxflow.models.fit import Index, Role
from qxflow.models.information import FAINT
from qxflow.models.remarks import Remark

_FEWEST_TO_CLEAN = 5


@dataclass(frozen=True)
class Series:
    """`weights` say how far each value is informed.

    `pending` is, for each of the last few values, the chance that the data had ended before it.
    Series of one owner that have the same `shared_as` also have the same errors of estimation.
    """

    name: str
    sex: str
    role: Role
    owner: str
    labels: Ints
    values: Floats
    weights: Floats
    pending: Floats = field(default_factory=lambda: np.zeros(0))
    shared_as: str = ""

    @property
    def index_name(self) -> str:
        """The name of its index: its own, without the sex."""
        return self.name.removesuffix(f"_{self.sex}")

    @property
    def stream(self) -> tuple[str, str]:
        """The name of the random draws of its errors."""
        return self.owner, self.shared_as or self.name

    @property
    def missing(self) -> float:
        """How many observations the weights took away."""
        return float((1 - self.weights).sum())

    @property
    def settled(self) -> int:
        """The last label that the data reach for certain. Simulated shocks start after it."""
        return int(self.labels[-1]) - len(self.pending)

    def until(self, label: int) -> "Series":
        kept = self.labels <= label
        pending = self.pending[: max(label - self.settled, 0)]
        return replace(
            self,
            labels=self.labels[kept],
            values=self.values[kept],
            weights=self.weights[kept],
            pending=pending,
        )


def series_name(index: Index, sex: str) -> str:
    return f"{index.name}_{sex}"


def prepare(
    index: Index, sex: str, values: Floats, lookback: int | None, clean: bool
) -> tuple[Series, list[Remark]]:
    """`values` are the index's completed ones."""
    first, end = int((index.weights >= FAINT).argmax()), int((index.reach >= FAINT).sum())
    kept = slice(max(first, end - (lookback or end)), None)
    labels, values, reach = index.labels[kept], values[kept], index.reach[kept]
    name, remarks = series_name(index, sex), []
    counted = int((reach >= FAINT).sum())
    if clean and index.role != "cohort" and counted >= _FEWEST_TO_CLEAN:
        cleaned, replaced = clean_outliers(values[:counted])
        values = np.concatenate([cleaned, values[counted:]])
        if replaced.any():
            text = f"outlier cleaning replaced {name} in {spans(labels[:counted][replaced])}."
            if replaced[-3:].any():
                text += (
                    " At the end of a series it can hit the wrong year and cancel the jump-off; "
                    "data.year_weights is safer there."
                )
            remarks.append(Remark(text, index.owner))
    pending = 1 - reach[1:][reach[1:] < 1]
    return Series(name, sex, index.role, index.owner, labels, values, index.weights[kept], pending), remarks
