"""Tasks that publish approved runs."""

import logging
from pathlib import Path

from qxflow.reports.exports import publication
from qxflow.store.backend import Backend
from qxflow.store.runs import Store
from qxflow.tasks.base import stage

log = logging.getLogger("qxflow")


@stage("verify ledger", retried=True)
def verify(store: Store) -> list[str]:
    """Check the ledger and its signatures, and give the studies that have or had an approved run."""
    log.info("Verifying the ledger")
    return publication.verified_studies(store)


@stage("publish", retried=True)
def publish(store: Store, target: Backend, study: str, signers: Path | None) -> publication.Published:
    """Write the exports of a study's approved run, and then point `current.json` to them."""
    log.info("Publishing %s", study)
    return publication.publish_study(store, target, study, signers)
