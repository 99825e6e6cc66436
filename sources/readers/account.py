"""Account for a sheet: what each column became, and what was left out."""

import numpy as np
import pyarrow.compute as pc

from qxflow._errors import DataError, listing, spans
from qxflow.data_contracts.inputs.findings import Finding, warning
from qxflow.models.arrays import Ints
from qxflow.sources.grids.body import place_of
from qxflow.sources.hints import with_more
from qxflow.sources.labels import is_number
from qxflow.sources.readers.identity import Identity
from qxflow.sources.readers.keys import Keys

_NUMBER = r"^[-+]?[\d.,][\d., ']*([eE][-+]?\d+)?$"


def describe(keys: Keys, identity: Identity) -> str:
    """Without the file's name, so that files of one layout share a sentence."""
    header = keys.header

    def name(place: int) -> str:
        return repr(header.names[place]) if header.names[place] else f"column {place + 1}"

    parts = [f"{name(place)} as {key.replace('_', ' ')}" for key, place in header.keys.items()]
    alike: dict[str, list] = {}
    for column in identity.values:
        sex = column.sex or ("" if "sex" in header.keys else identity.sex)
        alike.setdefault(f"{sex} {column.measure or identity.measure or 'values'}".strip(), []).append(column)
    for meaning, columns in alike.items():
        years = [column.year for column in columns if column.year]
        parts.append(f"{f'the columns {spans(years)}' if years else name(columns[0].place)} as {meaning}")
    dated = "year" in header.keys or identity.values[0].year or keys.hints.year is not None
    whole = [key for key in header.fixed if key not in header.keys and not (key == "year" and dated)]
    parts += [f"the {' and '.join(whole)} from the sheet's heading or name"] if whole else []
    read = {column.place for column in identity.values}
    left = [*header.unread, *(column.place for column in header.values if column.place not in read)]
    left = [place for place in left if header.names[place]]
    return ", ".join(parts) + (f"; left out {listing(list(map(name, left)), 12)}" if left else "")


def unread_numbers(keys: Keys) -> list[Finding]:
    header, named = keys.header, []
    chosen = {place_of(name, header.names) for name in keys.hints.where or {}}
    for place in set(header.unread) - set(header.derived) - chosen:
        cells = pc.unique(keys.body.column(place))
        numeric = pc.and_(pc.match_substring_regex(cells, _NUMBER), pc.match_substring_regex(cells, r"\d"))
        if pc.any(numeric).as_py() and not _repeats_a_key(keys, place):
            named.append(header.named(place))
    if not named:
        return []
    shown = listing([repr(name) if isinstance(name, str) else f"number {name}" for name in named], 8)
    text = (
        f"{keys.sheet.name}: these columns hold numbers, and were not read: {shown}. To read one, give the "
        f"source a hint such as {with_more(keys.hints, 'columns', {'exposure': named[0]})}."
    )
    return [warning("unread_columns", text)]


def _repeats_a_key(keys: Keys, place: int) -> bool:
    """A code for the year or the age, or the row numbers that R and pandas write."""
    if keys.header.names[place] in ("__index_level_0__", "Unnamed: 0"):
        return True
    texts, codes = keys.distinct(place)
    if not keys.header.names[place] and len(texts) == len(codes) and all(map(str.isdigit, texts)):
        return place == 0
    coded = keys.header.names[place].casefold().endswith(("code", "id", "label"))
    return coded and any(
        np.array_equal(codes, keys.distinct(other)[1]) for other in keys.header.keys.values()
    )


def require_one_row_a_cell(keys: Keys, cells: Ints) -> None:
    """Rows that another column tells apart are not duplicates. `cells` is equal for rows of one cell."""
    if not keys.header.unread or len(np.unique(cells)) == len(cells):
        return
    cells, found = np.unique(cells, return_inverse=True)[1], []
    for place in keys.header.unread:
        texts, codes = keys.distinct(place)
        measured = len(texts) > min(20, max(len(codes) / 2, 2)) and any(map(is_number, texts))
        if not measured and len(np.unique(cells * len(texts) + codes)) > cells.max() + 1:
            found.append((len(texts), place, texts))
    if found:
        _, place, texts = min(found)
        name = str(keys.header.named(place))
        raise DataError(
            f"{keys.sheet.name} has several rows for one year and age, which differ in the column {name!r}: "
            f"{listing(texts)}. Choose one with the hint {with_more(keys.hints, 'where', {name: texts[0]})}."
        )
