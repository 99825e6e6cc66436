"""The review desk, as a real server: in Chromium, behind nginx, and against requests that it must refuse."""

import base64
import hashlib
import html
import io
import re
import zipfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer
from threading import Thread

import httpx
import pytest

from qxflow.store.runs import Store
from tests.helpers import ROOT
from tests.servers import answers, program
from tests.system.processes import QXFLOW, free_port, listening_addresses, started, until
from tests.system.test_browser import chromium
from tests.team.stores import add_run, new_key, team

pytestmark = pytest.mark.slow
SECRET, HEADER = "made-up-secret-of-the-proxy", "X-Forwarded-User"
MARKUP = "</textarea><img src=x onerror=document.title='hit'><b>&amp;"
LAPTOP, PHONE = 1366, 375


@contextmanager
def desk(folder, *words):
    """Yield the address that a desk prints, and its process."""
    settings = {"QXFLOW_DESK_SECRET": SECRET, "LOGNAME": "reviewer", "COLUMNS": "200", "PREFECT_API_URL": ""}
    with started([*QXFLOW, "desk", *words], folder, settings) as process:
        yield until(lambda: re.search(r"http://\S+", process.output()), process)[0], process
        assert "Traceback" not in process.output()


def team_desk(folder, port=0):
    return desk(folder, "--port", port, "--user-header", HEADER, "--key", "desk")


def as_person(name):
    return {HEADER: f"{name}@example.org", "X-Qxflow-Secret": SECRET}


@pytest.fixture
def store(tmp_path, command):
    """Its policy lets Ann sign with her own key, and the desk vouch for Ann, Bob and Cat."""
    team(tmp_path, "ann")
    people = ",".join(f"{name}@example.org" for name in ("ann", "bob", "cat"))
    line = new_key(tmp_path, "desk", people, 'namespaces="qxflow,qxflow-desk"').replace("\n", " front-desk\n")
    (tmp_path / "signers").write_text((tmp_path / "signers").read_text() + line)
    command("policy", "--signers", "signers")
    return Store(tmp_path / "qxflow-store")


def decision_of(store, run):
    return Store(store.address).replay(store.ledger.read()[0]).runs[run]["decision"]


def page_of(browser, name, width=LAPTOP):
    viewport = {"width": width, "height": 768}
    page = browser.new_page(viewport=viewport, extra_http_headers=as_person(name) if name else None)
    page.set_default_timeout(90_000)
    return page


def decide(page, button, reason="As the committee decided"):
    page.get_by_label("Your reason").fill(reason)
    with page.expect_navigation() as navigation:
        page.get_by_role("button", name=button).click()
    return navigation.value.status


def form_of(client, run):
    fields = re.findall(r'name="(token|seen)" value="([^"]*)"', client.get(f"/runs/{run}").text)
    return {name: html.unescape(value) for name, value in fields} | {"act": "approve", "reason": "Sound"}


def client_of(url, headers=None):
    return httpx.Client(base_url=url, headers=headers, trust_env=False, verify=False, timeout=90)


def test_a_team_approves_rejects_and_is_told_why_it_may_not(store, tmp_path, command):
    first, second = add_run(store, key="ann"), add_run(store, key="ann")
    failed, hostile = add_run(store, "other", verdict="fail"), add_run(store, MARKUP)
    port = free_port()
    with chromium() as browser:
        ann, bob, guest = (page_of(browser, name) for name in ("ann", "bob", "guest"))
        cat = page_of(browser, "cat", PHONE)
        with team_desk(tmp_path, port) as (url, _):
            bob.goto(url)
            listed = bob.locator("main").inner_text()
            assert listed.index(first) < listed.index(second)
            for page, run, why in [
                (ann, first, "You made this run"),
                (cat, failed, "It failed its verdict"),
                (guest, first, "You may only read"),
            ]:
                page.goto(f"{url}runs/{run}")
                assert why in page.locator(".obstacle").inner_text()
                assert page.get_by_role("button", name="Approve").count() == 0
            assert guest.locator("#decision form").count() == 0
            assert decide(cat, "Reject", MARKUP) == 200 and decision_of(store, failed) == "rejected"
            assert MARKUP in cat.locator("#decision").inner_text()

            bob.get_by_role("link", name=first).first.click()
            cat.goto(f"{url}runs/{second}")

        # Both forms were opened before the restart, and Bob sends his by keyboard.
        with team_desk(tmp_path, port):
            for _ in range(80):
                bob.keyboard.press("Tab")
                if bob.evaluate("document.activeElement.id") == "reason":
                    break
            bob.keyboard.type("Within tolerance")
            bob.keyboard.press("Tab")
            with bob.expect_navigation():
                bob.keyboard.press("Enter")
            assert decision_of(store, first) == "in force"
            assert decide(cat, "Approve", "Kept words") == 409 and decision_of(store, second) is None
            assert f"Another run, {first}, was approved meanwhile" in cat.get_by_role("alert").inner_text()
            assert cat.get_by_label("Your reason").input_value() == "Kept words"

            bob.goto(f"{url}runs/{hostile}")
            assert decide(bob, "Approve", MARKUP) == 200
            bob.goto(url)
            study = bob.get_by_role("link", name=MARKUP).first.get_attribute("href")[1:]
            compare = f"compare?a={first}&b={hostile}"
            for path in ("", "runs", f"runs/{hostile}", study, compare, "ledger", "history"):
                for page, width in ((bob, LAPTOP), (cat, PHONE)):
                    assert page.goto(url + path).status == 200
                    assert MARKUP in page.locator("body").inner_text(), path
                    assert page.locator("img, main b").count() == 0 and page.title() != "hit"
                    assert page.evaluate("document.documentElement.scrollWidth") <= width, path

            cat.goto(f"{url}runs/{first}")
            assert decide(cat, "Withdraw the approval") == 200 and decision_of(store, first) == "withdrawn"

    verified = command("verify", "--signers", "signers").out
    assert "bob@example.org" in verified and "front-desk" in verified


def test_requests_that_are_not_a_reviewers_own_are_refused(store, tmp_path):
    run, other = add_run(store, "hidden-study"), add_run(store, "hidden-study")
    (tmp_path / "outside.txt").write_text("not in the store")
    with team_desk(tmp_path) as (url, process), client_of(url, as_person("bob")) as bob:
        assert listening_addresses(process) == {"127.0.0.1"}
        forged = [{}, {HEADER: "bob@example.org"}, as_person("bob") | {"X-Qxflow-Secret": "a guess"}]
        forged += [{"X-Qxflow-Secret": SECRET}, [*as_person("guest").items(), (HEADER, "bob@example.org")]]
        form, action = form_of(bob, run), f"/runs/{run}/decision"
        for headers in forged:
            with client_of(url, headers) as stranger:
                for path in ("/", f"/?secret={SECRET}", f"/runs/{run}/report", "/static/page.css", "/none"):
                    answer = stranger.get(path)
                    assert answer.status_code == 403 and "hidden" not in answer.text
                assert stranger.post(action, data=form).status_code == 403
        assert bob.get("/", headers={"Host": "elsewhere.example"}).status_code == 400
        for headers in ({"Origin": "http://elsewhere.example"}, {"Sec-Fetch-Site": "same-site"}):
            assert bob.post(action, data=form, headers=headers).status_code == 403
        assert bob.post(action, data=form | {"token": ""}).status_code == 403
        assert bob.post(action, data=form, headers=as_person("cat")).status_code == 403
        assert bob.post(action, data=form | {"reason": " "}).status_code == 409
        assert bob.post(f"/runs/{other}/decision", data=form).status_code == 409
        up = "..%2F..%2F..%2Foutside.txt"
        for path in (f"/runs/{run}/files/{up}", f"/runs/{run}/files/{tmp_path}/outside.txt", f"/static/{up}"):
            answer = bob.get(path)
            assert answer.status_code == 404 and "not in the store" not in answer.text
        assert decision_of(store, run) is decision_of(store, other) is None
        pack = zipfile.ZipFile(io.BytesIO(bob.get(f"/runs/{run}/pack.zip").content))
        assert any(name.endswith("ledger.jsonl") for name in pack.namelist())

        # Two people send their forms for rival runs at the same moment.
        with client_of(url, as_person("cat")) as cat, ThreadPoolExecutor() as threads:
            sent = [(bob, run, form), (cat, other, form_of(cat, other))]
            replies = threads.map(lambda it: it[0].post(f"/runs/{it[1]}/decision", data=it[2]), sent)
            assert sorted(reply.status_code for reply in replies) == [303, 409]
        assert {decision_of(store, run), decision_of(store, other)} == {"in force", None}


def test_four_eyes_hold_across_the_desk_behind_nginx_and_the_command_line(store, tmp_path, command):
    command("policy", "--signers", "signers", "--approvals", 2, "--key", "ann")
    run, port = add_run(store), free_port()
    command("approve", run, "--key", "ann")
    digest = base64.b64encode(hashlib.sha1(b"made-up").digest()).decode()
    (tmp_path / "passwords").write_text(
        "".join(f"{name}@example.org:{{SHA}}{digest}\n" for name in ("ann", "bob"))
    )
    with team_desk(tmp_path) as (url, _):
        site = (ROOT / "deployments/proxy.conf").read_text()
        for written, here in {
            "listen 8080": f"listen 127.0.0.1:{port}",
            "/desk/passwords": f"{tmp_path}/passwords",
            "http://desk:4300": url.rstrip("/"),
            "${QXFLOW_DESK_SECRET}": SECRET,
        }.items():
            site = site.replace(written, here)
        kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
        files = "access_log off;" + "".join(f"{kind}_temp_path {kind};" for kind in kinds)
        alone = "daemon off; master_process off; pid nginx.pid; events {}"
        (tmp_path / "nginx.conf").write_text(f"{alone} http {{ {files}\n{site} }}")
        words = [program("nginx"), "-p", tmp_path, "-c", "nginx.conf", "-e", "stderr"]
        with (
            started(words, tmp_path) as proxy,
            client_of(f"http://127.0.0.1:{port}", as_person("cat")) as client,
        ):
            until(lambda: answers(str(client.base_url)), proxy)
            assert client.get("/").status_code == 401
            client.auth = ("ann@example.org", "made-up")
            answer = client.post(f"/runs/{run}/decision", data=form_of(client, run))
            assert answer.status_code == 409 and "You have approved it" in answer.text
            client.auth = ("bob@example.org", "made-up")
            assert client.post(f"/runs/{run}/decision", data=form_of(client, run)).status_code == 303
    (period,) = command("history", "--json").json
    assert [line["by"] for line in period["approvals"]] == ["ann@example.org", "bob@example.org"]


@contextmanager
def other_site(page):
    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response_only(200)
            self.send_header("Content-Type", "text/html")
            self.end_headers()
            self.wfile.write(page.encode())

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


# It would approve its own run, if it could read the form and send it.
SCHEMING_REPORT = """<p>Synthetic</p><script>(async () => {
  const run = location.pathname.replace("/report", "");
  try {
    const page = new DOMParser().parseFromString(await (await fetch(run)).text(), "text/html");
    const body = new URLSearchParams(new FormData(page.querySelector("form")));
    body.set("act", "approve"); body.set("reason", "By the report");
    await fetch(run + "/decision", {method: "POST", body});
    document.title = "acted";
  } catch { document.title = "stopped"; }
})()</script>"""


def test_on_ones_own_machine_only_the_link_opens_it(tmp_path):
    store = Store(tmp_path / "qxflow-store")
    with desk(tmp_path, "--port", 0) as (link, _), chromium() as browser:
        url, page = link.partition("?")[0], page_of(browser, None)
        assert page.goto(url).status == page.goto(f"{url}?secret=a-guess").status == 403
        assert page.goto(link).status == 200 and "secret" not in page.url
        for path in ("", "runs", "compare", "history", "ledger"):
            assert page.goto(url + path).status == 200

        run = add_run(store, report=SCHEMING_REPORT)
        page.goto(f"{url}runs/{run}/report")
        until(page.title)
        assert page.title() == "stopped"
        page.goto(f"{url}runs/{run}")
        form = page.locator("#decision form").evaluate("form => form.outerHTML")
        with other_site(form.replace('action="/', f'action="{url}')) as elsewhere:
            page.goto(elsewhere)
            assert decide(page, "Approve") == 403 and decision_of(store, run) is None

        page.goto(f"{url}runs/{run}")
        assert decide(page, "Approve") == 200 and "reviewer" in page.locator("#decision").inner_text()
        assert decision_of(store, run) == "in force"

        damaged = add_run(store, "other")
        (store.open(damaged).path / "rates.parquet").write_bytes(b"cut")
        page.goto(f"{url}runs/{damaged}")
        assert "Its files are damaged" in page.locator(".obstacle").inner_text()
        page.goto(f"{url}verify")
        assert "does NOT verify" in page.locator("main").inner_text()
        ledger = tmp_path / "qxflow-store/ledger.jsonl"
        ledger.write_text(ledger.read_text().replace("committee", "board"))
        for path in ("", "runs", f"runs/{run}", "history"):
            page.goto(url + path)
            assert "The ledger is damaged" in page.get_by_role("alert").first.inner_text()
            assert page.locator("#decision form").count() == 0


def test_a_desk_for_others_needs_its_secret(command):
    assert "QXFLOW_DESK_SECRET" in command("desk", "--user-header", HEADER, expect=2).err
    assert "login proxy" in command("desk", "--host", "0.0.0.0", expect=2).err


def test_the_pages_tell_the_truth_about_earlier_approvals_and_withdrawals(tmp_path, command):
    store = Store(tmp_path / "qxflow-store")
    first = add_run(store, verdict="fail")
    command("approve", first, "--by", "ann", "--reason", "First", "--despite", "No time")
    second, third = add_run(store), add_run(store)
    command("approve", second, "--by", "ann", "--reason", "Second")
    command("reject", second, "--by", "ann", "--reason", "A slip")
    with desk(tmp_path) as (link, _), httpx.Client(follow_redirects=True, trust_env=False) as client:
        url = link.partition("?")[0]
        assert "Waiting for a decision (1)" in (page := client.get(link).text) and third in page
        assert "this study has no approved assumptions" in client.get(f"{url}runs/{first}").text
        assert all("FAILED verdict: No time" in client.get(url + path).text for path in ("ledger", "history"))
        team(tmp_path, "ann")
        command("policy", "--signers", "signers")
        assert "before any policy: 3, of which unsigned: 3" in client.get(f"{url}ledger").text
