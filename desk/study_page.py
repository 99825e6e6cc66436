"""A study over the years: each approved life expectancy and liability, and the reason for each step."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

from qxflow._errors import QxflowError
from qxflow.desk.digest import Digest, Digests
from qxflow.desk.links import address, paged, run_address, run_link
from qxflow.desk.lists import Query, change_of, pager, runs_table
from qxflow.reports import charts
from qxflow.reports.decisions import minute_of, people_and_reason
from qxflow.reports.document import (
    PORTFOLIO,
    Block,
    Bullets,
    Chart,
    Document,
    Link,
    Section,
    Table,
    Text,
    money_unit,
)
from qxflow.reports.summary import summary_tables
from qxflow.store.history import STORED, History, Summary
from qxflow.store.runs import Store

_STEPS, _RUNS = 15, 10


def study_document(store: Store, history: History, digests: Digests, query: Query) -> Document:
    name = query["name"]
    runs = [run for run in reversed(history.runs.values()) if run.get("name") == name]
    numbered = list(enumerate((period for period in history.periods if period.study == name), start=1))
    page = paged(numbered[::-1], _STEPS, "/study", query)
    found = digests.of(history.runs[period.run_id] for _, period in page.items)
    # By step: the run that was in force until then.
    replaced = {
        step: before.run_id
        for (_, before), (step, period) in pairwise(numbered)
        if before.end == period.start
    }
    rows = [
        [
            str(step),
            run_link(period.run_id),
            minute_of(period.start),
            digest.day.replace(" ", "\u00a0"),
            *people_and_reason(period),
            # A run that is back in force was compared with one from before its first period.
            "" if period.withdrawal else change_of(digest, replaced.get(step)),
            "" if period.withdrawal or digest.compared_with != replaced.get(step) else digest.causes,
        ]
        for (step, period), digest in zip(page.items, found, strict=True)
    ]
    columns = ["Step", "Run", "From (UTC)", "Valued on", "Approved by", "Reason", "Change", "Largest causes"]
    steps, found = [step for step, _ in page.items][::-1], found[::-1]
    populations = list(dict.fromkeys(population for digest in found for population, _ in digest.lives))
    aside = Text(
        "Each figure is as at its own valuation date. A step's change compares both runs in the later year.",
        style="aside",
    )
    blocks: list[Block] = [
        *_charts(steps, found, populations),
        Table("", columns, rows, 8),
        aside,
        *pager(page),
    ]
    every = Bullets([Link(f"All {len(runs):,} runs", address("/runs", study=name))])
    sections = [
        Section(
            "Approved assumptions", blocks if rows else [Text("No run of this study has been approved.")]
        ),
        Section("The latest sweep", list(_sweep(store, runs))),
        Section("The latest runs", [runs_table(runs[:_RUNS]), every]),
    ]
    return Document(
        name, "The study over the years", [], sections, populations, any(digest.synthetic for digest in found)
    )


def _charts(steps: Sequence[int], found: Sequence[Digest], populations: Sequence[str]) -> Iterator[Chart]:
    labels = [f"{step}: {digest.day[-4:]}" for step, digest in zip(steps, found, strict=True)]
    axis, title, nothing = {"type": "category"}, "Step, and valuation year", float("nan")
    age = found[-1].age if found else 65
    for population in populations:
        sexes = dict.fromkeys(sex for digest in found for name, sex in digest.lives if name == population)
        traces = [
            charts.line(
                sex,
                labels,
                [
                    digest.lives.get((population, sex), nothing) if digest.age == age else nothing
                    for digest in found
                ],
                charts.SEX_COLOURS[sex],
                mode="lines+markers",
            )
            for sex in sexes
        ]
        figure = charts.figure(traces, title, "Years", xaxis=axis, showlegend=True)
        yield Chart(
            "approved_life_expectancy", f"Approved cohort life expectancy at {age}", figure, population
        )
    if totals := [digest.liabilities for digest in found if digest.liabilities is not None]:
        size, unit = money_unit(max(map(abs, totals)))
        values = [nothing if digest.liabilities is None else digest.liabilities / size for digest in found]
        figure = charts.figure(
            [charts.bars("Liabilities", labels, values, charts.PALETTE[0])],
            title,
            unit.capitalize() or "Money",
            xaxis=axis,
        )
        yield Chart("approved_liabilities", "Approved liabilities", figure, covers=PORTFOLIO)


def _sweep(store: Store, runs: Sequence[Summary]) -> Iterator[Block]:
    if not (sweep := next((run for run in runs if run["kind"] == "sweep" and run["status"] in STORED), None)):
        return
    try:
        yield from summary_tables(store.open_summary(sweep))
    except QxflowError as error:
        yield Text(str(error), style="problem")
    yield Bullets(
        [
            Link(
                f"The sweep of {sweep['finished'][:10]}, with its members and charts",
                run_address(sweep["run_id"]),
            )
        ]
    )
