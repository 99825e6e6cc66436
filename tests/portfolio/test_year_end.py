"""Segments, select rates, benefits, stresses and overlays, against plain sums."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qxflow
from qxflow.planning.study import changed
from tests.helpers import close, lee_carter_world, rows, said
from tests.portfolio.files import following_proposals, outcome
from tests.portfolio.plain_sum import (
    AGES,
    BASE_YEAR,
    INTEREST,
    LAPSES,
    SCALE,
    SELECT,
    TABLE,
    ULTIMATE,
    plain_sum,
    random_points,
    rates_met,
    select_table,
)

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SELECT_TABLES = {sex: select_table(sex) for sex in ULTIMATE}


def on_tables(points, **keys):
    """A study without national data. Keys are written section__key."""
    sections = {
        "basis": {"table": TABLE, "scale": SCALE, "base_year": BASE_YEAR},
        "valuation": {"points": points, "interest": INTEREST, "date": "2026-01-01"},
        "projection": {"paths": 0},
    }
    study = qxflow.Study.model_validate({"name": "year-end", **sections})
    return changed(study, {key.replace("__", "."): value for key, value in keys.items()})


def value_of(result, segment=None):
    return rows(result, "liabilities", **({"segment": segment} if segment else {})).value.sum()


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.sampled_from([("2026-01-01", 2026), ("2026-03-31", 2026.25)]))
def test_every_mix_of_the_columns_equals_a_plain_sum(seed, date):
    points = random_points(seed)
    found = qxflow.value(points, SELECT_TABLES, SCALE, BASE_YEAR, date=date[0], lapse=LAPSES).value
    close(found, [plain_sum(point, date[1]) for point in points.itertuples()], 1e-8, 1e-9)


def test_31_december_is_the_next_1_january():
    points = random_points(1)
    ends = [
        qxflow.value(points, TABLE, SCALE, BASE_YEAR, date=day).value for day in ("2025-12-31", "2026-01-01")
    ]
    close(*ends, relative=1e-12)


def test_inflation_is_capped_and_floored_in_each_year():
    terms, spots = np.arange(1, 201), np.interp(np.arange(1, 201), [1, 4, 12], [-0.01, 0.05, 0.025])
    grown = np.r_[1, (1 + spots) ** terms]
    points = random_points(2, 40).query("product == 'annuity'").assign(indexation=np.nan, revaluation=np.nan)
    inflation = {"curve": pd.DataFrame({"term": terms, "spot": spots})[:50], "floor": 0, "cap": 0.04}
    found = qxflow.value(points, SELECT_TABLES, SCALE, BASE_YEAR, 2026, inflation=inflation).value
    rises = np.clip(grown[1:] / grown[:-1] - 1, 0, 0.04)
    close(found, [plain_sum(point, 2026, rises) for point in points.itertuples()], relative=1e-9)


def test_spouses_by_rule_are_those_that_the_rule_describes():
    points = pd.DataFrame({"sex": ["male", "female"], "age": 70, "reversion": 0.5})
    spelled = points.assign(spouse_sex=["female", "male"], spouse_age=[67, 73], married=0.8)
    ruled = qxflow.value(points, TABLE, spouses={"married": 0.8, "younger": 3})
    close(ruled.value, qxflow.value(spelled, TABLE).value, relative=1e-12)


def by_attained_age():
    rates = {f"duration {year}": share * ULTIMATE["male"][:-1] for year, share in enumerate(SELECT)}
    return (
        pd.DataFrame({"age": AGES[:-1], **rates})
        .merge(TABLE[TABLE.sex == "male"], how="right")
        .drop(columns="sex")
    )


@pytest.mark.parametrize("layout", ["by issue age", "by attained age", "long"])
def test_a_select_table_may_be_a_spreadsheet(layout, tmp_path):
    wide = by_attained_age().rename(columns={"qx": "ultimate"})
    long = (
        wide.melt("age", var_name="duration", value_name="qx").replace("duration ", "", regex=True).dropna()
    )
    {"by issue age": SELECT_TABLES["male"], "by attained age": wide, "long": long}[layout].to_excel(
        path := tmp_path / "select.xlsx", index=False
    )
    points = random_points(3, 40).query("sex == 'male'").assign(reversion=0)
    found = following_proposals(
        lambda table: outcome(qxflow.value, points, {"male": table}, SCALE, BASE_YEAR, 2026, lapse=LAPSES),
        path,
    )
    close(found.result.value, [plain_sum(point, 2026) for point in points.itertuples()], 1e-8, 1e-9)


def test_a_duration_and_an_age_may_come_from_the_issue():
    policy = pd.DataFrame({"sex": ["male"], "product": "term_assurance", "term": 10})
    stated, issued = (
        qxflow.value(policy.assign(**columns), SELECT_TABLES, year=2026).value
        for columns in ({"age": 52, "duration": 2}, {"issue_age": 50, "issue_date": "2024-01-01"})
    )
    close(issued, stated, relative=1e-12)
    assert "ultimate rates" in outcome(qxflow.value, policy.assign(age=52), SELECT_TABLES).said


def test_experience_is_shown_by_policy_year(tmp_path):
    cells = pd.DataFrame(
        [(age, year) for age in range(50, 80) for year in range(5)], columns=["age", "duration"]
    )
    shares = np.r_[SELECT, 1, 1][cells.duration]
    deaths = -1e5 * np.log1p(-shares * ULTIMATE["male"][cells.age]) * np.where(cells.duration == 0, 1.5, 1)
    cells = cells.assign(sex="male", year=2020, exposure=1e5, deaths=deaths)
    sections = {
        "basis": {"table": SELECT_TABLES},
        "experience": {"cells": cells},
        "outputs": {"valuation_year": 2026},
    }
    result = qxflow.project(qxflow.Study.model_validate({"name": "select", **sections}))
    found = rows(result, "actual_expected", by="policy_year", sex="male", weight="lives")
    close(found.ratio, [1.5, *[1] * (len(found) - 1)], relative=1e-3)
    assert len(found) >= 4 and "Policy year" in result.write_report(tmp_path / "report.html").read_text()


BOOK = pd.concat(
    [random_points(4, 30).assign(scheme="A"), random_points(5, 30).assign(scheme="B")], ignore_index=True
)
BOOK = BOOK.drop(columns="duration")
OVERLAY = {"name": "pandemic", "reason": "Committee of 3 March", "share": 0.03, "years": [2026, 2030]}


def test_a_segment_has_its_own_table_multiplier_and_rating():
    light = TABLE.assign(qx=TABLE.qx.where(TABLE.qx == 1, 0.8 * TABLE.qx))
    segments = [
        {"where": {"scheme": "A"}, "table": light, "multiplier": 0.9, "age_rating": -1},
        {"name": "others"},
    ]
    result = qxflow.project(on_tables(BOOK, valuation__segments=segments, valuation__by=["scheme"]))
    first, second = (BOOK[BOOK.scheme == scheme] for scheme in "AB")
    rated = first.assign(multiplier=0.9 * first.multiplier, age_rating=first.age_rating - 1)
    for scheme, points, table in (("A", rated, light), ("B", second, TABLE)):
        alone = qxflow.value(points, table, SCALE, BASE_YEAR, 2026).value.sum()
        assert value_of(result, scheme) == pytest.approx(alone, rel=1e-12)


def test_a_spouse_does_not_share_the_members_ill_health():
    heavy = TABLE.assign(qx=np.minimum(3 * TABLE.qx, 1))
    member = pd.DataFrame({"sex": ["male"], "age": 60, "status": "disabled", "reversion": 0.5})
    member = member.assign(spouse_sex="female", spouse_age=57)
    segments = [
        {"where": {"status": "retired"}, "table": TABLE},
        {"where": {"status": "disabled"}, "table": heavy},
    ]
    result = qxflow.project(on_tables(member, basis__table=None, valuation__segments=segments))
    tables = {"male": heavy[heavy.sex == "male"], "female": TABLE[TABLE.sex == "female"]}
    assert value_of(result) == pytest.approx(qxflow.value(member, tables, SCALE, BASE_YEAR, 2026).value[0])


def test_a_segment_takes_only_what_it_names():
    book = pd.DataFrame(
        {"sex": "male", "age": 50, "product": ["Whole life", "term assurance"], "term": [None, 9]}
    )
    segments = [{"where": {"product": ["whole life", "endowment"]}, "multiplier": 2}, {}]
    stress = {"name": "nobody", "mortality": 0.1, "ages": [0, 20]}
    result = qxflow.project(on_tables(book, valuation__segments=segments, valuation__stresses=[stress]))
    alone = qxflow.value(book.assign(multiplier=[2, 1]), TABLE, SCALE, BASE_YEAR, 2026).value.sum()
    assert value_of(result) == pytest.approx(alone)
    assert said(result, "product endowment, which no point has") and said(result, "'nobody' changes no value")


@pytest.mark.parametrize(("old", "new"), [(",", "\t"), (",", " , "), ("issue age", "Eintrittsjahrgang")])
def test_a_select_spreadsheet_may_have_tabs_padding_or_an_unknown_first_heading(old, new, tmp_path):
    (path := tmp_path / "select.csv").write_text(SELECT_TABLES["male"].to_csv(index=False).replace(old, new))
    life = pd.DataFrame({"sex": ["male"], "age": 60, "duration": 1})
    found, expected = (qxflow.value(life, {"male": table}).value for table in (path, SELECT_TABLES["male"]))
    close(found, expected, relative=1e-12)


def test_a_select_spreadsheet_is_not_shifted_on_a_guess():
    own_age = (
        SELECT_TABLES["male"]
        .drop(columns=["ultimate", "attained age"])
        .merge(
            TABLE[TABLE.sex == "male"].drop(columns="sex").rename(columns={"age": "issue age"}), how="right"
        )
    )
    life = pd.DataFrame({"sex": ["male"], "age": 60, "duration": 1})
    weak = {"3": lambda table: 0.8 * table["3"]}
    found, expected = (
        qxflow.value(life, {"male": table.assign(**weak).rename(columns={"1": "duration 1"})}).value
        for table in (own_age, SELECT_TABLES["male"])
    )
    close(found, expected, relative=1e-12)
    unsaid = pd.DataFrame({"age": AGES, **{f"duration {year}": 0.7 * ULTIMATE["male"] for year in range(5)}})
    with pytest.raises(qxflow.DataError, match="select_by"):
        qxflow.value(life, {"male": unsaid.assign(ultimate=ULTIMATE["male"])})
    with pytest.raises(qxflow.DataError, match="unit of each column"):
        qxflow.value(
            life,
            {"male": SELECT_TABLES["male"].assign(**{"1": lambda table: (100 * table["1"]).clip(upper=0.9)})},
        )


def test_dates_select_only_the_lives_that_they_should():
    pension = pd.DataFrame({"sex": ["male"], "age": 60, "start_date": "2031-01-01"})
    close(
        *(qxflow.value(pension, table, year=2026).value for table in (SELECT_TABLES, TABLE)), relative=1e-12
    )
    policy = pd.DataFrame({"sex": ["male"], "age": 60})
    issued, new = (
        qxflow.project(
            on_tables(policy.assign(**column), basis__table=SELECT_TABLES, valuation__date="2026-03-21")
        )
        for column in ({"issue_date": "2026-03-20"}, {"duration": 0})
    )
    assert value_of(issued) == pytest.approx(value_of(new))


def test_a_deferred_member_has_one_table_until_the_start_and_another_after():
    working = TABLE.assign(qx=TABLE.qx.where(TABLE.qx == 1, 0.5 * TABLE.qx))
    member = pd.DataFrame({"sex": ["male"], "age": 55, "start_age": 65})
    result = qxflow.project(on_tables(member, valuation__segments=[{"before_start": working}]))
    alive = np.r_[1, np.cumprod(1 - rates_met("male", 55, 2026) * np.where(np.arange(200) < 10, 0.5, 1))]
    assert value_of(result) == pytest.approx((alive * 1.03 ** -np.arange(201))[10:].sum(), rel=1e-12)


def test_points_without_a_segment_and_segments_without_points_are_named():
    segments = [{"where": {"scheme": "A"}, "multiplier": 0.9}, {"where": {"scheme": "C"}}]
    result = qxflow.project(on_tables(BOOK, valuation__segments=segments))
    assert said(result, "scheme B", "no segment matches") and said(result, "'scheme C' matches no point")
    with pytest.raises(qxflow.DataError, match=r"scheme B.*no segment with a table"):
        qxflow.project(
            on_tables(BOOK, basis__table=None, valuation__segments=[segments[0] | {"table": TABLE}])
        )


def test_solvency_counts_only_the_policies_that_lose_though_the_store_groups_them():
    found = qxflow.project(on_tables(BOOK, valuation__stresses=["solvency2"])).table("stresses")
    before = qxflow.value(BOOK, TABLE, SCALE, BASE_YEAR, 2026).value
    for name, share in (("mortality", 0.15), ("longevity", -0.2)):
        after = qxflow.value(BOOK, TABLE, SCALE, BASE_YEAR, 2026, loads={2026: share}).value
        assert (after < before).any()
        close(found.change[found.stress == name], [(after - before).clip(lower=0).sum()], relative=1e-9)


def test_a_stress_of_the_user_and_an_overlay_keep_to_their_reach():
    member, reach = pd.DataFrame({"sex": ["male", "female"], "age": 70}), {"sex": "male", "ages": [72, 80]}
    stress = {"name": "cure", "mortality": -0.1, **reach}
    result = qxflow.project(
        on_tables(member, valuation__stresses=[stress], basis__overlays=[OVERLAY | reach])
    )

    def annuity(overlay, cure):
        years = np.arange(200)
        shares = (1 + overlay * ((years >= 2) & (years <= 4))) * (1 + cure * ((years >= 2) & (years <= 10)))
        return np.r_[1, np.cumprod(1 - rates_met("male", 70, 2026) * shares)] @ 1.03 ** -np.arange(201)

    close(result.table("stresses").change, [annuity(0.03, -0.1) - annuity(0.03, 0)], relative=1e-9)
    close(result.table("overlays").cost, [annuity(0.03, 0) - annuity(0, 0)], relative=1e-9)
    assert said(result, "'pandemic' has no date for its review")
    overdue = on_tables(member, basis__overlays=[OVERLAY | {"review_by": "2020-03-01"}])
    assert said(qxflow.project(overdue), "due for review by 1 March 2020")


@pytest.fixture(scope="module")
def on_a_projection():
    keys = {"data__sources": [lee_carter_world(sexes=("male", "female"), ages=(20, 90), years=(2006, 2025))]}
    keys |= {"basis__scale": None, "projection__paths": 400, "projection__long_term": {"rate": 0.015}}
    keys |= {"valuation__by": ["scheme", "sex"], "valuation__stresses": ["solvency2", "ias19"]}
    keys |= {"basis__overlays": [OVERLAY], "outputs__capital_refits": 200, "valuation__chance": True}
    return qxflow.project(on_tables(BOOK, **keys))


@pytest.mark.parametrize(
    ("table", "key", "column"),
    [("stresses", "stress", "change"), ("stresses", "stress", "value"), ("overlays", "name", "cost")],
)
def test_segments_add_up_to_the_total(table, key, column, on_a_projection):
    sums = on_a_projection.table(table).pivot(index=key, columns="segment", values=column)
    assert len(sums.columns) == 5
    close(sums.drop(columns="").sum(axis=1), sums[""], 1e-7, 1e-9)


def test_cash_flows_and_bands_are_given_by_segment(on_a_projection, tmp_path):
    values = on_a_projection.table("liabilities").groupby("segment").value.sum()
    close(on_a_projection.table("cash_flows").groupby("segment").present_value.sum(), values, relative=1e-9)
    bands = on_a_projection.table("segment_quantiles").groupby("segment").value.agg(["min", "max"]).drop("")
    assert ((bands["min"] < values) & (values < bands["max"])).all()
    changes = rows(on_a_projection, "stresses", segment="").set_index("stress").change
    assert changes.long_term_down < 0 < changes.long_term_up and 0 < changes.value_at_risk < changes.longevity
    assert (
        "lacks the lapse, expense, disability and revision"
        in on_a_projection.write_report(tmp_path / "report.html").read_text()
    )


def simulated_deaths(point, random, draws):
    """Each draw's present value of one point, from the years in which its lives die or lapse."""
    years = np.arange(200)

    def lasting(rates):
        return (random.random((draws, 1)) < np.r_[1, np.cumprod(1 - rates)][:200]).astype(float)

    total = np.zeros(draws)
    start, discount = max(point.start_age - point.age, 0), (1 + INTEREST) ** -years
    for _ in range(point.count):
        alive = lasting(rates_met(point.sex, point.age, 2026, 99, point.multiplier, point.age_rating))
        if point.product == "annuity":
            spouse = lasting(rates_met(point.spouse_sex, point.spouse_age, 2026))
            widowed = point.reversion * (1 - alive) * spouse * (random.random((draws, 1)) < point.married)
            grown = (1 + point.revaluation) ** np.minimum(years, start) * (
                1 + point.indexation
            ) ** np.maximum(years - start, 0)
            paying = (years >= start) & (years < start + point.term)
            early = (years < start) * (point.reversion_from == "death")
            paid = point.amount * grown * (alive * paying + widowed * (paying | early))
            total += (paid - point.premium * alive * (years < start)) @ discount
        else:
            claims = (
                -np.diff(alive)[:, : point.term]
                @ discount[1 : point.term + 1]
                * (point.product != "pure_endowment")
            )
            matured = alive[:, point.term] * discount[point.term] * point.product.endswith("endowment")
            total += (
                point.amount * (claims + matured)
                - point.premium * alive[:, : point.term] @ discount[: point.term]
            )
    return total


def test_the_members_own_chance_agrees_with_a_simulation_of_their_deaths():
    random, draws, levels = np.random.default_rng(1), 20_000, [0.025, 0.5, 0.975]
    keys = {"valuation__chance": True, "projection__paths": draws, "outputs__probabilities": levels}
    found = rows(qxflow.project(on_tables(BOOK, **keys)), "quantiles", measure="liabilities").value
    totals = sum(simulated_deaths(point, random, draws) for point in BOOK.itertuples())
    # Each side's 2.5% point has a standard error of 0.019 standard deviations.
    close(found, np.quantile(totals, levels), absolute=3 * 0.019 * 2**0.5 * totals.std())
