"""Give the verdict on a population's best estimates."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from qxflow._errors import spans
from qxflow.data_contracts.inputs.cells import name_cells
from qxflow.data_contracts.inputs.outliers import GROSS
from qxflow.data_contracts.outputs import coherence, precedent, verdict
from qxflow.data_contracts.outputs.precedent import JUDGED_YEARS
from qxflow.data_contracts.outputs.verdict import Check
from qxflow.models.declaration import has_cohort
from qxflow.models.dynamics.system import Dynamics
from qxflow.models.fit import Fit
from qxflow.models.projection.closing import CEILING, FITTED_AGES, LAST_AGE
from qxflow.models.projection.rates import Rates
from qxflow.models.remarks import Remark
from qxflow.planning.plan import Plan
from qxflow.stages.fit import projectable
from qxflow.stages.outcome import Outcome

# Closed rates that rise by less than this over the horizon are flat for any purpose.
_NOTED_RISE = 0.02
_CHILDHOOD = 15


@np.errstate(all="ignore")
def judge(plan: Plan, fits: Sequence[Fit], dynamics: Dynamics) -> Outcome:
    """Hold one population's best estimates, a sex each, against precedent and against each other."""
    population, valued = fits[0].population, plan.study.outputs.valuation_year
    first = plan.last_data_year(population) + 1
    last = first + JUDGED_YEARS - 1
    checks: list[Check] = []
    converging = bool(plan.study.projection.long_term)
    judged, remarks = {}, list[Remark]()
    for fit in fits:
        best = plan.family.project(
            plan, fit, dynamics, max(last, valued + LAST_AGE - 65, plan.projected_years[-1])
        )
        # Recovery from a shock is no trend.
        assumed = plan.assumptions[population, fit.sex]
        judged[fit.sex] = (best.trend if assumed.excess else best.rates).between(first, last)
        checks.append(_check_cells(plan, fit))
        checks += precedent.check_trend(population, fit.sex, judged[fit.sex])
        checks += precedent.check_single_ages(population, fit.sex, judged[fit.sex], converging)
        checks += [] if assumed.jump_off.given else [coherence.check_ages(fit, best)]
        if plan.has_life_tables:
            checks += coherence.check_start(fit, best, assumed.jump_off.method)
            checks += [coherence.check_groups(fit, best.rates, first)] if plan.split else []
            checks += [coherence.check_excess(fit, best, first)] if assumed.excess else []
            checks.append(coherence.check_generation(fit, best.rates, valued))
            checks += _check_young_cohorts(plan, fit)
            checks += coherence.check_finishing(fit, best, valued, plan.study.projection.smoothing)
            remarks += _closing_doubts(fit, best.rates.between(0, plan.projected_years[-1]).single(), first)
        else:
            checks.append(coherence.check_level(fit, best))
    if {"male", "female"} <= judged.keys():
        checks += precedent.check_sexes(population, judged["male"], judged["female"], converging)
    return Outcome({"verdict": verdict.as_table(checks)}, (*verdict.warnings_of(checks), *remarks))


def _check_cells(plan: Plan, fit: Fit) -> Check:
    """One mistyped count can move life expectancy by years, and keep within every bound on the trend."""
    window, grouped = plan.window, any(fitted.family.uses_group for fitted in plan.fitted_plans)
    factors = window.unexcused[window.sexes.index(fit.sex)]
    counting = (window.year_weights > 0) & (window.years <= plan.fitted_years[1])
    excess = plan.assumptions[fit.population, fit.sex].excess
    measured = np.isin(window.years, excess.years if excess and excess.measured else ())
    largest, named = 1.0, []
    for population, by_cell in zip(window.populations, factors, strict=True):
        counted = by_cell * (counting | measured if population == fit.population else counting & grouped)
        ages, years = np.nonzero(counted > GROSS)
        largest = max(largest, counted.max())
        named += [f"{population} {name_cells(window.years[years], window.ages[ages])}"] if len(ages) else []
    problem = f"It rests on data that are over a factor {GROSS} off from the cells beside them:"
    return Check(
        fit.population,
        fit.sex,
        "outlying_cell",
        float(largest),
        (-np.inf, GROSS),
        "fail",
        problem,
        "; ".join(named),
    )


def _check_young_cohorts(plan: Plan, fit: Fit) -> list[Check]:
    if not any(has_cohort(fitted.model) for fitted in plan.fitted_plans):
        return []
    problem = (
        "a cohort term carries a few childhood deaths on to old age, which can move the young's life "
        "expectancy by years. Start data.ages at 20 or later, or use a model without one."
    )
    first = float(plan.window.ages[0])
    return [Check(fit.population, fit.sex, "young_cohorts", first, (_CHILDHOOD, np.inf), "warn", problem)]


def _closing_doubts(fit: Fit, rates: Rates, first: int) -> Iterator[Remark]:
    assert rates.closing
    top = rates.fitted_forces()[-FITTED_AGES:]
    if len(capped := rates.years[(top >= 1).any(axis=0)]):
        text = f"closing took rates of 1 or more as {CEILING}. End data.ages near 90 to avoid that. Years:"
        yield Remark(text, fit.subject, detail=spans(capped))
    if len(falling := rates.years[rates.closing.line(top)[1] > 0]):
        text = (
            f"the closed rates fall with age, which overstates life expectancy. Check the last {FITTED_AGES} "
            "fitted ages. Years:"
        )
        yield Remark(text, fit.subject, detail=spans(falling))
    closed = rates.between(first).forces()[len(rates.ages) :]
    if (rise := closed[:, -1] / closed[:, 0] - 1).max(initial=0) > _NOTED_RISE:
        text = (
            "closing each year on its own makes the oldest ages' rates rise over time, as the ages below "
            f"them improve unevenly. By {rates.years[-1]} they rise by up to:"
        )
        ages = spans(rates.all_ages[len(rates.ages) :][rise > 0])
        yield Remark(text, fit.subject, warning=False, detail=f"{rise.max():.0%} at {ages}")


def not_projected(fits: Sequence[Fit], dynamics: Mapping[str, Dynamics]) -> Outcome:
    """Fail each population and sex that has no projection."""
    lost = [fit for fit in fits if not projectable([fit], dynamics)]
    problem = "It has no projection, because its fit or its dynamics did not converge."
    checks = [Check(fit.population, fit.sex, "projected", 0, (1, np.inf), "fail", problem) for fit in lost]
    return Outcome({"verdict": verdict.as_table(checks)})


def with_failures_first(outcome: Outcome) -> Outcome:
    """Open the remarks with the failed checks, less those of a fit that has said why it is not projected."""
    rows = [row for row in outcome.tables["verdict"].to_pylist() if row["check"] != "projected"]
    return replace(outcome, remarks=(*verdict.failures(rows), *outcome.remarks))
