"""Each public call says what its arguments are, and its example runs."""

import doctest
import inspect

import pandas as pd
import pytest

import qxflow
from tests.helpers import lee_carter_world, saved, study_file
from tests.weekly import weekly_deaths

CALLS = {name: getattr(qxflow, name) for name in qxflow.__all__ if inspect.isfunction(getattr(qxflow, name))}
CALLS |= {name: getattr(qxflow, name) for name in ("Study", "Model", "Term")}
CALLS |= {
    call.__qualname__: call
    for call in (
        qxflow.Study.from_toml,
        qxflow.CurveFit.predict,
        *(
            method
            for owner in (qxflow.Run, qxflow.Fit, qxflow.Simulation)
            for name, method in inspect.getmembers(owner, inspect.isfunction)
            if name[0] != "_"
        ),
    )
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_arguments_and_example(name, cli, tmp_path):
    text = inspect.getdoc(CALLS[name])
    assert all(
        f"\n    {argument}: " in text
        for argument in inspect.signature(CALLS[name]).parameters
        if argument != "self"
    )
    study_file(tmp_path, saved(lee_carter_world(), tmp_path, "cells.csv"))
    if "weekly.csv" in text:
        saved(weekly_deaths(lee_carter_world(), 2010), tmp_path, "weekly.csv")
    example = doctest.DocTestParser().get_doctest(text, {"qxflow": qxflow, "pd": pd}, name, None, 0)
    said = []
    failed, tried = doctest.DocTestRunner(verbose=False).run(example, out=said.append)
    assert tried and not failed, "".join(said)
