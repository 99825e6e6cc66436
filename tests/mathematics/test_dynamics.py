import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize
from scipy.stats import multivariate_normal
from statsmodels.tsa.api import VAR, AutoReg
from statsmodels.tsa.arima.model import ARIMA

import qxflow
from qxflow.models.dynamics.arima import estimate_arima
from qxflow.models.dynamics.regression import estimate_regressions
from qxflow.models.dynamics.series import Series
from qxflow.models.dynamics.vari import estimate_vari
from qxflow.models.process import parse_process
from tests.helpers import close, lee_carter_world, project, rows, saved


def series(values, name="k", first=0):
    return Series(
        name, "male", "period", "", first + np.arange(len(values)), np.asarray(values), np.ones(len(values))
    )


def walk_and_autoregression(seed, count):
    shocks = np.random.default_rng(seed).multivariate_normal([0, 0], [[1, 0.3], [0.3, 0.25]], count)
    reverting = np.zeros(count)
    for year in range(1, count):
        reverting[year] = 0.1 + 0.7 * reverting[year - 1] + shocks[year, 1]
    return np.cumsum(-0.5 + shocks[:, 0]), reverting


def test_joint_estimates_recover_known_coefficients():
    walk, reverting = walk_and_autoregression(0, 20_000)
    estimate = estimate_regressions(
        [(series(walk, "K"), parse_process("RWD")), (series(reverting), parse_process("AR1.1"))], False
    )
    found = np.concatenate([component.coefficients[0] for component in estimate.components])
    close(found, [-0.5, 0.1, 0.7], 3 * np.sqrt(estimate.coefficient_covariance.diagonal()))
    close(estimate.covariance, [[1, 0.3], [0.3, 0.25]], relative=0.05)


def test_one_autoregression_equals_statsmodels():
    values = walk_and_autoregression(1, 60)[1]
    estimate, oracle = (
        estimate_regressions([(series(values), parse_process("AR3.1"))], False),
        AutoReg(values, 3).fit(),
    )
    close(estimate.components[0].coefficients[0], oracle.params, 1e-10)
    close(np.sqrt(estimate.coefficient_covariance.diagonal()), oracle.bse, 1e-8)
    close(estimate.components[0].central(8)[:, 0], oracle.forecast(8), 1e-10)
    close(estimate.loglik, oracle.llf, 1e-8)


def test_the_ragged_likelihood_is_at_its_maximum():
    walk, reverting = walk_and_autoregression(2, 40)
    late = reverting[12:37]
    estimate = estimate_regressions(
        [(series(walk, "K"), parse_process("RWD")), (series(late, first=12), parse_process("AR1.1"))], False
    )

    def minus_loglik(guess):
        root = np.array([[guess[3], 0], [guess[4], guess[5]]])
        covariance, first = root @ root.T, np.diff(walk) - guess[0]
        both = np.column_stack([first[12:36], late[1:] - guess[1] - guess[2] * late[:-1]])
        alone = multivariate_normal(0, covariance[0, 0]).logpdf(np.r_[first[:12], first[36:]])
        return -alone.sum() - multivariate_normal([0, 0], covariance).logpdf(both).sum()

    oracle = minimize(minus_loglik, [0, 0, 0.5, 1, 0, 1], tol=1e-10)
    close(
        np.concatenate([component.coefficients[0] for component in estimate.components]), oracle.x[:3], 1e-5
    )
    close(estimate.loglik, -oracle.fun, 1e-7)


def test_vari_equals_statsmodels_on_the_differences():
    values = np.cumsum(np.column_stack(walk_and_autoregression(3, 50)) * [0.1, 1], axis=0)
    estimate = estimate_vari(
        [series(values[:, 0], "k1"), series(values[:, 1], "k2")], parse_process("VARI(2,1)+const")
    )
    oracle = VAR(np.diff(values, axis=0)).fit(2)
    close(estimate.components[0].coefficients.T, oracle.params, 1e-9)
    close(np.sqrt(estimate.coefficient_covariance.diagonal()), oracle.stderr.T.ravel(), 1e-9)
    close(
        estimate.components[0].central(6),
        values[-1] + np.cumsum(oracle.forecast(np.diff(values, axis=0), 6), axis=0),
        1e-9,
    )


@pytest.mark.parametrize("order", [(1, 1, 1), (0, 1, 2), (2, 0, 1), (1, 2, 0)])
def test_arima_forecasts_and_bounds_equal_statsmodels(order):
    values = walk_and_autoregression(4, 70)[1]
    for _ in range(order[1]):
        values = np.cumsum(values)
    estimate = estimate_arima(series(values), parse_process("ARIMA({},{},{})".format(*order)))
    (component,) = estimate.components
    oracle = (
        ARIMA(values, order=order, trend="n")
        .filter([*component.coefficients[0], estimate.covariance[0, 0]])
        .get_forecast(12)
    )
    close(component.central(12)[:, 0], oracle.predicted_mean, 1e-4)
    close(component.standard_deviation(12, estimate.covariance)[:, 0], oracle.se_mean, relative=1e-4)


@pytest.mark.parametrize(
    "process", ["RW", "RWD", "AR2.1", "ARIMA(1,1,1)+const", "VARI(1,1)+const+trend", "auto"]
)
def test_simulated_indexes_fill_their_analytic_bounds(process, tmp_path):
    keys = {
        "projection__paths": 4000,
        "outputs__stored_paths": 4000,
        "projection__horizon": 8,
        "projection__closing": "none",
    }
    result = project(saved(lee_carter_world(), tmp_path), model__name="m6", dynamics__period=process, **keys)
    cells = result.table("paths").merge(
        rows(result, "indexes", projected=True), left_on=["series", "year"], right_on=["series", "label"]
    )
    inside = cells.value_x.between(cells.lower_80, cells.upper_80).groupby(cells.series).mean()
    close(inside, [0.8] * 3, 0.025)


def test_random_walks_are_joint_or_alone(tmp_path):
    path = saved(lee_carter_world(), tmp_path)
    joint, alone = (
        project(path, model__name="cbd", dynamics__method=method).table("covariance")
        for method in ("port", "separate")
    )
    assert abs(joint.correlation[1]) > 0.5 and alone.correlation[1] == 0
    close(alone.estimate[[0, 3]], joint.estimate[[0, 3]], relative=1e-9)


def test_a_lookback_shortens_the_dynamics_alone(tmp_path):
    path = saved(lee_carter_world(["A", "B"]), tmp_path)
    short, whole = project(path, dynamics__lookback=12), project(path)
    assert short.table("parameters").equals(whole.table("parameters")) and set(
        short.table("dynamics").first_label
    ) == {2003}
    with pytest.raises(qxflow.StudyError, match="minimum is 6 years"):
        project(path, dynamics__lookback=5)
    with pytest.raises(qxflow.StudyError, match=r"minimum is 5 cohorts.*cohort_lookback"):
        project(path, model__name="apc", dynamics__cohort_lookback=3)


def test_the_order_that_auto_chose_can_be_pinned(tmp_path):
    path = saved(lee_carter_world(), tmp_path)
    chosen = project(path, dynamics__period="auto")
    pinned = project(path, dynamics__pinned={"A": {"k_male": chosen.table("dynamics").process[0]}})
    assert pinned.table("rates").equals(chosen.table("rates"))


@given(
    st.sampled_from(
        ["RW", "RWD", "AR10.1", "AR2.0", "ARIMA(2,1,3)+const", "VARI(1,0)+const+trend", "VARI(0,1)", "auto"]
    )
)
def test_a_process_is_written_as_it_is_read(text):
    assert str(parse_process(text)) == str(parse_process(f" {text.lower()}")) == text


@pytest.mark.parametrize("text", ["AR1", "AR1.2", "ARIMA(1,1)", "ARIMA(1,1,0)+trend", "ARIMA(0,3,0)", "walk"])
def test_other_process_names_are_refused(text):
    with pytest.raises(qxflow.StudyError):
        parse_process(text)
