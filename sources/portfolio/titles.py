"""What the title above a table, and the unit in a column's name, say of its numbers."""

import re

from qxflow.sources import labels
from qxflow.sources.portfolio.words import WORDS

_UNIT = re.compile(
    r"(?<!\d)(?<!\d )(?:\bin )?(?:(?P<percent>%|\bper ?cent\b|\bpct\b)|(?P<mille>‰|\bp(?:er|ro) ?mille\b))"
    r"|(?:\b(?:per|pour|je|x) ?|[×*] ?|^)(?P<power>1(?:[,. ]?0){2,6})(?![\d%])",
    re.IGNORECASE,
)
_BLEND = re.compile(r"\d ?% ?(?:fe)?males?|unisex|blend|both sexes|sexes combined|gender.?neutral")


def says(title: str, subject: str) -> bool:
    """Whether the title has any of the vocabulary's patterns for that subject."""
    return bool(re.search("|".join(WORDS["titles"][subject]), labels.plain(title.replace("_", " "))))


def unit_in(text: str) -> float | None:
    """Per how many the numbers are, as in "spot (%)" or "1000 qx"."""
    if not (found := _UNIT.search(text.replace("_", " "))):
        return None
    return 100 if found["percent"] else 1000 if found["mille"] else int(re.sub(r"\D", "", found["power"]))


def without_unit(name: str) -> str:
    bare = _UNIT.sub("", name.replace("_", " ")).strip(" ()[]*,")
    return bare if bare and unit_in(name) else name


def sex_in(title: str) -> str | None:
    """The one sex that a title names. A blend, such as "80% Male", is for both."""
    text = re.sub("|".join(labels.VOCABULARY["places"]), "", title.lower().replace("_", " "))
    if _BLEND.search(text):
        return "total"
    words = re.findall(r"[^\W\d]{3,}", text.replace("mltper", " male ").replace("fltper", " female "))
    sexes = {labels.sex_of(word) for word in words} - {None, "total"}
    return sexes.pop() if len(sexes) == 1 else None
