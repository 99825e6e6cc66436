"""The keys of a portfolio: its basis, its experience and its valuation."""

import datetime
from collections.abc import Mapping
from datetime import date
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Discriminator, Field, Tag, model_validator

from qxflow.data_contracts.frames import is_frame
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
    Year,
    Years,
    as_ranges,
)
from qxflow.models.projection.long_term import LongTermRate

_TAPER = (85, 110)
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


class Improving(Section):
    """What is done to a base table."""

    base_year: Annotated[Year, Field(ge=1800, le=2200)] | None = None
    long_term: ScaleLongTermSection | None = None
    loads: dict[Year, Annotated[Number, Field(gt=-1, le=2)]] | None = None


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
    increases: Annotated[Number, Field(ge=-0.2, le=0.2)]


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


class Valuing(Section):
    """How points are valued, but for the interest."""

    within_year: Literal["constant_force", "uniform", "woolhouse"] = "constant_force"
    interest_deferment: Interest | None = None
    ages: Literal["exact", "last_birthday"] = "exact"


class ValuationSection(Valuing):
    points: TableFile
    interest: (
        Annotated[Annotated[Interest, Tag("[number]")] | Annotated[TableFile, Tag("[file]")], number_or_file]
        | None
    ) = None
