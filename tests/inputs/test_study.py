import pytest

import qxflow
from qxflow.data_contracts.study.file import parse_overrides
from qxflow.planning.study import changed
from tests.helpers import lee_carter_world, project, saved, study


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"projection__horizn": 5}, "Did you mean 'horizon'"),
        ({"data__horizon": 5}, r"belongs under \[projection\]"),
        ({"data__smothing": 5}, r"'smoothing', under \[projection\]"),
        ({"projections__horizon": 5}, "Did you mean 'projection'"),
        ({"model__name": "lee-carter"}, "Did you mean 'lee_carter'"),
        ({"model__name": "cbd", "dynamics__deviation": "AR1.1"}, "does not apply to cbd.*dynamics.period"),
        ({"model__name": "lee_carter", "dynamics__cohort": "RW"}, "does not apply to lee_carter"),
        ({"model__name": "apc", "model__estimator": "direct"}, "apc takes ml or least_squares"),
        ({"model__name": "lee_carter", "model__family": "negative_binomial"}, "bayesian"),
        ({"dynamics__deviation": {"male": "AR1"}}, r"dynamics.deviation.male: 'AR1' is no process"),
        ({"dynamics__period": "AR1"}, r"^dynamics.period: 'AR1' is no process[^\n]*$"),
        ({"data__years": [2010, 2000]}, "2010 is after 2000"),
        ({"data__ages": [1, 2, 3]}, r"\[first, last\]"),
        ({"data__sexes": ["men"]}, "'male', 'female' or 'total'"),
        ({"projection__paths": True}, "not true or false"),
        ({"projection__paths": 10**9}, "above the limit"),
        ({"projection__jump_off": "observd"}, "Did you mean 'observed'"),
        ({"outputs__interest": 2}, "less than 0.5"),
        ({"data__exclude": [{"years": 2000}]}, "data.exclude.reason is required"),
    ],
)
def test_a_wrong_key_is_explained(keys, message):
    with pytest.raises(qxflow.StudyError, match=message):
        study("data.csv", **keys)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"data__years": [1950, 2014]}, "A has data for 1985-2014"),
        ({"data__ages": [0, 90]}, "has ages 60-90"),
        ({"data__populations": ["AA"]}, "Did you mean 'A'"),
        ({"data__sexes": ["female"]}, "male only"),
        ({"data__lookback": 31}, "has only 30"),
        ({"data__lookback": 2}, "minimum is 4"),
        ({"model__name": "li_lee"}, "two or more populations"),
        ({"model__targets": ["A"]}, "does not apply to lee_carter"),
        ({"outputs__ages": [0]}, "no rates at age 0"),
        ({"outputs__cohort_years": [2000]}, "2015-2064"),
        ({"projection__excess": {"half_life": 1}}, "model.trend_end = 2013"),
    ],
)
def test_a_study_that_does_not_suit_its_data_is_explained(keys, message, tmp_path):
    with pytest.raises(qxflow.QxflowError, match=message):
        project(saved(lee_carter_world(), tmp_path), **keys)


def test_defaults_come_from_the_data_and_resolving_twice_changes_nothing(tmp_path):
    frame = lee_carter_world(["B", "A"], ages=(0, 100), years=(1950, 2014), exposure=1e7)
    first = project(saved(frame.query("population == 'B' or year < 2014"), tmp_path))
    resolved = first.manifest["study"]
    assert resolved["data"] | {"sources": 0} == {
        "sources": 0,
        "populations": ["B", "A"],
        "sexes": ["male"],
        "ages": [0, 90],
        "years": [1964, 2013],
    }
    assert (resolved["model"]["name"], resolved["dynamics"]["deviation"], resolved["outputs"]["ages"]) == (
        "li_lee",
        "AR1.1",
        [0, 65],
    )
    assert qxflow.project(qxflow.Study.model_validate(resolved)).manifest["study"] == resolved


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "written",
    [r'"data\new\table.csv"', r'"data\\new\\table.csv"', r"'.\data\new\table.csv'", '"data\\new\\"'],
)
def test_notepad_files_and_windows_paths(encoding, written, tmp_path):
    (tmp_path / "data/new").mkdir(parents=True)
    (tmp_path / "data/new/table.csv").touch()
    (tmp_path / "s.toml").write_bytes(
        f'name = "België"\r\n[data]\r\nsources = [{written}]\r\n'.encode(encoding)
    )
    read = qxflow.Study.from_toml(tmp_path / "s.toml")
    assert read.name == "België" and read.data.sources[0].path == str(
        tmp_path / "data/new" / ("table.csv" * ("csv" in written))
    )


def test_broken_toml_shows_its_line(tmp_path):
    (tmp_path / "s.toml").write_text("name = “x”\n", encoding="utf-8")
    with pytest.raises(qxflow.StudyError, match=r"(?s)line 1.*straight quotes"):
        qxflow.Study.from_toml(tmp_path / "s.toml")


def test_overrides_take_toml_or_bare_text_and_can_unset():
    changes = parse_overrides(
        [
            "data.populations=[BE,NO]",
            "model.name=cbd",
            "data.lookback=",
            "data.year_weights.2020=0.5",
            "data.ages=[1,9]",
        ]
    )
    data = changed(study("x.csv", data__lookback=9), changes).data
    assert (data.populations, data.lookback, data.year_weights, data.ages) == (
        ("BE", "NO"),
        None,
        {2020: 0.5},
        (1, 9),
    )


def test_a_study_that_is_too_large_names_the_limit(tmp_path):
    (tmp_path / "study.toml").write_text("#" * 1_000_001)
    with pytest.raises(qxflow.StudyError, match="above the limit of 1,000,000 bytes"):
        qxflow.Study.from_toml(tmp_path / "study.toml")
