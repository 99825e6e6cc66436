"""Value points and count exposure without a study, national data or a store."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime
from pathlib import Path
from typing import Annotated, Any

import pandas as pd
import pyarrow as pa
from pydantic import Field

from qxflow._errors import StudyError
from qxflow.data_contracts.dates import date_in_words
from qxflow.data_contracts.inputs.control_totals import ControlTotals
from qxflow.data_contracts.inputs.findings import Finding
from qxflow.data_contracts.inputs.portfolio import Basis, Portfolio, group_label
from qxflow.data_contracts.populations import population_key
from qxflow.data_contracts.study import checked
from qxflow.data_contracts.study.portfolio import (
    ExperienceSection,
    Improving,
    Interest,
    Stresses,
    TableFile,
    ValuationSection,
    Valuing,
)
from qxflow.data_contracts.study.values import Section, Year
from qxflow.models.portfolio.basis import Grid
from qxflow.models.portfolio.mortality import Mortality
from qxflow.models.portfolio.terms import Terms
from qxflow.models.remarks import Remark, note
from qxflow.planning.study import Study
from qxflow.sources.labels import sex_of
from qxflow.sources.portfolio.frames import Frame
from qxflow.sources.portfolio.opening import Kind, OpenFile, of_data_frame, open_file
from qxflow.sources.portfolio.points import Factors, Wanted, read_members
from qxflow.sources.portfolio.records import tabulate
from qxflow.stages.analyses.rate_paths import reproduced
from qxflow.stages.ingest import ingest_snapshots
from qxflow.stages.portfolio.basis import (
    AGE_RULE,
    BasisTables,
    rates_in,
    rates_of,
    standards_of,
    unimproved,
    with_overlays,
)
from qxflow.stages.portfolio.book import Book, book_of, doubts_about
from qxflow.stages.portfolio.files import BASIS_TABLES, Files, Given, one_file
from qxflow.stages.portfolio.national import national_of, population_of
from qxflow.stages.portfolio.stage import followed_fits, make_basis
from qxflow.stages.portfolio.stresses import stress_table
from qxflow.store.manifest import valuation_year
from qxflow.store.record import StoredRun

Rates = Mapping[tuple[str, str], Grid]
# A stored basis must run so many years beyond a valuation. Later years have its last rates.
_LONGEST_STORED = 110
_MOST_UNGROUPED = 50_000


class _When(Section):
    year: Annotated[Year, Field(ge=1800, le=2200)]
    interest: Interest


class _Stressing(Section):
    stresses: Stresses


@dataclass(frozen=True)
class Valuation:
    frame: Frame
    book: Book
    remarks: list[Remark]
    control_totals: list[ControlTotals]
    day: str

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


def _terms(files: Files, settings: Valuing, year: Any, interest: Any) -> tuple[float, Terms]:
    curved = isinstance(interest, pd.DataFrame | Path | Mapping | str)
    stated = checked(_When, {"year": year, "interest": 0 if curved else interest})
    curve = _file_or_frame("interest", interest) if curved else stated.interest
    return settings.when(stated.year), files.terms(settings, curve, prefix="")


def _valuation(
    points: Any,
    wanted: Wanted,
    rates: BasisTables,
    basis: Basis,
    when: float,
    terms: Terms,
    files: Files,
    remarks: list[Remark],
) -> Valuation:
    file, findings = _personal("points", points, "members"), files.findings
    by = wanted.settings.by if isinstance(wanted.settings, ValuationSection) else None
    book = book_of(read_members(file.only(), wanted, findings), rates, basis, terms, when, by or ())
    day = date_in_words(wanted.settings.date or date(int(when), 1, 1))
    told = [
        finding.remark()
        for finding in dict.fromkeys([*findings, *file.left_out()])
        if not finding.passed or finding.severity == "info"
    ]
    totals = [*file.control_totals(), *(totals for table in files.inputs for totals in table.control_totals)]
    return Valuation(file.only(), book, [*told, *remarks, *doubts_about(book), note(AGE_RULE)], totals, day)


def _rates_on(basis: Basis, when: float, remarks: list[Remark]) -> BasisTables:
    return with_overlays(rates_of(standards_of(basis, None, int(when), remarks), basis, int(when)), basis)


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
    basis = Basis(checked(Improving, improving), None, **tables, segments=())
    if basis.settings.long_term and not basis.scale:
        raise StudyError("long_term changes a scale. Give that scale.")
    when, terms = _terms(files, settings, year, interest)
    rates, wanted = _rates_on(basis, when, remarks), Wanted(settings, select=basis.select_period > 0)
    return _valuation(points, wanted, rates, basis, when, terms, files, [*remarks, *unimproved(basis)])


def stresses_of(valuation: Valuation, stresses: Any) -> pa.Table:
    """Stress a valuation on tables. A long file is grouped first, as in a run."""
    book, basis, when = valuation.book, valuation.book.basis, valuation.book.tables.when
    if len(book.points) > _MOST_UNGROUPED:
        book = book_of(book.members.grouped(round(when % 1, 9)), book.rates, basis, book.terms, when)

    def on_long_term(more: float) -> BasisTables | None:
        return _rates_on(basis.with_long_term_raised(more), when, []) if basis.settings.long_term else None

    named = checked(_Stressing, {"stresses": stresses}).stresses
    return stress_table(book, book.value().values, named, on_long_term, valuation.remarks)


def on_run(
    points: Any, run: StoredRun, population: str | None, year: Any, interest: Any, **keys: Any
) -> Valuation:
    """What is not given is as in the run."""
    study, files, remarks = Study.model_validate(run.manifest["study"]), Files(None), list[Remark]()
    if idle := sorted(keys.keys() - Valuing.model_fields.keys()):
        raise StudyError(f"{idle[0]} belongs to a basis, and the run has its own. Remove it.")
    stated = checked(Valuing, {key: value for key, value in keys.items() if value is not None})
    changes = {key: getattr(stated, key) for key in stated.model_fields_set}
    settings = (study.valuation or Valuing()).model_copy(update=({"date": None} if year else {}) | changes)
    when, terms = _terms(
        files,
        settings.model_copy(
            update={"inflation": stated.inflation}
        ),  # the run's own curves are in its snapshots
        year or valuation_year(run.manifest),
        study.outputs.interest if interest is None else interest,
    )
    portfolio = ingest_snapshots(study, run).portfolio if study.basis or study.valuation else None
    if portfolio and (stored := portfolio.terms):
        curve = stored if interest is None else terms
        terms = replace(
            terms,
            maturities=curve.maturities,
            spots=curve.spots,
            inflation=terms.inflation or stored.inflation,
        )
    followed = run.frame("basis").population[0] if "basis" in run.names else None
    is_own = (
        bool(followed)
        and len({population_key(name, study.data.aliases) for name in (followed, population) if name}) == 1
    )
    remarks.append(
        note(f"The points are valued on run {run.id}'s {'own basis' if is_own else 'national rates'}.")
    )
    basis = portfolio.basis if portfolio and is_own else Basis(Improving())
    if basis.segments or basis.select_period:  # the stored rates do not say who has which
        rates = _made_again(run, int(when))
    else:
        grids = rates_in(run.arrow("basis")) if is_own else _projected(run, population, int(when))
        rates, basis = _serving(grids, int(when)), Basis(Improving())
    if isinstance(settings, ValuationSection):  # a sample of points need not have the columns to split by
        settings = settings.model_copy(update={"by": None, "segments": settings.segments if is_own else None})
    factors = _levels(study.experience.factors if study.experience and is_own else (), rates)
    wanted = Wanted(settings, factors, basis.select_period > 0)
    return _valuation(points, wanted, rates, basis, when, terms, files, remarks)


def _serving(grids: Rates, year: int) -> BasisTables:
    for grid in grids.values():
        assert grid.years is not None
        if not grid.years[0] <= year <= grid.years[-1] - _LONGEST_STORED:
            raise StudyError(
                f"The run's basis serves the years {grid.years[0]}-{grid.years[-1] - _LONGEST_STORED}, "
                f"not {year}. Run the study with another outputs.valuation_year."
            )
    return {key: Mortality.of_rates(grid) for key, grid in grids.items()}


def _made_again(run: StoredRun, year: int) -> BasisTables:
    plan, members = reproduced(run)
    assert plan.portfolio
    return make_basis(
        plan, plan.portfolio, followed_fits(plan, plan.portfolio, members) or (), year, []
    ).rates


def _levels(factors: Sequence[str], rates: BasisTables) -> Factors:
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
