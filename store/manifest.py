"""What a run's manifest.json holds. docs/tables.md says what each key means."""

from datetime import date
from typing import Any, NotRequired, TypedDict

from qxflow.data_contracts.dates import time_of


class ControlTotalsEntry(TypedDict):
    name: str
    lines: dict[str, int]
    sums: dict[str, float]


class InputEntry(TypedDict):
    source: int | None
    name: str
    sha256: str
    bytes: int
    # The study key of a file that is no national data. Of personal data the store has only a grouped copy.
    role: NotRequired[str]
    original_sha256: NotRequired[str]
    # For the file, or for each of its sheets or members. Not in the earliest runs.
    control_totals: NotRequired[list[ControlTotalsEntry]]


class TableEntry(TypedDict):
    sha256: str
    rows: int


class ExpectationEntry(TypedDict):
    type: str
    description: str
    severity: str
    success: bool


class QualityEntry(TypedDict):
    """A suite and its result in the run's `quality/`, with their hashes and a line for each expectation."""

    suite_sha256: str
    result_sha256: str
    rows: int
    expectations: list[ExpectationEntry]


class ModelEntry(TypedDict):
    formula: str
    description: str


class Attention(TypedDict):
    """One warning of one subject, before those that say the same are joined."""

    population: str | None
    subject: str
    text: str
    detail: str


class Environment(TypedDict):
    packages: dict[str, str]
    python: str
    platform: str
    code_sha256: str


class Reproduction(TypedDict, total=False):
    rerun_of: str
    identical: bool
    different_tables: list[str]
    environment_changes: list[str]


class Manifest(Environment, Reproduction):
    format_version: int
    kind: str
    name: str
    status: str
    synthetic: bool
    warnings: list[str]
    notes: list[str]
    first_projected_year: int
    model: ModelEntry
    study: dict[str, Any]
    study_as_given: dict[str, Any]
    seed: int
    inputs: list[InputEntry]
    fingerprint: str | None
    user: str
    # Not in the earliest runs.
    commit: NotRequired[str | None]
    last_years: NotRequired[dict[str, int]]
    attention: NotRequired[list[Attention]]
    verdict: NotRequired[str]
    draft: NotRequired[bool]
    # By population, the years that a nowcast made.
    provisional_years: NotRequired[dict[str, list[int]]]
    # Of a monitor: the week that was asked for, if any.
    week: NotRequired[str | None]
    # Of a stored run.
    run_id: NotRequired[str]
    started: NotRequired[str]
    finished: NotRequired[str]
    prefect_flow_run_id: NotRequired[str | None]
    tables: NotRequired[dict[str, TableEntry]]
    quality: NotRequired[dict[str, QualityEntry]]
    report_sha256: NotRequired[str]
    installed: NotRequired[dict[str, str]]
    # Links to other runs.
    review: NotRequired[list[str]]
    compared_with: NotRequired[str]
    parent: NotRequired[str]
    members: NotRequired[dict[str, str]]
    over: NotRequired[str]
    vary: NotRequired[list[str]]


def quality_file(suite: str, part: str) -> str:
    """Give the place in a run's folder of a suite (`part` "suite") or of its result ("result")."""
    return f"quality/{suite}.{part}.json"


def quality_files(manifest: Manifest) -> dict[str, str]:
    """Give the hash of each file in a run's `quality/`, by its place in the run's folder."""
    return {
        quality_file(suite, part): digest
        for suite, entry in manifest.get("quality", {}).items()
        for part, digest in (("suite", entry["suite_sha256"]), ("result", entry["result_sha256"]))
    }


def run_files(manifest: Manifest) -> dict[str, str]:
    """Give the hash of every file that a stored run's manifest vouches for, by its place in the folder."""
    tables = {f"{name}.parquet": table["sha256"] for name, table in manifest["tables"].items()}
    return {"report.html": manifest["report_sha256"]} | tables | quality_files(manifest)


def input_files(manifest: Manifest) -> dict[str, str]:
    """Give the hash of each snapshot that a run used, by its name in the store."""
    return {f"inputs/{entry['sha256']}": entry["sha256"] for entry in manifest["inputs"]}


def synthetic_label(manifest: Manifest) -> str:
    """What follows a name wherever synthetic data show."""
    return " (synthetic data)" if manifest["synthetic"] else ""


def valuation_year(manifest: Manifest) -> int:
    return manifest["study"]["outputs"].get("valuation_year", manifest["first_projected_year"])


def valuation_date(manifest: Manifest) -> date:
    """Give the day on which a run's portfolio is valued."""
    stated = manifest["study"].get("valuation", {}).get("date")
    return date.fromisoformat(stated) if stated else date(valuation_year(manifest), 1, 1)


def valuation_time(manifest: Manifest) -> float:
    """Give that day as a year and its part."""
    return time_of(valuation_date(manifest))


def has_national_data(manifest: Manifest) -> bool:
    """Say whether a run projects any population. One that does not values a portfolio on given tables."""
    return bool(manifest["study"]["data"]["sources"])


def last_years(manifest: Manifest) -> dict[str, int]:
    """The last year of data of each population of the study."""
    data, model = manifest["study"]["data"], manifest["study"]["model"]
    if not has_national_data(manifest):
        return {}
    targets = dict.fromkeys(model.get("targets", ()), model.get("target_years", data["years"])[1])
    return dict.fromkeys(data["populations"], data["years"][1]) | targets | manifest.get("last_years", {})


def fails_verdict(manifest: Manifest) -> bool:
    return manifest.get("verdict") == "fail"


def first_projected_year(manifest: Manifest, population: str) -> int:
    first = manifest["first_projected_year"]
    return min(last_years(manifest).get(population, first) + 1, first)


def provisional_years(manifest: Manifest, population: str) -> list[int]:
    """List the years of a population's data that a nowcast made."""
    return manifest.get("provisional_years", {}).get(population, [])
