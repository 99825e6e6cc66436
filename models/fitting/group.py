"""The sum of a group's populations, kept comparable over time where a member's cells are left out."""

from dataclasses import replace

import numpy as np

from qxflow.models.arrays import Flags, Floats
from qxflow.models.surface import Surface

# A year this far away counts half towards a member's relative level.
_HALF_LIFE = 2.0


def sum_of_group(members: Surface, excluded: Flags) -> tuple[Surface, bool]:
    """All populations as one, each cell counting by its weight, and whether any cell lacked a member.

    Losing a member of high mortality would look like improvement. So the exposure of such a cell is scaled
    by the level of the members that it holds over the level of them all.
    """
    weights = members.weights.max(axis=0, keepdims=True)
    counted = weights > 0
    share = members.weights / np.where(counted, weights, 1)
    events, sizes = share * members.events, share * members.sizes
    # A cell without exposure has nothing to miss, nor has an age at which a member never counts.
    missing = (1 - share) * ((members.seen | excluded) & counted & share.any(axis=2, keepdims=True))
    total = sizes.sum(axis=0, keepdims=True)
    if missing.any():
        near = 0.5 ** (np.abs(members.years - members.years[:, None]) / _HALF_LIFE)
        level = _relative_levels(events, sizes, near)
        whole = sizes + missing * _ratio(sizes @ near, share @ near)
        usual = _ratio((whole * level).sum(axis=0), whole.sum(axis=0))
        total = np.where(missing.any(axis=0), _ratio((sizes * level).sum(axis=0), usual), total)
    group = replace(
        members,
        populations=("",),
        events=events.sum(axis=0, keepdims=True),
        sizes=np.where(counted, total, 1),
        seen=counted,
        weights=weights,
    )
    return group, bool(missing.any())


def _relative_levels(events: Floats, sizes: Floats, near: Floats) -> Floats:
    """Each member's rate over the group's, at that age in the nearest years that hold them all."""
    present = sizes > 0
    complete = (present == present.any(axis=2, keepdims=True)).all(axis=0)
    trust = np.where(complete, 1, 1e-100)
    expected = sizes * _ratio(events.sum(axis=0), sizes.sum(axis=0))
    actual, expected = ((cells * trust) @ near / (trust @ near) + 0.1 for cells in (events, expected))
    return actual / expected


def _ratio(top: Floats, bottom: Floats) -> Floats:
    return top / np.where(bottom > 0, bottom, np.inf)
