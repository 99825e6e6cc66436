"""Who may approve: a list in the format of OpenSSH's allowed_signers."""

import base64
import re
from dataclasses import dataclass
from datetime import UTC, datetime
from fnmatch import fnmatchcase
from pathlib import Path

from qxflow._errors import StudyError
from qxflow.data_contracts.text import decode
from qxflow.store.ssh import NAMESPACE

_WORD = r'(?:[^\s"]|"[^"]*")+'
_LINE = re.compile(rf"({_WORD})\s+(?:({_WORD})\s+)??(?:ssh|ecdsa|sk)-\S+\s+([A-Za-z0-9+/=]+)(?:\s.*)?")


@dataclass(frozen=True)
class Signer:
    name: str
    key: bytes
    first: datetime | None
    last: datetime | None


@dataclass(frozen=True)
class Signers:
    path: Path
    listed: tuple[Signer, ...]

    def name_of(self, key: bytes, time: datetime) -> str | None:
        valid = (one for one in self.listed if (one.first or time) <= time <= (one.last or time))
        return next((one.name for one in valid if one.key == key), None)


def read_signers(path: Path, store: Path) -> Signers:
    path = path.expanduser()
    if path.resolve().is_relative_to(store):
        raise StudyError(f"{path} is in the store, so whoever can rewrite that can too. Keep it elsewhere.")
    try:
        text, _ = decode(path.read_bytes(), str(path))
    except OSError as error:
        raise StudyError(f"Cannot read the signers in {path}: {error.strerror}.") from None
    listed = []
    for number, line in enumerate(map(str.strip, text.splitlines()), start=1):
        try:
            listed += _signers(line) if line and not line.startswith("#") else []
        except ValueError:
            raise StudyError(
                f"{path}, line {number} names no signer. Write a name, then the content of that person's "
                ".pub file: name@example.org ssh-ed25519 AAAA..."
            ) from None
    return Signers(path, tuple(listed))


def _signers(line: str) -> list[Signer]:
    """None for a line about another purpose, or about certificates, which approvals do not carry."""
    if not (parts := _LINE.fullmatch(line)):
        raise ValueError(line)
    options = {
        name.lower(): value.strip('"')
        for name, value in re.findall(r'([\w-]+)=?("[^"]*"|[^,]*)', parts[2] or "")
    }
    if options.keys() - {"namespaces", "valid-after", "valid-before", "cert-authority"}:
        raise ValueError(line)
    patterns = options.get("namespaces", "*").split(",")
    matching = [pattern for pattern in patterns if fnmatchcase(NAMESPACE, pattern.removeprefix("!"))]
    if "cert-authority" in options or not matching or any(pattern[0] == "!" for pattern in matching):
        return []
    first, last = (
        _time(options[name]) if name in options else None for name in ("valid-after", "valid-before")
    )
    return [Signer(parts[1].strip('"'), base64.b64decode(parts[3]), first, last)]


def _time(text: str) -> datetime:
    """Local time, unless it ends in Z or UTC."""
    digits = re.sub("(Z|UTC)$", "", text.upper())
    time = datetime.strptime(digits.ljust(14, "0"), "%Y%m%d%H%M%S")
    return time.replace(tzinfo=UTC) if digits != text else time.astimezone()
