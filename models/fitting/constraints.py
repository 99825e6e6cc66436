"""A model's constraints: linear ones that hold throughout the fit, and scales set afterwards."""

import numpy as np

from qxflow.models.arrays import Flags, Floats, Ints
from qxflow.models.declaration import LEVEL_RULES, SCALE_RULES, scale_partner
from qxflow.models.fitting.layout import Layout
from qxflow.models.information import inside


def linear_constraints(layout: Layout, presence: dict[str, Floats], cumulated: bool) -> Floats:
    """Orthonormal columns to which the indexes stay orthogonal.

    A value counts in a rule as far as it is there, so a light cell cannot tilt the whole index.
    With `cumulated`, the rules speak of an index's yearly differences, and the index itself starts at 0.
    """
    columns = []
    for factor in layout.factors:
        if factor.axis == "age":
            continue
        rule = layout.model.constraints.get(factor.name, "")
        for copy, present in enumerate(presence[factor.name]):
            known = present > 0
            labels, weights = factor.labels[known], present[known]
            if cumulated:
                between = np.minimum(inside(weights)[1:], inside(weights)[:-1])
                rows = -np.diff(_rule_rows(rule, labels[1:], between), prepend=0, append=0)
                rows = np.vstack([rows, _rule_rows("first_zero", labels, weights)])
            else:
                rows = _rule_rows(rule, labels, weights)
            if rows.size:
                basis = np.linalg.qr(rows.T)[0].T if len(rows) > 1 else rows / np.linalg.norm(rows)
                block = np.zeros((len(basis), layout.size))
                layout.values(block, factor)[:, copy, known] = basis
                columns.append(block[:, layout.age_size :])
    return np.vstack(columns).T if columns else np.zeros((layout.index_size, 0))


def _rule_rows(rule: str, labels: Ints, weights: Floats) -> Floats:
    if rule not in LEVEL_RULES or not len(labels):
        return np.zeros((0, len(labels)))
    if rule == "first_zero":
        return np.eye(1, len(labels))
    return weights * (labels - labels.mean()) ** np.arange(LEVEL_RULES[rule])[:, None]


def normalise(layout: Layout, vector: Floats, estimable: dict[str, Flags]) -> Floats:
    """Move scale between the factors of each product. The predictor does not change."""
    vector = vector.copy()
    for name, rule in layout.model.constraints.items():
        partner = scale_partner(layout.model, name)
        if rule not in SCALE_RULES or partner is None:
            continue
        values, index = (layout.values(vector, layout.by_name[key]) for key in (name, partner))
        # Copies of both factors have a scale each; otherwise there is one for all.
        axes = (2,) if values.shape[1] == index.shape[1] else (1, 2)
        leading = values[:, : values.shape[1] if axes == (2,) else 1, :1]
        if rule == "unit_length":
            first = int(estimable[partner][0].argmax())
            sign = np.where(index[:, : leading.shape[1], first : first + 1] < 0, -1, 1)
            scale = sign * np.sqrt((values**2).sum(axis=axes, keepdims=True))
        elif rule == "first_one":
            scale = leading.copy()
        else:
            scale = (np.sum if rule == "sum_one" else np.mean)(values, axis=axes, keepdims=True)
        scale[scale == 0] = 1
        values /= scale
        index *= scale
    return vector


def count_parameters(layout: Layout, estimable: dict[str, Flags], constraints: Floats) -> int:
    """Estimated parameters less linear constraints and free scales."""
    scales = 0
    for factors in layout.by_term:
        copies = sorted(
            factor.copies if factor.axis != "population" else layout.grid[0] for factor in factors
        )
        scales += sum(copies[:-1])
    return sum(int(known.sum()) for known in estimable.values()) - constraints.shape[1] - scales
