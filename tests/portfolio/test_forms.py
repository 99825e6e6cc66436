"""Members, tables and curves as people have them, against values summed elsewhere."""

import json
import re

import pytest

from tests.helpers import SHARED, close, real
from tests.portfolio.files import following_proposals, values

# For a case without a right value, the words that name its cause.
CAUSES = {
    "sum_assured_no_product.csv": "line 2.*product",
    "title_says_men.csv": "given for female, but is for male",
    "unknown_status.csv": "line 3, 4, 5.*labels",
    "active_without_start_age.csv": "line 2.*start_age.*active member",
    "claim_rates.xml": "content type is 'Claim Termination'",
    "sex_h_m.csv": "line 3.*mujer",
    "age_and_unknown_column.csv": "Age, MORTALITY.*columns = { qx = 2 }",
}


def cases():
    path = SHARED / "data/forms/portfolio/expected.json"
    found = json.loads(path.read_text("utf-8"))["cases"] if path.exists() else [{"file": "absent"}]
    return [pytest.param(case, id=case["file"]) for case in found]


@pytest.fixture(autouse=True)
def in_the_folder(monkeypatch):
    monkeypatch.chdir(real("forms/portfolio"))


@pytest.mark.parametrize("case", cases())
def test_each_gives_its_value_or_names_the_cause(case):
    found = eval(case["call"].replace("qxflow.value", "values"), {"values": values})
    if case["file"] in CAUSES:
        assert found.result is None and re.search(CAUSES[case["file"]], found.said), found
    else:
        assert found.result is not None, found.said
        close(found.result, case["right"]["values"], case["right"].get("tolerance", 1e-4))


@pytest.mark.parametrize(
    ("name", "argument", "right"),
    [
        ("sex_h_m.csv", "points", [13.8872, 15.4555]),
        ("age_and_unknown_column.csv", "table", [13.8872]),
        ("repeated_sex_columns.csv", "table", [13.8872]),
        ("survivors_by_sex.csv", "table", [13.8872]),
        ("table_site_export.csv", "table", [13.8872]),
        ("curve_parameters_under_header.xlsx", "interest", [14.2586]),
    ],
)
def test_the_proposed_hints_lead_to_the_right_value(name, argument, right):
    def call(source):
        return values(**{"points": "man_65.csv", "table": "table.csv", argument: source})

    close(following_proposals(call, name).result, right, 1e-4)


def test_a_table_of_past_years_says_where_it_ends():
    assert re.search("ends in 2020.*scale", values("woman_65.csv", "observed_years_end_early.csv").said)
