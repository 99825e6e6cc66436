"""The errors qxflow raises on purpose, and the wording they share."""

from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from math import floor

# Not the calendar module's, which follow the locale.
MONTHS = (
    "January", "February", "March", "April", "May", "June", "July", "August", "September", "October",
    "November", "December",
)  # fmt: skip


class QxflowError(Exception):
    """A problem whose message names the cause and what to do about it."""

    exit_code = 1


class StudyError(QxflowError):
    """The study, or an argument, asks for something that cannot be done."""

    exit_code = 2


class DataError(QxflowError):
    """The data cannot be read, or break their contract."""

    exit_code = 2


class PassingError(QxflowError):
    """A fault that may be gone at another try, such as a site that does not answer."""


def nearest(word: str, choices: Iterable[str]) -> str | None:
    by_folded = {choice.casefold(): choice for choice in choices}
    close = get_close_matches(word.casefold(), by_folded, n=1)
    return by_folded[close[0]] if close else None


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence that names the choice nearest to a mistyped word, or else all of them."""
    choices = list(choices)
    close = nearest(word, choices)
    return f"Did you mean {close!r}?" if close else f"Choose from: {listing(choices, most=30)}."


def listing(items: Sequence[object], most: int = 8) -> str:
    """The first few items, and how many more there are."""
    text = ", ".join(str(item) for item in items[:most])
    return text if len(items) <= most else f"{text} and {len(items) - most} more"


def runs_of(numbers: Iterable[int]) -> list[list[int]]:
    """The first and the last of each unbroken run."""
    runs: list[list[int]] = []
    for number in sorted({int(number) for number in numbers}):
        if runs and number == runs[-1][1] + 1:
            runs[-1][1] = number
        else:
            runs.append([number, number])
    return runs


def spans(numbers: Iterable[int], most: int = 8) -> str:
    """Whole numbers as runs: '1914-1918, 2020'."""
    return listing(
        [str(first) if first == last else f"{first}-{last}" for first, last in runs_of(numbers)], most
    )


def month_of(date: float) -> str:
    """Word a table's date, in which a whole number is the middle of that year: 2017.7 is 'March 2018'."""
    year, month = divmod(floor(round(12 * (date + 0.5), 6)), 12)
    return f"{MONTHS[month]} {year}"
