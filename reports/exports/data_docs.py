"""A run's suites and results as the Data Docs of Great Expectations."""

import json
import re
import shutil
import tempfile
from pathlib import Path
from typing import Any

from qxflow._errors import StudyError
from qxflow.data_contracts.checkpoint import great_expectations, new_context
from qxflow.store.files import writing
from qxflow.store.manifest import quality_file, quality_files, synthetic_label
from qxflow.store.record import StoredRun

FORMAT = "data-docs"
# Each page asks the library's makers for a logo, with the time and an id in the address.
_LOGO = re.compile(
    r"""<img[^>]*"https://great-expectations-web[^>]*>|url\('https://great-expectations-web[^)]*\)"""
)
# The library puts descriptions into its pages as they are, and they may be a user's.
_TAG = re.compile("<(?=[A-Za-z/!?])")


def export_data_docs(run: StoredRun, folder: Path) -> list[Path]:
    """Build the site in `folder/data-docs`, and give its pages, the index first."""
    if not run.manifest.get("quality"):
        raise StudyError(
            f"Run {run.id} was made before runs kept their suites, so it has no Data Docs. Make it again "
            f"with: qxflow rerun {run.id}"
        )
    target = folder / FORMAT
    with tempfile.TemporaryDirectory() as scratch, writing(folder):
        _build(run, Path(scratch))
        for page in (path for path in Path(scratch).rglob("*") if path.suffix in (".html", ".css")):
            page.write_text(_LOGO.sub("", page.read_text("utf-8")), "utf-8")
        shutil.copytree(scratch, target, dirs_exist_ok=True)
        pages = [target / page.relative_to(scratch) for page in Path(scratch).rglob("*.html")]
    return sorted(pages, key=lambda page: (len(page.parts), page))


def _build(run: StoredRun, site: Path) -> None:
    gx, context, hashes = great_expectations(), new_context(), quality_files(run.manifest)
    from great_expectations.core import ExpectationSuiteValidationResult, RunIdentifier
    from great_expectations.data_context.types import resource_identifiers as keys

    def stored(name: str, part: str) -> dict[str, Any]:
        place = quality_file(name, part)
        return json.loads(_TAG.sub("< ", run.checked(place, hashes[place]).decode()))

    named = RunIdentifier(f"{run.id}{synthetic_label(run.manifest)}", run.manifest["started"])
    for name in run.manifest["quality"]:
        context.suites.add(gx.ExpectationSuite(**stored(name, "suite") | {"id": None}))
        result = stored(name, "result")
        result["meta"]["run_id"] = named
        result["results"] = [_as_result(line) for line in result["results"]]
        key = keys.ValidationResultIdentifier(keys.ExpectationSuiteIdentifier(name), named, name)
        context.validation_results_store.set(key, ExpectationSuiteValidationResult(**result))
    backend = {"class_name": "TupleFilesystemStoreBackend", "base_directory": str(site)}
    index = {"class_name": "DefaultSiteIndexBuilder"}
    settings = {"class_name": "SiteBuilder", "show_how_to_buttons": False}
    context.add_data_docs_site("qxflow", settings | {"store_backend": backend, "site_index_builder": index})
    context.build_data_docs()


def _as_result(line: dict[str, Any]) -> Any:
    from great_expectations.core import ExpectationValidationResult
    from great_expectations.expectations.expectation_configuration import ExpectationConfiguration

    configuration = ExpectationConfiguration(**line["expectation_config"])
    return ExpectationValidationResult(**line | {"expectation_config": configuration})
