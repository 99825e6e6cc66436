"""Expected payments and their value.

Legs with the same lives, frequency and indexation share a stream of yearly payments. A leg's value is then a
difference of two running sums, whatever the number of points.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from qxflow.models.arrays import Floats, Ints
from qxflow.models.portfolio.along_paths import Sensitivity
from qxflow.models.portfolio.legs import Condition, Legs, legs_of
from qxflow.models.portfolio.lives import Lives
from qxflow.models.portfolio.points import Points, distinct_rows

WithinYear = Literal["constant_force", "uniform", "woolhouse"]
# These bound the memory.
_POINTS_AT_ONCE, _STREAM_NODES_AT_ONCE = 125_000, 24_000


@dataclass(frozen=True)
class Terms:
    """Yearly `spots` at `maturities`, linear between them and flat outside.

    `deferment` is another rate, for the time until a point's first payment.
    """

    maturities: Floats
    spots: Floats
    within_year: WithinYear = "constant_force"
    deferment: float | None = None

    def discount(self, times: Floats | Ints) -> Floats:
        return (1 + np.interp(times, self.maturities, self.spots)) ** -times.astype(float)


@dataclass(frozen=True)
class Valued:
    """Per point its value, and its value times its duration. Per year the payments, and their value.

    A value is NaN where a table lacks an age that the point needs.
    """

    values: Floats
    timed: Floats
    payments: Floats
    present: Floats


def value_points(
    points: Points, lives: Lives, terms: Terms, sensitivity: Sensitivity | None = None
) -> Valued:
    found = Valued(*np.zeros((2, len(points))), *np.zeros((2, lives.steps)))
    order = np.argsort(points.sex * 256 + points.age.astype(np.int64), kind="stable")
    for first in range(0, len(points), _POINTS_AT_ONCE):
        chosen = order[first : first + _POINTS_AT_ONCE]
        whole, rows, _ = points.take(chosen).in_whole_years()
        for legs in legs_of(whole, lives):
            values, timed = _value_legs(legs, lives, terms, found, sensitivity)
            found.values[chosen] += np.bincount(rows[legs.rows], values, len(chosen))
            found.timed[chosen] += np.bincount(rows[legs.rows], timed, len(chosen))
    return found


def _value_legs(
    legs: Legs, lives: Lives, terms: Terms, found: Valued, sensitivity: Sensitivity | None
) -> tuple[Floats, Floats]:
    """Each leg's value, and that times its duration. Its payments are added to `found`."""
    weights = legs.amount
    if terms.deferment is not None:
        weights = weights * (1 + terms.deferment) ** -legs.start.astype(float) / terms.discount(legs.start)
    values, timed = np.zeros((2, len(weights)))
    for heads, own, streams in _batches(legs):
        paid, present, late = _streams(legs, heads, lives, terms)
        begin, end = legs.begin[own], legs.end[own]
        for result, yearly in ((values, present), (timed, late + present * np.arange(lives.steps))):
            running = np.zeros((len(heads), lives.steps + 1))
            np.cumsum(yearly, axis=1, out=running[:, 1:])
            result[own] = weights[own] * (running[streams, end] - running[streams, begin])
        held = _in_force(streams, begin, end, legs.amount[own], paid.shape)
        found.payments[:] += np.nansum(held * paid, axis=0)
        if terms.deferment is not None:
            held = _in_force(streams, begin, end, weights[own], paid.shape)
        found.present[:] += np.nansum(held * present, axis=0)
        if sensitivity and not legs.settled:
            sensitivity.add_streams(
                legs.condition, legs.first[heads], legs.second[heads], held * present, held * late
            )
    if sensitivity and legs.settled:
        sensitivity.add(*legs.settled, legs.start, values)
    return values, timed


def _batches(legs: Legs) -> Iterator[tuple[Ints, Ints, Ints]]:
    """Streams of one frequency and timing: a leg of each, all their legs, and each of those legs' stream."""
    heads, streams = distinct_rows(
        [legs.frequency, legs.arrears, legs.first, legs.second, legs.widow, legs.indexation]
    )
    order = np.argsort(streams)
    styles, ordered, first = 2 * legs.frequency[heads] + legs.arrears[heads], streams[order], 0
    while first < len(heads):
        most = _STREAM_NODES_AT_ONCE // max(legs.frequency[heads[first]], 6)
        last = min(first + most, int(np.searchsorted(styles, styles[first], "right")))
        own = order[slice(*np.searchsorted(ordered, [first, last]))]
        yield heads[first:last], own, streams[own] - first
        first = last


def _in_force(streams: Ints, begin: Ints, end: Ints, amounts: Floats, shape: tuple[int, ...]) -> Floats:
    """(stream, year): the sum of the amounts whose legs run."""
    size, rows = shape[0] * (shape[1] + 1), streams * (shape[1] + 1)

    def running(weights: Floats | None) -> Floats:
        changes = np.bincount(rows + begin, weights, size) - np.bincount(rows + end, weights, size)
        return np.cumsum(changes.reshape(shape[0], -1)[:, :-1], axis=1)

    return running(amounts) * (running(None) > 0)  # rounding must leave nothing after the last leg


def _nodes(
    condition: Condition, frequency: int, arrears: bool, rule: WithinYear
) -> tuple[Floats, Floats, Floats]:
    """The moments in a year, the share of 1 paid at each, and its part with next year's indexation."""
    if rule == "woolhouse" and condition != "dying" and frequency > 1:
        late = (frequency + (1 if arrears else -1)) / (2 * frequency)
        return np.array([0.0, 1.0]), np.array([1 - late, late]), np.array([0, arrears / frequency])
    moments = (np.arange(frequency) + (arrears or condition == "dying")) / frequency
    shares = np.full(frequency, 1 if condition == "dying" else 1 / frequency)
    return moments, shares, shares * (moments == 1)


def _streams(legs: Legs, heads: Ints, lives: Lives, terms: Terms) -> Floats:
    """(3, stream, year): the payments on 1 a year, their value, and that times the moment within the year."""
    moments, shares, stepped = _nodes(
        legs.condition, int(legs.frequency[heads[0]]), bool(legs.arrears[heads[0]]), terms.within_year
    )
    some, pairs = distinct_rows([legs.first[heads], legs.second[heads], legs.widow[heads]])
    first, second, widow = (own[heads[some]] for own in (legs.first, legs.second, legs.widow))

    def lasting(who: Ints) -> Floats:
        """(pair, year, moment): the chance of living from the start of the year to then."""
        distinct, places = np.unique(who, return_inverse=True)
        rates = lives.rates[distinct, :, None]
        within = (1 - rates) ** moments if terms.within_year == "constant_force" else 1 - rates * moments
        within[..., moments == 0] = 1
        return within[places]

    both = (lives.survival[first] * lives.survival[second])[:, :-1, None]
    if legs.condition == "alive":
        chances = both * lasting(first) * lasting(second)
    elif legs.condition == "dying":
        chances = both * -np.diff(lasting(first), prepend=1)
    else:
        widowed = lives.widowed(first, second, widow)[:, :-1, None]
        chances = widowed * lasting(widow) + both * (1 - lasting(first)) * lasting(second)
    years = np.arange(lives.steps)
    discount = terms.discount(years[:, None] + moments)
    kinds = np.stack([np.ones_like(discount), discount, discount * moments], axis=2)
    level, stepping = ((chances.swapaxes(0, 1) @ (kinds * own[:, None])).T for own in (shares, stepped))
    rates, places = np.unique(legs.indexation[heads], return_inverse=True)
    yearly = level[:, pairs] + stepping[:, pairs] * rates[places, None] if stepped.any() else level[:, pairs]
    return yearly * ((1 + rates[:, None]) ** years)[places]
