"""How reading grows with the rows, in time and memory: uv run python -m benchmarks.growth"""

import csv
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.helpers import lee_carter_world

# Beyond the imports. Linux counts memory in kilobytes.
READ = """
import sys, time, qxflow
qxflow.read(sys.argv[1])
peak = lambda: int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
before, start = peak(), time.process_time()
qxflow.read(sys.argv[2])
print(time.process_time() - start, (peak() - before) / 1e3)
"""


def measure(folder: Path, populations: int, quoting: int) -> tuple[int, float, float]:
    names = [f"P{number}" for number in range(populations)]
    frame = lee_carter_world(names, ["male", "female"], (0, 99), (1970, 2019))
    frame.to_csv(folder / "table.csv", index=False, quoting=quoting)
    frame.head(10).to_csv(folder / "small.csv", index=False)
    command = [sys.executable, "-c", READ, folder / "small.csv", folder / "table.csv"]
    seconds, megabytes = min(tuple(map(float, subprocess.check_output(command).split())) for _ in range(5))
    return len(frame), seconds, megabytes


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for name, quoting in (("plain", csv.QUOTE_MINIMAL), ("quoted", csv.QUOTE_ALL)):
            small, large = (measure(Path(scratch), count, quoting) for count in (20, 200))
            print(
                f"{name}: {large[0]:,} rows take {large[1] / small[1]:.1f} times the time of {small[0]:,}, "
                f"and {large[2] / small[2]:.1f} times the memory: {large[2]:.0f} MB."
            )
