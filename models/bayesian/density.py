"""The posterior of a declared model, in coordinates where it is close to a standard normal.

Drifts and means are integrated out. An index splits into a few free directions, such as its mean step, and
contrasts whose prior is about N(0, sigma²). Each contrast is standardised by its approximate posterior given
sigma. That exact change of variables removes the funnel between sigma and the index, which traps samplers on
small populations.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from qxflow.models.bayesian.design import Data, Design, Part
from qxflow.models.process import Process

LEVEL_VARIANCE, DRIFT_VARIANCE, SIGMA_MEAN = 100.0, 10.0, 10.0
SOFTNESS, _LEAST_SPREAD = 0.15, 0.05


class Coordinates(NamedTuple):
    """An index is `free` and `contrasts` times their values. The likelihood of a contrast c is about
    exp(linear c - quadratic c² / 2).
    """

    free: Any
    contrasts: Any
    linear: Any
    quadratic: Any
    # The index's whole change near the mode.
    change: Any = 1.0


class Problem(NamedTuple):
    """`coordinates` follow the design's indexes. A position is `centre` + `whitening` times the sampler's."""

    data: Data
    coordinates: tuple[Coordinates, ...]
    centre: Any
    whitening: Any


class Natural(NamedTuple):
    """`terms` and `sigmas` go by name. `root` is of the covariance of the periods' shocks, whose partial
    correlations are the tanh of `partials`. `lags` are each cohort index's partial autocorrelations, and
    `priors` the mean and scale of each index's contrasts. `log_jacobian` includes the correlations' priors.
    """

    terms: dict[str, Any]
    sigmas: dict[str, Any]
    partials: Any
    root: Any
    lags: dict[str, Any]
    log_inverse_size: Any
    priors: dict[str, tuple[Any, Any]]
    log_jacobian: Any


def layout_of(design: Design, problem: Problem) -> dict[tuple[str, str], slice]:
    """Where each name's values lie in a position, by their kind. The process's own come last."""
    ages, count, sizes = problem.data.deaths.shape[0], len(design.periods), {}
    for part in design.parts:
        if part.age:
            sizes["ratios" if part.index else "level", part.age] = ages - bool(part.index)
    for part, own in zip(design.indexed, problem.coordinates, strict=True):
        sizes |= {
            ("free", str(part.index)): own.free.shape[1],
            ("contrasts", str(part.index)): len(own.linear),
        }
    sizes |= {("sigma", str(part.index)): 1 for part in design.indexed}
    sizes |= {("lags", str(part.index)): design.cohort.p for part in design.cohorts if design.cohort}
    sizes |= {("partials", ""): count * (count - 1) // 2, ("size", ""): int(design.negative_binomial)}
    ends = np.cumsum(list(sizes.values())).tolist()
    return {key: slice(end - size, end) for (key, size), end in zip(sizes.items(), ends, strict=True)}


def natural(position: Any, design: Design, problem: Problem, xp: Any = jnp) -> Natural:
    """`position` may have leading axes."""
    at = {key: position[..., place] for key, place in layout_of(design, problem).items()}
    terms = {name: values for (kind, name), values in at.items() if kind == "level"}
    level = next((part.age for part in design.parts if part.age and not (part.index or part.trend)), None)
    sigmas = {name: xp.exp(own[..., 0]) for (kind, name), own in at.items() if kind == "sigma"}
    # These powers make the correlation matrix uniform (Lewandowski, Kurowicka and Joe, 2009).
    partials, count = _correlations(at["partials", ""], xp), len(design.periods)
    jacobian = xp.log1p(-(partials**2)) @ ((count - np.tril_indices(count, -1)[1]) / 2)
    root, shocks, lags, priors = _shock_root(sigmas, partials, design, xp), list[Any](), {}, {}
    for part, own in zip(design.indexed, problem.coordinates, strict=True):
        name, row = str(part.index), len(shocks)
        # A period's prior is the one that the earlier periods' shocks leave it.
        expected = sum(
            root[..., row, place, None] * shock for place, shock in enumerate(shocks) if not part.cohort
        )
        mean = expected @ xp.diff(own.contrasts, axis=0) if shocks and not part.cohort else 0.0
        scale = (sigmas[name] if part.cohort else root[..., row, row])[..., None]
        precision, priors[name] = own.quadratic + scale**-2, (mean, scale)
        contrasts = (own.linear + mean / scale**2) / precision + at["contrasts", name] / xp.sqrt(precision)
        terms[name] = at["free", name] @ own.free.T + contrasts @ own.contrasts.T
        jacobian = jacobian + at["sigma", name][..., 0] - xp.log(precision).sum(axis=-1) / 2
        if not part.cohort:
            steps = xp.diff(terms[name])
            shocks.append((steps - steps.mean(axis=-1, keepdims=True) - expected) / scale)
        if part.age:
            change = terms[name][..., -1:] - terms[name][..., :1]
            ratios = at["ratios", part.age]
            terms[part.age], volume = (
                _sheared(ratios, own.change / change, xp)
                if design.shares_trend(part)
                else _simplex(ratios, xp)
            )
            jacobian += volume
            if level:  # the position holds the level in mid-window, which the data know best
                terms[level] = terms[level] - terms[part.age] * terms[name].mean(axis=-1, keepdims=True)
        if part.cohort:
            lags[name] = _correlations(at["lags", name], xp)
            jacobian += xp.log1p(-(lags[name] ** 2)).sum(axis=-1)
    return Natural(terms, sigmas, at["partials", ""], root, lags, at["size", ""], priors, jacobian)


def _correlations(values: Any, xp: Any) -> Any:
    return xp.tanh(values) * (1 - 1e-10)


def _simplex(ratios: Any, xp: Any) -> tuple[Any, Any]:
    """A loading from its log ratios, and the log of that map's Jacobian."""
    padded = xp.concatenate([ratios, 0 * ratios[..., :1]], axis=-1)
    logs = padded - xp.log(xp.exp(padded).sum(axis=-1, keepdims=True))
    return xp.exp(logs), logs.sum(axis=-1)


def _sheared(gaps: Any, scale: Any, xp: Any) -> tuple[Any, Any]:
    """The same from its gaps to a level loading, which shrink as its index takes more of the trend.

    The data know each age's whole trend, so that makes a curved ridge straight. A softplus keeps it positive.
    The index keeps the direction of the whole trend: beyond that lie fits whose two trends only cancel.
    """
    count = gaps.shape[-1] + 1
    raw = (1 + scale * xp.concatenate([gaps, -gaps.sum(axis=-1, keepdims=True)], axis=-1)) / SOFTNESS
    values, log_slopes = xp.logaddexp(0, raw), -xp.logaddexp(0, -raw)
    total = values.sum(axis=-1)
    volume = (
        log_slopes.sum(axis=-1) + xp.log((values * xp.exp(-log_slopes)).sum(axis=-1)) - count * xp.log(total)
    )
    return values / total[..., None], volume + (count - 1) * xp.log(scale[..., 0])


def log_rates(terms: dict[str, Any], design: Design, data: Data, xp: Any = jnp) -> Any:
    """(..., age, year)"""
    total = 0.0
    for part, fixed in zip(design.parts, data.fixed, strict=True):
        loading = (terms[part.age] if part.age else fixed)[..., None]
        if part.index:
            total = total + loading * (
                terms[part.index][..., data.born] if part.cohort else terms[part.index][..., None, :]
            )
        else:
            total = total + loading * (xp.arange(data.deaths.shape[1]) if part.trend else 1)
    return total


def _shock_root(sigmas: dict[str, Any], partials: Any, design: Design, xp: Any) -> Any:
    """(..., index, index): the lower Cholesky factor of the covariance of the periods' shocks."""
    rows, place, count = [], 0, len(design.periods)
    for row, part in enumerate(design.periods):
        left, entries = sigmas[str(part.index)], []
        for _ in range(row):
            entries.append(left * partials[..., place])
            left, place = left * xp.sqrt(1 - partials[..., place] ** 2), place + 1
        rows.append(xp.stack([*entries, left, *[0 * left] * (count - row - 1)], axis=-1))
    return xp.stack(rows, axis=-2)


def innovations(values: Any, lags: Any, process: Process, xp: Any = jnp) -> tuple[Any, Any, Any]:
    """The shocks of (label, column) values under a stationary autoregression of their differences.

    Also the log of that map's determinant, and the coefficients, by Durbin and Levinson's recursion.
    """
    values, first, weights, determinant = xp.diff(values, process.d, axis=0), [], lags[:0], 0.0
    for step in range(process.p):
        log_scale = xp.log1p(-(lags[step:] ** 2)).sum() / 2
        first.append(xp.exp(log_scale) * (values[step] - weights @ values[:step][::-1])[None])
        weights = xp.concatenate([weights - lags[step] * weights[::-1], lags[step : step + 1]])
        determinant += log_scale
    rest = values[process.p :] - sum(
        weights[lag - 1] * values[process.p - lag : -lag] for lag in range(1, process.p + 1)
    )
    return xp.concatenate([*first, rest]), determinant, weights


def unknown_trends(count: int, part: Part, process: Process) -> Any:
    """(label, power): what the rule took out of a cohort index, and its constant. Its prior is blind to
    them.
    """
    powers = np.arange(process.d, max(part.degree, process.d + process.constant))
    return np.linspace(-1, 1, count)[:, None] ** powers


def _normal(covariance: list[list[Any]], columns: list[Any]) -> tuple[Any, list[Any]]:
    """Half the log determinant, and the columns over the Cholesky factor. A LAPACK call would cost more."""
    root: list[list[Any]] = []
    solved: list[Any] = []
    for row, (entries, column) in enumerate(zip(covariance, columns, strict=True)):
        own: list[Any] = []
        for place in range(row):
            own.append(
                (entries[place] - sum(one * other for one, other in zip(own, root[place], strict=False)))
                / root[place][place]
            )
        root.append([*own, jnp.sqrt(entries[row] - sum(one**2 for one in own))])
        solved.append(
            (column - sum(one * other for one, other in zip(own, solved, strict=True))) / root[row][row]
        )
    return sum(jnp.log(own[-1]) for own in root), solved


def _walk_prior(at: Natural, design: Design) -> Any:
    indexes, root = [at.terms[str(part.index)] for part in design.periods], at.root
    steps, places = [jnp.diff(index) for index in indexes], range(len(indexes))
    count, covariance = len(steps[0]), [[root[row] @ root[other] for other in places] for row in places]
    spread = [
        [own / count + DRIFT_VARIANCE * (row == other) for other, own in enumerate(covariance[row])]
        for row in places
    ]
    within, shocks = _normal(covariance, [own - own.mean() for own in steps])
    between, means = _normal(spread, [own.mean() for own in steps])
    squares = sum(own @ own for own in shocks) + sum(own**2 for own in means)
    return (
        -(squares + sum(index[0] ** 2 for index in indexes) / LEVEL_VARIANCE) / 2
        - (count - 1) * within
        - between
    )


def _cohort_prior(at: Natural, part: Part, process: Process) -> Any:
    index, sigma = at.terms[str(part.index)], at.sigmas[str(part.index)]
    trends = unknown_trends(len(index), part, process)
    shocks, determinant, _ = innovations(jnp.column_stack([index, trends]), at.lags[str(part.index)], process)
    own, *others = shocks.T
    half, explained = _normal(
        [[one @ other for other in others] for one in others], [one @ own for one in others]
    )
    squares = (own @ own - sum(one**2 for one in explained)) / sigma**2 + index.mean() ** 2 / LEVEL_VARIANCE
    return determinant - half - (len(own) - len(others)) * jnp.log(sigma) - squares / 2


def _evenness_prior(loading: Any) -> Any:
    """Even in the log of a loading's spread, down to a floor.

    A uniform prior has nearly all its volume in uneven loadings. That would hand the trend to the cohorts.
    """
    count = len(loading)
    return -(count - 1) / 2 * jnp.log(_LEAST_SPREAD**2 + ((count * loading - 1) ** 2).mean())


def potential(whitened: Any, design: Design, problem: Problem) -> Any:
    """Minus the log posterior density, up to a constant."""
    at, data = natural(problem.centre + problem.whitening @ whitened, design, problem), problem.data
    log_rate = log_rates(at.terms, design, data)
    expected, density = data.exposure * jnp.exp(log_rate), at.log_jacobian + _walk_prior(at, design)
    if design.negative_binomial:
        log_inverse = at.log_inverse_size[0]
        density += log_inverse - 0.5 / jnp.exp(-log_inverse) ** 2
        if (held := data.held_log_inverse_size) is not None:
            log_inverse = jnp.where(jnp.isnan(held), log_inverse, jnp.nan_to_num(held))
        size = jnp.exp(-log_inverse)
        cells = gammaln(data.deaths + size) - gammaln(size) + data.deaths * (log_inverse + log_rate)
        cells -= (data.deaths + size) * jnp.log1p(expected / size)
    else:
        cells = data.deaths * log_rate - expected
    levels = [at.terms[part.age] for part in design.parts if part.age and not part.index]
    density += (data.weights * cells).sum() - sum(own @ own for own in levels) / (2 * LEVEL_VARIANCE)
    density += sum(_cohort_prior(at, part, design.cohort) for part in design.cohorts if design.cohort)
    density += sum(
        _evenness_prior(at.terms[str(part.age)]) for part in design.indexed if design.shares_trend(part)
    )
    return sum(at.sigmas.values()) / SIGMA_MEAN - density
