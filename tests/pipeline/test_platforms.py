"""What differs on Windows, as far as it can be shown anywhere."""

import shlex
import tomllib
from pathlib import Path

import pytest

from qxflow.cli.output import command_line
from qxflow.sources import moving
from tests.helpers import ROOT


def test_a_move_waits_for_a_virus_scanner(tmp_path, monkeypatch):
    (tmp_path / "before").write_text("content")
    refusals, replace = [PermissionError()] * 2, Path.replace

    def scanned(source, target):
        if refusals:
            raise refusals.pop()
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", scanned)
    monkeypatch.setattr(moving, "PAUSES", (0, 0))
    assert moving.move(tmp_path / "before", tmp_path / "after").read_text() == "content"


def test_printed_commands_suit_cmd(monkeypatch):
    monkeypatch.setattr("sys.platform", "win32")
    line = command_line("run", r"C:\Mes études\a.toml", r"C:\b.toml")
    assert line == r'qxflow run "C:\Mes études\a.toml" C:\b.toml'


@pytest.mark.parametrize("word", ["why you accept it", "$(a) `b`", 'it"s', "a\\b"])
def test_printed_commands_keep_text_as_text(word, monkeypatch):
    monkeypatch.setattr("sys.platform", "linux")
    line = command_line(word)
    assert shlex.split(line) == ["qxflow", word] and ("$" not in word or line.endswith("'"))


def test_the_readmes_commands_suit_powershell_5_and_typer_suits_click():
    assert "&&" not in (ROOT / "README.md").read_text(encoding="utf-8")
    assert "typer>=0.16" in tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
