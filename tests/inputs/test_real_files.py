"""Every real file is read with the check figure of its README, or refused for the right reason."""

import re

import numpy as np
import pytest

import qxflow
from tests.helpers import close, project, real, rows, said


def figure(frame, column, **where):
    for key, value in where.items():
        frame = frame[frame[key] == value]
    assert len(frame)
    return frame[column].sum()


def test_every_male_sum_in_the_readmes():
    checked = 0
    for folder in ("hmd", "other"):
        for name, year, total in re.findall(
            r"\| `(\S+?)`.*male sum (\d{4}) = ([\d.]+)", real(f"{folder}/README.md").read_text()
        ):
            column = (
                "deaths" if "Deaths" in name else "exposure" if "Exposures" in name else "population_size"
            )
            close(
                figure(qxflow.read(real(f"{folder}/{name}")), column, sex="male", year=int(year)),
                float(total),
                0.006,
            )
            checked += 1
    assert checked == 30


@pytest.mark.parametrize(
    ("name", "hints", "column", "where", "expected"),
    [
        ("hmd/CAN/STATS/Mx_1x1.txt", {}, "mx", {"sex": "male", "age": 65, "year": 2020}, 0.011820),
        ("hmd/CAN/STATS/fltper_1x1.txt", {}, "ex", {"sex": "female", "age": 0, "year": 2020}, 83.98),
        ("other/chmd_ontario/Mx_1x1.txt", {}, "mx", {"sex": "male", "age": 65, "year": 2020}, 0.011415),
        ("other/chmd_ontario/ON_bltper_1x1.txt", {}, "ex", {"sex": "total", "age": 0, "year": 2010}, 81.74),
        ("other/usmdb/CA_bltper_1x1.csv", {}, "ex", {"population": "CA", "age": 0, "year": 2020}, 79.24),
        (
            "other/ons/finalreftables2019.xlsx",
            {"sheet": "Table 4"},
            "deaths",
            {"sex": "male", "year": 2019},
            265300,
        ),
        (
            "other/ons/finalreftables2019.xlsx",
            {"sheet": "Table 5"},
            "deaths",
            {"sex": "female", "year": 2019},
            265541,
        ),
        (
            "other/statistics_iceland/MAN05221_20230712-131721.csv.zip",
            {},
            "deaths",
            {"sex": "male", "year": 2020},
            1169,
        ),
        (
            "other/statistics_iceland/MAN02008_20230712-132130.csv.zip",
            {},
            "exposure",
            {"sex": "male", "year": 2020},
            187992,
        ),
        (
            "other/cbs/overlijdens_geslacht_leeftijd_burgelijkstaat2024.csv",
            {},
            "deaths",
            {"sex": "male", "year": 2020},
            84317,
        ),
        (
            "other/cbs/Bevolking__geslacht__leeftijd_en_burgerlijke_staat__2024.csv",
            {},
            "population_size",
            {"sex": "male", "year": 2020},
            8648031,
        ),
        ("other/eurostat/demo_pjan_1_Data.csv", {}, "population_size", {"sex": "total"}, 444802830),
    ],
)
def test_other_check_figures(name, hints, column, where, expected):
    close(figure(qxflow.read(real(name), **hints), column, **where), expected, 1e-9)


@pytest.mark.parametrize(
    ("release", "counts"), [("20240226", {"AUS": 222, "AUT": 222, "DNK": 777}), ("20250925", {"AUS": 11211})]
)
def test_both_layouts_of_the_bulk_archive(release, counts):
    frame = qxflow.read(real(f"hmd/zips/hmd_statistics_{release}_subset.zip"))
    assert frame[frame.sex == "male"].population.value_counts().to_dict() == counts


@pytest.mark.parametrize(("name", "reason"), [("cMx_1x1.txt", "cohort"), ("Deaths_1x5.txt", "multi-year")])
@pytest.mark.parametrize("disguise", ["as is", "renamed", "renamed without a title"])
def test_cohort_and_multi_year_files_are_refused(name, reason, disguise, tmp_path):
    path = real(f"hmd/CAN/STATS/{name}")
    if disguise != "as is":
        lines = path.read_text().splitlines(keepends=True)
        (path := tmp_path / "deaths.txt").write_text("".join(lines[2 * ("title" in disguise) :]))
    with pytest.raises(qxflow.DataError, match=reason):
        qxflow.read(path)


def test_a_folder_of_many_kinds_uses_deaths_and_exposures_and_says_so():
    result = project(real("hmd/CAN"))
    assert [entry["name"].rpartition("/")[2] for entry in result.manifest["inputs"]] == [
        "Deaths_1x1.txt",
        "Exposures_1x1.txt",
    ]
    assert any(note.startswith("Used CAN/STATS/Deaths_1x1.txt") for note in result.manifest["notes"])


@pytest.mark.parametrize(
    ("files", "within"),
    [
        (["Mx_1x1", "Exposures_1x1"], 1e-3),
        (["Deaths_lexis", "Exposures_1x1"], 1e-4),
        (["Deaths_1x1", "Population"], 0.02),
        (["Deaths_lexis", "Population"], 0.02),
        (["Mx_1x1"], 0.01),
        (["fltper_1x1"], 0.01),
    ],
)
def test_other_sets_of_files_give_nearly_the_same_life_expectancy(files, within):
    def e65(names):
        result = project(
            [real(f"hmd/CAN/STATS/{name}.txt") for name in names],
            data__years=[1980, 2019],
            data__sexes=["female"],
            model__estimator="least_squares" if len(files) == 1 else "ml",
        )
        assert any("exposure derived" in note for note in result.manifest["notes"]) == ("Population" in names)
        return rows(result, "life_expectancy", basis="period", age=65, year=2020).best_estimate

    close(e65(files), e65(["Deaths_1x1", "Exposures_1x1"]), within)


def test_exposure_from_triangles_and_across_a_change_of_territory():
    stats = real("hmd/CAN/STATS")
    derived, given = (
        qxflow.read(*(stats / f"{name}.txt" for name in names))
        .query("sex == 'male' and age <= 90")
        .set_index(["year", "age"])
        .exposure
        for names in (["Deaths_lexis", "Population"], ["Exposures_1x1"])
    )
    gap = (derived / given - 1).abs()
    close([gap[2019].median(), gap[2019].max()], [0.0019, 0.022], relative=0.05)
    assert (
        gap[1948].median() < 0.004 and gap[1949].median() < 0.004
    )  # Newfoundland added 2.6% between the two


def test_valid_hmd_data_raise_no_error_and_few_warnings():
    result = project(
        real("hmd/2025"), data__years=[1970, 2019], model__name="lee_carter", data__ages=[0, 105]
    )
    assert result.table("checks").passed.all()
    assert (
        len(qxflow.read(real("hmd/2025/BEL.Deaths_1x1.txt")).query("year == 1916").dropna(subset="deaths"))
        == 0
    )


def test_rates_above_one_and_zero_exposure_pass():
    result = project(real("france_males.csv"), data__ages=[60, 110], data__years=[1970, 2017])
    assert result.table("checks").query("severity == 'error'").passed.all()


def test_belgium_in_the_first_world_war_is_a_gap():
    with pytest.raises(qxflow.DataError, match="1914-1918 age 0-90"):
        project(real("hmd/2025"), data__populations=["Belgium"], data__years=[1900, 1930])


def test_the_pandemic_is_found():
    assert said(project(real("hmd/2025"), data__populations=["USA"]), "shock year", "2020-2022")


@pytest.mark.parametrize(
    "name",
    [
        "hmd/CAN/STATS/Mx_1x1.txt",
        "other/chmd_ontario/Mx_1x1.txt",
        "other/usmdb/CA_bltper_1x1.csv",
        "hmd/CAN/STATS/fltper_1x1.txt",
    ],
)
def test_real_rates_are_not_taken_for_probabilities_but_their_q_is(name, tmp_path):
    assert not said(project(real(name)), "look like probabilities")
    frame = qxflow.read(real(name))[["population", "sex", "year", "age", "mx"]]
    frame.assign(mx=-np.expm1(-frame.mx)).to_parquet(tmp_path / "q.parquet")
    assert said(project(tmp_path / "q.parquet"), "look like probabilities")
