"""A commented first study for some data."""

import json
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from qxflow._errors import QxflowError, StudyError, listing
from qxflow.data_contracts.study import Study, changed
from qxflow.sources.synthetic import LATEST_YEAR, write_synthetic_hmd
from qxflow.stages.dynamics import projectable
from qxflow.stages.ingest import ingest
from qxflow.stages.pipeline import fit_all
from qxflow.stages.plan import Plan, make_plan
from qxflow.stages.validate import validate
from qxflow.store.files import writing

_TEMPLATE = """\
# {heading}
# A line that starts with # is not set. Where it shows a value, that is what qxflow found or would choose.
name = {name}

[data]
sources = [{source}]  # files, folders or zips, relative to this file
# populations = {populations}
# sexes = {sexes}
{ages}
# years = {years}  # left unset, each update takes the newest years
# lookback = 30  # fit the last 30 years only
{weights}  # weight 0 leaves a shock year out

[model]
{model}  # others: lee_carter, cbd, apc, plat, common_factor ...

[dynamics]
# period = {period}  # the process of the time index: RWD, ARIMA(p,d,q), auto ...
# stationary = true  # li_lee: keep each population from drifting away from the group

[projection]
horizon = 50
paths = {paths}  # 0 gives the best estimate only
seed = 1
# These two forecast better than the standard method. For that one, use "fitted" and "process".
jump_off = "adjusted"
uncertainty = "full"

[outputs]
# ages = {output_ages}  # for life expectancies and annuities
interest = 0.02

[review]
life_expectancy = 0.3  # flag a run that moves by more years than this from the approved one
"""


def study_text(study: Study, source: str, fixed: dict[str, Any], heading: str) -> str:
    """`study` is resolved. `fixed` holds the keys to set beside those of the template."""

    def toml(value: object) -> str:
        return json.dumps(value, ensure_ascii=False)

    def setting(key: str, found: object) -> str:
        return f"{'' if key in fixed else '# '}{key.split('.')[1]} = {toml(fixed.get(key, found))}"

    weights = fixed.get("data.year_weights")
    return _TEMPLATE.format(
        heading=heading,
        paths=fixed.get("projection.paths", study.projection.paths),
        name=toml(study.name),
        source=toml(source),
        populations=toml(study.data.populations),
        sexes=toml(study.data.sexes),
        ages=setting("data.ages", study.data.ages),
        years=toml(study.data.years),
        weights=f"{'' if weights else '# '}year_weights = {{ 2020 = 0, 2021 = 0, 2022 = 0 }}",
        model=setting("model.name", study.model.name),
        period=toml(study.dynamics.period),
        output_ages=toml(study.outputs.ages),
    )


def starter_study(data: Path, target: Path, name: str) -> tuple[str, Plan]:
    """The study's text, and its checked plan. Simpler settings are tried until every fit converges."""
    study = Study.model_validate({"name": name, "data": {"sources": [str(data.absolute())]}})
    dataset = ingest(study)
    default = make_plan(study, dataset)
    first, last = default.study.data.ages or (0, 0)
    older: list[dict[str, Any]] = [{"data.ages": [age, last]} for age in (40, 60) if first < age < last - 10]
    simpler: dict[str, Any] = {"model.name": "lee_carter"}
    fixed: dict[str, Any] = {}
    for candidate in ({}, *older, simpler, *(simpler | ages for ages in older)):
        with suppress(QxflowError):
            plan = validate(make_plan(changed(study, candidate), dataset), dataset)
            fits, dynamics = fit_all(plan)
            if len(projectable(fits, dynamics)) == len(fits):
                fixed = candidate
                break
    else:
        plan = validate(default, dataset)
    try:
        source = Path(os.path.relpath(data.absolute(), target.absolute().parent)).as_posix()
    except ValueError:  # another drive
        source = data.absolute().as_posix()
    heading = "A qxflow study" + " of synthetic data" * dataset.synthetic + "."
    heading += f" The defaults do not fit these data, so it sets {listing(list(fixed))}." * bool(fixed)
    return study_text(plan.study, source, fixed, heading), plan


def write_demo(folder: Path, last_year: int) -> Path:
    """Synthetic HMD files and their study. A study that is already there is kept, with the user's changes."""
    if not 2022 <= last_year <= LATEST_YEAR:
        raise StudyError(f"The demo's last year must be from 2022 to {LATEST_YEAR}.")
    path = folder / "study.toml"
    if path.exists() and not any((folder / "hmd").glob("SYN_*")):
        raise StudyError(f"{folder} holds a study that is not the demo's. Choose another folder.")
    with writing(folder):
        write_synthetic_hmd(folder / "hmd", last_year)
        if not path.exists():
            study = Study.model_validate(
                {"name": "synthetic-demo", "data": {"sources": [str(folder / "hmd")]}}
            )
            heading = "The qxflow demo. Its countries and their data are synthetic."
            text = study_text(
                make_plan(study, ingest(study)).study,
                "hmd",
                {"data.year_weights": True, "projection.paths": 2000},
                heading,
            )
            path.write_text(text, encoding="utf-8")
    return path
