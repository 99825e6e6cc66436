"""Data as read: the cells of each population and sex, and the files they came from."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from qxflow._errors import spans
from qxflow.data_contracts.expectations import Contract
from qxflow.data_contracts.inputs.control_totals import ControlTotals
from qxflow.data_contracts.inputs.findings import Finding
from qxflow.data_contracts.inputs.portfolio import Portfolio
from qxflow.data_contracts.inputs.weekly import NowcastYear
from qxflow.data_contracts.populations import population_key
from qxflow.models.arrays import Flags, Floats, Ints
from qxflow.models.nowcast.weeks import WeeklyDeaths

# A cell's key is year * AGE_SLOTS + age.
AGE_SLOTS = 256
SEXES = ("male", "female", "total")
# Among a cell's values, it is 1 where a nowcast made the cell.
PROVISIONAL = "provisional"


@dataclass(frozen=True)
class Cells:
    """One population and sex. `keys` are sorted and distinct; `repeated` are those a file gave again."""

    keys: Ints
    widths: Ints
    values: dict[str, Floats]
    repeated: Ints

    @property
    def years(self) -> Ints:
        return self.keys // AGE_SLOTS

    @property
    def ages(self) -> Ints:
        return self.keys % AGE_SLOTS

    @property
    def provisional(self) -> Flags:
        return self.values.get(PROVISIONAL, np.zeros(len(self.keys))) == 1

    def only(self, kept: Flags) -> "Cells":
        values = {name: column[kept] for name, column in self.values.items()}
        return Cells(self.keys[kept], self.widths[kept], values, self.repeated)


def name_cells(years: Ints, ages: Ints, most: int = 12) -> str:
    """Cells as '1990 age 3-5; 2001-2003 age 0'. Years with the same ages share an entry."""
    by_ages: dict[str, list[int]] = {}
    for year in np.unique(years):
        by_ages.setdefault(spans(ages[years == year]), []).append(int(year))
    entries = [f"{spans(found)} age {text}" for text, found in by_ages.items()]
    return "; ".join(entries[:most]) + (f"; and more, {len(years)} in all" if len(entries) > most else "")


def find(keys: Ints, wanted: Ints) -> tuple[Ints, Flags]:
    """Where each wanted key is among the sorted keys, and whether it is there at all."""
    if not len(keys):
        return np.zeros(len(wanted), dtype=np.int64), np.zeros(len(wanted), dtype=bool)
    places = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
    return places, keys[places] == wanted


@dataclass(frozen=True)
class Input:
    """A file that was used. `source` numbers the study's sources from 0; None is the jump-off file.

    A file of another `role` is named by its study key. `snapshot` is what the store keeps, as a path or as
    bytes, and `sha256` is of that. Of personal data it is a grouped copy.
    """

    source: int | None
    name: str
    snapshot: Path | bytes = field(repr=False)
    sha256: str
    size: int
    role: str | None = None
    original_sha256: str | None = None
    control_totals: tuple[ControlTotals, ...] = ()
    # Those that its reader applied. They stay in memory.
    contracts: tuple[Contract, ...] = ()


@dataclass(frozen=True)
class Dataset:
    cells: dict[tuple[str, str], Cells]
    inputs: tuple[Input, ...]
    findings: tuple[Finding, ...]
    synthetic: bool = False
    jump_off: "Dataset | None" = None
    # By sex, in log rates at the ages 0 to 120.
    excess: Mapping[str, Floats] | None = None
    portfolio: Portfolio | None = None
    # The name and the text of the file in data.expectations.
    user_suite: tuple[str, str] | None = None
    # By population and sex, each series of weekly deaths that could serve. Then what a nowcast made of them.
    weekly: Mapping[tuple[str, str], tuple[WeeklyDeaths, ...]] = field(default_factory=dict)
    nowcast_years: tuple[NowcastYear, ...] = ()
    nowcast_contracts: tuple[Contract, ...] = ()

    def observed(self) -> "Dataset":
        """Give the data without their provisional cells."""
        if not any(cells.provisional.any() for cells in self.cells.values()):
            return self
        observed = {key: cells.only(~cells.provisional) for key, cells in self.cells.items()}
        return replace(self, cells=observed, nowcast_years=(), nowcast_contracts=())

    @property
    def populations(self) -> list[str]:
        return list(dict.fromkeys(population for population, _ in self.cells))

    def find(self, name: str, aliases: Mapping[str, str] | None) -> str | None:
        """The population that goes by that name."""
        if name in self.populations:
            return name
        key = population_key(name, aliases)
        return next((known for known in self.populations if population_key(known, aliases) == key), None)
