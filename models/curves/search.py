"""Least squares on log rates for many starts, or many years, at once.

scipy's least_squares takes one problem per call, and its overhead is most of the time at this size.
"""

from dataclasses import dataclass

import numpy as np

from qxflow.models.arrays import Floats, stream
from qxflow.models.curves.laws import Law


@dataclass(frozen=True)
class Problem:
    """`log_rates` is (problem, age), with one row if all starts share it."""

    law: Law
    bounded: bool
    ages: Floats
    log_rates: Floats
    root_weights: Floats

    def limits(self) -> tuple[Floats, Floats]:
        pairs = [
            self.law.bounds.get(name, (0, np.inf)) if self.bounded else (-np.inf, np.inf)
            for name in self.law.starts
        ]
        lower, upper = np.array(pairs, dtype=float).T
        return lower, upper

    def rates(self, parameters: Floats) -> Floats:
        return self.law.rate(self.ages, *np.moveaxis(parameters[..., None], -2, 0))

    def errors(self, parameters: Floats, targets: Floats) -> tuple[Floats, Floats]:
        """Weighted residuals and their sum of squares, which is infinite where a rate is not positive."""
        residuals = self.root_weights * (targets - np.log(self.rates(parameters)))
        return residuals, np.nan_to_num((residuals**2).sum(axis=-1), nan=np.inf, posinf=np.inf)


@np.errstate(all="ignore")
def promising_starts(problem: Problem, most: int) -> Floats:
    """Draw the non-linear parameters from their ranges, solve for the linear ones, and keep the best."""
    law = problem.law
    shares = stream(0, "curve starts").random((law.search, len(law.starts)))
    columns = [
        low * (high / low) ** share if low > 0 else low + (high - low) * share
        for (low, high), share in zip(law.starts.values(), shares.T, strict=True)
    ]
    starts = np.column_stack(columns)
    linear = [list(law.starts).index(name) for name in law.linear]
    if linear:
        unit = np.repeat(starts[:, None], len(linear), axis=1)
        unit[:, :, linear] = np.eye(len(linear))
        shapes = np.nan_to_num(problem.rates(unit), posinf=0, neginf=0)
        # Relative errors stand in for errors of the logarithm.
        design = shapes * problem.root_weights / np.exp(problem.log_rates[0])
        size = np.linalg.norm(design, axis=2, keepdims=True) + 1e-300
        design = np.nan_to_num(design / size)
        normal = design @ design.transpose(0, 2, 1) + 1e-14 * np.eye(len(linear))
        solved = (np.linalg.solve(normal, design @ problem.root_weights[:, None]) / size)[:, :, 0]
        # Every linear part at an equal, positive share is a poor start, but always a valid one.
        level = np.exp(problem.log_rates.mean()) / (np.abs(shapes).mean(axis=2) + 1e-300) / len(linear)
        starts = np.vstack([starts, starts[:4]])
        starts[:, linear] = np.vstack([solved, level[:4]])
    starts = np.clip(starts, *problem.limits())
    sse = problem.errors(starts, problem.log_rates)[1]
    order = np.argsort(sse)[: np.isfinite(sse).sum()]
    # The very best tend to share one basin, so half are spread over the runners-up.
    spread = order[most // 2 : len(order) // 4 : max(1, len(order) // (2 * most))]
    return starts[np.concatenate([order[: most // 2], spread])[:most]]


@np.errstate(all="ignore")
def descend(problem: Problem, parameters: Floats, rounds: int) -> tuple[Floats, Floats, np.ndarray]:
    """Levenberg-Marquardt within the bounds. Returns parameters, sums of squares and which rows settled."""
    parameters, (lower, upper) = parameters.copy(), problem.limits()
    count, size = parameters.shape
    targets = np.broadcast_to(problem.log_rates, (count, len(problem.ages)))
    residuals, sse = problem.errors(parameters, targets)
    damping, active, eye = np.full(count, 1e-4), np.flatnonzero(np.isfinite(sse)), np.eye(size)
    for _ in range(rounds):
        if not len(active):
            break
        now = parameters[active]
        nudge = 1e-20 * (np.abs(now) + 1e-20)[:, :, None]
        nudged = problem.rates(now[:, None] + 1j * nudge * eye)  # a complex step gives exact derivatives
        slopes = np.nan_to_num(problem.root_weights * nudged.imag / nudged.real / nudge, posinf=0, neginf=0)
        gradient = (slopes @ residuals[active, :, None])[:, :, 0]
        slopes[((now <= lower) & (gradient < 0)) | ((now >= upper) & (gradient > 0))] = 0
        lengths = np.linalg.norm(slopes, axis=2, keepdims=True)
        lengths[~(lengths > 1e-150)] = np.inf
        slopes /= lengths
        normal = slopes @ slopes.transpose(0, 2, 1) + damping[active, None, None] * eye
        pull = slopes @ residuals[active, :, None]
        step = (np.linalg.solve(normal, pull) / lengths)[:, :, 0]
        # A modest step is also tried on the log scale, where valleys are straighter.
        share = np.nan_to_num(step / now, nan=np.inf)
        curved = np.where(np.abs(share) < 2, now * np.exp(share), now + step)
        trials = np.clip([now + step, curved, now + step / 2], lower, upper)
        trial_residuals, trial_sse = problem.errors(trials, targets[active])
        pick = (trial_sse.argmin(axis=0), np.arange(len(active)))
        gain = sse[active] - trial_sse[pick]
        better = gain > 0
        won = active[better]
        parameters[won], residuals[won], sse[won] = (
            a[pick][better] for a in (trials, trial_residuals, trial_sse)
        )
        flat = better & (gain <= 1e-12 * sse[active] + 1e-28) & (damping[active] < 1e-3)
        stationary = (pull[:, :, 0] ** 2).sum(axis=1) <= 1e-18 * sse[active] + 1e-28
        damping[active] = np.maximum(damping[active] * np.where(better, 0.2, 6.0), 1e-14)
        active = active[~(flat | stationary | (damping[active] > 1e6))]
    settled = np.isfinite(sse)
    settled[active] = False
    return parameters, sse, settled
