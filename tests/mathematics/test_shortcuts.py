"""Each quick way gives what the plain way does."""

import numpy as np
import pytest

from qxflow.models.dynamics import arima
from qxflow.models.projection import period_lives
from qxflow.models.projection.tail import upper_tail
from tests.helpers import close, computed, sampled


@pytest.mark.parametrize(
    "keys",
    [
        {"model__targets": ["SYN_NORTH"], "projection__uncertainty": "full", "outputs__ages": [0, 47, 65]},
        {"model__targets": ["SYN_NORTH"], "projection__closing": "parameters", "data__ages": [40, 95]},
        {
            "model__name": "cbd",
            "model__link": "logit",
            "data__ages": [55, 84],
            "projection__long_term": {"rate": 0.01},
        },
        {"model__name": "lee_carter", "data__ages": [70, 97], "projection__uncertainty": "full"},
        {"model__name": "lee_carter", "data__ages": [60, 90], "outputs__ages": [60, 80]},
    ],
)
def test_interpolated_life_expectancies_are_those_of_each_path(keys, synthetic, monkeypatch):
    keys = keys | {"data__sexes": ["male"], "data__years": [1985, 2019], "projection__paths": 2000}
    keys |= {"data__populations": ("SYN_NORTH", "SYN_WEST"), "outputs__probabilities": [0.0001, 0.5, 0.9999]}
    evaluated, calls = period_lives._evaluated, []
    monkeypatch.setattr(period_lives, "_evaluated", lambda *given: calls.append(1) or evaluated(*given))
    quick = computed(str(synthetic), **keys).table("quantiles").value
    monkeypatch.setattr(period_lives, "_interpolated", lambda *_: None)
    close(quick, computed(str(synthetic), **keys).table("quantiles").value, 1e-7)
    assert len(calls) >= 40


@pytest.mark.parametrize(
    ("shape", "most"),
    [
        (lambda x, noise: x[:, 0] + x[:, 1] + 0.1 * noise, 600),
        (lambda x, noise: -np.exp(-3 * x[:, 0] + 0.3 * noise), 600),
        (lambda x, noise: x[:, 0] + noise, 5000),
        (lambda x, noise: noise, 5000),
        (lambda x, noise: np.where(noise > 2, np.nan, x[:, 0]), 5000),
    ],
)
def test_the_screened_tail_is_the_whole_sample_s(shape, most):
    random = np.random.default_rng(0)
    features = random.normal(size=(5000, 5))
    truth = shape(features, random.normal(size=5000))[:, None]
    values, count = upper_tail(truth.__getitem__, features, 0.995)
    assert np.nanquantile(values, 0.995) == np.nanquantile(truth, 0.995) and count <= most
    assert np.isnan(values).sum() == np.isnan(truth).sum()


def test_the_value_at_risk_is_that_of_all_refits(synthetic, monkeypatch):
    keys = {"data__populations": ("SYN_NORTH",), "data__ages": [65, 90], "data__years": [1995, 2019]}
    keys |= {"data__sexes": ["male"], "outputs__capital_refits": 1000, "projection__jump_off": "observed"}
    quick = computed(str(synthetic), **keys)
    monkeypatch.setattr("qxflow.models.projection.tail._FEWEST_FIRST", 1000)
    close(
        quick.table("capital").value_at_risk,
        computed(str(synthetic), **keys).table("capital").value_at_risk,
        1e-10,
    )
    assert any("of its 1,000 samples" in note for note in quick.manifest["notes"])


@pytest.mark.filterwarnings("ignore:Non-")
@pytest.mark.parametrize("seed", sampled(range(6), [2, 3]))
def test_the_order_is_that_of_pmdarima(seed):
    from pmdarima import auto_arima

    shocks, d = np.random.default_rng(seed).normal(size=42), seed % 2
    values = shocks[2:] + 0.7 * shocks[1:-1] - 0.2 * (seed - 2) * shocks[:-2] + 0.3 * seed
    values = values.cumsum() if d else values
    theirs = auto_arima(values, d=d, seasonal=False, information_criterion="aicc", error_action="ignore")
    ours = arima._search(values, d, arima.ANY_ORDER)
    assert ((ours.p, d, ours.q), ours.constant) == (theirs.order, theirs.with_intercept)
