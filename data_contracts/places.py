"""Tell a URL from a path, which would otherwise make a local folder such as `s3:`."""

import os
import re
from pathlib import Path

from platformdirs import user_data_path

from qxflow._errors import StudyError

BUCKET_SCHEMES = ("s3", "az", "gs")
# A Path keeps one of the two slashes at most. A single letter is a Windows drive.
_URL = re.compile(r"\s*([A-Za-z][A-Za-z0-9+.:-]+):(?:[/\\]+|$)")


def is_url(written: str | Path) -> bool:
    return bool(_URL.match(str(written)))


def require_local(written: str | Path, what: str) -> None:
    """Refuse a URL. Only its scheme is repeated, as the rest may hold a password or a token."""
    if url := _URL.match(str(written)):
        raise StudyError(
            f"{what} is a URL ({url[1]}://...), but must be a path on this machine or on a mounted drive."
        )


def bucket_url(written: str | Path, what: str) -> str | None:
    """Give a bucket's URL in its one spelling, or None for a path. Any other URL is refused."""
    if not (url := _URL.match(str(written))):
        return None
    scheme, rest = url[1].lower(), str(written)[url.end() :].strip().replace("\\", "/")
    if scheme not in BUCKET_SCHEMES:
        raise StudyError(
            f"{what} is a URL ({url[1]}://...) of a kind that qxflow does not know. Give a path, or a "
            "bucket's URL that starts with s3://, az:// or gs://."
        )
    bucket, *folders = [part for part in rest.split("/") if part] or [""]
    if not re.fullmatch(r"[\w.-]+", bucket, re.ASCII) or "?" in rest or {".", ".."} & set(folders):
        raise StudyError(
            f"{what} is a URL that is not of the form {scheme}://bucket/folder. Keys, tokens and the "
            "server's address go in that cloud's environment variables, never in the URL."
        )
    return "/".join([f"{scheme}:/", bucket, *folders])


def home_folder() -> Path:
    """Give the folder in which qxflow keeps its own files on this machine."""
    chosen = os.environ.get("QXFLOW_HOME", "")
    require_local(chosen, "QXFLOW_HOME")
    return Path(chosen).expanduser().absolute() if chosen else user_data_path("qxflow", False)
