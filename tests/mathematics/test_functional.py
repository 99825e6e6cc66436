"""The functional model: its components, its smoothing, and that it keeps the sexes together."""

import numpy as np
import pytest

import qxflow
from tests.helpers import close, lee_carter_world, real, rows, term, tidy

AGES, YEARS = np.arange(60, 91), np.arange(1985, 2015)
FIXED = {"period": "RWD", "deviation": "AR1.0"}


def log_rates(cells):
    return np.log(
        cells.assign(mx=cells.deaths / cells.exposure).pivot(index="age", columns="year", values="mx")
    )


def test_without_smoothing_the_components_are_those_of_the_singular_values():
    cells = lee_carter_world(sexes=("female", "male"))
    fit = qxflow.fit(cells, "functional", estimator="least_squares", **FIXED)
    female, male = (log_rates(cells[cells.sex == sex]).to_numpy() for sex in ("female", "male"))
    for curves, (level, pattern, score) in (((female + male) / 2, "ABK"), ((male - female) / 2, "abk")):
        close(term(fit, level, sex="male"), curves.mean(axis=1), 1e-10)
        left, sizes, right = np.linalg.svd(curves - curves.mean(axis=1, keepdims=True))
        for place in range(6):
            found = np.outer(*(term(fit, f"{letter}{place + 1}", sex="male") for letter in (pattern, score)))
            close(found, sizes[place] * np.outer(left[:, place], right[place]), 1e-9)


def test_smoothing_recovers_the_true_curves_of_a_small_population():
    truth = (-10 + 0.095 * AGES)[:, None] - np.outer(np.linspace(0.025, 0.01, len(AGES)), YEARS - 1985)
    cells = tidy(np.exp(truth), AGES, YEARS, exposure=3000, random=np.random.default_rng(1))
    fitted = qxflow.fit(cells, "functional", period="RWD").table("residuals")
    error = np.log(fitted.pivot(index="age", columns="year", values="fitted")).to_numpy() - truth
    assert error.std() < 0.35 * (log_rates(cells).to_numpy() - truth).std() and abs(error.mean()) < 0.01


@pytest.mark.filterwarnings("ignore:.*fails the verdict")
def test_dutch_men_never_overtake_the_women_as_they_do_under_lee_carter():
    def ratios(model):
        fit = qxflow.fit(real("europe_14.csv"), model, populations="NLD", years=(1970, 2018))
        rates = rows(fit.forecast(50), "rates", projected=True).query("age <= 90")
        by_sex = rates.pivot(index=["year", "age"], columns="sex", values="mx")
        return by_sex.male / by_sex.female

    assert (ratios("lee_carter") < 1).sum() > 100 and (coherent := ratios("functional")).min() > 1
    assert coherent.xs(65, level="age").max() < 2.2


def test_on_every_path_the_sexes_have_one_trend_and_opposite_ratios():
    fit = qxflow.fit(lee_carter_world(sexes=("female", "male")), "functional", **FIXED)
    for uncertainty in ("full", "process"):
        paths = fit.forecast(20).simulate(50, uncertainty=uncertainty).table("paths")
        scores = paths.pivot(index=["path", "year"], columns="series", values="value")
        close(scores.K1_male, scores.K1_female, 1e-6)
    close(scores.k1_male, -scores.k1_female, 1e-6)
