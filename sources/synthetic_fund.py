"""An invented pension fund in the demo's Northland. Nobody in it is real."""

from pathlib import Path

import numpy as np
import pandas as pd

from qxflow.models.arrays import stream
from qxflow.sources.synthetic import FIRST_YEAR, LATEST_YEAR, death_rates

POPULATION = "SYN_NORTH"
MEMBERS, RECORDS, DEATHS = "synthetic-members.csv", "synthetic-records.csv", "synthetic-deaths.csv"
# The fund's mortality over the nation's, by the size of the pension.
LEVELS = {"small": 0.95, "large": 0.75}
_LIVES, _FIRST_RECORDED, _JOINING, _RETIRING = 30_000, 2010, 45, 65
# Pensions rise each year. The records hold them as they stand in one year.
_INCREASE, _AMOUNTS_YEAR = 0.02, 2024


def _dates(years: np.ndarray) -> pd.Series:
    return pd.Series(np.floor((years - 1970) * 365.2425).astype("datetime64[D]"))


def _lives(seed: int) -> pd.DataFrame:
    """Each life's whole history, so that a later year's files continue an earlier one's."""
    random = stream(seed, "fund")
    male, born = random.random(_LIVES) < 0.55, random.uniform(1918, LATEST_YEAR - _JOINING + 1, _LIVES)
    amount = np.round(random.lognormal(9, 0.6, _LIVES), -1)
    level = np.where(large := amount > 10_000, LEVELS["large"], LEVELS["small"])
    rates = np.stack([death_rates(POPULATION, sex, seed) for sex in ("female", "male")])
    died, room = np.full(_LIVES, LATEST_YEAR + 2.0), random.exponential(size=_LIVES)
    for year in range(FIRST_YEAR, LATEST_YEAR + 1):
        for begin, end in ((0 * born, born % 1), (born % 1, 1 + 0 * born)):  # before the birthday, and after
            age = np.floor(year + (begin + end) / 2 - born).astype(int)
            force = (
                level * rates[male.astype(int), np.clip(age, 0, 110), year - FIRST_YEAR] * (age >= _JOINING)
            )
            dying = (room > 0) & (room <= force * (end - begin))
            died[dying] = (year + begin)[dying] + room[dying] / force[dying]
            room -= force * (end - begin)
    married = random.random(_LIVES) < 0.6
    spouse = born + np.where(male, 2, -2) + random.normal(0, 2, _LIVES)
    return pd.DataFrame(
        {
            "id": [f"S{number:05d}" for number in range(1, _LIVES + 1)],
            "sex": np.where(male, "male", "female"),
            "birth_date": _dates(born),
            "amount": amount.astype(int),
            "band": np.where(large, "large", "small"),
            "reversion": 0.6 * married,
            "spouse_sex": np.where(married, np.where(male, "female", "male"), ""),
            "spouse_birth_date": _dates(spouse).where(married),
            "joined": _dates(born + _JOINING),
            "entry_date": _dates(np.maximum(born + _RETIRING, _FIRST_RECORDED + 0.002)),
            "exit_date": _dates(died),
        }
    )


def _members(lives: pd.DataFrame, day: pd.Timestamp) -> pd.DataFrame:
    """Give the rows of those who had joined by that day, as the members' file of that day has them."""
    joined = lives[lives.joined <= day]
    amounts = joined.amount * (1 + _INCREASE) ** (day.year - _AMOUNTS_YEAR)
    joined = joined.assign(amount=amounts.round(2))
    status = np.where(joined.entry_date <= day, "pensioner", "deferred")
    return joined.loc[:, :"spouse_birth_date"].assign(
        start_age=_RETIRING, frequency=12, indexation=_INCREASE, status=status
    )


def write_synthetic_fund(folder: Path, last_year: int, seed: int = 1) -> None:
    """The members at the end of the year, those who died in it, and the records of all pensioners."""
    folder.mkdir(parents=True, exist_ok=True)
    lives, end = _lives(seed), pd.Timestamp(last_year, 12, 31)
    alive = lives.exit_date > end
    _members(lives[alive], end).to_csv(folder / MEMBERS, index=False)
    start = pd.Timestamp(last_year - 1, 12, 31)
    _members(lives[~alive & (lives.exit_date > start)], start).to_csv(folder / DEATHS, index=False)
    records = lives.assign(exit_date=lives.exit_date.mask(alive), status=np.where(alive, "alive", "dead"))
    records = records[(lives.entry_date <= end) & (lives.entry_date <= lives.exit_date)]
    columns = ["id", "sex", "birth_date", "entry_date", "exit_date", "status", "amount", "band"]
    records[columns].to_csv(folder / RECORDS, index=False)
