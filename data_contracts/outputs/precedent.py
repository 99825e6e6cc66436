"""Hold a best estimate against what populations have done.

The bounds are the extremes of 22 populations in 1950-2019, on five-year averages, rounded outwards.
"""

from collections.abc import Iterator

import numpy as np
from scipy.ndimage import median_filter

from qxflow._errors import spans
from qxflow.data_contracts.outputs.verdict import Check
from qxflow.models.arrays import Floats
from qxflow.models.projection.life_table import life_expectancy
from qxflow.models.projection.rates import Rates

JUDGED_YEARS = 100
# By age and span of years: the gain in period life expectancy.
_GAINS: dict[int, dict[int, tuple[float, float]]] = {
    65: {10: (-1, 3), 30: (-2, 7), 50: (-0.5, 10)},
    0: {10: (-4.5, 8.5), 30: (-5.5, 16), 50: (0, 21.5)},
}
# By band of ages: the improvement over 30 years, in percent a year.
_IMPROVEMENTS = {
    (0, 19): (0, 7.5),
    (20, 39): (-2, 6.5),
    (40, 59): (-2.5, 4),
    (60, 79): (-1, 3.5),
    (80, 90): (-1, 3),
}
_IMPROVEMENT_YEARS = 30
_MALE_OVER_FEMALE = (0.9, 4.5)
_PARTING_YEARS, _NEIGHBOURS = 50, 9
_FEWEST_AGES_IN_A_BAND = 5


def _worst(values: Floats, bounds: tuple[float, float]) -> int:
    """The place that lies furthest outside the bounds, or else nearest to one."""
    return int(np.nan_to_num(np.maximum(bounds[0] - values, values - bounds[1]), nan=np.inf).argmax())


def _bands(rates: Rates) -> Iterator[tuple[tuple[int, int], str, Floats]]:
    """Each band that the fitted ages reach into, those ages, and the plain sum of its rates by year."""
    forces = rates.fitted_forces() * rates.widths[:, None]
    for first, last in _IMPROVEMENTS:
        inside = (rates.ages >= first) & (rates.ages <= last)
        if rates.widths[inside].sum() >= _FEWEST_AGES_IN_A_BAND:
            ages = f"{rates.ages[inside][0]}-{(rates.ages + rates.widths - 1)[inside][-1]}"
            yield (first, last), ages, forces[inside].sum(axis=0)


def check_trend(population: str, sex: str, rates: Rates) -> Iterator[Check]:
    """`rates` are the projected years that are judged."""
    years, single = rates.years, rates.single()
    forces = single.forces()
    for age, by_span in _GAINS.items():
        if not single.closing or age < rates.ages[0]:
            continue
        lives = life_expectancy(forces[age - rates.ages[0] :])
        for span, bounds in by_span.items():
            gains = lives[span:] - lives[:-span]
            at = _worst(gains, bounds)
            problem = (
                f"Period life expectancy at {age} goes from {lives[at]:.1f} in {years[at]} to "
                f"{lives[at + span]:.1f} in {years[at + span]}; in {span} years it has only ever moved by "
                f"{bounds[0]:+g} to {bounds[1]:+g}."
            )
            yield Check(population, sex, f"gain_e{age}_{span}_years", gains[at], bounds, "fail", problem)
    for band, ages, summed in _bands(rates):
        bounds, span = _IMPROVEMENTS[band], _IMPROVEMENT_YEARS
        yearly = 100 * np.log(summed[:-span] / summed[span:]) / span
        at = _worst(yearly, bounds)
        problem = (
            f"Mortality at {ages} {'improves' if yearly[at] > 0 else 'worsens'} by {abs(yearly[at]):.1f}% a "
            f"year from {years[at]} to {years[at + span]}; over {span} years, improvement has only ever been "
            f"{bounds[0]:g}% to {bounds[1]:g}%."
        )
        yield Check(population, sex, "improvement_{}_{}".format(*band), yearly[at], bounds, "fail", problem)


def _against_drift(converging: bool) -> str:
    if converging:
        return "The long-term rate comes too late to stop that: leave those ages out of data.ages. Ages:"
    return "projection.long_term = { rate = 0.015, years = 10 } stops that. Ages:"


def check_single_ages(population: str, sex: str, rates: Rates, converging: bool) -> Iterator[Check]:
    """A band can look sound while one of its adult ages runs away, or parts from its neighbours."""
    adult = rates.ages >= min(20, rates.ages[-1])
    forces, ages = rates.fitted_forces()[adult], rates.ages[adult]
    cause = f"Each age carries on its own past trend, however noisy. {_against_drift(converging)}"
    growth = forces.max(axis=1) / forces[:, 0]
    problem, bounds = f"the rate of an adult age more than triples within a century. {cause}", (-np.inf, 3)
    yield Check(
        population, sex, "largest_rise", growth.max(), bounds, "warn", problem, spans(ages[growth > 3])
    )
    change = np.log(forces[:, _PARTING_YEARS] / forces[:, 0])
    apart = np.exp(np.abs(change - median_filter(change, _NEIGHBOURS, mode="nearest")))
    problem = (
        f"within {_PARTING_YEARS} years an adult age moves more than a factor 2 away from its neighbours. "
        f"{cause}"
    )
    yield Check(
        population, sex, "parting_ages", apart.max(), (-np.inf, 2), "warn", problem, spans(ages[apart > 2])
    )


def check_sexes(population: str, male: Rates, female: Rates, converging: bool) -> Iterator[Check]:
    for (band, ages, men), (_, _, women) in zip(_bands(male), _bands(female), strict=True):
        ratios, (low, high) = men / women, _MALE_OVER_FEMALE
        first = male.years[((ratios < low) | (ratios > high)).argmax()]
        ratio = ratios[_worst(np.log(ratios), (np.log(low), np.log(high)))]
        problem = (
            f"men come to die {'less than women' if ratio < 1 else f'over {high:g} times as much as women'}, "
            f"as each sex carries on its own trend. {_against_drift(converging)}"
        )
        name = "male_over_female_{}_{}".format(*band)
        yield Check(population, None, name, ratio, _MALE_OVER_FEMALE, "warn", problem, f"{ages} from {first}")
