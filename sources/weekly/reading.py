"""Read a study's weekly sources into series, by the names that its annual data give their populations."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from qxflow._errors import DataError, listing
from qxflow.data_contracts import limits
from qxflow.data_contracts.inputs import weekly as contract
from qxflow.data_contracts.inputs.cells import SEXES, Dataset, Input
from qxflow.data_contracts.inputs.control_totals import ControlTotals
from qxflow.data_contracts.inputs.findings import Finding, info, warning
from qxflow.data_contracts.inputs.rules import collecting_contracts
from qxflow.data_contracts.populations import population_key
from qxflow.data_contracts.study.sections import WeeklySource
from qxflow.models.nowcast.weeks import WeeklyDeaths, added_up
from qxflow.sources import labels
from qxflow.sources.files import Entry, InputFile, entries
from qxflow.sources.grids.pages import Page, open_pages
from qxflow.sources.weekly.layouts import is_weekly, weekly_body
from qxflow.sources.weekly.rows import WeeklyRows, code_in_name, read_rows
from qxflow.sources.weekly.series import series_of

ROLE = "nowcast.sources"
PARTS = {"GBR_NP": ("GBRTENW", "GBR_SCO", "GBR_NIR")}


def _weekly_pages(entry: Entry, sheet: str | None, encoding: str | None) -> list[Page]:
    try:
        return list(filter(is_weekly, open_pages(entry, sheet, encoding, limits.ROWS)))
    except DataError:
        if code_in_name(entry.name.name) or sheet:
            raise
        return []  # a folder may hold anything


def with_weekly(
    dataset: Dataset,
    sources: Sequence[tuple[WeeklySource, Sequence[InputFile]]],
    aliases: Mapping[str, str] | None,
) -> Dataset:
    """Add the weekly deaths of the dataset's populations. Other files are neither read nor recorded."""
    reader = _Reader(dataset.populations, aliases)
    for number, (source, files) in enumerate(sources):
        found = [reader.read(source, file, f"{ROLE}.{number}") for file in files]
        if found and not any(found):
            raise DataError(
                f"{source.path} holds no weekly deaths ({ROLE}). qxflow reads STMF's input and output files, "
                "Eurostat's demo_r_mwk tables, and tables with the columns sex, year, week, age and deaths."
            )
    weekly = {key: tuple(series) for key in dataset.cells if (series := reader.series_for(*key))}
    if not weekly and reader.unusable:
        raise DataError(f"{reader.unusable[0]} Correct the file, or change {ROLE}.")
    if not weekly:
        raise DataError(
            f"The weekly deaths are of {listing(list(reader.seen) or ['nobody'], 20)}, and have no usable "
            f"week of {listing([' '.join(key) for key in dataset.cells])}. If a population has two names, "
            f"join them in data.aliases. Otherwise change {ROLE}. A file that is named for another country, "
            "as NLDstmf.csv is, is passed over."
        )
    return replace(
        dataset,
        weekly=weekly,
        inputs=(*dataset.inputs, *reader.inputs),
        findings=(*dataset.findings, *dict.fromkeys(reader.findings)),
        synthetic=dataset.synthetic or reader.synthetic,
    )


class _Reader:
    def __init__(self, populations: Sequence[str], aliases: Mapping[str, str] | None) -> None:
        self.aliases, self.keys = aliases, [population_key(name, aliases) for name in populations]
        self.wanted = {*self.keys, *(part for key in self.keys for part in PARTS.get(key, ()))}
        self.series: dict[tuple[str, str], list[WeeklyDeaths]] = {}
        self.inputs, self.findings, self.seen = list[Input](), list[Finding](), dict[str, None]()
        self.synthetic, self.unusable = False, list[str]()

    def _meant(self, name: str) -> str | None:
        """A table that names no population is that of a study's only one."""
        self.seen[name or "no named population"] = None
        key = population_key(name, self.aliases) if name else self.keys[0] * (len(self.keys) == 1)
        return key if key in self.wanted else None

    def read(self, source: WeeklySource, file: InputFile, role: str) -> bool:
        """Read what a file has of the wanted populations, and say whether it holds weekly deaths at all."""
        tables, totals, is_weekly_file = list[tuple[str, WeeklyRows]](), list[ControlTotals](), False
        for entry in entries(file):
            code = None if source.population else code_in_name(entry.name.name)
            if code and not self._meant(code):
                is_weekly_file = True
                continue
            for found in map(weekly_body, _weekly_pages(entry, source.sheet, source.encoding)):
                assert found
                (body, layout, title), is_weekly_file = found, True
                if rows := read_rows(body, layout, source, entry.name.name, self._meant):
                    tables.append((body.name, rows))
                    counted = float(np.nansum(rows.deaths[(rows.ages != labels.TOTAL) & (rows.sexes < 2)]))
                    totals.append(body.control_totals({"deaths of men and women": counted}))
                    self.findings += body.findings
                    self.synthetic |= (
                        "synthetic" in f"{title} {entry.name.name} {file.name.split('/')[-1]}".lower()
                    )
        if tables:
            with collecting_contracts() as contracts:
                self.findings += _judged(tables)
            used = Input(None, file.name, file.origin, file.sha256, file.size, f"{role}.{len(self.inputs)}")
            self.inputs.append(replace(used, control_totals=tuple(totals), contracts=tuple(contracts)))
            names = [name.rpartition("/")[2] for name, _ in tables]
            self.findings.append(info("files", f"Read weekly deaths from {listing(names, 40)}."))
        for name, rows in tables:
            self._add(name.rpartition("/")[2], rows)
        return is_weekly_file

    def _add(self, origin: str, rows: WeeklyRows) -> None:
        groups = pd.DataFrame({"population": rows.populations, "sex": rows.sexes}).groupby(
            ["population", "sex"]
        )
        for (key, sex), places in groups.indices.items():
            if (series := series_of(rows.only(places), origin)) and series.dated:
                self.series.setdefault((key, SEXES[sex]), []).append(series)
            elif series and series.left_out:
                reasons = " or ".join(dict.fromkeys(series.left_out.values()))
                self.unusable.append(
                    f"{origin}: no week of {key} {SEXES[sex]} can be used, as in each {reasons}."
                )
                self.findings.append(warning("weekly_gaps", self.unusable[-1]))

    def series_for(self, population: str, sex: str) -> list[WeeklyDeaths]:
        """List each series that could serve: a table's own, and those that parts add up to."""
        key = population_key(population, self.aliases)
        found = list(self.series.get((key, sex), ()))
        sums = [[(key, "male"), (key, "female")]] if sex == "total" else []
        sums += [[(part, sex) for part in PARTS[key]]] if key in PARTS else []
        for parts in (parts for parts in sums if all(part in self.series for part in parts)):
            newest = [max(self.series[part], key=lambda series: series.dated[-1]) for part in parts]
            found += [total] if (total := added_up(newest)).dated else []
        return found


def _judged(tables: Sequence[tuple[str, WeeklyRows]]) -> list[Finding]:
    table = np.repeat(np.arange(len(tables)), [len(rows.lines) for _, rows in tables])
    lines, deaths = (
        np.concatenate([getattr(rows, name) for _, rows in tables]) for name in ("lines", "deaths")
    )

    def repeated(rows: WeeklyRows) -> np.ndarray:
        keys = ("populations", "sexes", "years", "weeks", "ages", "widths")
        return pd.DataFrame({key: getattr(rows, key) for key in keys}).duplicated().to_numpy()

    def where(rows: np.ndarray) -> str:
        in_first = rows[table[rows] == table[rows[0]]]
        return f"{tables[table[rows[0]]][0]}, line {listing(np.unique(lines[in_first]).tolist())}"

    return contract.check_rows(deaths, np.concatenate([repeated(rows) for _, rows in tables]), where)
