"""What later data say about an earlier run: revised cells, and actual against expected deaths."""

from collections.abc import Iterator, Mapping

import numpy as np
import pyarrow as pa

from qxflow.data_contracts.inputs.cells import AGE_SLOTS, Cells, Dataset, find
from qxflow.data_contracts.outputs.tables import build, from_rows, join
from qxflow.data_contracts.study.resolved import ScopedStudy
from qxflow.store.manifest import last_years
from qxflow.store.record import Record


def _pairs(study: ScopedStudy, later: Dataset) -> Iterator[tuple[str, str, str, Cells]]:
    """Each earlier population's name, its later name, a sex, and the later cells."""
    for population in study.data.populations:
        name = str(later.find(population, study.data.aliases))
        for sex in study.data.sexes:
            if (name, sex) in later.cells:
                yield population, name, sex, later.cells[name, sex]


def revisions(study: ScopedStudy, earlier: Dataset, later: Dataset) -> pa.Table:
    """Observed cells of the earlier window whose values differ in the later data."""
    parts, last = [], max(study.data.years[1], study.target_years[1])
    for population, name, sex, new in _pairs(study, later):
        old = earlier.cells[population, sex]
        places, found = find(new.keys, old.keys)
        found &= (old.ages >= study.data.ages[0]) & (old.ages <= study.data.ages[1])
        found &= (old.years >= study.data.years[0]) & (old.years <= last) & ~old.provisional
        for measure in ("deaths", "exposure", "mx", "qx"):
            if measure in old.values and measure in new.values:
                before, after = old.values[measure], new.values[measure][places]
                moved = found & (np.abs(after - before) > 0)
                cells = {
                    "year": old.years[moved],
                    "age": old.ages[moved],
                    "before": before[moved],
                    "after": after[moved],
                }
                parts.append(build("revisions", population=name, sex=sex, measure=measure, **cells))
    return join("revisions", parts)


def new_experience(
    study: ScopedStudy, record: Record, later_ends: Mapping[str, int], later: Dataset
) -> pa.Table:
    """Deaths in the years that the later run adds, against the earlier run's best estimate."""
    rates, rows = record.frame("rates"), []
    rates, ends = rates[rates.age <= study.data.ages[1]], last_years(record.manifest)
    for population, name, sex, cells in _pairs(study, later):
        if not {"deaths", "exposure"} <= cells.values.keys():
            continue
        added = rates.year.between(ends[population] + 1, later_ends.get(name, 0))
        for year, in_year in rates[added & (rates.population == population) & (rates.sex == sex)].groupby(
            "year"
        ):
            places, found = find(cells.keys, (in_year.year * AGE_SLOTS + in_year.age).to_numpy())
            deaths, expected = (
                cells.values["deaths"][places],
                cells.values["exposure"][places] * in_year.mx.to_numpy(),
            )
            if (known := found & np.isfinite(deaths + expected)).any():
                actual, total = deaths[known].sum(), expected[known].sum()
                rows.append(
                    {
                        "population": name,
                        "sex": sex,
                        "year": year,
                        "actual": actual,
                        "expected": total,
                        "ratio": actual / total,
                    }
                    | ({"provisional": bool(cells.provisional[places].any())} if later.weekly else {})
                )
    return from_rows("experience", rows)
