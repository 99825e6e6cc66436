"""Averages against their members, by `qxflow backtest`: uv run python -m benchmarks.averages"""

from pathlib import Path

from benchmarks.calibration import ORIGINS, TWELVE
from benchmarks.forecasts import E65, FULL, STARTER, backtest, band, error, with_server

MEMBERS = ["lee_carter", "li_lee", "cbd", "apc", "m7", "plat"]
AVERAGE = STARTER | {"model.name": "average", "model.members": MEMBERS}
METHODS = {
    **{f"`{name}`": STARTER if name == "li_lee" else FULL | {"model.name": name} for name in MEMBERS},
    "their average, equal weights": AVERAGE,
    "their average, stacked": AVERAGE | {"model.weights": "stacking"},
    "`cohort_fade`": {"model.name": "cohort_fade"},
}


def main(folder: Path, data: Path) -> None:
    print("| model | error | coverage | score | forecasts |\n" + "|---" * 5 + "|")
    for name, method in METHODS.items():
        grouped = method["model.name"] in ("li_lee", "average", "cohort_fade")
        keys = {"model.targets" if grouped else "data.populations": TWELVE, "data.ages": [55, 90]}
        keys |= {"backtest.origins": ORIGINS, "backtest.paths": 1000}
        found = backtest(folder, data / "europe_14.csv", method | keys).table("forecasts").query(E65)
        coverage, score = band(found)
        print(f"| {name} | {error(found, 1, 10)} | {coverage:.0%} | {score:.2f} | {len(found)} |", flush=True)


if __name__ == "__main__":
    with_server(main)
