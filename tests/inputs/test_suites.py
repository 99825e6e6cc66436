"""The contracts as suites of Great Expectations, and a user's own suite."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import qxflow
from qxflow.data_contracts.checkpoint import run_contract
from qxflow.data_contracts.expectations import Contract, Never
from qxflow.data_contracts.inputs import members, records, tables
from qxflow.data_contracts.inputs.suite import cells_contract
from qxflow.data_contracts.outputs.suite import OUTPUT_RULES
from tests.helpers import lee_carter_world, plan_of, project, said, saved, study_file

WORLD = lee_carter_world(years=(2000, 2014))
ODD_VALUES = [np.nan, np.inf, -np.inf, -1, 0, 0, 0.5, 1, 1.5, 30, 130, 1e16]


def check_both_ways(contract):
    plainly, (_, by_library) = contract.breaches(), run_contract("test", contract)
    assert all(len(rows) for rows in plainly.values())
    assert {rule: list(rows) for rule, rows in plainly.items()} == {
        rule: sorted(rows) for rule, rows in by_library.items()
    }


@pytest.mark.parametrize(
    "rules",
    [
        members.MEMBER_RULES,
        (*records.RECORD_ERRORS, *records.RECORD_DOUBTS),
        (*tables.TABLE_RULES, *tables.SCALE_RULES, *tables.CURVE_RULES),
        OUTPUT_RULES,
    ],
    ids=["members", "records", "tables", "outputs"],
)
def test_each_rule_finds_the_same_rows_with_and_without_the_library(rules):
    random = np.random.default_rng(1)
    columns = {
        rule.column: random.random(60 + place) < 0.2
        if rule.test == Never()
        else random.choice(ODD_VALUES, 90)
        for place, rule in enumerate(rules)
    }
    check_both_ways(Contract(rules, columns | {"value_below": random.choice(ODD_VALUES, 90)}))


def test_so_does_each_rule_of_the_cells(tmp_path):
    window, random = plan_of(saved(WORLD, tmp_path)).window, np.random.default_rng(1)
    names = ("deaths", "exposure", "mx", "qx", "lx", "weight")
    values = {name: random.choice(ODD_VALUES, window.kept.shape) for name in names}
    damaged = replace(window, values=values, repeated=random.random(window.kept.shape) < 0.05)
    contract, _ = cells_contract(damaged, logit=True, gaps_allowed=False)
    assert len({rule.test.expectation(rule.column)[0] for rule in contract.rules}) == 4
    check_both_ways(contract)


def suite(folder, *expectations):
    (path := folder / "ours.json").write_text(
        json.dumps({"name": "ours", "expectations": list(expectations)})
    )
    return str(path)


def at_most(deaths, **more):
    arguments = {"column": "deaths", "max_value": deaths} | more.pop("kwargs", {})
    return {"type": "expect_column_values_to_be_between", "kwargs": arguments} | more


def where(condition, parser="pandas", deaths=1, **more):
    return at_most(deaths, kwargs={"row_condition": condition, "condition_parser": parser}, **more)


AGED_60_AS_TEXT = {"type": "comparison", "column": {"name": "age"}, "operator": "==", "parameter": "60"}
NOT_2000_AS_TEXT = {
    "type": "expect_column_values_to_not_be_in_set",
    "kwargs": {"column": "year", "value_set": ["2000"]},
}


@pytest.mark.parametrize(
    ("expectation", "error", "words"),
    [
        (at_most(int(WORLD.deaths.max()) - 1), qxflow.DataError, r"A male: .*expectation 2 .*2000 age 90\.$"),
        (at_most(1, type="expect_column_values_to_be_betwen"), qxflow.StudyError, "2: there is no.*mean"),
        (at_most(1, kwargs={"column": "dead"}, severity="warning"), qxflow.StudyError, "run.*dead.*exposure"),
        (at_most(1, kwargs={"maximum": 1}), qxflow.StudyError, "arguments do not suit.*maximum"),
        (at_most(1, severity="mild"), qxflow.StudyError, "expectation 2"),
        (at_most(1, severty="warning"), qxflow.StudyError, "'severty' is no key"),
        (at_most(1, kwargs={"row_condition": "age.max() > 1"}), qxflow.StudyError, "only compare"),
        (where('col("age") < 61 or age > 85', "great_expectations"), qxflow.StudyError, "only the first"),
        (where("age > 60 & '2000' != year"), qxflow.StudyError, "year, which holds numbers, with '2000'"),
        (where("population in [1, 2]"), qxflow.StudyError, "population, which holds text, with 1"),
        (where({"type": "and", "conditions": [AGED_60_AS_TEXT] * 2}), qxflow.StudyError, "without quotes"),
        (where("aeg > 60"), qxflow.StudyError, "cannot run.*aeg"),
        (NOT_2000_AS_TEXT, qxflow.StudyError, "2 compares year"),
        (at_most(float("nan")), qxflow.StudyError, "ours.json holds NaN"),
        (at_most({"$PARAMETER": "most"}), qxflow.StudyError, "Write the value itself"),
        ({"type": "expect_table_row_count_to_equal", "kwargs": {"value": 3}}, qxflow.DataError, "found 465"),
    ],
)
def test_a_user_s_expectation_that_fails_or_cannot_run_stops_the_study(expectation, error, words, tmp_path):
    with pytest.raises(error, match=words):
        project(saved(WORLD, tmp_path), data__expectations=suite(tmp_path, at_most(1e9), expectation))


@pytest.mark.parametrize("text", ["", "[]", '{"expectations": []}', '{"expectations": [3]}', "{'a': 1}"])
def test_a_file_that_holds_no_suite(text, tmp_path):
    (tmp_path / "ours.json").write_text(text)
    with pytest.raises(qxflow.QxflowError, match=r"ours\.json") as raised:
        project(saved(WORLD, tmp_path), data__expectations=str(tmp_path / "ours.json"))
    assert raised.value.exit_code == 2


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_condition_narrows_an_expectation_and_excluded_cells_are_not_held_to_it(tmp_path):
    young = {"row_condition": "age <= 60 and sex in ['male']", "condition_parser": "pandas"}
    most = int(WORLD.query("age == 60 and year > 2000").deaths.max())
    path = suite(tmp_path, at_most(most, kwargs=young, severity="warning"))
    cells = WORLD.assign(deaths=WORLD.deaths.mask((WORLD.year == 2000) & (WORLD.age == 60), most + 1))
    assert said(project(saved(cells, tmp_path), data__expectations=path), "fails", "2000 age 60")
    without = [{"years": 2000, "ages": 60, "reason": "a test"}]
    assert not said(project(saved(cells, tmp_path), data__expectations=path, data__exclude=without), "fails")
    nobody = suite(tmp_path, at_most(1, kwargs=young | {"row_condition": "age < 0"}))
    assert said(project(saved(cells, tmp_path), data__expectations=nobody), "held against no cell")


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_an_expectation_on_no_cell_neither_holds_nor_fails(tmp_path):
    path = suite(
        tmp_path,
        where("sex == 'Male'", type="expect_column_sum_to_be_between"),
        where("sex == 'Male'", type="expect_column_max_to_be_between"),
        where('col("age") >= 90', "great_expectations", severity="warning"),
        where('col("age") >= 90', "great_expectations", deaths=1e9),
    )
    result = project(saved(WORLD, tmp_path), data__expectations=path)
    assert [said(result, f"expectation {number} ", "no cell") for number in (1, 2, 3, 4)] == [1, 1, 0, 0]
    assert [said(result, f"expectation {number} ", "fails") for number in (1, 2, 3, 4)] == [0, 0, 1, 0]


@pytest.mark.slow
def test_a_run_keeps_its_suites_under_its_hashes_without_a_member_s_value(cli, tmp_path):
    lives = {"sex": "male", "age": [66.171717, 70.5], "amount": [98765.4321, 12], "term": [0, 5]}
    saved(pd.DataFrame(lives).assign(product="term_assurance"), tmp_path, "members.csv")
    suite(tmp_path, at_most(1e9), at_most(100, severity="warning", description="<i>Few</i> deaths"))
    more = 'expectations = "ours.json"\n[valuation]\npoints = "members.csv"\n'
    cli("run", study := study_file(tmp_path, saved(WORLD, tmp_path), more))
    run = qxflow.open_run()
    quality = run.manifest["quality"]
    assert list(quality) == [
        "cells",
        "data.expectations",
        "valuation.points",
        "rates",
        "life_expectancy",
        "quantiles",
    ]
    failed = [
        line["description"]
        for entry in quality.values()
        for line in entry["expectations"]
        if not line["success"]
    ]
    assert failed == ["<i>Few</i> deaths", "No assurance has a term of 0."]
    assert "&lt;i&gt;Few&lt;/i&gt; deaths</td>" in (run.path / "report.html").read_text("utf-8")
    result = json.loads((run.path / "quality/valuation.points.result.json").read_text())
    assert result["meta"]["checkpoint_id"] and not any(line["result"] for line in result["results"])

    pages = cli("export", "--format", "data-docs", "--output", "site", "--json").json["files"]
    assert pages[0].endswith("index.html") and len(pages) == 1 + 2 * len(quality)
    written = "".join(
        path.read_text("utf-8") for path in [*run.path.glob("quality/*"), *tmp_path.glob("site/**/*.html")]
    )
    assert "Each cell appears once." in written and "<i>Few" not in "".join(
        path.read_text("utf-8") for path in tmp_path.glob("site/**/*.html")
    )
    assert not any(value in written for value in ("66.17", "98765", "98,765", "web-assets"))

    suite(tmp_path, at_most(100))
    assert "severity" in cli("run", study, expect=2).err and cli("validate", study, expect=2)
    assert cli("rerun", run.id, "--json").json["identical"]  # from its own copy of the suite
    (run.path / "quality/extra.json").write_text("{}")
    (run.path / "quality/cells.result.json").write_text("{}")
    problems = " ".join(cli("verify", "--json", expect=1).json["problems"])
    assert (
        "quality/extra.json is not part" in problems and "quality/cells.result.json was changed" in problems
    )
