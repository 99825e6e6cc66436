"""Jobs that the last release can run too. Prints the seconds and the answer of one, as JSON."""

import json
import sys
import time
from pathlib import Path

import qxflow
from benchmarks.fund import million_members, value_on_tables


def projected(data: Path, table: str, column: str, **sections: dict) -> tuple[float, list]:
    """From files to tables, once a small run has paid for the imports."""
    study = {"name": "benchmark", "data": {"sources": [data / "hmd/2025"], "years": [1970, 2019]}}
    qxflow.project(study | {"model": {"name": "li_lee", "targets": ["BEL"]}, "projection": {"paths": 0}})
    start = time.perf_counter()
    result = qxflow.project(study | sections)
    return time.perf_counter() - start, result.table(table)[column].tolist()


def full_bands(data: Path) -> tuple[float, list]:
    projection = {"uncertainty": "full", "jump_off": "adjusted"}
    return projected(data, "process_quantiles", "value", model={"name": "li_lee"}, projection=projection)


def members(data: Path) -> tuple[float, list]:
    points = million_members()
    for _ in range(2):  # the first round pays for the imports and for fresh memory
        start = time.perf_counter()
        total = value_on_tables(points)
    return time.perf_counter() - start, [total]


def value_at_risk(data: Path) -> tuple[float, list]:
    sections = {"model": {"name": "li_lee", "targets": ["BEL"]}, "outputs": {"capital_refits": 5000}}
    return projected(data, "capital", "value_at_risk", **sections, projection={"paths": 0})


if __name__ == "__main__":
    jobs = {job.__name__: job for job in (full_bands, value_at_risk, members)}
    print(json.dumps(jobs[sys.argv[1]](Path(sys.argv[2]))))
