"""Poisson, binomial and least squares, each with its canonical link.

A cell has `events` (deaths) and a `size` (central exposure, or lives at the start). For least squares
the event is the log rate and the size is 1.
"""

from abc import ABC, abstractmethod

import numpy as np
from scipy.special import expit, gammaln, logit, xlogy

from qxflow.models.arrays import Floats
from qxflow.models.declaration import Link


def apply_link(link: Link, rates: Floats) -> Floats:
    return np.log(rates) if link == "log" else logit(rates)


def invert_link(link: Link, predictor: Floats) -> Floats:
    return np.exp(predictor) if link == "log" else expit(predictor)


class Likelihood(ABC):
    name: str
    link: Link

    @abstractmethod
    def moments(self, predictor: Floats, sizes: Floats) -> tuple[Floats, Floats, Floats]:
        """Per cell: the cumulant, the expected events and their variance."""

    @abstractmethod
    def working(self, events: Floats, sizes: Floats) -> tuple[Floats, Floats]:
        """The data on the link's scale, finite even without deaths, and their precision."""

    @abstractmethod
    def deviance(self, events: Floats, sizes: Floats, expected: Floats) -> Floats:
        """Per cell."""

    @abstractmethod
    def loglik(self, events: Floats, sizes: Floats, expected: Floats) -> Floats:
        """Per cell."""

    def crude(self, events: Floats, sizes: Floats) -> Floats:
        return events / sizes

    def __reduce__(self) -> str:
        # A cluster's worker gets the same singleton, so `is` keeps working there.
        return self.name.upper()


class _Poisson(Likelihood):
    name = "poisson"
    link: Link = "log"

    def moments(self, predictor: Floats, sizes: Floats) -> tuple[Floats, Floats, Floats]:
        expected = np.exp(predictor)
        expected *= sizes
        return expected, expected, expected

    def working(self, events: Floats, sizes: Floats) -> tuple[Floats, Floats]:
        padded = events + 0.5
        return np.log(padded / sizes), padded

    def deviance(self, events: Floats, sizes: Floats, expected: Floats) -> Floats:
        return 2 * (xlogy(events, events / expected) - events + expected)

    def loglik(self, events: Floats, sizes: Floats, expected: Floats) -> Floats:
        return events * np.log(expected) - expected - gammaln(events + 1)


class _Binomial(Likelihood):
    name = "binomial"
    link: Link = "logit"

    def moments(self, predictor: Floats, sizes: Floats) -> tuple[Floats, Floats, Floats]:
        odds = np.exp(predictor)
        total = odds + 1
        expected = sizes * odds / total
        return sizes * np.log1p(odds), expected, expected / total

    def working(self, events: Floats, sizes: Floats) -> tuple[Floats, Floats]:
        died, lived = events + 0.5, sizes - events + 0.5
        return np.log(died / lived), died * lived / (sizes + 1)

    def deviance(self, events: Floats, sizes: Floats, expected: Floats) -> Floats:
        lived = sizes - events
        return 2 * (xlogy(events, events / expected) + xlogy(lived, lived / (sizes - expected)))

    def loglik(self, events: Floats, sizes: Floats, expected: Floats) -> Floats:
        lives, deaths = np.round(sizes), np.round(events)
        ways = gammaln(lives + 1) - gammaln(deaths + 1) - gammaln(lives - deaths + 1)
        probability = expected / sizes
        return events * np.log(probability) + (sizes - events) * np.log1p(-probability) + ways


class _LeastSquares(Likelihood):
    name = "least_squares"
    link: Link = "log"

    def moments(self, predictor: Floats, sizes: Floats) -> tuple[Floats, Floats, Floats]:
        expected = sizes * predictor
        return expected * predictor / 2, expected, np.broadcast_to(sizes, expected.shape)

    def working(self, events: Floats, sizes: Floats) -> tuple[Floats, Floats]:
        return events, np.broadcast_to(sizes, events.shape)

    def deviance(self, events: Floats, sizes: Floats, expected: Floats) -> Floats:
        return (events - expected) ** 2

    def loglik(self, events: Floats, sizes: Floats, expected: Floats) -> Floats:
        """Gaussian, at the variance that is most likely for the cells given."""
        squares = (events - expected) ** 2
        variance = max(float(squares.mean()), np.finfo(float).eps ** 2)
        return -0.5 * (np.log(2 * np.pi * variance) + squares / variance)

    def crude(self, events: Floats, sizes: Floats) -> Floats:
        return np.exp(events)


POISSON, BINOMIAL, LEAST_SQUARES = _Poisson(), _Binomial(), _LeastSquares()
