"""The Bayesian fit of one population and sex, and the tables that only it has."""

import logging
from importlib.util import find_spec

import numpy as np
from scipy.special import logsumexp

from qxflow._errors import DataError, StudyError, spans
from qxflow.data_contracts.outputs.tables import Tables, build, join
from qxflow.models.arrays import stream
from qxflow.models.bayesian.summary import diagnose, log_probability, posterior_fit, terms_of
from qxflow.models.bayesian.walk import walk_of
from qxflow.models.fit import Fit, Posterior
from qxflow.models.surface import Surface
from qxflow.stages.plan import Plan

log = logging.getLogger("qxflow")


def require_sampler() -> None:
    if find_spec("numpyro") is None:
        raise StudyError(
            "The bayesian estimator needs NumPyro, from the bayes extra. In the qxflow folder run "
            '`uv sync --extra bayes`, or `pip install ".[bayes]"`.'
        )


def sample_posterior(plan: Plan, surface: Surface) -> Posterior:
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
    # Years after the last one that counts are forecast, not sampled.
    fitted = slice(int(np.flatnonzero(weights.any(axis=0))[-1]) + 1)
    data = (surface.events[0][:, fitted], surface.sizes[0][:, fitted], weights[:, fitted])
    options = SamplerOptions(
        model.family == "negative_binomial",
        model.chains,
        model.warmup,
        model.draws,
        plan.study.projection.seed,
    )
    return sample(
        data,
        subject,
        options,
        lambda chain: log.info("Sampling %s: chain %d of %d", subject, chain, options.chains),
    )


def fit_bayesian(plan: Plan, surface: Surface) -> Fit:
    return posterior_fit(sample_posterior(plan, surface), surface, plan.study.model.clip)


def posterior_tables(plan: Plan, fit: Fit) -> Tables:
    assert fit.posterior
    who, summaries, draws = {"population": fit.population, "sex": fit.sex}, [], []
    for term, (labels, values) in terms_of(fit.posterior, fit.surface).items():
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
    a, b = (draws.reshape(-1, draws.shape[-1]) for draws in (posterior.a, posterior.b))
    size = None if posterior.size is None else posterior.size.reshape(-1, 1)
    random, draws = stream(plan.study.projection.seed, fit.subject, "validation"), walk_of(fit)
    walk, parts = draws.last.ravel(), []
    for year in range(fit.jump_off_year + 1, int(window.years[-1]) + 1):
        walk = walk + random.normal(draws.drift.ravel(), draws.sigma.ravel())
        deaths, exposure = (
            window.values[name][own][:, year - window.years[0]] for name in ("deaths", "exposure")
        )
        seen = window.kept[own][:, year - window.years[0]] & (deaths >= 0) & (exposure > 0)
        if year in plan.projected_years:
            logs = log_probability(deaths[seen], (exposure * np.exp(a + b * walk[:, None]))[:, seen], size)
            cells = {"age": fit.ages[seen], "observed": deaths[seen] / exposure[seen]}
            score = logsumexp(logs, axis=0) - np.log(len(walk))
            parts.append(
                build(
                    "validation", population=fit.population, sex=fit.sex, year=year, **cells, log_score=score
                )
            )
    return {"validation": join("validation", parts)}
