"""The Bayesian fit of one population and sex, and the tables that only it has."""

import logging
from importlib.util import find_spec
from typing import Any

import numpy as np
from scipy.special import logsumexp

from qxflow._errors import DataError, StudyError, spans
from qxflow.data_contracts.outputs.tables import Tables, build, join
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
from qxflow.models.fit import Fit, Posterior
from qxflow.models.projection.forecast import Sampling
from qxflow.models.projection.posterior import PosteriorForecaster
from qxflow.models.projection.rate_paths import RatePaths
from qxflow.models.surface import Surface
from qxflow.planning.plan import Plan

log = logging.getLogger("qxflow")
_HOPELESS = 1.1


def require_sampler() -> None:
    if find_spec("numpyro") is None:
        raise StudyError(
            "The bayesian estimator needs NumPyro, from the bayes extra. In the qxflow folder run "
            '`uv sync --extra bayes`, or `pip install ".[bayes]"`.'
        )


def sample_posterior(plan: Plan, surface: Surface, **care: Any) -> Posterior:
    require_sampler()
    from qxflow.models.bayesian.sampler import SamplerOptions, sample

    model, subject = plan.study.model, f"{surface.populations[0]} {surface.sex}"
    assert model.chains and model.warmup and model.draws
    if model.draws < 8 * model.chains:
        raise StudyError(
            f"model.draws counts the draws of all chains. Use at least {8 * model.chains}; 4000 is usual."
        )
    weights = surface.clipped_weights(model.clip)[0]
    if len(empty := surface.ages[~weights.any(axis=1)]):
        raise DataError(f"{subject} has no usable cell at age {spans(empty)}. Narrow data.ages.")
    design = design_of(plan.model, plan.cohort_process(surface.sex), model.family == "negative_binomial")
    data = data_of(plan.model, (surface.events[0], surface.sizes[0], weights), surface.ages, surface.years)
    options = SamplerOptions(model.chains, model.warmup, model.draws, plan.study.projection.seed, **care)
    return sample(
        design,
        data,
        subject,
        options,
        lambda chain: log.info("Sampling %s: chain %d of %d", subject, chain, options.chains),
    )


def fit_bayesian(plan: Plan, surface: Surface) -> Fit:
    """Chains that have nearly mixed are run again: for longer, or after a divergence with shorter steps."""
    model, posterior, care = plan.study.model, sample_posterior(plan, surface), dict[str, float]()
    fit = posterior_fit(plan.model, posterior, surface, model.clip)
    if not fit.problem or (r_hat := largest_r_hat(fit)) >= _HOPELESS:
        return fit
    if (model.draws or 0) >= ENOUGH_DRAWS and r_hat > GOOD_R_HAT:
        care["thinning"] = int(np.clip((r_hat - 1) / 0.003, 3, 10))
    if posterior.divergences:
        care["acceptance"] = 0.98
    if not care:
        return fit
    log.info(
        "Sampling %s again: R-hat was %.3f, with %d divergences", fit.subject, r_hat, posterior.divergences
    )
    return posterior_fit(plan.model, sample_posterior(plan, surface, **care), surface, model.clip)


def posterior_tables(plan: Plan, fit: Fit) -> Tables:
    assert fit.posterior
    who, summaries, draws = {"population": fit.population, "sex": fit.sex}, [], []
    for term, labels, values in terms_of(fit):
        summaries.append(build("posterior", **who, term=term, label=labels, **diagnose(values)))
        chain, draw = np.arange(values.shape[0])[:, None], np.arange(values.shape[1])
        keys = {"label": None if labels is None else labels[:, None, None], "chain": chain, "draw": draw}
        draws.append(build("draws", **who, term=term, **keys, value=values.transpose(2, 0, 1)))
    tables = {"posterior": join("posterior", summaries), "draws": join("draws", draws)}
    return (
        tables | _validation(plan, fit, fit.posterior)
        if plan.study.model.validation_years and not fit.problem
        else tables
    )


def _validation(plan: Plan, fit: Fit, posterior: Posterior) -> Tables:
    """Each held-out cell's log of its mean probability over the draws, each draw on a walk of its own."""
    window = plan.window
    own = (window.sexes.index(fit.sex), window.populations.index(fit.population))
    size, parts = None if posterior.size is None else posterior.size.T.reshape(-1, 1), []
    model = PosteriorForecaster(fit, posterior_dynamics([fit], plan.cohort_process(fit.sex)))
    sampling = Sampling(posterior.drift[..., 0].size, plan.study.projection.seed)
    paths = RatePaths(
        model.forecast(int(window.years[-1])).rates.between(fit.jump_off_year + 1), sampling.paths
    )
    model.spread(paths, sampling, anchored=False)
    paths.noise = None  # the probability allows for it
    for year in range(fit.jump_off_year + 1, int(window.years[-1]) + 1):
        deaths, exposure = (
            window.values[name][own][:, year - window.years[0]] for name in ("deaths", "exposure")
        )
        seen = window.kept[own][:, year - window.years[0]] & (deaths >= 0) & (exposure > 0)
        if year in plan.projected_years:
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
