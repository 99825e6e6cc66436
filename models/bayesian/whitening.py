"""Find the coordinates in which a posterior is close to a standard normal."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from scipy.linalg import null_space

from qxflow.models.arrays import Floats
from qxflow.models.bayesian.density import (
    SOFTNESS,
    Coordinates,
    Natural,
    Problem,
    innovations,
    layout_of,
    log_rates,
    natural,
    potential,
    unknown_trends,
)
from qxflow.models.bayesian.design import Data, Design, Part

# On arrays this small, XLA's highest level compiles for longer and can make slower code.
compiled = partial(jax.jit, compiler_options={"xla_backend_optimization_level": 1})
_value_and_gradient = compiled(jax.value_and_grad(potential), static_argnums=1)


@np.errstate(all="ignore")
def whitened(design: Design, data: Data) -> Problem:
    """Standardise the contrasts at a rough fit, find the mode, do both again, and whiten by the Hessian."""
    at = _rough(design, data)
    for _ in range(2):
        # Without correlations, what is known of an index beyond its prior comes from the deaths alone.
        problem, position = _placed(at._replace(partials=0 * at.partials), design, data)
        latent = min(
            place.start for (kind, _), place in layout_of(design, problem).items() if kind == "sigma"
        )
        problem, position = _standardised(*_mode(position, design, problem, latent), design, problem)
        position, whitening = _mode(position, design, problem, len(position))
        at = natural(position, design, problem, np)
    return problem._replace(centre=position, whitening=whitening)


def _coordinates(part: Part, lags: Floats, design: Design, data: Data) -> Coordinates:
    """A period index with a rule starts at 0. If the rule takes out its trend, it ends there too."""
    count = int(data.born.max()) + 1 if part.cohort else data.deaths.shape[1]
    if part.cohort and design.cohort:
        rules = np.linspace(-1, 1, count) ** np.arange(part.degree)[:, None]
        shocks = innovations(np.eye(count), lags, design.cohort, np)[0]
        trends = shocks @ unknown_trends(count, part, design.cohort)
    else:
        rules, shocks, trends = (
            np.eye(count)[[0, -1][: part.degree]],
            np.diff(np.eye(count), axis=0),
            np.ones((count - 1, 1)),
        )
    allowed = null_space(rules) if len(rules) else np.eye(count)
    _, sizes, axes = np.linalg.svd((shocks - trends @ np.linalg.pinv(trends) @ shocks) @ allowed)
    rank, basis = int((sizes > 1e-9).sum()), allowed @ axes.T
    basis[np.abs(basis) < 1e-13] = 0
    # A free value of 1 moves log rates by about 1, which suits the Hessian's differences.
    loading = 1 / len(data.deaths) if part.age else np.abs(data.fixed[design.parts.index(part)]).max()
    return Coordinates(
        basis[:, rank:] * np.sqrt(count) / loading, basis[:, :rank] / sizes[:rank], *np.zeros((2, rank))
    )


def _problem(lags: dict[str, Floats], design: Design, data: Data) -> Problem:
    own = tuple(
        _coordinates(part, lags.get(str(part.index), np.zeros(0)), design, data) for part in design.indexed
    )
    size = layout_of(design, Problem(data, own, None, None))["size", ""].stop
    return Problem(data, own, np.zeros(size), np.eye(size))


def _rough(design: Design, data: Data) -> Natural:
    """Least squares on log rates, with every loading level."""
    lags = {str(part.index): np.zeros(design.cohort.p) for part in design.cohorts if design.cohort}
    # That cannot tell a cohort's trend from a period's, so the period takes it all.
    if any(map(design.shares_trend, design.parts)):
        design = replace(
            design,
            parts=tuple(
                replace(part, degree=max(part.degree, 2)) if part.cohort else part for part in design.parts
            ),
        )
    problem = _problem(lags, design, data)
    layout = layout_of(design, problem)
    linear = np.concatenate(
        [
            problem.whitening[place]
            for (kind, _), place in layout.items()
            if kind in ("level", "free", "contrasts")
        ]
    )
    root = np.sqrt(data.weights * (data.deaths + 0.5))
    columns = (log_rates(natural(linear, design, problem, np).terms, design, data, np) * root).reshape(
        len(linear), -1
    )
    information, target = columns @ columns.T, (root * np.log((data.deaths + 0.5) / data.exposure)).ravel()
    information += np.diag(1e-8 * information.diagonal() + 1e-8)
    at = natural(np.linalg.solve(information, columns @ target) @ linear, design, problem, np)
    sigmas = {name: np.diff(at.terms[name]).std() + 1e-9 for name in at.sigmas}
    return at._replace(sigmas=sigmas, log_inverse_size=at.log_inverse_size + np.log(1e-3))


def _placed(at: Natural, design: Design, data: Data) -> tuple[Problem, Floats]:
    """Coordinates that suit these values, not yet standardised, and the values' position in them."""
    problem = _problem(at.lags, design, data)
    changes = [at.terms[str(part.index)][-1] - at.terms[str(part.index)][0] for part in design.indexed]
    problem = problem._replace(
        coordinates=tuple(
            own._replace(change=change) for own, change in zip(problem.coordinates, changes, strict=True)
        )
    )
    found: dict[tuple[str, str], Any] = {
        ("partials", ""): at.partials,
        ("size", ""): at.log_inverse_size,
    }
    found |= {("lags", name): np.arctanh(own) for name, own in at.lags.items()}
    found |= {("sigma", name): np.log([own]) for name, own in at.sigmas.items()}
    contrasts = {}
    for part, own in zip(design.indexed, problem.coordinates, strict=True):
        name = str(part.index)
        values = np.linalg.lstsq(np.hstack([own.free, own.contrasts]), at.terms[name])[0]
        found["free", name], contrasts[name] = np.split(values, [own.free.shape[1]])
        if part.age and design.shares_trend(part):
            raw = SOFTNESS * np.log(np.expm1(at.terms[part.age] * len(data.deaths) / SOFTNESS))
            found["ratios", part.age] = (raw - raw.mean())[:-1]
        elif part.age:
            found["ratios", part.age] = np.log(at.terms[part.age][:-1] / at.terms[part.age][-1])
    layout, position = layout_of(design, problem), problem.centre.copy()
    for key, values in found.items():
        position[layout[key]] = values
    for name, values in contrasts.items():  # each one's prior rests on those before it
        mean, scale = natural(position, design, problem, np).priors[name]
        position[layout["contrasts", name]] = (values - mean) / scale
    shifts = natural(position, design, problem, np).terms
    for (kind, name), place in layout.items():
        if kind == "level":
            position[place] = at.terms[name] - shifts[name]
    return problem, position


def _standardised(position: Floats, root: Floats, design: Design, problem: Problem) -> tuple[Problem, Floats]:
    """Turn each index's contrasts so that their posterior, given the process, is diagonal."""
    layout, priors = layout_of(design, problem), natural(position, design, problem, np).priors
    position, turned = position.copy(), []
    for part, own in zip(design.indexed, problem.coordinates, strict=True):
        place, (mean, scale) = layout["contrasts", str(part.index)], priors[str(part.index)]
        variances, rotation = np.linalg.eigh(root[place] @ root[place].T)
        precision = np.maximum(1 / np.maximum(variances, 1e-14), 1) / scale**2
        linear = (
            precision * ((mean + scale * position[place]) @ rotation)
            - (mean + 0 * position[place]) @ rotation / scale**2
        )
        turned.append(
            Coordinates(own.free, own.contrasts @ rotation, linear, precision - scale**-2, own.change)
        )
        position[place] = 0
    return problem._replace(coordinates=tuple(turned)), position


def _mode(position: Floats, design: Design, problem: Problem, count: int) -> tuple[Floats, Floats]:
    """Damped Newton steps in the first `count` values. Also a root of their inverse Hessian at the mode."""
    on_device, units = jax.device_put(problem), np.eye(count, len(position))
    curved, held = np.ones(len(position), dtype=bool), np.zeros(len(position))
    # A weak index has a narrow peak at a correlation near 1, far from the bulk of the posterior.
    held[layout_of(design, problem)["partials", ""]] = 3
    for (kind, _), place in layout_of(design, problem).items():
        curved[place] = kind not in ("free", "contrasts")

    def evaluate(point: Floats) -> tuple[float, Floats]:
        value, gradient = _value_and_gradient(point, design, on_device)
        return float(value) + float(held @ point**2) / 2, (np.asarray(gradient) + held * point)[:count]

    value, gradient = evaluate(position)
    for _ in range(60):
        hessian = np.array([evaluate(position + 1e-6 * unit)[1] - gradient for unit in units]) / 1e-6
        scale = 1 / np.sqrt(np.abs(hessian.diagonal()) + 1e-6)
        values, vectors = np.linalg.eigh((hessian + hessian.T) / 2 * np.outer(scale, scale))
        root = scale[:, None] * vectors / np.sqrt(np.maximum(np.abs(values), 1e-10))
        step = -root @ (root.T @ gradient) @ units
        if -step[:count] @ gradient < 1e-3:
            break
        step /= max(1, np.abs(step[curved]).max() / 2)
        for _ in range(20):
            if (trial := evaluate(position + step))[0] < value:
                position, (value, gradient) = position + step, trial
                break
            step /= 2
        else:
            break
    return position, root
