"""What a model hands to the projection. Nothing after this asks what kind of model it was."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, Protocol

from qxflow.models.arrays import Floats
from qxflow.models.fit import Fit
from qxflow.models.projection.rate_paths import RatePaths
from qxflow.models.projection.rates import Rates


@dataclass(frozen=True)
class Forecast:
    """The model's own rates, from its first fitted year on, with each year as its weight leaves it.

    `fitted` (age, year) runs to the jump-off year and takes every year at face value, so observations can be
    held against it. `improvements` are a model's own fitted ones, and `central` the future of its indexes.
    """

    rates: Rates
    fitted: Floats
    improvements: Floats | None = None
    central: Mapping[str, Floats] = field(default_factory=dict)


@dataclass(frozen=True)
class Sampling:
    """`deaths` are the population's from age 65 in its last year. They size the noise of historical paths."""

    paths: int
    seed: int
    uncertainty: Literal["process", "full", "historical"] = "process"
    deaths: float = float("inf")


class Forecaster(Protocol):
    @property
    def fit(self) -> Fit: ...

    def forecast(self, last_year: int) -> Forecast: ...

    def passing(self) -> Floats:
        """By age, the part of the jump-off level that the model expects to be gone next year."""
        ...

    def spread(self, paths: RatePaths, sampling: Sampling, anchored: bool) -> dict[str, Floats]:
        """Add the model's own randomness to the paths. `anchored` says that the jump-off rates are known.

        Returns how far each index lies from its central path, (step, path), after its last label.
        """
        ...
