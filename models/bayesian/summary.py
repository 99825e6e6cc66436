"""Posterior draws as a Fit, as dynamics, and as diagnostics."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag
from scipy.special import gammaln, ndtri, xlogy

from qxflow.models.arrays import Floats, Ints
from qxflow.models.bayesian.design import sampled_labels
from qxflow.models.bayesian.walk import walks_of
from qxflow.models.completion import complete
from qxflow.models.declaration import Model
from qxflow.models.dynamics.component import Component
from qxflow.models.dynamics.series import prepare
from qxflow.models.dynamics.system import Dynamics
from qxflow.models.fit import Fit, Goodness, Parameter, Posterior
from qxflow.models.fitting.engine import Fitter, Solution
from qxflow.models.fitting.results import to_fit
from qxflow.models.process import Process, parse_process
from qxflow.models.remarks import Remark
from qxflow.models.surface import Surface

GOOD_R_HAT, _POOR_R_HAT = 1.01, 1.05
# With fewer, chance alone can lift the largest R-hat above the good one.
ENOUGH_DRAWS = 4000


def terms_of(fit: Fit) -> list[tuple[str, Ints | None, Floats]]:
    """Each term's name, its labels if it has any, and its draws (chain, draw, label)."""
    posterior, scalars = fit.posterior, dict[str, Floats]()
    assert posterior
    periods = [index.name for index in fit.indexes if index.role == "period"]
    covariance, sigmas = posterior.root @ posterior.root.mT, np.linalg.norm(posterior.root, axis=-1)
    for place, name in enumerate(periods):
        suffix = f"_{name}" * (len(periods) > 1)
        scalars |= {f"drift{suffix}": posterior.drift[..., place], f"sigma{suffix}": sigmas[..., place]}
        for other, earlier in enumerate(periods[:place]):
            scalars[f"correlation_{earlier}_{name}"] = (
                covariance[..., place, other] / sigmas[..., place] / sigmas[..., other]
            )
    for name, process in posterior.cohorts.items():
        words = ["constant", *(f"ar{lag}" for lag in range(1, process.shape[-1] - 1)), "sigma"]
        scalars |= {f"{word}_{name}": process[..., place] for place, word in enumerate(words)}
    if posterior.size is not None:
        scalars |= {"phi": posterior.size, "inverse_phi": 1 / posterior.size}
    vectors = [(own.term, own.labels, posterior.terms[own.term]) for own in fit.parameters]
    return [*vectors, *((name, None, draws[..., None]) for name, draws in scalars.items())]


@np.errstate(all="ignore")
def diagnose(draws: Floats) -> dict[str, Floats]:
    """Rank-normalised R-hat and effective sample sizes (Vehtari and others, 2021), on split chains."""
    from numpyro.diagnostics import effective_sample_size, gelman_rubin

    half = draws.shape[1] // 2
    split = np.concatenate([draws[:, :half], draws[:, -half:]])

    def scores(values: Floats) -> Floats:
        flat = values.reshape(-1, values.shape[-1]).T
        normal = np.empty(flat.shape)
        np.put_along_axis(
            normal, flat.argsort(), ndtri((np.arange(flat.shape[1]) + 0.625) / (flat.shape[1] + 0.25)), 1
        )
        return normal.T.reshape(values.shape)

    low, q025, median, q975, high = np.quantile(draws, [0.05, 0.025, 0.5, 0.975, 0.95], axis=(0, 1))
    sd, bulk = draws.std(axis=(0, 1), ddof=1), scores(split)
    mixing = {
        "mcse": sd / np.sqrt(effective_sample_size(split)),
        "ess_bulk": effective_sample_size(bulk),
        "ess_tail": np.minimum(
            *(effective_sample_size((split <= edge).astype(float)) for edge in (low, high))
        ),
        "r_hat": np.maximum(gelman_rubin(bulk), gelman_rubin(scores(np.abs(split - median)))),
    }
    # A value that a rule fixes at 0 has nothing to diagnose.
    mixing = {name: np.where(sd > 0, values, np.nan) for name, values in mixing.items()}
    return {"mean": draws.mean(axis=(0, 1)), "sd": sd, "q025": q025, "q500": median, "q975": q975, **mixing}


def log_probability(deaths: Floats, expected: Floats, size: Floats | float | None) -> Floats:
    """Poisson, or negative binomial with that size."""
    if size is None:
        return xlogy(deaths, expected) - expected - gammaln(deaths + 1)
    ways = gammaln(deaths + size) - gammaln(size) - gammaln(deaths + 1)
    return ways + xlogy(deaths, expected / (expected + size)) - size * np.log1p(expected / size)


def posterior_fit(model: Model, posterior: Posterior, surface: Surface, clip: int) -> Fit:
    """The fit at the posterior means."""
    fitter, parameters = Fitter(model, surface, clip), []
    weights, vector = fitter.weights[0], np.zeros((1, fitter.layout.size))
    years, cohorts = sampled_labels(weights, surface.ages, surface.years)
    for factor in fitter.layout.factors:
        labels = {"age": surface.ages, "year": years, "cohort": cohorts}[factor.axis]
        parameters.append(
            Parameter(factor.name, factor.axis, labels, posterior.terms[factor.name].mean(axis=(0, 1)))
        )
        fitter.layout.values(vector, factor)[:] = np.interp(factor.labels, labels, parameters[-1].values)
    predictor, deaths = fitter.layout.predictor(vector), surface.events[0]
    size = None if posterior.size is None else float(np.median(posterior.size))
    loglik = float(
        (weights * log_probability(deaths, surface.sizes[0] * np.exp(predictor[0, 0]), size)).sum()
    )
    deviance = 2 * (float((weights * log_probability(deaths, deaths, size)).sum()) - loglik)
    count, cells = fitter.n_parameters + (size is not None), int((weights > 0).sum())
    criteria = (2 * count - 2 * loglik, count * np.log(weights.sum()) - 2 * loglik)
    goodness = Goodness(deviance, loglik, count, cells, *criteria, deviance / max(cells - count, 1), 0)
    fit = to_fit(fitter, Solution(vector, predictor, np.zeros(1), *np.zeros((2, 1), dtype=int)), 0, goodness)
    by_age = {term.age: term for term in model.terms if isinstance(term.age, str)}
    fit = replace(fit, parameters=tuple(parameters), posterior=posterior, by_age=by_age)
    return _judged(fit, posterior)


def largest_r_hat(fit: Fit) -> float:
    everything = np.concatenate([draws for *_, draws in terms_of(fit)], axis=-1)
    found = diagnose(everything[..., everything.any(axis=(0, 1))])["r_hat"]
    return float(np.nan_to_num(found, nan=np.inf).max())


def _judged(fit: Fit, posterior: Posterior) -> Fit:
    r_hat, enough = largest_r_hat(fit), posterior.drift[..., 0].size >= ENOUGH_DRAWS
    if posterior.divergences or r_hat > (GOOD_R_HAT if enough else _POOR_R_HAT):
        return replace(
            fit,
            problem=f"the sampler did not converge: the largest R-hat is {r_hat:.3f}, and there were "
            f"{posterior.divergences} divergences. Raise model.warmup and model.draws, start data.ages "
            "higher, or use a simpler model.",
        )
    if r_hat > GOOD_R_HAT:
        return replace(
            fit, remarks=(Remark(f"the largest R-hat is {r_hat:.3f}. Raise model.draws.", fit.subject),)
        )
    return fit


def posterior_dynamics(fits: Sequence[Fit], cohort: Process | None) -> Dynamics:
    """The processes of each sex, at their posterior means."""
    components, variances, errors, completed = [], [], [], {}
    for fit in fits:
        assert fit.posterior
        walks = walks_of(fit)
        roots = np.stack([walk.sigma[..., None] * walk.mixing for walk in walks.values()], axis=-2)
        variances.append((roots @ roots.mT).mean(axis=(0, 1)))
        for index in sorted(fit.indexes, key=lambda index: index.role == "cohort"):
            (found,) = complete([index])
            series, _ = prepare(index, fit.sex, found.values, lookback=None, clean=False)
            if cohort and index.role == "cohort":
                process, drawn = cohort, fit.posterior.cohorts[index.name]
                variances.append(np.mean(drawn[..., -1] ** 2))
                drawn = drawn[..., int(not cohort.constant) : -1]
            else:
                process, drawn = parse_process("RWD"), walks[index.name].drift[..., None]
            coefficients, completed[series.name] = drawn.mean(axis=(0, 1)), found
            residuals = np.diff(series.values)[:, None] - coefficients[:1].sum()
            components.append(Component(process, (series,), coefficients[None], residuals))
            errors += list(drawn.var(axis=(0, 1), ddof=1))
    return Dynamics(
        tuple(components), block_diag(*variances), np.diag(errors), (np.nan,) * len(components), completed
    )
