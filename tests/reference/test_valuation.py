import numpy as np
import pandas as pd
import pytest

import qxflow
from tests.helpers import close, reference
from tests.portfolio.standards import soa, soa_file, spliced

POINT = ("product", "sex", "age", "frequency", "timing", "term", "guarantee", "start_age", "paid")
POINT += ("spouse_sex", "spouse_age", "reversion", "indexation")


def test_products():
    *cases, ultimate = reference("valuation/products")
    table = {"female": spliced(3531, 3533, 62), "male": spliced(3532, 3534, 62)}
    scale = {"female": soa_file(3609), "male": soa_file(3610)}
    for case in cases:
        given = case["input"]
        points = pd.DataFrame([{key: given[key] for key in POINT if key in given}])
        interest = pd.DataFrame(given["curve"]) if "curve" in given else given["interest"]
        found = qxflow.value(points, table, scale, 2012, 2021, interest, given["within_year"])
        assert found.value[0] == pytest.approx(case["expected"], abs=case["tolerance"]["absolute"]), case[
            "name"
        ]

    ages = np.arange(131)
    qx = -np.expm1(-0.00022 - 2.7e-6 * 1.124**ages * 0.124 / np.log(1.124))
    points = pd.DataFrame({"sex": "male", "age": ultimate["input"]["ages"]})
    for product, name in (("annuity", "annuity_due"), ("term_assurance", "whole_life_assurance")):
        found = qxflow.value(
            points.assign(product=product), pd.DataFrame({"age": ages, "qx": qx}), interest=0.05
        )
        close(found.value, ultimate["expected"][name], ultimate["tolerance"]["absolute"])


@pytest.mark.parametrize("number", range(16))
def test_the_soa_s_published_factors(number):
    case = reference("valuation/soa_factors")[number]
    given, keys = case["input"], {}
    sex, other = given["sex"], "male" if given["sex"] == "female" else "female"
    points = pd.DataFrame({"age": given["ages"]}).assign(**{key: given[key] for key in POINT if key in given})
    scale = {sex: soa_file(given["scale"])}
    if "table" in given:
        table, scale[other] = {sex: soa_file(given["table"])}, soa_file(given["spouse_scale"])
        points = points.assign(spouse_sex=other, spouse_age=given["spouse_ages"])
        for key, name in (("spouse_table", "while_member_lives"), ("widow_table", "after")):
            keys[key] = {
                other: spliced(given["spouse_table_for_missing_ages"], given[f"spouse_table_{name}"])
            }
    else:
        table = {sex: spliced(given["table_before_62"], given["table_from_62"], 62)}
    found = qxflow.value(
        points,
        table,
        scale,
        given["base_year"],
        given["valuation_year"],
        given.get("interest", 0),
        given.get("within_year", "uniform"),
        interest_deferment=given.get("interest_deferment"),
        **keys,
    )
    # The complete life expectancy is the annuity in advance without interest, less a half.
    close(found.value - 0.5 * ("interest" not in given), case["expected"], case["tolerance"]["absolute"])


def test_a_scale_is_read_as_pymort_reads_it():
    points, table = pd.DataFrame({"sex": "male", "age": [55, 70]}), soa_file(3534)
    ours, theirs = (
        qxflow.value(points, table, own, 2012) for own in (soa_file(3610), soa(3610, "improvement"))
    )
    close(ours.value, theirs.value, 1e-12)
