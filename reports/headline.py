"""The few figures that sum up a projection, for the report, the terminal and Prefect."""

from dataclasses import dataclass

import pandas as pd

from qxflow._errors import listing, spans
from qxflow.reports.common import has_portfolio
from qxflow.reports.document import Table, measure_format, measure_title, number
from qxflow.store.manifest import valuation_year
from qxflow.store.record import Record


@dataclass(frozen=True)
class Figure:
    population: str
    sex: str
    measure: str
    age: int
    value: float
    band: tuple[float, float] | None
    process_band: tuple[float, float] | None
    change: float | None

    def text(self, value: float) -> str:
        return number(value, measure_format(self.measure))

    def span(self, band: tuple[float, float] | None) -> str:
        return f"{self.text(band[0])} to {self.text(band[1])}" if band else "–"


def by_age(record: Record, table: str) -> pd.DataFrame:
    """A table without its rows on liabilities, which have no age."""
    frame = record.frame(table)
    return frame[frame.measure != "liabilities"].astype({"age": int}) if "measure" in frame else frame


def band_of(record: Record) -> tuple[float, float]:
    """The probabilities of the band to show: 95% if the run has it, else its widest."""
    probabilities = record.manifest["study"]["outputs"]["probabilities"]
    return (
        (0.025, 0.975) if {0.025, 0.975} <= set(probabilities) else (min(probabilities), max(probabilities))
    )


def band_name(record: Record) -> str:
    lower, upper = band_of(record)
    return f"{100 * (upper - lower):.4g}% band"


def headline(record: Record) -> list[Figure]:
    """Cohort values in the valuation year. Death rates stand in where there is no life table."""
    year, outputs = valuation_year(record.manifest), record.manifest["study"]["outputs"]
    if "annuities" in record.names:
        lives, annuities = record.frame("life_expectancy"), record.frame("annuities")
        best = pd.concat(
            [
                lives[lives.basis == "cohort"].assign(measure="cohort_life_expectancy"),
                annuities[annuities.age == max(outputs["ages"])].assign(measure="annuity"),
            ]
        )
    else:
        rates = record.frame("rates")
        best = (
            rates[rates.age.isin(outputs["rate_ages"][-3:])]
            .rename(columns={"mx": "best_estimate"})
            .assign(measure="mx")
        )
    keys = ["population", "sex", "measure", "age"]

    def lookup(table: str, value: str, *more: str) -> dict:
        frame = by_age(record, table) if table in record.names else None
        return {} if frame is None else frame[frame.year == year].set_index([*keys, *more])[value].to_dict()

    changes = lookup("changes", "change")
    bands = [lookup(table, "value", "probability") for table in ("quantiles", "process_quantiles")]
    figures = []
    for key, value in best[best.year == year].set_index(keys).best_estimate.items():
        lower, upper = ((*key, probability) for probability in band_of(record))
        band, process = (
            (found[lower], found[upper]) if lower in found and lower != upper else None for found in bands
        )
        figures.append(Figure(key[0], key[1], key[2], int(key[3]), value, band, process, changes.get(key)))
    return figures


def headline_table(record: Record, figures: list[Figure]) -> Table:
    columns = list(dict.fromkeys((figure.measure, figure.age) for figure in figures))
    cells: dict[tuple[str, str], list[str]] = {}
    for figure in figures:
        band = f" ({figure.span(figure.band)})" if figure.band else ""
        change = "" if figure.change is None else f" [{figure.change:+z.2f}]"
        cells.setdefault((figure.population, figure.sex), []).append(
            f"{figure.text(figure.value)}{band}{change}"
        )
    national = has_portfolio(record.manifest)
    caption = f"{'National best' if national else 'Best'} estimates in {valuation_year(record.manifest)}"
    caption += f" ({band_name(record)})" if any(figure.band for figure in figures) else ""
    caption += (
        " [change since the approved run]" if any(figure.change is not None for figure in figures) else ""
    )
    if national:  # the portfolio may be valued at another rate
        caption += f", with annuities at {record.manifest['study']['outputs']['interest']:z.2%}"
    titles = [measure_title(measure, age) for measure, age in columns]
    added = [f"{name} {spans(years)}" for name, years in record.manifest.get("provisional_years", {}).items()]
    note = f"These rest on provisional years, estimated from weekly deaths: {listing(added)}." * bool(added)
    rows = [[*who, *texts] for who, texts in cells.items()]
    return Table(caption, ["Population", "Sex", *titles], rows, labels=2, note=note)
