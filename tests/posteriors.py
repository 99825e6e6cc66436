"""Synthetic deaths from any declared model, with parameters drawn as the Bayesian estimator assumes."""

import numpy as np
import pandas as pd

from qxflow.models.catalogue import find_model
from qxflow.models.declaration import LEVEL_RULES
from qxflow.models.process import parse_process
from tests.helpers import tidy

AGES, YEARS = np.arange(65, 80), np.arange(1991, 2016)


def _cohorts(model, random):
    """With the rule of the declaration."""
    born, values = np.arange(YEARS[0] - AGES[-1], YEARS[-1] - AGES[0] + 1), [0.0]
    for shock in random.normal(0, 0.02, len(born) + 20):
        values.append(0.5 * values[-1] + shock)
    values = np.array(values[-len(born) :])
    values = np.cumsum(values) if parse_process(model.cohort).d else values
    trend = np.polynomial.Polynomial.fit(born, values, LEVEL_RULES[model.constraints["g"]] - 1)
    return pd.Series(values - trend(born), born)


def world(name, seed, exposure=1e6, tilt=0.0):
    """The cells, and the true parameters by term and label. `tilt` is the drift of a slope's index."""
    model, random, logs, truth = find_model(name), np.random.default_rng(seed), 0, {}
    starts = [0, 0, 0] if any(term.age == "a" for term in model.terms) else [-3.5, 0.1, 0.0005]
    for term in model.terms:
        loading = term.age(AGES.astype(float)) if callable(term.age) else np.ones(len(AGES))
        if isinstance(term.age, str):
            loading = random.dirichlet(np.full(len(AGES), 10)) if term.period else -3.5 + 0.1 * (AGES - 72)
            truth[term.age] = pd.Series(loading, AGES)
        index = 1
        if term.period:
            level = np.ptp(loading) == 0 or isinstance(term.age, str)
            steps = (
                random.normal(-0.02 if level else tilt, 0.02, len(YEARS) - 1)
                / np.abs(loading).mean()
                / (1 if level else 3)
            )
            index = starts.pop(0) + np.r_[0, np.cumsum(steps)]
            truth[term.period] = pd.Series(index, YEARS)
        if term.cohort:
            truth[term.cohort] = _cohorts(model, random)
            index = truth[term.cohort].to_numpy()[YEARS - AGES[:, None] - truth[term.cohort].index[0]]
        logs = logs + loading[:, None] * index
    return tidy(np.exp(logs), AGES, YEARS, exposure=exposure, random=random), pd.concat(
        truth, names=["term", "label"]
    )


def covered(result, truth):
    """For each true parameter that is not fixed, whether its 90% interval holds it."""
    bounds = result.table("draws").dropna().groupby(["term", "label"]).value.quantile([0.05, 0.95]).unstack()
    bounds = bounds[bounds[0.05] < bounds[0.95]]
    return truth.reindex(bounds.index).between(bounds[0.05], bounds[0.95])


def distances(result, oracle):
    """Each fitted log rate's distance from that of maximum likelihood, in posterior standard deviations."""
    model = find_model(result.manifest["study"]["model"]["name"])
    cells, drawn = (
        result.table("residuals").dropna(subset="fitted"),
        result.table("draws").dropna().query("draw < 250"),
    )
    draws = {
        term: own.pivot(index="label", columns=["chain", "draw"], values="value")
        for term, own in drawn.groupby("term")
    }
    ages, logs = cells.age.unique().astype(float), 0
    ages.sort()
    for term in model.terms:
        part = term.age(ages)[cells.age - int(ages[0]), None] if callable(term.age) else 1
        for name, labels in (
            (term.age, cells.age),
            (term.period, cells.year),
            (term.cohort, cells.year - cells.age),
        ):
            part = part * draws[name].loc[labels].to_numpy() if isinstance(name, str) else part
        logs = logs + part * ((cells.year - cells.year.min()).to_numpy()[:, None] if term.trend else 1)
    return np.log(cells.fitted / oracle.table("residuals").fitted[cells.index]) / logs.std(axis=1)
