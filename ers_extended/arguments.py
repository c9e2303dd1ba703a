"""The limits on the user's arguments, and the reading of points."""

import numpy as np
from numpy.typing import ArrayLike

from ers import Array, Box, read_floats, require
from ers_extended.target import interior

MOST_DRAWS = 1e9
MOST_AXES = 20
MOST_EVALUATIONS = 1e18


def read_points(name: str, value: ArrayLike, dim: int) -> Array:
    """One point or many, as shape (m, d)."""
    x = read_floats(name, value)
    valid = not x.size or x.shape[-1:] == (dim,) or (dim == 1 and x.ndim <= 1)
    require(name, valid, f"points with {dim} axes, not an array of shape {x.shape}")
    return x.reshape(-1, dim)


def read_hints(hints: ArrayLike | None, box: Box) -> Array:
    x = read_points("hints", [] if hints is None else hints, box.dim)
    require("hints", np.isfinite(x).all() and box.contains(x).all(), "finite and within the bounds")
    return np.unique(x.clip(*interior(box)), axis=0)
