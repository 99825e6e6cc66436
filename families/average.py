"""Join the fits of an average's members: leave out those that fail, and weigh the others."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from qxflow._errors import spans
from qxflow.data_contracts.outputs.tables import Tables, from_rows
from qxflow.models.arrays import Floats
from qxflow.models.dynamics.system import Dynamics
from qxflow.models.fit import Fit
from qxflow.models.fitting.results import goodness_of_fit
from qxflow.models.projection.average import mean_rates, stack
from qxflow.models.projection.rates import Rates
from qxflow.models.remarks import Remark, note
from qxflow.planning.plan import Plan
from qxflow.stages.fit import surface_of
from qxflow.stages.outcome import Outcome
from qxflow.stages.projection_tables import headline_values
from qxflow.stages.simulate import AverageFit, Member, project_best, project_until

# By origin, population and sex: the rates that were projected from there.
Forecasts = Mapping[tuple[int, str, str], Rates]


@dataclass(frozen=True)
class Fitted:
    """All that one member gave."""

    plan: Plan
    fits: Sequence[Fit]
    dynamics: Mapping[str, Dynamics]
    judged: Sequence[Outcome]
    forecasts: Forecasts

    def failure(self, population: str) -> str | None:
        rows = (row for part in self.judged for row in part.tables["verdict"].to_pylist())
        return next(
            (row["message"] for row in rows if (row["population"], row["outcome"]) == (population, "fail")),
            None,
        )


def average_fits(plan: Plan, members: Sequence[Fitted]) -> list[Fit]:
    """Both sexes of a population have the same members and weights."""
    fits: list[Fit] = []
    for population in plan.targets:
        failures, remarks = [own.failure(population) for own in members], list[Remark]()
        weights = _weights(
            plan, population, members, np.array([not failure for failure in failures]), remarks
        )
        for own, failure, weight in zip(members, failures, weights, strict=True):
            name, dynamics = own.plan.model.name, own.dynamics.get(population)
            if failure:
                remarks.append(
                    Remark(
                        f"{name} is left out of the average, as it does not pass the verdict. {failure}",
                        population,
                    )
                )
            elif weight and dynamics:
                said = [remark for fit in own.fits if fit.population == population for remark in fit.remarks]
                remarks += [
                    replace(remark, text=f"in {name}, {remark.text}") for remark in (*said, *dynamics.remarks)
                ]
        for sex in plan.window.sexes:
            found = tuple(
                Member(own.plan, fit, own.dynamics.get(population), float(weight), failure)
                for own, failure, weight in zip(members, failures, weights, strict=True)
                for fit in own.fits
                if (fit.population, fit.sex) == (population, sex)
            )
            fits.append(_joined(plan, found, tuple(remarks)))
    return fits


def _weights(
    plan: Plan, population: str, members: Sequence[Fitted], sound: np.ndarray, remarks: list[Remark]
) -> Floats:
    rule, weights = plan.study.model.weights, np.zeros(len(members))
    if rule == "stacking" and sound.sum() > 1:
        weights[sound] = _stacked(
            plan,
            population,
            [own.forecasts for own, kept in zip(members, sound, strict=True) if kept],
            remarks,
        )
    else:
        weights = sound * np.array(rule if isinstance(rule, tuple) else 1.0)
    return weights / (weights.sum() or 1)


def _stacked(plan: Plan, population: str, members: Sequence[Forecasts], remarks: list[Remark]) -> Floats:
    """A forecast counts inversely to its horizon, as its variance grows with that."""
    window, parts, scored = plan.window, list[Floats](), set[int]()
    for origin in (fold.fitted_years[1] for fold in plan.folds[0]):
        for place, sex in enumerate(window.sexes):
            if not all((origin, population, sex) in own for own in members):
                remarks.append(
                    Remark(
                        "stacking leaves out the origins from which a member has no fit:",
                        population,
                        detail=str(origin),
                    )
                )
                continue
            own, later = (place, window.populations.index(population)), window.years > origin
            later &= window.years <= members[0][origin, population, sex].years[-1]
            with np.errstate(all="ignore"):
                forces = window.forces(own)[:, later]
                exposure = (
                    window.values["exposure"][own][:, later] if window.basis == "counts" else 1 / forces
                )
                counts = window.shares(own)[:, later] / (window.years[later] - origin) * exposure
            seen = (counts > 0) & np.isfinite(counts * forces)
            logs = [
                np.log(one[origin, population, sex].between(origin + 1, window.years[-1]).fitted_forces())[
                    seen
                ]
                for one in members
            ]
            rows, columns = np.nonzero(seen)
            labels = [window.ages[rows], len(parts) * len(window.years) + columns]
            parts.append(np.vstack([(counts * forces)[seen], counts[seen], *labels, *logs]))
            scored |= set(window.years[later][seen.any(axis=0)].tolist())
    if not scored:
        remarks.append(Remark("stacking has no forecast to score, so the weights are equal.", population))
        return np.ones(len(members))
    remarks.append(
        note(
            f"the weights were stacked on {spans(scored)}, each year forecast from the years before.",
            population,
        )
    )
    deaths, exposure, ages, forecasts, *log_rates = np.hstack(parts)
    return stack(np.array(log_rates), deaths, exposure, ages, forecasts)


def _joined(plan: Plan, members: tuple[Member, ...], remarks: tuple[Remark, ...]) -> Fit:
    used = [own for own in members if own.weight and own.dynamics]
    first = max((own.fit for own in used or members), key=lambda fit: fit.jump_off_year)
    surface = surface_of(plan, first.sex, first.population).between(*first.surface.years[[0, -1]])
    predictor = np.zeros_like(first.predictor)
    if used:
        rates = [
            project_until(own.plan, own.fit, own.dynamics, plan.projected_years[0]).rates
            for own in used
            if own.dynamics
        ]
        predictor = (
            mean_rates(rates, np.array([own.weight for own in used]))
            .between(*surface.years[[0, -1]])
            .predictor
        )
    count = round(sum(own.weight * own.fit.goodness.n_parameters for own in used))
    (goodness,) = goodness_of_fit(surface, surface.weights, predictor[None], count, steps=0)
    return AverageFit(
        surface=surface,
        weights=surface.weights[0],
        information=replace(
            first.information, years=first.information.years * (surface.years <= first.jump_off_year)
        ),
        predictor=predictor,
        level=predictor[:, -1],
        slope=np.zeros(len(surface.ages)),
        indexes=(),
        parameters=(),
        goodness=replace(goodness, aic=np.nan, bic=np.nan),
        problem=None if used else "no member of the average that has a weight passes the verdict.",
        remarks=remarks,
        members=members,
    )


def weight_tables(plan: Plan, fit: AverageFit) -> Tables:
    outputs, rows = plan.study.outputs, []
    year, age = outputs.valuation_year, max(outputs.ages)
    for own in fit.members:
        row = {
            "population": fit.population,
            "sex": fit.sex,
            "model": own.plan.model.name,
            "weight": own.weight,
            "left_out": own.left_out,
        }
        if own.dynamics and not (own.fit.problem or own.dynamics.problem) and plan.has_life_tables:
            values = headline_values(
                project_best(own.plan, own.fit, own.dynamics, year).rates, year, [age], outputs.interest
            )
            row |= {"year": year, "age": age} | {measure: value for (measure, _), value in values.items()}
        rows.append(row)
    return {"weights": from_rows("weights", rows)}
