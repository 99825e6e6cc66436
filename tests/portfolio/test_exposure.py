"""Exposure against a count day by day, and what must hold of any records."""

from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import qxflow
from tests.helpers import close, saved

FIRST, LAST = date(2015, 3, 10), date(2021, 8, 20)
SUMS = [
    "deaths",
    "days",
    "exposure",
    "initial_exposure",
    "amount_deaths",
    "amount_exposure",
    "amount2_exposure",
]


def records(seed, count=40):
    random = np.random.default_rng(seed)
    born = pd.Timestamp("1944-01-01") + pd.to_timedelta(
        random.choice([59, 58, 60, 365, *range(0, 3000, 97)], count), "D"
    )
    entry = pd.Timestamp("2013-01-01") + pd.to_timedelta(random.integers(0, 3300, count), "D")
    return pd.DataFrame(
        {
            "sex": random.choice(["male", "female"], count),
            "birth_date": born,
            "entry_date": entry,
            "exit_date": entry
            + pd.to_timedelta(random.integers(0, 2000, count) * (random.random(count) < 0.9), "D"),
            "status": random.choice(["alive", "dead", "withdrawn"], count),
            "amount": random.integers(1, 900, count),
        }
    )


def cells(*parts):
    return pd.concat(parts).groupby(["sex", "year", "age"])[SUMS].sum()


def day_by_day(life):
    def birthday(year):
        return life.birth_date + pd.DateOffset(years=year - life.birth_date.year)

    birthdays = {year: birthday(year).date() for year in range(2014, 2023)}
    first, last = max(life.entry_date.date(), FIRST), min(life.exit_date.date(), LAST)
    for day in (first + timedelta(step) for step in range((last - first).days + 1)):
        begun = day.year - (day < birthdays[day.year])
        length, died = (
            (birthdays[begun + 1] - birthdays[begun]).days,
            life.status == "dead" and day == life.exit_date.date(),
        )
        left = (birthdays[begun + 1] - day).days - 1
        yield [
            life.sex,
            day.year,
            begun - life.birth_date.year,
            died,
            1,
            1 / length,
            (1 + died * left) / length,
            died * life.amount,
            life.amount / length,
            life.amount**2 / length,
        ]


@given(st.integers(0, 10**6))
def test_it_equals_a_count_day_by_day(seed):
    lives = records(seed, 15)
    counted = cells(
        pd.DataFrame(
            [row for life in lives.itertuples() for row in day_by_day(life)],
            columns=["sex", "year", "age", *SUMS],
        )
    )
    found = cells(qxflow.exposure(lives, FIRST, LAST))
    assert found.index.equals(counted.index) and (found.exposure > 0).all()
    close(found, counted, 1e-9, 1e-9)


@given(st.integers(0, 10**6), st.dates(FIRST, LAST - timedelta(1)))
def test_splitting_records_or_the_period_changes_nothing(seed, day):
    lives, cut = records(seed), pd.Timestamp(day)
    whole = cells(qxflow.exposure(lives, FIRST, LAST))
    close(
        cells(qxflow.exposure(lives, FIRST, day), qxflow.exposure(lives, day + timedelta(1), LAST)),
        whole,
        1e-9,
        1e-9,
    )
    across = (lives.entry_date <= cut) & (cut < lives.exit_date)
    parts = [
        lives[~across],
        lives[across].assign(exit_date=cut, status="alive"),
        lives[across].assign(entry_date=cut + timedelta(1)),
    ]
    close(cells(qxflow.exposure(pd.concat(parts), FIRST, LAST)), whole, 1e-9, 1e-9)


DATES = ["birth_date", "entry_date", "exit_date"]


@pytest.mark.parametrize(
    "form", ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%Y%m%d", "%d-%b-%Y", "%Y-%m-%d 00:00:00", "serial", "xlsx"]
)
def test_dates_as_people_save_them(form, tmp_path):
    lives = records(1)
    if form == "xlsx":
        lives.to_excel(path := tmp_path / "records.xlsx", index=False)
    else:
        written = {
            name: (lives[name] - pd.Timestamp("1899-12-30")).dt.days
            if form == "serial"
            else lives[name].dt.strftime(form)
            for name in DATES
        }
        path = saved(lives.assign(**written), tmp_path, "records.csv")
    close(cells(qxflow.exposure(path, FIRST, LAST)), cells(qxflow.exposure(lives, FIRST, LAST)))


def test_day_and_month_are_never_guessed(tmp_path):
    life = {
        "sex": "m",
        "birth_date": "01/02/1950",
        "entry_date": "03/04/2016",
        "exit_date": "05/06/2016",
        "status": "dead",
    }
    path = saved(pd.DataFrame([life]), tmp_path, "records.csv")
    with pytest.raises(qxflow.DataError, match="day_first"):
        qxflow.exposure(path, FIRST, LAST)
    days = [
        qxflow.exposure({"path": path, "dates": order}, FIRST, LAST).days.sum()
        for order in ("day_first", "month_first")
    ]
    assert (
        days == [64, 64]
        and qxflow.exposure({"path": path, "dates": "day_first"}, "2016-06-01", LAST).days.sum() == 5
    )


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ({"exit_date": "2001-01-01"}, "end before they start"),
        ({"birth_date": "2030-01-01"}, "before they are born"),
        ({"birth_date": "1850-01-01"}, "impossible age"),
        ({"exit_date": None, "status": "dead"}, "without a date"),
        ({"birth_date": "1940"}, "a year, not a date"),
        ({"status": "unsure"}, "labels"),
    ],
)
def test_a_bad_record_is_named_by_its_line(fault, words, tmp_path):
    lives = records(2).astype(dict.fromkeys(DATES, str))
    lives.loc[5, list(fault)] = list(fault.values())
    with pytest.raises(qxflow.DataError, match=f"line 7.*{words}"):
        qxflow.exposure(saved(lives, tmp_path, "records.csv"), FIRST, LAST)


def test_a_death_date_is_the_day_of_death():
    life = {
        "sex": "m",
        "birth_date": "1950-02-01",
        "entry_date": "2016-01-01",
        "death_date": "2021-01-01",
        "exit_date": None,
    }
    assert (
        qxflow.exposure(pd.DataFrame([life]), FIRST, LAST, exit="first_day_out")
        .query("deaths > 0")
        .year.item()
        == 2021
    )
    with pytest.raises(qxflow.DataError, match="after the exit"):
        qxflow.exposure(pd.DataFrame([life | {"exit_date": "2020-12-31", "status": "dead"}]), FIRST, LAST)
