"""What a report is made of. A block with a population names it, and shows only while it is chosen."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

MODEL_TITLES = {
    "lee_carter": "Lee-Carter",
    "li_lee": "Li-Lee",
    "cohort_fade": "Cohort-fade",
    "renshaw_haberman": "Renshaw-Haberman",
    "joint_k": "Joint-K",
    "lee_carter_improvement": "Lee-Carter improvement",
    **{name: name.upper() for name in ("cbd", "apc", "m6", "m7")},
    **{f"{name}_improvement": f"{name.upper()} improvement" for name in ("cbd", "apc")},
}
PORTFOLIO = "Portfolio"
_MONEY = ((1e9, "billion"), (1e6, "million"), (1e3, "thousand"))
VERDICTS = {
    "pass": "passes the verdict",
    "warn": "passes the verdict, with warnings",
    "fail": "FAILS the verdict",
}


class Link(str):
    """A cell or an item that leads to another page of the desk."""

    href: str

    def __new__(cls, text: str, href: str) -> "Link":
        link = super().__new__(cls, text)
        link.href = href
        return link


@dataclass(frozen=True)
class Text:
    text: str
    population: str | None = None
    style: str = ""


@dataclass(frozen=True)
class Bullets:
    items: Sequence[str]
    population: str | None = None


@dataclass(frozen=True)
class Warnings:
    """Each sentence with the populations it concerns. Those of the chosen population come first."""

    items: Sequence[tuple[str, Sequence[str]]]


@dataclass(frozen=True)
class Table:
    """The first `labels` columns are text; the others are numbers. `folded` tables open on a click."""

    caption: str
    columns: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int = 1
    population: str | None = None
    folded: bool = False
    # For a summary, which has no text between its tables.
    note: str = ""

    @property
    def heading(self) -> str:
        return f"{self.population}: {self.caption}" if self.population else self.caption


@dataclass(frozen=True)
class Chart:
    """`figure` is a Plotly figure as plain values. `covers` says whose it is if it has no `population`."""

    name: str
    title: str
    figure: dict[str, Any]
    population: str | None = None
    covers: str = "All populations"

    @property
    def subject(self) -> str:
        return self.population or self.covers

    @property
    def heading(self) -> str:
        return f"{self.subject}: {self.title}"


@dataclass(frozen=True)
class Tiles:
    """Each tile has a label, a large figure, small print, and any challenger's figure."""

    tiles: Sequence[tuple[str, str, str, str]]
    population: str | None = None


Block = Text | Bullets | Warnings | Table | Chart | Tiles


@dataclass(frozen=True)
class Section:
    title: str
    blocks: Sequence[Block]
    style: str = ""


@dataclass(frozen=True)
class Document:
    """`cards` fill the first screen."""

    title: str
    subtitle: str
    cards: Sequence[Section]
    sections: Sequence[Section]
    populations: Sequence[str] = field(default_factory=list)
    synthetic: bool = False

    def charts(self) -> list[Chart]:
        return [
            block
            for part in (*self.cards, *self.sections)
            for block in part.blocks
            if isinstance(block, Chart)
        ]


def model_title(name: str) -> str:
    return MODEL_TITLES.get(name, name.replace("_", " ").capitalize())


def number(value: Any, form: str = ".2f") -> str:
    """Format a figure, with a dash for a missing one and no minus on one that rounds to zero."""
    return "–" if value is None or value != value else format(float(value), re.sub(r"^\+?", r"\g<0>z", form))


def measure_title(measure: str, age: int) -> str:
    titles = {
        "cohort_life_expectancy": f"Cohort e{age}",
        "period_life_expectancy": f"Period e{age}",
        "annuity": f"Annuity at {age}",
        "mx": f"Death rate at {age}",
    }
    return titles[measure]


def measure_format(measure: str) -> str:
    return ".3g" if measure == "mx" else ".2f"


def unit_of(measure: str) -> str:
    return {"annuity": "Value of 1 a year", "mx": "Deaths per person-year"}.get(measure, "Years")


def money_unit(amount: float) -> tuple[float, str]:
    return next(((size, name) for size, name in _MONEY if abs(amount) >= 10 * size), (1, ""))


def money(amount: float, like: float | None = None, sign: str = "", named: bool = True) -> str:
    """In the unit that suits `like`, and in no currency."""
    like = amount if like is None else like
    size, name = money_unit(like)
    text = number(amount / size, f"{sign},.{1 if abs(like) >= 100 * size else 2}f")
    return f"{text} {name}".strip() if named else text


def in_full(amount: float, like: float, sign: str = "") -> str:
    """Give money without a unit: whole, unless `like` is small."""
    sign = sign if amount else ""
    return number(amount, f"{sign},.0f" if abs(like) >= 10_000 else f"{sign},.4f")
