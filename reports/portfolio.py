"""A portfolio's experience, and the basis made from it."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from qxflow.reports import charts
from qxflow.reports.charts import SEX_COLOURS
from qxflow.reports.document import Block, Bullets, Chart, Section, Table, Text, number
from qxflow.store.manifest import valuation_year
from qxflow.store.record import Record

_FITS = {
    "level": "the standard times one factor: ln μ = a + ln μˢ",
    "power": "a power of the standard: ln μ = a + b ln μˢ",
    "brass": "Brass's relation: logit q = a + b logit qˢ",
    "whittaker": "a Whittaker-Henderson graduation of actual over expected deaths",
}
_CREDIBILITY = {
    "limited_fluctuation": "By limited fluctuation it leans on the standard, and each class on it.",
    "buhlmann_straub": "By Bühlmann-Straub each class, or else each age band, leans on the whole.",
    "none": "It is believed in full.",
}
_SHOWN_AGES = (45, 55, 65, 75, 85, 95)


def _ratio(row: pd.Series) -> str:
    return f"{row.ratio:.1%} ({row.lower:.1%} to {row.upper:.1%})"


def _comparison(rows: pd.DataFrame, caption: str, label: str, folded: bool = False) -> Table:
    cells = [
        [
            row.sex,
            row.weight,
            *([row.level] if label else []),
            f"{row.actual:,.0f}",
            f"{row.expected:,.1f}",
            _ratio(row),
        ]
        for _, row in rows.iterrows()
    ]
    labels = ["Sex", "By", *([label] if label else [])]
    return Table(
        caption, [*labels, "Actual", "Expected", "Ratio (95% interval)"], cells, len(labels), folded=folded
    )


def experience_table(record: Record) -> Iterator[Table]:
    if "actual_expected" in record.names:
        yield _comparison(
            record.frame("actual_expected").query("by == 'total'"),
            "The portfolio's deaths against the standard",
            "",
        )


def experience_section(record: Record) -> Section:
    if "actual_expected" not in record.names:
        return Section("Experience", [])
    study, ratios, cells = (
        record.manifest["study"],
        record.frame("actual_expected"),
        record.frame("portfolio_exposure"),
    )
    settings, used, tables = study["experience"], cells[cells.used], record.frame("base_table")
    standard = (
        "the study's base table"
        if "table" in study.get("basis", {})
        else f"the observed rates of {ratios.population[0]}"
    )
    blocks: list[Block] = [
        Text(
            f"{used.deaths.sum():,.0f} deaths in {used.exposure.sum():,.0f} years of exposure are held "
            f"against {standard}. "
            f"The fit, by {settings['weight']}, is {_FITS[settings['fit']]}. "
            f"{_CREDIBILITY[settings['credibility']]} "
            f"The result is the base table for {tables.date[0]:g}, where a whole number is the middle of "
            f"that year."
        ),
        *experience_table(record),
    ]
    chosen = ratios[(ratios.weight == settings["weight"]) & ratios.sex.isin(used.sex)]
    blocks += _ratio_charts(chosen, settings["weight"])
    for sex, own in tables.groupby("sex", sort=False):
        blocks.append(_table_chart(sex, own, used[used.sex == sex], settings["weight"]))
    for by, own in ratios[~ratios.by.isin(["total", "age"])].groupby("by", sort=False):
        label = "Ages" if by == "age_band" else by.capitalize()
        blocks.append(
            _comparison(
                own, f"Actual against expected, by {label.lower()}", label, folded=by in ("age_band", "year")
            )
        )
    return Section("Experience", [*blocks, *_graduation(record.frame("graduation"))])


def _ratio_charts(ratios: pd.DataFrame, weight: str) -> Iterator[Chart]:
    for by, title in (("age_band", "Age"), ("year", "Year")):
        own = ratios[ratios.by == by]
        own = own[own.upper - own.lower < 1.2 * own.ratio.median()]  # a few deaths would flatten all the rest
        traces = []
        for sex, rows in own.groupby("sex", sort=False):
            x = rows.level.str.extract(r"(\d+)")[0].astype(int) + 2 * (by == "age_band")
            traces += charts.band(f"{sex} 95%", x, rows.lower, rows.upper, SEX_COLOURS[sex])
            traces.append(charts.line(sex, x, rows.ratio, SEX_COLOURS[sex], mode="lines+markers"))
        if own.level.nunique() > 1:
            figure = charts.figure(
                traces,
                title,
                "Actual over expected",
                yaxis={"tickformat": ".0%"},
                xaxis={"tickformat": "d"},
                shapes=charts.marker_line("y", 1),
            )
            yield Chart(
                f"actual_expected_{by}",
                f"By {title.lower()} and {weight}, with 95% intervals",
                figure,
            )


def _table_chart(sex: str, tables: pd.DataFrame, cells: pd.DataFrame, weight: str) -> Chart:
    prefix, colour = "amount_" * (weight == "amounts"), SEX_COLOURS[sex]
    sums = cells.groupby("age")[[f"{prefix}deaths", f"{prefix}exposure"]].sum()
    crude = -np.expm1(-sums.iloc[:, 0] / sums.iloc[:, 1])
    crude = crude[crude > 0]
    own = tables[
        (tables.group == "")
        & tables.age.between(crude.index.min() - 5, crude.index.max() + 10)
        & (tables.qx < 1)
    ]
    traces = [
        *charts.band("95%", own.age, own.lower, own.upper, colour),
        charts.points("crude", crude.index, crude, colour),
        charts.line("base table", own.age, own.qx, colour),
        charts.line("standard", own.age, own.standard_qx, "#000000", "dash"),
    ]
    return Chart(
        f"base_table_{sex}",
        f"The base table, {sex}, with its 95% interval",
        charts.figure(traces, "Age", "q", log=True),
    )


def _graduation(rows: pd.DataFrame) -> Iterator[Block]:
    kinds, rows = {"estimate": "", "credibility": "credibility of ", "fit": ""}, rows.fillna({"message": ""})
    figures = [
        [
            r.sex,
            kinds[r.kind] + r.name.replace("_", " "),
            r.message,
            number(r.value, ".4g"),
            number(r.standard_error, ".2g"),
        ]
        for r in rows[rows.kind != "test"].itertuples()
    ]
    yield Table(
        "The fit, and its credibility", ["Sex", "Figure", "Meaning", "Value", "Standard error"], figures, 3
    )
    tests = [
        [r.sex, r.name.replace("_", " "), r.message, number(r.value, ".3g"), number(r.p_value, ".2g")]
        for r in rows[rows.kind == "test"].itertuples()
    ]
    yield Table("Tests of the fit, before credibility", ["Sex", "Test", "In words", "Value", "p"], tests, 3)
    if not tests:
        yield Bullets(["There are too few deaths to test the fit."])


def basis_table(record: Record) -> Iterator[Table]:
    if "basis" not in record.names:
        return
    year, rows = valuation_year(record.manifest), []
    for (sex, group), own in record.frame("basis").groupby(["sex", "group"], sort=False):
        now, born = (
            own[own.year == year].set_index("age").qx,
            own[(own.year - own.age == year - 65) & (own.age >= 65)],
        )
        whole = len(born) and born.age.iloc[0] == 65 and born.age.iloc[-1] >= 100
        lived = 0.5 + np.cumprod(1 - born.qx).sum() if whole else None
        rows.append(
            [sex, group or "all", *(number(now.get(age), ".5f") for age in _SHOWN_AGES), number(lived)]
        )
    columns = ["Sex", "Class", *(f"q{age}" for age in _SHOWN_AGES), "Cohort e65"]
    yield Table(f"The portfolio's basis in {year}", columns, rows, 2)
