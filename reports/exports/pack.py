"""One zip for an auditor: a store that holds one run, all that a rerun of it needs, and how to check it."""

import json
import textwrap
import zipfile
from collections.abc import Iterator
from pathlib import Path

from qxflow.sources.moving import move
from qxflow.store.backend import HEAD
from qxflow.store.copying import all_signature_files, checked, files_of
from qxflow.store.files import StoreError, writing
from qxflow.store.history import STORED, History, Summary
from qxflow.store.ledger import Entry, head_of, line_of
from qxflow.store.manifest import synthetic_label
from qxflow.store.record import StoredRun
from qxflow.store.runs import PACK, Store
from qxflow.store.verify import broken_signatures

_HOW_TO_CHECK = """\
How to check it

1. Unpack this zip into an empty folder, say "pack". It is a store. Open runs/{run_id}/report.html in a \
browser. The tables beside it are Parquet files.

2. Install qxflow {version} on Python {python}, with the package versions in requirements.txt. In a clone of \
qxflow:

       pip install --constraint /path/to/pack/requirements.txt .

3. Check every file against the ledger, and the ledger against itself:

       qxflow verify --store pack

4. Check who signed. Ask the company for its list of signers by another way than this pack came, as whoever \
could change the pack could change a list in it too. Ask also for a hash that was kept in the minutes.

       qxflow verify {run_id} --store pack --signers FILE --contains HASH

   Without qxflow, each signed decision can be checked with OpenSSH:

       ssh-keygen -Y verify -f FILE -I NAME -n qxflow -s approvals/line-N.txt.sig < approvals/line-N.txt

5. Make the run again from its inputs. This adds a run to your unpacked copy, and says whether every \
table is identical. Another processor or other package versions can change the last digits.

       qxflow rerun {run_id} --store pack

6. See which assumptions were in force when:

       qxflow history --store pack

What it cannot show

That the inputs were authentic, that the method is sound, or what was decided after the pack was made. \
Members and records are held in groups, without names or identifiers.
"""


def write_pack(store: Store, run: StoredRun, target: Path) -> int:
    """Write the zip under another name until it is whole, and give the number of its files."""
    store.whole("no pack is made of it", afresh=True)
    entries = store.ledger.whole("no pack is made of it")
    if problems := broken_signatures(entries, store.replay(entries)):
        raise store.ledger.refusal("no pack is made of it", problems[0])
    scratch = target.with_name(f"{target.name}.partial")
    with writing(target):
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            with zipfile.ZipFile(scratch, "w", zipfile.ZIP_DEFLATED) as archive:
                for name, content in _files(store, run, entries):
                    archive.writestr(name, content)
                count = len(archive.namelist())
            move(scratch, target)
        finally:
            scratch.unlink(missing_ok=True)
    return count


def _files(store: Store, run: StoredRun, entries: list[Entry]) -> Iterator[tuple[str, bytes | str]]:
    history, manifest = store.replay(entries), run.manifest
    needed = [run.id, *filter(None, [manifest.get("compared_with")]), *manifest.get("members", {}).values()]
    if lacking := set(needed) - history.runs.keys():
        raise StoreError(f"Run {run.id} rests on run {min(lacking)}, which the ledger lacks.")
    stored = [run_id for run_id, summary in history.runs.items() if summary["status"] in STORED]
    yield "README.txt", _page(run, history, needed, entries[-1])
    yield "requirements.txt", _requirements(run)
    left_out = [run_id for run_id in stored if run_id not in needed]
    yield PACK, f"{json.dumps({'run_id': run.id, 'left_out': left_out}, indent=2)}\n"
    yield "ledger.jsonl", b"".join(map(line_of, entries))
    yield HEAD, head_of(entries[-1])
    yield from all_signature_files(entries, history).items()
    for name, sha256 in files_of(store, [history.runs[run_id] for run_id in needed]).items():
        yield name, checked(store.backend, name, sha256)


def _requirements(run: StoredRun) -> str:
    manifest = run.manifest
    lines = [f"# Run {run.id} was made on Python {manifest['python']}, {manifest['platform']}."]
    if "installed" not in manifest:
        lines.append("# The version of qxflow that made it recorded the main packages only.")
    versions = manifest.get("installed") or manifest["packages"]
    lines += [f"{name}=={version}" for name, version in sorted(versions.items()) if name != "qxflow"]
    return "\n".join([*lines, ""])


def _page(run: StoredRun, history: History, held: list[str], last: Entry) -> str:
    manifest, summary = run.manifest, history.runs[run.id]
    signed = f", and signed with the key {summary['key']}" if "key" in summary else ""
    others = f" It also holds the runs that a rerun needs: {', '.join(held[1:])}." if held[1:] else ""
    paragraphs = [
        f"Audit pack of {' '.join(manifest['name'].split())}{synthetic_label(manifest)}, run {run.id}",
        f"The run was made at {manifest['finished']} by {manifest['user']}{signed}. Its verdict: "
        f"{manifest.get('verdict', 'none')}. The hash of the code that computed it: "
        f"{manifest['code_sha256']}. Its commit: {manifest.get('commit') or 'not recorded'}.",
        *_decisions(summary),
        "The pack holds this run, its inputs and the store's whole ledger, which ends at line "
        f"{last['sequence']} with the hash {last['hash']}.{others}",
    ]
    steps = _HOW_TO_CHECK.format(
        run_id=run.id, version=manifest["packages"].get("qxflow", ""), python=manifest["python"]
    )
    return "\n\n".join(map(_wrapped, [*paragraphs, *steps.strip().split("\n\n")])) + "\n"


def _decisions(summary: Summary) -> list[str]:
    decisions = [("Approved", line) for line in summary["approvals"]]
    decisions += [("Rejected", line) for line in summary["rejections"]]
    lines = [
        f"{act} at {line['time']} by {line['by']} (ledger line {line['sequence']}, "
        f"{line.get('key', 'unsigned')}): {line['reason'] or 'no reason was given'}"
        for act, line in sorted(decisions, key=lambda pair: pair[1]["sequence"])
    ]
    state = f"When the pack was made, its state was: {summary['decision'] or 'not approved'}."
    return [" ".join(line.split()) for line in (*lines, state)]


def _wrapped(paragraph: str) -> str:
    """Leave commands, which are indented, on one line."""
    if paragraph.startswith("    "):
        return paragraph
    indent = "   " if paragraph[0].isdigit() else ""
    return textwrap.fill(
        paragraph, 100, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False
    )
