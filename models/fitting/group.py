"""The sum of a group's populations, kept comparable over time where a member's cells are left out."""

from dataclasses import dataclass, replace

import numpy as np

from qxflow.models.arrays import Floats
from qxflow.models.information import FAINT, chance_of_last, nearness, reach, speaks_for_all
from qxflow.models.surface import Surface


@dataclass(frozen=True)
class Group:
    """`support` is, by year, how far the members that are there can speak for all. None if all are there."""

    surface: Surface
    support: Floats | None = None


def sum_of_group(members: Surface) -> Group:
    """All populations as one, each cell counting by its weight.

    Losing a member of high mortality would look like improvement. So the exposure of such a cell is scaled
    by the level of the members that it holds over the level of them all.
    """
    weights = members.weights.max(axis=0, keepdims=True)
    counted = weights > 0
    share = members.weights / np.where(counted, weights, 1)
    events, sizes = ((share * cells).sum(axis=0, keepdims=True) for cells in (members.events, members.sizes))
    # A cell without exposure has nothing to miss, nor has an age at which a member never counts.
    belongs = share.any(axis=2, keepdims=True)
    missing = (1 - share) * ((members.seen | (members.shares == 0)) & counted & belongs)
    shares, support = members.shares.max(axis=0, keepdims=True), None
    if missing.any():
        sizes, whole = _scaled_sizes(members, share, missing)
        deaths = (_ratio(events, sizes) * whole).sum(axis=(0, 1))
        there = np.where(deaths > 0, _ratio(events.sum(axis=(0, 1)), deaths), 1)
        support = np.where(missing.any(axis=(0, 1)), speaks_for_all(there, deaths), 1)
    sizes = np.where(counted, sizes, 1)
    group = replace(
        members, populations=("",), events=events, sizes=sizes, seen=counted, weights=weights, shares=shares
    )
    if members.provisional is not None:
        group = replace(group, provisional=members.provisional.sum(axis=0, keepdims=True) > 0)
    return Group(group, support)


def _scaled_sizes(members: Surface, share: Floats, missing: Floats) -> tuple[Floats, Floats]:
    """The group's exposure, scaled where members are missing, and what it would be with them all.

    Cells that lack the fewest members come first. They then serve as a reference for those that lack more,
    so members that drop out one after another are each taken at their latest level.
    """
    near, presence = nearness(members.years), members.presence.max(axis=0)
    own_events, own_sizes = share * members.events, share * members.sizes
    whole = own_sizes + missing * _ratio((own_sizes * presence) @ near, (share * presence) @ near)
    total = own_sizes.sum(axis=0)
    events, sizes = (np.where(share > 0, cells, 0) for cells in (members.events, members.sizes))
    trust = presence * np.where(share.any(axis=2, keepdims=True), share, 1).min(axis=0)
    lacking = (missing > 0).sum(axis=0)
    for count in np.unique(lacking[lacking > 0]):
        level, now = _relative_levels(events, sizes, np.maximum(trust, 1e-100), near), lacking == count
        usual = _ratio((whole * level).sum(axis=0), whole.sum(axis=0))
        total = np.where(now, _ratio((own_sizes * level).sum(axis=0), usual), total)
        absent = (whole - own_sizes) * level * _ratio(own_events.sum(axis=0), total * usual)
        events, sizes = np.where(now, own_events + absent, events), np.where(now, whole, sizes)
        trust = np.where(now, presence, trust)
    return total[None], whole.sum(axis=0, keepdims=True)


def _relative_levels(events: Floats, sizes: Floats, trust: Floats, near: Floats) -> Floats:
    """Each member's rate over the group's, at that age in the nearest years that hold them all.

    After the last such year it is that year's alone: an average of earlier ones would lag behind a member
    that drifts, and the group would jump when it drops out.
    """
    expected = sizes * _ratio(events.sum(axis=0), sizes.sum(axis=0))
    cells = np.stack([events, expected])
    means, after = (cells * trust) @ near / (trust @ near), reach(trust) < FAINT
    for year in np.flatnonzero(after[:, 1:].any(axis=0)) + 1:
        latest = (cells[..., :year] * chance_of_last(trust[:, :year])).sum(axis=-1)
        means[..., year] = np.where(after[:, year], latest, means[..., year])
    return (means[0] + 0.1) / (means[1] + 0.1)


def _ratio(top: Floats, bottom: Floats) -> Floats:
    return top / np.where(bottom > 0, bottom, np.inf)
