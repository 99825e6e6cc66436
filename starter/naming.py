"""Name a study after its data, so that next year's data give the same name."""

import re
from pathlib import Path

_MONTH = (
    "jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?|sep(?:tember)?|"
    "oct(?:ober)?|nov(?:ember)?|dec(?:ember)?"
)
_GAP = "[-_. ]"
_PERIOD = rf"(?<![a-z])(?:{_MONTH}|q[1-4]|h[12]|ye|fy)(?![a-z])"
# A lone number before the year may tell one fund from another, so it is no part of the date.
_BEFORE = rf"(?<![a-z\d])\d\d?{_GAP}(?:\d\d?|{_MONTH}){_GAP}|{_PERIOD}{_GAP}?"
_AFTER = rf"-\d\d-\d\d-\d+|(?:{_GAP}?\d\d){{1,2}}|{_GAP}?{_PERIOD}"
_DATE = re.compile(
    rf"(?:{_BEFORE})?(?<!\d)(?:19|20)\d\d(?:{_AFTER})?(?!\d)(?:{_GAP}?v\d+| \(\d+\))?", re.IGNORECASE
)


def lasting_name(data: Path) -> str:
    """The name of the file or folder without any date. If that is all it holds, the folder above names it."""
    data = data.resolve()
    if re.fullmatch(rf"{_PERIOD}|\d\d", data.name, re.IGNORECASE) and _DATE.search(data.parent.name):
        return lasting_name(data.parent)
    if not _DATE.search(data.name):
        return data.name.split(".")[0] or "study"
    parts = (part.strip("-_ ()") for part in _DATE.sub("/", data.name).split(".")[0].split("/"))
    return "-".join(filter(None, parts)) or lasting_name(data.parent)
