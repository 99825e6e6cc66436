"""Posterior draws as a Fit, as dynamics, and as diagnostics."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import gammaln, ndtri, xlogy

from qxflow.models.arrays import Floats, Ints
from qxflow.models.bayesian.walk import walk_of
from qxflow.models.completion import complete
from qxflow.models.dynamics.component import Component
from qxflow.models.dynamics.series import prepare
from qxflow.models.dynamics.system import Dynamics
from qxflow.models.fit import Fit, Goodness, Parameter, Posterior
from qxflow.models.fitting.assessment import Loading, assess
from qxflow.models.fitting.results import new_index
from qxflow.models.information import unclipped
from qxflow.models.process import parse_process
from qxflow.models.remarks import Remark
from qxflow.models.surface import Surface

POOR_R_HAT, DOUBTFUL_R_HAT = 1.05, 1.01


def terms_of(posterior: Posterior, surface: Surface) -> dict[str, tuple[Ints | None, Floats]]:
    """Each term's labels, if it has any, and its draws (chain, draw, label)."""
    scalars = {"drift": posterior.drift, "sigma": posterior.sigma}
    if posterior.size is not None:
        scalars |= {"phi": posterior.size, "inverse_phi": 1 / posterior.size}
    years = surface.years[: posterior.k.shape[-1]]
    vectors = {"a": (surface.ages, posterior.a), "b": (surface.ages, posterior.b), "k": (years, posterior.k)}
    return {**vectors, **{name: (None, draws[..., None]) for name, draws in scalars.items()}}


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
    # The first k is fixed at 0, and has nothing to diagnose.
    mixing = {name: np.where(sd > 0, values, np.nan) for name, values in mixing.items()}
    return {"mean": draws.mean(axis=(0, 1)), "sd": sd, "q025": q025, "q500": median, "q975": q975, **mixing}


def log_probability(deaths: Floats, expected: Floats, size: Floats | float | None) -> Floats:
    """Poisson, or negative binomial with that size."""
    if size is None:
        return xlogy(deaths, expected) - expected - gammaln(deaths + 1)
    ways = gammaln(deaths + size) - gammaln(size) - gammaln(deaths + 1)
    return ways + xlogy(deaths, expected / (expected + size)) - size * np.log1p(expected / size)


def posterior_fit(posterior: Posterior, surface: Surface, clip: int) -> Fit:
    """The fit at the posterior means."""
    a, b, k = (draws.mean(axis=(0, 1)) for draws in (posterior.a, posterior.b, posterior.k))
    years, weights = surface.years[: len(k)], surface.clipped_weights(clip)[0]
    predictor = a[:, None] + np.outer(b, np.interp(surface.years, years, k))
    size = None if posterior.size is None else float(np.median(posterior.size))
    deaths = surface.events[0]
    loglik = float((weights * log_probability(deaths, surface.sizes[0] * np.exp(predictor), size)).sum())
    deviance = 2 * (float((weights * log_probability(deaths, deaths, size)).sum()) - loglik)
    count, cells = 2 * len(a) + len(k) - 2 + (size is not None), int((weights > 0).sum())
    bic = count * np.log(weights.sum()) - 2 * loglik
    information, ((informed, correction),) = assess(
        surface, weights[None], unclipped(surface.presence, clip), predictor[None], 0, [Loading(b[None])]
    )
    values = np.interp(surface.years, years, k) + correction
    informed = informed * weights.any(axis=0)
    fit = Fit(
        surface=surface,
        weights=weights,
        information=information,
        predictor=predictor,
        level=a,
        slope=np.zeros_like(a),
        indexes=(new_index("k", "period", surface.populations[0], surface.years, values, informed, b),),
        parameters=(
            Parameter("a", "age", surface.ages, a),
            Parameter("b", "age", surface.ages, b),
            Parameter("k", "year", years, k),
        ),
        goodness=Goodness(
            deviance, loglik, count, cells, 2 * count - 2 * loglik, bic, deviance / max(cells - count, 1), 0
        ),
        posterior=posterior,
    )
    everything = np.concatenate([draws for _, draws in terms_of(posterior, surface).values()], axis=-1)
    return _judged(fit, posterior, diagnose(np.delete(everything, 2 * len(a), axis=-1)))


def _judged(fit: Fit, posterior: Posterior, diagnostics: dict[str, Floats]) -> Fit:
    r_hat = float(np.nan_to_num(diagnostics["r_hat"], nan=np.inf).max())
    if posterior.divergences or r_hat > POOR_R_HAT:
        return replace(
            fit,
            problem=f"the sampler did not converge: the largest R-hat is {r_hat:.3f}, and there were "
            f"{posterior.divergences} divergences. Raise model.warmup and model.draws, or start data.ages "
            "higher.",
        )
    if r_hat > DOUBTFUL_R_HAT:
        return replace(
            fit, remarks=(Remark(f"the largest R-hat is {r_hat:.3f}. Raise model.draws.", fit.subject),)
        )
    return fit


def posterior_dynamics(fits: Sequence[Fit]) -> Dynamics:
    """The random walk of each sex, at its posterior mean."""
    components, variances, errors, completed = [], [], [], {}
    for fit in fits:
        (index,), walk = fit.indexes, walk_of(fit)
        (found,) = complete([index])
        series, _ = prepare(index, fit.sex, found.values, lookback=None, clean=False)
        drift, completed[series.name] = walk.drift.mean(), found
        residuals = np.diff(series.values)[:, None] - drift
        components.append(Component(parse_process("RWD"), (series,), np.array([[drift]]), residuals))
        variances.append(np.mean(walk.sigma**2))
        errors.append(walk.drift.var(ddof=1))
    logliks = (np.nan,) * len(fits)
    return Dynamics(tuple(components), np.diag(variances), np.diag(errors), logliks, completed)
