"""Synthetic portfolios with a known table."""

from itertools import product

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from qxflow.data_contracts.inputs.portfolio import Experience
from qxflow.data_contracts.study.portfolio import ExperienceSection
from qxflow.models.portfolio.basis import Grid
from qxflow.models.portfolio.comparison import interval
from qxflow.models.portfolio.exposure import Spells, by_exact_ages
from qxflow.models.portfolio.relational import Sample, relate
from qxflow.stages.portfolio.basis import NO_IMPROVEMENT, Dated
from qxflow.stages.portfolio.expected import WEIGHTS, weighted, with_standard
from qxflow.stages.portfolio.experience import graduate_cells
from tests.helpers import sampled

AGES = np.arange(121)
FORCES = np.minimum(1.5e-5 * np.exp(0.103 * AGES), 0.9)
STANDARD = {"male": Dated(Grid(AGES, None, -np.expm1(-FORCES)[:, None]), 2020, NO_IMPROVEMENT)}
TRUTHS = {
    "level": 0.8 * FORCES,
    "power": 1.2 * FORCES**1.12,
    "brass": np.log1p(1.2 * np.expm1(FORCES) ** 1.12),
    "whittaker": FORCES * np.exp(-0.3 + 0.012 * (AGES - 70)),
}


def drawn(seed, fit, lives=12_000):
    random, hazard = np.random.default_rng(seed), np.r_[0, np.cumsum(TRUTHS[fit])]
    entry, edges = random.uniform(58, 88, lives), np.arange(122)
    death = np.interp(np.interp(entry, edges, hazard) + random.exponential(size=lives), hazard, edges)
    spells = Spells(
        np.zeros(lives, dtype=int),
        entry,
        np.minimum(death, entry + 5),
        death < entry + 5,
        amount=random.lognormal(9, 0.7, lives),
    )
    return by_exact_ages(spells)


def fitted(seed, fit, weight, lives=12_000, **keys):
    table = pd.DataFrame(drawn(seed, fit, lives)).drop(columns="group").assign(sex="male", year=np.nan)
    settings = ExperienceSection(
        **{"period": [2018, 2022], "fit": fit, "weight": weight, "credibility": "none"} | keys
    )
    cells = with_standard(
        Experience(settings, pa.Table.from_pandas(table), settings.period), STANDARD, {}, [], []
    )
    return weighted(cells, weight), graduate_cells(cells, settings, STANDARD, "synthetic", []).tables[
        "base_table"
    ].to_pandas()


@pytest.mark.parametrize(
    ("fit", "weight"),
    sampled(
        product(TRUTHS, ["lives", "amounts"]),
        [("level", "amounts"), ("power", "lives"), ("brass", "amounts")],
    ),
)
def test_the_table_is_recovered_and_its_intervals_cover_it(fit, weight):
    ages, errors, covered = np.array([65, 75, 85]), [], []
    for seed in range(300):
        cells = drawn(seed, fit)
        deaths, held, initial, squares = (cells[name] for name in WEIGHTS[weight])
        forces = FORCES[cells["age"]]
        sums = (deaths, held * forces, squares * forces, initial, initial * -np.expm1(-forces))
        relation = relate(Sample(cells["age"], *sums, forces, np.zeros((len(forces), 0))), fit)
        logs, slopes = relation.log_ratios(ages, FORCES[ages], np.zeros(0))
        errors.append(logs - np.log(TRUTHS[fit] / FORCES)[ages])
        deviations = np.sqrt((slopes @ relation.regression.covariance @ slopes.T).diagonal())
        lower, upper = interval(deaths.sum(), held @ forces, squares @ forces / (held @ forces))
        ratio = held @ TRUTHS[fit][cells["age"]] / (held @ forces)
        covered.append([*(np.abs(errors[-1]) < 1.96 * deviations), lower < ratio < upper])
    assert np.abs(np.mean(errors, axis=0)).max() < 0.02
    assert (
        0.92 <= np.mean(np.array(covered)[:, :3]) <= 0.98 and 0.92 <= np.mean(np.array(covered)[:, 3]) <= 0.98
    )


def test_the_table_is_dated_at_the_middle_and_joins_the_standard():
    _, table = fitted(1, "level", "lives")
    ratio = np.log1p(-table.qx) / np.log1p(-table.standard_qx)
    assert table.date[0] == 2020 and ratio[[30, 115]].tolist() == pytest.approx([1, 1])
    assert ratio[75] == pytest.approx(0.8, abs=0.05) and np.abs(np.diff(ratio)).max() < 0.03


def test_few_deaths_lean_on_the_standard():
    cells, table = fitted(1, "level", "lives", lives=800, credibility="limited_fluctuation")
    own, factor = cells.actual.sum() / cells.expected.sum(), np.sqrt(cells.actual.sum() / 1082.217)
    assert np.log1p(-table.qx[75]) / -FORCES[75] == pytest.approx(factor * own + 1 - factor, 1e-6)
    assert table.lower[75] < -np.expm1(-TRUTHS["level"][75]) < table.upper[75]
