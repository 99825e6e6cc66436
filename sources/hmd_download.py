"""Download HMD files with a login, and keep each vintage in a dated folder."""

import ipaddress
import os
import re
import tempfile
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import date
from html.parser import HTMLParser
from pathlib import Path

import httpx

from qxflow._errors import DataError, QxflowError, StudyError
from qxflow.data_contracts import limits

ITEMS = ("Deaths_1x1", "Exposures_1x1")
_SITE = "https://www.mortality.org"
_TOKEN = "__RequestVerificationToken"
_PAUSES = (0.5, 1.0, 2.0, 4.0)
_VINTAGE = re.compile(r"(\d{4}-\d\d-\d\d)(?:-(\d+))?")
NO_LOGIN = "Set HMD_USERNAME and HMD_PASSWORD, or name a Prefect secret with the source's key secret."


class LoginError(QxflowError):
    exit_code = 2


@dataclass(frozen=True)
class Login:
    email: str = field(repr=False)
    password: str = field(repr=False)


def login_from_environment() -> Login | None:
    email, password = os.environ.get("HMD_USERNAME"), os.environ.get("HMD_PASSWORD")
    return Login(email, password) if email and password else None


def vintages(folder: Path) -> list[Path]:
    """Oldest first."""
    found = [(_VINTAGE.fullmatch(path.name), path) for path in folder.glob("*") if path.is_dir()]
    return [
        path for _, path in sorted(((match[1], int(match[2] or 1)), path) for match, path in found if match)
    ]


def files_of(vintage: Path, codes: Sequence[str]) -> list[Path]:
    return [vintage / f"{code}.{item}.txt" for code in codes for item in ITEMS]


def latest_vintage(folder: Path, codes: Sequence[str]) -> Path | None:
    complete = (v for v in reversed(vintages(folder)) if all(path.is_file() for path in files_of(v, codes)))
    return next(complete, None)


def fetch(
    codes: Sequence[str], folder: Path, login: Login, progress: Callable[[str], None]
) -> tuple[Path, bool]:
    """The vintage with the site's current files, and whether it is new. All files are saved, or none."""
    with httpx.Client(base_url=_site(), timeout=60) as client:
        _log_in(client, login)
        contents = {}
        for code in codes:
            for item in ITEMS:
                progress(f"Downloading {code} {item}")
                contents[f"{code}.{item}.txt"] = _download(client, code, item)
    latest = latest_vintage(folder, codes)
    if latest and all((latest / name).read_bytes() == content for name, content in contents.items()):
        return latest, False
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".download-", dir=folder) as scratch:
            staged = Path(scratch, "vintage")
            staged.mkdir()
            for name, content in contents.items():
                (staged / name).write_bytes(content)
            today = date.today().isoformat()
            names = (today if number == 1 else f"{today}-{number}" for number in range(1, 10_000))
            return staged.rename(next(folder / name for name in names if not (folder / name).exists())), True
    except OSError as error:
        raise QxflowError(f"Cannot save the download in {folder}: {error.strerror}.") from None


def _site() -> str:
    """The environment, never a study, chooses where the password goes."""
    site = os.environ.get("QXFLOW_HMD_URL", _SITE)
    try:
        url = httpx.URL(site)
        allowed = (
            url.scheme == "https" or url.host == "localhost" or ipaddress.ip_address(url.host).is_loopback
        )
    except (ValueError, httpx.InvalidURL):
        allowed = False
    if not allowed:
        raise StudyError(
            "QXFLOW_HMD_URL must be an https address, or one on this machine: a password is sent to it."
        )
    return site


def _request(client: httpx.Client, path: str, form: dict[str, str] | None = None) -> tuple[int, bytes]:
    problem = ""
    for pause in (*_PAUSES, None):
        try:
            status, body = _follow(client, client.build_request("POST" if form else "GET", path, data=form))
            if status < 500 and status != 429:
                return status, body
            problem = f"status {status}"
        except httpx.RequestError as error:
            problem = type(error).__name__
        if pause:
            time.sleep(pause)
    raise QxflowError(
        f"{client.base_url.host} did not deliver {path} in {len(_PAUSES) + 1} tries ({problem}). Try later."
    )


def _follow(client: httpx.Client, request: httpx.Request) -> tuple[int, bytes]:
    """Follow redirects within the site only, so that the login is never sent on to another."""
    for _ in range(10):
        response = client.send(request, stream=True)
        try:
            if response.next_request is None:
                body = bytearray()
                for chunk in response.iter_bytes():
                    body += chunk
                    limits.require_within(
                        len(body), limits.UNZIPPED_FILE_BYTES, request.url.path, "bytes or more"
                    )
                return response.status_code, bytes(body)
        finally:
            response.close()
        request = response.next_request
        if (request.url.scheme, request.url.netloc) != (client.base_url.scheme, client.base_url.netloc):
            raise LoginError(f"The HMD site redirects to {request.url.host}, which qxflow does not follow.")
    raise LoginError("The HMD site redirects in a circle. Download the files in a browser instead.")


class _TokenFinder(HTMLParser):
    token: str | None = None

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        if tag == "input" and dict(attrs).get("name") == _TOKEN:
            self.token = dict(attrs).get("value")


def _log_in(client: httpx.Client, login: Login) -> None:
    finder = _TokenFinder()
    finder.feed(_request(client, "/Account/Login")[1].decode(errors="replace"))
    if not finder.token:
        raise LoginError(
            "The HMD login page has no login form. The site may have changed: download in a browser."
        )
    client.headers["Referer"] = str(client.base_url.join("/Account/Login"))
    form = {"Email": login.email, "Password": login.password, _TOKEN: finder.token, "ReturnUrl": ""}
    if _request(client, "/Account/Login", form)[0] >= 400:
        raise _refused()


def _refused() -> LoginError:
    return LoginError(
        "The HMD login failed, and nothing was saved. Check the user name and password. "
        "An account from before mid-2022 must be registered again."
    )


def _download(client: httpx.Client, code: str, item: str) -> bytes:
    status, body = _request(client, f"/File/GetDocument/hmd.v6/{code}/STATS/{item}.txt")
    # A refused login still answers 200, with the login page.
    if status in (401, 403) or (status == 200 and body.lstrip(b"\xef\xbb\xbf \r\n\t").startswith(b"<")):
        raise _refused()
    if status != 200 or not re.search(rb"Year\s+Age\s+Female\s+Male", body[:2000]):
        raise DataError(
            f"HMD sent no {item} table for {code} (status {status}). Check the code, such as BEL or FRATNP."
        )
    if not re.search(rb"\d\+(\s+\S+){3}\s*$", body[-200:]):
        raise DataError(f"HMD's {item} for {code} is cut short, and nothing was saved. Try again.")
    return body
