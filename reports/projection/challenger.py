"""What the choice of model costs: the challenger's headline figures, beside the study's own."""

from collections.abc import Iterator

import pandas as pd

from qxflow.reports.document import Table, Text, measure_title, model_title
from qxflow.store.manifest import valuation_year
from qxflow.store.record import Record


def _headline(record: Record) -> pd.DataFrame:
    """Empty if there is no challenger, or there are no life tables."""
    if "challenger" not in record.names:
        return pd.DataFrame()
    frame, oldest = record.frame("challenger"), max(record.manifest["study"]["outputs"]["ages"])
    shown = (frame.measure == "cohort_life_expectancy") | (
        (frame.measure == "annuity") & (frame.age == oldest)
    )
    return frame[shown & (frame.year == valuation_year(record.manifest))]


def _with_gap(measure: str, value: float, gap: float) -> str:
    return (
        f"{value:.2f} ({gap / (value - gap):+z.1%})" if measure == "annuity" else f"{value:.2f} ({gap:+z.2f})"
    )


def beside(record: Record) -> dict[tuple[str, str, str, int], str]:
    """By population, sex, measure and age: the challenger's figure and its gap, in a few words."""
    return {
        (row.population, row.sex, row.measure, row.age): _with_gap(row.measure, row.best_estimate, row.gap)
        for row in _headline(record).itertuples()
    }


def challenger_title(record: Record) -> str:
    return model_title(record.manifest["study"]["review"]["challenger"])


def _meaning(record: Record) -> str:
    far = " Cohort e0 rests on rates a century ahead, where models part most and no backtest reaches."
    meaning = "That difference is what the choice of model does, with the challenger on its default dynamics."
    return meaning + far * bool((_headline(record).age == 0).any())


def explanation(record: Record) -> Iterator[Text]:
    if beside(record):
        yield Text(
            f"The last line of each figure is the challenger's: {challenger_title(record)} on the same data, "
            f"with its difference from this run in brackets. {_meaning(record)}",
            style="aside",
        )


def challenger_tables(record: Record) -> Iterator[Table]:
    cells: dict[tuple[str, str], dict[str, str]] = {}
    for (population, sex, measure, age), text in beside(record).items():
        cells.setdefault((population, sex), {})[measure_title(measure, age)] = text
    if cells:
        caption = f"The challenger, {challenger_title(record)} (in brackets: its difference from this run)"
        columns = ["Population", "Sex", *next(iter(cells.values()))]
        yield Table(
            caption,
            columns,
            [[*who, *texts.values()] for who, texts in cells.items()],
            labels=2,
            note=_meaning(record),
        )
