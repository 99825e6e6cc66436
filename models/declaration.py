"""What a mortality model is: terms, constraints and default dynamics. The fitter does the rest."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import TYPE_CHECKING, Literal

from qxflow._errors import StudyError, suggest

if TYPE_CHECKING:
    from qxflow.models.arrays import Floats

Axis = Literal["age", "year", "cohort", "population"]
Link = Literal["log", "logit"]

# Rules that an index obeys while it is fitted, with the number of restrictions each makes.
LEVEL_RULES = {"sum_zero": 1, "first_zero": 1, "no_linear_trend": 2, "no_quadratic_trend": 3}
# Rules that share a scale out between the factors of a product, after the fit.
SCALE_RULES = ("sum_one", "mean_one", "first_one", "unit_length")


@dataclass(frozen=True, kw_only=True)
class Term:
    """One product in the predictor. A text names parameters to estimate.

    Attributes:
        age: A name for one parameter per age, or a function of the fitted ages.
        period: A name for one parameter per year.
        cohort: A name for one parameter per year of birth.
        population: A name for one parameter per population.
        trend: Multiply by the years elapsed since the first year.
        per_population: The names above that each population has its own copy of.

    Example:
        >>> qxflow.Term(age=lambda ages: ages - ages.mean(), period="k2").period
        'k2'
    """

    age: str | Callable[[Floats], Floats] | None = None
    period: str | None = None
    cohort: str | None = None
    population: str | None = None
    trend: bool = False
    per_population: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        names = _names(self)
        if not names:
            raise StudyError("A term needs a name to estimate, as in Term(age='b', period='k').")
        if bool(self.period) + bool(self.cohort) + self.trend > 1:
            raise StudyError("A term takes one of period, cohort and trend. Split it into several terms.")
        for name in self.per_population:
            if name not in names or name == self.population:
                raise StudyError(
                    f"per_population names {name!r}, which is no age, period or cohort of its term."
                )


def _names(term: Term) -> dict[str, Axis]:
    slots: list[tuple[object, Axis]] = [
        (term.age, "age"),
        (term.period, "year"),
        (term.cohort, "cohort"),
        (term.population, "population"),
    ]
    return {name: axis for name, axis in slots if isinstance(name, str)}


@dataclass(frozen=True)
class Model:
    """A model: the link of the death rate is the sum of its terms.

    Attributes:
        name: What `model.name` calls it in a study.
        terms: The products to add up.
        constraints: A rule per parameter name. An index takes "sum_zero", "first_zero",
            "no_linear_trend" or "no_quadratic_trend" (each of the last two includes the lower degrees).
            An age factor of a product takes "sum_one", "mean_one", "first_one" or "unit_length".
        formula: The right-hand side as text, for the report.
        link: The default link.
        period: The default process of the period indexes.
        cohort: The default process of a cohort index.
        clip: How many of the oldest and of the youngest cohorts get weight 0 by default.
        description: A sentence or two for the report.

    Example:
        >>> terms = [qxflow.Term(age="a"), qxflow.Term(age="b", period="k")]
        >>> qxflow.Model("ours", terms, constraints={"b": "sum_one", "k": "sum_zero"}).period
        'RWD'
    """

    name: str
    terms: Sequence[Term]
    _: KW_ONLY
    constraints: Mapping[str, str] = field(default_factory=dict)
    formula: str = ""
    link: Link = "log"
    period: str = "RWD"
    cohort: str = "ARIMA(1,1,0)+const"
    clip: int = 0
    description: str = ""

    def __post_init__(self) -> None:
        axes = parameter_axes(self)
        if not any(term.period for term in self.terms):
            raise StudyError(f"Model {self.name!r} has nothing to project. Add a Term(period='k').")
        if len(axes) != sum(len(_names(term)) for term in self.terms):
            raise StudyError(f"Model {self.name!r} uses a parameter name twice. Give each its own name.")
        for name, rule in self.constraints.items():
            if name not in axes:
                raise StudyError(
                    f"Model {self.name!r} constrains {name!r}, which no term has. {suggest(name, axes)}"
                )
            allowed = [] if axes[name] == "age" else list(LEVEL_RULES)
            if axes[name] in ("age", "population") and scale_partner(self, name):
                allowed += SCALE_RULES
            if rule not in allowed:
                advice = suggest(rule, allowed) if allowed else "Constrain an index instead."
                raise StudyError(f"Model {self.name!r}: {rule!r} is no rule for {name!r}. {advice}")


def parameter_axes(model: Model) -> dict[str, Axis]:
    """Each parameter name of the model, in order, with the axis it runs along."""
    return {name: axis for term in model.terms for name, axis in _names(term).items()}


def term_names(term: Term) -> list[str]:
    return list(_names(term))


def scale_partner(model: Model, name: str) -> str | None:
    """The index that takes up the scale when `name` is normalised."""
    term = next(term for term in model.terms if name in _names(term))
    return term.period or term.cohort


def is_pooled(model: Model) -> bool:
    """Whether all populations are fitted at once."""
    return any(term.population or term.per_population for term in model.terms)


def has_cohort(model: Model) -> bool:
    return any(term.cohort for term in model.terms)


@dataclass(frozen=True)
class TwoStageModel(Model):
    """A common fit, then a deviation per population with the common predictor as an offset."""

    _: KW_ONLY
    deviation: Model
    common: Literal["sum", "first"]
    deviation_process: str | None = None  # None: the same as the period process


@dataclass(frozen=True)
class ImprovementModel(Model):
    """The terms describe ln m(x,t-1) - ln m(x,t) instead of the rate itself."""


@dataclass(frozen=True)
class ClosedFormModel(Model):
    """It has no terms to fit and no dynamics: it gives its future rates itself, from a group's counts."""

    def __post_init__(self) -> None:
        pass


@dataclass(frozen=True)
class FunctionalModel(Model):
    """Its terms are principal components, so the data decide how many there are."""

    def __post_init__(self) -> None:
        pass


@dataclass(frozen=True)
class AverageModel(Model):
    """It has no terms of its own: a study names the models that it averages."""

    def __post_init__(self) -> None:
        pass
