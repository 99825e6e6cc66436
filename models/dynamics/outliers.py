"""Replace outliers in a series, judged against Friedman's super smoother."""

import numpy as np

from qxflow.models.arrays import Flags, Floats

_SPANS = (0.05, 0.2, 0.5)


def _running_line(size: int, span: float) -> Floats:
    """The hat matrix of a least-squares line over a window that is shifted, not shortened, at the ends."""
    width = min(size, 2 * max(2, int(span * size / 2 + 0.5)) + 1)
    hat = np.zeros((size, size))
    within = np.arange(width) - (width - 1) / 2
    for point in range(size):
        first = min(max(point - width // 2, 0), size - width)
        hat[point, first : first + width] = 1 / width + within[point - first] * within / (within @ within)
    return hat


def super_smoother(values: Floats) -> Floats:
    hats = [_running_line(len(values), span) for span in _SPANS]
    fits = np.array([hat @ values for hat in hats])
    errors = [
        hats[1] @ (np.abs(values - fit) / (1 - hat.diagonal())) for hat, fit in zip(hats, fits, strict=True)
    ]
    spans = hats[1] @ np.take(_SPANS, np.argmin(errors, axis=0))
    return hats[0] @ np.array(
        [np.interp(span, _SPANS, column) for span, column in zip(spans, fits.T, strict=True)]
    )


def clean_outliers(values: Floats) -> tuple[Floats, Flags]:
    """The cleaned series, and which points were replaced."""
    positions = np.arange(len(values))
    replaced, cleaned = np.zeros(len(values), dtype=bool), values
    for _ in range(2):
        residuals = cleaned - super_smoother(cleaned)
        lower, upper = np.quantile(residuals, [0.25, 0.75])
        reach = max(3 * (upper - lower), 1e-10 * np.ptp(values))  # rounding error is no outlier
        replaced |= (residuals < lower - reach) | (residuals > upper + reach)
        cleaned = np.interp(positions, positions[~replaced], values[~replaced])
    return cleaned, replaced
