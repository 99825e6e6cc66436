"""A whole projection without Prefect or a store."""

from qxflow.data_contracts.outputs.suite import check_outputs
from qxflow.planning.make import make_plan
from qxflow.planning.study import Study
from qxflow.stages import pipeline, remedy
from qxflow.stages.ingest import ingest
from qxflow.stages.jobs import single_blas_thread
from qxflow.stages.manifest import describe
from qxflow.stages.validate import validate
from qxflow.store.record import Record


def project_in_memory(study: Study, draft: bool = False) -> Record:
    """Run the stages of a projection, with the same contracts but without their evidence."""
    dataset = ingest(study)
    plan = validate(make_plan(study, dataset), dataset)
    with single_blas_thread():
        outcome = pipeline.compute(plan, pipeline.in_memory)
        if remedy.fails(outcome):
            outcome = remedy.with_remedy(study, plan, dataset, outcome)
    check_outputs(outcome.tables)
    manifest = describe("projection", study, plan, dataset.inputs, outcome)
    return Record(manifest | {"draft": True} if draft else manifest, outcome.tables)
