"""The one-year value-at-risk of annuities and of a book: simulate a year, refit, revalue."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement
from typing import Any, Self

import numpy as np

from qxflow.data_contracts.outputs.tables import from_rows
from qxflow.data_contracts.study.portfolio import VALUE_AT_RISK
from qxflow.models.arrays import Floats, Ints, stream
from qxflow.models.dynamics.series import series_name
from qxflow.models.dynamics.system import Dynamics, estimate_dynamics
from qxflow.models.fit import Fit
from qxflow.models.fitting.bootstrap import draw_deaths
from qxflow.models.projection import life_table
from qxflow.models.projection.best_estimate import best_estimate
from qxflow.models.projection.headline import headline_values
from qxflow.models.projection.next_year import next_sizes, refits
from qxflow.models.projection.rates import Rates
from qxflow.models.projection.residual_level import hat_functions
from qxflow.models.projection.tail import upper_tail
from qxflow.models.remarks import Remark, note
from qxflow.models.surface import Surface
from qxflow.planning.plan import Plan
from qxflow.stages.outcome import Outcome
from qxflow.stages.portfolio.book import BySegment
from qxflow.stages.portfolio.risk import Exposure, shares_of_the_tail
from qxflow.stages.portfolio.stage import followed_fits, make_basis
from qxflow.stages.portfolio.stresses import stress_rows
from qxflow.stages.simulate import project_best

log = logging.getLogger("qxflow")
CONFIDENCE = 0.995
# Its effect on an annuity is far below the Monte Carlo error of that point.
_DYNAMICS_TOLERANCE = 1e-4
_SAMPLES_AT_ONCE = 100


@dataclass(frozen=True)
class Revaluation:
    """The 99.5% point of each sex's revalued annuities at the output ages, and of any book's change."""

    population: str
    stressed: dict[str, Floats]
    used: int
    failed: int
    refitted: int
    of_book: list[dict[str, Any]]


@dataclass(frozen=True)
class _NextYear:
    """Deaths are (sample, age). A two-stage model also has its group's."""

    fit: Fit
    deaths: Floats
    group: tuple[Surface, Floats] | None

    def features(self) -> Iterator[Floats]:
        """What a refit mostly sees of the deaths: their broad shape by age, as counts and as ratios."""
        basis = hat_functions(self.fit.ages)
        for deaths in [self.deaths, *([self.group[1]] if self.group else [])]:
            gaps = deaths - deaths.mean(axis=0)
            yield gaps @ basis
            yield gaps / np.maximum(deaths.mean(axis=0), 1) @ basis

    def scores(self) -> Iterator[Floats]:
        """How far the deaths pull each index."""
        for index in self.fit.indexes:
            if self.group and index.role == "period":
                yield (self.group[1] - self.group[1].mean(axis=0)) @ index.loading
            if index.role != "cohort":
                yield (self.deaths - self.deaths.mean(axis=0)) @ index.loading


class _BookAtRisk:
    """Revalues the portfolio on each sample's refitted rates, a batch at a time."""

    def __init__(self, exposure: Exposure, best: dict[str, Rates], totals: BySegment) -> None:
        self.exposure, self.best, self.totals = exposure, best, totals
        self.waiting, self.changes = dict[int, dict[str, Rates]](), dict[int, BySegment]()

    @classmethod
    def of(cls, plan: Plan, fits: Sequence[Fit], dynamics: Dynamics) -> Self | None:
        """Give None unless the study has members that follow this population."""
        portfolio, when = plan.portfolio, plan.study.valuation_time
        if not (
            portfolio and (followed := followed_fits(plan, portfolio, [(fit, dynamics) for fit in fits]))
        ):
            return None
        made = make_basis(plan, portfolio, followed, int(when), [])
        if not (book := made.book(portfolio, when)):
            return None
        exposure, values = Exposure(book, made.national_rates), np.zeros(len(book.points))
        for segment, chosen in book.parts():
            values[chosen] = book.value(chosen, exposure.by_segment[segment]).values
        last_year = max(exposure.last_year, plan.projected_years[0])
        best = {fit.sex: plan.family.project(plan, fit, dynamics, last_year).rates for fit in fits}
        return cls(exposure, best, book.summed(values))

    def add(self, sample: int, rates: dict[str, Rates]) -> None:
        self.waiting[sample] = rates
        if len(self.waiting) >= _SAMPLES_AT_ONCE:
            self._revalue()

    def _revalue(self) -> None:
        values = self.exposure.on_rates(self.best, list(self.waiting.values())) if self.waiting else {}
        for place, sample in enumerate(self.waiting):
            self.changes[sample] = {name: values[name][place] - total for name, total in self.totals.items()}
        self.waiting.clear()

    def changes_in(self, samples: Ints) -> Floats:
        """Give the whole book's change in each sample, and NaN for one that was not refitted."""
        self._revalue()
        return np.array([self.changes.get(int(sample), {"": np.nan})[""] for sample in samples])

    def rows(self, loss: float) -> list[dict[str, Any]]:
        changes = {name: np.array([change[name] for change in self.changes.values()]) for name in self.totals}
        return list(stress_rows(VALUE_AT_RISK, self.totals, shares_of_the_tail(changes, loss)))


def value_at_risk(plan: Plan, fits: Sequence[Fit], dynamics: Dynamics) -> Revaluation:
    population, count = fits[0].population, plan.study.outputs.capital_refits
    # Orders that `auto` chose are kept: one more year would rarely change them.
    chosen = {series.name: c.process for c in dynamics.components for series in c.series}
    options = replace(
        plan.family.dynamics_options(plan, population), pinned=chosen, tolerance=_DYNAMICS_TOLERANCE
    )
    years, clip = [_next_year(plan, fit, dynamics) for fit in fits], plan.study.model.clip
    book = _BookAtRisk.of(plan, fits, dynamics)
    last_year = max(plan.lifetime_end(plan.projected_years[0]) + 1, book.exposure.last_year if book else 0)

    def revalued(samples: Ints) -> Floats:
        log.info("Value-at-risk of %s: %d refits", population, len(samples))
        values = np.full((len(samples), len(fits), len(plan.study.outputs.ages)), np.nan)
        by_sex = (refits(plan.model, drawn.fit, clip, drawn.deaths, drawn.group, samples) for drawn in years)
        for sample, row, again in zip(samples, values, zip(*by_sex, strict=True), strict=True):
            usable = [fit for fit in again if fit]
            if len(usable) == len(fits) and not (refitted := estimate_dynamics(usable, options)).problem:
                rates = {fit.sex: _next_rates(plan, fit, refitted, last_year) for fit in usable}
                row[:] = [_annuities(plan, of_sex) for of_sex in rates.values()]
                if book:
                    book.add(int(sample), rates)
        return np.column_stack(
            [values.reshape(len(samples), -1), *([book.changes_in(samples)] if book else [])]
        )

    scores = [score for drawn in years for score in drawn.scores()]
    products = [first * second for first, second in combinations_with_replacement(scores, 2)]
    features = np.column_stack([*scores, *products, *(part for drawn in years for part in drawn.features())])
    values, refitted = upper_tail(revalued, features, CONFIDENCE)
    values = values[~np.isnan(values).any(axis=1)]
    if not len(values):
        return Revaluation(population, {}, 0, count, refitted, [])
    points = np.quantile(values, CONFIDENCE, axis=0)
    of_annuities = points[: len(points) - bool(book)].reshape(len(fits), -1)
    by_sex = {fit.sex: row for fit, row in zip(fits, of_annuities, strict=True)}
    of_book = book.rows(float(points[-1])) if book else []
    return Revaluation(population, by_sex, len(values), count - len(values), refitted, of_book)


def _next_year(plan: Plan, fit: Fit, dynamics: Dynamics) -> _NextYear:
    year, surface = plan.projected_years[0], fit.surface
    sampling = replace(plan.sampling, paths=plan.study.outputs.capital_refits)
    if sampling.uncertainty == "historical":  # a refit needs next year's indexes, which those paths lack
        sampling = replace(sampling, uncertainty="process")
    best = project_best(plan, fit, dynamics, year)
    simulation = plan.family.simulate(plan, fit, dynamics, best, sampling, year)
    random = stream(sampling.seed, fit.population, fit.sex, "next year")

    def expected_deaths(predictor: Floats, sizes: Floats) -> Floats:
        return surface.likelihood.moments(predictor, sizes)[1]

    sizes = next_sizes(surface)
    forces = simulation.rates.year(year).forces(slice(None))
    expected = expected_deaths(life_table.from_force(fit.link, forces, surface.widths).T, sizes)
    deaths, group = draw_deaths(surface.likelihood, expected, sizes, random), None
    if pooled := plan.family.group_surface(plan, fit.sex):
        common = fit.indexes[0]
        name = series_name(common, fit.sex)
        trend = best.central[name][0] + simulation.deviations[name][0]
        in_all = expected_deaths(
            fit.parameters[0].values + np.outer(trend, common.loading), next_sizes(pooled)
        )
        # The group holds the target, so only the other populations' deaths are drawn anew.
        group = (pooled, deaths + random.poisson(np.maximum(in_all - expected, 0)))
    return _NextYear(fit, deaths, group)


def _next_rates(plan: Plan, fit: Fit, dynamics: Dynamics, last_year: int) -> Rates:
    assumptions = replace(plan.assumptions[fit.population, fit.sex], last_data_year=plan.projected_years[0])
    return best_estimate(plan.family.forecaster(fit, dynamics), assumptions, last_year).rates


def _annuities(plan: Plan, rates: Rates) -> list[float]:
    outputs = plan.study.outputs
    values = headline_values(rates, plan.projected_years[0], outputs.ages, outputs.interest)
    return [values["annuity", age] for age in outputs.ages]


def add_value_at_risk(outcome: Outcome, revaluations: Sequence[Revaluation]) -> Outcome:
    by_population = {revaluation.population: revaluation for revaluation in revaluations}
    rows = outcome.tables["capital"].to_pylist()
    ages = sorted({row["age"] for row in rows})
    for row in rows:
        revalued = by_population[row["population"]]
        if revalued.used:
            stressed = revalued.stressed[row["sex"]][ages.index(row["age"])]
            row |= {"value_at_risk": stressed / row["annuity"] - 1, "refits": revalued.used}
    text = "refits for the value-at-risk had no optimum and were left out, which may understate it."
    remarks = [
        Remark(f"{revalued.failed} {text}", revalued.population)
        for revalued in revaluations
        if revalued.failed
    ]
    remarks += [
        note(
            f"the value-at-risk refitted {revalued.refitted:,} of its {revalued.used:,} samples. The others "
            "rank too far below the 99.5% point to move it.",
            revalued.population,
        )
        for revalued in revaluations
        if revalued.refitted < revalued.used
    ]
    tables = outcome.tables | {"capital": from_rows("capital", rows)}
    if of_book := [row for revalued in revaluations for row in revalued.of_book]:
        stresses = tables["stresses"].to_pylist() if "stresses" in tables else []
        tables["stresses"] = from_rows("stresses", [*stresses, *of_book])
    return replace(outcome, tables=tables, remarks=(*outcome.remarks, *remarks))
