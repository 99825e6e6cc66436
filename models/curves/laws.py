"""The mortality laws: formula, bounds and where to start looking."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy import exp, log, sqrt

from qxflow._errors import StudyError, suggest
from qxflow.models.arrays import Floats

Range = tuple[float, float]


@dataclass(frozen=True)
class Law:
    """`rate(x, *parameters)` follows the order of `starts`, which gives each parameter a plausible range.

    `linear` parameters are those the rate is linear in, given the others: a start solves for them. In the
    bounded form every parameter is at least 0, unless `bounds` says otherwise. `other_starts` are ranges
    in which a term plays another part, whose starts look poor and end well.
    """

    rate: Callable[..., Floats]
    starts: Mapping[str, Range]
    linear: tuple[str, ...]
    bounds: Mapping[str, Range] = field(default_factory=dict)
    whole_life: bool = False
    search: int = 200
    other_starts: Mapping[str, Range] = field(default_factory=dict)


_ANY: Range = (0, 1)
_SLOPE: Range = (0.05, 0.15)
_PLATEAU: Range = (1e-8, 1e-2)
_INFANT: Range = (0.3, 6)

LAWS: dict[str, Law] = {
    "gompertz": Law(lambda x, b, c: b * exp(c * x), {"B": _ANY, "C": (0.01, 0.15)}, ("B",), search=8),
    "makeham": Law(
        lambda x, a, b, c: a + b * exp(c * x), {"A": _ANY, "B": _ANY, "C": (0.03, 0.2)}, ("A", "B"), search=16
    ),
    "oppermann": Law(
        lambda x, a, b, c: a / sqrt(x + 1) + b + c * sqrt(x + 1),
        {"A": _ANY, "B": _ANY, "C": _ANY},
        ("A", "B", "C"),
        bounds={"B": (-np.inf, 0)},
        search=8,
    ),
    "thiele": Law(
        lambda x, a1, b1, a2, b2, c, a3, b3: (
            a1 * exp(-b1 * x) + a2 * exp(-b2 * (x - c) ** 2 / 2) + a3 * exp(b3 * x)
        ),
        {
            "A1": _ANY,
            "B1": _INFANT,
            "A2": _ANY,
            "B2": (1e-3, 0.5),
            "C": (8, 70),
            "A3": _ANY,
            "B3": (0.07, 0.12),
        },
        ("A1", "A2", "A3"),
        whole_life=True,
        search=2000,
    ),
    "wittsteinbumsted": Law(
        lambda x, a, b, m, n: a ** -((b * x + 1e-300) ** n) / b + a ** -((m - x) ** n),
        {"A": (1.05, 2), "B": (10, 500), "M": (90, 140), "N": (0.5, 1.2)},
        (),
        search=1000,
    ),
    "perks": Law(
        lambda x, a, b, c, d: (a + b * c**x) / (1 + d * c**x),
        {"A": _ANY, "B": _ANY, "C": (1.05, 1.16), "D": _PLATEAU},
        ("A", "B"),
    ),
    "weibull": Law(lambda x, b, c: b * x**c, {"B": _ANY, "C": (1, 12)}, ("B",), search=16),
    "vandermaen": Law(
        lambda x, a, b, c, i, n: a + b * x + c * x**2 + i / (n - x),
        {"A": _ANY, "B": _ANY, "C": _ANY, "I": _ANY, "N": (40, 200)},
        ("A", "B", "C", "I"),
        bounds={"B": (-np.inf, np.inf)},
        search=2000,
    ),
    "beard": Law(
        lambda x, a, b, c: a * exp(c * x) / (1 + b * exp(c * x)),
        {"A": _ANY, "B": _PLATEAU, "C": _SLOPE},
        ("A",),
    ),
    "heligmanpollard": Law(
        lambda x, a, b, c, d, e, f, g, h: (
            a ** ((x + b) ** c)
            + d * exp(-e * (log(np.maximum(x, 1e-10)) - log(f)) ** 2)
            + g * h**x / (1 + g * h**x)
        ),
        {
            "A": (1e-4, 1e-2),
            "B": (1e-3, 0.1),
            "C": (0.07, 0.16),
            "D": (1e-4, 2e-3),
            "E": (1, 30),
            "F": (16, 45),
            "G": (5e-6, 2e-4),
            "H": (1.08, 1.13),
        },
        (),
        whole_life=True,
        search=2000,
    ),
    "rogersplanck": Law(
        lambda x, a0, a1, a2, a3, a, b, c, d, u: (
            a0 + a1 * exp(-a * x) + a2 * exp(-b * (x - u) - exp(-c * (x - u))) + a3 * exp(d * x)
        ),
        {
            **dict.fromkeys(("A0", "A1", "A2", "A3"), _ANY),
            "A": _INFANT,
            "B": (-0.3, 0.3),
            "C": (-1, 1),
            "D": (0.08, 0.115),
            "U": (8, 110),
        },
        ("A0", "A1", "A2", "A3"),
        whole_life=True,
        search=6000,
        other_starts={"B": (-0.08, 0.08), "C": (0.3, 1), "U": (10, 22)},  # a step in the teens
    ),
    "siler": Law(
        lambda x, a1, b1, a2, a3, b3: a1 * exp(-b1 * x) + a2 + a3 * exp(b3 * x),
        {"A1": _ANY, "B1": _INFANT, "A2": _ANY, "A3": _ANY, "B3": _SLOPE},
        ("A1", "A2", "A3"),
    ),
    "martinelle": Law(
        lambda x, a, b, c, d, e: (a + b * exp(c * x)) / (1 + d * exp(c * x)) + e * exp(c * x),
        {"A": _ANY, "B": _ANY, "C": (0.06, 0.14), "D": (1e-6, 1), "E": _ANY},
        ("A", "B", "E"),
        search=2000,
    ),
    "thatcher": Law(
        lambda x, a, b, c, d: a + b * exp(c * x) / (1 + d * exp(c * x)),
        {"A": _ANY, "B": _ANY, "C": _SLOPE, "D": _PLATEAU},
        ("A", "B"),
    ),
}

CURVE_NAMES = (*LAWS, *(f"{name}2" for name in LAWS))


def find_law(name: str) -> tuple[Law, bool]:
    """The law, and whether the name asks for its bounded form."""
    if name not in CURVE_NAMES:
        raise StudyError(f"There is no curve {name!r}. {suggest(name, CURVE_NAMES)}")
    return LAWS[name.removesuffix("2")], name.endswith("2")
