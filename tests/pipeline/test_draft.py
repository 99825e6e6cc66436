import json
import subprocess
import sys

import qxflow
from qxflow.stages.in_memory import project_in_memory
from tests.helpers import lee_carter_world, saved, study_file


def test_a_draft_loads_no_prefect_stores_nothing_and_says_what_it_is(command, tmp_path):
    study = study_file(tmp_path, saved(lee_carter_world(), tmp_path))
    words = [sys.executable, "-X", "importtime", "-m", "qxflow", "run", study, "--draft", "--json"]
    finished = subprocess.run(words, capture_output=True, text=True, check=True)
    assert "| prefect" not in finished.stderr.replace("  ", "") and " prefect\n" not in finished.stderr
    assert "pmdarima" not in finished.stderr  # only `auto` needs it
    assert json.loads(finished.stdout)["draft"] and not (tmp_path / "qxflow-store").exists()
    assert "Draft: not stored, and cannot be approved" in (tmp_path / "study-draft.html").read_text("utf-8")
    assert "make a run first" in command("approve", "latest", "--reason", "a look", expect=2).err
    assert "--dask" in command("run", study, "--draft", "--dask", "local", expect=2).err


def test_a_draft_has_the_numbers_and_the_checks_of_a_run(command, tmp_path):
    study = qxflow.Study.from_toml(study_file(tmp_path, saved(lee_carter_world(), tmp_path)))
    draft, result = project_in_memory(study, draft=True), qxflow.project(study)
    assert all(draft.frame(name).equals(result.table(name)) for name in result.tables)
    assert "Cohort e65" in command("run", "study.toml", "--draft").out
    saved(lee_carter_world().query("not (year == 2000 and age == 70)"), tmp_path)
    assert "2000 age 70" in command("run", "study.toml", "--draft", expect=2).err
