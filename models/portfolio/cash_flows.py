"""Expected payments and their value.

Legs with the same lives, frequency and indexation share a stream of yearly payments. A leg's value is then a
difference of two running sums, whatever the number of points.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from qxflow.models.arrays import Floats, Ints
from qxflow.models.columns import distinct_rows, is_constant
from qxflow.models.portfolio.along_paths import Sensitivity
from qxflow.models.portfolio.legs import Condition, Legs, legs_of
from qxflow.models.portfolio.lives import LifeTables, Lives
from qxflow.models.portfolio.points import Points
from qxflow.models.portfolio.terms import Terms, WithinYear

# These bound the memory. Where many points have a multiplier of their own, each has a life of its own.
_POINTS_AT_ONCE, _STREAM_NODES_AT_ONCE = 125_000, 24_000
_MANY_MULTIPLIERS, _LIVES_AT_ONCE = 20, 10_000


@dataclass(frozen=True)
class Valued:
    """Per point its value, and its value times its duration. Per year the payments, and their value.

    A value is NaN where a table lacks an age that the point needs.
    """

    values: Floats
    timed: Floats
    payments: Floats
    present: Floats


@dataclass(frozen=True)
class Part:
    """Some `chosen` points in whole years. Each of these `points` is a share of a row of the chosen."""

    chosen: Ints
    rows: Ints
    shares: Floats
    points: Points
    lives: Lives

    def by_point(self, values: Floats) -> Floats:
        return np.bincount(self.rows, values, len(self.chosen)).astype(float, copy=False)


def parts_of(points: Points, tables: LifeTables) -> Iterator[Part]:
    """Yield the points a part at a time, with those of one sex and age together, as they share lives."""
    points = points.compacted()
    order = np.argsort((points.sex * 256 + points.age.astype(np.int64)).astype(np.int16), kind="stable")
    many = not is_constant(points.multiplier) and len(np.unique(points.multiplier)) > _MANY_MULTIPLIERS
    size = _LIVES_AT_ONCE if many else _POINTS_AT_ONCE
    for first in range(0, len(points), size):
        chosen = order[first : first + size]
        whole, rows, shares = points.take(chosen).in_whole_years()
        yield Part(chosen, rows, shares, whole, tables.lives_of(whole))


def value_points(
    points: Points,
    tables: LifeTables,
    terms: Terms,
    sensitivity: Sensitivity | None = None,
    elapsed: float = 0,
) -> Valued:
    """Value the points. With `elapsed`, value what is expected to remain so many years on, as of then."""
    found = Valued(*np.zeros((2, len(points))), *np.zeros((2, tables.steps)))
    for part in parts_of(points, tables):
        if sensitivity:
            sensitivity.follow(part.lives)
        for legs in legs_of(part.points, part.lives, terms):
            values, timed = _value_legs(legs, part.lives, terms, found, sensitivity, elapsed)
            found.values[part.chosen] += np.bincount(part.rows[legs.rows], values, len(part.chosen))
            found.timed[part.chosen] += np.bincount(part.rows[legs.rows], timed, len(part.chosen))
    return found


def chance_of_dying(points: Points, tables: LifeTables, years: float) -> Floats:
    """Give each member's chance of dying within so many years."""
    chances = np.zeros(len(points))
    for part in parts_of(points, tables):
        passed = np.clip(years - np.arange(int(np.ceil(years))), 0, 1)
        dying = 1 - np.prod(1 - part.lives.rates[:, : len(passed)] * passed, axis=1)
        chances[part.chosen] = part.by_point(part.shares * dying[part.lives.member])
    return chances


def _value_legs(
    legs: Legs, lives: Lives, terms: Terms, found: Valued, sensitivity: Sensitivity | None, elapsed: float
) -> tuple[Floats, Floats]:
    """Each leg's value, and that times its duration. Its payments are added to `found`."""
    weights, years = terms.weighted(legs.amount, legs.start, elapsed), np.arange(lives.steps)
    values, timed = np.zeros((2, len(weights)))
    for heads, batch, streams in _batches(legs):
        paid, present, late = _streams(legs, heads, lives, terms)
        if elapsed:
            present *= np.clip(years + 1 - elapsed, 0, 1)
        begin, end = legs.begin[batch], legs.end[batch]
        for result, yearly in ((values, present), (timed, late + present * years)):
            running = np.zeros((len(heads), lives.steps + 1))
            np.cumsum(yearly, axis=1, out=running[:, 1:])
            result[batch] = weights[batch] * (running[streams, end] - running[streams, begin])
        held = _in_force(streams, begin, end, legs.amount[batch], paid.shape)
        found.payments[:] += np.nansum(held * paid, axis=0)
        if terms.deferment is not None or elapsed:
            held = _in_force(streams, begin, end, weights[batch], paid.shape)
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
        [legs.frequency, legs.arrears, legs.first, legs.second, legs.widow, legs.indexation, legs.duration]
    )
    order = np.argsort(streams)
    styles, ordered, first = 2 * legs.frequency[heads] + legs.arrears[heads], streams[order], 0
    while first < len(heads):
        most = _STREAM_NODES_AT_ONCE // max(legs.frequency[heads[first]], 6)
        last = min(first + most, int(np.searchsorted(styles, styles[first], "right")))
        batch = order[slice(*np.searchsorted(ordered, [first, last]))]
        yield heads[first:last], batch, streams[batch] - first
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
    first, second, widow = (who[heads[some]] for who in (legs.first, legs.second, legs.widow))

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
    level, stepping = ((chances.swapaxes(0, 1) @ (kinds * part[:, None])).T for part in (shares, stepped))
    rates, places = np.unique(legs.indexation[heads], return_inverse=True)
    rises, grown = terms.increases(rates, lives.steps)
    yearly = level[:, pairs] + stepping[:, pairs] * rises[places] if stepped.any() else level[:, pairs]
    if terms.lapses:
        yearly[..., 1:] *= np.cumprod(1 - terms.lapse_rates(legs.duration[heads], lives.steps - 1), axis=1)
    return yearly * grown[places]
