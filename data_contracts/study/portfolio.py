"""The keys of a portfolio: its basis, its experience and its valuation."""

import datetime
from collections.abc import Mapping
from datetime import date
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Discriminator, Field, Tag, model_validator

from qxflow._errors import suggest
from qxflow.data_contracts.dates import time_of
from qxflow.data_contracts.frames import is_frame
from qxflow.data_contracts.limits import MOST_MULTIPLIER, MOST_RATING
from qxflow.data_contracts.study.values import (
    Age,
    Ages,
    Count,
    Label,
    Located,
    Many,
    Number,
    Position,
    Section,
    Sex,
    Text,
    Where,
    Whole,
    Year,
    Years,
    as_ranges,
)
from qxflow.models.projection.long_term import LongTermRate

_TAPER = (85, 110)
STRESS_SETS = {
    "solvency2": ("mortality", "longevity", "catastrophe", "life_underwriting"),
    "ias19": (
        "interest_up", "interest_down", "indexation_up", "indexation_down", "one_year_younger",
        "long_term_up", "long_term_down",
    ),
}  # fmt: skip
STANDARD_STRESSES = tuple(name for names in STRESS_SETS.values() for name in names)
VALUE_AT_RISK = "value_at_risk"
number_or_file = Discriminator(
    lambda value: (
        "[file]" if isinstance(value, str | Path | Mapping | Section) or is_frame(value) else "[number]"
    )
)
_one_or_by_sex = Discriminator(
    lambda value: "[by sex]" if isinstance(value, Mapping) and not {"path", "sql"} & set(value) else "[file]"
)


class Hints(Section):
    sheet: Text | None = None
    columns: dict[str, Annotated[Position | Text, Field(union_mode="left_to_right")]] | None = None
    labels: dict[str, dict[Label, Label]] | None = None
    dates: Literal["day_first", "month_first"] | None = None
    decimal: Literal[".", ","] | None = None
    per: Annotated[Number, Field(gt=0)] | None = None
    encoding: Text | None = None
    where: Where | None = None
    part: Annotated[Position | Text, Field(union_mode="left_to_right")] | None = None
    years_of: Literal["calendar", "birth"] | None = None
    select_by: Literal["issue_age", "attained_age"] | None = None


class TableFile(Located, Hints):
    pass


Files = Annotated[
    Annotated[TableFile, Tag("[file]")] | Annotated[dict[Sex, TableFile], Tag("[by sex]")], _one_or_by_sex
]
Improvement = Annotated[Number, Field(ge=-0.1, le=0.1)]
Interest = Annotated[Number, Field(gt=-0.5, lt=0.5)]


class LongTermSection(Section):
    rate: Annotated[
        Annotated[Improvement, Tag("[number]")]
        | Annotated[dict[Age, Improvement], Field(min_length=1), Tag("[file]")],
        number_or_file,
    ]
    years: Count = 20
    taper: Ages | None = _TAPER
    cohort_years: Count | None = None

    @model_validator(mode="before")
    @classmethod
    def _no_taper_by_age(cls, value: Any) -> Any:
        if not (isinstance(value, Mapping) and isinstance(value.get("rate"), Mapping)):
            return value
        if value.get("taper") not in (None, _TAPER, list(_TAPER)):
            raise ValueError("a rate by age takes no taper. End its ages with a rate of 0")
        return {**value, "taper": None}

    def target(self, built_in: bool = False) -> LongTermRate:
        by_age = (
            sorted(self.rate.items())
            if isinstance(self.rate, dict)
            else zip(self.taper or _TAPER, (self.rate, 0), strict=True)
        )
        ages, rates = zip(*by_age, strict=True)
        return LongTermRate(ages, rates, self.years, self.cohort_years, built_in)


class ScaleLongTermSection(LongTermSection):
    year: Year
    slope_limit: Annotated[Number, Field(ge=0, le=0.1)] = 0
    fade_from: Annotated[Age, Field(lt=115)] | None = None


def _named_once(parts: tuple[Any, ...]) -> tuple[Any, ...]:
    names = [name for part in parts if (name := getattr(part, "name", part))]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"has the name {repeated[0]!r} twice")
    return parts


Name = Annotated[Text, Field(max_length=100)]
BaseYear = Annotated[Year, Field(ge=1800, le=2200)]
Share = Annotated[Number, Field(gt=-1, le=2)]
Rise = Annotated[Number, Field(ge=-0.2, le=0.2)]


class Reach(Section):
    """The rates that a change applies to."""

    sex: Literal["male", "female"] | None = None
    ages: Ages | None = None
    years: Years | None = None


class Overlay(Reach):
    name: Name
    reason: Text
    share: Share
    review_by: date | None = None

    @property
    def is_overdue(self) -> bool:
        return self.review_by is not None and self.review_by < date.today()


class Improving(Section):
    """What is done to a base table."""

    base_year: BaseYear | None = None
    long_term: ScaleLongTermSection | None = None
    loads: dict[Year, Share] | None = None
    overlays: Annotated[Many[Overlay], Field(max_length=20), AfterValidator(_named_once)] | None = None


class BasisSection(Improving):
    population: Text | None = None
    table: Files | None = None
    scale: Files | None = None
    spouse_table: Files | None = None
    widow_table: Files | None = None


def _as_period(value: Any) -> Any:
    if isinstance(value, list | tuple) and len(value) == 2 and all(type(year) is int for year in value):
        return f"{value[0]}-01-01", f"{value[1]}-12-31"
    return value


def _checked_period(period: tuple[date, date]) -> tuple[date, date]:
    if not date(1800, 1, 1) <= period[0] <= period[1] < date(2200, 1, 1):
        raise ValueError("must be [first day, last day], such as [2015-01-01, 2024-12-31]")
    return period


Period = Annotated[tuple[date, date], BeforeValidator(_as_period), AfterValidator(_checked_period)]
Exit = Literal["last_day_in", "first_day_out"]


class AmountsAt(Section):
    date: datetime.date
    increases: Rise


class ExperienceSection(Section):
    records: TableFile | None = None
    cells: TableFile | None = None
    period: Period | None = None
    exit: Exit = "last_day_in"
    repeats: Literal["keep", "drop"] = "keep"
    ages: Ages | None = None
    shock_years: Annotated[Years | Many[Years], BeforeValidator(as_ranges)] | None = None
    weight: Literal["lives", "amounts"] = "lives"
    amounts_at: AmountsAt | None = None
    fit: Literal["level", "power", "brass", "whittaker"] = "level"
    order: Annotated[Count, Field(le=4)] = 2
    penalty: Annotated[Number, Field(gt=0)] | None = None
    factors: Many[Text] = ()
    credibility: Literal["limited_fluctuation", "buhlmann_straub", "none"] = "limited_fluctuation"
    probability: Annotated[Number, Field(gt=0, lt=1)] = 0.9
    margin: Annotated[Number, Field(gt=0, lt=1)] = 0.05


class Spouses(Section):
    married: Annotated[Number, Field(ge=0, le=1)] = 1
    younger: Annotated[Number, Field(ge=-20, le=20)] = 0


class InflationSection(Section):
    curve: Annotated[Annotated[Rise, Tag("[number]")] | Annotated[TableFile, Tag("[file]")], number_or_file]
    floor: Rise | None = None
    cap: Rise | None = None

    @model_validator(mode="before")
    @classmethod
    def _with_curve(cls, value: Any) -> Any:
        is_whole = isinstance(value, Section) or (
            isinstance(value, Mapping) and not {"path", "sql"} & set(value)
        )
        return value if is_whole else {"curve": value}

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.floor is not None and self.cap is not None and self.floor > self.cap:
            raise ValueError("its floor is above its cap")
        return self


class Segment(Section):
    name: Name | None = None
    where: Where = Field(default_factory=dict)
    table: Files | None = None
    before_start: Files | None = None
    base_year: BaseYear | None = None
    multiplier: Annotated[Number, Field(gt=0, le=MOST_MULTIPLIER)] = 1
    age_rating: Annotated[Number, Field(ge=-MOST_RATING, le=MOST_RATING)] = 0

    @property
    def title(self) -> str:
        """Its name, or else what it matches."""
        conditions = (f"{column} {' or '.join(values)}" for column, values in self.where.items())
        return self.name or ", ".join(conditions) or "all others"


class Stress(Reach):
    """A change of the user's own. `mortality` is a share of q, and the rates are added to those assumed."""

    name: Name
    mortality: Share | None = None
    age_rating: Annotated[Whole, Field(ge=-20, le=20)] | None = None
    interest: Rise | None = None
    indexation: Rise | None = None

    @model_validator(mode="after")
    def _changes_something(self) -> Self:
        if all(
            change is None for change in (self.mortality, self.age_rating, self.interest, self.indexation)
        ):
            raise ValueError("a stress needs one of mortality, age_rating, interest and indexation")
        if self.mortality is None and (self.sex or self.ages or self.years):
            raise ValueError("sex, ages and years limit a change in mortality. Give that, or remove them")
        if self.name in (*STANDARD_STRESSES, *STRESS_SETS, VALUE_AT_RISK):
            raise ValueError(f"{self.name!r} is the name of a standard stress. Choose another")
        return self


def _standard_stress(name: str) -> str:
    known = (*STRESS_SETS, *STANDARD_STRESSES)
    if name not in known:
        raise ValueError(f"there is no stress {name!r}. {suggest(name, known)}")
    return name


Stresses = Annotated[
    Many[
        Annotated[
            Annotated[str, AfterValidator(_standard_stress), Tag("[name]")]
            | Annotated[Stress, Tag("[table]")],
            Discriminator(lambda value: "[name]" if isinstance(value, str) else "[table]"),
        ]
    ],
    Field(max_length=50),
    AfterValidator(_named_once),
]


def _as_rates(value: Any) -> Any:
    return (
        [value] if isinstance(value, int | float) else value.tolist() if hasattr(value, "tolist") else value
    )


class Valuing(Section):
    """How points are valued, but for the interest."""

    within_year: Literal["constant_force", "uniform", "woolhouse"] = "constant_force"
    interest_deferment: Interest | None = None
    ages: Literal["exact", "last_birthday"] = "exact"
    date: (
        Annotated[datetime.date, Field(ge=datetime.date(1800, 1, 1), lt=datetime.date(2200, 1, 1))] | None
    ) = None
    spouses: Spouses | None = None
    inflation: InflationSection | None = None
    lapse: (
        Annotated[
            tuple[Annotated[Number, Field(ge=0, le=1)], ...],
            BeforeValidator(_as_rates),
            Field(max_length=130),
        ]
        | None
    ) = None

    def when(self, year: int) -> float:
        """Give the valuation's date as a year and its part: its own, or else 1 January of that year."""
        return time_of(self.date) if self.date else year


class ValuationSection(Valuing):
    points: TableFile
    interest: (
        Annotated[Annotated[Interest, Tag("[number]")] | Annotated[TableFile, Tag("[file]")], number_or_file]
        | None
    ) = None
    by: Many[Text] | None = None
    segments: Annotated[Many[Segment], Field(max_length=100), AfterValidator(_named_once)] | None = None
    stresses: Stresses | None = None
    chance: bool | None = None
    deaths: TableFile | None = None

    @property
    def class_columns(self) -> tuple[str, ...]:
        """The columns of the members that `by` and the segments name, each once in any case."""
        named = [*(self.by or ()), *(column for segment in self.segments or () for column in segment.where)]
        return tuple(dict.fromkeys(column.casefold() for column in named))
