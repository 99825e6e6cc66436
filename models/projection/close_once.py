"""Close the parameters once, as the Dutch table has since 2022, and not each year's rates anew."""

from dataclasses import replace

import numpy as np

from qxflow.models.arrays import Floats
from qxflow.models.fit import Fit
from qxflow.models.projection.closing import FITTED_AGES, LAST_AGE
from qxflow.models.projection.forecast import Forecaster
from qxflow.models.projection.rates import Rates
from qxflow.models.remarks import Remark

_PACE_YEARS = 50


def pace_of(model: Forecaster) -> Floats:
    """By age, up to a factor: the loading of the one lasting trend, or else the model's mean improvement."""
    fit: Fit = model.fit
    lasting = [index for index in fit.indexes if index.role != "deviation"]
    if (
        len(lasting) == 1
        and lasting[0].role == "period"
        and fit.kind == "level"
        and not (fit.surface.widths > 1).any()
    ):
        return lasting[0].loading * np.sign(lasting[0].loading.sum())
    rates = model.forecast(fit.jump_off_year + _PACE_YEARS).rates.between(fit.jump_off_year)
    logs = np.log(rates.fitted_forces())
    return logs[:, 0] - logs[:, -1]


def close_once(rates: Rates, pace: Floats, subject: str, remarks: list[Remark]) -> Rates:
    """The first year is closed by Kannisto, and the log of the pace continues in a straight line.

    Of the later change at the top ages, the part along the pace is carried on by that line. The rest, such
    as a population's own deviation, falls in a straight line to nothing at 120.
    """
    single = rates.single()
    pace = (rates.split.interpolation @ pace if rates.split else pace)[-FITTED_AGES:]
    top, beyond = single.ages[-FITTED_AGES:], np.arange(single.ages[-1] + 1, LAST_AGE + 1)
    at_top = np.polyval(np.polyfit(top, np.eye(FITTED_AGES), 1), top[-1])
    response = np.outer((LAST_AGE - beyond) / max(LAST_AGE - top[-1], 1), at_top)
    if (pace > 0).all() and (line := np.polyfit(top, np.log(pace), 1))[0] < 0:
        along = pace / (pace @ pace)
        response += np.outer(np.exp(np.polyval(line, beyond)) - response @ pace, along)
    else:
        text = (
            f"improvement at {top[0]}-{top[-1]} is not positive and falling with age, so closing could not "
            f"continue its curve. It falls in a straight line to 0 at {LAST_AGE}."
        )
        remarks.append(Remark(text, subject, warning=False))
    logs = np.log(single.fitted_forces()[-FITTED_AGES:])
    closed = rates.closed_logs()[:, :1] + response @ (logs - logs[:, :1])
    return replace(rates.with_closed(closed), response=response)
