"""The monitor's report, which fits one screen."""

from collections.abc import Iterator

import pandas as pd

from qxflow.models.nowcast.running_year import ALARM_Z, BAND_Z
from qxflow.models.nowcast.weeks import name_weeks
from qxflow.reports import charts, common
from qxflow.reports.document import (
    Block,
    Bullets,
    Chart,
    Document,
    Section,
    Table,
    Text,
    Tiles,
    measure_title,
    money,
    number,
)
from qxflow.reports.verdict import attention
from qxflow.store.record import Record

_NOT_AN_ASSUMPTION = (
    "It takes the rest of the year to go as expected. That makes it partly a projection, so it can never be "
    "approved."
)


def _latest(record: Record) -> pd.DataFrame:
    return record.frame("monitor").groupby(["population", "sex"], sort=False).tail(1)


def _standing(z: float) -> str:
    return "ALARM" if abs(z) > ALARM_Z else "outside the band" if abs(z) > BAND_Z else "within the band"


def latest_word(record: Record) -> str:
    """Say in a sentence how the year stands."""
    latest = _latest(record)
    ends = sorted(zip(latest.year, latest.week, strict=True))
    week = name_weeks(ends[-1:]) + (f" (some only to {name_weeks(ends[:1])})" if ends[0] < ends[-1] else "")
    if alarms := record.manifest["review"]:
        return f"ALARM up to {week}, in {len(alarms)} of {len(latest)} series"
    outside = int((latest.z.abs() > BAND_Z).sum())
    where = f"deaths in {outside} of {len(latest)} series are outside" if outside else "deaths are within"
    return f"No alarm up to {week}: {where} the 95% band"


def _outlook(record: Record) -> pd.DataFrame:
    if "outlook" not in record.names:
        return pd.DataFrame(
            columns=["population", "sex", "measure", "age", "year", "before", "after", "change"]
        )
    outlook = record.frame("outlook")
    return outlook[
        (outlook.measure == "liabilities")
        | ((outlook.measure != "annuity") & (outlook.age == outlook.age.max()))
    ]


def monitor_tables(record: Record) -> list[Table]:
    rows = [
        [
            row.population,
            row.sex,
            name_weeks([(row.year, row.week)]),
            _standing(row.z),
            f"{row.actual:,.0f}",
            f"{row.expected:,.0f}",
            f"{row.lower:,.0f} to {row.upper:,.0f}",
            number(row.actual / row.expected - 1, "+.1%"),
            number(row.z, "+.1f"),
        ]
        for row in _latest(record).itertuples()
    ]
    columns = ["Population", "Sex", "Up to", "Standing", "Deaths", "Expected", "95% band", "Excess", "z"]
    ahead = [
        [
            row.population,
            row.sex,
            "Liabilities",
            money(row.before),
            money(row.after, row.before),
            _in_money(row),
        ]
        if row.measure == "liabilities"
        else [
            row.population,
            row.sex,
            f"{measure_title(row.measure, int(row.age))} in {row.year}",
            *map(number, (row.before, row.after)),
            number(row.change, "+.2f"),
        ]
        for row in _outlook(record).itertuples()
    ]
    titles = ["Population", "Sex", "Measure", "Approved", "Outlook", "Change"]
    outlook = Table("Outlook for the next update", titles, ahead, 3, note=_NOT_AN_ASSUMPTION)
    return [Table(latest_word(record), columns, rows, 4), *([outlook] if ahead else [])]


def _in_money(row: pd.Series) -> str:
    return f"{money(row.change, row.before, '+')} ({row.change / abs(row.before):+z.1%})"


def _tiles(record: Record) -> Iterator[Block]:
    outlook = _outlook(record)
    for population, latest in _latest(record).groupby("population", sort=False):
        tiles = [
            (
                f"Deaths to {name_weeks([(row.year, row.week)])}, {row.sex}",
                number(row.actual / row.expected - 1, "+.1%"),
                f"{row.actual:,.0f} against {row.expected:,.0f} expected: {_standing(row.z)}",
                "",
            )
            for row in latest.itertuples()
        ]
        for row in outlook[outlook.population == population].itertuples():
            if row.measure == "liabilities":
                share, amount = f"{row.change / abs(row.before):+z.1%}", money(row.change, row.before, "+")
                tiles.append(("Outlook: liabilities", share, f"{amount} on the approved value", ""))
            else:
                title = f"Outlook: {measure_title(row.measure, int(row.age)).lower()}, {row.sex}"
                detail = f"years, from {row.before:.2f} to {row.after:.2f} in {row.year}"
                tiles.append((title, number(row.change, "+.2f"), detail, ""))
        yield Tiles(tiles, population)
    if len(outlook):
        yield Text(
            f"The outlook is about how far the next update will move the figure. {_NOT_AN_ASSUMPTION}",
            style="aside",
        )


def _charts(record: Record) -> Iterator[Chart]:
    for (population, sex), rows in record.frame("monitor").groupby(["population", "sex"], sort=False):
        colour, weeks = charts.SEX_COLOURS[sex], rows.week
        lower, upper, actual = (rows[name] / rows.expected - 1 for name in ("lower", "upper", "actual"))
        traces = charts.band("95% band", weeks, lower, upper, colour)
        for side, edge in (("Lower", lower), ("Upper", upper)):
            alarm = (1 + edge) ** (ALARM_Z / BAND_Z) - 1
            named = {"showlegend": side == "Upper", "legendgroup": "alarm"}
            traces.append(
                charts.line(
                    "Alarm" if side == "Upper" else "Lower alarm", weeks, alarm, "#b3261e", "dot", **named
                )
            )
        traces.append(charts.line("Deaths so far", weeks, actual, colour, mode="lines+markers"))
        axis = {"tickformat": "+.0%"}
        figure = charts.figure(traces, f"Week of {rows.year.iloc[0]}", "Above those expected", yaxis=axis)
        yield Chart(f"monitor_{sex}", f"Deaths since 1 January, {sex}, with the 95% band", figure, population)


def monitor_document(record: Record) -> Document:
    manifest, latest = record.manifest, _latest(record)
    alarms = manifest["review"]
    state = "fail" if alarms else "warn" if (latest.z.abs() > BAND_Z).any() else "pass"
    doubts = [entry for entry in manifest["attention"] if not entry["text"].startswith("ALARM")]
    cards = [
        Section(latest_word(record), [Bullets(alarms)], f"wide verdict {state}"),
        Section("The running year", [*_tiles(record), *_charts(record)], "wide"),
        *([attention(manifest | {"attention": doubts})] if doubts else []),
    ]
    sections = [
        Section("All populations", [*monitor_tables(record), Bullets(manifest["notes"])]),
        common.provenance(manifest),
    ]
    subtitle = f"Weekly deaths against the approved run {manifest['compared_with']}"
    # The page opens on the population that is furthest out.
    furthest = latest.sort_values("z", key=abs, ascending=False).population.unique() if alarms else None
    populations = (
        common.followed_first(record, latest.population.unique()) if furthest is None else list(furthest)
    )
    return Document(
        f"{manifest['name']}: monitor", subtitle, cards, sections, populations, manifest["synthetic"]
    )
