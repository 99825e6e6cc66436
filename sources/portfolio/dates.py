"""Dates as people save them. Day and month are never guessed."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import date

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qxflow.models.arrays import Floats, Ints
from qxflow.models.portfolio.exposure import FIRST_YEAR, LAST_YEAR
from qxflow.sources.labels import plain
from qxflow.sources.portfolio.frames import Frame
from qxflow.sources.portfolio.words import WORDS

EPOCH = date(1970, 1, 1)
_EXCEL_EPOCH = (date(1899, 12, 30) - EPOCH).days
_MONTHS = {word: number for number, words in enumerate(WORDS["months"], start=1) for word in words}
_TIME = re.compile(r"[ t]\d\d?:\d\d.*")
_YEAR_FIRST = re.compile(r"(\d{4})[-/. ](\d\d?)[-/. ](\d\d?)|(\d{4})(\d\d)(\d\d)")
_YEAR_LAST = re.compile(r"(\d\d?)[-/. ](\d\d?)[-/. ](\d{4})")
_NAMED = re.compile(r"(?:(\d\d?)(?:st|nd|rd|th)?\W*([a-z]+)|([a-z]+)\W*(\d\d?)(?:st|nd|rd|th)?\W)\W*(\d{4})")
_UNREADABLE = -np.inf


def day_of(when: date) -> int:
    return (when - EPOCH).days


def read_dates(frame: Frame, roles: Sequence[str]) -> dict[str, Floats]:
    """Days since 1970, NaN where empty. The columns together must show whether day or month is first."""
    found, readings = dict[str, Floats](), {}
    for role in roles:
        cells = frame.cells(frame.place(role))
        if pa.types.is_timestamp(cells.type) or pa.types.is_date(cells.type):
            cells = pc.local_timestamp(cells) if getattr(cells.type, "tz", None) else cells
            found[role] = (
                cells.cast(pa.date32()).cast(pa.int32()).cast(pa.float64()).to_numpy(zero_copy_only=False)
            )
        else:
            texts, codes = frame.distinct(role)
            readings[role] = (np.array([_readings(text) for text in texts]).T, codes)
            _refuse_years(frame, role, texts, codes)
    misfits = sum(((both == _UNREADABLE).sum(axis=1) for both, _ in readings.values()), np.zeros(2))
    order = frame.hints.dates or ("day_first" if misfits[0] <= misfits[1] else "month_first")
    for role, (both, codes) in readings.items():
        found[role] = both[int(order == "month_first")][codes]
        frame.refuse(
            found[role] == _UNREADABLE,
            role,
            (
                "it is no date, or has day and month in another order than the rest. Write it as "
                "1950-12-31, with all four digits of the year."
            ),
        )
    for role, (both, codes) in readings.items() if not frame.hints.dates and misfits[0] == misfits[1] else ():
        problem = (
            'no date shows whether day or month comes first. Give the hint dates = "day_first" or dates = '
            '"month_first".'
        )
        frame.refuse((np.abs(both[0] - both[1]) > 0)[codes], role, problem)
    for role, days in found.items():
        # A date far ahead, such as 9999-12-31, stands for an exit that has not happened.
        late = days >= day_of(date(LAST_YEAR, 1, 1))
        frame.refuse(
            (days < day_of(date(FIRST_YEAR, 1, 1))) | (late & (role != "exit_date")),
            role,
            f"it is not between {FIRST_YEAR} and {LAST_YEAR}. Correct it.",
        )
        found[role] = np.where(late, np.nan, days) if late.any() else days
    return found


def _refuse_years(frame: Frame, role: str, texts: Sequence[str], codes: Ints) -> None:
    """As Excel's day numbers they are dates in 1905. They are that only among others from those years."""
    years = np.array([bool(re.fullmatch(r"(1[89]|20)\d\d(\.\d+)?", text)) for text in texts])
    if not any(
        re.fullmatch(r"[0-3]?\d{3}(\.0+)?", text) for text, year in zip(texts, years, strict=True) if not year
    ):
        frame.refuse(years[codes], role, "it is a year, not a date. Give whole dates, or ages.")


def _readings(text: str) -> tuple[float, float]:
    """With the day first, and with the month first."""
    text = _TIME.sub("", text.lower() if text.isascii() else plain(text))
    if not text:
        return np.nan, np.nan
    if parts := _YEAR_LAST.fullmatch(text):
        one, other, year = parts.groups()
        return _day(year, other, one), _day(year, one, other)
    day = _UNREADABLE
    if parts := _YEAR_FIRST.fullmatch(text):
        day = _day(*filter(None, parts.groups()))
    elif parts := _NAMED.fullmatch(text):
        day = _day(parts[5], _MONTHS.get(parts[2] or parts[3], 0), parts[1] or parts[4])
    elif re.fullmatch(r"\d{1,5}(\.0+)?|2958465", text) and float(text) > 60:
        day = _EXCEL_EPOCH + float(text)
    return day, day


def _day(*parts: str | int) -> float:
    with suppress(ValueError):
        return day_of(date(*map(int, parts)))
    return _UNREADABLE


def in_years(days: Floats) -> Floats:
    """As a year and its part, to the nearest month: nothing finer is needed for a value, or may be stored."""
    whole = np.nan_to_num(days).astype(np.int64)
    first = whole.min(initial=0)
    # Each day of the span is converted once, as there are fewer of those than a large fund has rows.
    when = np.arange(first, whole.max(initial=0) + 1).astype("datetime64[D]")
    month = when.astype("datetime64[M]")
    months = month.astype(np.int64) + ((when - month).astype(np.int64) >= 15)
    return np.where(np.isnan(days), np.nan, (EPOCH.year + months / 12)[whole - first])
