"""Clocks, memory, and a row of the results."""

import json
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np

from qxflow import Study
from qxflow.planning.make import make_plan
from qxflow.planning.plan import Plan
from qxflow.planning.study import changed
from qxflow.stages.ingest import ingest

ROOT = Path(__file__).resolve().parent.parent


@dataclass(frozen=True)
class Row:
    job: str
    ours: str
    against: str = ""
    figure: str = ""
    target: str = ""
    met: bool = True

    def __str__(self) -> str:
        verdict = ("met" if self.met else "MISSED") if self.target else ""
        return f"| {' | '.join([self.job, self.ours, self.against, self.figure, self.target, verdict])} |"


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{1000 * seconds:.3g} ms"


def faster(job: str, ours: float, peer: str, theirs: float, least: float = 0) -> Row:
    ratio, target = theirs / ours, f"at least {least:g}" * bool(least)
    figure = f"{ratio:,.0f} times faster" if ratio >= 10 else f"{ratio:.2g} times as fast"
    return Row(job, duration(ours), f"{peer}: {duration(theirs)}", figure, target, ratio >= least)


def within(job: str, ours: float, floor: str, theirs: float, most: float) -> Row:
    against, ratio = f"{floor}: {duration(theirs)}", ours / theirs
    return Row(job, duration(ours), against, f"{ratio:.2f} times", f"at most {most:g}", ratio <= most)


def under(job: str, ours: float, most: float) -> Row:
    return Row(job, duration(ours), target=f"under {duration(most)}", met=ours < most)


def memory(used: float, most: int = 1000) -> Row:
    return Row(
        "... peak memory of the whole process", f"{used:.0f} MB", "", "", f"under {most:,} MB", used < most
    )


def timed(*jobs: Callable[[], object], rounds: int = 5) -> list[float]:
    """Median wall seconds, so a cold first round drops out. Jobs take turns, to share any busy spell."""
    seconds: list[list[float]] = [[] for _ in jobs]
    for _ in range(rounds):
        for job, times in zip(jobs, seconds, strict=True):
            start = time.perf_counter()
            job()
            times.append(time.perf_counter() - start)
    return [median(times) for times in seconds]


def agree(job: str, ours: Any, theirs: Any, relative: float) -> None:
    if not np.allclose(ours, theirs, rtol=relative, atol=0):
        sys.exit(f"{job}: the answers differ, so the times mean nothing.\nqxflow: {ours}\npeer: {theirs}")


def in_new_process(module: str, *words: object) -> Any:
    """Run a module of this package by itself, and read the JSON it prints."""
    command = [sys.executable, "-m", f"benchmarks.{module}", *map(str, words)]
    return json.loads(subprocess.run(command, cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout)


def peak_megabytes() -> float:
    """Linux's own figure. That of getrusage starts from the parent's."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1000


def plan_of(source: Path, settings: dict[str, Any]) -> Plan:
    study = changed(Study.model_validate({"name": "benchmark", "data": {"sources": [source]}}), settings)
    return make_plan(study, ingest(study))
