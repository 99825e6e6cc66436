"""Requests to a data publisher's site."""

import os
import ssl
import time
from collections.abc import Sequence

import certifi
import httpx
import truststore

from qxflow._errors import QxflowError, StudyError
from qxflow.data_contracts import limits
from qxflow.sources.proxies import is_loopback, proxy_for


class UnreachableError(QxflowError):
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
    problem = ""
    for pause in (*pauses, None):
        try:
            status, body = _follow(client, client.build_request("POST" if form else "GET", path, data=form))
            if status < 500 and status != 429:
                return status, body
            problem = f"status {status}"
        except httpx.RequestError as error:
            _refuse_if_lasting(error, client.base_url.host)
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
