"""An ordinary file gives the same table as a clean one. An ambiguous one gets a message."""

import gzip
import zipfile

import numpy as np
import pandas as pd
import pytest

import qxflow
from qxflow.data_contracts import limits
from tests.helpers import close, lee_carter_world, project, said, saved

CLEAN = lee_carter_world(["NA", "NO"], ["male", "female"], (0, 4), (2001, 2004), exposure=123456789.25)
CLEAN["deaths"] += 0.5
KEYS = ["population", "sex", "year", "age"]
CSV = CLEAN.to_csv(index=False)


def same(frame, expected=CLEAN, columns=("deaths", "exposure")):
    found, expected = (own.sort_values(KEYS)[[*KEYS, *columns]] for own in (frame, expected))
    assert found.to_numpy().tolist() == expected.to_numpy().tolist()


def formatted(style, **options):
    return CLEAN.assign(**{name: CLEAN[name].map(style) for name in ("deaths", "exposure")}).to_csv(
        index=False, **options
    )


def continental(value):
    return f"{value:,.2f}".translate(str.maketrans(",.", ".,"))


def across(**options):
    wide = CLEAN.pivot(index=["population", "year", "age"], columns="sex", values=["deaths", "exposure"])
    return wide.set_axis([f"{sex} {measure}" for measure, sex in wide.columns], axis=1).to_csv(**options)


TEXTS = {
    "byte-order mark": CSV.encode("utf-8-sig"),
    "utf-16": CSV.encode("utf-16"),
    "utf-16 without a mark": CSV.encode("utf-16-be"),
    "code page": f"Décès et exposition\n{CSV}".encode("cp1252"),
    "gzip": gzip.compress(CSV.encode()),
    "crlf": CSV.replace("\n", "\r\n"),
    "cr": CSV.replace("\n", "\r"),
    "tabs": CSV.replace(",", "\t"),
    "spaces": CSV.replace(",", "   "),
    "padded": CSV.replace(",", " , "),
    "quoted": CLEAN.to_csv(index=False, quoting=1),
    "row numbers": CLEAN.to_csv(),
    "trailing separators": CSV.replace("\n", ",,\n"),
    "decimal comma": "sep=;\n" + CLEAN.to_csv(index=False, sep=";", decimal=","),
    "thousands commas": formatted("{:,.2f}".format),
    "thousands points": formatted(continental, sep=";"),
    "quoted decimal commas": formatted(continental),
    "thousands spaces": formatted(lambda value: continental(value).replace(".", "\u00a0"), sep=";"),
    "exponents": formatted("{:.12E}".format),
    "titles, blanks, totals and notes": "Deaths, by age, and year\n\n"
    + CSV.replace("\nNO", "\n\n,,,,,\nNO", 1)
    + "NO,male,2001,Total,5,5\nTotal,,,,9,9\n\nSource: nobody\n",
    "repeated header": CSV.replace("\nNO", f"\n{CSV.splitlines()[0]}\nNO", 1),
    "upper case": CSV.upper(),
    "letters for sexes": CSV.replace("female", "F").replace("male", "M"),
    "reordered": CLEAN.iloc[::-1, ::-1].to_csv(index=False),
    "years as decimals": CLEAN.astype({"year": float, "age": float}).to_csv(index=False),
    "sexes across": across(),
    "years across": CLEAN.melt(KEYS)
    .pivot(index=["population", "sex", "variable", "age"], columns="year", values="value")
    .to_csv(),
}


@pytest.mark.parametrize("form", TEXTS)
def test_text_tables(form, tmp_path):
    content = TEXTS[form]
    (tmp_path / "table.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    same(qxflow.read(tmp_path / "table.csv"))


def test_parquet_excel_and_our_own_data_table(tmp_path):
    same(qxflow.read(saved(CLEAN.astype({"sex": "category", "year": "int16"}), tmp_path)))
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        pd.DataFrame({"Read me": ["Nothing here"]}).to_excel(book, sheet_name="notes")
        for sex, own in CLEAN.groupby("sex"):
            own.drop(columns="sex").to_excel(book, sheet_name=f"{sex}s", startrow=3, startcol=1, index=False)
    same(qxflow.read(tmp_path / "book.xlsx"))
    for name in ("again.parquet", "again.csv"):
        same(qxflow.read(saved(qxflow.read(tmp_path / "book.xlsx"), tmp_path, name)))


def test_hints_settle_what_cannot_be_inferred(tmp_path):
    own = CLEAN.query("population == 'NO' and sex == 'male'")
    path = saved(own[["year", "age", "deaths"]].set_axis(["t", "x", "n"], axis=1), tmp_path, "n.csv")
    with pytest.raises(qxflow.DataError, match="columns = "):
        qxflow.read(path)
    hints = {"columns": {"year": "t", "age": "x", "value": "n"}, "population": "NO", "sex": "male"}
    with pytest.raises(qxflow.DataError, match="kind = "):
        qxflow.read(path, **hints)
    same(qxflow.read(path, **hints, kind="deaths"), own, ["deaths"])


HEAD = "population;sex;year;age;deaths\n"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEAD + "A;male;2000;0;1.234\nA;male;2000;1;99\n", "line 2.*decimal = "),
        (HEAD + "A;male;2000;0;1.5\nA;male;2000;1;2,5\n", "line 3.*decimal mark"),
        (HEAD + "A;male;2000;0;12 deaths\n", "line 2, column 'deaths'.*not a number"),
        (HEAD + "A;male;2000;0;inf\n", "not a number"),
        (HEAD + "A;1;2000;0;5\n", "line 2, column 'sex'"),
        (HEAD + "A;male;2000;04-Jan;5\n", "line 2, column 'age'"),
        (HEAD + "A;male;2000;0;5\n;male;2000;1;5\n", "line 3, column 'population' is empty"),
        (HEAD + "A;male;2000-2004;0;5\n", "multi-year"),
        (HEAD + "A;male;2000;0;5\nA;male;2000;0;6\n", "duplicate cells: 2000 age 0"),
        (HEAD.replace(";", ",") + "A,male,2000,0,5,25\n", "6 cells under 5"),
        ("year;age;deaths;Deaths\n2000;0;1;2\n", "mean the same"),
        (
            "year;age;deaths;population\n" + "".join(f"2000;{age};1;{900 + age}\n" for age in range(40)),
            "holds counts",
        ),
        (HEAD, "no rows"),
        ("", "empty"),
        ("<!DOCTYPE html><html>Log in</html>", "login page"),
    ],
)
def test_an_ambiguous_or_broken_table_is_explained(text, message, tmp_path):
    (tmp_path / "table.csv").write_text(text)
    with pytest.raises(qxflow.DataError, match=message):
        qxflow.read(tmp_path / "table.csv")


def test_the_decimal_hint_settles_a_thousand(tmp_path):
    (tmp_path / "table.csv").write_text(HEAD + "A;male;2000;0;1.234\n")
    assert [qxflow.read(tmp_path / "table.csv", decimal=mark).deaths[0] for mark in ".,"] == [1.234, 1234]


@pytest.mark.parametrize(
    "content",
    [
        b"PK\x03\x04 cut",
        b"\x1f\x8b cut",
        b"PAR1 cut",
        b"\xd0\xcf\x11\xe0 old",
        bytes(range(256)),
        b"\xff\xfea",
    ],
)
def test_damaged_files_give_an_error_and_no_traceback(content, tmp_path):
    (tmp_path / "deaths.csv").write_bytes(content)
    with pytest.raises(qxflow.DataError, match=r"deaths\.csv"):
        qxflow.read(tmp_path / "deaths.csv")


def test_a_guessed_code_page_is_said_and_can_be_set(tmp_path):
    (tmp_path / "t.csv").write_bytes(lee_carter_world(["Łódź"]).to_csv(index=False).encode("cp1250"))
    assert said(project(tmp_path / "t.csv"), "Windows-1252", "encoding")
    with pytest.warns(UserWarning, match="Windows-1252"):
        qxflow.read(tmp_path / "t.csv")
    assert set(qxflow.read(tmp_path / "t.csv", encoding="cp1250").population) == {"Łódź"}


@pytest.fixture(scope="module")
def hmd(synthetic):
    return {item: (synthetic / f"SYN_ISLE.{item}_1x1.txt").read_text() for item in ("Deaths", "Exposures")}


def bulk(text):
    title, blank, header, *lines = text.splitlines()
    return "\n".join(
        [title.partition(", ")[2], blank, f"PopName {header}", *(f"SYN_ISLE {line}" for line in lines)]
    )


LAYOUTS = {
    "by country": ("SYN_ISLE/STATS/{}_1x1.txt", str),
    "gzip": ("SYN_ISLE.{}_1x1.txt.gz", lambda text: gzip.compress(text.encode())),
    "notepad": ("SYN_ISLE.{}_1x1.txt", lambda text: text.replace("\n", "\r\n").encode("utf-16")),
    "no title": ("SYN_ISLE.{}.txt", lambda text: text.split("\n", 2)[2]),
    "tabs": (
        "SYN_ISLE.{}_1x1.txt",
        lambda text: "\n".join("\t".join(line.split()) for line in text.splitlines()),
    ),
    "by statistic": ("all/{0}_1x1/{0}_1x1.txt", bulk),
}


@pytest.mark.parametrize("zipped", [False, True])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_hmd_layouts(layout, zipped, hmd, synthetic, tmp_path):
    pattern, change = LAYOUTS[layout]
    folder = tmp_path / "data"
    for item, text in hmd.items():
        path, content = folder / pattern.format(item), change(text)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    (folder / "readme.txt").write_text("Downloaded last year, by age and sex.")
    if zipped:
        with zipfile.ZipFile(tmp_path / "data.zip", "w") as archive:
            for path in folder.rglob("*.*"):
                archive.write(path, path.relative_to(folder))
    same(qxflow.read(tmp_path / "data.zip" if zipped else folder), qxflow.read(*synthetic.glob("SYN_ISLE*")))


def test_a_title_tells_renamed_files_apart(hmd, tmp_path):
    for name, item in (("a.txt", "Exposures"), ("NET_b.txt", "Deaths")):
        (tmp_path / name).write_text(hmd[item].replace("Little Isle (synthetic)", "Netherlands"))
    frame = qxflow.read(tmp_path)
    assert set(frame.population) == {"NLD"} and (frame.deaths < frame.exposure)[frame.age < 90].all()
    assert frame.age_width[frame.age == 110].isna().all()


def test_a_file_that_is_cut_short_is_refused(hmd, tmp_path):
    (tmp_path / "Deaths_1x1.txt").write_text(hmd["Deaths"][:5000].rsplit(None, 2)[0])
    with pytest.raises(qxflow.DataError, match="cut short"):
        qxflow.read(tmp_path / "Deaths_1x1.txt")


def eurostat(folder, name, years, value, form):
    ages = {"TOTAL": 0, "Y_LT1": 0, **{f"Y{age}": age for age in range(1, 100)}, "Y_OPEN": 100, "UNK": None}
    cells = [(sex, label, geo, [value(age, year) if age is not None else 0 for year in years])
             for sex in "FMT" for label, age in ages.items() for geo in ("BE", "EU27_2020")]  # fmt: skip
    if form != "sdmx":
        lines = ["freq,unit,sex,age,geo\\TIME_PERIOD\t1960 \t" + "\t".join(f"{year} " for year in years)]
        lines += [
            f"A,NR,{sex},{label},{geo}\t: \t" + "\t".join(f"{v} p" for v in values)
            for sex, label, geo, values in cells
        ]
    else:
        lines = ["DATAFLOW,LAST UPDATE,freq,unit,sex,Sex,age,Age class,geo,TIME_PERIOD,OBS_VALUE,OBS_FLAG"]
        lines += [
            f"ESTAT:{name.upper()}(1.0),01/01/25,A,NR,{sex},Some,{label},Some,{geo},{year},{v},p"
            for sex, label, geo, values in cells
            for year, v in zip(years, values, strict=True)
        ]
    if separator := {"excel tabs": "\t", "excel commas": ",", "excel semicolons": ";"}.get(form):
        lines = ['"' + line.replace("\t", '"\t', 1).replace("\t", separator) for line in lines]
    path = folder / (f"estat_{name}.tsv" if form != "sdmx" else f"download-{len(years)}.csv")
    path.write_text("\n".join(lines))
    return path


@pytest.mark.parametrize("form", ["tsv", "sdmx", "excel tabs", "excel commas", "excel semicolons"])
def test_eurostat_tops_up_later_years_under_an_alias(form, tmp_path):
    earlier = saved(lee_carter_world(["Belgium"], ["male", "female"], (0, 100)), tmp_path)
    deaths = eurostat(
        tmp_path,
        "demo_magec",
        [2014, 2015],
        lambda age, _: round(1e5 * np.exp(-10.7 + 0.095 * age)) + 1,
        form,
    )
    sizes = eurostat(
        tmp_path, "demo_pjan", [2014, 2015, 2016], lambda _, year: 100_000 + 1000 * (year - 2014), form
    )
    result = project([earlier, {"path": deaths, "top_up": True}, sizes], data__ages=[50, 90])
    data = result.table("data")
    assert set(data.population) == {"Belgium"} and set(data.exposure[data.year == 2015]) == {101_500}
    same(data[data.year < 2015], pd.read_parquet(earlier).query("50 <= age <= 90"))
    assert said(result, "disagrees", "earlier source was used")
    assert qxflow.read(deaths).query("age == 100").age_width.isna().all()


def test_a_later_source_replaces_cells_and_disagreement_is_named(tmp_path):
    frame = lee_carter_world()
    patch = frame.query("year == 2000 and age in (70, 71)").assign(deaths=5000.0, population="Atlantis")
    result = project(
        [saved(frame, tmp_path), saved(patch, tmp_path, "patch.csv")], data__aliases={"Atlantis": "A"}
    )
    close(result.table("data").query("year == 2000 and age in (70, 71)").deaths, [5000, 5000])
    assert said(result, "disagrees", "2000 age 70-71") and any(
        "replaced deaths in 2000" in note for note in result.manifest["notes"]
    )


def test_two_vintages_in_one_folder_are_ambiguous(tmp_path):
    saved(CLEAN, tmp_path, "old.csv"), saved(CLEAN.assign(deaths=CLEAN.deaths + 1), tmp_path, "new.csv")
    with pytest.raises(qxflow.DataError, match=r"List them separately in data\.sources"):
        qxflow.read(tmp_path)


def test_a_zip_cannot_write_outside_its_place(tmp_path, monkeypatch):
    (tmp_path / "inner").mkdir()
    monkeypatch.chdir(tmp_path / "inner")
    with zipfile.ZipFile("data.zip", "w") as archive:
        archive.writestr("../escaped.csv", CSV)
    same(qxflow.read("data.zip"))
    assert [path.name for path in tmp_path.rglob("*.*")] == ["data.zip"]


@pytest.mark.parametrize(
    ("limit", "name"),
    [
        ("FILE_BYTES", "t.csv"),
        ("CELLS", "t.csv"),
        ("UNZIPPED_FILE_BYTES", "t.csv.gz"),
        ("UNZIPPED_FILE_BYTES", "t.zip"),
        ("UNZIPPED_ARCHIVE_BYTES", "t.zip"),
    ],
)
def test_limits_refuse(limit, name, tmp_path, monkeypatch):
    CLEAN.to_csv(
        tmp_path / name,
        index=False,
        compression={"method": "zip", "archive_name": "t.csv"} if "zip" in name else "infer",
    )
    monkeypatch.setattr(limits, limit, 50)
    with pytest.raises(qxflow.DataError, match="above the limit"):
        qxflow.read(tmp_path / name)


@pytest.mark.parametrize("name", ["cells.csv", "cells.parquet"])
def test_a_file_with_too_many_cells_names_the_limit(tmp_path, monkeypatch, name):
    monkeypatch.setattr("qxflow.data_contracts.limits.FILE_CELLS", 100)
    with pytest.raises(qxflow.DataError, match="above the limit of 100"):
        qxflow.read(saved(lee_carter_world(), tmp_path, name))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("age,2018,2019\n60,1000,1007\n61,1110,1117\nage,2020,2021\n62,1200,1207", "second header"),
        ("Males\nage,2018,2019\n60,1000,1007\n61,1110,1117\nFemales\n60,700,707", "another sex"),
        ("year,age,deaths,exposure\n2018,60,1.000,90.000\n2018,61,1.110,89.000", "thousands"),
        ("year,age,deaths,mx\n2018,60,950,0.01111\n2018,61,1.110,0.01247", "thousands"),
        ("sex,year,age,deaths\nH,2018,60,10\nM,2018,60,7", 'H = "male", M = "female"'),
        ("sex,year,age,deaths\nFemenino,2018,60,7\nMasculino,2018,60,10", 'Masculino = "male"'),
        ("country,year,age,deaths,pop\nBE,2018,60,1000,90000", "exposure = 5"),
    ],
)
def test_what_could_be_misread_is_refused_with_sound_advice(tmp_path, text, words):
    (tmp_path / "deaths.csv").write_text(text)
    with pytest.raises(qxflow.DataError, match=words):
        qxflow.read(tmp_path / "deaths.csv")


def test_row_numbers_for_ages_are_a_warning(tmp_path):
    (tmp_path / "deaths.csv").write_text('"",2018,2019\n"1",400,410\n"2",30,31\n"3",20,21')
    with pytest.warns(UserWarning, match="row numbers"):
        qxflow.read(tmp_path / "deaths.csv")
