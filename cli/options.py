"""Arguments and options that several commands share."""

from __future__ import annotations

import os
import re
import sys
from getpass import getpass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from qxflow._errors import StudyError

if TYPE_CHECKING:
    from qxflow.planning.study import Study
    from qxflow.store.ssh import PrivateKey

StudyFile = Annotated[Path, Argument(metavar="STUDY", help="The study's TOML file.", show_default=False)]
RunName = Annotated[
    str,
    Argument(
        metavar="RUN",
        help="A run id, a unique prefix of one, latest or approved. latest:NAME and approved:NAME name a "
        "study.",
    ),
]
StorePath = Annotated[
    str | None,
    Option(
        "--store",
        metavar="FOLDER_OR_URL",
        help="The store: a folder, or an s3://, az:// or gs:// URL. Default: QXFLOW_STORE, else "
        "./qxflow-store.",
    ),
]
KeyFile = Annotated[Path | None, Option("--key", metavar="FILE", help="Sign with this OpenSSH private key.")]
AsJson = Annotated[bool, Option("--json", help="Print one JSON value and nothing else.")]
Settings = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Change a study key; an empty value unsets it. Repeatable."),
]
Lookback = Annotated[int | None, Option("--lookback", metavar="N", help="Fit the last N years only.")]
Over = Annotated[
    str,
    Option("--over", metavar="WINDOW", help="What a lookback shortens: data (the whole fit) or dynamics."),
]
Dask = Annotated[
    str | None, Option("--dask", metavar="WHERE", help="Run tasks on Dask: local, or a scheduler's address.")
]
Port = Annotated[
    int | None, Option(min=0, max=65535, help="The private server's port. Default: 4200 if free.")
]
_MOST_NUMBERS = 100_000


def load_study(
    path: Path, settings: list[str] | None, lookback: int | None = None, over: str = "data"
) -> Study:
    from qxflow.data_contracts.study.file import parse_overrides
    from qxflow.planning.study import Study, changed, with_lookback

    return with_lookback(changed(Study.from_toml(path), parse_overrides(settings or ())), lookback, over)


def load_key(path: Path | None) -> PrivateKey | None:
    """Open the key of `--key`, if there is one, and ask for its passphrase if it has one."""
    if path is None:
        return None
    from qxflow.store import ssh

    def passphrase() -> str:
        if os.environ.get("QXFLOW_KEY_PASSPHRASE") or sys.stdin is None:
            return ssh.passphrase_from_environment()
        return (
            getpass("The key's passphrase: ") if sys.stdin.isatty() else sys.stdin.readline().rstrip("\r\n")
        )

    return ssh.load_key(path, passphrase)


def whole_numbers(text: str, option: str) -> list[int]:
    """From "20,30,40" or "0-99"."""
    numbers: list[int] = []
    for part in text.split(","):
        match = re.fullmatch(r"\s*(\d{1,9})(?:-(\d{1,9}))?\s*", part)
        span = range(int(match[1]), int(match[2] or match[1]) + 1) if match else range(0)
        if not 0 < len(span) <= _MOST_NUMBERS:
            raise StudyError(
                f"{option} {text}: write whole numbers with commas, such as 20,30,40, or a range such as "
                "20-25."
            )
        numbers += span
    return list(dict.fromkeys(numbers))
