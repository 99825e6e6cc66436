"""Liabilities, and their change in money."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from qxflow.reports import charts
from qxflow.reports.document import (
    PORTFOLIO,
    Block,
    Chart,
    Section,
    Table,
    Text,
    Tiles,
    in_full,
    money,
    money_unit,
    number,
)
from qxflow.reports.headline import band_name, band_of
from qxflow.reports.portfolio.basis import interest_in_words, valuation_day
from qxflow.reports.portfolio.year_end import overlay_tables, segment_bridge, year_end_blocks, year_end_tables
from qxflow.store.manifest import has_national_data
from qxflow.store.record import Record

_NEW_DATA = "the new year of data"
_STEPS = {
    "valuation year": "the same members a year or more on",
    "members": "joiners, leavers and new amounts",
}


def totals_of(bands: pd.DataFrame) -> dict[str, Any]:
    sums = {name: float(bands[name].sum()) for name in ("members", "amount", "value", "shocked_value")}
    timed = float((bands.duration * bands.value).sum())
    return sums | {"duration": timed / sums["value"] if sums["value"] > 0 else None}


def _shock(totals: dict[str, Any]) -> str:
    change = totals["shocked_value"] - totals["value"]
    return number(change / abs(totals["value"]) if totals["value"] else None, "+.1%")


def _first_age(band: str) -> int:
    return int(band.split("-")[0])


def band_table(bands: pd.DataFrame, caption: str) -> Table:
    def row(sex: str, ages: str, of_band: pd.DataFrame) -> list[str]:
        totals = totals_of(of_band)
        figures = (in_full(totals[name], bands[name].sum()) for name in ("amount", "value"))
        return [
            sex,
            ages,
            f"{totals['members']:,.0f}",
            *figures,
            number(totals["duration"], ".1f"),
            _shock(totals),
        ]

    rows = []
    for sex, of_sex in bands.groupby("sex", sort=False):
        in_order = of_sex.sort_values("age_band", key=lambda bands: bands.map(_first_age), kind="stable")
        rows += [row(sex, ages, part) for ages, part in in_order.groupby("age_band", sort=False)]
        rows += [row(sex, "all", of_sex)] if bands.sex.nunique() > 1 else []
    columns = ["Sex", "Ages", "Members", "Amount", "Value", "Duration", "Mortality 20% lower"]
    return Table(caption, columns, [*rows, row("all", "all", bands)], 2)


def _rows(record: Record, table: str) -> pd.DataFrame:
    frame = record.frame(table) if table in record.names else pd.DataFrame({"measure": []})
    return frame[frame.measure == "liabilities"]


def _band(record: Record) -> str:
    found = _rows(record, "quantiles")
    if found.empty or len(set(band_of(record))) < 2:
        return ""
    lower, upper = found.set_index("probability").value[list(band_of(record))]
    return f"{money(lower, upper, named=False)} to {money(upper)}"


def change_in_words(record: Record) -> str:
    """Empty unless both runs have liabilities."""
    if (changes := _rows(record, "changes")).empty:
        return ""
    before, change, steps = changes.before.iloc[0], changes.change.iloc[0], _rows(record, "bridge")
    names = [_NEW_DATA if re.fullmatch(r"year \d+( \+ year \d+)*", step) else step for step in steps.step]
    # In a roll-forward, interest is the unwinding of the discount.
    names = ["discount rate" if name == "interest" else name for name in names]
    parts = steps.change.groupby(np.array(names)).sum().sort_values(key=abs, ascending=False)
    parts = parts[parts.abs() > 1e-9 * abs(before)]
    if parts.empty:
        return "Liabilities are unchanged."
    share = f" by {abs(change / before):.1%}," if before else " by"
    reasons = "; ".join(
        f"{name} {money(change, before, sign='+', named=False)}" for name, change in parts.items()
    )
    verb = "rise" if change > 0 else "fall"
    return f"Liabilities {verb}{share} {money(abs(change), before)}, of which: {reasons}."


def liability_bridge(record: Record) -> Iterator[Table]:
    for ends in _rows(record, "changes").itertuples():
        steps = [
            [
                f"{row.step}: {_STEPS[row.step]}" if row.step in _STEPS else row.step,
                in_full(row.change, ends.before, "+"),
                number(row.change / abs(ends.before) if ends.before else None, "+.2%"),
            ]
            for row in _rows(record, "bridge").itertuples()
            if row.change
        ]
        first, last = (
            [name, in_full(value, ends.before), ""]
            for name, value in (("before", ends.before), ("after", ends.after))
        )
        yield Table(
            "Liabilities, step by step", ["Step", "Value", "Of the earlier value"], [first, *steps, last]
        )


def change_blocks(record: Record) -> Iterator[Block]:
    for ends in _rows(record, "changes").itertuples():
        steps = _rows(record, "bridge").query("change != 0")
        size, name = money_unit(10 * max([abs(ends.change), *steps.change.abs()]))
        form = "+,.2f" if abs(ends.before) >= 10_000 else "+,.4f"
        figure = charts.waterfall(list(steps.step), list(steps.change / size), name or "money", form)
        yield Chart("bridge_liabilities", "Liabilities", figure, covers=PORTFOLIO)
    yield from liability_bridge(record)
    yield from segment_bridge(record)


def summary_table(record: Record) -> Iterator[Table]:
    if "liabilities" not in record.names:
        yield from overlay_tables(record)
        return
    totals, band = totals_of(record.frame("liabilities")), _band(record)
    columns = ["Members", "Value", *([band_name(record)] if band else []), "Duration", "Mortality 20% lower"]
    row = [
        f"{totals['members']:,.0f}",
        money(totals["value"]),
        *([band] if band else []),
        number(totals["duration"], ".1f"),
        _shock(totals),
    ]
    yield Table(f"Liabilities on {valuation_day(record)}, {interest_in_words(record)}", columns, [row], 0)
    yield from year_end_tables(record)
    yield from liability_bridge(record)


def _trend(record: Record) -> str:
    if "scale" in record.manifest["study"].get("basis", {}):
        return "with the given scale"
    population = record.frame("liabilities").population[0]
    return f"with the trend of {population}" if has_national_data(record.manifest) else "on the given table"


def _band_covers(record: Record) -> str:
    by_chance = record.manifest["study"]["valuation"].get("chance")
    risks = {
        "the national trend": has_national_data(record.manifest),
        "the base table's error of estimation": "base_table" in record.names,
        "the chance in the members' own deaths": by_chance,
    }
    *others, last = (risk for risk, is_in in risks.items() if is_in)
    left_out = (
        "all risks of interest and indexation."
        if by_chance
        else "all risks of interest and indexation, and the chance in the members' own deaths. "
        "That matters in a small fund: to include it, set valuation.chance."
    )
    return (
        f"The quantiles allow for {', '.join(others)}{' and ' * bool(others)}{last}. They leave out "
        f"{left_out}"
    )


def liability_card(record: Record, with_change: bool = True) -> Iterator[Section]:
    if "liabilities" not in record.names:
        return
    totals, band = totals_of(record.frame("liabilities")), _band(record)
    rate = interest_in_words(record)
    tiles = [
        ("Best estimate", money(totals["value"]), f"{band_name(record)}: {band}" if band else rate, ""),
        ("Duration", number(totals["duration"], ".1f"), f"years, {rate}", ""),
        (
            "Mortality 20% lower",
            _shock(totals),
            money(totals["shocked_value"] - totals["value"], totals["value"], "+"),
            "",
        ),
        ("Members", f"{totals['members']:,.0f}", _trend(record), ""),
    ]
    blocks: list[Block] = [Tiles(tiles)]
    yield Section(
        f"The portfolio's liabilities on {valuation_day(record)}",
        blocks + [Text(words, style="lead") for words in [change_in_words(record)] if words and with_change],
        "wide",
    )


def _in_unit(quantity: str, unit: str) -> str:
    return f"{quantity} ({unit})" if unit else quantity


def liability_section(record: Record) -> Section:
    if "liabilities" not in record.names:
        return Section("Overlays", list(overlay_tables(record)))
    bands, flows = record.frame("liabilities"), record.frame("cash_flows")
    flows = flows.groupby(["sex", "year"], sort=False, as_index=False).amount.sum()
    size, name = money_unit(flows.amount.abs().max())
    traces = [
        charts.bars(sex, of_sex.year, of_sex.amount / size, charts.SEX_COLOURS[sex])
        for sex, of_sex in flows.groupby("sex", sort=False)
    ]
    blocks: list[Block] = [
        *year_end_blocks(record),
        Chart(
            "cash_flows",
            "Expected payments, by the member's sex",
            charts.figure(traces, "Year", _in_unit("Payments", name), barmode="stack"),
            covers=PORTFOLIO,
        ),
    ]
    by_age = bands.groupby(["sex", "age_band"], sort=False, as_index=False).value.sum()
    size, name = money_unit(by_age.value.abs().max())
    ages = sorted(set(bands.age_band), key=_first_age)
    traces = [
        charts.bars(sex, of_sex.age_band, of_sex.value / size, charts.SEX_COLOURS[sex])
        for sex, of_sex in by_age.groupby("sex", sort=False)
    ]
    figure = charts.figure(
        traces, "Age", _in_unit("Value", name), xaxis={"type": "category", "categoryarray": ages}
    )
    blocks += [
        Chart("liabilities", "Value by age", figure, covers=PORTFOLIO),
        band_table(bands, "By sex and age"),
    ]
    if len(found := _rows(record, "quantiles")):
        total = bands.value.sum()
        rows = [
            [
                f"{100 * r.probability:.4g}%",
                in_full(r.value, total),
                number((r.value - total) / abs(total) if total else None, "+.1%"),
            ]
            for r in found.itertuples()
        ]
        blocks += [
            Table(
                "The total along the simulated paths",
                ["Quantile", "Value", "Against the best estimate"],
                rows,
            ),
            Text(_band_covers(record), style="aside"),
        ]
    return Section("Liabilities", blocks)
