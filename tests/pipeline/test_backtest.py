import numpy as np
import pytest

import qxflow
from qxflow.data_contracts.study.sections import BacktestSection
from qxflow.stages.analyses.folds import windows
from tests.helpers import backtest, close, computed, lee_carter_world, life, one, project, real, rows, saved

BETTER = {"projection__jump_off": "adjusted", "projection__uncertainty": "full"}
TWELVE = ["AT", "BE", "DK", "FI", "FR", "DE", "IE", "NL", "NO", "SE", "CH", "UK"]


def e65(result):
    return rows(result, "scores", by="total", measure="period_life_expectancy", age=65).iloc[0]


@pytest.mark.parametrize(
    ("scheme", "expected"),
    [
        ("hold_out", [(1991, 2008)]),
        ("expanding", [(1991, 2008), (1991, 2013), (1991, 2018)]),
        ("sliding", [(1991, 2008), (1996, 2013), (2001, 2018)]),
        ("sliding_by_one", [(1991 + n, 2008 + n) for n in range(8)]),
    ],
)
def test_schemes(scheme, expected):
    assert windows(BacktestSection(scheme=scheme, horizon=5, first_window=18), 1991, 2020) == expected


def test_a_backtest_without_room_is_refused():
    with pytest.raises(qxflow.StudyError, match="no room"):
        windows(BacktestSection(horizon=40), 1991, 2020)


def test_a_fold_sees_nothing_after_its_origin(tmp_path):
    frame = lee_carter_world(["A", "B"])
    later = frame.assign(
        deaths=frame.deaths * np.where(frame.year > 2006, 1.3, 1),
        exposure=frame.exposure * np.where(frame.year > 2006, 0.9, 1),
    )
    keys = {
        "backtest__origins": [2006],
        "backtest__models": ["li_lee", "common_age_effect"],
        "backtest__lookbacks": [15, 20],
        "backtest__paths": 200,
    }
    first, second = (
        backtest(saved(own, tmp_path), **BETTER, **keys).table("forecasts") for own in (frame, later)
    )
    assert (
        first.drop(columns="observed").equals(second.drop(columns="observed"))
        and (first.observed != second.observed).all()
    )
    assert len(first.groupby(["model", "lookback"])) == 4


@pytest.mark.slow
@pytest.mark.exhaustive
def test_coverage_is_near_nominal_on_data_from_the_model_itself(tmp_path):
    path = saved(lee_carter_world([f"P{n}" for n in range(150)], years=(1970, 2014)), tmp_path)
    keys = {"model__name": "lee_carter", "backtest__scheme": "hold_out", "backtest__paths": 500}
    standard, full = e65(backtest(path, **keys)).coverage, e65(backtest(path, **keys, **BETTER)).coverage
    assert 0.89 < standard < 0.96 and 0.94 < full < 0.99


def europe(**keys):
    keys |= {"model__targets": TWELVE, "backtest__origins": [1993, 1998, 2003, 2008], "backtest__paths": 2000}
    return e65(backtest(real("europe_14.csv"), **keys, outputs__ages=[65]))


@pytest.mark.slow
@pytest.mark.exhaustive
def test_europe_the_standard_bands_fail():
    standard = europe()
    # Folds share their draws, so the score moves by about 0.15 from seed to seed. Our coverage is 67%, two
    # points below the independent figure, for a cause that is not known: see docs/validation.md.
    close(
        [standard.coverage, standard.interval_score, standard.mae],
        [0.69, 4.41, 0.40],
        np.array([0.03, 0.35, 0.005]),
    )


@pytest.mark.slow
@pytest.mark.exhaustive
def test_europe_the_full_bands_hold():
    full = europe(**BETTER)
    assert 0.90 <= full.coverage <= 0.98 and full.interval_score <= 2.2 and full.mae < 0.39


@pytest.mark.parametrize("model", ["lee_carter", "li_lee"])
def test_the_value_at_risk_is_the_effect_of_one_bad_year(model, tmp_path):
    path = saved(lee_carter_world(["A", "B"], exposure=1e6), tmp_path)
    keys = {"model__name": model, "outputs__ages": [65], "projection__paths": 4000} | (
        {"model__targets": ["A"]} if model == "li_lee" else {"data__populations": ["A"]}
    )
    result = project(path, **keys, outputs__capital_refits=1000, projection__horizon=56)
    capital, run_off = (
        result.table("capital").iloc[0],
        one(result, "quantiles", "value", measure="annuity", probability=0.995),
    )
    assert capital.refits == 1000 and 0 < capital.value_at_risk < run_off / capital.annuity - 1
    rates = result.table("rates").query("year - age == 2015 - 65 and age >= 65").mx.to_numpy()

    def annuity(forces):
        return np.exp(-np.r_[0, np.cumsum(forces[:-1])]) @ 1.02 ** -np.arange(len(forces))

    close(capital.standard_shock, annuity(0.8 * rates) / annuity(rates) - 1, 1e-12)
    if model == "lee_carter":
        # A shock moves the index by itself, and the drift by a thirtieth of itself.
        shock, b = (
            -2.576 * np.sqrt(one(result, "covariance", "estimate")),
            rows(result, "parameters", term="b").value.to_numpy(),
        )
        loading = np.interp(np.arange(65, 121), np.arange(60, 91), b)
        close(
            capital.value_at_risk,
            annuity(rates * np.exp(loading * shock * (1 + np.arange(56) / 30))) / annuity(rates) - 1,
            relative=0.2,
        )


@pytest.mark.parametrize("jump_off", ["observed", "adjusted"])
def test_the_value_at_risk_keeps_the_level_shock_under_any_jump_off(jump_off, tmp_path):
    """With this many deaths, crude rates are the fitted ones. An adjusted level lets some shock pass."""
    path, keys = saved(lee_carter_world(exposure=1e8), tmp_path), {"outputs__capital_refits": 200}
    fitted, other = (
        project(path, **keys, projection__jump_off=name).table("capital").value_at_risk[0]
        for name in ("fitted", jump_off)
    )
    close(other, fitted, relative=0.02 if jump_off == "observed" else 0.3)


def test_the_observable_band_covers_the_crude_rates_of_a_small_population(tmp_path):
    path = saved(lee_carter_world([f"P{n}" for n in range(20)], years=(1975, 2014), exposure=3e3), tmp_path)
    keys = {
        "model__name": "lee_carter",
        "backtest__scheme": "hold_out",
        "backtest__horizon": 3,
        "backtest__paths": 400,
    }
    scores = rows(
        backtest(path, **keys, projection__uncertainty="historical"), "scores", by="total", measure="qx"
    ).iloc[0]
    assert scores.coverage < 0.75 and 0.9 < scores.observable_coverage < 0.98


@pytest.mark.parametrize("lookback", [None, 15])
def test_stability_is_the_move_between_two_annual_runs(lookback, tmp_path):
    path, keys = saved(lee_carter_world(), tmp_path), {"data__lookback": lookback}
    result = backtest(path, **keys, backtest__origins=[2010], backtest__paths=0, backtest__stability=True)
    moves = rows(result, "stability", measure="cohort_life_expectancy")
    runs = [computed(path, **keys, data__years=[1985, last]) for last in (2012, 2013)]
    assert list(moves.year) == [2011, 2012, 2013, 2014] and "stability_male" in result.charts
    close(moves.change.iloc[2], life(runs[1]) - life(runs[0], year=2014), 1e-10)
