"""A way to run jobs that fits nothing twice, for those who forecast from one fit again and again."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from qxflow.planning.plan import Plan
from qxflow.stages import pipeline
from qxflow.stages.fit import estimate, fit, fit_common
from qxflow.stages.jobs import Job, Result


class ReusingFits:
    """A mapper that keeps each fit, and each estimate of the dynamics, under all that it depends on."""

    def __init__(self) -> None:
        self._kept: dict[str, Any] = {}

    def __call__(self, jobs: Sequence[Job[Result]], /) -> dict[str, Result]:
        keys = {work.label: _key_of(work) for work in jobs}
        due = [self._passing_on(work) for work in jobs if keys[work.label] not in self._kept]
        made = pipeline.in_memory(due) if due else {}
        self._kept |= {key: made[label] for label, key in keys.items() if key and label in made}
        return {label: self._kept[key] if key else made[label] for label, key in keys.items()}

    def _passing_on(self, work: Job[Result]) -> Job[Result]:
        fits_inside = work.stage in (pipeline.challenge, pipeline.past_forecasts)
        return replace(work, arguments=(*work.arguments, self)) if fits_inside else work


def _key_of(work: Job[Any]) -> str | None:
    plan = work.arguments[0]
    # An average only weights its members' fits, and holds on to their assumptions.
    if work.stage not in (fit_common, fit, estimate) or not isinstance(plan, Plan) or plan.components:
        return None
    study = plan.study
    read = (study.data, study.model, plan.family.read_by_fit(plan), work.stage is estimate and study.dynamics)
    return repr((work.stage.__name__, work.label, plan.window.digest(), read))
