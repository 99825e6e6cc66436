"""Model points: what is paid, on whose life."""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from qxflow.models.arrays import Flags, Floats, Ints
from qxflow.models.columns import compact, is_constant, taken

SEXES = ("male", "female", "total")
PRODUCTS = ("annuity", "joint_annuity", "term_assurance", "pure_endowment", "endowment")
ANNUITY, JOINT_ANNUITY, TERM_ASSURANCE, PURE_ENDOWMENT, ENDOWMENT = range(len(PRODUCTS))
# A term that no life outlasts.
FOR_LIFE = 200.0
# In place of a yearly rise, which is never so large: it follows inflation, or it is the point's indexation.
BY_INFLATION, AS_INDEXED = 1.0, 2.0
_IN_YEARS = ("age", "spouse_age", "start_age", "term", "guarantee", "duration", "age_rating")
# The columns that most files lack, with the value that stands for that.
UNSTATED: dict[str, int | float | bool] = {
    "segment": 0,
    "duration": FOR_LIFE,
    "multiplier": 1.0,
    "age_rating": 0.0,
    "revaluation": AS_INDEXED,
    "married": 1.0,
    "from_death": False,
    "premium": 0.0,
}


@dataclass(frozen=True)
class Points:
    """An entry per point. `group` numbers its rating class, 0 for none. An absent spouse is aged 0.

    `frequency` is the payments a year, or for an assurance the moments in a year at which claims are paid.
    A negative `start_age` is minus the years until a start that is fixed by date, whatever the age.
    `segment` numbers its levels of the columns that segments and `valuation.by` name. A life that was never
    selected has a `duration` of `FOR_LIFE`. `from_death` says that a spouse is paid in deferment too.
    """

    sex: Ints
    age: Floats
    group: Ints
    amount: Floats
    product: Ints
    start_age: Floats
    term: Floats
    guarantee: Floats
    frequency: Ints
    arrears: Flags
    indexation: Floats
    reversion: Floats
    spouse_sex: Ints
    spouse_age: Floats
    segment: Ints
    duration: Floats
    multiplier: Floats
    age_rating: Floats
    revaluation: Floats
    married: Floats
    from_death: Flags
    premium: Floats

    def __len__(self) -> int:
        return len(self.age)

    def years_to_start(self) -> Floats:
        return np.where(self.start_age < 0, -self.start_age, np.maximum(self.start_age - self.age, 0))

    @property
    def has_spouse(self) -> Flags:
        return (self.reversion > 0) | (self.product == JOINT_ANNUITY)

    def columns(self) -> dict[str, np.ndarray]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def compacted(self) -> Self:
        return type(self)(**{name: compact(values) for name, values in self.columns().items()})

    def take(self, rows: Ints | Flags) -> Self:
        return type(self)(**{name: taken(values, rows) for name, values in self.columns().items()})

    def in_whole_years(self) -> tuple[Self, Ints, Floats]:
        """Each point as shares of its whole ages and terms. Also each part's point and share."""
        rows, shares, whole = np.arange(len(self)), np.ones(len(self)), dict[str, Floats]()
        for name in _IN_YEARS:
            if not (getattr(self, name)[: 1 if is_constant(getattr(self, name)) else None] % 1).any():
                continue
            values = getattr(self, name)[rows]
            lower = np.floor(values)
            part = values - lower
            split = np.flatnonzero(part)
            whole = {key: np.concatenate([years, years[split]]) for key, years in whole.items()}
            whole[name] = np.concatenate([lower, lower[split] + 1])
            shares = np.concatenate([shares * (1 - part), (shares * part)[split]])
            rows = np.concatenate([rows, rows[split]])
        parts = self.take(rows)
        whole["amount"] = parts.amount * shares
        whole["premium"] = parts.premium * shares if parts.premium.any() else parts.premium
        return replace(parts, **whole), rows, shares  # type: ignore[arg-type]
