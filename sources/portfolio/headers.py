"""Which row of a portfolio's file is its header."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from qxflow._errors import DataError
from qxflow.data_contracts.study.portfolio import Hints
from qxflow.sources import labels
from qxflow.sources.grids.rows import Grid
from qxflow.sources.hints import with_more
from qxflow.sources.portfolio.frames import shape_of
from qxflow.sources.portfolio.select_columns import is_ultimate
from qxflow.sources.portfolio.titles import without_unit
from qxflow.sources.portfolio.words import role_of

_SEARCHED_ROWS = 50


@dataclass(frozen=True)
class Found:
    """In grid number `split`, the header runs from row `top` to just before `body`."""

    split: int
    top: int
    body: int


def _named(cells: Sequence[str], hints: Hints, personal: bool) -> int:
    told = {labels.fold(name) for name in (hints.columns or {}).values() if isinstance(name, str)}
    bare = [without_unit(cell.strip()) for cell in cells]
    named = sum(
        bool(role_of(name) or labels.fold(cell) in told) for cell, name in zip(cells, bare, strict=True)
    )
    if personal:
        return named
    years = sum(bool(labels.year_of_column(name.rstrip("+ "))) for name in bare)
    is_select = _counts_durations(cells) and any(map(is_ultimate, cells))
    named += sum(map(labels.is_number, cells)) * is_select
    return named + years + sum(bool(labels.sex_of(name) or labels.measure_and_sex_of(name)) for name in bare)


def _is_nobody(cells: Sequence[str], named: int) -> bool:
    """Messages quote a header, so in personal data it may hold no number, date or, if in doubt, sex."""
    digits = 6 if named > 1 else 2
    # A name such as "Pension at 31/12/2024" starts with a word that no person's cell does.
    cells = [
        cell for cell in cells if named < 2 or role_of(cell.strip().partition(" ")[0]) in (None, "id", "name")
    ]
    return not any(
        labels.is_number(cell) or sum(map(str.isdigit, cell)) >= digits or (named < 2 and labels.sex_of(cell))
        for cell in cells
    )


def _counts_durations(cells: Sequence[str]) -> bool:
    """Say whether a row is like a select table's header: issue age, 1, 2, 3, ultimate."""
    numbers = [cell.strip().removesuffix(".0") for cell in cells if labels.is_number(cell)]
    counting = any(numbers == [str(first + n) for n in range(len(numbers))] for first in (0, 1))
    return counting and any(is_ultimate(cell) or re.search(r"\bage\b|\[x\]", cell.lower()) for cell in cells)


def _has_values(cells: Sequence[str]) -> bool:
    return not _counts_durations(cells) and any(
        labels.is_number(cell.strip("% ")) and not labels.year_of_column(cell) for cell in cells
    )


def _score(cells: Sequence[str], hints: Hints, personal: bool) -> int:
    """0 unless the row can be a header."""
    named = _named(cells, hints, personal)
    if not personal:
        return named if named > 1 and not _has_values(cells) else 0
    # Positions fit any row, so they vouch only for one that looks like nobody's data.
    placed = sum(isinstance(place, int) and place <= len(cells) for place in (hints.columns or {}).values())
    return named + placed if named + placed > 1 and _is_nobody(cells, named) else 0


def by_names(grids: Sequence[Grid], hints: Hints, personal: bool) -> Found | None:
    """The row with most known names. The last of several `grids` is split at spaces, and is a last resort."""
    splits = list(range(len(grids)))
    for tried in (splits[:-1], splits[-1:]):
        scores = {
            (split, top): _score(row, hints, personal)
            for split in tried
            for top, row in enumerate(grids[split][:_SEARCHED_ROWS])
        }
        if any(scores.values()):
            split, best = max(scores, key=lambda place: (scores[place], -place[1]))
            grid, names = grids[split], set(map(labels.fold, grids[split][best])) - {""}
            # An earlier header with rows of its own comes first, so that the later one is seen as a second.
            top = next(
                top
                for top in range(best + 1)
                if top == best
                or (
                    scores[split, top]
                    and len(names & set(map(labels.fold, grid[top]))) > 1
                    and any(len(row) > 1 and _has_values(row) for row in grid[top + 1 : best])
                )
            )
            return Found(split, top, top + 1)
    return None


def above_numbers(grids: Sequence[Grid], hints: Hints) -> Found | None:
    """The fullest row of text above the first rows of numbers. A file that starts with them has no header."""
    for split, grid in enumerate(grids):
        counts = [sum(labels.is_number(cell.strip("% ")) for cell in row) for row in grid[:_SEARCHED_ROWS]]
        starts = (
            top for top, row in enumerate(grid[:_SEARCHED_ROWS]) if counts[top] > 1 and _has_values(row)
        )
        if (first := next(starts, None)) is None:
            continue
        ranks = {
            top: (_named(row, hints, False), sum(bool(cell.strip()) for cell in row), top)
            for top, row in enumerate(grid[:first])
            if not _has_values(row)
            and len(row) >= len(grid[first]) - 1
            and sum(map(bool, row)) > (len(row) > 2)
        }
        ranks = {top: rank for top, rank in ranks.items() if len(grid[top]) > 1}
        if ranks:
            top = max(ranks.values())[2]
            return Found(split, top, top + 1)
        return Found(split, first, first)
    return None


def no_header(name: str, grids: Sequence[Grid], hints: Hints, personal: bool) -> DataError:
    if not any(cell.strip() for grid in grids for row in grid for cell in row):
        return DataError(f"{name} is empty. Copy it again.")
    if not personal:
        return DataError(f"{name} has no table of numbers under a header. Check that it is the right file.")
    problem = f"{name} has no header row that names its columns, such as sex and age. Add one"
    for grid in grids:
        filled = [row for row in grid[:_SEARCHED_ROWS] if sum(map(bool, row)) > 1]
        if len(filled) > 1 and _is_nobody(filled[0], 0):
            columns = ([cell for cell in column if cell] for column in zip(*filled[1:], strict=False))
            shapes = list(map(shape_of, columns))
            key = {"birth_date": "date"} if "date" in shapes else {"age": "age"}
            places = {
                role: shapes.index(shape) + 1
                for role, shape in {"sex": "sex", **key}.items()
                if shape in shapes
            }
            if len(places) == 2:
                hint = with_more(hints, "columns", places)
                return DataError(f"{problem}, or give their places with a hint such as {hint} (check them).")
    return DataError(f"{problem}, or say what its own names mean with the hint columns.")
