"""Random points with every column, and their values as a plain sum, one life and one year at a time."""

import numpy as np
import pandas as pd

AGES = np.arange(121)
ULTIMATE = {
    sex: np.r_[np.minimum(level * np.exp(0.1 * AGES[:-1]), 0.6), 1]
    for sex, level in (("male", 2e-5), ("female", 1.2e-5))
}
SELECT = (0.5, 0.7, 0.9)
IMPROVEMENT = np.interp(AGES, [80, 115], [0.015, 0])
BASE_YEAR, INTEREST, LAPSES = 2020, 0.03, [0.1, 0.08, 0.05]
TABLE = pd.concat(pd.DataFrame({"sex": sex, "age": AGES, "qx": qx}) for sex, qx in ULTIMATE.items())
SCALE = pd.DataFrame({"age": AGES, "improvement": IMPROVEMENT})


def select_table(sex):
    """By issue age, with the ultimate rate of the age that follows the select period."""
    issued, period = AGES[: -len(SELECT)], len(SELECT)
    rates = {str(year + 1): share * ULTIMATE[sex][issued + year] for year, share in enumerate(SELECT)}
    last = {"ultimate": ULTIMATE[sex][period:], "attained age": issued + period}
    return pd.DataFrame({"issue age": issued, **rates, **last})


def random_points(seed, count=14):
    random = np.random.default_rng(seed)

    def pick(*choices):
        return random.choice(choices, count)

    product = pick("annuity", "annuity", "term_assurance", "endowment", "pure_endowment")
    annuity, age = product == "annuity", random.integers(30, 90, count)
    start_age = np.where(annuity, pick(0, 67), 0)
    return pd.DataFrame(
        {
            "sex": pick("male", "female"),
            "age": age,
            "product": product,
            "amount": random.integers(100, 999, count),
            "count": pick(1, 1, 3),
            "start_age": start_age,
            "term": np.where(annuity, pick(20, 130), pick(5, 20)),
            "duration": pick(0, 1, 2, 7),
            "multiplier": pick(1, 0.8, 2.5),
            "age_rating": pick(0, -2, 3),
            "indexation": annuity * pick(0, 0.02),
            "revaluation": annuity * pick(0, 0.025),
            "reversion": annuity * pick(0, 0.6),
            "married": pick(1, 0.8),
            "reversion_from": pick("start_age", "death"),
            "spouse_sex": pick("male", "female"),
            "spouse_age": random.integers(30, 90, count),
            "premium": np.where(annuity & (start_age <= age), 0, pick(0, 12)),
        }
    )


def rates_met(sex, age, when, duration=99, multiplier=1, rating=0):
    rates = []
    for year in range(200):
        rated = age + year + rating
        share = SELECT[duration + year] if duration + year < len(SELECT) else 1
        factor = (1 - IMPROVEMENT[min(age + year, 120)]) ** (when + year - BASE_YEAR)
        rates.append(1 if rated >= 120 else min(multiplier * share * ULTIMATE[sex][rated] * factor, 1))
    return np.array(rates)


def plain_sum(point, when, rises=None):
    """Yearly in advance. `rises` are each year's increase, for a point whose own is not stated."""
    rates = rates_met(point.sex, point.age, when, point.duration, point.multiplier, point.age_rating)
    widow_rates = rates_met(point.spouse_sex, point.spouse_age, when)
    start = max(point.start_age - point.age, 0)
    alive = spouse = in_force = amount = 1.0
    total = 0.0
    for year in range(min(start + point.term, 199)):
        discount = (1 + INTEREST) ** -year
        if point.product == "annuity":
            widowed = point.reversion * point.married * (1 - alive) * spouse
            if year >= start:
                total += point.amount * amount * (alive + widowed) * discount
            else:
                total += point.amount * amount * widowed * discount * (point.reversion_from == "death")
                total -= point.premium * alive * discount
            rise = point.revaluation if year < start else point.indexation
            amount *= 1 + (rises[year] if np.isnan(rise) else rise)
        else:
            total -= point.premium * alive * in_force * discount
            if point.product != "pure_endowment":
                total += point.amount * alive * in_force * rates[year] * discount / (1 + INTEREST)
            in_force *= 1 - LAPSES[min(point.duration + year, len(LAPSES) - 1)]
        alive, spouse = alive * (1 - rates[year]), spouse * (1 - widow_rates[year])
    if point.product.endswith("endowment"):
        total += point.amount * alive * in_force * (1 + INTEREST) ** -point.term
    return total * point.count
