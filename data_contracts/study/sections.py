"""The keys of a study, and the values that each takes. docs/study.md describes them."""

import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    model_validator,
)

from qxflow._errors import StudyError
from qxflow.data_contracts import limits
from qxflow.models.catalogue import find_model
from qxflow.models.process import parse_process

T = TypeVar("T")
JUMP_OFFS = ("fitted", "observed", "adjusted")


def _no_flag(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("must be a number, not true or false")
    return value


def _as_list(value: Any) -> Any:
    return [value] if isinstance(value, str | int | Path | Mapping) else value


def _as_text(value: Any) -> Any:
    return str(value) if isinstance(value, Path | int) and not isinstance(value, bool) else value


def _folded(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _distinct(values: tuple[T, ...]) -> tuple[T, ...]:
    if repeated := [value for place, value in enumerate(values) if value in values[:place]]:
        raise ValueError(f"names {repeated[0]!r} twice")
    return values


def _as_range(value: Any) -> Any:
    if isinstance(value, list | tuple) and len(value) != 2:
        raise ValueError("must be [first, last]")
    return (value, value) if isinstance(value, int) else value


def _as_ranges(value: Any) -> Any:
    """Two years are a range. Any other number of them can only be single years."""
    if isinstance(value, list | tuple) and not (len(value) == 2 and all(isinstance(v, int) for v in value)):
        return [_as_range(one) for one in value]
    return value


def _ordered(pair: tuple[int, int]) -> tuple[int, int]:
    if pair[0] > pair[1]:
        raise ValueError(f"must be [first, last], but {pair[0]} is after {pair[1]}")
    return pair


def _checked_by(check: Callable[[str], str]) -> AfterValidator:
    def validate(text: str) -> str:
        try:
            return check(text)
        except StudyError as error:
            raise ValueError(str(error)) from None

    return AfterValidator(validate)


def _curve(name: str) -> str:
    from qxflow.models.curves.laws import find_law

    find_law(name)
    return name


def _block_name(name: str) -> str:
    """The value is not repeated: it may be a webhook's address, which is a secret."""
    if not re.fullmatch(r"[a-z0-9-]+/[a-z0-9-]+", name):
        raise ValueError('must name a Prefect block by its type and name, such as "slack-webhook/team"')
    return name


Whole = Annotated[int, BeforeValidator(_no_flag)]
Count = Annotated[Whole, Field(ge=1)]
Number = Annotated[float, BeforeValidator(_no_flag), Field(allow_inf_nan=False)]
Text = Annotated[str, BeforeValidator(_as_text), Field(min_length=1)]
Age = Annotated[Whole, Field(ge=0, le=limits.OLDEST_AGE)]
Year = Annotated[Whole, Field(ge=0, le=9999)]
Ages = Annotated[tuple[Age, Age], BeforeValidator(_as_range), AfterValidator(_ordered)]
Years = Annotated[tuple[Year, Year], BeforeValidator(_as_range), AfterValidator(_ordered)]
Many = Annotated[tuple[T, ...], BeforeValidator(_as_list), AfterValidator(_distinct)]
Some = Annotated[Many[T], Field(min_length=1)]
Sex = Annotated[Literal["male", "female", "total"], BeforeValidator(_folded)]
Estimator = Literal["ml", "least_squares", "bayesian", "direct", "indirect", "closed_form"]
ProcessName = Annotated[str, _checked_by(lambda text: str(parse_process(text)))]
ModelName = Annotated[str, _checked_by(lambda text: find_model(text).name)]
Column = Literal[
    "population",
    "sex",
    "year",
    "age",
    "deaths",
    "exposure",
    "mx",
    "qx",
    "lx",
    "weight",
    "population_size",
    "value",
]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, hide_input_in_errors=True)


Labelled = Literal["population", "sex", "year", "age", "measure", "value", "deaths", "exposure", "mx", "qx"]
# What a cell says. A study may write a code as a number.
Label = Annotated[str, BeforeValidator(lambda value: str(value) if type(value) in (int, float) else value)]


Position = Annotated[int, Field(strict=True, ge=1)]


def _as_several(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


class Source(Section):
    path: Text
    population: Text | None = None
    sex: Sex | None = None
    kind: Literal["deaths", "exposure", "mx", "qx", "population", "life_table"] | None = None
    sheet: Text | None = None
    columns: dict[Column, Annotated[Position | Text, Field(union_mode="left_to_right")]] | None = None
    where: dict[Label, Annotated[Some[Label], BeforeValidator(_as_several)]] | None = None
    labels: dict[Labelled, dict[Label, Label]] | None = None
    year: Year | None = None
    years: Years | None = None
    top_up: bool | None = None
    per: Annotated[Number, Field(gt=0)] | None = None
    decimal: Literal[".", ","] | None = None
    encoding: Text | None = None
    hmd: Some[Annotated[str, Field(pattern=r"^[A-Z][A-Z_]{1,9}$")]] | None = None
    eurostat: Some[Annotated[str, Field(pattern=r"^[A-Z]{2}(_TOT)?$")]] | None = None
    vintage: Annotated[str, Field(pattern=r"^\d{4}-\d\d-\d\d(-\d+)?$")] | None = None
    secret: Text | None = None

    @property
    def downloads(self) -> tuple[str, ...]:
        return self.hmd or self.eurostat or ()

    def relabelled(self, key: str) -> dict[str, str]:
        return next((told for name, told in (self.labels or {}).items() if name == key), {})

    @model_validator(mode="before")
    @classmethod
    def _from_path(cls, value: Any) -> Any:
        if isinstance(value, str | Path):
            return {"path": value}
        sites = [
            site for site in ("hmd", "eurostat") if isinstance(value, Mapping) and value.get(site) is not None
        ]
        return {"path": sites[0], **value} if sites else value


class Exclusion(Section):
    reason: Text
    population: Text | None = None
    sex: Sex | None = None
    years: Years | None = None
    ages: Ages | None = None


class DataSection(Section):
    sources: Some[Source]
    populations: Some[Text] | None = None
    sexes: Some[Sex] | None = None
    ages: Ages | None = None
    years: Years | None = None
    lookback: Count | None = None
    aliases: dict[Text, Text] | None = None
    year_weights: dict[Year, Annotated[Number, Field(ge=0, le=1)]] | None = None
    shock_years: Annotated[Years | Some[Years], BeforeValidator(_as_ranges)] | None = None
    newest: bool | None = None
    exclude: Many[Exclusion] | None = None
    synthetic: bool | None = None

    @property
    def shocks(self) -> list[tuple[int, int]]:
        """`shock_years` as ranges."""
        ranges: Any = self.shock_years or ()
        return [ranges] if ranges and isinstance(ranges[0], int) else list(ranges)

    def is_shock(self, year: int) -> bool:
        return any(first <= year <= last for first, last in self.shocks)

    def weight_of(self, year: int) -> float:
        return (self.year_weights or {}).get(year, 0.0 if self.is_shock(year) else 1.0)


class ModelSection(Section):
    name: ModelName | None = None
    targets: Some[Text] | None = None
    target_years: Years | None = None
    link: Literal["log", "logit"] | None = None
    clip: Annotated[Whole, Field(ge=0, le=100)] | None = None
    family: Literal["poisson", "negative_binomial"] | None = None
    estimator: Estimator | None = None
    trend_end: Year | None = None
    weak_deviation: Literal["level"] | None = None
    chains: Annotated[Whole, Field(ge=2, le=64)] | None = None
    warmup: Annotated[Whole, Field(ge=1, le=100_000)] | None = None
    draws: Annotated[Whole, Field(ge=8, le=200_000)] | None = None
    validation_years: Annotated[Whole, Field(ge=0)] | None = None


class DynamicsSection(Section):
    period: ProcessName | dict[Sex, ProcessName] | None = None
    deviation: ProcessName | dict[Sex, ProcessName] | None = None
    cohort: ProcessName | dict[Sex, ProcessName] | None = None
    pinned: dict[Text, dict[Text, ProcessName]] | None = None
    method: Annotated[Literal["port", "sur", "separate"], BeforeValidator(_folded)] | None = None
    lookback: Count | None = None
    cohort_lookback: Count | None = None
    clean_outliers: bool = False
    stationary: bool = False


class ExcessSection(Section):
    half_life: Annotated[Number, Field(gt=0)]
    size: Annotated[Number, Field(gt=-1, le=2)] | None = None
    years: Years | None = None


class LongTermSection(Section):
    rate: Annotated[Number, Field(ge=-0.1, le=0.1)]
    years: Count = 20
    taper: Ages = (85, 110)


class ProjectionSection(Section):
    horizon: Annotated[Count, Field(le=500)] = 50
    paths: Annotated[Whole, Field(ge=0)] = 10_000
    seed: Annotated[Whole, Field(ge=0, lt=2**63)] = 1
    jump_off: Text | None = None
    uncertainty: Literal["process", "full", "historical"] = "process"
    closing: Literal["kannisto", "none"] = "kannisto"
    smoothing: Annotated[str, _checked_by(_curve)] | None = None
    excess: ExcessSection | None = None
    long_term: LongTermSection | None = None


class OutputsSection(Section):
    ages: Some[Annotated[Age, Field(le=120)]] | None = None
    rate_ages: Many[Annotated[Age, Field(le=120)]] | None = None
    probabilities: Annotated[Some[Annotated[Number, Field(gt=0, lt=1)]], Field(max_length=999)] = (
        0.005,
        0.025,
        0.1,
        0.25,
        0.5,
        0.75,
        0.9,
        0.975,
        0.995,
    )
    interest: Annotated[Number, Field(gt=-0.5, lt=0.5)] = 0.02
    stored_paths: Annotated[Whole, Field(ge=0)] = 1000
    valuation_year: Year | None = None
    cohort_years: Many[Year] | None = None
    capital_refits: Annotated[Whole, Field(ge=0, le=100_000)] = 0


class ReviewSection(Section):
    life_expectancy: Annotated[Number, Field(ge=0)] | None = None
    annuity: Annotated[Number, Field(ge=0)] | None = None
    ages: Some[Age] | None = None
    block: bool | None = None
    challenger: ModelName | None = None
    notify: Annotated[str, AfterValidator(_block_name)] | None = None
    signers: Text | None = None


class BacktestSection(Section):
    scheme: Literal["hold_out", "expanding", "sliding", "sliding_by_one"] = "expanding"
    horizon: Count = 10
    first_window: Count | None = None
    origins: Some[Year] | None = None
    models: Some[ModelName] | None = None
    lookbacks: Some[Count] | None = None
    paths: Annotated[Whole, Field(ge=0, le=100_000)] = 2000
    stability: bool = True


class Sections(Section):
    """Each key checked on its own. A `Study` also checks that they go together."""

    name: Annotated[Text, Field(max_length=200)]
    data: DataSection
    model: ModelSection = ModelSection()
    dynamics: DynamicsSection = DynamicsSection()
    projection: ProjectionSection = ProjectionSection()
    outputs: OutputsSection = OutputsSection()
    review: ReviewSection = ReviewSection()
    backtest: BacktestSection = BacktestSection()
