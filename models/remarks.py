"""What a computation wants its reader to know."""

from collections.abc import Iterable
from dataclasses import dataclass

from qxflow._errors import listing


@dataclass(frozen=True)
class Remark:
    """A warning needs a human's attention; a note only records what was done."""

    text: str
    subject: str = ""
    warning: bool = True


def note(text: str, subject: str = "") -> Remark:
    return Remark(text, subject, warning=False)


def sentences(remarks: Iterable[Remark], *, warning: bool) -> list[str]:
    """The warnings or the notes, each said once for all the subjects it concerns."""
    subjects: dict[str, dict[str, None]] = {}
    for remark in remarks:
        if remark.warning == warning:
            subjects.setdefault(remark.text, {})[remark.subject] = None
    named = {text: [subject for subject in found if subject] for text, found in subjects.items()}
    return [f"{listing(found, most=40)}: {text}" if found else text for text, found in named.items()]
