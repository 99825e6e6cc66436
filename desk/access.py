"""Who is there: whoever holds the link on one's own machine, or whom the company's login proxy names."""

import hmac
from dataclasses import dataclass
from typing import Literal
from urllib.parse import urlsplit

from starlette.requests import Request

from qxflow.store.files import user

SECRET_HEADER = "X-Qxflow-Secret"
LOOPBACK = ("127.0.0.1", "localhost", "::1")
_LONGEST_NAME = 200


class RefusedError(Exception):
    """A request gets this status and sentence, and nothing of the store."""

    def __init__(self, status: int, text: str) -> None:
        super().__init__(text)
        self.status = status


@dataclass(frozen=True)
class Access:
    """`hosts` are the names that the desk answers to. With a `user_header`, the proxy sends the `secret`."""

    secret: str
    hosts: tuple[str, ...] = LOOPBACK
    user_header: str | None = None

    @property
    def known_by(self) -> Literal["login", "proxy"]:
        return "proxy" if self.user_header else "login"

    def token(self, *purpose: str) -> str:
        """Derive a value that only the secret's holder can make, and that does not give the secret away."""
        return hmac.digest(self.secret.encode(), repr(purpose).encode(), "sha256").hex()

    def cookie_name(self, request: Request) -> str:
        """Browsers share cookies among ports, and two desks may be open at once."""
        return f"qxflow-desk-{(request.scope.get('server') or ('', 0))[1]}"

    def require_known_host(self, request: Request) -> None:
        """A foreign name that resolves to this machine would let its site read the pages."""
        try:
            name = urlsplit(f"//{request.headers.get('host', '')}").hostname
        except ValueError:
            name = None
        if name not in self.hosts:
            raise RefusedError(
                400, "The desk does not answer to this host name. If it should, start it with --allow-host."
            )

    def has_link(self, request: Request) -> bool:
        return not self.user_header and same(request.query_params.get("secret", ""), self.secret)

    def person(self, request: Request) -> str:
        """Name whoever made the request, or refuse it."""
        if not self.user_header:
            if not same(request.cookies.get(self.cookie_name(request), ""), self.token("cookie")):
                raise RefusedError(
                    403, "Open the link that qxflow desk printed. Each start prints a new one."
                )
            return user()
        secrets, names = (request.headers.getlist(name) for name in (SECRET_HEADER, self.user_header))
        if not (len(secrets) == 1 and same(secrets[0], self.secret)):
            raise RefusedError(403, "The desk is open only through your company's login proxy.")
        # A proxy that adds to a visitor's own header, in place of replacing it, gives two names.
        name = names[0].encode("latin-1").decode(errors="replace").strip() if len(names) == 1 else ""
        if not (0 < len(name) <= _LONGEST_NAME and name.isprintable()) or "," in name:
            raise RefusedError(403, "The login proxy did not name exactly one person. Log in again.")
        return name

    def require_own_form(self, request: Request, person: str, token: str) -> None:
        """Refuse a form that another site made the browser send."""
        site, origin = request.headers.get("sec-fetch-site"), request.headers.get("origin")
        # A proxy may rewrite the host, so the browser's own word counts first.
        is_own = (
            site == "same-origin"
            if site
            else not origin or origin.partition("://")[2] == request.headers["host"]
        )
        if not (is_own and same(token, self.token("form", person))):
            raise RefusedError(
                403,
                "This form did not come from the desk as it now runs. Nothing was recorded. Open the run "
                "again.",
            )


def same(text: str, secret: str) -> bool:
    return hmac.compare_digest(text.encode(errors="replace"), secret.encode(errors="replace"))
