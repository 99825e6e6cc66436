"""The table in which an auditor ticks each input's lines and sums."""

from collections.abc import Sequence

from qxflow.data_contracts.inputs.control_totals import ControlTotals
from qxflow.reports.document import Table
from qxflow.store.manifest import Manifest

_MOST_UNFOLDED = 12


def control_totals_of(manifest: Manifest) -> list[ControlTotals]:
    return [
        ControlTotals(**totals) for file in manifest["inputs"] for totals in file.get("control_totals", ())
    ]


def control_table(files: Sequence[ControlTotals]) -> Table:
    paths = [totals.name.split("/") for totals in files]
    # As much of each path as tells the files apart.
    depth = next(
        (n for n in (1, 2, 3) if len({tuple(path[-n:]) for path in paths}) == len({*map(tuple, paths)})), 0
    )
    rows = [
        [
            "/".join(path[-depth:]),
            totals.other_lines(),
            totals.summed(),
            f"{totals.used:,}",
            f"{totals.total:,}",
        ]
        for path, totals in zip(paths, files, strict=True)
    ]
    columns = ["File", "Lines not used", "Sums of the used lines", "Used", "All lines"]
    return Table("Control totals", columns, rows, labels=3, folded=len(rows) > _MOST_UNFOLDED)
