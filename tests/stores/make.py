"""Write the small synthetic store of a release. `tests/released/pin.py` calls this."""

import subprocess
import tarfile
from pathlib import Path

import pandas as pd

from qxflow.sources import synthetic_fund
from qxflow.sources.synthetic import write_synthetic_hmd
from qxflow.store.files import RUN_FORMAT

STUDY = f"""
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
[review]
challenger = "lee_carter"
[experience]
records = "{synthetic_fund.RECORDS}"
ages = [78, 95]
[valuation]
points = "{synthetic_fund.MEMBERS}"
[backtest]
origins = [2012]
horizon = 2
paths = 20
"""


def _write_data(folder, last_year):
    write_synthetic_hmd(folder / "hmd", last_year)
    synthetic_fund.write_synthetic_fund(folder, last_year)
    for name, step in ((synthetic_fund.MEMBERS, 50), (synthetic_fund.RECORDS, 1)):
        lives = pd.read_csv(folder / name).query("sex == 'female' and birth_date < '1937'")
        lives = lives.loc[:, ~lives.columns.str.startswith(("spouse", "reversion"))]
        lives.iloc[::step].to_csv(folder / name, index=False)


def write_store(release, cli, folder):
    """`cli` runs the release's commands in `folder`. The key that signs is thrown away with that folder."""
    (folder / "study.toml").write_text(STUDY)
    subprocess.run(
        ["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-C", "", "-f", folder / "key"], check=True
    )
    (folder / "signers").write_text(f"approver@example.org {(folder / 'key.pub').read_text()}")
    _write_data(folder, 2015)
    cli("run", "study.toml")
    cli("approve", "latest", "--reason", "A fixture", "--key", "key")
    _write_data(folder, 2016)
    cli("run", "study.toml")
    cli("run", "study.toml", "--if-changed")
    cli("run", "study.toml", "--lookback", "99", expect=2)
    cli("sweep", "study.toml", "--vary", "projection.jump_off=fitted,adjusted")
    cli("backtest", "study.toml")
    # Mode x: a release's archive is never replaced.
    path = Path(__file__).with_name(f"format-{RUN_FORMAT}-{release}.tar.xz")
    with tarfile.open(path, "x:xz", preset=9) as archive:
        for name in ("qxflow-store", "signers"):
            archive.add(folder / name, name)
