"""Which study keys go together, whatever the model."""

from collections.abc import Iterator
from typing import Any

from qxflow._errors import suggest
from qxflow.data_contracts import limits
from qxflow.data_contracts.study.sections import JUMP_OFFS, Sections

# No cohort needs more than this many years beyond the horizon.
_LIFETIME = 120
_LONGEST_SHOCK = 12
# The sections and keys that a study on tables alone has no use for, and the exceptions.
_NATIONAL = ("data", "nowcast", "model", "dynamics", "projection")
_NATIONAL_KEYS = (
    "outputs.capital_refits", "review.challenger", "review.life_expectancy", "review.annuity",
    "basis.population",
)  # fmt: skip
_OF_ANY_STUDY = ("data.synthetic", "data.shock_years", "projection.paths", "projection.seed")


def value_at(study: Sections, key: str) -> Any:
    """Give the value of a dotted key, or None if its section is absent."""
    value: Any = study
    for name in key.split("."):
        value = getattr(value, name) if value else None
    return value


def log_link_only(study: Sections, method: str) -> Iterator[str]:
    """Yield the problem of a study that asks the logit link of a method that has none."""
    if study.model.link == "logit":
        yield f'model.link: {method} works on log rates. Remove the key, or use "log".'


def problems_of(study: Sections) -> Iterator[str]:
    """Yield each combination of keys that no model takes."""
    if not study.data.sources:
        yield from _problems_without_data(study)
    on_logs = study.model.estimator == "least_squares"
    if on_logs:
        yield from log_link_only(study, "least_squares")
    if study.model.family and (study.model.link == "logit" or on_logs):
        yield "model.family belongs to the log link with a likelihood. Remove it: the logit link is binomial."
    projection = study.projection
    if (size := projection.paths * (projection.horizon + _LIFETIME)) > limits.PATH_YEARS:
        yield (
            f"projection.paths x (projection.horizon + {_LIFETIME}) is {size:,}, above the limit of "
            f"{limits.PATH_YEARS:,}. Use fewer paths."
        )
    jump_off = projection.jump_off
    if jump_off and jump_off not in JUMP_OFFS and not any(mark in jump_off for mark in "./\\"):
        yield (
            f"projection.jump_off: {jump_off!r} is neither a method nor a file. "
            f"{suggest(jump_off, JUMP_OFFS)}"
        )
    if projection.excess and projection.excess.size is not None and projection.excess.years:
        yield "projection.excess takes a size, or years to measure it in, but not both."
    if projection.excess and projection.excess.year and projection.excess.size is None:
        yield "projection.excess.year dates a given size. To measure the excess, use projection.excess.years."
    yield from _portfolio_problems(study)
    if 0 < study.outputs.capital_refits < 200:
        yield "outputs.capital_refits must be at least 200 to show a 99.5% point. 5000 is usual."
    if study.backtest.origins and study.backtest.first_window:
        yield "backtest takes origins or first_window, but not both."
    for source in study.data.sources:
        if source.hmd and source.eurostat:
            yield "data.sources: list hmd and eurostat as two sources."
        if (source.vintage and not source.downloads) or (source.secret and not source.hmd):
            yield 'data.sources: vintage and secret belong to a download, such as { hmd = ["BEL"] }.'
    for weekly in study.nowcast.sources if study.nowcast else ():
        if weekly.stmf and weekly.eurostat:
            yield "nowcast.sources: list stmf and eurostat as two sources."
        if (weekly.vintage and not weekly.downloads) or (weekly.secret and not weekly.stmf):
            yield "nowcast.sources: vintage and secret belong to a download, such as { stmf = true }."
    for first, last in study.data.shocks:
        if last - first >= _LONGEST_SHOCK:
            yield (
                f"data.shock_years: [{first}, {last}] is the whole range of {last - first + 1} years. For "
                f"two shocks write [[{first}, {first}], [{last}, {last}]]. For a long gap use data.exclude."
            )
    for exclusion in study.data.exclude or ():
        if not (exclusion.years or exclusion.ages):
            yield f"data.exclude ({exclusion.reason}): give the years or the ages to leave out."


def _problems_without_data(study: Sections) -> Iterator[str]:
    advice = 'Add, under [data]: sources = ["hmd/"]'
    if not study.has_own_tables:
        yield f"data.sources is required, unless basis.table gives the rates. {advice}"
        return
    stated = study.model_dump(exclude_defaults=True, exclude_none=True)
    keys = [f"{name}.{key}" for name in _NATIONAL for key in stated.get(name, ())]
    keys += [key for key in _NATIONAL_KEYS if value_at(study, key)]
    for key in (key for key in keys if key not in _OF_ANY_STUDY):
        yield f"{key} is for national data, and the study has none. Remove it. Or, to project them: {advice}"


def _portfolio_problems(study: Sections) -> Iterator[str]:
    basis, experience = study.basis, study.experience
    if study.review.liabilities is not None and not study.valuation:
        yield "review.liabilities needs a [valuation]."
    if basis and basis.long_term and not basis.scale:
        yield "basis.long_term is for basis.scale. For the projection, use projection.long_term."
    if (
        basis
        and basis.base_year
        and not (study.has_own_tables or basis.scale or basis.spouse_table or basis.widow_table)
    ):
        yield "basis.base_year dates basis.table. Give that table, or remove the year."
    improves = bool(study.data.sources or (basis and basis.scale))
    if basis and (basis.spouse_table or basis.widow_table) and improves and not basis.base_year:
        yield "basis.spouse_table and basis.widow_table need basis.base_year."
    for segment in (study.valuation.segments if study.valuation else None) or ():
        if segment.base_year and not (segment.table or segment.before_start):
            yield f"valuation.segments ({segment.title}): base_year dates its table. Give that, or remove it."
    if not experience:
        return
    if not study.data.sources and not (basis and basis.table):
        yield "experience needs a standard to be held against. Give basis.table, or data.sources."
    if bool(experience.records) == bool(experience.cells):
        yield "experience takes records or cells: give one of the two."
    if experience.cells and (experience.exit, experience.repeats) != ("last_day_in", "keep"):
        yield "experience.exit and experience.repeats are for records, not cells."
    if experience.fit != "whittaker" and (experience.penalty or experience.order != 2):
        yield 'experience.order and experience.penalty are for experience.fit = "whittaker".'
