"""A run's method, in words and formulas."""

from typing import Any

from qxflow.reports.document import Block, Section, Text, model_title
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


def _estimation(model: dict[str, Any]) -> str:
    if model["estimator"] == "bayesian":
        family = "Poisson" if model["family"] == "poisson" else "negative binomial"
        return (
            f"Deaths are {family}. The posterior was sampled by NUTS, with "
            f"{model['chains']} chains and {model['draws']:,} draws in all, and each simulated path "
            "continues one draw."
        )
    if model["estimator"] == "closed_form":
        return (
            "Every term is a ratio of weighted sums of deaths. Nothing is optimised, and no series is "
            "modelled."
        )
    if model["link"] == "logit":
        return "Deaths are binomial among the lives at the start of the year, fitted by maximum likelihood."
    how = {
        "direct": ", each year against the year before",
        "indirect": ", with the improvements summed over time",
    }
    if "family" not in model:
        return f"The log rates are fitted by least squares{how.get(model['estimator'], '')}."
    return (
        "Deaths are Poisson with mean exposure × m, fitted by maximum "
        f"likelihood{how.get(model['estimator'], '')}."
    )


def method(record: Record) -> Section:
    study, declared = record.manifest["study"], record.manifest["model"]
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
    if (target := projection.get("long_term")) and study["model"]["estimator"] == "closed_form":
        steps.append(
            f"Λ is the study's own {target['rate']:.2%} a year, tapered to 0 between ages "
            f"{target['taper'][0]} and {target['taper'][1]}."
        )
    elif target:
        steps.append(
            f"Improvements converge over {target['years']} years to {target['rate']:.2%} a year, tapered to "
            "0 between "
            "ages {} and {}.".format(*target["taper"])
        )
    if excess := projection.get("excess"):
        steps.append(f"An excess is added that halves every {excess['half_life']:g} years.")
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
        Text(_estimation(study["model"])),
        Text(" ".join(dynamics + steps)),
    ]
    if "annuities" in record.names:
        blocks += [
            Text(
                "Above the last fitted age, the logit of m continues the straight line through the last 11 "
                "ages, to age 120 (Kannisto). The force of mortality is constant within each year of age. "
                "Period values use one year's rates; cohort values follow a person through the years. With "
                "S(j) the chance of surviving j years:"
            ),
            Text(
                "q = 1 - exp(-m)      e = Σ S(j) q(j) / m(j)      annuity = Σ S(j) / (1 + i)ʲ",
                style="formula",
            ),
            Text(f"The annuity pays 1 a year in advance, at i = {study['outputs']['interest']:.2%}."),
        ]
    return Section("Method", blocks)
