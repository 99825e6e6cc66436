"""The logit multi-population models against CvmortalityMult."""

from itertools import product

import numpy as np
import pandas as pd
import pytest

from qxflow.stages.analyses.scores import score
from tests.helpers import (
    backtest,
    close,
    close_or_absent,
    grid,
    life,
    project,
    real,
    reference,
    rows,
    sampled,
    saved,
    term,
)

MODELS = {"single_population": "lee_carter", "cfm": "common_factor", "acfm": "augmented_common_factor"}
FILES = ["single_population", "additive", "multiplicative", "cfm", "joint_k", "acfm"]
PROCESSES = {"random_walk_with_drift": "RWD", "random_walk_no_drift": "RW", "auto_arima": "auto"}


def spain(source=None, **keys):
    return project(source or real("spain_regions.csv"), data__sexes=["male"], projection__horizon=10, **keys)


def by_population(values, first):
    return values if isinstance(values, dict) and first in values else {first: values}


@pytest.mark.parametrize(
    ("name", "method"),
    sampled(
        product(FILES, PROCESSES),
        [*product(FILES, ["random_walk_with_drift"]), *product(FILES[:1], PROCESSES)],
    ),
)
def test_fit_and_forecast(name, method):
    file = reference(f"multi_population/spain_males_{name}")
    given, expected, tolerance = file["input"], file["expected"], file["tolerance"]
    keys = {"model__name": MODELS.get(name, name), "data__populations": given["populations"]}
    result = spain(**keys, dynamics__period=PROCESSES[method])

    def symbol(letter, population):
        return letter.upper() if (name, population) == ("acfm", "Spain") else letter

    close(result.table("fit").deviance.sum(), expected["deviance"], relative=tolerance["deviance_rel"])
    counts = result.table("fit").n_parameters
    assert (counts.sum() if name == "acfm" else counts[0]) == expected["npar"]
    for letter in {"a", "b", "k", "I"} & set(expected):
        for population, values in by_population(expected[letter], "Spain").items():
            found = term(result, symbol(letter, population), population=population)
            close(found, np.atleast_1d(values), tolerance["parameters_abs"], tolerance["parameters_rel"])
    for population, values in expected["fitted_q"].items():
        close(
            grid(result, given["q_ages"], given["fitted_q_years"], "qx", population=population),
            values,
            relative=tolerance["fitted_q_rel"],
        )

    forecast, auto = expected["forecast"][method], method == "auto_arima"
    index_within = (
        tolerance["auto_arima"]["k_mean_and_bounds_abs"] if auto else tolerance["random_walk_k_abs"]
    )
    for population, own in by_population(forecast["k"], "Spain").items():
        where = {"population": population, "series": f"{symbol('k', population)}_male"}
        ahead = rows(result, "indexes", **where, projected=True)
        for column in {"mean", "lower80", "upper80", "lower95", "upper95"} & set(own):
            close(
                ahead["value" if column == "mean" else f"{column[:5]}_{column[5:]}"],
                own[column],
                index_within,
            )
        if auto:
            found = rows(result, "dynamics", **where).replace({"mean": "intercept"}).set_index("coefficient")
            assert found.process.iloc[0] == "ARIMA({},{},{})".format(*own["order"]) + "+const" * (
                own["constant"] != "none"
            )
            close_or_absent(
                found.estimate[list(own["coefficients"])],
                list(own["coefficients"].values()),
                tolerance["auto_arima"]["coefficients_abs"],
            )
    q_within = tolerance["auto_arima"]["q_rel"] if auto else tolerance["random_walk_q_rel"]
    for population, values in forecast["q"].items():
        close(
            grid(result, given["q_ages"], given["forecast_q_years"], "qx", population=population),
            values,
            relative=q_within,
        )


@pytest.mark.parametrize("model", ["common_factor", "joint_k"])
def test_lx_is_used_and_is_rebuilt_when_absent(model, tmp_path):
    frame, keys = (
        pd.read_csv(real("spain_regions.csv")),
        {"model__name": model, "data__populations": ["Spain", "Aragon"]},
    )
    given = spain(**keys).table("rates").qx
    close(spain(saved(frame.drop(columns="lx"), tmp_path), **keys).table("rates").qx, given, relative=1e-5)
    shuffled = frame.assign(lx=np.random.default_rng(0).uniform(1, 1e5, len(frame)))
    assert (spain(saved(shuffled, tmp_path), **keys).table("rates").qx / given - 1).abs().max() > 0.01


def test_the_default_has_a_drift_and_age_groups_have_life_expectancies():
    result = spain(model__name="additive")
    assert (rows(result, "dynamics", coefficient="drift").estimate < 0).sum() == 18
    assert 80 < life(result, 0, "period", 2019, population="Spain") < 82
    assert list(rows(result, "data", population="Spain", year=2020).age_width[:3]) == [1, 4, 5]


def test_every_region_converges_and_la_rioja_is_named():
    result = spain(model__name="augmented_common_factor")
    assert result.table("fit").converged.all()
    assert [warning.split()[0] for warning in result.warnings if "no finite global maximum" in warning] == [
        "LaRioja"
    ]


@pytest.mark.parametrize("scheme", ["hold_out", "expanding", "sliding", "sliding_by_one"])
def test_cross_validation(scheme):
    file = reference("multi_population/spain_males_cross_validation")
    given, expected = file["input"], file["expected"][scheme]
    keys = {"data__populations": given["populations"], "data__sexes": ["male"], "model__name": "additive"}
    keys |= {
        "backtest__first_window": given["schemes"][scheme]["first_training_years"],
        "backtest__horizon": 5,
    }
    result = backtest(real("spain_regions.csv"), **keys, backtest__scheme=scheme, backtest__paths=0)
    folds = rows(result, "scores", by="origin")
    assert list(folds.origin) == [fold["train"][1] for fold in expected["folds"]]
    # The package counts a cell with q = 0 as a perfect forecast. We leave it out of MAPE, and count it.
    assert folds.n_zero.sum() > 0
    found = np.column_stack(
        [folds.sse, folds.mse, folds.mae, folds.mape * (1 - folds.n_zero / folds.n_cells)]
    )
    wanted = [
        [own[name] for name in ("SSE", "MSE", "MAE", "MAPE")]
        for own in (*expected["folds"], expected["total"])
    ]
    close([*found, found.mean(axis=0)], wanted, relative=file["tolerance"]["rel"])
    measures = ["sse", "mse", "mae", "mape"]
    close(rows(result, "scores", by="total")[measures].iloc[0], folds[measures].mean(), relative=1e-12)
    if scheme == "sliding_by_one":
        close(rows(result, "scores", by="horizon").mae.mean(), expected["total"]["MAE"], relative=1e-4)


def test_scores_leave_out_zeros_from_mape_and_skip_missing_cells():
    cells = {
        "observed": [0.0, 0.1, np.nan],
        "forecast": [0.05, 0.12, 0.3],
        "lower": [0.01, 0.0, 0],
        "upper": [0.06, 0.2, 1],
    }
    keys = {
        "population": "A",
        "sex": "male",
        "model": "m",
        "lookback": None,
        "origin": 2000,
        "horizon": 1,
        "measure": "qx",
    }
    total = score(pd.DataFrame({**keys, "age": [1, 2, 3], **cells})).to_pylist()[0]
    assert (total["n_cells"], total["n_zero"], total["coverage"]) == (2, 1, 0.5)
    close(
        [total["mape"], total["sse"], total["interval_score"]], [0.2, 0.0029, (0.05 + 0.4 + 0.2) / 2], 1e-12
    )


def test_cross_validation_uses_the_lx_it_is_given(tmp_path):
    frame = pd.read_csv(real("spain_regions.csv")).query(
        "population in ('Spain', 'Aragon') and sex == 'male'"
    )
    keys = {"model__name": "additive", "backtest__scheme": "hold_out", "backtest__paths": 0}
    errors = [
        backtest(saved(own, tmp_path), **keys).table("scores").mae[0] for own in (frame, frame.assign(lx=1e5))
    ]
    assert abs(errors[0] / errors[1] - 1) > 0.01
