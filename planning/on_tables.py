"""The plan of a study that has its own tables and no national data."""

from datetime import date

from qxflow.data_contracts.inputs.cells import Dataset
from qxflow.data_contracts.inputs.window import Window
from qxflow.data_contracts.study.resolved import StudyOnTables, narrowed
from qxflow.families.registry import family_of
from qxflow.models.remarks import Remark
from qxflow.planning.plan import Plan
from qxflow.planning.study import Study, changed


def plan_on_tables(study: Study, dataset: Dataset, file_hashes: dict[str, str]) -> Plan:
    """Plan the portfolio alone. With no population to project, the family gets no job."""
    dated = int(study.valuation.when(0)) if study.valuation else 0
    year, remarks = study.outputs.valuation_year or dated or date.today().year, []
    if not (study.outputs.valuation_year or dated):
        key = "valuation.date" if study.valuation else "outputs.valuation_year"
        remarks.append(Remark(f"The study gives no date, so 1 January {year} was taken. Set {key}."))
    outputs = {"outputs.valuation_year": year, "outputs.probabilities": sorted(study.outputs.probabilities)}
    outputs |= {"outputs.ages": [65], "outputs.rate_ages": [], "outputs.cohort_years": []}
    resolved = changed(study, outputs | {"data.synthetic": study.data.synthetic or dataset.synthetic or None})
    return Plan(
        narrowed(resolved, StudyOnTables),
        Window.empty(),
        None,
        None,
        {},
        family_of("lee_carter"),
        dataset.findings,
        tuple(remarks),
        portfolio=dataset.portfolio,
        file_hashes=file_hashes,
    )
