"""A run's method, in words and formulas."""

from collections.abc import Iterator
from typing import Any

from qxflow.data_contracts.dates import date_in_words
from qxflow.reports.common import family_of_run
from qxflow.reports.document import Block, Section, Text, model_title
from qxflow.store.manifest import Manifest, has_national_data, valuation_date
from qxflow.store.record import Record

_JUMP_OFFS = {
    "fitted": "The projection starts from the fitted rates of the last year that counts.",
    "observed": "The projection starts from the crude rates of the last year that counts.",
    "adjusted": "The projection starts from the fitted rates, moved to the level of the latest observations.",
}
_PROCESSES = {
    "RWD": "RWD is a random walk with drift: z(t) = z(t-1) + drift + shock.",
    "RW": "RW is a random walk without drift: z(t) = z(t-1) + shock.",
    "ARIMA": "ARIMA(p,d,q) has p autoregressive and q moving-average terms on the d-th differences.",
    "AR": "ARp.j is an autoregression on p past years, with an intercept if j is 1.",
    "VARI": "VARI(p,d) is a vector autoregression on p past values of the d-th differences.",
}


def _rate(target: dict[str, Any]) -> str:
    if isinstance(target["rate"], dict):
        points = sorted((int(age), rate) for age, rate in target["rate"].items())
        return ", ".join(f"{rate:z.2%} at age {age}" for age, rate in points) + " and linear between"
    return "{:z.2%} a year, tapered to 0 between ages {} and {}".format(target["rate"], *target["taper"])


def _convergence(target: dict[str, Any]) -> str:
    cohorts = f" by age, and over {target['cohort_years']} along cohorts," if "cohort_years" in target else ""
    return f"Improvements converge over {target['years']} years{cohorts} to {_rate(target)}."


def _old_ages(record: Record) -> str:
    if "single_age_rates" in record.names:
        return "The age groups are split into single ages, by Gompertz interpolation and Kostaki's rule."
    line = "the logit of m continues the straight line through the last 11 ages, to age 120 (Kannisto)"
    if record.manifest["study"]["projection"]["closing"] == "parameters":
        return (
            f"Above the last fitted age, in the jump-off year, {line}. From there the logarithm of each "
            "age's pace of improvement continues its own line."
        )
    return f"Above the last fitted age, {line}."


def portfolio_method(manifest: Manifest) -> Iterator[Text]:
    study = manifest["study"]
    basis, valuation = study.get("basis", {}), study.get("valuation", {})
    table = (
        "the experience"
        if "experience" in study
        else "the study's table"
        if "table" in basis or not has_national_data(manifest)
        else "the population's own rates"
    )
    scale = "the projection, without its jump-off step" if has_national_data(manifest) else "that table alone"
    scale = "the study's scale" if "scale" in basis else scale
    then = (
        f" From {basis['long_term']['year']} the scale is replaced. {_convergence(basis['long_term'])}"
        if "long_term" in basis
        else ""
    )
    yield Text(
        f"The basis takes its level, in the base year b, from {table}, and its improvements f from "
        f"{scale}.{then}"
    )
    yield Text("q(x,t) = q(x,b) Π (1 - f(x,s)),  s = b+1 … t", style="formula")
    if valuation.get("segments"):
        yield Text(
            "A member has the table of the first segment that matches. An age rating r reads that table at "
            "x + r, and leaves the improvements at x. A multiplier then scales q, to at most 1."
        )
    if valuation:
        yield Text(
            "Liabilities are the expected payments, discounted to "
            f"{date_in_words(valuation_date(manifest))}. Within a year of age the rule is "
            f"{valuation['within_year'].replace('_', ' ')}. Lives are independent. A life between two "
            "birthdays is a mixture of the two whole ages."
            + " On each path, the basis moves by the same factor as the population's rates."
            * has_national_data(manifest)
        )


def method(record: Record) -> Section:
    study, declared = record.manifest["study"], record.manifest["model"]
    family = family_of_run(record.manifest)
    projection, used = study["projection"], set(record.frame("dynamics").process)
    meanings = {
        next(text for name, text in _PROCESSES.items() if process.startswith(name)) for process in used
    }
    dynamics = [f"The indexes follow {', '.join(sorted(used))}.", *sorted(meanings)] if used else []
    steps = [
        _JUMP_OFFS.get(
            projection["jump_off"], "The projection starts from the rates in the study's jump-off file."
        )
    ]
    steps.append("The best estimate is the path without shocks.")
    if (target := projection.get("long_term")) and family.has_long_term:
        steps.append(f"Λ is the study's own {_rate(target)}.")
    elif target:
        steps.append(_convergence(target))
    if excess := projection.get("excess"):
        whose = ", from the study's file by age," if isinstance(excess.get("size"), dict) else ""
        dated = f" from {excess['year']}" if "year" in excess else ""
        steps.append(f"An excess{whose} is added that halves every {excess['half_life']:g} years{dated}.")
    elif study["data"].get("shock_years"):
        steps.append(
            "Shock years have weight 0. Where a population's data end inside them, the excess measured in "
            "its last year is added, and halves every 2 years."
        )
    if smoothing := projection.get("smoothing"):
        steps.append(f"Each projected year is smoothed over age by the {smoothing} curve.")
    if projection["paths"]:
        steps.append(f"The bands are quantiles of {projection['paths']:,} simulated paths.")
    blocks: list[Block] = [
        Text(
            f"{model_title(study['model']['name'])}, for age x, year t and population i. "
            f"{declared['description']}"
        ),
        Text(declared["formula"], style="formula"),
        Text(family.describe_fit(study["model"])),
        Text(" ".join(dynamics + steps)),
    ]
    if "annuities" in record.names:
        blocks += [
            Text(
                f"{_old_ages(record)} The force of mortality is constant within each year of age. "
                "Period values use one year's rates; cohort values follow a person through the years. With "
                "S(j) the chance of surviving j years:"
            ),
            Text(
                "q = 1 - exp(-m)      e = Σ S(j) q(j) / m(j)      annuity = Σ S(j) / (1 + i)ʲ",
                style="formula",
            ),
            Text(f"The annuity pays 1 a year in advance, at i = {study['outputs']['interest']:z.2%}."),
        ]
    return Section(
        "Method", [*blocks, *(portfolio_method(record.manifest) if "basis" in record.names else ())]
    )
