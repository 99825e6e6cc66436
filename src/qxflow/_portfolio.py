"""The Python API's calls on a portfolio. They need no study, Prefect or national data."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from datetime import date
from pathlib import Path
from typing import Any, TypeAlias, TypedDict, Unpack

import pandas as pd

from qxflow._errors import suggest
from qxflow.models.remarks import Remark, sentences
from qxflow.stages.analyses.standalone import exposure_of, on_tables, stresses_of

Table: TypeAlias = pd.DataFrame | str | Path | Mapping[str, Any]


class ValueKeywords(TypedDict, total=False):
    """The keywords that `stress` shares with `value`."""

    long_term: Mapping[str, Any] | None
    loads: Mapping[int, float] | None
    spouse_table: Table | None
    widow_table: Table | None
    interest_deferment: float | None
    ages: str
    date: date | str | None
    lapse: float | Sequence[float] | None
    spouses: Mapping[str, float] | None
    inflation: float | Table | None


def _warn(remarks: Iterable[Remark]) -> None:
    for doubt in sentences(remarks, warning=True):
        warnings.warn(doubt, stacklevel=3)


def value(
    points: Table,
    table: Table,
    scale: Table | None = None,
    base_year: int | None = None,
    year: int = 2025,
    interest: float | Table = 0.03,
    within_year: str = "constant_force",
    *,
    long_term: Mapping[str, Any] | None = None,
    loads: Mapping[int, float] | None = None,
    spouse_table: Table | None = None,
    widow_table: Table | None = None,
    interest_deferment: float | None = None,
    ages: str = "exact",
    date: date | str | None = None,
    lapse: float | Sequence[float] | None = None,
    spouses: Mapping[str, float] | None = None,
    inflation: float | Table | None = None,
) -> pd.DataFrame:
    """Value annuities and assurances on a base table times a scale. Returns the points with a `value`.

    A table is a DataFrame, a path, or a mapping of `path` and hints. Doubts are Python warnings.

    Args:
        points: With `sex`, and `age` or `birth_date`. The manual's page on portfolios lists the rest.
        table: With `sex`, `age` and `qx`, or a mapping of such tables by sex.
        scale: With `sex`, `age`, `year` and `improvement`, or a mapping by sex. Default: no improvement.
        base_year: The table's year. A scale needs it.
        year: The value is on 1 January of this year.
        interest: A yearly rate, or a table of `term` and `spot`.
        within_year: "constant_force", "uniform" or "woolhouse".
        long_term: Replace the scale after a year, as the study key `basis.long_term` does.
        loads: By year, a share to add to q from then on.
        spouse_table: For spouses. Default: `table`.
        widow_table: For spouses after the member's death. Default: `spouse_table`.
        interest_deferment: The rate until a point's first payment. Default: `interest`.
        ages: "exact", or "last_birthday" to add half a year to whole ages.
        date: The valuation date, in place of 1 January of `year`.
        lapse: For assurances, the share that lapses in each policy year. The last goes on.
        spouses: A rule for those that the points do not give, such as `{"married": 0.8, "younger": 3}`.
        inflation: The increases of annuities without an `indexation`: a rate, or `curve`, `floor` and `cap`.

    Example:
        >>> table = pd.DataFrame({"age": [98, 99, 100], "qx": [0.5, 0.5, 1.0]})
        >>> points = pd.DataFrame({"sex": ["female"], "age": [98], "amount": [1000]})
        >>> qxflow.value(points, table, interest=0).value.tolist()
        [1750.0]
    """
    valuation = on_tables(
        points, year, interest, table=table, scale=scale, base_year=base_year, within_year=within_year,
        long_term=long_term, loads=loads, spouse_table=spouse_table, widow_table=widow_table,
        interest_deferment=interest_deferment, ages=ages, date=date, lapse=lapse, spouses=spouses,
        inflation=inflation,
    )  # fmt: skip
    values = valuation.book.value().values
    _warn(valuation.remarks)
    return (points if isinstance(points, pd.DataFrame) else valuation.points()).assign(value=values)


def stress(
    points: Table,
    table: Table,
    scale: Table | None = None,
    base_year: int | None = None,
    year: int = 2025,
    interest: float | Table = 0.03,
    within_year: str = "constant_force",
    *,
    stresses: Sequence[str | Mapping[str, Any]] = ("solvency2", "ias19"),
    **keywords: Unpack[ValueKeywords],
) -> pd.DataFrame:
    """Give the total value under each stress, and its change, as a run's table `stresses` does.

    Args:
        points: As for `value`.
        table: As for `value`.
        scale: As for `value`.
        base_year: As for `value`.
        year: As for `value`.
        interest: As for `value`.
        within_year: As for `value`.
        stresses: "solvency2", "ias19", any one of their stresses, or a mapping with a `name` and the changes
            `mortality` (within `sex`, `ages` and `years`), `age_rating`, `interest` and `indexation`.
        keywords: The other keywords of `value`.

    Example:
        >>> table = pd.DataFrame({"age": [98, 99, 100], "qx": [0.5, 0.5, 1.0]})
        >>> points = pd.DataFrame({"sex": ["female"], "age": [98], "amount": [1000]})
        >>> qxflow.stress(points, table, interest=0, stresses=["longevity"]).change.round(6).tolist()
        [210.0]
    """
    for name in keywords.keys() - ValueKeywords.__annotations__.keys():
        raise TypeError(f"stress() has no keyword {name!r}. {suggest(name, ValueKeywords.__annotations__)}")
    valuation = on_tables(
        points,
        year,
        interest,
        table=table,
        scale=scale,
        base_year=base_year,
        within_year=within_year,
        **keywords,
    )
    found = stresses_of(valuation, stresses).to_pandas()
    _warn(valuation.remarks)
    return found


def exposure(
    records: Table,
    first_day: date | str,
    last_day: date | str,
    *,
    exit: str = "last_day_in",
    factors: Sequence[str] = (),
) -> pd.DataFrame:
    """Count deaths and exposure to the day, with a row per sex, calendar year and age last birthday.

    Args:
        records: With `sex`, `birth_date`, `entry_date`, `exit_date`, `status` and perhaps `amount`.
        first_day: Of the study, as a date or as "2015-01-01".
        last_day: Of the study. It is included.
        exit: What an exit date is: "last_day_in" or "first_day_out".
        factors: Columns to split the rows by.

    Example:
        >>> life = {"sex": "male", "birth_date": "1950-07-01", "entry_date": "2015-01-01"}
        >>> records = pd.DataFrame([life | {"exit_date": "2020-07-10", "status": "dead"}])
        >>> qxflow.exposure(records, "2020-01-01", "2020-12-31")[["age", "deaths", "days"]].values.tolist()
        [[69, 0, 182], [70, 1, 10]]
    """
    cells, findings = exposure_of(records, first_day, last_day, exit=exit, factors=factors)
    _warn(finding.remark() for finding in findings)
    return cells.astype({name: int for name in ("deaths", "days") if name in cells})
