"""The command that opens the review desk."""

import os
import re
import secrets
import sys
from typing import Annotated

from typer import Option

from qxflow._errors import StudyError
from qxflow.cli import output
from qxflow.cli.options import KeyFile, StorePath, load_key

_SECRET, _SHORTEST_SECRET = "QXFLOW_DESK_SECRET", 16


def desk(
    port: Annotated[int | None, Option(min=0, max=65535, help="Default: 4300 if free.")] = None,
    user_header: Annotated[
        str | None,
        Option(metavar="NAME", help="For a team: the header in which the login proxy names the person."),
    ] = None,
    key: KeyFile = None,
    host: Annotated[
        str, Option(metavar="ADDRESS", help="With --user-header: the address to listen on.")
    ] = "127.0.0.1",
    allowed: Annotated[
        list[str] | None,
        Option("--allow-host", metavar="NAME", help="A host name under which the proxy asks. Repeatable."),
    ] = None,
    store: StorePath = None,
) -> None:
    """Review, approve and reject a store's runs in a browser.

    For a team, the proxy must send the value of QXFLOW_DESK_SECRET in the header X-Qxflow-Secret.

    Example: qxflow desk
    """
    from qxflow.desk.access import LOOPBACK, SECRET_HEADER, Access
    from qxflow.desk.app import listen, serve
    from qxflow.desk.views import Desk
    from qxflow.store.runs import Store

    secret = os.environ.get(_SECRET, "").strip() if user_header is not None else secrets.token_urlsafe(24)
    if user_header is not None and not re.fullmatch(r"[\w-]+", user_header, re.ASCII):
        raise StudyError("--user-header takes a header's name, such as X-Forwarded-Email.")
    if len(secret) < _SHORTEST_SECRET or not secret.isascii():
        raise StudyError(
            f"--user-header is believed only together with a secret. Set {_SECRET} to {_SHORTEST_SECRET} or "
            f"more random letters and digits, and have the proxy send it in the header {SECRET_HEADER}."
        )
    if host not in LOOPBACK and not user_header:
        raise StudyError(
            f"--host {host} would open the desk to other machines. That needs a login proxy, and "
            "--user-header."
        )
    place = Store(store)
    if not place.ledger.read()[0]:
        output.say(f"There are no runs in {place.address} yet. To see another store, add --store.", "yellow")
    names = (re.sub(r"^\w+://|:\d+/?$|/$", "", name).lower() for name in allowed or ())
    access = Access(secret, (*LOOPBACK, *names), user_header)
    pages, listener = Desk(place, access, load_key(key)), listen(host, port)
    url = f"http://{f'[{host}]' if ':' in host else host}:{listener.getsockname()[1]}/"
    output.say(
        f"The desk listens for its proxy at {url}"
        if user_header
        else f"Open the desk at {url}?secret={secret}"
    )
    output.say(
        "Stop it with Ctrl-C."
        if user_header
        else "Whoever has that link acts as you. Stop the desk with Ctrl-C."
    )
    sys.stdout.flush()
    serve(pages, listener)
