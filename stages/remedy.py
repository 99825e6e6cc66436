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
from qxflow.data_contracts.study import Settings
from qxflow.data_contracts.study.messages import in_words
from qxflow.data_contracts.study.rules import value_at
from qxflow.families.bayesian import WITHOUT_SAMPLER
from qxflow.families.registry import family_of
from qxflow.models.catalogue import LEE_CARTER
from qxflow.models.remarks import Remark
from qxflow.planning.make import make_plan
from qxflow.planning.other_model import settings_for_model
from qxflow.planning.plan import Plan
from qxflow.planning.resolve import usual_model
from qxflow.planning.study import Study, changed
from qxflow.stages.outcome import Outcome
from qxflow.stages.pipeline import fit_all, judge_all

log = logging.getLogger("qxflow")
LONG_TERM: Settings = {"projection.long_term": {"rate": 0.015, "years": 10}}
_DYNAMICS = ("period", "deviation", "cohort", "pinned", "lookback", "cohort_lookback", "clean_outliers")


@dataclass(frozen=True)
class Trial:
    """Settings that were tried, with the verdict on their best estimates and its remarks."""

    settings: Settings
    plan: Plan
    judged: Outcome

    @property
    def verdict(self) -> verdict.Outcome:
        return verdict.overall(self.judged.tables["verdict"])


def _is_sampled(study: Study) -> bool:
    return family_of(study.model.name or LEE_CARTER, study.model.estimator).is_sampled


def trial(study: Study, settings: Settings, dataset: Dataset) -> Trial:
    """Judge the study's best estimates with these settings. Maximum likelihood stands in for a sampler."""
    study = changed(study, settings)
    quick: Settings = {"projection.paths": 0, "outputs.capital_refits": 0, "review.challenger": None}
    plan = make_plan(changed(study, quick | (WITHOUT_SAMPLER if _is_sampled(study) else {})), dataset)
    if plan.window.missing().any() and not _is_sampled(study):
        raise QxflowError("The window has gaps.")
    parts = judge_all(plan, *fit_all(plan))
    remarks = tuple(remark for part in parts for remark in part.remarks)
    return Trial(settings, plan, Outcome(gather(part.tables for part in parts), remarks))


def find_remedy(
    study: Study, plan: Plan, dataset: Dataset, keep_model: bool = False, drop_sampler: bool = False
) -> Trial | None:
    """Find the first of the candidates under which every population is projected and none fails."""
    tried: list[Settings] = [{}]
    for candidate in _candidates(study, plan):
        if drop_sampler and "model.estimator" not in candidate:
            candidate = WITHOUT_SAMPLER | candidate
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
    steady = known = mending_settings(plan.study, plan.window)
    first, last = plan.study.data.ages
    for key, value in plan.family.steady_settings.items():
        steady = steady | {key: value}
        yield steady
    adjusted = {"projection.jump_off": plan.family.recommended_settings["projection.jump_off"]}
    plain = [{f"projection.{key}": None} for key in ("excess", "smoothing", "long_term")]
    plain += [dict.fromkeys(f"dynamics.{key}" for key in _DYNAMICS), {"data.lookback": None}]
    older: list[Settings] = [
        {"data.ages": [age, last], "outputs.ages": None, "outputs.rate_ages": None}
        for age in (40, 60)
        if first < age < last - 10
    ]
    named = changed(study, {"model.name": plan.model.name})
    usual = usual_model(len(plan.window.populations), plan.window.basis)
    standard = known | settings_for_model(named, usual) | family_of(usual).steady_settings
    alone = known | settings_for_model(named, LEE_CARTER.name)
    everything = adjusted | {key: value for settings in plain for key, value in settings.items()}

    yield from (steady | more for more in ({}, adjusted, *plain))
    yield standard
    yield from (steady | more for more in (LONG_TERM, *older))
    for model in (steady, standard, alone):
        for ages in ({}, *older):
            yield from (model | everything | ages | more for more in ({}, LONG_TERM))


def with_remedy(study: Study, plan: Plan, dataset: Dataset, outcome: Outcome) -> Outcome:
    """Add to the outcome of a failing run what to do about it."""
    sampled = plan.family.is_sampled
    # No trial runs the sampler, so the only cure for its failure that can be vouched for is to do without it.
    stalled = sampled and outcome.partial
    if found := find_remedy(study, plan, dataset, drop_sampler=stalled):
        stood_in = _is_sampled(changed(study, found.settings))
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
