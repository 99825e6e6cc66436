"""What a file is about, where its columns do not say: from hints, then its title, then its name."""

import re
from dataclasses import dataclass, replace

from qxflow.data_contracts.inputs.findings import Finding, warning
from qxflow.data_contracts.populations import hmd_code
from qxflow.data_contracts.study.sections import Source
from qxflow.sources import labels
from qxflow.sources.files import Entry, NotUsableError
from qxflow.sources.hints import written
from qxflow.sources.readers.header import ValueColumn, by_cohort, multi_year
from qxflow.sources.readers.sheets import Sheet

UNNAMED = "unnamed"
_HMD_TITLE = re.compile(r"(.+?)\s*,\s*(deaths|exposure|death rates|population size|life tables)\b", re.I)
_HMD_NAME = re.compile(r"(.+?)\.(?:deaths|exposures?|mx|population|[mfb]ltper)", re.I)
_PREFIX = re.compile(
    r"([A-Z][A-Z0-9]{1,6}(?:_[A-Z]{2,3})?)[_\- ](?i:deaths|exposures?|mx|population|[mfb]ltper)"
)
_KINDS = {kind: labels.any_of("titles", kind) for kind in ("mx", "qx", "exposure", "deaths")}
_PER = re.compile(r"\b(?:per|pour|por|je|pro) (1(?:[,. ]?0){3,6})\b")


@dataclass(frozen=True)
class Identity:
    """`measure` and `sex` fill in for columns that name none. `kind` ranks the file among others.

    `values` are the columns to read. `moment` is when in the year the title says that people were counted.
    """

    kind: str
    values: tuple[ValueColumn, ...]
    moment: str | None
    measure: str | None
    population: str | None
    sex: str
    grouped: bool
    synthetic: bool
    findings: tuple[Finding, ...]


def refuse_by_name(entry: Entry) -> None:
    """HMD's own names for files that cannot be used, which need not even be opened."""
    name = entry.name.name
    if re.search(r"(^|[._ -])(c(Mx|Exposures)|[mfb]ltcoh|E0coh)|(?i:demo_mager)", name):
        raise by_cohort(entry.name)
    if re.search(r"_[15]x(5|10)\b", name):
        raise multi_year(entry.name)


def identify(sheet: Sheet, hints: Source) -> Identity:
    header, file_name, findings = sheet.header, sheet.entry.name.name, []
    flow = " ".join(cell for row in sheet.sample[:1] for cell in row if "DEMO_" in cell.upper())
    if re.search(r"\(cohort|cohort \dx\d", sheet.title, re.I) or "MAGER" in flow.upper():
        raise by_cohort(sheet.name)
    if any(labels.period_of(cell) for cell in _sampled(sheet, "year")):
        raise multi_year(sheet.name)
    measure, values = None, _as_hinted(sheet, hints)
    if header.life_table:
        kind = "life_table"
    elif "measure" in header.keys or all(column.measure for column in values):
        kind = "table"
    else:
        heading = _HMD_TITLE.search(sheet.title)
        titled = _kind_in(sheet.title[heading.start(2) :] if heading else f"{sheet.title} {flow}")
        named = _kind_in(file_name)
        measure = {"population": "population_size", "life_table": None}.get(str(hints.kind), hints.kind)
        measure = measure or titled or named
        if (
            (per := _PER.search(labels.plain(sheet.title)))
            and not hints.per
            and hints.kind in (None, "mx", "qx")
        ):
            hint = written(kind="qx" if measure == "qx" else "mx", per=int(re.sub(r"\D", "", per[1])))
            advice = (
                f"If its numbers are such rates, give the source the hints {hint}. If not, give kind alone."
            )
            if not hints.kind:
                raise NotUsableError(sheet.name, f"says {per[0]!r} in its title", advice)
            findings.append(warning("file_identity", f"{sheet.name} says {per[0]!r} in its title. {advice}"))
        if hints.per and not hints.kind and measure == "deaths" and per:
            measure = "mx"
        if measure is None:
            advice = 'Give the source a hint: kind = "deaths", "exposure", "mx", "qx" or "population".'
            raise NotUsableError(sheet.name, "does not say in its title or name what its numbers are", advice)
        if heading and titled and (other := (hints.kind and measure) or named) not in (None, titled):
            text = (
                f"{sheet.name} is titled as {titled}, but {'hinted' if hints.kind else 'named'} as {other}."
            )
            findings.append(warning("file_identity", f"{text} It was read as {measure}."))
        kind = (
            f"{measure}_lexis"
            if "cohort" in header.keys and len(set(_sampled(sheet, "age"))) < len(sheet.sample)
            else measure
        )
    population = None if "population" in header.keys else hints.population or _population(sheet, findings)
    grouped = any((age := labels.age_of(cell)) and age[1] > 1 for cell in _sampled(sheet, "age"))
    synthetic = "synthetic" in f"{sheet.title} {file_name}".lower()
    title, sex = labels.plain(sheet.title), hints.sex or _sex(sheet)
    moment = next((own for own in ("end", "middle") if re.search(labels.any_of("moments", own), title)), None)
    return Identity(kind, values, moment, measure, population, sex, grouped, synthetic, tuple(findings))


def as_rates(sheet: Sheet, identity: Identity, hints: Source) -> Identity:
    """Deaths with the hint `per` and no people beside them are rates, unless HMD counted them."""
    counted = _HMD_TITLE.search(sheet.title) or _HMD_NAME.match(sheet.entry.name.name)
    if hints.per and not hints.kind and identity.kind == "deaths" and not counted:
        return replace(identity, kind="mx", measure="mx")
    return identity


def _as_hinted(sheet: Sheet, hints: Source) -> tuple[ValueColumn, ...]:
    """The hint `kind` wins over the names of the columns."""
    values, kind = sheet.header.values, {"population": "population_size"}.get(str(hints.kind), hints.kind)
    measures = {column.measure for column in values}
    if kind in (None, "life_table") or None in measures:
        return values
    if kind in measures:
        rival = {"mx": "qx", "qx": "mx"}.get(str(kind))
        return tuple(column for column in values if column.measure != rival or rival in (hints.columns or {}))
    if len(measures) > 1 or measures & set(hints.columns or {}):
        return values
    return tuple(replace(column, measure=kind) for column in values)


def _sampled(sheet: Sheet, key: str) -> list[str]:
    place = sheet.header.keys.get(key)
    return [] if place is None else [row[place] for row in sheet.sample if len(row) > place]


def _kind_in(text: str) -> str | None:
    words = re.sub(r"[\W_]+", " ", labels.plain(re.sub("(?<=[a-z])(?=[A-Z0-9])", " ", text)))
    found = [kind for kind, pattern in _KINDS.items() if re.search(pattern, words)]
    if not found and re.search(labels.any_of("titles", "population_size"), words):
        return "population_size"
    return found[0] if len(found) == 1 else None


def _population(sheet: Sheet, findings: list[Finding]) -> str:
    path = sheet.entry.name
    title = _HMD_TITLE.match(sheet.title.lstrip('"'))
    titled = title and (hmd_code(title[1]) or title[1])
    dotted, prefix = _HMD_NAME.match(path.name), _PREFIX.match(path.name)
    # HMD's own ways of naming a file are trusted; a prefix that a user made up gives way to the title.
    code = dotted[1] if dotted else path.parent.parent.name if path.parent.name.upper() == "STATS" else None
    if code and titled and hmd_code(titled) not in (None, hmd_code(code)):
        if not re.fullmatch(r"[A-Z][A-Z0-9_]+", code):
            return titled
        if hmd_code(code):
            findings.append(
                warning("file_identity", f"{sheet.name} is titled {titled}, but was read as {code}.")
            )
    folder = path.parent.name if path.parent.name.isupper() and hmd_code(path.parent.name) else None
    return code or titled or (prefix and prefix[1]) or folder or UNNAMED


def _sex(sheet: Sheet) -> str:
    """What the sheet itself states comes first, then its title, then the file's name."""
    if stated := labels.sex_of(sheet.header.fixed.get("sex", "")) or labels.sex_of(sheet.tab):
        return stated
    name = sheet.entry.name.name.lower()
    for text in (sheet.title.lower(), name.replace("mltper", " male ").replace("fltper", " female ")):
        text = re.sub(r"[\W_]+", " ", text)
        words = re.findall(r"[^\W\d]{3,}", re.sub("|".join(labels.VOCABULARY["places"]), "", text))
        found = {sex for sex in map(labels.sex_of, words) if sex in ("male", "female")}
        if len(found) == 1:
            return found.pop()
    return "total"
