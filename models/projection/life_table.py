"""Life expectancy and annuities under a constant force of mortality within each year of age."""

import numpy as np

from qxflow.models.arrays import Floats, Ints
from qxflow.models.declaration import Link

# Far outside any real rate, and far inside what exp can represent.
PREDICTOR_LIMIT = 300.0


def to_force(link: Link, predictor: Floats, widths: Ints) -> Floats:
    """The yearly force of mortality, (age, ...). Under the logit link, q is that of the whole age group."""
    rates = np.exp(np.clip(predictor, -PREDICTOR_LIMIT, PREDICTOR_LIMIT))
    return rates if link == "log" else (np.log1p(rates).T / widths).T


def from_force(link: Link, forces: Floats, widths: Ints) -> Floats:
    if link == "log":
        return np.log(forces)
    total = (forces.T * widths).T
    return total + np.log(-np.expm1(-total))


def death_probability(forces: Floats, widths: Ints) -> Floats:
    return -np.expm1(-forces.T * widths).T


def _survival(forces: Floats) -> Floats:
    """To the start of each age, along the first axis."""
    survival = np.ones_like(forces)
    survival[1:] = np.exp(-np.cumsum(forces[:-1], axis=0))
    return survival


def life_expectancy(forces: Floats) -> Floats:
    """For forces (age, ...) from the age in question to the end of the table."""
    return (_survival(forces) * -np.expm1(-forces) / forces).sum(axis=0)


def table_columns(forces: Floats, widths: Floats) -> tuple[Floats, Floats, Floats]:
    """Give q, the share that survives to each age, and e. A last width that is infinite leaves it open."""
    dying, survival = -np.expm1(-forces * widths), _survival(forces * widths)
    lived = np.divide(dying, forces, np.array(widths, dtype=float), where=forces > 0)
    for row in reversed(range(len(forces) - 1)):
        lived[row] += (1 - dying[row]) * lived[row + 1]
    return np.append(dying[:-1], 1), survival, lived


def annuity(forces: Floats, interest: float) -> Floats:
    """The value of 1 a year for life, paid in advance."""
    return (1 + interest) ** -np.arange(len(forces), dtype=float) @ _survival(forces)


def along_cohorts(forces: Floats, row: int, columns: Ints) -> Floats:
    """From an (age, year) table, the forces met by those at age `row` in each of the years `columns`."""
    steps = np.arange(len(forces) - row)[:, None]
    return forces[row + steps, columns + steps]
