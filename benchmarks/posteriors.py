"""Bayesian models on real and synthetic data: uv run --group dev python -m benchmarks.posteriors"""

import os

os.environ.update(OPENBLAS_NUM_THREADS="1", QXFLOW_CACHE="off")

import tempfile

import numpy as np

from tests.helpers import computed, real, saved
from tests.posteriors import covered, distances, world

MODELS = ("lee_carter", "cbd", "apc", "m6", "m7", "plat", "renshaw_haberman")
REAL = {
    "france_males.csv": {"data__ages": [50, 90], "data__years": [1970, 2007]},
    "england_wales_males.csv": {"data__ages": [55, 89], "data__years": [1961, 2011]},
}
_WORLDS = 20


def on_real_data(name: str, file: str) -> str:
    keys = REAL[file] | {"model__name": name}
    result, oracle = (
        computed(str(real(file)), **keys, model__estimator=estimator) for estimator in ("bayesian", "ml")
    )
    if result.status != "complete":
        return "not converged | "
    apart = (
        f"{np.sqrt((distances(result, oracle) ** 2).mean()):.2f}"
        if oracle.status == "complete"
        else "no optimum"
    )
    return f"{result.table('posterior').r_hat.max():.3f} | {apart}"


def coverage(name: str) -> str:
    found, keys = [], {"model__name": name, "model__clip": 0, "model__chains": 2, "model__draws": 1000}
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(_WORLDS):
            cells, truth = world(name, seed, 1e5)
            result = computed(
                str(saved(cells, folder, f"{seed}.parquet")), **keys, model__estimator="bayesian"
            )
            found.append(covered(result, truth).mean())
    return f"{np.mean(found):.0%}"


if __name__ == "__main__":
    print(
        "| model | France: R-hat | distance | England and Wales: R-hat | distance | coverage |",
        "|---" * 6 + "|",
        sep="\n",
    )
    for model in MODELS:
        print(
            f"| `{model}` |",
            *(f"{on_real_data(model, file)} |" for file in REAL),
            coverage(model),
            "|",
            flush=True,
        )
