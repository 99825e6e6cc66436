"""National files: every line is accounted for, and none is lost to damage."""

import gzip
import re

import openpyxl
import pytest

import qxflow
from qxflow.data_contracts import limits
from qxflow.stages.ingest import ingest
from tests.helpers import real, study
from tests.inputs.test_publishers import attempt, cases, following_advice
from tests.portfolio.files import TABLE, lines, outcome, values

HEADER = "population,year,age,deaths,exposure,note"
ROWS = [f"A,{year},{age},{10 + age},1000.5," for year in (2000, 2001) for age in (60, 61)]


def written(tmp_path, text, name="cells.csv"):
    (path := tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return path


def totals_of(source, **keys):
    return [totals for file in ingest(study([source], **keys)).inputs for totals in file.control_totals]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (lines(HEADER, ROWS[0], ROWS[1] + '"revised', *ROWS[2:]), "line 3: a quote opens"),
        (lines(ROWS[0], HEADER, *ROWS[1:]), "line 1: a row of data stands above"),
        (
            lines(HEADER, *ROWS[:2], "population,year,age,exposure,deaths,note", *ROWS[2:]),
            "line 4 is a second header",
        ),
        (lines(HEADER, *ROWS)[:-5], "line 5: the row is short"),
        (lines(HEADER, *ROWS[:3]) + "A", "line 5: the row is short"),
        (lines(HEADER, *ROWS[:3], "#REF!,#REF!,#REF!,#REF!,#REF!,"), "line 5, column 'population'.*#REF!"),
        (lines("year,60,61,62", "2000,1,2,3", "2001,1,2"), "line 3: the row is short"),
        (lines(HEADER, *ROWS, "A;2002;60;70;1000,5;"), "line 6: a row of data is not split"),
    ],
    ids=range(8),
)
def test_damage_is_refused_with_its_line(text, words, tmp_path):
    with pytest.raises(qxflow.DataError, match=words):
        qxflow.read(written(tmp_path, text, "deaths.csv"))


def test_an_error_in_a_workbook_is_refused_until_it_is_called_missing(tmp_path):
    book = openpyxl.Workbook()
    for row in (("year", "age", "deaths"), (2000, 60, 5), (2000, 61, "#N/A")):
        book.active.append(row)
    book.save(path := tmp_path / "cells.xlsx")
    assert re.search("line 3, column 'deaths'.*#N/A", attempt(path, {})[1])
    assert following_advice(path, {}).deaths.dropna().tolist() == [5]
    frame, said = attempt(written(tmp_path, lines("year,age,deaths", "2000,60,5", "2000,61,#N/A")), {})
    assert frame.deaths.dropna().tolist() == [5] and "line 3: #N/A was read as a missing value" in said


def test_a_hidden_sheet_is_named(tmp_path):
    book = openpyxl.Workbook()
    for sheet, year in ((book.active, 2000), (book.create_sheet("old"), 1999)):
        sheet.append(("year", "age", "deaths")), sheet.append((year, 60, 5))
    book["old"].sheet_state = "veryHidden"
    book.save(path := tmp_path / "cells.xlsx")
    assert "sheet 'old' is hidden" in attempt(path, {})[1]


def test_each_line_has_its_use(tmp_path):
    others = [
        "B,2000,60,1,1,",
        "A,1999,60,1,1,",
        "A,2000,Total,141,2001,",
        "A,2000,unknown,3,,",
        "A,2000,62,1,1,old",
    ]
    text = lines("Synthetic", "", HEADER, *ROWS[:2], HEADER, *ROWS[2:], *others, "", "Source: nobody")
    source = {"path": written(tmp_path, text), "years": [2000, 2001], "where": {"note": [""]}}
    (totals,) = totals_of(source, data__populations=["A"])
    assert totals.lines == {
        "used": 4, "title": 1, "header": 2, "empty": 2, "filtered": 2, "totals": 1, "notes": 1,
        "of other populations": 1, "of unknown age": 1,
    }  # fmt: skip
    assert totals.total == text.count("\n") and totals.sums == {"deaths": 282, "exposure": 4002}


@pytest.mark.parametrize(("name", "case"), cases("publishers/index.json"))
def test_the_lines_of_publishers_text_files_add_up(name, case):
    path = real(f"publishers/{name}")
    found = outcome(totals_of, {"path": path} | case.get("hints", {}))
    if (
        found.result
        and path.suffix in (".csv", ".tsv", ".txt")
        and b"\0" not in (content := path.read_bytes())
    ):
        assert found.result[0].total == len(content.splitlines())
    assert all(totals.used for totals in found.result or ())


def test_per_leaves_counts_alone(tmp_path, synthetic):
    for name, number in (("deaths.csv", 12), ("exposures.csv", 1000)):
        written(tmp_path, lines("year,age,male", f"2000,60,{number}"), name)
    for sources in ([tmp_path], [tmp_path / "deaths.csv", tmp_path / "exposures.csv"], [synthetic]):
        found = outcome(qxflow.read, *sources, per=1000)
        assert found.result.equals(qxflow.read(*sources)) and "the hint per has no effect" in found.said
    assert qxflow.read(tmp_path / "deaths.csv", per=1000).mx.tolist() == [0.012]


def test_hints_may_be_shared_by_files_that_do_not_need_them(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(("year", "age", "deaths")), book.active.append((2000, 60, 5))
    book.save(tmp_path / "a.xlsx")
    other = written(tmp_path, lines("year,age,exposure", "2000,60,500"))
    found = outcome(qxflow.read, tmp_path / "a.xlsx", other, sheet="Sheet", encoding="cp1252", per=1000)
    assert found.result[["deaths", "exposure"]].values.tolist() == [[5, 500]]


@pytest.mark.parametrize("numbers", [("1389", "1201"), ("1389,0", "1201,5")])
@pytest.mark.parametrize("padding", ["", ";;;"])
def test_commas_in_the_title_of_a_file_with_semicolons(numbers, padding, tmp_path):
    title = [
        "Tabelle: 00000-0000",
        "Gestorbene: Erfunden, Jahre, Geschlecht, Altersjahre",
        "Gestorbene (Anzahl)",
    ]
    ages = ("unter 1 Jahr", "1-Jährige", "2-Jährige")
    rows = [f"{sex};{age};{';'.join(numbers)}" for sex in ("männlich", "weiblich") for age in ages]
    text = lines(
        *(line + padding for line in title), ";;2019;2020", *rows, "__________", "Stand: 01.02.2024, 12:00"
    )
    frame = qxflow.read(written(tmp_path, text.encode("latin-1")))
    assert len(frame) == 12 and frame.query("year == 2019").deaths.tolist() == [1389] * 6


def test_mid_year_estimates_are_exposure(tmp_path):
    frame, said = attempt(
        written(tmp_path, lines("Mid-2019 population estimates", "age,2019", "60,500", "61,400")), {}
    )
    assert frame.exposure.tolist() == [500, 400] and "mid-year" in said


@pytest.mark.parametrize("name", ["m.csv", "m.csv.gz"])
@pytest.mark.parametrize("limit", ["MEMBERS", "TABLE_ROWS"])
def test_a_file_read_in_pieces_is_whole_or_past_its_limit(name, limit, tmp_path, monkeypatch):
    monkeypatch.setattr("qxflow.sources.files._PIECE_BYTES", 200)
    content = lines("sex,age", *["M,65"] * 2000).encode()
    paths = (
        written(tmp_path, gzip.compress(content) if "gz" in name else content, name),
        written(tmp_path, TABLE),
    )
    assert len(values(*paths).result) == 2000
    monkeypatch.setattr(limits, limit, 50)
    assert "above the limit of 50." in values(*paths).said
