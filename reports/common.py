"""The parts that every kind of report has: a subtitle, its populations, data quality and provenance."""

import json
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

from qxflow._errors import listing, spans
from qxflow.data_contracts.populations import population_key
from qxflow.reports.control_totals import control_table, control_totals_of
from qxflow.reports.document import Block, Section, Table, Text, model_title
from qxflow.store.manifest import Manifest, has_national_data, last_years
from qxflow.store.record import Record

if TYPE_CHECKING:
    from qxflow.families.base import Family


def has_portfolio(manifest: Manifest) -> bool:
    return any(section in manifest["study"] for section in ("basis", "experience", "valuation"))


def followed_first(record: Record, populations: Iterable[str]) -> list[str]:
    """Order the populations so that a page opens on the one whose trend the portfolio follows."""
    study = record.manifest["study"]
    aliases = study["data"].get("aliases")
    followed = population_key(study.get("basis", {}).get("population", ""), aliases)
    return sorted(populations, key=lambda name: population_key(name, aliases) != followed)


def family_of_run(manifest: Manifest) -> "Family":
    """Give the family that describes a run's model."""
    from qxflow.families.registry import family_in_record  # all the mathematics, which `show` can do without

    return family_in_record(manifest["study"]["model"]["name"], manifest["study"]["model"]["estimator"])


def subtitle(manifest: Manifest) -> str:
    data, model = manifest["study"]["data"], manifest["study"]["model"]
    run = [f"run {manifest['run_id']}"] if "run_id" in manifest else []
    if not has_national_data(manifest):
        return " · ".join(["On given tables, without national data", *run])
    ends = last_years(manifest).values()
    parts = [
        f"{family_of_run(manifest).title_prefix}{model_title(model['name'])} model",
        "ages {}-{}".format(*data["ages"]),
        f"data {data['years'][0]}-{max(ends)}" + (f", some to {min(ends)}" if min(ends) < max(ends) else ""),
    ]
    if provisional := manifest.get("provisional_years"):
        parts[-1] += f", provisional in {spans(year for years in provisional.values() for year in years)}"
        parts[-1] += (
            f" for {listing(list(provisional), 3)}" if len(provisional) < len(data["populations"]) else ""
        )
    return " · ".join([*parts, *run])


def data_quality(record: Record) -> Section:
    checks = record.frame("checks").fillna({"population": "all", "sex": "", "cells": ""})
    tests = checks[checks.severity != "info"]
    failed = tests[~tests.passed]
    blocks: list[Block] = [
        Text(f"{tests.check.nunique()} checks ran on the data. {failed.check.nunique()} raised a warning.")
    ]
    if totals := control_totals_of(record.manifest):
        blocks.append(control_table(totals))
    if len(failed):
        rows = []
        for (check, message), failures in failed.groupby(["check", "message"], sort=False):
            who = (
                (failures.population + " " + failures.sex)
                .str.strip()
                .groupby(failures.cells, sort=False)
                .agg(", ".join)
            )
            where = "; ".join(f"{names}: {cells}" if cells else names for cells, names in who.items())
            rows.append([check.replace("_", " "), message, where])
        blocks.append(Table("Findings", ["Check", "Finding", "Where"], rows, labels=3, folded=True))
    passed = [[row.check.replace("_", " "), row.message] for row in tests[tests.passed].itertuples()]
    blocks.append(Table("Checks that passed", ["Check", "Result"], passed, labels=2, folded=True))
    blocks += _suites(record.manifest)
    if notes := record.manifest["notes"]:
        blocks.append(
            Table(
                "What was read, corrected or left out",
                ["Note"],
                [[note] for note in notes],
                folded=len(notes) > 8,
            )
        )
    return Section("Data quality", blocks)


def _suites(manifest: Manifest) -> list[Table]:
    """Show what each suite of Great Expectations found. Runs in memory and early runs have none."""
    suites = manifest.get("quality", {})
    held = {name: [line["success"] for line in entry["expectations"]] for name, entry in suites.items()}
    totals = [
        [name, f"{entry['rows']:,}", str(len(held[name])), str(sum(held[name]))]
        for name, entry in suites.items()
    ]
    lines = [
        [name, line["description"], line["type"], "holds" if line["success"] else "FAILS, as a warning"]
        for name, entry in suites.items()
        for line in entry["expectations"]
    ]
    note = "The run's folder quality has each suite and its result."
    tables = [
        Table("Suites of Great Expectations", ["Suite", "Rows", "Expectations", "Held"], totals, note=note),
        Table("Every expectation", ["Suite", "Rule", "Expectation", "Result"], lines, labels=4, folded=True),
    ]
    return tables if suites else []


def flattened(settings: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in settings.items():
        if isinstance(value, dict):
            yield from flattened(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", json.dumps(value, ensure_ascii=False)


def provenance(manifest: Manifest) -> Section:
    facts = {
        "Run": manifest.get("run_id", "made in memory, and not stored"),
        "Started": manifest.get("started"),
        "User": manifest["user"],
        "Seed": manifest["seed"],
        "Prefect flow run": manifest.get("prefect_flow_run_id"),
        "Member of the sweep": manifest.get("parent"),
        "Rerun of": manifest.get("rerun_of"),
        "Compared with": manifest.get("compared_with"),
        "Software": ", ".join(f"{name} {version}" for name, version in manifest["packages"].items()),
        "Commit of qxflow": manifest.get("commit") or "not recorded",
        "Python": f"{manifest['python']} on {manifest['platform']}",
        "Store format": manifest["format_version"],
    }
    inputs = [[entry["name"], entry.get("original_sha256", entry["sha256"])] for entry in manifest["inputs"]]
    inputs += [
        [f"{entry['name']}, grouped as stored", entry["sha256"]]
        for entry in manifest["inputs"]
        if "original_sha256" in entry
    ]
    tables = [
        [name, f"{entry['rows']:,}", entry["sha256"]] for name, entry in manifest.get("tables", {}).items()
    ]
    blocks = [
        Table(
            "This run",
            ["Item", "Value"],
            [[key, str(value)] for key, value in facts.items() if value is not None],
            2,
        ),
        Table("Input files", ["File", "SHA-256"], inputs, labels=2, folded=True),
        Table("Stored tables", ["Table", "Rows", "SHA-256"], tables, labels=3, folded=True),
        Table(
            "The study, with every default filled in",
            ["Key", "Value"],
            list(flattened(manifest["study"])),
            2,
            folded=True,
        ),
    ]
    return Section("Provenance", blocks)
