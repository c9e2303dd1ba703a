"""The target density, as the search and the loop see it."""

from math import inf
from typing import NamedTuple, Protocol

import numpy as np

from ers import FARTHEST, Array, Box, SamplingError, take_rows

NEAREST = 1e-100  # We evaluate f no nearer to a bound than this, and no farther out than FARTHEST.
IMPROPER = (
    "The density may be improper, or its tails too heavy. Look for a lost minus sign, a pdf in "
    "place of a log-pdf, a 1/x tail or pole, an unused axis, a finite number in place of -inf, or "
    "terms that cancel. A pole along a curve, or a peak too narrow for float64, looks the same."
)


class UnfinishedError(SamplingError):
    """The run has used up its effort. That is no evidence against f, so resuming it may succeed."""


class Target(Protocol):
    """What the sampler needs of the user's function. `UserFunction` in calling.py provides it."""

    box: Box
    n_evaluations: int  # so far
    n_zeros: int  # how many of those found f = 0
    budget: int  # the most evaluations: a call that would pass it raises an error
    patience: int  # after this many candidates, a run may be stopped for a pole
    infinite_points: list[Array]  # where the function gave +inf, until `check_proper` reads them

    def __call__(self, points: Array) -> Array:
        """From points (m, d) to log f (m,), finite or -inf. Points outside the box cost nothing."""


def interior(box: Box, far: float = FARTHEST) -> Box:
    """The part of a box that is within `far` of zero, and one float and 1 / far from the bounds."""
    low = np.nextafter(box.low, inf) + 1 / far
    high = np.nextafter(box.high, -inf) - 1 / far
    return Box(np.maximum(low, -far), np.minimum(high, far))


class Seen(NamedTuple):
    """Points at which f was evaluated, and was positive."""

    points: Array  # (m, d)
    log_f: Array  # (m,)


def visit(target: Target, x: Array) -> Seen:
    """Evaluate f at points (m, d), and keep those at which it is positive."""
    log_f = target(x)
    return take_rows(Seen(x, log_f), log_f > -inf)
