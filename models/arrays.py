"""Array types, and random streams that belong to a name."""

import hashlib

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]


def stream(seed: int, *name: str | int) -> np.random.Generator:
    """The same draws for the same seed and name, whichever thread or worker asks, in whatever order."""
    text = "\x1f".join(str(part) for part in (seed, *name))
    return np.random.Generator(np.random.SFC64(int.from_bytes(hashlib.sha256(text.encode()).digest()[:16])))


def matrix_root(covariance: Floats) -> Floats:
    """A lower-triangular L with L L' = covariance. Unlike Cholesky's, it allows a singular matrix."""
    root = np.zeros_like(covariance)
    for column in range(len(covariance)):
        rest = covariance[column:, column] - root[column:, :column] @ root[column, :column]
        if rest[0] > 1e-12 * covariance[column, column]:
            root[column:, column] = rest / np.sqrt(rest[0])
    return root
