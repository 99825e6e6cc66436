"""The one place where the kind of a fit decides how it is carried into the future."""

from qxflow.models.dynamics.system import Dynamics
from qxflow.models.fit import Fit
from qxflow.models.projection.forecast import Forecaster
from qxflow.models.projection.indexes import ImprovementForecaster, LevelForecaster
from qxflow.models.projection.outlooks import OutlookForecaster
from qxflow.models.projection.posterior import PosteriorForecaster


def forecaster_of(fit: Fit, dynamics: Dynamics) -> Forecaster:
    if fit.outlooks:
        return OutlookForecaster(fit)
    if fit.posterior:
        return PosteriorForecaster(fit, dynamics)
    return LevelForecaster(fit, dynamics) if fit.kind == "level" else ImprovementForecaster(fit, dynamics)
