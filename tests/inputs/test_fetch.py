"""The HMD login protocol, against a stand-in server on loopback."""

import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import parse_qs

import pytest

import qxflow
from tests.helpers import said, study

PASSWORD = "correct horse"
PAGE = b'<!DOCTYPE html><form><input value="t0ken" type="hidden" name="__RequestVerificationToken"></form>'


class Site(BaseHTTPRequestHandler):
    def send(self, status, body=b"", **headers):
        self.send_response(status)
        for name, value in headers.items():
            self.send_header(name.replace("_", "-"), value)
        self.end_headers()
        self.wfile.write(body)

    def do_GET(self):
        if self.path.startswith("/Account/Login"):
            return self.send(200, PAGE, Set_Cookie="form=1; Path=/")
        if "member=1" not in self.headers.get("Cookie", ""):
            return self.send(302, Location="/Account/Login?ReturnUrl=x")
        if self.server.failures:
            self.server.failures -= 1
            return self.send(503)
        code, _, item = self.path.removeprefix("/File/GetDocument/hmd.v6/").split("/")
        file = self.server.folder / f"{code}.{item}"
        return self.send(200, self.server.change(file.read_bytes())) if file.exists() else self.send(404)

    def do_POST(self):
        form = parse_qs(self.rfile.read(int(self.headers["Content-Length"])).decode())
        valid = (form["Password"], form["__RequestVerificationToken"], self.headers["Cookie"]) == (
            [PASSWORD],
            ["t0ken"],
            "form=1",
        )
        return (
            self.send(200, b"<html>Logout</html>", Set_Cookie="member=1; Path=/")
            if valid
            else self.send(200, PAGE)
        )

    def log_message(self, *_):
        pass


@pytest.fixture
def site(synthetic, monkeypatch):
    with HTTPServer(("127.0.0.1", 0), Site) as server:
        server.folder, server.failures, server.change = synthetic, 0, bytes
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        monkeypatch.setenv("QXFLOW_HMD_URL", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("HMD_USERNAME", "actuary@example.org")
        monkeypatch.setenv("HMD_PASSWORD", PASSWORD)
        monkeypatch.setattr("qxflow.sources.hmd_download._PAUSES", (0.01, 0.02))
        yield server
        server.shutdown()


def test_vintages_are_kept_side_by_side_and_retries_ride_out_failures(site, command, tmp_path, synthetic):
    site.failures = 2
    assert command("fetch", "SYN_ISLE", "--json").json[0]["new"]
    assert not command("fetch", "SYN_ISLE", "--json").json[0]["new"]
    site.change = lambda content: content.replace(b"Synthetic data", b"Synthetic data, revised")
    command("fetch", "SYN_ISLE")
    first, second = sorted((tmp_path / "hmd").iterdir())
    assert second.name == f"{first.name}-2"
    assert (first / "SYN_ISLE.Deaths_1x1.txt").read_bytes() == (
        synthetic / "SYN_ISLE.Deaths_1x1.txt"
    ).read_bytes()


@pytest.mark.parametrize(
    ("fault", "code", "words"),
    [
        ("password", 2, "login failed"),
        ("code", 2, "Check the code"),
        ("down", 1, "3 tries"),
        ("cut", 2, "cut short"),
        ("plain http", 2, "https"),
    ],
)
def test_a_failed_download_saves_nothing(fault, code, words, site, command, tmp_path, monkeypatch):
    if fault == "password":
        monkeypatch.setenv("HMD_PASSWORD", "wrong horse")
    if fault == "plain http":
        monkeypatch.setenv("QXFLOW_HMD_URL", "http://not-this-machine.invalid")
    site.failures, site.change = (
        9 * (fault == "down"),
        (lambda content: content[:5000]) if fault == "cut" else bytes,
    )
    finished = command("fetch", "SYN_ISLE", *["NOWHERE"] * (fault == "code"), expect=code)
    assert (
        words in finished.err and "horse" not in finished.err + finished.out and not list(tmp_path.iterdir())
    )


@pytest.mark.slow
def test_a_study_downloads_with_a_prefect_secret_and_the_password_is_stored_nowhere(
    site, cli, tmp_path, monkeypatch
):
    from prefect.blocks.system import Secret

    Secret(value={"username": "actuary@example.org", "password": PASSWORD}).save("hmd-login", overwrite=True)
    monkeypatch.delenv("HMD_PASSWORD")
    given = study([{"hmd": ["SYN_WEST"], "secret": "hmd-login"}])
    assert qxflow.run(given).status == "complete"
    assert not any(b"horse" in path.read_bytes() for path in tmp_path.rglob("*") if path.is_file())
    assert said(qxflow.project(given), "no HMD login", "not looked for")
    assert cli("rerun", "latest", "--json").json["identical"]
