"""What the reports, the terminal and the exports say."""

import ast
import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from openpyxl import load_workbook

import qxflow
from qxflow._errors import month_of
from qxflow.cli.output import print_table
from qxflow.data_contracts.outputs.tables import from_rows
from qxflow.models.portfolio import comparison
from qxflow.planning.variations import variants_of
from qxflow.reports.analyses.backtest import conclusions
from qxflow.reports.analyses.change import bridge_tables
from qxflow.reports.analyses.choices import member_title
from qxflow.reports.document import Table, Tiles, money, number
from qxflow.reports.exports.formats import export_tables
from qxflow.reports.page import document_of, render
from qxflow.reports.summary import notebook_html, summary_tables
from qxflow.store.record import Record
from tests.funds import FOLLOWED, ODD_AGES, POPULATIONS, SHOCK_YEAR, fund_cells, fund_side
from tests.helpers import ROOT, backtest, close, lee_carter_world, life, saved

NEGATIVE_ZERO = re.compile(r"(?<![\w.])-0(\.0+)?(?![\d.])")


@pytest.fixture(scope="module")
def fund():
    return fund_side().record


def altered(record, manifest=(), **frames):
    tables = {name: record.arrow(name) for name in record.names}
    tables |= {name: pa.Table.from_pandas(frame, preserve_index=False) for name, frame in frames.items()}
    return Record(record.manifest | dict(manifest), tables)


def card(record, title):
    (found,) = (card for card in document_of(record).cards if card.title.startswith(title))
    return found


def table(record, caption):
    blocks = (block for section in document_of(record).sections for block in section.blocks)
    (found,) = (block for block in blocks if isinstance(block, Table) and block.caption == caption)
    return found


def basis_tiles(record):
    (tiles,) = (
        block.tiles for block in card(record, "The portfolio's basis").blocks if isinstance(block, Tiles)
    )
    return {label: value for label, value, *_ in tiles}


def test_a_base_table_that_fails_a_test_needs_attention_with_its_ages(fund):
    (warnings,) = card(fund, "Needs attention").blocks
    (text,) = (text for text, _ in warnings.items if "fails a test of its fit" in text)
    assert text.startswith("female experience") and text in fund.manifest["warnings"]
    assert "Deaths lie above it at ages {}, {}, by the chi-square test".format(*ODD_AGES) in text


def test_a_run_stored_without_that_warning_still_lists_the_failure(fund):
    (warnings,) = card(altered(fund, {"warnings": [], "attention": []}), "Needs attention").blocks
    ((text, _),) = warnings.items
    assert text.startswith("female experience: the base table fails a test") and "too many" in text


@pytest.mark.parametrize(
    ("name", "deviations", "above", "below"),
    [
        ("beyond_3", {4: 3.5, 9: -3.2, 12: 2.5}, [4], [9]),
        ("beyond_2", {4: 3.5, 9: -3.2, 12: 2.5, 15: 2.1}, [4, 12, 15], [9]),
        ("chi_square", {4: 5, 9: -5}, [4], [9]),
        ("serial_correlation", dict.fromkeys(range(5, 12), -1.9), [], list(range(5, 12))),
        ("runs", {place: 1 if place < 8 else -1 for place in range(20)}, [], list(range(8, 20))),
        ("signs", dict.fromkeys(range(3, 20), -1), [], [1, *range(3, 20)]),
    ],
)
def test_each_test_of_a_fit_points_at_its_ages(name, deviations, above, below):
    z = np.array([deviations.get(place, 0.3 * (-1) ** place) for place in range(20)])
    (test,) = (test for test in comparison.tests_of(100 + 10 * z, np.full(20, 100.0), 1) if test.name == name)
    assert test.p_value < comparison.SIGNIFICANT and (list(test.above), list(test.below)) == (above, below)


def test_the_fund_s_figures_are_those_of_its_basis_and_come_first_in_the_terminal(fund):
    rates = fund.frame("basis").query("sex == 'female' and group == ''")[["sex", "age", "year", "qx"]]
    point = pd.DataFrame({"sex": ["female"], "age": [65]})
    value = qxflow.value(point, table=rates, year=2015, interest=0.03).value.sum()
    assert basis_tiles(fund)["Annuity at 65, female"] == f"{value:.2f}"
    liabilities, basis, _, nation = (table.caption for table in summary_tables(fund))
    assert "at 3.00%" in liabilities and basis.startswith("The portfolio's basis")
    assert nation.startswith("National") and "at 2.00%" in nation


def test_a_basis_without_experience_shows_the_nation_s_life_expectancy_and_a_curve_no_annuity(tmp_path):
    curve = saved(pd.DataFrame({"term": [1, 30], "spot": [0.01, 0.03]}), tmp_path, "curve.csv")
    points = saved(pd.DataFrame({"sex": ["male"], "age": [70]}), tmp_path, "points.csv")
    record = fund_side(("male",), experience=None, valuation={"points": points, "interest": curve}).record
    assert basis_tiles(record) == {
        "Cohort e65, male": f"{life(qxflow.Result(record), population=FOLLOWED):.2f}"
    }


def test_shock_years_show_in_actual_against_expected_as_they_would_if_fitted(fund):
    fitted = fund_side(experience__shock_years=[1900, 1900]).record
    shown, expected = (table(record, "Actual against expected, by year").rows for record in (fund, fitted))
    marked = f"{SHOCK_YEAR} (shock year, not fitted)"
    assert shown == [[marked if cell == str(SHOCK_YEAR) else cell for cell in row] for row in expected]
    traces = {trace.name: trace for trace in qxflow.Result(fund).chart("actual_expected_year").data}
    ratios = fitted.frame("actual_expected").query(
        f"sex == 'male' and weight == 'lives' and level == '{SHOCK_YEAR}'"
    )
    assert traces["male, shock year, not fitted"].x == (SHOCK_YEAR,)
    close(traces["male, shock year, not fitted"].y, ratios.ratio, relative=1e-5)


def test_an_experience_without_years_has_no_shock_year_to_show(tmp_path):
    cells = fund_cells(lee_carter_world(POPULATIONS)).drop(columns="year")
    experience = {
        "cells": saved(cells.groupby(["sex", "age"]).sum(numeric_only=True).reset_index(), tmp_path)
    }
    experience |= {"period": [2008, 2014], "shock_years": [SHOCK_YEAR, SHOCK_YEAR]}
    page = render(fund_side(("male",), experience=experience, valuation=None).record)
    assert "Actual against expected, by ages" in page and "not fitted" not in page


def test_a_table_s_date_is_a_month(fund):
    assert [month_of(date) for date in (2017.7, 2017.0, 2017.4, 2017.5)] == [
        "March 2018", "July 2017", "November 2017", "January 2018",
    ]  # fmt: skip
    assert f"the base table for {month_of(fund.frame('base_table').date[0])}," in render(fund)


def exported(record, folder):
    run = altered(record, {"finished": "2026-03-03T12:00:00.000+00:00"})
    run.id = "synthetic-run"
    export_tables(run, folder, ["xlsx", "csv"])
    return load_workbook(folder / "basis.xlsx", read_only=True)


def test_sheets_are_named_for_their_class_and_are_read_back(fund, tmp_path):
    basis = fund.frame("basis").query("year == 2015")
    odd = [
        "band A/B",
        "band a:b",
        "band Low",
        "band low",
        "'quoted'",
        *(f"region North, band {n}, plan B" for n in "12"),
    ]
    more = [basis.query("group == 'band large'").assign(group=group) for group in odd]
    basis = pd.concat([basis, *more], ignore_index=True)
    book = exported(altered(fund, basis=basis), tmp_path)
    titles = [title for title in book.sheetnames if title.startswith("female")]
    assert titles[:4] == ["female", "female, band large", "female, band small", "female, band A B #3"]
    assert len({title.lower() for title in titles}) == 3 + len(odd) and max(map(len, titles)) <= 31
    cover = [row[1] for row in book["cover"].values if row[0] == "Class"]
    assert all(any(text.endswith(group) for text in cover) for group in odd)
    assert set(pd.read_csv(tmp_path / "base-table.csv").as_at) == {month_of(fund.frame("base_table").date[0])}

    point = pd.DataFrame({"sex": ["female"], "age": [65]})
    with pytest.warns(match="its tables for male, band large"):
        read_back = qxflow.value(point, table=tmp_path / "basis.xlsx", year=2015)
    direct = qxflow.value(point, table=basis.query("group == ''")[["sex", "age", "qx"]], year=2015)
    close(read_back.value, direct.value, 1e-12)


def test_no_figure_is_minus_zero(fund, capsys):
    assert [number(-1e-9, form) for form in (".2f", "+.2f", "+.1%", ",.0f")] == [
        "0.00",
        "+0.00",
        "+0.0%",
        "0",
    ]
    assert (money(-1.0, 1e9, "+"), number(-0.006)) == ("+0.0 million", "-0.01")
    who = {"population": FOLLOWED, "year": 2015, "change": -1e-7, "before": 20.0, "after": 20 - 1e-7}
    moves = [
        *(
            who | {"sex": "male", "measure": name, "age": 65}
            for name in ("cohort_life_expectancy", "annuity")
        ),
        who | {"sex": "total", "measure": "liabilities", "change": -0.3, "before": 1e6, "after": 1e6 - 0.3},
    ]
    revised = who | {"sex": "male", "measure": "deaths", "age": 70}
    tables = {
        "changes": moves,
        "bridge": [move | {"step": "revised data"} for move in moves],
        "revisions": [revised],
        "experience": [],
    }
    record = altered(fund, **{name: from_rows(name, found).to_pandas() for name, found in tables.items()})
    change = altered(record, {"kind": "diff", "run_id": "later", "compared_with": "earlier"})
    for shown in (*summary_tables(record), *bridge_tables(record)):
        print_table(shown)
    pages = [render(page).partition('<script type="application/gzip"')[0] for page in (record, change)]
    for text in (*pages, capsys.readouterr().out):
        assert "+0.00" in text and not NEGATIVE_ZERO.findall(text)


def test_every_signed_format_drops_the_sign_of_a_zero():
    """`number` does it, and in an f-string the option z."""
    specs = [
        (f"{path.name}:{node.lineno}", ast.unparse(node.format_spec))
        for folder in ("cli", "data_contracts", "models", "reports", "sources", "stages")
        for path in (ROOT / folder).rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.FormattedValue) and node.format_spec
    ]
    assert len(specs) > 50 and [place for place, spec in specs if re.search(r"\+,?\.\d+[f%]", spec)] == []


@pytest.fixture(scope="module")
def scored(tmp_path_factory):
    source = saved(lee_carter_world(), tmp_path_factory.mktemp("backtest"))
    return backtest(source, backtest__origins=[2009], backtest__paths=100, outputs__ages=[65])._record


@pytest.mark.parametrize(
    ("lives", "rates", "words"),
    [
        (0.95, 0.9, "the bands held. Their coverage was 95.0% for period e65, 90.0% for q."),
        (0.6, 0.89, "the bands did not hold, and are too narrow."),
        (0.6, 0.95, "the bands held only in part, and are too narrow for period e65."),
    ],
)
def test_a_backtest_says_whether_the_bands_held(lives, rates, words, scored):
    scores = scored.frame("scores")
    shares = np.where(scores.measure == "qx", rates, lives)
    record = altered(scored, scores=scores.assign(coverage=0.5, observable_coverage=shares))
    assert (
        f"Lee-Carter: {words}" in notebook_html(record, summary_tables(record))
        and "with chance" in conclusions(record)[-1]
    )
    early = altered(scored, scores=scores.assign(coverage=shares).drop(columns="observable_coverage"))
    assert words in conclusions(early)[0] and "leaves out the chance" in conclusions(early)[-1]


def test_a_backtest_without_paths_judges_no_bands(scored):
    scores = scored.frame("scores").assign(coverage=np.nan, observable_coverage=np.nan)
    assert "There are no bands to judge" in render(altered(scored, scores=scores))


@pytest.mark.parametrize(
    ("argument", "titles"),
    [
        ("model.name=lee_carter,cbd", ["model: Lee-Carter", "model: CBD"]),
        (
            "projection.long_term.rate=0.015,",
            ["long-term improvement: 1.5%", "long-term improvement: not set"],
        ),
        (
            "basis.population=SYN_NORTH,SYN_WEST",
            ["population followed: SYN_NORTH", "population followed: SYN_WEST"],
        ),
        (
            "dynamics.clean_outliers=true,false",
            ["dynamics clean outliers: yes", "dynamics clean outliers: no"],
        ),
        (
            "my_shock={data.shock_years=[2020,2022]},{model.trend_end=2019},{}",
            ["my_shock: shock years 2020-2022", "my_shock: last year of the trend 2019", "my_shock: not set"],
        ),
        (
            "projection.long_term={rate=0.01,years=10},{rate={60=0.02,100=0}}",
            ["long-term improvement: rate 1%, years 10", "long-term improvement: rate 2% at 60, 0% at 100"],
        ),
    ],
)
def test_a_sweep_s_choices_are_named_in_words(argument, titles):
    assert [member_title(variant) for variant in variants_of([argument])] == titles
