"""The studies that lie between two runs, each one step from the last."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qxflow.data_contracts.inputs.cells import PROVISIONAL, Cells, Dataset, find
from qxflow.data_contracts.study.resolved import ScopedStudy
from qxflow.data_contracts.study.rules import value_at
from qxflow.data_contracts.study.sections import DynamicsSection, ModelSection
from qxflow.families.registry import family_of
from qxflow.planning.model_keys import inapplicable_keys
from qxflow.planning.study import Study, changed
from qxflow.store.manifest import has_national_data, last_years
from qxflow.store.record import Record

_WINDOW = ("data.populations", "data.sexes", "data.ages", "data.years")
_TARGETS = ("model.targets", "model.target_years")
LONG_TERM_STEP = "long-term rate"


@dataclass(frozen=True)
class Side:
    record: Record
    dataset: Dataset

    @property
    def study(self) -> ScopedStudy:
        return ScopedStudy.model_validate(self.record.manifest["study"])

    @property
    def as_written(self) -> Study:
        """As written, but with the window and the model that it came to.

        Other defaults stay open, so that they follow the model and not the step in which they would be set.
        """
        written, resolved = Study.model_validate(self.record.manifest["study_as_given"]), self.study
        fixed = {key: value_at(resolved, key) for key in (*_WINDOW, *_TARGETS, "model.name")}
        idle = ("data.lookback", "outputs.capital_refits", "projection.uncertainty", "review.challenger")
        return changed(written, fixed | dict.fromkeys(idle))


@dataclass(frozen=True)
class Step:
    """`changes` are all those so far. They may not be a valid study until a later step."""

    label: str
    start: Study
    changes: Mapping[str, Any]
    dataset: Dataset

    def study(self) -> Study:
        return changed(self.start, self.changes)


def steps_between(before: Side, after: Side) -> Iterator[Step]:
    if not all(has_national_data(side.record.manifest) for side in (before, after)):
        sides = {"start": before, "national data": after}
        for label in list(sides)[
            : 1 + any(has_national_data(side.record.manifest) for side in sides.values())
        ]:
            yield Step(
                label, Study.model_validate(sides[label].record.manifest["study"]), {}, sides[label].dataset
            )
        return
    start, goal, old = before.as_written, after.as_written, last_years(before.record.manifest)
    newer = last_years(after.record.manifest)
    new = {
        name: newer.get(str(after.dataset.find(name, goal.data.aliases)), end) for name, end in old.items()
    }
    was_provisional, is_provisional = (_provisional_years(side, before) for side in (before, after))
    revised = _overlaid(before, after)

    def until(year: int, dataset: Dataset = revised) -> Dataset:
        """Where each population keeps its own last year, only the data can hold it to an earlier one."""
        ends = {name: max(end, min(year, new[name])) for name, end in old.items()}
        return _cut(dataset, ends) if start.data.newest else dataset

    changes: dict[str, Any] = {}
    yield Step("start", start, changes, before.dataset)
    waiting = set(was_provisional)
    yield Step(
        "revised data", start, changes, until(0, _overlaid(before, after, waiting) if waiting else revised)
    )
    for year in sorted({year for _, year in was_provisional}):
        of_year = {cell for cell in was_provisional if cell[1] == year}
        for label, taken in (
            (f"year {year} replaces its nowcast", of_year - is_provisional),
            (f"nowcast {year} revised", of_year & is_provisional),
        ):
            if taken:
                yield Step(
                    label, start, changes, until(0, _overlaid(before, after, waiting := waiting - taken))
                )
    first, group, target = before.study.data.years[0], before.study.data.years[1], before.study.target_years
    group_end, target_end = after.study.data.years[1], after.study.target_years[1]
    if goal.data.newest and not start.data.newest:  # the earlier study can take only the years that all have
        group_end = target_end = min(new.values())
    years = {*range(group + 1, group_end + 1), *range(target[1] + 1, target_end + 1)}
    if start.data.newest:
        years |= {year for name, end in old.items() for year in range(end + 1, new[name] + 1)}
    weights = start.data.year_weights or {}
    for year in sorted(years):
        own_end = max(target[1], min(year, target_end))
        changes = {"data.years": (first, own_end)}
        if start.model.target_years:
            changes = {
                "data.years": (first, max(group, min(year, group_end))),
                "model.target_years": (target[0], own_end),
            }
        # A new year comes at the weight that the later study gives it.
        wanted, present = (study.data.weight_of(year, max(years)) for study in (goal, start))
        if wanted != present and year > group:
            weights = weights | {year: wanted}
        changes |= {"data.year_weights": weights or None}
        coming = {name for name, end in old.items() if end < year <= new[name]}
        made = {name for name in coming if (name, year) in is_provisional}
        if made and made != coming and start.data.newest:
            ends = {name: max(end, min(year - (name in made), new[name])) for name, end in old.items()}
            yield Step(f"year {year}", start, changes, _cut(revised, ends))
        yield Step(f"nowcast {year}" if made else f"year {year}", start, changes, until(year))

    later = replace(after.dataset, jump_off=before.dataset.jump_off, excess=before.dataset.excess)
    window = [*_WINDOW, "data.sources", "data.aliases", "data.newest", "nowcast"]
    changes = changes | {key: value_at(goal, key) for key in window}
    changes |= {key: value_at(goal, key) for key in _TARGETS if value_at(start, key)}
    yield Step("window", start, changes, later)

    lapsed = list(inapplicable_keys(start, family_of(after.study.model.name, start.model.estimator)))
    if start.model.name != goal.model.name and start.dynamics.pinned != goal.dynamics.pinned:
        lapsed.append("dynamics.pinned")
    model = [f"model.{key}" for key in ModelSection.model_fields if key != "trend_end"]
    changes = changes | dict.fromkeys(lapsed) | {key: value_at(goal, key) for key in model}
    yield Step("model", start, changes, later)

    dynamics = [f"dynamics.{key}" for key in DynamicsSection.model_fields]
    changes = changes | {key: value_at(goal, key) for key in dynamics}
    yield Step("dynamics", start, changes, later)
    if start.projection.long_term != goal.projection.long_term and "projection.long_term" not in lapsed:
        yield Step(
            LONG_TERM_STEP, start, changes | {"projection.long_term": goal.projection.long_term}, later
        )
    yield Step("other settings", goal, {}, after.dataset)


def _cut(dataset: Dataset, ends: Mapping[str, int]) -> Dataset:
    cells = {
        (population, sex): held.only(held.years <= ends.get(population, held.years.max()))
        for (population, sex), held in dataset.cells.items()
    }
    return replace(dataset, cells=cells)


def _provisional_years(side: Side, named_as: Side) -> set[tuple[str, int]]:
    """Give each population and year that a nowcast made for a run, under the other run's names."""
    return {
        (name, year)
        for population, years in side.record.manifest.get("provisional_years", {}).items()
        if (name := named_as.dataset.find(population, side.study.data.aliases))
        for year in years
    }


def _overlaid(before: Side, after: Side, unchanged: Collection[tuple[str, int]] = ()) -> Dataset:
    """The later data under the earlier run's names.

    Cells that the later data lack keep their old values, as do those of an `unchanged` population and year.
    """
    cells = {}
    for (population, sex), old in before.dataset.cells.items():
        new = after.dataset.cells.get(
            (str(after.dataset.find(population, after.study.data.aliases)), sex), old
        )
        new = new.only(~np.isin(new.years, [year for name, year in unchanged if name == population]))
        keys = np.union1d(old.keys, new.keys)
        (old_places, in_old), (new_places, in_new) = find(old.keys, keys), find(new.keys, keys)
        values = {}
        for name, earlier in old.values.items():
            later = np.where(in_new, new.values[name][new_places], np.nan) if name in new.values else np.nan
            values[name] = np.where(np.isfinite(later), later, np.where(in_old, earlier[old_places], np.nan))
        values[PROVISIONAL] = 1.0 * np.where(in_new, new.provisional[new_places], old.provisional[old_places])
        cells[population, sex] = Cells(
            keys, np.where(in_new, new.widths[new_places], old.widths[old_places]), values, old.repeated
        )
    return replace(before.dataset, cells=cells)
