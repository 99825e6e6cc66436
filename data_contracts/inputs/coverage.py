"""What the data hold, and the populations, sexes, ages and years a study gets by default."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from qxflow._errors import DataError, listing, spans, suggest
from qxflow.data_contracts.inputs.cells import PROVISIONAL, SEXES, Cells, Dataset
from qxflow.data_contracts.inputs.findings import Finding, info, warning
from qxflow.data_contracts.inputs.window import REQUIRED, Basis
from qxflow.data_contracts.populations import is_aggregate
from qxflow.data_contracts.study.sections import DataSection
from qxflow.models.arrays import Flags

OLDEST_DEFAULT_AGE = 90
MOST_DEFAULT_YEARS = 50
FEWEST_YEARS = 4
_STALE_YEARS = 5

Members = Mapping[tuple[str, str], Cells]


def describe(dataset: Dataset) -> list[dict[str, Any]]:
    rows = []
    for (population, sex), cells in dataset.cells.items():
        measures = [name for name in cells.values if name != PROVISIONAL]
        known = np.logical_or.reduce([np.isfinite(cells.values[name]) for name in measures])
        ages = f"{cells.ages.min()}-{cells.ages.max()}{'+' if cells.widths[cells.ages.argmax()] == 0 else ''}"
        grouped = " in groups" if cells.widths.max() > 1 else ""
        years = spans(np.unique(cells.years[known]))
        years += (
            f", provisional in {spans(cells.years[cells.provisional])}" if cells.provisional.any() else ""
        )
        rows.append(
            {
                "population": population,
                "sex": sex,
                "years": years,
                "ages": ages + grouped,
                "values": measures,
            }
        )
    return rows


def choose_members(dataset: Dataset, data: DataSection, findings: list[Finding]) -> Members:
    """By population, then sex. A study that names its populations has read only those."""
    populations = list(data.populations or dataset.populations)
    totals = [name for name in populations if is_aggregate(name)]
    if not data.populations and 0 < len(totals) < len(populations):
        findings.append(info("window", f"Left out {listing(totals)}, as totals of other populations."))
        populations = [name for name in populations if name not in totals]
    shared = [sex for sex in SEXES if all((population, sex) in dataset.cells for population in populations)]
    sexes = [
        sex for sex in SEXES if sex in (data.sexes or [sex for sex in shared if sex != "total"] or shared)
    ]
    for population in populations:
        own = [sex for sex in SEXES if (population, sex) in dataset.cells]
        if not sexes or not set(sexes) <= set(own):
            raise DataError(
                f"{population} has data for {listing(own)} only. Choose sexes that all populations have with "
                "data.sexes, or leave it out of data.populations."
            )
        if not data.sexes and (dropped := [sex for sex in own if sex not in [*sexes, "total"]]):
            findings.append(
                warning(
                    "window", f"{listing(dropped)} was left out: not every population has it.", population
                )
            )
    return {(population, sex): dataset.cells[population, sex] for population in populations for sex in sexes}


def choose_basis(members: Members, logit: bool) -> Basis:
    order: tuple[Basis, ...] = ("counts", "qx", "mx") if logit else ("counts", "mx", "qx")
    for basis in order:
        if all(name in cells.values for cells in members.values() for name in REQUIRED[basis]):
            return basis
    held = {" ".join(member): listing(list(cells.values)) for member, cells in members.items()}
    lacking = [f"{name} has {values}" for name, values in held.items() if "deaths, exposure" not in values]
    raise DataError(
        "Every population needs deaths and exposure, or all need rates, but "
        f"{listing(lacking or list(held))}. Add the missing file to data.sources: populations on 1 January "
        "serve as exposure, if they are given for the same sexes as data.sexes. If two names above are one "
        "population, join them with data.aliases or the source hint population."
    )


def _complete(cells: Cells, basis: Basis) -> Flags:
    return np.logical_and.reduce([np.isfinite(cells.values[name]) for name in REQUIRED[basis]])


def choose_ages(
    members: Members, basis: Basis, wanted: tuple[int, int] | None, findings: list[Finding]
) -> tuple[int, int]:
    ranges = {}
    for (population, _), cells in members.items():
        usable = _complete(cells, basis) & ((cells.widths > 0) | (cells.ages >= 100))
        if basis == "qx" and (cells.values["qx"][cells.ages == cells.ages.max()] == 1).all():
            usable &= cells.ages < cells.ages.max()  # a life table's closing row
        if not usable.any():
            raise DataError(
                f"{population} has no cell with {' and '.join(REQUIRED[basis])}. Check that its files cover "
                "the same years."
            )
        ages = cells.ages[usable]
        ranges[population] = (
            int(ages.min()),
            int(ages.max()),
            int((ages + np.maximum(cells.widths[usable], 1)).max()) - 1,
        )
    first, last = max(low for low, _, _ in ranges.values()), min(high for _, high, _ in ranges.values())
    if wanted:
        for population, (low, high, end) in ranges.items():
            if wanted[0] < low or wanted[1] > end or wanted[0] > high:
                raise DataError(
                    f"data.ages is {wanted[0]}-{wanted[1]}, but {population} has ages {low}-{end} only, an "
                    f"open group below 100 aside. Set ages = [{first}, {last}] or narrower."
                )
        return wanted
    if first > last:
        raise DataError("The populations have no ages in common. Choose among them with data.populations.")
    chosen = (first, last if first >= OLDEST_DEFAULT_AGE else min(last, OLDEST_DEFAULT_AGE))
    if len({(low, min(high, max(OLDEST_DEFAULT_AGE, last))) for low, high, _ in ranges.values()}) > 1:
        findings.append(
            warning(
                "window", f"Only ages {chosen[0]}-{chosen[1]} are in every population, so those were used."
            )
        )
    return chosen


def years_held(members: Members, basis: Basis, ages: tuple[int, int]) -> dict[str, set[int]]:
    """Per population, the years in which each of its sexes has some cell at those ages."""
    held: dict[str, set[int]] = {}
    for (population, _), cells in members.items():
        inside = _complete(cells, basis) & (cells.ages >= ages[0]) & (cells.ages <= ages[1])
        years = set(np.flatnonzero(np.bincount(cells.years[inside])).tolist())
        held[population] = held.get(population, years) & years
    return held


def with_ragged_ends(held: Mapping[str, set[int]]) -> dict[str, set[int]]:
    """As if each population went on to the newest year of any."""
    newest = max(max(years, default=0) for years in held.values())
    return {
        name: years | set(range(max(years, default=newest) + 1, newest + 1)) for name, years in held.items()
    }


def own_last_years(
    held: Mapping[str, set[int]], years: tuple[int, int], findings: list[Finding]
) -> dict[str, int]:
    """Where each population's data end, for a window in which each keeps its own last year."""
    ends = {name: max(own) for name, own in held.items()}
    for name, end in ends.items():
        if end - years[0] + 1 < FEWEST_YEARS:
            raise DataError(
                f"{name}'s data end in {end}, and the window is {years[0]}-{years[1]}. Leave it out of "
                "data.populations, or start data.years earlier."
            )
        if years[1] - end > _STALE_YEARS:
            text = (
                f"The data end in {end}, {years[1] - end} years before the newest. The years between are "
                "projected."
            )
            findings.append(warning("window", text, name))
    if early := [f"{name} {end}" for name, end in ends.items() if end < years[1]]:
        findings.append(
            info(
                "window", f"Each population keeps its own last year. Before {years[1]}: {listing(early, 40)}."
            )
        )
    return ends


def choose_years(held: Mapping[str, set[int]], data: DataSection, findings: list[Finding]) -> tuple[int, int]:
    for name, years in held.items():
        if len(years) > 1 and np.diff(sorted(years)).min() > 1:
            raise DataError(
                f"{name} has data for {spans(sorted(years))} only. A projection needs single, consecutive "
                "years: get the yearly table."
            )
    if data.years:
        require_years("data.years", data.years, held, list(held))
        first, last = data.years
    else:
        first, last = _latest_run(held, data, findings)
    if data.lookback:
        if data.lookback > last - first + 1:
            raise DataError(
                f"The lookback is {data.lookback} years, but the window {first}-{last} has only "
                f"{last - first + 1}. Shorten the lookback, or widen data.years."
            )
        first = last - data.lookback + 1
    if last - first + 1 < FEWEST_YEARS:
        raise DataError(
            f"The window {first}-{last} is too short: the minimum is {FEWEST_YEARS} years, and most "
            "dynamics need more. Widen data.years or raise the lookback."
        )
    return first, last


def _latest_run(held: Mapping[str, set[int]], data: DataSection, findings: list[Finding]) -> tuple[int, int]:
    common = set.intersection(*held.values())
    if not common:
        covered = listing([f"{name} {spans(years)}" for name, years in held.items()])
        raise DataError(
            f"The populations have no year in common: {covered}. Choose among them with data.populations."
        )
    # A year that the study excludes need not be there.
    excused = {
        y for e in data.exclude or () if e.years and not e.ages for y in range(e.years[0], e.years[1] + 1)
    }
    first = last = max(common)
    while last - first + 1 < (data.lookback or MOST_DEFAULT_YEARS) and first > min(common):
        if first - 1 not in common | excused:
            lacking = listing([name for name, years in held.items() if first - 1 not in years])
            text = f"The window starts in {first} because {lacking} has no data for {first - 1}."
            findings.append(
                warning("window", f"{text} To reach back further, add that year to data.exclude.")
            )
            break
        first -= 1
    if later := [f"{name} ({max(years)})" for name, years in held.items() if max(years) > last]:
        findings.append(
            info(
                "window",
                f"The window ends in {last}, which all populations have. Later data: {listing(later)}. "
                "To use them, set data.newest = true.",
            )
        )
    return first, last


def require_years(
    key: str, wanted: tuple[int, int], held: Mapping[str, set[int]], populations: Sequence[str]
) -> None:
    for population in populations:
        years = held[population]
        if not years or wanted[0] < min(years) or wanted[1] > max(years):
            raise DataError(
                f"{key} is {wanted[0]}-{wanted[1]}, but {population} has data for "
                f"{spans(years) or 'no year'}. Change {key}, add a source with the missing years, or leave "
                f"{population} out."
            )


def choose_among(
    key: str, names: Sequence[str], dataset: Dataset, allowed: Sequence[str], data: DataSection
) -> list[str]:
    """Those of `allowed` that go by these names, in the order of `allowed`."""
    found = [dataset.find(name, data.aliases) for name in names]
    for name, population in zip(names, found, strict=True):
        if population not in allowed:
            raise DataError(f"{key}: {name!r} is not among the study's populations. {suggest(name, allowed)}")
    return [population for population in allowed if population in found]
