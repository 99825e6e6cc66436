import sys
from contextlib import ExitStack

import pytest

import qxflow
from tests.helpers import lee_carter_world, saved, study_file
from tests.system.processes import QXFLOW, free_port, listening_addresses, started, until

pytestmark = pytest.mark.slow
LOOPBACK = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"]


def tables_of(run_id):
    manifest = qxflow.open_run(run_id).manifest
    return (
        {n: qxflow.open_run(member).manifest["tables"] for n, member in manifest["members"].items()}
        if "members" in manifest
        else manifest["tables"]
    )


@pytest.mark.exhaustive
def test_a_scheduler_gives_the_tables_of_threads_also_when_a_worker_is_killed(
    cli, tmp_path, prefect_environment
):
    from distributed import Client

    study = study_file(tmp_path, saved(lee_carter_world(["A", "B"], ["male", "female"]), tmp_path))
    sweep = ["sweep", study, "--lookbacks", "15,18,21,24", "--set", "projection.paths=20000"]
    port, dask = free_port(), [sys.executable, "-m", "dask"]
    address = f"tcp://127.0.0.1:{port}"
    with ExitStack() as stack:
        stack.enter_context(started([*dask, "scheduler", "--port", port, *LOOPBACK], tmp_path))
        workers = [
            stack.enter_context(
                started(
                    [*dask, "worker", address, "--nthreads", 1, "--no-nanny", "--name", f"w{n}", *LOOPBACK],
                    tmp_path,
                )
            )
            for n in range(2)
        ]
        expected = tables_of(cli(*sweep, "--json").json["run_id"])
        client = stack.enter_context(Client(address, timeout=120, set_as_default=False))
        client.wait_for_workers(2, timeout=120)
        with started([*QXFLOW, *sweep, "--dask", address], tmp_path, prefect_environment) as process:
            until(lambda: all(client.processing().values()), process)
            workers[0].kill()
            assert process.wait(240) == 0, process.output()
        assert tables_of("latest") == expected
        backtest = ["backtest", study, "--set", "backtest.paths=100", "--json"]
        assert tables_of(cli(*backtest, "--dask", address).json["run_id"]) == tables_of(
            cli(*backtest).json["run_id"]
        )
    cli("verify")


@pytest.mark.exhaustive
def test_a_local_cluster_stays_on_loopback_and_is_gone_afterwards(cli, tmp_path):
    study = study_file(tmp_path, saved(lee_carter_world(["A", "B"]), tmp_path))
    with started([*QXFLOW, "run", study, "--dask", "local"], tmp_path) as process:
        until(lambda: "Checking" in process.output(), process)
        assert listening_addresses(process) == {"127.0.0.1"}
        assert (
            process.wait(240) == 0
            and "Task run" not in process.output()
            and "Traceback" not in process.output()
        ), process.output()
        until(lambda: not process.family(), seconds=30)
    on_dask = tables_of("latest")
    assert tables_of(cli("run", study, "--json").json["run_id"]) == on_dask


def test_a_missing_scheduler_is_explained(cli, tmp_path):
    study = study_file(tmp_path, "data.csv")
    assert "No Dask scheduler" in cli("run", study, "--dask", f"127.0.0.1:{free_port()}", expect=1).err
    assert "'local'" in cli("run", study, "--dask", "yes", expect=2).err
