"""The command that values a file of points."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from qxflow._errors import StudyError
from qxflow.cli import output
from qxflow.cli.options import AsJson, Settings, StorePath
from qxflow.data_contracts.places import is_url

BySex = list[str] | None
_SET_KEYS = (
    "points", "table", "scale", "interest", "spouse_table", "widow_table", "long_term", "loads",
    "interest_deferment", "ages", "date", "lapse", "spouses", "inflation",
)  # fmt: skip


def value(
    points: Annotated[Path, Argument(help="The members or model points.", show_default=False)],
    table: Annotated[
        BySex, Option(metavar="FILE", help="The base table, or male=FILE and female=FILE in turn.")
    ] = None,
    scale: Annotated[
        BySex, Option(metavar="FILE", help="The improvement scale, given like the table.")
    ] = None,
    base_year: Annotated[
        int | None, Option(metavar="YEAR", help="The table's year. A scale needs it.")
    ] = None,
    run: Annotated[
        str | None, Option("--run", metavar="RUN", help="Value on this run's basis, in place of a table.")
    ] = None,
    population: Annotated[
        str | None, Option(metavar="NAME", help="With --run: value on this population's rates.")
    ] = None,
    year: Annotated[
        int | None,
        Option("--year", metavar="YEAR", help="Value on 1 January. Default: the run's year, else 2025."),
    ] = None,
    interest: Annotated[
        str | None,
        Option(metavar="RATE", help="A rate, or a file of term and spot. Default: the run's, else 0.03."),
    ] = None,
    within_year: Annotated[
        str | None, Option(metavar="RULE", help="constant_force, uniform or woolhouse.")
    ] = None,
    settings: Settings = None,
    target: Annotated[
        Path | None, Option("--output", "-o", metavar="FILE", help="Write each point with its value, as CSV.")
    ] = None,
    store: StorePath = None,
    as_json: AsJson = False,
    date: Annotated[
        str | None,
        Option("--date", metavar="DATE", help="Value on this day, such as 2026-03-31, not on 1 January."),
    ] = None,
) -> None:
    """Value members on a base table and a scale, or on a run's basis. Nothing is stored.

    --set takes the other arguments of qxflow.value, and hints for a file, such as points.dates=day_first.

    Example: qxflow value members.csv --table table.csv --scale scale.csv --base-year 2012 --year 2026
    """
    from qxflow.cli.sharing import outside, projection_run
    from qxflow.models.remarks import sentences
    from qxflow.reports.control_totals import control_table
    from qxflow.reports.portfolio.liabilities import band_table, totals_of
    from qxflow.stages.analyses import standalone
    from qxflow.stages.portfolio.liabilities import liabilities_of
    from qxflow.store.address import chosen_store
    from qxflow.store.files import writing
    from qxflow.store.manifest import synthetic_label
    from qxflow.store.runs import Store

    if bool(table) == bool(run) or (run and (scale or base_year)) or (population and not run):
        raise StudyError(
            "Give --table, with any --scale and --base-year; or give --run, with any --population."
        )
    if target and target.suffix.lower() in (".xlsx", ".xls", ".parquet"):
        raise StudyError(f"--output writes CSV. Name it {target.with_suffix('.csv')}.")
    if target and target.exists() and points.exists() and target.samefile(points):
        raise StudyError(f"--output would replace {points}. Choose another file.")
    keys: dict[str, Any] = {
        "points": {"path": points},
        "table": _by_sex(table),
        "scale": _by_sex(scale),
        "interest": _rate(interest),
    }
    keys = (
        _with_settings(keys, settings or []) | {"within_year": within_year} | ({"date": date} if date else {})
    )
    # A valuation on tables needs no store, and only keeps its output out of one.
    place, label = Store(store) if run or not is_url(chosen_store(store)) else None, ""
    if run and place:
        stored = projection_run(place, run)
        output.print_failure(stored.manifest, error=as_json)
        given = {key: own for key, own in keys.items() if own is not None or key == "interest"}
        valuation = standalone.on_run(run=stored, population=population, year=year, **given)
        label = synthetic_label(stored.manifest)
    else:
        keys["interest"] = 0.03 if keys["interest"] is None else keys["interest"]
        valuation = standalone.on_tables(year=2025 if year is None else year, base_year=base_year, **keys)
    if "synthetic" in points.name.lower() or valuation.frame.synthetic_columns():
        label = " (synthetic data)"
    book = valuation.book
    valued = liabilities_of(book, "")
    tables, day = valued.tables, valuation.day
    if target:
        from qxflow.reports.exports.formats import as_text_cells

        with writing(target := outside(target, place)):
            as_text_cells(valuation.points()).assign(value=valued.values).to_csv(target, index=False)
    bands = tables["liabilities"].to_pandas()
    warnings, notes = (sentences(valuation.remarks, warning=kind) for kind in (True, False))
    output.clear_progress()
    if as_json:
        rows = {
            name: found.drop_columns(["population", "segment"]).to_pylist() for name, found in tables.items()
        }
        about = {
            "year": int(book.tables.when),
            "synthetic": bool(label),
            "warnings": warnings,
            "notes": notes,
            "control_totals": list(map(asdict, valuation.control_totals)),
        }
        output.print_json(totals_of(bands) | about | rows | {"path": target and str(target)})
        return
    spots = book.terms.spots
    rate = f"{spots[0]:z.2%}" if len(spots) == 1 else "the yield curve"
    output.print_table(band_table(bands, f"Liabilities on {day}, at {rate}{label}"))
    output.print_table(control_table(valuation.control_totals))
    for note in notes:
        output.bullet(note)
    output.print_warnings(warnings, most=None)
    output.say(f"Wrote {target}" if target else "For each point's value, add: --output valued.csv")


def _by_sex(given: BySex) -> dict[str, Any] | None:
    if not given:
        return None
    parts = [text.partition("=") for text in given]
    if all(mark and sex.lower() in ("male", "female", "total") for sex, mark, _ in parts):
        return {sex.lower(): {"path": path} for sex, _, path in parts}
    if len(given) > 1:
        raise StudyError("Say which file is for which sex, as in --table male=m.xml --table female=f.xml.")
    return {"path": given[0]}


def _rate(text: str | None) -> float | dict[str, str] | None:
    if text is None:
        return None
    try:
        return float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except ValueError:
        if text.replace(",", "").removesuffix("%").isdigit():
            raise StudyError(f"--interest {text}: write it with a point, as in 0.03 or 2.5%.") from None
        return {"path": text}


def _with_settings(keys: dict[str, Any], settings: list[str]) -> dict[str, Any]:
    from qxflow._errors import suggest
    from qxflow.data_contracts.study.file import parse_overrides

    for key, own in parse_overrides(settings).items():
        *path, name = key.split(".")
        if (first := key.partition(".")[0]) not in _SET_KEYS:
            raise StudyError(f"--set {key}: there is no such setting. {suggest(first, _SET_KEYS)}")
        tables = [keys]
        for part in path:
            for table in tables:
                table[part] = table[part] if isinstance(table.get(part), dict) else {}
            tables = [table[part] for table in tables]
        if (
            len(path) == 1 and tables[0] and {*tables[0]} <= {"male", "female", "total"}
        ):  # a hint for each sex's file
            tables = list(tables[0].values())
        for table in tables:
            table[name] = own
    return keys
