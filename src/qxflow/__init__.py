"""qxflow: mortality projections for the annual assumption update.

>>> qxflow.fit(frame, "lee_carter").forecast(50).simulate(1000)  # from a DataFrame
>>> study = qxflow.Study.from_toml("belgium.toml")
>>> qxflow.project(study).table("life_expectancy")  # in memory
>>> qxflow.run(study, store="store")  # through Prefect, recorded

The names in `__all__` are the whole public API. Subpackages are internal and may change.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from qxflow._errors import DataError, QxflowError, StudyError

if _TYPE_CHECKING:
    from qxflow._api import nowcast, open_run, project, read, run
    from qxflow._fitting import Fit, fit
    from qxflow._forecasts import Forecast, Simulation
    from qxflow._life_tables import life_table
    from qxflow._portfolio import exposure, stress, value
    from qxflow._results import Result, Run
    from qxflow.models.catalogue import register_model
    from qxflow.models.curves.fit import CurveFit, fit_curve
    from qxflow.models.declaration import Model, Term
    from qxflow.models.portfolio.graduation import Graduation, graduate
    from qxflow.planning.study import Study

__version__ = "1.0.0"
__all__ = [
    "CurveFit",
    "DataError",
    "Fit",
    "Forecast",
    "Graduation",
    "Model",
    "QxflowError",
    "Result",
    "Run",
    "Simulation",
    "Study",
    "StudyError",
    "Term",
    "exposure",
    "fit",
    "fit_curve",
    "graduate",
    "life_table",
    "nowcast",
    "open_run",
    "project",
    "read",
    "register_model",
    "run",
    "stress",
    "value",
]

# Each name is imported on first use, so that `import qxflow` and `qxflow --help` stay quick.
_HOMES = {
    **dict.fromkeys(("nowcast", "open_run", "project", "read", "run"), "_api"),
    **dict.fromkeys(("Result", "Run"), "_results"),
    **dict.fromkeys(("CurveFit", "fit_curve"), "models.curves.fit"),
    **dict.fromkeys(("Model", "Term"), "models.declaration"),
    **dict.fromkeys(("exposure", "stress", "value"), "_portfolio"),
    **dict.fromkeys(("Graduation", "graduate"), "models.portfolio.graduation"),
    **dict.fromkeys(("Fit", "fit"), "_fitting"),
    **dict.fromkeys(("Forecast", "Simulation"), "_forecasts"),
    "life_table": "_life_tables",
    "Study": "planning.study",
    "register_model": "models.catalogue",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'qxflow' has no attribute {name!r}")
    return getattr(_import_module(f"qxflow.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
