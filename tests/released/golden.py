"""Small synthetic studies of every model family, and the extracts of their tables that a release pins."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import qxflow
from qxflow.sources import synthetic_fund
from qxflow.sources.synthetic import write_synthetic_hmd

COMMON = {
    "data.sources": ["synthetic-cells.csv"],
    "data.populations": ["SYN_NORTH"],
    "data.sexes": ["male"],
    "data.ages": [65, 90],
    "data.years": [1995, 2019],
    "projection.horizon": 5,
    "projection.paths": 200,
}
GROUP = {"data.populations": ["SYN_SOUTH", "SYN_NORTH", "SYN_WEST"]}
TARGET = GROUP | {"model.targets": ["SYN_NORTH"]}
BOTH_SEXES = {"data.sexes": ["male", "female"]}
PANDEMIC = {"data.years": [1995, 2022], "data.shock_years": [2020, 2022]}
AVERAGE = TARGET | {"model.name": "average", "model.members": ["li_lee", "lee_carter", "cbd", "cohort_fade"]}
FUND = BOTH_SEXES | {"data.ages": [55, 90], "valuation.points": synthetic_fund.MEMBERS}
RECORDS = {"experience.records": synthetic_fund.RECORDS}
FULL = {"projection.uncertainty": "full", "projection.jump_off": "adjusted"}

PROJECTIONS = {
    "lee_carter": BOTH_SEXES | {"review.challenger": "cbd", "outputs.capital_refits": 200},
    "lee_carter-full": PANDEMIC | FULL | {"data.lookback": 24},
    "lee_carter-weights": {
        "data.year_weights": {"2010": 0, "2019": 0.25},
        "data.exclude": [{"years": 2018, "ages": [85, 90], "reason": "A fixture"}],
        "projection.uncertainty": "historical",
        "projection.jump_off": "observed",
    },
    "cbd-logit": {"model.name": "cbd", "model.link": "logit", "projection.long_term": {"rate": 0.015}},
    "apc": FULL | {"model.name": "apc", "dynamics.lookback": 20},
    "m7": {"model.name": "m7", "data.years": [1995, 2022], "model.trend_end": 2019}
    | {"projection.excess": {"half_life": 1}},
    "renshaw_haberman": {"model.name": "renshaw_haberman"},
    "joint_k": GROUP | {"model.name": "joint_k", "projection.smoothing": "gompertz"},
    "li_lee": TARGET | BOTH_SEXES | {"review.challenger": "cohort_fade", "projection.closing": "parameters"},
    "li_lee-full": TARGET | PANDEMIC | FULL | {"dynamics.stationary": True, "model.weak_deviation": "level"},
    "li_lee-later_target": TARGET | {"data.years": [1995, 2016], "model.target_years": [1997, 2019]},
    "augmented_common_factor": GROUP | {"model.name": "augmented_common_factor"},
    "lee_carter_improvement": {"model.name": "lee_carter_improvement", "projection.uncertainty": "full"},
    "apc_improvement-direct": {"model.name": "apc_improvement", "model.estimator": "direct"}
    | {"projection.long_term": {"rate": 0.015, "cohort_years": 20}},
    "cohort_fade": TARGET | PANDEMIC | {"model.name": "cohort_fade", "review.challenger": "li_lee"},
    "bayesian": {"model.estimator": "bayesian", "model.chains": 2, "model.draws": 2000}
    | {"data.populations": ["SYN_WEST"], "data.ages": [75, 90], "model.validation_years": 2},
    "average": AVERAGE | PANDEMIC,
    "average-stacking": AVERAGE | {"model.weights": "stacking", "model.stacking_years": 3},
    "auto": {"model.name": "cbd", "dynamics.period": "auto", "dynamics.clean_outliers": True}
    | {"data.years": [1995, 2022]},
    "common_age_effect-auto": GROUP | {"model.name": "common_age_effect"},
    "portfolio": FUND | RECORDS | {"experience.weight": "amounts", "experience.factors": ["band"]},
    "portfolio-whittaker": FUND | RECORDS | TARGET | {"experience.fit": "whittaker"},
}  # fmt: skip
# What only a stored run has: the study, and the commands whose last run is pinned.
ANALYSES = {
    "update": (
        TARGET | FUND | RECORDS,
        ["run --set data.years=[1995,2018] --set outputs.interest=0.03", "approve", "run"],
    ),
    "sweep": ({}, ["sweep --lookbacks 18,24"]),
    "variations": (TARGET, ["sweep --vary model.name=li_lee,cbd,cohort_fade --set projection.paths=0"]),
    "backtest": (
        TARGET | {"backtest.models": ["li_lee", "cbd", "cohort_fade"], "backtest.origins": [2016]},
        ["backtest --set backtest.horizon=3 --set backtest.paths=100"],
    ),
}

# Wording, ids and the optimiser's step count are no part of the promise.
_FREE_COLUMNS = {"message", "bounds", "problem", "left_out", "run_id", "steps"}
_MOST_ROWS = 150


def write_inputs(folder):
    """The data and the studies. They are kept with the tables, so the generator is free to change."""
    write_synthetic_hmd(folder / "hmd", 2022)
    cells = qxflow.read(folder / "hmd").query("population != 'SYN_ISLE' and sex != 'total'")
    cells = cells.query("55 <= age <= 90 and year >= 1995").round({"exposure": 0})
    columns = ["population", "sex", "year", "age", "deaths", "exposure"]
    cells[columns].to_csv(folder / "synthetic-cells.csv", index=False)
    synthetic_fund.write_synthetic_fund(folder, 2019)
    members, records = folder / synthetic_fund.MEMBERS, folder / synthetic_fund.RECORDS
    pd.read_csv(members).query("birth_date < '1960'").iloc[::100].to_csv(members, index=False)
    pd.read_csv(records).iloc[::4].to_csv(records, index=False)
    for name, keys in (PROJECTIONS | {name: keys for name, (keys, _) in ANALYSES.items()}).items():
        keys = {"name": f"synthetic-{name}"} | COMMON | keys
        (folder / f"{name}.toml").write_text("".join(f"{key} = {_toml(keys[key])}\n" for key in keys))


def _toml(value):
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{key} = {_toml(inner)}' for key, inner in value.items())} }}"
    return f"[{', '.join(map(_toml, value))}]" if isinstance(value, list) else json.dumps(value)


def last_run(cli, study, *options):
    """Give a study's commands, in an empty store, and open the run that they end with."""
    name = Path(study).stem
    for line in ANALYSES[name][1] if name in ANALYSES else ["run"]:
        verb, *words = line.split()
        cli(verb, *(["latest"] if verb == "approve" else [study, *words, *options]))
    return qxflow.open_run("latest")


def extracts(result):
    """Each table's length, evenly spaced rows of it, and each numeric column's count and size in all."""
    return {name: _extract(result.table(name)) for name in result.tables if name != "checks"}


def _extract(table):
    table = table.drop(columns=_FREE_COLUMNS, errors="ignore")
    places = np.unique(np.linspace(0, len(table) - 1, min(len(table), _MOST_ROWS)).round().astype(int))
    numbers = table.select_dtypes("number")
    return {
        "length": len(table),
        "rows": {name: list(map(_plain, column.iloc[places])) for name, column in table.items()},
        "counts": {name: int(column.count()) for name, column in numbers.items()},
        "sizes": {name: _plain(column.abs().sum()) for name, column in numbers.items()},
    }


def _plain(value):
    if pd.isna(value):
        return None
    value = value.item() if isinstance(value, np.generic) else value
    return float(f"{value:.9g}") if isinstance(value, float) else value
