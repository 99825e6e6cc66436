"""Tell people how a scheduled run ended."""

import logging
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from qxflow._errors import QxflowError
from qxflow.data_contracts.study.file import parse_overrides
from qxflow.data_contracts.text import decode
from qxflow.flows.runtime.blocks import load_notifier
from qxflow.reports.summary import as_markdown
from qxflow.sources.proxies import with_proxies
from qxflow.store.attempt import cause_of
from qxflow.store.manifest import fails_verdict, synthetic_label
from qxflow.store.record import StoredRun
from qxflow.store.runs import Store

log = logging.getLogger("qxflow")
# The failures that this process has told of.
TOLD: list[str] = []


@contextmanager
def telling(
    scheduled: bool, study: str | dict[str, Any], settings: Sequence[str] | None, store: str
) -> Iterator[Callable[[dict[str, Any]], dict[str, Any]]]:
    """Tell of a scheduled run's failure, and give the function that tells of its result and hands it on."""
    slug = notifier_name(study, settings, store) if scheduled else None

    def tell(result: dict[str, Any]) -> dict[str, Any]:
        unsent = tell_of_result(slug, store, result) if slug else []
        return result | {"warnings": [*unsent, *result["warnings"]]}

    try:
        yield tell
    except (Exception, KeyboardInterrupt) as error:
        if slug:
            tell_of_failure(slug, study, cause_of(error))
        raise


def tell_of_crash(flow: object, flow_run: Any, state: Any) -> None:
    """Tell that a deployed run's process has died. Prefect calls this."""
    study, store = flow_run.parameters["study"], flow_run.parameters["store"]
    if flow_run.deployment_id and (slug := notifier_name(study, flow_run.parameters.get("settings"), store)):
        tell_of_failure(slug, study, f"Its process ended early. {state.message} See: qxflow runs")


def notifier_name(study: str | dict[str, Any], settings: Sequence[str] | None, store: str) -> str | None:
    """Find the study's notification block, also if the study is broken or gone."""
    with suppress(QxflowError):
        if "review.notify" in (changes := parse_overrides(settings or ())):
            return changes["review.notify"]
    if isinstance(study, dict):
        return study.get("review", {}).get("notify")
    try:
        text, _ = decode(Path(study).read_bytes(), study)
    except (OSError, QxflowError):
        with suppress(QxflowError):
            return Store(store).open("latest").manifest["study"]["review"].get("notify")
        return None
    found = re.search(r"""(?m)^[^#\n]*\bnotify\s*=\s*["']([a-z0-9-]+/[a-z0-9-]+)["']""", text)
    return found[1] if found else None


def tell_of_result(slug: str, store: str, result: dict[str, Any]) -> list[str]:
    run = Store(store).open(result["run_id"])
    outcome = f"is {result['status']}"
    if result["status"] != "unchanged" and run.manifest.get("review"):
        outcome += " and needs review"
    if fails_verdict(run.manifest):
        outcome += " and FAILS the verdict"
    fresh = [f"- {warning}" for warning in result["warnings"] if warning not in run.manifest["warnings"]]
    subject = f"qxflow: {result['name']}{synthetic_label(run.manifest)} {outcome}"
    return _send(slug, subject, "\n".join([subject, *fresh, "", as_markdown(run)]))


def tell_of_alarm(run: StoredRun) -> list[str]:
    """Tell of a monitor's alarm, if it has one and its study names a block."""
    manifest = run.manifest
    if not (manifest["review"] and (slug := manifest["study"]["review"].get("notify"))):
        return []
    subject = f"qxflow: ALARM in the weekly deaths of {manifest['name']}{synthetic_label(manifest)}"
    return _send(slug, subject, f"{subject}\n\n{as_markdown(run)}")


def tell_of_failure(slug: str, study: str | dict[str, Any], cause: str) -> list[str]:
    TOLD.append(cause)
    subject = f"qxflow: {Path(study).name if isinstance(study, str) else study.get('name')} failed"
    return _send(slug, subject, f"{subject}.\n\n{cause}")


def _send(slug: str, subject: str, body: str) -> list[str]:
    """Send a notification, and give a warning if that fails. The run stands either way."""
    try:
        block = load_notifier(slug)
        with with_proxies(), block.raise_on_failure():
            block.notify(body, subject)  # type: ignore[unused-coroutine]
    except Exception as error:  # its text may hold the webhook's address, which is a secret
        cause = str(error) if isinstance(error, QxflowError) else f"Check the block ({type(error).__name__})."
        log.warning(warning := f"The notification through {slug} was not sent. {cause}")
        return [warning]
    return []
