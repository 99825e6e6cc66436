"""The built-in models. Each is a declaration and nothing more."""

from __future__ import annotations

from dataclasses import replace
from functools import cache
from typing import TYPE_CHECKING

from qxflow._errors import StudyError, suggest
from qxflow.models.declaration import (
    AverageModel,
    ClosedFormModel,
    FunctionalModel,
    ImprovementModel,
    Model,
    Term,
    TwoStageModel,
)

if TYPE_CHECKING:
    from importlib.metadata import EntryPoint, EntryPoints

    from qxflow.models.arrays import Floats


def centred(ages: Floats) -> Floats:
    return ages - ages.mean()


def centred_square(ages: Floats) -> Floats:
    return centred(centred(ages) ** 2)


def reversed_centred(ages: Floats) -> Floats:
    return -centred(ages)


_LEE_CARTER_TERMS = (Term(age="a"), Term(age="b", period="k"))
_COMMON_TERMS = (Term(age="A"), Term(age="B", period="K"))
_CBD_TERMS = (Term(period="k1"), Term(age=centred, period="k2"))
_APC_TERMS = (Term(age="a"), Term(period="k"), Term(cohort="g"))
_OWN_LEVEL = Term(age="a", per_population=("a",))
_FROM_FIRST = {"b": "first_one", "k": "first_zero"}

LEE_CARTER = Model(
    "lee_carter",
    _LEE_CARTER_TERMS,
    constraints={"b": "sum_one", "k": "sum_zero"},
    formula="a(x) + b(x) k(t)",
    description="One index k moves all ages, each at its own pace b.",
)
# Life-table probabilities are fitted in the convention of the multi-population family.
LEE_CARTER_FROM_FIRST = replace(LEE_CARTER, constraints=_FROM_FIRST)

_BUILT_IN = (
    LEE_CARTER,
    TwoStageModel(
        "li_lee",
        _COMMON_TERMS,
        constraints={"B": "unit_length", "K": "sum_zero"},
        deviation=replace(LEE_CARTER, constraints={"b": "unit_length", "k": "sum_zero"}),
        common="sum",
        deviation_process="AR1.1",
        formula="A(x) + B(x) K(t) + a(x) + b(x) k(t)",
        description="A common trend K is fitted to the sum of all populations, then each target's "
        "deviation k from it. A target stays close to the group as long as k reverts to a mean.",
    ),
    Model(
        "cbd",
        _CBD_TERMS,
        formula="k1(t) + (x - x̄) k2(t)",
        description="Each year is a straight line in age, with level k1 and slope k2. It suits ages from 55.",
    ),
    Model(
        "apc",
        _APC_TERMS,
        constraints={"k": "sum_zero", "g": "no_linear_trend"},
        formula="a(x) + k(t) + g(t - x)",
        clip=3,
        description="Age, calendar year and year of birth each add an effect. All ages improve at one pace.",
    ),
    Model(
        "renshaw_haberman",
        (*_LEE_CARTER_TERMS, Term(cohort="g")),
        constraints={"b": "sum_one", "k": "sum_zero", "g": "sum_zero"},
        formula="a(x) + b(x) k(t) + g(t - x)",
        clip=3,
        description="Lee-Carter with an effect g of the year of birth.",
    ),
    Model(
        "m6",
        (*_CBD_TERMS, Term(cohort="g")),
        constraints={"g": "no_linear_trend"},
        formula="k1(t) + (x - x̄) k2(t) + g(t - x)",
        cohort="ARIMA(2,0,0)+const",
        clip=3,
        description="A straight line in age for each year, with an effect g of the year of birth.",
    ),
    Model(
        "m7",
        (*_CBD_TERMS, Term(age=centred_square, period="k3"), Term(cohort="g")),
        constraints={"g": "no_quadratic_trend"},
        formula="k1(t) + (x - x̄) k2(t) + ((x - x̄)² - s²) k3(t) + g(t - x)",
        cohort="ARIMA(2,0,0)+const",
        clip=3,
        description="A parabola in age for each year, with an effect g of the year of birth.",
    ),
    Model(
        "plat",
        (Term(age="a"), Term(period="k1"), Term(age=reversed_centred, period="k2"), Term(cohort="g")),
        constraints={"k1": "sum_zero", "k2": "sum_zero", "g": "no_quadratic_trend"},
        formula="a(x) + k1(t) + (x̄ - x) k2(t) + g(t - x)",
        cohort="ARIMA(2,0,0)+const",
        clip=3,
        description="A free age profile whose level and tilt move, with an effect g of the year of birth.",
    ),
    Model(
        "additive",
        (*_LEE_CARTER_TERMS, Term(population="I")),
        constraints={**_FROM_FIRST, "I": "first_zero"},
        formula="a(x) + b(x) k(t) + I(i)",
        link="logit",
        description="All populations share one Lee-Carter surface and differ by a constant I.",
    ),
    Model(
        "multiplicative",
        (Term(age="a"), Term(age="b", period="k", population="I")),
        constraints={**_FROM_FIRST, "I": "first_one"},
        formula="a(x) + b(x) k(t) I(i)",
        link="logit",
        description="All populations start from one age profile and improve at their own pace I.",
    ),
    Model(
        "common_factor",
        (_OWN_LEVEL, Term(age="b", period="k")),
        constraints=_FROM_FIRST,
        formula="a(x,i) + b(x) k(t)",
        link="logit",
        description="Each population has its own age profile. All improve alike.",
    ),
    Model(
        "joint_k",
        (_OWN_LEVEL, Term(age="b", period="k", per_population=("b",))),
        constraints=_FROM_FIRST,
        formula="a(x,i) + b(x,i) k(t)",
        link="logit",
        description="One index k drives all populations, each with its own age profile and pace.",
    ),
    TwoStageModel(
        "augmented_common_factor",
        _COMMON_TERMS,
        constraints={"B": "first_one", "K": "first_zero"},
        deviation=LEE_CARTER_FROM_FIRST,
        common="first",
        formula="A(x) + B(x) K(t) + a(x,i) + b(x,i) k(t,i)",
        link="logit",
        description="The first population gives the common terms, and each other one deviates from it. "
        "Unless the deviations revert to a mean, the populations can drift apart.",
    ),
    Model(
        "common_age_effect",
        (_OWN_LEVEL, Term(age="b", period="k", per_population=("k",))),
        constraints={"b": "sum_one", "k": "sum_zero"},
        formula="a(x,i) + b(x) k(t,i)",
        period="auto",
        description="The populations share the age pattern b of improvement. Each index k is projected "
        "on its own, so the populations can drift apart without limit.",
    ),
    ImprovementModel(
        "lee_carter_improvement",
        _LEE_CARTER_TERMS,
        constraints={"b": "mean_one", "k": "sum_zero"},
        formula="a(x) + b(x) k(t)",
        period="VARI(1,0)+const",
        description="Each age has an average yearly improvement a. Good and bad years k act on it through b.",
    ),
    ImprovementModel(
        "cbd_improvement",
        _CBD_TERMS,
        formula="k1(t) + (x - x̄) k2(t)",
        period="VARI(1,0)+const",
        description="Each year's improvements are a straight line in age.",
    ),
    ImprovementModel(
        "apc_improvement",
        _APC_TERMS,
        constraints={"k": "sum_zero", "g": "no_linear_trend"},
        formula="a(x) + k(t) + g(t - x)",
        period="VARI(1,0)+const",
        cohort="ARIMA(1,0,0)+const",
        description="Age, calendar year and year of birth each add to the yearly improvement.",
    ),
    ClosedFormModel(
        "cohort_fade",
        (),
        formula="J(x) - Σ [w R(x - u) + (1 - w) Λ(x)], over the years u = 1 ... t - T, with w = 2^(-u/10)",
        description="From a smoothed observed level J in the last year T, each generation keeps the pace R "
        "that it has lately had. That pace fades into the group's long-run pace by age, Λ. The method is "
        "qxflow's own, and no published standard.",
    ),
    FunctionalModel(
        "functional",
        (),
        formula="A(x) + Σ Bj(x) Kj(t) + a(x,i) + Σ bj(x,i) kj(t,i), over up to six components j",
        description="Capitals describe the geometric mean of all populations and sexes, and small letters "
        "each one's ratio to it. The ratios are stationary, so the series do not drift apart. This is the "
        "method of Hyndman and Ullah (2007) and of Hyndman, Booth and Yasmeen (2013).",
    ),
)

BUILT_IN: dict[str, Model] = {model.name: model for model in _BUILT_IN}
AVERAGE = AverageModel(
    "average",
    (),
    formula="Σ w(M) ln m(x,t,M), over the models M",
    description="The best estimate is the weighted mean of the members' log rates. "
    "Each simulated path is one member's, drawn by the weights.",
)
PLUG_IN_GROUP = "qxflow.models"
_registered: dict[str, Model] = {}


def register_model(model: Model) -> None:
    """Let studies in this Python process name a model of your own.

    Args:
        model: Its declaration. The name must not be that of a built-in model.

    Example:
        >>> terms = [qxflow.Term(age="a"), qxflow.Term(period="k")]
        >>> qxflow.register_model(qxflow.Model("one_pace", terms, constraints={"k": "sum_zero"}))
    """
    if is_built_in(model.name):
        raise StudyError(f"{model.name!r} is a built-in model. Give yours another name.")
    _registered[model.name] = model


def is_built_in(name: str) -> bool:
    return name in BUILT_IN or name == AVERAGE.name


def plug_in_of(name: str) -> EntryPoint | None:
    """A name only ever chooses among what is installed. It is never imported, or taken as a path."""
    if is_built_in(name) or name in _registered:
        return None
    found = list(_installed().select(name=name))
    if len(found) > 1:
        packages = " and ".join(point.dist.name for point in found if point.dist)
        raise StudyError(f"The packages {packages} each install a model {name!r}. Uninstall one.")
    return found[0] if found else None


@cache
def _installed() -> EntryPoints:
    from importlib.metadata import entry_points

    return entry_points(group=PLUG_IN_GROUP)


def known_models() -> dict[str, Model]:
    """Give the models that need no plug-in to be loaded, by name."""
    return BUILT_IN | {AVERAGE.name: AVERAGE} | _registered


def find_model(name: str) -> Model:
    known = known_models()
    if name in known:
        return known[name]
    if not (point := plug_in_of(name)):
        raise StudyError(f"There is no model {name!r}. {suggest(name, [*known, *_installed().names])}")
    try:
        model = point.load()
    except Exception as error:  # it is somebody else's code
        raise StudyError(
            f"The plug-in {name!r} cannot be loaded ({type(error).__name__}: {error}). Mend or reinstall it."
        ) from None
    if type(model) is not Model or model.name != name:
        raise StudyError(f"The entry point {name!r} must be a qxflow.Model of that name. Mend its package.")
    return model
