"""Write a small synthetic store in today's format: uv run --group dev python tests/stores/make.py"""

import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

from qxflow.sources.synthetic import write_synthetic_hmd
from qxflow.store.files import FORMAT_VERSION

STUDY = """
name = "synthetic-fixture"
[data]
sources = ["hmd"]
populations = ["SYN_NORTH", "SYN_WEST"]
sexes = ["female"]
ages = [78, 90]
lookback = 16
[model]
targets = ["SYN_NORTH"]
[projection]
horizon = 3
paths = 20
uncertainty = "full"
[backtest]
origins = [2012]
horizon = 2
paths = 20
"""


def main():
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)

        def qxflow(*words, expect=0):
            assert subprocess.run([sys.executable, "-m", "qxflow", *words], cwd=folder).returncode == expect

        (folder / "study.toml").write_text(STUDY)
        write_synthetic_hmd(folder / "hmd", 2015)
        qxflow("run", "study.toml")
        qxflow("approve", "latest", "--reason", "A fixture")
        write_synthetic_hmd(folder / "hmd", 2016)
        qxflow("run", "study.toml")
        qxflow("run", "study.toml", "--if-changed")
        qxflow("run", "study.toml", "--lookback", "99", expect=2)
        qxflow("sweep", "study.toml", "--lookbacks", "14")
        qxflow("backtest", "study.toml")
        # Mode x: an archive of a released format is never replaced.
        with tarfile.open(
            Path(__file__).with_name(f"format-{FORMAT_VERSION}.tar.xz"), "x:xz", preset=9
        ) as archive:
            archive.add(folder / "qxflow-store", "qxflow-store")


if __name__ == "__main__":
    main()
