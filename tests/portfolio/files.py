"""Small synthetic files of each kind, and ways to call the readers as a user would."""

import re
import tomllib
import warnings
from dataclasses import dataclass

import numpy as np

import qxflow

AGES = np.arange(20, 111)
QX = {
    sex: np.r_[np.minimum(level * np.exp(0.095 * AGES[:-1]), 0.6), 1].round(6)
    for sex, level in (("male", 3e-5), ("female", 2e-5))
}


def lines(*rows):
    return "".join(f"{row}\n" for row in rows)


def by_age(header, *columns, ages=AGES):
    return lines(header, *(",".join(map(str, row)) for row in zip(ages, *columns, strict=True)))


TABLE = by_age("age,male,female", *QX.values())


def annuity(qx, interest=0.03):
    """Of 1 a year in advance, from the first of these rates."""
    alive = np.r_[1, np.cumprod(1 - np.asarray(qx))[:-1]]
    return alive @ (1 + interest) ** -np.arange(len(alive))


MAN_65, WOMAN_65 = (annuity(qx[AGES >= 65]) for qx in QX.values())


@dataclass
class Outcome:
    """`result` is None after a refusal. `said` has its message, or the warnings."""

    result: object
    said: str


def outcome(call, *arguments, **keys):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            return Outcome(call(*arguments, **keys), "\n".join(str(doubt.message) for doubt in caught))
        except (qxflow.DataError, qxflow.StudyError) as error:
            return Outcome(None, str(error))


def values(*arguments, **keys):
    return outcome(lambda: qxflow.value(*arguments, **keys).value.tolist())


def proposed(message):
    """The first hint in a message, as a user would paste it."""
    hint = re.search(r'\b[a-z_]+ = (\{(?:[^{}]|\{[^{}]*\})*\}|"[^"]*"|\d+)', message)
    assert hint, message
    return tomllib.loads(hint[0])


def following_proposals(call, path):
    """What `call` gives for a file, once each hint that a refusal proposes has been added."""
    source = {"path": path}
    for _ in range(5):
        if (found := call(source)).result is not None:
            return found
        hints = proposed(found.said)
        assert source | hints != source, found.said
        source |= hints
    raise AssertionError(found.said)
