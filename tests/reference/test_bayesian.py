"""Bayesian Lee-Carter against Stan."""

import numpy as np
import pandas as pd
import pytest

from tests.helpers import close, computed, project, real, reference, rows, sampled, saved, shared

pytestmark = pytest.mark.slow


def as_specified(given, folder):
    frame = pd.read_csv(shared(given["data"])).query(
        f"population == '{given['population']}' and sex == 'male'"
    )
    frame = frame.assign(deaths=np.floor(frame.deaths), exposure=np.floor(frame.exposure))  # as the peer does
    keys = {
        "data__ages": [given["age_min"], given["age_max"]],
        "data__years": [given["year_min"], given["year_max"]],
    }
    keys |= {"projection__horizon": 10, "projection__paths": 4000, "outputs__cohort_years": []}
    return project(saved(frame, folder), **keys, model__estimator="bayesian", model__family=given["family"])


@pytest.mark.parametrize(
    "name", sampled(["france_poisson", "france_nb", "iceland_poisson"], ["france_poisson"])
)
@pytest.mark.exhaustive
def test_posterior_and_forecast(name, tmp_path):
    file = reference(f"bayesian/{name}")
    result, expected, tolerance = as_specified(file["input"], tmp_path), file["expected"], file["tolerance"]
    summary = result.table("posterior")
    assert result.status == "complete" and summary.ess_bulk.min() >= 800 and summary.ess_tail.min() >= 400
    assert rows(result, "posterior", term="k").sd.iloc[0] == 0
    for term in {"a", "b", "k", "drift", "sigma", "inverse_phi"} & set(expected):
        found, mean, sd = (
            summary[summary.term == term],
            *(np.atleast_1d(expected[term][key]) for key in ("mean", "sd")),
        )
        close(found["mean"], mean, tolerance["mean_abs_error_in_reference_sd"] * sd)
        ratios = found.sd[sd > 0] / sd[sd > 0]
        assert ratios.between(*tolerance["sd_ratio"]).all()
    forecast = expected["forecast_rates"]
    for age, own in forecast["by_age"].items():
        found = rows(result, "quantiles", measure="mx", age=int(age)).pivot(
            index="probability", columns="year", values="value"
        )
        allowed = tolerance["forecast_abs_log_quantile_error_in_sd_log"] * np.array(own["sd_log"])
        close(
            np.log(found.loc[forecast["probabilities"], forecast["years"]]), np.log(own["quantiles"]), allowed
        )
    if name == "france_poisson":
        vignette, found = reference("bayesian/vignette_table_a"), summary[summary.term == "a"]
        assert vignette["input"] == file["input"]
        printed = vignette["expected"]["a"]
        close(found["mean"], printed["mean"], vignette["tolerance"]["mean_abs"])
        close(
            [found.q025, found.q975],
            [printed["q025"], printed["q975"]],
            vignette["tolerance"]["quantile_abs"],
        )


@pytest.mark.exhaustive
@pytest.mark.parametrize(("ages", "seeds"), [((50, 90), range(1, 6)), ((0, 90), [1])])
def test_it_converges_on_iceland(ages, seeds):
    keys = {
        "data__populations": ["ISL"],
        "data__sexes": ["male"],
        "data__ages": ages,
        "data__years": [1970, 2018],
    }
    for seed in seeds:
        result = project(real("hmd/2025"), **keys, model__estimator="bayesian", projection__seed=seed)
        assert result.status == "complete" and result.table("posterior").r_hat.max() < 1.01


@pytest.mark.exhaustive
def test_m7_converges_where_its_third_index_is_weak():
    keys = {"data__populations": ("NLD",), "data__sexes": ["male"], "data__ages": [60, 89]}
    keys |= {"data__years": [1993, 2019], "model__name": "m7", "model__clip": 5}
    result = computed(str(real("hmd/2025")), **keys, model__estimator="bayesian")
    assert result.status == "complete" and result.table("posterior").r_hat.max() <= 1.01
