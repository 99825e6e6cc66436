"""Warn about estimated processes whose roots make a projection or its bands unsound."""

from collections.abc import Collection

from qxflow.models.dynamics.system import NEAR_UNIT_ROOT, Dynamics
from qxflow.models.remarks import Remark


def stability_warnings(dynamics: Dynamics, minor: Collection[str] = ()) -> list[Remark]:
    """Warn of each doubtful root. A root near 1 of an index that is `minor` gets only a note."""
    remarks = []
    for component in dynamics.components:
        series, root = component.series[0], component.largest_root()
        name = ", ".join(member.name for member in component.series)
        matters = series.index_name not in minor
        if root >= 1:
            deviation = series.role == "deviation"
            effect = "the population drifts away from the group" if deviation else "the projection runs away"
            effect += " and its bands grow without limit"
            remedy = "dynamics.stationary = true" if deviation else "another process"
            text = (
                f"{name} is explosive (largest root {root:.3f}), so {effect}. Try another lookback, or "
                f"{remedy}."
            )
            remarks.append(Remark(text, series.owner))
        elif root > NEAR_UNIT_ROOT + 1e-9:
            text = f"{name} has a root close to 1 ({root:.3f}), so its long-run level is poorly determined."
            remarks.append(Remark(text, series.owner, warning=matters))
        if (root := component.moving_average_root()) > NEAR_UNIT_ROOT:
            text = (
                f"{name} has a moving-average root of {root:.3g}: each shock is undone by the next, so the "
                "bands hardly widen with time. Use a process without a moving-average term."
            )
            remarks.append(Remark(text, series.owner, warning=matters))
    return remarks
