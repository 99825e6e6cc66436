"""The charts of one population in a projection."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from qxflow.reports import charts
from qxflow.reports.charts import SEX_COLOURS, Trace
from qxflow.reports.common import family_of_run
from qxflow.reports.document import Chart
from qxflow.reports.headline import band_name, band_of, by_age
from qxflow.reports.projection.challenger import challenger_title
from qxflow.store.manifest import first_projected_year, provisional_years
from qxflow.store.record import Record

_BY_AXIS = {"age": "Effect of age", "year": "Effect of the year", "cohort": "Effect of the year of birth"}

_TABLES = ["parameters", "residuals", "indexes", "rates", "life_expectancy", "quantiles", "process_quantiles"]
_TABLES += [
    "improvements",
    "posterior",
    "validation",
    "observed_life_expectancy",
    "jump_off",
    "data",
    "challenger",
]


class PopulationCharts:
    def __init__(self, record: Record, population: str, frames: dict[str, pd.DataFrame]) -> None:
        self.record, self.population, self.frames = record, population, frames
        self.last_data_year = first_projected_year(record.manifest, population) - 1
        self.term_titles = family_of_run(record.manifest).term_titles
        self.provisional = provisional_years(record.manifest, population)
        self.outputs = record.manifest["study"]["outputs"]

    @classmethod
    def of_all(cls, record: Record) -> list["PopulationCharts"]:
        split = {
            name: dict(iter(by_age(record, name).groupby("population")))
            for name in _TABLES
            if name in record.names
        }
        return [
            cls(
                record,
                population,
                {name: parts[population] for name, parts in split.items() if population in parts},
            )
            for population in record.frame("fit").population.unique()
        ]

    def _by(self, table: str, *keys: str) -> dict:
        """The table's rows by those keys; none if this population has no such table."""
        return dict(iter(self.frames[table].groupby(list(keys), sort=False))) if table in self.frames else {}

    def _rival(self, measure: str, age: int, sex: str, name: str, colour: str, **more: Any) -> list[Trace]:
        """The challenger's best estimate as a dashed line, if there is one."""
        if "challenger" not in self.frames:
            return []
        frame = self.frames["challenger"]
        rival = frame[(frame.measure == measure) & (frame.age == age) & (frame.sex == sex)]
        return [
            charts.line(
                f"{name}, {challenger_title(self.record)}",
                rival.year,
                rival.best_estimate,
                colour,
                "dash",
                **more,
            )
        ]

    def _chart(self, name: str, title: str, traces: list[Trace], x: str, y: str, **layout: Any) -> Chart:
        return Chart(name, title, charts.figure(traces, x, y, **layout), self.population)

    def _dots(self, name: str, rows: pd.DataFrame, column: str, colour: str, **more: Any) -> list[Trace]:
        """Draw observations as dots, and a nowcast's values as rings."""
        seen, made = (rows[rows.year.isin(self.provisional) == side] for side in (False, True))
        rings: Trace = more | {"symbol": "circle-open", "size": 7}
        return [
            charts.points(f"{name} observed", seen.year, seen[column], colour, **more),
            *(
                [charts.points(f"{name} provisional", made.year, made[column], colour, **rings)]
                if len(made)
                else []
            ),
        ]

    def parameters(self) -> Iterator[Chart]:
        posterior, axes = self._by("posterior", "term", "sex"), {}
        traces: dict[str, list[Trace]] = {}
        for (term, axis, sex), values in self._by("parameters", "term", "axis", "sex").items():
            if axis != "population":
                drawn, colour, axes[term] = posterior.get((term, sex)), SEX_COLOURS[sex], axis
                fan = (
                    []
                    if drawn is None
                    else charts.band(f"{sex} 95%", drawn.label, drawn.q025, drawn.q975, colour)
                )
                traces.setdefault(term, []).extend(
                    [*fan, charts.line(sex, values.label, values.value, colour)]
                )
        for term, axis in axes.items():
            title = f"{self.term_titles.get(term, _BY_AXIS[axis])} ({term})" + (
                ": posterior mean and 95% interval" if posterior else ""
            )
            x_title = "Year of birth" if axis == "cohort" else axis.capitalize()
            yield self._chart(f"parameter_{term}", title, traces[term], x_title, term)

    def residuals(self) -> Iterator[Chart]:
        for (sex,), of_sex in self._by("residuals", "sex").items():
            ages, years = of_sex.age.unique(), of_sex.year.unique()
            figure = charts.heat_map(
                "Residual", years, ages, of_sex.standardised.to_numpy().reshape(len(years), -1).T
            )
            title = f"Standardised residuals, {sex}: orange is more deaths than fitted"
            yield Chart(f"residuals_{sex}", title, figure, self.population)

    def indexes(self) -> Iterator[Chart]:
        traces: dict[str, list[Trace]] = {}
        for (series, sex), path in self._by("indexes", "series", "sex").items():
            ahead, colour = path[path.projected], SEX_COLOURS[sex]
            found = traces.setdefault(series.removesuffix(f"_{sex}"), [])
            for level in (95, 80):
                found += charts.band(
                    f"{sex} {level}%", ahead.label, ahead[f"lower_{level}"], ahead[f"upper_{level}"], colour
                )
            found.append(charts.line(sex, path.label, path.value, colour))
        cohorts = {term for term, axis in self._by("parameters", "term", "axis") if axis == "cohort"}
        for name, found in traces.items():
            words = self.term_titles.get(name, _BY_AXIS["cohort" if name in cohorts else "year"])
            title = f"{words} and its forecast, with 80% and 95% bounds from yearly shocks"
            yield self._chart(
                f"index_{name}", title, found, "Year of birth" if name in cohorts else "Year", name
            )

    def _fans(
        self, table: str, measure: str
    ) -> dict[tuple[str, int], tuple[pd.Series, pd.Series, pd.Series]]:
        """Per sex and age: years, lower and upper edge."""
        if table not in self.frames:
            return {}
        frame = self.frames[table]
        frame = frame[frame.measure == measure]
        lower, upper = (
            dict(iter(frame[frame.probability == p].groupby(["sex", "age"]))) for p in band_of(self.record)
        )
        return {key: (bound.year, bound.value, upper[key].value) for key, bound in lower.items()}

    def life_expectancy(self) -> Iterator[Chart]:
        best = self._by("life_expectancy", "basis", "age", "sex")
        observed = self._by("observed_life_expectancy", "age", "sex")
        fans, narrow = (
            self._fans(table, "period_life_expectancy") for table in ("quantiles", "process_quantiles")
        )
        for basis, age in dict.fromkeys(key[:2] for key in best):
            traces = []
            for sex in [key[2] for key in best if key[:2] == (basis, age)]:
                estimate, colour = best[basis, age, sex], SEX_COLOURS[sex]
                for label, found in (("", fans), (" (shocks only)", narrow)):
                    if basis == "period" and (sex, age) in found:
                        traces += charts.band(f"{sex}{label}", *found[sex, age], colour)
                traces.append(charts.line(sex, estimate.year, estimate.best_estimate, colour))
                traces += self._rival(f"{basis}_life_expectancy", age, sex, sex, colour)
                if basis == "period" and (seen := observed.get((age, sex))) is not None:
                    traces += self._dots(sex, seen, "value", colour, size=5)
            title = f"{basis.capitalize()} life expectancy at {age}"
            if basis == "period" and fans:
                title += f", with the {band_name(self.record)}" + (
                    " (darker: yearly shocks only)" if narrow else ""
                )
            yield self._chart(
                f"{basis}_life_expectancy_{age}", title, traces, "Year", "Years", shapes=self._now()
            )

    def death_rates(self) -> Iterator[Chart]:
        fans, observed = self._fans("quantiles", "mx"), self._by("residuals", "sex")
        held_out = self._by("validation", "sex", "age")
        for (sex,), rates in self._by("rates", "sex").items():
            traces = []
            for number, age in enumerate(self.outputs["rate_ages"]):
                name, colour = f"age {age}", charts.style_of(number)["colour"]
                group: Trace = {"legendgroup": str(age)}
                at_age, seen = rates[rates.age == age], observed[sex,][observed[sex,].age == age]
                traces += charts.band(name, *fans[sex, age], colour, **group) if (sex, age) in fans else []
                traces += self._dots(name, seen, "observed", colour, showlegend=False, **group)
                if (later := held_out.get((sex, age))) is not None:
                    marks: Trace = {"symbol": "diamond", "size": 7, "showlegend": False}
                    traces.append(
                        charts.points(
                            f"{name} held out", later.year, later.observed, colour, **marks, **group
                        )
                    )
                traces.append(charts.line(name, at_age.year, at_age.mx, colour, **group))
                traces += self._rival("mx", age, sex, name, colour, showlegend=False, **group)
            title = (
                f"Death rates, {sex}"
                + (f", with the {band_name(self.record)}" if fans else "")
                + ". Dots are observed"
            )
            title += ", rings provisional" if self.provisional else ""
            title += ", diamonds held out" if held_out else ""
            title += ", dashes the challenger" if "challenger" in self.frames else ""
            unit = "Death rate (log scale)"
            yield self._chart(f"death_rates_{sex}", title, traces, "Year", unit, log=True, shapes=self._now())

    def age_profiles(self) -> Iterator[Chart]:
        for (sex,), rates in self._by("rates", "sex").items():
            traces = []
            for number, year in enumerate(
                dict.fromkeys([rates.year.min(), self.last_data_year + 1, rates.year.max()])
            ):
                in_year, colour = rates[rates.year == year], charts.PALETTE[number]
                traces.append(charts.line(str(year), in_year.age, in_year.mx, colour))
                if "mx_raw" in in_year and number:
                    traces.append(
                        charts.points(
                            f"{year} before smoothing", in_year.age, in_year.mx_raw, colour, showlegend=False
                        )
                    )
            unit = "Death rate (log scale)"
            yield self._chart(
                f"age_profile_{sex}", f"Death rates by age, {sex}", traces, "Age", unit, log=True
            )

    def improvements(self) -> Iterator[Chart]:
        for (sex,), found in self._by("improvements", "sex").items():
            ages = [age for age in self.outputs["rate_ages"] if age in found.age.to_numpy()]
            traces = [
                charts.line(
                    f"age {age}",
                    found.year[found.age == age],
                    found.improvement[found.age == age],
                    **charts.style_of(n),
                )
                for n, age in enumerate(ages)
            ]
            title, axis = f"Yearly improvement, {sex}: fitted and projected", {"tickformat": ".0%"}
            yield self._chart(
                f"improvements_{sex}",
                title,
                traces,
                "Year",
                "Fall in mortality",
                yaxis=axis,
                shapes=self._now(),
            )

    def _now(self) -> list[dict]:
        return charts.marker_line("x", self.last_data_year + 0.5)
