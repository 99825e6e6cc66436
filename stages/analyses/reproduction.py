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
    for lookback, member in manifest.get("members", {}).items():
        pair = store.open(original.manifest["members"][lookback]), store.open(member)
        different += [f"{name} (lookback {lookback})" for name in _different_tables(*pair)]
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
    """Values are compared exactly. A sweep's table names its members, whose ids are new."""

    def values(record: Record, name: str) -> pa.Table:
        table = record.arrow(name)
        return table.select([column for column in table.column_names if column != "run_id"])

    names = dict.fromkeys([*first.names, *second.names])
    return [
        n
        for n in names
        if n not in first.names or n not in second.names or not values(first, n).equals(values(second, n))
    ]


def _environment(manifest: Manifest) -> dict[str, str]:
    own = {
        "Python": manifest["python"],
        "platform": manifest["platform"],
        "qxflow's code": manifest["code_sha256"][:12],
    }
    return manifest["packages"] | own
