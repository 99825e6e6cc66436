"""Tell a URL from a path, which would otherwise make a local folder such as `s3:`."""

import os
import re
from pathlib import Path

from qxflow._errors import StudyError

# A Path keeps one of the two slashes at most. A single letter is a Windows drive.
_URL = re.compile(r"\s*([A-Za-z][A-Za-z0-9+.:-]+):(?:[/\\]|$)")


def is_url(written: str | Path) -> bool:
    return bool(_URL.match(str(written)))


def require_local(written: str | Path, what: str) -> None:
    """Refuse a URL. Only its scheme is repeated, as the rest may hold a password or a token."""
    if not (url := _URL.match(str(written))):
        return
    folder = f"{url[1]}:"
    mistaken = (
        f" An earlier version took it for a folder in {Path.cwd() / folder}: give that folder's whole path."
        if os.path.isdir(folder)  # noqa: PTH112 (Path.is_dir raises on a long name)
        else ""
    )
    raise StudyError(
        f"{what} is a URL ({url[1]}://...), and qxflow works with folders only. Give a path on this machine "
        f"or on a mounted drive.{mistaken}"
    )
