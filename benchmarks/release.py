"""The jobs that users wait for, against the first release. It is taken from this clone's history."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from statistics import median

from benchmarks.measure import ROOT, Row, agree, faster

RELEASE = "e575869"
# The job, the target, and how closely the answers must agree. Full bands have been corrected since, so the
# bands that are compared are those of the yearly shocks, from the same run.
JOBS = {
    "full_bands": ("Li-Lee with full bands, 7 countries, 10,000 paths", 2, 1e-6),
    "value_at_risk": ("Value-at-risk, 5,000 refits", 4, 1e-6),
}


def _run(clone: Path, job: str, data: Path) -> tuple[float, list]:
    command = [sys.executable, str(ROOT / "benchmarks/release_jobs.py"), job, str(data)]
    environment = os.environ | {"PYTHONPATH": str(clone / "src")}
    return json.loads(subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE).stdout)


def rows(data: Path) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["git", "clone", "--quiet", "--no-checkout", ROOT, folder], check=True)
        subprocess.run(["git", "-C", folder, "checkout", "--quiet", RELEASE], check=True)
        for job, (title, least, tolerance) in JOBS.items():
            rounds = [[_run(clone, job, data) for clone in (ROOT, Path(folder))] for _ in range(3)]
            agree(title, *(answer for _, answer in rounds[0]), tolerance)
            ours, theirs = (median(seconds for seconds, _ in runs) for runs in zip(*rounds, strict=True))
            yield faster(title, ours, "the release", theirs, least)
