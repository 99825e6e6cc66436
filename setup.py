"""Record the commit in each wheel and source archive. `pyproject.toml` has all the rest."""

import runpy
from pathlib import Path

from setuptools import setup
from setuptools.command.build_py import build_py
from setuptools.command.sdist import sdist

_commit = runpy.run_path(str(Path(__file__).parent / "src/qxflow/_commit.py"))


def record_commit(package: Path) -> None:
    (package / _commit["RECORD"]).unlink(missing_ok=True)
    if found := _commit["commit"]():
        (package / _commit["RECORD"]).write_text(found, "ascii")


class BuildWithCommit(build_py):
    def run(self) -> None:
        super().run()
        if not self.editable_mode:
            record_commit(Path(self.build_lib, "qxflow"))


class SourceWithCommit(sdist):
    def make_release_tree(self, base_dir: str, files: list[str]) -> None:
        super().make_release_tree(base_dir, files)
        record_commit(Path(base_dir, "src/qxflow"))


setup(cmdclass={"build_py": BuildWithCommit, "sdist": SourceWithCommit})
