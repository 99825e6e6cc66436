"""Automatic ARIMA and outlier cleaning against R's forecast package."""

import numpy as np
import pytest

from qxflow.models.dynamics.arima import choose_arima, estimate_arima, kpss_statistic
from qxflow.models.dynamics.outliers import clean_outliers, super_smoother
from qxflow.models.dynamics.series import Series
from qxflow.models.process import Process
from tests.helpers import close, computed, real, reference, sampled, term


def process_of(expected):
    return Process(
        "ARIMA", *expected["order"], constant=bool({"drift", "intercept"} & set(expected["coefficients"]))
    )


def check_estimate(values, expected, within):
    estimate = estimate_arima(
        Series("k", "male", "period", "", np.arange(len(values)), values, np.ones(len(values))),
        process_of(expected),
    )
    (component,) = estimate.components
    found = dict(
        zip(
            (name.replace("mean", "intercept") for name in component.names()),
            component.coefficients[0],
            strict=True,
        )
    )
    assert set(found) == set(expected["coefficients"])
    for name, value in found.items():  # a random walk has none
        close(value, expected["coefficients"][name], within)
    count, size = len(found) + 1, len(values) - expected["order"][1]
    close(-2 * estimate.loglik + 2 * count * size / (size - count - 1), expected["aicc"], 0.01)
    return component.central(10)[:, 0], component.standard_deviation(10, estimate.covariance)[:, 0]


@pytest.mark.exhaustive
def test_auto_picks_rs_model():
    file = reference("arima")
    expected = file["expected"]["auto_arima"]
    others = [
        name
        for name, values in file["input"]["series"].items()
        if choose_arima(np.array(values, float)) != process_of(expected[name])
    ]
    assert len(expected) == 28 and len(others) <= 1, others


def test_estimates_forecasts_and_kpss():
    file = reference("arima")
    for name, values in file["input"]["series"].items():
        values, expected = np.array(values, float), file["expected"]["auto_arima"][name]
        close(
            [kpss_statistic(np.diff(values, d)) for d in range(3)],
            expected["kpss"],
            file["tolerance"]["kpss_abs"],
        )
        mean, sd = check_estimate(values, expected, file["tolerance"]["coefficients_abs"])
        wanted = [expected[key] for key in ("mean", "lower80", "upper95")]
        close(
            [mean, mean - 1.281552 * sd, mean + 1.959964 * sd],
            wanted,
            file["tolerance"]["mean_and_bounds_in_10_year_sd"] * sd[-1],
        )


def test_cleaning():
    file = reference("arima")
    for name, values in file["input"]["tsclean_series"].items():
        values, expected = np.array(values, float), file["expected"]["tsclean"][name]
        cleaned, replaced = clean_outliers(values)
        assert list(np.flatnonzero(replaced) + 1) == expected["outlier_positions_1_based"]
        close(
            [cleaned, super_smoother(values)],
            [expected["cleaned"], expected["smooth"]],
            file["tolerance"]["tsclean_abs"],
        )


def test_cleaning_then_auto():
    file = reference("common_age_effect/outlier_cleaning")
    for name, values in file["input"]["series"].items():
        values, expected, tolerance = np.array(values), file["expected"][name], file["tolerance"]
        cleaned, replaced = clean_outliers(values)
        assert list(np.flatnonzero(replaced) + 1) == expected["outlier_positions"]
        close(
            [cleaned, super_smoother(values)],
            [expected["kappa_cleaned"], expected["supsmu_trend"]],
            tolerance["kappa_cleaned_abs"],
        )
        assert choose_arima(cleaned) == process_of(expected["arima"])
        mean, _ = check_estimate(cleaned, expected["arima"], tolerance["arima_coefficients_abs"])
        close(mean, expected["kappa_forecast"], tolerance["kappa_forecast_abs"])


@pytest.mark.parametrize("draw", sampled(range(6), [0]))
def test_rounding_does_not_decide_the_order_after_two_differences(draw):
    keys = {"data__populations": ("HUN",), "data__sexes": ["female"], "data__years": [1965, 2014]}
    index = term(computed(str(real("hmd_panel.parquet")), **keys), "k")
    nudges = 1 + 1e-10 * np.random.default_rng(0).normal(size=(6, len(index)))
    assert str(choose_arima(index * nudges[draw])) == "ARIMA(2,2,1)"
