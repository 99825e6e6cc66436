"""A table with named columns, from a file or a DataFrame. A message about personal data quotes no cell."""

import re
import tomllib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from importlib import resources
from typing import TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qxflow._errors import DataError, listing, suggest
from qxflow.data_contracts.inputs.findings import Finding, info, warning
from qxflow.data_contracts.study.portfolio import Hints
from qxflow.data_contracts.study.sections import Source
from qxflow.models.arrays import Flags, Floats, Ints
from qxflow.models.portfolio.points import SEXES, distinct_rows
from qxflow.sources.readers import labels
from qxflow.sources.readers.numbers import UnclearDecimalError, parse_numbers

T = TypeVar("T")
WORDS = tomllib.loads(resources.files(__package__).joinpath("vocabulary.toml").read_text("utf-8"))
_MOST_LEVELS = 30
_ABOUT_BENEFITS = re.compile("product|type|benefit|cover|freq|timing|stat|retire|defer", re.IGNORECASE)


def meaning_in(section: str) -> Callable[[str], str | None]:
    meanings = {labels.fold(word): meaning for meaning, words in WORDS[section].items() for word in words}
    return lambda text: meanings.get(labels.fold(text))


_own_role = meaning_in("roles")


def role_of(name: str) -> str | None:
    return _own_role(name) or labels.role_of(name)


def is_text(cells: pa.Array) -> bool:
    return bool(pa.types.is_string(cells.type) or pa.types.is_large_string(cells.type))


@dataclass
class Frame:
    """`title` is a sheet's or table's own name. `points` says that the format goes with decimal points."""

    name: str
    names: Sequence[str]
    cells: Callable[[int], pa.Array]
    lines: Ints
    hints: Hints
    personal: bool
    points: bool = True
    title: str = ""
    read: dict[int, str] = field(default_factory=dict)
    numeric: set[str] = field(default_factory=set)

    def __post_init__(self) -> None:
        self.roles = [role_of(name) for name in self.names]
        folded = [labels.fold(name) for name in self.names]
        for role, told in (self.hints.columns or {}).items():
            if not (0 < told <= len(folded) if isinstance(told, int) else labels.fold(told) in folded):
                raise DataError(
                    f"{self.name} has no column {told!r} (columns.{role}). {suggest(str(told), self.names)}"
                )
            self.roles = [None if own == role else own for own in self.roles]
            self.roles[told - 1 if isinstance(told, int) else folded.index(labels.fold(told))] = role

    def __contains__(self, role: str) -> bool:
        return role in self.roles

    def __len__(self) -> int:
        return len(self.lines)

    def place(self, role: str) -> int:
        places = [place for place, own in enumerate(self.roles) if own == role]
        if not places:
            raise DataError(
                f"{self.name} has no column {role}. Its columns are {listing(self.names, 20)}. Add it, or "
                f"name it with a hint such as columns = {{ {role} = 3 }}."
            )
        if len(places) > 1:
            raise DataError(
                f"{self.name}: the columns {listing([self.names[place] for place in places])} all mean "
                f"{role}. Choose with a hint such as columns = {{ {role} = {places[0] + 1} }}."
            )
        self.read[places[0]] = role
        return places[0]

    def refuse(self, wrong: Flags, role: str, problem: str) -> None:
        if wrong.any():
            lines = np.unique(self.lines[wrong]).tolist()
            column = self.names[self.roles.index(role)] if role in self else role
            raise DataError(f"{self.name}, line {listing(lines)}, column {column!r}: {problem}")

    def distinct(self, role: str) -> tuple[list[str], Ints]:
        """A column's distinct texts after the hint labels, and each row's place among them."""
        encoded, told = (
            self.cells(self.place(role)).dictionary_encode("encode"),
            (self.hints.labels or {}).get(role, {}),
        )
        texts = [
            " ".join(text.split()) for text in encoded.dictionary.cast(pa.string()).fill_null("").to_pylist()
        ]
        texts = ["" if text in labels.VOCABULARY["missing"] else text for text in texts]
        return [told.get(text, text) for text in texts], encoded.indices.to_numpy().astype(np.int64)

    def choice(
        self,
        role: str,
        choices: Sequence[str],
        meaning: Callable[[str], str | None],
        default: int | None = None,
    ) -> Ints:
        """Each row's place among the choices."""
        if default is not None and role not in self:
            return np.full(len(self), default)
        texts, codes = self.distinct(role)
        found = [
            choices.index(own)
            if (own := meaning(text)) in choices
            else -2
            if text or default is None
            else default
            for text in texts
        ]
        chosen = np.array(found, dtype=np.int64)[codes]
        hint = f'labels = {{ {role} = {{ 1 = "{choices[0]}", 2 = "{choices[1]}" }} }}'
        self.refuse(
            chosen == -2,
            role,
            (
                f"it is not {' or '.join(choices)}. Correct it, or say what a code means with a hint such as "
                f"{hint}."
            ),
        )
        return chosen

    def sexes(self, role: str = "sex", default: int | None = None) -> Ints:
        return self.choice(role, SEXES, labels.sex_of, default)

    def numbers(
        self, role: str, default: float | None = None, meaning: Callable[[str], str | None] | None = None
    ) -> Floats:
        """An empty cell, or every cell of an absent column, is the default. Without one it is an error."""
        if default is not None and role not in self:
            return np.full(len(self), default, dtype=float)
        cells = self.cells(self.place(role))
        if is_text(cells) and (meaning or role in (self.hints.labels or {})):
            texts, codes = self.distinct(role)
            cells = pa.array([(meaning and meaning(text)) or text for text in texts], pa.string()).take(codes)
        elif not meaning:
            self.numeric.add(role)
        values = self._parsed(cells, role)
        self.refuse(np.isinf(values), role, "it is too large to be real. Correct it.")
        if default is None:
            self.refuse(np.isnan(values), role, "it is empty. Fill it in.")
        return values if default is None else np.where(np.isnan(values), default, values)

    def _parsed(self, cells: pa.Array, role: str) -> Floats:
        if (
            pa.types.is_integer(cells.type)
            or pa.types.is_floating(cells.type)
            or pa.types.is_decimal(cells.type)
        ):
            return cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        encoded, places = cells.cast(pa.string()).fill_null("").dictionary_encode(), list[int]()
        texts, codes = pc.utf8_trim(encoded.dictionary, " €$£\u00a0"), encoded.indices.to_numpy()
        percent = pc.ends_with(texts, "%").to_numpy(zero_copy_only=False)
        rates = np.full(len(texts), not role.startswith(("amount", "deaths", "exposure", "initial")))
        hints = Source(path=self.name, decimal=self.hints.decimal)

        def place(number: int) -> str:
            places.append(number)
            return ""

        try:
            values = parse_numbers(pc.utf8_rtrim(texts, " %"), hints, self.points, rates, place)
        except DataError as error:  # its text quotes the cell
            problem = "it is not a number, or has another decimal mark than the rest. Correct it."
            if isinstance(error, UnclearDecimalError):
                problem = (
                    'its mark could be a decimal or a thousands separator. Give the hint decimal = "." or '
                    'decimal = ",".'
                )
            self.refuse(codes == places[-1], role, problem)
        return np.where(percent, values / 100, values)[codes]

    def levels(self, factor: str) -> tuple[list[str], Ints]:
        """A rating factor's levels, and each row's place among them. They are stored, so must be few."""
        if factor not in self:
            named = [labels.fold(name) for name in self.names]
            self.roles[
                named.index(labels.fold(factor)) if labels.fold(factor) in named else self.place(factor)
            ] = factor
        texts, codes = self.distinct(factor)
        levels = sorted(set(texts))
        if role_of(factor) not in (None, "product", "amount", "group", "size") or len(levels) > _MOST_LEVELS:
            raise DataError(
                f"{self.name}: {factor} cannot be a rating factor. That is a column of at most "
                f"{_MOST_LEVELS} classes, such as a band of amounts, and no sex, age, date, name or id."
            )
        found = np.array([levels.index(text) for text in texts])[codes]
        self.refuse((found == 0) & (levels[0] == ""), factor, "it is empty. Fill it in.")
        return levels, found

    def has_factor(self, factor: str) -> bool:
        return factor in self or labels.fold(factor) in map(labels.fold, self.names)

    def account(self) -> list[Finding]:
        """What each column became. Call it last."""
        used = set(self.read.values())
        if idle := [
            role for role in (*(self.hints.columns or ()), *(self.hints.labels or ())) if role not in used
        ]:
            raise DataError(f"{self.name}: the hint for {idle[0]} has no effect. {suggest(idle[0], used)}")
        left = [place for place, name in enumerate(self.names) if place not in self.read and name]
        taken = listing([f"{self.names[place]!r} as {role}" for place, role in sorted(self.read.items())], 20)
        rest = f"; left out {listing([repr(self.names[place]) for place in left], 20)}" if left else ""
        findings = [info("layout", f"{self.name}: read {len(self):,} rows, with {taken}{rest}.")]
        findings += [
            info("synthetic_column", f"{self.name}: its name says that {name!r} is synthetic.")
            for name in self.synthetic_columns()
        ]
        telling = [repr(self.names[place]) for place in left if self._may_matter(place)]
        if telling:
            text = (
                f"{self.name}: these columns were not read, and may bear on the result: {listing(telling)}. "
                f"To "
                "read one, say what it is with the hint columns."
            )
            findings.append(warning("unread_columns", text))
        return findings

    def synthetic_columns(self) -> list[str]:
        """Of those that were read."""
        return [self.names[place] for place in sorted(self.read) if "synthetic" in self.names[place].lower()]

    def _may_matter(self, place: int) -> bool:
        """Numbers, dates, and words about the benefit."""
        name, role = self.names[place], self.roles[place]
        if name.startswith(("Unnamed", "__index")) or role in ("id", "name") or (role and not self.personal):
            return False
        cells = [str(cell).strip("%€$£") for cell in self.cells(place)[:200].to_pylist()]
        dated = self.personal and any(re.match(r"\d+[-/. ]\w+[-/. ]\d+", cell) for cell in cells)
        return (
            dated or any(map(labels.is_number, cells)) or bool(self.personal and _ABOUT_BENEFITS.search(name))
        )


def combined(factors: Mapping[str, tuple[list[str], Ints]], count: int) -> tuple[list[tuple[str, ...]], Ints]:
    """The combinations of levels that occur, and each row's place among them."""
    if not factors:
        return [()], np.zeros(count, dtype=np.int64)
    first, numbers = distinct_rows([codes for _, codes in factors.values()])
    return [tuple(levels[codes[row]] for levels, codes in factors.values()) for row in first], numbers
