"""Downloads, each kept in a dated folder."""

import re
import tempfile
from collections.abc import Callable, Mapping, Sequence
from datetime import date
from pathlib import Path

from qxflow._errors import QxflowError
from qxflow.sources.moving import move

_VINTAGE = re.compile(r"(\d{4}-\d\d-\d\d)(?:-(\d+))?")


def vintages(folder: Path) -> list[Path]:
    """Oldest first."""
    found = [(_VINTAGE.fullmatch(path.name), path) for path in folder.glob("*") if path.is_dir()]
    return [
        path for _, path in sorted(((match[1], int(match[2] or 1)), path) for match, path in found if match)
    ]


def latest_vintage(folder: Path, names: Sequence[str]) -> Path | None:
    """The newest that has all those files."""
    complete = (own for own in reversed(vintages(folder)) if all((own / name).is_file() for name in names))
    return next(complete, None)


def unchanged_since(folder: Path, name: str, last_year: Callable[[bytes], int]) -> tuple[int, date]:
    """A file's last year, and the day on which a download first brought it."""
    year, since = 0, date.today()
    for vintage in vintages(folder):
        if (vintage / name).is_file() and (own := last_year((vintage / name).read_bytes())) > year:
            year, since = own, date.fromisoformat(vintage.name[:10])
    return year, since


def keep(folder: Path, contents: Mapping[str, bytes]) -> tuple[Path, bool]:
    """The vintage with these files, and whether it is new. All files are saved, or none."""
    latest = latest_vintage(folder, list(contents))
    if latest and all((latest / name).read_bytes() == content for name, content in contents.items()):
        return latest, False
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(
            prefix=".download-", dir=folder, ignore_cleanup_errors=True
        ) as scratch:
            staged = Path(scratch, "vintage")
            staged.mkdir()
            for name, content in contents.items():
                (staged / name).write_bytes(content)
            today = date.today().isoformat()
            names = (today if number == 1 else f"{today}-{number}" for number in range(1, 10_000))
            return move(staged, next(folder / name for name in names if not (folder / name).exists())), True
    except OSError as error:
        raise QxflowError(f"Cannot save the download in {folder}: {error.strerror}.") from None
