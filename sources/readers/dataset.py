"""Read a study's sources into one dataset."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from qxflow._errors import DataError, listing, suggest
from qxflow.data_contracts import limits
from qxflow.data_contracts.inputs.cells import AGE_SLOTS, SEXES, Dataset, Input, name_cells
from qxflow.data_contracts.inputs.findings import Finding, info, warning
from qxflow.data_contracts.outputs.tables import build, join
from qxflow.data_contracts.populations import population_key
from qxflow.data_contracts.study.messages import as_toml
from qxflow.data_contracts.study.sections import Source
from qxflow.sources.files import InputFile, NotUsableError, entries
from qxflow.sources.hints import without_effect
from qxflow.sources.labels import MEASURES
from qxflow.sources.readers.account import describe
from qxflow.sources.readers.blocks import Block, SheetReader
from qxflow.sources.readers.formats import open_sheets
from qxflow.sources.readers.header import JOINED
from qxflow.sources.readers.identity import as_rates, identify, refuse_by_name
from qxflow.sources.readers.merge import Merger
from qxflow.sources.readers.selection import Candidate, choose
from qxflow.sources.readers.territories import meet_earlier


def read_sources(
    sources: Sequence[tuple[Source, Sequence[InputFile]]],
    wanted: Sequence[str] | None = None,
    aliases: Mapping[str, str] | None = None,
) -> Dataset:
    """Files of populations that are not `wanted` are neither read nor recorded."""
    reader = _Reader(wanted, aliases)
    # A stored run keeps no file of a source that gave it nothing.
    found = [reader.candidates(source, files) if files else [] for source, files in sources]
    with_people = {
        source.per
        for (source, _), candidates in zip(sources, found, strict=True)
        if any(identity.kind.startswith(("exposure", "population")) for _, identity in candidates)
    }
    for number, (source, _) in enumerate(sources):
        candidates, found[number] = found[number], []
        if source.per not in with_people:
            candidates = [(sheet, as_rates(sheet, identity, source)) for sheet, identity in candidates]
        reader.read(number, source, candidates)
    return reader.dataset()


class _Reader:
    def __init__(self, wanted: Sequence[str] | None, aliases: Mapping[str, str] | None) -> None:
        self.aliases = aliases
        self.wanted = wanted and {population_key(name, aliases): name for name in wanted}
        self.names: dict[str, str] = {}
        self.seen: dict[str, None] = {}
        self.mergers: dict[tuple[str, str], Merger] = {}
        self.inputs: dict[tuple[int, str], Input] = {}
        self.findings: list[Finding] = []
        self.readings: dict[str, dict[str, None]] = {}
        self.synthetic, self.size = False, 0

    def _is_wanted(self, population: str | None) -> bool:
        if population:
            self.seen[population] = None
        return not population or not self.wanted or population_key(population, self.aliases) in self.wanted

    def read(self, number: int, source: Source, candidates: list[Candidate]) -> None:
        used: set[str] = set()
        earlier = dict(self.names)
        candidates = [c for c in candidates if self._is_wanted(c[1].population)]
        chosen = choose(candidates)
        if unused := [
            sheet.name for sheet, _ in candidates if not any(sheet is other for other, _ in chosen)
        ]:
            self.findings.append(info("files", f"Not needed beside better files: {_short(unused)}."))
        for sheet, identity in chosen:
            reader = SheetReader(sheet, identity, source)
            blocks = reader.blocks()
            if sheet.header.eurostat:
                blocks = meet_earlier(
                    blocks, self._first_years(earlier), source, self.wanted or {}, self.findings
                )
            blocks = [block for block in blocks if self._is_wanted(block.population)]
            self.readings.setdefault(describe(reader.keys, identity), {})[str(sheet.entry.name)] = None
            used |= reader.keys.used | (
                {"sheet"} if sheet.tab else {"encoding"} if sheet.delimiter else set()
            )
            measures = {column.measure or identity.measure for column in identity.values}
            if source.kind == "life_table" or any(
                not own or own.startswith(str(source.kind)) for own in measures
            ):
                used.add("kind")
            told = {label for own in (source.labels or {}).values() for label in own}
            used |= (
                {"labels"}
                if told & {part for name in sheet.header.names for part in name.split(JOINED)}
                else set()
            )
            self.findings += reader.findings
            self.synthetic |= identity.synthetic
            self._add(blocks, number, source)
            file = sheet.entry.file
            totals = reader.control_totals(blocks)
            held = self.inputs.get((number, file.name)) or Input(
                number, file.name, file.origin, file.sha256, len(file.content)
            )
            self.inputs[number, file.name] = replace(held, control_totals=(*held.control_totals, totals))
        if chosen:
            self.findings.append(info("files", f"Used {_short([sheet.name for sheet, _ in chosen], 60)}."))
            self.findings += [warning("hints", text) for text in without_effect(source, used)]

    def _first_years(self, names: Mapping[str, str]) -> dict[str, int]:
        """By population, the first year that has been read."""
        keys, years = {name: key for key, name in names.items()}, dict[str, int]()
        for (name, _), merger in self.mergers.items():
            for _, block in merger.layers.values() if name in keys else ():
                years[keys[name]] = min(years.get(keys[name], 9999), int(block.keys[0]) // AGE_SLOTS)
        return years

    def candidates(self, source: Source, files: Sequence[InputFile]) -> list[Candidate]:
        found = [entry for file in files for entry in entries(file)]
        # Among several files, `kind` chooses; it names only those that do not say what they are.
        choosing = source.kind is not None and len(found) > 1
        candidates, refusals = [], []
        for entry in found:
            try:
                refuse_by_name(entry)
                for sheet in open_sheets(entry, source):
                    try:
                        identity = identify(
                            sheet, source.model_copy(update={"kind": None}) if choosing else source
                        )
                    except NotUsableError:
                        identity = identify(sheet, source)
                    if not choosing or identity.kind.startswith((str(source.kind), "table")):
                        candidates.append((sheet, identity))
            except NotUsableError as refusal:
                refusals.append((str(entry.name), refusal))
        if not candidates:
            reasons = sorted(refusals, key=lambda pair: pair[1].expected)
            raise DataError(
                "\n".join(str(r) for _, r in reasons[:3]) or f"{source.path} holds no {source.kind} file."
            )
        for cause in dict.fromkeys(refusal.cause for _, refusal in refusals if refusal.expected):
            names = [name for name, refusal in refusals if refusal.cause == cause]
            self.findings.append(info("files", f"Passed over (each {cause}): {_short(names)}."))
        # A file that is no data may list people, so its content is not quoted in what is stored.
        unquoted = (
            re.sub(r" It starts .*?['\"]\. (?=A tidy|If column)", " ", str(r))
            for _, r in refusals
            if not r.expected
        )
        self.findings += [warning("files", f"Passed over: {text}") for text in unquoted]
        return candidates

    def _add(self, blocks: list[Block], number: int, source: Source) -> None:
        spellings = list(dict.fromkeys(block.population for block in blocks))
        keys = {name: population_key(name, self.aliases) for name in spellings}
        for key, count in Counter(keys.values()).items():
            alike = [name for name in spellings if keys[name] == key]
            if count > 1:
                self.findings.append(info("aliases", f"{listing(alike)} were read as one population."))
        for block in blocks:
            key = keys[block.population]
            own = {alias.casefold(): meant for alias, meant in (self.aliases or {}).items()}
            spelled = own.get(block.population.casefold(), block.population)
            name = self.names.setdefault(key, self.wanted[key] if self.wanted else spelled)
            if name != block.population:
                self.findings.append(info("aliases", f"{block.population} in the data is {name}."))
            self.size += len(block.keys)
            limits.require_within(self.size, limits.CELLS, "The data", "values or more")
            merger = self.mergers.setdefault((name, block.sex), Merger(name, block.sex))
            merger.add(block, number, bool(source.top_up))

    def dataset(self) -> Dataset:
        for key, name in (self.wanted or {}).items():
            if key not in self.names:
                parts = [part.strip() for part in name.split(",")]
                advice = (
                    f"Write several as a list: {as_toml(parts)}."
                    if len(parts) > 1 and parts[0] in self.seen
                    else f"{suggest(name, self.seen)} If it has another name there, add it to data.aliases."
                )
                raise DataError(f"data.populations: the data have no {name!r}. {advice}")
        order = list((self.wanted or self.names).values())
        mergers = sorted(
            (merger for merger in self.mergers.values() if merger.layers),
            key=lambda merger: (order.index(merger.population), SEXES.index(merger.sex)),
        )
        if not mergers:
            raise DataError("No row of the data is left after the sources' hints. Check their sex and years.")
        cells = {(merger.population, merger.sex): merger.cells() for merger in mergers}
        readings = [
            info("layout", f"{_short(list(files))}: read {how}.") for how, files in self.readings.items()
        ]
        findings = dict.fromkeys(
            [*readings, *self.findings, *(finding for merger in mergers for finding in merger.findings)]
        )
        return Dataset(cells, tuple(self.inputs.values()), tuple(findings), self.synthetic)


def _short(names: list[str], most: int = 12) -> str:
    return listing(["/".join(name.split("/")[-3 if "/STATS/" in name else -1 :]) for name in names], most)


def as_jump_off(dataset: Dataset, rates: Dataset) -> Dataset:
    inputs = tuple(replace(file, source=None) for file in rates.inputs)
    return replace(dataset, inputs=dataset.inputs + inputs, jump_off=rates)


def as_table(dataset: Dataset, marked: bool = False) -> pa.Table:
    """Give all cells as a `data` table. It marks provisional ones if it has any, or is to be `marked`."""
    marked |= any(cells.provisional.any() for cells in dataset.cells.values())
    for (population, sex), cells in dataset.cells.items():
        if len(cells.repeated):
            named = name_cells(*np.divmod(cells.repeated, AGE_SLOTS))
            raise DataError(f"{population} {sex} has duplicate cells: {named}. Remove the repeated rows.")
    parts = [
        build(
            "data",
            population=population,
            sex=sex,
            year=cells.years,
            age=cells.ages,
            age_width=np.ma.masked_equal(cells.widths, 0),
            provisional=cells.provisional if marked else None,
            **{measure: cells.values[measure] for measure in MEASURES if measure in cells.values},
        )
        for (population, sex), cells in dataset.cells.items()
    ]
    return join("data", parts)
