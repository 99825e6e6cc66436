"""Runs beside each other, by their titles: their assumptions, and the fund's life expectancies."""

from collections.abc import Iterator, Mapping
from typing import Any

from qxflow.data_contracts.outputs.groups import SEGMENT, is_main
from qxflow.data_contracts.study.messages import as_toml
from qxflow.reports.common import flattened
from qxflow.reports.document import Table, in_full, measure_title, model_title, number
from qxflow.reports.headline import headline
from qxflow.reports.portfolio.basis import cohort_life_expectancy, valuation_day
from qxflow.store.manifest import has_national_data, last_years, valuation_time, valuation_year
from qxflow.store.record import Record

_RETIRING, _YOUNGER = 65, 45


def _stated(run: Record) -> dict[str, str]:
    """Word each assumption that a committee decides on."""
    manifest, study = run.manifest, run.manifest["study"]
    basis, valuation = study.get("basis", {}), study.get("valuation", {})
    stated = {"Valuation date": valuation_day(run)}
    if has_national_data(manifest):
        years = f"{study['data']['years'][0]}-{max(last_years(manifest).values())}"
        provisional = ", some provisional" if manifest.get("provisional_years") else ""
        stated["National model"] = f"{model_title(study['model']['name'])}, on data of {years}{provisional}"
    if "basis" in run.names:
        table = _files(basis.get("table")) or (
            "national rates" if has_national_data(manifest) else "by segment"
        )
        table += f" of {basis['base_year']}" if "base_year" in basis else ""
        stated["Base table"] = table + (
            ", scaled to the fund's own experience" if "experience" in study else ""
        )
        trend = "the national projection" if has_national_data(manifest) else "none beyond the table's"
        stated["Improvements"] = _files(basis.get("scale")) or trend
    if long_term := basis.get("long_term") or study["projection"].get("long_term"):
        rate = long_term["rate"]
        stated["Long-term improvement"] = (
            f"by age: {as_toml(rate)}" if isinstance(rate, dict) else f"{rate:.2%} a year"
        )
    for number_of, segment in enumerate(valuation.get("segments", ()), start=1):
        where = ", ".join(
            f"{column} {' or '.join(levels)}" for column, levels in segment.get("where", {}).items()
        )
        parts = [f"{segment['multiplier']:.1%} of {_files(segment.get('table')) or 'the base table'}"]
        parts += [f"rated {segment['age_rating']:+g} years"] if segment["age_rating"] else []
        parts += [f"{_files(segment['before_start'])} before the start"] if "before_start" in segment else []
        stated[f"Segment {segment.get('name') or where or number_of}"] = ", ".join(parts)
    if valuation:
        interest = valuation.get("interest", study["outputs"]["interest"])
        stated["Discount rate"] = _files(interest) if isinstance(interest, dict) else f"{interest:.2%}"
    if inflation := valuation.get("inflation"):
        curve = inflation["curve"]
        bounds = [f"{name} {inflation[name]:.2%}" for name in ("floor", "cap") if name in inflation]
        stated["Inflation"] = ", ".join(
            [_files(curve) if isinstance(curve, dict) else f"{curve:.2%}", *bounds]
        )
    if spouses := valuation.get("spouses"):
        stated["Spouses"] = f"{spouses['married']:.0%} married, wives {spouses['younger']:g} years younger"
    if lapses := valuation.get("lapse"):
        stated["Lapses by policy year"] = ", ".join(f"{rate:.1%}" for rate in lapses)
    if overlays := basis.get("overlays"):
        stated["Overlays"] = "; ".join(
            f"{overlay['name']} ({overlay['share']:+z.1%})" for overlay in overlays
        )
    return stated


def _files(stated: dict[str, Any] | None) -> str:
    """Name a file with its part, or those of each sex."""
    if not stated:
        return ""
    if not {"path", "sql"} & stated.keys():
        return " and ".join(dict.fromkeys(map(_files, stated.values())))
    name = stated.get("path", "a query").replace("\\", "/").rpartition("/")[2]
    return f"{name} ({stated['part']})" if "part" in stated else name


def assumptions_table(runs: Mapping[str, Record]) -> Table:
    stated = [_stated(run) for run in runs.values()]
    names = dict.fromkeys(name for of_run in reversed(stated) for name in of_run)
    rows = [[name, *(of_run.get(name, "none") for of_run in stated)] for name in names]
    return Table("", ["Assumption", *runs], rows, labels=1 + len(runs))


def life_tables(runs: Mapping[str, Record]) -> Iterator[Table]:
    """Give the life expectancy at 65 on each run's basis, for members now 65 and now 45."""
    found: dict[tuple[str, str], dict[tuple[int, str], float | None]] = {}
    with_basis = {title: each for title, each in runs.items() if "basis" in each.names}
    for title, each in reversed(with_basis.items()):
        for (group, sex), rates in each.frame("basis").groupby(["group", "sex"], sort=False):
            for age in (_RETIRING, _YOUNGER) if is_main(group) else ():
                when = valuation_time(each.manifest) + _RETIRING - age
                found.setdefault((group, sex), {})[age, title] = cohort_life_expectancy(
                    rates, _RETIRING, when
                )
    columns = [(age, title) for age in (_RETIRING, _YOUNGER) for title in with_basis]
    rows = [
        [
            group.removeprefix(SEGMENT) or "base table",
            sex,
            *(number(lives.get(column), ".1f") for column in columns),
        ]
        for (group, sex), lives in found.items()
    ]
    titles = [
        f"Now {age}: {title.lower() if title[1:] else title}" if len(with_basis) > 1 else f"Now {age}"
        for age, title in columns
    ]
    note = "Each run counts from its own valuation date. Rating classes and select rates are not shown."
    if rows:
        yield Table(
            f"The fund's own life expectancy at {_RETIRING}, in years",
            ["Table", "Sex", *titles],
            rows,
            2,
            note=note,
        )


def figures_table(runs: Mapping[str, Record]) -> Table:
    """Give two runs' headline figures, each in its own valuation year, and the second less the first."""
    found: dict[tuple[str, str, str], dict[str, float]] = {}
    for title, run in runs.items():
        if "liabilities" in run.names:
            found.setdefault(("Portfolio", "", "Liabilities"), {})[title] = run.frame(
                "liabilities"
            ).value.sum()
        for figure in headline(run) if has_national_data(run.manifest) else ():
            key = figure.population, figure.sex, measure_title(figure.measure, figure.age)
            found.setdefault(key, {})[title] = figure.value
    rows = []
    for key, values in found.items():
        first, second = (values.get(title, float("nan")) for title in runs)
        like, form = max(map(abs, values.values())), ".3g" if key[2].startswith("Death") else ".2f"
        cells = ((first, ""), (second, ""), (second - first, "+"))
        texts = (
            in_full(value, like, sign) if key[2] == "Liabilities" else number(value, sign + form)
            for value, sign in cells
        )
        rows.append([*key, *texts])
    titles = [f"{title}, in {valuation_year(run.manifest)}" for title, run in runs.items()]
    note = (
        "The runs are for different years, so the difference includes the improvement that was expected "
        "between them. The step-by-step change compares both in the later year."
    ) * (len({valuation_year(run.manifest) for run in runs.values()}) > 1)
    return Table(
        "Headline figures", ["Population", "Sex", "Measure", *titles, "Difference"], rows, 3, note=note
    )


def differing_keys(runs: Mapping[str, Record]) -> Table:
    settings = [dict(flattened(run.manifest["study"])) for run in runs.values()]
    keys = dict.fromkeys(key for of_run in settings for key in of_run)
    rows = [[key, *(of_run.get(key, "not set") for of_run in settings)] for key in keys]
    return Table("Study keys that differ", ["Key", *runs], [row for row in rows if len(set(row[1:])) > 1], 3)
