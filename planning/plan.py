"""A study with its data: all that the stages of a run need."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from qxflow.data_contracts.checkpoint import Quality
from qxflow.data_contracts.inputs.cells import Cells
from qxflow.data_contracts.inputs.findings import Finding
from qxflow.data_contracts.inputs.portfolio import Portfolio
from qxflow.data_contracts.inputs.weekly import NowcastYear
from qxflow.families.base import Family
from qxflow.families.model_plan import ModelPlan
from qxflow.models.declaration import Model
from qxflow.models.remarks import Remark


@dataclass(frozen=True)
class Component:
    """A model that the study's model is made of, with a plan for each past year from which it forecasts."""

    plan: "Plan"
    past: "tuple[Plan, ...]"


@dataclass(frozen=True)
class Plan(ModelPlan):
    """A model's plan with its family, what planning found, and what else the run computes.

    `file_hashes` are those of the files that the study names beside its national data, by their key.
    """

    family: Family
    findings: tuple[Finding, ...]
    remarks: tuple[Remark, ...]
    components: tuple[Component, ...] = ()
    challenger: "Plan | None" = None
    portfolio: Portfolio | None = None
    # For a portfolio's experience: all cells of the targets, also outside the window.
    national_cells: Mapping[tuple[str, str], Cells] = field(default_factory=dict)
    file_hashes: Mapping[str, str] = field(default_factory=dict)
    nowcast_years: tuple[NowcastYear, ...] = ()
    # What validation adds.
    quality: Quality = field(default_factory=dict)

    @property
    def model(self) -> Model:
        return self.family.model

    @property
    def fitted_plans(self) -> "list[Plan]":
        """The plans whose models are fitted to the cells: those of its components, or else this one."""
        return [component.plan for component in self.components] or [self]
