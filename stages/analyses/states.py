"""A study's headline figures on some data, recomputed without paths."""

from contextlib import suppress
from dataclasses import dataclass, field

from qxflow._errors import QxflowError
from qxflow.data_contracts.inputs.cells import Dataset
from qxflow.data_contracts.inputs.portfolio import Portfolio
from qxflow.data_contracts.populations import population_key
from qxflow.models.projection.headline import headline_values
from qxflow.planning.make import make_plan
from qxflow.planning.plan import Plan
from qxflow.planning.study import Study, changed
from qxflow.stages.analyses.bridge_steps import Side
from qxflow.stages.fit import Projectable, projectable
from qxflow.stages.ingest import ingest_snapshots
from qxflow.stages.pipeline import fit_all
from qxflow.stages.portfolio.book import Book, BySegment
from qxflow.stages.portfolio.stage import book_under
from qxflow.stages.simulate import project_best
from qxflow.store.record import StoredRun

# By population key, sex, measure and age.
Values = dict[tuple[str, str, str, int], float]


@dataclass(frozen=True)
class State:
    """Empty where the study cannot be fitted."""

    values: Values = field(default_factory=dict)
    explosive: frozenset[str] = frozenset()
    plan: Plan | None = None
    members: Projectable = ()

    def book(self, portfolio: Portfolio, when: float) -> Book | None:
        """Put a portfolio on this state's projection, if that can be done."""
        with suppress(QxflowError):
            return book_under(self.plan, portfolio, self.members, when) if self.plan else None
        return None

    def liabilities(self, portfolio: Portfolio, when: float) -> BySegment | None:
        with suppress(QxflowError):
            return book.summed(book.value().values) if (book := self.book(portfolio, when)) else None
        return None


def stored_side(run: StoredRun) -> Side:
    return Side(run, ingest_snapshots(Study.model_validate(run.manifest["study"]), run))


def state_of(study: Study, dataset: Dataset, year: int, ages: list[int]) -> State:
    if not study.data.sources:
        return State(plan=make_plan(study, dataset))
    reachable = [age for age in ages if age >= (study.data.ages or (0, 0))[0]]
    lean = {"outputs.ages": reachable or None, "outputs.rate_ages": [], "outputs.cohort_years": []}
    lean["outputs.valuation_year"] = None
    plan = make_plan(changed(study, lean | {"outputs.capital_refits": 0, "projection.paths": 0}), dataset)
    if not plan.has_life_tables or (plan.window.missing().any() and not plan.family.is_sampled):
        return State()
    values: Values = {}
    explosive, members = set(), projectable(*fit_all(plan))
    for fit, dynamics in members:
        if any(component.largest_root() >= 1 for component in dynamics.components):
            explosive.add(fit.population)
        best = project_best(plan, fit, dynamics, max(year, plan.projected_years[0]))
        if year >= best.rates.years[0]:
            who = (population_key(fit.population, study.data.aliases), fit.sex)
            found = headline_values(best.rates, year, reachable, study.outputs.interest)
            values |= {(*who, *key): value for key, value in found.items()}
    return State(values, frozenset(explosive), plan, members)
