"""A program written against a release keeps working: nothing that it could use goes or changes."""

import json
from pathlib import Path

import pytest

from tests.released import surface

RELEASED = json.loads(Path(__file__).with_name("surface.json").read_text())


def lost(released, now, place=""):
    if (
        isinstance(released, list)
        and isinstance(now, list)
        and any(isinstance(own, dict) for own in released)
    ):
        released, now = dict(enumerate(released)), dict(enumerate(now))
    if not (isinstance(released, dict) and isinstance(now, dict)):
        kept = released in (now, "required")  # what was required may become optional
        return [] if kept else [f"{place} was {released!r}, and is {now!r}"]
    return [
        line
        for key, value in released.items()
        for line in (lost(value, now[key], f"{place}/{key}") if key in now else [f"{place}/{key} is gone"])
    ]


@pytest.mark.parametrize("part", surface.PARTS)
def test_nothing_released_is_gone_or_changed(part):
    assert lost(RELEASED[part], getattr(surface, part)()) == []


@pytest.mark.slow
def test_json_keys_charts_and_exported_columns_stay(cli, tmp_path):
    assert lost(RELEASED["json"], surface.json_keys(cli, tmp_path)) == []


def test_a_loss_is_noticed_and_an_addition_is_not():
    assert lost({"a": {"b": 1}}, {"a": {"b": 1, "c": 2}}) == []
    assert lost({"a": {"b": 1, "c": 2}}, {"a": {"b": 3}}) == ["/a/b was 1, and is 3", "/a/c is gone"]
