"""An index as the dynamics see it: weighted, cut to its lookback, and cleaned if asked."""

from dataclasses import dataclass

import numpy as np

from qxflow._errors import spans
from qxflow.models.arrays import Floats, Ints
from qxflow.models.dynamics.outliers import clean_outliers
from qxflow.models.fit import Fit, Index, Role
from qxflow.models.remarks import Remark

_FEWEST_TO_CLEAN = 5


@dataclass(frozen=True)
class Series:
    """`missing` is how many observations the weights took away."""

    name: str
    sex: str
    role: Role
    owner: str
    labels: Ints
    values: Floats
    missing: float = 0.0


def series_name(index: Index, sex: str) -> str:
    return f"{index.name}_{sex}"


def prepare(fit: Fit, index: Index, lookback: int | None, clean: bool) -> tuple[Series, list[Remark]]:
    first = int((index.weights > 0).argmax())
    kept = slice(max(first, len(index.labels) - (lookback or len(index.labels))), None)
    labels, values = index.labels[kept], _weighted(index, trending=fit.kind == "level")[kept]
    name, remarks = series_name(index, fit.sex), []
    if clean and index.role != "cohort" and len(values) >= _FEWEST_TO_CLEAN:
        values, replaced = clean_outliers(values)
        if replaced.any():
            text = f"outlier cleaning replaced {name} in {spans(labels[replaced])}."
            if replaced[-3:].any():
                text += (
                    " At the end of a series it can hit the wrong year and cancel the jump-off; "
                    "data.year_weights is safer there."
                )
            remarks.append(Remark(text, index.owner))
    missing = float((1 - index.weights[kept]).sum())
    return Series(name, fit.sex, index.role, index.owner, labels, values, missing), remarks


def _weighted(index: Index, trending: bool) -> Floats:
    """Move each value towards what the full-weight years imply, by one minus its weight.

    With weight 0 this is maximum likelihood for a random walk with that year missing.
    """
    full = index.weights == index.weights.max()
    if full.all() or full.sum() < 2:
        return index.values
    labels, values = index.labels[full], index.values[full]
    if trending:
        implied = np.interp(index.labels, labels, values)
        if index.role == "period":
            beyond = index.labels - np.clip(index.labels, labels[0], labels[-1])
            implied += beyond * (values[-1] - values[0]) / (labels[-1] - labels[0])
    else:
        implied = np.full(len(full), values.mean())
    share = index.weights / index.weights.max()
    return share * index.values + (1 - share) * implied
