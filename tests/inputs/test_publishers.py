"""Statistical offices' files, and tiny synthetic ones in their layouts."""

import json
import re
import tomllib
import warnings

import pandas as pd
import pytest

import qxflow
from tests.helpers import SHARED, real


def cases(name):
    path = SHARED / "data" / name
    return list(json.loads(path.read_text("utf-8")).items()) if path.exists() else [(None, None)]


def attempt(path, hints):
    """The table, or None, and what was said."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            return qxflow.read(path, **hints), " ".join(str(own.message) for own in caught)
        except qxflow.DataError as error:
            return None, str(error)


def advised(message):
    """The first hint in a message, as a user would paste it."""
    hint = re.search(
        r'\b(where|labels|columns|kind|decimal|sheet) = (\{.*?\}( \})?|".*?"(, per = \d+)?)', message
    )
    assert hint, message
    return tomllib.loads(f"source = {{ {hint[0]} }}")["source"]


def following_advice(path, hints):
    for _ in range(4):
        frame, message = attempt(path, hints)
        if frame is not None:
            return frame
        hints = hints | advised(message)
    raise AssertionError(message)


def selected(frame, keys):
    return frame[(frame[list(keys)] == pd.Series(keys, dtype=object)).all(axis=1)]


@pytest.mark.parametrize(("name", "case"), cases("forms/expected.json"))
def test_forms(name, case):
    frame, message = attempt(real(f"forms/{name}"), case["hints"])
    if "message_must_name" in case and all(text in message for text in case["message_must_name"]):
        return
    assert frame is not None and "rows" in case, message
    assert len(frame) == case["rows"]
    for check in case["checks"]:
        (row,) = selected(frame, {key: check[key] for key in ("population", "sex", "year", "age")}).to_dict(
            "records"
        )
        found = row.get(check["column"])
        assert pd.isna(found) if check["value"] is None else found == pytest.approx(check["value"])


@pytest.mark.parametrize(("name", "case"), cases("publishers/index.json"))
@pytest.mark.parametrize("hinted", [True, False])
def test_publishers_give_their_sums_with_the_hints_that_our_messages_lead_to(name, case, hinted):
    path = real(f"publishers/{name}")
    # No message can know what unlabelled numbers are.
    known = {key: value for key, value in case["hints"].items() if key in ("kind", "per")}
    if name.startswith("ine") and not hinted:
        known["kind"] = "mx"
    frame = following_advice(path, case["hints"] if hinted else known)
    total = selected(frame, case["select"])[case["column"]].sum()
    assert total > 0 and total == pytest.approx(case["sum"] or total, rel=1e-6)


@pytest.mark.parametrize(
    ("name", "column", "expected"),
    [
        ("extra_dimension.csv", "deaths", [10]),
        ("sex_1_2.csv", "sex", ["male", "female"]),
        ("thousands_in_one_column.txt", "deaths", [987, 1034, 1163]),
        ("thousands_in_one_text_cell.xlsx", "deaths", [987, 1034, 1163]),
        ("Land_Population_Observation.csv", "mx", [0.0035, 0.0003, 0.0034, 0.0002]),
        ("mortality_rates_column_m.csv", "mx", [0.008, 0.009]),
        ("per_100000_in_title.csv", "mx", [0.008125, 0.009012, 0.008012, 0.008904]),
    ],
)
def test_following_a_refusal_works(name, column, expected):
    assert list(following_advice(real(f"forms/{name}"), {})[column]) == pytest.approx(expected)


def test_a_dash_for_no_deaths_needs_its_hint():
    path = real("forms/deaths_dash_for_zero.csv")
    assert list(qxflow.read(path, **advised(attempt(path, {})[1])).deaths) == [3, 0, 0, 2]
