"""From a portfolio's cells to its base tables: a fit, its tests, credibility, and a join to the standard."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from qxflow._errors import DataError, StudyError, listing, spans
from qxflow.data_contracts.outputs.tables import Tables, build, from_rows, join
from qxflow.data_contracts.study.portfolio import ExperienceSection
from qxflow.models.arrays import Floats, Ints, matrix_root
from qxflow.models.portfolio.basis import Grid
from qxflow.models.portfolio.comparison import FAILS_FIT, SIGNIFICANT, TEST_TITLES, Test, tests_of
from qxflow.models.portfolio.credibility import BuhlmannStraub, buhlmann_straub, limited_fluctuation
from qxflow.models.portfolio.relational import Relation, Sample, joined, reach_of, relate
from qxflow.models.remarks import Remark, note
from qxflow.stages.portfolio.basis import Dated, for_sex, require_reach
from qxflow.stages.portfolio.expected import BAND_YEARS, weighted

_SUMS = ["actual", "expected", "squares", "initial", "expected_initial", "held", "expected_smooth"]
# Beyond these a ratio to the standard is more likely a fault in the records.
_BELIEVABLE = (0.25, 4)
# The normal approximation of the tests needs so many expected deaths at an age.
_TESTABLE = 1
# In log rates. A portfolio with hardly any deaths can lie anywhere, and its true level cannot.
_WIDEST_GAP = 0.3
_FEW_DEATHS = 50
# Below this p, the number of tests made cannot explain a failure.
_BEYOND_CHANCE = 0.001
Row = dict[str, Any]


@dataclass(frozen=True)
class Graduated:
    """By sex and group: the base table, and its error in log forces as (age, independent normal draw)."""

    bases: dict[tuple[str, str], Dated]
    errors: dict[tuple[str, str], Floats]
    tables: Tables


@dataclass(frozen=True)
class _Curve:
    """By age: the force over the standard's, and the error in its log."""

    ratio: Floats
    error: Floats

    def blended(self, other: "_Curve", factor: float, estimated: bool) -> "_Curve":
        """With an `estimated` factor, the mean square error is that times the own one's.

        Any other says nothing of how wrong `other` is, so what is left of the gap to it counts as error.
        """
        ratio = factor * self.ratio + (1 - factor) * other.ratio
        credible_errors = (
            [np.sqrt(factor) * self.error]
            if estimated
            else [factor * self.error, np.log(self.ratio / ratio).clip(-_WIDEST_GAP, _WIDEST_GAP)[:, None]]
        )
        return _Curve(ratio, np.hstack([(1 - factor) * other.error, *credible_errors]))


def graduate_cells(
    cells: pd.DataFrame,
    settings: ExperienceSection,
    standards: Mapping[str, Dated],
    population: str,
    remarks: list[Remark],
) -> Graduated:
    used = weighted(cells, settings.weight)
    if not used.actual.sum():
        raise DataError(
            "No death of the experience is left to fit. Check experience.ages and experience.shock_years."
        )
    used = used[used.groupby("sex").actual.transform("sum") > 0]
    date = round(float(np.average(used.date, weights=used.expected)), 1)
    bases, errors, rows, parts = {}, {}, list[Row](), []
    for sex, of_sex in used.groupby("sex", sort=False):
        standard = for_sex(standards, sex)
        assert standard
        require_reach(standard, date, "The middle of the experience")
        table = _at(standard, date)
        forces = -np.log1p(-np.clip(table.values[:, 0], 1e-12, 1 - 1e-12))
        try:
            fitted = _Fitted(of_sex, settings, table, forces)
            curves = fitted.curves()
        except DataError as error:
            raise DataError(
                f'The experience of {sex} lives: {error} Try experience.fit = "level", with fewer factors.'
            ) from None
        width = max(curve.error.shape[1] for curve in curves.values())
        _, kept = joined(table.ages, fitted.reach)
        for group, curve in curves.items():
            errors[sex, group] = (
                np.pad(curve.error, [(0, 0), (0, width - curve.error.shape[1])]) * kept[:, None]
            )
            spread = 1.959963984540054 * np.sqrt((errors[sex, group] ** 2).sum(axis=1))
            own_forces, older = forces * curve.ratio**kept, table.ages >= fitted.reach[1]
            if curve.ratio[-1] > 1:  # joining a lighter standard must not make the oldest die less
                own_forces[older] = np.maximum.accumulate(own_forces[older])
            remarks += _falling(table.ages, own_forces, forces, sex)
            qx, lower, upper = (
                np.where(table.values[:, 0] == 1, 1, -np.expm1(-own_forces * np.exp(sign * spread)))
                for sign in (0, -1, 1)
            )
            bases[sex, group] = Dated(
                Grid(table.ages, None, qx[:, None], select=standard.table.select), date, standard.scale
            )
            parts.append(
                build(
                    "base_table",
                    population=population,
                    sex=sex,
                    group=group,
                    date=date,
                    age=table.ages,
                    qx=qx,
                    lower=lower,
                    upper=upper,
                    standard_qx=table.values[:, 0],
                )
            )
        rows += [row | {"population": population, "sex": sex} for row in fitted.rows]
        remarks += [replace(remark, subject=f"{sex} experience") for remark in fitted.remarks()]
    return Graduated(
        bases, errors, {"graduation": from_rows("graduation", rows), "base_table": join("base_table", parts)}
    )


def _falling(ages: Ints, forces: Floats, standard: Floats, sex: str) -> list[Remark]:
    old = ages >= 60
    fitted_fall, usual = (values[old] / np.maximum.accumulate(values[old]) for values in (forces, standard))
    falling = ages[old][fitted_fall < 0.9 * usual]
    text = f"the base table falls with age, at {spans(falling)}. Use a stiffer fit, or narrow the ages."
    return [Remark(text, f"{sex} experience")] if len(falling) else []


def _at(standard: Dated, date: float) -> Grid:
    if standard.year is None:
        return standard.table
    before, after = standard.over(int(date) + np.arange(2)).rates.values.T
    return Grid(standard.table.ages, None, (before ** (1 - date % 1) * after ** (date % 1))[:, None])


class _Fitted:
    """One sex. `rows` gather what the graduation table shows."""

    def __init__(self, cells: pd.DataFrame, settings: ExperienceSection, table: Grid, forces: Floats) -> None:
        self.cells, self.settings, self.rows = cells, settings, list[Row]()
        self.sums = cells.groupby(["group", *settings.factors, "age"], as_index=False)[_SUMS].sum()
        for factor in settings.factors:
            if len(empty := (deaths := cells.groupby(factor).actual.sum()).index[deaths == 0]):
                raise DataError(
                    f"There are no deaths in {factor} {listing(list(empty))}. Join it to another class with "
                    "the hint labels."
                )
        self.marks = (
            pd.get_dummies(self.sums[list(settings.factors)], prefix_sep=" ", drop_first=True, dtype=float)
            if settings.factors
            else self.sums[[]]
        )
        self.unit = cells.squares.sum() / cells.expected.sum()
        self.reach = reach_of(self.sums.age.to_numpy(), self.sums.expected.to_numpy() / self.unit)
        self.ages, _ = joined(table.ages, self.reach)
        self.forces = forces[self.ages - table.ages[0]]
        by_age = cells.groupby("age", as_index=False)[_SUMS].sum()
        self.average = self._relate(by_age, by_age[[]])
        self.rated = self._relate(self.sums, self.marks) if self.marks.shape[1] else None
        self.fitted = pd.Series(self.average.regression.fitted, by_age.age) / by_age.expected.to_numpy()
        self.tested_ages, self.tests = self._tests()
        self.rows += self._estimates()
        self.rows += [
            {
                "kind": "test",
                "name": test.name,
                "value": test.value,
                "p_value": test.p_value,
                "message": test.words,
            }
            for test in self.tests
        ]

    def _relate(self, sums: pd.DataFrame, marks: pd.DataFrame) -> Relation:
        columns = (sums[name].to_numpy() for name in ("age", *_SUMS[:5]))
        sample = Sample(
            *columns,
            smooth=(sums.expected_smooth / sums.held).to_numpy(),
            factors=marks.to_numpy(dtype=float),
        )  # type: ignore[misc]
        return relate(sample, self.settings.fit, self.settings.order, self.settings.penalty)

    def _curve(self, relation: Relation, marks: Floats) -> _Curve:
        logs, slopes = relation.log_ratios(self.ages, self.forces, marks)
        return _Curve(np.exp(logs), slopes @ matrix_root(relation.regression.covariance))

    def _limited(self, name: str, cells: pd.DataFrame) -> float:
        ratio = cells.actual.sum() / cells.expected.sum()
        deviation = np.sqrt(ratio * cells.squares.sum()) / cells.expected.sum()
        factor = limited_fluctuation(ratio, deviation, self.settings.probability, self.settings.margin)
        self.rows.append({"kind": "credibility", "name": name, "value": factor})
        return factor

    def _buhlmann(self, groups: pd.Series) -> tuple[pd.Index, BuhlmannStraub]:
        """Of the ratios to the fitted average table."""
        cells = self.cells.assign(expected=self.cells.expected * self.cells.age.map(self.fitted))
        actual, expected = (
            cells.groupby([groups, "year"])[name].sum().unstack(fill_value=0)
            for name in ("actual", "expected")
        )
        if len(expected) < 2 or (expected > 0).sum().sum() <= len(expected):
            raise StudyError(
                "Bühlmann-Straub needs several years, and several classes or age bands. Use "
                'experience.credibility = "limited_fluctuation".'
            )
        found = buhlmann_straub(actual.to_numpy(), expected.to_numpy())
        self.rows += [
            {
                "kind": "credibility",
                "name": name if self.rated else f"ages {name}-{name + BAND_YEARS - 1}",
                "value": factor,
            }
            for name, factor in zip(expected.index, found.factors, strict=True)
        ]
        return expected.index, found

    def curves(self) -> dict[str, _Curve]:
        """The average table leans on the standard, and each class on the average."""
        average, rule = self._curve(self.average, np.zeros(0)), self.settings.credibility
        factors, collective = dict.fromkeys(self.sums.group, 1.0), 1.0
        if rule == "limited_fluctuation":
            average = average.blended(
                _Curve(np.ones(len(self.ages)), average.error[:, :0]), self._limited("all", self.cells), False
            )
            factors = {
                name: self._limited(name, of_class)
                for name, of_class in self.cells.groupby("group")
                if self.rated
            }
        elif rule == "buhlmann_straub" and self.rated:
            names, found = self._buhlmann(self.cells.group)
            factors, collective = dict(zip(names, found.factors, strict=True)), found.collective
        elif rule == "buhlmann_straub":
            bands, found = self._buhlmann(self.cells.age // BAND_YEARS * BAND_YEARS)
            spread = np.column_stack(
                [np.interp(self.ages, bands + (BAND_YEARS - 1) / 2, unit) for unit in np.eye(len(bands))]
            )
            doubt = np.sqrt((1 - found.factors) * max(found.between, 0)) / found.ratios
            average = _Curve(
                average.ratio * (spread @ found.ratios), np.hstack([average.error, spread * doubt])
            )
        curves = {"": average}
        for name, first in (
            self.sums.group.drop_duplicates().reset_index().set_index("group")["index"].items()
            if self.settings.factors
            else ()
        ):
            anchor = replace(average, ratio=average.ratio * collective)
            curves[name] = (
                self._curve(self.rated, self.marks.loc[first].to_numpy()).blended(
                    anchor, factors[name], rule != "limited_fluctuation"
                )
                if self.rated
                else average
            )
        return curves

    def _estimates(self) -> Iterator[Row]:
        relation = self.rated or self.average
        regression, levels = relation.regression, list(self.marks.columns)
        errors, names = (
            np.sqrt(regression.covariance.diagonal()),
            {"level": ["a"], "whittaker": []}.get(relation.method, ["a", "b"]),
        )
        for place, name in (*enumerate(names), *enumerate(levels, start=len(errors) - len(levels))):
            value = regression.estimates[place] + (place == 1 and name == "b")
            subject = "The first class has" if name == "a" and levels else "Mortality is"
            words = (
                f"{subject} {np.exp(value):.1%} of the {'standard' if name == 'a' else 'first class'}'s."
                if name in levels or relation.method == "level"
                else None
            )
            yield {
                "kind": "estimate",
                "name": name,
                "value": value,
                "standard_error": errors[place],
                "message": words,
            }
        facts = {
            "parameters": regression.parameters,
            "penalty": relation.penalty,
            "deviance": regression.deviance,
            "dispersion": regression.dispersion,
            "first_age": self.reach[0],
            "last_age": self.reach[1],
        }
        yield from (
            {"kind": "fit", "name": name, "value": value}
            for name, value in facts.items()
            if value is not None
        )

    def _tests(self) -> tuple[Ints, list[Test]]:
        """Of the fit before credibility. Amounts are counted in units that give a Poisson's variance."""
        fitted_deaths = (
            self.rated.regression.fitted
            if self.rated
            else self.sums.expected * self.sums.age.map(self.fitted)
        )
        sums = (
            self.sums.assign(
                fitted=fitted_deaths, variance=fitted_deaths * self.sums.squares / self.sums.expected
            )
            .groupby("age")[["actual", "fitted", "variance"]]
            .sum()
        )
        counts = sums.mul(sums.fitted / sums.variance, axis=0)
        counts = counts[counts.fitted >= _TESTABLE]
        parameters = (self.rated or self.average).regression.parameters
        actual, fitted = counts.actual.to_numpy(), counts.fitted.to_numpy()
        return counts.index.to_numpy(), tests_of(actual, fitted, parameters) if len(counts) > 4 else []

    def _failure(self, failed: list[Test]) -> str:
        """Word the failed tests, each with its ages, and say how much to make of them."""
        by_ages: dict[str, list[str]] = {}
        for test in sorted(failed, key=lambda test: test.p_value):
            sides = [
                f"{side} it at age{'s' if len(places) > 1 else ''} {spans(self.tested_ages[places], most=30)}"
                for side, places in (("above", test.above), ("below", test.below))
                if len(places)
            ]
            p_value = f"p = {test.p_value:.2g}" if test.p_value >= _BEYOND_CHANCE else f"p < {_BEYOND_CHANCE}"
            by_ages.setdefault(", and ".join(sides), []).append(f"{TEST_TITLES[test.name]} ({p_value})")
        findings = [f"Deaths lie {ages}, by {listing(tests)}." for ages, tests in by_ages.items()]
        if min(test.p_value for test in failed) >= _BEYOND_CHANCE:
            advice = f"Among {len(self.tests)} tests, that can be chance. Check the records at those ages."
        else:
            advice = (
                f"The {self.settings.fit} fit does not follow the deaths. Check the records at those ages"
            )
            advice += (
                "."
                if self.settings.fit == "whittaker"
                else ', and compare with experience.fit = "whittaker".'
            )
        return " ".join([FAILS_FIT, *findings, advice])

    def remarks(self) -> Iterator[Remark]:
        ratio = self.cells.actual.sum() / self.cells.expected.sum()
        if not _BELIEVABLE[0] < ratio < _BELIEVABLE[1]:
            yield Remark(
                f"actual deaths are {ratio:.0%} of the expected. Check the records' status and period, and "
                "the standard."
            )
        if (
            self.settings.credibility != "limited_fluctuation"
            and (deaths := self.cells.deaths.sum()) < _FEW_DEATHS
        ):
            yield Remark(
                f"the fit is believed in full, on only {deaths:.0f} deaths. Prefer limited fluctuation."
            )
        if failed := [test for test in self.tests if test.p_value < SIGNIFICANT]:
            yield Remark(self._failure(failed))
        yield note(
            "it speaks for ages {}-{}. Over the 15 years beyond, the table joins the standard.".format(
                *self.reach
            )
        )
