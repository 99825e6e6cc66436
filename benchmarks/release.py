"""The jobs that users wait for, against the last release. That is taken from this clone's history."""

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
from benchmarks.measure import ROOT, Row, agree, timed, within
from benchmarks.simulation import HEADLINE

LAST_RELEASE, MOST_RATIO = "33f74c3", 1.15
JOBS = {
    "full_bands": "Li-Lee with full bands, 7 countries, 10,000 paths",
    "value_at_risk": "Value-at-risk, 5,000 refits",
    "members": "A million members on the best estimate",
}


def _run(clone: Path, job: str, data: Path) -> tuple[float, list]:
    command = [sys.executable, "-m", "benchmarks.release_jobs", job, str(data)]
    environment = os.environ | {"PYTHONPATH": str(clone / "src")}
    return json.loads(subprocess.check_output(command, cwd=ROOT, env=environment))


@contextmanager
def _cloned(commit: str) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["git", "clone", "--quiet", "--no-checkout", ROOT, folder], check=True)
        subprocess.run(["git", "-C", folder, "checkout", "--quiet", commit], check=True)
        yield Path(folder)


def _commands(data: Path, release: Path) -> Iterator[Row]:
    """Time the everyday commands in turn with the release's, each on a store of its own."""
    with tempfile.TemporaryDirectory() as ours, tempfile.TemporaryDirectory() as theirs:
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
            yield within(title, now, "the last release", then, MOST_RATIO)


def rows(data: Path) -> Iterator[Row]:
    with _cloned(LAST_RELEASE) as release:
        yield from _commands(data, release)
        for job, title in JOBS.items():
            rounds = [[_run(clone, job, data) for clone in (ROOT, release)] for _ in range(3)]
            agree(title, *(answer for _, answer in rounds[0]), 1e-6)
            now, then = (median(seconds for seconds, _ in runs) for runs in zip(*rounds, strict=True))
            yield within(title, now, "the last release", then, MOST_RATIO)
