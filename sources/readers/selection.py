"""Of the many files in a folder or archive, choose the best set for each population."""

from collections import defaultdict

from qxflow.data_contracts.populations import population_key
from qxflow.sources.readers.identity import Identity
from qxflow.sources.readers.sheets import Sheet

Candidate = tuple[Sheet, Identity]

# Best first. Lexis deaths go before plain ones only where they improve a derived exposure.
_SETS = (
    {"deaths", "exposure"},
    {"deaths_lexis", "exposure"},
    {"deaths_lexis", "exposure_lexis"},
    {"mx", "exposure"},
    {"deaths_lexis", "population_size"},
    {"deaths", "population_size"},
    {"mx"},
    {"life_table"},
)


def choose(candidates: list[Candidate]) -> list[Candidate]:
    by_population = defaultdict(list)
    for candidate in candidates:
        by_population[population_key(candidate[1].population or "")].append(candidate)
    chosen = {id(candidate) for own in by_population.values() for candidate in _best(own)}
    return [candidate for candidate in candidates if id(candidate) in chosen]


def _best(candidates: list[Candidate]) -> list[Candidate]:
    tables = [candidate for candidate in candidates if candidate[1].kind == "table"]
    for sets in (_SETS[:6], _SETS[6:]):
        for grouped in (False, True):
            alike = [candidate for candidate in candidates if candidate[1].grouped == grouped]
            kinds = {identity.kind for _, identity in alike}
            if wanted := next((kinds_needed for kinds_needed in sets if kinds_needed <= kinds), None):
                return tables + [candidate for candidate in alike if candidate[1].kind in wanted]
    # No complete set: another source may complete it.
    others = [candidate for candidate in candidates if candidate[1].kind != "table"]
    others = [candidate for candidate in others if not candidate[1].grouped] or others
    kinds = {identity.kind for _, identity in others}
    return tables + [c for c in others if c[1].kind.removesuffix("_lexis") not in kinds - {c[1].kind}]
