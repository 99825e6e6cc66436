"""Lay blocks over each other, source by source, and derive what is missing."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from qxflow._errors import DataError, spans
from qxflow.data_contracts.inputs.cells import AGE_SLOTS, Cells, find, name_cells
from qxflow.data_contracts.inputs.findings import Finding, info, warning
from qxflow.models.arrays import Flags, Floats, Ints
from qxflow.sources.readers.blocks import Block

# Neighbouring generations differ by less than this over several years. Beyond 105 few are left to tell.
_OPEN_RATIO, _OPEN_FROM, _OPEN_UNTIL = 1.4, 65, 105


class Merger:
    """Gathers the blocks of one population and sex."""

    def __init__(self, population: str, sex: str) -> None:
        self.population, self.sex = population, sex
        self.layers: dict[str, tuple[int, Block]] = {}
        self.repeated: list[Ints] = [np.zeros(0, dtype=np.int64)]
        self.findings: list[Finding] = []

    def add(self, block: Block, source: int, top_up: bool) -> None:
        if not len(block.keys):
            return
        if not (np.diff(block.keys) > 0).all():
            block = block.only(np.argsort(block.keys, kind="stable"))
            again = np.diff(block.keys, prepend=-1) == 0
            self.repeated.append(block.keys[again])
            block = block.only(~again)
        if block.measure in self.layers:
            earlier_source, earlier = self.layers[block.measure]
            block = self._overlay(earlier, block, earlier_source == source, top_up)
        self.layers[block.measure] = (source, block)

    def _overlay(self, old: Block, new: Block, same_source: bool, top_up: bool) -> Block:
        places, shared = find(old.keys, new.keys)
        before = np.where(shared, old.values[places], np.nan)
        both = np.isfinite(before) & np.isfinite(new.values)
        unlike = both & (old.widths[places] != new.widths)
        if (unlike & (old.widths[places] * new.widths > 0)).any():
            raise self._different_groups(old, new)
        # Where one source closes with an open group and the other goes on, the single age is kept.
        wins = ~shared | (np.isfinite(new.values) & ~(both & top_up) & ~(unlike & (new.widths == 0)))
        differs = both & ~unlike & (before != new.values)
        if same_source and differs.any():
            raise DataError(
                f"{old.origin} and {new.origin} give different {new.measure} for {self.population} "
                f"{self.sex} ({self._name(new.keys[differs], 2)}). List them separately in data.sources; "
                "the later one wins."
            )
        self._report(new, wins & ~np.isfinite(before) & np.isfinite(new.values), both & wins)
        # Rounding, and HMD's sharing out of unknown ages, explain small gaps.
        slack = 0.0 if new.measure in ("mx", "qx") else 1.0
        if (apart := differs & (np.abs(new.values - before) > 0.005 * np.abs(before) + slack)).any():
            gap = np.max(np.abs(new.values - before)[apart] / np.maximum(before, new.values)[apart])
            text = (
                f"{new.origin} disagrees with an earlier source on {new.measure}, by up to {gap:.1%}. The "
                f"{'earlier' if top_up else 'later'} source was used; the hint top_up chooses."
            )
            cells = self._name(new.keys[apart])
            self.findings.append(
                Finding(
                    "sources_disagree",
                    "warning",
                    False,
                    text,
                    self.population,
                    self.sex,
                    cells,
                    int(apart.sum()),
                )
            )
        stays = np.ones(len(old.keys), dtype=bool)
        stays[places[shared & wins]] = False
        parts = [
            np.concatenate([getattr(old, a)[stays], getattr(new, a)[wins]])
            for a in ("keys", "widths", "values")
        ]
        return replace(new, keys=parts[0], widths=parts[1], values=parts[2]).only(np.argsort(parts[0]))

    def _report(self, block: Block, added: Flags, replaced: Flags) -> None:
        for verb, cells in (("added", added), ("replaced", replaced)):
            if cells.any():
                text = f"{block.origin} {verb} {block.measure} in {spans(block.keys[cells] // AGE_SLOTS)}."
                self.findings.append(info("sources", text, self.population))

    def _name(self, keys: Ints, most: int = 12) -> str:
        return name_cells(keys // AGE_SLOTS, keys % AGE_SLOTS, most)

    def _different_groups(self, first: Block, second: Block) -> DataError:
        return DataError(
            f"{first.origin} and {second.origin} group the ages of {self.population} differently. "
            "Use files of one kind: all 1x1, or all 5x1."
        )

    def cells(self) -> Cells:
        blocks = [block for _, block in self.layers.values()]
        keys = _union(block.keys for block in blocks)
        widths, values = np.full(len(keys), -1), {}
        places = [slice(None) if len(b.keys) == len(keys) else np.searchsorted(keys, b.keys) for b in blocks]
        for block, place in zip(blocks, places, strict=True):
            if ((widths[place] > 0) & (block.widths > 0) & (widths[place] != block.widths)).any():
                raise self._different_groups(blocks[0], block)
            widths[place] = np.where(widths[place] < 0, block.widths, np.minimum(widths[place], block.widths))
        for block, place in zip(blocks, places, strict=True):
            values[block.measure] = np.full(len(keys), np.nan)
            # Deaths at 100+ must not meet the exposure at 100 alone.
            values[block.measure][place] = np.where(block.widths == widths[place], block.values, np.nan)
        self._open_last_age(keys, widths, values)
        self._derive(keys, widths, values)
        self._open_last_group(keys, widths, values)
        return Cells(keys, widths, values, np.unique(np.concatenate(self.repeated)))

    def _open_last_age(self, keys: Ints, widths: Ints, values: dict[str, Floats]) -> None:
        """A last age that holds far more people than the one before it is an open group without its mark."""
        counts = next(
            (values[name] for name in ("exposure", "population_size", "deaths") if name in values), None
        )
        if counts is None or not np.isfinite(counts).any():
            return
        ages = keys % AGE_SLOTS
        last = int(ages[np.isfinite(counts)].max())
        top = np.flatnonzero((ages == last) & (widths == 1))
        below, found = find(keys, keys[top] - 1)
        both = found & np.isfinite(counts[top] + counts[below])
        own, before = counts[top[both]], counts[below[both]]
        bulges = (
            own.sum() > _OPEN_RATIO * before.sum() + 5 * np.sqrt(before.sum()) and (own > before).mean() > 0.8
        )
        if _OPEN_FROM <= last <= _OPEN_UNTIL and bulges:
            widths[top] = 0
            text = (
                f"age {last} looks open: it holds {own.sum() / max(before.sum(), 1):.1f} times as many as "
                f"age {last - 1}. It was read as {last}+, and is not fitted."
            )
            self.findings.append(warning("open_age", text, self.population))

    @np.errstate(all="ignore")
    def _open_last_group(self, keys: Ints, widths: Ints, values: dict[str, Floats]) -> None:
        """The rise in mortality slows at old ages. Where it leaps in the last group, that group is open."""
        ages = keys % AGE_SLOTS
        starts = np.unique(ages)[-3:]
        if len(starts) < 3 or not 70 <= starts[-1] < 100 or (widths[ages == starts[-1]] <= 1).any():
            return
        counted = {"deaths", "exposure"} <= values.keys()
        if len(set(widths[ages >= starts[0]])) > 1 or not (counted or "mx" in values):
            return
        rates = values["deaths"] / values["exposure"] if counted else values["mx"]
        known = (rates[(ages == start) & np.isfinite(rates)] for start in starts)
        low, middle, top = (np.log(own.sum() / len(own)) for own in known)
        noise = np.sqrt(6 / np.nansum(values["deaths"][ages == starts[-1]])) if counted else 0.02
        if top - 2 * middle + low > (0.05 if starts[-1] >= 90 else 0.15) + 3 * noise:
            widths[ages == starts[-1]] = 0
            text = f"the group from age {starts[-1]} looks open, as mortality leaps there. It is not fitted."
            self.findings.append(warning("open_age", text, self.population))

    def _derive(self, keys: Ints, widths: Ints, values: dict[str, Floats]) -> None:
        closing, gap = values.pop("closing_size", None), values.pop("triangle_gap", None)
        if "population_size" in values and ("deaths" in values or "mx" in values):
            size = values["population_size"]
            ending = size if closing is None else np.where(np.isfinite(closing), closing, size)
            places, found = find(keys, keys + AGE_SLOTS)
            exposure = (size + np.where(found & (widths[places] == widths), ending[places], np.nan)) / 2
            method = "the mean of the 1 January populations"
            if gap is not None:
                corrected = exposure + np.nan_to_num(gap) / 6
                exposure, method = (
                    np.where(corrected > 0, corrected, exposure),
                    f"{method}, with Lexis triangles",
                )
            self._fill(keys, values, "exposure", exposure, method)
        if "mx" in values and "exposure" in values:
            deaths = np.where(values["exposure"] == 0, 0, values["mx"] * values["exposure"])
            self._fill(keys, values, "deaths", deaths, "death rate times exposure")

    def _fill(
        self, keys: Ints, values: dict[str, Floats], measure: str, derived: Floats, method: str
    ) -> None:
        given = values.get(measure, np.full(len(keys), np.nan))
        if (filled := np.isnan(given) & np.isfinite(derived)).any():
            values[measure] = np.where(filled, derived, given)
            text = f"{measure} derived as {method}, in {spans(keys[filled] // AGE_SLOTS)}."
            self.findings.append(info(f"derived_{measure}", text, self.population))


def _union(arrays: Iterable[Ints]) -> Ints:
    first, *others = arrays
    for other in others:
        if not np.array_equal(first, other):
            joined = np.sort(np.concatenate([first, other]), kind="stable")
            first = joined[np.diff(joined, prepend=-1) > 0]
    return first
