"""Value points and count exposure without a study, national data or a store."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date, datetime
from pathlib import Path
from typing import Annotated, Any

import pandas as pd
from pydantic import Field

from qxflow._errors import StudyError
from qxflow.data_contracts.inputs.control_totals import ControlTotals
from qxflow.data_contracts.inputs.findings import Finding
from qxflow.data_contracts.inputs.portfolio import Basis, Portfolio, group_label
from qxflow.data_contracts.populations import population_key
from qxflow.data_contracts.study import checked
from qxflow.data_contracts.study.portfolio import (
    ExperienceSection,
    Improving,
    Interest,
    TableFile,
    Valuing,
)
from qxflow.data_contracts.study.values import Section, Year
from qxflow.models.portfolio.basis import Grid
from qxflow.models.portfolio.cash_flows import Terms
from qxflow.models.remarks import Remark, note
from qxflow.planning.study import Study
from qxflow.sources.labels import sex_of
from qxflow.sources.portfolio.frames import Frame
from qxflow.sources.portfolio.opening import Kind, OpenFile, of_data_frame, open_file
from qxflow.sources.portfolio.points import Factors, read_members
from qxflow.sources.portfolio.records import tabulate
from qxflow.stages.analyses.rate_paths import reproduced
from qxflow.stages.ingest import ingest_snapshots
from qxflow.stages.portfolio.basis import AGE_RULE, rates_in, rates_of, standards_of
from qxflow.stages.portfolio.files import BASIS_TABLES, Files, Given, one_file
from qxflow.stages.portfolio.liabilities import Book, beyond_the_table, book_of
from qxflow.stages.portfolio.national import national_of, population_of
from qxflow.store.manifest import valuation_year
from qxflow.store.record import StoredRun

Rates = Mapping[tuple[str, str], Grid]
# A stored basis must run so many years beyond a valuation. Later years have its last rates.
_LONGEST_STORED = 110


class _When(Section):
    year: Annotated[Year, Field(ge=1800, le=2200)]
    interest: Interest


@dataclass(frozen=True)
class Valuation:
    frame: Frame
    book: Book
    remarks: list[Remark]
    control_totals: list[ControlTotals]

    def points(self) -> pd.DataFrame:
        """The file's own columns. Those that were read as numbers are numbers, and the rest stay text."""
        frame = self.frame
        columns = [
            frame.numbers(frame.read[place], float("nan"))
            if frame.read.get(place) in frame.numeric
            else frame.cells(place).to_pandas()
            for place in range(len(frame.names))
        ]
        return pd.DataFrame(dict(enumerate(columns))).set_axis(frame.names, axis=1)


def _file_or_frame(name: str, value: Any) -> Given:
    if isinstance(value, pd.DataFrame):
        return value
    if not isinstance(value, str | Path | Mapping):
        raise StudyError(f"{name} must be a DataFrame or a path, not {type(value).__name__}.")
    return checked(TableFile, value if isinstance(value, Mapping) else {"path": value})


def _by_sex(name: str, value: Any) -> Given | dict[str, Given] | None:
    if not isinstance(value, Mapping) or {"path", "sql"} & set(value):
        return None if value is None else _file_or_frame(name, value)
    found = {str(sex_of(str(sex))): _file_or_frame(name, of_sex) for sex, of_sex in value.items()}
    if "None" in found or not found or len(found) < len(value):
        raise StudyError(f"{name} by sex takes the keys male, female and total, each once.")
    return found


def _personal(name: str, value: Any, kind: Kind) -> OpenFile:
    if isinstance(source := _file_or_frame(name, value), pd.DataFrame):
        return of_data_frame(source, name, kind)
    return open_file(one_file(source), source, kind)


def _terms(files: Files, settings: Valuing, year: Any, interest: Any) -> tuple[int, Terms]:
    curved = isinstance(interest, pd.DataFrame | Path | Mapping | str)
    when = checked(_When, {"year": year, "interest": 0 if curved else interest})
    return when.year, files.terms(
        settings, _file_or_frame("interest", interest) if curved else when.interest, "interest"
    )


def _valuation(
    points: Any,
    rates: Rates,
    settings: Valuing,
    year: int,
    terms: Terms,
    files: Files,
    remarks: list[Remark],
    factors: Factors,
    basis: Basis | None = None,
) -> Valuation:
    file, findings = _personal("points", points, "members"), files.findings
    members = read_members(file.only(), factors, settings.ages == "last_birthday", findings)
    book = book_of(members, rates, terms, year, remarks)
    remarks += beyond_the_table(book, basis) if basis else []
    told = [
        finding.remark()
        for finding in dict.fromkeys([*findings, *file.left_out()])
        if not finding.passed or finding.severity == "info"
    ]
    totals = [*file.control_totals(), *(totals for table in files.inputs for totals in table.control_totals)]
    return Valuation(file.only(), book, [*told, *remarks, note(AGE_RULE)], totals)


def on_tables(points: Any, year: Any, interest: Any, **keys: Any) -> Valuation:
    """`keys` are those of the study's [basis] and [valuation]."""
    improving, valuing = (
        {key: keys[key] for key in section.model_fields if keys.get(key) is not None}
        for section in (Improving, Valuing)
    )
    settings, files, remarks = checked(Valuing, valuing), Files(None), list[Remark]()
    if keys.get("table") is None:
        raise StudyError("Give the table of death probabilities to value on.")
    tables = files.basis_tables({key: _by_sex(key, keys.get(key)) for key in BASIS_TABLES})
    basis = Basis(checked(Improving, improving), None, **tables)
    if basis.settings.long_term and not basis.scale:
        raise StudyError("long_term changes a scale. Give that scale.")
    year, terms = _terms(files, settings, year, interest)
    dated = standards_of(basis, None, year, remarks)
    if not basis.scale and basis.settings.base_year:
        remarks.append(
            Remark(f"There is no scale, so the rates of {basis.settings.base_year} hold in all years.")
        )
    elif not basis.scale and all(
        grid.years is None or len(grid.years) == 1 for grid in (basis.table or {}).values()
    ):
        remarks.append(note("There is no scale, so the table's rates hold in all years."))
    return _valuation(points, rates_of(dated, basis, year), settings, year, terms, files, remarks, {}, basis)


def on_run(
    points: Any, run: StoredRun, population: str | None, year: Any, interest: Any, **keys: Any
) -> Valuation:
    """What is not given is as in the run."""
    study, files, remarks = Study.model_validate(run.manifest["study"]), Files(None), list[Remark]()
    if idle := sorted(keys.keys() - Valuing.model_fields.keys()):
        raise StudyError(f"{idle[0]} belongs to a basis, and the run has its own. Remove it.")
    section_values = study.valuation.model_dump(include=set(Valuing.model_fields)) if study.valuation else {}
    settings = checked(
        Valuing, section_values | {key: value for key, value in keys.items() if value is not None}
    )
    year, terms = _terms(
        files,
        settings,
        year or valuation_year(run.manifest),
        study.outputs.interest if interest is None else interest,
    )
    if interest is None and study.valuation:
        portfolio = ingest_snapshots(study, run).portfolio
        assert portfolio and portfolio.terms
        terms = Terms(portfolio.terms.maturities, portfolio.terms.spots, terms.within_year, terms.deferment)
    followed = run.frame("basis").population[0] if "basis" in run.names else None
    stored = (
        bool(followed)
        and len({population_key(name, study.data.aliases) for name in (followed, population) if name}) == 1
    )
    remarks.append(
        note(f"The points are valued on run {run.id}'s {'own basis' if stored else 'national rates'}.")
    )
    rates = rates_in(run.arrow("basis")) if stored else _projected(run, population, year)
    for grid in rates.values():
        assert grid.years is not None
        if not grid.years[0] <= year <= grid.years[-1] - _LONGEST_STORED:
            raise StudyError(
                f"The run's basis serves the years {grid.years[0]}-{grid.years[-1] - _LONGEST_STORED}, "
                f"not {year}. Run the study with another outputs.valuation_year."
            )
    factors = study.experience.factors if study.experience and stored else ()
    return _valuation(points, rates, settings, year, terms, files, remarks, _levels(factors, rates))


def _levels(factors: Sequence[str], rates: Rates) -> Factors:
    """Each factor's levels, from the names of a stored basis's classes."""
    pattern = re.compile(group_label(list(map(re.escape, factors)), ["(.*)"] * len(factors)))
    classes = [found.groups() for _, group in rates if (found := pattern.fullmatch(group))]
    return {factor: {levels[place] for levels in classes} for place, factor in enumerate(factors)}


def _projected(run: StoredRun, population: str | None, year: int) -> Rates:
    """A run stores its horizon only, and a young life outlasts that."""
    plan, members = reproduced(run)
    name = population_of(plan, Portfolio(Basis(Improving(), population)), "--population")
    if not (of_population := [member for member in members if member[0].population == name]):
        raise StudyError(f"Run {run.id} did not project {name}. See: qxflow show {run.id}")
    return {
        (sex, ""): grid
        for sex, grid in national_of(plan, of_population, max(year, plan.projected_years[0])).rates.items()
    }


def exposure_of(
    records: Any, first_day: Any, last_day: Any, **keys: Any
) -> tuple[pd.DataFrame, list[Finding]]:
    period = [
        day.date() if isinstance(day, datetime) else day if isinstance(day, date) else str(day)
        for day in (first_day, last_day)
    ]
    settings, findings = checked(ExperienceSection, {"period": period, **keys}), list[Finding]()
    file = _personal("records", records, "records")
    cells, _ = tabulate(file.only(), settings, findings, quickly=True)
    return cells.to_pandas(), [*findings, *file.left_out()]
