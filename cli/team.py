"""The commands that hand a store, or a part of it, to other people and systems."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from typer import Option

from qxflow._errors import StudyError
from qxflow.cli import output
from qxflow.cli.options import AsJson, RunName, StorePath

Target = Annotated[str, Option("--to", metavar="FOLDER_OR_URL", help="A folder, or a bucket's URL.")]


def publish(
    to: Target,
    signers: Annotated[
        Path | None,
        Option(
            "--signers",
            metavar="FILE",
            help="Publish only runs whose approvals are signed by keys listed here.",
        ),
    ] = None,
    store: StorePath = None,
    as_json: AsJson = False,
) -> None:
    """Verify the ledger, and write each study's approved tables where other systems read them.

    Example: qxflow publish --to published
    """
    from qxflow.flows.runtime.launch import launch_unrecorded
    from qxflow.store.address import backend_at
    from qxflow.store.runs import Store

    if not to.strip():
        raise StudyError("--to is empty. Give a folder, or a bucket's URL.")
    place, target = Store(store), backend_at(to, "--to").address
    listed = signers and str(signers.expanduser().resolve())
    result = launch_unrecorded("publish", store=place.address, to=target, signers=listed)
    output.clear_progress()
    if as_json:
        output.print_json(result)
        return
    for study in result["studies"]:
        state = f"run {study['run_id']}" if study["run_id"] else "no run, as every approval was withdrawn"
        output.say(f"{study['study']}: {state}{'' if study['changed'] else ', as before'}. {study['path']}")
    if not result["studies"]:
        output.say(f"No run in {place.address} is approved, so there is nothing to publish.")


def pack(
    run: RunName,
    target: Annotated[
        Path | None, Option("--output", "-o", metavar="FILE", help="The zip. Default: ./<run id>.zip.")
    ] = None,
    store: StorePath = None,
    as_json: AsJson = False,
) -> None:
    """Write one zip for an auditor: a run, its inputs, the ledger, signatures and how to check them.

    Example: qxflow pack approved --output audit.zip
    """
    from qxflow.cli.sharing import outside
    from qxflow.reports.exports.pack import write_pack
    from qxflow.store.runs import Store

    place = Store(store)
    stored = place.open(run)
    target = outside(target or Path(f"{stored.id}.zip"), place)
    if target.suffix.lower() != ".zip" or target.is_dir():
        raise StudyError(f"--output names the zip file, such as {target.with_suffix('.zip').name}.")
    count = write_pack(place, stored, target)
    if as_json:
        output.print_json({"run_id": stored.id, "path": str(target), "files": count})
    else:
        output.say(f"Wrote {target}, with {count} files. Its README.txt says how to check run {stored.id}.")


def copy(to: Target, store: StorePath = None, as_json: AsJson = False) -> None:
    """Copy a store to a folder or a bucket, or bring an earlier copy up to date.

    Example: qxflow copy --to s3://mortality/store
    """
    from qxflow.store.address import backend_at
    from qxflow.store.copying import copy_store
    from qxflow.store.runs import Store

    if not to.strip():
        raise StudyError("--to is empty. Give a folder, or a bucket's URL.")
    place, target = Store(store), Store(backend_at(to, "--to").address)
    copied = copy_store(place, target)
    for run_id in copied.running:
        place.warn(f"Run {run_id} has not ended, and is not in the copy. Copy again when it has.")
    if as_json:
        output.print_json({"to": target.address, **asdict(copied)})
        return
    output.say(
        f"{target.address} now holds all {copied.runs} runs. New there: {copied.files} files and "
        f"{copied.lines} ledger lines. Both ledgers end with the hash {copied.ledger_hash}."
    )
    output.say("From now on write to one of the two only, as ledgers cannot be merged.")
    output.say(f"Next: {output.command_line('verify', store=target)}")
