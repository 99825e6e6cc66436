"""Studies over pairs of settings: uv run --group dev python -m benchmarks.pairs [COUNT] [SEED]

None may end in a traceback, and none may be implausible without saying so. The screens here are rough, and
on purpose not those of the verdict.
"""

import os

from qxflow.models.catalogue import find_model

os.environ.update(OPENBLAS_NUM_THREADS="1", QXFLOW_CACHE="off")

import random
import sys
import tempfile
import traceback
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import qxflow
from qxflow.data_contracts.study.messages import in_words
from qxflow.models.catalogue import BUILT_IN
from qxflow.models.declaration import uses_group
from qxflow.planning.study import changed
from qxflow.stages.jobs import cores

DATA = Path(__file__).resolve().parents[2] / "shared/data/hmd/2025"
COUNTRIES = ["BEL", "FRATNP", "GBR_NP", "ISL", "NLD", "NOR", "USA"]
PANDEMIC = [2020, 2021, 2022]
Settings = dict[str, Any]


def exclusion(years: Any, ages: Any = None) -> Settings:
    return {"data.exclude": [{"years": years, "ages": ages, "reason": "drawn"}]}


def settings(last: int, file: Path, points: Path) -> dict[str, list[Settings]]:
    """By topic, the choices. A study takes one from each of two topics."""
    return {
        "ages": [{"data.ages": ages} for ages in ([0, 90], [20, 90], [45, 100], [65, 89], [55, 84])],
        "lookback": [{"data.lookback": 15}, {"dynamics.lookback": 15}, {"data.years": [1960, last]}],
        "weights": [
            *({"data.year_weights": dict.fromkeys(PANDEMIC, weight)} for weight in (0, 0.01, 0.25)),
            {"data.year_weights": {last: 0.01, last - 1: 0.99}},
            {"model.trend_end": 2017},
        ],
        "shocks": [{"data.shock_years": [2020, 2022]}, {"data.shock_years": [[2003, 2003], [2020, 2022]]}],
        "newest": [{"data.newest": True, "data.years": None, "data.lookback": 35}],
        "exclusions": [
            *(exclusion(last, ages) for ages in (None, [80, 90], [55, 70])),
            exclusion([1995, 1999]),
            exclusion([1985, 2004], [85, 90]),
        ],
        "estimator": [
            {"model.link": "logit"},
            {"model.estimator": "least_squares"},
            {"model.estimator": "direct", "model.name": "lee_carter_improvement"},
            {
                "model.estimator": "bayesian",
                "model.name": "lee_carter",
                "model.chains": 2,
                "model.draws": 1000,
            },
        ],
        "bayesian": [
            {"model.estimator": "bayesian", "model.name": name, "model.chains": 2, "model.draws": 1000}
            for name in ("cbd", "apc")
        ],
        "average": [
            {
                "model.name": "average",
                "model.members": ["lee_carter", "m7", "cohort_fade"],
                "model.weights": rule,
            }
            for rule in ("equal", "stacking", [0.2, 0.3, 0.5])
        ],
        "closing": [{"projection.closing": "parameters"}],
        "valued": [
            {"valuation.points": str(points)} | more
            for more in (
                {},
                {"valuation.within_year": "uniform", "basis.loads": {2024: 0.05}},
                {"valuation.interest": 0.04},
            )
        ],
        "clip": [{"model.clip": 0}, {"model.clip": 6}],
        "process": [
            {"dynamics.period": name}
            for name in ("auto", "RW", "ARIMA(1,1,0)+const", "ARIMA(0,1,1)+const", "AR1.1", "VARI(1,1)+const")
        ],
        "dynamics": [{"dynamics.clean_outliers": True}, {"dynamics.method": "separate"}],
        "group": [{"dynamics.stationary": True, "model.weak_deviation": "level", "model.name": "li_lee"}],
        "jump-off": [{"projection.jump_off": name} for name in ("fitted", "observed", "adjusted", str(file))],
        "uncertainty": [{"projection.uncertainty": name} for name in ("full", "historical")],
        "challenger": [{"review.challenger": name} for name in ("cohort_fade", "cbd")],
        "cohort-fade": [{"model.name": "cohort_fade"}],
        "smoothing": [{"projection.smoothing": name} for name in ("gompertz", "makeham", "beard")],
        "excess": [
            {"projection.excess": {"half_life": 2, "size": 0.1}},
            {"projection.excess": {"half_life": 1}, "model.trend_end": last - 2},
        ],
        "long-term": [
            {"projection.long_term": {"rate": rate, "years": years}}
            for rate, years in ((0.015, 20), (0.01, 1))
        ]
        + [{"projection.long_term": {"rate": {62: 0.0135, 115: 0}, "years": 10, "cohort_years": 20}}],
        "valuation": [{"outputs.valuation_year": 2030}],
        "capital": [{"outputs.capital_refits": 200}],
    }


def draw(number: int, seed: int, folder: Path) -> Settings:
    chance = random.Random(f"{seed} {number}")
    countries, last, sex = (
        chance.sample(COUNTRIES, 3),
        chance.choice([2019, 2019, 2021, 2022]),
        chance.choice(["male", "female"]),
    )
    file = folder / f"{number}.csv"
    (points := folder / "points.csv").write_text(f"sex,age,amount\n{sex},65,1000\n")
    topics = settings(last, file, points)
    pair = [chance.choice(topics[topic]) for topic in chance.sample(list(topics), 2)]
    drawn = {"model.name": chance.choice(list(BUILT_IN)), "data.years": [1985, last], "data.ages": [55, 90]}
    drawn |= pair[0] | pair[1]
    model = find_model(drawn["model.name"])
    countries = countries if uses_group(model) else countries[:1]
    if "valuation.points" in drawn:
        drawn["basis.population"] = countries[0]
    if str(file) in drawn.values():
        cells = qxflow.read(DATA).query(
            f"population in {countries} and sex == '{sex}' and {last - 4} <= year <= {last}"
        )
        sums = cells[cells.age <= 100].groupby(["population", "age"])[["deaths", "exposure"]].sum()
        ((sums.deaths + 0.5) / sums.exposure).rename("mx").reset_index().to_csv(file, index=False)
    return drawn | {"data.populations": countries, "data.sexes": [sex]}


def oddities(result: qxflow.Result) -> Iterator[str]:
    outputs = result.manifest["study"]["outputs"]
    year, lives, quantiles = (
        outputs["valuation_year"],
        result.table("life_expectancy"),
        result.table("quantiles"),
    )
    for population, of_population in lives[lives.age == 65].groupby("population"):
        period = of_population[of_population.basis == "period"].set_index("year").best_estimate
        cohort = of_population.query(f"basis == 'cohort' and year == {year}").best_estimate.iloc[0]
        seen = result.table("observed_life_expectancy").query(f"population == '{population}' and age == 65")
        at = quantiles.query(
            f"population == '{population}' and age == 65 and measure == 'cohort_life_expectancy'"
        )
        at, recent = at.set_index("probability").value, seen.value.tail(6)
        first = period[result.manifest["last_years"][population] + 1]
        screens = {
            "cohort e65 is out of range": 16 < cohort < 29,
            "cohort e65 is far from the period value": -0.5 < cohort - period[year] < 4,
            "the first year is far from the recent ones": recent.min() - 1 < first < recent.max() + 1.2,
            "the best estimate is outside its 80% band": at[0.1] < cohort < at[0.9],
            "the band is collapsed or vast": 0.25 < at[0.975] - at[0.025] < 9,
        }
        yield from (f"{population}: {name}" for name, holds in screens.items() if not holds)
    if "liabilities" in result.tables and not 9000 < result.table("liabilities").value.sum() < 23_000:
        yield "the liabilities are out of range"
    if (
        outputs["capital_refits"]
        and len(lives)
        and not result.table("capital").query("age == 65").value_at_risk.between(0.002, 0.15).all()
    ):
        yield "the value-at-risk is out of range"


def outcome(number: int, seed: int) -> tuple[str, str]:
    with tempfile.TemporaryDirectory() as folder:
        drawn = draw(number, seed, Path(folder))
        try:
            chosen = {
                "name": "pairs",
                "data": {"sources": [DATA]},
                "projection": {"paths": 400, "horizon": 15},
            }
            result = qxflow.project(changed(qxflow.Study.model_validate(chosen), drawn))
            odd = list(oddities(result))
        except (qxflow.StudyError, qxflow.DataError) as error:
            return "refused with a reason", f"{in_words(drawn)}: {error}"
        except Exception:
            return "TRACEBACK", f"{in_words(drawn)}\n{traceback.format_exc()}"
    if odd and result.verdict == "pass":
        return "IMPLAUSIBLE, UNSAID", f"{in_words(drawn)}: {odd}"
    return f"verdict {result.verdict}" + (
        ", implausible by the screens" if odd else ""
    ), f"{in_words(drawn)}: {odd}"


def main(count: int = 250, seed: int = 1) -> None:
    counts: Counter[str] = Counter()
    with ProcessPoolExecutor(cores(), get_context("spawn")) as pool:
        for number, (kind, text) in enumerate(pool.map(outcome, range(count), [seed] * count)):
            counts[kind] += 1
            if kind.isupper() or os.environ.get("QXFLOW_DEBUG"):
                print(f"{number}. {kind}: {text}", flush=True)
    print(
        "| outcome | studies |\n|---|---|",
        *(f"| {kind} | {n} |" for kind, n in counts.most_common()),
        sep="\n",
    )
    sys.exit(any(kind.isupper() for kind in counts))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
