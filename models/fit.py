"""The one form that every fitted model takes: indexes and their age loadings."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from qxflow.models.arrays import Floats, Ints
from qxflow.models.declaration import Link, Term
from qxflow.models.information import Information, last_believed
from qxflow.models.outlook import Outlook
from qxflow.models.remarks import Remark
from qxflow.models.surface import Surface

Role = Literal["period", "deviation", "cohort"]


@dataclass(frozen=True)
class Index:
    """A series over years or cohorts, up to its last estimate.

    `weights` say how far each value is informed; one that was not estimated is interpolated, with weight 0.
    `reach` is the chance that the data go on at least to that label. `owner` is the population the series
    belongs to, or "" if populations share it. `yearly` marks an index of improvements, which has no trend.
    `chance_variance` is what the chance variation of the deaths adds to that of a yearly change, if known.
    """

    name: str
    role: Role
    owner: str
    labels: Ints
    values: Floats
    weights: Floats
    reach: Floats
    loading: Floats
    yearly: bool = False
    chance_variance: float = 0.0


@dataclass(frozen=True)
class Parameter:
    term: str
    axis: str
    labels: Ints
    values: Floats


@dataclass(frozen=True)
class Goodness:
    """`deviance`, `loglik` and `n_cells` are this population's share; the rest is of the whole fit."""

    deviance: float
    loglik: float
    n_parameters: int
    n_cells: int
    aic: float
    bic: float
    dispersion: float
    steps: int


@dataclass(frozen=True)
class SamplingError:
    """How bootstrap refits differ from the fit: at the jump-off, and per further year. (age, refit)."""

    level: Floats
    trend: Floats


@dataclass(frozen=True)
class Posterior:
    """Draws, each (chain, draw, ...). `terms` are the declaration's parameters, by name.

    `drift` and the `root` of the shocks' covariance follow the period indexes. `cohorts` has each cohort
    index's constant, autoregressive coefficients and sigma. `size` is the negative binomial's phi.
    """

    terms: dict[str, Floats]
    drift: Floats
    root: Floats
    cohorts: dict[str, Floats]
    size: Floats | None
    divergences: int


@dataclass(frozen=True)
class Fit:
    """One population and sex.

    The terms add up to  level(x) + slope(x) (t - first year) + the sum of loading(x) index(t or t - x).
    For `kind` "level" that is the link of the rate. Otherwise it is the year's improvement, taken from
    `base`: from last year's crude log rate ("direct"), or cumulatively from the first year's ("indirect").

    `surface` holds the observations; `weights` (age, year) what each counted for, and
    `information` what that leaves of each year; `predictor` is the link of the fitted rate.
    `problem` says why the fit must not be projected. A model without indexes has `outlooks` instead,
    each with its chance.
    """

    surface: Surface
    weights: Floats
    information: Information
    predictor: Floats
    level: Floats
    slope: Floats
    indexes: tuple[Index, ...]
    parameters: tuple[Parameter, ...]
    goodness: Goodness
    kind: Literal["level", "direct", "indirect"] = "level"
    base: Floats | None = None
    problem: str | None = None
    remarks: tuple[Remark, ...] = ()
    sampling_error: SamplingError | None = None
    posterior: Posterior | None = None
    # With a posterior: the term of each parameter by age.
    by_age: Mapping[str, Term] = field(default_factory=dict)
    outlooks: tuple[tuple[float, Outlook], ...] = ()

    @property
    def population(self) -> str:
        return self.surface.populations[0]

    @property
    def sex(self) -> str:
        return self.surface.sex

    @property
    def subject(self) -> str:
        return f"{self.population or 'the group'} {self.sex}"

    @property
    def ages(self) -> Ints:
        return self.surface.ages

    @property
    def link(self) -> Link:
        return self.surface.likelihood.link

    @property
    def jump_off_year(self) -> int:
        """The last year that is informed at all. The projection starts here."""
        ends = [int(index.labels[-1]) for index in self.indexes if index.role != "cohort"]
        return min([int(self.surface.years[self.information.years > 0][-1]), *ends])

    @property
    def last_counted_year(self) -> int:
        """The last year with more than a faint weight."""
        return min(last_believed(self.surface.years, self.information.years), self.jump_off_year)

    def moments(self) -> tuple[Floats, Floats]:
        """Expected events and their variance, per age and year."""
        _, expected, variance = self.surface.likelihood.moments(self.predictor, self.surface.sizes[0])
        return expected, variance

    def residuals(self) -> tuple[Floats, Floats]:
        """Pearson residuals, and deviance residuals over the root of the dispersion. NaN at weight 0."""
        events, sizes = self.surface.events[0], self.surface.sizes[0]
        expected, variance = self.moments()
        with np.errstate(all="ignore"):
            deviance = np.maximum(self.surface.likelihood.deviance(events, sizes, expected), 0)
            standardised = np.sign(events - expected) * np.sqrt(deviance / self.goodness.dispersion)
            pearson = (events - expected) / np.sqrt(variance)
        return np.where(self.weights > 0, pearson, np.nan), np.where(self.weights > 0, standardised, np.nan)
