"""Pairs of settings that each once gave a wrong number, on real data."""

import numpy as np
import pandas as pd
import pytest

import qxflow
from qxflow.reports.scale import with_improvements
from tests.helpers import (
    bridge,
    close,
    computed,
    excluded,
    grid,
    lee_carter_world,
    life,
    one,
    project,
    real,
    rows,
    said,
    saved,
    study,
)

DUTCH = {
    "data__populations": ["NLD"],
    "data__sexes": ["male"],
    "data__ages": [55, 90],
    "data__years": [1985, 2019],
    "model__name": "lee_carter",
}
WOMEN, AMERICAN = {"data__sexes": ["female"]}, {"data__populations": ["USA"]}


def dutch(**keys):
    return computed(real("hmd/2025"), **DUTCH | keys)


@pytest.mark.parametrize("ages", [[85, 90], [75, 90]])
def test_excluding_old_ages_in_the_last_year_moves_no_more_than_excluding_the_year(ages):
    keys = WOMEN | {"model__name": "cbd", "data__years": [1990, 2019]}
    whole, some, none = (
        life(dutch(**keys, data__exclude=own)) for own in (None, excluded(2019, ages), excluded(2019))
    )
    close(whole, 22.72, 0.005)
    assert abs(some - whole) < abs(none - whole) + 0.02 < 0.4


def test_excluding_old_ages_in_a_groups_last_years():
    keys = {"model__name": "li_lee", "data__populations": ["NLD", "FRATNP"], "data__years": [1990, 2022]}
    result = dutch(**WOMEN | keys, data__exclude=excluded([2020, 2022], [75, 90]))
    close(life(result, basis="period", population="NLD"), 20.9, 0.3)


def test_the_value_at_risk_refuses_an_excluded_last_year_and_takes_a_few_excluded_ages():
    keys = {"outputs__capital_refits": 200, "outputs__interest": 0.03}
    with pytest.raises(qxflow.StudyError, match="a last year with full weight"):
        dutch(**keys, data__exclude=excluded(2019))
    close(
        one(dutch(**keys, data__exclude=excluded(2019, [85, 90])), "capital", "value_at_risk"), 0.015, 0.003
    )


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_bayesian_walk_heeds_year_weights():
    keys = {
        "data__ages": [65, 90],
        "data__years": [2000, 2022],
        "data__year_weights": {2020: 0, 2021: 0, 2022: 0.25},
    }
    sampled = dutch(**keys, model__estimator="bayesian", model__chains=2, model__draws=2000)
    close([life(dutch(**keys)), life(sampled)], [21.32, 21.32], 0.03)


@pytest.mark.parametrize(
    ("keys", "years", "expected", "apart"),
    [
        ({"model__name": "apc_improvement"}, [2020], 20.25, 0.03),
        ({"projection__jump_off": "observed"}, [2020], 20.50, 0.03),
        # A little below the 20.08 of a rate that left the closed ages alone.
        (AMERICAN | {"projection__long_term": {"rate": 0.015, "years": 1}}, [2020, 2021], 20.03, 0.05),
    ],
)
def test_a_faint_last_year_is_nearly_no_year(keys, years, expected, apart):
    keys = keys | {"data__years": [1985, years[-1]]}
    none, faint = (life(dutch(**keys, data__year_weights=dict.fromkeys(years, w))) for w in (0, 0.01))
    close(none, expected, 0.01)
    close(faint, none, apart)


def test_an_ended_trend_does_not_defeat_the_clip():
    keys = {"model__name": "m6", "data__ages": [60, 90]}
    ended = dutch(**keys, data__years=[1985, 2023], model__trend_end=2019)
    close([life(ended), life(dutch(**keys), year=2024)], [19.70, 19.70], 0.005)


def test_a_bridged_gap_is_no_swing():
    keys = {"data__years": [1985, 2022], "data__year_weights": {2020: 0, 2021: 0}, "projection__paths": 4000}
    result = dutch(**AMERICAN | keys, projection__uncertainty="full", projection__horizon=1)
    median = one(result, "quantiles", "value", measure="cohort_life_expectancy", probability=0.5)
    close([life(result), median], [18.60, 18.60], np.array([0.005, 0.15]))


def test_an_excess_fades_from_when_it_was_measured():
    keys = AMERICAN | {"data__years": [1985, 2023], "model__trend_end": 2019}
    loaded = dutch(**keys, projection__excess={"half_life": 1, "years": [2020, 2021]})
    close(grid(loaded, [70], [2024]) / grid(dutch(**keys), [70], [2024]), [[1.02]], 0.005)


def test_an_excess_on_top_of_its_own_shock_is_said_to_count_twice():
    keys = AMERICAN | {"data__years": [1985, 2021], "projection__excess": {"size": 0.2, "half_life": 2}}
    assert said(dutch(**keys), "counts twice", "model.trend_end")
    assert not said(dutch(**keys, model__trend_end=2019), "counts twice")


def test_a_process_that_both_models_have_is_no_step_of_the_bridge():
    first = study(real("hmd/2025"), **DUTCH, dynamics__period="RW")
    steps = bridge(first, study(real("hmd/2025"), **DUTCH | {"model__name": "cbd"}, dynamics__period="RW"))
    assert set(steps.step[steps.change != 0]) == {"model"}


@pytest.mark.parametrize("keys", [{}, {"data__years": [1985, 2022], "model__trend_end": 2019}])
def test_the_scale_leaves_the_jump_off_step_out(keys):
    result = dutch(data__ages=[0, 90], projection__jump_off="observed", **keys)
    scale = with_improvements(result.table("rates"), result.table("jump_off"))
    first = scale[scale.year == 2020]
    assert first.improvement.between(-0.01, 0.07).all() and first.jump_off_step.abs().max() > 0.4
    rebuilt = (
        grid(result, first.age, [2019], "qx")[:, 0] * (1 + first.jump_off_step) * (1 - first.improvement)
    )
    close(rebuilt, first.qx, relative=1e-12)
    assert (scale.jump_off_step[scale.year > 2020] == 0).all()


def test_the_long_term_rate_tapers_to_zero_at_the_closed_ages_too():
    keys = {"projection__paths": 201, "outputs__rate_ages": [110], "outputs__probabilities": [0.5]}
    result = dutch(projection__long_term={"rate": 0.015}, **keys)
    rates = grid(result, [85, 95, 110, 120], [2050, 2051])
    close(1 - rates[:, 1] / rates[:, 0], [0.015, 0.009, 0, 0], 1e-12)
    close(one(result, "quantiles", "value", measure="mx", year=2050), rates[2, 0], relative=0.002)


def test_rogers_planck_finds_the_better_basin():
    cells = pd.read_csv(real("europe_14.csv")).query(
        "population == 'FR' and sex == 'female' and year == 2015"
    )
    assert qxflow.fit_curve("rogersplanck", cells.age, cells.deaths / cells.exposure).sse <= 1.866


def test_the_group_does_not_jump_when_its_largest_member_drops_out():
    keys = {"data__sexes": ["male"], "data__years": [1975, 2015], "model__targets": ["BEL"]}
    whole, without = (
        np.diff(rows(computed(real("hmd/2025"), **keys, data__exclude=own), "parameters", term="K").value)
        for own in (None, excluded(2015, population="USA"))
    )
    close(without[-1], whole[-1], whole.std() / 2)


RAGGED = {"data__newest": True, "data__shock_years": [2020, 2022], "projection__jump_off": "adjusted"}
SHARING = ["common_factor", "joint_k", "additive", "multiplicative"]


@pytest.mark.parametrize("model", SHARING)
def test_members_that_leave_in_different_years_do_not_move_a_shared_index(model):
    keys = {"data__populations": ["USA", "GBR_NP", "NOR"], "model__name": model}
    left = excluded([2019, 2019], population="USA") + excluded([2016, 2019], population="GBR_NP")
    whole, ragged = dutch(**keys), dutch(**keys, data__exclude=left)
    assert abs(life(ragged, population="USA") - life(whole, population="USA")) < 0.3


def test_a_small_member_with_newer_years_moves_itself_and_not_the_group():
    keys = DUTCH | RAGGED | {"data__populations": ["HUN", "BGR", "SVK", "LTU"], "model__name": "joint_k"}
    before, after = (
        computed(real("hmd_panel.parquet"), **keys | {"data__years": [1975, end]}) for end in (2019, 2024)
    )
    assert abs(life(after, population="SVK") - life(before, population="SVK", year=2025)) < 0.1
    seen = one(after, "observed_life_expectancy", "value", population="LTU", year=2024, age=65)
    assert abs(life(after, basis="period", population="LTU") - seen) < 0.25


def test_an_excess_reads_no_cell_that_is_excluded_or_weightless(tmp_path):
    frame, shock = lee_carter_world(years=(1990, 2021)), {"data__shock_years": [2020, 2022]}
    frame["deaths"] *= np.where(frame.year >= 2020, 1.2, 1)
    bad = (frame.year == 2021) & (frame.age >= 80)

    def first_year(data, name, **keys):
        return life(computed(saved(data, tmp_path, name), **shock, **keys), basis="period", year=2022)

    weighted = frame.assign(weight=1.0 - bad)
    spoilt = weighted.assign(deaths=frame.deaths * np.where(bad, 0.3, 1))
    assert first_year(spoilt, "a.csv") == pytest.approx(first_year(weighted, "b.csv"), abs=1e-6)
    ended = first_year(frame[frame.year < 2021], "c.csv")
    assert first_year(frame, "d.csv", data__exclude=excluded([2021, 2021])) == pytest.approx(ended, abs=1e-6)


def test_a_new_year_without_weight_is_no_step_of_the_bridge():
    later = DUTCH | {"data__years": [1985, 2020], "data__year_weights": {2020: 0}}
    steps = bridge(study(real("hmd/2025"), **DUTCH), study(real("hmd/2025"), **later))
    assert steps.change.abs().max() < 1e-6


def test_excluding_old_ages_in_early_years_makes_no_shock():
    keys = {"data__populations": ["BEL"], "data__years": [1975, 2019]}
    assert not said(
        project(real("hmd/2025"), **keys, data__exclude=excluded([1975, 2005], [80, 90])), "shock"
    )


@pytest.mark.parametrize("name", ["cohort_fade", "lee_carter"])
def test_a_challenger_gets_the_targets_later_years(name):
    group = DUTCH | {"data__populations": ["BEL", "NLD", "GBR_NP"], "model__targets": ["BEL"]}
    keys = {"model__name": "li_lee", "data__years": [1985, 2012], "model__target_years": [1985, 2017]}
    result = dutch(**group | keys, review__challenger=name)
    later = [*excluded([2013, 2017], population="NLD"), *excluded([2013, 2017], population="GBR_NP")]
    own = group | {"data__exclude": later} if name == "cohort_fade" else {"data__populations": ["BEL"]}
    alone = dutch(**own | {"model__name": name, "data__years": [1985, 2017]})
    shown = one(result, "challenger", "best_estimate", measure="cohort_life_expectancy", year=2018, age=65)
    assert shown == pytest.approx(life(alone), abs=1e-9)


@pytest.mark.parametrize(("process", "warns"), [("ARIMA(1,1,0)+const", True), ("RWD", False), (None, False)])
def test_a_challenger_says_which_process_it_did_not_take(process, warns, tmp_path):
    result = project(saved(lee_carter_world(), tmp_path), dynamics__period=process, review__challenger="cbd")
    assert said(result, "The challenger, cbd", "in place of dynamics.period") == warns


def test_a_challenger_needs_only_the_targets_and_says_its_own_settings():
    keys = {"data__populations": ["BEL", "NOR"], "model__targets": ["BEL"], "model__name": "cohort_fade"}
    result = dutch(**keys, data__exclude=excluded(None, [85, 90], "NOR"), review__challenger="lee_carter")
    assert set(result.table("challenger").population) == {"BEL"}
    assert any("stationary" in note for note in dutch(**keys, review__challenger="li_lee").manifest["notes"])


def test_one_more_age_hardly_moves_a_historical_band():
    keys = {"data__populations": ["ISL"], "projection__uncertainty": "historical", "projection__paths": 500}
    widths = []
    for top in (64, 65):
        result = dutch(**keys, data__ages=[20, top], outputs__rate_ages=[60])
        band = rows(result, "quantiles", year=2020).set_index("probability").value
        widths.append(np.log(band[0.975] / band[0.025]))
    assert widths[1] == pytest.approx(widths[0], rel=0.1)
