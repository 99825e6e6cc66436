"""The nowcast, the monitor and the glide against the reference's values, on HMD's and STMF's files."""

from functools import cache

import numpy as np
import pytest

from benchmarks import nowcasts
from qxflow.models.nowcast.running_year import BAND_Z, seasonal_share, track
from qxflow.stages.nowcast import extension_of
from tests.helpers import close, real, reference

SEXES = {"m": "male", "f": "female"}
SHOCKS = (2020, 2021, 2022)


@cache
def dataset():
    return nowcasts.open_populations(real(""))


def values():
    return reference("nowcast/check_values")


def extended(case):
    key = case["population"], SEXES[case["sex"]]
    return extension_of(dataset().cells[key], dataset().weekly[key], case["T"], 3)


@pytest.mark.exhaustive
def test_the_values_of_the_reference():
    for case in values()["calendar_totals"]:
        choices, year = dataset().weekly[case["population"], SEXES[case["sex"]]], case["year"]
        weekly = max(choices, key=lambda series: series.dated[-1])
        bounds = weekly.common_bounds(weekly.days_in(year) > 0)
        assert (bounds.tolist(), weekly.days_in(year).sum()) == (case["lower_ages"], case["days_covered"]), (
            case
        )
        close(weekly.totals(year, bounds, with_undated=True), case["deaths"], 0.001)

    worked = values()["worked_example"]
    extension, ages = extended(worked), worked["ages"]
    annual, monitored = extension.recent.counts, worked["monitor_2022_week_26"]
    close(extension.years[0].groups.coverage, worked["coverage"], 1e-6)
    close(annual.migration[ages], worked["migration"], 1e-6)
    close(annual.schedule[ages], worked["schedule"], 1e-6)
    for counts in (added.counts for added in extension.years[:2]):
        close(counts.deaths[ages], worked[f"deaths_{counts.year}"], 0.001)
        close(counts.exposure[ages], worked[f"exposure_{counts.year}"], 0.001)
    assert extension.weekly.days_until(2022, 26) == monitored["days"]
    close(
        seasonal_share(extension.weekly, 2022, SHOCKS)(monitored["days"]), monitored["seasonal_share"], 1e-6
    )
    followed = track(annual, extension.weekly, dict.fromkeys(SHOCKS, annual.schedule), 2022, 26, SHOCKS)
    close(followed.actual[-1], monitored["actual"], 0.001)

    for case in values()["nowcasts"]:
        counts = extended(case).years[case["year"] - case["T"] - 1].counts
        found = counts.deaths.sum(), counts.life_expectancy(0), counts.life_expectancy(65)
        close(found, [case["deaths"], case["e0"], case["e65"]], 0.001)

    errors = nowcasts.errors(dataset())
    assert len(errors) >= values()["open_summary"]["cases"] and errors.population.nunique() == 18
    before, since = (errors.error[(errors.year >= 2020) == side].abs().mean() for side in (False, True))
    assert before <= 0.025 and since <= 0.04


@pytest.mark.exhaustive
def test_the_band_holds_over_all_ordinary_weeks():
    assert 0.93 <= (nowcasts.monitored_weeks(dataset()).z.abs() < BAND_Z).mean() <= 0.97


@pytest.mark.exhaustive
def test_the_glide_is_calm_and_ends_where_the_cliff_does():
    glide = nowcasts.revisions(nowcasts.six_countries(real("")), "li_lee", gradual=True)
    assert np.sqrt((glide**2).mean()) <= 0.10
    close(glide.sum(axis=0).mean(), -0.24, 0.1)  # the reference's total without a glide
