"""Requests to a data publisher's site."""

import ipaddress
import os
import time
from collections.abc import Sequence

import httpx

from qxflow._errors import QxflowError, StudyError
from qxflow.data_contracts import limits


class UnreachableError(QxflowError):
    pass


class RedirectError(QxflowError):
    exit_code = 2


def site_from(variable: str, usual: str) -> str:
    """The environment, never a study, chooses where requests and passwords go."""
    site = os.environ.get(variable, usual)
    try:
        url = httpx.URL(site)
        allowed = (
            url.scheme == "https" or url.host == "localhost" or ipaddress.ip_address(url.host).is_loopback
        )
    except (ValueError, httpx.InvalidURL):
        allowed = False
    if not allowed:
        raise StudyError(f"{variable} must be an https address, or one on this machine.")
    return site


def request(
    client: httpx.Client, path: str, pauses: Sequence[float], form: dict[str, str] | None = None
) -> tuple[int, bytes]:
    problem = ""
    for pause in (*pauses, None):
        try:
            status, body = _follow(client, client.build_request("POST" if form else "GET", path, data=form))
            if status < 500 and status != 429:
                return status, body
            problem = f"status {status}"
        except httpx.RequestError as error:
            problem = type(error).__name__
        if pause:
            time.sleep(pause)
    raise UnreachableError(
        f"{client.base_url.host} did not deliver {path} in {len(pauses) + 1} tries ({problem}). Try later."
    )


def _follow(client: httpx.Client, request: httpx.Request) -> tuple[int, bytes]:
    """Follow redirects within the site only, so that a login is never sent on to another."""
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
            raise RedirectError(
                f"{client.base_url.host} redirects to {request.url.host}, which qxflow does not follow."
            )
    raise RedirectError(
        f"{client.base_url.host} redirects in a circle. Download the files in a browser instead."
    )
