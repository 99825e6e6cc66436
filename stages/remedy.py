"""Find settings under which a failing study passes the verdict, by trying them."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from qxflow._errors import QxflowError
from qxflow.data_contracts.inputs.cells import Dataset
from qxflow.data_contracts.inputs.plausibility import mending_settings
from qxflow.data_contracts.outputs import verdict
from qxflow.data_contracts.outputs.tables import gather
from qxflow.data_contracts.study import Study, changed
from qxflow.data_contracts.study.messages import in_words
from qxflow.data_contracts.study.rules import value_at
from qxflow.models.declaration import ClosedFormModel, TwoStageModel
from qxflow.models.remarks import Remark
from qxflow.planning.make import make_plan
from qxflow.planning.plan import Plan
from qxflow.planning.resolve import SAMPLER_DEFAULTS, model_changes
from qxflow.stages.outcome import Outcome
from qxflow.stages.pipeline import fit_all, judge_all

log = logging.getLogger("qxflow")
Settings = dict[str, Any]
LONG_TERM: Settings = {"projection.long_term": {"rate": 0.015, "years": 10}}
_WITHOUT_SAMPLER: Settings = {"model.estimator": "ml"} | dict.fromkeys([*SAMPLER_DEFAULTS, "model.family"])
_DYNAMICS = ("period", "deviation", "cohort", "pinned", "lookback", "cohort_lookback", "clean_outliers")


@dataclass(frozen=True)
class Trial:
    """`judged` holds the verdict on the best estimates, and its remarks."""

    settings: Settings
    plan: Plan
    judged: Outcome

    @property
    def verdict(self) -> verdict.Outcome:
        return verdict.overall(self.judged.tables["verdict"])


def trial(study: Study, settings: Settings, dataset: Dataset) -> Trial:
    """Maximum likelihood stands in for a sampler, which would take minutes for all but the same rates."""
    study = changed(study, settings)
    quick: Settings = {"projection.paths": 0, "outputs.capital_refits": 0, "review.challenger": None}
    if study.model.estimator == "bayesian":
        quick |= _WITHOUT_SAMPLER
    plan = make_plan(changed(study, quick), dataset)
    if plan.window.missing().any() and study.model.estimator != "bayesian":
        raise QxflowError("The window has gaps.")
    parts = judge_all(plan, *fit_all(plan))
    remarks = tuple(remark for part in parts for remark in part.remarks)
    return Trial(settings, plan, Outcome(gather(part.tables for part in parts), remarks))


def find_remedy(
    study: Study, plan: Plan, dataset: Dataset, keep_model: bool = False, drop_sampler: bool = False
) -> Trial | None:
    """The first of the candidates under which every population is projected and none fails."""
    tried: list[Settings] = [{}]
    for candidate in _candidates(study, plan):
        if drop_sampler and "model.estimator" not in candidate:
            candidate = _WITHOUT_SAMPLER | candidate
        settings = {key: value for key, value in candidate.items() if _differs(value_at(study, key), value)}
        if settings not in tried and not (keep_model and "model.name" in settings):
            tried.append(settings)
            log.info("Trying a remedy: %s", in_words(settings))
            try:
                if (found := trial(study, settings, dataset)).verdict != "fail":
                    return found
            except QxflowError:
                continue
    return None


def _differs(now: Any, wanted: Any) -> bool:
    return bool(now) if wanted is None else now != wanted


def _candidates(study: Study, plan: Plan) -> Iterator[Settings]:
    """Known causes first, and those stay. Then one more change at a time, the mildest first, then several."""
    own = known = mending_settings(plan.study, plan.window)
    first, last = plan.study.data.ages
    if isinstance(plan.model, TwoStageModel):
        own = known | {"dynamics.stationary": True}
        yield own
        own = own | {"model.weak_deviation": "level"}
    adjusted: Settings = {
        "projection.jump_off": None if isinstance(plan.model, ClosedFormModel) else "adjusted"
    }
    plain = [{f"projection.{key}": None} for key in ("excess", "smoothing", "long_term")]
    plain += [dict.fromkeys(f"dynamics.{key}" for key in _DYNAMICS), {"data.lookback": None}]
    older: list[Settings] = [
        {"data.ages": [age, last], "outputs.ages": None, "outputs.rate_ages": None}
        for age in (40, 60)
        if first < age < last - 10
    ]
    group = len(plan.window.populations) > 1 and plan.window.basis == "counts"
    named = changed(study, {"model.name": plan.model.name})
    standard = known | model_changes(named, "li_lee" if group else "lee_carter")
    if group:
        standard |= {"dynamics.stationary": True, "model.weak_deviation": "level"}
    alone = known | model_changes(named, "lee_carter")
    everything = adjusted | {key: value for settings in plain for key, value in settings.items()}

    yield from (own | more for more in ({}, adjusted, *plain))
    yield standard
    yield from (own | more for more in (LONG_TERM, *older))
    for model in (own, standard, alone):
        for ages in ({}, *older):
            yield from (model | everything | ages | more for more in ({}, LONG_TERM))


def with_remedy(given: Study, plan: Plan, dataset: Dataset, outcome: Outcome) -> Outcome:
    """The outcome of a failing run, with what to do about it."""
    sampled = given.model.estimator == "bayesian"
    # No trial runs the sampler, so the only cure for its failure that can be vouched for is to do without it.
    stalled = sampled and outcome.partial
    if found := find_remedy(given, plan, dataset, drop_sampler=stalled):
        stood_in = changed(given, found.settings).model.estimator == "bayesian"
        how = ", but by maximum likelihood, not with the sampler" if stood_in else ""
        text = f"{verdict.REMEDIES[0]} {in_words(found.settings)}. qxflow tried this on these data{how}."
    else:
        how = " They were tried by maximum likelihood, not with the sampler." if sampled else ""
        text = (
            f"{verdict.REMEDIES[1]}{how} Check the data, use a longer window, or fit li_lee to a group of "
            "stable, similar populations."
        )
    if stalled:
        text += " To keep the sampler, raise model.warmup and model.draws. That was not tried."
    count = sum(remark.text.startswith((verdict.FAILS, "not projected")) for remark in outcome.remarks)
    return replace(outcome, remarks=(*outcome.remarks[:count], Remark(text), *outcome.remarks[count:]))


def fails(outcome: Outcome) -> bool:
    return verdict.overall(outcome.tables["verdict"]) == "fail"
