"""What became of each line of an input, as an auditor would tick it."""

from collections.abc import Mapping
from dataclasses import dataclass, field

USED = "used"


@dataclass(frozen=True)
class ControlTotals:
    """`lines` counts a file's or a sheet's lines by what became of them. `sums` are over the used ones."""

    name: str
    lines: Mapping[str, int]
    sums: Mapping[str, float] = field(default_factory=dict)

    @property
    def total(self) -> int:
        return sum(self.lines.values())

    @property
    def used(self) -> int:
        return self.lines.get(USED, 0)

    def other_lines(self) -> str:
        return ", ".join(f"{count:,} {use}" for use, count in self.lines.items() if use != USED)

    def summed(self) -> str:
        return "; ".join(
            f"{what.replace('_', ' ')} {f'{total:,.2f}'.removesuffix('.00')}"
            for what, total in self.sums.items()
        )
