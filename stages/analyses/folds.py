"""The past windows that a backtest refits."""

from dataclasses import dataclass, replace

from qxflow._errors import StudyError
from qxflow.data_contracts.inputs.cells import Dataset
from qxflow.data_contracts.study.rules import value_at
from qxflow.data_contracts.study.sections import JUMP_OFFS, BacktestSection
from qxflow.planning.make import make_plan
from qxflow.planning.other_model import settings_for_model
from qxflow.planning.plan import Plan
from qxflow.planning.study import Study, changed

# What may name a year that only a nowcast has.
_OF_THE_END = ("projection.excess", "outputs.valuation_year", "outputs.cohort_years")


@dataclass(frozen=True)
class Fold:
    """`plan` holds no data after `origin`, so nothing computed from it can."""

    lookback: int | None
    origin: int
    plan: Plan

    def __str__(self) -> str:
        lookback = f", lookback {self.lookback}" if self.lookback else ""
        return f"{self.plan.model.name}{lookback}, origin {self.origin}"


def whole_window(study: Study, dataset: Dataset) -> Study:
    """Give the study of all observed years, to draw folds from. A lookback applies within each fold."""
    study.require_national_data("A backtest")
    lookbacks = study.backtest.lookbacks or (study.data.lookback and [study.data.lookback]) or None
    changes: dict[str, object] = {
        "data.lookback": None,
        "review.challenger": None,
        "backtest.lookbacks": lookbacks,
    }
    if study.nowcast:
        ends = [int(cells.years.max()) for cells in dataset.cells.values()]
        last = max(ends) if study.data.newest else min(ends)
        for key in ("data.years", "model.target_years"):
            changes |= {key: (years[0], min(years[1], last))} if (years := value_at(study, key)) else {}
    return changed(study, changes | {"nowcast": None, **dict.fromkeys(_OF_THE_END if study.nowcast else ())})


def windows(settings: BacktestSection, first: int, last: int) -> list[tuple[int, int]]:
    """Each fold's first training year and its origin."""
    horizon, count = settings.horizon, last - first + 1
    roomy = (
        count - horizon
        if settings.scheme == "hold_out"
        else max(count - 3 * horizon, min(20, count - horizon))
    )
    opening = first - 1 + (settings.first_window or max([roomy, *(settings.lookbacks or ())]))
    if settings.origins:
        origins = sorted(settings.origins)
    elif settings.scheme == "sliding_by_one":
        origins = list(range(opening, last - horizon + 1))
    else:
        origins = list(range(opening, last, horizon))[: 1 if settings.scheme == "hold_out" else None]
    if not origins or origins[0] <= first or origins[-1] >= last:
        raise StudyError(
            f"The data, {first}-{last}, leave no room for this backtest: each origin needs years before it "
            "to fit and after it to score. Lower backtest.horizon or backtest.first_window, or move "
            "backtest.origins."
        )
    if settings.lookbacks and max(settings.lookbacks) > origins[0] - first + 1:
        raise StudyError(
            f"backtest.lookbacks: only {origins[0] - first + 1} years lie before the first origin, "
            f"{origins[0]}. Use shorter lookbacks or later origins, or start data.years earlier."
        )
    sliding = settings.scheme.startswith("sliding")
    return [(first + (origin - origins[0]) * sliding, origin) for origin in origins]


def make_folds(study: Study, whole: Plan, dataset: Dataset) -> list[Fold]:
    return _folds(study, whole, dataset, windows(study.backtest, *whole.study.data.years))


def make_updates(study: Study, whole: Plan, dataset: Dataset) -> list[Fold]:
    """A fold without paths for every year from the first origin on, as the annual updates would have been."""
    if not (study.backtest.stability and whole.has_life_tables):
        return []
    (first, origin), last = windows(study.backtest, *whole.study.data.years)[0], whole.study.data.years[1]
    sliding = study.backtest.scheme.startswith("sliding")
    years = [(first + year - origin if sliding else first, year) for year in range(origin, last + 1)]
    return _folds(changed(study, {"backtest.paths": 0}), whole, dataset, years)


def _folds(study: Study, whole: Plan, dataset: Dataset, spans: list[tuple[int, int]]) -> list[Fold]:
    settings, data = study.backtest, whole.study.data
    if whole.study.projection.jump_off not in JUMP_OFFS:
        raise StudyError(
            "A backtest cannot use a jump-off file, which belongs to one year. Choose another "
            "projection.jump_off."
        )
    fixed: dict[str, object] = {
        "model.name": whole.model.name,
        "data.populations": data.populations,
        "data.sexes": data.sexes,
        "data.ages": data.ages,
    }
    # An excess and a validation block belong to the end of the data, which a fold must not know.
    fixed |= {"projection.excess": None, "model.validation_years": None, "outputs.capital_refits": 0}
    fixed |= {"outputs.valuation_year": None, "review.challenger": None}
    fixed |= {"projection.paths": settings.paths, "outputs.cohort_years": [], "outputs.rate_ages": []}
    folds = []
    for name in settings.models or [whole.model.name]:
        for lookback in settings.lookbacks or [None]:
            for first, origin in spans:
                first = origin - lookback + 1 if lookback else first
                of_fold = changed(study, fixed)
                of_fold = changed(of_fold, settings_for_model(of_fold, name))
                years = {
                    "data.years": (first, origin),
                    "projection.horizon": max(min(settings.horizon, data.years[1] - origin), 1),
                }
                if of_fold.model.target_years:
                    years["model.target_years"] = (
                        min(max(first, of_fold.model.target_years[0]), origin),
                        origin,
                    )
                plan = make_plan(changed(of_fold, years), dataset)
                folds.append(Fold(lookback, origin, replace(plan, findings=())))
    return folds
