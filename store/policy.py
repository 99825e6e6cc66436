"""A store's policy: who may approve, how many must, and that a run's maker is not one of them."""

import base64
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from math import inf
from typing import Any

from qxflow.store import ssh
from qxflow.store.ledger import Entry
from qxflow.store.signers import Signer, Signers


@dataclass(frozen=True)
class Policy:
    """`entry` is the ledger line that set it, which is empty until it is written."""

    signers: Signers
    approvals: int
    entry: Entry

    @classmethod
    def of_line(cls, entry: Entry) -> "Policy":
        listed = tuple(
            Signer(
                str(line["names"]),
                base64.b64decode(line["key"]),
                float(line.get("valid_after", -inf)),
                float(line.get("valid_before", inf)),
                line.get("desk"),
            )
            for line in entry["details"]["signers"]
        )
        return cls(Signers("the store's policy", listed), max(int(entry["details"]["approvals"]), 1), entry)

    def as_details(self) -> dict[str, Any]:
        """Give what its line holds. Times are in seconds since 1970, so they are the same in every zone."""
        lines = [
            {"names": line.names, "key": base64.b64encode(line.key).decode()}
            | {
                name: int(seconds)
                for name, seconds in (("valid_after", line.first), ("valid_before", line.last))
                if abs(seconds) != inf
            }
            | ({"desk": line.desk} if line.desk else {})
            for line in self.signers.listed
        ]
        return {"signers": lines, "approvals": self.approvals}

    def names_of(self, fingerprint: str, time: str | None = None) -> list[str]:
        """List a key's own names: at that time, or at any. A pattern is nobody's name."""
        second = time and int(datetime.fromisoformat(time).timestamp())
        return [
            name
            for line in self.signers.listed
            if ssh.key_fingerprint(line.key) == fingerprint
            and not line.desk
            and (not second or line.first <= second <= line.last)
            for name in line.plain_names()
        ]

    def admits(self, decision: Entry, time: str | None = None) -> bool:
        """Say whether a decision's key may speak in its name, when it was made or at another time."""
        key, time = decision.get("key", ""), time or decision["time"]
        if "desk" in decision and self.signers.desk_of(key, datetime.fromisoformat(time), decision["by"]):
            return True
        return decision["by"] in self.names_of(key, time)

    def people(self, time: str) -> int:
        """Count those who may approve at that time."""
        keys = dict.fromkeys(ssh.key_fingerprint(line.key) for line in self.signers.listed)
        valid = [{"key": key, "by": names[0]} for key in keys if (names := self.names_of(key, time))]
        desks = [line for line in self.signers.listed if line.desk]
        vouched = [
            {"key": ssh.key_fingerprint(line.key), "by": name, "desk": "proxy"}
            for line in desks
            for name in line.plain_names()
        ]
        return len(self.distinct(valid + [person for person in vouched if self.admits(person, time)]))

    def distinct(self, decisions: Sequence[Entry]) -> list[Entry]:
        """Keep the first decision of each person, who may have several keys or several names."""
        kept: list[Entry] = []
        for decision in decisions:
            if not any(self._names(decision) & self._names(other) for other in kept):
                kept.append(decision)
        return kept

    def _names(self, decision: Entry) -> set[str]:
        names = {name.casefold() for name in (decision["by"], *self.names_of(decision.get("key", "")))}
        if "desk" not in decision:
            return names
        # The desk knows a person by one name. Their own keys tell the others.
        of_people = (
            {*map(str.casefold, line.plain_names())} for line in self.signers.listed if not line.desk
        )
        return names.union(*(aliases for aliases in of_people if aliases & names))

    def is_maker(self, made: Entry, makers_names: set[str], decision: Entry) -> bool:
        """Say whether a decision is by a run's maker: the owner of its key, or else its login."""
        names = self._names(decision)
        if makers_names:
            return bool(names & set(map(str.casefold, makers_names)))
        # A key that the policy does not know says nothing against the name of the login.
        login = str(made.get("user", "")).casefold()
        named = any(login in (name, name.partition("@")[0]) for name in names)
        # Behind a proxy, a decision's login is that of the desk's own process.
        is_own_login = decision.get("desk") != "proxy"
        same_login = is_own_login and "key" not in made and login == str(decision["user"]).casefold()
        return named or same_login
