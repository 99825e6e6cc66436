"""Valuation dates, as years with their parts and in words."""

import calendar
from datetime import date

from qxflow._errors import MONTHS


def time_of(day: date) -> float:
    """Give a date as a year and its part. A month is a twelfth. Its last day counts as the next's first."""
    days = calendar.monthrange(day.year, day.month)[1]
    return day.year + (day.month - 1 + (1 if day.day == days else (day.day - 1) / days)) / 12


def day_in_words(when: float) -> str:
    """Word a year and its part, as `time_of` gives it: 2026.25 is '1 April 2026'."""
    months = round(12 * when, 6)
    year, month = divmod(int(months), 12)
    return date_in_words(
        date(year, month + 1, 1 + round(months % 1 * calendar.monthrange(year, month + 1)[1]))
    )


def date_in_words(day: date) -> str:
    return f"{day.day} {MONTHS[day.month - 1]} {day.year}"
