"""What the desk answers to each request, once it knows who asks."""

import threading
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from starlette.responses import HTMLResponse, RedirectResponse, Response

from qxflow._errors import QxflowError, StudyError
from qxflow.desk import downloads, lists, run_page
from qxflow.desk.access import Access, RefusedError
from qxflow.desk.deciding import Reviewer, can_be_decided, on_screen
from qxflow.desk.digest import Digests
from qxflow.desk.links import address, run_address
from qxflow.desk.study_page import study_document
from qxflow.reports.common import subtitle
from qxflow.reports.document import Bullets, Document, Section, Text
from qxflow.reports.page import chart_variables, render, templates
from qxflow.store.approvals import Key
from qxflow.store.history import STORED, History, Summary
from qxflow.store.ledger import Entry
from qxflow.store.record import StoredRun
from qxflow.store.runs import Store
from qxflow.store.verify import broken_signatures, damage_to, verify

# A report runs as a site of its own, which has no cookie, and can reach and send nothing.
_SANDBOX = {
    "Content-Security-Policy": "sandbox allow-scripts allow-downloads allow-modals; default-src 'none'; "
    "script-src 'unsafe-inline'; style-src 'unsafe-inline'; img-src data: blob:; form-action 'none'; "
    "base-uri 'none'; frame-ancestors 'none'"
}
_MOST_CHOICES = 50


@dataclass(frozen=True)
class Visit:
    """A request that was let in. `fields` are those of its query or its form, and `place` of its path."""

    person: str
    fields: Mapping[str, str]
    place: Mapping[str, str]


class Desk:
    def __init__(self, store: Store, access: Access, key: Key) -> None:
        self.store, self.access, self.key, self.digests = store, access, key, Digests(store)
        # A store remembers the ledger that it last read, so one request reads or writes that at a time.
        self._turn = threading.RLock()

    def _read(self) -> tuple[list[Entry], History, list[str]]:
        with self._turn:
            entries, problems = self.store.ledger.read()
            history = self.store.replay(entries)
        return entries, history, problems or history.problems

    def _page(
        self,
        visit: Visit,
        document: Document,
        problems: Sequence[str] = (),
        form: str = "",
        status: int = 200,
        **more: Any,
    ) -> Response:
        page = templates("qxflow.desk").get_template(f"{form or 'layout'}.html")
        about = {
            "person": visit.person,
            "fields": visit.fields,
            "problems": problems,
            "store": self.store.address,
        }
        return HTMLResponse(
            page.render(**chart_variables(document), **about, **more).encode(errors="replace"), status
        )

    def failure(self, visit: Visit, status: int, text: str) -> Response:
        card = Section("This cannot be shown", [Text(text)], "wide verdict fail")
        problems = []
        with suppress(QxflowError):  # a damaged ledger may be why a run is not found
            problems = self._read()[2] if status == 404 else []
        return self._page(visit, Document("Review desk", "", [card], []), problems, status=status)

    def first(self, visit: Visit) -> Response:
        _, history, problems = self._read()
        sections = (
            lists.first_page(history, self.digests, visit.fields) if history.runs or not problems else []
        )
        return self._page(visit, Document("Review desk", "", [], sections), problems)

    def runs(self, visit: Visit) -> Response:
        _, history, problems = self._read()
        document = Document("Runs", visit.fields.get("study", ""), [], lists.all_runs(history, visit.fields))
        return self._page(visit, document, problems)

    def study(self, visit: Visit) -> Response:
        _, history, problems = self._read()
        if visit.fields.get("name") not in _studies(history):
            raise RefusedError(404, "The store has no such study.")
        document = study_document(self.store, history, self.digests, visit.fields)
        return self._page(
            visit, document, problems, "compare", choices=_choices(history, visit.fields["name"])
        )

    def ledger(self, visit: Visit) -> Response:
        entries, history, problems = self._read()
        # From the first policy on, the history has checked each decision's signature.
        unchecked = history.policies[0].entry["sequence"] - 1 if history.policies else None
        decisions = [entry for entry in entries[:unchecked] if "by" in entry]
        state = lists.ledger_state(entries, history, problems or broken_signatures(decisions, history))
        document = Document("Ledger", "", [state], [lists.ledger_lines(entries, history, visit.fields)])
        return self._page(visit, document, form="ledger", studies=_studies(history), events=lists.EVENTS)

    def history(self, visit: Visit) -> Response:
        _, history, problems = self._read()
        document = Document("What was in force", "", [], [lists.periods_on(history, visit.fields)])
        return self._page(visit, document, problems, "history")

    def verify(self, visit: Visit) -> Response:
        verdict = verify(Store(self.store.address))
        card = Section("The store does NOT verify", [Bullets(verdict.problems)], "wide verdict fail")
        if not verdict.problems:
            text = f"The ledger, {verdict.runs:,} runs and {verdict.files:,} files are as they were written."
            more = (
                "To check who signed against a list from outside the store, run: qxflow verify --signers FILE"
            )
            card = Section("The store verifies", [Text(text), Text(more, style="aside")], "wide verdict")
        return self._page(visit, Document("Every file, checked", "", [card], []))

    def _summary(self, history: History, run_id: str) -> Summary:
        if run_id not in history.runs or "/" in run_id or ".." in run_id:
            raise RefusedError(404, "The store has no such run.")
        return history.runs[run_id]

    def _open(self, run_id: str) -> StoredRun:
        return self.store.open_summary(self._summary(self._read()[1], run_id.strip()))

    def _reviewer(self, visit: Visit) -> Reviewer:
        return Reviewer(self.store, visit.person, self.access.known_by, self.key)

    def run(self, visit: Visit, refusal: str = "") -> Response:
        _, history, problems = self._read()
        summary = self._summary(history, visit.place["run_id"])
        title, about = summary.get("name", ""), f"run {summary['run_id']}"
        document, damage = Document(title, about, [], [run_page.record_section(summary)]), list[str]()
        try:
            if summary["status"] in STORED:
                with self._turn:
                    damage = [] if problems else damage_to(self.store, summary["run_id"])
                run = self.store.open_summary(summary)
                cards = run_page.run_cards(run, history.in_force().get(title))
                sections = run_page.run_sections(run, summary)
                document = Document(
                    title, subtitle(run.manifest), cards, sections, [], run.manifest["synthetic"]
                )
        except QxflowError as error:
            damage = damage or [str(error)]
        decision = (
            self._decision(visit, history, summary, problems, damage) if can_be_decided(summary) else None
        )
        return self._page(
            visit,
            document,
            problems,
            "run",
            409 if refusal else 200,
            decision=decision,
            damage=damage,
            refusal=refusal,
        )

    def _decision(
        self, visit: Visit, history: History, run: Summary, problems: list[str], damage: list[str]
    ) -> dict[str, Any]:
        reviewer = self._reviewer(visit)
        read_only = (
            "Nothing can be decided until the ledger is restored."
            if problems
            else reviewer.why_read_only(history, run)
        )
        obstacles = (
            []
            if read_only
            else ["Its files are damaged."]
            if damage
            else reviewer.why_not_approve(history, run)
        )
        needed = history.policy.approvals if history.policy else 1
        return {
            "section": Section("", run_page.decision_blocks(run)),
            "read_only": read_only,
            "obstacles": obstacles,
            "needed": needed,
            "name": "" if read_only else reviewer.recorded_name(history, run),
            "fallback": history.fallback(run["name"]),
            "own_run": not (read_only or obstacles) and reviewer.is_maker(history, run),
            "signed": self.key is not None,
            "state": run["decision"],
            "action": run_address(run["run_id"], "decision"),
            "seen": on_screen(history, run),
            "token": self.access.token("form", visit.person),
        }

    def decide(self, visit: Visit) -> Response:
        summary, fields = self._summary(self._read()[1], visit.place["run_id"]), visit.fields
        try:
            if fields.get("act") not in ("approve", "reject") or not can_be_decided(summary):
                raise StudyError("Choose to approve or to reject a complete projection.")
            reason = fields.get("reason", "").replace("\r\n", "\n").strip()
            with self._turn:
                decided = self._reviewer(visit).decide(
                    summary, fields["act"] == "approve", reason, fields.get("seen", "")
                )
        except QxflowError as error:
            return self.run(visit, refusal=str(error))
        unheard = decided["decision"] in ("in force", "withdrawn") and _announce(self.store, decided)
        return RedirectResponse(
            f"{address(run_address(summary['run_id']), unheard=int(unheard))}#decision", 303
        )

    def report(self, visit: Visit) -> Response:
        return HTMLResponse(
            downloads.stored_file(self._open(visit.place["run_id"]), "report.html"), headers=_SANDBOX
        )

    def stored_file(self, visit: Visit) -> Response:
        run, name = self._open(visit.place["run_id"]), visit.place["name"]
        return _download(downloads.stored_file(run, name), run, name)

    def made_file(self, visit: Visit) -> Response:
        run, name = self._open(visit.place["run_id"]), visit.place["name"]
        return _download(downloads.made_file(Store(self.store.address), run, name), run, name)

    def _pair(self, visit: Visit) -> tuple[StoredRun, StoredRun]:
        first, second = (self._open(visit.fields.get(side, "")) for side in "ab")
        if {first.manifest["kind"], second.manifest["kind"]} != {"projection"}:
            raise StudyError("Only two projections can be set side by side. Of a sweep, choose two members.")
        return first, second

    def compare(self, visit: Visit) -> Response:
        _, history, problems = self._read()
        pair = self._pair(visit) if visit.fields.get("a") and visit.fields.get("b") else ()
        sections, synthetic = (
            run_page.side_by_side(*pair) if pair else [],
            any(run.manifest["synthetic"] for run in pair),
        )
        document = Document("Two runs side by side", "", [], sections, [], synthetic)
        return self._page(visit, document, problems, "compare", choices=_choices(history, None))

    def diff(self, visit: Visit) -> Response:
        from qxflow.stages.analyses.bridge import diff_runs

        return HTMLResponse(render(diff_runs(*self._pair(visit))).encode(errors="replace"), headers=_SANDBOX)


def _studies(history: History) -> list[str]:
    return sorted({run["name"] for run in history.runs.values() if "name" in run})


def _choices(history: History, study: str | None) -> dict[str, str]:
    """Offer the newest projections by id, with a sweep's members last. Any other id can be typed."""
    runs = [
        run
        for run in history.runs.values()
        if run["status"] in STORED and run.get("kind") == "projection" and study in (None, run["name"])
    ]
    runs.sort(key=lambda run: not (run["parent"] or run["rerun_of"]))
    return {
        run["run_id"]: ", ".join(filter(None, [run["name"], run["decision"]]))
        for run in runs[::-1][:_MOST_CHOICES]
    }


def _announce(store: Store, run: Summary) -> bool:
    """Start a publication as the commands do, and say whether that failed."""
    from qxflow.flows.runtime.events import announce_change

    return bool(announce_change(store, run))


def _download(content: bytes, run: StoredRun, name: str) -> Response:
    plain = "".join(
        letter if letter.isascii() and (letter.isalnum() or letter in "._") else "-"
        for letter in f"{run.id}-{name}"
    )
    headers = {"Content-Disposition": f'attachment; filename="{plain}"'} | _SANDBOX
    return Response(content, media_type="application/octet-stream", headers=headers)
