"""A portfolio in a run: privacy, the bridge, and what is made from the store."""

import io
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import qxflow
from qxflow.sources import synthetic_fund as fund
from tests.helpers import (
    bridge,
    close,
    computed,
    grid,
    lee_carter_world,
    one,
    project,
    rows,
    said,
    sampled,
    saved,
    study,
    study_file,
)
from tests.portfolio.test_value import SCALE, TABLE

NORTH = {"data__populations": ("SYN_NORTH",), "data__ages": [30, 90], "data__years": [1990, 2019]}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    fund.write_synthetic_fund(folder := tmp_path_factory.mktemp("fund"), 2019)
    return folder / fund.MEMBERS, folder / fund.RECORDS


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"model__name": "cohort_fade"},
        {"projection__jump_off": "observed"},
        {"projection__closing": "parameters"},
    ],
)
def test_one_annuity_is_the_run_s_own(keys, synthetic, tmp_path):
    points = saved(pd.DataFrame({"sex": ["male"], "age": [65]}), tmp_path, "point.csv")
    result = computed(str(synthetic), **NORTH, **keys, valuation__points=points, projection__paths=500)
    close(
        one(result, "liabilities", "value"),
        one(result, "annuities", "best_estimate", sex="male", age=65, year=2020),
        1e-9,
    )
    close(
        rows(result, "quantiles", measure="liabilities").value,
        rows(result, "quantiles", measure="annuity", sex="male", age=65).value,
        relative=1e-4,
    )


def test_a_table_takes_the_projection_s_improvements_without_its_jump_off(synthetic, tmp_path):
    basis = {"table": saved(TABLE, tmp_path, "table.csv"), "base_year": 2012}
    found = [
        computed(str(synthetic), **NORTH, basis=basis, projection__jump_off=start)
        for start in ("fitted", "observed")
    ]
    own, national = (
        grid(found[0], [70], [2012, 2030], "qx", table, sex="male")[0] for table in ("basis", "rates")
    )
    close(own, TABLE.qx.iloc[70] * national / national[0], relative=1e-9)
    close(
        *(grid(result, [50, 70, 85], [2020, 2030], "qx", "basis", sex="male") for result in found),
        relative=2e-3,
    )


@pytest.mark.exhaustive
def test_the_fund_s_levels_are_found_and_their_error_widens_the_band(synthetic, files):
    keys = NORTH | {"valuation__points": files[0], "projection__paths": 400}
    result = computed(str(synthetic), **keys, experience={"records": files[1], "factors": ["band"]})
    for band, level in fund.LEVELS.items():
        (row,) = rows(result, "actual_expected", sex="total", weight="lives", level=band).itertuples()
        assert row.lower < level < row.upper
    plain = computed(str(synthetic), **keys)
    ours, theirs = (
        np.ptp(np.log(rows(own, "quantiles", measure="liabilities").value)) for own in (result, plain)
    )
    assert ours > theirs and result.table("liabilities").value.sum() > plain.table("liabilities").value.sum()


def test_late_reports_and_overlaps_are_named(synthetic, files, tmp_path):
    records = pd.read_csv(files[1])
    late = records.exit_date > "2019-09-01"
    records.loc[late, ["exit_date", "status"]] = None, "alive"
    path = saved(pd.concat([records, records[:1]]), tmp_path, "records.csv")
    result = project(str(synthetic), **NORTH, experience={"records": path, "period": [2010, 2019]})
    assert said(result, "under-reported") and said(result, "overlap", f"line {len(records) + 2}")


@pytest.mark.parametrize(
    "step",
    sampled(["members", "interest", "base table", "new experience", "year 2019"], ["members", "base table"]),
)
def test_each_change_is_its_own_step(step, synthetic, files, tmp_path):
    keys = NORTH | {
        "valuation": {"points": files[0]},
        "outputs__valuation_year": 2020,
        "data__years": [1990, 2018],
    }
    change = {
        "members": {"valuation": {"points": saved(pd.read_csv(files[0])[:5000], tmp_path, "fewer.csv")}},
        "interest": {"valuation__interest": 0.01},
        "base table": {"basis": {"table": saved(TABLE, tmp_path, "table.csv"), "base_year": 2015}},
        "new experience": {"experience__records": files[1]},
        "year 2019": {"data__years": [1990, 2019]},
    }[step]
    before, after = (study(str(synthetic), **own) for own in (keys, keys | change))
    steps = bridge(before, after)
    assert list(steps.query("measure == 'liabilities' and change != 0").step) == [step]


def all_text(path):
    content = path.read_bytes()
    if content.startswith(b"PAR1"):
        return content + pd.read_parquet(path).to_csv().encode()
    if content.startswith(b"PK"):
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            return b"".join(map(archive.read, archive.namelist()))
    return content


@pytest.mark.slow
def test_no_personal_data_reach_the_record_and_it_reruns_without_them(
    cli, synthetic, files, tmp_path, monkeypatch
):
    from tests.conftest import HOMES

    monkeypatch.setenv("QXFLOW_CACHE", str(tmp_path / "cache"))
    private = Path(shutil.copytree(synthetic, tmp_path / "private"))
    for name, path in zip(("members.csv", "records.csv"), files, strict=True):
        frame = pd.read_csv(path).assign(name="Planted Surname")
        frame.loc[-1] = frame.iloc[-1]
        frame.loc[-1, ["id", "birth_date"]] = "PLANTED-ID", "1951-03-17"
        saved(frame, private, name)
    text = """populations = ["SYN_NORTH"]
[experience]
records = "private/records.csv"
factors = ["band"]
[valuation]
points = "private/members.csv"
[review]
liabilities = 0.01
"""
    path = study_file(tmp_path, private, text)
    first = cli("run", path, "--json")
    cli("approve", "latest", "--reason", "a test")
    second = cli("run", path, "--set", "valuation.interest=0.01", "--json")
    assert "Liabilities moved by +" in second.json["review"][0]
    assert "Liabilities rise by" in Path(second.json["report"]).read_text("utf-8")
    total = qxflow.open_run().table("liabilities").value.sum()
    assert cli("value", private / "members.csv", "--run", "latest", "--json").json["value"] == pytest.approx(
        total
    )
    refused = cli("run", path, "--set", "experience.factors=name", expect=2)
    shutil.rmtree(private)
    again = cli("rerun", second.json["run_id"], "--json")
    assert again.json["identical"] and "Intact" in cli("verify").out
    cli("export", second.json["run_id"], "--end-at-one", "--output", "out")
    basis = pd.read_csv(tmp_path / "out/basis.csv")
    assert set(basis.query("age == 120").qx) == {1} and (tmp_path / "out/basis-male.xml").is_file()

    texts = [(own.out + own.err).encode() for own in (first, second, again, refused)]
    texts += [
        all_text(file)
        for folder in (tmp_path, Path(HOMES.name))
        for file in folder.rglob("*")
        if file.is_file()
    ]
    for planted in (b"Planted", b"PLANTED", b"1951-03-17", b"19510317", b"17/03/1951"):
        assert not any(planted in text for text in texts)


@pytest.mark.slow
def test_a_run_without_a_basis_values_on_its_projection(cli, synthetic, tmp_path):
    cli("run", study_file(tmp_path, synthetic, 'populations = ["SYN_NORTH", "SYN_WEST"]'))
    saved(pd.DataFrame({"sex": ["female"], "age": [65]}), tmp_path, "point.csv")
    assert "--population" in cli("value", "point.csv", "--run", "latest", expect=2).err
    found = cli("value", "point.csv", "--run", "latest", "--population", "SYN_WEST", "--json").json
    close(
        found["value"],
        one(
            qxflow.open_run(),
            "annuities",
            "best_estimate",
            population="SYN_WEST",
            sex="female",
            age=65,
            year=found["year"],
        ),
        1e-9,
    )


@pytest.fixture
def nation(synthetic):
    return (
        qxflow.read(synthetic)
        .query("population == 'SYN_ISLE' and sex != 'total' and 2000 <= year <= 2009")
        .drop(columns=["population", "age_width"])
    )


def with_cells(synthetic, cells, folder, **keys):
    own = {
        "data__populations": ("SYN_ISLE",),
        "data__years": [1975, 2019],
        "experience__cells": saved(cells, folder),
    }
    return computed(str(synthetic), **own | keys)


def test_a_small_nation_as_its_own_portfolio_has_its_own_rates_whatever_the_scale(
    synthetic, nation, tmp_path
):
    young = with_cells(synthetic, nation.query("20 <= age <= 45"), tmp_path)
    assert one(young, "actual_expected", "ratio", by="total", sex="total") == pytest.approx(1, abs=0.05)
    scaled = with_cells(
        synthetic,
        nation.query("50 <= age <= 90"),
        tmp_path,
        basis__scale=saved(SCALE.assign(improvement=0.0), tmp_path, "scale.csv"),
    )
    close(
        grid(scaled, [70], [2030], "qx", "basis", sex="male"),
        grid(scaled, [70], list(range(2000, 2010)), "qx", sex="male").mean(keepdims=True),
        relative=0.01,
    )


def test_a_year_without_deaths_is_refused_and_a_sex_without_any_has_the_standard(synthetic, nation, tmp_path):
    cells = nation.query("60 <= age <= 90")
    with pytest.raises(qxflow.DataError, match="no death in 2007-2009"):
        with_cells(synthetic, cells.assign(deaths=cells.deaths * (cells.year < 2007)), tmp_path)
    men = cells.sex == "male"
    result = with_cells(
        synthetic,
        cells.assign(deaths=cells.deaths * men * 3, exposure=cells.exposure * np.where(men, 1, 1e-4)),
        tmp_path,
    )
    assert (
        set(result.table("base_table").sex) == {"male"}
        and rows(result, "base_table").query("age > 60").qx.is_monotonic_increasing
    )


def test_a_scale_alone_starts_from_the_jump_off(synthetic, tmp_path):
    keys = NORTH | {
        "basis__scale": saved(SCALE.assign(improvement=0.0), tmp_path, "scale.csv"),
        "projection__jump_off": "observed",
    }
    result = computed(str(synthetic), **keys)
    close(
        grid(result, [50, 70], [2030], "qx", "basis", sex="male"),
        grid(result, [50, 70], [2019], "qx", "jump_off", sex="male"),
        relative=1e-9,
    )


def test_members_with_ages_grow_older_in_the_bridge(synthetic, tmp_path):
    studies = [
        study(
            str(synthetic),
            **NORTH,
            outputs__valuation_year=1950 + age,
            valuation__points=saved(pd.DataFrame({"sex": ["male"], "age": [age]}), tmp_path, f"{age}.csv"),
        )
        for age in (70, 71)
    ]
    assert list(bridge(*studies).query("measure == 'liabilities' and change != 0").step) == ["valuation year"]


@pytest.mark.parametrize(("column", "labelled"), [("amount", False), ("synthetic_amount", True)])
def test_made_up_amounts_label_the_run(column, labelled, tmp_path):
    points = saved(pd.DataFrame({"sex": ["male"], "age": [65], column: [1000]}), tmp_path, "members.csv")
    result = project(saved(lee_carter_world(), tmp_path), valuation__points=points)
    assert result.manifest["synthetic"] == labelled
