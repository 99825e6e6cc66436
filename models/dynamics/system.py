"""The dynamics of all indexes of one population, both sexes together."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from qxflow._errors import StudyError
from qxflow.models.arrays import Floats
from qxflow.models.completion import Completed, complete
from qxflow.models.dynamics.arima import Search, choose_arima, estimate_arima
from qxflow.models.dynamics.component import Component, Estimate
from qxflow.models.dynamics.regression import TOLERANCE, estimate_regressions
from qxflow.models.dynamics.series import Series, prepare, series_name
from qxflow.models.dynamics.vari import estimate_vari
from qxflow.models.fit import Fit, Index
from qxflow.models.information import last_believed
from qxflow.models.process import Process
from qxflow.models.remarks import Remark, note

# A deviation with this root halves in 34 years. Anything slower is hard to tell from a random walk.
NEAR_UNIT_ROOT = 0.98
_FEWEST_FOR_AUTO = 10

Member = tuple[Series, Process]


@dataclass(frozen=True)
class DynamicsOptions:
    """`processes` is keyed by (role, sex). `pinned` overrides it by series name.

    `searches` narrow the choice of `auto`, by the name of an index.
    """

    processes: Mapping[tuple[str, str], Process]
    separate: bool = False
    unbiased: bool = True
    lookback: int | None = None
    cohort_lookback: int | None = None
    clean_outliers: bool = False
    stationary: bool = False
    pinned: Mapping[str, Process] = field(default_factory=dict)
    tolerance: float = TOLERANCE
    searches: Mapping[str, Search] = field(default_factory=dict)


@dataclass(frozen=True)
class Dynamics:
    """`covariance` follows `series`; `coefficient_covariance` the components' flattened coefficients.

    `completed` holds each index by series name as its weights leave it, before any lookback or cleaning.
    """

    components: tuple[Component, ...]
    covariance: Floats
    coefficient_covariance: Floats
    logliks: tuple[float, ...]
    completed: Mapping[str, Completed]
    remarks: tuple[Remark, ...] = ()
    problem: str | None = None

    @property
    def series(self) -> list[Series]:
        return [series for component in self.components for series in component.series]

    def places(self) -> list[tuple[Component, slice, slice]]:
        """Each component, with its rows in `covariance` and in `coefficient_covariance`."""
        found, row, coefficient = [], 0, 0
        for component in self.components:
            rows, size = len(component.series), component.coefficients.size
            found.append((component, slice(row, row + rows), slice(coefficient, coefficient + size)))
            row, coefficient = row + rows, coefficient + size
        return found


def estimate_dynamics(fits: Sequence[Fit], options: DynamicsOptions) -> Dynamics:
    """`fits` are one population's, a sex each."""
    population = fits[0].population
    members, completed, remarks = _members(fits, options)
    if not members:
        return Dynamics((), np.zeros((0, 0)), np.zeros((0, 0)), (), {})
    estimates: list[Estimate] = []
    for group in _groups(members, options):
        _require_length(group, population)
        estimates.append(_estimate(group, options, remarks))
    components = tuple(component for estimate in estimates for component in estimate.components)
    covariance, errors = estimates[0].covariance, estimates[0].coefficient_covariance
    if len(estimates) > 1:
        covariance = block_diag(*(estimate.covariance for estimate in estimates))
        errors = block_diag(*(estimate.coefficient_covariance for estimate in estimates))
        if not options.separate:
            covariance = _correlate(estimates, covariance)
    failed = [
        c.series[0].name for estimate in estimates if not estimate.converged for c in estimate.components
    ]
    problem = (
        f"the dynamics of {', '.join(failed)} did not converge. Use fewer lags or more years."
        if failed
        else None
    )
    logliks = tuple(estimate.loglik for estimate in estimates for _ in estimate.components)
    return Dynamics(components, covariance, errors, logliks, completed, tuple(remarks), problem)


def _estimate(group: list[Member], options: DynamicsOptions, remarks: list[Remark]) -> Estimate:
    series, process = group[0]
    if process.family == "VARI":
        return estimate_vari([series for series, _ in group], process)
    if process.family == "ARIMA":
        return estimate_arima(series, process)
    return _regressions(group, options, remarks)


def _members(
    fits: Sequence[Fit], options: DynamicsOptions
) -> tuple[list[Member], dict[str, Completed], list[Remark]]:
    members: list[Member] = []
    completed: dict[str, Completed] = {}
    remarks: list[Remark] = []
    for fit in fits:
        processes = {index.name: _process(fit, index, options, remarks) for index in fit.indexes}
        together: dict[object, list[Index]] = {}
        for index in fit.indexes:
            vector = processes[index.name].family == "VARI" and index.role != "cohort"
            together.setdefault((index.role, index.owner) if vector else index.name, []).append(index)
        for indexes in together.values():
            continuation = partial(_continue, indexes, fit.sex, processes[indexes[0].name], options)
            for index, found in zip(indexes, complete(indexes, continuation), strict=True):
                completed[series_name(index, fit.sex)] = found
        for index in fit.indexes:
            series, said = _prepared(index, fit.sex, completed[series_name(index, fit.sex)].values, options)
            members.append((series, processes[index.name]))
            remarks += said
    return members, completed, remarks


def _prepared(
    index: Index, sex: str, values: Floats, options: DynamicsOptions
) -> tuple[Series, list[Remark]]:
    lookback = options.cohort_lookback if index.role == "cohort" else options.lookback
    series, remarks = prepare(index, sex, values, lookback, options.clean_outliers)
    if lookback and lookback > len(series.labels):
        text = f"{series.name} has only {len(series.labels)} values, fewer than the lookback of {lookback}."
        remarks.append(Remark(f"{text} All of them were used.", series.owner))
    return series, remarks


def _process(fit: Fit, index: Index, options: DynamicsOptions, remarks: list[Remark]) -> Process:
    process = options.pinned.get(series_name(index, fit.sex)) or options.processes[index.role, fit.sex]
    if process.family != "auto":
        return process
    series, _ = _prepared(index, fit.sex, complete([index])[0].values, options)
    series = series.until(last_believed(index.labels, index.reach))
    _require_length([(series, process)], fit.population)
    is_stationary = options.stationary and index.role == "deviation"
    search = options.searches.get(index.name) or Search(most_differences=0 if is_stationary else 2)
    process = choose_arima(series.values, search)
    if is_stationary and index.name in options.searches and _hardly_reverts(series, process):
        process = Process("regression", p=1)  # whose root can be held down
    remarks.append(note(f"auto chose {process} for {series.name}.", series.owner))
    return process


def _hardly_reverts(series: Series, process: Process) -> bool:
    (component,) = estimate_arima(series, process).components
    return component.largest_root() > NEAR_UNIT_ROOT


def _continue(
    indexes: list[Index], sex: str, process: Process, options: DynamicsOptions, values: Floats, end: int
) -> Floats | None:
    """What the process would project from the first `end` values, if they are enough to estimate it."""
    group = []
    for index, own in zip(indexes, values.T, strict=True):
        weights = np.minimum(index.weights[:end] / index.reach[end - 1], 1)
        cut = replace(index, labels=index.labels[:end], weights=weights, reach=np.ones(end))
        group.append((_prepared(cut, sex, own[:end], options)[0], process))
    if len(group[0][0].values) - group[0][0].missing < fewest_values([process] * len(group)):
        return None
    return _estimate(group, options, []).components[0].central(len(values) - end)


def _groups(members: list[Member], options: DynamicsOptions) -> list[list[Member]]:
    """The sets of series that share one likelihood."""
    groups: dict[tuple[str, ...], list[Member]] = {}
    for series, process in members:
        if process.family == "VARI" and series.role != "cohort":
            key: tuple[str, ...] = ("vector", series.sex, series.role)
        elif process.family == "regression" and series.role != "cohort" and not options.separate:
            key = ("joint",)
        else:
            key = ("alone", series.name)
        groups.setdefault(key, []).append((series, process))
    return list(groups.values())


def fewest_values(processes: Sequence[Process], aligned: bool = True) -> int:
    """The shortest window on which processes that share a likelihood have a proper maximum."""
    first = processes[0]
    if first.family == "auto":
        return _FEWEST_FOR_AUTO
    lost = max(process.d + (process.p if process.family != "ARIMA" else 0) for process in processes)
    coefficients = max(p.constant + p.trend for p in processes) + sum(p.p + p.q for p in processes)
    # Generalised least squares needs a covariance that stays regular whatever the coefficients.
    walks = aligned and not any(process.p for process in processes)
    return lost + coefficients + max(2, 1 if walks else len(processes) + 1)


def _require_length(group: list[Member], population: str) -> None:
    aligned = len({(series.labels[0], series.labels[-1]) for series, _ in group}) == 1
    fewest = fewest_values([process for _, process in group], aligned)
    series = min((series for series, _ in group), key=lambda series: len(series.values) - series.missing)
    if (available := len(series.values) - series.missing) < fewest:
        unit, key = ("cohorts", "cohort_lookback") if series.role == "cohort" else ("years", "lookback")
        names = ", ".join(f"{process} for {series.name}" for series, process in group)
        raise StudyError(
            f"The window is too short for the dynamics of {population} ({names}): the minimum is {fewest} "
            f"{unit}, and {series.name} has {available:g} with data and weight. Raise dynamics.{key} or "
            f"data.lookback by {np.ceil(fewest - available):.0f} or more, widen data.years, or use a process "
            "with fewer lags."
        )


def _regressions(group: list[Member], options: DynamicsOptions, remarks: list[Remark]) -> Estimate:
    held: dict[str, Floats] = {}
    while True:
        estimate = estimate_regressions(group, options.unbiased, held, options.tolerance)
        slow = [
            component
            for component in estimate.components
            if options.stationary
            and component.series[0].role == "deviation"
            and component.series[0].name not in held
            and component.largest_root() > NEAR_UNIT_ROOT
        ]
        if not slow:
            return estimate
        for component in slow:
            (series,), root, p = component.series, component.largest_root(), component.process.p
            # Scaling lag i by r^i scales every root by r.
            held[series.name] = component.coefficients[0, -p:] * (NEAR_UNIT_ROOT / root) ** np.arange(
                1, p + 1
            )
            text = f"dynamics.stationary lowered the largest root of {series.name} to {NEAR_UNIT_ROOT}, from:"
            remarks.append(Remark(text, series.owner, warning=False, detail=f"{root:.3f}"))


def _correlate(estimates: list[Estimate], covariance: Floats) -> Floats:
    """Link the shocks of separately estimated groups by their residuals, keeping each group's covariance."""
    linked = [e for e in estimates if e.components[0].series[0].role != "cohort"]
    if len(linked) < 2:
        return covariance
    series = [one for estimate in estimates for component in estimate.components for one in component.series]
    rows = np.array([one.role != "cohort" for one in series])
    components = [component for estimate in linked for component in estimate.components]
    first = max(c.series[0].labels[-1] - len(c.residuals) + 1 for c in components)
    last = min(c.series[0].labels[-1] for c in components)
    if last - first < rows.sum():
        return covariance
    standardised = []
    for estimate in linked:
        ends = [
            (c.residuals, len(c.residuals) - (c.series[0].labels[-1] - last)) for c in estimate.components
        ]
        residuals = np.hstack([values[end - (last - first + 1) : end] for values, end in ends])
        residuals = residuals / (np.linalg.norm(residuals, axis=0) + 1e-300)
        left, _, right = np.linalg.svd(residuals, full_matrices=False)
        spread = np.sqrt(estimate.covariance.diagonal())
        values, vectors = np.linalg.eigh(estimate.covariance / (np.outer(spread, spread) + 1e-300))
        standardised.append(left @ right @ (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T * spread)
    joined, covariance = np.hstack(standardised), covariance.copy()
    covariance[np.ix_(rows, rows)] = joined.T @ joined
    return covariance
