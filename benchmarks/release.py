"""The jobs that users wait for, against the releases. These are taken from this clone's history."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from statistics import median

from benchmarks.commands import python, write_study
from benchmarks.measure import ROOT, Row, agree, faster, timed, within
from benchmarks.simulation import HEADLINE

FIRST_RELEASE, LAST_RELEASE = "e575869", "33f74c3"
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


@contextmanager
def _cloned(commit: str) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["git", "clone", "--quiet", "--no-checkout", ROOT, folder], check=True)
        subprocess.run(["git", "-C", folder, "checkout", "--quiet", commit], check=True)
        yield Path(folder)


def commands(data: Path) -> Iterator[Row]:
    """Time the everyday commands in turn with the last release's, each on a store of its own."""
    with (
        _cloned(LAST_RELEASE) as release,
        tempfile.TemporaryDirectory() as ours,
        tempfile.TemporaryDirectory() as theirs,
    ):
        study = write_study(Path(ours), data / "europe_14.csv", HEADLINE)
        for title, words, rounds in [
            ("`qxflow run` of the headline job", ("run", study), 5),
            ("... with `--draft`", ("run", study, "--draft"), 9),
            ("`qxflow --help`", ("--help",), 31),  # the shorter a command, the more its time varies
        ]:
            now, then = timed(
                partial(python, Path(ours), "-m", "qxflow", *words),
                partial(python, Path(theirs), "-m", "qxflow", *words, clone=release),
                rounds=rounds,
            )
            yield within(title, now, "the last release", then, 1.15)


def rows(data: Path) -> Iterator[Row]:
    yield from commands(data)
    with _cloned(FIRST_RELEASE) as release:
        for job, (title, least, tolerance) in JOBS.items():
            rounds = [[_run(clone, job, data) for clone in (ROOT, release)] for _ in range(3)]
            agree(title, *(answer for _, answer in rounds[0]), tolerance)
            ours, theirs = (median(seconds for seconds, _ in runs) for runs in zip(*rounds, strict=True))
            yield faster(title, ours, "the first release", theirs, least)
