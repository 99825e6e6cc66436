"""Fit a model to data in memory, and forecast from that fit."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from qxflow._api import Sources
from qxflow._forecasts import Forecast
from qxflow._keywords import (
    OF_THE_FIT,
    OF_THE_FUTURE,
    Processes,
    Sex,
    Span,
    Uncertainty,
    as_sources,
    settings_from,
)
from qxflow._results import Outputs
from qxflow.data_contracts.study.sections import Sections
from qxflow.models.catalogue import find_model, is_built_in, register_model
from qxflow.models.declaration import Model
from qxflow.planning.study import Study, changed
from qxflow.stages.session import Session

if TYPE_CHECKING:
    from qxflow.reports.document import Chart


def fit(
    data: Sources,
    model: str | Model | None = None,
    *,
    ages: Span | None = None,
    years: Span | None = None,
    lookback: int | None = None,
    populations: str | Sequence[str] | None = None,
    sexes: Sex | Sequence[Sex] | None = None,
    shock_years: Span | Sequence[Span] | None = None,
    recovery: Literal["gradual"] | None = None,
    year_weights: Mapping[int, float] | None = None,
    exclude: Sequence[Mapping[str, Any]] | None = None,
    synthetic: bool | None = None,
    targets: str | Sequence[str] | None = None,
    estimator: str | None = None,
    link: Literal["log", "logit"] | None = None,
    clip: int | None = None,
    members: Sequence[str] | None = None,
    weights: Literal["equal", "stacking"] | Sequence[float] | None = None,
    period: Processes | None = None,
    deviation: Processes | None = None,
    cohort: Processes | None = None,
    stationary: bool | None = None,
    seed: int | None = None,
    name: str = "study",
    **keys: Any,
) -> Fit:
    """Check data, fit a model to them, and estimate the time series of its indexes.

    Keywords are a study's keys without their section. One that is left out has the study's default.

    Args:
        data: A DataFrame, a path, a mapping with `path` and hints, or a list of those. Two tables with years
            across may be given as `{"deaths": ..., "exposure": ...}`. A DataFrame is copied, never changed.
        model: A model's name, or a `Model` of your own. Default: Lee-Carter, or Li-Lee for a group.
        ages: The first and the last age to fit.
        years: The first and the last year to fit.
        lookback: Fit the last so many years only.
        populations: The populations to use. Default: all in the data.
        sexes: The sexes to fit. Default: female and male, where the data have both.
        shock_years: The first and last year of a shock, such as a pandemic, which the fit leaves out.
        recovery: "gradual" lets the years of a shock, and those just after, count by degrees.
        year_weights: A weight from 0 to 1 for some years.
        exclude: Cells to leave out: mappings with a `reason` and `years`, `ages`, `sex` or `population`.
        synthetic: Labels every chart and report as made from synthetic data.
        targets: The populations to project, for a model of a group.
        estimator: How the model is fitted, such as "ml", "least_squares" or "bayesian".
        link: Whether the model is of ln m or of logit q.
        clip: So many of the oldest and the youngest cohorts get no weight.
        members: The models that "average" is made of.
        weights: How "average" weights them.
        period: The process of the period indexes, such as "RWD", "ARIMA(1,1,0)+const" or "auto".
        deviation: The process of a population's deviation from its group.
        cohort: The process of the cohort index.
        stationary: Keeps a deviation from drifting away.
        seed: The seed of all random draws.
        name: The study's name, in reports and in a saved study.
        keys: Any other key of a study's sections `data`, `model`, `dynamics`, `projection` and `outputs`.

    Example:
        >>> fit = qxflow.fit(pd.read_csv("cells.csv"), "lee_carter", ages=(60, 89))
        >>> fit.table("parameters").term.unique().tolist()
        ['a', 'b', 'k']
    """
    stated = {key: value for key, value in locals().items() if key not in ("data", "model", "name", "keys")}
    if isinstance(model, Model):
        if not (is_built_in(model.name) and find_model(model.name) == model):
            register_model(model)
        model = model.name
    settings = {"name": name, "data.sources": as_sources(data), "model.name": model}
    settings |= settings_from(stated | keys, (*OF_THE_FIT, *OF_THE_FUTURE))
    study: Study = changed(Sections(name="study"), {"projection.paths": 0} | settings)
    return Fit(Session.of(study))


class Fit(Outputs):
    """A fitted model, with a run's tables of the data, the parameters and the dynamics."""

    def __init__(self, session: Session) -> None:
        self._session, (fits, dynamics) = session, session.fits()
        super().__init__(session.record(lambda: session.fitted(fits, dynamics)))
        for fitted in fits:
            if problem := fitted.problem or dynamics[fitted.population].problem:
                warnings.warn(f"{fitted.subject} cannot be projected: {problem}", stacklevel=3)

    def forecast(
        self,
        horizon: int | None = None,
        *,
        jump_off: Literal["fitted", "observed", "adjusted"] | str | Path | None = None,
        long_term: Mapping[str, Any] | None = None,
        excess: Mapping[str, Any] | None = None,
        closing: Literal["kannisto", "parameters", "none"] | None = None,
        smoothing: str | None = None,
        uncertainty: Uncertainty | None = None,
        period: Processes | None = None,
        deviation: Processes | None = None,
        cohort: Processes | None = None,
        lookback: int | None = None,
        ages: Sequence[int] | None = None,
        interest: float | None = None,
        valuation_year: int | None = None,
        **keys: Any,
    ) -> Forecast:
        """Project the best estimate. The model is not fitted again, unless a keyword is part of its fit.

        Those are `long_term` for the cohort-fade model, and `seed` and the processes for a Bayesian one.

        Args:
            horizon: The years to project. Default: 50.
            jump_off: The rates to start from, or the path of a file with them.
            long_term: A rate of improvement to converge to, as in `{"rate": 0.015}`.
            excess: Excess mortality that fades, as in `{"size": 0.05, "half_life": 2}`.
            closing: How the rates are extended to age 120.
            smoothing: A curve that smooths each year's rates over age.
            uncertainty: What the bands of a later `simulate` include.
            period: Another process for the period indexes.
            deviation: Another process for a population's deviation from its group.
            cohort: Another process for the cohort index.
            lookback: Estimate the processes on the last so many years only.
            ages: The ages at which to give life expectancies and annuities.
            interest: The annuities' rate of interest.
            valuation_year: The year of the headline figures.
            keys: Any other key of a study's sections `projection`, `dynamics` and `outputs`.

        Example:
            >>> forecast = qxflow.fit("cells.csv").forecast(horizon=20, jump_off="adjusted")
            >>> int(forecast.table("rates").year.max())
            2034
        """
        stated = {key: value for key, value in locals().items() if key not in ("self", "keys")}
        return Forecast(self._session.with_settings(settings_from(stated | keys, OF_THE_FUTURE)))

    def _charts(self) -> list[Chart]:
        from qxflow.reports.fit_only import fit_charts

        return fit_charts(self._record)

    def _repr_html_(self) -> str:
        from qxflow.reports.fit_only import fit_html

        return fit_html(self._record)
