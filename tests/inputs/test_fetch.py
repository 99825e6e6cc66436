"""The HMD login protocol, against a stand-in server on loopback."""

import os
import ssl
import threading
from datetime import UTC, date, datetime, timedelta
from http.server import BaseHTTPRequestHandler, HTTPServer
from ipaddress import ip_address
from urllib.parse import parse_qs
from urllib.request import getproxies_environment

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

import qxflow
from qxflow.sources import proxies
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
        ("maintenance", 1, "maintenance"),
        ("plain http", 2, "https"),
    ],
)
def test_a_failed_download_saves_nothing(fault, code, words, site, command, tmp_path, monkeypatch):
    if fault == "password":
        monkeypatch.setenv("HMD_PASSWORD", "wrong horse")
    if fault == "plain http":
        monkeypatch.setenv("QXFLOW_HMD_URL", "http://not-this-machine.invalid")
    changes = {"cut": lambda content: content[:5000], "maintenance": lambda _: b"<html>Back soon</html>"}
    site.failures, site.change = 9 * (fault == "down"), changes.get(fault, bytes)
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


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_download_that_has_stalled_is_a_warning_even_if_nothing_changed(site, cli, tmp_path):
    path = tmp_path / "study.toml"
    path.write_text('name = "test"\n[data]\nsources = [{ hmd = ["SYN_WEST"] }]\n[projection]\npaths = 0')
    assert "no new year" not in cli("run", path).out
    (vintage,) = (tmp_path / "hmd").iterdir()
    vintage.rename(vintage.with_name(str(date.today() - timedelta(days=560))))
    result = cli("run", path, "--if-changed", "--json").json
    assert result["status"] == "unchanged" and "no new year for over 18 months" in result["warnings"][0]
    site.change = lambda content: content.replace(b"Synthetic data", b"Synthetic data, revised")
    assert said(qxflow.project(path), "no new year", "2024")
    site.change = lambda content: content.replace(b" 2024 ", b" 2025 ")
    assert not said(qxflow.project(study([{"hmd": ["SYN_WEST"]}], data__years=[1990, 2019])), "no new year")


def test_a_companys_certificate_authority(site, command, tmp_path, monkeypatch):
    key, name = (
        ec.generate_private_key(ec.SECP256R1()),
        x509.Name.from_rfc4514_string("CN=A synthetic company"),
    )
    today = datetime.now(UTC)
    certificate = (
        x509.CertificateBuilder(name, name, key.public_key(), 1, today - timedelta(1), today + timedelta(1))
        .add_extension(x509.SubjectAlternativeName([x509.IPAddress(ip_address("127.0.0.1"))]), False)
        .sign(key, hashes.SHA256())
    )
    (tmp_path / "company.pem").write_bytes(certificate.public_bytes(Encoding.PEM))
    (tmp_path / "key.pem").write_bytes(key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()))
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain("company.pem", "key.pem")
    greetings, plain = [], site.get_request

    def secured():
        connection, address = plain()
        greetings.append(address)
        return context.wrap_socket(connection, server_side=True), address

    site.get_request = secured
    monkeypatch.setenv("QXFLOW_HMD_URL", f"https://127.0.0.1:{site.server_port}")
    assert "SSL_CERT_FILE" in command("fetch", "SYN_ISLE", expect=2).err and len(greetings) == 1
    monkeypatch.setenv("SSL_CERT_FILE", "company.pem")
    command("fetch", "SYN_ISLE")


def test_the_systems_proxy_is_still_known_while_prefect_goes_without(monkeypatch):
    """As on Windows and macOS, where any proxy variable hides the system's settings."""
    for name in [name for name in os.environ if name.lower().endswith("_proxy") or name == proxies._KEPT]:
        monkeypatch.delenv(name)
    system = {"https": "127.0.0.1:3128"}
    monkeypatch.setattr(proxies, "getproxies", lambda: getproxies_environment() or dict(system))
    with proxies.without_proxies():
        assert proxies.proxy_for("https", "example.org") == "http://127.0.0.1:3128"
        assert proxies.proxy_for("https", "127.0.0.1") is None
    assert not getproxies_environment()
