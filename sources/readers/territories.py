"""Eurostat's territories, where they meet those of an earlier source."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from qxflow.data_contracts.inputs.cells import AGE_SLOTS
from qxflow.data_contracts.inputs.findings import Finding, info, warning
from qxflow.data_contracts.populations import population_key
from qxflow.data_contracts.study.sections import Source
from qxflow.sources.readers.blocks import Block

# Eurostat's DE is West Germany before 1991, and its FR has the overseas regions. These codes are HMD's areas.
_SAME_AREA = {"DE_TOT": "DEUTNP", "FX": "FRATNP"}


def meet_earlier(
    blocks: list[Block],
    first_years: Mapping[str, int],
    source: Source,
    wanted: Mapping[str, str],
    findings: list[Finding],
) -> list[Block]:
    """`first_years` are those of the populations that earlier sources gave."""
    for code, meant in _SAME_AREA.items():
        exact = [block for block in blocks if block.population == code and np.isfinite(block.values).any()]
        if not exact or meant not in first_years or population_key(code) in wanted:
            continue
        last = max(int(block.keys[np.isfinite(block.values)].max()) // AGE_SLOTS for block in exact)
        others = [block for block in blocks if block.population != code]
        near = [block for block in others if population_key(block.population) == meant]
        later = [block.only(block.keys // AGE_SLOTS > last) for block in near]
        if any(np.isfinite(block.values).any() for block in later):
            text = (
                f"{code} ends in {last}. Later years are {near[0].population}'s, which may be another "
                "territory."
            )
            findings.append(warning("territory", text, meant))
        blocks = [block for block in others if population_key(block.population) != meant]
        blocks += [
            replace(block.only(block.keys // AGE_SLOTS <= last), population=meant) for block in exact
        ] + later
    if not source.top_up:
        return blocks
    kept = []
    for block in blocks:
        early = block.keys // AGE_SLOTS < first_years.get(population_key(block.population), 0)
        if np.isfinite(block.values[early]).any():
            text = (
                "top_up adds no Eurostat years before the earlier source's first: the territory may differ."
            )
            findings.append(info("territory", text, block.population))
        kept.append(block.only(~early))
    return kept
