"""Download HMD files with a login, and keep each vintage in a dated folder."""

import io
import os
import re
import zipfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from html.parser import HTMLParser
from pathlib import Path

import httpx

from qxflow._errors import DataError, QxflowError
from qxflow.sources.vintages import keep
from qxflow.sources.web import UnreachableError, client_for, request

ITEMS = ("Deaths_1x1", "Exposures_1x1")
WEEKLY_ZIP = "STMFinput.zip"
_SITE = "https://www.mortality.org"
_TOKEN = "__RequestVerificationToken"
_PAUSES = (0.5, 1.0, 2.0, 4.0)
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


def file_names(codes: Sequence[str]) -> list[str]:
    return [f"{code}.{item}.txt" for code in codes for item in ITEMS]


def last_year(content: bytes) -> int:
    return max(map(int, re.findall(rb"(?m)^\s*(\d{4})", content)), default=0)


def fetch(
    codes: Sequence[str], folder: Path, login: Login, progress: Callable[[str], None]
) -> tuple[Path, bool]:
    """The vintage with the site's current files, and whether it is new. All files are saved, or none."""
    with client_for("QXFLOW_HMD_URL", _SITE, timeout=60) as client:
        _log_in(client, login)
        contents = {}
        for code in codes:
            for item in ITEMS:
                progress(f"Downloading {code} {item}")
                contents[f"{code}.{item}.txt"] = _download(client, code, item)
    return keep(folder, contents)


def fetch_weekly(folder: Path, login: Login | None, progress: Callable[[str], None]) -> tuple[Path, bool]:
    """The same for STMF's input files. They are public, so a login is used only if the site asks for one."""
    progress(f"Downloading {WEEKLY_ZIP}")
    path = f"/File/GetDocument/Public/STMF/Inputs/{WEEKLY_ZIP}"
    with client_for("QXFLOW_HMD_URL", _SITE, timeout=300) as client:
        status, body = _request(client, path)
        if _asks_for_login(status, body):
            if not login:
                raise LoginError(f"HMD asks for a login for its weekly deaths. {NO_LOGIN}")
            _log_in(client, login)
            status, body = _request(client, path)
    if _asks_for_login(status, body):
        raise _refused()
    if status != 200 or not body.startswith(b"PK"):
        raise _other_page(WEEKLY_ZIP, status)
    if not zipfile.is_zipfile(io.BytesIO(body)):
        raise UnreachableError(f"HMD's {WEEKLY_ZIP} is cut short, and nothing was saved. Try again.")
    return keep(folder, {WEEKLY_ZIP: body})


def _is_page(body: bytes) -> bool:
    return body.lstrip(b"\xef\xbb\xbf \r\n\t").startswith(b"<")


def _asks_for_login(status: int, body: bytes) -> bool:
    """A refused login still answers 200, with the login page."""
    return status == 401 or (_is_page(body) and status in (200, 403) and bool(_LoginForm(body).token))


def _request(client: httpx.Client, path: str, form: dict[str, str] | None = None) -> tuple[int, bytes]:
    return request(client, path, _PAUSES, form)


class _LoginForm(HTMLParser):
    token: str | None = None

    def __init__(self, page: bytes) -> None:
        super().__init__()
        self.feed(page.decode(errors="replace"))

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        if tag == "input" and dict(attrs).get("name") == _TOKEN:
            self.token = dict(attrs).get("value")


def _log_in(client: httpx.Client, login: Login) -> None:
    status, page = _request(client, "/Account/Login")
    if not (token := _LoginForm(page).token):
        raise _other_page("its login form", status)
    client.headers["Referer"] = str(client.base_url.join("/Account/Login"))
    form = {"Email": login.email, "Password": login.password, _TOKEN: token, "ReturnUrl": ""}
    status, page = _request(client, "/Account/Login", form)
    if status >= 400:
        raise _refused() if status == 401 or _LoginForm(page).token else _other_page("an answer", status)


def _other_page(wanted: str, status: int) -> UnreachableError:
    return UnreachableError(
        f"HMD sent another page in place of {wanted} (status {status}), and nothing was saved. The site may "
        "be down for maintenance, or blocked by a proxy. Try later, or download the files in a browser."
    )


def _refused() -> LoginError:
    return LoginError(
        "The HMD login failed, and nothing was saved. Check the user name and password. "
        "An account from before mid-2022 must be registered again."
    )


def _download(client: httpx.Client, code: str, item: str) -> bytes:
    status, body = _request(client, f"/File/GetDocument/hmd.v6/{code}/STATS/{item}.txt")
    if _asks_for_login(status, body):
        raise _refused()
    if status == 403 or (_is_page(body) and status == 200):
        raise _other_page(f"{item} for {code}", status)
    if status != 200 or not re.search(rb"Year\s+Age\s+Female\s+Male", body[:2000]):
        raise DataError(
            f"HMD sent no {item} table for {code} (status {status}). Check the code, such as BEL or FRATNP."
        )
    if not re.search(rb"\d\+(\s+\S+){3}\s*$", body[-200:]):
        raise DataError(f"HMD's {item} for {code} is cut short, and nothing was saved. Try again.")
    return body
