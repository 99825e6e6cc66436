"""Whether a rerun gave the same tables, in the same environment."""

from collections.abc import Mapping

import pyarrow as pa

from qxflow.store.manifest import Manifest, Reproduction
from qxflow.store.record import Record, StoredRun
from qxflow.store.runs import Store


def reproduction(
    store: Store, original: StoredRun, manifest: Manifest, tables: Mapping[str, pa.Table]
) -> Reproduction:
    different = _different_tables(original, Record(manifest, tables))
    for label, member in manifest.get("members", {}).items():
        if label in original.manifest["members"]:  # if not, the sweep's own table differs
            pair = store.open(original.manifest["members"][label]), store.open(member)
            different += [
                f"{name} ({'lookback ' * label.isdigit()}{label})" for name in _different_tables(*pair)
            ]
    old, new = _environment(original.manifest), _environment(manifest)
    changes = [
        f"{name}: {old.get(name, 'absent')} to {new.get(name, 'absent')}"
        for name in old | new
        if old.get(name) != new.get(name)
    ]
    return {
        "rerun_of": original.id,
        "identical": not different,
        "different_tables": different,
        "environment_changes": changes,
    }


def _different_tables(first: Record, second: Record) -> list[str]:
    """Values are compared exactly. A sweep's table names its members, whose ids are new.

    A table or a check that later software adds, or a message that it rewords, says nothing of the first
    run's numbers.
    """

    def same(name: str) -> bool:
        if name == "checks" and first.manifest["code_sha256"] != second.manifest["code_sha256"]:
            return _outcomes(first) <= _outcomes(second)
        columns = [column for column in first.arrow(name).column_names if column != "run_id"]
        again = second.arrow(name)
        return set(columns) <= set(again.column_names) and first.arrow(name).select(columns).equals(
            again.select(columns)
        )

    return [name for name in first.names if name not in second.names or not same(name)]


def _outcomes(record: Record) -> set[tuple[object, ...]]:
    checks = (row for row in record.arrow("checks").to_pylist() if row["severity"] != "info")
    return {tuple(value for column, value in row.items() if column != "message") for row in checks}


def _environment(manifest: Manifest) -> dict[str, str]:
    current = {
        "Python": manifest["python"],
        "platform": manifest["platform"],
        "qxflow's code": manifest["code_sha256"][:12],
    }
    return manifest["packages"] | current
