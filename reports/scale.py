"""The improvement scale of a run: the yearly fall in q, whatever the model."""

import pandas as pd

from qxflow.store.record import Record

_CELL = ["population", "sex", "year", "age"]
GROUPED = "Each age is the first of a group, and q is that of the whole group, not of one year."
STEP_APART = (
    "The step from the fitted rates to those that the projection starts from is no improvement, and is not "
    "in the scale: apply the scale to the first projected year's rates, or to your own. Where a shock's "
    "excess fades, that fall is in the scale, so it suits only rates that hold the excess."
)


def with_improvements(rates: pd.DataFrame, starts: pd.DataFrame | None) -> pd.DataFrame:
    """`rates` with an `improvement` and a `jump_off_step`: q(t) = q(t-1) (1 + step) (1 - improvement).

    `starts` are the rates from which the projection continues. Their distance from the fit is no improvement.
    """
    before = rates.groupby(["population", "sex", "age"]).qx.shift()
    base = before
    if starts is not None:
        base = (
            rates[_CELL]
            .merge(starts.assign(year=starts.year + 1), "left")
            .qx.set_axis(rates.index)
            .fillna(before)
        )
    step = base / before - 1
    return rates.assign(improvement=1 - rates.qx / base, jump_off_step=step.mask(step.abs() < 1e-12, 0))


def group_widths(record: Record) -> dict[int, int]:
    """By first age. Empty for single ages."""
    data = record.frame("data").drop_duplicates("age")
    return dict(zip(data.age, data.age_width, strict=True)) if (data.age_width > 1).any() else {}
