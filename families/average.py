"""An average of other models: those that fail the verdict are left out, and the others are weighed."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qxflow._errors import StudyError, spans
from qxflow.data_contracts.inputs.coverage import FEWEST_YEARS
from qxflow.data_contracts.inputs.window import Basis
from qxflow.data_contracts.outputs.tables import Tables, from_rows
from qxflow.data_contracts.study import Settings
from qxflow.data_contracts.study.rules import value_at
from qxflow.data_contracts.study.sections import Sections
from qxflow.families import bayesian
from qxflow.families.base import Defaults, Family, FitJob, FittedComponent, PastForecasts
from qxflow.families.model_plan import ModelPlan
from qxflow.families.registry import family_of, register
from qxflow.families.surfaces import surface_of
from qxflow.models.arrays import Flags, Floats
from qxflow.models.catalogue import AVERAGE
from qxflow.models.declaration import AverageModel, Model
from qxflow.models.dynamics.system import Dynamics
from qxflow.models.fit import Fit
from qxflow.models.fitting.results import goodness_of_fit
from qxflow.models.projection.average import MixedPaths, mean_estimate, mean_rates, owners_of, stack
from qxflow.models.projection.best_estimate import BestEstimate
from qxflow.models.projection.forecast import Sampling
from qxflow.models.projection.headline import headline_values
from qxflow.models.projection.simulate import Simulation
from qxflow.models.remarks import Remark, note

_STACKING_YEARS = 10
# Each of its models has its own value of these, by default.
_NOT_AVERAGED = ("model.clip", "model.target_years", "model.validation_years", "dynamics.pinned")


@dataclass(frozen=True)
class Share:
    """One model's part in an average, for one population and sex."""

    plan: ModelPlan
    family: Family
    fit: Fit
    dynamics: Dynamics | None
    weight: float
    why_left_out: str | None

    def project(self, last_year: int) -> BestEstimate:
        assert self.dynamics
        return self.family.project(self.plan, self.fit, self.dynamics, last_year)

    def simulate(self, sampling: Sampling, last_year: int) -> Simulation:
        assert self.dynamics
        if self.plan.sampling.uncertainty == "historical":  # it may have no other
            sampling = replace(sampling, uncertainty="historical")
        best = self.project(last_year)
        return self.family.simulate(self.plan, self.fit, self.dynamics, best, sampling, last_year)


@dataclass(frozen=True)
class AverageFit(Fit):
    shares: tuple[Share, ...] = ()


@register
class Average(Family):
    """The weighted mean of its models' log rates. Each simulated path is one model's."""

    has_targets = True
    portable_keys = ("model.members", "model.weights", "model.stacking_years")

    @classmethod
    def suits(cls, model: Model, estimator: str | None) -> bool:
        return isinstance(model, AverageModel)

    @property
    def estimators(self) -> tuple[str, ...]:
        return ("ml", bayesian.ESTIMATOR)

    @property
    def is_sampled(self) -> bool:
        return self.estimator == bayesian.ESTIMATOR

    @property
    def needs_counts(self) -> bool:
        return self.is_sampled

    @property
    def special_keys(self) -> tuple[str, ...]:
        return (*super().special_keys, *(bayesian.SAMPLER_KEYS if self.is_sampled else ()))

    def defaults(self, study: Sections, basis: Basis) -> Defaults:
        """Each of these values leaves its models their own defaults."""
        return Defaults("ml", weights="equal")

    @classmethod
    def is_called_on(cls, study: Sections) -> bool:
        return AVERAGE.name in (study.model.name, study.review.challenger, *(study.backtest.models or ()))

    @classmethod
    def problems_of_any_study(cls, study: Sections) -> Iterator[str]:
        model, names, named = study.model, study.model.members or (), cls.is_called_on(study)
        if named and (len(names) < 2 or AVERAGE.name in names):
            yield 'An average needs two or more other models, as in model.members = ["lee_carter", "cbd"].'
        if not named and not model.name and any(value_at(study, key) for key in cls.portable_keys):
            yield 'model.members and model.weights are for model.name = "average".'
        if isinstance(model.weights, tuple) and (
            len(model.weights) != len(names) or abs(sum(model.weights) - 1) > 0.011
        ):
            yield "model.weights must give a share for each of model.members, and they must sum to 1."
        if model.stacking_years and model.weights != "stacking":
            yield 'model.stacking_years is for model.weights = "stacking".'

    def takes(self, key: str, study: Sections) -> bool:
        names = [name for name in study.model.members or () if name != AVERAGE.name]
        return (
            not names or key in self.special_keys or any(family_of(name).takes(key, study) for name in names)
        )

    def refusals(self, study: Sections) -> dict[str, str]:
        keys = [key for key in _NOT_AVERAGED if value_at(study, key)]
        keys += ["model.link"] if study.model.link == "logit" else []
        refused = dict.fromkeys(keys, "Remove it: the members of an average keep their own defaults.")
        if study.outputs.capital_refits:
            refused["outputs.capital_refits"] = (
                "Remove it: the value-at-risk refits one model, and no average."
            )
        return refused

    def problems(self, study: Sections) -> Iterator[str]:
        yield from bayesian.sampler_problems(study) if self.is_sampled else ()

    def component_settings(self, study: Sections) -> dict[str, Settings]:
        unset = [*self.portable_keys, "model.link", "model.clip", "review.challenger", "backtest.models"]
        unset += ["projection.jump_off"] if study.projection.jump_off == "fitted" else []
        return {name: dict.fromkeys(unset) for name in study.model.members or ()}

    def past_origins(self, plan: ModelPlan) -> list[int]:
        """Stacking holds out the last observed years that have at least half their weight."""
        if plan.study.model.weights != "stacking":
            return []
        window = plan.window
        shares = window.shares()[:, [window.populations.index(name) for name in plan.targets]]
        observed = ~window.provisional.any(axis=(0, 1, 2))
        counted = window.years[observed & (shares.max(axis=(0, 1, 2)) >= 0.5)].tolist()
        count = plan.study.model.stacking_years or min(_STACKING_YEARS, len(counted) // 3)
        if not count or len(counted) - count < 2 * FEWEST_YEARS:
            raise StudyError(
                f"Stacking holds out {count} of {len(counted)} years, and needs {2 * FEWEST_YEARS} before "
                'them. Use a longer window, lower model.stacking_years, or set model.weights = "equal".'
            )
        return counted[-count - 1 :]

    def jobs(self, plan: ModelPlan) -> list[FitJob]:
        return [FitJob()]

    def fit(
        self, plan: ModelPlan, job: FitJob, common: Fit | None, components: Sequence[FittedComponent]
    ) -> list[Fit]:
        """Both sexes of a population have the same models and weights."""
        fits: list[Fit] = []
        for population in plan.targets:
            remarks: list[Remark] = []
            weights = self._weights(plan, population, components, remarks)
            for component, weight in zip(components, weights, strict=True):
                remarks += _remarks_on(component, population, weight)
            for sex in plan.window.sexes:
                shares = tuple(
                    Share(
                        component.plan,
                        component.family,
                        fit,
                        component.dynamics.get(population),
                        float(weight),
                        component.failures.get(population),
                    )
                    for component, weight in zip(components, weights, strict=True)
                    for fit in component.fits
                    if (fit.population, fit.sex) == (population, sex)
                )
                fits.append(self._joined(plan, shares, tuple(remarks)))
        return fits

    def _weights(
        self, plan: ModelPlan, population: str, components: Sequence[FittedComponent], remarks: list[Remark]
    ) -> Floats:
        rule, weights = plan.study.model.weights, np.zeros(len(components))
        sound: Flags = np.array([population not in component.failures for component in components])
        if rule == "stacking" and sound.sum() > 1:
            forecasts = [components[place].past_forecasts for place in np.flatnonzero(sound).tolist()]
            weights[sound] = _stacked(plan, population, self.past_origins(plan)[:-1], forecasts, remarks)
        else:
            weights = sound * np.array(rule if isinstance(rule, tuple) else 1.0)
        return weights / (weights.sum() or 1)

    def _joined(self, plan: ModelPlan, shares: tuple[Share, ...], remarks: tuple[Remark, ...]) -> Fit:
        used, weights = _used(shares)
        latest = max((share.fit for share in used or shares), key=lambda fit: fit.jump_off_year)
        lightest = bayesian.LEAST_SAMPLED if self.is_sampled else 0
        first, last = latest.surface.years[[0, -1]]
        surface = surface_of(plan, latest.sex, latest.population, lightest).between(first, last)
        predictor = np.zeros_like(latest.predictor)
        if used:
            rates = [share.project(share.plan.projected_years[0]).rates for share in used]
            predictor = mean_rates(rates, weights).between(first, last).predictor
        count = round(sum(share.weight * share.fit.goodness.n_parameters for share in used))
        (goodness,) = goodness_of_fit(surface, surface.weights, predictor[None], count, steps=0)
        informed = latest.information.years * (surface.years <= latest.jump_off_year)
        return AverageFit(
            surface=surface,
            weights=surface.weights[0],
            information=replace(latest.information, years=informed),
            predictor=predictor,
            level=predictor[:, -1],
            slope=np.zeros(len(surface.ages)),
            indexes=(),
            parameters=(),
            goodness=replace(goodness, aic=np.nan, bic=np.nan),
            problem=None if used else "no member of the average that has a weight passes the verdict.",
            remarks=remarks,
            shares=shares,
        )

    def project(self, plan: ModelPlan, fit: Fit, dynamics: Dynamics, last_year: int) -> BestEstimate:
        assert isinstance(fit, AverageFit)
        used, weights = _used(fit.shares)
        estimates = {share.family.model.name: share.project(last_year) for share in used}
        return mean_estimate(estimates, weights, fit.jump_off_year)

    def simulate(
        self,
        plan: ModelPlan,
        fit: Fit,
        dynamics: Dynamics,
        best: BestEstimate,
        sampling: Sampling,
        last_year: int,
    ) -> Simulation:
        assert isinstance(fit, AverageFit)
        used, weights = _used(fit.shares)
        owners, paths = owners_of(weights, sampling.paths), {}
        for number, share in enumerate(used):
            if count := int((owners == number).sum()):
                paths[number] = share.simulate(replace(sampling, paths=count), last_year).rates
        return Simulation({}, MixedPaths(best.rates.between(fit.jump_off_year + 1, last_year), paths, owners))

    def tables(self, plan: ModelPlan, fit: Fit) -> Tables:
        assert isinstance(fit, AverageFit)
        outputs, rows = plan.study.outputs, []
        year, age = outputs.valuation_year, max(outputs.ages)
        for share in fit.shares:
            row: dict[str, Any] = {"population": fit.population, "sex": fit.sex, "weight": share.weight}
            row |= {"model": share.family.model.name, "left_out": share.why_left_out}
            if share.dynamics and not (share.fit.problem or share.dynamics.problem) and plan.has_life_tables:
                rates = share.project(share.plan.lifetime_end(year)).rates
                values = headline_values(rates, year, [age], outputs.interest)
                row |= {"year": year, "age": age} | {measure: value for (measure, _), value in values.items()}
            rows.append(row)
        return {"weights": from_rows("weights", rows)}

    @property
    def title_prefix(self) -> str:
        return "Bayesian " if self.is_sampled else ""

    def describe_fit(self, settings: Mapping[str, Any]) -> str:
        sampled = ", sampled where the estimator allows" if self.is_sampled else ""
        return f"Each member is projected as on its own{sampled}. One that fails the verdict is left out."


def _used(shares: Sequence[Share]) -> tuple[list[Share], Floats]:
    used = [share for share in shares if share.weight and share.dynamics]
    return used, np.array([share.weight for share in used])


def _remarks_on(component: FittedComponent, population: str, weight: float) -> list[Remark]:
    name, dynamics = component.family.model.name, component.dynamics.get(population)
    if failure := component.failures.get(population):
        text = f"{name} is left out of the average, as it does not pass the verdict. {failure}"
        return [Remark(text, population)]
    if not (weight and dynamics):
        return []
    of_fits = [remark for fit in component.fits if fit.population == population for remark in fit.remarks]
    return [replace(remark, text=f"in {name}, {remark.text}") for remark in (*of_fits, *dynamics.remarks)]


def _stacked(
    plan: ModelPlan,
    population: str,
    origins: Sequence[int],
    by_model: Sequence[PastForecasts],
    remarks: list[Remark],
) -> Floats:
    """Find the weights that forecast the held-out years best.

    A forecast counts inversely to its horizon, as its variance grows with that.
    """
    window, parts, scored = plan.window, list[Floats](), set[int]()
    for origin in origins:
        for sex in window.sexes:
            forecasts = [past[key] for past in by_model if (key := (origin, population, sex)) in past]
            if len(forecasts) < len(by_model):
                text = "stacking leaves out the origins from which a member has no fit:"
                remarks.append(Remark(text, population, detail=str(origin)))
                continue
            place = window.place_of(population, sex)
            later = (window.years > origin) & (window.years <= forecasts[0].years[-1])
            with np.errstate(all="ignore"):
                forces = window.forces(place)[:, later]
                exposure = (
                    window.values["exposure"][place][:, later] if window.basis == "counts" else 1 / forces
                )
                counts = window.shares(place)[:, later] / (window.years[later] - origin) * exposure
            seen = (counts > 0) & np.isfinite(counts * forces)
            logs = [
                np.log(rates.between(origin + 1, window.years[-1]).fitted_forces())[seen]
                for rates in forecasts
            ]
            rows, columns = np.nonzero(seen)
            labels = [window.ages[rows], len(parts) * len(window.years) + columns]
            parts.append(np.vstack([(counts * forces)[seen], counts[seen], *labels, *logs]))
            scored |= set(window.years[later][seen.any(axis=0)].tolist())
    if not scored:
        remarks.append(Remark("stacking has no forecast to score, so the weights are equal.", population))
        return np.ones(len(by_model))
    text = f"the weights were stacked on {spans(scored)}, each year forecast from the years before."
    remarks.append(note(text, population))
    deaths, exposure, ages, forecast_numbers, *log_rates = np.hstack(parts)
    return stack(np.array(log_rates), deaths, exposure, ages, forecast_numbers)
