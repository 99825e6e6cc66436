"""The analysis of change, as a section of a projection's report or as a report of its own."""

from collections.abc import Iterator

from qxflow.reports import charts, common
from qxflow.reports.document import (
    Block,
    Bullets,
    Chart,
    Document,
    Section,
    Table,
    Text,
    measure_title,
    number,
    unit_of,
)
from qxflow.reports.headline import by_age
from qxflow.reports.portfolio.liabilities import change_blocks, change_in_words
from qxflow.store.manifest import has_national_data, provisional_years, valuation_year
from qxflow.store.record import Record

_LISTED_REVISIONS = 15
_TITLES = {"window": "window of populations, ages and years"}


def life_moves(record: Record) -> Iterator[tuple[str, str, int, float, str]]:
    """Yield population, sex, the oldest reported age, its move in life expectancy, and the largest steps."""
    bridge = by_age(record, "bridge")
    bridge = bridge[(bridge.measure == "cohort_life_expectancy") & (bridge.age == bridge.age.max())]
    for (population, sex, age), steps in bridge.groupby(["population", "sex", "age"], sort=False):
        largest = steps[steps.change.abs() >= 0.005].sort_values("change", key=abs, ascending=False).head(3)
        reasons = (f"{_TITLES.get(row.step, row.step)}: {row.change:+z.2f}" for row in largest.itertuples())
        yield population, sex, age, steps.change.sum(), "; ".join(reasons)


def moves(record: Record) -> Iterator[Block]:
    """Say for each population how its life expectancy moved, and which steps did most."""
    if by_age(record, "bridge").empty and has_national_data(record.manifest):
        yield Text("The two runs share no population with life expectancies.")
    items: dict[str, list[str]] = {}
    for population, sex, age, change, reasons in life_moves(record):
        whose = f"National {sex}" if common.has_portfolio(record.manifest) else sex.capitalize()
        items.setdefault(population, []).append(
            f"{whose} life expectancy at {age} moved by {change:+z.2f} years"
            + (f" ({reasons})" if reasons else "")
        )
    yield from (Bullets(sentences, population) for population, sentences in items.items())


def bridge_tables(record: Record) -> Iterator[Table]:
    changes = by_age(record, "changes").set_index(["population", "sex", "measure", "age"])
    for (population, sex), of_sex in by_age(record, "bridge").groupby(["population", "sex"], sort=False):
        columns = list(dict.fromkeys(zip(of_sex.measure, of_sex.age, strict=True)))
        steps = of_sex.set_index(["step", "measure", "age"]).change.to_dict()
        ends = [changes.loc[population, sex, *column] for column in columns]
        rows = [
            [_TITLES.get(step, step), *(number(steps.get((step, *column)), "+.3f") for column in columns)]
            for step in of_sex.step.unique()
            if of_sex.change[of_sex.step == step].any()
        ]
        rows = [
            ["before", *(number(end.before, ".3f") for end in ends)],
            *rows,
            ["after", *(number(end.after, ".3f") for end in ends)],
        ]
        titles = ["Step", *(measure_title(*column) for column in columns)]
        yield Table(
            f"{sex.capitalize()}, valued in {int(ends[0].year)}",
            titles,
            rows,
            population=population,
            folded=True,
        )


def analysis_of_change(record: Record) -> Section:
    bridge = by_age(record, "bridge")
    blocks: list[Block] = [
        Text(
            "Each step changes one thing and recomputes the projection. The steps sum exactly to the "
            "total; their sizes depend on their order."
        ),
        *change_blocks(record),
    ]
    shown = bridge[(bridge.measure != "annuity") | (bridge.age == bridge.age.max())]
    for (population, measure, age, sex), of_figure in shown.groupby(
        ["population", "measure", "age", "sex"], sort=False
    ):
        if age == bridge.age.max():
            of_figure = of_figure[of_figure.change != 0]
            figure = charts.waterfall(list(of_figure.step), list(of_figure.change), unit_of(measure), "+.3f")
            blocks.append(
                Chart(
                    f"bridge_{measure}_{age}_{sex}",
                    f"{measure_title(measure, age)}, {sex}",
                    figure,
                    population,
                )
            )
    blocks += bridge_tables(record)
    if "revisions" in record.names:
        blocks += [*_experience(record), *_revisions(record)]
    return Section("Change", blocks)


def _experience(record: Record) -> Iterator[Block]:
    for population, by_year in record.frame("experience").groupby("population", sort=False):
        traces = [
            charts.bars(sex, rows.year, rows.ratio - 1, charts.SEX_COLOURS[sex])
            for sex, rows in by_year.groupby("sex", sort=False)
        ]
        figure = charts.figure(
            traces, "Year", "Actual over expected, less 1", yaxis={"tickformat": "+.1%"}, xaxis={"dtick": 1}
        )
        made = provisional_years(record.manifest, population)
        yield Chart(
            "experience",
            "Deaths in the new years, above those that the earlier run expected",
            figure,
            population,
        )
        rows = [
            [
                r.sex,
                f"{r.year}{', provisional' * (r.year in made)}",
                f"{r.actual:,.0f}",
                f"{r.expected:,.0f}",
                f"{r.ratio:.3f}",
            ]
            for r in by_year.itertuples()
        ]
        yield Table(
            "Actual and expected deaths",
            ["Sex", "Year", "Actual", "Expected", "Ratio"],
            rows,
            2,
            population,
            folded=True,
        )


def _revisions(record: Record) -> Iterator[Block]:
    revisions = record.frame("revisions")
    if revisions.empty:
        yield Text("No cell of the earlier window was revised.")
    for population, revised in revisions.groupby("population", sort=False):
        counts = " and ".join(
            f"{len(rows):,} cells of {measure}" for measure, rows in revised.groupby("measure", sort=False)
        )
        largest = revised.assign(share=revised.after / revised.before - 1).sort_values(
            "share", key=abs, ascending=False
        )
        rows = [
            [
                row.sex,
                row.measure,
                str(row.year),
                str(row.age),
                f"{row.before:,.8g}",
                f"{row.after:,.8g}",
                f"{row.share:+z.1%}",
            ]
            for row in largest.head(_LISTED_REVISIONS).itertuples()
        ]
        caption = f"Revised in {revised.year.min()}-{revised.year.max()}: {counts}. The largest"
        yield Table(
            caption, ["Sex", "Value", "Year", "Age", "Before", "After", "Change"], rows, 2, population
        )


def diff_document(record: Record) -> Document:
    manifest = record.manifest
    rows = [
        [
            row.population,
            row.sex,
            measure_title(row.measure, row.age),
            f"{row.before:.2f}",
            f"{row.after:.2f}",
            f"{row.change:+z.2f}",
        ]
        for row in by_age(record, "changes").itertuples()
    ]
    totals = Table(
        f"Valued in {valuation_year(manifest)}",
        ["Population", "Sex", "Measure", "Before", "After", "Change"],
        rows,
        3,
    )
    return Document(
        title=f"{manifest['name']}: analysis of change",
        subtitle=f"From run {manifest['compared_with']} to run {manifest['run_id']}",
        cards=[
            Section(
                "What moved, and why",
                [
                    *(Text(words, style="lead") for words in [change_in_words(record)] if words),
                    *moves(record),
                    Bullets(manifest["notes"]),
                ],
                "wide",
            )
        ],
        sections=[analysis_of_change(record), Section("All populations", [totals] if rows else [])],
        populations=common.followed_first(record, by_age(record, "changes").population.unique()),
        synthetic=manifest["synthetic"],
    )
