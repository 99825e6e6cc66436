"""A book's liabilities and cash flows, by segment, sex and age."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from qxflow.data_contracts.outputs.tables import Tables, build, join
from qxflow.data_contracts.study.portfolio import Reach
from qxflow.models.arrays import Floats
from qxflow.models.portfolio.along_paths import Sensitivity
from qxflow.models.portfolio.points import SEXES
from qxflow.stages.portfolio.basis import with_shares
from qxflow.stages.portfolio.book import Book

BAND_YEARS = 5
# Solvency II's, as a share of q.
LONGEVITY_SHOCK = -0.2


@dataclass(frozen=True)
class Liabilities:
    """The tables, and each point's value on the basis and under the longevity shock."""

    tables: Tables
    values: Floats
    shocked: Floats


def liabilities_of(
    book: Book, population: str, sensitivities: Mapping[str, Sensitivity] | None = None
) -> Liabilities:
    """Value a book. Each segment's sensitivity, if it has one, gathers its weights on the way."""
    stressed = book.on(with_shares(book.rates, [(LONGEVITY_SHOCK, Reach())]))
    values, shocked = np.zeros((2, len(book.points)))
    by_band, flows = list[pa.Table](), list[pa.Table]()
    for segment, in_segment in book.parts():
        for code, sex in enumerate(SEXES):
            if not (chosen := in_segment & (book.points.sex == code)).any():
                continue
            valued = book.value(chosen, (sensitivities or {}).get(segment))
            values[chosen], shocked[chosen] = valued.values, stressed.value(chosen).values
            who = {"population": population, "sex": sex, "segment": segment}
            ages = (book.points.age - book.members.older)[chosen]
            bands, places = np.unique(ages // BAND_YEARS * BAND_YEARS, return_inverse=True)
            columns = (book.members.counts[chosen], book.points.amount[chosen], valued.values, valued.timed)
            counts, amount, value, timed = (np.bincount(places, column) for column in columns)
            by_band.append(
                build(
                    "liabilities",
                    **who,
                    age_band=np.array([f"{band:.0f}-{band + BAND_YEARS - 1:.0f}" for band in bands]),
                    members=counts.round(6),
                    amount=amount,
                    value=value,
                    duration=timed / np.where(value != 0, value, np.nan),
                    shocked_value=np.bincount(places, shocked[chosen]),
                )
            )
            years = np.arange(np.flatnonzero(valued.payments).max(initial=0) + 1)
            paid = {"amount": valued.payments[years], "present_value": valued.present[years]}
            flows.append(build("cash_flows", **who, year=int(book.tables.when) + years, **paid))
    tables = {"liabilities": join("liabilities", by_band), "cash_flows": join("cash_flows", flows)}
    return Liabilities(tables, values, shocked)
