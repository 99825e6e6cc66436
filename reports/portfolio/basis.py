"""The headline figures and the table of the basis that a portfolio is valued on."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from qxflow.data_contracts.dates import date_in_words
from qxflow.data_contracts.outputs.groups import SEGMENT, is_main, is_rating_class
from qxflow.models.arrays import Floats
from qxflow.models.projection import life_table
from qxflow.reports.document import Section, Table, Tiles, measure_title, number
from qxflow.store.manifest import valuation_date, valuation_time, valuation_year
from qxflow.store.record import Record

_SHOWN_AGES = (45, 55, 65, 75, 85, 95)
_HEADLINE_AGE = 65
# A table that ends before this age gives no life expectancy.
_LEAST_LAST_AGE = 100
_MOST_TABLES = 4


def interest_of(record: Record) -> float | None:
    """Return the rate at which the portfolio is valued, or None for a yield curve."""
    study = record.manifest["study"]
    interest = study.get("valuation", {}).get("interest", study["outputs"]["interest"])
    return None if isinstance(interest, dict) else interest


def interest_in_words(record: Record) -> str:
    interest = interest_of(record)
    return "on the yield curve" if interest is None else f"at {interest:z.2%} interest"


def valuation_day(record: Record) -> str:
    return date_in_words(valuation_date(record.manifest))


def _cohort_forces(rates: pd.DataFrame, age: int, when: float) -> Floats | None:
    """With a share f of the year gone, q is q(t)^(1 - f) q(t + 1)^f, as in the valuation."""
    born, later = (
        rates[(rates.year - rates.age == int(when) + more - age) & (rates.age >= age)] for more in (0, 1)
    )
    if born.empty or born.age.iloc[0] != age or born.age.iloc[-1] < _LEAST_LAST_AGE:
        return None
    qx, gone = born.qx.to_numpy(), when % 1
    if gone and len(later) == len(born):
        qx = qx ** (1 - gone) * later.qx.to_numpy() ** gone
    with np.errstate(divide="ignore"):  # a q of 1
        return -np.log1p(-qx.clip(1e-300))


def cohort_life_expectancy(rates: pd.DataFrame, age: int, when: float) -> float | None:
    """Give it for those who have this age at that time, if one table's rows of `basis` reach so far."""
    forces = _cohort_forces(rates, age, when)
    return None if forces is None else float(life_table.life_expectancy(forces))


def _tiles(record: Record) -> Iterator[tuple[str, str, str, str]]:
    when, interest, basis = valuation_time(record.manifest), interest_of(record), record.frame("basis")
    main = [group for group in basis.group.unique() if is_main(group)]
    # The table of all members may serve few of them, so a segment's own is shown beside it.
    shown = basis[basis.group.isin(main[:_MOST_TABLES])]
    for (sex, group), rates in shown.groupby(["sex", "group"], sort=False):
        who = f"{sex}, {group.removeprefix(SEGMENT)}" if group else sex
        age = int(np.clip(_HEADLINE_AGE, rates.age.min(), rates.age.max()))
        if (forces := _cohort_forces(rates, age, when)) is None:
            (qx,) = rates.qx[(rates.age == age) & (rates.year == int(when))]
            yield f"q at {age}, {who}", number(qx, ".5f"), f"the table ends at {rates.age.max()}", ""
            continue
        classes = () if group else basis[basis.sex == sex].groupby("group")
        lives = [
            life
            for name, table in classes
            if is_rating_class(name) and (life := cohort_life_expectancy(table, age, when))
        ]
        yield (
            f"{measure_title('cohort_life_expectancy', age)}, {who}",
            number(life_table.life_expectancy(forces)),
            f"years; {min(lives):.2f} to {max(lives):.2f} by class" if len(lives) > 1 else "years",
            "",
        )
        if interest is not None and len(main) == 1:
            yield (
                f"{measure_title('annuity', age)}, {who}",
                number(life_table.annuity(forces, interest)),
                f"1 a year in advance, at {interest:z.2%}",
                "",
            )


def basis_card(record: Record) -> Iterator[Section]:
    if "basis" in record.names:
        yield Section(_title(record), [Tiles(list(_tiles(record)))], "wide")


def _title(record: Record) -> str:
    return f"The portfolio's basis in {valuation_year(record.manifest)}"


def basis_table(record: Record) -> Iterator[Table]:
    if "basis" not in record.names:
        return
    year, rows = valuation_year(record.manifest), []
    for (sex, group), rates in record.frame("basis").groupby(["sex", "group"], sort=False):
        now = rates[rates.year == year].set_index("age").qx
        probabilities = (number(now.get(age), ".5f") for age in _SHOWN_AGES)
        life = cohort_life_expectancy(rates, _HEADLINE_AGE, valuation_time(record.manifest))
        rows.append([sex, group or "all", *probabilities, number(life)])
    columns = ["Sex", "Class", *(f"q{age}" for age in _SHOWN_AGES), f"Cohort e{_HEADLINE_AGE}"]
    yield Table(_title(record), columns, rows, 2)
