"""Models of terms whose parameters and random walk are sampled together from their posterior."""

import io
import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from importlib.util import find_spec
from typing import Any

import numpy as np
from scipy.special import logsumexp

from qxflow._errors import DataError, StudyError, spans
from qxflow.data_contracts.inputs.window import Basis
from qxflow.data_contracts.outputs.tables import Tables, build, join
from qxflow.data_contracts.study import Settings
from qxflow.data_contracts.study.rules import log_link_only, value_at
from qxflow.data_contracts.study.sections import Sections
from qxflow.families.base import Defaults, FitJob, FittedComponent
from qxflow.families.model_plan import ModelPlan
from qxflow.families.registry import family_of, register
from qxflow.families.surfaces import lighter_years, surface_of, with_remarks
from qxflow.families.terms import Terms
from qxflow.models.arrays import Floats
from qxflow.models.bayesian.design import data_of, design_of
from qxflow.models.bayesian.summary import (
    ENOUGH_DRAWS,
    GOOD_R_HAT,
    diagnose,
    largest_r_hat,
    log_probability,
    posterior_dynamics,
    posterior_fit,
    terms_of,
)
from qxflow.models.bayesian.walk import walks_of
from qxflow.models.declaration import Link, Model, has_cohort, is_pooled
from qxflow.models.dynamics.series import Series
from qxflow.models.dynamics.system import Dynamics
from qxflow.models.fit import Fit, Posterior
from qxflow.models.fitting.fit_model import FitOptions, fit_model
from qxflow.models.process import Process, parse_process
from qxflow.models.projection.forecast import Forecaster, Sampling
from qxflow.models.projection.posterior import PosteriorForecaster
from qxflow.models.projection.rate_paths import RatePaths
from qxflow.models.remarks import note
from qxflow.models.surface import Surface

log = logging.getLogger("qxflow")
ESTIMATOR = "bayesian"
SAMPLER_KEYS = ("model.chains", "model.warmup", "model.draws", "model.validation_years")
# Maximum likelihood gives all but the same rates at once, so it stands in wherever a study is only tried.
WITHOUT_SAMPLER: Settings = {"model.estimator": "ml"} | dict.fromkeys([*SAMPLER_KEYS, "model.family"])
# A lighter cell moves nothing, and a year of them makes the sampler diverge.
LEAST_SAMPLED = 0.02
_HOPELESS_R_HAT = 1.1
_IDLE_KEYS = (
    "dynamics.lookback",
    "dynamics.cohort_lookback",
    "dynamics.clean_outliers",
    "dynamics.pinned",
    "outputs.capital_refits",
)


@register
class Bayesian(Terms):
    """A model of one population at a time, under the Bayesian estimator."""

    @classmethod
    def suits(cls, model: Model, estimator: str | None) -> bool:
        return estimator == ESTIMATOR and type(family_of(model)) is Terms and not is_pooled(model)

    @property
    def needs_counts(self) -> bool:
        return True

    @property
    def is_sampled(self) -> bool:
        return True

    @property
    def special_keys(self) -> tuple[str, ...]:
        return (*super().special_keys, *SAMPLER_KEYS)

    def defaults(self, study: Sections, basis: Basis) -> Defaults:
        of_terms = super().defaults(study, basis)
        return replace(of_terms, period="RWD", chains=4, warmup=200, draws=4000, validation_years=0)

    def default_link(self, study: Sections, basis: Basis) -> Link:
        return "log"

    @classmethod
    def problems_of_any_study(cls, study: Sections) -> Iterator[str]:
        if study.model.family == "negative_binomial" and study.model.estimator != ESTIMATOR:
            yield 'model.family = "negative_binomial" needs model.estimator = "bayesian".'

    def fixed_settings(self, study: Sections, years: tuple[int, int], held: dict[str, set[int]]) -> Settings:
        return {"data.recovery": None} if has_cohort(self.model) else {}

    def problems(self, study: Sections) -> Iterator[str]:
        yield from sampler_problems(study)
        if not has_cohort(self.model):
            return
        cohort = study.dynamics.cohort or self.model.cohort
        process = parse_process(cohort) if isinstance(cohort, str) else None
        if not (process and process.family == "ARIMA" and process.d < 2 and not process.q):
            yield "dynamics.cohort: the bayesian estimator takes one ARIMA(p,0,0) or ARIMA(p,1,0)."
        if any(0.02 <= weight <= 0.98 for weight in (study.data.year_weights or {}).values()):
            yield (
                "data.year_weights: a light year would pin the sampled cohort index as a full one does. Give "
                'each year 0 or 1, or use model.estimator = "ml".'
            )

    def fit(
        self, plan: ModelPlan, job: FitJob, common: Fit | None, components: Sequence[FittedComponent]
    ) -> list[Fit]:
        return [_remarked(plan, _sampled_fit(self.model, plan, _surface(plan, job)))]

    def read_by_fit(self, plan: ModelPlan) -> object:
        return plan.study.projection.seed, plan.study.dynamics

    def pack(self, fits: Sequence[Fit]) -> bytes:
        arrays, packed = dict[str, Any](), io.BytesIO()
        for name, value in vars(fits[0].posterior).items():
            if isinstance(value, dict):
                arrays |= {f"{name}.{term}": draws for term, draws in value.items()}
            elif value is not None:
                arrays[name] = value
        np.savez(packed, **arrays)
        return packed.getvalue()

    def unpack(self, plan: ModelPlan, job: FitJob, content: bytes) -> list[Fit]:
        stored = np.load(io.BytesIO(content), allow_pickle=False)
        terms, cohorts = (
            {key.removeprefix(start): stored[key] for key in stored if key.startswith(start)}
            for start in ("terms.", "cohorts.")
        )
        posterior = Posterior(
            terms, stored["drift"], stored["root"], cohorts, stored.get("size"), int(stored["divergences"])
        )
        return [
            _remarked(plan, posterior_fit(self.model, posterior, _surface(plan, job), plan.study.model.clip))
        ]

    def estimate(self, plan: ModelPlan, fits: Sequence[Fit]) -> Dynamics:
        return posterior_dynamics(fits, _cohort_process(plan))

    def forecaster(self, fit: Fit, dynamics: Dynamics) -> Forecaster:
        return PosteriorForecaster(fit, dynamics)

    def tables(self, plan: ModelPlan, fit: Fit) -> Tables:
        assert fit.posterior
        validated = plan.study.model.validation_years and not fit.problem
        return _posterior_tables(fit) | (_validation(plan, fit, fit.posterior) if validated else {})

    def index_spread(self, fit: Fit, series: Series, of_shocks: Floats) -> Floats:
        """Each draw has its own last value of a period index, and its own drift."""
        if series.role != "period":
            return of_shocks
        walk = walks_of(fit)[series.name.removesuffix(f"_{fit.sex}")]
        ahead = walk.last[..., None] + walk.drift[..., None] * np.arange(1, len(of_shocks) + 1)
        return np.hypot(of_shocks, ahead.std(axis=(0, 1))[:, None])

    @property
    def title_prefix(self) -> str:
        return "Bayesian "

    def describe_fit(self, settings: Mapping[str, Any]) -> str:
        return (
            f"Deaths are {'Poisson' if settings['family'] == 'poisson' else 'negative binomial'}. The "
            f"posterior was sampled by NUTS, with {settings['chains']} chains and {settings['draws']:,} "
            "draws in all, and each simulated path continues one draw."
        )


def sampler_problems(study: Sections) -> Iterator[str]:
    """Yield the study's keys that no sampled model takes."""
    yield from log_link_only(study, ESTIMATOR)
    idle = [key for key in _IDLE_KEYS if value_at(study, key)]
    for key in idle + (["dynamics.period"] if study.dynamics.period not in (None, "RWD") else []):
        yield f"{key} does not apply to the bayesian estimator, whose random walk is part of the model."


def _surface(plan: ModelPlan, job: FitJob) -> Surface:
    assert job.sex
    return surface_of(plan, job.sex, job.population, LEAST_SAMPLED).between(*plan.fitted_years)


def _cohort_process(plan: ModelPlan) -> Process | None:
    written = plan.study.dynamics.cohort
    return parse_process(written) if isinstance(written, str) else None


def _remarked(plan: ModelPlan, fit: Fit) -> Fit:
    years, remarks = fit.surface.years, lighter_years(fit)
    weights = plan.window.year_weights[years - plan.window.years[0]]
    if len(faint := years[(weights > 0) & (weights < LEAST_SAMPLED)]):
        remarks.append(note(f"The sampler takes the weights below {LEAST_SAMPLED} in {spans(faint)} as 0."))
    return with_remarks(fit, *remarks)


def require_sampler() -> None:
    """Raise unless the extra that holds the sampler is installed."""
    if find_spec("numpyro") is None:
        raise StudyError(
            "The bayesian estimator needs NumPyro, from the bayes extra. In the qxflow folder run "
            '`uv sync --extra bayes`, or `pip install ".[bayes]"`.'
        )


def sample_posterior(model: Model, plan: ModelPlan, surface: Surface, **care: Any) -> Posterior:
    """Run the sampler once. `care` takes its options for a second, more careful run."""
    require_sampler()
    from qxflow.models.bayesian.sampler import SamplerOptions, sample

    settings, subject = plan.study.model, f"{surface.populations[0]} {surface.sex}"
    assert settings.chains and settings.warmup and settings.draws
    if settings.draws < 8 * settings.chains:
        raise StudyError(
            f"model.draws counts the draws of all chains. Use at least {8 * settings.chains}; 4000 is usual."
        )
    weights = surface.clipped_weights(settings.clip)[0]
    if len(empty := surface.ages[~weights.any(axis=1)]):
        raise DataError(f"{subject} has no usable cell at age {spans(empty)}. Narrow data.ages.")
    design = design_of(model, _cohort_process(plan), settings.family == "negative_binomial")
    data = data_of(model, (surface.events[0], surface.sizes[0], weights), surface.ages, surface.years)
    if design.negative_binomial and surface.provisional is not None:
        held = np.where(surface.provisional[0].any(axis=0), _log_inverse_size(model, plan, surface), np.nan)
        data = data._replace(held_log_inverse_size=held[: data.deaths.shape[1]])
    seed = plan.study.projection.seed
    options = SamplerOptions(settings.chains, settings.warmup, settings.draws, seed, **care)
    return sample(
        design,
        data,
        subject,
        options,
        lambda chain: log.info("Sampling %s: chain %d of %d", subject, chain, options.chains),
    )


def _log_inverse_size(model: Model, plan: ModelPlan, surface: Surface) -> float:
    """Estimate ln(1 / phi) from the observed cells of a Poisson fit, by the method of moments."""
    assert surface.provisional is not None
    (fit,) = fit_model(model, surface, FitOptions(plan.study.model.clip))
    observed = (fit.weights > 0) & ~surface.provisional[0]
    deaths, expected = surface.events[0][observed], fit.moments()[0][observed]
    return float(np.log(max(((deaths - expected) ** 2 / expected - 1).sum() / expected.sum(), 1e-6)))


def _sampled_fit(model: Model, plan: ModelPlan, surface: Surface) -> Fit:
    """Chains that have nearly mixed are run again: for longer, or after a divergence with shorter steps."""
    settings, posterior, care = plan.study.model, sample_posterior(model, plan, surface), dict[str, float]()
    fit = posterior_fit(model, posterior, surface, settings.clip)
    if not fit.problem or (r_hat := largest_r_hat(fit)) >= _HOPELESS_R_HAT:
        return fit
    if (settings.draws or 0) >= ENOUGH_DRAWS and r_hat > GOOD_R_HAT:
        care["thinning"] = int(np.clip((r_hat - 1) / 0.003, 3, 10))
    if posterior.divergences:
        care["acceptance"] = 0.98
    if not care:
        return fit
    log.info(
        "Sampling %s again: R-hat was %.3f, with %d divergences", fit.subject, r_hat, posterior.divergences
    )
    return posterior_fit(model, sample_posterior(model, plan, surface, **care), surface, settings.clip)


def _posterior_tables(fit: Fit) -> Tables:
    who, summaries, draws = {"population": fit.population, "sex": fit.sex}, [], []
    for term, labels, values in terms_of(fit):
        summaries.append(build("posterior", **who, term=term, label=labels, **diagnose(values)))
        chain, draw = np.arange(values.shape[0])[:, None], np.arange(values.shape[1])
        keys = {"label": None if labels is None else labels[:, None, None], "chain": chain, "draw": draw}
        draws.append(build("draws", **who, term=term, **keys, value=values.transpose(2, 0, 1)))
    return {"posterior": join("posterior", summaries), "draws": join("draws", draws)}


def _validation(plan: ModelPlan, fit: Fit, posterior: Posterior) -> Tables:
    """Score each held-out cell by the log of its mean probability over the draws, each on its own walk."""
    window = plan.window
    place = window.place_of(fit.population, fit.sex)
    size, parts = None if posterior.size is None else posterior.size.T.reshape(-1, 1), []
    model = PosteriorForecaster(fit, posterior_dynamics([fit], _cohort_process(plan)))
    sampling = Sampling(posterior.drift[..., 0].size, plan.study.projection.seed)
    paths = RatePaths(
        model.forecast(int(window.years[-1])).rates.between(fit.jump_off_year + 1), sampling.paths
    )
    model.spread(paths, sampling, anchored=False)
    paths.noise = None  # the probability allows for it
    for year in range(fit.jump_off_year + 1, int(window.years[-1]) + 1):
        deaths, exposure = (
            window.values[name][place][:, year - window.years[0]] for name in ("deaths", "exposure")
        )
        seen = window.kept[place][:, year - window.years[0]] & (deaths >= 0) & (exposure > 0)
        if year in plan.projected_years and year not in window.provisional_years.get(fit.population, ()):
            logs = log_probability(
                deaths[seen], (exposure * paths.year(year).forces(slice(None)).T)[:, seen], size
            )
            cells = {"age": fit.ages[seen], "observed": deaths[seen] / exposure[seen]}
            score = logsumexp(logs, axis=0) - np.log(sampling.paths)
            parts.append(
                build(
                    "validation", population=fit.population, sex=fit.sex, year=year, **cells, log_score=score
                )
            )
    return {"validation": join("validation", parts)}
