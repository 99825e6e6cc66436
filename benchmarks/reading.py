"""Reading a synthetic archive of the whole HMD's size, and one ten times as large."""

import tempfile
import zipfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import qxflow
from benchmarks.measure import Row, agree, timed, under, within
from qxflow.sources.synthetic import write_synthetic_hmd

_YEARS = 90


def _archive(folder: Path, populations: int) -> Path:
    """By statistic, as HMD's bulk download is. A population has 9,990 rows in each."""
    write_synthetic_hmd(folder, 2019)
    path = folder / f"synthetic-{populations}.zip"
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for item in ("Deaths", "Exposures"):
            title, *lines = (folder / f"SYN_WEST.{item}_1x1.txt").read_text().splitlines()
            earlier = [f"{int(line[:6]) - _YEARS // 2:6d}{line[6:]}" for line in lines[2:]]
            text = "\n".join([title, *lines[:2], *earlier, *lines[2:], ""])
            for number in range(populations):
                archive.writestr(f"{item.lower()}/{item}_1x1/SYN{number}.{item}_1x1.txt", text)
    return path


def _read(path: Path, populations: int) -> None:
    agree("Rows read", len(qxflow.read(path)), populations * _YEARS * 111 * 3, 0)


def rows(_: Path) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        whole, larger = timed(*(partial(_read, _archive(Path(folder), n), n) for n in (50, 500)), rounds=3)
    yield under("Reading a zip of 50 populations, 499,500 rows a statistic", whole, 3)
    yield within("Reading ten times that", larger, "50 populations", whole, 11)
