"""What a run returns. These classes are pickled, so their fields are a stored format."""

from dataclasses import dataclass, field
from math import inf
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ers import (
    FARTHEST,
    Array,
    Box,
    Seed,
    Shape,
    read_points,
    read_whole_number,
    take_rows,
)
from ers_extended.arguments import MOST_DRAWS, read_key
from ers_extended.calling import UserFunction
from ers_extended.jax_state import checked_float64
from ers_extended.loop import Start
from ers_extended.stack import Run, Stack, draw_from, log_envelope, rescale, total_mass
from ers_extended.target import Seen, interior

KEPT_POINTS = 8000  # A Result keeps this many of the worst covered points, for a run that resumes.


@dataclass(frozen=True, eq=False, repr=False)
class Proposal:
    """The stack as the user sees it: a density g, cut off at the bounds and normalised.

    If g spills out of the bounds, its normaliser is an estimate: the share of candidates inside.
    """

    box: Box
    shape: Shape
    _stack: Stack  # scaled to a mass of 1 within the box

    @checked_float64()
    def log_prob(self, x: ArrayLike) -> Array:
        """The normalised log-density of g at m points, shape ``(m,)``; -inf where g is cut off."""
        x = read_points("x", x, self.box.dim)
        inside = self.box.contains(x) & (abs(x) <= FARTHEST).all(axis=1)
        return np.where(inside, log_envelope(self._stack, x), -inf)

    @checked_float64()
    def sample(self, n: int, key: Seed = None) -> Array:
        """Make ``n`` independent draws from g."""
        n = read_whole_number("n", n, 0, MOST_DRAWS)
        rng = read_key(key)
        x = np.empty((0, self.box.dim))
        while len(x) < n:
            more = draw_from(self._stack, n - len(x), rng)
            x = np.concatenate([x, more[interior(self.box).contains(more)]])
        return rng.permutation(x).reshape(-1, *self.shape)


class Round(NamedTuple):
    """The run after one layer: the stack as a proposal g, its log Ĉ, and the counts so far.

    It is not `ers.Round`, so that a change to ers.py cannot change the stored format.
    """

    proposal: Proposal
    log_bound: float
    n_accepted: int
    n_evaluations: int


@dataclass(frozen=True, eq=False)
class Result:
    """The draws, and what the run learned. It can be pickled, and passed back as ``start``.

    Attributes
    ----------
    samples : ndarray, shape (n,) or (n, dim)
        The independent draws. The array is read-only.
    log_densities : ndarray, shape (n,)
        The value of ``log_density`` at each draw.
    n_evaluations : int
        The number of points at which the density was evaluated, the search included.
    acceptance_rate : float
        n / n_evaluations.
    log_normalizer : float
        An estimate of the log of the density's integral. For a posterior it is the log-evidence.
    log_normalizer_error : float
        The standard error of ``log_normalizer``. It cannot allow for a mode that was missed.
    log_bound : float
        The highest log(f / g) seen, for g = ``proposal``. It is the paper's log Ĉ.
    proposal : Proposal
        The final envelope as a normalised density g, with methods ``log_prob`` and ``sample``.
    history : tuple of Round
        For each layer, the ``proposal``, ``log_bound``, ``n_accepted`` and ``n_evaluations`` then.
    calls : str
        How the density was called: "compiled", "vectorized", or "point by point" and the reason.
    """

    samples: Array = field(repr=False)
    log_densities: Array = field(repr=False)
    n_evaluations: int
    acceptance_rate: float
    log_normalizer: float
    log_normalizer_error: float
    log_bound: float
    proposal: Proposal = field(repr=False)
    history: tuple[Round, ...] = field(repr=False)
    _start: Start = field(repr=False)  # for a run that resumes this one
    calls: str


def record_round(run: Run, target: UserFunction) -> Round:
    """The stack so far, as the paper's g and Ĉ: G / T = Ĉ g."""
    share_in_box = run.n_in_box / run.n_candidates
    stack = rescale(run.stack, 1 / share_in_box)
    log_bound = np.log(total_mass(run.stack) * share_in_box) - run.log_time_reached()
    proposal = Proposal(target.box, target.shape, stack)
    return Round(proposal, float(log_bound), run.n_draws(), target.n_evaluations)


def build_result(
    run: Run, history: tuple[Round, ...], target: UserFunction, n: int, start: Start
) -> Result:
    """The first n draws, in order of time, and what a later run needs."""
    last = history[-1]
    # Each layer's arrivals are in order already, and a stable sort makes use of that.
    order = np.concatenate([each.log_times for each in run.arrivals]).argsort(kind="stable")
    first = order[: min(n, last.n_accepted)]
    samples = np.concatenate([each.points for each in run.arrivals]).take(first, axis=0)
    log_densities = np.concatenate([each.log_f for each in run.arrivals])[first]
    samples.flags.writeable = log_densities.flags.writeable = False
    # T ∫f is the stack's mass times the share of candidates that arrived. The half keeps that share
    # away from 0 and 1.
    share = (last.n_accepted + 0.5) / run.n_candidates
    kept = take_rows(run.cache, run.cache.log_cover.argsort()[:KEPT_POINTS])
    return Result(
        samples=samples.reshape(-1, *target.shape),
        log_densities=log_densities,
        n_evaluations=target.n_evaluations,
        acceptance_rate=len(samples) / target.n_evaluations,
        log_normalizer=float(np.log(total_mass(run.stack) * share) - run.log_time_reached()),
        log_normalizer_error=float(np.sqrt((1 - share) / (last.n_accepted + 0.5))),
        log_bound=last.log_bound,
        proposal=last.proposal,
        history=history,
        _start=start._replace(
            seen=Seen(kept.points, kept.log_f), n_drawn=start.n_drawn + last.n_accepted
        ),
        calls=target.describe(),
    )
