"""Check a plan's data against their contracts."""

from dataclasses import replace

from qxflow._errors import DataError
from qxflow.data_contracts.checkpoint import Evidence, run_contract
from qxflow.data_contracts.inputs.cells import Dataset
from qxflow.data_contracts.inputs.findings import Finding, raise_errors
from qxflow.data_contracts.inputs.plausibility import check_plausibility
from qxflow.data_contracts.inputs.suite import check_inputs
from qxflow.data_contracts.inputs.user_suite import check_user_suite
from qxflow.planning.plan import Plan
from qxflow.stages.portfolio.national import population_of


def inspect(plan: Plan, dataset: Dataset, quality: dict[str, Evidence] | None) -> list[Finding]:
    """Give the findings of every check on the window.

    With a record of `quality` to add to, the contracts run through Great Expectations.
    """
    if plan.portfolio:
        population_of(plan, plan.portfolio)
    if not plan.study.data.sources:
        return []
    logit = any(fitted.study.model.link == "logit" for fitted in plan.fitted_plans)
    gaps_allowed = all(fitted.family.is_sampled for fitted in plan.fitted_plans)
    findings = check_inputs(plan.window, logit, gaps_allowed, quality)
    if dataset.user_suite:
        findings += check_user_suite(*dataset.user_suite, plan.window, quality)
    return [*findings, *check_plausibility(plan.window, dataset, plan.study)]


def validate(plan: Plan, dataset: Dataset, with_evidence: bool = False) -> Plan:
    """Give the plan with its findings, or raise for the errors among them.

    `with_evidence` runs every contract through Great Expectations, and keeps the suites and their results.
    """
    quality: dict[str, Evidence] = {}
    findings = inspect(plan, dataset, quality if with_evidence else None)
    try:
        raise_errors(findings)
    except DataError as error:
        # Swapped columns break the contract too, and then they are the better lead.
        leads = [f.message for f in findings if not f.passed and f.check == "deaths_exposure_swapped"]
        raise DataError("\n".join([str(error), *leads[:1]])) from None
    for file in dataset.inputs if with_evidence else ():
        for number, contract in enumerate(file.contracts, start=1):
            name = f"{file.role}.{number}" if len(file.contracts) > 1 else str(file.role)
            quality[name], _ = run_contract(name, contract)  # its reader has named the breaches
    for contract in dataset.nowcast_contracts if with_evidence else ():
        quality["nowcast"], _ = run_contract("nowcast", contract)
    return replace(plan, findings=(*findings, *plan.findings), quality=quality)
