"""The limits on the user's arguments, and the checks that ers.py does not make."""

from contextlib import suppress

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

from ers import Array, Box, Seed, make_generator, read_points, require
from ers_extended.target import interior

MOST_DRAWS = 1e9
MOST_EVALUATIONS = 1e18


def require_numbers(name: str, value: object) -> None:
    with suppress(ValueError):  # from a ragged list
        if type(value) is int or np.asarray(value).dtype.kind in "iuf":
            return
    raise TypeError(f"{name} must be a number or an array of numbers, not {value!r:.80}.")


def read_key(key: Seed) -> Generator:
    with suppress(TypeError, ValueError):
        return make_generator(key)
    raise TypeError(f"key must be an integer, a JAX key, a SeedSequence or None, not {key!r:.80}.")


def read_hints(hints: ArrayLike | None, box: Box) -> Array:
    require_numbers("hints", hints := [] if hints is None else hints)
    x = read_points("hints", hints, box.dim)
    require("hints", np.isfinite(x).all() and box.contains(x).all(), "finite and within the bounds")
    return np.unique(x.clip(*interior(box)), axis=0)
