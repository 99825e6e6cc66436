"""Fit, forecast and simulate from a DataFrame."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import qxflow
from qxflow.families.registry import family_of
from qxflow.models.catalogue import BUILT_IN
from tests.helpers import MODEL_OF_EACH_FAMILY, close, lee_carter_world, life, rows, sampled, saved, study

pytestmark = pytest.mark.filterwarnings("ignore:.*fails the verdict")
WORLD, GROUP = lee_carter_world(), lee_carter_world(("A", "B"), ("female", "male"), (70, 90), (1995, 2014))
KEYS = {
    "functional": {"dynamics__period": "RWD", "dynamics__deviation": "AR1.0"},
    "average": {
        "model__members": ["lee_carter", "cbd"],
        "model__weights": "stacking",
        "model__stacking_years": 2,
        "projection__jump_off": "observed",
    },
    "bayesian": {
        "model__estimator": "bayesian",
        "model__warmup": 200,
        "model__draws": 400,
        "model__chains": 2,
    },
}
MODELS = [*BUILT_IN, "average", "bayesian"]


@pytest.mark.parametrize("name", sampled(MODELS, [*MODEL_OF_EACH_FAMILY, "functional", "average"]))
def test_the_three_calls_give_the_tables_of_the_study_and_fit_once(name, monkeypatch, tmp_path):
    keys, model = KEYS.get(name, {}) | {"projection__seed": 7}, name.replace("bayesian", "lee_carter")
    data = WORLD if name == "bayesian" else GROUP
    fit = qxflow.fit(data, model, **{key.partition("__")[2]: value for key, value in keys.items()})
    settings = {"projection__horizon": 12, "projection__paths": 50, "projection__jump_off": "observed"}
    whole = qxflow.project(study(data, model__name=model, **keys | settings))
    fit.forecast(horizon=30)
    for fitted in ("lee_carter", "cbd") if name == "average" else [model]:
        family = family_of(fitted, keys.get("model__estimator"))
        monkeypatch.setattr(type(family), "fit", lambda *_: pytest.fail("fitted again"))
    forecast = fit.forecast(horizon=12, jump_off="observed")
    paths = forecast.simulate(50)
    monkeypatch.undo()
    assert paths.tables == whole.tables and paths.warnings == whole.warnings
    for found, names in (
        (paths, paths.tables),
        (forecast, ["rates", "life_expectancy"]),
        (fit, ["fit", "residuals"]),
    ):
        for table in names:
            pd.testing.assert_frame_equal(found.table(table), whole.table(table))
    assert "<table>" in fit._repr_html_() and "<table>" in forecast._repr_html_()
    assert all(fit.chart(chart).data for chart in fit.charts)
    if name != "bayesian":
        again = qxflow.project(paths.save_study(tmp_path / "study.toml"))
        pd.testing.assert_frame_equal(again.table("quantiles"), paths.table("quantiles"))


@pytest.mark.parametrize(
    ("model", "keys"),
    [
        ("lee_carter", {"uncertainty": "full", "seed": 3}),
        ("lee_carter", {"period": "ARIMA(1,1,0)+const", "lookback": 15}),
        ("lee_carter", {"excess": {"size": 0.05, "half_life": 2}, "challenger": "cbd"}),
        ("cohort_fade", {"long_term": {"rate": 0.02}}),
    ],
)
def test_a_kept_fit_is_never_used_for_settings_that_would_change_it(model, keys, tmp_path):
    forecast = qxflow.fit(WORLD, model).forecast(10)
    forecast.simulate(40)
    paths = forecast.simulate(40, **keys)
    whole = qxflow.project(paths.save_study(tmp_path / "study.toml"))
    for table in whole.tables:
        if table != "checks":
            pd.testing.assert_frame_equal(paths.table(table), whole.table(table))


def test_every_shape_of_frame_gives_one_fit_and_stays_as_it_was(tmp_path):
    across = {kind: WORLD.pivot(index="age", columns="year", values=kind) for kind in ("deaths", "exposure")}
    shapes = [WORLD.set_index(["year", "age"]), WORLD.drop(columns="population"), across]
    shapes.append([{"path": table.T, "kind": kind, "sex": "male"} for kind, table in across.items()])
    shapes.append({kind: table.T.reset_index() for kind, table in across.items()} | {"sex": "male"})
    copies, expected = (
        [table.copy() for table in across.values()],
        qxflow.fit(WORLD).table("parameters").value,
    )
    for number, shape in enumerate(shapes):
        fit = qxflow.fit(shape, ages=np.arange(60, 91))
        close(fit.table("parameters").value, expected, 1e-9)
        forecast = fit.forecast(5)
        again = qxflow.project(forecast.save_study(tmp_path / f"{number}/study.toml"))
        pd.testing.assert_frame_equal(again.table("rates"), forecast.table("rates"))
    assert all(table.equals(copy) for table, copy in zip(across.values(), copies, strict=True))


def test_the_data_are_read_once_and_a_saved_study_spares_a_file_of_the_user(tmp_path):
    path = saved(WORLD, tmp_path, "cells.csv")
    fit = qxflow.fit(path, year_weights={2000: 0.5}, aliases={"a land": "A"}, name='say "when"')
    target = fit.forecast().save_study(tmp_path / "study.toml")
    assert (
        'sources = ["cells.csv"]' in target.read_text()
        and qxflow.Study.from_toml(target).name == 'say "when"'
    )
    fit.forecast(5).save_study(target)
    target.write_text(target.read_text() + "# mine\n")
    with pytest.raises(qxflow.StudyError, match="overwrite=True"):
        fit.forecast().save_study(target)
    (tmp_path / "cells.csv").unlink()
    assert fit.forecast(jump_off="observed").verdict == "pass"
    with pytest.warns(UserWarning, match="changed after it was read"):
        fit.forecast().save_study(tmp_path / "other.toml")


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda fit: fit.forecast(horizn=3), "Did you mean 'horizon'"),
        (lambda fit: fit.forecast(clip=3), "give it to qxflow.fit"),
        (lambda fit: fit.forecast().life_table(year=2020, cohort=1950), "either year"),
        (lambda fit: fit.forecast().life_table("female", year=2020), "no projection of 'female'"),
        (lambda fit: fit.forecast().life_table(year=1900), "run from 1985"),
        (lambda fit: fit.forecast(5).simulate(5).rates(years=[2014]), "projected years are 2015"),
        (lambda fit: qxflow.fit({"deaths": pd.DataFrame({2000: [1, 2], 2001: [1, 2]})}), "numbered 0 to 1"),
        (lambda fit: qxflow.fit(np.ones((3, 3))), "not a ndarray"),
        (lambda fit: qxflow.life_table([60, 61], [15, 0.02]), "age 60"),
        (lambda fit: qxflow.life_table([61, 60], [0.01, 0.02]), "sorted by age"),
    ],
)
def test_a_slip_is_named(call, words):
    with pytest.raises(qxflow.QxflowError, match=words):
        call(qxflow.fit(WORLD))


def test_life_tables_have_the_life_expectancies_of_the_run():
    forecast = qxflow.fit(WORLD).forecast(20)
    for basis, when in (("period", {"year": 2025}), ("cohort", {"cohort": 1960})):
        table = forecast.life_table(**when)
        assert table.ex[table.age == 65].item() == pytest.approx(
            life(forecast, basis=basis, year=2025), rel=1e-12
        )
        assert table.dx.sum() == pytest.approx(100_000)
        pd.testing.assert_frame_equal(qxflow.life_table(table.age, table.mx), table)
    assert forecast.life_table(cohort=1915).age[0] == 70


@pytest.mark.parametrize("ages", [np.arange(121), np.array([0, 1, 5, 40])])
def test_a_constant_rate_gives_one_life_expectancy_at_every_age(ages):
    table = qxflow.life_table(ages, np.full(len(ages), 0.02))
    close(table.ex, np.full(len(ages), 50), relative=1e-12)
    close(table.lx, 100_000 * np.exp(-0.02 * ages), relative=1e-12)


def test_the_rates_of_the_paths_have_the_quantiles_of_the_run():
    paths = qxflow.fit(GROUP, "li_lee").forecast(10).simulate(201, probabilities=[0.5], rate_ages=[75, 100])
    rates = paths.rates("male", [75, 100], [2020], population="B")
    assert list(rates) == ["population", "sex", "path", "year", "age", "mx", "qx"] and len(rates) == 402
    medians = rows(paths, "quantiles", population="B", sex="male", measure="mx", year=2020).value
    close(rates.groupby("age").mx.median(), medians, relative=1e-6)


def test_a_forecast_loads_neither_prefect_nor_great_expectations(tmp_path):
    program = (
        "import sys, pandas, qxflow;"
        "qxflow.fit(pandas.read_parquet(sys.argv[1])).forecast().simulate(9).warnings;"
        "assert not {'prefect', 'great_expectations', 'pmdarima'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program, saved(WORLD, tmp_path)], check=True)
