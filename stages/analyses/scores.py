"""Accuracy and calibration of backtest forecasts."""

import numpy as np
import pandas as pd
import pyarrow as pa

from qxflow.data_contracts.outputs.tables import from_rows

BAND = (0.025, 0.975)
_BREAKDOWNS = {
    "total": [],
    "age": ["age"],
    "population": ["population", "sex"],
    "horizon": ["horizon"],
    "origin": ["origin"],
}
_MEANS = [
    "mse",
    "mae",
    "mape",
    "bias",
    "coverage",
    "interval_score",
    "observable_coverage",
    "observable_interval_score",
]


def score(forecasts: pd.DataFrame) -> pa.Table:
    """Each figure is worked out per fold and then averaged over the folds; the counts are summed."""
    cells = forecasts.dropna(subset="observed")
    error, observed = cells.forecast - cells.observed, cells.observed
    cells = cells.assign(
        mse=error**2,
        mae=error.abs(),
        mape=error.abs() / observed.where(observed > 0),
        bias=error,
        zero=observed == 0,
    )
    for band in ("", "observable_"):
        # An early run has no band of the observable.
        lower, upper = (bound for _, bound in cells.reindex(columns=[f"{band}lower", f"{band}upper"]).items())
        outside = np.maximum(lower - observed, 0) + np.maximum(observed - upper, 0)
        cells[f"{band}coverage"] = (outside == 0).astype(float).where(outside.notna())
        # The band's width, plus 2 / alpha times the distance by which it missed.
        cells[f"{band}interval_score"] = upper - lower + outside / BAND[0]
    rows = []
    for measure, of_measure in cells.groupby("measure", sort=False):
        for by, keys in _BREAKDOWNS.items():
            # Life expectancies at different ages are never pooled.
            keys = list(dict.fromkeys(["model", "lookback", *(["age"] if measure != "qx" else []), *keys]))
            folds = of_measure.groupby(list(dict.fromkeys([*keys, "origin"])), dropna=False, sort=False).agg(
                n_cells=("mse", "size"),
                n_zero=("zero", "sum"),
                sse=("mse", "sum"),
                **{m: (m, "mean") for m in _MEANS},
            )
            overall = folds.reset_index().groupby(keys, dropna=False, sort=False)
            table = overall.agg(
                {"n_cells": "sum", "n_zero": "sum", "sse": "mean", **dict.fromkeys(_MEANS, "mean")}
            )
            rows += table.reset_index().assign(measure=measure, by=by).to_dict("records")
    return from_rows("scores", rows)
