"""A mortality law through each year's rates."""

import numpy as np

from qxflow._errors import spans
from qxflow.models.curves.fit import smooth_years
from qxflow.models.projection.rates import Rates
from qxflow.models.remarks import Remark


def smooth(rates: Rates, law: str, subject: str, remarks: list[Remark]) -> Rates:
    """The first year is the last of the data. The search for the projected years does not start from it."""
    forces, middles = rates.fitted_forces(), rates.ages + (rates.widths - 1) / 2
    smoothed, settled = smooth_years(law, middles, forces[:, 1:])
    if not settled.all():
        years = spans(rates.years[1:][~settled])
        remarks.append(
            Remark(f"the {law} curve was still improving when its search ended, in {years}.", subject)
        )
    if (far := np.abs(np.log(smoothed[:, 0] / forces[:, 1])) > np.log(2)).any():
        text = (
            f"the {law} curve is more than a factor 2 from the projected rate at age "
            f"{spans(rates.ages[far])}."
        )
        remarks.append(Remark(f"{text} Choose a law that suits these ages.", subject))
    return rates.with_forces(np.hstack([smooth_years(law, middles, forces[:, :1])[0], smoothed]))
