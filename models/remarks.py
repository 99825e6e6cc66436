"""What a computation wants its reader to know."""

from collections.abc import Iterable
from dataclasses import dataclass

from qxflow._errors import listing


@dataclass(frozen=True)
class Remark:
    """A warning needs a human's attention; a note only records what was done.

    `detail` completes a text that ends in a colon. It may differ between subjects that share the text.
    """

    text: str
    subject: str = ""
    warning: bool = True
    detail: str = ""

    def __str__(self) -> str:
        return sentences([self], warning=self.warning)[0]


def note(text: str, subject: str = "") -> Remark:
    return Remark(text, subject, warning=False)


def alike(remarks: Iterable[Remark]) -> list[list[Remark]]:
    """The remarks by their text, each once."""
    by_text: dict[str, list[Remark]] = {}
    for remark in dict.fromkeys(remarks):
        by_text.setdefault(remark.text, []).append(remark)
    return list(by_text.values())


def sentences(remarks: Iterable[Remark], *, warning: bool) -> list[str]:
    """The warnings or the notes, each said once for all the subjects it concerns."""
    return [_sentence(group) for group in alike(remark for remark in remarks if remark.warning == warning)]


def _sentence(group: list[Remark]) -> str:
    text, by_subject, by_detail = group[0].text, dict[str, list[str]](), dict[str, list[str]]()
    for remark in group:
        if remark.detail:
            by_subject.setdefault(remark.subject, []).append(remark.detail)
    for subject, details in by_subject.items():
        by_detail.setdefault(", ".join(details), []).append(subject)
    if len(by_detail) > 1:
        parts = [
            f"{detail} ({listing(who, 40)})" if any(who) else detail for detail, who in by_detail.items()
        ]
        text = f"{text} {'; '.join(parts)}."
    elif by_detail:
        text = f"{text} {next(iter(by_detail))}."
    subjects = list(dict.fromkeys(remark.subject for remark in group if remark.subject))
    return f"{listing(subjects, most=40)}: {text}" if subjects else text
