"""Numbers as text, with a decimal point or comma, and any thousands separator."""

from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qxflow._errors import DataError
from qxflow.data_contracts.study.sections import Source
from qxflow.models.arrays import Flags, Floats
from qxflow.sources.hints import with_more
from qxflow.sources.labels import VOCABULARY

_MISSING = VOCABULARY["missing"]
_SPACED = r"^[-+]?\d{1,3}([ '’\x{00a0}\x{202f}\x{2009}]\d{3})+([.,]\d*)?$"
_EXPONENT = r"^[-+]?\d+(\.\d*)?[eE][-+]?\d+$"
_EITHER = r"^[-+]?[1-9]\d{0,2}[.,]\d{3}$"


_UNCLEAR = (
    'could have a decimal mark or a thousands separator. Give the source decimal = "." or decimal = ",".'
)


class UnclearDecimalError(DataError):
    pass


def _form(decimal: str) -> str:
    thousands = "," if decimal == "." else r"\."
    whole = rf"(\d+|[1-9]\d{{0,2}}({thousands}\d{{3}})+)"
    return rf"^[-+]?({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eE][-+]?\d+)?$"


def _matches(cells: pa.Array, pattern: str) -> Flags:
    return pc.match_substring_regex(cells, pattern).fill_null(False).to_numpy(zero_copy_only=False)


def _may_be_thousands(cells: pa.Array, values: Floats, rates: Flags, columns: int) -> Flags:
    """The cells of a column of counts below 1,000 in which every point stands before exactly three digits.

    A real decimal point elsewhere settles it, unless the column has whole counts too.
    """
    doubtful, size = np.zeros(len(values), dtype=bool), len(values) // columns
    for start in range(0, len(values), size):
        counts = values[start : start + size]
        if rates[start] or (counts >= 1000).any() or ((counts > 0) & (counts < 1)).any():
            continue
        pointed, either = (_matches(cells.slice(start, size), pattern) for pattern in (r"\.", _EITHER))
        if pointed.any() and either[pointed].all():
            settled = (_matches(cells, r"\.") & ~_matches(cells, _EITHER)).any()
            doubtful[start : start + size] = pointed & (not settled or (~pointed & (counts > 0)).any())
    return doubtful


def parse_numbers(
    cells: pa.Array, hints: Source, usual: bool, rates: Flags, place: Callable[[int], str], columns: int = 1
) -> Floats:
    """All values of one file, NaN where missing. The file as a whole must show which mark is the decimal.

    `usual` says that the layout goes with decimal points. `rates` are the cells that are no counts.
    `place` words where a cell is, for an error.
    """
    decimal: str | None = hints.decimal
    cells = pc.if_else(pc.is_in(cells, pa.array(_MISSING, cells.type)), None, cells)
    if decimal == "." or (usual and decimal is None):
        try:
            values = cells.cast(pa.float64()).to_numpy(zero_copy_only=False)
            if not decimal and (doubtful := _may_be_thousands(cells, values, rates, columns)).any():
                first = int(doubtful.argmax())
                raise UnclearDecimalError(f"{place(first)}: {cells[first].as_py()!r} {_UNCLEAR}")
            if not np.isinf(values).any():
                return values
        except pa.ArrowInvalid:
            pass
    original = cells
    cells = pc.replace_substring(cells, "−", "-")
    cells = pc.if_else(_matches(cells, _SPACED), pc.replace_substring_regex(cells, r"[^-\d.,]", ""), cells)
    either = _matches(cells, _EXPONENT) | cells.is_null().to_numpy(zero_copy_only=False)
    fits = {mark: _matches(cells, _form(mark)) | either for mark in ".,"}

    def fail(wrong: Flags, problem: str) -> DataError:
        first = int(wrong.argmax())
        return DataError(f"{place(first)}: {original[first].as_py()!r} {problem}")

    if (wrong := ~fits["."] & ~fits[","]).any():
        hint = with_more(hints, "labels", {"value": {original[int(wrong.argmax())].as_py(): ""}})
        raise fail(
            wrong, f"is not a number. Correct it, or, if it marks a missing value, give the hint {hint}."
        )
    if (
        decimal is None
        and fits["."].all()
        and fits[","].all()
        and (unclear := _matches(cells, _EITHER)).any()
    ):
        marks = {mark for mark in ".," if _matches(cells, f"[{mark}]\\d{{3}}$")[unclear].any()}
        # A file that writes 12345 elsewhere has no thousands separator, unless a count was typed by hand.
        unseparated = _matches(original, r"^\d{4,}$").any() and rates[unclear].all()
        if len(marks) > 1 or not unseparated or (usual and "," in marks):
            raise UnclearDecimalError(str(fail(unclear, _UNCLEAR)))
        decimal = marks.pop()
    decimal = decimal or ("." if fits["."].sum() >= fits[","].sum() else ",")
    if not fits[decimal].all():
        raise fail(
            ~fits[decimal],
            f"does not use the decimal mark {decimal!r} of the rest. Correct it, or the hint decimal.",
        )
    plain = pc.replace_substring(pc.replace_substring(cells, "," if decimal == "." else ".", ""), ",", ".")
    values = pc.if_else(either, cells, plain).cast(pa.float64()).to_numpy(zero_copy_only=False)
    if np.isinf(values).any():
        raise fail(np.isinf(values), "is too large to be real. Correct it.")
    return values
