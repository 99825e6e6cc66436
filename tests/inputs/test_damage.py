"""Valid synthetic files of each kind, damaged at random as people damage them.

None may read to another result in silence, and no member's name may get into a message or the store.
"""

import random
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import qxflow
from qxflow.data_contracts.study import checked
from qxflow.data_contracts.study.portfolio import ExperienceSection, TableFile, Valuing
from qxflow.sources.portfolio.points import Wanted
from qxflow.sources.portfolio.tables import read_scale, read_table
from qxflow.stages.portfolio.files import Files
from tests.helpers import lee_carter_world, saved
from tests.portfolio.files import AGES, QX, by_age, lines, outcome

PLANTED = "Plantagenet"


def people(header, *columns):
    names = [
        f'"{PLANTED}, {letter}"' if letter < "k" else f"{PLANTED} {letter}"
        for letter in "abcdefghijklmnopqrst"
    ]
    rows = ([name, *(column(number) for column in columns)] for number, name in enumerate(names))
    return lines(header, *(",".join(map(str, row)) for row in rows))


def cycle(*cells):
    return lambda number: cells[number % len(cells)]


FILES = {
    "members": people(
        "name,sex,band,birth_date,status,start_age,amount",
        cycle("M", "F"),
        cycle("High", "Low", "Low"),
        lambda number: f"{1945 + number}-03-{10 + number}",
        cycle("Retired", "Retired", "Deferred"),
        cycle("", "", 85),
        lambda number: 900 + 137 * number,
    ),
    "records": people(
        "name,sex,band,birth_date,entry_date,status,amount,exit_date",
        cycle("M", "F"),
        cycle("High", "Low", "Low"),
        lambda number: f"{1935 + number}-03-{10 + number}",
        cycle("2015-01-01", "2016-05-17"),
        cycle("alive", "dead", "withdrawn"),
        lambda number: 900 + 137 * number,
        cycle("", "2018-11-23", "2019-02-14"),
    ),
    "cells": lines(
        "sex,age,deaths,exposure", *(f"M,{age},{age - 50},{3000 - 17.5 * age}" for age in range(60, 80))
    ),
    "table": "Synthetic annuitants\n"
    + by_age("age,male,female", *(qx[AGES >= 85] for qx in QX.values()), ages=range(85, 111)),
    "scale": by_age(
        "age,2021,2022", *np.linspace([0.02, 0.018], [0.001, 0.002], 20).T.round(4), ages=range(60, 80)
    ),
    "curve": lines("term,spot,note", *(f"{term},{0.02 + term / 977:.5f}," for term in range(1, 21))),
    "national": lines(
        "Synthetic",
        "population,sex,year,age,deaths,exposure",
        *(
            f"North,male,{year},{age},{age + year % 7},{9000 - 11.25 * age}"
            for year in (2000, 2001)
            for age in range(60, 70)
        ),
    ),
}


def read(kind, path):
    """What a run would compute from, its warnings, and all that it would store."""
    files, source = Files(None), TableFile(path=str(path))
    if kind == "national":
        cells = qxflow.read(path).dropna(axis=1)
        return cells.assign(population=cells.population.str.lower()).to_dict("list"), "", ""
    if kind == "members":
        members = files.members(source, Wanted(Valuing(), {"band": ["High", "Low"]}))
        result = {name: column.tolist() for name, column in members.points.columns().items()}
    elif kind in ("records", "cells"):
        keys = {kind: source, "period": [2015, 2020], "factors": ["band"] * (kind == "records")}
        cells = files.experience(checked(ExperienceSection, keys)).cells.to_pandas().round(6)
        result = cells.to_dict("list") | {"year": pd.Series(cells.year).fillna(0).tolist()}
    elif kind == "curve":
        terms = files.terms(Valuing(), source)
        result = terms.maturities.tolist(), terms.spots.tolist()
    else:
        grids = files.grids(kind, source, read_table if kind == "table" else read_scale)
        result = {sex: (grid.ages.tolist(), grid.values.tolist()) for sex, grid in grids.items()}
    (file,), doubts = files.inputs, [finding.message for finding in files.findings if not finding.passed]
    (totals,) = file.control_totals
    assert totals.total == len(Path(path).read_text().splitlines())
    return (
        result,
        "\n".join(doubts),
        f"{files.findings} {file.snapshot if kind in ('members', 'records', 'cells') else ''}",
    )


def quote(rows, chance):
    for _ in range(chance.choice([1, 1, 2])):
        row = chance.randrange(len(rows))
        place = chance.choice(
            [
                0,
                len(rows[row]) - 1,
                *(n + side for n, mark in enumerate(rows[row]) if mark == "," for side in (0, 1)),
            ]
        )
        rows[row] = rows[row][:place] + '"' + rows[row][place:]
    return rows


def lost_quote(rows, chance):
    row = chance.randrange(len(rows) // 2)
    rows[row] = "".join(rows[row].split('"', 1) if chance.random() < 0.5 else rows[row].rsplit('"', 1))
    return rows


def cut(rows, chance):
    """Within a row. A cut between rows leaves no trace in the file: the control totals show that one."""
    row = chance.randrange(len(rows) // 2, len(rows))
    return [*rows[:row], rows[row][: chance.randrange(1, len(rows[row]) - 1)]]


def moved(rows, chance):
    row = rows.pop(chance.choice([0, 1, chance.randrange(len(rows))]))
    rows.insert(chance.choice([0, chance.randrange(len(rows))]), row)
    return rows


def repeated(rows, chance):
    rows.insert(chance.randrange(len(rows)), rows[chance.choice([0, 1, chance.randrange(len(rows))])])
    return rows


def with_cell(change):
    def damage(rows, chance):
        row = chance.randrange(len(rows))
        cells = rows[row].rstrip("\n").replace(", ", "\0").split(",")
        place = chance.randrange(len(cells))
        cells[place : place + 1] = change(cells[place], chance)
        rows[row] = ",".join(cells).replace("\0", ", ") + "\n"
        return rows

    return damage


DAMAGES = {
    "quote": quote,
    "lost quote": lost_quote,
    "cut": cut,
    "moved": moved,
    "repeated": repeated,
    "error": with_cell(lambda _, chance: [chance.choice(["#REF!", "#N/A", "#VALUE!", "#DIV/0!"])]),
    "case": with_cell(lambda cell, chance: [chance.choice([str.upper, str.lower])(cell)]),
    "lost cell": with_cell(lambda *_: []),
}


def test_full_width_letters_make_no_class_of_their_own(tmp_path):
    (path := tmp_path / "file.csv").write_text(FILES["records"])
    right = read("records", path)[0]
    path.write_text(FILES["records"].replace("Low", "\uff2c\uff4f\uff57", 1), "utf-8")
    assert read("records", path)[0] == right


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_a_quote_may_be_part_of_a_name(suffix, tmp_path):
    path = saved(lee_carter_world(['12" pipes', "B"]), tmp_path, f"cells.{suffix}")
    assert set(qxflow.read(path).population) == {'12" pipes', "B"}


@pytest.mark.parametrize("name", ['North"', 'No""rth', "#N/A"])
def test_a_damaged_name_makes_no_population_of_its_own(name, tmp_path):
    (path := tmp_path / "file.csv").write_text(
        FILES["national"].replace("North,male,2000,64", f"{name},male,2000,64")
    )
    with pytest.raises(qxflow.DataError, match="line 7, column 'population'"):
        qxflow.read(path)


@pytest.mark.parametrize(
    "seeds", [range(6), pytest.param(range(6, 150), marks=pytest.mark.exhaustive)], ids=["few", "many"]
)
@pytest.mark.parametrize("damage", DAMAGES)
@pytest.mark.parametrize("kind", FILES)
def test_no_damage_changes_a_result_in_silence(kind, damage, seeds, tmp_path):
    (path := tmp_path / "file.csv").write_text(FILES[kind])
    right, doubts, _ = read(kind, path)
    assert not doubts
    for seed in seeds:
        rows = DAMAGES[damage](FILES[kind].splitlines(keepends=True), random.Random(seed))
        path.write_text("".join(rows))
        found = outcome(read, kind, path)
        result, doubts, kept = found.result or (None, "", "")
        assert PLANTED.lower() not in f"{found.said} {kept}".lower(), (seed, found.said)
        assert result in (None, right) or doubts or found.said, (seed, "".join(rows))
