"""The plans of a sweep: one study under a grid of choices."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

from qxflow._errors import StudyError
from qxflow.data_contracts.inputs.cells import Dataset
from qxflow.data_contracts.study.rules import value_at
from qxflow.families.registry import idle_keys
from qxflow.planning.make import blamed, make_plan
from qxflow.planning.other_model import settings_for_model
from qxflow.planning.plan import Plan
from qxflow.planning.study import Study, changed
from qxflow.planning.variations import Variant, variants_of

# These shape the window, so they come before a change of model.
_OF_THE_WINDOW = ("model.targets", "model.trend_end")
# Given a variant's label and its study, its data.
Reader = Callable[[str, Study], Dataset]


@dataclass(frozen=True)
class Sweep:
    """The variants by their label, and the arguments that they came from.

    In a sweep of lookbacks alone, `vary` is empty, every variant must run, and its label is its lookback.
    """

    variants: Mapping[str, Variant]
    over: str
    vary: Sequence[str]

    @classmethod
    def of(cls, lookbacks: Sequence[int], over: str, vary: Sequence[str]) -> Self:
        """Span the grid of some lookbacks and some `--vary` arguments."""
        if not (lookbacks or vary):
            raise StudyError("A sweep needs lookbacks, or keys to vary.")
        key = f"{over}.lookback"
        if not vary:
            years = sorted(set(lookbacks))
            return cls({str(count): Variant({key: str(count)}, {key: count}) for count in years}, over, ())
        vary = [*vary, f"{key}={','.join(map(str, lookbacks))}"] if lookbacks else vary
        return cls({str(variant): variant for variant in variants_of(vary)}, over, vary)

    @classmethod
    def from_record(cls, manifest: Mapping[str, Any]) -> Self:
        """Give the sweep that a stored run made."""
        if "vary" in manifest:
            return cls.of((), "data", manifest["vary"])
        return cls.of(list(map(int, manifest["members"])), manifest["over"], ())

    def as_recorded(self, members: dict[str, str]) -> Any:
        """Give the sweep's keys in a manifest, with the ids of its runs by label."""
        return ({"over": self.over} if self.of_lookbacks else {"vary": list(self.vary)}) | {
            "members": members
        }

    @property
    def of_lookbacks(self) -> bool:
        return not self.vary


@dataclass(frozen=True)
class Prepared:
    """One variant of a sweep, ready to run."""

    study: Study
    dataset: Dataset
    plan: Plan


def prepare_all(
    study: Study,
    sweep: Sweep,
    dataset: Dataset,
    read: Reader,
    tried: Callable[[str, Callable[[], Prepared]], Prepared | None],
) -> dict[str, Prepared]:
    """Plan every variant before any is run. `tried` takes each step, and gives None for one that fails.

    Variants whose data end earlier are valued in the others' year, so that time itself is no effect.
    """
    datasets = {_way_of_reading(study): dataset}

    def data_of(label: str, variant: Study) -> Dataset:
        if (way := _way_of_reading(variant)) not in datasets:
            datasets[way] = read(label, variant)
        return datasets[way]

    def prepare(label: str) -> Prepared:
        if not sweep.of_lookbacks:
            return _prepared(study, sweep.variants[label], partial(data_of, label))
        with blamed(f"Lookback {label}:"):
            return _planned(changed(study, sweep.variants[label].changes), dataset)

    ready = {label: done for label in sweep.variants if (done := tried(label, partial(prepare, label)))}
    if any("outputs.valuation_year" in variant.changes for variant in sweep.variants.values()):
        return ready
    year = max((variant.plan.study.outputs.valuation_year for variant in ready.values()), default=0)
    return {label: done for label in ready if (done := tried(label, partial(_valued_in, year, ready[label])))}


def _planned(study: Study, dataset: Dataset) -> Prepared:
    return Prepared(study, dataset, make_plan(study, dataset))


def _valued_in(year: int, variant: Prepared) -> Prepared:
    if variant.plan.study.outputs.valuation_year == year:
        return variant
    return _planned(changed(variant.study, {"outputs.valuation_year": year}), variant.dataset)


def _way_of_reading(study: Study) -> str:
    """Give a text that is equal for studies whose files are read alike."""
    keys = ["data.sources", "data.populations", "data.aliases", "data.expectations", "projection.excess"]
    keys += ["outputs.interest", "nowcast", "basis", "experience", "valuation"]
    keys += ["projection.jump_off"] if any(mark in str(study.projection.jump_off) for mark in "./\\") else []
    return repr([value_at(study, key) for key in keys])


def _prepared(study: Study, variant: Variant, read: Callable[[Study], Dataset]) -> Prepared:
    """Another model runs on the same cells, with its own defaults for what the choices leave open."""
    name = variant.changes.get("model.name")
    idle = idle_keys(name or study.model.name) if "model.name" in variant.changes else []
    changes = {key: value for key, value in variant.changes.items() if key not in idle}
    of_model = {
        key: value
        for key, value in changes.items()
        if key.startswith(("model.", "dynamics.")) and key not in _OF_THE_WINDOW
    }
    first = {key: value for key, value in changes.items() if key not in of_model}
    study = changed(study, {"review.challenger": None} | first)
    dataset, switch = read(study), {}
    if name and name != (plan := make_plan(study, dataset)).model.name:
        # Which keys the other model takes may depend on those that come with it, as on an average's members.
        coming = {
            key.removeprefix("model."): value
            for key, value in of_model.items()
            if value and key in idle_keys(None)
        }
        foreseen = study.model_copy(update={"model": study.model.model_copy(update=coming)})
        switch = settings_for_model(foreseen, name, cells_of=plan)
        switch |= {key: value for key, value in first.items() if _outlasts_a_switch(key)}
    return _planned(changed(study, switch | of_model), dataset)


def _outlasts_a_switch(key: str) -> bool:
    """A choice for the projection stays, also where the other model would refuse it."""
    return key.startswith("projection.") and key != "projection.horizon"
