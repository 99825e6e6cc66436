"""The few figures of a run that lists and charts show. A stored run never changes, so they are kept."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import pyarrow.compute as pc

from qxflow._errors import QxflowError
from qxflow.data_contracts.outputs.groups import SEGMENT, is_main
from qxflow.reports.analyses.monitor import latest_word
from qxflow.reports.common import followed_first
from qxflow.reports.document import money
from qxflow.reports.portfolio.basis import cohort_life_expectancy, valuation_day
from qxflow.store.files import in_parallel
from qxflow.store.history import Summary
from qxflow.store.manifest import valuation_time, valuation_year
from qxflow.store.record import StoredRun
from qxflow.store.runs import Store

_LIFE, _MOST_KEPT, _MOST_CAUSES = "cohort_life_expectancy", 2000, 3


@dataclass(frozen=True)
class Digest:
    """`lives` are cohort life expectancies at `age`, by population and sex. `words` sum up a monitor."""

    damage: str = ""
    synthetic: bool = False
    day: str = ""
    age: int = 65
    lives: dict[tuple[str, str], float] = field(default_factory=dict)
    liabilities: float | None = None
    change: str = ""
    causes: str = ""
    words: str = ""
    compared_with: str | None = None


class Digests:
    def __init__(self, store: Store) -> None:
        self._store, self._kept = store, dict[str, Digest]()

    def of(self, runs: Iterable[Summary]) -> list[Digest]:
        """Give one for each run. That of a damaged run says so, and is not kept."""
        if len(self._kept) > _MOST_KEPT:
            self._kept = {}
        return in_parallel(self._of_run, runs)

    def _of_run(self, run: Summary) -> Digest:
        key = f"{run['run_id']} {run['manifest_sha256']}"
        if digest := self._kept.get(key):
            return digest
        try:
            digest = self._kept[key] = _digest(self._store.open_summary(run))
        except QxflowError as error:
            return Digest(damage=str(error))
        return digest


def _rows(run: StoredRun, table: str, **equal: object) -> list[dict[str, Any]]:
    if table not in run.names:
        return []
    rows = run.arrow(table)
    for column, value in equal.items():
        rows = rows.filter(pc.equal(rows[column], value))
    return rows.to_pylist()


def _digest(run: StoredRun) -> Digest:
    manifest = run.manifest
    about: dict[str, Any] = {
        "synthetic": manifest["synthetic"],
        "compared_with": manifest.get("compared_with"),
    }
    if manifest["kind"] != "projection":
        return Digest(words=latest_word(run) if manifest["kind"] == "monitor" else "", **about)
    age = max(manifest["study"]["outputs"].get("ages") or [65])
    in_year = _rows(run, "life_expectancy", basis="cohort", age=age, year=valuation_year(manifest))
    lives = {(row["population"], row["sex"]): row["best_estimate"] for row in in_year} or _of_basis(run, age)
    order = followed_first(run, (population for population, _ in lives))
    lives = dict(sorted(lives.items(), key=lambda item: order.index(item[0][0])))
    total = pc.sum(run.arrow("liabilities")["value"]).as_py() if "liabilities" in run.names else None
    changes, steps = (
        [row for row in _rows(run, table) if row["age"] in (age, None)] for table in ("changes", "bridge")
    )
    return Digest(
        day=valuation_day(run),
        age=age,
        lives=lives,
        liabilities=total,
        change=_change(changes, age),
        causes=_causes(changes, steps),
        **about,
    )


def _of_basis(run: StoredRun, age: int) -> dict[tuple[str, str], float]:
    tables = run.frame("basis").groupby(["group", "sex"], sort=False) if "basis" in run.names else ()
    return {
        (group.removeprefix(SEGMENT) or "base table", sex): life
        for (group, sex), rates in tables
        if is_main(group) and (life := cohort_life_expectancy(rates, age, valuation_time(run.manifest)))
    }


def _change(changes: list[dict[str, Any]], age: int) -> str:
    parts = []
    if moves := [row["change"] for row in changes if row["measure"] == _LIFE]:
        ends = dict.fromkeys(f"{move:+z.2f}" for move in (min(moves), max(moves)))
        parts.append(f"e{age} {' to '.join(ends)} years")
    for row in (row for row in changes if row["measure"] == "liabilities"):
        share = f" ({row['change'] / abs(row['before']):+z.1%})" if row["before"] else ""
        parts.append(f"liabilities {money(row['change'], row['before'], '+')}{share}")
    return "; ".join(parts)


def _causes(changes: list[dict[str, Any]], steps: list[dict[str, Any]]) -> str:
    """Name the largest steps: in money if there are liabilities, or else as a mean in years."""
    ends = [row for row in changes if row["measure"] == "liabilities"]
    series = ends or [row for row in changes if row["measure"] == _LIFE]
    sums: dict[str, float] = {}
    for row in (row for row in steps if series and row["measure"] == series[0]["measure"]):
        sums[row["step"]] = sums.get(row["step"], 0) + row["change"] / len(series)
    least = 1e-5 * abs(ends[0]["before"]) if ends else 0.005
    largest = sorted((item for item in sums.items() if abs(item[1]) > least), key=lambda item: -abs(item[1]))
    return "; ".join(
        f"{step} {money(change, ends[0]['before'], '+') if ends else f'{change:+.2f} years'}"
        for step, change in largest[:_MOST_CAUSES]
    )
