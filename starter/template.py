"""A commented study file."""

from collections.abc import Mapping
from typing import Any

from qxflow.data_contracts.study.messages import as_toml
from qxflow.data_contracts.study.resolved import ResolvedStudy
from qxflow.data_contracts.study.rules import value_at
from qxflow.families.registry import family_of
from qxflow.planning.model_keys import applies

# Each key that a starter study shows, with its comment.
_COMMENTS = {
    "data.sources": "files, folders or zips, relative to this file",
    "data.populations": "",
    "data.sexes": "",
    "data.ages": "",
    "data.years": "while this is unset, each update takes the newest years",
    "data.lookback": "fit the last so many years only",
    "data.newest": "each population keeps its own last year",
    "data.shock_years": "kept out of the trend, with a fading excess while the data end inside them",
    "data.recovery": "they count by degrees; unset, they have weight 0",
    "nowcast.sources": "weekly deaths, which add the years that the annual data lack",
    "nowcast.years": "at most so many",
    "model.name": "init --model writes others: cohort_fade, cbd, apc, plat ...",
    "model.weak_deviation": "too few deaths for a trend of its own: follow the group",
    "dynamics.period": "the process of the time index: RWD, ARIMA(p,d,q), auto ...",
    "dynamics.stationary": "keep each population from drifting away from the group",
    "projection.horizon": "",
    "projection.paths": "0 gives the best estimate only",
    "projection.seed": "",
    "projection.jump_off": 'the standard method starts from "fitted" rates',
    "projection.uncertainty": 'the standard method has "process", whose bands are too narrow',
    "projection.closing": 'above the last age. "parameters" closes once, as the Dutch table does',
    "projection.long_term": "improvements converge to this yearly rate",
    "outputs.valuation_year": "of all headline figures; left unset, the year after the newest data",
    "outputs.ages": "for life expectancies and annuities",
    "outputs.interest": "",
    "review.life_expectancy": "flag a run that moves by more years than this from the approved one",
    "review.challenger": "a second model, shown beside the first",
    "review.block": "a run that fails the verdict is approved only with --despite",
}
_EXAMPLES = {"data.lookback": 30, "data.shock_years": [2020, 2022], "projection.long_term": {"rate": 0.015}}


def study_text(study: ResolvedStudy, settings: Mapping[str, Any], heading: str) -> str:
    """`settings` are written as set, and the other keys as comments that show what `study` came to."""
    lines = [
        f"# {heading}",
        "# A line that starts with # is not set. Where it shows a value, that is what qxflow found or would "
        "choose.",
        f"name = {as_toml(study.name)}  # keep it: a run is compared with the last approved run of this name",
    ]
    family, by_section = family_of(study.model.name, study.model.estimator), dict[str, list[str]]()
    for key in dict.fromkeys([*_COMMENTS, *settings]):
        (section, name), chosen = key.split("."), settings.get(key)
        shown = value_at(study, key) if chosen is None else chosen
        shown = _EXAMPLES.get(key) if shown is None else shown
        if shown is not None and applies(key, family, study):
            comment = f"  # {_COMMENTS[key]}" if _COMMENTS.get(key) else ""
            by_section.setdefault(section, []).append(
                f"{'# ' if chosen is None else ''}{name} = {as_toml(shown)}{comment}"
            )
    for section, of_section in by_section.items():
        lines += ["", f"[{section}]", *of_section]
    return "\n".join(lines) + "\n"
