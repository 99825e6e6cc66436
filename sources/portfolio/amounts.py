"""Pensions that rise: the dead are often on file with their last one, and the living with today's."""

from dataclasses import replace

import numpy as np

from qxflow._errors import StudyError
from qxflow.data_contracts.inputs.findings import Finding, info, warning
from qxflow.data_contracts.study.portfolio import ExperienceSection
from qxflow.models.arrays import Flags
from qxflow.models.portfolio.exposure import Spells
from qxflow.sources.portfolio.dates import day_of

_YEAR = 365.25
# A drift is named if it is this large a year, and this many standard errors.
_SMALLEST_DRIFT, _ERRORS = 0.01, 2.6


def at_one_date(
    name: str, spells: Spells, left: Flags, settings: ExperienceSection, findings: list[Finding]
) -> Spells:
    """The spells, with the amounts of those who `left` brought to the date of `experience.amounts_at`."""
    assert spells.amount is not None
    if rule := settings.amounts_at:
        if spells.birth is None:
            raise StudyError(f"experience.amounts_at needs dates, but {name} has ages. Remove it.")
        years = np.where(left, np.maximum(day_of(rule.date) - spells.exit, 0) / _YEAR, 0)
        spells = replace(spells, amount=spells.amount * (1 + rule.increases) ** years)
        text = (
            f"{name}: the amounts of {np.count_nonzero(years):,} lives that died or left were brought from "
            f"their exit to {rule.date}, at {rule.increases:.2%} a year."
        )
        findings.append(info("reading", text))
    drift, error = _drift(spells) if settings.weight == "amounts" and spells.birth is not None else (0, 0)
    if (abs(drift) if rule else drift) > max(_SMALLEST_DRIFT, _ERRORS * error):
        advice = (
            "Check experience.amounts_at."
            if rule
            else "If the dead have their last pension and the living today's, deaths weigh too little and "
            "liabilities are too high. Bring them to one date with experience.amounts_at."
        )
        text = (
            f"{name}: among like lives, the amounts of the dead move by {drift:+z.1%} for each later year of "
            "death."
        )
        findings.append(warning("amounts_drift", f"{text} {advice}"))
    return spells


def _drift(spells: Spells) -> tuple[float, float]:
    """The slope of the dead's log amount on their year of death, given sex and birth, and its error."""
    assert spells.amount is not None and spells.birth is not None
    dead = spells.died & (spells.amount > 0)
    if dead.sum() < 30 or np.ptp(spells.exit[dead]) < _YEAR:
        return 0, 0
    died, born = ((days[dead] - days[dead].mean()) / _YEAR for days in (spells.exit, spells.birth))
    sexes = [spells.group[dead] == code for code in np.unique(spells.group[dead])]
    design, logs = np.column_stack([died, born, born**2, *sexes]), np.log(spells.amount[dead])
    inverse = np.linalg.pinv(design.T @ design)
    slopes = inverse @ design.T @ logs
    variance = np.sum((logs - design @ slopes) ** 2) / (len(logs) - design.shape[1])
    return float(np.expm1(slopes[0])), float(np.sqrt(variance * inverse[0, 0]))
