"""A new family of models takes one file: this one."""

from dataclasses import dataclass, replace

import numpy as np
import pytest

import qxflow
from qxflow.families import registry
from qxflow.families.base import Defaults, Family
from qxflow.families.surfaces import surface_of
from qxflow.models import catalogue
from qxflow.models.fitting.fit_model import FitOptions, fit_model
from qxflow.models.projection.forecast import Forecast
from qxflow.models.projection.rates import Rates
from qxflow.models.remarks import note
from tests.helpers import close, grid, lee_carter_world, rows, saved, study_file

pytestmark = pytest.mark.slow
PACE = 0.015


@dataclass(frozen=True)
class SteadyModel(qxflow.Model):
    def __post_init__(self):
        pass


@dataclass(frozen=True)
class SteadyForecaster:
    fit: object

    def forecast(self, last_year):
        fit = self.fit
        years = np.arange(fit.surface.years[0], last_year + 1)
        ahead = fit.predictor[:, -1:] - PACE * np.arange(1, last_year - fit.surface.years[-1] + 1)
        rates = Rates(fit.link, fit.ages, fit.surface.widths, years, np.hstack([fit.predictor, ahead]))
        return Forecast(rates, fit.predictor)

    def passing(self):
        return np.zeros(len(self.fit.ages))


class Steady(Family):
    """Last year's smoothed rates fall by 1.5% a year, at every age and for ever."""

    @classmethod
    def suits(cls, model, estimator):
        return isinstance(model, SteadyModel)

    def defaults(self, study, basis):
        return Defaults("ml")

    def fixed_settings(self, study, years, held):
        return {"projection.uncertainty": "historical"}

    def refusals(self, study):
        return {"dynamics.period": "It has no time series."} if study.dynamics.period else {}

    def fit(self, plan, job, common, components):
        surface = surface_of(plan, job.sex, job.population).between(*plan.fitted_years)
        (smoothed,) = fit_model(catalogue.LEE_CARTER, surface, FitOptions())
        return [replace(smoothed, indexes=(), parameters=(), remarks=(note("The pace is fixed."),))]

    def forecaster(self, fit, dynamics):
        return SteadyForecaster(fit)

    def describe_fit(self, settings):
        return "Nothing but the level is fitted."


@pytest.fixture
def study(monkeypatch, tmp_path):
    monkeypatch.setattr(catalogue, "_registered", {})
    registry.register(Steady)
    qxflow.register_model(SteadyModel("steady", (), formula="ln m(x,T) - 0.015 (t - T)"))
    yield study_file(tmp_path, saved(lee_carter_world(), tmp_path))
    registry.FAMILIES.remove(Steady)


def paces(run):
    return -np.diff(np.log(grid(run, [60, 75, 90], [2015, 2016, 2020])), axis=1) / [1, 4]


def test_it_runs_alone_in_a_sweep_a_backtest_an_average_and_as_a_challenger(cli, study):
    def run(*words):
        return qxflow.open_run(cli(*words, "--json").json["run_id"])

    alone = run("run", study, "--set", "model.name=steady")
    close(paces(alone), np.full((3, 2), PACE), 1e-12)
    assert len(alone.table("quantiles")) and "The pace is fixed." in alone.manifest["notes"]
    assert "Nothing but the level is fitted." in (alone.path / "report.html").read_text("utf-8")
    refused = cli("run", study, "--set", "model.name=steady", "--set", "dynamics.period=RWD", expect=2)
    assert "It has no time series" in refused.err

    sweep = run("sweep", study, "--vary", "model.name=lee_carter,steady")
    standard, steady = map(qxflow.open_run, sweep.manifest["members"].values())
    assert steady.table("rates").equals(alone.table("rates")) and len(sweep.table("effects"))

    backtest = run(
        "backtest",
        study,
        "--set",
        'backtest.models=["lee_carter","steady"]',
        "--set",
        "backtest.origins=[2012]",
        "--set",
        "backtest.paths=50",
    )
    assert set(backtest.table("scores").model) == {"lee_carter", "steady"}

    both = ["--set", "model.name=average", "--set", 'model.members=["lee_carter","steady"]']
    close(paces(run("run", study, *both)), (paces(standard) + PACE) / 2, 1e-12)

    challenged = run("run", study, "--set", "review.challenger=steady")
    cells = {"age": 65, "year": 2020}
    close(
        rows(challenged, "challenger", measure="mx", **cells).best_estimate,
        rows(alone, "rates", **cells).mx,
        1e-15,
    )


def test_the_cache_knows_every_package_that_computes():
    """A package that was left out would reuse results from before its code changed."""
    from qxflow.stages.manifest import COMPUTING_PACKAGES
    from tests.helpers import ROOT

    packages = {path.name for path in (ROOT / "src/qxflow").iterdir() if (path / "__init__.py").exists()}
    others = {"cli", "desk", "flows", "tasks", "starter", "reports", "store"}
    assert packages - set(COMPUTING_PACKAGES) == others
