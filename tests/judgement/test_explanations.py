"""Advice and accounts claim no more than what happened."""

import tomllib
from dataclasses import replace
from pathlib import Path

import pytest

from qxflow.models.remarks import sentences
from qxflow.planning.make import make_plan
from qxflow.planning.study import changed
from qxflow.stages import remedy
from qxflow.stages.ingest import ingest
from qxflow.starter.naming import lasting_name
from tests.helpers import lee_carter_world, plan_of, saved, study

WORLD = lee_carter_world(years=(1995, 2024))


def advice_for(given, stalled):
    """Maximum likelihood gives the outcome here, as the advice does not depend on the sampler's draws."""
    dataset = ingest(given)
    outcome = replace(remedy.trial(given, {}, dataset).judged, remarks=(), partial=stalled)
    (advice,) = remedy.with_remedy(given, make_plan(given, dataset), dataset, outcome).remarks
    return advice.text


def test_a_remedy_for_a_sampler_claims_only_what_was_tried(tmp_path):
    keys = {"model__estimator": "bayesian", "model__draws": 40, "data__years": [1995, 2019]}
    given = study(saved(WORLD, tmp_path), **keys)
    advice = advice_for(given, stalled=True)
    assert 'set model.estimator = "ml"; remove model.draws. qxflow tried this on these data.' in advice
    assert advice.endswith("That was not tried.")
    dataset = ingest(given)
    assert (
        remedy.trial(changed(given, {"model.estimator": "ml", "model.draws": None}), {}, dataset).verdict
        != "fail"
    )
    assert advice_for(given, stalled=False).endswith("but by maximum likelihood, not with the sampler.")
    assert advice_for(study(saved(WORLD, tmp_path)), stalled=False).endswith("tried this on these data.")


def test_a_top_up_that_is_not_used_says_why(tmp_path):
    earlier, newest = saved(WORLD.query("year < 2024"), tmp_path), WORLD.query("year == 2024")
    deaths, exposure = (
        {"path": saved(newest.drop(columns=other), tmp_path, f"{name}.csv"), "top_up": True}
        for name, other in (("deaths", "exposure"), ("exposure", "deaths"))
    )

    def told(sources, warning, **keys):
        return " ".join(sentences(plan_of(sources, **keys).remarks, warning=warning))

    unused = "A: The deaths of 2024 are not used, because they have no exposures."
    assert unused in told([earlier, deaths], True) and "1 January of 2024-2025" in told(
        [earlier, deaths], True
    )
    assert unused in told([earlier, deaths], False, data__years=[1995, 2023])
    assert "exposures of 2024 are not used" in told([earlier, exposure], False)
    assert not told([earlier, deaths, exposure], True)


@pytest.mark.parametrize(
    ("path", "name"),
    [
        ("hmd/2025", "hmd"), ("hmd/2026-01-15-2", "hmd"), ("hmd/2025/Q1", "hmd"), ("hmd/15.03.2025", "hmd"),
        ("belgium/2025.csv", "belgium"), ("belgium/YE2025", "belgium"), ("deaths_2025_v2.csv", "deaths"),
        ("hmd20250115.zip", "hmd"), ("uk_1950-2023_males.xlsx", "uk-males"), ("Denmark2025", "Denmark"),
        ("data March 2025 (2)", "data"), ("fund_1_2024", "fund_1"), ("BEL.Mx_1x1.txt", "BEL"),
    ],
)  # fmt: skip
def test_a_study_s_name_holds_no_date(path, name):
    assert lasting_name(Path(path)) == name


def test_init_keeps_the_name_and_the_path_from_year_to_year(command, tmp_path):
    (folder := tmp_path / "hmd/2025").mkdir(parents=True)
    saved(WORLD, folder)
    for data, written in ((folder, folder.as_posix()), ("hmd/2025", "../hmd/2025")):
        command("init", data, "--output", "studies/study.toml", "--force")
        settings = tomllib.loads((tmp_path / "studies/study.toml").read_text())
        assert (settings["name"], settings["data"]["sources"]) == ("hmd", [written])
