"""The members' own chance: how far the value of a book can lie from its mean when the rates are known.

Lives are independent, so the cumulants of the total are sums over the members. A member's come from the
moments of the present value, worked back a year at a time through who is still alive.
"""

import numpy as np
from scipy.special import gammaincinv, ndtr

from qxflow.models.arrays import Floats
from qxflow.models.portfolio import points as kinds
from qxflow.models.portfolio.cash_flows import Part, parts_of
from qxflow.models.portfolio.legs import timing_of
from qxflow.models.portfolio.lives import LifeTables
from qxflow.models.portfolio.points import Points
from qxflow.models.portfolio.terms import Terms

# Below this skewness a gamma distribution is a normal one.
_SYMMETRIC = 1e-3


def unit_cumulants(points: Points, tables: LifeTables, terms: Terms) -> Floats:
    """Give (2, point) the variance and third central moment of one life's present value of 1."""
    found = np.zeros((2, len(points)))
    for part in parts_of(points, tables):
        mean, second, third = _moments(part, terms)
        central = (second - mean**2, third - 3 * mean * second + 2 * mean**3)
        found[:, part.chosen] = [part.by_point(part.shares * moment) for moment in central]
    return found


def draws_of(variance: float, third: float, normal_draws: Floats) -> Floats:
    """Turn normal draws into those of a shifted gamma with mean 0 and these two moments."""
    if variance <= 0:
        return np.zeros_like(normal_draws)
    skewness = third / variance**1.5
    if abs(skewness) < _SYMMETRIC:
        return np.sqrt(variance) * normal_draws
    shape = 4 / skewness**2
    return (gammaincinv(shape, ndtr(normal_draws)) - shape) * np.sqrt(variance / shape) * np.sign(skewness)


def _plus(sure: Floats, moments: Floats) -> Floats:
    """Give the first three moments of a sure amount plus one with these moments."""
    first, second, third = moments
    return np.stack(
        [
            sure + first,
            sure * (sure + 2 * first) + second,
            sure * (sure * (sure + 3 * first) + 3 * second) + third,
        ]
    )


def _moments(part: Part, terms: Terms) -> Floats:
    """(3, point). A life that dies in a year has the payments of that year up to its middle."""
    points, lives = part.points, part.lives
    timing, product = timing_of(points, terms, lives.steps), points.product
    is_annuity, is_joint = product <= kinds.JOINT_ANNUITY, product == kinds.JOINT_ANNUITY
    covered, matures = (
        np.isin(product, (kinds.TERM_ASSURANCE, kinds.ENDOWMENT)),
        product >= kinds.PURE_ENDOWMENT,
    )
    # The mean moment of a year's payments, and the share of them that a life which dies in it has lived for.
    moment = 0.5 + np.where(points.arrears | covered, 0.5, -0.5) / points.frequency
    lived, moments, moment_of = 1 - moment, *np.unique(moment, return_inverse=True)
    rates, places = np.unique([points.indexation, timing.rise_before], return_inverse=True)
    (indexed, before), grown = places.reshape(2, -1), terms.increases(rates, lives.steps)[1]
    durations, duration_of = np.unique(timing.duration, return_inverse=True)
    lapses, death_rates = terms.lapse_rates(durations, lives.steps), np.nan_to_num(lives.rates).T
    weight, spouse_share = terms.weighted(timing.revalued, timing.start), points.reversion
    premium = np.divide(points.premium, points.amount, np.zeros(len(points)), where=points.amount > 0)

    # From the start of a year on: with both alive, the member alone, and the spouse widowed late or early.
    both, alone, widowed, widowed_early, nothing = np.zeros((5, 3, len(points)))
    guaranteed = np.zeros(len(points))
    for year in reversed(range(min(int(timing.end.max()) + 1, lives.steps))):
        at_start, within = terms.discount(np.array(year)), terms.discount(year + moments)[moment_of]
        benefit = weight * grown[indexed, year] * within
        started, running = year >= timing.start, year < timing.end
        guaranteed += benefit * (started & (year < timing.sure))
        pension = benefit * (is_annuity & (year >= timing.sure) & running)
        claim = benefit * (covered & started & running)
        in_deferment = spouse_share * grown[before, year] * within * (points.from_death & ~started)
        late_pension, early_pension = spouse_share * pension, spouse_share * benefit * (started & running)
        early_pension += in_deferment
        due = premium * ((year >= timing.premium_begin) & (year < timing.premium_end))
        sure = guaranteed * (year == timing.start)
        sure += at_start * (weight * grown[indexed, year] * (matures & (year == timing.end)) - due)

        dying, of_spouse, of_widow = (
            death_rates[year, who] for who in (lives.member, lives.spouse, lives.widow)
        )
        of_spouse, staying = np.where(points.has_spouse, of_spouse, 0), 1 - lapses[duration_of, year]
        bereaved = np.where(started, widowed, widowed_early)
        from_death = np.where(started, late_pension, in_deferment) * moment
        died = _plus(sure + claim + pension * lived, nothing)
        lives_on_alone = _plus(sure + pension * np.where(is_joint, lived, 1), alone * staying)
        both = (1 - of_spouse) * (
            (1 - dying) * _plus(sure + pension, both * staying)
            + dying * _plus(sure + claim + pension * lived + from_death, bereaved)
        ) + of_spouse * ((1 - dying) * lives_on_alone + dying * died)
        alone = ((1 - dying) * lives_on_alone + dying * died) * ~is_joint
        widowed, widowed_early = (
            (1 - of_widow) * _plus(paid, later) + of_widow * _plus(paid * lived, nothing)
            for paid, later in ((late_pension, widowed), (early_pension, widowed_early))
        )
    # A member has a spouse or has none: that too is chance.
    married = np.where(is_joint, 1, points.married)
    return married * both + (1 - married) * alone
