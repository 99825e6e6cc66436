"""What the words in a file mean: column names, ages, years and sexes."""

import re
import unicodedata

from qxflow.data_contracts import limits

MEASURES = ("deaths", "exposure", "mx", "qx", "lx", "ex", "weight", "population_size")
# Stand-ins for an age: a row to leave out, and an open group whose first age the other rows tell.
TOTAL, UNKNOWN, OPEN = -1, -2, -3


def _index(words: dict[str, str]) -> dict[str, str]:
    return {word: meaning for meaning, listed in words.items() for word in listed.split()}


_ROLES = _index(
    {
        "population": "population popname country countrycode geo region pop land",
        "sex": "sex gender geslacht sexe geschlecht sexo",
        "year": "year years calendaryear time timeperiod period jaar annee jahr",
        "age": "age ages agegroup leeftijd alter edad",
        "age_width": "agewidth",
        "cohort": "cohort",
        "measure": "measure variable statistic",
        "deaths": "deaths death dxt",
        "exposure": "exposure exposures exposuretorisk centralexposure personyears ext",
        "mx": "mx rate rates deathrate mortalityrate",
        "qx": "qx",
        "lx": "lx",
        "ex": "ex",
        "weight": "weight weights",
        "population_size": "populationsize",
        "value": "value obsvalue",
    }
)
_SEXES = _index(
    {
        "male": "male males m men man mannen homme hommes manner mannlich",
        "female": "female females f women woman vrouwen femme femmes frauen weiblich",
        "total": "total t both b bothsexes all persons totaal",
    }
)
_TOTAL = re.compile(r"(grand |sub ?)?totaa?ls?\b.*|all( ages)?|sum")
_UNKNOWN = re.compile(r"unk|unknown|not stated")
_FIRST_YEAR = re.compile(r"y_lt1|< ?1|(under|less than) 1( year)?|(on|in) 1st year")
_AGE = re.compile(r"(?:y|age )?(\d{1,3})(?:[.,]0+)?(?: ?(?:-|to) ?(\d{1,3}))?(?: ?(?:years?|jaar|ans?))?")
_OPEN_AGE = re.compile(
    r"(?:y_ge|>= ?|≥ ?)(\d{1,3})|(\d{1,3})(?: years)? ?(?:\+|plus|(?:and|or) (?:over|older|above))"
)
_YEAR = re.compile(r"(\d{1,4}|\d[,. ']\d{3})(?:[.,]0+)?([+-]?)")
_YEAR_COLUMN = re.compile(r"(?:x|y|year ?|total )?([12]\d{3})(?:\.0)?")
_PERIOD = re.compile(r"\d{4} ?- ?\d{4}")


def _plain(text: str) -> str:
    return " ".join(re.sub("[–—−]", "-", text).casefold().split())


def fold(text: str) -> str:
    """Letters and digits only, without case or accents."""
    return re.sub(r"[^a-z0-9]", "", unicodedata.normalize("NFKD", text.casefold()))


def role_of(name: str) -> str | None:
    return _ROLES.get(fold(name))


def sex_of(label: str) -> str | None:
    return _SEXES.get(fold(label))


def measure_and_sex_of(name: str) -> tuple[str, str] | None:
    """For a column such as "deaths_male" or "Female exposure"."""
    words = re.split(r"[\W_]+", name.strip(" ()"))
    for measure, sex in (words, words[::-1]) if len(words) == 2 else ():
        if (role := role_of(measure)) in MEASURES and (found := sex_of(sex)):
            return str(role), found
    return None


def year_of_column(name: str) -> int | None:
    match = _YEAR_COLUMN.fullmatch(_plain(name))
    return int(match[1]) if match else None


def is_total(label: str) -> bool:
    return bool(_TOTAL.fullmatch(_plain(label)))


def is_period(label: str) -> bool:
    return bool(_PERIOD.fullmatch(_plain(label)))


def age_of(label: str) -> tuple[int, int] | None:
    """The first age and the width, which is 0 for an open group."""
    text, found = _plain(label), None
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


def year_of(label: str) -> tuple[int, int] | None:
    """The year, and -1 or 1 for the count before or after a change of territory."""
    match = _YEAR.fullmatch(_plain(label))
    return (int(re.sub(r"\D", "", match[1])), {"": 0, "-": -1, "+": 1}[match[2]]) if match else None
