"""A table with named columns, from a file or a DataFrame. A message about personal data quotes no cell."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qxflow._errors import DataError, listing, suggest
from qxflow.data_contracts.inputs.control_totals import ControlTotals
from qxflow.data_contracts.inputs.findings import Finding, info, warning
from qxflow.data_contracts.study.portfolio import Hints
from qxflow.data_contracts.study.sections import Source
from qxflow.models.arrays import Flags, Floats, Ints
from qxflow.sources import labels
from qxflow.sources.grids.body import Body
from qxflow.sources.grids.rows import distinct, flags, is_text
from qxflow.sources.hints import with_more
from qxflow.sources.numbers import UnclearDecimalError, parse_numbers
from qxflow.sources.portfolio.titles import without_unit
from qxflow.sources.portfolio.words import role_of

_ABOUT_BENEFITS = re.compile("product|type|benefit|cover|freq|timing|stat|retire|defer", re.IGNORECASE)
_RATES = ("qx", "qy", "mx", "px", "value", "improvement", "spot", "excess", "size", "indexation", "reversion")
_DERIVED = {*labels.VOCABULARY["life_table"], *labels.VOCABULARY["commutation"]}
_DATE = re.compile(r"(?![\d.]+[eE]-)\d+[-/. ]\w+[-/. ]\d+|(19|20)\d\d[01]\d[0-3]\d$")


def shape_of(cells: Sequence[str]) -> str:
    """What most of some filled cells are: "sex", "date", "age", "number" or "text"."""
    tests: dict[str, Callable[[str], object]] = {
        "sex": labels.sex_of,
        "date": _DATE.match,
        "age": labels.is_age,
        "number": lambda cell: labels.is_number(cell.strip("%€$£ ")),
    }
    return next(
        (shape for shape, test in tests.items() if 2 * sum(map(bool, map(test, cells))) > len(cells)), "text"
    )


def _role_of_rate(name: str) -> str | None:
    """The role of a name with a unit, if that role's reader applies units."""
    role = role_of(without_unit(name))
    return role if role in _RATES else None


def _shapes_for(role: str) -> tuple[str, ...]:
    if role.endswith("date"):
        return ("date",)
    if role.endswith(("sex", "status")):
        return ("sex", "text", "age") if role.endswith("sex") else ("text", "age")
    return ("age", "number") if role.endswith(("age", "term")) else ("number", "age")


@dataclass
class Frame:
    """`tab` is a sheet's name, and `title` the text above the header or a published table's name.

    `headings` stand above the names, each over a table of its own. `decimal_points` says that the format
    goes with them, and `is_published` that the names are not the file's own, as XTbML has none. `read` has
    the role that each column was read in, `asked` those that no column has, and `sums` the totals.
    """

    body: Body
    hints: Hints
    decimal_points: bool = True
    tab: str = ""
    title: str = ""
    headings: Sequence[str] = ()
    has_percent_cells: bool = False
    is_published: bool = False
    # Of a published select table, whose body is the ultimate part: age, duration and rate.
    select_rows: Sequence[Sequence[str]] = ()
    read: dict[int, str] = field(default_factory=dict)
    numeric: set[str] = field(default_factory=set)
    sums: dict[str, float] = field(default_factory=dict)
    asked: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.name, self.names, self.personal = self.body.name, self.body.names, self.body.personal
        self.roles = [role_of(name) or _role_of_rate(name) for name in self.names]
        folded = [labels.fold(name) for name in self.names]
        for role, told in (self.hints.columns or {}).items():
            if not (0 < told <= len(folded) if isinstance(told, int) else labels.fold(told) in folded):
                raise DataError(
                    f"{self.name} has no column {told!r} (columns.{role}). {suggest(str(told), self.names)}"
                )
            self.roles = [None if guessed == role else guessed for guessed in self.roles]
            self.roles[told - 1 if isinstance(told, int) else folded.index(labels.fold(told))] = role

    def __contains__(self, role: str) -> bool:
        return role in self.roles

    def __len__(self) -> int:
        return len(self.body)

    @property
    def lines(self) -> Ints:
        return self.body.lines

    def cells(self, place: int) -> pa.Array:
        return self.body.column(place)

    def settle_rows(self) -> None:
        """Check the rows and apply the hint `where`, once any notes have been left out."""
        self.body.require_whole()
        self.body.choose(self.hints.where)
        if not len(self):
            raise DataError(f"{self.name} has a header, but no rows. Copy it again.")

    def claim(self, meaning: Callable[[str], str | None]) -> None:
        """Give the columns that no hint names the roles that their names have in this kind of file."""
        hinted = self.hints.columns or {}
        for place, name in enumerate(self.names):
            role = meaning(name) or meaning(without_unit(name))
            if role and role not in hinted and self.roles[place] not in hinted:
                self.roles[place] = role

    def find(self, role: str) -> int:
        """The place of the one column that has a role."""
        places = [place for place, held in enumerate(self.roles) if held == role]
        if not places:
            named = listing([name or f"number {place + 1}" for place, name in enumerate(self.names)], 20)
            raise DataError(
                f"{self.name} has no column {role}. Its columns are {named}. {self._naming(role)}"
            )
        if len(places) > 1:
            raise DataError(
                f"{self.name}: the columns {listing([self.names[place] for place in places])} all mean "
                f"{role}. Choose with a hint such as "
                f"{with_more(self.hints, 'columns', {role: places[0] + 1})}."
            )
        return places[0]

    def _naming(self, role: str) -> str:
        """Advice that proposes a column only if it holds the right kind of cell."""
        free = {
            place: shape_of(self.sample(place))
            for place, held in enumerate(self.roles)
            if not held and labels.fold(self.names[place]) not in _DERIVED
        }
        for meant in [role.replace("age", "birth_date"), role] if self.personal else [role]:
            for shape in _shapes_for(meant):
                for place in (place for place in free if free[place] == shape and self.sample(place)):
                    hint = with_more(self.hints, "columns", {meant: place + 1})
                    return f"Add it, or name the right column with a hint such as {hint}."
        return "Add it, or name it with the hint columns."

    def place(self, role: str) -> int:
        """`find`, for a column that is about to be read."""
        place = self.find(role)
        if place not in self.read:
            self.body.require_readable(place, (self.hints.labels or {}).get(role, ()))
            self.read[place] = role
        return place

    def holds_text(self, role: str) -> bool:
        return is_text(self.cells(self.find(role)))

    def sample(self, place: int) -> list[str]:
        """A column's first filled cells."""
        cells = self.cells(place).drop_null()
        cells = cells.filter(pc.not_equal(cells, "")) if is_text(cells) else cells
        return [str(cell) for cell in cells[:200].to_pylist()]

    def at(self, rows: Flags | Ints, role: str) -> str:
        """Where some cells are, for a message."""
        column = (self.names[self.roles.index(role)] or role) if role in self else role
        return f"{self.name}, line {listing(np.unique(self.lines[rows]).tolist())}, column {column!r}"

    def refuse(self, wrong: Flags, role: str, problem: str) -> None:
        if wrong.any():
            raise DataError(f"{self.at(wrong, role)}: {problem}")

    def written(self, role: str) -> tuple[list[str], Ints]:
        """A column's distinct texts as the file has them, and each row's place among them."""
        try:
            return distinct(self.cells(self.place(role)))
        except pa.ArrowException:
            raise DataError(
                f"{self.at(np.arange(1), role)}: it is neither text nor a number. Correct it."
            ) from None

    def distinct(self, role: str) -> tuple[list[str], Ints]:
        """`written`, after the hint labels, and with each mark of a missing value as an empty text."""
        (texts, codes), told = self.written(role), (self.hints.labels or {}).get(role, {})
        texts = [text if text in told or text not in labels.VOCABULARY["missing"] else "" for text in texts]
        return [told.get(text, text) for text in texts], codes

    def numbers(
        self, role: str, default: float | None = None, meaning: Callable[[str], str | None] | None = None
    ) -> Floats:
        """An empty cell, or every cell of an absent column, is the default. Without one it is an error."""
        return self.numbers_and_marks(role, default, meaning)[0]

    def numbers_and_marks(
        self, role: str, default: float | None = None, meaning: Callable[[str], str | None] | None = None
    ) -> tuple[Floats, Flags]:
        """`numbers`, and which of them had a percent sign and are divided by 100 already."""
        if default is not None and role not in self:
            self.asked.append(role)
            return np.full(len(self), default, dtype=float), np.zeros(len(self), dtype=bool)
        cells = self.cells(self.place(role))
        if (meaning and is_text(cells)) or role in (self.hints.labels or {}):
            texts, codes = self.distinct(role)
            cells = pa.array([(meaning and meaning(text)) or text for text in texts], pa.string()).take(codes)
        elif not meaning:
            self.numeric.add(role)
        values, percent = self._parsed(cells, role)
        self.refuse(np.isinf(values), role, "it is too large to be real. Correct it.")
        if default is None:
            self.refuse(np.isnan(values), role, "it is empty. Fill it in.")
        return values if default is None else np.where(np.isnan(values), default, values), percent

    def _parsed(self, cells: pa.Array, role: str) -> tuple[Floats, Flags]:
        if any(test(cells.type) for test in (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal)):
            values = cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
            return values, np.zeros(len(values), dtype=bool)
        self.refuse(
            np.full(len(self), pa.types.is_nested(cells.type)), role, "it is not a number. Correct it."
        )
        encoded, places = cells.cast(pa.string()).fill_null("").dictionary_encode(), list[int]()
        texts, codes = pc.utf8_trim(encoded.dictionary, " €$£\u00a0"), encoded.indices.to_numpy()
        percent = flags(pc.ends_with(texts, "%"))
        rates = np.full(
            len(texts), not role.startswith(("amount", "deaths", "exposure", "initial", "premium", "count"))
        )
        hints = Source(path=self.name, decimal=self.hints.decimal)

        def place(number: int) -> str:
            places.append(number)
            return ""

        try:
            values = parse_numbers(pc.utf8_rtrim(texts, " %"), hints, self.decimal_points, rates, place)
        except DataError as error:  # its text quotes the cell
            problem = "it is not a number, or has another decimal mark than the rest. Correct it."
            if isinstance(error, UnclearDecimalError):
                problem = (
                    'its mark could be a decimal or a thousands separator. Give the hint decimal = "." or '
                    'decimal = ",".'
                )
            self.refuse(codes == places[-1], role, problem)
        return np.where(percent, values / 100, values)[codes], percent[codes]

    def account(self) -> list[Finding]:
        """What each column became. Call it last."""
        used = set(self.read.values())
        for role in (*(self.hints.columns or ()), *(self.hints.labels or ())):
            if role not in used and labels.sex_of(role) not in used:
                known = sorted(used | set(self.asked))
                raise DataError(f"{self.name}: the hint for {role} has no effect. {suggest(role, known)}")
        left = [place for place, name in enumerate(self.names) if place not in self.read]
        taken = listing([f"{self._title(place)} as {role}" for place, role in sorted(self.read.items())], 20)
        named = [self._title(place) for place in left if self.names[place]]
        rest = f"; left out {listing(named, 20)}" if named else ""
        findings = [info("layout", f"{self.name}: read {len(self):,} rows, with {taken}{rest}.")]
        findings += [
            info("synthetic_column", f"{self.name}: its name says that {name!r} is synthetic.")
            for name in self.synthetic_columns()
        ]
        if telling := [self._title(place) for place in left if self._may_matter(place)]:
            text = (
                f"{self.name}: these columns were not read, and may bear on the result: {listing(telling)}."
            )
            findings.append(warning("unread_columns", f"{text} {self._ways_to_read()}"))
        if self.personal and self.hints.per:
            findings.append(warning("hints", f"{self.name}: the hint per has no effect here. Remove it."))
        return [*findings, *dict.fromkeys(self.body.findings)]

    def _title(self, place: int) -> str:
        return repr(self.names[place]) if self.names[place] else f"column {place + 1}"

    def _ways_to_read(self) -> str:
        if not self.personal:
            return "To read one in place of another, name it with the hint columns."
        roles = [role for role in dict.fromkeys(self.asked) if role not in self]
        by_hint = f"If one is the {listing(roles, 20)}, say so with the hint columns. " if roles else ""
        return f"{by_hint}A column of classes can be a rating factor, in experience.factors."

    def synthetic_columns(self) -> list[str]:
        """Of those that were read."""
        return [self.names[place] for place in sorted(self.read) if "synthetic" in self.names[place].lower()]

    def _may_matter(self, place: int) -> bool:
        """Numbers, dates, and words about the benefit."""
        name, role = self.names[place], self.roles[place]
        row_numbers = name.startswith(("Unnamed", "__index")) or not (name or place)
        chosen = labels.fold(name) in map(labels.fold, self.hints.where or ())
        # Where a hint picks the table's values, the other columns are other tables.
        chosen |= not self.personal and bool(set(self.hints.columns or ()) - {"age", "term", "year", "sex"})
        if row_numbers or chosen or role in ("id", "name") or (role and not self.personal):
            return False
        cells = [cell.strip("%€$£") for cell in self.sample(place)]
        dated = self.personal and any(map(_DATE.match, cells))
        return (
            dated or any(map(labels.is_number, cells)) or bool(self.personal and _ABOUT_BENEFITS.search(name))
        )

    def control_totals(self) -> ControlTotals:
        if not self.read:
            self.body.leave_out(np.ones(len(self), dtype=bool), "not read")
        return self.body.control_totals(self.sums)
