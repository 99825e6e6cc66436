"""What a nowcast added to a projection's data, and how well it did on years that are known."""

from dataclasses import replace

from qxflow._errors import spans
from qxflow.reports import charts
from qxflow.reports.document import Block, Chart, Document, Section, Table, Text, number
from qxflow.store.manifest import Manifest, provisional_years
from qxflow.store.record import Record


def provisional_words(manifest: Manifest, population: str) -> list[str]:
    """Give the sentence that an export has on a population's provisional years, if it has any."""
    years = provisional_years(manifest, population)
    return [f"The data of {spans(years)} are provisional: a nowcast from weekly deaths."] if years else []


def with_provisional_years(document: Document, manifest: Manifest) -> Document:
    """Shade the provisional years in every chart: a population's own, or those of any in a chart of all."""
    if not (by_population := manifest.get("provisional_years")):
        return document
    of_any = [year for years in by_population.values() for year in years]

    def marked(block: Block) -> Block:
        if not isinstance(block, Chart):
            return block
        years = by_population.get(block.population, []) if block.population else of_any
        return replace(block, figure=charts.with_provisional(block.figure, years))

    sections = [replace(part, blocks=list(map(marked, part.blocks))) for part in document.sections]
    return replace(document, sections=sections)


def nowcast_section(record: Record) -> Section:
    if "nowcast" not in record.names:
        return Section("Nowcast", [])
    blocks: list[Block] = [
        Text(
            "These years are not yet in the annual data. Their deaths come from weekly counts by age group, "
            "and their exposures from ageing the last known population. They are provisional: charts shade "
            "them, and a later run replaces them with the annual figures. Coverage is annual over weekly "
            "deaths, in the last two years that have both."
        )
    ]
    for population, rows in record.frame("nowcast").groupby("population", sort=False):
        added, tried, age = (
            rows[rows.observed_deaths.isna()],
            rows.dropna(subset="observed_deaths"),
            rows.age.iloc[0],
        )
        lines = [
            [
                r.sex,
                str(r.year),
                f"{r.coverage:.3f}",
                str(r.age_groups),
                f"{r.deaths:,.0f}",
                f"{r.life_expectancy:.2f}",
            ]
            for r in added.itertuples()
        ]
        titles = ["Sex", "Year", "Coverage", "Age groups", "Deaths", f"Period e{age}"]
        blocks.append(
            Table(f"Added to the annual data of {added.base_year.iloc[0]}", titles, lines, 2, population)
        )
        lines = [
            [
                r.sex,
                str(r.year),
                number(r.deaths / r.observed_deaths - 1, "+.2%"),
                f"{r.life_expectancy:.2f}",
                f"{r.observed_life_expectancy:.2f}",
                number(r.life_expectancy - r.observed_life_expectancy, "+.3f"),
            ]
            for r in tried.itertuples()
        ]
        titles = ["Sex", "Year", "Error in deaths", f"Nowcast e{age}", f"Observed e{age}", f"Error in e{age}"]
        blocks.append(
            Table(
                f"The same nowcast from {tried.base_year.iloc[0]}, on years that are known",
                titles,
                lines,
                2,
                population,
            )
            if lines
            else Text("The weekly deaths start too late to try the nowcast on known years.", population)
        )
    blocks.append(
        Text(
            "The trial starts from exposures that have since been revised, so it flatters. From the releases "
            "of the time, errors were up to 0.14 years for the UK and 0.39 for the USA.",
            style="aside",
        )
    )
    return Section("Nowcast", blocks)
