"""Excel workbooks, old and new, as grids. A cell that holds an error or no saved value says so."""

import io
import posixpath
import re
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from xml.etree import ElementTree

from qxflow._errors import DataError, QxflowError, suggest
from qxflow.data_contracts import limits
from qxflow.sources import labels
from qxflow.sources.files import Entry, NotUsableError
from qxflow.sources.grids.rows import Grid, cell_text

UNSAVED = "#UNSAVED!"
# By row and column from 0, the text that stands for a cell which cannot be read.
_Faults = dict[tuple[int, int], str]

_TAG = rb"<(?:\w+:)?"
_END = rb"</(?:\w+:)?"
_FILLED_CELL = re.compile(rb"[<:]c\s[^>]*?\br=[\"']([A-Z]+)(\d+)[\"'][^>]*(?<!/)>")
_ROW_OR_CELL = re.compile(_TAG + rb"(row|c)(?=[\s/>])([^>]*)>")
_UNPLACED_CELL = re.compile(rb"[<:]c(?:>|\s(?![^>]*\br=)[^>]*>)")
_ERROR = re.compile(rb"t=[\"']e[\"']")
_FORMULA_END = rb"(?:[/:]f>|[<:]f(?:\s[^>]*)?/>)\s*"
_NO_VALUE = re.compile(_FORMULA_END + rb"(?:%sv\s*/>|%sv>%sv>)?\s*%sc>" % (_TAG, _TAG, _END, _END))
_ZERO_VALUE, _OTHER_VALUE = (re.compile(_FORMULA_END + _TAG + value) for value in (b"v>0<", b"v>(?!0<)"))
_PIECE_BYTES, _SCANNED_BYTES = 2**23, 100 * 10**6


@dataclass(frozen=True)
class SheetPage:
    """`has_percent_cells` says that the workbook shows some of its fractions in percent."""

    name: str
    tab: str
    grid: Grid
    hidden: bool
    has_percent_cells: bool

    def holds_numbers(self) -> bool:
        """Whether it has rows of data, and not just notes."""
        numbers = [
            sum(cell[:1].isdigit() or labels.is_number(cell) for cell in row) for row in self.grid[:1000]
        ]
        people = (
            count and any(map(labels.sex_of, row)) for count, row in zip(numbers, self.grid, strict=False)
        )
        return sum(count > 1 for count in numbers) > 1 or any(people)

    def doubts(self) -> list[str]:
        text = (
            f"{self.name} is hidden in the workbook, and was read. If it should not be, name the right sheet."
        )
        return [text] if self.hidden else []


def open_workbook(entry: Entry, chosen: str | None) -> list[SheetPage]:
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    content, pages = entry.read(), []
    with _as_workbook(entry):
        marks = _NewFormat(content, str(entry.name)) if content.startswith(b"PK") else _OldFormat(content)
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
        for sheet in (
            sheet for sheet in sheets if sheet.name.casefold() == (chosen or sheet.name).casefold()
        ):
            faults = marks.faults(sheet.name)
            rows = book.get_sheet_by_name(sheet.name).to_python(skip_empty_area=False)
            grid = _with_faults([list(map(cell_text, row)) for row in rows], faults)
            hidden = sheet.visible != SheetVisibleEnum.Visible and not chosen
            name = f"{entry.name}, sheet {sheet.name!r}"
            pages.append(SheetPage(name, sheet.name, grid, hidden, marks.has_percent_cells))
    if not pages:
        tabs = [sheet.name for sheet in sheets]
        raise DataError(f"{entry.name} has no sheet {chosen!r}. {suggest(str(chosen), tabs)}")
    return pages


@contextmanager
def _as_workbook(entry: Entry) -> Iterator[None]:
    try:
        yield
    except (KeyboardInterrupt, SystemExit, QxflowError):
        raise
    except BaseException as error:  # a damaged file can make the library panic, which is no Exception
        # The libraries' own words may quote a cell.
        cause = f"is no readable workbook ({type(error).__name__})"
        raise NotUsableError(entry.name, cause, "Remove any password, unpack it, or save it again.") from None


def _with_faults(grid: list[list[str]], faults: _Faults) -> Grid:
    if not faults:
        return grid
    height = max(len(grid), 1 + max(row for row, _ in faults))
    width = max(len(grid[0]) if grid else 0, 1 + max(column for _, column in faults))
    grid = [row + [""] * (width - len(row)) for row in [*grid, *[[]] * (height - len(grid))]]
    for (row, column), text in faults.items():
        grid[row][column] = text
    return grid


class _OldFormat:
    """Calamine reads an error as an empty cell, so xlrd looks for the errors of an .xls file."""

    def __init__(self, content: bytes) -> None:
        import xlrd

        self.book = xlrd.open_workbook(
            file_contents=content,
            logfile=io.StringIO(),
            on_demand=True,
            formatting_info=True,
            ragged_rows=True,
            ignore_workbook_corruption=True,
        )
        formats = (self.book.format_map.get(style.format_key) for style in self.book.xf_list)
        self.has_percent_cells = any(
            number_format and "%" in (number_format.format_str or "") for number_format in formats
        )

    def faults(self, tab: str) -> _Faults:
        import xlrd

        sheet = self.book.sheet_by_name(tab)
        return {
            (row, column): xlrd.error_text_from_code.get(sheet.cell_value(row, column), "#VALUE!")
            for row in range(sheet.nrows)
            for column, kind in enumerate(sheet.row_types(row))
            if kind == xlrd.XL_CELL_ERROR
        }


class _NewFormat:
    """What calamine does not tell of an .xlsx file: its size beforehand, its errors and its bare formulas."""

    def __init__(self, content: bytes, name: str) -> None:
        self.archive, self.name = zipfile.ZipFile(io.BytesIO(content)), name
        sizes = (member.file_size for member in self.archive.infolist())
        limits.require_within(sum(sizes), limits.UNZIPPED_FILE_BYTES, f"{name}, unpacked,", "bytes")
        book, links = map(self._parsed, ("xl/workbook.xml", "xl/_rels/workbook.xml.rels"))
        targets = {link.get("Id"): posixpath.join("/xl", link.get("Target", "")) for link in links}
        self.members = {
            sheet.get("name"): posixpath.normpath(targets[link]).lstrip("/")
            for sheet in book.iterfind(".//{*}sheet")
            for key, link in sheet.attrib.items()
            if key.endswith("}id")
        }
        self.recalculates = book.find(".//{*}calcPr[@fullCalcOnLoad]") is not None
        self.has_percent_cells = "xl/styles.xml" in self.archive.namelist() and self._shows_percent()

    def _parsed(self, member: str) -> ElementTree.Element:
        content = self.archive.read(member)
        if b"<!ENTITY" in content:
            raise ElementTree.ParseError
        return ElementTree.fromstring(content)

    def _shows_percent(self) -> bool:
        styles = self._parsed("xl/styles.xml")
        custom = (code for code in styles.iterfind(".//{*}numFmt") if "%" in code.get("formatCode", ""))
        percent = {"9", "10", *(code.get("numFmtId") for code in custom)}
        return any(style.get("numFmtId") in percent for style in styles.iterfind("{*}cellXfs/{*}xf"))

    def _pieces(self, member: str) -> Iterator[bytes]:
        """A sheet's XML, cut between rows."""
        with self.archive.open(member) as stream:
            rest = b""
            while piece := stream.read(_PIECE_BYTES):
                whole, end, rest = (rest + piece).rpartition(b"row>")
                if end:
                    yield whole + end
                limits.require_within(len(rest), 4 * _PIECE_BYTES, f"{self.name}: a row", "bytes or more")
            yield rest

    def _require_compact(self, rows: int, columns: int) -> None:
        """A sheet is read as one rectangle, so a stray cell far away would take all memory."""
        what = f"{self.name}: the filled area of a sheet"
        limits.require_within(rows * columns, limits.SHEET_CELLS, what, "cells or more")

    def faults(self, tab: str) -> _Faults:
        member, faults, zeros = self.members[tab], _Faults(), _Faults()
        large = self.archive.getinfo(member).file_size > _SCANNED_BYTES
        height = width = 0
        last_row, computed = -1, not self.recalculates
        for piece in self._pieces(member):
            # A large sheet's own word for its size is believed, as counting its cells would take long.
            if large and (corner := re.search(rb'dimension ref="\w+:([A-Z]+)(\d+)"', piece[:2000])):
                self._require_compact(int(corner[2]), _column_of(corner[1]) + 1)
            formulas = b"f>" in piece or b"<f " in piece or b":f " in piece
            computed = computed or bool(formulas and _OTHER_VALUE.search(piece))
            bare = formulas and (_NO_VALUE.search(piece) or (not computed and _ZERO_VALUE.search(piece)))
            if bare or _ERROR.search(piece) or _UNPLACED_CELL.search(piece):
                for last_row, column, kind, inside in _cells(piece, last_row):  # noqa: B020
                    if inside:
                        height, width = max(height, last_row + 1), max(width, column + 1)
                    if kind == b"e":
                        error = re.search(rb">(#[^<]{1,20})<", inside)
                        faults[last_row, column] = error[1].decode() if error else "#VALUE!"
                    elif _NO_VALUE.search(inside + b"</c>") and not (kind == b"str" and b"v" in inside[-4:]):
                        faults[last_row, column] = UNSAVED
                    elif not computed and _ZERO_VALUE.search(inside):
                        zeros[last_row, column] = UNSAVED
            elif filled := _FILLED_CELL.findall(piece):
                letters, numbers = map(set, zip(*filled, strict=True))
                height, width = max(height, *map(int, numbers)), max(width, 1 + max(map(_column_of, letters)))
                last_row = height - 1
            self._require_compact(height, width)
        # Some programs write 0 for every formula, and leave it to Excel to work them out.
        return faults if computed else faults | zeros


def _cells(piece: bytes, row: int) -> Iterator[tuple[int, int, bytes, bytes]]:
    """Each cell's row, column, type and content. Without a reference it follows the one before."""
    column, closing = -1, re.compile(_END + b"c>")
    for tag in _ROW_OR_CELL.finditer(piece):
        attributes: Mapping[bytes, bytes] = dict(re.findall(rb"(\w+)=[\"']([^\"']*)", tag[2]))
        reference = attributes.get(b"r", b"")
        if tag[1] == b"row":
            row, column = int(reference) - 1 if reference else row + 1, -1
            continue
        letters = reference.rstrip(b"0123456789")
        row, column = (
            (int(reference[len(letters) :]) - 1, _column_of(letters)) if letters else (row, column + 1)
        )
        end = None if tag[2].endswith(b"/") else closing.search(piece, tag.end())
        yield row, column, attributes.get(b"t", b""), piece[tag.end() : end.start()] if end else b""


def _column_of(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**power for power, letter in enumerate(letters[::-1])) - 1
