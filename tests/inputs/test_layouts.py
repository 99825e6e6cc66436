"""Synthetic tables in the layouts of statistical offices: read back equal or refused, and never different."""

import csv
import io
from itertools import product

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qxflow
from tests.helpers import lee_carter_world, life, project, said, saved
from tests.inputs.test_forms import KEYS, eurostat
from tests.inputs.test_publishers import advised, attempt, following_advice

# Year, age, sex, deaths, the two sexes, and an age.
LANGUAGES = [
    ("year", "age", "sex", "deaths", "Males", "Females", "{} years"),
    ("Jahr", "Alter", "Geschlecht", "Gestorbene", "männlich", "weiblich", "{}-Jährige"),
    ("Année", "Âge", "Sexe", "Décès", "Hommes", "Femmes", "{} ans"),
    ("Año", "Edad", "Sexo", "Defunciones", "Hombres", "Mujeres", "{} años"),
    ("Jaar", "Leeftijd", "Geslacht", "Overledenen", "Mannen", "Vrouwen", "{}"),
]
LAYOUTS = ["long", "years across", "sexes across", "ages across", "years over sexes", "sexes over years"]
NUMBERS = [("", "."), (",", "."), ("", ","), (".", ","), ("\u00a0", ",")]


def laid_out(cells, layout, words, blank, mark, number):
    """`cells` are by sex, age and year."""
    year, age, sex, deaths, *sexes, label = words
    ages = [label.format(60 + place) for place in range(cells.shape[1])]
    years = [mark.format(2000 + place) for place in range(cells.shape[2])]
    value = {
        (s, a, y): number(cells[i, j, k])
        for i, s in enumerate(sexes)
        for j, a in enumerate(ages)
        for k, y in enumerate(years)
    }
    if blank and layout != "long":
        age = sex = ""
    if layout == "long":
        return [[sex, age, year, deaths], *([*key, own] for key, own in value.items())]
    if layout == "years across":
        return [
            [sex, age, *years],
            *([s, a, *(value[s, a, y] for y in years)] for s, a in product(sexes, ages)),
        ]
    if layout == "sexes across":
        return [
            [year, age, *sexes],
            *([y, a, *(value[s, a, y] for s in sexes)] for y, a in product(years, ages)),
        ]
    if layout == "ages across":
        return [
            [words[2], year, *ages],
            *([s, y, *(value[s, a, y] for a in ages)] for s, y in product(sexes, years)),
        ]
    pairs = list(product(years, sexes) if layout == "years over sexes" else product(sexes, years))
    upper = [above if below == pairs[0][1] else "" for above, below in pairs]
    keys = [pair[::-1] if layout == "years over sexes" else pair for pair in pairs]
    return [
        [age, *upper],
        ["", *(below for _, below in pairs)],
        *([a, *(value[s, a, y] for s, y in keys)] for a in ages),
    ]


@settings(max_examples=200)
@given(
    seed=st.integers(0, 10**6),
    layout=st.sampled_from(LAYOUTS),
    words=st.sampled_from(LANGUAGES),
    blank=st.booleans(),
    mark=st.sampled_from(["{}", "{}*", "{}-01-01"]),
    marks=st.sampled_from(NUMBERS),
    delimiter=st.sampled_from([",", ";", "\t", "xlsx"]),
    titled=st.booleans(),
    decimals=st.sampled_from([0, 0, 1, 2, 3]),
)
def test_random_tables(
    tmp_path_factory, seed, layout, words, blank, mark, marks, delimiter, titled, decimals
):
    random = np.random.default_rng(seed)
    shape = (2, *random.integers(2, 6, 2))
    cells = (1 + random.random(shape) * random.choice([9, 120, 2500, 90_000])).round(decimals)

    def number(value):
        return f"{value:,.{decimals}f}".translate(str.maketrans({",": marks[0], ".": marks[1]}))

    rows = laid_out(cells, layout, words, blank, mark, number)
    rows = [["Synthetic table"], [], *rows, [], ["Source: nobody"]] if titled else rows
    path = tmp_path_factory.mktemp("random") / "deaths.csv"
    if delimiter == "xlsx":
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        book.save(path := path.with_suffix(".xlsx"))
    else:
        csv.writer(text := io.StringIO(), delimiter=delimiter).writerows(rows)
        path.write_bytes(text.getvalue().encode(random.choice(["utf-8", "cp1252", "utf-16"])))
    frame, message = attempt(path, {})
    if frame is None and "decimal = " in message:
        frame = qxflow.read(path, decimal=marks[1])
    if frame is not None:
        places = product(["male", "female"], range(60, 60 + shape[1]), range(2000, 2000 + shape[2]))
        assert frame.set_index(["sex", "age", "year"]).deaths.to_dict() == dict(
            zip(places, cells.ravel(), strict=True)
        )
    else:
        # Two bare numbers across the top could be anything.
        assert layout == "ages across" and shape[1] == 2, message


def written(tmp_path, text, name="table.csv"):
    (tmp_path / name).write_text(text, encoding="utf-8")
    return tmp_path / name


def test_columns_by_position_serve_a_table_without_a_header(tmp_path):
    path = written(tmp_path, "2020,60,10,1000\n2020,61,11,990\n")
    frame = qxflow.read(path, columns={"year": 1, "age": 2, "deaths": 3, "exposure": 4})
    assert frame[["age", "deaths", "exposure"]].to_numpy().tolist() == [[60, 10, 1000], [61, 11, 990]]


def test_numbers_that_are_not_read_are_named(tmp_path):
    frame, message = attempt(written(tmp_path, "year,age,deaths,lives,remark\n2020,60,10,1000,none\n"), {})
    assert "'lives'" in message and "remark" not in message and "exposure" not in frame
    assert qxflow.read(tmp_path / "table.csv", **advised(message)).exposure[0] == 1000


def test_an_unknown_age_with_a_value_is_never_passed_over(tmp_path):
    with pytest.raises(qxflow.DataError, match=r"'babies' is not an age.*labels = "):
        qxflow.read(written(tmp_path, "age,2020\nbabies,12\n1,3\n", "deaths.csv"))
    assert list(following_advice(tmp_path / "deaths.csv", {}).deaths) == [12, 3]


@pytest.mark.parametrize(
    "hints",
    [{"per": 1000}, {"year": 1999}, {"sheet": "one"}, {"kind": "qx"}, {"labels": {"sex": {"1": "male"}}}],
)
def test_a_hint_without_effect_is_a_warning(hints, tmp_path):
    with pytest.warns(UserWarning, match=f"{next(iter(hints))} has no effect"):
        qxflow.read(saved(lee_carter_world(), tmp_path, "table.csv"), **hints)


def test_a_rate_that_falls_with_age_is_no_death_rate(tmp_path):
    path = written(tmp_path, "year,age,rate\n" + "".join(f"2020,{age},{2 / age}\n" for age in range(50, 90)))
    with pytest.raises(qxflow.DataError, match="falls with age"):
        qxflow.read(path)
    assert len(following_advice(path, {})) == 40


def test_a_place_is_no_sex_and_mid_year_counts_are_exposure(tmp_path):
    frame, message = attempt(
        written(tmp_path, "Population of the Isle of Man on 30 June\nage,2020\n60,900\n61,800\n"), {}
    )
    assert set(frame.sex) == {"total"} and list(frame.exposure) == [900, 800] and "mid-year" in message


@pytest.mark.parametrize("last", [85, 90])
def test_an_unmarked_open_age_is_read_as_open(last, tmp_path):
    frame = lee_carter_world(ages=(60, 100))
    summed = frame.assign(age=frame.age.clip(upper=last)).groupby(KEYS, as_index=False).sum()
    result = project(saved(summed, tmp_path))
    marked = summed.assign(age=summed.age.astype(str).replace(str(last), f"{last}+"))
    assert said(result, "looks open") and life(result) == life(project(saved(marked, tmp_path, "marked.csv")))


def test_no_exposure_is_derived_across_a_change_of_the_open_age(tmp_path):
    ages = {2003: ["89", "90", "91+"], 2004: ["89", "90+"]}
    rows = "".join(f"{year},{age},10,{300 if '+' in age else 100}\n" for year in ages for age in ages[year])
    frame = qxflow.read(written(tmp_path, "year,age,deaths,population size\n" + rows)).set_index(
        ["year", "age"]
    )
    assert frame.exposure[2003, 89] == 100 and np.isnan(frame.exposure[2003, 90])


def test_every_fifth_year_is_refused_for_that(tmp_path):
    with pytest.raises(qxflow.DataError, match="single, consecutive years"):
        project(saved(lee_carter_world().query("year % 5 == 0"), tmp_path))


def test_eurostats_confidential_cells_cohort_files_and_territories(tmp_path):
    path = eurostat(tmp_path, "demo_magec", [1984, 2015, 2016], lambda age, year: year, "tsv")
    text = path.read_text()
    path.write_text(text.replace("2016 p", ": @C"))
    assert qxflow.read(path).query("year == 2016").deaths.isna().all()
    with pytest.raises(qxflow.DataError, match="cohort"):
        qxflow.read(written(tmp_path, text, "DEMO_MAGER.tsv"))

    path.write_text(
        text.replace("2015 p", "7")
        .replace(",BE", ",FR")
        .replace("EU27_2020\t: \t1984 p\t7\t2016 p", "FX\t: \t1984\t5\t:")
        .replace("EU27_2020", "FX")
    )
    earlier = saved(lee_carter_world(["FRATNP"], ["male"]), tmp_path)
    with pytest.warns(UserWarning, match="FX ends in 2015"):
        frame = qxflow.read(earlier, {"path": path, "top_up": True}).query("sex == 'male' and age == 70")
    assert (
        set(frame.population) == {"FRATNP"}
        and frame.year.min() == 1985
        and list(frame.deaths[-2:]) == [5, 2016]
    )


XTBML = """<XTbML>
<ContentClassification><TableName>Synthetic, female</TableName></ContentClassification><Table>
<MetaData><AxisDef><AxisName>Age</AxisName></AxisDef><AxisDef><AxisName>{}</AxisName></AxisDef></MetaData>
<Values><Axis t="60"><Axis><Y t="2019">0.01</Y><Y t="2020">0.02</Y></Axis></Axis></Values></Table></XTbML>"""


def test_xtbml(tmp_path):
    frame = qxflow.read(written(tmp_path, XTBML.format("Year"), "table.xml"))
    assert frame[["sex", "year", "age", "qx"]].to_numpy().tolist() == [
        ["female", 2019, 60, 0.01],
        ["female", 2020, 60, 0.02],
    ]
    with pytest.raises(qxflow.DataError, match="select table"):
        qxflow.read(written(tmp_path, XTBML.format("Duration"), "table.xml"))


def test_a_stray_cell_far_away_is_refused_before_it_takes_all_memory(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1048576"] = "age", 1
    book.save(tmp_path / "book.xlsx")
    with pytest.raises(qxflow.DataError, match="filled area"):
        qxflow.read(tmp_path / "book.xlsx")


def test_init_and_validate_show_the_reading(command, tmp_path):
    lee_carter_world().rename(columns={"age": "Alter"}).assign(remark="none").to_csv(
        tmp_path / "t.csv", index=False
    )
    for words in (("init", "t.csv"), ("validate", "study.toml")):
        shown = " ".join(command(*words).out.split())
        assert "'Alter' as age" in shown and "left out 'remark'" in shown
