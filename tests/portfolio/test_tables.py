"""Base tables, scales and curves: what they may look like, and what they must mean."""

import re

import numpy as np
import openpyxl
import pandas as pd
import pytest

from tests.helpers import close
from tests.portfolio.files import (
    AGES,
    MAN_65,
    QX,
    TABLE,
    WOMAN_65,
    annuity,
    by_age,
    following_proposals,
    lines,
    values,
)
from tests.portfolio.standards import soa, soa_file

MALE, FEMALE = QX.values()
SURVIVORS = 100_000 * np.r_[1, np.cumprod(1 - MALE)]
COUPLE = pd.DataFrame({"sex": ["male", "female"], "age": 65})


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for tab, rows in sheets.items():
        sheet = book.create_sheet(tab)
        for row in rows:
            sheet.append(row)
    del book["Sheet"]
    book.save(path)
    return path


@pytest.mark.parametrize(
    "text",
    [
        by_age("x,lx", SURVIVORS, ages=range(20, 112)),
        by_age("age,male", SURVIVORS, ages=range(20, 112)),
        by_age("age,px", 1 - MALE),
        "Central death rates\n" + by_age("age,male", -np.log1p(-np.minimum(MALE, 1 - 1e-12))),
        by_age("age,qx (%)", 100 * MALE),
        by_age("age,1000 qx", 1000 * MALE),
        by_age("age,qx (%)", MALE),
        by_age("age,qx", [f"{100 * q}%" for q in MALE]),
        "Deaths per 1,000\n" + by_age("age,male", 1000 * MALE),
        by_age("age,qx", [*MALE, 0, 0, 0], ages=range(20, 114)),
        by_age("age,qx\n,first order", MALE) + "\nSource: nobody\n",
        "Mortality table, q derived from central death rates\n" + by_age("age,male", MALE),
        by_age("age,male\n,mx", -np.log1p(-np.minimum(MALE, 1 - 1e-12))),
        by_age("Males,,,Females,\nx,qx,,x,qx", MALE, [""] * 91, AGES, FEMALE),
    ],
    ids=range(14),
)
def test_a_table_in_another_form_gives_the_same_value(text, write):
    found = values("man.csv", write(text))
    assert not found.said
    close(found.result, [MAN_65], 1e-9)


@pytest.mark.parametrize("header", ["x,qx,qy", "age,qx male,qx female", "x/y,Males (‰),Females (‰)"])
def test_each_sex_gets_its_own_column(header, write):
    unit = 1000 if "‰" in header else 1
    close(values(COUPLE, write(by_age(header, unit * MALE, unit * FEMALE))).result, [MAN_65, WOMAN_65], 1e-9)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (by_age("age,qx", 1 - MALE), "fall with age"),
        (by_age("age,qx", SURVIVORS[:-1] / 100_000), "fall with age"),
        (by_age("age,qx", np.linspace(0.1, 0.01, len(AGES))), "fall with age"),
        (by_age("age,qx", MALE / 100), "life expectancy at 65 of"),
        (by_age("age,qx", np.minimum(MALE[:41] * 100, 0.99), ages=AGES[:41]), "lacks|above a fifth"),
        (by_age("age,qx", np.where(AGES == 70, 1, MALE)), "q is 1 at age 70"),
        (by_age("age,lx", np.where(AGES == 70, 1e5, SURVIVORS[:-1])), "do not at age 70"),
        ("Lapse rates\n" + by_age("age,male", MALE), "no mortality table"),
        ("Scale MP-2021, males\n" + by_age("age,2020,2021", MALE / 10, MALE / 10), "is an improvement scale"),
        ("Annuitants, women\n" + by_age("age,qx", FEMALE), "lacks a sex"),
        (by_age("age,qx", np.where(AGES == 100, "#REF!", MALE)), "line 82, column 'qx'.*#REF!"),
        (by_age("age,qx", np.where(AGES >= 100, "#N/A", MALE)), "line 82, .*#N/A"),
        (TABLE[:-6], "line 92: the row is short"),
    ],
    ids=range(13),
)
def test_what_is_no_base_table_is_refused(text, words, write):
    found = values("man.csv", write(text))
    assert found.result is None and re.search(words, found.said), found


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (by_age("age,qx", np.where(AGES == 70, MALE / 10, MALE)), "at age 70 .* slip"),
        (by_age("age,qx", np.where(AGES > 100, 0, MALE)), "q is 0 from age 101 on"),
        (by_age("age,qx", np.r_[np.full(90, 0.001), 1]), "life expectancy at 65 of 4"),
        (by_age("age,qx", MALE) + "e65,17.2\n", "line 93: it holds a number but no age"),
    ],
    ids=range(4),
)
def test_an_odd_table_is_valued_with_a_warning(text, words, write):
    found = values("man.csv", write(text))
    assert found.result and re.search(words, found.said), found


@pytest.mark.parametrize(
    ("header", "unit"), [("Premiums per 1,000\nage,qx", 1), ("age,qx (%)", 1), ("age,qx (%)", 100)]
)
def test_a_table_for_working_ages_is_divided_only_if_its_numbers_need_it(header, unit, write):
    cover = pd.DataFrame({"sex": ["male"], "age": 40, "product": "term_assurance", "term": 10})
    found = values(cover, write(by_age(header, unit * MALE[:31], ages=AGES[:31])))
    close(found.result, values(cover, "table.csv").result, 1e-12)


def test_a_title_that_only_mentions_birth_is_no_proof(write):
    table = by_year(range(1950, 2101), lambda year: 0.99 ** (year - 2025))
    right = values("man.csv", {"path": write(table), "years_of": "calendar"})
    assert values("man.csv", write("For a year of birth, read along the diagonal\n" + table)) == right
    assert "years_of" in values("man.csv", write("Generational mortality\n" + table)).said


def test_a_curve_by_months(write):
    months = lines("months,spot", *(f"{month},{month / 3000}" for month in range(1, 121)))
    found = values("man.csv", "table.csv", interest=write(months))
    years = lines("term,spot", *(f"{year},{year / 250}" for year in range(1, 11)))
    close(found.result, values("man.csv", "table.csv", interest=write(years)).result, 1e-9)


def by_year(years, factor):
    columns = [np.where(MALE == 1, 1, MALE * factor(year)) for year in years]
    return by_age(",".join(["age", *map(str, years)]), *columns)


def test_after_its_last_year_a_table_stands_still(write):
    found = values("man.csv", write(by_year([2018, 2019, 2020], lambda year: 1.07 ** (year == 2020) / 1.07)))
    close(found.result, [MAN_65], 1e-9)
    assert "It ends in 2020" in found.said


def test_a_year_without_deaths_at_an_age_does_not_last(write):
    found = values("man.csv", write(by_year([2019, 2020], lambda year: (AGES != 70) | (year == 2020))))
    close(found.result, [MAN_65], 1e-9)


@pytest.mark.parametrize(
    ("title", "hints"),
    [("By year of birth\n", {}), ("Cohort table\n", None), ("", {"years_of": "birth"})],
)
def test_a_table_by_year_of_birth_is_read_down_a_column(title, hints, write):
    path = write(title + by_year(range(1955, 1966), lambda year: 0.98 ** (year - 1960)))
    points = pd.DataFrame({"sex": "male", "age": [65, 62]})
    if hints is None:
        found = following_proposals(lambda table: values(points, table), path)
    else:
        found = values(points, {"path": path} | hints)
    close(found.result, [MAN_65, annuity(MALE[AGES >= 62] * 0.98**3)], 1e-9)
    assert not found.said
    table = {"path": path, "years_of": "birth"}
    assert (
        "line 2: the table is for those born in 1955-1965" in values(points.assign(age=[65, 80]), table).said
    )
    assert "Remove base_year" in values(points, table, base_year=2020).said


def test_the_soa_s_table_by_generation_is_read_by_year_of_birth():
    cohort = soa(1578).query("year == 1960 and age >= 65").qx.to_numpy()
    close(
        values(COUPLE[:1], soa_file(1578)).result,
        [cohort @ 1.03 ** -np.arange(len(cohort)) / cohort[0]],
        1e-9,
    )


@pytest.mark.parametrize(("part", "number"), [("Healthy Annuitant", 1), ("disabled retiree", 2), (2, 1)])
def test_one_table_of_several_is_chosen_by_name_or_position(part, number):
    rates = soa(3123, table=number).query("age >= 65").qx
    close(values(COUPLE[:1], {"path": soa_file(3123), "part": part}).result, [annuity(rates)], 1e-9)
    assert "lacks a sex" in values(COUPLE[1:], {"path": soa_file(3123), "part": part}).said


def test_a_select_table_leads_to_its_ultimate_rates():
    found = following_proposals(lambda table: values(COUPLE[:1], table), soa_file(1076))
    close(found.result, [annuity(soa(1076, table=1).query("age >= 65").qx)], 1e-9)
    assert "1 'Employee', 2 'Healthy Annuitant', 3 'Disabled Retiree'" in values(COUPLE, soa_file(3123)).said


def test_a_blend_serves_both_sexes(write):
    found = values(COUPLE, write("Annuitants, 80% Male\n" + by_age("age,qx", MALE)))
    close(found.result, [MAN_65, MAN_65], 1e-9)


def test_a_table_for_the_other_sex_can_be_asked_for(write):
    path = write("Males\n" + by_age("age,qx", MALE))
    assert "given for female, but is for male" in values("woman.csv", {"female": path}).said
    close(values("woman.csv", {"female": {"path": path, "columns": {"female": "qx"}}}).result, [MAN_65], 1e-9)


def test_tables_side_by_side_or_on_sheets_are_parts(write):
    path = write(
        by_age(",Loaded,,Basic,\nAge,Male,Female,Male,Female", 0.9 * MALE, 0.9 * FEMALE, MALE, FEMALE)
    )
    found = values(COUPLE, {"path": path, "part": "basic"})
    close(found.result, [MAN_65, WOMAN_65], 1e-9)
    assert not found.said
    sheets = {tab: [("age", "qx"), *zip(AGES, qx, strict=True)] for tab, qx in (("A", FEMALE), ("B", MALE))}
    close(values("man.csv", {"path": workbook("t.xlsx", **sheets), "part": 2}).result, [MAN_65], 1e-9)


def test_the_site_s_csv_of_several_tables(write):
    def part(number, description, axes, header, rows):
        about = [f"Table # ,{number}", f"Table Description:,{description}", "Scaling Factor:,0"]
        return lines(*about, f'"Row, Column (if applicable)->AxisName:",{axes}', "", header, *rows, "")

    select = part(1, "Select", "Age,Duration", "Row\\Column,1,2", ["20,0.001,0.002"])
    ultimate = part(
        2, "Ultimate", "Age", "Row\\Column,1,", [f"{x},{q}," for x, q in zip(AGES, MALE, strict=True)]
    )
    top = lines(
        'Table Name:,"Synthetic – Male"', "Table Identity:,0", "Content Type:,Insured Lives Mortality", ""
    )
    path = write((top + select + ultimate).encode("cp1252"))
    close(following_proposals(lambda table: values("man.csv", table), path).result, [MAN_65], 1e-9)


@pytest.mark.parametrize(
    "text",
    [
        by_age("Alter,Tafel", MALE),
        by_age("age,qx", 1000 * MALE),
        by_age("age,qx", 100 * MALE),
        by_age("age,qx", 100_000 * MALE),
        by_age("age,qx,qx", MALE, FEMALE),
        by_age("", MALE).lstrip(),
        "age,qx,class\n"
        + "".join(by_age("", qx, [name] * 91)[1:] for name, qx in (("A", MALE), ("B", FEMALE))),
    ],
    ids=range(7),
)
def test_the_hints_proposed_for_a_table_work(text, write):
    close(following_proposals(lambda table: values("man.csv", table), write(text)).result, [MAN_65], 1e-9)


AT_3_PERCENT = {
    "percent cells and per": (lines("term,spot", "1,3.0%", "30,3.0%"), {"per": 100}),
    "percent in the header": (lines("term,spot (%)", "1,3", "30,3"), {}),
    "percent everywhere": (lines("term,spot (%)", "1,3%", "30,3%"), {"per": 100}),
    "percent in the title": (lines("Zero rates in percent", "maturity;rate", "1;3,0", "30;3,0"), {}),
    "where": (lines("currency,term,spot", "EUR,1,0.03", "USD,1,0.05"), {"where": {"currency": "eur"}}),
}


@pytest.mark.parametrize("form", AT_3_PERCENT)
def test_a_curve_is_divided_once(form, write):
    text, hints = AT_3_PERCENT[form]
    found = values("man.csv", "table.csv", interest={"path": write(text)} | hints)
    close(found.result, [MAN_65], 1e-9)
    assert not found.said


def test_small_rates_under_a_percent_sign(write):
    small = values("man.csv", "table.csv", interest=write(lines("term,spot (%)", "1,0.2", "30,0.2")))
    close(small.result, [annuity(MALE[AGES >= 65], 0.002)], 1e-9)
    path = write(lines("term,spot (%)", "1,0.03", "30,0.03"))
    close(
        following_proposals(lambda curve: values("man.csv", "table.csv", interest=curve), path).result,
        [MAN_65],
        1e-9,
    )
    book = openpyxl.load_workbook(workbook("c.xlsx", curve=[("term", "spot (%)"), (1, 0.03)]))
    book.active["B2"].number_format = "0.0%"
    book.save("c.xlsx")
    for hints in ({}, {"per": 100}):
        close(values("man.csv", "table.csv", interest={"path": "c.xlsx"} | hints).result, [MAN_65], 1e-9)
    book.active["B2"] = 0.2
    book.save("c.xlsx")
    assert values("man.csv", "table.csv", interest={"path": "c.xlsx", "per": 100}) == small


def test_a_workbook_as_eiopa_lays_it_out(write):
    def sheet(rate):
        parameters = [(None, name, 20, 50) for name in ("Coupon_freq", "LLP", "Convergence", "UFR", "alpha")]
        codes = (None, None, "EUR_31_12_2024_SWP_LLP_20", "GB_31_12_2024_OIS_LLP_50")
        rates = [(None, term, rate, 0.045) for term in range(1, 151)]
        return [(), (None, "Main menu", "Euro", "United Kingdom"), codes, *parameters, (None, "VA"), *rates]

    path = workbook(
        "e.xlsx", Main_Menu=[("Contents",)], RFR_spot_no_VA=sheet(0.03), RFR_spot_with_VA=sheet(0.04)
    )
    found = following_proposals(lambda curve: values("man.csv", "table.csv", interest=curve), path)
    close(found.result, [MAN_65], 1e-9)
    hints = {"path": path, "sheet": "RFR_spot_with_VA", "columns": {"spot": "United Kingdom"}}
    found = values("man.csv", "table.csv", interest=hints)
    close(found.result, [annuity(MALE[AGES >= 65], 0.045)], 1e-9)
    assert not found.said


@pytest.mark.parametrize(
    ("keys", "text", "words"),
    [
        ("interest", lines("term,spot", "6M,0.01", "1,0.02", "2,0.03"), "line 2, column 'term'"),
        ("interest", lines("term,spot", "1,0.02", "1,0.03"), "line 2, 3.*given twice"),
        ("interest", lines("Forward rates", "term,rate", "1,0.02", "2,0.03"), "no spot rates"),
        ("interest", lines("1,0.01", "term,spot", "2,0.02", "3,0.03"), "line 1: a row of data stands above"),
        ("scale", "Death probabilities\n" + by_age("age,male", MALE / 10), "Give an improvement scale"),
        ("scale", by_age("age,male", MALE), "no yearly improvements"),
    ],
    ids=range(6),
)
def test_what_is_no_curve_or_scale_is_refused(keys, text, words, write):
    found = values("man.csv", "table.csv", base_year=2020, **{keys: write(text)})
    assert found.result is None and re.search(words, found.said), found
