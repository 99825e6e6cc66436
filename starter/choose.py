"""Choose a first study for some data, and try it before it is written."""

import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from qxflow._errors import DataError, QxflowError, listing, spans
from qxflow.data_contracts.inputs.cells import Dataset
from qxflow.data_contracts.inputs.plausibility import PANDEMIC_YEARS
from qxflow.data_contracts.outputs import verdict
from qxflow.data_contracts.places import bucket_url
from qxflow.data_contracts.study import Settings
from qxflow.data_contracts.study.file import locate
from qxflow.data_contracts.study.messages import in_words
from qxflow.models.remarks import Remark
from qxflow.planning.make import make_plan
from qxflow.planning.plan import Plan
from qxflow.planning.study import Study, changed
from qxflow.sources.readers.formats import WEEKLY_FILE
from qxflow.stages.ingest import ingest
from qxflow.stages.remedy import LONG_TERM, Trial, find_remedy, trial
from qxflow.stages.validate import validate
from qxflow.starter.template import study_text

_ALWAYS: Settings = {
    "data.newest": True,
    "projection.horizon": 50,
    "projection.paths": 10_000,
    "projection.seed": 1,
    "outputs.interest": 0.02,
    "review.life_expectancy": 0.3,
    "review.block": True,
}
_CHALLENGER = "cohort_fade"
_MODELS = {
    "lee_carter": "Lee-Carter, the standard model for one population, or for rates without exposures.",
    "li_lee": "Li-Lee, so that the populations share one trend. Each one's deviation from it dies out, and "
    "one with too few deaths for a trend of its own follows the group.",
    "cohort_fade": "Cohort-fade, as you asked, with bands from long national histories. It is qxflow's own "
    "method, and does best in a group of western populations.",
}


@dataclass(frozen=True)
class Starter:
    """`choices` say what was chosen and why. `verdict` is that of the trial, if the study could be tried."""

    text: str
    plan: Plan
    choices: list[str]
    remarks: list[Remark]
    verdict: str | None


def sound_settings(study: Study, dataset: Dataset) -> tuple[Settings, Plan]:
    """What every first study sets, as far as it suits these data."""
    settings, window = dict(_ALWAYS), {"data.newest": True}
    try:
        plan = make_plan(changed(study, window), dataset)
    except QxflowError:  # a population may end too early to keep its own last year
        del settings["data.newest"]
        plan = make_plan(study, dataset)
    settings["model.name"] = plan.model.name
    settings |= plan.family.recommended_settings | plan.family.steady_settings
    settings = {key: value for key, value in settings.items() if value is not None}
    if plan.model.name != _CHALLENGER and plan.window.basis == "counts" and (plan.window.widths == 1).all():
        settings["review.challenger"] = _CHALLENGER
    if plan.window.years[-1] >= PANDEMIC_YEARS[0]:
        with suppress(QxflowError):  # a short window may have too few other years
            shocked = settings | {"data.shock_years": [PANDEMIC_YEARS[0], PANDEMIC_YEARS[-1]]}
            shocked["data.recovery"] = "gradual"
            return shocked, make_plan(changed(study, shocked), dataset)
    return settings, make_plan(changed(study, settings), dataset)


def starter_study(data: Path, target: Path, name: str, model: str | None = None) -> Starter:
    study = Study.model_validate(
        {"name": name, "data": {"sources": [locate(str(data), Path.cwd())]}, "model": {"name": model}}
    )
    remarks = list[Remark]()
    study, dataset = _with_weekly_deaths(study, remarks)
    settings, plan = sound_settings(study, dataset)
    study, mended, of_weekly = changed(study, settings), None, list(remarks)
    tried: Trial | None = None
    try:
        tried = trial(study, {}, dataset)
    except QxflowError as error:
        remarks.append(Remark(f"The study does not run yet. {error}"))
    if not tried or tried.verdict == "fail":
        mended = find_remedy(study, plan, dataset, keep_model=bool(model))
    elif _noisy_ages(tried) == set(tried.plan.targets):  # one small member should not decide it for all
        calmer = trial(study, LONG_TERM, dataset)
        mended = calmer if calmer.verdict != "fail" and not _noisy_ages(calmer) else None
    plan = validate(make_plan(changed(study, mended.settings) if mended else study, dataset), dataset)
    choices = _choices(plan)
    if mended:
        choices.append(f"{_why(tried)} So this study has more changes: {in_words(mended.settings)}.")
        settings, tried, remarks = settings | mended.settings, mended, of_weekly
    if tried:
        remarks += [*verdict.failures(tried.judged.tables["verdict"].to_pylist()), *tried.judged.remarks]
    remarks += [*(finding.remark() for finding in plan.findings), *plan.remarks]
    heading = "A qxflow study of synthetic data." if dataset.synthetic else "A qxflow study."
    sources = ["data.sources", *(["nowcast.sources"] if study.nowcast else [])]
    text = study_text(plan.study, settings | {key: [_as_given(data, target)] for key in sources}, heading)
    return Starter(text, plan, choices, remarks, tried.verdict if tried else None)


def _with_weekly_deaths(study: Study, remarks: list[Remark]) -> tuple[Study, Dataset]:
    """Read the data, with a nowcast if weekly deaths that suit them lie among the files."""
    (source,), annual = study.data.sources, ingest(study)
    if not any(WEEKLY_FILE in finding.message for finding in annual.findings):
        return study, annual
    with_nowcast = changed(study, {"nowcast.sources": [source.path]})
    try:
        return with_nowcast, ingest(with_nowcast)
    except DataError as error:
        remarks.append(Remark(f"There are weekly deaths, but the study does not use them. {error}"))
        return study, annual


def _noisy_ages(tried: Trial) -> set[str]:
    """The populations with too few deaths for each age to keep a trend of its own."""
    rows = tried.judged.tables["verdict"].to_pylist()
    return {row["population"] for row in rows if (row["check"], row["outcome"]) == ("parting_ages", "warn")}


def _as_given(data: Path, target: Path) -> str:
    """An absolute path or a URL stays so. A relative one counts from the study's folder."""
    if url := bucket_url(data, "The data"):
        return url
    if data.is_absolute():
        return data.as_posix()
    try:
        return Path(os.path.relpath(data.absolute(), target.absolute().parent)).as_posix()
    except ValueError:  # another drive
        return data.absolute().as_posix()


def _why(tried: Trial | None) -> str:
    if not tried:
        return "The usual settings do not run on these data."
    if tried.verdict != "fail":
        return "There are too few deaths for each age to keep a trend of its own."
    rows = [row for row in tried.judged.tables["verdict"].to_pylist() if row["outcome"] == "fail"]
    who = listing(list(dict.fromkeys(f"{row['population']} {row['sex']}" for row in rows)))
    return f"With the usual settings the verdict fails {who}. {rows[0]['message']}"


def _choices(plan: Plan) -> list[str]:
    study, ends = plan.study, plan.window.last_years
    choices = [_MODELS.get(study.model.name, f"{study.model.name}, as you asked.")]
    if len(set(ends.values())) > 1:
        choices.append(
            "Each population keeps its newest year: "
            f"{listing([f'{name} {end}' for name, end in ends.items()], 40)}."
        )
    if provisional := plan.window.provisional_years:
        added = listing([f"{name} {spans(years)}" for name, years in provisional.items()], 40)
        choices.append(f"Weekly deaths add provisional years, by a nowcast: {added}.")
    if study.data.shock_years:
        choice = (
            "The pandemic years count by degrees, so that they neither bend the trend nor come all at once."
        )
        if inside := [
            name
            for name in plan.targets
            if any(plan.assumptions[name, sex].excess for sex in plan.window.sexes)
        ]:
            choice += (
                f" The data of {listing(inside)} end inside them, so that year's excess is kept, and fades."
            )
        choices.append(choice)
    if study.projection.uncertainty == "full":
        choices.append(
            "An adjusted jump-off and full uncertainty, which did better than the standard method in "
            "backtests."
        )
    if study.review.challenger:
        choices.append("Cohort-fade as a challenger, to show what the choice of model does to the figures.")
    choices.append(
        f"All headline figures are for {study.outputs.valuation_year}, the year after the newest data."
    )
    choices.append(
        f'The study is named "{study.name}" (--name gives another). Keep the name from year to year: a run '
        "is compared with the last approved run of that name."
    )
    return choices
