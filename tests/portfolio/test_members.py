"""Files of members and records: nothing is lost, and no code is guessed."""

import io
import re
import zipfile
from dataclasses import replace

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt

import qxflow
from qxflow.data_contracts.study import checked
from qxflow.data_contracts.study.portfolio import ExperienceSection, TableFile, Valuing
from qxflow.sources.portfolio.points import Wanted
from qxflow.stages.analyses.standalone import on_tables
from qxflow.stages.portfolio.files import Files, levels_of
from tests.helpers import close
from tests.portfolio.files import (
    AGES,
    MAN_65,
    QX,
    WOMAN_65,
    annuity,
    following_proposals,
    lines,
    outcome,
    values,
)

HEADER = "name,sex,age,amount,start_age"
ROWS = ["Planted A,M,65,1000,", "Planted B,F,65,2000,", "Planted C,M,50,3000,65", "Planted D,F,70,4000,"]


def value(text, write, **hints):
    return values({"path": write(text)} | hints, "table.csv")


def changed(number, row):
    return lines(HEADER, *ROWS[:number], row, *ROWS[number + 1 :])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (changed(1, '"Planted B,F,65,2000,'), "line 3: a quote opens a cell and is not closed"),
        (changed(3, 'Planted D,F,70,"4000,'), "line 5: a quote opens"),
        (lines(HEADER, '"' + ROWS[0], ROWS[1], '"' + ROWS[2]), "line 2: a quote opens"),
        (lines(HEADER, '"' + ROWS[0], ROWS[1], 'Planted C",M,50,3000,65'), "line 2: .* runs to line 4"),
        (lines(HEADER, *ROWS[:2], HEADER + ",term", "Planted E,M,65,1,,5"), "line 4 is a second header"),
        (lines(HEADER, *ROWS * 20, "name,age,sex,amount,start_age"), "line 82 is a second header"),
        (lines(ROWS[0], HEADER, *ROWS[1:]), "line 1: a row of data stands above the header"),
        (lines(HEADER, *ROWS)[:-4], "line 5: the row is short"),
        (lines(HEADER, *ROWS[:3], "Planted D"), "line 5: the row is short"),
        (changed(2, "Planted C,M,50,3000"), "line 4: the row is short"),
        (changed(1, "Planted B,F,65,2,000,"), "line 3: more cells than the other rows"),
        (changed(2, "Planted C,M,50,3000,#N/A"), "line 4, column 'start_age'.*#N/A"),
        (changed(2, "Planted C,M,50,3000,#BEZUG!"), "line 4, column 'start_age'"),
        (changed(1, "F,Planted B,65,2000,"), "line 3, column 'sex'"),
        (lines(HEADER, *ROWS, 'Total,,,"12,000",'), "total of amount is 12,000.00, but .* 10,000.00"),
        (lines(HEADER, *ROWS, "", "Planted E;M;70;5000;"), "line 7: a row of data is not split"),
        (lines("sex,age,status,start date", "M,45,deferred,2005-03-01"), "line 2, column 'start_age'"),
    ],
    ids=range(17),
)
def test_damage_is_refused_with_its_line_and_without_a_name(text, words, write):
    found = value(text, write)
    assert found.result is None and re.search(words, found.said), found
    assert "Planted" not in found.said


@pytest.mark.parametrize(
    "text",
    [
        changed(1, '"Planted,\n""B""",F,65,2000,'),
        changed(1, '"Planted" B,F,65,2000,'),
        changed(1, "#REF!,F,65,2000,"),
        lines("Members", "Date,2025-01-01", "", HEADER, *ROWS[:2], "", HEADER.upper(), *ROWS[2:]),
        lines(HEADER, *ROWS, "Total,,,10000,", "", "End of the report"),
        lines(HEADER + ",", *ROWS),
        lines(HEADER, *ROWS, "Total men,,,4000,", "Total women,,,6000,"),
        lines(HEADER + ",Pension at 31/12/2024", *(row + "," for row in ROWS)),
    ],
    ids=range(8),
)
def test_what_is_no_damage_changes_nothing(text, write):
    assert value(text, write) == value(lines(HEADER, *ROWS), write)
    (totals, _) = on_tables(write(text), 2025, 0.03, table="table.csv").control_totals
    assert (totals.total, totals.used, totals.sums) == (text.count("\n"), 4, {"amount": 10_000})


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (lines(HEADER, *(row.rstrip(",") for row in ROWS)), "line 2, 3, 5: the row is short"),
        (lines(HEADER, *ROWS, ROWS[1]), "line 6: the row repeats an earlier one"),
        ("sex,age,amount\nM,65,1000\nF,65,20", "line 3 without a line end"),
        (lines("sex,age,bonus", *["M,65,"] * 300, "M,65,7"), "not read.*'bonus'"),
        (lines("sex,age,status", "M,65,P", "F,65,P"), "the same status"),
        (lines("sex,age,start_age,guarantee", "M,75,65,10"), "line 2: .*add a column start_date"),
        (lines("sex,age,start date", "M,75,2010"), "not read.*'start date'"),
        (lines("sex,age,Pension (x 1000)", "M,65,12"), "not read.*Pension"),
        (lines("id,sex,age,amount", "1,M,65,3000", "Total,4000"), "total of amount is 4,000"),
    ],
    ids=range(9),
)
def test_a_doubt_is_a_warning(text, words, write):
    found = value(text, write)
    assert found.result and re.search(words, found.said), found


def test_a_line_keeps_its_number_after_a_cell_of_several_lines(write):
    assert "line 5, column 'age'" in value(lines(HEADER, '"A\nB\nC",M,65,1,', "D,M,old,1,"), write).said


def members_workbook(cell):
    book = openpyxl.Workbook()
    for row in (("sex", "age", "start_age"), ("M", 65, None), ("M", 50, cell)):
        book.active.append(row)
    return book


def edited(book, change):
    saved, copy = io.BytesIO(), io.BytesIO()
    book.save(saved)
    with zipfile.ZipFile(saved) as old, zipfile.ZipFile(copy, "w") as new:
        for name in old.namelist():
            new.writestr(name, change(old.read(name)) if "worksheets/" in name else old.read(name))
    return copy.getvalue()


def prefixed(xml):
    return re.sub(rb"<(/?)(?=\w)", rb"<\1x:", xml).replace(b"xmlns=", b"xmlns:x=")


def unplaced(xml):
    return re.sub(rb'(<c|<row) r="\w+"', rb"\1", xml)


@pytest.mark.parametrize("change", [bytes, prefixed, unplaced])
@pytest.mark.parametrize("cell", ["#REF!", "#VALUE!", "#N/A", "=60+5"])
def test_a_cell_that_cannot_be_read_is_not_empty(cell, change, write):
    found = values(write(edited(members_workbook(cell), change), "m.xlsx"), "table.csv")
    assert found.result is None and "line 3, column 'start_age'" in found.said
    assert (cell if cell[0] == "#" else "a formula with no saved value") in found.said


@pytest.mark.parametrize(
    ("saved", "start_age"), [(b"><f>60+5</f><v>65</v>", 65), (b' t="str"><f>60+5</f><v></v>', None)]
)
def test_a_formula_s_saved_value_is_read(saved, start_age, write):
    content = edited(
        members_workbook("=60+5"), lambda xml: re.sub(rb"><f>60\+5</f><v ?/?>(</v>)?", saved, xml)
    )
    members_workbook(start_age).save("plain.xlsx")
    assert values(write(content, "m.xlsx"), "table.csv") == values("plain.xlsx", "table.csv")


def test_a_zero_that_stands_in_for_a_formula_s_value_is_refused(write):
    content = edited(
        members_workbook("=60+5"), lambda xml: re.sub(rb"</f><v ?/?>(</v>)?", b"</f><v>0</v>", xml)
    )
    assert "no saved value" in values(write(content, "m.xlsx"), "table.csv").said


def test_an_error_in_an_old_workbook(write):
    book = xlwt.Workbook()
    sheet = book.add_sheet("members")
    for row, cells in enumerate([("sex", "age", "start_age"), ("M", 50)]):
        for column, cell in enumerate(cells):
            sheet.write(row, column, cell)
    sheet.row(1).set_cell_error(2, "#REF!")
    book.save("m.xls")
    assert re.search("line 2, column 'start_age'.*#REF!", values("m.xls", "table.csv").said)


@pytest.mark.parametrize("change", [bytes, prefixed])
def test_a_cell_far_away_is_refused_before_it_takes_the_memory(change, write):
    book = members_workbook(65)
    book.active["XFD1000000"] = 1
    assert "filled area" in values(write(edited(book, change), "m.xlsx"), "table.csv").said


def test_a_hidden_sheet_and_one_without_a_header_are_named(write):
    book = members_workbook(65)
    book.active.sheet_state = "hidden"
    more = book.create_sheet("more")
    more.append(("M", 70, 65)), more.append(("F", 71, 65))
    book.active = more
    book.save("m.xlsx")
    said = values("m.xlsx", "table.csv").said
    assert "sheet 'Sheet' is hidden" in said and "sheet 'more' holds numbers, and was left out" in said


@pytest.mark.parametrize(
    ("text", "right"),
    [
        (lines("sex,age", "1,65", "2,65"), [MAN_65, WOMAN_65]),
        (lines("sex,age", "V,65", "M,65"), [WOMAN_65, MAN_65]),
        (lines("sex,age", "H,65", "F,65"), [MAN_65, WOMAN_65]),
        (lines("sex,age", "H,65", "M,65"), [MAN_65, WOMAN_65]),
        (lines("Geschl,Lft", "M,65", "F,65"), [MAN_65, WOMAN_65]),
        (lines("Geschl,GebDat", "M,1960-01-01", "F,1960-01-01"), [MAN_65, WOMAN_65]),
        (lines("sex,amount,GebDat", "M,1,1960-01-01"), [MAN_65]),
        (lines("sex,birth_date", "M,01/01/1960", "F,02/01/1960"), [MAN_65, WOMAN_65]),
        (lines("sex,age,term", "M,65,0.0"), [MAN_65]),
        (lines("sex,age", "V,65"), [WOMAN_65]),
        (lines("sex,age,status", "M,65,R", "F,65,Retired"), [MAN_65, WOMAN_65]),
        (lines("sex,age,product", "M,65,A"), [MAN_65]),
        (lines("sex,age,amount,pension", "M,65,1,2"), [MAN_65]),
        (lines("sex;age;amount", "M;65;1.000"), [MAN_65]),
    ],
    ids=range(14),
)
def test_the_hints_proposed_for_members_work(text, right, write):
    path = write(text)
    assert values(path, "table.csv").result is None
    close(following_proposals(lambda points: values(points, "table.csv"), path).result, right, 1e-9)


def test_where_keeps_some_members_and_counts_the_rest(write):
    path = write(lines("sex,age,amount,status", "M,65,1,Retired", "F,65,5,Dead", "F,65,2,retired"))
    points = {"path": path, "where": {"status": "retired"}}
    close(values(points, "table.csv").result, [MAN_65, 2 * WOMAN_65], 1e-9)
    totals = on_tables(points, 2025, 0.03, table="table.csv").control_totals[0]
    assert (totals.lines, totals.sums) == ({"used": 2, "filtered": 1, "header": 1}, {"amount": 3})
    assert "Dead" not in values({"path": path, "where": {"status": "gone"}}, "table.csv").said


def test_a_term_and_a_guarantee_count_from_the_start_date(write):
    rows = ["M,75,65,,10,2015-01-01", "M,66,60,7,,2019-01-01", "M,70,,,10,2020-01-01", "M,62,,,,2028-01-01"]
    found = value(lines("sex,age,start_age,term,guarantee,start_date", *rows), write)
    male = QX["male"]
    sure = sum(1.03**-year for year in range(5))
    later = [
        np.prod(1 - male[(age <= AGES) & (start > AGES)]) * 1.03 ** (age - start)
        for age, start in ((70, 75), (62, 65))
    ]
    at_75 = annuity(male[AGES >= 75])
    close(found.result, [at_75, 1, sure + later[0] * at_75, later[1] * MAN_65], 1e-9)
    assert not found.said


def test_a_start_date_before_the_start_age_changes_nothing(write):
    rows = ["M,1960-01-01,annuity,65,10", "M,1960-01-01,pure_endowment,65,", "F,1970-01-01,annuity,65,10"]
    header = "sex,birth_date,product,start_age,guarantee"
    dated = value(lines(header + ",start_date", *(row + ",1990-01-01" for row in rows)), write)
    close(dated.result, value(lines(header, *rows), write).result, 1e-12)
    assert "line 2, 3, 4, column 'start_date': it comes before the start age" in dated.said


def test_members_in_a_data_frame_may_have_columns_of_any_type(write):
    members = pd.DataFrame({"id": 1, "sex": "M", "age": [65, 65], "band": pd.cut([1, 2], 2)})
    close(values(members, "table.csv").result, [MAN_65] * 2, 1e-9)


def test_grouping_keeps_the_value_of_members_with_start_dates(write):
    rows = [
        "M,1949-07-01,annuity,,,10,2019-04-01",
        "F,1959-03-01,annuity,,7,,2019-10-01",
        "M,1975-03-01,endowment,,20,,2004-07-01",
        "M,1959-01-01,annuity,,5,,",
        "M,1960-07-01,annuity,65,,,2025-07-01",
        "F,1962-04-01,annuity,,10,5,2025-10-01",
    ]
    path = write(lines("sex,birth_date,product,start_age,term,guarantee,start_date", *rows))
    found = values(path, "table.csv")
    assert "line 4: its term ended before 2025" in found.said and found.result[2] == 0
    stored = Files(None).members(TableFile(path=path), Wanted(Valuing()))
    book = on_tables(path, 2025, 0.03, table="table.csv").book
    total = replace(book, members=stored, points=stored.at(2025)).value().values.sum()
    assert total == pytest.approx(sum(found.result), 1e-12)
    close(
        stored.aged(2025, 1).at(2026).term[stored.has_start_date], stored.at(2026).term[stored.has_start_date]
    )


def records(count=4000, seed=1):
    """Synthetic lives of 2010 to 2024, with their pensions at the end of 2024."""
    random = np.random.default_rng(seed)
    lived = pd.to_timedelta(random.exponential(15 * 365, count).round().clip(1, 9000), "D")
    exits = pd.Timestamp("2010-01-01") + lived
    return pd.DataFrame(
        {
            "sex": random.choice(["M", "F"], count),
            "birth_date": pd.Timestamp("1930-01-01") + pd.to_timedelta(random.integers(0, 5000, count), "D"),
            "entry_date": "2010-01-01",
            "exit_date": exits.where(exits.year < 2025),
            "status": np.where(exits.year < 2025, "dead", "retired"),
            "amount": random.lognormal(9, 0.6, count).round(2),
            "region": random.choice(["North", "South"], count),
        }
    )


def experience(lives, **keys):
    lives.to_csv("records.csv", index=False)
    files = Files(None)
    found = files.experience(
        checked(ExperienceSection, {"records": "records.csv", "period": [2010, 2024], **keys})
    )
    return found, files


def failed(files):
    return {finding.check for finding in files.findings if not finding.passed}


def test_the_last_pensions_of_the_dead_are_brought_to_the_survivors_date(write):
    lives = records()
    years = ((pd.Timestamp("2024-12-31") - lives.exit_date).dt.days / 365.25).fillna(0)
    as_filed, rule = (
        lives.assign(amount=lives.amount / 1.025**years),
        {"date": "2024-12-31", "increases": 0.025},
    )
    (right, clean), (_, drifting) = (experience(frame, weight="amounts") for frame in (lives, as_filed))
    mended, files = experience(as_filed, weight="amounts", amounts_at=rule)
    assert failed(drifting) == {"amounts_drift"} and not failed(clean) and not failed(files)
    for column in ("amount_deaths", "amount_exposure", "amount2_exposure"):
        close(mended.cells[column], right.cells[column], relative=1e-9)


def test_classes_are_one_in_any_case_and_a_slip_is_not_kept(write):
    lives = records(300)
    lives.loc[:40, "region"] = lives.region[:41].str.lower()
    lives.loc[50, "region"] = "Planted Name"
    found, files = experience(lives, factors=["region"])
    assert sorted(levels_of(found)["region"]) == ["North", "South", "unnamed 1"] and "rare_classes" in failed(
        files
    )
    path = write(lines("sex,age,region", "M,65,NORTH", "F,65,Planted Name"))
    members = files.members(TableFile(path=path), Wanted(Valuing(), levels_of(found)))
    assert members.groups == ("region North", "region unknown")
    assert not any(b"Planted" in file.snapshot for file in files.inputs) and "Planted" not in str(
        files.findings
    )


def test_an_unread_column_of_classes_leads_to_a_rating_factor(write):
    lives = records(300).assign(smoker=[0, 1] * 150, country="BE")
    lives.to_csv("records.csv", index=False)
    assert re.search(
        "'smoker'.*experience.factors",
        outcome(qxflow.exposure, "records.csv", "2010-01-01", "2024-12-31").said,
    )
    found = outcome(
        qxflow.exposure, "records.csv", "2010-01-01", "2024-12-31", factors=["smoker", "country", "region"]
    )
    assert not found.said and set(found.result.smoker) == {"0", "1"}
