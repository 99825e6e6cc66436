"""Real servers on loopback, with made-up logins: MinIO, Azurite and PostgreSQL, and a relay that breaks."""

import base64
import hmac
import http.client
import os
import secrets
import shutil
import socket
import subprocess
import tempfile
import threading
from contextlib import contextmanager, suppress
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import httpx
import pytest

from tests.system.processes import free_port, started, until

BUCKET = "mortality"
DATABASE_PASSWORD = "hush-of-the-database"


def program(name):
    """Debian keeps PostgreSQL's programs and nginx off the PATH."""
    folders = [os.environ["PATH"], "/usr/sbin", *map(str, Path("/usr/lib/postgresql").glob("*/bin"))]
    return shutil.which(name, path=os.pathsep.join(folders)) or pytest.skip(f"needs {name} on the PATH")


def answers(url):
    with suppress(httpx.TransportError):
        return httpx.get(url, trust_env=False, verify=False).status_code < 500
    return False


@contextmanager
def minio(folder):
    """Yield the variables that point at a new S3 server, which has one bucket."""
    port, user, password = free_port(), "made-up", "hush-of-the-bucket"
    (folder / "objects" / BUCKET).mkdir(parents=True)
    words = [program("minio"), "server", "--quiet", "--address", f"127.0.0.1:{port}", "--certs-dir", "certs"]
    settings = {"MINIO_ROOT_USER": user, "MINIO_ROOT_PASSWORD": password}
    settings |= dict.fromkeys(["MINIO_BROWSER", "MINIO_UPDATE"], "off")
    with started([*words, "objects"], folder, settings) as server:
        until(lambda: answers(f"http://127.0.0.1:{port}/minio/health/cluster"), server)
        yield {
            "AWS_ENDPOINT_URL": f"http://127.0.0.1:{port}",
            "AWS_ACCESS_KEY_ID": user,
            "AWS_SECRET_ACCESS_KEY": password,
            "AWS_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
        }


@pytest.fixture(scope="session")
def s3_server(tmp_path_factory):
    with minio(tmp_path_factory.mktemp("minio")) as variables:
        yield variables


@pytest.fixture(scope="session")
def azure_server(tmp_path_factory):
    port, account, key = free_port(), "madeup", b"hush-of-the-account"
    words = [program("azurite-blob"), "--blobHost", "127.0.0.1", "--blobPort", port, "--silent"]
    words += ["--inMemoryPersistence", "--skipApiVersionCheck", "--disableTelemetry"]
    endpoint, written_key = f"http://127.0.0.1:{port}/{account}", base64.b64encode(key).decode()
    with started(
        words, tmp_path_factory.mktemp("azurite"), {"AZURITE_ACCOUNTS": f"{account}:{written_key}"}
    ) as server:
        until(lambda: answers(endpoint), server)
        headers = {"x-ms-date": formatdate(usegmt=True), "x-ms-version": "2021-08-06"}
        lines = ["PUT", *[""] * 11, *(f"{name}:{value}" for name, value in headers.items())]
        text = "\n".join([*lines, f"/{account}/{account}/{BUCKET}", "restype:container"])
        signature = base64.b64encode(hmac.digest(key, text.encode(), "sha256")).decode()
        headers["Authorization"] = f"SharedKey {account}:{signature}"
        url = f"{endpoint}/{BUCKET}?restype=container"
        httpx.put(url, headers=headers, trust_env=False, verify=False).raise_for_status()
        yield {
            "AZURE_STORAGE_CONNECTION_STRING": f"AccountName={account};AccountKey={written_key};"
            f"BlobEndpoint={endpoint}"
        }


@pytest.fixture
def new_place(request, monkeypatch, tmp_path):
    """Give a function that names an empty "folder", or a place in an "s3" or "az" bucket."""

    def make(kind):
        if kind == "folder":
            return str(tmp_path / secrets.token_hex(4))
        for name, value in request.getfixturevalue({"s3": "s3_server", "az": "azure_server"}[kind]).items():
            if name not in os.environ:  # a relay may stand in front of the server
                monkeypatch.setenv(name, value)
        return f"{kind}://{BUCKET}/{secrets.token_hex(4)}"

    return make


@pytest.fixture(scope="session")
def postgres():
    """Give a function that makes a database, and gives its URL."""
    with tempfile.TemporaryDirectory() as name:
        folder, port = Path(name), free_port()
        (folder / "password").write_text(DATABASE_PASSWORD)
        as_user = []
        if os.geteuid() == 0:  # PostgreSQL refuses to run as root
            shutil.chown(folder, "nobody")
            as_user = ["setpriv", "--reuid=nobody", "--regid=nogroup", "--clear-groups"]
        make = [program("initdb"), "-D", "data", "-U", "actuary", "--pwfile", "password", "-A", "password"]
        subprocess.run(
            [*as_user, *make, "--no-sync", "-E", "UTF8"], cwd=folder, check=True, capture_output=True
        )
        words = [*as_user, program("postgres"), "-D", "data", "-h", "127.0.0.1", "-p", port, "-k", "", "-F"]
        with started(words, folder) as server:
            until(lambda: "ready to accept connections" in server.output(), server)

            def database():
                import psycopg

                name, place = f"made_{secrets.token_hex(4)}", f"actuary:{DATABASE_PASSWORD}@127.0.0.1:{port}"
                with psycopg.connect(f"postgresql://{place}/postgres", autocommit=True) as connection:
                    connection.execute(f"create database {name}")
                return f"postgresql+psycopg://{place}/{name}"

            yield database


class _Relay(BaseHTTPRequestHandler):
    def relay(self):
        server, body = self.server, self.rfile.read(int(self.headers.get("Content-Length", 0)))
        with server.counting:
            server.requests.append((self.command, self.path))
            is_chosen = self.command == "PUT" and server.writes() == server.at_write
        if is_chosen:
            server.before()
        if not server.is_dead:
            link = http.client.HTTPConnection(server.target)
            headers = {name: value for name, value in self.headers.items()}  # noqa: C416 (it is no mapping)
            link.request(self.command, self.path, body, headers)
            answer = link.getresponse()
            status, content = server.rewritten(answer.status), answer.read()
            link.close()
        if is_chosen:
            server.after()
        if is_chosen or server.is_dead:
            self.connection.shutdown(socket.SHUT_RDWR)
            return
        self.send_response_only(status)
        for name, value in answer.getheaders():
            if name.lower() not in ("transfer-encoding", "connection"):
                self.send_header(name, value)
        if status != answer.status:
            self.send_header("ETag", '"made-up"')
        self.end_headers()
        self.wfile.write(content)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = relay

    def log_message(self, *_):
        pass


class Relay(ThreadingHTTPServer):
    """It counts the requests to a server. The reply to write number `at_write` is lost.

    `before` and `after` are called around that write. While it `is_dead`, nothing gets through.
    """

    request_queue_size = 64

    def __init__(self, target):
        super().__init__(("127.0.0.1", 0), _Relay)
        self.target, self.counting = target.removeprefix("http://"), threading.Lock()
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.reset()

    def reset(self, at_write=None):
        self.requests, self.at_write, self.is_dead = [], at_write, False
        self.before = self.after = lambda: None
        self.rewritten = lambda status: status

    def writes(self):
        return sum(method == "PUT" for method, _ in self.requests)

    def handle_error(self, *_):
        """A killed client leaves broken connections."""

    @classmethod
    @contextmanager
    def before_server(cls, target):
        with cls(target) as relay:
            threading.Thread(target=relay.serve_forever, args=[0.01], daemon=True).start()
            yield relay
            relay.shutdown()


@pytest.fixture
def relay(s3_server, monkeypatch):
    with Relay.before_server(s3_server["AWS_ENDPOINT_URL"]) as running:
        monkeypatch.setenv("AWS_ENDPOINT_URL", running.url)
        yield running
