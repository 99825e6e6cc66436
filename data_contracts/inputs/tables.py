"""What a base table, an improvement scale and a yield curve must satisfy, in their numbers and in meaning."""

from collections.abc import Sequence

import numpy as np

from qxflow._errors import listing, spans
from qxflow.data_contracts.expectations import Between, Rule, never
from qxflow.data_contracts.inputs.findings import Finding
from qxflow.data_contracts.inputs.rules import Measures, judge
from qxflow.models.arrays import Flags, Floats, Ints
from qxflow.models.portfolio.basis import Grid

_NO_Q = "Check that it holds q, not survivors or chances of surviving, and check any hint per."
_PROBABILITIES = Rule(
    "table_probabilities",
    "qx",
    Between(0, 1),
    "Every q is between 0 and 1.",
    "q is outside 0 to 1 at age {ages}. {advice}",
)
TABLE_RULES = (
    never(
        "table_falls",
        "The table rises with age.",
        f"its rates fall with age, so they are no death probabilities. {_NO_Q}",
    ),
    Rule(
        "table_life_expectancy",
        "expectancy",
        Between(2, 42),
        "The table gives a possible life expectancy.",
        f"it gives a life expectancy at 65 of {{value:.1f}} years, which no population has. {_NO_Q}",
    ),
    never(
        "table_too_heavy",
        "The table's rates at working ages are possible.",
        f"most of its rates from age 20 to 60 are above a fifth, which no population has. {_NO_Q}",
    ),
    never(
        "table_ends_early",
        "The table has no q of 1 before its end.",
        "q is 1 at age {ages}, and lower after it. Nobody would outlive that age. Correct it.",
    ),
    Rule(
        "table_usual_life_expectancy",
        "any_expectancy",
        Between(5, 35),
        "The table gives a life expectancy at 65 between 5 and 35 years.",
        "it gives a life expectancy at 65 of {value:.1f} years. Check that this is meant.",
        "warning",
    ),
    never(
        "table_spikes",
        "No q of the table is far from those of both ages beside it.",
        "q at age {ages} is over five times, or under a fifth of, that at both ages beside it. Check for a "
        "slip.",
        "warning",
    ),
)
SELECT_RULES = (
    never(
        "select_apart",
        "The select rates lead into the ultimate ones.",
        "its last select rates are under a third, or over three times, the ultimate rates of the same age. "
        "Check the hint select_by, and that the ultimate rates are by attained age.",
    ),
    never(
        "select_unit",
        "The select rates of every duration are in the unit of the ultimate ones.",
        "the select rates of some duration are under a fiftieth, or over 20 times, the ultimate rates. "
        "Check the unit of each column.",
    ),
    never(
        "select_spikes",
        "No select rate is far from those of both ages beside it.",
        "a select rate at the attained age {ages} is over five times, or under a fifth of, that at both ages "
        "beside it. Check for a slip.",
        "warning",
    ),
)
SCALE_RULES = (
    never(
        "scale_too_large",
        "The scale holds yearly improvements.",
        "these are no yearly improvements, of which 0.015 is 1.5%. {advice}",
    ),
    never(
        "scale_negative",
        "Most of the scale's rates are improvements.",
        "most of its rates are negative, so mortality rises. A fall of 1.5% a year is 0.015. Check the sign.",
        "warning",
    ),
    never(
        "scale_tiny",
        "The scale's rates are of a usual size.",
        "all its rates are below 0.1% a year. A fall of 1.5% a year is 0.015. Check their unit.",
        "warning",
    ),
)
CURVE_RULES = (
    Rule(
        "curve_terms",
        "term",
        Between(0, 200),
        "Every term is in years.",
        "it is no term in years. Correct it.",
    ),
    Rule(
        "curve_rates",
        "spot",
        Between(-0.25, 0.25),
        "Every spot rate is between -25% and 25%.",
        "it is no yearly rate, of which 0.03 is 3%. {advice}",
    ),
    never("term:repeated", "No term is given twice.", "it is given twice. Keep one."),
    never(
        "spot:tiny",
        "The curve's rates are of a usual size.",
        "all rates are within 0.1% of zero. 3% is 0.03. Check their unit.",
        "warning",
    ),
)


def usual_q(age: float) -> float:
    """For an adult, to within a few times. That is enough to tell a unit."""
    return float(0.02 * np.exp(0.09 * (age - 70)))


def _unit_advice(values: Floats, most: float, per: float | None) -> str:
    """The hint that brings the values to a possible size, if one does and most of them need it."""
    sizes = np.abs(values[values != 0])
    fitting = (unit for unit in (100, 1000, 10_000, 100_000, 10**6) if sizes.max(initial=0) <= most * unit)
    if per or not len(sizes) or (sizes > most).mean() < 0.1 or not (unit := next(fitting, None)):
        return "Correct it, or the hint per." if per else "Correct it."
    return f"If it is {'in percent' if unit == 100 else f'per {unit:,}'}, give the hint per = {unit}."


def check_probabilities(name: str, ages: Ints, qx: Floats, per: float | None) -> list[Finding]:
    def describe(rule: Rule, rows: Ints) -> str:
        # The rate near 70 tells the unit of a table that stops early too.
        near_70 = np.median(qx[np.abs(ages - 70) == np.abs(ages - 70).min()])
        usual = usual_q(np.clip(70, ages.min(), ages.max()))
        rising = qx[ages > np.median(ages)].sum() >= 0.9 * qx[ages < np.median(ages)].sum()
        advice = _unit_advice(np.append(qx, near_70 / (4 * usual)), 1, per) if rising else _NO_Q
        return f"{name}: {rule.failure.format(ages=spans(ages[rows]), advice=advice)}"

    return judge([_PROBABILITIES], {"qx": qx}, describe)


def check_table(name: str, table: Grid) -> list[Finding]:
    """A table with one rate for all ages is a trial or a stress, and gets only the warning."""
    ages, qx = table.ages, table.values
    living = qx[(qx < 1).any(axis=1)]
    flat = not len(living) or np.ptp(living, axis=0).max() == 0
    expectancy = _expectancy_at_65(table)
    middle, working = np.median(qx, axis=1), (ages >= 20) & (ages <= 60)
    measures = {
        "table_falls": np.array([_falls(ages, middle)]),
        "expectancy": expectancy[:0] if flat else expectancy,
        "table_too_heavy": np.array([not flat and working.sum() > 9 and np.median(middle[working]) > 0.2]),
        "table_ends_early": (ages < 90) & (qx == 1).any(axis=1) & (ages < ages[-1]),
        "any_expectancy": expectancy,
        "table_spikes": _spikes(ages, qx),
    }

    def describe(rule: Rule, rows: Ints) -> str:
        values = measures[rule.column]
        where = spans(ages[rows]) if len(values) == len(ages) else ""
        return f"{name}: {rule.failure.format(ages=where, value=values[rows[0]])}"

    return judge(TABLE_RULES, measures, describe)


def _falls(ages: Ints, qx: Floats) -> bool:
    """Whether the oldest third of the adult ages has lower rates than the youngest third."""
    adult = qx[(ages >= 35) & (qx < 1)]
    if len(adult) < 15 or ages[-1] < 70:
        return False
    younger, _, older = map(np.mean, np.array_split(adult, 3))
    return bool(older < younger * (1 - 1e-9 if younger > 0.5 else 0.8))


def _expectancy_at_65(table: Grid) -> Floats:
    """For each of the table's years, if it runs from 65 to the end of life."""
    if table.ages[0] > 65 or table.ages[-1] <= 65 or not table.is_complete:
        return np.zeros(0)
    return 0.5 + np.cumprod(1 - table.values[table.ages >= 65][:-1], axis=0).sum(axis=0)


def _spikes(ages: Ints, qx: Floats, youngest: int = 50) -> Flags:
    """From 50, where even a small population's rates are steady, and short of the noise of the oldest."""
    found = np.zeros(len(ages), dtype=bool)
    low, high, between = np.minimum(qx[:-2], qx[2:]), np.maximum(qx[:-2], qx[2:]), qx[1:-1]
    found[1:-1] = ((low > 0) & ((between > 5 * high) | (between < low / 5))).any(axis=1)
    return found & (ages >= youngest) & (ages <= 100)


def check_select(name: str, last_shares: Floats, shares: Floats) -> list[Finding]:
    """`shares` (age, duration) are select over ultimate rates. `last_shares` are of the last duration."""
    ages = np.arange(len(shares))
    usual = np.array([np.nanmedian(column) for column in shares.T if not np.isnan(column).all()])
    measures = {
        "select_unit": np.array([((usual < 1 / 50) | (usual > 20)).any()]),
        "select_apart": np.array([len(last_shares) > 0 and not 1 / 3 < np.median(last_shares) < 3]),
        "select_spikes": _spikes(ages, shares, 20),
    }
    return judge(
        SELECT_RULES, measures, lambda rule, rows: f"{name}: {rule.failure.format(ages=spans(rows))}"
    )


def check_scale(name: str, rates: Floats, per: float | None) -> list[Finding]:
    sizes = np.abs(rates)
    measures = {
        "scale_too_large": np.array([rates.max() >= 1 or np.quantile(sizes, 0.75) > 0.1]),
        "scale_negative": np.array([np.quantile(rates, 0.75) < 0]),
        "scale_tiny": np.array([0 < sizes.max() < 0.001]),
    }
    advice = _unit_advice(rates, 0.2, per)
    if 0.9 < rates.min() < 1 and rates.max() < 1.05:
        advice = "They look like factors: give 1 less each, so 0.015 for 0.985."
    return judge(SCALE_RULES, measures, lambda rule, _: f"{name}: {rule.failure.format(advice=advice)}")


def check_curve(
    name: str, columns: Sequence[str], lines: Ints, terms: Floats, spots: Floats, per: float | None
) -> list[Finding]:
    """`columns` name those of the terms and of the rates."""
    _, places, counts = np.unique(terms, return_inverse=True, return_counts=True)
    measures: Measures = {
        "term": terms,
        "spot": spots,
        "term:repeated": counts[places] > 1,
        "spot:tiny": np.full(len(spots), 0 < np.abs(spots).max() < 0.001),
    }

    def describe(rule: Rule, rows: Ints) -> str:
        failure = rule.failure.format(advice=_unit_advice(spots, 0.25, per))
        return (
            f"{name}, line {listing(lines[rows].tolist())}, column {columns['spot' in rule.column]!r}: "
            f"{failure}"
        )

    return judge(CURVE_RULES, measures, describe)
