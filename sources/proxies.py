"""A company's proxy: right for the internet, and wrong for this machine."""

import ipaddress
import json
import os
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from urllib.request import getproxies, proxy_bypass_environment  # type: ignore[attr-defined]

# In the environment, because a scheduled run is a process of its own.
_KEPT = "QXFLOW_PROXIES_KEPT"


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


@contextmanager
def environment_with(changes: Mapping[str, str]) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in changes}
    os.environ.update(changes)
    try:
        yield
    finally:
        for name, value in before.items():
            os.environ.pop(name, None)
            if value is not None:
                os.environ[name] = value


def _proxies() -> dict[str, str]:
    return json.loads(os.environ[_KEPT]) if _KEPT in os.environ else getproxies()


def without_proxies() -> AbstractContextManager[None]:
    """For Prefect's clients of a server on this machine, which only the environment can steer.

    The user's proxies are read first: on Windows and macOS any such variable hides those of the system.
    """
    return environment_with({_KEPT: json.dumps(_proxies()), "no_proxy": "*", "NO_PROXY": "*"})


def with_proxies() -> AbstractContextManager[None]:
    """Undoes `without_proxies`, for a library that goes to the internet."""
    proxies = _proxies()
    # httpx cannot parse a range of IPv6 addresses.
    hosts = [host for host in proxies.pop("no", "").split(",") if host and not {":", "/"} <= set(host)]
    direct = dict.fromkeys(
        ("no_proxy", "NO_PROXY"), "*" if "*" in hosts else ",".join([*hosts, "127.0.0.1", "localhost"])
    )
    return environment_with({f"{scheme}_proxy": url for scheme, url in proxies.items()} | direct)


def proxy_for(scheme: str, host: str) -> str | None:
    proxies = _proxies()
    if is_loopback(host) or proxy_bypass_environment(host, proxies):
        return None
    url = proxies.get(scheme) or proxies.get("all")
    return url if not url or "://" in url else f"http://{url}"
