"""The exact cases of a year-end valuation."""

import pandas as pd

import qxflow
from tests.helpers import close, reference
from tests.portfolio.standards import soa_file


def arguments(stated):
    points = pd.DataFrame(stated.get("points") or [stated["point"]])
    table = {sex: soa_file(number) for sex, number in stated["table"].items()}
    return {"points": points, "table": table, "interest": stated["interest"], "lapse": stated.get("lapse")}


def test_the_values():
    cases = reference("year_end/cases")["values"]
    found = [qxflow.value(**arguments(case["input"])).value[0] for case in cases]
    close(found, [case["expected"] for case in cases], absolute=1e-6)


def test_the_stresses():
    (case,) = reference("year_end/cases")["stresses"]
    changes = qxflow.stress(**arguments(case["input"])).set_index("stress").change
    assert list(changes.index) == list(case["expected"])
    close(changes, list(case["expected"].values()), relative=1e-8)
