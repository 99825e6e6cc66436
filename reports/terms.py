"""The terms of a model's formula, in words."""

from qxflow.models.catalogue import BUILT_IN
from qxflow.models.declaration import ClosedFormModel, ImprovementModel, TwoStageModel

_OF_THE_RATE = {
    "A": "Common level by age",
    "B": "Common pace of improvement by age",
    "K": "Common trend",
    "a": "Level by age",
    "b": "Pace of improvement by age",
    "k": "Trend",
    "k1": "Level over time",
    "k2": "Slope with age over time",
    "k3": "Curvature with age over time",
    "g": "Effect of the year of birth",
}
_OF_A_DEVIATION = {
    "a": "Own level against the group, by age",
    "b": "Ages at which it deviates from the group",
    "k": "Own deviation from the common trend",
}
_OF_IMPROVEMENTS = {
    "a": "Average yearly improvement by age",
    "b": "Response to good and bad years, by age",
    "k": "Good and bad years",
    "k1": "Level of the year's improvement",
    "k2": "Slope of the year's improvement with age",
    "g": "Extra improvement by year of birth",
    "log_rate_first_year": "Log death rate in the first year",
}
_OF_COHORT_FADE = {
    "L": "Long-run improvement by age",
    "C": "Recent improvement of the generation now at that age",
    "J": "Log death rate at the jump-off",
    "LG": "The group's long-run improvement",
    "CG": "The group's recent improvement by generation",
    "JG": "The group's log death rate",
    "gap": "Gap to the group's log death rate",
    "R": "Pace that each generation starts with",
    "Lambda": "Long-term improvement that it fades into",
}
_BY_AXIS = {"age": "Effect of age", "year": "Effect of the year", "cohort": "Effect of the year of birth"}


def term_title(model: str, term: str, axis: str) -> str:
    declared = BUILT_IN.get(model)
    titles = _OF_THE_RATE if declared else {}  # a user's own letters may mean anything
    if isinstance(declared, TwoStageModel):
        titles = titles | _OF_A_DEVIATION
    elif isinstance(declared, ImprovementModel):
        titles = _OF_IMPROVEMENTS
    elif isinstance(declared, ClosedFormModel):
        titles = _OF_COHORT_FADE
    return titles.get(term, _BY_AXIS[axis])
