"""The 28 curves against demofit, and against the best fits known."""

import numpy as np
import pytest

import qxflow
from qxflow.models.curves.laws import LAWS, find_law
from tests.helpers import close, reference, sampled


@pytest.mark.parametrize(
    "name", sampled(["ew_males_2011", "ew_males_2011_death_weights", "ew_males_1971"], ["ew_males_2011"])
)
def test_no_worse_than_the_package_and_near_the_best_known(name):
    file = reference(f"curves/{name}")
    given, tolerance, sse, near = file["input"], file["tolerance"], {}, 0
    for curve, expected in file["expected"].items():
        first, last = given["age_range"][curve]
        ages, rates, weights = (
            np.array(given[key], float)[first : last + 1] for key in ("ages", "rates", "weights")
        )
        package, law = expected["package"], find_law(curve)[0]
        listed = law.rate(ages, *(package["parameters"][parameter] for parameter in law.starts))
        close(
            weights @ np.log(rates / listed) ** 2,
            package["sse"],
            relative=tolerance["sse_from_listed_parameters_rel"],
        )
        fit = qxflow.fit_curve(curve, ages, rates, weights)
        assert fit.sse <= package["sse"] * tolerance["sse_at_most_package_times"], curve
        close(weights @ np.log(rates / fit.fitted) ** 2, fit.sse, relative=1e-9)
        if fit.sse > package["sse"] * (1 - 1e-6):
            close(
                fit.predict(package["fitted"]["ages"]),
                package["fitted"]["rates"],
                relative=tolerance["fitted_rel_when_sse_agrees"],
            )
        sse[curve], near = fit.sse, near + (fit.sse <= 1.01 * expected["best_known"]["sse"])
    assert len(sse) == 28 and near >= 24
    assert all(sse[law] <= sse[f"{law}2"] * (1 + 1e-6) for law in LAWS), [
        law for law in LAWS if sse[law] > sse[f"{law}2"] * (1 + 1e-6)
    ]
    close(sse["perks"], sse["thatcher"], relative=1e-8)
