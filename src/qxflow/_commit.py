"""The commit that this copy was made from. `setup.py` runs this file, so it imports nothing of qxflow."""

import subprocess
from functools import cache
from pathlib import Path

RECORD = "commit.txt"
_PACKAGE = Path(__file__).resolve().parent


@cache
def commit() -> str | None:
    """Give the commit's hash, with "-modified" if files were changed since, or None if there is none."""
    if (_PACKAGE / RECORD).is_file():
        return (_PACKAGE / RECORD).read_text("ascii").strip()
    clone = _PACKAGE.parents[1]
    # An installed copy may lie inside somebody else's repository.
    if _PACKAGE.parent.name != "src" or not (clone / ".git").exists():
        return None
    words = ["git", "describe", "--always", "--abbrev=40", "--exclude=*", "--dirty=-modified"]
    try:
        return subprocess.run(words, cwd=clone, capture_output=True, text=True, check=True).stdout.strip()
    except (OSError, subprocess.CalledProcessError):
        return None
