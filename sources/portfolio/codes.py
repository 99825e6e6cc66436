"""Columns of codes: a sex, a status, a product, or a rating class.

A cell of such a column may hold anything, a person's name too. Only a text that has passed as a code or a
class is ever repeated, in a message or in the store.
"""

import re
import unicodedata
from collections.abc import Callable, Collection, Mapping, Sequence
from itertools import cycle

import numpy as np

from qxflow._errors import DataError
from qxflow.data_contracts.inputs.findings import Finding, info, warning
from qxflow.models.arrays import Ints
from qxflow.models.columns import distinct_rows
from qxflow.models.portfolio.points import SEXES
from qxflow.sources import labels
from qxflow.sources.hints import with_more
from qxflow.sources.portfolio.frames import Frame
from qxflow.sources.portfolio.words import role_of

_MOST_LEVELS, LONGEST_CODE, FEWEST_IN_A_CLASS = 30, 3, 3
_FACTOR_ROLES = (None, "product", "amount", "group", "size", "population", "frequency", "timing")
_UNKNOWN, _MOST_CODES = -2, 8
_CODE = re.compile(r"\S|[A-Z\d]{2,3}")


def read_choice(
    frame: Frame,
    role: str,
    choices: Sequence[str],
    meaning: Callable[[str], str | None],
    default: int | None = None,
) -> Ints:
    """Each row's place among the choices. An empty cell, or an absent column, is the default."""
    if default is not None and role not in frame:
        frame.asked.append(role)
        return np.full(len(frame), default)
    texts, codes = frame.distinct(role)
    meanings = [meaning(text) for text in texts]
    found = np.array([choices.index(meant) if meant in choices else _UNKNOWN for meant in meanings])
    empty = np.array([not text for text in texts])
    if default is None:
        frame.refuse(empty[codes], role, "it is empty. Fill it in.")
    else:
        found[empty] = default
    if (found == _UNKNOWN).any():
        advice = _labelling(frame, role, choices, found)
        problem = f"it is not {' or '.join(choices)}. Correct it, or say what it means with {advice}."
        frame.refuse((found == _UNKNOWN)[codes], role, problem)
    return found[codes]


def _labelling(frame: Frame, role: str, choices: Sequence[str], found: Ints) -> str:
    """The hint to propose, for those of the unknown texts that may be quoted."""
    texts, codes = frame.written(role)
    counts = np.bincount(codes)
    quoted = sorted(
        text
        for text, count, place in zip(texts, counts, found, strict=True)
        if place == _UNKNOWN and (_CODE.fullmatch(text) or (text.isalpha() and count >= 5))
    )
    if not quoted or len(texts) > _MOST_CODES:
        return "the hint labels"
    filled = [text for text in texts if text]
    if choices == SEXES and len(filled) == 2 and (found == _UNKNOWN).sum() == len(quoted):
        meant = dict(zip(sorted(filled, key=labels.likely_female), SEXES, strict=False))
    elif choices == SEXES:
        meant = {
            text: "female" if text == "2" or labels.likely_female(text)[1] else "male" for text in quoted
        }
    else:
        meant = {
            text: choice for text in quoted for choice in choices[::-1] if choice.startswith(text.lower())
        }
        free = [choice for choice in choices if choice not in meant.values()] or list(choices)
        meant |= dict(zip((text for text in quoted if text not in meant), cycle(free), strict=False))
    return f"a hint such as {with_more(frame.hints, 'labels', {role: meant})} (check which is which)"


def read_sexes(frame: Frame, role: str = "sex", default: int | None = None) -> Ints:
    """M is male, unless the file has another code for men: in Spanish and Portuguese it is for women."""
    sexes = read_choice(frame, role, SEXES, labels.sex_of, default)
    if role not in frame or (sexes == SEXES.index("female")).any():
        return sexes
    (texts, codes), told = frame.written(role), (frame.hints.labels or {}).get(role, {})
    bare = np.array([text in ("M", "m") and text not in told for text in texts])
    other_men = any(labels.sex_of(told.get(text, "")) == "male" for text in texts)
    spanish = labels.fold(frame.names[frame.find(role)]) == "sexo" and bare.all()
    if bare.any() and (other_men or spanish):
        hint = with_more(frame.hints, "labels", {role: {texts[bare.argmax()]: "female"}})
        problem = (
            f'M could be for male, or for mujer. Say which: give the hint {hint}, or "male" in its place.'
        )
        if other_men:
            frame.refuse(bare[codes], role, problem)
        frame.body.findings.append(warning("reading", f"{frame.name}: M was read as male. {problem}"))
    return sexes


def has_factor(frame: Frame, factor: str) -> bool:
    return factor in frame or labels.fold(factor) in map(labels.fold, frame.names)


def _spelling(level: str) -> str:
    """The same in any case, with full-width letters, and with an accent as a character of its own."""
    return unicodedata.normalize("NFKC", level).casefold()


def read_levels(
    frame: Frame,
    factor: str,
    findings: list[Finding],
    known: Collection[str] | None = None,
    stored: bool = True,
) -> tuple[list[str], Ints]:
    """A rating factor's levels, and each row's place among them. `known` are those of the experience.

    Case does not part two levels. If they will be `stored`, one that may be a slip loses its name.
    """
    if factor not in frame:
        named = [labels.fold(name) for name in frame.names]
        frame.roles[named.index(labels.fold(factor)) if has_factor(frame, factor) else frame.find(factor)] = (
            factor
        )
    texts, codes = frame.distinct(factor)
    counts, spellings = np.bincount(codes), dict[str, list[int]]()
    for place in sorted(range(len(texts)), key=lambda place: (-counts[place], texts[place])):
        spellings.setdefault(_spelling(texts[place]), []).append(place)
    if role_of(factor) not in _FACTOR_ROLES or len(spellings) > _MOST_LEVELS:
        raise DataError(
            f"{frame.name}: {factor} cannot be a rating factor. That is a column of at most "
            f"{_MOST_LEVELS} classes, such as a band of amounts, and no sex, age, date, name or id."
        )
    frame.refuse(np.isin(codes, spellings.get("", [])), factor, "it is empty. Fill it in.")
    vouched = {_spelling(level): level for level in (*(frame.hints.labels or {}).get(factor, {}).values(),)}
    vouched |= {_spelling(level): level for level in known or ()}
    names, unnamed = list(texts), list[int]()
    for folded, places in spellings.items():
        level = vouched.get(folded, texts[places[0]])
        common = known is None and counts[places].sum() >= FEWEST_IN_A_CLASS and len(level) <= 60
        if stored and not (folded in vouched or common or len(level) <= LONGEST_CODE):
            unnamed += places
            level = "unknown" if known is not None else f"unnamed {len(unnamed)}"
        elif len({texts[place] for place in places}) > 1:
            findings.append(
                info("reading", f"{frame.name}: {factor} {level} was read in any case, as one class.")
            )
        for place in places:
            names[place] = level
    if unnamed:
        problem = (
            f"it is a class of under {FEWEST_IN_A_CLASS} rows, so may be a slip, and its text is not kept. "
            "Correct it, or name the class with the hint labels."
            if known is None
            else (
                "the experience has no such class, so the portfolio's average table is used. Check its "
                "spelling."
            )
        )
        findings.append(warning("rare_classes", f"{frame.at(np.isin(codes, unnamed), factor)}: {problem}"))
    levels = sorted(set(names))
    return levels, np.array([levels.index(name) for name in names])[codes]


def combined(factors: Mapping[str, tuple[list[str], Ints]], count: int) -> tuple[list[tuple[str, ...]], Ints]:
    """The combinations of levels that occur, and each row's place among them."""
    if not factors:
        return [()], np.zeros(count, dtype=np.int64)
    first, numbers = distinct_rows([codes for _, codes in factors.values()])
    return [tuple(levels[codes[row]] for levels, codes in factors.values()) for row in first], numbers
