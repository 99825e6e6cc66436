"""Commands and desk pages on a store of 10,000 synthetic runs in a real S3 server."""

import os
import re
import subprocess
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from unittest.mock import patch

import httpx

from benchmarks.measure import Row, timed, under
from qxflow.store.ledger import hash_of, head_of, line_of
from qxflow.store.runs import Store
from tests.servers import BUCKET, Relay, minio
from tests.system.processes import QXFLOW, started, until
from tests.team.stores import add_run

RUNS, STUDIES, REAL_RUNS = 10_000, 10, 40


def _fill(store: Store) -> None:
    """Repeat the first run's ledger lines under other ids. Only runs that a page opens need their files."""
    entries = list(store.ledger.whole("it cannot be filled"))
    known, (start, end) = len(entries), entries[:2]
    for number in range(RUNS - REAL_RUNS):
        kind = "projection" if number % 2 else "backtest"
        about = {"run_id": f"{start['run_id']}-{number:04}"}
        for line in (start | {"name": f"study {number % STUDIES}", "kind": kind}, end):
            entry = line | about | {"sequence": len(entries) + 1, "previous": entries[-1]["hash"]}
            entries.append(entry | {"hash": hash_of(entry)})
    store.backend.put_ledger([line_of(entry) for entry in entries], known, head_of(entries[-1]))


def _command(*words: str) -> None:
    subprocess.run([*QXFLOW, *words], check=True, capture_output=True)


def _requests_of_a_run(server: str) -> int:
    with Relay.before_server(server) as relay, patch.dict(os.environ, AWS_ENDPOINT_URL=relay.url):
        add_run(Store(), "study 0")  # warms the cache, which belongs to the server's address
        relay.reset()
        add_run(Store(), "study 0")
        return len(relay.requests)


def _desk_rows(folder: Path) -> Iterator[Row]:
    with started([*QXFLOW, "desk", "--port", 0], folder, {"COLUMNS": "200"}) as desk:
        link = until(lambda: re.search(r"http://\S+", desk.output()), desk)[0]
        with httpx.Client(base_url=link.partition("?")[0], trust_env=False, timeout=120) as client:
            client.get(link)
            for path in ("/", "/runs", "/study?name=study 1", "/compare", "/history", "/ledger"):
                (seconds,) = timed(lambda path=path: client.get(path).raise_for_status())
                yield under(f"... the desk's page `{path.partition('?')[0]}`", seconds, 0.5)


def rows(data: Path) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as name, minio(Path(name)) as server:
        places = {"QXFLOW_STORE": f"s3://{BUCKET}/store", "QXFLOW_HOME": f"{name}/home"}
        places["QXFLOW_CACHE"] = f"{name}/cache"
        with patch.dict(os.environ, server | places):
            few = _requests_of_a_run(server["AWS_ENDPOINT_URL"])
            _fill(Store())
            many = _requests_of_a_run(server["AWS_ENDPOINT_URL"])
            runs = [add_run(Store(), f"study {number % STUDIES}") for number in range(REAL_RUNS - 4)]
            for run in runs[:STUDIES]:
                _command("approve", run)
            waiting = iter(runs[STUDIES:])
            jobs = {
                "runs": partial(_command, "runs"),
                "show": partial(_command, "show", runs[-1]),
                "approve": lambda: _command("approve", next(waiting)),
            }
            for word, seconds in zip(jobs, timed(*jobs.values()), strict=True):
                yield under(f"`qxflow {word}`, with {RUNS:,} runs in a bucket", seconds, 3)
            against = f"in a store of one run: {few}"
            yield Row("... requests to store a run", str(many), against, "", "no more", many <= few)
            yield from _desk_rows(Path(name))
