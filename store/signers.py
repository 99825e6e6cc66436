"""Who may approve: a list in the format of OpenSSH's allowed_signers, read as `ssh-keygen -Y verify` does."""

import calendar
import logging
import re
import time
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from fnmatch import fnmatchcase
from pathlib import Path

from qxflow._errors import StudyError
from qxflow.data_contracts.text import decode
from qxflow.store.backend import Backend
from qxflow.store.ssh import NAMESPACE, key_fingerprint, listed_key

log = logging.getLogger("qxflow")
# Among a line's namespaces, this marks its key as a desk's. The comment after the key names the desk.
DESK = "qxflow-desk"
# A closing quote ends the names, whatever follows it.
_NAMES = re.compile(r'([^ \t\r"]*)(?:"([^"]*)"|[ \t\r])[ \t\r]*')
_KEY = re.compile(r"((?:ssh|rsa|ecdsa|sk|webauthn)-[^ \t]+)[ \t]+([^ \t\r]+)")
_QUOTED = r'"(?:\\"|[^"])*+"'
_OPTIONS = re.compile(rf'((?:\\"|{_QUOTED}|[^ \t"])++)[ \t]+')
_OPTION = re.compile(
    rf"(?:cert-authority|(namespaces|valid-after|valid-before)=({_QUOTED}))?(?:,(?!$)|$)", re.IGNORECASE
)
_TIME = re.compile(r"(\d{4})(\d\d)(\d\d)(?:(\d\d)(\d\d)(\d\d)?)?(Z|UTC)?", re.ASCII | re.IGNORECASE)


@dataclass(frozen=True)
class Signer:
    """`names` is a list of patterns. The key is valid from `first` to `last`, in seconds since 1970.

    A person's key has that one person's names. A desk's key has those of all whom it may vouch for.
    """

    names: str
    key: bytes
    first: float
    last: float
    # The desk's name, if the key is a desk's.
    desk: str | None = None

    def plain_names(self) -> list[str]:
        plain = (name for name in self.names.split(",") if re.fullmatch(r"[^!*?][^*?]*", name))
        return [name for name in plain if _fits(name, self.names)]

    def stands_for_another(self, claimed: str) -> bool:
        """Whether a pattern gives the key to somebody, and none shuts this person out."""
        somebody = (pattern for pattern in self.names.split(",") if pattern and pattern[0] != "!")
        return not _excluded(claimed, self.names) and any(_fits(name, self.names) for name in somebody)


@dataclass(frozen=True)
class Signers:
    """`source` says where the list comes from."""

    source: str
    listed: tuple[Signer, ...]

    def name_of(self, key: bytes, moment: datetime, claimed: str = "") -> str | None:
        """The name that the list gives this key: the claimed one if that fits, or else its first plain one.

        A pattern is never a name, so this is None for a key that has only patterns which do not fit.
        """
        lines = self._lines(key, moment)
        if claimed and any(_fits(claimed, line.names) for line in lines):
            return claimed
        return next((name for line in lines for name in line.plain_names()), None)

    def allows(self, key: bytes, moment: datetime, claimed: str) -> bool:
        """The claimed name is free text, such as a committee's, so it need not be the key's."""
        return bool(self.name_of(key, moment, claimed)) or any(
            line.stands_for_another(claimed) for line in self._lines(key, moment)
        )

    def desk_of(self, fingerprint: str, moment: datetime, person: str) -> str | None:
        """Give the name of the desk that has this key, if it may vouch for this person at that time."""
        second = int(moment.timestamp())
        for line in self.listed:
            is_valid = line.desk and line.first <= second <= line.last
            if (
                is_valid
                and _fits(person.casefold(), line.names.casefold())
                and key_fingerprint(line.key) == fingerprint
            ):
                return line.desk
        return None

    def _lines(self, key: bytes, moment: datetime) -> list[Signer]:
        second = int(moment.timestamp())
        return [
            line
            for line in self.listed
            if line.key == key and line.first <= second <= line.last and not line.desk
        ]


def read_signers(path: Path, store: Backend, strict: bool = False) -> Signers:
    """Read a list. A malformed line allows nobody and the other lines stand, unless `strict` refuses it."""
    path = path.expanduser()
    if store.name_of(path.resolve()) is not None:
        raise StudyError(f"{path} is in the store, so whoever can rewrite that can too. Keep it elsewhere.")
    try:
        text, _ = decode(path.read_bytes(), str(path))
    except OSError as error:
        raise StudyError(f"Cannot read the signers in {path}: {error.strerror}.") from None
    listed, faults = [], []
    for number, line in enumerate(text.split("\n"), start=1):
        try:
            listed += _signers(line.lstrip(" \t")) if line.strip()[:1] not in ("", "#") else []
        except ValueError as error:
            faults.append(f"{path}, line {number} names no signer. {error}")
    if faults and (strict or not listed):
        raise StudyError(faults[0])
    for fault in faults:
        log.warning("Warning: %s", fault)
    return Signers(str(path), tuple(listed))


def _signers(line: str) -> list[Signer]:
    """Empty for a line about another purpose, or about certificates, which approvals do not carry."""
    names = _NAMES.match(line)
    rest = line[names.end() :] if names else ""
    options = None if _KEY.match(rest) else _OPTIONS.match(rest)
    written_key = _KEY.match(rest, options.end() if options else 0)
    if not (names and written_key and (key := listed_key(*written_key.groups()))):
        raise ValueError(
            "Write a name, then the content of that person's .pub file: name@example.org ssh-ed25519 AAAA..."
        )
    values = _options(options[1] if options else "")
    first = _seconds(values["valid-after"]) if "valid-after" in values else -float("inf")
    last = _seconds(values["valid-before"]) if "valid-before" in values else float("inf")
    if last <= first:
        raise ValueError("Its valid-before must be later than its valid-after.")
    is_desk = DESK in values.get("namespaces", "").split(",")
    if "cert-authority" in values or not (is_desk or _fits(NAMESPACE, values.get("namespaces", "*"))):
        return []
    desk = (rest[written_key.end() :].strip() or key_fingerprint(key)) if is_desk else None
    return [Signer(names[1] + (names[2] or ""), key, first, last, desk)]


def _options(text: str) -> dict[str, str]:
    values: dict[str, str] = {}
    place = 0
    while place < len(text):
        if not (option := _OPTION.match(text, place)):
            raise ValueError(
                'Its options are malformed. Write them as in namespaces="qxflow",valid-after="20260101", '
                "with quotes and without spaces. The others are valid-before and cert-authority."
            )
        if name := (option[1] or "").lower():
            if name in values:
                raise ValueError(f"It has {name} twice. Keep one.")
            values[name] = option[2][1:-1].replace('\\"', '"')
        elif option[0] != ",":
            values["cert-authority"] = ""
        place = option.end()
    return values


def _seconds(text: str) -> float:
    """Local standard time, unless it ends in Z or UTC."""
    if parts := _TIME.fullmatch(text):
        year, month, day, hour, minute, second = (int(part or 0) for part in parts.groups()[:6])
        if year >= 1969 and 1 <= month <= 12 and 1 <= day <= 31 and hour < 24 and minute < 60 and second < 62:
            fields = (year, month, day, hour, minute, second, 0, 0, 0)
            with suppress(OverflowError):
                if (seconds := calendar.timegm(fields) if parts[7] else time.mktime(fields)) > 0:
                    return seconds
    raise ValueError(
        "A time must be after 1970, as YYYYMMDD, YYYYMMDDHHMM or YYYYMMDDHHMMSS, with Z for UTC."
    )


def _fits(name: str, patterns: str) -> bool:
    """Whether one of the patterns matches, and none that begins with "!" does."""
    wanted = (pattern for pattern in patterns.split(",") if not pattern.startswith("!"))
    return not _excluded(name, patterns) and any(_matches(name, pattern) for pattern in wanted)


def _excluded(name: str, patterns: str) -> bool:
    return any(_matches(name, pattern[1:]) for pattern in patterns.split(",") if pattern.startswith("!"))


def _matches(name: str, pattern: str) -> bool:
    """Only * and ? are special, and ? stands for one byte."""
    return fnmatchcase(name.encode(errors="replace"), pattern.replace("[", "[[]").encode(errors="replace"))
