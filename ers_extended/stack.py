"""The stack, which holds every proposal so far, in place of Ĉ g: departure 6."""

from collections.abc import Mapping
from math import inf
from typing import NamedTuple, Protocol

import numpy as np
from numpy.random import Generator

from ers import Array, join_rows, take_rows
from ers_extended.target import Target, visit

# Departure 6: a new proposal is laid on top of the old ones, and does not replace them.
# In Algorithm 1, one bad point raises Ĉ for every later candidate, and shows that some of the
# earlier draws were wrong. The stack needs no Ĉ until the end.
#
# Rejection sampling scatters points evenly under the graph of C g, and keeps those under f. Picture
# it the other way round: the envelope G stays still, and f grows beneath it, so that at time T it
# has become T f. (This is not the paper's T.) A point at x with height v arrives when T f reaches
# it, at the time τ = v / f(x). While T f stays under G, points arrive at random from all over f: in
# order of time, they are independent draws. T f first touches G at T = min G / f, the time that the
# run has *reached*. That is the reciprocal of line 10's supremum, and like Ĉ it is an estimate,
# from the points seen. Points with τ up to that time are the draws, and the others *wait*.
#
# For example, say that three points have τ = 2, 5 and 9, and min G / f is 6. Then the first two are
# draws. The third becomes a draw too, if we later raise G until min G / f is 9.
#
# If fewer than n points have arrived by then, we need a higher envelope. So we lay λ g on top of G,
# for a proposal g and a mass λ, and scatter points in this new layer alone: a Poisson number with
# mean λ, each at x ~ g, with height v = G(x) + u λ g(x). With a Poisson number, what lies in one
# layer says nothing about what lies in the next. So we may choose λ and g after looking at all the
# points below, and the whole is still an even scatter under the new G. (Maddison, "A Poisson
# process model for Monte Carlo", 2016, has this view of sampling.)
#
# A new point may show that G / f is lower somewhere than we thought, and so set the time back. Some
# draws then wait again, until a small layer has raised G there. The first n arrivals do not depend
# on the layers that revealed them. So they are exact if G ≥ T f holds everywhere at the end, and
# otherwise they lack only the part of f that lies above G / T.
#
# The cache has two uses. A random sample of the candidates estimates integrals, and the points with
# the lowest G / f decide the time.

CACHE_SIZE = 250_000  # Of more candidates than this, we cache a random sample of this size...
WORST_COVERED = 30_000  # ...and this many that have the lowest G / f.


class Density(Protocol):
    """A proposal, as the stack sees it: a normalised density that we can draw from."""

    def log_prob(self, x: Array) -> Array: ...

    def draw(self, size: int, rng: Generator) -> Array: ...


Stack = Mapping[Density, float]  # G = Σ λ g, as the mass λ of each proposal g


def total_mass(stack: Stack) -> float:
    """∫G, which is the mean number of candidates under G."""
    return sum(stack.values())


def rescale(stack: Stack, mass: float) -> Stack:
    """The stack of the same shape, with this total mass."""
    return {g: old_mass / total_mass(stack) * mass for g, old_mass in stack.items()}


def add_stacks(below: Stack, top: Stack) -> Stack:
    return {g: below.get(g, 0) + top.get(g, 0) for g in [*below, *top]}


def log_envelope(stack: Stack, x: Array) -> Array:
    """log G(x), shape (m,)."""
    return np.logaddexp.reduce([np.log(mass) + g.log_prob(x) for g, mass in stack.items()])


def draw_from(stack: Stack, size: int, rng: Generator) -> Array:
    """Points (size, d) from G, grouped by proposal."""
    sizes = rng.multinomial(size, list(rescale(stack, 1).values()))
    return np.concatenate([g.draw(n_points, rng) for g, n_points in zip(stack, sizes)])


class Arrivals(NamedTuple):
    """One layer's candidates at which f > 0, in order of τ. Some are draws, and some wait."""

    points: Array  # (m, d)
    log_f: Array  # (m,)
    log_times: Array  # (m,): log τ


class PointCache(NamedTuple):
    """The paper's A ∪ R, and the points of the search."""

    points: Array  # (m, d)
    log_f: Array  # (m,)
    log_cover: Array  # (m,): log(G / f), the time at which T f touches G at this point
    # (m,): uniform on (0, 1). The points with the lowest form the random sample. A point that was
    # not drawn from G has inf, so it is never in that sample, and has no importance weight.
    priorities: Array


class Run(NamedTuple):
    """What the rounds so far have produced."""

    stack: Stack
    cache: PointCache
    arrivals: tuple[Arrivals, ...] = ()
    n_candidates: int = 1  # Those with f = 0 count too.
    n_in_box: int = 1  # Both counts start at 1, so that their ratio is never 0 / 0.
    checks_passed: tuple[bool, ...] = ()  # the outcome of each final check: see departure 12

    def log_time_reached(self) -> float:
        """log T, for the last T at which G ≥ T f at every cached point."""
        return self.cache.log_cover.min()

    def arrived_by(self, log_time: float) -> int:
        return sum(int(each.log_times.searchsorted(log_time, "right")) for each in self.arrivals)

    def n_draws(self) -> int:
        return self.arrived_by(self.log_time_reached())

    def log_weights(self) -> Array:
        """The importance weights f / G of the cached candidates. Their sum estimates ∫f."""
        share = min(1, CACHE_SIZE / total_mass(self.stack))  # of the candidates that are cached
        return np.where(self.cache.priorities < share, -self.cache.log_cover - np.log(share), -inf)


def empty_run(points: Array, log_f: Array) -> Run:
    """A run with no layers yet, so G = 0, that knows f at these points."""
    return Run({}, PointCache(points, log_f, np.full_like(log_f, -inf), np.full_like(log_f, inf)))


def scatter_points(below: Stack, top: Stack, target: Target, rng: Generator) -> Run:
    """As Alg. 1, lines 7-13: the Run of one layer, `top`, filled evenly as it lies on a stack."""
    drawn = draw_from(top, rng.poisson(total_mass(top)), rng)
    x, log_f = visit(target, drawn)
    # Evaluate each proposal once, and form two sums: the layer's thickness λ g at each x, and the
    # height G of the stack below it, in units of that thickness.
    log_g = {g: g.log_prob(x) for g in add_stacks(below, top)}
    log_thickness = np.logaddexp.reduce([np.log(mass) + log_g[g] for g, mass in top.items()])
    base = sum(mass * np.exp(log_g[g] - log_thickness) for g, mass in below.items())
    # τ = (G + u λ g) / f. Line 13's test, u ≤ f / (Ĉ g), has become τ ≤ T, and waits for T.
    u = rng.random(len(x))
    log_times = np.log(base + u) + log_thickness - log_f
    log_cover = np.log(base + 1) + log_thickness - log_f
    arrivals = take_rows(Arrivals(x, log_f, log_times), log_times.argsort())
    cache = PointCache(x, log_f, log_cover, priorities=rng.random(len(x)))
    return Run(top, cache, (arrivals,), len(drawn), n_in_box=target.box.contains(drawn).sum())


def extend_run(run: Run, new: Run, log_cover: Array) -> Run:
    """Add a layer and its points. `log_cover` is the new log(G / f) at the old cached points."""
    stack = add_stacks(run.stack, new.stack)
    cache = join_rows([run.cache._replace(log_cover=log_cover), new.cache])
    kept = cache.priorities < CACHE_SIZE / total_mass(stack)
    last = min(WORST_COVERED, len(kept) - 1)
    kept[cache.log_cover.argpartition(last)[: last + 1]] = True
    return run._replace(
        stack=stack,
        cache=take_rows(cache, np.flatnonzero(kept)),
        arrivals=run.arrivals + new.arrivals,
        n_candidates=run.n_candidates + new.n_candidates,
        n_in_box=run.n_in_box + new.n_in_box,
    )


def lay(run: Run, top: Stack, target: Target, rng: Generator) -> Run:
    """Put a layer on top of the stack, and fill it with candidates."""
    old = run.cache
    log_cover = np.logaddexp(old.log_cover, log_envelope(top, old.points) - old.log_f)
    return extend_run(run, scatter_points(run.stack, top, target, rng), log_cover)
