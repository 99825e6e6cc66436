"""A commented first study for some data."""

import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from qxflow._errors import QxflowError, listing
from qxflow.data_contracts.study import Study, changed
from qxflow.stages.dynamics import projectable
from qxflow.stages.ingest import ingest
from qxflow.stages.pipeline import fit_all
from qxflow.stages.plan import Plan
from qxflow.stages.planning import make_plan
from qxflow.stages.validate import validate
from qxflow.starter.template import study_text


def starter_study(data: Path, target: Path, name: str) -> tuple[str, Plan]:
    """The study's text, and its checked plan. Simpler settings are tried until every fit converges."""
    study = Study.model_validate({"name": name, "data": {"sources": [str(data.absolute())]}})
    dataset = ingest(study)
    default = make_plan(study, dataset)
    first, last = default.study.data.ages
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
    heading = "A qxflow study" + (" of synthetic data" if dataset.synthetic else "") + "."
    heading += f" The defaults do not fit these data, so it sets {listing(list(fixed))}." if fixed else ""
    return study_text(plan.study, source, fixed, heading), plan
