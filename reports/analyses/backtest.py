"""The report of a backtest."""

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
    model_title,
    number,
)
from qxflow.reports.verdict import attention
from qxflow.store.record import Record

_COLUMNS = {
    "coverage": "95% coverage",
    "interval_score": "Interval score",
    "observable_coverage": "Coverage with chance",
    "observable_interval_score": "Score with chance",
    "mae": "MAE",
    "bias": "Bias",
    "mape": "MAPE",
}
_COLUMNS |= {"mse": "MSE", "sse": "SSE"}
# Errors run together over years, ages and sexes, so a sound 95% band may well cover a few points less.
_LEAST_COVERAGE = 0.9


def _labelled(frame: pd.DataFrame) -> pd.DataFrame:
    pairs = list(zip(frame.model, frame.lookback.fillna(0), strict=True))
    names = {
        pair: model_title(pair[0]) + (f", {pair[1]:.0f} years" if pair[1] else "") for pair in set(pairs)
    }
    return frame.assign(trial=[names[pair] for pair in pairs])


def _subjects(scores: pd.DataFrame) -> Iterator[tuple[str, str, pd.DataFrame]]:
    """A name, a title and the scores of each thing forecast: life expectancies from the oldest, then q."""
    lives = scores[scores.measure != "qx"]
    for age in sorted(lives.age.unique(), reverse=True):
        yield (
            f"e{age:.0f}",
            f"{measure_title('period_life_expectancy', int(age))} (years)",
            lives[lives.age == age],
        )
    yield "qx", "Death probability q", scores[scores.measure == "qx"]


def _cells(row: object) -> list[str]:
    """An early backtest has no scores with chance."""
    shares = ("coverage", "observable_coverage", "mape")
    return [number(getattr(row, name, None), ".1%" if name in shares else ".3g") for name in _COLUMNS]


def league_tables(record: Record) -> list[Table]:
    tables = []
    for _, title, scores in _subjects(_labelled(record.frame("scores"))):
        rows = [
            [row.trial, *_cells(row)]
            for row in scores[scores.by == "total"].sort_values(["interval_score", "mae"]).itertuples()
        ]
        tables.append(Table(f"{title}, best first", ["Model", *_COLUMNS.values()], rows))
    return tables


def conclusions(record: Record) -> list[str]:
    """Say for each model whether its bands held, by the band that allows for chance where there is one."""
    totals = _labelled(record.frame("scores")).query("by == 'total'")
    with_chance = "observable_coverage" in totals and totals.observable_coverage.notna().any()
    totals = totals.assign(held=totals["observable_coverage" if with_chance else "coverage"]).dropna(
        subset="held"
    )
    if totals.empty:
        return ["There are no bands to judge. Set backtest.paths to simulate them."]
    sentences = []
    for trial, scores in totals.groupby("trial", sort=False):
        shares = {
            "q" if name == "qx" else f"period {name}": rows.held.iloc[0]
            for name, _, rows in _subjects(scores)
            if len(rows)
        }
        narrow = [name for name, share in shares.items() if round(share, 3) < _LEAST_COVERAGE]
        answer = (
            "the bands held"
            if not narrow
            else "the bands did not hold, and are too narrow"
            if len(narrow) == len(shares)
            else f"the bands held only in part, and are too narrow for {' and '.join(narrow)}"
        )
        figures = ", ".join(f"{share:.1%} for {name}" for name, share in shares.items())
        sentences.append(f"{trial}: {answer}. Their coverage was {figures}.")
    chance = (
        'That is the coverage "with chance", as observed rates hold the chance variation of their deaths.'
        if with_chance
        else "That coverage leaves out the chance variation of the deaths, which counts against a band."
    )
    return [*sentences, f"A 95% band counts as holding from {_LEAST_COVERAGE:.0%}. {chance}"]


def _revisions(record: Record) -> pd.DataFrame:
    """The headline figures' yearly changes, those of an annuity as a share. Empty without them."""
    if "stability" not in record.names:
        return pd.DataFrame()
    frame = _labelled(record.frame("stability"))
    frame = frame[(frame.measure != "annuity") | (frame.age == frame.age.max())]
    return frame.assign(change=frame.change / frame.before.where(frame.measure == "annuity", 1))


def stability_tables(record: Record) -> list[Table]:
    if (frame := _revisions(record)).empty:
        return []
    rows = []
    for (measure, age, trial), changes in frame.groupby(["measure", "age", "trial"], sort=False):
        worst, form = changes.loc[changes.change.abs().idxmax()], ".2%" if measure == "annuity" else ".2f"
        where = f"{worst.population} {worst.sex}, {worst.year}"
        rows.append(
            [
                measure_title(measure, age),
                trial,
                where,
                number(worst.change, f"+{form}"),
                number(changes.change.abs().mean(), form),
            ]
        )
    caption = (
        f"How far the annual updates of {frame.year.min()}-{frame.year.max()} would have moved the figures"
    )
    return [Table(caption, ["Figure", "Model", "Largest move", "Its size", "Mean size"], rows, labels=3)]


def _stability(record: Record) -> Section:
    blocks: list[Block] = []
    if not (frame := _revisions(record)).empty:
        age = frame.age.max()
        lives = frame[(frame.measure != "annuity") & (frame.age == age)]
        for (population, sex), of_sex in lives.groupby(["population", "sex"], sort=False):
            traces = [
                charts.line(trial, rows.year, rows.change, **charts.style_of(n), mode="lines+markers")
                for n, (trial, rows) in enumerate(of_sex.groupby("trial"))
            ]
            figure = charts.figure(traces, "New year of data", "Change (years)", showlegend=True)
            blocks.append(
                Chart(f"stability_{sex}", f"Each update's move of cohort e{age}, {sex}", figure, population)
            )
    return Section("Stability", blocks)


def _breakdowns(name: str, title: str, scores: pd.DataFrame, covers: str) -> Section:
    blocks: list[Block] = []
    wanted = [
        ("horizon", "coverage"),
        ("horizon", "mae"),
        *([("age", "coverage"), ("age", "mape")] if name == "qx" else []),
    ]
    for by, column in wanted:
        breakdown = scores[scores.by == by].sort_values(by, kind="stable").dropna(subset=column)
        traces = [
            charts.line(
                trial,
                rows[by],
                rows[column],
                **charts.style_of(n),
                mode="lines+markers" if by == "horizon" else "lines",
            )
            for n, (trial, rows) in enumerate(breakdown.groupby("trial"))
        ]
        axis = {"rangemode": "tozero"} | ({} if column == "mae" else {"tickformat": ".0%"})
        aim = charts.marker_line("y", 0.95) if column == "coverage" else []
        figure = charts.figure(
            traces,
            "Years ahead" if by == "horizon" else "Age",
            _COLUMNS[column],
            yaxis=axis,
            shapes=aim,
            showlegend=True,
        )
        heading = f"{title}, {_COLUMNS[column]} by {by}"
        blocks += [Chart(f"{name}_{column}_by_{by}", heading, figure, covers=covers)] if traces else []
    origins = [
        [row.trial, f"{row.origin:.0f}", *_cells(row)] for row in scores[scores.by == "origin"].itertuples()
    ]
    members = [
        [row.trial, f"{row.population} {row.sex}", *_cells(row)]
        for row in scores[scores.by == "population"].itertuples()
    ]
    blocks.append(
        Table("By origin", ["Model", "Origin", *_COLUMNS.values()], origins, 2, folded=len(origins) > 8)
    )
    blocks.append(
        Table(
            "By population", ["Model", "Population", *_COLUMNS.values()], members, 2, folded=len(members) > 8
        )
    )
    return Section(title, blocks)


def _against_observed(forecasts: pd.DataFrame) -> Iterator[Chart]:
    measure = "qx" if (forecasts.measure == "qx").all() else "period_life_expectancy"
    forecasts = forecasts[forecasts.measure == measure]
    age = int(forecasts.age.max())
    label, unit = (
        (f"q at {age}", "Probability") if measure == "qx" else (measure_title(measure, age), "Years")
    )
    for (population, trial, sex), of_trial in _labelled(forecasts[forecasts.age == age]).groupby(
        ["population", "trial", "sex"], sort=False
    ):
        traces, seen = [], of_trial.drop_duplicates("year")
        for n, (origin, rows) in enumerate(of_trial.groupby("origin")):
            colour, group = charts.PALETTE[n % 6], {"legendgroup": str(origin)}
            traces += charts.band(f"from {origin}", rows.year, rows.lower, rows.upper, colour, **group)
            traces.append(charts.line(f"from {origin}", rows.year, rows.forecast, colour, **group))
        traces.append(charts.points("observed", seen.year, seen.observed, "#000000", size=6))
        yield Chart(
            f"forecasts_{trial}_{sex}",
            f"{label}, {sex}: {trial}",
            charts.figure(traces, "Year", unit),
            population,
        )


def backtest_document(record: Record) -> Document:
    manifest, forecasts = record.manifest, record.frame("forecasts")
    settings, origins = manifest["study"]["backtest"], ", ".join(map(str, sorted(forecasts.origin.unique())))
    populations = common.followed_first(record, forecasts.population.unique())
    covers = populations[0] if len(populations) == 1 else "All populations"
    *answers, rule = conclusions(record)
    reading = [
        Text(
            f"Each model was refitted on the data up to {origins} ({settings['scheme'].replace('_', ' ')} "
            f"scheme) and forecast up to {settings['horizon']} years. Every figure is the mean over those "
            "folds."
        ),
        Text(
            "A 95% band should hold 95% of the observations. The interval score is its width plus 40 times "
            "any miss, so lower is better. Bias is forecast minus observed. An observed rate also holds the "
            "chance "
            'variation of its deaths: the scores "with chance" add that to the band.'
        ),
    ]
    return Document(
        title=f"{manifest['name']}: backtest",
        subtitle=common.subtitle(manifest),
        cards=[
            Section(
                "Did the bands hold?",
                [
                    *(Text(text, style="lead") for text in answers),
                    Text(rule, style="aside" if answers else ""),
                ],
                "wide",
            ),
            Section(f"{covers}: league table", [*league_tables(record), *stability_tables(record)], "wide"),
            Section("How to read it", reading),
            attention(manifest),
        ],
        sections=[
            *(_breakdowns(*subject, covers) for subject in _subjects(_labelled(record.frame("scores")))),
            Section("Forecasts", list(_against_observed(forecasts)) if len(forecasts) else []),
            _stability(record),
            common.data_quality(record),
            common.provenance(manifest),
        ],
        populations=populations,
        synthetic=manifest["synthetic"],
    )
