"""Values against payments summed one by one, and the command."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import qxflow
from qxflow.models.portfolio.along_paths import Sensitivity, totals_along
from qxflow.stages.analyses.standalone import on_tables
from tests.helpers import close, saved

AGES = np.arange(121)
RATES = {
    sex: np.r_[np.minimum(level * np.exp(0.1 * AGES[:-1]), 0.6), 1]
    for sex, level in (("male", 2e-5), ("female", 1.2e-5))
}
TABLE = pd.concat(pd.DataFrame({"sex": sex, "age": AGES, "qx": qx}) for sex, qx in RATES.items())
SCALE = pd.DataFrame({"age": AGES, "improvement": np.interp(AGES, [80, 115], [0.015, 0])})


def points(seed, count=12):
    random = np.random.default_rng(seed)

    def pick(*choices):
        return random.choice(choices, count)

    return pd.DataFrame(
        {
            "sex": pick("male", "female"),
            "age": random.integers(30, 100, count),
            "amount": random.integers(1, 99, count),
            "start_age": pick(0, 67),
            "term": pick(15, 130),
            "guarantee": pick(0, 0, 10),
            "frequency": pick(1, 4, 12),
            "timing": pick("advance", "arrears"),
            "indexation": pick(0, 0.02),
            "reversion": pick(0, 0.6),
            "spouse_sex": pick("male", "female"),
            "spouse_age": random.integers(30, 100, count),
        }
    )


def alive(sex, age, times):
    ages = np.minimum(age + np.arange(300), 120)
    qx = RATES[sex][ages] * (1 - SCALE.improvement.to_numpy()[ages]) ** (5 + np.arange(300))
    whole = times.astype(int)
    return np.r_[1, np.cumprod(1 - qx)][whole] * (1 - (times - whole) * qx[whole])


def one_by_one(point):
    start, late = max(point.start_age - point.age, 0), point.timing == "arrears"
    steps = np.arange(point.term * point.frequency)
    times = start + (steps + late) / point.frequency
    member = alive(point.sex, point.age, np.where(steps < point.guarantee * point.frequency, start, times))
    chance = member + point.reversion * (1 - member) * alive(point.spouse_sex, point.spouse_age, times)
    return (
        point.amount
        * (chance * (1 + point.indexation) ** np.floor(times) * 1.03**-times).sum()
        / point.frequency
    )


@given(st.integers(0, 10**6))
def test_it_equals_the_payments_summed_one_by_one(seed):
    own = points(seed)
    found = qxflow.value(own, TABLE, SCALE, 2020, within_year="uniform")
    close(found.value, [one_by_one(point) for point in own.itertuples()], 1e-9, 1e-9)
    assert found.drop(columns="value").equals(own)


@given(st.integers(0, 10**6))
def test_a_path_s_total_is_that_of_a_valuation_on_its_rates(seed):
    book = on_tables(points(seed, 40), 2025, 0.03, table=TABLE).book
    sensitivity, factors = Sensitivity(book.tables), np.array([1, 0.8, 1.2])
    book.value(sensitivity=sensitivity)
    again = [
        qxflow.value(points(seed, 40), TABLE.assign(qx=1 - (1 - TABLE.qx) ** own)).value.sum()
        for own in factors
    ]
    (found,) = totals_along([sensitivity], lambda *_: np.tile(factors, (132, 1)), 3)
    close(found[:1], again[:1], relative=1e-9)
    close(found, again, relative=5e-4)  # a path is linear within each year


def test_so_is_that_of_rated_lives_for_whom_plain_ones_stand_in():
    rated = points(5, 60).assign(multiplier=[0.7, 1, 1.6] * 20, age_rating=[0, -2, 3, 0] * 15)
    book, factors = on_tables(rated, 2025, 0.03, table=TABLE).book, np.array([1, 0.9, 1.1])
    sensitivity = Sensitivity(book.tables)
    book.value(sensitivity=sensitivity)
    again = [qxflow.value(rated, TABLE.assign(qx=1 - (1 - TABLE.qx) ** by)).value.sum() for by in factors]
    (found,) = totals_along([sensitivity], lambda *_: np.tile(factors, (132, 1)), 3)
    close(found[1:] - found[0], again[1:] - again[0], relative=0.02)


def test_a_date_of_birth_is_an_exact_age_on_1_january():
    born = qxflow.value(
        pd.DataFrame({"sex": "male", "birth_date": ["1960-01-01", "1959-07-01", "1959-01-01"]}), TABLE
    ).value
    close(born[[0, 2]], qxflow.value(pd.DataFrame({"sex": "male", "age": [65, 66]}), TABLE).value, 1e-12)
    assert born[1] == pytest.approx((born[0] + born[2]) / 2)


def test_grouping_changes_no_total():
    own = points(3, 300).assign(age=lambda own: own.age + 0.25, spouse_age=lambda own: own.spouse_age + 0.5)
    book = on_tables(own, 2025, 0.03, table=TABLE).book
    grouped = book.members.grouped()
    assert replace(book, points=grouped.at(2025)).value().values.sum() == pytest.approx(
        book.value().values.sum(), 1e-12
    )
    assert grouped.counts.sum() == pytest.approx(300)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"table": TABLE.assign(qx=1000 * TABLE.qx)}, "per = 1000"),
        ({"table": TABLE.query("age >= 50")}, "lacks a sex or an age"),
        ({"table": TABLE.query("age != 70")}, "no value for male at age 70"),
        ({"scale": SCALE}, "base_year"),
        ({"scale": SCALE.assign(improvement=1.5), "base_year": 2020}, "per = 100"),
        ({"interest": 3}, "interest"),
        ({"within_year": "linear"}, "woolhouse"),
        ({"points": points(1).assign(status="dead")}, "dead or has left"),
        (
            {"points": points(1).assign(birth_date=["1950-03-04", "1950"] * 6)},
            "line 2, 4.*a year, not a date",
        ),
        ({"table": TABLE.assign(year=2012), "base_year": 2020}, "is for 2012"),
        ({"points": points(1).assign(reversion=60)}, "0.6 is 60%"),
        ({"points": points(1).assign(amount=np.nan)}, "line 1, 2.*empty"),
    ],
)
def test_what_cannot_be_valued_is_refused(keys, words):
    with pytest.raises(qxflow.QxflowError, match=words):
        qxflow.value(**{"points": points(1), "table": TABLE} | keys)


def test_the_command(command, tmp_path):
    own = points(4).assign(id="007", name="=SUM(A1)")
    saved(own, tmp_path, "points.csv"), saved(SCALE, tmp_path, "scale.csv")
    for sex in RATES:
        saved(
            TABLE[TABLE.sex == sex].assign(qx=lambda own: 1000 * own.qx).drop(columns="sex"),
            tmp_path,
            f"{sex[0]}.csv",
        )
    words = "value points.csv --table male=m.csv --table female=f.csv --scale scale.csv"
    words += " --base-year 2020 --interest 2% --set table.per=1000"
    found, expected = (
        command(*words.split(), "--json", "-o", "valued.csv").json,
        qxflow.value(own, TABLE, SCALE, 2020, interest=0.02).value,
    )
    assert (
        found["value"]
        == pytest.approx(expected.sum())
        == sum(row["present_value"] for row in found["cash_flows"])
    )
    valued = pd.read_csv(tmp_path / "valued.csv", dtype={"id": str})
    close(valued.value, expected, 1e-9)
    assert (valued.id[0], valued.name[0]) == ("007", "'=SUM(A1)")
    assert "Liabilities on 1 January 2025, at 2.00%" in command(*words.split()).out
    assert "would replace" in command(*words.split(), "-o", "points.csv", expect=2).err


def test_a_member_is_never_taken_for_the_header(tmp_path):
    (path := tmp_path / "points.csv").write_text(
        "Planted Name,QQ771,M,3 May 1950,£9500\n" * 3, encoding="utf-8"
    )
    with pytest.raises(qxflow.DataError, match="no header row") as refusal:
        qxflow.value({"path": path, "columns": {"sex": 3, "birth_date": 4, "amount": 5}}, TABLE)
    assert "Planted" not in str(refusal.value)


def test_an_unread_date_is_a_warning_and_a_table_s_rate_is_q():
    with pytest.warns(UserWarning, match="retirement date"):
        found = qxflow.value(
            points(1).assign(**{"retirement date": "2047-01-01"}), TABLE.rename(columns={"qx": "rate"})
        )
    close(found.value, qxflow.value(points(1), TABLE).value)
