"""Hold a projection against its own data, its own paths, and the steps that only finish it."""

from collections.abc import Iterator

import numpy as np

from qxflow._errors import spans
from qxflow.data_contracts.outputs.verdict import Check
from qxflow.models.arrays import Floats
from qxflow.models.fit import Fit
from qxflow.models.information import FAINT, chance_of_last
from qxflow.models.likelihood import invert_link
from qxflow.models.projection import life_table
from qxflow.models.projection.best_estimate import BestEstimate
from qxflow.models.projection.observed import observed_rates
from qxflow.models.projection.quantiles import quantiles
from qxflow.models.projection.rates import Rates

_PENSION_AGE = 65
# In years: 1.3% of real yearly changes in e65 exceed the first, plus the second over the root of the deaths.
_USUAL_CHANGE, _CHANCE_CHANGE = 0.6, 25
# That second part, in standard deviations of the yearly change. It serves data without deaths.
_CHANCE_DEVIATIONS = 2.2
# The same for the log level of a table that is not closed, with room for the young ages that it may hold.
_USUAL_LEVEL, _CHANCE_LEVEL, _UNCOUNTED_LEVEL = 0.2, 4, 0.35
# In years of e65. The pandemic cost the worst-hit HMD populations about 3.
_LARGEST_EXCESS = 4
_COHORT_GAIN = (-0.3, 3.5)
_MOST_CLOSED_SHARE = 0.15
_MOST_SMOOTHING = 0.2
_AGE_BANDS, _RECENT_YEARS = (5, 20, 40, 60, 80), 3
_FEWEST_PATHS = 200
# The 95% band of a cohort life expectancy: as a share of it, and in years at birth and at pension ages.
_NARROWEST, _WIDEST = 0.012, {0: 20, _PENSION_AGE: 8}


def _age(rates: Rates) -> int:
    return max(_PENSION_AGE, int(rates.ages[0]))


def _period(rates: Rates) -> Floats:
    return life_table.life_expectancy(rates.single().forces()[_age(rates) - rates.ages[0] :])


def _cohort(rates: Rates, age: int, year: int) -> float:
    met = life_table.along_cohorts(
        rates.between(year).single().forces(), age - rates.ages[0], np.zeros(1, int)
    )
    return float(life_table.life_expectancy(met)[0])


def check_start(fit: Fit, best: BestEstimate, jump_off: str) -> Iterator[Check]:
    """Life expectancy where the projection starts, against the last observed one that counts."""
    year, age, count = fit.jump_off_year, _age(best.rates), fit.jump_off_year - fit.surface.years[0] + 1
    observed = _period(observed_rates(fit, best.rates, fit.surface.weights[0] > 0))[:count]
    ends = np.flatnonzero(chance_of_last(fit.information.years[:count]) >= FAINT / 2)
    ends = ends if len(ends) else np.array([count - 1])
    if fit.surface.counted:
        deaths = fit.moments()[0][fit.ages >= min(age, fit.ages[-1]), ends[-1]].sum()
        allowed = _USUAL_CHANGE + _CHANCE_CHANGE / np.sqrt(deaths)
    else:
        changes = np.diff(observed[fit.information.years[:count] >= FAINT])
        allowed = _USUAL_CHANGE + _CHANCE_DEVIATIONS * 1.4826 * np.median(
            np.abs(changes - np.median(changes))
        )

    def gap(rates: Rates, of: int) -> tuple[float, str]:
        (own,) = _period(rates.between(of, of))
        # With a year of partial weight, anything between it and the year before is as observed.
        nearest = ends[np.abs(observed[ends] - own).argmin()]
        found = own - np.clip(own, observed[ends].min(), observed[ends].max())
        seen = f"{observed[nearest]:.2f} was observed in {fit.surface.years[nearest]}"
        return float(found), f"{own:.2f} in {of}, where {seen}"

    # A faint year is bridged by the trend, which has moved on by then.
    ahead = int(fit.surface.years[ends[-1]]) + 1
    value, words = gap(best.rates, year + 1 if ahead > year else ahead)
    problem = f"Period life expectancy at {age} jumps: it is {words}."
    yield Check(fit.population, fit.sex, "first_year", value, (-allowed, allowed), "fail", problem)
    if jump_off in ("fitted", "given"):
        value, words = gap(best.starts if jump_off == "given" and ahead > year else best.rates, ahead - 1)
        problem = (
            f"the projection starts far from the observed life expectancy at {age}. "
            'projection.jump_off = "adjusted" starts from the observed level. It is:'
        )
        yield Check(
            fit.population, fit.sex, "jump_off", value, (-allowed / 2, allowed / 2), "warn", problem, words
        )


def check_level(fit: Fit, best: BestEstimate) -> Check:
    """`check_start` for a table that is not closed: deaths at the first rates, over the last observed."""
    last = fit.last_counted_year
    observed = observed_rates(fit, best.rates, fit.surface.weights[0] > 0).between(last, last)
    sizes = fit.surface.sizes[0][:, last - fit.surface.years[0]]
    then, now = (
        float(sizes @ rates.fitted_forces()[:, 0]) for rates in (observed, best.rates.between(last + 1))
    )
    allowed = _USUAL_LEVEL + _CHANCE_LEVEL / np.sqrt(then) if fit.surface.counted else _UNCOUNTED_LEVEL
    problem = f"Mortality jumps: in {last + 1} it is {now / then:.2f} times that observed in {last}."
    return Check(
        fit.population, fit.sex, "first_level", np.log(now / then), (-allowed, allowed), "fail", problem
    )


def check_ages(fit: Fit, best: BestEstimate) -> Check:
    """The starting rates against the last observed. e65 can be right while a model misses the young ages."""
    surface, bands = fit.surface, np.searchsorted(_AGE_BANDS, fit.ages, "right")
    used = (fit.information.cells >= FAINT) & (surface.weights[0] > 0)
    used &= used[:, ::-1].cumsum(axis=1)[:, ::-1] <= _RECENT_YEARS
    sizes = surface.sizes[0] if surface.counted else 1
    ours, seen = (
        np.bincount(bands, np.where(used, sizes * rates, 0).sum(axis=1)) + (1 if surface.counted else 1e-9)
        for rates in (invert_link(best.starts.link, best.starts.predictor[:, :1]), surface.crude()[0])
    )
    allowed = np.log(2) + _CHANCE_LEVEL / np.sqrt(seen) if surface.counted else np.full(len(seen), np.log(4))
    worst = int((np.abs(np.log(ours / seen)) / allowed).argmax())
    ratio, most = ours[worst] / seen[worst], float(np.exp(allowed[worst]))
    problem = (
        f"At ages {spans(fit.ages[bands == worst])} it starts from {ratio:.2g} times the mortality that was "
        "last observed, so the model does not suit those ages."
    )
    return Check(fit.population, fit.sex, "age_pattern", ratio, (1 / most, most), "fail", problem)


def check_groups(fit: Fit, rates: Rates, year: int) -> Check:
    """Yearly probabilities that were read as those of whole groups make people live far too long."""
    (lived,), age = _period(rates.between(year, year)), _age(rates)
    problem = (
        f"Period life expectancy at {age} is {lived:.1f}. Check that each q is that of its whole age group."
    )
    return Check(fit.population, fit.sex, "age_groups", lived, (-np.inf, 30), "fail", problem)


def check_excess(fit: Fit, best: BestEstimate, year: int) -> Check:
    """What an excess does to the first projected year. No shock saves many lives."""
    (shocked,), (trend,) = (_period(rates.between(year, year)) for rates in (best.unsmoothed, best.trend))
    deaths = fit.moments()[0][fit.ages >= min(_age(best.rates), fit.ages[-1]), -1].sum()
    gain = _USUAL_CHANGE + (
        _CHANCE_CHANGE / np.sqrt(max(deaths, 1)) if fit.surface.counted else _USUAL_CHANGE
    )
    cause = "incomplete deaths" if shocked > trend else "an error in the deaths"
    problem = (
        f"The excess takes period life expectancy at {_age(best.rates)} in {year} from {trend:.2f} to "
        f"{shocked:.2f}. Check projection.excess, and the last year's data for {cause}."
    )
    return Check(
        fit.population, fit.sex, "excess", shocked - trend, (-_LARGEST_EXCESS, gain), "fail", problem
    )


def check_generation(fit: Fit, rates: Rates, year: int) -> Check:
    """One generation can fare badly while every period passes."""
    age, (period,) = _age(rates), _period(rates.between(year, year))
    cohort = _cohort(rates, age, year)
    problem = (
        f"those aged {age} are projected to live {'less long' if cohort < period else 'far longer'} than at "
        "the rates of the valuation year. A cohort effect, an excess or a shock in the trend can do that: "
        "compare with lee_carter and data.shock_years. It is:"
    )
    detail = f"{cohort:.2f} years against {period:.2f}"
    return Check(
        fit.population, fit.sex, "cohort_less_period", cohort - period, _COHORT_GAIN, "warn", problem, detail
    )


def check_finishing(fit: Fit, best: BestEstimate, year: int, smoothing: str | None) -> Iterator[Check]:
    """How much of the answer comes from closing and smoothing, and not from the model."""
    now, age = best.rates.between(year, year).single(), _age(best.rates)
    top = int(now.ages[-1])
    forces = now.forces()[age - fit.ages[0] :]
    beyond = 1 - life_table.life_expectancy(forces[: top + 1 - age]) / life_table.life_expectancy(forces)
    problem = (
        f"the data end at age {top}, and a curve drawn through their last ages decides much of life "
        f"expectancy at {age}. That can overstate it by a year or more. Let data.ages run to 90, from data "
        "that do. The share lived at higher ages is:"
    )
    share = float(beyond[0])
    yield Check(
        fit.population,
        fit.sex,
        "closing",
        share,
        (-np.inf, _MOST_CLOSED_SHARE),
        "warn",
        problem,
        f"{share:.0%}",
    )
    if smoothing:
        smooth, raw = (_cohort(rates, age, year) for rates in (best.rates, best.unsmoothed))
        problem = (
            f"the {smoothing} curve does not follow these rates, and moves cohort life expectancy at {age}. "
            "Remove projection.smoothing, or use a law that suits the ages. It moves by:"
        )
        detail, bounds = f"{smooth - raw:+z.2f} years, from {raw:.2f}", (-_MOST_SMOOTHING, _MOST_SMOOTHING)
        yield Check(fit.population, fit.sex, "smoothing", smooth - raw, bounds, "warn", problem, detail)


def check_band(fit: Fit, rates: Rates, age: int, year: int, lives: Floats) -> Iterator[Check]:
    """`lives` are the cohort life expectancies of the paths."""
    if len(lives) < _FEWEST_PATHS:
        return
    best, who = _cohort(rates, age, year), (fit.population, fit.sex)
    lowest, low, median, high, highest = quantiles(lives[None], [0.025, 0.25, 0.5, 0.75, 0.975])[0]
    problem = (
        "the best estimate lies outside the middle half of its own paths, which an unstable process causes. "
        "Use the model's default dynamics, and for li_lee dynamics.stationary = true. It is:"
    )
    detail = f"cohort e{age} {best:.2f}, against a median of {median:.2f}"
    yield Check(*who, f"best_estimate_e{age}", best, (low, high), "warn", problem, detail)
    width, band = highest - lowest, f"cohort e{age} {lowest:.2f} to {highest:.2f}"
    narrowest, widest = (
        _NARROWEST * min(best, 25),
        float(np.interp(age, list(_WIDEST), list(_WIDEST.values()))),
    )
    problem = (
        "the 95% band has collapsed: no projection is that certain. Use the model's default dynamics, or "
        'projection.uncertainty = "full". It is:'
    )
    if width > narrowest:
        problem = (
            "the 95% band is too wide to mean anything. The usual causes are a shock that data.shock_years "
            "does not name, a short dynamics.lookback, and a process other than the model's default. It is:"
        )
    yield Check(*who, f"band_e{age}", width, (narrowest, widest), "warn", problem, band)
