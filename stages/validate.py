"""Check a plan's window of data."""

from dataclasses import replace

from qxflow._errors import DataError
from qxflow.data_contracts.inputs.cells import Dataset
from qxflow.data_contracts.inputs.findings import Finding, raise_errors
from qxflow.data_contracts.inputs.plausibility import check_plausibility
from qxflow.data_contracts.inputs.suite import check_inputs
from qxflow.planning.plan import Plan
from qxflow.stages.portfolio.national import population_of


def _demands(plan: Plan) -> tuple[bool, bool]:
    """Whether the cells must suit the logit link, and whether they may have gaps."""
    models = [own.study.model for own in plan.members or [plan]]
    return any(own.link == "logit" for own in models), all(own.estimator == "bayesian" for own in models)


def contract_of(plan: Plan) -> tuple[str, bool, bool]:
    """Equal for plans that hold the same cells to the same rules."""
    return plan.window.digest(), *_demands(plan)


def inspect(plan: Plan, dataset: Dataset, plainly: bool = False) -> list[Finding]:
    if plan.portfolio:
        population_of(plan, plan.portfolio)
    logit, gaps_allowed = _demands(plan)
    return [
        *check_inputs(plan.window, logit=logit, gaps_allowed=gaps_allowed, plainly=plainly),
        *check_plausibility(plan.window, dataset, plan.study),
    ]


def validate(plan: Plan, dataset: Dataset, plainly: bool = False) -> Plan:
    """The plan with its findings. An error stops the run."""
    findings = inspect(plan, dataset, plainly)
    try:
        raise_errors(findings)
    except DataError as error:
        # Swapped columns break the contract too, and then they are the better lead.
        leads = [f.message for f in findings if not f.passed and f.check == "deaths_exposure_swapped"]
        raise DataError("\n".join([str(error), *leads[:1]])) from None
    return replace(plan, findings=(*findings, *plan.findings))


def inherit_checks(plan: Plan, checked: Plan, dataset: Dataset) -> Plan:
    """For a window inside one that met the contract. Only the warnings depend on which years are in."""
    contract = [
        finding for finding in checked.findings if finding.severity == "error" or finding.check == "gaps"
    ]
    return replace(
        plan, findings=(*contract, *check_plausibility(plan.window, dataset, plan.study), *plan.findings)
    )
