"""From last year's value to this year's, and the committee's files."""

import shutil
import subprocess

import docx
import numpy as np
import openpyxl
import pandas as pd
import pytest

import qxflow
from tests.helpers import changes, close, saved
from tests.portfolio.plain_sum import BASE_YEAR, LAPSES, SCALE, TABLE, random_points, rates_met
from tests.portfolio.test_year_end import OVERLAY, SELECT_TABLES, on_tables

OPENING = random_points(6, 60).assign(reversion=0, count=1, scheme=["A", "B"] * 30)
KEYS = {"valuation__by": ["scheme"], "valuation__lapse": LAPSES, "basis__table": SELECT_TABLES}
NEXT_YEAR = KEYS | {"valuation__date": "2027-01-01"}


def first_year_rates(points):
    return np.array(
        [
            rates_met(p.sex, p.age, 2026, p.duration, p.multiplier, p.age_rating)[0]
            for p in points.itertuples()
        ]
    )


def a_year_on(points, surviving):
    """Age the points, run off their terms, and raise their amounts as assumed."""
    deferred, assured = points.start_age > points.age, points["product"] != "annuity"
    kept = surviving * (1 - assured * np.array(LAPSES)[points.duration.clip(upper=len(LAPSES) - 1)])
    return points.assign(
        age=points.age + 1,
        duration=points.duration + 1,
        term=points.term - ~deferred,
        amount=points.amount * kept * (1 + points.revaluation.where(deferred, points.indexation)),
        premium=points.premium * kept * (assured | (points.start_age > points.age + 1)),
    )


def steps_to(points, opening=OPENING, **keys):
    tables = changes(on_tables(opening, **KEYS), on_tables(points, **NEXT_YEAR | keys))
    steps = tables["roll_forward"].pivot(index="step", columns="segment", values="change")
    close(steps.A + steps.B, steps[""], 1e-7)
    close(steps.drop("closing").sum(), steps.loc["closing"], 1e-7)
    bridge = tables["segment_bridge"].pivot(index="step", columns="segment", values="change")
    close(bridge.A + bridge.B, bridge[""], 1e-7)
    return steps[""], bridge[""], tables


AS_EXPECTED = a_year_on(OPENING, 1 - first_year_rates(OPENING))


def moved(steps):
    return set(steps[steps.abs() > 1e-6].index) - {"opening", "closing", "interest", "expected_payments"}


def test_a_year_that_goes_as_assumed_has_only_interest_and_payments():
    steps, _, _ = steps_to(AS_EXPECTED)
    assert not moved(steps) and "mortality_experience" not in steps
    paying = (OPENING["product"] == "annuity") & (OPENING.start_age <= OPENING.age)
    at_once = OPENING.amount[paying].sum() - OPENING.premium.sum()
    claims = (
        OPENING.amount * first_year_rates(OPENING) * OPENING["product"].isin(["term_assurance", "endowment"])
    )
    assert steps.expected_payments == pytest.approx(-at_once - claims.sum())
    assert steps.interest == pytest.approx(0.03 * (steps.opening - at_once))


@pytest.mark.parametrize(
    ("keys", "step", "cause"),
    [
        ({"valuation__interest": 0.02}, "financial_assumptions", "interest"),
        ({"basis__base_year": BASE_YEAR - 1}, "demographic_assumptions", "base table"),
        ({"basis__overlays": [OVERLAY]}, "demographic_assumptions", "overlay: pandemic"),
        ({"valuation__lapse": [0.02]}, "demographic_assumptions", "lapses"),
        (
            {"valuation__segments": [{"multiplier": 0.9}]},
            "demographic_assumptions",
            "base table and segments",
        ),
    ],
)
def test_a_new_assumption_moves_only_the_step_that_names_it(keys, step, cause):
    steps, bridge, _ = steps_to(AS_EXPECTED, **keys)
    assert moved(steps) == {step} and steps[step] == pytest.approx(bridge[cause])


def test_joiners_and_new_increases_move_only_their_steps():
    joined = pd.concat([AS_EXPECTED, OPENING[:2]])
    assert moved(steps_to(joined)[0]) == {"other_experience"}
    raised = AS_EXPECTED.assign(indexation=AS_EXPECTED.indexation.replace(0.02, 0.03))
    assert moved(steps_to(raised)[0]) == {"financial_assumptions"}


def test_deaths_move_only_the_mortality_experience():
    dead = OPENING.index % 9 == 0
    steps, _, tables = steps_to(a_year_on(OPENING[~dead], 1), valuation__deaths=OPENING[dead])
    assert moved(steps) == {"mortality_experience", "unexpected_claims"}
    assured = OPENING.amount * OPENING["product"].isin(["term_assurance", "endowment"])
    assert steps.unexpected_claims == pytest.approx(assured @ (first_year_rates(OPENING) - dead))
    deaths = tables["member_deaths"].set_index("segment")
    close(
        deaths.loc["", ["actual", "expected"]], [dead.sum(), first_year_rates(OPENING).sum()], relative=1e-9
    )
    close(deaths.loc["A"] + deaths.loc["B"], deaths.loc[""], relative=1e-9)


def test_more_deaths_than_expected_are_a_cost_to_term_assurances():
    opening = OPENING.assign(product="term_assurance", start_age=0, term=5, age=40, indexation=0, premium=0)
    opening, dead = opening.assign(revaluation=0), opening.index < 4
    steps, _, _ = steps_to(a_year_on(opening[~dead], 1), opening, valuation__deaths=opening[dead])
    assert steps.mortality_experience == pytest.approx(opening.amount[dead].sum(), rel=0.05)


def test_a_list_of_deaths_is_checked_and_keeps_no_stray_name():
    dead = OPENING[:3].assign(scheme=["A", "B", "Planted Person"])

    def tables_with(deaths):
        return changes(
            on_tables(OPENING, **KEYS), on_tables(AS_EXPECTED, **NEXT_YEAR, valuation__deaths=deaths)
        )

    tables = tables_with(dead)
    for table in ("roll_forward", "member_deaths"):
        assert set(tables[table].segment) == {"", "A", "B", "unnamed"}
    sums = tables["roll_forward"].pivot(index="step", columns="segment", values="change")
    close(sums.drop(columns="").sum(axis=1), sums[""], 1e-7)
    with pytest.raises(qxflow.DataError, match="no column amount"):
        tables_with(dead.drop(columns="amount"))
    with pytest.raises(qxflow.DataError, match="after the valuation date"):
        tables_with(dead.assign(death_date="2027-02-01"))


def test_on_a_curve_a_new_table_moves_only_the_demographic_step():
    terms = np.arange(1, 151)
    grown = (1 + np.interp(np.arange(152), [1, 20], [0.01, 0.04])) ** np.arange(152)
    curve, forward = (
        pd.DataFrame({"term": terms, "spot": (grown[terms + ahead] / grown[ahead]) ** (1 / terms) - 1})
        for ahead in (0, 1)
    )
    later = on_tables(AS_EXPECTED, **NEXT_YEAR, valuation__interest=forward, basis__base_year=2010)
    steps = changes(on_tables(OPENING, **KEYS, valuation__interest=curve), later)["roll_forward"]
    assert moved(steps[steps.segment == ""].set_index("step").change) == {"demographic_assumptions"}


STUDY = """name = "=fund"
[basis]
table = "table.csv"
scale = "scale.csv"
base_year = 2020
[valuation]
points = "members.csv"
interest = 0.03
by = ["scheme"]
stresses = ["solvency2", "ias19"]
[[valuation.segments]]
where = { scheme = "A" }
multiplier = 0.9
[[valuation.segments]]
name = "=1+1"
age_rating = -1
"""


@pytest.mark.slow
@pytest.mark.exhaustive
def test_two_year_ends_on_tables_alone_give_a_paper_and_a_workbook_that_recalculates(cli, tmp_path):
    if not (office := shutil.which("soffice")):
        pytest.skip("needs LibreOffice")
    for name, frame in {
        "table": TABLE,
        "scale": SCALE,
        "members": OPENING.assign(name="Planted Person"),
    }.items():
        saved(frame, tmp_path, f"{name}.csv")
    (path := tmp_path / "study.toml").write_text(STUDY)
    assert "meet their contract" in cli("validate", path).out
    cli("run", path, "--set", "valuation.date=2026-03-31")
    cli("approve", "latest", "--by", "The committee", "--reason", "First basis")
    saved(AS_EXPECTED, tmp_path, "members.csv")
    shown = cli("run", path, "--set", "valuation.date=2027-03-31", "--set", "valuation.interest=0.025").out
    assert "Liabilities on 31 March 2027" in shown and "Experience, including mortality" in shown
    cli("reject", "latest", "--by", "The chair", "--reason", "Rate <too> low")
    cli("export", "latest", "--format", "paper,xlsx,csv,xtbml", "-o", "out")
    assert "identical" in cli("rerun", "latest").out
    assert "complete" in cli("sweep", path, "--vary", "valuation.interest=0.02").out
    assert "national data" in cli("backtest", path, expect=2).err
    assert not any(
        b"Planted" in file.read_bytes() for file in (tmp_path / "qxflow-store").rglob("*") if file.is_file()
    )

    paper = docx.Document(tmp_path / "out/paper.docx")
    cells = [[cell.text for cell in row.cells] for table in paper.tables for row in table.rows]
    assert ["Discount rate", "3.00%", "2.50%"] in cells and cells[-1][-1] == "Rate <too> low"
    lives = [
        np.cumprod(1 - rates_met("male", 65, when, multiplier=0.9)).sum() + 0.5
        for when in (2026.25, 2027.25, 2046.25, 2047.25)
    ]
    (stated,) = (row[2:] for row in cells if row[:2] == ["scheme A", "male"])
    close(list(map(float, stated)), lives, absolute=0.07)

    book = openpyxl.load_workbook(tmp_path / "out/basis.xlsx")
    assert not any(cell.data_type == "f" for sheet in book.worksheets[:-1] for row in sheet for cell in row)
    book["sample life"]["B3"] = 3
    book.save(tmp_path / "edited.xlsx")
    words = ["--headless", f"-env:UserInstallation={(tmp_path / 'office').as_uri()}", "--convert-to", "xlsx"]
    subprocess.run([office, *words, "--outdir", "again", "edited.xlsx"], check=True, capture_output=True)
    sheet = openpyxl.load_workbook(tmp_path / "again/edited.xlsx", data_only=True)["sample life"]
    sample = pd.DataFrame({"sex": ["male"], "age": 65, "amount": 1000, "indexation": 0.02, "multiplier": 0.9})
    expected = qxflow.value(sample, TABLE, SCALE, BASE_YEAR, interest=0.025, date="2027-03-31").value[0]
    assert sheet["C3"].value == "male, segment scheme A"
    close([sheet["B11"].value, sheet["B12"].value], [expected, expected], relative=1e-9)
