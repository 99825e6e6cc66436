"""What the rest of the program asks of a model, whatever its family."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, ClassVar

from qxflow.data_contracts.inputs.window import Basis
from qxflow.data_contracts.outputs.tables import Tables
from qxflow.data_contracts.study import Settings
from qxflow.data_contracts.study.sections import Sections
from qxflow.families.model_plan import ModelPlan
from qxflow.families.surfaces import deaths_from_65
from qxflow.models.arrays import Floats
from qxflow.models.declaration import Link, Model, has_cohort
from qxflow.models.dynamics.series import Series
from qxflow.models.dynamics.stability import stability_warnings
from qxflow.models.dynamics.system import Dynamics, DynamicsOptions, estimate_dynamics
from qxflow.models.fit import Fit
from qxflow.models.process import parse_process
from qxflow.models.projection.best_estimate import BestEstimate, best_estimate
from qxflow.models.projection.forecast import Forecaster, Sampling
from qxflow.models.projection.rates import Rates
from qxflow.models.projection.simulate import Simulation, simulate
from qxflow.models.remarks import Remark
from qxflow.models.surface import Surface

# By origin, population and sex: the rates that were projected from there.
PastForecasts = Mapping[tuple[int, str, str], Rates]


@dataclass(frozen=True)
class Defaults:
    """The values that a model gives to the study's keys of these names, where the study leaves them open."""

    estimator: str
    link: Link = "log"
    clip: int = 0
    jump_off: str = "fitted"
    family: str | None = None
    weights: str | None = None
    chains: int | None = None
    warmup: int | None = None
    draws: int | None = None
    validation_years: int | None = None
    period: str | None = None
    deviation: Any = None
    cohort: str | None = None
    method: str | None = None

    def as_settings(self) -> Settings:
        sections = dict.fromkeys(("period", "deviation", "cohort", "method"), "dynamics")
        sections["jump_off"] = "projection"
        values = asdict(self).items()
        return {f"{sections.get(key, 'model')}.{key}": value for key, value in values if value is not None}


@dataclass(frozen=True)
class FitJob:
    """The populations and sexes that are fitted together. None stands for all of them."""

    sex: str | None = None
    population: str | None = None

    def __str__(self) -> str:
        return f"{self.population or 'all populations'} {self.sex or ''}".strip()


@dataclass(frozen=True)
class FittedComponent:
    """A model that another is made of, fitted as on its own. `failures` has each failed verdict's message."""

    plan: ModelPlan
    family: "Family"
    fits: Sequence[Fit]
    dynamics: Mapping[str, Dynamics]
    failures: Mapping[str, str]
    past_forecasts: PastForecasts


@dataclass(frozen=True)
class Family(ABC):
    """A model with its estimator. A subclass overrides what sets its family apart, and is registered."""

    model: Model
    estimator: str | None = None

    # What it takes

    # Whether only some populations of the group can be projected.
    has_targets: ClassVar[bool] = False
    # Whether it has a long-term pace of its own, which `projection.long_term` replaces.
    has_long_term: ClassVar[bool] = False
    # The keys that most models take, and that mean nothing to it.
    unused_keys: ClassVar[tuple[str, ...]] = ()
    # Its keys that may also stand in a study of another model, which then passes them on.
    portable_keys: ClassVar[tuple[str, ...]] = ()
    # Indexes that hardly move the rates, so that a root near 1 is no cause for a warning.
    minor_indexes: ClassVar[tuple[str, ...]] = ()

    @classmethod
    @abstractmethod
    def suits(cls, model: Model, estimator: str | None) -> bool:
        """Say whether the model belongs here. The family that was registered last is asked first."""

    @property
    def estimators(self) -> tuple[str, ...]:
        """The estimators that the model takes, its default first."""
        return ("ml",)

    @property
    def needs_group(self) -> bool:
        """Whether it needs two or more populations."""
        return False

    @property
    def uses_group(self) -> bool:
        """Whether one population's data can move another's projection."""
        return self.needs_group

    @property
    def needs_counts(self) -> bool:
        """Whether it needs deaths and exposures, and cannot do with rates."""
        return False

    @property
    def is_sampled(self) -> bool:
        """Whether a sampler fits it. That takes minutes, and allows gaps in the data."""
        return False

    @property
    def can_refit(self) -> bool:
        """Whether it can be refitted on a simulated next year, as the value-at-risk does."""
        return False

    @property
    def special_keys(self) -> tuple[str, ...]:
        """Those that it takes of the keys which most models do not."""
        cohort = ("dynamics.cohort", "dynamics.cohort_lookback") if has_cohort(self.model) else ()
        return (*cohort, *(["model.targets"] if self.has_targets else []), *self.portable_keys)

    # Defaults and checks

    @abstractmethod
    def defaults(self, study: Sections, basis: Basis) -> Defaults:
        """Give the defaults for data of this basis."""

    @property
    def steady_settings(self) -> Settings:
        """The settings that keep its projection from exploding, the mildest first."""
        return {}

    @property
    def recommended_settings(self) -> Settings:
        """The jump-off and the bands that did best in backtests."""
        return {"projection.jump_off": "adjusted", "projection.uncertainty": "full"}

    def for_data(self, basis: Basis) -> Model:
        """Give the declaration that is fitted to data of this basis."""
        return self.model

    def fixed_settings(self, study: Sections, years: tuple[int, int], held: dict[str, set[int]]) -> Settings:
        """Give the settings that follow from the model, the window and the years that each target holds."""
        return {}

    @classmethod
    def is_called_on(cls, study: Sections) -> bool:
        """Say whether the study has a use for the family's portable keys, whatever its own model."""
        return False

    @classmethod
    def problems_of_any_study(cls, study: Sections) -> Iterator[str]:
        """Yield what is wrong with the family's portable keys."""
        yield from ()

    def takes(self, key: str, study: Sections) -> bool:
        """Say whether the model has a use for a key that not every model takes."""
        return key in self.special_keys

    def refusals(self, study: Sections) -> dict[str, str]:
        """Give each key that most models take but this one cannot as it is set, with advice."""
        return {}

    def problems(self, study: Sections) -> Iterator[str]:
        """Yield what else is wrong with the study's keys for this model."""
        yield from ()

    def check(self, plan: ModelPlan) -> None:  # noqa: B027 (most families have nothing to add)
        """Raise if the model cannot be fitted to these data."""

    def remarks(self, plan: ModelPlan, populations_listed: bool) -> list[Remark]:
        """Give what a reader should know of this model on these data."""
        return []

    # The models that it is made of

    def component_settings(self, study: Sections) -> dict[str, Settings]:
        """Name each model that is fitted and judged before this one, with its changes to the study."""
        return {}

    def past_origins(self, plan: ModelPlan) -> list[int]:
        """Give the years from which each of those models forecasts the past, then the last to forecast."""
        return []

    # Jobs and fit

    def common_sexes(self, plan: ModelPlan) -> tuple[str, ...]:
        """Give the sexes for which a trend of the whole group is fitted first."""
        return ()

    def fit_common(self, plan: ModelPlan, sex: str) -> Fit:
        """Fit the trend of the whole group."""
        raise NotImplementedError

    def group_surface(self, plan: ModelPlan, sex: str) -> Surface | None:
        """Give the cells to which that trend is fitted."""
        return None

    def jobs(self, plan: ModelPlan) -> list[FitJob]:
        """Divide the fit into parts that can run side by side."""
        return [FitJob(sex, population) for population in plan.targets for sex in plan.window.sexes]

    @abstractmethod
    def fit(
        self, plan: ModelPlan, job: FitJob, common: Fit | None, components: Sequence[FittedComponent]
    ) -> list[Fit]:
        """Fit one job, and give a fit for each population and sex in it."""

    def read_by_fit(self, plan: ModelPlan) -> object:
        """Give what a fit depends on beside the data and the `model` section, so that it can be reused."""
        return None

    def pack(self, fits: Sequence[Fit]) -> bytes | None:
        """Turn a job's fits into bytes for the cache, if they take longer to make than to look up."""
        return None

    def unpack(self, plan: ModelPlan, job: FitJob, content: bytes) -> list[Fit]:
        """Make the fits again from what `pack` gave."""
        raise NotImplementedError

    def dynamics_options(self, plan: ModelPlan, population: str) -> DynamicsOptions:
        """Read how the study wants a population's time series estimated."""
        settings, processes = plan.study.dynamics, {}
        for role in ("period", "deviation", "cohort"):
            for sex in plan.window.sexes if (written := getattr(settings, role)) else ():
                processes[role, sex] = parse_process(written[sex] if isinstance(written, dict) else written)
        pinned = (settings.pinned or {}).get(population, {})
        return DynamicsOptions(
            processes=processes,
            separate=settings.method == "separate",
            unbiased=True,
            lookback=settings.lookback,
            cohort_lookback=settings.cohort_lookback,
            clean_outliers=settings.clean_outliers,
            stationary=settings.stationary,
            pinned={name: parse_process(text) for name, text in pinned.items()},
        )

    def estimate(self, plan: ModelPlan, fits: Sequence[Fit]) -> Dynamics:
        """Estimate the time series of one population's fits jointly."""
        dynamics = estimate_dynamics(fits, self.dynamics_options(plan, fits[0].population))
        return replace(
            dynamics, remarks=(*dynamics.remarks, *stability_warnings(dynamics, self.minor_indexes))
        )

    # Projection

    def forecaster(self, fit: Fit, dynamics: Dynamics) -> Forecaster:
        """Give what carries a fit into the future, before the study's assumptions act on it."""
        raise NotImplementedError

    def project(self, plan: ModelPlan, fit: Fit, dynamics: Dynamics, last_year: int) -> BestEstimate:
        """Make the best estimate up to a year."""
        return best_estimate(
            self.forecaster(fit, dynamics), plan.assumptions[fit.population, fit.sex], last_year
        )

    def simulate(
        self,
        plan: ModelPlan,
        fit: Fit,
        dynamics: Dynamics,
        best: BestEstimate,
        sampling: Sampling,
        last_year: int,
    ) -> Simulation:
        """Simulate paths around the best estimate, up to a year."""
        jump_off = plan.assumptions[fit.population, fit.sex].jump_off
        sampling = replace(sampling, deaths=deaths_from_65(plan, fit))
        return simulate(self.forecaster(fit, dynamics), best, jump_off, sampling, last_year)

    # Tables and description

    @property
    def index_names(self) -> list[str]:
        """The names of its time series, without the sex."""
        return []

    def tables(self, plan: ModelPlan, fit: Fit) -> Tables:
        """Give the tables that only this family has."""
        return {}

    def index_spread(self, fit: Fit, series: Series, of_shocks: Floats) -> Floats:
        """Give an index's standard deviation by step, from the part that its shocks cause."""
        return of_shocks

    @property
    def term_titles(self) -> Mapping[str, str]:
        """What each letter of its formula stands for."""
        return {}

    @property
    def title_prefix(self) -> str:
        """What stands before the model's name in a report."""
        return ""

    def formula(self, link: Link) -> str:
        """Write the model as an equation."""
        left = "ln m(x,t)" if link == "log" else "logit q(x,t)"
        return f"{left} = {self.model.formula or 'the declared terms'}"

    @abstractmethod
    def describe_fit(self, settings: Mapping[str, Any]) -> str:
        """Say how the model was fitted, from the `model` section of a run's study."""
