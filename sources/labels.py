"""What the words in a file mean: column names, ages, years and sexes."""

import re
import tomllib
import unicodedata
from functools import lru_cache
from importlib import resources

from qxflow.data_contracts import limits

VOCABULARY = tomllib.loads(resources.files(__package__).joinpath("vocabulary.toml").read_text("utf-8"))
MEASURES = ("deaths", "exposure", "mx", "qx", "lx", "ex", "weight", "population_size")
# Stand-ins for an age: a row to leave out, and an open group whose first age the other rows tell.
TOTAL, UNKNOWN, OPEN = -1, -2, -3


def plain(text: str) -> str:
    """In lower case, without accents, and with plain spaces and dashes."""
    if text.isascii():
        return " ".join(text.lower().split())
    letters = unicodedata.normalize("NFD", re.sub("[–—−]", "-", text).casefold())
    return " ".join(re.sub("[\u0300-\u036f]", "", letters).split())


def fold(text: str) -> str:
    """Letters and digits only, without case or accents."""
    return re.sub(r"[\W_]", "", plain(unicodedata.normalize("NFKC", text)))


def any_of(section: str, key: str) -> str:
    return f"(?:{'|'.join(VOCABULARY[section][key])})"


_ROLES, _SEXES = (
    {fold(word): meaning for meaning, words in VOCABULARY[section].items() for word in words}
    for section in ("roles", "sexes")
)
_UNIT = f"(?: ?{any_of('ages', 'unit')})?"
_TOTAL, _UNKNOWN = (re.compile(any_of("ages", key)) for key in ("total", "unknown"))
_FIRST_YEAR = re.compile(f"{any_of('ages', 'under')} ?(?:1|un){_UNIT}|{any_of('ages', 'infant')}")
_AGE = re.compile(rf"(?:y|age |de )?(\d{{1,3}})(?:[.,]0+)?(?: ?(?:-|to|bis|a) ?(\d{{1,3}}))?{_UNIT}")
_OPEN_AGE = re.compile(
    rf"(?:y_ge|>= ?|≥ ?)(\d{{1,3}})|(\d{{1,3}}){_UNIT} ?{any_of('ages', 'and_over')}{_UNIT}"
)
# Marks for provisional and revised years, and footnotes.
_MARKS = re.compile(r"(?<=\d{4}) ?(?:\*+|[¹²³†]+\)?|\(\w{1,11}\.?\)|\[[\w ]{1,9}\]|[per]| \d\))$")
_YEAR = re.compile(r"(\d{1,4}|\d[,. ']\d{3})(?:[.,]0+)?([+-]?)")
_YEAR_COLUMN = re.compile(r"(?:x|y|year ?|total )?([12]\d{3})(?:\.0)?")
_PERIOD = re.compile(r"(\d{4}) ?[-/] ?(\d{4})")
_DATES = (
    re.compile(r"(?P<year>\d{4})[-/.](?P<one>\d\d?)[-/.](?P<other>\d\d?)(?:[ t]00:00.*)?"),
    re.compile(r"(?P<one>\d\d?)[-/.](?P<other>\d\d?)[-/.](?P<year>\d{4})"),
)
# Day and month in either order. No other date stands for a year.
_MOMENTS = {(1, 1): "start", (12, 31): "end", (6, 30): "middle", (1, 7): "middle"}
_NUMBER = re.compile(r"[-+−]?[\d.,][\d.,'’\s]*(?:[eE][-+]?\d+)?")


def role_of(name: str) -> str | None:
    return _ROLES.get(fold(name))


def sex_of(label: str) -> str | None:
    return _SEXES.get(fold(label))


def likely_female(label: str) -> tuple[bool, bool, str]:
    """Orders two labels of sex. M comes after H, as in Spanish, and 2 after 1, as in ISO 5218."""
    words = {sex_of(word) for word in label.split() if len(word) > 1}
    return "female" in words, "male" not in words and label.casefold().startswith(tuple("fwvkdn")), label


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell.strip())) and any(map(str.isdigit, cell))


def measure_and_sex_of(name: str) -> tuple[str, str] | None:
    """For a column such as "deaths_male" or "Female exposure"."""
    words = re.split(r"[\W_]+", name.strip(" ()"))
    for measure, sex in (words, words[::-1]) if len(words) == 2 else ():
        if (role := role_of(measure)) in MEASURES and (found := sex_of(sex)):
            return str(role), found
    return None


def date_of(label: str) -> tuple[int, str] | None:
    """The year, and whether the date is its "start", "middle" or "end"."""
    for pattern in _DATES:
        if match := pattern.fullmatch(plain(label)):
            low, high = sorted((int(match["one"]), int(match["other"])))
            return (int(match["year"]), _MOMENTS[low, high]) if (low, high) in _MOMENTS else None
    return None


def year_of_column(name: str) -> int | None:
    if date := date_of(name):
        return date[0]
    match = _YEAR_COLUMN.fullmatch(_MARKS.sub("", plain(name)))
    return int(match[1]) if match else None


@lru_cache(maxsize=1024)
def is_total(label: str) -> bool:
    return bool(_TOTAL.fullmatch(plain(label)))


def period_of(label: str) -> tuple[int, int] | None:
    match = _PERIOD.fullmatch(plain(label))
    return (int(match[1]), int(match[2])) if match else None


@lru_cache(maxsize=1024)
def age_of(label: str) -> tuple[int, int] | None:
    """The first age and the width, which is 0 for an open group."""
    text, found = plain(label), None
    if match := _AGE.fullmatch(text):
        first, last = int(match[1]), int(match[2] or match[1])
        found = (first, last - first + 1) if last >= first else None
    elif match := _OPEN_AGE.fullmatch(text):
        found = (int(match[1] or match[2]), 0)
    elif _FIRST_YEAR.fullmatch(text):
        found = (0, 1)
    elif text == "y_open" or text.startswith("open-ended"):
        found = (OPEN, 0)
    elif is_total(text) or _UNKNOWN.fullmatch(text):
        found = (TOTAL if is_total(text) else UNKNOWN, 0)
    return found if found and found[0] <= limits.OLDEST_AGE else None


def is_age(label: str) -> bool:
    """An age or a group of ages, and no total."""
    found = age_of(label)
    return found is not None and found[0] not in (TOTAL, UNKNOWN)


@lru_cache(maxsize=1024)
def year_of(label: str) -> tuple[int, int] | None:
    """The year, and -1 or 1 for the count before or after a change of territory."""
    if date := date_of(label):
        return date[0], 0
    match = _YEAR.fullmatch(_MARKS.sub("", plain(label)))
    return (int(re.sub(r"\D", "", match[1])), {"": 0, "-": -1, "+": 1}[match[2]]) if match else None
