"""The desk's routes, each behind the same guard, and its server."""

import logging
import socket
from collections.abc import Awaitable, Callable
from functools import cache
from html import escape
from urllib.parse import parse_qsl

import uvicorn
from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.requests import Request
from starlette.responses import HTMLResponse, RedirectResponse, Response
from starlette.routing import Route

from qxflow._errors import QxflowError, StudyError
from qxflow.desk.access import Access, RefusedError
from qxflow.desk.views import Desk, Visit
from qxflow.reports.page import plotly_path, templates

View = Callable[[Visit], Response]
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self' 'unsafe-inline'; "
    "img-src data: blob:; form-action 'self'; base-uri 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cache-Control": "no-store",
}
_BARE_PAGE = '<!doctype html><html lang="en"><meta charset="utf-8"><title>qxflow desk</title><p>'
_LARGEST_FORM, _USUAL_PORT = 64_000, 4300


def application(desk: Desk) -> Starlette:
    def missing(_: Visit) -> Response:
        raise RefusedError(404, "The desk has no such page.")

    views: dict[str, View] = {
        "/": desk.first,
        "/runs": desk.runs,
        "/runs/{run_id}": desk.run,
        "/runs/{run_id}/report": desk.report,
        "/runs/{run_id}/files/{name:path}": desk.stored_file,
        "/runs/{run_id}/{name}": desk.made_file,
        "/study": desk.study,
        "/compare": desk.compare,
        "/diff": desk.diff,
        "/ledger": desk.ledger,
        "/history": desk.history,
        "/verify": desk.verify,
        "/static/{name}": _static,
        "/{anything:path}": missing,
    }
    deciding = Route("/runs/{run_id}/decision", _guarded(desk, desk.decide), methods=["POST"])
    return Starlette(routes=[deciding, *(Route(path, _guarded(desk, view)) for path, view in views.items())])


def _guarded(desk: Desk, view: View) -> Callable[[Request], Awaitable[Response]]:
    def answer(visit: Visit) -> Response:
        try:
            return view(visit)
        except RefusedError as refusal:
            return desk.failure(visit, refusal.status, str(refusal))
        except QxflowError as error:
            return desk.failure(visit, 400 if isinstance(error, StudyError) else 503, str(error))

    async def endpoint(request: Request) -> Response:
        try:
            desk.access.require_known_host(request)
            if desk.access.has_link(request):
                response = _welcome(desk.access, request)
            else:
                response = await run_in_threadpool(answer, await _visit(desk.access, request))
        except RefusedError as refusal:
            response = HTMLResponse(_BARE_PAGE + escape(str(refusal)), refusal.status)
        for name, value in _HEADERS.items():
            # A sandbox and an opener policy do not go together: the browser would show an error.
            if not (
                name.endswith("Opener-Policy") and "sandbox" in response.headers["Content-Security-Policy"]
            ):
                response.headers.setdefault(name, value)
        return response

    return endpoint


def _welcome(access: Access, request: Request) -> Response:
    """Swap the link's secret for a cookie, so that no page has it in its address."""
    response = RedirectResponse("/", 303)
    response.set_cookie(access.cookie_name(request), access.token("cookie"), httponly=True, samesite="lax")
    return response


async def _visit(access: Access, request: Request) -> Visit:
    person = access.person(request)
    if request.method != "POST":
        return Visit(person, dict(request.query_params), request.path_params)
    body = b""
    async for part in request.stream():
        if len(body := body + part) > _LARGEST_FORM:
            raise RefusedError(
                413, "The reason is too long, and nothing was recorded. Go back, and shorten it."
            )
    fields = dict(parse_qsl(body.decode(errors="replace")))
    access.require_own_form(request, person, fields.get("token", ""))
    return Visit(person, fields, request.path_params)


def _static(visit: Visit) -> Response:
    if (name := visit.place["name"]) not in ("page.css", "desk.css", "page.js", "plotly.js"):
        raise RefusedError(404, "The desk has no such file.")
    kind = "text/css" if name.endswith(".css") else "text/javascript"
    return Response(_asset(name), media_type=kind, headers={"Cache-Control": "private, max-age=600"})


@cache
def _asset(name: str) -> bytes:
    if name == "plotly.js":
        return plotly_path().read_bytes()
    return templates("qxflow.desk").get_template(name).render().encode()


def listen(host: str, port: int | None) -> socket.socket:
    """Take the port that is named. Without one take the usual port, or else any that is free."""
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server((host, _USUAL_PORT if port is None else port), family=family)
    except OSError as error:
        if port is None:
            return listen(host, 0)
        raise StudyError(
            f"The desk cannot listen on {host}, port {port}: {error.strerror}. Choose another --port."
        ) from None


def serve(desk: Desk, listener: socket.socket) -> None:
    """Answer until the process is stopped. No request is logged, as the first has the secret in it."""
    settings = uvicorn.Config(
        application(desk),
        access_log=False,
        log_level=logging.WARNING,
        proxy_headers=False,
        server_header=False,
        lifespan="off",
        ws="none",
    )
    uvicorn.Server(settings).run([listener])
