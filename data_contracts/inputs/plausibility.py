"""Signs that data are valid in form and still wrong. Each gives a warning, with its cells."""

from collections.abc import Callable
from typing import Any

import numpy as np

from qxflow._errors import runs_of
from qxflow.data_contracts.inputs.cells import Cells, Dataset, name_cells
from qxflow.data_contracts.inputs.findings import Finding
from qxflow.data_contracts.inputs.outliers import GROSS
from qxflow.data_contracts.inputs.window import Window
from qxflow.data_contracts.study.messages import in_words
from qxflow.data_contracts.study.resolved import ScopedStudy
from qxflow.models.arrays import Flags, Floats

PANDEMIC_YEARS = (2020, 2021, 2022)
_LONGEST_SHOCK = 4
_SWEEPS = 30
_MOST_LISTED = 30


def settings_read(study: ScopedStudy) -> tuple[object, ...]:
    """Give all that the checks below read of a study. While it stays the same, so do their findings."""
    return study.data, study.projection.excess, study.dynamics.stationary, study.dynamics.deviation


@np.errstate(all="ignore")
def check_plausibility(window: Window, dataset: Dataset, study: ScopedStudy) -> list[Finding]:
    events, sizes = _events_and_sizes(window)
    level, noise = _levels(window, events, sizes)
    counted = window.basis == "counts"
    swapped = _implausibly_high(window, events, sizes)
    incomplete = _incomplete_last_year(study, window, level, noise)
    shocks = _shock_years(study, window, level, noise) & ~swapped.any(axis=2)
    jump_off = _jump_off_years(window)
    remedy = _shock_remedy(study, _shock_settings(study, window, shocks))
    exclusions = _exclusion_settings(study, window, window.suspect)
    checks = [
        (
            "deaths_exposure_swapped" if counted else "rates_per_thousand",
            swapped,
            "Deaths exceed exposure at ages where few die."
            if counted
            else "Rates are far too high at ages where few die.",
            "The two may be swapped: check the column names and the hint kind."
            if counted
            else "They may be per thousand: give the source the hint per = 1000.",
        ),
        (
            "sexes_swapped",
            _sexes_swapped(window, events, sizes),
            "Female mortality is above male mortality.",
            "The sexes may be swapped.",
        ),
        (
            "exposure_jump",
            _exposure_jumps(window),
            "Exposure jumps from one year to the next.",
            "Look for a change of territory or of units, or a typing error.",
        ),
        (
            "outlying_cell",
            window.suspect,
            "A rate lies far from those of the ages and years beside it.",
            "Unless it is a real event, it is a typing error. To leave it out, "
            f"{in_words(exclusions) or 'list it in data.exclude'}.",
        ),
        (
            "incomplete_last_year",
            incomplete,
            "The last year has far fewer deaths than the years before imply.",
            "It may be incomplete: end data.years earlier.",
        ),
        (
            "shock_year",
            shocks & ~jump_off & (window.year_weights == 1),
            "A shock year has full weight in the window, which bends the trend and widens the bands.",
            remedy,
        ),
        (
            "shock_at_jump_off",
            shocks & jump_off,
            "The projection starts from a shock year, and carries it forward as far as its weight allows.",
            remedy,
        ),
    ]
    findings = []
    for check, cells, sign, advice in checks:
        cells = (cells if cells.ndim == 4 else cells[:, :, None]) & window.kept
        found = window.findings_for(cells, Finding(check, "warning", False, f"{sign} {advice}"))
        findings += found or [Finding(check, "warning", True, f"Not found: {sign[0].lower()}{sign[1:]}")]
    return findings + _rate_columns(window, dataset)


def _levels(window: Window, events: Floats, sizes: Floats) -> tuple[Floats, Floats]:
    """Each year's log level, and the Poisson noise in it. Rates alone do not tell the noise."""
    expected = (sizes * _typical_rates(events, sizes)[..., None]).sum(axis=2)
    level = np.log(events.sum(axis=2) / expected)
    # An age that only some years have is typical of those years, so age and year are fitted in turn.
    partial = (window.kept.any(axis=2, keepdims=True) & window.kept.any(axis=3, keepdims=True)) != window.kept
    for _ in range(_SWEEPS if partial.any() else 0):
        typical = _typical_rates(events, sizes * np.nan_to_num(np.exp(level), posinf=0)[:, :, None])
        level = np.log(events.sum(axis=2) / (sizes * typical[..., None]).sum(axis=2))
    return level, 1 / np.sqrt(np.maximum(expected, 1e-9)) if window.basis == "counts" else np.zeros_like(
        level
    )


def _jump_off_years(window: Window) -> Flags:
    counted = window.kept.any(axis=2) & (window.year_weights > 0)
    return window.years == np.where(counted, window.years, 0).max(axis=2, keepdims=True)


@np.errstate(all="ignore")
def mending_settings(study: ScopedStudy, window: Window) -> dict[str, Any]:
    """The settings that leave out grossly wrong cells, shocks and an incomplete last year."""
    level, noise = _levels(window, *_events_and_sizes(window))
    return (
        _exclusion_settings(study, window, window.unexcused > GROSS)
        | _shock_settings(study, window, _shock_years(study, window, level, noise))
        | _complete_years(window, _incomplete_last_year(study, window, level, noise))
    )


def _exclusion_settings(study: ScopedStudy, window: Window, cells: Flags) -> dict[str, Any]:
    """The settings that leave out these cells too. Empty if there are none, or too many to be slips."""
    if not 0 < cells.sum() <= _MOST_LISTED:
        return {}
    added = [
        {
            "population": window.populations[place],
            "sex": window.sexes[sex],
            "years": int(window.years[year]),
            "ages": int(window.ages[age]),
            "reason": "Far from its neighbours",
        }
        for sex, place, age, year in np.argwhere(cells)
    ]
    return {
        "data.exclude": [*(own.model_dump(exclude_none=True) for own in study.data.exclude or ()), *added]
    }


def _shock_settings(study: ScopedStudy, window: Window, shocks: Flags) -> dict[str, Any]:
    counting = (shocks & ((window.year_weights == 1) | _jump_off_years(window))).any(axis=(0, 1))
    if not (years := set(window.years[counting].tolist())):
        return {}
    if years & set(PANDEMIC_YEARS):
        years |= set(PANDEMIC_YEARS)
    weights = study.data.year_weights or {}
    lighter = {year: weight for year, weight in weights.items() if year not in years}
    years |= {year for first, last in study.data.shocks for year in range(first, last + 1)}
    ranges = runs_of(years)
    settings: dict[str, Any] = {"data.shock_years": ranges[0] if len(ranges) == 1 else ranges}
    return settings | ({"data.year_weights": lighter or None} if lighter != weights else {})


def _complete_years(window: Window, incomplete: Flags) -> dict[str, Any]:
    short = incomplete.any(axis=(0, 1))
    if not short.any():
        return {}
    return {"data.years": [int(window.years[0]), int(window.years[short][0]) - 1], "data.lookback": None}


def _shock_remedy(study: ScopedStudy, settings: dict[str, Any]) -> str:
    # Or the next run trades the shock for a deviation that explodes, or that has no optimum.
    if not study.dynamics.stationary and study.dynamics.deviation == "AR1.1":
        settings |= {"dynamics.stationary": True, "model.weak_deviation": "level"}
    return f"To leave it out, {in_words(settings)}."


def _events_and_sizes(window: Window) -> tuple[Floats, Floats]:
    """Without the outlying cells, one of which can make its whole year look like a shock."""
    if window.basis == "counts":
        events, sizes = window.values["deaths"], window.values["exposure"]
    else:
        # Rates are weighted by a rough survival curve, so that the oldest ages do not decide everything.
        sizes = np.broadcast_to(np.exp(-np.exp((window.ages - 82) / 11))[:, None], window.kept.shape)
        events = window.values[window.basis] * sizes
    usable = window.kept & ~window.suspect & (events >= 0) & (sizes > 0) & np.isfinite(events + sizes)
    return np.where(usable, events, 0), np.where(usable, sizes, 0)


def _typical_rates(events: Floats, sizes: Floats) -> Floats:
    return np.nan_to_num(events.sum(axis=3) / sizes.sum(axis=3))


def _implausibly_high(window: Window, events: Floats, sizes: Floats) -> Flags:
    """Years in which most ages below 90 have a rate above 1, or at ages up to 60 above 0.2."""
    ceiling = np.where(window.ages <= 60, 0.2, 1)[:, None] if window.basis == "mx" else 1
    young = (sizes > 0) & (window.ages < 90)[:, None]
    high = young & (events > ceiling * sizes)
    return high & (high.sum(axis=2, keepdims=True) > young.sum(axis=2, keepdims=True) / 2)


def _sexes_swapped(window: Window, events: Floats, sizes: Floats) -> Flags:
    found = np.zeros((*events.shape[:2], events.shape[3]), dtype=bool)
    if window.sexes[:2] != ("male", "female"):
        return found
    adult = ((window.ages >= 40) & (window.ages < 90))[:, None] & (sizes[0] > 0) & (sizes[1] > 0)
    actual = (events[1] * adult).sum(axis=1)
    at_male_rates = np.where(adult, sizes[1] * events[0] / sizes[0], 0).sum(axis=1)
    margin = 0.05 + (4 * np.sqrt(2 / actual) if window.basis == "counts" else 0.1)
    found[1] = np.log(actual / at_male_rates) > margin
    # A small population shows it only over all years together.
    found[1] |= (np.log(actual.sum(axis=1) / at_male_rates.sum(axis=1)) > 0.1)[:, None] & (
        actual > at_male_rates
    )
    return found


def _exposure_jumps(window: Window) -> Flags:
    jumps = np.zeros(window.kept.shape, dtype=bool)
    if window.basis != "counts":
        return jumps
    exposure = np.where(window.kept, window.values["exposure"], np.nan)
    # The middle age's change, against its usual one. A narrow band of ages swings with single cohorts.
    change = np.ma.median(np.ma.masked_invalid(np.diff(np.log(exposure))), axis=2, keepdims=True)
    unusual = np.abs(change - np.ma.median(change, axis=3, keepdims=True)) > 0.08 + 1.2 / window.widths.sum()
    jumps[..., 1:] = unusual.filled(False)
    if (window.widths == 1).all():
        # A cohort keeps its size, apart from deaths and migration.
        survivors = exposure - np.minimum(np.where(window.suspect, 0, window.values["deaths"]), exposure / 2)
        before, after = survivors[:, :, :-1, :-1], exposure[:, :, 1:, 1:]
        sizeable = (np.maximum(before, after) > 500) & (window.ages[1:, None] < 90)
        broken = sizeable & (np.abs(np.log(after / before)) > 0.3)
        jumps[:, :, 1:, 1:] |= broken
        jumps[:, :, :-1, :-1] |= broken & window.suspect[:, :, :-1, :-1]
    return jumps


def _incomplete_last_year(study: ScopedStudy, window: Window, level: Floats, noise: Floats) -> Flags:
    found = np.zeros(level.shape, dtype=bool)
    # A year without weight is still read if an excess is measured in it.
    read = (window.year_weights > 0) | bool(study.projection.excess)
    for first, last in study.data.shocks:
        read |= (window.years >= first) & (window.years <= last)
    for member in np.ndindex(level.shape[:2]):
        known = np.flatnonzero(~np.isnan(level[member]) & read)
        if len(known) > 3:
            # Against the lowest recent year, so that the end of a pandemic does not look like a gap.
            drop = level[member][known[-6:-1]].min() - level[member][known[-1]]
            found[member][known[-1]] = drop > 0.1 + 3 * noise[member][known[-1]]
    return found


def _shock_years(study: ScopedStudy, window: Window, level: Floats, noise: Floats) -> Flags:
    """Years well above the trend from the last normal year. A rise that lasts becomes the new normal.

    Those that count by degrees are left out, as the study has dealt with them.
    """
    found = np.zeros(level.shape, dtype=bool)
    for member in np.ndindex(level.shape[:2]):
        known = np.flatnonzero(np.isfinite(level[member]))
        if len(known) < 6:
            continue
        years, values = window.years[known], level[member][known]
        steps = np.diff(values) / np.diff(years)
        drift = np.median(steps)
        spread = max(1.4826 * np.median(np.abs(steps - drift)), np.sqrt(2) * noise[member][known].mean())
        normal = 0
        for now in range(1, len(known)):
            gap = years[now] - years[normal]
            excess = values[now] - values[normal] - min(drift / 2, 0) * gap
            bar = max(0.04, 2.5 * spread) if years[now] in PANDEMIC_YEARS else max(0.08, 4.5 * spread)
            if excess > bar and gap <= _LONGEST_SHOCK:
                found[member][known[now]] = True
            else:
                normal = now
    data = study.data
    by_degrees = [data.is_shock(year) and year not in (data.year_weights or {}) for year in window.years]
    return found & ~np.array(by_degrees) if data.recovery else found


def _rate_columns(window: Window, dataset: Dataset) -> list[Finding]:
    """A column of death rates is judged on all its ages: q and m part only at the oldest."""
    signs: dict[str, tuple[Callable[[Cells], Flags], str]] = {
        "q_given_as_m": (
            _looks_like_q,
            "The death rates look like probabilities. If so, name the column qx, or give "
            'the source the hint kind = "qx".',
        ),
        "rates_disagree_with_counts": (
            _thousandfold,
            "mx is about 1,000 times deaths over exposure. It may be per thousand: give the source the "
            "hint per = 1000.",
        ),
    }
    findings = []
    for population in window.populations:
        for sex in window.sexes:
            cells = dataset.cells[population, sex]
            inside = (cells.years >= window.years[0]) & (cells.years <= window.years[-1])
            for check, (sign, message) in signs.items() if "mx" in cells.values else ():
                if (wrong := sign(cells) & inside).any():
                    named = name_cells(cells.years[wrong], cells.ages[wrong])
                    findings.append(
                        Finding(check, "warning", False, message, population, sex, named, int(wrong.sum()))
                    )
    return findings


def _looks_like_q(cells: Cells) -> Flags:
    rates, nothing = cells.values["mx"], np.zeros(len(cells.keys), dtype=bool)
    if not np.nanmax(rates, initial=0) <= 1:
        return nothing
    old = np.isfinite(rates) & (cells.ages >= 80)
    if "deaths" in cells.values and "exposure" in cells.values:
        crude = cells.values["deaths"] / cells.values["exposure"]
        closer = old & (np.abs(rates + np.expm1(-crude)) < np.abs(rates - crude) / 2)
        if closer.sum() > old.sum() / 2:
            return closer
    # A life table ends on q = 1. Real death rates pass 0.53 before age 110; probabilities level off below it.
    last = rates[cells.ages == cells.ages.max()]
    oldest = rates[
        (cells.ages >= 105) & (cells.ages < 110) & (rates > 0) & (cells.years > cells.years.max() - 20)
    ]
    return old if (last == 1).all() or (len(oldest) >= 25 and np.median(oldest) < 0.53) else nothing


def _thousandfold(cells: Cells) -> Flags:
    if "deaths" not in cells.values or "exposure" not in cells.values:
        return np.zeros(len(cells.keys), dtype=bool)
    return (cells.values["deaths"] > 10) & (
        cells.values["mx"] * cells.values["exposure"] > 100 * cells.values["deaths"]
    )
