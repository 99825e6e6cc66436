"""Cohort-fade against the check values of its specification."""

import re

import numpy as np
import pytest

from qxflow.families.surfaces import surface_of
from qxflow.models.cohort_fade.fit import fit_cohort_fade
from qxflow.models.projection import life_table
from qxflow.models.projection.closing import Kannisto
from tests.helpers import backtest, close, computed, grid, life, plan_of, real, rows, shared, term

FADE = {"model__name": "cohort_fade"}
SEVEN = FADE | {"data__newest": True, "data__shock_years": [2020, 2022], "data__years": [1975, 2024]}
AGES = [0, 30, 65, 85]
TWELVE = ["AT", "BE", "DK", "FI", "FR", "DE", "IE", "NL", "NO", "SE", "CH", "UK"]
BANDED = ["BEL", "GBR_NP", "ISL"]
NAMES = {"FRA": "FRATNP", "GBR": "GBR_NP"}


def table(page, heading):
    """The rows under the header line that starts so."""
    text = shared(f"reference/cohort_fade/{page}.md").read_text(encoding="utf-8")
    lines = text[text.index(heading) :].split("\n\n")[0].splitlines()[2:]
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines]


def test_the_recipe_for_dutch_men_without_the_cap():
    plan = plan_of(real("europe_14.csv"), **FADE)
    fits = fit_cohort_fade([surface_of(plan, sex) for sex in plan.window.sexes], ["NL"], None, largest=np.inf)
    terms = {parameter.term: parameter.values[AGES] for parameter in fits[0].parameters}
    logs = [fit.outlooks[0][1].log_rates(2069 - 1970) for fit in fits]
    alone = np.log(
        grid(computed(real("europe_14.csv"), **FADE, data__populations=["NL"]), AGES, [2028], sex="male")
    )
    found = [
        *(terms[name] for name in ("L", "C", "J", "Lambda", "CG", "JG")),
        *logs[0][AGES][:, [58, 98]].T,
        alone[:, 0],
    ]
    close(np.transpose(found), np.array(table("README", "| x | L | C | J |"), float)[:, 1:], 1e-6)
    lives = [
        life_table.life_expectancy(Kannisto(90).close(np.exp(own[:, [49, 58, 98]]))[65:]) for own in logs
    ]
    close(lives, [[18.7551, 19.9526, 24.6542], [21.1956, 22.0258, 26.0819]], 1e-4)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_seven_with_shock_years_ragged_ends_and_bands():
    result = computed(real("hmd/2025"), **SEVEN, projection__horizon=10)
    # The stated bands have Monte Carlo error of their own, so ours get five times the paths.
    keys = {"projection__paths": 100_000, "projection__horizon": 3, "outputs__rate_ages": []}
    banded = computed(real("hmd/2025"), **SEVEN, **keys, model__targets=BANDED)
    assert result.verdict != "fail" and result.manifest["study"]["projection"]["uncertainty"] == "historical"
    for name, end, sex, period, *cohorts in table("shocks-and-bands", "| | data end | sex |"):
        who = {"population": NAMES.get(name, name), "sex": sex}
        assert result.manifest["last_years"][who["population"]] == int(end)
        close(life(result, basis="period", **who), float(period), 0.001)
        for age, best, band, allowed in ((0, *cohorts[:2], 0.2), (65, *cohorts[2:], 0.05)):
            close(life(result, age, **who), float(best), 0.001)
            if who["population"] in BANDED:
                found = rows(banded, "quantiles", measure="cohort_life_expectancy", age=age, **who)
                close(found.set_index("probability").value[[0.025, 0.975]], band.split("-"), allowed)

    who = {"population": "BEL", "sex": "male"}
    found = [term(result, name, **who)[AGES] for name in ("L", "C", "J", "Lambda", "CG", "gap")]
    found.append(np.log(grid(result, AGES, [2034], **who))[:, 0])
    close(np.transpose(found), np.array(table("shocks-and-bands", "| x | L | C | J |"), float)[:, 1:], 1e-6)
    starts, shown = (
        grid(result, AGES[1:], [2022], table=name, population="GBR_NP", sex="male")
        for name in ("jump_off", "rates")
    )
    close(np.log(starts / shown)[:, 0], [0.083128, 0.098946, 0.089707], 1e-6)


def test_the_seven_before_the_pandemic_beside_the_published_tables():
    result = computed(real("hmd/2025"), **FADE, data__years=[1970, 2019])
    stated = table("shocks-and-bands", "| male / female, fitted on")
    for (_, *figures), population, year in ((stated[1], "BEL", 2020), (stated[3], "NLD", 2021)):
        found = [
            life(result, age, year=year, population=population, sex=sex)
            for age in (0, 65)
            for sex in ("male", "female")
        ]
        close(found, re.findall(r"[\d.]+", " ".join(figures)), 0.006)


def test_it_beats_the_standard_method_on_the_twelve():
    keys = {"model__targets": TWELVE, "backtest__origins": [1993, 1998, 2003, 2008], "backtest__paths": 0}
    scores = backtest(real("europe_14.csv"), **FADE, **keys)
    assert rows(scores, "scores", by="total", measure="period_life_expectancy", age=65).mae.iloc[0] <= 0.29
