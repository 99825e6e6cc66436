"""From the rows of one population and sex to its weeks. A week that cannot be right is left out, with why."""

from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from qxflow._errors import DataError
from qxflow.models.arrays import Flags, Floats, Ints
from qxflow.models.nowcast.weeks import UNKNOWN_WEEK, WeeklyDeaths, name_weeks, weeks_of
from qxflow.sources import labels
from qxflow.sources.weekly.rows import UNTOLD, WeeklyRows

# No real week has had this many times the deaths of those around it, or so small a part of the usual.
_FAR = 3


def series_of(rows: WeeklyRows, origin: str) -> WeeklyDeaths | None:
    """Give the weeks, with deaths of unknown age spread over the groups, or None if no week has any ages."""
    rows = rows.only(np.isfinite(rows.deaths))
    keys, row_of = np.unique(100 * rows.years + rows.weeks, return_inverse=True)
    aged = _without_sums(rows, row_of)
    if not aged.any():
        return None
    bounds, column_of = np.unique(rows.ages[aged], return_inverse=True)
    deaths, opens = np.zeros((len(keys), len(bounds))), np.zeros((len(keys), len(bounds)), dtype=bool)
    deaths[row_of[aged], column_of], opens[row_of[aged], column_of] = rows.deaths[aged], True
    years, weeks = np.divmod(keys, 100)

    def by_week(age: int) -> tuple[Floats, Flags]:
        chosen = row_of[rows.ages == age]
        return np.bincount(chosen, rows.deaths[rows.ages == age], len(keys)).astype(float), np.isin(
            np.arange(len(keys)), chosen
        )

    (ageless, _), (stated, has_total) = by_week(labels.UNKNOWN), by_week(labels.TOTAL)
    # Deaths of unknown week may come without any ages.
    bare = (weeks == UNKNOWN_WEEK) & ~opens.any(axis=1)
    ageless, opens[bare] = np.where(bare & has_total, stated, ageless), True
    totals = deaths.sum(axis=1) + ageless
    shape = np.where(deaths.any(axis=1, keepdims=True), deaths, opens * deaths.sum(axis=0))
    deaths += ageless[:, None] * shape / np.maximum(shape.sum(axis=1, keepdims=True), 1e-300)

    # Some publishers give every year a week 53, and fill it with zeros.
    padding = (weeks > weeks_of(years)) & (totals == 0)
    faults = {
        "an age group is missing": ~bare & ~_joins_up(rows.only(aged), row_of[aged], bounds, opens),
        "its age groups do not add up to its total": has_total
        & (np.abs(totals - stated) > 0.1 * stated + 10),
    }
    usable = ~padding & ~np.logical_or.reduce(list(faults.values()))
    faults["its deaths are far from those of the other weeks"] = _far_off(
        totals, usable & (weeks != UNKNOWN_WEEK)
    )
    left_out = {
        (int(years[row]), int(weeks[row])): reason
        for reason, wrong in faults.items()
        for row in np.flatnonzero(wrong & ~padding)
    }
    series = WeeklyDeaths(years, weeks, bounds, deaths, opens, origin=origin, left_out=left_out)
    series = series.only(~padding & ~np.logical_or.reduce(list(faults.values())))
    return _with_calendar(series)


def _without_sums(rows: WeeklyRows, row_of: Ints) -> Flags:
    """Flag the rows of age groups, less any such as 80+ that stands beside its own parts."""
    spans = np.where(rows.widths > 0, rows.widths, 999)
    order, kept = np.lexsort((spans, rows.ages, row_of)), rows.ages >= 0
    kept[order[1:][(np.diff(row_of[order]) == 0) & (np.diff(rows.ages[order]) == 0)]] = False
    return kept


def _joins_up(rows: WeeklyRows, row_of: Ints, bounds: Ints, opens: Flags) -> Flags:
    """Flag the weeks in which each group starts where the one before ends, from the first age to the last."""
    steps = np.append(np.diff(bounds), 0)[np.searchsorted(bounds, rows.ages)]
    widths = np.where(rows.widths == UNTOLD, steps, rows.widths)
    order = np.lexsort((rows.ages, row_of))
    ages, ends, week = rows.ages[order], np.where(widths > 0, rows.ages + widths, -1)[order], row_of[order]
    following = np.where(np.diff(week, append=-1) == 0, np.roll(ages, -1), -1)
    return opens[:, 0] & (np.bincount(week, ends != following, len(opens)) == 0)


def _far_off(totals: Floats, dated: Flags) -> Flags:
    """Flag a week that is nearly empty, or that towers over its neighbours by more than chance."""
    found, counts = np.zeros(len(totals), dtype=bool), totals[dated]
    if len(counts) > 5:
        usual, near = (
            np.median(counts),
            np.median(sliding_window_view(np.pad(counts, 2, "reflect"), 5), axis=1),
        )
        low = (counts < usual / _FAR) & (usual - counts > 5 * np.sqrt(usual))
        found[dated] = low | (counts > _FAR * np.maximum(near, usual) + 5 * np.sqrt(usual) + 10)
    return found


def _with_calendar(series: WeeklyDeaths) -> WeeklyDeaths:
    """Weeks start on Monday, unless a week 53 shows that they start on Sunday."""
    beyond = [series.weeks > weeks_of(series.years, from_sunday) for from_sunday in (False, True)]
    if beyond[0].any() and beyond[1].any():
        named = name_weeks([(int(year), 53) for year in series.years[beyond[0]]])
        raise DataError(
            f"{series.origin} has the week {named}, which that year lacks. Number the weeks as ISO 8601 does."
        )
    return replace(series, from_sunday=bool(beyond[0].any()))
