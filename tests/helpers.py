import json
from functools import lru_cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import qxflow
from qxflow.planning.make import make_plan
from qxflow.planning.study import changed
from qxflow.stages import pipeline
from qxflow.stages.analyses.backtest import assemble_backtest, run_fold
from qxflow.stages.analyses.bridge import between
from qxflow.stages.analyses.bridge_steps import Side
from qxflow.stages.analyses.folds import make_folds, make_updates, whole_window
from qxflow.stages.analyses.stability import run_update
from qxflow.stages.ingest import ingest
from qxflow.stages.manifest import describe
from qxflow.stages.portfolio.files import with_other_files
from qxflow.store.record import Record

ROOT = Path(__file__).resolve().parent.parent
SHARED = ROOT.parent / "shared"
# Terms, two-stage, improvement and cohort-fade. The Bayesian estimator and averages are not in the catalogue.
MODEL_OF_EACH_FAMILY = ("lee_carter", "li_lee", "apc_improvement", "cohort_fade")


def shared(name):
    if not SHARED.is_dir():
        pytest.skip(f"needs the real data and reference values in {SHARED}")
    return SHARED / name


def real(name):
    return shared(f"data/{name}")


def reference(name):
    return json.loads(shared(f"reference/{name}.json").read_text())


def sampled(cases, standard):
    """Parameters for a test of a whole grid. Those outside `standard` run only with `-m exhaustive`."""
    cases = list(cases)
    assert standard and all(case in cases for case in standard)
    return [
        pytest.param(
            *(case if isinstance(case, tuple) else [case]),
            marks=[] if case in standard else [pytest.mark.exhaustive],
        )
        for case in cases
    ]


def study(sources, **keys):
    """A study without simulation. Keys are written section__key."""
    base = qxflow.Study.model_validate(
        {"name": "test", "data": {"sources": sources}, "projection": {"paths": 0}}
    )
    return changed(base, {key.replace("__", "."): value for key, value in keys.items()})


def project(sources, **keys):
    return qxflow.project(study(sources, **keys))


@lru_cache(maxsize=4)
def _read(source, populations):
    return ingest(study(source, data__populations=populations))


def computed(source, **keys):
    """`project` without the data checks and remedies, and reading a file only once."""
    given = study(source, **keys)
    dataset = with_other_files(given, _read(source, given.data.populations))
    plan = make_plan(given, dataset)
    outcome = pipeline.compute(plan)
    return qxflow.Result(Record(describe("projection", given, plan, dataset.inputs, outcome), outcome.tables))


def life(result, age=65, basis="cohort", year=None, **who):
    """The best estimate of a life expectancy, by default in the valuation year."""
    year = year or result.manifest["study"]["outputs"]["valuation_year"]
    return one(result, "life_expectancy", "best_estimate", basis=basis, age=age, year=year, **who)


def excluded(years, ages=None, population=None):
    return [{"years": years, "ages": ages, "population": population, "reason": "a test"}]


def bridge(before, after):
    """The steps between two studies, in memory."""
    return changes(before, after)["bridge"]


def changes(before, after):
    """Every table of the analysis of change between two studies."""
    sides = []
    for given in (before, after):
        dataset = ingest(given)
        plan = make_plan(given, dataset)
        outcome = pipeline.compute(plan)
        sides.append(
            Side(
                Record(describe("projection", given, plan, dataset.inputs, outcome), outcome.tables), dataset
            )
        )
    return {name: table.to_pandas() for name, table in between(*sides).tables.items()}


def rows(result, table, **equal):
    frame = result.table(table)
    for column, value in equal.items():
        frame = frame[frame[column] == value]
    return frame


def one(result, table, column, **equal):
    (value,) = rows(result, table, **equal)[column]
    return value


def term(result, name, **who):
    return rows(result, "parameters", term=name, **who).value.to_numpy()


def grid(result, ages, years, column="mx", table="rates", **who):
    return (
        rows(result, table, **who)
        .pivot(index="age", columns="year", values=column)
        .loc[ages, years]
        .to_numpy()
    )


def close(actual, expected, absolute=0.0, relative=0.0):
    """Within either bound. Values that the reference leaves empty are passed over, but not all of them."""
    actual, expected = np.asarray(actual, dtype=float), np.array(expected, dtype=float)
    assert actual.shape == expected.shape
    gap, known = np.abs(actual - expected), ~np.isnan(expected)
    assert known.any(), "nothing was compared"
    assert (gap <= np.maximum(absolute, relative * np.abs(expected)))[known].all(), (
        f"largest gap {np.nanmax(gap):.3g}"
    )


def close_or_absent(actual, expected, absolute):
    """For a parameter that some models lack: where the reference has none, there must be none."""
    if len(expected):
        close(actual, expected, absolute)
    else:
        assert not len(actual)


def close_grid(result, expected, column="mx", table="rates", absolute=0.0, relative=0.0, **who):
    close(
        grid(result, expected["ages"], expected["years"], column, table, **who),
        expected["values"],
        absolute,
        relative,
    )


def said(result, *words):
    """Whether one warning holds all these words."""
    return any(all(word in warning for word in words) for warning in result.warnings)


def tidy(rates, ages, years, population="A", sex="male", exposure=1e5, random=None):
    """Synthetic deaths and exposures from (age, year) rates: exact, or Poisson with a generator."""
    exposure = np.broadcast_to(exposure, rates.shape).astype(float)
    deaths = exposure * rates if random is None else random.poisson(exposure * rates).astype(float)
    keys = {
        "population": population,
        "sex": sex,
        "year": np.repeat(years, len(ages)),
        "age": np.tile(ages, len(years)),
    }
    return pd.DataFrame({**keys, "deaths": deaths.T.ravel(), "exposure": exposure.T.ravel()})


def lee_carter_world(
    populations=("A",), sexes=("male",), ages=(60, 90), years=(1985, 2014), seed=0, exposure=1e5
):
    """Synthetic Lee-Carter data, each population on a random walk of its own."""
    random, x, t = (
        np.random.default_rng(seed),
        np.arange(ages[0], ages[1] + 1),
        np.arange(years[0], years[1] + 1),
    )
    parts = []
    for population in populations:
        for sex in sexes:
            index = np.cumsum(-0.018 + 0.02 * random.standard_normal(len(t)))
            level = -10.2 + 0.095 * x - 0.5 * (sex == "female")
            rates = np.exp(level[:, None] + np.outer(np.linspace(1.3, 0.6, len(x)), index))
            parts.append(tidy(rates, x, t, population, sex, exposure, random))
    return pd.concat(parts, ignore_index=True)


def saved(frame, folder, name="cells.parquet"):
    path = Path(folder) / name
    frame.to_parquet(path) if path.suffix == ".parquet" else frame.to_csv(path, index=False)
    return path


def study_file(folder, source, text="", name="test"):
    """A small, quick study. `text` goes on under [data]."""
    path = Path(folder) / "study.toml"
    head = (
        f"name = {json.dumps(name)}\n[projection]\npaths = 200\nhorizon = 10\n[data]\nsources = "
        f"[{json.dumps(str(source))}]\n"
    )
    path.write_text(head + text)
    return path


def backtest(sources, **keys):
    """The backtest's stages, without Prefect."""
    given = study(sources, **{"backtest__stability": False} | keys)
    dataset = ingest(given).observed()
    given = whole_window(given, dataset)
    whole = make_plan(given, dataset)
    folds = [run_fold(fold, whole.targets) for fold in make_folds(given, whole, dataset)]
    updates = [run_update(fold, whole.targets) for fold in make_updates(given, whole, dataset)]
    outcome = assemble_backtest(whole, folds, updates)
    return qxflow.Result(Record(describe("backtest", given, whole, dataset.inputs, outcome), outcome.tables))


def plan_of(sources, **keys):
    given = study(sources, **keys)
    return make_plan(given, ingest(given))
