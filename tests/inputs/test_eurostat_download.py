"""Eurostat's protocol, against a stand-in server on loopback that serves synthetic tables."""

import gzip
import threading
from http.server import HTTPServer

import numpy as np
import pytest

from tests.helpers import lee_carter_world, project, saved
from tests.inputs import test_fetch
from tests.inputs.test_forms import eurostat

QUEUED = b"<ns0:syncResponse><queued><id>t-1</id><status>SUBMITTED</status></queued></ns0:syncResponse>"
FAULT = (
    b"<S:Fault><faultcode>150</faultcode><faultstring>INVALID_QUERY_DIMENSION_VALUE</faultstring></S:Fault>"
)


class Site(test_fetch.Site):
    def do_GET(self):
        server = self.server
        if "/async/status/t-1" in self.path:
            return self.send(
                200, b"<status><key>t-1</key><ns1:status>%s</ns1:status></status>" % server.states.pop(0)
            )
        if "/sdmx/2.1/data/" in self.path:
            server.table, key = self.path.partition("?")[0].split("/")[-2:]
            if key != "A.NR...BE":
                return self.send(400, FAULT)
            if server.states:
                return self.send(200, QUEUED)
        return self.send(*server.change(gzip.compress(server.tables[server.table])))


@pytest.fixture
def site(tmp_path_factory, monkeypatch):
    folder = tmp_path_factory.mktemp("site")
    values = {
        "demo_magec": lambda age, _: round(1e5 * np.exp(-11 + 0.095 * age)) + 1,
        "demo_pjan": lambda *_: 100_000,
    }
    with HTTPServer(("127.0.0.1", 0), Site) as server:
        server.tables = {
            name: eurostat(folder, name, [2015, 2016], value, "tsv").read_bytes()
            for name, value in values.items()
        }
        server.states, server.change = [], lambda body: (200, body)
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        monkeypatch.setenv("QXFLOW_EUROSTAT_URL", f"http://127.0.0.1:{server.server_port}/api")
        monkeypatch.setattr("qxflow.sources.eurostat_download._PAUSES", (0.01,))
        monkeypatch.setattr("qxflow.sources.eurostat_download._WAITS", (0.01,) * 3)
        yield server
        server.shutdown()


def test_queued_and_direct_replies_give_one_vintage(site, command, tmp_path):
    site.states = [b"EXPIRED", b"PROCESSING", b"AVAILABLE"]
    assert command("fetch", "BE", "--json").json[0]["new"] and not site.states
    assert not command("fetch", "BE", "--json").json[0]["new"]
    (vintage,) = (tmp_path / "eurostat").iterdir()
    assert (vintage / "BE.demo_pjan.tsv").read_bytes() == site.tables["demo_pjan"]


def test_a_study_gets_its_newest_year_from_eurostat(site, tmp_path):
    earlier = saved(lee_carter_world(["BEL"], ["male", "female"]), tmp_path)
    source = {"eurostat": ["BE"], "path": tmp_path / "eurostat", "top_up": True}
    data = project([earlier, source], data__populations=["BEL"], data__ages=[60, 90]).table("data")
    assert set(data.exposure[data.year == 2015]) == {100_000}


@pytest.mark.parametrize(
    ("code", "states", "change", "exit_code", "message"),
    [
        ("XX", [], None, 2, "has no demo_magec for XX"),
        ("BE", [b"ERROR"], None, 1, "gave up"),
        ("BE", [b"UNKNOWN_REQUEST"], None, 1, "gave up"),
        ("BE", [b"PROCESSING"] * 9, None, 1, "did not deliver"),
        ("BE", [b"EXPIRED"] * 9, None, 1, "expire"),
        ("BE", [], lambda body: (200, body[:-20]), 1, "cut short"),
        ("BE", [], lambda _: (200, b"<html>Maintenance</html>"), 1, "no table"),
        ("BE", [], lambda _: (413, b""), 2, "too large"),
        ("BE", [], lambda _: (503, b""), 1, "status 503"),
    ],
)
def test_a_fault_is_explained_and_nothing_is_saved(
    site, command, tmp_path, code, states, change, exit_code, message
):
    site.states, site.change = list(states), change or site.change
    assert message in " ".join(command("fetch", code, expect=exit_code).err.split())
    assert not (tmp_path / "eurostat").exists()
