"""A deployment that a release saved still finds its flow, and runs with the parameters that it holds."""

import json
from pathlib import Path

import pytest
from prefect.flows import load_flow_from_entrypoint

import qxflow
from tests.helpers import lee_carter_world, saved, study_file


def _deployments():
    """Releases that saved the same deployment share one test."""
    found = {}
    for path in sorted(Path(__file__).parent.glob("deployments-*.json")):
        for name, deployment in json.loads(path.read_text()).items():
            found.setdefault(json.dumps(deployment, sort_keys=True), f"{path.stem}-{name}")
    return [pytest.param(text, id=name) for text, name in found.items()]


@pytest.mark.slow
@pytest.mark.parametrize("text", _deployments())
def test_a_saved_deployment_runs(text, prefect_environment, tmp_path):
    study_file(tmp_path, saved(lee_carter_world(years=(1975, 2014)), tmp_path))
    deployment = json.loads(text.replace("FOLDER", tmp_path.as_posix()))
    parameters = deployment["parameters"]
    result = load_flow_from_entrypoint(deployment["entrypoint"])(**parameters)
    manifest = qxflow.open_run(result["run_id"], parameters["store"]).manifest
    assert result["status"] == manifest["status"] == "complete"
    assert manifest["study_as_given"]["data"].get("lookback") == parameters.get("lookback")
    assert list(map(int, manifest.get("members", []))) == parameters.get("lookbacks", [])
    assert manifest["seed"] == (2 if "projection.seed=2" in (parameters.get("settings") or []) else 1)
