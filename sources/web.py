"""Requests to a data publisher's site."""

import logging
import os
import re
import ssl
import time
from collections.abc import Sequence
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime

import certifi
import httpx
import truststore

from qxflow._errors import PassingError, QxflowError, StudyError
from qxflow.data_contracts import limits
from qxflow.sources.proxies import is_loopback, proxy_for

log = logging.getLogger("qxflow")
LONGEST_WAIT_SECONDS = 300


class UnreachableError(PassingError):
    pass


class BlockedError(QxflowError):
    exit_code = 2


class RedirectError(QxflowError):
    exit_code = 2


def client_for(variable: str, usual: str, timeout: float) -> httpx.Client:
    """The environment, never a study, chooses where requests and passwords go."""
    try:
        url = httpx.URL(os.environ.get(variable, usual))
    except httpx.InvalidURL:
        url = httpx.URL()
    if not (url.scheme == "https" or is_loopback(url.host)):
        raise StudyError(f"{variable} must be an https address, or one on this machine.")
    proxy, trusted = proxy_for(url.scheme, url.host), _authorities()
    try:
        return httpx.Client(base_url=url, timeout=timeout, trust_env=False, proxy=proxy, verify=trusted)
    except (ValueError, httpx.InvalidURL):  # the address is not repeated, as it may hold a password
        raise StudyError("The proxy's address cannot be used. Set HTTPS_PROXY to http://host:port.") from None


def _authorities() -> ssl.SSLContext:
    """The system's, among which a company puts its own, the public ones, and those of SSL_CERT_FILE."""
    context = truststore.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.load_verify_locations(certifi.where())
    if path := os.environ.get("SSL_CERT_FILE"):
        try:
            context.load_verify_locations(path)
        except OSError:
            raise StudyError(
                f"SSL_CERT_FILE: {path} is missing, or holds no certificate in PEM form."
            ) from None
    return context


def _refuse_if_lasting(error: httpx.RequestError, host: str) -> None:
    """Another try would not help."""
    cause: BaseException | None = error
    while cause and not isinstance(cause, ssl.SSLCertVerificationError):
        cause = cause.__cause__ or cause.__context__
    if cause:
        raise BlockedError(
            f"The certificate of {host} is not trusted ({getattr(cause, 'verify_message', cause)}). If your "
            "company inspects traffic, set SSL_CERT_FILE to a PEM file with its certificate authority."
        ) from None
    if isinstance(error, httpx.ProxyError) and str(error).startswith(("403", "407")):
        raise BlockedError(
            f"The proxy refuses {host} ({str(error)[:3]}). Have the site allowed, put the proxy's login in "
            "HTTPS_PROXY, or download the files in a browser."
        ) from None


def request(
    client: httpx.Client, path: str, pauses: Sequence[float], form: dict[str, str] | None = None
) -> tuple[int, bytes]:
    """The status and the body. A failure is tried again after each pause, or later if the site asks."""
    problem, host = "", client.base_url.host
    for pause in (*pauses, None):
        asked = 0.0
        try:
            response, body = _follow(client, client.build_request("POST" if form else "GET", path, data=form))
            if response.status_code < 500 and response.status_code != 429:
                return response.status_code, body
            problem, asked = f"status {response.status_code}", _retry_after(response.headers)
        except httpx.RequestError as error:
            _refuse_if_lasting(error, host)
            problem = type(error).__name__
        if asked > LONGEST_WAIT_SECONDS:
            raise QxflowError(
                f"{host} asks for a wait of {asked:,.0f} seconds before another try ({problem}), and qxflow "
                f"waits {LONGEST_WAIT_SECONDS} at most. Try again after that."
            )
        if pause is not None:
            if asked > pause:
                log.warning("%s asks for a wait (%s). Trying again in %.0f seconds.", host, problem, asked)
            time.sleep(max(pause, asked))
    raise UnreachableError(
        f"{host} did not deliver {path} in {len(pauses) + 1} tries ({problem}). Try later."
    )


def _retry_after(headers: httpx.Headers) -> float:
    """The seconds that Retry-After asks for, or 0. A date counts by the site's clock, if that is given."""
    written = headers.get("Retry-After", "").strip()
    if re.fullmatch(r"\d+(\.\d+)?", written, re.ASCII):
        return float(written)
    until, now = _http_date(written), _http_date(headers.get("Date", "")) or datetime.now(UTC)
    return (until - now).total_seconds() if until else 0


def _http_date(text: str) -> datetime | None:
    try:
        moment = parsedate_to_datetime(text)
    except (ValueError, OverflowError):
        return None
    return moment if moment.tzinfo else moment.replace(tzinfo=UTC)


def _follow(client: httpx.Client, request: httpx.Request) -> tuple[httpx.Response, bytes]:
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
                return response, bytes(body)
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
