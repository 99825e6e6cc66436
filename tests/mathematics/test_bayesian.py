import numpy as np
import pytest

import qxflow
from qxflow import Model, Term
from qxflow.models.bayesian.summary import diagnose
from tests.helpers import close, computed, lee_carter_world, project, rows, said, sampled, saved, study, term
from tests.posteriors import covered, distances, world

pytestmark = pytest.mark.slow
QUICK = {
    "model__estimator": "bayesian",
    "data__ages": [70, 85],
    "model__chains": 2,
    "model__draws": 2000,
    "projection__horizon": 6,
}


@pytest.mark.exhaustive
def test_the_posterior_agrees_with_maximum_likelihood_and_repeats(tmp_path, cli, monkeypatch):
    frame = lee_carter_world(["A", "B"])
    frame["deaths"] += 0.4
    frame.loc[(frame.age == 72) & (frame.year == 2000), "deaths"] = np.nan
    path, keys = saved(frame, tmp_path), QUICK | {"model__validation_years": 3, "projection__paths": 2000}
    monkeypatch.setenv("QXFLOW_CACHE", str(tmp_path / "cache"))
    result = qxflow.run(study(path, **keys))
    assert (
        result.status == "complete"
        and said(result, "missing", "2000 age 72")
        and set(result.table("fit").n_cells) == {16 * 27 - 1}
    )

    excluded = [{"years": 2000, "ages": 72, "reason": "missing"}]
    oracle = project(
        path, model__name="lee_carter", data__ages=[70, 85], data__years=[1985, 2011], data__exclude=excluded
    )
    b = rows(result, "posterior", term="b", population="A")
    close(b["mean"], term(oracle, "b", population="A"), 0.3 * b.sd)
    close(
        rows(result, "draws", term="b", population="A").groupby(["chain", "draw"]).value.sum(),
        np.ones(2000),
        1e-12,
    )

    held_out = rows(result, "validation", population="A")
    assert set(held_out.year) == {2012, 2013, 2014} and held_out.log_score.between(-12, -4).all()
    assert rows(result, "rates", projected=True).year.min() == 2012
    assert {"parameter_a", "parameter_b", "parameter_k", "death_rates_male"} <= set(result.charts)
    assert any("held out" in trace.name for trace in result.chart("death_rates_male").data)

    # Each path continues its own draw, so the index spreads more than the walk alone would make it.
    sigma = rows(result, "posterior", term="sigma", population="A")["mean"].iloc[0]
    assert rows(result, "paths", population="A", year=2017).value.std() > 1.05 * sigma * np.sqrt(6)

    assert cli("rerun", "latest", "--json").json["identical"]
    assert qxflow.run(study(path, **keys)).table("draws").equals(result.table("draws"))  # from the cache
    assert not project(path, **keys, projection__seed=2).table("draws").equals(result.table("draws"))


qxflow.register_model(
    Model(
        "with_a_trend",
        [Term(age="a"), Term(age="slope", trend=True), Term(period="k"), Term(cohort="g")],
        constraints={"k": "no_linear_trend", "g": "no_quadratic_trend"},
        cohort="ARIMA(1,0,0)+const",
    )
)


@pytest.mark.parametrize("name", sampled(["cbd", "apc", "m7", "renshaw_haberman", "with_a_trend"], ["apc"]))
@pytest.mark.exhaustive
def test_a_declared_model_finds_its_parameters_and_projects_like_maximum_likelihood(name, tmp_path):
    keys = {"model__name": name, "model__clip": 0, "projection__paths": 1000, "projection__horizon": 10}
    sampled, shares = {"model__estimator": "bayesian", "model__chains": 2, "model__draws": 1000}, []
    for seed in range(1 if name == "with_a_trend" else 4):
        cells, truth = world("apc" if name == "with_a_trend" else name, seed)
        result = computed(path := str(saved(cells, tmp_path, f"{seed}.parquet")), **keys, **sampled)
        shares.append(covered(result, truth).mean())
    assert name == "with_a_trend" or np.mean(shares) > 0.75
    oracle = computed(path, **keys)
    assert result.status == "complete" and np.sqrt((distances(result, oracle) ** 2).mean()) < 0.5
    ours, theirs = (
        np.log(rows(own, "quantiles", age=75, year=2020).value.to_numpy()[[1, 4, 7]])
        for own in (result, oracle)
    )
    assert abs(ours[1] - theirs[1]) < 0.1 * np.ptp(theirs) and 0.9 < np.ptp(ours) / np.ptp(theirs) < 1.6
    close(ours[1:2], np.log(rows(result, "rates", age=75, year=2020).mx), 0.05 * np.ptp(ours))


@pytest.mark.exhaustive
def test_the_negative_binomial_recovers_its_dispersion(tmp_path):
    frame = lee_carter_world(exposure=1e6)
    frame["deaths"] *= np.random.default_rng(0).gamma(400, 1 / 400, len(frame))
    phi = rows(
        project(saved(frame, tmp_path), **QUICK, model__family="negative_binomial"), "posterior", term="phi"
    ).iloc[0]
    assert phi.q025 < 400 < phi.q975 < 1.5 * phi.q025


@pytest.mark.exhaustive
def test_a_poor_r_hat_or_a_divergence_counts_as_not_converged(tmp_path):
    result = project(saved(lee_carter_world(), tmp_path), **QUICK | {"model__draws": 16, "model__warmup": 2})
    assert (
        result.status == "partial" and said(result, "not projected", "R-hat") and result.table("rates").empty
    )


def test_diagnostics_of_known_chains():
    random = np.random.default_rng(0)
    draws = random.standard_normal((4, 4000, 3))
    for step in range(1, 4000):
        draws[:, step, 1] += 0.8 * draws[:, step - 1, 1]
    draws[0, :, 2] += 2
    found = diagnose(draws)
    close(found["ess_bulk"][:2], [16_000, 16_000 * 0.2 / 1.8], relative=0.15)
    assert found["r_hat"][:2].max() < 1.01 < 1.2 < found["r_hat"][2]


def test_without_the_extra_the_message_gives_the_install_command(tmp_path, monkeypatch):
    monkeypatch.setattr("qxflow.families.bayesian.find_spec", lambda _: None)
    with pytest.raises(qxflow.StudyError, match="uv sync --extra bayes"):
        project(saved(lee_carter_world(), tmp_path), **QUICK)
