"""A busy site says when to come back. The pauses are recorded, not taken."""

import threading
from datetime import UTC, datetime, timedelta
from email.utils import format_datetime
from http.server import BaseHTTPRequestHandler, HTTPServer
from types import SimpleNamespace

import httpx
import pytest

from qxflow._errors import PassingError, QxflowError
from qxflow.sources import web

SITE_TIME = "Tue, 03 Mar 2020 10:00:00 GMT"


class Busy(BaseHTTPRequestHandler):
    def do_GET(self):
        status, headers = self.server.replies.pop(0)
        self.send_response_only(status)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()


@pytest.fixture
def site(monkeypatch):
    with HTTPServer(("127.0.0.1", 0), Busy) as server:
        server.pauses, server.said = [], []
        monkeypatch.setattr(web, "time", SimpleNamespace(sleep=server.pauses.append))
        monkeypatch.setattr(web.log, "warning", lambda text, *values: server.said.append(text % values))
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}"
        with httpx.Client(base_url=url, trust_env=False, verify=False) as server.client:
            yield server
        server.shutdown()


@pytest.mark.parametrize(
    ("status", "asked", "pause"),
    [
        (429, "7", 7),
        (503, "300", 300),
        (503, "Tue, 03 Mar 2020 10:01:30 GMT", 90),
        (429, "Tuesday, 03-Mar-20 10:00:20 GMT", 20),
        (429, "Tue Mar  3 10:00:05 2020", 5),
        (429, "Tue, 03 Mar 2020 09:00:00 GMT", 0.5),
        *((503, unclear, 0.5) for unclear in ("0", "-5", "soon", "nan", "")),
    ],
)
def test_the_pause_is_as_long_as_the_site_asks(status, asked, pause, site):
    site.replies = [(status, {"Retry-After": asked, "Date": SITE_TIME}), (500, {}), (200, {})]
    assert web.request(site.client, "/table", (0.5, 1.0)) == (200, b"")
    assert site.pauses == [pause, 1.0]
    assert [f"in {pause} seconds" in text for text in site.said] == ([True] if pause > 0.5 else [])


@pytest.mark.parametrize(
    "asked", ["301", format_datetime(datetime.now(UTC) + timedelta(days=9), True)], ids=len
)
def test_a_longer_wait_than_the_cap_is_said_and_not_cut_short(asked, site):
    site.replies = [(429, {"Retry-After": asked}), (200, {})]
    with pytest.raises(QxflowError, match=r"asks for a wait of [\d,]+ seconds.*waits 300 at most") as raised:
        web.request(site.client, "/table", (0.5,))
    assert not isinstance(raised.value, PassingError)  # or the task would try again too soon
    assert not site.pauses and len(site.replies) == 1
