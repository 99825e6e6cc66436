"""The report of a sweep over any choices."""

import re
from collections.abc import Iterator

import pandas as pd

from qxflow.planning.variations import variants_of
from qxflow.reports import charts, common
from qxflow.reports.analyses.choices import choice_title, key_title, member_title
from qxflow.reports.document import Chart, Document, Section, Table, Text, measure_title, money, number
from qxflow.reports.verdict import attention
from qxflow.store.record import Record

_VERDICTS = {"pass": "passes", "warn": "warns", "fail": "FAILS"}
_NATIONAL = " Life expectancies and annuities are the nation's, and only the liabilities are the portfolio's."


def _headline(frame: pd.DataFrame) -> pd.DataFrame:
    """Cohort life expectancy at the oldest age, that annuity, and liabilities. Each row gets its `column`."""
    shown = frame.measure.isin(["cohort_life_expectancy", "annuity"]) & (frame.age == frame.age.max())
    frame = frame[shown | (frame.measure == "liabilities")]
    titles = [
        "Liabilities"
        if row.measure == "liabilities"
        else f"{measure_title(row.measure, int(row.age))}, {row.sex}"
        for row in frame.itertuples()
    ]
    rank = frame.measure.map({"cohort_life_expectancy": 0, "annuity": 1, "liabilities": 2})
    return frame.assign(column=titles, rank=rank).sort_values("rank", kind="stable")


def _figure(column: str, value: float, like: float, sign: str = "") -> str:
    if column == "Liabilities" and value == value:
        return money(value, like, sign)
    return number(value, f"{sign}.2f")


def _wide(frame: pd.DataFrame, rows: list[str], values: str) -> pd.DataFrame:
    frame = _headline(frame)
    return frame.pivot_table(values, rows, "column", sort=False, dropna=False)[
        list(frame.column.unique())
    ].loc[frame.set_index(rows).index.unique()]


def ranking_tables(record: Record, population: str) -> Iterator[Table]:
    """Keys by how far their choices lie apart: in liabilities if there are any, else in life expectancy."""
    effects, sweep = (_of_population(record, name, population) for name in ("effects", "sweep"))
    if _headline(effects).empty:
        return
    wide, like = (
        _wide(effects, ["key", "choice"], "effect"),
        sweep.value[sweep.measure == "liabilities"].max(),
    )
    spread = wide.groupby("key", sort=False).agg(
        lambda effect: effect.max() - effect.min() if effect.count() > 1 else float("nan")
    )
    by = ["Liabilities"] if "Liabilities" in wide else [name for name in wide if name.startswith("Cohort")]
    order = spread[by].mean(axis=1).sort_values(ascending=False, kind="stable").index
    rows = [
        [key_title(key), *(_figure(name, value, like) for name, value in spread.loc[key].items())]
        for key in order
    ]
    yield Table(
        "How far the choices lie apart, the largest first",
        ["Varied", *wide.columns],
        rows,
        1,
        population,
    )
    least, most = (_wide(effects, ["key", "choice"], column) for column in ("least", "most"))

    def cell(key: str, choice: str, name: str) -> str:
        effect, low, high = (
            _figure(name, bound.loc[(key, choice), name], like, "+") for bound in (wide, least, most)
        )
        turns = low[0] + high[0] == "-+" and all(re.search("[1-9]", bound) for bound in (low, high))
        return f"* {effect}" if turns else effect

    rows = [
        [key_title(key), choice_title(key, choice), *(cell(key, choice, name) for name in wide)]
        for key in order
        for choice in wide.loc[key].sort_values(by, key=abs, ascending=False, kind="stable").index
    ]
    yield Table(
        "Each choice against the first choice that passes the verdict"
        + " (*: its sign varies)" * any("*" in "".join(row[2:]) for row in rows),
        ["Varied", "Choice", *wide.columns],
        rows,
        2,
        population,
    )


def _of_population(record: Record, table: str, population: str) -> pd.DataFrame:
    frame = record.frame(table)
    return frame[frame.population == population]


def _member_titles(record: Record) -> dict[str, str]:
    return {str(variant): member_title(variant) for variant in variants_of(record.manifest["vary"])}


def member_table(record: Record, population: str) -> Table:
    frame, titles = record.frame("sweep"), _member_titles(record)
    sweep, rows = _of_population(record, "sweep", population), []
    years = sweep.year.dropna().unique()
    wide = pd.DataFrame() if _headline(sweep).empty else _wide(sweep, ["choices"], "value")
    for label, found in frame[frame.population.isna() | (frame.population == population)].groupby(
        "choices", sort=False
    ):
        worst = next(
            (words for name, words in reversed(_VERDICTS.items()) if name in set(found.verdict)), "cannot run"
        )
        values = wide.reindex([label]).iloc[0]
        rows.append(
            [
                titles[label],
                worst,
                *(_figure(name, value, wide[name].max()) for name, value in values.items()),
            ]
        )
    return Table(
        "Every member" + (f", in {years[0]:.0f}" if len(years) == 1 else ""),
        ["Choices", "Verdict", *wide.columns],
        rows,
        2,
        population,
    )


def _populations(record: Record) -> list[str]:
    return common.followed_first(record, record.frame("sweep").population.dropna().unique())


def variation_tables(record: Record) -> list[Table]:
    return [
        table
        for name in _populations(record)
        for table in (member_table(record, name), *ranking_tables(record, name))
    ]


def _charts(record: Record, population: str) -> Iterator[Chart]:
    effects = _headline(_of_population(record, "effects", population))
    for measure, of_measure in effects[effects.measure != "annuity"].groupby("measure", sort=False):
        choices = zip(of_measure.key, of_measure.choice, strict=True)
        of_measure = of_measure.assign(
            label=[f"{key_title(key)}: {choice_title(key, text)}" for key, text in choices]
        )
        order = (
            of_measure.effect.abs()
            .groupby(of_measure.label, sort=False)
            .mean()
            .sort_values(ascending=False)
            .index
        )
        traces = [
            charts.bars(sex, rows.effect, rows.label, charts.SEX_COLOURS[sex]) | {"orientation": "h"}
            for sex, rows in of_measure.groupby("sex", sort=False)
        ]
        name = of_measure.column.iloc[0].partition(",")[0]
        unit = "Effect (money)" if measure == "liabilities" else "Effect (years)"
        figure = charts.figure(traces, unit, "", **charts.labelled_rows(list(order), "Choice"))
        yield Chart(
            f"effects_{measure}",
            f"{name}: each choice against the first choice that passes the verdict",
            figure,
            population,
        )


def variation_document(record: Record) -> Document:
    manifest, populations, frame = record.manifest, _populations(record), record.frame("sweep")
    titles = _member_titles(record)
    ranked = {name: list(ranking_tables(record, name)) for name in populations}
    meaning = Text(
        "An effect is the mean difference between members that differ in that choice alone, found by least "
        "squares where some are missing. Members that fail the verdict do not count, and a dash means that "
        "the others cannot tell it. A star marks one whose sign depends on the other choices."
        + (_NATIONAL if common.has_portfolio(manifest) else ""),
        style="aside",
    )
    reasons = frame[(frame.verdict == "fail") | frame.run_id.isna()].drop_duplicates("choices")
    return Document(
        title=f"{manifest['name']}: what the choices do",
        subtitle=" · ".join(
            [f"{frame.choices.nunique()} members", *common.subtitle(manifest).split(" · ")[-1:]]
        ),
        cards=[
            Section(
                "Which choice matters most",
                [*(table for of_population in ranked.values() for table in of_population), meaning],
                "wide",
            ),
            attention(manifest),
        ],
        sections=[
            Section("Effects", [chart for name in populations for chart in _charts(record, name)]),
            Section(
                "Members",
                [
                    *(member_table(record, name) for name in populations),
                    Table(
                        "Why they fail, or cannot run",
                        ["Choices", "First reason"],
                        [[titles[row.choices], row.problem] for row in reasons.itertuples()],
                        2,
                    ),
                    Table(
                        "Each member is a run with its own report",
                        ["Choices", "As study keys", "Run"],
                        [[titles[label], label, run_id] for label, run_id in manifest["members"].items()],
                        3,
                        folded=True,
                    ),
                ],
            ),
            common.provenance(manifest),
        ],
        populations=populations,
        synthetic=manifest["synthetic"],
    )
