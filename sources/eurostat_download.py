"""Download Eurostat's annual and weekly deaths and its 1 January populations, which need no login."""

import gzip
import io
import re
import time
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path

import httpx

from qxflow._errors import DataError
from qxflow.data_contracts import limits
from qxflow.sources.vintages import keep
from qxflow.sources.web import UnreachableError, client_for, request

TABLES, WEEKLY_TABLES = ("demo_magec", "demo_pjan"), ("demo_r_mwk_05",)
_SITE = "https://ec.europa.eu/eurostat/api/dissemination"
_PAUSES = (0.5, 1.0, 2.0, 4.0)
# In seconds, between looks at a queued request: ten minutes in all.
_WAITS = (1.0, 2.0, 4.0, 8.0, *[15.0] * 39)
_MOST_EXPIRIES = 2


def file_names(codes: Sequence[str], tables: Sequence[str] = TABLES) -> list[str]:
    return [f"{code}.{table}.tsv" for code in codes for table in tables]


def last_year(content: bytes) -> int:
    """The last that has any value."""
    header, *rows = (line.split(b"\t")[1:] for line in content.splitlines())
    held = (year for row in rows for year, cell in zip(header, row, strict=False) if cell[:1].isdigit())
    return max(map(int, filter(bytes.isdigit, map(bytes.strip, held))), default=0)


def fetch(
    codes: Sequence[str], folder: Path, progress: Callable[[str], None], tables: Sequence[str] = TABLES
) -> tuple[Path, bool]:
    """A country at a time: one unknown code would fail a query for all, and not be named."""
    with client_for("QXFLOW_EUROSTAT_URL", _SITE, timeout=120) as client:
        contents = {}
        for code in codes:
            for table in tables:
                progress(f"Downloading {code} {table}")
                contents[f"{code}.{table}.tsv"] = _download(client, code, table)
    return keep(folder, contents)


def _download(client: httpx.Client, code: str, table: str) -> bytes:
    what, key = f"{table} for {code}", f"W....{code}" if table in WEEKLY_TABLES else f"A.NR...{code}"
    for _ in range(1 + _MOST_EXPIRIES):
        status, body = _get(client, f"sdmx/2.1/data/{table}/{key}?format=TSV&compressed=true")
        if not (status == 200 and re.search(rb"<(\w+:)?queued>", body[:2000])):
            return _as_table(status, body, what)
        if _await(client, ticket := _field(body, "id"), what):
            return _as_table(*_get(client, f"1.0/async/data/{ticket}"), what)
    raise UnreachableError(
        f"Eurostat let the request for {what} expire {1 + _MOST_EXPIRIES} times. Try later."
    )


def _await(client: httpx.Client, ticket: str, what: str) -> bool:
    """Whether the reply is ready. Otherwise it has expired."""
    for wait in _WAITS if re.fullmatch(r"[\w-]+", ticket) else ():
        time.sleep(wait)
        state = _field(_get(client, f"1.0/async/status/{ticket}")[1], "status")
        if state in ("AVAILABLE", "EXPIRED"):
            return state == "AVAILABLE"
        if state not in ("SUBMITTED", "PROCESSING"):
            raise UnreachableError(f"Eurostat gave up on {what} ({state or 'no status'}). Try later.")
    raise UnreachableError(f"Eurostat queued {what}, and did not deliver it. Try later.")


def _get(client: httpx.Client, path: str) -> tuple[int, bytes]:
    """Eurostat compresses without saying so."""
    status, body = request(client, path, _PAUSES)
    if body.startswith(b"\x1f\x8b"):
        try:
            body = gzip.GzipFile(fileobj=io.BytesIO(body)).read(limits.UNZIPPED_FILE_BYTES + 1)
        except (OSError, EOFError, zlib.error):
            raise UnreachableError(
                "Eurostat's reply is cut short, and nothing was saved. Try again."
            ) from None
        limits.require_within(len(body), limits.UNZIPPED_FILE_BYTES, "Eurostat's reply", "bytes or more")
    return status, body


def _field(body: bytes, name: str) -> str:
    found = re.search(rf"<(?:\w+:)?{name}>\s*([^<\s][^<]*)<", body[:5000].decode(errors="replace"))
    return found[1].strip() if found else ""


def _as_table(status: int, body: bytes, what: str) -> bytes:
    header, _, rows = body.partition(b"\n")
    if status == 200 and b"geo\\TIME_PERIOD" in header and rows.strip():
        return body
    said = _field(body, "faultstring")[:200] or f"status {status}"
    if status == 413:
        raise DataError(f"Eurostat finds {what} too large ({said}). Download it in a browser.")
    if _field(body, "faultcode") in ("100", "150") or b"geo\\" in header:
        raise DataError(f"Eurostat has no {what} ({said}). Check the code, such as BE, EL or DE_TOT.")
    raise UnreachableError(
        f"Eurostat sent no table of {what} ({said}). Try later, or download it in a browser."
    )
