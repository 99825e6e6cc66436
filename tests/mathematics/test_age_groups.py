"""Life tables from age groups."""

import numpy as np
import pytest

import qxflow
from qxflow.models.projection.split import Split
from tests.helpers import close, computed, lee_carter_world, life, project, real, rows, said, saved

STARTS = np.array([0, 1, *range(5, 90, 5)])
WIDTHS = np.diff([*STARTS, 90])


def test_a_gompertz_table_comes_back_from_the_q_of_its_groups():
    forces = np.exp(-10 + 0.1 * np.arange(90))[:, None]
    grouped = np.add.reduceat(forces, STARTS) / WIDTHS[:, None]
    single = np.exp(Split(STARTS, WIDTHS, central=False).log_forces(grouped))
    close(single, forces, relative=1e-3)
    close(np.add.reduceat(single, STARTS), np.add.reduceat(forces, STARTS), relative=1e-12)


def test_a_gompertz_table_comes_back_from_its_central_rates():
    forces = np.exp(-10 + 0.1 * np.arange(90))
    alive = np.exp(-np.cumsum([0, *forces]))
    grouped = np.add.reduceat(-np.diff(alive), STARTS) / np.add.reduceat(-np.diff(alive) / forces, STARTS)
    close(
        np.exp(Split(STARTS, WIDTHS, central=True).log_forces(grouped[:, None]))[:, 0], forces, relative=2e-3
    )


@pytest.mark.parametrize("keys", [{}, {"model__link": "logit"}, {"projection__uncertainty": "full"}])
def test_groups_give_the_values_and_bands_of_single_ages(tmp_path, keys):
    cells = lee_carter_world(ages=(60, 89), exposure=1e6)
    alive = np.exp(
        -(cells.deaths / cells.exposure).groupby(cells.year).cumsum() + cells.deaths / cells.exposure / 2
    )
    cells[["deaths", "exposure"]] = cells[["deaths", "exposure"]].mul(alive, axis=0)
    groups = cells.assign(age=[f"{age // 5 * 5}-{age // 5 * 5 + 4}" for age in cells.age])
    groups = groups.groupby(["population", "sex", "year", "age"], as_index=False).sum()
    single, grouped = (
        computed(saved(frame, tmp_path, name), projection__paths=2000, outputs__ages=[62], **keys)
        for frame, name in ((cells, "single.csv"), (groups, "groups.csv"))
    )
    assert abs(life(grouped, 62, "period", 2010) - life(single, 62, "period", 2010)) < 0.05
    if "model__link" in keys:  # a trend in the logit of five years' q is another model
        return
    assert abs(life(grouped, 62) - life(single, 62)) < 0.05
    for measure in ("annuity", "cohort_life_expectancy", "period_life_expectancy"):
        close(*(rows(own, "quantiles", measure=measure, year=2015).value for own in (grouped, single)), 0.1)
    assert list(rows(grouped, "rates", year=2015).age) == list(range(60, 90, 5))
    assert list(rows(grouped, "single_age_rates", year=2015).age) == list(range(60, 121))
    assert any("Kostaki" in note for note in grouped.manifest["notes"])
    assert said(computed(tmp_path / "groups.csv", outputs__ages=[0, 65]), "age 0 is left out")


def test_canadas_groups_give_the_life_expectancies_of_its_single_ages():
    single, grouped = (
        project(
            [real(f"hmd/CAN/STATS/{item}_{grid}.txt") for item in ("Deaths", "Exposures")],
            data__years=[1970, 2019],
        )
        for grid in ("1x1", "5x1")
    )
    close(*(own.table("observed_life_expectancy").value for own in (grouped, single)), 0.1)
    for year in (1970, 2019, 2040):
        close(
            *(
                rows(own, "life_expectancy", basis="period", year=year).best_estimate
                for own in (grouped, single)
            ),
            0.1,
        )


def canada(folder, last):
    """In groups that are named by their first age. The last holds all older ages."""
    cells = qxflow.read(*(real(f"hmd/CAN/STATS/{item}_1x1.txt") for item in ("Deaths", "Exposures")))
    cells = cells.query("sex == 'female' and 1970 <= year <= 2019")
    cells = cells.assign(age=np.minimum(cells.age // 5 * 5, last))
    return saved(
        cells.groupby(["sex", "year", "age"], as_index=False)[["deaths", "exposure"]].sum(),
        folder,
        f"{last}.csv",
    )


@pytest.mark.parametrize("last", [85, 90])
def test_an_open_last_group_without_its_mark_is_not_fitted(tmp_path, last):
    result = project(canada(tmp_path, last))
    without = project(canada(tmp_path, 110), data__ages=[0, last - 1])
    assert said(result, "looks open") and life(result, 65, "period") == life(without, 65, "period")


def test_a_long_term_rate_acts_on_groups_as_on_single_ages(tmp_path):
    keys = {"data__years": [1970, 2019], "data__sexes": "female", "projection__long_term": {"rate": 0.015}}
    single = project([real(f"hmd/CAN/STATS/{item}_1x1.txt") for item in ("Deaths", "Exposures")], **keys)
    grouped = project(canada(tmp_path, 110), **keys)
    assert abs(life(grouped) - life(single)) < 0.05
    close(*(rows(grouped, "single_age_rates", age=110, year=year).mx for year in (2050, 2060)), relative=1e-9)
