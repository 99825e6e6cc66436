"""How far a book's value may lie from its best estimate: by the trend, its base table, and its own deaths."""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache

import numpy as np

from qxflow.data_contracts.inputs.portfolio import BySex
from qxflow.data_contracts.outputs.groups import SEGMENT
from qxflow.data_contracts.outputs.tables import Tables, build, join
from qxflow.models.arrays import Floats
from qxflow.models.dynamics.paths import normal_draws
from qxflow.models.portfolio import chance
from qxflow.models.portfolio.along_paths import Sensitivity, totals_along
from qxflow.models.portfolio.basis import AGES
from qxflow.models.projection.closing import LAST_AGE
from qxflow.models.projection.quantiles import quantiles
from qxflow.models.projection.rates import Rates
from qxflow.models.remarks import Remark, note
from qxflow.planning.plan import Plan
from qxflow.stages.fit import Projectable
from qxflow.stages.portfolio.basis import for_sex
from qxflow.stages.portfolio.book import Book, BySegment
from qxflow.stages.simulate import project_paths

# By sex and group: the error in a base table's log forces, (age, independent normal draw).
Errors = Mapping[tuple[str, str], Floats]
# Given a sex and a year: each path's force of mortality over the best estimate's, (age, path), or None.
NationalRatios = Callable[[str, int], Floats | None]


def _at_all_ages(values: Floats, first_age: int) -> Floats:
    return values[np.clip(AGES - first_age, 0, len(values) - 1)]


class Exposure:
    """A book's sensitivity to mortality, by segment. It is ready once the book has been valued with it."""

    def __init__(self, book: Book, national: BySex) -> None:
        # The nation's rates stand in for all the tables of segments, as those have no error of their own.
        nation = {
            key: for_sex(national, key[0]) if key[1].startswith(SEGMENT) else None for key in book.rates
        }
        standing = {key: (key[0], SEGMENT) if nation[key] else key for key in book.rates}
        grids = {standing[key]: nation[key] or table.rates for key, table in book.rates.items()}
        self.book, self.keys, self.grids = book, list(grids), list(grids.values())
        first = Sensitivity(book.tables, self.grids, [self.keys.index(key) for key in standing.values()])
        self.by_segment = {segment: first.fresh() for segment, _ in book.parts()}

    @property
    def last_year(self) -> int:
        return int(self.book.tables.when) + min(
            max(part.last_step for part in self.by_segment.values()), LAST_AGE
        )

    def totals(
        self, national: NationalRatios, paths: int, errors: Sequence[Floats | None] = ()
    ) -> dict[str, Floats]:
        """Give each segment's value on each path, and the whole book's. `errors` are factors by table."""
        first, last, unmoved = int(self.book.tables.when), self.last_year, np.ones((len(AGES), paths))

        def ratios(step: int, table: int) -> Floats:
            moved = national(self.keys[table][0], min(first + step, last))
            moved, factor = unmoved if moved is None else moved, errors[table] if errors else None
            return moved if factor is None else moved * factor

        found = totals_along(list(self.by_segment.values()), ratios, paths)
        return dict(zip(self.by_segment, found, strict=True)) | {"": found.sum(axis=0)}

    def on_rates(self, best: Mapping[str, Rates], others: Sequence[Mapping[str, Rates]]) -> dict[str, Floats]:
        """Give the values as the basis moves by the factor from the nation's best rates to each other's."""
        ratios = {}
        for sex, rates in best.items():
            first, single = int(self.book.tables.when), rates.single()
            years = (max(first, int(rates.years[0])), self.last_year)
            forces = [other[sex].between(*years).single().forces() for other in others]
            ratios[sex] = (
                years[0],
                single.all_ages[0],
                np.stack(forces, -1) / single.between(*years).forces()[..., None],
            )

        def national(sex: str, year: int) -> Floats | None:
            if (found := for_sex(ratios, sex)) is None or year < found[0]:
                return None
            return _at_all_ages(found[2][:, year - found[0]], found[1])

        return self.totals(national, len(others))


def along_paths(plan: Plan, members: Projectable, exposure: Exposure, errors: Errors) -> dict[str, Floats]:
    """On each path the basis moves by the factor that the nation's rates do, and by its own error."""
    sampling, last = plan.sampling, max(exposure.last_year, plan.projected_years[0])
    paths = {
        fit.sex: project_paths(
            plan, fit, dynamics, plan.family.project(plan, fit, dynamics, last), sampling, last
        ).rates.single()
        for fit, dynamics in members
    }
    centres = {sex: of_sex.best.forces() for sex, of_sex in paths.items()}

    @lru_cache(maxsize=3)
    def national(sex: str, year: int) -> Floats | None:
        if (sex := sex if sex in paths else "total") not in paths or year < paths[sex].first_year:
            return None
        of_sex = paths[sex]
        return _at_all_ages(
            of_sex.year(year).all_forces() / centres[sex][:, year - of_sex.first_year, None], of_sex.ages[0]
        )

    def own_error(key: tuple[str, str], first_age: int) -> Floats | None:
        if (loadings := errors.get(key)) is None:
            return None
        draws = normal_draws(sampling.seed, ("base table", key[0]), loadings.shape[1], sampling.paths)
        return _at_all_ages(np.exp(loadings @ draws), first_age).astype(np.float32)

    factors = [own_error(key, grid.ages[0]) for key, grid in zip(exposure.keys, exposure.grids, strict=True)]
    return exposure.totals(national, sampling.paths, factors)


def with_chance(
    plan: Plan, book: Book, totals: Mapping[str, Floats], remarks: list[Remark]
) -> dict[str, Floats]:
    """Add to the value on each path a draw of the members' own chance, as it is on the best estimate."""
    members, sampling = book.members, plan.sampling
    assert members.squares is not None and members.cubes is not None
    variances, thirds = chance.unit_cumulants(book.points, book.tables, book.terms)
    in_force = book.points.amount > 0
    variance, third = (
        book.summed(in_force * members.squares * variances),
        book.summed(in_force * members.cubes * thirds),
    )
    if (mean := abs(float(totals[""].mean()))) > 0:
        spread = float(totals[""].std()) / mean
        beside = f", against {spread:.2%} from the rates" if spread > 1e-9 else ""
        remarks.append(
            note(
                f"The members' own chance has a standard deviation of {variance[''] ** 0.5 / mean:.2%} of "
                f"the value{beside}."
            )
        )

    def draws(segment: str) -> Floats:
        (normal,) = normal_draws(sampling.seed, ("members' chance", segment), 1, sampling.paths)
        return chance.draws_of(variance[segment], third[segment], normal)

    found = {segment: values + draws(segment) for segment, values in totals.items()}
    if book.points.premium.any() or all((values >= 0).all() for values in found.values()):
        return found
    text = (
        "There are so few members that the band of their own chance is rough. Its draws below zero were "
        "raised to zero, as benefits without premiums cannot be worth less."
    )
    remarks.append(Remark(text))
    return {segment: np.maximum(values, 0) for segment, values in found.items()}


def quantile_tables(plan: Plan, population: str, year: int, totals: Mapping[str, Floats]) -> Tables:
    """Give the quantiles of the whole book and, if it is split, those of each segment."""
    levels = plan.study.outputs.probabilities
    values = {segment: quantiles(paths[None], levels)[0] for segment, paths in sorted(totals.items())}
    whole = {"population": population, "sex": "total", "measure": "liabilities", "year": year}
    tables = {"quantiles": build("quantiles", **whole, probability=np.array(levels), value=values[""])}
    parts = [
        build("segment_quantiles", segment=segment, probability=np.array(levels), value=found)
        for segment, found in values.items()
    ]
    return tables | ({"segment_quantiles": join("segment_quantiles", parts)} if len(parts) > 1 else {})


def shares_of_the_tail(changes: Mapping[str, Floats], loss: float) -> BySegment:
    """Share out a loss of the whole book as its segments do in the samples that lie nearest to it."""
    nearest = np.argsort(np.abs(changes[""] - loss))[:10]
    means = {segment: float(values[nearest].mean()) for segment, values in changes.items()}
    return {segment: loss * mean / (means[""] or 1) for segment, mean in sorted(means.items())}
