"""Easy Rejection Sampling: independent draws from an unnormalised log-density.

This is the method of Raff, McLean and Holt, "An Easy Rejection Sampling Baseline via Gradient
Refined Proposals", ECAI 2023: https://arxiv.org/abs/2310.00300. To use it, see `sample` at the end
of this file. The file works when copied alone. If it refuses a density, try ers_extended.

Rejection sampling needs a proposal g that we can draw from, and a bound C with C g ≥ f everywhere.
Draw x from g and u from U(0, 1), and accept x if u ≤ f(x) / (C g(x)). The draws have the density
f / ∫f, and the share accepted is ∫f / C. The paper finds both g and C as it goes. For C it takes Ĉ,
the highest ratio f / g seen so far. For g it takes a Gaussian mixture, and moves it to lower Ĉ.

    Part I    The paper's algorithms. The real work is in `draw_and_accept` and `softmax_loss`.
    Part II   Five safeguards against a lost mode or tail. By default they replace Algorithm 2.
    Part III  Support code, and `sample`.

Read Part I with the paper open, and search for "Alg. 1, line" to follow the pseudo-code. "Liberty"
marks a small change that we make to it. Code under `if safeguards` is ours, so skip it at first: it
is a safeguard, or one of three "economies", which only save time or evaluations.
Densities are held as logs. In a shape, m counts points, K components and d axes.

    f(x), g(x): log_f, g.log_prob(x)     Ĉ:     log_bound                 A ∪ R:      cache
    α:          log_ratio                C̃:     log_batch_bound           𝒳, T:       box, n
    μ, w:       means, log_weights       C_low: log_low                   Alg. 1's n: BATCH_SIZE
    Σ:          diag(exp(log_scales)²)   C̄:     an Envelope's log_bound
"""

from __future__ import annotations

import re
import sys
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from dataclasses import dataclass, field
from functools import partial
from importlib import import_module, util
from math import ceil, inf, pi
from typing import Any, Literal, NamedTuple, NoReturn, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.extend.core import ClosedJaxpr
from jax.scipy.special import ndtr
from numpy.random import Generator, default_rng
from numpy.typing import ArrayLike
from scipy import optimize, spatial, special

__all__ = ["SamplingError", "sample"]
__version__ = "0.3.0"

Array = np.ndarray
JaxArray = jax.Array | np.ndarray  # in code that JAX compiles, which accepts both kinds
Outcome = Literal["kept", "refined", "fitted"]  # what became of g at the end of a round

# The paper's constants. If you change one, or replace a function, the next run uses the change.
BATCH_SIZE = 500  # a batch has this many candidates, times ln(K + 1) if that is more
LOW_INFLATION = 1.05  # C_low rises by this factor in each round
REFIT_GROWTH = 1.5  # a new mixture is fitted when A has grown by this factor
POINTS_PER_AXIS = 15  # a new mixture needs this many accepted points per component and axis
ACCEPTED_WEIGHT = 10  # in EM, an accepted point counts this many times
SPREAD_DROP = 5  # the first g reaches to where log f has fallen by this
LEARNING_RATE = 0.1
CHECKPOINTS = (100, 200, 400, 800)  # the steps after which a refinement is judged; () turns it off

# Ours, where the paper gives none.
EPSILON = 0.01  # Algorithm 2's ε
EM_STEPS = 20  # 0 turns EM off
VARIANCE_RANGE = 1e6  # in EM, the points' variance is at most this many times a component's
FIT_POINTS = 8192  # cached points in one fit by EM
STEP_POINTS = 1024  # cached points in a gradient step; twice as many for the paper if d > 1
MINIBATCHES = 64  # a refinement makes this many, and its steps use them in turn
ADABELIEF_EPS = 1e-5  # this damps the late gradient steps
MOST_ATTEMPTS = 10_000  # the limit on the attempts to find a point where f > 0
TINY = 1e-100  # added where a zero would give 0 / 0
FARTHEST = 1e100  # a bound beyond this counts as infinite; its square is still a float
BATCH_GROWTH = 0.4  # Economy 1: a batch is at least this share of all earlier candidates
SHARPNESS = 100  # Economy 2: the loss is ℓ(100 α) / 100...
SHARP_STEPS = 0.2  # ...and the learning rate is multiplied by this


# ==== Part I: the paper ====
# ---- Algorithm 1: the loop ----
class State(NamedTuple):
    """The variables of Algorithm 1, besides A and R."""

    g: TruncatedMixture
    log_bound: float = -inf  # log Ĉ
    log_low: float = inf  # log C_low
    refine_due: bool = False
    n_at_last_fit: int = 0  # |A| when EM last ran


class Batch(NamedTuple):
    """Candidates, of which A is those accepted. `take_rows` and `join_rows` act on all fields."""

    points: Array  # (m, d)
    log_f: Array  # (m,)
    accepted: Array  # (m,)
    log_limits: Array  # (m,): log(f / (u g)), the highest log Ĉ that would accept the candidate


def rejection_loop(
    target: Target, state: State, scouts: Batch | None, n: int, safeguards: bool, rng: Generator
) -> Iterator[tuple[list[Batch], list[Round]]]:
    """Algorithm 1, for log f = target(x). Scouts and history are ours, so skip them at first."""
    # Alg. 1, lines 1-5: the state starts as State(initialize(...)). The cache holds A and R.
    batches: list[Batch] = []
    history: list[Round] = []
    n_accepted = n_drawn = 0
    while n_accepted < n:  # Alg. 1, line 6.
        # Alg. 1, lines 7-13.
        size = choose_batch_size(len(state.g.means), n, n_accepted, n_drawn, safeguards)
        state, batch = draw_and_accept(state, target, size, rng)
        # Liberty: drop points where f = 0. They say nothing of the ratio, and make the loss NaN.
        batches.append(take_rows(batch, batch.log_f > -inf))
        if safeguards:
            # Safeguard 4: the new points may show that the bound of an earlier round was too low.
            take_draws_back(batches, history)
        # Safeguard 1: the cache also holds the points of a first search, the scouts.
        cache = join_rows(batches if scouts is None else [scouts, *batches])
        n_accepted, n_drawn = int(cache.accepted.sum()), n_drawn + size
        # The record of the round is for the user, and is not in the paper.
        proposal = Proposal(state.g, target.warp)
        record = Round(proposal, state.log_bound, size, n_accepted, target.n_evaluations, "kept")
        # Alg. 1, lines 14-25. Liberty: only if there are points to learn from, and draws to make.
        if len(cache.points) and n_accepted < n:
            state, outcome = improve(state, cache, safeguards, rng)
            record = record._replace(outcome=outcome)
        history.append(record)
        yield batches, history


def choose_batch_size(k: int, n: int, n_accepted: int, n_drawn: int, safeguards: bool) -> int:
    """Alg. 1, line 7: 500 ln(K + 1) candidates. As the paper's text says, at least 500."""
    size = BATCH_SIZE * np.log(k + 1)
    if safeguards:
        # Economy 1: the batches grow, so there are few rounds, and the time is proportional to n.
        size = max(size, BATCH_GROWTH * n_drawn)
    # Liberty: if no full batch would follow this one, draw as many as we expect to need.
    needed = (n - n_accepted) * n_drawn / n_accepted if n_accepted else inf
    if needed < size + BATCH_SIZE:
        size = needed
    return int(max(size, BATCH_SIZE))


def draw_and_accept(state: State, target: Target, m: int, rng: Generator) -> tuple[State, Batch]:
    """Rejection sampling with m candidates, under a Ĉ that has seen the whole batch."""
    # Alg. 1, line 7: draw the candidates.
    x = state.g.draw(m, rng)
    log_f = target(x)
    log_ratio = log_f - state.g.log_prob(x)
    # Alg. 1, line 8: the batch supremum C̃.
    log_batch_bound = log_ratio.max()
    # Alg. 1, line 9: refine g if C̃ is above Ĉ, or above C_low, which is the lowest recent C̃.
    refine_due = log_batch_bound > state.log_bound or log_batch_bound > state.log_low
    # Alg. 1, line 10: the empirical supremum Ĉ.
    log_bound = max(state.log_bound, log_batch_bound)
    # Alg. 1, line 11: update C_low. It rises a little in each round, so old values are forgotten.
    log_low = min(state.log_low + np.log(LOW_INFLATION), log_batch_bound)
    log_u = np.log(rng.random(m))  # Alg. 1, line 12.
    # Alg. 1, line 13: accept where u ≤ f / (Ĉ g).
    accepted = log_u <= log_ratio - log_bound
    state = state._replace(log_bound=log_bound, log_low=log_low, refine_due=refine_due)
    return state, Batch(x, log_f, accepted, log_limits=log_ratio - log_u)


def improve(state: State, cache: Batch, safeguards: bool, rng: Generator) -> tuple[State, Outcome]:
    """Look for a g with a lower bound, and say if g was kept, refined or fitted anew."""
    n_accepted, (n_components, dim) = int(cache.accepted.sum()), state.g.means.shape
    # Alg. 1, line 14: state.g stays as it is, unless one of these improves on it.
    proposals = [state.g]
    # Alg. 1, line 15: A has grown by half (as the paper's text has it), or log |A| > 2 K.
    has_grown = n_accepted > REFIT_GROWTH * state.n_at_last_fit
    if EM_STEPS and (has_grown or np.log(n_accepted) > 2 * n_components):
        # Alg. 1, lines 16-17: K' = min(log₂ |A|, |A| / 15 d). Liberty: it is at least one.
        n_new = int(max(1, min(np.log2(n_accepted), n_accepted / (POINTS_PER_AXIS * dim))))
        # Liberty: EM sees a resample of the cache, so that its cost does not grow.
        part = take_rows(cache, rng.integers(len(cache.points), size=FIT_POINTS))
        fitted = fit_mixture(part, n_new, state.g.box, rng)
        # Safeguard 3: every g has the defensive components.
        proposals.append(add_defensive(fitted) if safeguards else fitted)
        state = state._replace(refine_due=True, n_at_last_fit=n_accepted)
    # Alg. 1, line 18. Line 25 needs no code, as line 9 sets the flag anew in each round.
    if not state.refine_due:
        return state, "kept"
    # Alg. 1, lines 19-20: refine each proposal, to get a g and its C̄. Take the lower C̄.
    envelopes = [refine(each, cache, state.log_bound, safeguards, rng) for each in proposals]
    best = min(envelopes, key=lambda each: each.log_bound)
    # Alg. 1, lines 21-22: take the new g if C̄ ≤ Ĉ. Only here can Ĉ fall.
    if best.log_bound <= state.log_bound and best.g is not state.g:
        outcome: Outcome = "refined" if best is envelopes[0] else "fitted"
        return state._replace(g=best.g, log_bound=best.log_bound), outcome
    # Alg. 1, lines 23-24.
    return state, "kept"


# ---- Algorithm 2: the first proposal ----
def initialize(target: Target, rng: Generator) -> TruncatedMixture:
    """Alg. 2, line 1: a first g, wider than f. With safeguards, `start_safely` runs instead."""
    box = target.box  # the pair (low, high) of the corners of 𝒳, which may be infinite
    # Alg. 2, line 2: start at the origin, or as near to it as the box allows.
    x = origin = np.clip(0, box.low, box.high)

    # Alg. 2, lines 3-7: one Gaussian covers a compact box. We read Range / 3 as its σ.
    if np.isfinite(box).all():
        return equal_mixture((box.low + box.high)[None] / 2, (box.high - box.low) / 3, box)

    # Alg. 2, lines 8-9: look for a point where f > 0. Liberty: in the box, and not for ever.
    while target(x[None])[0] == -inf:
        if len(target.visits) > MOST_ATTEMPTS:
            refuse(NO_MASS)
        x = draw_around(origin, 1, box, rng)[0]

    # Alg. 2, lines 10-12: d + 3 points around x, and x itself.
    starts = np.vstack([draw_around(x, box.dim + 3, box, rng), x])
    # Alg. 2, line 13: move each start to minimise -log f. Skip any where f = 0: it has no slope.
    # Liberty: here and in line 18 we use Nelder and Mead's method, which needs no gradient.
    starts = starts[target(starts) > -inf]
    modes = np.array([minimize(lambda x: -target(x), start, step=0.1) for start in starts])

    # Alg. 2, line 14: did all the climbs end in one place? We test the variance on each axis.
    if modes.var(axis=0).max() < EPSILON:
        return one_mode_mixture(target, modes, rng)
    return many_mode_mixture(modes, box)


def one_mode_mixture(target: Target, modes: Array, rng: Generator) -> TruncatedMixture:
    """Alg. 2, line 15: one Gaussian, where all the climbs ended. It reaches to where f is small."""
    mean = modes.mean(axis=0)
    # Alg. 2, lines 16-18, as the paper's text has them: move 2d + 10 points to where log f is 5
    # below its peak. Liberty: they start around the mode, not around x.
    level = target(mean[None])[0] - SPREAD_DROP
    starts = draw_around(mean, 2 * len(mean) + 10, target.box, rng)
    spread = np.array([minimize(lambda x: (target(x) - level) ** 2, start) for start in starts])
    # Alg. 2, lines 19-21. Liberty: the variance is about the mode. Beside a bound the points all
    # end on one spot, so their variance about their own mean is 0.
    variances = ((spread - mean) ** 2).mean(axis=0)
    return equal_mixture(mean[None], np.sqrt(variances), target.box)


def many_mode_mixture(modes: Array, box: Box) -> TruncatedMixture:
    """A Gaussian for each of the places where the climbs ended."""
    # Alg. 2, lines 22-23: keep taking the end farthest from those chosen, until all are within ε.
    distances = spatial.distance.cdist(modes, modes)
    chosen = [distances.max(axis=1).argmax()]
    while (gaps := distances[chosen].min(axis=0)).max() >= EPSILON:
        chosen.append(gaps.argmax())
    # Alg. 2, lines 24-26: one variance for all, and equal weights.
    return equal_mixture(modes[chosen], np.sqrt(distances.max() / len(chosen)), box)


# ---- Algorithm 3: refinement ----
def softmax_loss(log_ratio: jax.Array) -> jax.Array:
    """Alg. 3, lines 1 and 3: ℓ = ⟨softmax(α), α⟩, the mean of the log-ratios α with weights f / g.

    It stands in for max α, whose gradient comes from one point only. ℓ can be far below max α.
    """
    return jax.nn.softmax(log_ratio) @ log_ratio


def take_step(
    g: TruncatedMixture, memory: optax.OptState, minibatch: Batch, safeguards: bool
) -> tuple[TruncatedMixture, optax.OptState]:
    """Alg. 3, line 5: one gradient step on w, μ and Σ. The memory holds AdaBelief's averages."""
    # Economy 2: a sharper loss is nearer to max α, which is what we want to lower.
    sharpness, rate = (SHARPNESS, SHARP_STEPS * LEARNING_RATE) if safeguards else (1, LEARNING_RATE)

    def loss(parameters: tuple[JaxArray, JaxArray, JaxArray]) -> jax.Array:
        # Alg. 3, line 2. As the paper's text says, the points are from both A and R.
        log_g = fast_log_prob(valid_mixture(*parameters, g.box), minibatch.points)
        return softmax_loss(sharpness * (minibatch.log_f - log_g)) / sharpness

    # Liberty: dw and dscale are steps in log w and log σ, so that w and σ stay positive.
    gradient = jax.grad(loss)((g.log_weights, g.means, g.log_scales))
    (dw, dmean, dscale), memory = optax.adabelief(rate, eps=ADABELIEF_EPS).update(gradient, memory)
    if safeguards:
        # Economy 3: a mean moves in units of its own σ, so one learning rate suits all components.
        dmean *= jnp.exp(g.log_scales)
    moved = valid_mixture(g.log_weights + dw, g.means + dmean, g.log_scales + dscale, g.box)
    # Safeguard 3: the defensive components count in the loss, but they must not move or vanish.
    return (restore_defensive(moved, g) if safeguards else moved), memory


class Envelope(NamedTuple):
    """A proposal with its highest ratio on the cache: C̄ g lies above f at every point seen."""

    g: TruncatedMixture
    log_bound: float


def refine(
    original: TruncatedMixture, cache: Batch, log_bound: float, safeguards: bool, rng: Generator
) -> Envelope:
    """Algorithm 3: move g so as to lower its highest ratio on the cache."""
    # Liberty: each step sees a random minibatch of the cache, so that its cost does not grow.
    size = STEP_POINTS if safeguards or original.box.dim == 1 else 2 * STEP_POINTS
    rows = rng.integers(len(cache.points), size=(MINIBATCHES, size))
    # Alg. 3, line 4: `descend` only repeats `take_step`, and keeps g at each of the CHECKPOINTS.
    checkpoints = descend(original, take_rows(cache, rows), safeguards)
    # Alg. 3, lines 6-7: is C̄ ≤ Ĉ? As the paper's text says, we return the best checkpoint.
    envelopes = [tightest_envelope(g, cache) for g in checkpoints]
    if any(each.log_bound <= log_bound for each in envelopes):
        return min(envelopes, key=lambda each: each.log_bound)
    # Alg. 3, line 8: no checkpoint is as good as Ĉ, so return the original g, with its own C̄.
    return tightest_envelope(original, cache)


def tightest_envelope(g: TruncatedMixture, cache: Batch) -> Envelope:
    """Alg. 1, line 20: C̄ = max f / g over A ∪ R. It costs no evaluation, as f is cached."""
    highest = np.max(cache.log_f - g.log_prob(cache.points), initial=-inf)
    return Envelope(g, inf if np.isnan(highest) else highest)  # A broken g gives NaN.


# ---- The proposal: a mixture of diagonal Gaussians, truncated to a box ----
class Box(NamedTuple):
    """The domain 𝒳. Its corners have shape (d,), and may be infinite."""

    low: Array
    high: Array

    @property
    def dim(self) -> int:
        return len(self.low)

    def contains(self, x: JaxArray) -> Array:
        return np.all((self.low <= x) & (x <= self.high), axis=-1)


class TruncatedMixture(NamedTuple):
    """g(x) is the sum over k of w_k N_𝒳(x | μ_k, Σ_k), with each Σ_k diagonal."""

    log_weights: JaxArray  # (K,)
    means: JaxArray  # (K, d)
    log_scales: JaxArray  # (K, d)
    box: Box

    def log_components(self, x: JaxArray) -> jax.Array:
        """log(w_k N_𝒳(x | μ_k, Σ_k)), shape (K, m), for points (m, d) in the box."""
        # Liberty: the paper does not normalise g, but only a factor common to all k cancels in Ĉ g.
        # Each component loses a different mass to truncation, and must be divided by its own.
        bounds = jnp.array(self.box).clip(-FARTHEST, FARTHEST)  # Infinity gives NaN gradients.
        # `ndtr` is Φ, the standard normal CDF. These and the normalisers have shape (K, d).
        cdf_low, cdf_high = ndtr((bounds[:, None] - self.means) / jnp.exp(self.log_scales))
        log_normalizers = jnp.log(np.sqrt(2 * pi) * (cdf_high - cdf_low)) + self.log_scales
        log_peaks = self.log_weights - log_normalizers.sum(axis=1)
        z = (x.T - self.means[:, :, None]) * jnp.exp(-self.log_scales)[:, :, None]  # (K, d, m)
        # We add z² one axis at a time. JAX compiles that to faster code than `.sum(axis=1)`.
        return log_peaks[:, None] - sum(z[:, axis] ** 2 for axis in range(self.box.dim)) / 2

    def log_prob(self, x: Array) -> Array:
        """log g(x), shape (m,). In the box g is the sum of its components, and outside it is 0."""
        return np.where(self.box.contains(x), run_at_points(log_sum_of_components, self, x), -inf)

    def invert_cdf(self, k: Array, u: Array) -> Array:
        """Map uniforms (m, d) to components k (m,): μ + σ Φ⁻¹(Φ(low) + u (Φ(high) - Φ(low)))."""
        means, scales = self.means[k], np.exp(self.log_scales[k])
        cdf_low, cdf_high = (special.ndtr((bound - means) / scales) for bound in self.box)
        p = cdf_low + u * (cdf_high - cdf_low)
        z = special.ndtri(p.clip(TINY, 1 - 1e-16))  # Φ⁻¹ is infinite at 0 and 1.
        return np.clip(means + scales * z, *self.box)

    def draw(self, size: int, rng: Generator) -> Array:
        """Draw points (size, d). Each picks its own component, so their order is random too."""
        k = rng.choice(len(self.means), size, p=np.exp(self.log_weights))
        return self.invert_cdf(k, rng.random((size, self.box.dim)))


def log_sum_of_components(g: TruncatedMixture, x: JaxArray) -> jax.Array:
    return jax.nn.logsumexp(g.log_components(x), axis=0)


def valid_mixture(
    log_weights: JaxArray, means: JaxArray, log_scales: JaxArray, box: Box
) -> TruncatedMixture:
    """Make a mixture of any parameters. The weights are scaled to sum to 1."""
    # Liberty: σ is at most ten times the box's width, and μ at most 5 σ outside the box. Beyond
    # those limits, a component's mass in the box can round to zero.
    scales = jnp.minimum(jnp.exp(log_scales), 10 * (box.high - box.low))
    means = jnp.clip(means, box.low - 5 * scales, box.high + 5 * scales)
    return TruncatedMixture(jax.nn.log_softmax(log_weights), means, jnp.log(scales), box)


def equal_mixture(means: Array, scales: Array | float, box: Box) -> TruncatedMixture:
    """A mixture with weights 1 / K, from means (K, d) in the box, and scales that broadcast."""
    log_scales = np.full(means.shape, np.log(np.minimum(scales, 10 * (box.high - box.low))))
    return TruncatedMixture(special.log_softmax(np.zeros(len(means))), means, log_scales, box)


def draw_around(centre: Array, size: int, box: Box, rng: Generator) -> Array:
    """Points (size, d) from a unit Gaussian at the centre, truncated to the box."""
    return equal_mixture(centre[None], 1, box).draw(size, rng)


# ---- Fitting a mixture: k-means++ and weighted EM ----
def fit_mixture(cache: Batch, n_components: int, box: Box, rng: Generator) -> TruncatedMixture:
    """Fit K components to A ∪ R by EM, with weights in proportion to 10 f on A and f on R."""
    weights = special.softmax(cache.log_f) * np.where(cache.accepted, ACCEPTED_WEIGHT, 1)
    responsibilities = kmeans_plus_plus(cache.points, weights, n_components, rng)
    for _ in range(EM_STEPS):
        g = m_step(cache.points, weights, responsibilities, box)
        responsibilities = e_step(g, cache.points)
    return g


def kmeans_plus_plus(x: Array, weights: Array, n_components: int, rng: Generator) -> Array:
    """Choose K centres, and give each point to the nearest, as responsibilities (K, m) of 0 or 1.

    A point's odds of being chosen are its weight times its squared distance from earlier centres.
    """
    squares = np.empty((n_components, len(x)))
    odds = weights
    for k in range(n_components):
        centre = x[rng.choice(len(x), p=odds / odds.sum())]
        squares[k] = ((x - centre) ** 2).sum(axis=1)
        odds = weights * squares[: k + 1].min(axis=0) + TINY
    return squares.argmin(axis=0) == np.arange(n_components)[:, None]


def m_step(x: Array, weights: Array, responsibilities: Array, box: Box) -> TruncatedMixture:
    """Fit each component's w, μ and Σ. For component k, point i has the weight weights[i] r_ki.

    Liberty: this is the M-step for Gaussians that are not truncated. Algorithm 3 can correct that.
    """
    mass = responsibilities * weights + TINY  # (K, m)
    totals = mass.sum(axis=1)
    shares = mass / totals[:, None]  # each row sums to 1
    means = shares @ x
    variances = np.array([share @ (x - mean) ** 2 for share, mean in zip(shares, means)])
    # Liberty: without a least variance, a component can shrink onto one point.
    variances += x.var(axis=0) / VARIANCE_RANGE
    return TruncatedMixture(np.log(totals / totals.sum()), means, np.log(variances) / 2, box)


def e_step(g: TruncatedMixture, x: Array) -> Array:
    """The responsibilities r_ki = w_k N_𝒳(x_i | μ_k, Σ_k) / g(x_i), shape (K, m)."""
    return special.softmax(run_at_points(TruncatedMixture.log_components, g, x), axis=0)


# ==== Part II: five safeguards ====
# Why may Ĉ stand in for C? A candidate with f > Ĉ g sets a new record for the ratio, and the i-th
# candidate sets a record with chance 1 / i. So for a fixed g, the mass of g where Ĉ is too low
# shrinks as 1 / i. That is the paper's theorem, after Caffo and others (2002). But it says nothing
# about regions where g almost never draws, and f may have much of its mass there.

# ---- Safeguard 1: scouts ----
# Algorithm 2 climbs from a few points near the origin, and on the paper's own clutter problem it
# often misses a mode. So we first evaluate f at many points, the scouts, at many distances. They
# all join the cache, and C̄ covers the cache, so no later g can drop a mode that a scout has seen.

SCOUTS = 300  # for each axis, in each of the first two waves. Later waves double in size.
MOST_WAVES, MOST_MAXIMA = 7, 128
BLIND_WAVES = 4  # No slope leads across a region where f = 0, so then we send at least this many.
# The standard deviations of the scouts, in widths of the heaviest mode so far.
SCOUT_SCALES = 2.0 ** np.array([-6, -3, 0, 1, 2, 2, 3, 3, 4, 4, 5, 5, 6, 7, 10, 14])
ALL_SCALES = 4.0 ** np.arange(-12, 20)  # These take over if the first wave finds no f > 0.
IRRATIONALS = np.sqrt([2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37, 41, 43, 47, 53, 59, 61, 67, 71])
NEGLIGIBLE = 12  # A maximum counts as a mode if its log-mass is within this of the heaviest one's.
HILL_PATH = (0, 0.03, 0.1, 0.3, 0.5, 0.8, 1)  # shares of the way from a point to a peak
VALLEY_DEPTH = 0.1  # A smaller fall in height is no valley.
LOG_WIDTH_RANGE, BISECTIONS = 120.0, 9  # A width is between exp(-120) and exp(120).


class Mode(NamedTuple):
    """A local maximum of the height. We call it a mode only if its mass is not negligible."""

    peak: Array  # (d,)
    widths: Array  # (d,)
    log_f: float  # at the peak
    log_mass: float  # roughly


def height(target: Target, x: Array) -> Array:
    """What we climb: log f, lowered near the bounds, as f may be infinite there (a "pole")."""
    return np.fmax(target(x) + log_room(x, target.box), -inf)


def findings(target: Target) -> tuple[Array, Array]:
    """Every point so far at which f was found to be positive, and log f at each."""
    x, log_f = join_rows(target.visits)
    return take_rows((x, log_f), np.isfinite(log_f))


def log_room(x: Array, box: Box) -> Array:
    """For each point (m, d), the sum of the logs of its distances from the finite bounds."""
    return np.log(abs(x[:, None] - np.array(box))).sum(axis=(1, 2), where=np.isfinite(box))


def search(target: Target, hints: Array, rng: Generator) -> list[Mode]:
    """Send waves of scouts until one finds no new mode. Return the modes, the heaviest first."""
    box = target.box
    centres, widths = np.vstack([np.clip(0, *box), hints]), np.ones(box.dim)
    maxima: list[Mode] = []
    for wave in range(MOST_WAVES):
        size = SCOUTS * box.dim * 2 ** max(0, wave - 1)
        scales = np.outer(ALL_SCALES if wave and not maxima else SCOUT_SCALES, widths)
        scouts = np.vstack([centres, *(scatter(size, c, scales, box, rng) for c in centres)])
        n_known = len(maxima)
        for start, steps in choose_starts(target, scouts, widths):
            if len(maxima) <= MOST_MAXIMA and not is_on_known_hill(target, start, maxima):
                mode = climb(target, start, steps)
                if not is_on_known_hill(target, mode.peak, maxima):
                    maxima.append(mode)
        if maxima:
            ranked = sorted(maxima, key=lambda mode: -mode.log_mass)
            least = ranked[0].log_mass - NEGLIGIBLE
            found_a_mode = any(mode.log_mass >= least for mode in maxima[n_known:])
            is_too_early = target.has_zeros and wave + 1 < BLIND_WAVES
            if not found_a_mode and not is_too_early:
                check_search(target, ranked)
                return [mode for mode in ranked if mode.log_mass >= least]
            centres, widths = ranked[0].peak[None], ranked[0].widths
    refuse(MANY_MODES if maxima else NO_MASS)


def scatter(size: int, centre: Array, scales: Array, box: Box, rng: Generator) -> Array:
    """Scouts from Gaussians with these scales (K, d). As many again fill a bounded axis evenly."""
    is_bounded = np.isfinite(box).all(axis=0)
    if is_bounded.any():  # A truncated Gaussian with a huge σ is nearly uniform.
        size, scales = 2 * size, np.vstack([scales, np.where(is_bounded, inf, scales)])
    gaussians = equal_mixture(np.tile(centre, (len(scales), 1)), scales, box)
    # Multiples of irrational numbers, modulo 1, leave smaller gaps than random numbers do.
    u = (rng.random(box.dim) + np.outer(range(size), IRRATIONALS[: box.dim])) % 1
    return gaussians.invert_cdf(np.arange(size) * len(scales) // size, u)


def choose_starts(target: Target, scouts: Array, widths: Array) -> Iterator[tuple[Array, Array]]:
    """Evaluate the scouts. Yield those as high as all their neighbours, each with a step size."""
    scout_heights = height(target, scouts)
    x, log_f = findings(target)
    heights, tree = log_f + log_room(x, target.box), spatial.KDTree(x / widths)
    ranks = range(1, 1 + min(len(x), 2 * len(widths) + 4))  # The nearest is the scout itself.
    for i in np.argsort(-scout_heights)[: np.isfinite(scout_heights).sum()]:
        distances, neighbours = tree.query(scouts[i] / widths, ranks)
        if scout_heights[i] >= heights[neighbours].max():
            yield scouts[i], (distances.mean() or 1) * widths / 2


def is_on_known_hill(target: Target, x: Array, modes: list[Mode]) -> bool:
    """Whether the straight path from x to the nearest mode leads up, through no valley."""
    if not modes:
        return False
    mode = min(modes, key=lambda mode: float(np.linalg.norm((x - mode.peak) / mode.widths)))
    heights = height(target, x + np.outer(HILL_PATH, mode.peak - x))
    return heights.min() >= heights[0] - VALLEY_DEPTH


def climb(target: Target, start: Array, steps: Array) -> Mode:
    """Go up to a maximum of the height, and measure it."""
    peak = minimize(lambda x: -height(target, x), start, steps, within=inf)
    widths = measure_widths(target, peak, np.eye(len(peak)))
    log_f = target(peak[None])[0]
    return Mode(peak, widths, log_f, log_mass=log_f + np.log(widths).sum())


def measure_widths(target: Target, peak: Array, axes: Array) -> Array:
    """How far we must go along each of d axes for the height to fall by 1, by bisection in logs."""
    directions, level = np.vstack([axes, -axes]), height(target, peak[None])[0] - 1
    log_distances = np.zeros(len(directions))
    for step in LOG_WIDTH_RANGE / 2 ** np.arange(1, BISECTIONS + 1):
        has_fallen = height(target, peak + directions * np.exp(log_distances)[:, None]) < level
        log_distances += np.where(has_fallen, -step, step)
    return np.exp(log_distances).reshape(2, -1).mean(axis=0)


# ---- Safeguard 2: a change of variables ----
# No mixture of diagonal Gaussians can bound a heavy tail, or a pole where f is infinite, and it
# needs very many components for a slanted ridge. So the loop runs on a variable y in which these
# are mild. The density of y is f(x) / |det dy/dx|, and each accepted y is turned back into an x.

LINEAR_WIDTHS = 2.5  # y is nearly linear in x for this many widths, and then grows as log x
POLE_DISTANCES = (1e-4, 1e-10)  # from a bound, as shares of the main mode's distance from it...
POLE_RISE = 0.5  # ...and if log f rises by this from the first to the second, it has a pole.
SLANT = 5  # We rotate a mode whose curvature is this many times greater one way than another.
HESSIAN_STEP = 0.05  # in widths


class Warp(NamedTuple):
    """A map from x to y: v = remove_poles(x), then z = (v - centre) axes⁻¹, then y = asinh z."""

    poles: Box  # the bounds at which f has a pole, and infinity for the others
    centre: Array  # (d,)
    axes: Array  # (d, d): each row is the step in v for one unit of z

    def to_y(self, x: Array) -> Array:
        return np.arcsinh((remove_poles(x, self.poles) - self.centre) @ np.linalg.inv(self.axes))

    def to_x(self, y: Array) -> Array:
        v = self.centre + np.sinh(y) @ self.axes
        (low, high), (at_low, at_high) = self.poles, np.isfinite(self.poles)
        between = low * special.expit(-v) + high * special.expit(v)
        choices = [between, low + np.exp(v), high - np.exp(-v)]
        return np.select([at_low & at_high, at_low, at_high], choices, default=v)

    def log_jacobian(self, x: Array) -> Array:
        """log |det dy/dx|, shape (m,), by the chain rule."""
        dv_dx = 1 / (x - self.poles.low) + 1 / (self.poles.high - x)
        log_dv_dx = np.log(dv_dx).sum(axis=1, where=np.isfinite(self.poles).any(axis=0))
        log_dz_dy = np.log(np.cosh(self.to_y(x))).sum(axis=1)
        return log_dv_dx - np.linalg.slogdet(self.axes).logabsdet - log_dz_dy


def remove_poles(x: Array, poles: Box) -> Array:
    """v = log(x - low) - log(high - x), with a term for each pole. With none, v = x."""
    at_low, at_high = np.isfinite(poles)
    v = np.where(at_low, np.log(x - poles.low), 0) - np.where(at_high, np.log(poles.high - x), 0)
    return np.where(at_low | at_high, v, x).clip(-FARTHEST, FARTHEST)


def choose_warp(target: Target, modes: list[Mode]) -> tuple[Warp, Box]:
    """A warp that puts the heaviest mode at y = 0 and most mass near it, and the bounds of y."""
    main = modes[0]
    poles = Box(*(find_poles(target, main.peak, bounds) for bounds in target.box))
    has_pole = np.isfinite(poles).any(axis=0)
    if len(modes) == 1 and not has_pole.any() and (axes := find_ridge(target, main)) is not None:
        # A rotated box is no box, so y has no bounds. A candidate outside costs no evaluation.
        unbounded = Box(np.full(len(axes), -inf), np.full(len(axes), inf))
        return Warp(poles, main.peak, LINEAR_WIDTHS * axes), unbounded
    widths = np.where(has_pole, 1, main.widths + np.std([mode.peak for mode in modes], axis=0))
    warp = Warp(poles, remove_poles(main.peak, poles), np.diag(LINEAR_WIDTHS * widths))
    return warp, Box(*warp.to_y(np.array(target.box)))


def find_poles(target: Target, peak: Array, bounds: Array) -> Array:
    """The bounds (d,) of one side, with infinity for those at which f has no pole."""
    # Row i of these points is the peak, moved along axis i until it is close to the bound.
    close = [bounds + share * (peak - bounds) for share in POLE_DISTANCES]
    near, nearer = (target(np.where(np.eye(len(peak)), each, peak)) for each in close)
    return np.where(nearer > near + POLE_RISE, bounds, np.copysign(inf, bounds - peak))


def find_ridge(target: Target, mode: Mode) -> Array | None:
    """The mode's principal axes (d, d), each one width long, if it is a slanted ridge."""
    # The Hessian by finite differences. values[i, j] is after a step on axis i and one on axis j.
    steps = np.vstack([0 * mode.peak, HESSIAN_STEP * np.diag(mode.widths)])
    values = np.array([height(target, mode.peak + step + steps) for step in steps])
    hessian = values[1:, 1:] - values[1:, :1] - values[:1, 1:] + values[0, 0]
    curvatures, directions = np.linalg.eigh(np.nan_to_num(-hessian, posinf=0, neginf=0))
    if curvatures.max() <= SLANT * max(curvatures.min(), 0):
        return None
    axes = directions.T * mode.widths
    return axes * measure_widths(target, mode.peak, axes)[:, None]


# ---- Safeguard 3: a defensive component ----
# Refinement makes g narrow. Then no candidate visits a tail or a mode that g misses, so Ĉ never
# rises. A fixed, wide density h therefore has a small share of every g (Hesterberg, 1995).

DEFENSIVE_SHARE = 0.003  # at least. Refinement raises it if the rest of g leaves a gap.
DEFENSIVE_SCALES = (1, 3, 10, 30)  # h has a component at y = 0 with each of these as its σ


def add_defensive(g: TruncatedMixture) -> TruncatedMixture:
    """The mixture of h and g. The components of h come first."""
    scales = np.outer(DEFENSIVE_SCALES, np.ones(g.box.dim))
    h = equal_mixture(np.zeros(scales.shape), scales, g.box)
    log_weights = np.append(h.log_weights + np.log(DEFENSIVE_SHARE), g.log_weights)
    means, log_scales = np.vstack([h.means, g.means]), np.vstack([h.log_scales, g.log_scales])
    return TruncatedMixture(special.log_softmax(log_weights), means, log_scales, g.box)


def restore_defensive(moved: TruncatedMixture, g: TruncatedMixture) -> TruncatedMixture:
    """After a gradient step from g, put h back in its place, with at least its share."""
    k = len(DEFENSIVE_SCALES)
    log_weights = jnp.asarray(moved.log_weights).at[:k].max(np.log(DEFENSIVE_SHARE / k))
    means = jnp.vstack([g.means[:k], moved.means[k:]])
    log_scales = jnp.vstack([g.log_scales[:k], moved.log_scales[k:]])
    return TruncatedMixture(jax.nn.log_softmax(log_weights), means, log_scales, g.box)


def start_safely(target: Target, hints: Array, rng: Generator) -> tuple[State, Batch, list[Mode]]:
    """Safeguards 1 to 3, in place of Algorithm 2. Return a first state, the scouts and modes."""
    modes = search(target, hints, rng)
    warp, box = choose_warp(target, modes)
    x, log_f = findings(target)
    # From here on, every point is a y. The scouts came from no g, so they can never be accepted.
    target.warp, target.box = warp, box
    accepted, log_limits = np.zeros(len(x), bool), np.full(len(x), -inf)
    scouts = Batch(warp.to_y(x), log_f - warp.log_jacobian(x), accepted, log_limits)
    # The first g has a component on each mode, and is refined on the scouts.
    means = warp.to_y(np.array([mode.peak for mode in modes]))
    scales = np.array([measure_widths(target, mean, np.eye(box.dim)) for mean in means])
    g = add_defensive(equal_mixture(means, scales, box))
    first = refine(g, scouts, tightest_envelope(g, scouts).log_bound, safeguards=True, rng=rng)
    return State(first.g, first.log_bound), scouts, modes


# ---- Safeguard 4: taking draws back ----
# When a late candidate finds a mode or a tail, the paper raises Ĉ, but keeps the earlier draws,
# which have too few from there. We raise the bound of every earlier round too, and judge its
# candidates again with the same u. So the paper's final check for false accepts cannot fail.
def take_draws_back(batches: list[Batch], history: list[Round]) -> None:
    """Make each earlier bound cover the last batch, and judge that round again, in place."""
    for i, (batch, record) in enumerate(zip(batches, history)):
        needed = tightest_envelope(record.proposal.mixture, batches[-1]).log_bound
        history[i] = record._replace(log_bound=max(record.log_bound, needed))
        batches[i] = batch._replace(accepted=history[i].log_bound <= batch.log_limits)


# ---- Safeguard 5: refusal ----
# Some densities defeat the other four. We would rather raise an error than return wrong draws.

LEAST_DRAWS = 4000  # A shorter run would see too few points to notice trouble.
PATIENCE = 30_000  # A run may use this many candidates to learn f...
LEAST_RATE, LEAST_PAPER_RATE = 0.01, 0.001  # ...and of the rest it must accept this share.
FEW_MAXIMA, UNEVEN = 16, 3  # With more than FEW_MAXIMA, their log f may differ by only UNEVEN.
FLAT_REPEATS = 100  # f is flat if the scouts see each of its values this many times.
UNDERFLOW = (-760, -660)  # exp gives zero below -745, or -708 in JAX. The top needs room above.
FLOOR, CEILING = -1e9, 1e15  # A highest log f below FLOOR may stand for -inf. Above CEILING, +inf.
EDGE_FLOATS, EDGE_SHARE = 4, 2e-4  # At most this share may be within 4 floats of a bound...
FAR_WIDTHS, FAR_SHARE = 1e6, 0.05  # ...and this share over 1e6 widths from the mode nearest 0.
LARGEST, HORIZON = 1e40, 1e50  # The main mode must be within LARGEST. Beyond HORIZON, f is 0.

NO_MASS = "We found no positive density. Check the formula, or give hints or tighter bounds."
MANY_MODES = "f has so many maxima that we may miss the highest. Give bounds around fewer of them."
NO_INTEGRAL = (
    "f seems to have no finite integral, as its mass lies very far out. Look for a lost minus "
    "sign, a pdf in place of a log-pdf, an unused axis or terms that cancel, or give bounds."
)


def refuse(cause_and_cure: str) -> NoReturn:
    raise SamplingError(f"{cause_and_cure} If f is valid but hard, try ers_extended.sample.")


def check_search(target: Target, maxima: list[Mode]) -> None:
    """Refuse f if the scouts, or the maxima (the heaviest first), suggest mass that we missed."""
    main, log_f = maxima[0], findings(target)[1]
    is_flat = len(np.unique(log_f)) <= 1 + len(log_f) / FLAT_REPEATS
    is_rugged = len(maxima) > FEW_MAXIMA and np.ptp([mode.log_f for mode in maxima]) > UNEVEN
    if np.max(abs(main.peak) + main.widths) > LARGEST:
        refuse(NO_INTEGRAL)
    if target.has_zeros and UNDERFLOW[0] < log_f.min() and main.log_f < UNDERFLOW[1]:
        refuse("f seems to underflow. Add the logs of its factors; do not multiply them.")
    if main.log_f < FLOOR or (is_flat and main.log_f < UNDERFLOW[1]):
        refuse("We found only a very low floor. Use -inf for zero density, and give hints.")
    if is_flat and not np.isfinite(target.box).all():
        refuse("f is flat, so no slope would lead us to another piece of it. Give low and high.")
    if is_rugged or len(maxima) > MOST_MAXIMA:
        refuse(MANY_MODES)


def check_run(target: Target, y: Array, history: list[Round], modes: list[Mode]) -> None:
    """After each round, given the draws so far. Even the paper's method must not run for ever."""
    if target.warp:
        check_draws(target.warp.to_x(y), target.domain, modes)
    # Far from the draws, +inf is only an overflow, which counts as zero density.
    candidates, log_f = target.visits.pop()  # Remove the last batch, to save memory.
    if len(y) and inf in log_f:
        near = Box(y.min(axis=0) - y.std(axis=0), y.max(axis=0) + y.std(axis=0))
        if near.contains(candidates[log_f == inf]).any():
            refuse("log_density is +inf beside the mass. Look for an overflow or a division by 0.")
    limit = PATIENCE + len(y) / (LEAST_RATE if target.warp else LEAST_PAPER_RATE)
    if sum(each.n_candidates for each in history) > limit or history[-1].log_bound > CEILING:
        refuse(
            "Almost nothing is accepted. f may have no finite integral, a pole that is not at a "
            "bound, or a thin, curved ridge. Check the formula, or change its variables."
        )


def check_draws(x: Array, box: Box, modes: list[Mode]) -> None:
    """Refuse f if too many of the draws so far (m, d) are where float64 cannot be trusted."""
    n_draws, bounds = max(len(x), LEAST_DRAWS), np.array(box)[:, None]
    at_edge = abs(x - bounds) < EDGE_FLOATS * np.spacing(abs(bounds)) + TINY
    if at_edge.any(axis=(0, 2)).sum() > EDGE_SHARE * n_draws:
        refuse(
            "f has no finite integral at a bound, or has mass nearer to it than float64 resolves. "
            "Move that bound inwards, or sample the log of the distance from it."
        )
    inner = min(modes, key=lambda mode: float(np.linalg.norm(mode.peak)))
    is_far = abs(x - inner.peak) > FAR_WIDTHS * (inner.widths + abs(inner.peak))
    is_unbounded = abs(bounds).max(axis=0) > LARGEST
    if (is_far & is_unbounded).any(axis=1).sum() > FAR_SHARE * n_draws:
        refuse(NO_INTEGRAL)


# ==== Part III: support code. The method is complete, so you may skip to `sample`. ====
# ---- Calling the user's function ----
LogDensity = Callable[..., ArrayLike]  # the user's function, from a point to log f
Function = Callable[[Array], Array]  # from points (m, d) to values (m,)
Shape = tuple[int, ...]  # of one of the user's points: () or (d,)
POINTS_PER_CALL = 64  # This limits the memory that the user's function needs.
PROBES = 8  # At so many points, we compare a compiled function with plain calls.
TOLERANCE = 1e-3  # A smaller difference in log f is no disagreement, and no gain for a climb.
CLIMB_POINTS = 400  # the most evaluations in a climb, for each axis
# How `math` says that an argument is out of its domain, before Python 3.14 and since.
DOMAIN_ERROR = "math domain error|expected (a (positive|nonneg|finite|number|nonint)|argument val)"
# JAX 0.7 has this function in another place.
enable_x64 = vars(jax if hasattr(jax, "enable_x64") else jax.experimental)["enable_x64"]


@contextmanager
def float64() -> Iterator[None]:
    """Work in float64, and let log 0 be -inf silently. JAX's global flags are untouched."""
    with enable_x64(True), np.errstate(all="ignore"):
        yield


class Target:
    """log f, with a count of the points at which it was evaluated: that is the paper's cost."""

    def __init__(self, batch_function: LogDensity, box: Box, shape: Shape):
        self.batch_function, self.shape = batch_function, shape
        self.domain = self.box = box  # Safeguard 2 sets a warp, and replaces `box` by that of y.
        self.warp: Warp | None = None
        self.n_evaluations = 0
        self.has_zeros = False  # whether f was 0 at any point in the box
        self.visits: list[tuple[Array, Array]] = []  # the points and values of each call

    def __call__(self, y: Array) -> Array:
        """From points (m, d) to log f (m,). NaN and +inf become -inf, as does a point outside."""
        x, log_f = self.warp.to_x(y) if self.warp else y, np.full(len(y), -inf)
        inside = (self.domain.low < x) & (x < self.domain.high) & (abs(x) < HORIZON)
        rows = evaluated = np.flatnonzero(inside.all(axis=1))
        while len(rows):
            # With only two sizes of batch, JAX compiles the function only twice.
            part, rows = np.split(rows, [POINTS_PER_CALL if len(rows) >= POINTS_PER_CALL else 1])
            values = self.batch_function(x[part].reshape(-1, *self.shape))
            log_f[part] = read_values(values, len(part))
            self.n_evaluations += len(part)
        if self.warp:
            log_f -= self.warp.log_jacobian(x)
        log_f[log_f < -(FARTHEST**2)] = -inf  # Such values would overflow the loss.
        self.has_zeros |= -inf in log_f[evaluated]
        self.visits.append((y[evaluated], log_f[evaluated]))
        return np.where(log_f < inf, log_f, -inf)


def read_values(values: ArrayLike, size: int) -> Array:
    """What the function returned for `size` points, as an array of our own. Masked is -inf."""
    array = np.asanyarray(values)
    if array.size != size or array.dtype.kind not in "iuf":
        raise ValueError(
            f"log_density must return one real number for each point, but for {size} it returned "
            f"{array.dtype} of shape {array.shape}. Check dim and vectorized."
        )
    return np.ma.filled(array.astype(float), -inf).ravel()


def is_nan_in_numpy(error: Exception) -> bool:
    """Whether plain Python raises this where NumPy would give NaN or infinity."""
    is_out_of_domain = isinstance(error, ValueError) and re.match(DOMAIN_ERROR, str(error))
    return bool(is_out_of_domain) or isinstance(error, OverflowError | ZeroDivisionError)


def call_plainly(log_density: LogDensity, x: Array) -> float:
    try:
        return read_values(log_density(x), 1)[0]
    except Exception as error:
        if is_nan_in_numpy(error):
            return inf if isinstance(error, OverflowError) else -inf
        error.add_note(f"log_density was called at x = {x}. Check dim, low and high.")
        raise


def why_untraceable(function: LogDensity, x: Array) -> str:
    """The error when JAX runs the function on a placeholder for x (a "trace"), or "" if none."""
    errors = []

    # We catch the error inside the trace, as a trace that fails can break later calls of JAX.
    def trial(x: jax.Array) -> None:
        try:
            function(x)
        except Exception as error:
            errors.append(f"{error!r:.120}")

    jax.eval_shape(trial, x)
    return "".join(errors)


def reads_arrays(program: ClosedJaxpr) -> bool:
    """Whether a traced function, or one that it calls, holds a copy of an array."""
    parts = jax.tree.leaves([step.params for step in program.eqns])
    called = [each for each in parts if isinstance(each, ClosedJaxpr)]
    return bool(program.consts) or any(map(reads_arrays, called))


@contextmanager
def open_target(f: LogDensity, vectorized: bool, box: Box, shape: Shape) -> Iterator[Target]:
    """The user's function for the length of a run, compiled if that is safe."""
    plain = f if vectorized else lambda points: [call_plainly(f, x) for x in points]
    target, x = Target(plain, box, shape), np.zeros(shape)
    probes = draw_around(np.clip(0, *box), PROBES, box, default_rng(0))
    # JAX keeps a copy of an array that it has read, with the values and precision of that time.
    # So a run could see old data, and our float64 copies could break the user's later code.
    if can_compile := not vectorized and not why_untraceable(f, x):
        may_copy = reads_arrays(jax.make_jaxpr(partial(f))(x))  # A new `partial` is traced anew.
    else:  # Inside a trace, even a plain call fails if f uses JAX at all.
        may_copy = bool(why_untraceable(lambda _: target(probes), x))
    with ExitStack() as at_exit:
        if may_copy:
            jax.clear_caches()
            at_exit.callback(jax.clear_caches)
        if can_compile:
            # Compiled code can mean something else: it ignores an index past `dim`, for example.
            target.batch_function = jax.jit(jax.vmap(f))
            with suppress(AttributeError):  # A function that uses `x.at` cannot take a NumPy point.
                expected = Target(plain, box, shape)(probes)
                if not np.allclose(target(probes), expected, atol=TOLERANCE):
                    target.batch_function = plain
        target.visits.clear()
        yield target


def minimize(loss: Function, x: Array, step: Array | float = 1, within: float = 0.002) -> Array:
    """A minimum near x (d,), to `within` this distance, by Nelder-Mead from this first step."""
    simplex = np.vstack([x, x + step * np.eye(len(x))])
    options = {"xatol": within, "fatol": TOLERANCE, "maxfev": CLIMB_POINTS * len(x)}
    settings = {"method": "Nelder-Mead", "options": {"initial_simplex": simplex, **options}}
    return optimize.minimize(lambda point: loss(point[None])[0], x, **settings).x


# ---- Rows, padding and compiling ----
# JAX compiles a function again for each new shape of its arguments, which takes far longer than
# running it. So we give it mixtures in only a few sizes, and points in chunks of one size.

BLOCK = 8  # components
CHUNK = 4096  # points. A large mixture gets fewer, as large arrays take longer for each value...
MOST_VALUES = 128 * CHUNK  # ...so that K × d × points is at most this.
COMPILED: dict[Hashable, Compilable] = {}  # Unlike `jax.jit`, this outlasts `jax.clear_caches`.
Table = TypeVar("Table")  # a record of arrays with equally many rows: a Batch, or a mixture
Compilable = Callable[..., Any]  # a function of such records that JAX can compile
Carried = tuple[TruncatedMixture, optax.OptState]  # from one gradient step to the next


def take_rows(table: Table, rows: Array | int) -> Table:
    """The same rows of each array in a record."""
    return jax.tree.map(lambda column: column[rows], table)


def join_rows(tables: Sequence[Table]) -> Table:
    """One record with the rows of all."""
    return jax.tree.map(lambda *columns: np.concatenate(columns), *tables)


def add_padding(g: Table, block: int) -> Table:
    """The same mixture, filled up to a multiple of `block` with components of weight zero."""
    (log_weights, first, second, *box), structure = jax.tree.flatten(g)
    n_components = len(log_weights)
    rows = np.arange(ceil(n_components / block) * block)
    log_weights, first, second = take_rows((log_weights, first, second), rows % n_components)
    log_weights = np.where(rows < n_components, log_weights, -inf)
    return jax.tree.unflatten(structure, [log_weights, first, second, *box])


def compiled(function: Compilable, *examples: object, **fixed: bool) -> Compilable:
    """A fast version of the function, for arguments that are shaped like the examples."""
    # JAX builds in the constants and functions that it reads, so a change needs a new version.
    values = [*globals().values(), *vars(TruncatedMixture).values()]
    definitions = [v for v in values if callable(v) or np.isscalar(v) or isinstance(v, tuple)]
    shapes = [(each.shape, each.dtype) for each in jax.tree.leaves(examples)]
    key = function, *fixed.items(), *shapes, *definitions
    if key not in COMPILED:
        COMPILED[key] = jax.jit(partial(function, **fixed)).lower(*examples).compile()
    return COMPILED[key]


@float64()
def run_at_points(formula: Compilable, g: Table, x: Array, block: int = BLOCK) -> Array:
    """The values of formula(g, x), shape (m,) or (K, m), for a mixture g and points (m, d)."""
    n_components, dim, padded = len(jax.tree.leaves(g)[0]), x.shape[1], add_padding(g, block)
    size = min(CHUNK, MOST_VALUES // (len(jax.tree.leaves(padded)[0]) * dim))
    run = compiled(formula, padded, np.empty((size, dim)))
    # Repeats fill up the last chunk, and even an empty x gets one.
    chunks = (np.resize(x[i : i + size], (size, dim)) for i in range(0, max(len(x), 1), size))
    values = np.hstack([run(padded, chunk) for chunk in chunks])
    return values[: len(x)] if values.ndim == 1 else values[:n_components, : len(x)]


def descend(g: TruncatedMixture, minibatches: Batch, safeguards: bool) -> list[TruncatedMixture]:
    """g at each checkpoint, from `repeat`. That is slow to compile, so g gets more padding."""
    order = np.arange(max(CHECKPOINTS, default=0)) % len(minibatches.points)
    n_defensive = len(DEFENSIVE_SCALES) if safeguards else 0
    arguments = add_padding(g, 2 * BLOCK + n_defensive), minibatches, order
    path = jax.device_get(compiled(repeat, *arguments, safeguards=safeguards)(*arguments))
    stops = [take_rows(path, n_steps - 1) for n_steps in CHECKPOINTS]
    return [jax.tree.map(lambda new, old: new[: len(old)], each, g) for each in stops]  # unpadded


def repeat(g: TruncatedMixture, batches: Batch, order: Array, safeguards: bool) -> TruncatedMixture:
    """Call `take_step` on minibatch i, for each i in `order`. Return a row for each step."""

    def step(carried: Carried, i: Array) -> tuple[Carried, TruncatedMixture]:
        g, memory = take_step(*carried, take_rows(batches, i), safeguards)
        return (g, memory), g

    return jax.lax.scan(step, (g, optax.adabelief(LEARNING_RATE).init(g[:3])), order)[1]


def fast_log_prob(g: TruncatedMixture, x: JaxArray) -> jax.Array:
    """g.log_prob(x) for gradient steps: several times as fast, but only as exact as float32."""
    # For any point c, a log-component is exactly value + slope (x - c) - (x - c)² / (2 σ²).
    # So one matrix product gives them all. It loses digits if σ is far smaller than |x - c|.
    c = x.mean(axis=0, keepdims=True)
    precisions = jnp.exp(-2 * g.log_scales)
    values, slopes = g.log_components(c), precisions * (g.means - c)
    coefficients = jnp.hstack([values, slopes, -precisions / 2])  # (K, 1 + 2d)
    powers = jnp.vstack([jnp.ones(len(x)), (x - c).T, (x - c).T ** 2])  # (1 + 2d, m)
    return jax.nn.logsumexp((coefficients @ powers).astype(jnp.float32), axis=0)


# ---- The result. Users pickle these records, a mixture and a Warp: their fields must stay. ----
class SamplingError(RuntimeError):
    """The run is refused. Only ers_extended sets `result`, to the draws made so far."""

    result: object = None


class Proposal(NamedTuple):
    """A g as the user sees it: a density for x, where the mixture is one for y."""

    mixture: TruncatedMixture
    warp: Warp | None

    @float64()
    def log_prob(self, x: ArrayLike) -> Array:
        """log g, shape (m,), at m points that are shaped like the samples."""
        x = read_points("x", x, self.mixture.box.dim)
        if not self.warp:
            return self.mixture.log_prob(x)
        return np.fmax(self.mixture.log_prob(self.warp.to_y(x)) + self.warp.log_jacobian(x), -inf)


class Round(NamedTuple):
    """The record of one round."""

    proposal: Proposal  # the g that it drew from
    log_bound: float  # the log Ĉ that judged its candidates, which Safeguard 4 may have raised
    n_candidates: int  # in this round
    n_accepted: int  # in the run so far
    n_evaluations: int  # in the run so far
    outcome: Outcome  # whether g was then kept, refined, or fitted anew


@dataclass(frozen=True, eq=False)
class Result:
    """The draws, and what the run learned. The docstring of `sample` explains the fields."""

    samples: Array = field(repr=False)
    log_densities: Array = field(repr=False)
    n_evaluations: int
    acceptance_rate: float
    log_normalizer: float
    log_normalizer_error: float
    log_bound: float
    proposal: Proposal = field(repr=False)
    history: tuple[Round, ...] = field(repr=False)
    _n_false_accepts: int = field(repr=False)

    def false_accepts(self) -> int:
        """The paper's check: how many draws a later Ĉ would reject. Safeguard 4 makes it 0."""
        return self._n_false_accepts


def summarize(target: Target, draws: Batch, batches: list[Batch], history: list[Round]) -> Result:
    last, warp = history[-1], target.warp
    x = warp.to_x(draws.points) if warp else draws.points
    # A round expects to accept ∫f / Ĉ of its candidates, so the count of draws estimates ∫f.
    sizes, log_bounds = np.array([(each.n_candidates, each.log_bound) for each in history]).T
    share_rejected = 1 - (last.n_accepted - 1) / sizes.sum()  # The 1 keeps it above zero.
    # Rounds that drew from the same g are judged by the last Ĉ of that g.
    last_bounds = {id(each.proposal.mixture): each.log_bound for each in history}
    judges = [last_bounds[id(each.proposal.mixture)] for each in history]
    is_false = [each.accepted & (each.log_limits < bound) for each, bound in zip(batches, judges)]
    return Result(
        samples=x.reshape(-1, *target.shape),
        log_densities=draws.log_f + (warp.log_jacobian(x) if warp else 0),
        n_evaluations=target.n_evaluations,
        acceptance_rate=len(x) / target.n_evaluations,
        log_normalizer=float(np.log(last.n_accepted) - special.logsumexp(-log_bounds, b=sizes)),
        log_normalizer_error=float(np.sqrt(share_rejected / last.n_accepted)),
        log_bound=float(last.log_bound),
        proposal=last.proposal,
        history=tuple(history),
        _n_false_accepts=int(np.concatenate(is_false).sum()),
    )


# ---- The arguments, and `sample` ----
Seed = int | np.integer | jax.Array | np.random.SeedSequence | Generator | None
MOST_DRAWS, MOST_AXES = 10**7, 20
BAR_DELAY = 1.5  # seconds before a progress bar appears that the user did not ask for


def require(name: str, holds: bool | np.bool_, what: str) -> None:
    if not holds:
        raise ValueError(f"{name} must be {what}.")


def read_whole_number(name: str, value: float, least: int, most: float) -> int:
    is_number = np.ndim(value) == 0 and np.asarray(value).dtype.kind in "iuf"
    valid = is_number and least <= value <= most and value % 1 == 0
    require(name, valid, f"a whole number from {least} to {most:,.0f}, not {value!r:.80}")
    return int(value)


def make_generator(key: Seed) -> Generator:
    """NumPy's generator for any kind of seed. jax.random.key(7) is the same as 7."""
    if isinstance(key, jax.Array):
        # JAX puts a key's high word first, and NumPy expects the low word first.
        return default_rng(jax.random.key_data(key).tolist()[::-1])
    return default_rng(int(key) % 2**64 if isinstance(key, int | np.integer) else key)


def read_domain(dim: int | None, low: ArrayLike, high: ArrayLike) -> tuple[Box, Shape]:
    """The box, and the shape of one of the user's points."""
    low, high = np.asarray(low, float), np.asarray(high, float)
    d = read_whole_number("dim", max(low.size, high.size) if dim is None else dim, 1, MOST_AXES)
    require("low and high", {low.shape, high.shape} <= {(), (d,)}, f"scalars, or dim = {d} long")
    corners = np.array([np.broadcast_to(low, d), np.broadcast_to(high, d)])
    box = Box(*np.where(abs(corners) > FARTHEST, np.copysign(inf, corners), corners))
    require("low", all(np.nextafter(*box) < box.high), f"below high, not {low} and {high}")
    return box, () if dim is None and low.ndim == high.ndim == 0 else (d,)


def read_points(name: str, value: ArrayLike, dim: int) -> Array:
    """One point or many, as shape (m, d)."""
    x = np.asarray(value, float)
    valid = not x.size or x.shape[-1:] == (dim,) or (dim == 1 and x.ndim <= 1)
    require(name, valid, f"points with {dim} axes, not an array of shape {x.shape}")
    return x.reshape(-1, dim)


def open_bar(n: int, wanted: bool | None) -> AbstractContextManager[Any]:
    """A tqdm bar for n draws, or a context that gives None if no bar is to be shown."""
    is_watched = "ipykernel" in sys.modules or (sys.stderr and sys.stderr.isatty())
    if (is_watched if wanted is None else wanted) and sys.stderr and util.find_spec("tqdm"):
        return import_module("tqdm").tqdm(total=n, delay=0 if wanted else BAR_DELAY)
    return nullcontext()


@float64()
def sample(
    log_density: LogDensity,
    n: float,
    *,
    key: Seed = None,
    dim: int | None = None,
    low: ArrayLike = -inf,
    high: ArrayLike = inf,
    vectorized: bool = False,
    hints: ArrayLike | None = None,
    progress: bool | None = None,
    safeguards: bool = True,
) -> Result:
    """Make independent draws from an unnormalised log-density, or raise a SamplingError.

    Parameters
    ----------
    log_density : callable
        A fixed function from one point to a number, in JAX, NumPy or plain Python. NaN, a domain
        error or a division by zero means zero density. So does an overflow far from the mass.
    n : int
        The number of draws, at most 10**7. With safeguards, a small n costs as much as 4,000.
    key : int, JAX key or numpy.random.SeedSequence
        The seed. By default each run is different.
    dim, low, high
        The dimension (at most 20), and the bounds as scalars or sequences. With no ``dim`` and
        scalar bounds a point is a scalar; otherwise it has shape ``(dim,)``.
    vectorized : bool
        Whether the function maps a NumPy batch of m points to shape ``(m,)``.
    hints : sequence of points
        Places near mass. Without one, a narrow mode far from the others may be missed.
    progress : bool
        Whether to show a bar, if tqdm is there. By default, a slow run that is watched does.
    safeguards : bool
        False gives the paper's method alone, for study. It can lose a mode or a tail in silence.

    Returns
    -------
    Result
        ``samples`` has shape (n,) or (n, dim), and ``log_densities`` is log f at each.
        ``n_evaluations`` includes the search, and ``acceptance_rate`` is n divided by that.
        ``log_normalizer`` estimates log ∫f, with the standard error ``log_normalizer_error``.
        ``proposal`` and ``log_bound`` are the last g and log Ĉ, and ``history`` has every round.

    Examples
    --------
    >>> float(sample(lambda x: -x, 20_000, key=0, low=0).samples.mean().round(1))
    1.0
    """
    n, rng = read_whole_number("n", n, 0, MOST_DRAWS), make_generator(key)
    box, shape = read_domain(dim, low, high)
    hints = read_points("hints", [] if hints is None else hints, box.dim)
    require("hints", box.contains(hints).all() and np.isfinite(hints).all(), "within the bounds")
    require("hints", safeguards or not hints.size, "left out if safeguards=False")

    with open_target(log_density, vectorized, box, shape) as target, open_bar(n, progress) as bar:
        if safeguards:
            state, scouts, modes = start_safely(target, hints, rng)
        else:
            state, scouts, modes = State(initialize(target, rng)), None, []
        goal = max(n, LEAST_DRAWS if safeguards else 1)
        for batches, history in rejection_loop(target, state, scouts, goal, safeguards, rng):
            draws = join_rows([take_rows(batch, batch.accepted) for batch in batches])
            check_run(target, draws.points, history, modes)
            if bar is not None:
                bar.update(min(len(draws.points), n) - bar.n)
    order = rng.permutation(len(draws.points)) if safeguards else np.arange(n)
    return summarize(target, take_rows(draws, order[:n]), batches, history)
