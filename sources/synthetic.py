"""Invented countries in HMD's file format, for the demo and the tests. Nothing here is real data."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from qxflow.models.arrays import Floats, stream

FIRST_YEAR, LATEST_YEAR = 1975, 2040
# Code: name, births a year per sex, and level of mortality.
COUNTRIES = {
    "SYN_NORTH": ("Northland", 70_000, -0.05),
    "SYN_SOUTH": ("Southland", 330_000, 0.03),
    "SYN_WEST": ("Westland", 140_000, 0.08),
    "SYN_ISLE": ("Little Isle", 3_500, -0.08),
}
_AGES = np.arange(111.0)
_YEARS = np.arange(FIRST_YEAR, LATEST_YEAR + 1)
_PANDEMIC = {2020: 0.16, 2021: 0.10, 2022: 0.05}


def _bell(x: Floats, centre: float, width: float) -> Floats:
    return np.exp(-0.5 * ((x - centre) / width) ** 2)


def death_rates(code: str, sex: str, seed: int) -> Floats:
    """(age, year): infant peak, accident hump and ageing, with a trend, a lucky cohort and a pandemic."""
    male = sex == "male"
    ageing = (6.0e-5 if male else 1.6e-5) * np.exp((0.094 if male else 0.105) * _AGES)
    shape = (
        0.014 * np.exp(-3.2 * np.sqrt(_AGES))
        + 3e-4
        + (9e-4 if male else 2e-4) * _bell(_AGES, 22, 5)
        + ageing / (1 + ageing)
    )
    shocks = stream(seed, "trend").standard_normal(len(_YEARS)) + 0.4 * stream(
        seed, "trend", sex
    ).standard_normal(len(_YEARS))
    trend = np.cumsum(-1 + 0.65 * shocks)
    deviation = np.zeros(len(_YEARS))
    for year, shock in enumerate(stream(seed, code, sex, "deviation").standard_normal(len(_YEARS))):
        deviation[year] = 0.7 * deviation[year - 1] + 0.017 * shock
    log_rates = np.log(shape)[:, None] + COUNTRIES[code][2] * np.interp(_AGES, [70, 110], [1, 0])[:, None]
    log_rates = log_rates + np.outer(
        np.interp(_AGES, [0, 25, 45, 70, 105], [0.034, 0.018, 0.015, 0.019, 0]), trend
    )
    log_rates += np.outer(np.interp(_AGES, [0, 60, 110], [1.2, 1, 0.4]), deviation)
    log_rates -= 0.05 * _bell(_YEARS - _AGES[:, None], 1932, 5)
    return np.exp(
        log_rates
        + np.outer(np.interp(_AGES, [20, 70], [0.1, 1]), [_PANDEMIC.get(int(year), 0) for year in _YEARS])
    )


def counts_of(code: str, sex: str, seed: int) -> tuple[Floats, Floats]:
    rates = death_rates(code, sex, seed)
    births = COUNTRIES[code][1] * (1 + 0.2 * _bell(_YEARS - _AGES[:, None], 1958, 9))
    surviving = np.ones_like(rates)
    surviving[1:, 0] = np.exp(-np.cumsum(rates[:-1, 0]))
    for year in range(1, len(_YEARS)):
        surviving[1:, year] = surviving[:-1, year - 1] * np.exp(-rates[:-1, year - 1])
    exposure = (births * surviving * -np.expm1(-rates) / rates).round(2)
    return stream(seed, code, sex, "deaths").poisson(exposure * rates).astype(float), exposure


def write_synthetic_hmd(
    folder: Path, last_year: int, seed: int = 1, years_late: Mapping[str, int] | None = None
) -> None:
    """A later vintage adds years and, like HMD, revises the exposures of the most recent ones."""
    folder.mkdir(parents=True, exist_ok=True)
    for code, (name, _, _) in COUNTRIES.items():
        end = last_year - (years_late or {}).get(code, 0)
        provisional = 1 + np.outer(
            np.interp(_AGES, [50, 90], [0, 0.012]), np.clip((_YEARS - end + 4) / 4, 0, 1)
        )
        female, male = (counts_of(code, sex, seed) for sex in ("female", "male"))
        for number, (item, title) in enumerate((("Deaths", "Deaths"), ("Exposures", "Exposure to risk"))):
            women, men = (counts[number] * (provisional if number else 1) for counts in (female, male))
            lines = [
                f"{name} (synthetic), {title} (period 1x1), \tSynthetic data made by qxflow; not from the "
                "HMD",
                "",
            ]
            lines.append(f"{'Year':>6}{'Age':>13}{'Female':>19}{'Male':>16}{'Total':>16}")
            for column, year in enumerate(range(FIRST_YEAR, end + 1)):
                for age, (f, m) in enumerate(
                    zip(women[:, column].tolist(), men[:, column].tolist(), strict=True)
                ):
                    lines.append(
                        f"{year:6d}{age:12d}{'+' if age == 110 else ' '}{f:19.2f}{m:16.2f}{f + m:16.2f}"
                    )
            (folder / f"{code}.{item}_1x1.txt").write_text("\n".join(lines) + "\n", encoding="utf-8")
