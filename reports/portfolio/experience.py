"""A portfolio's experience, and the base table made from it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from qxflow._errors import month_of
from qxflow.models.portfolio.comparison import FAILS_FIT, SIGNIFICANT, interval
from qxflow.reports import charts
from qxflow.reports.charts import SEX_COLOURS
from qxflow.reports.document import PORTFOLIO, Block, Bullets, Chart, Section, Table, Text, number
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
_SHOCK = "shock year, not fitted"


def _ratio(row: pd.Series) -> str:
    return f"{row.ratio:.1%} ({row.lower:.1%} to {row.upper:.1%})"


def _comparison(rows: pd.DataFrame, caption: str, label: str, folded: bool = False) -> Table:
    cells = [
        [
            row.sex,
            row.weight,
            *([f"{row.level} ({_SHOCK})" if row.shock else row.level] if label else []),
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
        totals, cells = (
            record.frame("actual_expected").query("by == 'total'"),
            record.frame("portfolio_exposure"),
        )
        left_out = cells.deaths[~cells.used].sum()
        note = f"{left_out:,.0f} more deaths lie outside the fitted years and ages." * bool(left_out)
        yield replace(_comparison(totals, "The portfolio's deaths against the standard", ""), note=note)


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
            f"against {standard}. The fit, by {settings['weight']}, is {_FITS[settings['fit']]}. "
            f"{_CREDIBILITY[settings['credibility']]} The result is the base table for "
            f"{month_of(tables.date[0])}, the middle of the expected deaths."
        ),
        *experience_table(record),
    ]
    ratios = _with_shock_years(ratios, _shock_years(cells, settings.get("ages")))
    chosen = ratios[(ratios.weight == settings["weight"]) & ratios.sex.isin(used.sex)]
    blocks += _ratio_charts(chosen, settings["weight"])
    for sex, part in tables.groupby("sex", sort=False):
        blocks.append(_table_chart(sex, part, used[used.sex == sex], settings["weight"]))
    for by, part in ratios[~ratios.by.isin(["total", "age"])].groupby("by", sort=False):
        label = {"age_band": "Ages", "policy_year": "Policy year"}.get(by, by.capitalize())
        blocks.append(
            _comparison(
                part, f"Actual against expected, by {label.lower()}", label, folded=by in ("age_band", "year")
            )
        )
    return Section("Experience", [*blocks, *_graduation(record.frame("graduation"))])


def _shock_years(cells: pd.DataFrame, ages: Sequence[int] | None) -> pd.DataFrame:
    """Make rows like those of `actual_expected` for the years that were left out of the fit."""
    wanted = cells.age.between(*ages or (0, np.inf)) & (cells.expected > 0)
    cells = cells[wanted & cells.year.notna() & ~cells.year.isin(cells.year[cells.used])]
    if cells.sex.nunique() > 1 and "total" not in set(cells.sex):
        cells = pd.concat([cells, cells.assign(sex="total")])
    force = cells.expected / cells.exposure
    parts = [cells.assign(weight="lives", actual=cells.deaths, squares=cells.expected)]
    if "amount_deaths" in cells:
        by_amounts = {"expected": cells.amount_exposure * force, "squares": cells.amount2_exposure * force}
        parts.append(cells.assign(weight="amounts", actual=cells.amount_deaths, **by_amounts))
    keys = ["weight", "sex", "year"]
    sums = pd.concat(parts).groupby(keys, as_index=False)[["actual", "expected", "squares"]].sum()
    sums = sums[sums.expected > 0]
    lower, upper = interval(
        sums.actual.to_numpy(), sums.expected.to_numpy(), (sums.squares / sums.expected).to_numpy()
    )
    levels = sums.year.astype(int).astype(str)
    return sums.assign(by="year", level=levels, ratio=sums.actual / sums.expected, lower=lower, upper=upper)


def _with_shock_years(ratios: pd.DataFrame, shocks: pd.DataFrame) -> pd.DataFrame:
    years = pd.concat(
        [ratios[ratios.by == "year"].assign(shock=False), shocks.assign(shock=True)], ignore_index=True
    )
    years = years.assign(block=years.groupby(["weight", "sex"], sort=False).ngroup()).sort_values(
        ["block", "level"]
    )
    return pd.concat([ratios[ratios.by != "year"].assign(shock=False), years], ignore_index=True)


def _ratio_charts(ratios: pd.DataFrame, weight: str) -> Iterator[Chart]:
    for by, name, axis in (("age_band", "age", "Age (middle of a five-year band)"), ("year", "year", "Year")):
        found = ratios[ratios.by == by]
        # A few deaths would flatten all the rest. A shock year's interval is wide because its ratio is high.
        shown = found[
            found.upper - found.lower < 1.2 * found.ratio.where(found.shock, 0).clip(found.ratio.median())
        ]
        traces = []
        for sex, rows in shown.groupby("sex", sort=False):
            x = rows.level.str.extract(r"(\d+)")[0].astype(int) + 2 * (by == "age_band")
            colour, shock = SEX_COLOURS[sex], rows.shock
            traces += charts.band(f"{sex} 95%", x, rows.lower, rows.upper, colour)
            traces.append(charts.line(sex, x, rows.ratio.mask(shock), colour, mode="lines+markers"))
            if shock.any():
                label = f"{sex}, {_SHOCK}"
                traces.append(charts.points(label, x[shock], rows.ratio[shock], colour, "circle-open", 8))
        if shown.level.nunique() > 1:
            figure = charts.figure(
                traces,
                axis,
                "Actual over expected",
                yaxis={"tickformat": ".0%"},
                xaxis={"tickformat": "d"},
                shapes=charts.marker_line("y", 1),
            )
            title = f"Actual over expected deaths by {name}, in {weight}, with 95% intervals"
            title += ". Those with few deaths are in the table only" if len(shown) < len(found) else ""
            yield Chart(f"actual_expected_{by}", title, figure, covers=PORTFOLIO)


def _table_chart(sex: str, tables: pd.DataFrame, cells: pd.DataFrame, weight: str) -> Chart:
    prefix, colour = "amount_" * (weight == "amounts"), SEX_COLOURS[sex]
    sums = cells.groupby("age")[[f"{prefix}deaths", f"{prefix}exposure"]].sum()
    crude = -np.expm1(-sums.iloc[:, 0] / sums.iloc[:, 1])
    crude = crude[crude > 0]
    of_class = tables[
        (tables.group == "")
        & tables.age.between(crude.index.min() - 5, crude.index.max() + 10)
        & (tables.qx < 1)
    ]
    traces = [
        *charts.band("95%", of_class.age, of_class.lower, of_class.upper, colour),
        charts.points("crude", crude.index, crude, colour),
        charts.line("base table", of_class.age, of_class.qx, colour),
        charts.line("standard", of_class.age, of_class.standard_qx, "#000000", "dash"),
    ]
    return Chart(
        f"base_table_{sex}",
        f"The base table, {sex}, with its 95% interval",
        charts.figure(traces, "Age", "q", log=True),
        covers=PORTFOLIO,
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


def unlisted_failures(record: Record) -> list[str]:
    """Word the failed tests of the fit in a run of a release that did not warn of them."""
    if "graduation" not in record.names or any(FAILS_FIT in text for text in record.manifest["warnings"]):
        return []
    rows = record.frame("graduation")
    return [
        f"{sex} experience: {FAILS_FIT} {' '.join(tests.message)} Run the study again for the ages."
        for sex, tests in rows[rows.p_value < SIGNIFICANT].groupby("sex", sort=False)
    ]
