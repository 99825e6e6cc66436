"""Rename a file or folder that a virus scanner may be looking at."""

import sys
import time
from contextlib import suppress
from pathlib import Path

# In seconds. Only Windows refuses to move what another program holds open.
PAUSES = (0.05, 0.1, 0.2, 0.5, 1, 2, 4, 8) if sys.platform == "win32" else ()


def move(source: Path, target: Path) -> Path:
    for pause in PAUSES:
        with suppress(PermissionError):
            return source.replace(target)
        time.sleep(pause)
    return source.replace(target)
