"""A small synthetic fund and its runs, made in memory for the tests of the reports."""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from qxflow.planning.make import make_plan
from qxflow.stages import pipeline
from qxflow.stages.analyses.bridge import between
from qxflow.stages.analyses.bridge_steps import Side
from qxflow.stages.ingest import ingest
from qxflow.stages.manifest import describe
from qxflow.store.record import Record
from tests.helpers import lee_carter_world, saved, study

# The fund follows the second, so a page that opens on the first is wrong.
POPULATIONS = OTHER, FOLLOWED = ["=Åland/Öst", "Westland"]
LEVELS = {"large": 0.7, "small": 0.9}
# Women die half as often again at these ages, and everybody in the shock year.
ODD_AGES, SHOCK_YEAR = (72, 83), 2012


def fund_cells(world):
    """Deaths exactly as the levels say, but for a zigzag over age that stands in for chance."""
    nation = world[(world.population == FOLLOWED) & (world.year >= 2008)].drop(columns="population")
    odd = (nation.sex == "female") & nation.age.isin(ODD_AGES)
    factor = np.where(odd, 1.5, 1) * np.where(nation.year == SHOCK_YEAR, 1.5, 1)
    factor = factor * (1 + 0.02 * np.where(nation.age % 4 < 2, 1, -1))
    cells = pd.concat(
        nation.assign(band=band, exposure=nation.exposure / 100, deaths=nation.deaths / 100 * level * factor)
        for band, level in LEVELS.items()
    )
    amounts = cells.band.map({"large": 3000, "small": 1000}).to_numpy()
    return cells.assign(
        amount_deaths=cells.deaths * amounts,
        amount_exposure=cells.exposure * amounts,
        amount2_exposure=cells.exposure * amounts**2,
    )


def fund_side(sexes=("male", "female"), **keys):
    world = lee_carter_world(POPULATIONS, sexes)
    members = pd.DataFrame({"sex": sexes, "age": 70, "amount": 1e8, "band": "large"})
    with TemporaryDirectory() as scratch:
        folder = Path(scratch)
        settings = {
            "data__synthetic": True,
            "model__name": "lee_carter",
            "projection__horizon": 10,
            "outputs__ages": [65],
            "basis__population": FOLLOWED.upper(),
            "experience": {
                "cells": saved(fund_cells(world), folder, "fund.csv"),
                "factors": ["band"],
                "shock_years": [SHOCK_YEAR, SHOCK_YEAR],
            },
            "valuation": {"points": saved(members, folder, "members.csv"), "interest": 0.03},
        }
        fund_study = study(saved(world, folder), **settings | keys)
        dataset = ingest(fund_study)
    plan = make_plan(fund_study, dataset)
    outcome = pipeline.compute(plan)
    return Side(
        Record(describe("projection", fund_study, plan, dataset.inputs, outcome), outcome.tables), dataset
    )


def compared(before, after):
    """The later run with its analysis of change, and that analysis as `diff` gives it."""
    changes, manifest = between(before, after).tables, after.record.manifest
    tables = {name: after.record.arrow(name) for name in after.record.names}
    ids = {"kind": "diff", "run_id": "later", "compared_with": "earlier"}
    return Record(manifest, tables | changes), Record(manifest | ids, changes)
