"""Weekly deaths: each layout, damage, gaps and downloads. All data here are synthetic."""

import io
import threading
import warnings
import zipfile
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pandas as pd
import pytest

import qxflow
from tests.helpers import close, lee_carter_world, saved, study_file
from tests.weekly import weekly_deaths

WORLD = lee_carter_world(["BE"], ["male", "female"], years=(2000, 2015))
ANNUAL, WEEKLY = WORLD[WORLD.year <= 2012], weekly_deaths(WORLD, 2009, last_week="2015-W20")


def added(weekly, annual=ANNUAL):
    """The provisional cells, and all that was warned of."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        cells = qxflow.nowcast(annual, weekly)
    return cells[cells.provisional], " ".join(str(warning.message) for warning in caught)


def labelled(low, high, open_ended):
    ends = WEEKLY.Age + pd.to_numeric(WEEKLY.AgeInterval, errors="coerce") - 1
    return [
        open_ended.format(a) if np.isnan(b) else f"{low.format(a)}{high.format(int(b))}"
        for a, b in zip(WEEKLY.Age, ends, strict=True)
    ]


def across(*forms):
    table = WEEKLY.assign(group=labelled(*forms)).pivot(
        index=["PopCode", "Year", "Week", "Sex"], columns="group", values="Deaths"
    )
    return table.rename_axis(index={"PopCode": "CountryCode"}, columns=None)


def eurostat(period="{}-W{:02d}"):
    periods = [period.format(*week) for week in zip(WEEKLY.Year, WEEKLY.Week, strict=True)]
    return pd.DataFrame(
        {
            "freq": "W",
            "age": labelled("Y{}", "-{}", "Y_GE{}"),
            "sex": WEEKLY.Sex.str.upper(),
            "unit": "NR",
            "geo": "BE",
        }
    ).assign(TIME_PERIOD=periods, OBS_VALUE=WEEKLY.Deaths)


def eurostat_tsv(period="{}-W{:02d}"):
    long = eurostat(period)
    old = long[long.age.isin(["Y80-84", "Y85-90", "Y_GE91"])].groupby(
        ["freq", "sex", "unit", "geo", "TIME_PERIOD"]
    )
    long = pd.concat([long, old.OBS_VALUE.sum().reset_index().assign(age="Y_GE80")])
    wide = long.pivot(index=["freq", "age", "sex", "unit", "geo"], columns="TIME_PERIOD", values="OBS_VALUE")
    wide = (
        wide.iloc[:, ::-1]
        .map("{!r} p".format)
        .assign(**{period.format(2014, 99): ": ", period.format(2013, 53): "0 "})
    )
    wide.index = wide.index.map(",".join).rename("freq,age,sex,unit,geo\\TIME_PERIOD")
    return wide.to_csv(sep="\t")


LAYOUTS = {
    "input": lambda: WEEKLY.sample(frac=1, random_state=1).to_csv(index=False),
    "input with sums": lambda: pd.concat(
        [
            WEEKLY,
            WEEKLY.groupby(["PopCode", "Year", "Week", "Sex"])
            .Deaths.sum()
            .reset_index()
            .assign(Age="TOT", AgeInterval="."),
        ]
    ).to_csv(index=False, sep=";", decimal=","),
    "output": lambda: pd.concat([table := across("{}", "-{}", "{}+"), table / 1e5], axis=1).to_csv(),
    "pooled": lambda: (
        "# Synthetic\n# A second line\n" + across("D{}", "_{}", "D{}p").assign(R0_14=0.1).to_csv()
    ),
    "eurostat": eurostat_tsv,
    "older eurostat": lambda: eurostat_tsv("{}W{:02d}"),
    "eurostat csv": lambda: eurostat().to_csv(index=False),
    "tidy": lambda: (
        WEEKLY.drop(columns=["AgeInterval", "PopCode"]).rename(columns=str.lower).to_csv(index=False)
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_gives_the_same_years(layout, tmp_path):
    (path := tmp_path / "weeks.csv").write_text(LAYOUTS[layout]())
    (found, doubts), (expected, _) = added(path), added(WEEKLY)
    assert found.year.unique().tolist() == [2013, 2014] and not doubts
    close(found.deaths, expected.deaths, relative=1e-9)


def test_the_added_years_are_near_the_true_ones_and_stay_marked_when_read_again(tmp_path):
    before, cells = WEEKLY.copy(), qxflow.nowcast(ANNUAL, WEEKLY)
    totals = [
        table[table.year.isin([2013, 2014])].groupby(["sex", "year"]).deaths.sum() for table in (cells, WORLD)
    ]
    close(*totals, relative=1e-3)
    assert WEEKLY.equals(before)
    for source in (cells, saved(cells, tmp_path, "cells.csv")):
        assert qxflow.read(source).provisional.equals(cells.provisional)
    assert qxflow.nowcast(cells, WEEKLY).equals(cells)


def week(year, number):
    return (WEEKLY.Year == year) & (WEEKLY.Week == number)


@pytest.mark.parametrize(
    ("damaged", "years", "words"),
    [
        (WEEKLY[~week(2014, 10)], [2013, 2014], "lack 2014-W10, so 2014 was scaled up"),
        (WEEKLY[~week(2014, 10) & ~week(2014, 11)], [2013], "lack 2014-W10 to W11, so the nowcast stops"),
        (WEEKLY[~(week(2013, 5) & (WEEKLY.Age == 85))], [2013, 2014], "an age group is missing: 2013-W05"),
        (
            WEEKLY.assign(Deaths=WEEKLY.Deaths.mask(week(2013, 5) & (WEEKLY.Age == 85))),
            [2013, 2014],
            "2013-W05",
        ),
        (WEEKLY.assign(Deaths=WEEKLY.Deaths.mask(week(2013, 7), 1e4)), [2013, 2014], "far from those"),
        (
            WEEKLY.assign(Deaths=WEEKLY.Deaths.mask((WEEKLY.Year == 2014) & (WEEKLY.Week > 40), 0)),
            [2013],
            "2014-W41",
        ),
        (WEEKLY.assign(Deaths=0.8 * WEEKLY.Deaths), [2013, 2014], "differ by over 5%"),
        (WEEKLY[WEEKLY.Year < 2012], [], "end in 2011-W52"),
    ],
)
def test_a_gap_or_a_slip_is_named_and_moves_nothing(damaged, years, words):
    (found, doubts), (expected, _) = added(damaged), added(WEEKLY)
    assert found.year.unique().tolist() == years and words in doubts
    if years:
        close(found.deaths, expected.deaths[expected.year.isin(years)], relative=2e-3)


@pytest.mark.parametrize(
    ("annual", "weekly", "words"),
    [
        (ANNUAL, WEEKLY[WEEKLY.Year > 2012], "must cover 2012.*lack 2011-W52, 2012-W01 to W52"),
        (ANNUAL, pd.concat([WEEKLY, WEEKLY[20:21]]), "came before"),
        (
            ANNUAL,
            WEEKLY.assign(Deaths=WEEKLY.Deaths.mask(WEEKLY.index == 6, -1)),
            "line 7: the deaths are negative",
        ),
        (ANNUAL, WEEKLY.assign(Week=WEEKLY.Week.mask(WEEKLY.index == 6, 54)), "line 7.*'54' is no week"),
        (ANNUAL, WEEKLY.assign(Sex=WEEKLY.Sex.replace("f", "x")), "'x' is no sex"),
        (ANNUAL, WEEKLY.assign(PopCode="NLD"), "are of NLD"),
        (ANNUAL, ANNUAL, "holds no weekly deaths"),
        (WEEKLY, WEEKLY, "List it in nowcast.sources"),
        (ANNUAL.assign(mx=0.01).drop(columns=["deaths", "exposure"]), WEEKLY, "rates only"),
        (
            ANNUAL,
            WEEKLY.assign(Deaths=WEEKLY.Deaths.mask(WEEKLY.Year > 2012, 2 * WEEKLY.Deaths)),
            "far more or fewer",
        ),
    ],
)
def test_what_cannot_be_used_is_refused_with_its_cause(annual, weekly, words):
    with pytest.raises(qxflow.DataError, match=words):
        added(weekly, annual)


@pytest.fixture
def site(monkeypatch):
    """A stand-in for both publishers, on loopback."""

    class Site(BaseHTTPRequestHandler):
        def do_GET(self):
            server.asked.append(self.path)
            self.send_response(200)
            self.end_headers()
            self.wfile.write(server.body)

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Site) as server:
        server.asked = []
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        for name in ("QXFLOW_HMD_URL", "QXFLOW_EUROSTAT_URL"):
            monkeypatch.setenv(name, f"http://127.0.0.1:{server.server_port}")
        yield server
        server.shutdown()


@pytest.mark.parametrize("source", ["stmf = true", 'eurostat = ["BE"]'])
@pytest.mark.exhaustive
def test_a_download_is_kept_as_a_vintage(source, site, command, tmp_path):
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        archive.writestr("BELstmf.csv", WEEKLY.assign(PopCode="BEL").to_csv(index=False))
    site.body = packed.getvalue() if "stmf" in source else eurostat_tsv().encode()
    study = study_file(tmp_path, saved(ANNUAL, tmp_path), f"[nowcast]\nsources = [{{ {source} }}]")
    assert [command("fetch", study, "--json").json[0]["new"] for _ in range(2)] == [True, False]
    assert command("validate", study, "--json").json["window"]["years"] == [2000, 2014]
    assert len(list(tmp_path.glob("weekly/*/*"))) == 1
    assert ("Inputs/STMFinput.zip" if "stmf" in source else "demo_r_mwk_05/W....BE") in site.asked[0]
    site.body = site.body[:-30] if "stmf" in source else b"<html>Down for maintenance</html>"
    command("fetch", study, expect=1)
    if "stmf" in source:
        site.body = b'<form><input name="__RequestVerificationToken" value="x"></form>'
        assert "asks for a login" in command("fetch", study, expect=2).err
    assert len(list(tmp_path.glob("weekly/*/*"))) == 1


def test_swapped_sexes_changed_groups_and_a_gap_in_the_common_year_are_warned_of():
    youngest = (WEEKLY.Age == 60) & (WEEKLY.Sex == "m")
    shifted = WEEKLY.assign(Deaths=WEEKLY.Deaths * np.where(youngest, 1.6, 1))
    assert "age groups from 60, annual and weekly deaths differ" in added(shifted)[1]
    coarser = weekly_deaths(WORLD, 2009, (60, 70, 75, 80, 85, 91), "2015-W20")
    joined = pd.concat([WEEKLY[WEEKLY.Year <= 2013], coarser[coarser.Year > 2013]])
    assert "those from 65 are joined" in added(joined)[1]
    assert (
        "lack 2012-W10, so 2012 was scaled up" in added(WEEKLY.query("not (Year == 2012 and Week == 10)"))[1]
    )
    assert "No year was added" in added(WEEKLY.query("Year < 2013 or (Year == 2013 and Week < 30)"))[1]


def test_weeks_that_were_left_out_are_not_called_missing_without_the_reason():
    with pytest.raises(qxflow.DataError, match="left out where an age group is missing"):
        added(WEEKLY.query("not (Year == 2012 and Week < 9 and Age == 70)"))


def test_a_file_with_only_its_header_is_refused(tmp_path):
    (path := tmp_path / "weekly.csv").write_text("PopCode,Year,Week,Sex,Age,Deaths,AgeInterval\n")
    with pytest.raises(qxflow.DataError):
        qxflow.nowcast(lee_carter_world(), path)
