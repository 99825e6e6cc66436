"""A commented study file."""

import json
from typing import Any

from qxflow.data_contracts.study import Study

_TEMPLATE = """\
# {heading}
# A line that starts with # is not set. Where it shows a value, that is what qxflow found or would choose.
name = {name}

[data]
sources = [{source}]  # files, folders or zips, relative to this file
# populations = {populations}
# sexes = {sexes}
{ages}
# years = {years}  # left unset, each update takes the newest years
# lookback = 30  # fit the last 30 years only
{weights}  # weight 0 leaves a shock year out

[model]
{model}  # others: lee_carter, cbd, apc, plat, common_factor ...

[dynamics]
# period = {period}  # the process of the time index: RWD, ARIMA(p,d,q), auto ...
# stationary = true  # li_lee: keep each population from drifting away from the group

[projection]
horizon = 50
paths = {paths}  # 0 gives the best estimate only
seed = 1
# These two forecast better than the standard method. For that one, use "fitted" and "process".
jump_off = "adjusted"
uncertainty = "full"

[outputs]
# ages = {output_ages}  # for life expectancies and annuities
interest = 0.02

[review]
life_expectancy = 0.3  # flag a run that moves by more years than this from the approved one
"""


def study_text(study: Study, source: str, fixed: dict[str, Any], heading: str) -> str:
    """`study` is resolved. `fixed` holds the keys to set beside those of the template."""

    def toml(value: object) -> str:
        return json.dumps(value, ensure_ascii=False)

    def setting(key: str, found: object) -> str:
        return f"{'' if key in fixed else '# '}{key.split('.')[1]} = {toml(fixed.get(key, found))}"

    weights = fixed.get("data.year_weights")
    return _TEMPLATE.format(
        heading=heading,
        paths=fixed.get("projection.paths", study.projection.paths),
        name=toml(study.name),
        source=toml(source),
        populations=toml(study.data.populations),
        sexes=toml(study.data.sexes),
        ages=setting("data.ages", study.data.ages),
        years=toml(study.data.years),
        weights=f"{'' if weights else '# '}year_weights = {{ 2020 = 0, 2021 = 0, 2022 = 0 }}",
        model=setting("model.name", study.model.name),
        period=toml(study.dynamics.period),
        output_ages=toml(study.outputs.ages),
    )
