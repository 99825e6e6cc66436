"""The objects below a URL in S3, Azure or Google storage, through obstore."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from functools import cached_property
from typing import Any
from urllib.parse import urlsplit

from qxflow._errors import PassingError, QxflowError, StudyError
from qxflow.sources.proxies import with_proxies

# Each request is tried again for about this long before the server counts as away.
RETRY_SECONDS = 30
_LOGINS = {
    "s3": "AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY and AWS_REGION",
    "az": "AZURE_STORAGE_ACCOUNT_NAME and AZURE_STORAGE_ACCOUNT_KEY",
    "gs": "GOOGLE_APPLICATION_CREDENTIALS",
}
_SERVER_VARIABLES = {
    "s3": ("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT"),
    "az": ("AZURE_STORAGE_ENDPOINT", "AZURE_ENDPOINT"),
    "gs": (),
}
_S3_LOGIN_VARIABLES = (
    "AWS_ACCESS_KEY_ID", "AWS_WEB_IDENTITY_TOKEN_FILE", "AWS_CONTAINER_CREDENTIALS_RELATIVE_URI",
    "AWS_CONTAINER_CREDENTIALS_FULL_URI", "AWS_SKIP_SIGNATURE",
)  # fmt: skip
_AZURE_FIELDS = {
    "accountname": "account_name",
    "accountkey": "account_key",
    "sharedaccesssignature": "sas_key",
    "blobendpoint": "endpoint",
}


class Bucket:
    """A folder in a bucket. Its objects are named from there, with slashes."""

    def __init__(self, url: str) -> None:
        self.url, self._scheme = url, url.partition(":")[0]
        self._settings = _azure_settings() if self._scheme == "az" else {}
        endpoints = [os.environ[name] for name in _SERVER_VARIABLES[self._scheme] if os.environ.get(name)]
        self._settings |= {"endpoint": endpoints[0]} if endpoints else {}

    @property
    def identity(self) -> str:
        """Tell this place from one with the same URL on another server or account."""
        return " ".join([self.url, *(self._settings.get(key, "") for key in ("endpoint", "account_name"))])

    @cached_property
    def _client(self) -> Any:
        try:
            from obstore import store
        except ImportError:
            raise StudyError(
                f'{self.url} needs the extra "bucket". In a clone, run: uv sync --extra bucket, or: '
                'pip install ".[bucket]"'
            ) from None
        # obstore does not know this switch, and would ask the cloud's metadata address for a login.
        switched_off = os.environ.get("AWS_EC2_METADATA_DISABLED", "").lower() == "true"
        if self._scheme == "s3" and switched_off and not any(map(os.environ.get, _S3_LOGIN_VARIABLES)):
            raise StudyError(f"There is no login for {self.url}. Set {_LOGINS['s3']}.")
        # After a refused write, MinIO leaves a kept connection hanging for seconds.
        options = {"pool_max_idle_per_host": "0"} if "endpoint" in self._settings else {}
        options |= {"allow_http": "true"} if self._settings.get("endpoint", "").startswith("http:") else {}
        retries = {
            "max_retries": 10,
            "retry_timeout": timedelta(seconds=RETRY_SECONDS),
            "backoff": {
                "init_backoff": timedelta(seconds=0.1),
                "max_backoff": timedelta(seconds=2),
                "base": 2,
            },
        }
        kind: Any = {"s3": store.S3Store, "az": store.AzureStore, "gs": store.GCSStore}[self._scheme]
        bucket, _, prefix = self.url.partition("://")[2].partition("/")
        try:
            with with_proxies():
                return kind(
                    bucket,
                    prefix=prefix or None,
                    config=self._settings,
                    client_options={"timeout": "600s", "read_timeout": "60s", **options},
                    retry_config=retries,
                )
        except Exception:  # its text may hold a key
            raise StudyError(
                f"The settings for {self.url} are missing or malformed. Check {_LOGINS[self._scheme]}."
            ) from None

    def read(self, name: str) -> bytes | None:
        """Give an object's content, or None if there is no such object."""
        with self._asking("read"):
            return bytes(self._client.get(name).bytes())
        return None

    def size(self, name: str) -> int | None:
        """Give an object's size in bytes, or None if there is no such object."""
        with self._asking("read"):
            return self._client.head(name)["size"]
        return None

    def write(self, name: str, content: bytes) -> None:
        """Put an object there, whole or not at all."""
        with self._asking("write to", may_be_absent=False):
            self._client.put(name, content)

    def create(self, name: str, content: bytes) -> bool:
        """Write an object unless it exists. False can also mean that the reply to this write was lost."""
        with self._asking("write to", may_be_absent=False):
            client = self._client
            from obstore.exceptions import AlreadyExistsError, PreconditionError

            try:
                client.put(name, content, mode="create")
            except (AlreadyExistsError, PreconditionError):
                return False
        return True

    def sizes(self, folder: str = "") -> dict[str, int]:
        """Give the size of each object in and below a folder, by name."""
        with self._asking("list", may_be_absent=False):
            listed = self._client.list(folder or None, chunk_size=1000)
            return {found["path"]: found["size"] for chunk in listed for found in chunk}

    @contextmanager
    def _asking(self, action: str, may_be_absent: bool = True) -> Iterator[None]:
        """Pass over an object that is absent, and put any other fault in words that hold no key or token."""
        try:
            yield
        except QxflowError:
            raise
        except Exception as error:
            no_bucket = re.search("NoSuchBucket|ContainerNotFound", str(error))
            if no_bucket or not (may_be_absent and isinstance(error, FileNotFoundError)):
                raise self._fault(action, error) from None

    def _fault(self, action: str, error: Exception) -> QxflowError:
        text, opening = str(error), f"Cannot {action} {self.url}"
        found = re.search(r"status code: (\d{3})", text)
        status = int(found[1]) if found else 404 if isinstance(error, FileNotFoundError) else 0
        if status == 404:
            return StudyError(f"{opening}: there is no such bucket. Check its name, or create it first.")
        if status == 501 or isinstance(error, NotImplementedError):
            return StudyError(
                f"{opening}: its server does not support create-only writes. Use one that does."
            )
        if re.search(r"/api/token|oauth2|computeMetadata|token request", text):
            return StudyError(f"{opening}: no login was found or accepted. Set {_LOGINS[self._scheme]}.")
        if (300 <= status < 500 and status not in (408, 409, 429)) or "redirect" in text:
            code = re.search(r"<Code>(\w+)</Code>", text)
            cause = ", ".join([f"status {status or 301}", *(code.groups() if code else ())])
            return StudyError(
                f"{opening}: the server refuses ({cause}). Check {_LOGINS[self._scheme]}, and that login's "
                "permissions."
            )
        server = urlsplit(self._settings.get("endpoint", "")).netloc.rpartition("@")[2]
        cause = f"fails (status {status})" if status else "does not answer"
        cause = "has a certificate that is not trusted" if "certificate" in text.lower() else cause
        return PassingError(f"{opening}: the server {f'at {server} ' if server else ''}{cause}. Try again.")


def _azure_settings() -> dict[str, str]:
    """Read the variables that Azure's own tools use, which obstore does not know."""
    pairs = (part.partition("=") for part in os.environ.get("AZURE_STORAGE_CONNECTION_STRING", "").split(";"))
    settings = {_AZURE_FIELDS[key.lower()]: value for key, _, value in pairs if key.lower() in _AZURE_FIELDS}
    for key, variables in {
        "account_name": ("AZURE_STORAGE_ACCOUNT", "AZURE_STORAGE_ACCOUNT_NAME"),
        "account_key": ("AZURE_STORAGE_KEY", "AZURE_STORAGE_ACCOUNT_KEY"),
    }.items():
        for name in filter(os.environ.get, variables):
            settings[key] = os.environ[name]
    return settings
