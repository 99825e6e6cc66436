"""The keys of a study, and the values that each takes. docs/study.md describes them."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    Tag,
    model_validator,
)

from qxflow._errors import StudyError
from qxflow.data_contracts.study.portfolio import (
    BasisSection,
    ExperienceSection,
    LongTermSection,
    TableFile,
    ValuationSection,
    number_or_file,
)
from qxflow.data_contracts.study.values import (
    Age,
    Ages,
    Count,
    Estimator,
    Label,
    Located,
    Many,
    ModelName,
    Number,
    Position,
    ProcessName,
    Section,
    Sex,
    Some,
    Text,
    Where,
    Whole,
    Year,
    Years,
    as_ranges,
    block_name,
    checked_by,
    curve_name,
    folded,
)
from qxflow.models.recovery import gradual_weight

JUMP_OFFS = ("fitted", "observed", "adjusted")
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


Labelled = Literal["population", "sex", "year", "age", "measure", "value", "deaths", "exposure", "mx", "qx"]
EurostatCode = Annotated[str, Field(pattern=r"^[A-Z]{2}(_TOT)?$")]
Vintage = Annotated[str, Field(pattern=r"^\d{4}-\d\d-\d\d(-\d+)?$")]
WEEKLY_DOWNLOADS = "weekly"


class Source(Located):
    population: Text | None = None
    sex: Sex | None = None
    kind: Literal["deaths", "exposure", "mx", "qx", "population", "life_table"] | None = None
    sheet: Text | None = None
    columns: dict[Column, Annotated[Position | Text, Field(union_mode="left_to_right")]] | None = None
    where: Where | None = None
    labels: dict[Labelled, dict[Label, Label]] | None = None
    year: Year | None = None
    years: Years | None = None
    top_up: bool | None = None
    per: Annotated[Number, Field(gt=0)] | None = None
    decimal: Literal[".", ","] | None = None
    encoding: Text | None = None
    hmd: Some[Annotated[str, Field(pattern=r"^[A-Z][A-Z_]{1,9}$")]] | None = None
    eurostat: Some[EurostatCode] | None = None
    vintage: Vintage | None = None
    secret: Text | None = None

    @property
    def downloads(self) -> tuple[str, ...]:
        return self.hmd or self.eurostat or ()

    def relabelled(self, key: str) -> dict[str, str]:
        return next((told for name, told in (self.labels or {}).items() if name == key), {})

    @model_validator(mode="before")
    @classmethod
    def _with_download_folder(cls, value: Any) -> Any:
        sites = [
            site for site in ("hmd", "eurostat") if isinstance(value, Mapping) and value.get(site) is not None
        ]
        return {"path": sites[0], **value} if sites else value


class WeeklySource(Located):
    population: Text | None = None
    sheet: Text | None = None
    decimal: Literal[".", ","] | None = None
    encoding: Text | None = None
    stmf: Literal[True] | None = None
    eurostat: Some[EurostatCode] | None = None
    vintage: Vintage | None = None
    secret: Text | None = None

    @property
    def downloads(self) -> tuple[str, ...]:
        return ("STMF",) if self.stmf else self.eurostat or ()

    @model_validator(mode="before")
    @classmethod
    def _with_download_folder(cls, value: Any) -> Any:
        downloads = isinstance(value, Mapping) and (value.get("stmf") or value.get("eurostat"))
        return {"path": WEEKLY_DOWNLOADS, **value} if downloads else value


class NowcastSection(Section):
    sources: Some[WeeklySource]
    years: Annotated[Whole, Field(ge=0, le=10)] = 3


class Exclusion(Section):
    reason: Text
    population: Text | None = None
    sex: Sex | None = None
    years: Years | None = None
    ages: Ages | None = None


def as_list_of_ranges(ranges: Any) -> list[tuple[int, int]]:
    return [ranges] if ranges and isinstance(ranges[0], int) else list(ranges)


class DataSection(Section):
    sources: Many[Source] = ()
    populations: Some[Text] | None = None
    sexes: Some[Sex] | None = None
    ages: Ages | None = None
    years: Years | None = None
    lookback: Count | None = None
    aliases: dict[Text, Text] | None = None
    year_weights: dict[Year, Annotated[Number, Field(ge=0, le=1)]] | None = None
    shock_years: Annotated[Years | Some[Years], BeforeValidator(as_ranges)] | None = None
    recovery: Literal["gradual"] | None = None
    newest: bool | None = None
    exclude: Many[Exclusion] | None = None
    synthetic: bool | None = None
    expectations: Text | None = None

    @property
    def shocks(self) -> list[tuple[int, int]]:
        """`shock_years` as ranges."""
        return as_list_of_ranges(self.shock_years or ())

    def is_shock(self, year: int) -> bool:
        return any(first <= year <= last for first, last in self.shocks)

    def weight_of(self, year: int, last_year: int) -> float:
        """Give a year's weight in a window that ends in `last_year`."""
        if year in (self.year_weights or {}):
            return (self.year_weights or {})[year]
        return (
            gradual_weight(year, self.shocks, last_year) if self.recovery else float(not self.is_shock(year))
        )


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
    members: Annotated[Many[ModelName], Field(max_length=30)] | None = None
    weights: (
        Annotated[
            Annotated[Literal["equal", "stacking"], Tag("[file]")]
            | Annotated[tuple[Annotated[Number, Field(ge=0)], ...], Tag("[number]")],
            number_or_file,
        ]
        | None
    ) = None
    stacking_years: Annotated[Whole, Field(ge=1, le=50)] | None = None


class DynamicsSection(Section):
    period: ProcessName | dict[Sex, ProcessName] | None = None
    deviation: ProcessName | dict[Sex, ProcessName] | None = None
    cohort: ProcessName | dict[Sex, ProcessName] | None = None
    pinned: dict[Text, dict[Text, ProcessName]] | None = None
    method: Annotated[Literal["port", "sur", "separate"], BeforeValidator(folded)] | None = None
    lookback: Count | None = None
    cohort_lookback: Count | None = None
    clean_outliers: bool = False
    stationary: bool = False


class ExcessSection(Section):
    half_life: Annotated[Number, Field(gt=0)]
    size: (
        Annotated[
            Annotated[Number, Field(gt=-1, le=2), Tag("[number]")] | Annotated[TableFile, Tag("[file]")],
            number_or_file,
        ]
        | None
    ) = None
    years: Years | None = None
    year: Year | None = None


class ProjectionSection(Section):
    horizon: Annotated[Count, Field(le=500)] = 50
    paths: Annotated[Whole, Field(ge=0)] = 10_000
    seed: Annotated[Whole, Field(ge=0, lt=2**63)] = 1
    jump_off: Text | None = None
    uncertainty: Literal["process", "full", "historical"] = "process"
    closing: Literal["kannisto", "parameters", "none"] = "kannisto"
    smoothing: Annotated[str, checked_by(curve_name)] | None = None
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
    liabilities: Annotated[Number, Field(ge=0)] | None = None
    ages: Some[Age] | None = None
    block: bool | None = None
    challenger: ModelName | None = None
    notify: Annotated[str, AfterValidator(block_name)] | None = None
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
    data: DataSection = DataSection()
    nowcast: NowcastSection | None = None
    model: ModelSection = ModelSection()
    dynamics: DynamicsSection = DynamicsSection()
    projection: ProjectionSection = ProjectionSection()
    outputs: OutputsSection = OutputsSection()
    basis: BasisSection | None = None
    experience: ExperienceSection | None = None
    valuation: ValuationSection | None = None
    review: ReviewSection = ReviewSection()
    backtest: BacktestSection = BacktestSection()

    def require_national_data(self, purpose: str) -> None:
        """Refuse a study on tables alone."""
        if not self.data.sources:
            raise StudyError(f"{purpose} needs national data, and this study has none. Set data.sources.")

    @property
    def has_own_tables(self) -> bool:
        """Whether the study names a base table, so that it can do without national data."""
        segments = self.valuation.segments if self.valuation else None
        return bool(self.basis and self.basis.table) or any(segment.table for segment in segments or ())

    @property
    def all_sources(self) -> tuple[Source | WeeklySource, ...]:
        """The annual sources, then the weekly ones."""
        return (*self.data.sources, *(self.nowcast.sources if self.nowcast else ()))
