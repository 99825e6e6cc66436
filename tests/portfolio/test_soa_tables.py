"""The Society of Actuaries' tables, against pymort's reading of them."""

import re

import numpy as np
import pandas as pd
import pymort
import pytest

import qxflow
from qxflow.data_contracts.study.portfolio import TableFile
from qxflow.sources.portfolio.tables import read_scale, read_table
from qxflow.stages.portfolio.files import Files
from tests.helpers import close
from tests.portfolio.files import outcome
from tests.portfolio.standards import soa_file

NUMBERS = sorted(int(path.stem[1:]) for path in soa_file(1).parent.glob("t*.xml"))
MORTALITY = re.compile("Mortality|CSO|Group Life|Life Table")
# Typed as mortality, but factors or rates of remarriage by their names.
MISTYPED = re.compile("Factors|factors|Remarriage")


def by_age(table):
    """pymort's values by age, or by age and year. None if the table has other axes."""
    values, axes = table.Values.vals, [axis.AxisName.strip().lower() for axis in table.MetaData.AxisDefs]
    if values.index.nlevels == 1:
        return values if "age" in axes else None
    first, second = (values.index.get_level_values(level) for level in (0, 1))
    if sorted(axes) != ["age", "year"] or max(first.min(), second.min()) < 1800:
        return None
    return values.swaplevel() if first.min() >= 1800 else values


def is_true(reason, about, values):
    if "content type" in reason:
        return not MORTALITY.search(about.ContentType)
    if values is None:
        return bool(re.search("select table|not one table by age", reason))
    if "has no value" in reason:
        return np.diff(np.unique(values.index.get_level_values(0))).max() > 1
    if "survivors must" in reason:
        return values.max() > 1 and (np.diff(values) > 0).any()
    return bool(MISTYPED.search(about.TableName))


def compare(grid, values, is_scale):
    if not is_scale and values.iloc[0] >= 1:  # survivors
        following = values.groupby(level=1).shift(-1) if values.index.nlevels == 2 else values.shift(-1)
        values = (1 - following / values).dropna()
    ages = values.index.get_level_values(0).to_numpy()
    years = values.index.get_level_values(-1).to_numpy() + (ages if grid.birth_years else 0)
    held = ages <= grid.ages[-1]
    # What pads a table after its last age is not kept.
    padding = ~held | (values.to_numpy() == 0) & (ages >= 90) & (not is_scale)
    close(grid.at(ages, years)[~padding], values.to_numpy()[~padding], 1e-12)
    assert (values[~held].isin([0, 1]) | (ages[~held] > 130)).all() and ages.min() == grid.ages[0]


def check(number):
    theirs = pymort.MortXML(soa_file(number).read_text("utf-8-sig"))
    about, is_scale = theirs.ContentClassification, "Scale" in theirs.ContentClassification.ContentType
    for part, table in enumerate(theirs.Tables, start=1):
        source = TableFile(path=str(soa_file(number)), part=part if len(theirs.Tables) > 1 else None)
        ours = outcome(Files(None).grids, "table", source, read_scale if is_scale else read_table)
        if ours.result is None:
            assert is_true(ours.said, about, by_age(table)), (number, part, ours.said)
        else:
            assert is_scale or MORTALITY.search(about.ContentType), number
            compare(*ours.result.values(), by_age(table), is_scale)


@pytest.mark.parametrize(
    "number", [*NUMBERS[::150], 950, 1489, 1577, 1924, 2319, 2332, 2718, 2745, 2952, 3123, 3139]
)
def test_a_table_is_read_as_pymort_reads_it_or_refused_for_a_true_reason(number):
    check(number)


def check_select(number):
    """Say whether a file of a select and an ultimate table was read. Each select rate must be pymort's."""
    theirs = pymort.MortXML(soa_file(number).read_text("utf-8-sig"))
    axes = [[axis.AxisName.strip().lower() for axis in table.MetaData.AxisDefs] for table in theirs.Tables]
    if len(axes) != 2 or axes[0] != ["age", "duration"]:
        return False
    ours = outcome(Files(None).grids, "table", TableFile(path=str(soa_file(number))), read_table)
    if ours.result is None:
        return False
    (grid,), rates = ours.result.values(), theirs.Tables[0].Values.vals
    ages, durations = (rates.index.get_level_values(level).to_numpy() for level in (0, 1))
    durations, fits = durations - durations.min(), []
    for attained in (ages + durations, ages):
        held = (attained <= grid.ages[-1]) & (rates.to_numpy() > 0)
        read = grid.select[attained[held], durations[held]] * grid.at(attained[held], 0 * attained[held])
        fits.append(np.allclose(read[~np.isnan(read)], rates.to_numpy()[held][~np.isnan(read)], rtol=1e-12))
    assert any(fits), number
    return True


@pytest.mark.parametrize("number", [1076, 2360, 3252])
def test_select_rates_are_read_as_pymort_reads_them(number):
    assert check_select(number)


@pytest.mark.exhaustive
@pytest.mark.parametrize("start", range(10))
def test_all_3012(start):
    assert len(NUMBERS) == 3012
    for number in NUMBERS[start::10]:
        check(number)
        check_select(number)


def test_a_mangled_select_rate_is_refused(tmp_path):
    text = soa_file(2360).read_text("utf-8")
    (path := tmp_path / "am92.xml").write_text(text.replace(">0.088331<", ">0.00.088331<"), "utf-8")
    with pytest.raises(qxflow.DataError, match="no number"):
        qxflow.value(pd.DataFrame({"sex": ["male"], "age": 60}), path)
