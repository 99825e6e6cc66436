"""A forecast from a fit in memory, and its simulated paths."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from qxflow._errors import StudyError, listing, spans, suggest
from qxflow._keywords import OF_THE_FUTURE, Sex, Uncertainty, settings_from
from qxflow._life_tables import table_of
from qxflow._results import Result
from qxflow.data_contracts.inputs.cells import Input
from qxflow.data_contracts.outputs.tables import join
from qxflow.data_contracts.study.sections import ProjectionSection
from qxflow.models.catalogue import is_built_in, plug_in_of
from qxflow.models.projection.closing import LAST_AGE
from qxflow.planning.study import changed
from qxflow.planning.study_file import write_study
from qxflow.stages.analyses.rate_paths import paths_of
from qxflow.stages.fit import Projectable, projectable
from qxflow.stages.jobs import single_blas_thread
from qxflow.stages.session import Session
from qxflow.store.files import sha256_of

_MOST_ROWS, _MOST_YEARS_AHEAD = 50_000_000, 500


class Forecast(Result):
    """A best estimate, with a run's tables, charts and report. `Fit.forecast` makes one."""

    def __init__(self, session: Session) -> None:
        self._session, outcome = session, session.projected()
        super().__init__(session.record(lambda: outcome))
        if failed := [row for row in outcome.tables["verdict"].to_pylist() if row["outcome"] == "fail"]:
            who = " ".join(filter(None, (failed[0]["population"], failed[0]["sex"])))
            text = f"{who} fails the verdict: {failed[0]['message']} For what to do, see its warnings."
            warnings.warn(text, stacklevel=3)

    def simulate(
        self,
        paths: int = ProjectionSection().paths,
        *,
        seed: int | None = None,
        uncertainty: Uncertainty | None = None,
        probabilities: Sequence[float] | None = None,
        rate_ages: Sequence[int] | None = None,
        cohort_years: Sequence[int] | None = None,
        stored_paths: int | None = None,
        **keys: Any,
    ) -> Simulation:
        """Simulate paths around the best estimate.

        Full bands need a bootstrap of the fit, and a Bayesian fit is sampled again for another seed.

        Args:
            paths: How many.
            seed: The seed of the random draws. Default: that of the fit, or 1.
            uncertainty: "process" has the yearly shocks. "full" adds the error in the parameters.
                "historical" is as wide as past forecasts were wrong.
            probabilities: Those of the table `quantiles`.
            rate_ages: The ages whose death rates get quantiles.
            cohort_years: The years whose cohort life expectancies and annuities get quantiles.
            stored_paths: How many paths of the indexes the table `paths` holds.
            keys: Any other key of a study's sections `projection`, `dynamics` and `outputs`.

        Example:
            >>> paths = qxflow.fit("cells.csv").forecast(10).simulate(500, seed=1, probabilities=[0.05, 0.95])
            >>> paths.table("quantiles").probability.unique().tolist()
            [0.05, 0.95]
        """
        stated = {key: value for key, value in locals().items() if key not in ("self", "keys")}
        if not paths:
            raise StudyError("simulate needs at least one path.")
        return Simulation(self._session.with_settings(settings_from(stated | keys, OF_THE_FUTURE)))

    def life_table(
        self,
        sex: Sex | None = None,
        *,
        year: int | None = None,
        cohort: int | None = None,
        population: str | None = None,
    ) -> pd.DataFrame:
        """Give a period or a cohort life table of the best estimate, in the columns of `qxflow.life_table`.

        Args:
            sex: Whose table. It may be left out if there is only one.
            year: The calendar year of a period table.
            cohort: The year of birth of a cohort table, which is aged x in the year `cohort` + x. The table
                starts at the first age that the cohort had within the fitted ages and years.
            population: Whose table. It may be left out if there is only one.

        Example:
            >>> table = qxflow.fit("cells.csv").forecast().life_table(sex="male", cohort=1960)
            >>> list(table), int(table.age.max())
            (['age', 'mx', 'qx', 'lx', 'dx', 'ex'], 120)
        """
        plan, when = self._session.plan, cohort if year is None else year
        if (year is None) == (cohort is None) or not isinstance(when, int | np.integer):
            raise StudyError(
                "Give either year, for a period table, or cohort, for a year of birth, as a whole number."
            )
        if not plan.has_life_tables:
            raise StudyError(
                f"A life table needs rates up to age {LAST_AGE}. Fit older ages, and keep the closing."
            )
        if len(members := self._members(population, sex)) > 1:
            raise StudyError(
                f"Say whose table, with sex and population: {listing([fit.subject for fit, _ in members])}."
            )
        (fit, dynamics), ahead = members[0], LAST_AGE * (year is None)
        first, last = int(fit.surface.years[0]), plan.projected_years[0] + _MOST_YEARS_AHEAD
        if not first <= when + ahead <= last:
            raise StudyError(
                f"There is no table for {when}. They run from {first - ahead} to {last - ahead}."
            )
        with single_blas_thread():
            until = max(int(when) + ahead, plan.projected_years[-1])
            rates = plan.family.project(plan, fit, dynamics, until).rates.single()
        ages = rates.all_ages
        columns = when + ages * (year is None) - rates.years[0]
        rows = np.flatnonzero(columns >= 0)
        return table_of(ages[rows], rates.forces()[rows, columns[rows]], ends=True)

    def save_study(self, path: str | Path, *, overwrite: bool = False) -> Path:
        """Write the study that gives these numbers. DataFrames are saved beside it, as Parquet files.

        The study of a forecast has no paths. To keep the bands, save that of its simulation.

        Args:
            path: The TOML file. One that `save_study` wrote, and nobody has edited, is replaced.
            overwrite: Replace any other file too.

        Example:
            >>> forecast = qxflow.fit(pd.read_csv("cells.csv")).forecast(horizon=20)
            >>> again = qxflow.project(forecast.save_study("saved.toml"))
            >>> again.table("rates").equals(forecast.table("rates"))
            True
        """
        model = self._session.plan.model.name
        write_study(changed(self._session.study, {"model.name": model}), Path(path), overwrite)
        if altered := [file.name for file in self._session.dataset.inputs if _has_changed(file)]:
            text = f"{listing(altered)} changed after it was read, so the saved study may give other numbers."
            warnings.warn(text, stacklevel=2)
        if not (is_built_in(model) or plug_in_of(model)):
            text = f"{model!r} is registered only here. To run the study elsewhere, make it a plug-in."
            warnings.warn(text, stacklevel=2)
        return Path(path)

    def _members(self, population: str | None, sex: str | None) -> Projectable:
        members = projectable(*self._session.fits())
        if not members:
            raise StudyError("Nothing was projected. For the reason, see the warnings.")
        for key, wanted in (("population", population), ("sex", sex)):
            held = [getattr(fit, key) for fit, _ in members]
            if wanted is not None and wanted not in held:
                raise StudyError(
                    f"There is no projection of {wanted!r}. {suggest(str(wanted), dict.fromkeys(held))}"
                )
            members = [member for member, name in zip(members, held, strict=True) if wanted in (None, name)]
        return members


class Simulation(Forecast):
    """A forecast with its bands and paths. `Forecast.simulate` makes one."""

    def rates(
        self,
        sex: Sex | None = None,
        ages: int | Sequence[int] | None = None,
        years: int | Sequence[int] | None = None,
        *,
        population: str | None = None,
    ) -> pd.DataFrame:
        """Give each path's rates, in the columns `population`, `sex`, `path`, `year`, `age`, `mx` and `qx`.

        Args:
            sex: Whose rates. Default: those of each sex.
            ages: A list of ages, or a tuple of the first and the last. Default: all.
            years: Projected years, in the same way. Default: all.
            population: Whose rates. Default: those of each population.

        Example:
            >>> paths = qxflow.fit("cells.csv").forecast(10).simulate(100)
            >>> len(paths.rates(sex="male", ages=[65], years=[2020, 2024]))
            200
        """
        plan, members = self._session.plan, self._members(population, sex)
        projected = max((plan.years_projected_for(fit.population) for fit, _ in members), key=len)
        wanted_ages = _among(ages, self._record.arrow("rates")["age"].unique().to_pylist(), "ages")
        wanted_years, count = _among(years, projected, "projected years"), plan.sampling.paths
        if (size := len(members) * count * len(wanted_ages) * len(wanted_years)) > _MOST_ROWS:
            raise StudyError(
                f"That is {size:,} rows, above the limit of {_MOST_ROWS:,}. Name fewer ages or years."
            )
        with single_blas_thread():
            parts = [
                part
                for member in members
                for part in paths_of(plan, *member, range(count), wanted_ages, wanted_years)
            ]
        return join("rate_paths", parts).to_pandas()


def _has_changed(file: Input) -> bool:
    path = file.snapshot
    return isinstance(path, Path) and not (path.is_file() and sha256_of(path) == file.sha256)


def _among(wanted: int | Sequence[int] | None, held: Sequence[int], what: str) -> set[int]:
    if isinstance(wanted, tuple) and len(wanted) == 2:
        wanted = range(wanted[0], wanted[1] + 1)
    chosen = list(held) if wanted is None else np.ravel(wanted).tolist()
    if (lacking := [value for value in chosen if value not in held]) or not chosen:
        raise StudyError(
            f"There are no rates for {listing(lacking) or 'an empty list'}. The {what} are {spans(held)}."
        )
    return set(chosen)
