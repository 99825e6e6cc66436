"""Each change in the liabilities is laid to its cause."""

import numpy as np
import pandas as pd
import pytest

import qxflow
from qxflow.data_contracts.study.portfolio import Valuing
from qxflow.sources.portfolio.opening import of_data_frame
from qxflow.sources.portfolio.points import Wanted, read_members
from qxflow.stages.analyses.bridge_members import at_earlier_indexation
from tests.helpers import bridge, close, lee_carter_world, said, saved, study, study_file
from tests.portfolio.test_value import SCALE, TABLE

MEMBERS = pd.DataFrame(
    {
        "sex": "male",
        "age": [66, 66, 70.5, 75, 80],
        "amount": [1000, 3000, 2000, 500, 700],
        "indexation": [0, 0.02, 0.02, 0, 0.03],
        "frequency": 12,
        "band": ["high", "low", "high", "low", "low"],
    }
)


@pytest.fixture(scope="module")
def steps(tmp_path_factory):
    """The steps that are not 0, between two studies that are each given as their points and keys."""
    folder = tmp_path_factory.mktemp("bridge")
    national = saved(lee_carter_world(years=(2005, 2014)), folder)

    def between(*sides, measure="liabilities"):
        studies = [
            study(national, valuation__points=saved(points, folder, f"{place}.csv"), **keys)
            for place, (points, keys) in enumerate(sides)
        ]
        moved = bridge(*studies).query("measure == @measure and change != 0")
        return dict(zip(moved.step, moved.change, strict=True))

    return between


def test_terms_and_guarantees_run_off_with_the_valuation_year(steps):
    columns = ["product", "age", "start_age", "term", "guarantee"]
    before = [
        ("term_assurance", 65, None, 5, None),
        ("endowment", 66, None, 7, None),
        ("annuity", 67, None, None, 6),
        ("annuity", 68, 69, 10, 5),
        ("annuity", 61, 65, 10, 5),
    ]
    ending = [
        ("endowment", 70, None, 1, None),
        ("annuity", 70, None, 2, 1),
        ("pure_endowment", 64, 65, None, None),
    ]
    after = [
        ("term_assurance", 67, None, 3, None),
        ("endowment", 68, None, 5, None),
        ("annuity", 69, None, None, 4),
        ("annuity", 70, 69, 9, 4),
        ("annuity", 63, 65, 10, 5),
    ]

    def side(rows, year):
        return pd.DataFrame(rows, columns=columns).assign(sex="male"), {"outputs__valuation_year": year}

    for sides in ([side(before + ending, 2015), side(after, 2017)], [side(after, 2017), side(before, 2015)]):
        moved = steps(*sides)
        assert moved.pop("valuation year") and moved.pop("members", 0) == pytest.approx(0, abs=1e-12)
        assert not moved


def test_a_term_runs_off_for_a_date_of_birth_too(steps):
    policy = pd.DataFrame({"sex": ["male"], "birth_date": "1950-04-01", "product": "term_assurance"})
    sides = [(policy.assign(term=2020 - year), {"outputs__valuation_year": year}) for year in (2015, 2016)]
    assert list(moved := steps(*sides)) == ["valuation year"] and moved["valuation year"] < 0


@pytest.mark.parametrize("rates", [0.025, [0, 0.025, 0.025, 0, 0.03], [0.02, 0, 0, 0.03, 0.03]])
def test_indexation_is_its_own_step(rates, steps):
    assert list(steps((MEMBERS, {}), (MEMBERS.assign(indexation=rates), {}))) == ["indexation"]


def members_of(points):
    return read_members(of_data_frame(points, "points", "members").only(), Wanted(Valuing()), []).grouped()


def test_indexation_is_told_from_new_amounts_leavers_and_joiners():
    joiner = MEMBERS[3:4].assign(indexation=0.02, amount=900)
    later = pd.concat([MEMBERS.drop(3).assign(amount=MEMBERS.amount.drop(3) * 1.02), joiner])
    assert at_earlier_indexation(members_of(later), members_of(MEMBERS), 2015) is None
    raised = later.replace({"indexation": {0.03: 0.035}})
    restored = at_earlier_indexation(members_of(raised), members_of(MEMBERS), 2015).grouped().points
    for name, column in members_of(later).points.columns().items():
        close(getattr(restored, name), column, relative=1e-12)


def test_within_year_is_not_interest(steps):
    rule = {"valuation__within_year": "woolhouse"}
    alone = steps((MEMBERS, {}), (MEMBERS, rule))
    both = steps((MEMBERS, {}), (MEMBERS, rule | {"valuation__interest": 0.01}))
    assert list(alone) == ["within_year"] and list(both) == ["within_year", "interest"]
    close(both["within_year"], alone["within_year"], relative=1e-9)


def test_a_long_term_rate_is_its_own_step(steps, tmp_path):
    faster = (MEMBERS, {"projection__long_term": {"rate": 0.03}})
    assert list(steps((MEMBERS, {}), faster)) == ["long-term rate"]
    assert list(steps(faster, (MEMBERS, {}), measure="cohort_life_expectancy")) == ["long-term rate"]
    basis = {"table": saved(TABLE, tmp_path, "q.csv"), "scale": saved(SCALE, tmp_path, "scale.csv")}
    sides = [
        (MEMBERS, {"basis": basis | {"base_year": 2015, "long_term": {"rate": rate, "year": 2016}}})
        for rate in (0.01, 0.02)
    ]
    assert list(moved := steps(*sides)) == ["long-term rate"] and moved["long-term rate"] > 0


@pytest.mark.exhaustive
def test_a_dropped_or_added_factor_is_its_own_step(steps, tmp_path):
    ages = np.arange(60, 90)
    cells = pd.concat(
        pd.DataFrame({"age": ages, "deaths": (level * np.exp(0.095 * ages - 2)).round(), "band": band})
        for band, level in (("high", 0.6), ("low", 1.1))
    ).assign(sex="male", year=2013, exposure=5000)
    experience = {"cells": saved(cells, tmp_path, "experience.csv")}
    rated, plain = ((MEMBERS, {"experience": experience | {"factors": names}}) for names in (["band"], []))
    dropped, added = steps(rated, plain), steps(plain, rated)
    assert list(dropped) == list(added) == ["rating factors"]
    close(dropped["rating factors"], -added["rating factors"], relative=1e-9)
    assert list(steps(rated, (MEMBERS.drop(columns="band"), rated[1]))) == ["rating factors"]


@pytest.mark.slow
@pytest.mark.exhaustive
def test_an_approved_run_whose_files_are_refused_today_does_not_block_the_next(cli, tmp_path, monkeypatch):
    national = saved(lee_carter_world(years=(2005, 2014)), tmp_path)
    saved(MEMBERS, tmp_path, "members.csv")
    saved(TABLE.assign(qx=TABLE.qx.to_numpy()[::-1]), tmp_path, "table.csv")
    portfolio = '[basis]\ntable = "table.csv"\nbase_year = 2014\n[valuation]\npoints = "members.csv"\n'
    path = study_file(tmp_path, national, portfolio)
    with monkeypatch.context() as as_released:
        as_released.setattr("qxflow.sources.portfolio.tables.check_table", lambda *_: [])
        approved = cli("run", path, "--json").json["run_id"]
    before = qxflow.open_run().table("liabilities").value.sum()
    cli("approve", approved, "--by", "a reviewer")
    saved(TABLE, tmp_path, "table.csv")
    cli("run", path)
    run = qxflow.open_run()
    assert said(run, approved, "not split by cause", "fall with age")
    moved = run.table("bridge").query("measure == 'liabilities'")
    assert list(moved.step) == ["not split"]
    close(moved.change, [run.table("liabilities").value.sum() - before], relative=1e-12)
    assert "No cell of the earlier window was revised" not in (run.path / "report.html").read_text()
    assert "not split" in cli("diff", approved, "latest").out
