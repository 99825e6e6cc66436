"""The report of a lookback sweep."""

from collections.abc import Iterator

import pandas as pd

from qxflow.reports import charts, common
from qxflow.reports.document import (
    Block,
    Chart,
    Document,
    Section,
    Table,
    Text,
    measure_title,
    money,
    number,
    unit_of,
)
from qxflow.reports.verdict import attention
from qxflow.store.record import Record


def _national(record: Record) -> pd.DataFrame:
    return record.frame("sweep").query("measure != 'liabilities'")


def liabilities_table(record: Record) -> Table:
    found = record.frame("sweep").query("measure == 'liabilities'")
    return Table(
        "The portfolio's liabilities",
        ["Lookback", "Value"],
        [[str(row.lookback), money(row.value)] for row in found.itertuples()],
    )


def sweep_table(record: Record, population: str | None = None) -> Table:
    frame = _national(record)
    frame, age = frame[frame.population == population] if population else frame, frame.age.max()
    rows = []
    for (name, sex, lookback, stable), of_run in frame.groupby(
        ["population", "sex", "lookback", "stable"], sort=False
    ):
        drift, roots = (of_run.value[of_run.measure == measure] for measure in ("drift", "largest_root"))
        values = [
            of_run.value[(of_run.measure == m) & (of_run.age == age)].max()
            for m in ("cohort_life_expectancy", "annuity")
        ]
        figures = [number(next(iter(drift), None), ".4f"), number(roots.max(), ".3f"), *map(number, values)]
        rows.append([name, sex, str(lookback), "yes" if stable else "NO", *figures])
    order = list(frame.population.unique())
    rows.sort(key=lambda row: (order.index(row[0]), row[1] != "male"))
    titles = [
        measure_title(measure, int(age)) if age == age else "–"
        for measure in ("cohort_life_expectancy", "annuity")
    ]
    caption = f"By lookback, over the {record.manifest['over']} window"
    return Table(
        caption,
        ["Population", "Sex", "Lookback", "Stable", "Drift", "Largest root", *titles],
        rows,
        4,
        population,
    )


def _charts(population: str, frame: pd.DataFrame) -> Iterator[Chart]:
    frame = frame[~frame.measure.isin(["deviance", "period_life_expectancy"])]
    term = frame.series.fillna("").str.replace(r"_(male|female|total)$", "", regex=True)
    for (measure, name, age), of_series in frame.assign(term=term, age=frame.age.fillna(-1)).groupby(
        ["measure", "term", "age"], sort=False
    ):
        traces = [
            charts.line(sex, rows.lookback, rows.value, charts.SEX_COLOURS[sex], mode="lines+markers")
            for sex, rows in of_series.groupby("sex", sort=False)
        ]
        if not of_series.stable.all():
            traces.append(
                charts.points(
                    "unstable",
                    of_series.lookback[~of_series.stable],
                    of_series.value[~of_series.stable],
                    "#000000",
                    "x",
                    11,
                )
            )
        words = measure.replace("_", " ").capitalize()
        title, unit = (
            (f"{words} of {name}", words) if name else (measure_title(measure, int(age)), unit_of(measure))
        )
        limit = charts.marker_line("y", 1) if measure == "largest_root" else []
        yield Chart(
            f"{measure}_{name or int(age)}",
            title,
            charts.figure(traces, "Lookback (years)", unit, shapes=limit),
            population,
        )


def sweep_document(record: Record) -> Document:
    manifest, frame = record.manifest, _national(record)
    populations = common.followed_first(record, frame.population.unique())
    plots: list[Block] = [
        chart for name in populations for chart in _charts(name, frame[frame.population == name])
    ]
    members = [[str(lookback), run_id] for lookback, run_id in manifest["members"].items()]
    meaning = Text(
        "A lookback is unstable if a fit did not converge, or if an index is explosive: its largest root "
        "is 1 or more."
    )
    return Document(
        title=f"{manifest['name']}: lookback sweep",
        subtitle=common.subtitle(manifest),
        cards=[
            Section(
                "How much the lookback matters",
                [liabilities_table(record), *(sweep_table(record, name) for name in populations)],
                "wide",
            ),
            attention(manifest),
        ],
        sections=[
            Section("Against the lookback", [meaning, *plots]),
            Section(
                "Members",
                [Table("Each member is a run with its own report", ["Lookback", "Run"], members, 2)],
            ),
            common.provenance(manifest),
        ],
        populations=populations,
        synthetic=manifest["synthetic"],
    )
