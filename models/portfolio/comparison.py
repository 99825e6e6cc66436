"""Actual against expected deaths: intervals, and the tests of a graduation."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from qxflow.models.arrays import Floats, Ints
from qxflow.models.portfolio.graduation import poisson_deviance

SIGNIFICANT = 0.05
# How the warning opens.
FAILS_FIT = "the base table fails a test of its fit."
TEST_TITLES = {
    "chi_square": "the chi-square test",
    "deviance": "the deviance test",
    "signs": "the signs test",
    "runs": "the runs test",
    "serial_correlation": "the test of serial correlation",
    "beyond_2": "the count beyond 2 standard deviations",
    "beyond_3": "the count beyond 3 standard deviations",
}


def interval(actual: Floats, expected: Floats, unit: Floats | float = 1.0) -> tuple[Floats, Floats]:
    """The 95% interval of actual / expected: exact for Poisson deaths.

    By amounts `unit` is Σ B² E μ / Σ B E μ. Counted in such units, the amounts have a Poisson's variance.
    """
    count = actual / unit
    lower = np.where(count > 0, special.gammaincinv(np.maximum(count, 1e-300), 0.025), 0)
    return lower * unit / expected, special.gammaincinv(count + 1, 0.975) * unit / expected


@dataclass(frozen=True)
class Test:
    """`above` and `below` are the places of the ages that weigh most, by where their deaths lie."""

    name: str
    value: float
    p_value: float
    words: str
    above: Ints
    below: Ints


def tests_of(actual: Floats, expected: Floats, parameters: float) -> list[Test]:
    """Over ages in order."""
    z, count = (actual - expected) / np.sqrt(expected), len(actual)
    freedom, above = max(count - parameters, 1), int((z > 0).sum())
    runs, mean = 1 + int(np.diff(z > 0).sum()), 1 + 2 * above * (count - above) / count
    spread = np.sqrt(max((mean - 1) * (mean - 2) / max(count - 1, 1), 0))
    centred = z - z.mean()
    serial = float(centred[1:] @ centred[:-1] / max(centred @ centred, 1e-300))
    chi_square, deviance = float(z @ z), poisson_deviance(actual, expected)

    run_numbers = np.cumsum(np.diff(z > 0, prepend=z[0] > 0))
    run_lengths = np.bincount(run_numbers)[run_numbers]
    longest_runs, farthest = run_lengths == run_lengths.max(), np.abs(z) >= min(2, np.abs(z).max())

    def test(name: str, value: float, p_value: float, suspect: np.ndarray, good: str, bad: str) -> Test:
        places = np.flatnonzero(suspect & (z > 0)), np.flatnonzero(suspect & (z <= 0))
        return Test(name, value, float(p_value), bad if p_value < SIGNIFICANT else good, *places)

    def beyond(size: int) -> Test:
        found, chance = int((np.abs(z) > size).sum()), 2 * special.ndtr(-size)
        words = f"{found} of {count} ages lie over {size} standard deviations from the table"
        p_value = special.bdtrc(found - 1, count, chance) if found else 1
        return test(
            f"beyond_{size}",
            found,
            p_value,
            np.abs(z) > size,
            f"{words}, as chance allows.",
            f"{words}: too many. Look at those ages.",
        )

    scatter = (
        "Deaths scatter around the table more than chance allows. Its shape may be wrong, or lives may be "
        "counted twice."
    )
    return [
        test(
            "chi_square",
            chi_square,
            special.chdtrc(freedom, chi_square),
            farthest,
            "Deaths scatter around the table no more than chance allows.",
            scatter,
        ),
        test(
            "deviance",
            deviance,
            special.chdtrc(freedom, deviance),
            farthest,
            "The likelihood finds no lack of fit.",
            "The likelihood finds a lack of fit.",
        ),
        test(
            "signs",
            above,
            min(2 * special.bdtr(min(above, count - above), count, 0.5), 1),
            (z > 0) == (2 * above > count),
            f"{above} of {count} ages lie above the table: about half.",
            f"{above} of {count} ages lie above the table: too far from half.",
        ),
        test(
            "runs",
            runs,
            2 * special.ndtr(-abs(runs - mean) / spread) if spread else 1,
            longest_runs if runs < mean else run_lengths == 1,
            "Ages above and below the table alternate as by chance.",
            (
                "Ages above and below the table do not alternate as by chance: it misses a pattern, or "
                "follows the noise."
            ),
        ),
        test(
            "serial_correlation",
            serial,
            special.ndtr(-serial * np.sqrt(count)),
            longest_runs,
            "Neighbouring ages deviate independently.",
            "Neighbouring ages deviate alike, so the table is too stiff. Try a freer fit.",
        ),
        beyond(2),
        beyond(3),
    ]
