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
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, NoReturn, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.extend.core import ClosedJaxpr
from jax.scipy.special import ndtr
from numpy.random import Generator, default_rng
from numpy.typing import ArrayLike
from scipy import optimize, spatial, special

if TYPE_CHECKING:
    from tqdm import tqdm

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
    target: AnyTarget, state: State, scouts: Batch | None, n: int, safeguards: bool, rng: Generator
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


def draw_and_accept(state: State, target: Density, m: int, rng: Generator) -> tuple[State, Batch]:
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
        if target.n_calls > MOST_ATTEMPTS:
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
# Why may Ĉ stand in for C? A candidate with f > Ĉ g sets a new record for the ratio, and the
# i-th candidate sets a record with chance 1 / i. So for a fixed g, the mass of g where Ĉ is
# too low shrinks as 1 / i. That is the paper's theorem, after Caffo and others (2002). But it
# says nothing about regions where g almost never draws, and much of f's mass may be there.

# ---- Safeguard 1: scouts ----
# Algorithm 2 climbs from a few points near the origin, and on the paper's own clutter problem
# it often misses a mode. So we first evaluate f at many points, the scouts, and climb from
# the promising ones. We send them in small waves until one finds no new maximum, and then a
# large wave must find none either. The scouts with f > 0 join the cache, and C̄ covers the
# cache. So no later g can drop a mode that a scout has seen.

SCOUTS = 150  # for each axis, in a small wave...
WAVE_GROWTH = 1.3  # ...and each small wave is this many times as large as the last.
LARGE_WAVE = {1: 700, 2: 1600, 3: 22_000, 4: 22_000}  # scouts, for each d...
HIGH_DIM_WAVE = 5000  # ...and for a higher d, where more of them would find little more.
BLIND_WAVE = 6000  # No slope leads across zeros of f, so then a large wave has at least this.
MOST_WAVES, MOST_MAXIMA = 16, 150
FIRST_ATTEMPTS, UNIT_RATIO = 11, 32.0  # Each attempt adds a smaller unit and a larger one.
# Quantiles of a scout's distance from its peak: 2% are within 2⁻¹ widths, 6% within 2¹, ...
SCOUT_SHARES, SCOUT_POWERS = (0, 0.02, 0.06, 0.54, 0.79, 1), (-10, -1, 1, 4, 7, 23)
START_DISTANCES = (16, 64, 256, 1024, 4096, 16_384)  # of the far starts, in widths
CLIMB_TOLERANCES = (10, 0.001)  # in height, for a rough climb and then an exact one
HILL_PATH = (0.03, 0.1, 0.3, 0.5, 0.8)  # shares of the way from a point to a peak
VALLEY_DEPTH = 0.1  # A smaller fall in height is no valley.
LOG_WIDTH_RANGE, BISECTIONS = 120.0, 9  # A width is between exp(-120) and exp(120).
NEGLIGIBLE = 12  # The first g leaves out a maximum whose log-mass is this far below the best.


class Scouts(NamedTuple):
    """The points of one or more waves, with their values."""

    points: Array  # (m, d)
    log_f: Array  # (m,)


class Mode(NamedTuple):
    """A local maximum that a climb has measured, or a guess at one. Scouts surround it."""

    peak: Array  # (d,)
    widths: Array  # (d,): the unit of the scouts' distances
    log_mass: float = 0  # roughly: f at the peak, times the product of the widths
    height: float = -inf  # at the peak: log f, lowered near the bounds. See `height`.

    def distance(self, x: Array) -> Array:
        """How many widths from the peak each point is."""
        return np.linalg.norm((x - self.peak) / self.widths, axis=-1)


def search(target: Target, hints: Array, rng: Generator) -> tuple[list[Mode], Scouts]:
    """Find the maxima of f, the heaviest first. Return them with all the scouts."""
    dim = target.box.dim
    waves = [find_density(target, hints, rng)]
    maxima: list[Mode] = []
    n_empty = 0  # the waves in a row that have found no new maximum
    for n_waves in range(MOST_WAVES):
        n_known, guesses = len(maxima), []
        unit = maxima[0].widths if maxima else np.ones(dim)
        for start, steps in choose_starts(waves[-1], unit):
            if not is_on_known_hill(target, start, maxima):
                climb(target, start, steps, maxima)
        # From far away, a steep slope hides the valleys between modes. So these always climb.
        for start, guess in choose_far_starts(waves[-1], maxima):
            climb(target, start, guess.widths / 4, maxima)
            guesses.append(guess)

        # Even a low new maximum counts: while those keep coming, the highest may be unseen.
        n_empty = n_empty + 1 if len(maxima) == n_known else 0
        if n_empty == 2:  # a small wave, and then the large one
            return maxima, join_rows(waves)
        n_small = SCOUTS * dim * WAVE_GROWTH**n_waves
        size = max(n_small, large_wave_size(dim, target.has_zeros)) if n_empty else n_small
        # If f is flat, one place is as promising as another, so we spread a whole wave evenly.
        n_uniform = max(2 * n_small, size if is_flat(waves[0].log_f) else 0)
        waves.append(send_wave(target, maxima + guesses, size, n_uniform, rng))
    refuse(MANY_MODES)


def large_wave_size(dim: int, has_zeros: bool) -> int:
    return max(LARGE_WAVE.get(dim, HIGH_DIM_WAVE), BLIND_WAVE if has_zeros else 0)


def find_density(target: Target, hints: Array, rng: Generator) -> Scouts:
    """The first wave, around the origin and the hints. We try more units until f > 0."""
    centres = np.vstack([np.clip(0, *target.box), hints])
    for attempt in range(FIRST_ATTEMPTS):
        units = UNIT_RATIO ** np.arange(-attempt - 1, attempt + 1)
        guesses = [Mode(centre, unit) for centre in centres for unit in units]
        size = SCOUTS * target.box.dim * len(guesses)
        wave = send_wave(target, guesses, size, n_uniform=size, rng=rng)
        if wave.log_f.max() > -inf:
            return wave
    refuse(NO_MASS)


def send_wave(
    target: Target, centres: list[Mode], size: float, n_uniform: float, rng: Generator
) -> Scouts:
    """Evaluate f at each centre, and at those of the scouts that are in the box."""
    x = place_scouts(centres, size, n_uniform, target.box, rng)
    x = np.vstack([[each.peak for each in centres], x[target.box.contains(x)]])
    return Scouts(x, target(x))


def place_scouts(
    centres: list[Mode], size: float, n_uniform: float, box: Box, rng: Generator
) -> Array:
    """About `size` points around the centres, and `n_uniform` that fill any bounded axes."""
    # A centre's share is in proportion to the root of its mass, so a light one gets some too.
    sizes = size * special.softmax([each.log_mass / 2 for each in centres])
    x = np.vstack([scatter(each, 1 + int(m), rng) for each, m in zip(centres, sizes)])
    # On an axis with only one bound, a scout that has crossed it is reflected back.
    is_bounded = np.isfinite(box).all(axis=0)
    x = np.where(is_bounded, x, 2 * x.clip(*box) - x)
    if not is_bounded.any():
        return x
    uniform = box.low + (box.high - box.low) * lattice(int(n_uniform), box.dim, rng)
    return np.vstack([x, np.where(is_bounded, uniform, rng.choice(x, len(uniform)))])


def scatter(mode: Mode, size: int, rng: Generator) -> Array:
    """Points (size, d) in all directions from the peak, out to millions of widths."""
    dim = len(mode.peak)
    # A standard normal point gives a direction, and its length gives a uniform number.
    normals = special.ndtri(lattice(size, dim, rng))
    lengths = np.linalg.norm(normals, axis=1, keepdims=True)
    distances = 2 ** np.interp(special.chdtr(dim, lengths**2), SCOUT_SHARES, SCOUT_POWERS)
    return mode.peak + mode.widths * distances * normals / lengths


def lattice(size: int, dim: int, rng: Generator) -> Array:
    """Points (size, d) in the unit cube, which leave smaller gaps than random points do."""
    # The first axis is evenly spaced. The others step by powers of 1 / φ, for φᵈ = φ + 1.
    golden = optimize.brentq(lambda root: root ** max(dim, 2) - root - 1, 1, 2)
    steps = np.append(1 / size, golden ** -np.arange(1, dim))
    return (rng.random(dim) + np.outer(range(size), steps)) % 1


def choose_starts(wave: Scouts, unit: Array) -> Iterator[tuple[Array, Array]]:
    """Yield the scouts that are higher than all their neighbours, each with a step size."""
    # Put the highest first. On a plateau, the one farther to the left counts as higher.
    x, log_f = take_rows(wave, np.lexsort([wave.points[:, 0], -wave.log_f]))
    tree = spatial.KDTree(x / unit)
    distances, neighbours = tree.query(tree.data[log_f > -inf], 2 * len(unit) + 4)
    # The rows are sorted, so scout i is the highest if no neighbour has a lower index.
    for i in np.flatnonzero(neighbours.min(axis=1) >= range(len(neighbours))):
        yield x[i], distances[i].mean() * unit / 2


def choose_far_starts(wave: Scouts, maxima: list[Mode]) -> list[tuple[Array, Mode]]:
    """Beyond each of several distances from the maxima, the scout with the most mass.

    That is f times the volume of a box from the main peak to the scout. We also return that box,
    as a guess at a wider mode: a pole or a spike is too narrow to be a unit for the next wave.
    """
    (x, log_f), main = take_rows(wave, wave.log_f > -inf), maxima[0]
    distances = np.min([each.distance(x) for each in maxima], axis=0)
    widths = main.widths + abs(x - main.peak)
    log_masses = log_f + np.log(widths).sum(axis=1)
    groups = [np.flatnonzero(distances > least) for least in START_DISTANCES]
    best = {rows[log_masses[rows].argmax()] for rows in groups if len(rows)}
    # A guess may not outweigh the mode itself, or it would take all of its scouts.
    log_masses = log_masses.clip(max=main.log_mass)
    return [(x[i], Mode(main.peak, widths[i], log_masses[i])) for i in best]


def height(target: Density, x: Array) -> Array:
    """What we climb: log f, lowered near the bounds, where f may be infinite (a "pole")."""
    return np.fmax(target(x) + log_room(x, target.box), -inf)  # NaN becomes -inf.


def log_room(x: Array, box: Box) -> Array:
    """For each point (m, d), the sum of the logs of its distances from the finite bounds."""
    return np.log(abs(x[:, None] - np.array(box))).sum(axis=(1, 2), where=np.isfinite(box))


def is_on_known_hill(target: Target, x: Array, maxima: list[Mode]) -> bool:
    """Whether x is beside the nearest higher maximum, or no valley lies on the way there."""
    least = height(target, x[None])[0] - VALLEY_DEPTH
    higher = [each for each in maxima if each.height >= least]
    if not higher:
        return False
    nearest = min(higher, key=lambda each: each.distance(x))
    path = x + np.outer(HILL_PATH, nearest.peak - x)
    return float(nearest.distance(x)) < 1 or height(target, path).min() >= least


def climb(target: Target, x: Array, steps: Array, maxima: list[Mode]) -> None:
    """Go up from x to a maximum of the height. If it is new, measure it and add it."""
    # A rough climb shows which hill this is. The exact one starts with steps of its widths.
    for tolerance in CLIMB_TOLERANCES:
        x = minimize(lambda x: -height(target, x), x, steps, xatol=inf, fatol=tolerance)
        if is_on_known_hill(target, x, maxima):
            return
        steps = widths = measure_widths(target, x, np.eye(len(x)))
    log_mass = target(x[None])[0] + np.log(widths).sum()
    maxima.append(Mode(x, widths, log_mass, height(target, x[None])[0]))
    maxima.sort(key=lambda each: -each.log_mass)
    if len(maxima) > MOST_MAXIMA:
        refuse(MANY_MODES)


def measure_widths(target: Density, peak: Array, axes: Array) -> Array:
    """How far along each of d axes the height has fallen by 1, by bisection in logs."""
    directions, level = np.vstack([axes, -axes]), height(target, peak[None])[0] - 1
    log_distances = np.zeros(len(directions))
    for step in LOG_WIDTH_RANGE / 2 ** np.arange(1, BISECTIONS + 1):
        x = peak + directions * np.exp(log_distances)[:, None]
        log_distances += np.where(height(target, x) < level, -step, step)
    return np.exp(log_distances).reshape(2, -1).mean(axis=0)


# ---- Safeguard 2: a change of variables ----
# No mixture of diagonal Gaussians can bound a heavy tail or a pole, and a slanted ridge needs
# very many components. So the loop runs on a variable y in which these are mild. The density
# of y is f(x) / |det dy/dx|, and each accepted y is turned back into an x.

LINEAR_WIDTHS = 2.5  # y is nearly linear in x for this many widths, and then grows as log x
POLE_DISTANCES = (1e-4, 1e-10)  # from a bound, as shares of the main peak's distance...
POLE_RISE = 0.5  # ...and if log f rises by this from the first to the second, it has a pole.
SLANT = 5  # We rotate a mode whose curvature is this many times greater one way than another.
HESSIAN_STEP = 0.05  # in widths


class Warp(NamedTuple):
    """A map from x to y: v = remove_poles(x), z = (v - centre) axes⁻¹, and y = asinh z."""

    poles: Box  # the bounds at which f has a pole, and infinity for the others
    centre: Array  # (d,)
    axes: Array  # (d, d): each row is the step in v for one unit of z

    def to_y(self, x: Array) -> Array:
        z = (remove_poles(x, self.poles) - self.centre) @ np.linalg.inv(self.axes)
        return np.arcsinh(z)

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
    v = np.where(at_low, np.log(x - poles.low), 0)
    v -= np.where(at_high, np.log(poles.high - x), 0)
    return np.where(at_low | at_high, v, x).clip(-FARTHEST, FARTHEST)


class WarpedTarget(NamedTuple):
    """The log-density of y. The loop uses it in place of the target that it wraps."""

    original: Target
    warp: Warp
    box: Box  # the bounds of y

    def __call__(self, y: Array) -> Array:
        x = self.warp.to_x(y)
        return np.fmax(self.original(x) - self.warp.log_jacobian(x), -inf)

    @property
    def n_evaluations(self) -> int:
        return self.original.n_evaluations


def choose_warp(target: Target, modes: list[Mode]) -> tuple[Warp, Box]:
    """A warp that puts the heaviest mode at y = 0 and most mass near it, and the box of y."""
    main = modes[0]
    poles = Box(*(find_poles(target, main.peak, bounds) for bounds in target.box))
    has_pole = np.isfinite(poles).any(axis=0)
    may_rotate = len(modes) == 1 and not has_pole.any()
    if may_rotate and (axes := find_ridge(target, main)) is not None:
        # A rotated box is no box, so y has no bounds, just as `poles` has none here.
        return Warp(poles, main.peak, LINEAR_WIDTHS * axes), poles
    spread = main.widths + np.std([mode.peak for mode in modes], axis=0)
    axes = np.diag(LINEAR_WIDTHS * np.where(has_pole, 1, spread))
    warp = Warp(poles, remove_poles(main.peak, poles), axes)
    return warp, Box(*warp.to_y(np.array(target.box)))


def find_poles(target: Target, peak: Array, bounds: Array) -> Array:
    """The bounds (d,) of one side, with infinity for those at which f has no pole."""
    # Row i of these points is the peak, moved along axis i until it is close to the bound.
    close = [bounds + share * (peak - bounds) for share in POLE_DISTANCES]
    near, nearer = (target(np.where(np.eye(len(peak)), each, peak)) for each in close)
    return np.where(nearer > near + POLE_RISE, bounds, np.copysign(inf, bounds - peak))


def find_ridge(target: Target, mode: Mode) -> Array | None:
    """The mode's principal axes (d, d), each one width long, if it is a slanted ridge."""
    # The Hessian by finite differences. values[i, j] is after step i and then step j.
    steps = np.vstack([0 * mode.peak, HESSIAN_STEP * np.diag(mode.widths)])
    values = np.array([height(target, mode.peak + step + steps) for step in steps])
    hessian = values[1:, 1:] - values[1:, :1] - values[:1, 1:] + values[0, 0]
    curvatures, directions = np.linalg.eigh(np.nan_to_num(-hessian, posinf=0, neginf=0))
    if curvatures.max() <= SLANT * max(curvatures.min(), 0):
        return None
    axes = directions.T * mode.widths
    return axes * measure_widths(target, mode.peak, axes)[:, None]


# ---- Safeguard 3: a defensive component ----
# Refinement makes g narrow. Then no candidate visits a tail or a mode that g misses, and Ĉ
# never rises. So a fixed, wide density h has a small share of every g (Hesterberg, 1995).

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


def start_safely(
    target: Target, hints: Array, rng: Generator
) -> tuple[WarpedTarget, State, Batch, list[Mode]]:
    """Safeguards 1 to 3, in place of Algorithm 2. Return the loop's inputs, and the modes."""
    maxima, found = search(target, hints, rng)
    modes = [each for each in maxima if each.log_mass >= maxima[0].log_mass - NEGLIGIBLE]
    x, log_f = take_rows(found, found.log_f > -inf)
    check_search(target, modes[0], log_f)
    warp, box = choose_warp(target, modes)
    warped = WarpedTarget(target, warp, box)
    # The loop's points are all in y. The scouts came from no g, so they are never accepted.
    accepted, log_limits = np.zeros(len(x), bool), np.full(len(x), -inf)
    scouts = Batch(warp.to_y(x), log_f - warp.log_jacobian(x), accepted, log_limits)
    # The first g has a component on each mode, and is refined on the scouts.
    means = warp.to_y(np.array([mode.peak for mode in modes]))
    scales = np.array([measure_widths(warped, mean, np.eye(box.dim)) for mean in means])
    g = add_defensive(equal_mixture(means, scales, box))
    log_bound = tightest_envelope(g, scouts).log_bound
    first = refine(g, scouts, log_bound, safeguards=True, rng=rng)
    return warped, State(first.g, first.log_bound), scouts, modes


# ---- Safeguard 4: taking draws back ----
# When a late candidate finds a mode or a tail, the paper raises Ĉ, but keeps the earlier
# draws, which have too few from there. We raise the bound of every earlier round too, and
# judge its candidates again with the same u. So the paper's check finds no false accepts.
def take_draws_back(batches: list[Batch], history: list[Round]) -> None:
    """Make each earlier bound cover the last batch, and judge that round again, in place."""
    for i, (batch, record) in enumerate(zip(batches, history)):
        needed = tightest_envelope(record.proposal.mixture, batches[-1]).log_bound
        history[i] = record._replace(log_bound=max(record.log_bound, needed))
        batches[i] = batch._replace(accepted=history[i].log_bound <= batch.log_limits)


# ---- Safeguard 5: refusal ----
# Some densities defeat the other four. An error is better than wrong draws.

LEAST_DRAWS = 4000  # A shorter run would see too few points to notice trouble.
PATIENCE = 30_000  # A run may use this many candidates to learn f...
LEAST_RATE, LEAST_PAPER_RATE = 0.01, 0.001  # ...and of the rest it must accept this share.
FLAT_REPEATS = 100  # f is flat if the scouts see each of its values this many times.
UNDERFLOW = (-760, -660)  # All of log f is near where exp gives zero: -745, or -708 in JAX.
FLOOR, CEILING = -1e9, 1e15  # A highest log f below FLOOR may mean -inf. CEILING limits log Ĉ.
EDGE_FLOATS, EDGE_SHARE = 4, 2e-4  # At most this share may be within 4 floats of a bound...
FAR_WIDTHS, FAR_SHARE = 1e6, 0.05  # ...and this share so far from every mode, on an unbounded axis.
LARGEST, HORIZON = 1e40, 1e50  # The main mode must be within LARGEST. Beyond HORIZON, f is 0.

NO_MASS = "We found no positive density. Check the formula, or give hints or tighter bounds."
MANY_MODES = "f has so many maxima that we may miss the highest. Give bounds around fewer of them."
NO_INTEGRAL = (
    "f seems to have no finite integral, as its mass lies very far out. Look for a lost minus "
    "sign, a pdf in place of a log-pdf, an unused axis or terms that cancel, or give bounds."
)


def refuse(cause_and_cure: str) -> NoReturn:
    raise SamplingError(f"{cause_and_cure} If f is valid but hard, try ers_extended.sample.")


def check_search(target: Target, main: Mode, log_f: Array) -> None:
    """Refuse f if its heaviest mode, or the scouts' finite log f, suggest missed mass."""
    if np.max(abs(main.peak) + main.widths) > LARGEST:
        refuse(NO_INTEGRAL)
    if target.has_zeros and UNDERFLOW[0] < log_f.min() and log_f.max() < UNDERFLOW[1]:
        refuse("f seems to underflow. Add the logs of its factors; do not multiply them.")
    if log_f.max() < FLOOR or (is_flat(log_f) and log_f.max() < UNDERFLOW[1]):
        refuse("We found only a very low floor. Use -inf for zero density, and give hints.")


def is_flat(log_f: Array) -> bool:
    """Whether these values are mostly repeats, as on a plateau or a histogram."""
    return len(np.unique(log_f)) <= 1 + len(log_f) / FLAT_REPEATS


def check_run(target: Target, y: Array, history: list[Round], modes: list[Mode]) -> None:
    """After each round, given the draws so far. Even the paper's method has to end."""
    warp, infinite = history[-1].proposal.warp, target.infinite_points
    if warp:
        check_draws(warp.to_x(y), target.box, modes)
        infinite = warp.to_y(infinite)
    # Far from the draws, +inf is only an overflow, which counts as zero density.
    if len(y):
        near = Box(y.min(axis=0) - y.std(axis=0), y.max(axis=0) + y.std(axis=0))
        if near.contains(infinite).any():
            refuse("log_density is +inf beside the mass. Look for an overflow or a division by 0.")
    limit = PATIENCE + len(y) / (LEAST_RATE if warp else LEAST_PAPER_RATE)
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
    # Rounding can make wide, false modes far out, so the unit comes from the mode nearest 0.
    inner = min(modes, key=lambda mode: float(np.linalg.norm(mode.peak)))
    is_unbounded = abs(bounds).max(axis=0) > LARGEST
    reach = np.where(is_unbounded, FAR_WIDTHS * (inner.widths + abs(inner.peak)), inf)
    for mode in modes:  # Keep only the draws that are out of reach of every mode.
        x = x[(abs(x - mode.peak) > reach).any(axis=1)]
    if len(x) > FAR_SHARE * n_draws:
        refuse(NO_INTEGRAL)


# ==== Part III: support code. The method is complete, so you may skip to `sample`. ====
# ---- Calling the user's function ----
LogDensity = Callable[..., ArrayLike]  # the user's function, from a point to log f
Function = Callable[[Array], Array]  # from points (m, d) to values (m,)
Shape = tuple[int, ...]  # of one of the user's points: () or (d,)
POINTS_PER_CALL = 64  # This limits the memory that the user's function needs.
PROBES = 8  # At so many points, we compare a compiled function with plain calls.
TOLERANCE = 1e-3  # A smaller difference in log f is no disagreement.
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


class Density(Protocol):
    """A function from points (m, d) to log-densities (m,), which are -inf outside its box."""

    @property
    def box(self) -> Box: ...

    def __call__(self, x: Array, /) -> Array: ...


@dataclass
class Target:
    """log f, with a count of the points at which it was evaluated: the paper's cost."""

    batch_function: LogDensity
    box: Box
    shape: Shape
    warp: None = None  # Only a WarpedTarget has one.
    n_calls: int = 0
    n_evaluations: int = 0
    has_zeros: bool = False  # whether f counted as 0 at any point in the box
    infinite_points: Array = field(init=False)  # where log f was +inf, in the last call
    bar: tqdm | None = None  # This shows the evaluations, until it is closed.

    def __call__(self, x: Array) -> Array:
        """From points (m, d) to log f (m,). It is -inf unless finite and inside the box."""
        log_f = np.full(len(x), -inf)
        inside = (self.box.low < x) & (x < self.box.high) & (abs(x) < HORIZON)
        rows = evaluated = np.flatnonzero(inside.all(axis=1))
        while len(rows):
            # With only two sizes of batch, JAX compiles the function only twice.
            size = POINTS_PER_CALL if len(rows) >= POINTS_PER_CALL else 1
            part, rows = np.split(rows, [size])
            values = self.batch_function(x[part].reshape(-1, *self.shape))
            log_f[part] = read_values(values, size)
            self.n_evaluations += size
            if self.bar is not None:
                self.bar.update(size)
        self.n_calls += 1
        self.infinite_points = x[log_f == inf]
        log_f = np.where(abs(log_f) < FARTHEST**2, log_f, -inf)  # More would overflow the loss.
        self.has_zeros |= -inf in log_f[evaluated]
        return log_f


AnyTarget = Target | WarpedTarget


def read_values(values: ArrayLike, size: int) -> Array:
    """A copy of what the function returned for `size` points. A masked value is -inf."""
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
    """The error, if any, when JAX runs the function on a placeholder for x (a "trace")."""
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
        yield target


def minimize(
    loss: Function, x: Array, step: Array | float = 1, xatol: float = 2e-3, fatol: float = 1e-3
) -> Array:
    """A minimum near x (d,) by Nelder-Mead, to within xatol in x and fatol in the loss."""
    simplex = np.vstack([x, x + step * np.eye(len(x))])
    options = dict(initial_simplex=simplex, xatol=xatol, fatol=fatol, maxfev=CLIMB_POINTS * len(x))
    return optimize.minimize(lambda x: loss(x[None])[0], x, method="Nelder-Mead", options=options).x


# ---- Rows, padding and compiling ----
# JAX compiles a function again for each new shape of its arguments, which takes far longer
# than running it. So we give it mixtures in a few sizes, and points in chunks of one size.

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
    """g at each checkpoint. `repeat` is slow to compile, so g gets more padding."""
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
    """g.log_prob(x) for gradient steps: far faster, but only as exact as float32."""
    # For any point c, a log-component is exactly value + slope (x - c) - (x - c)² / (2 σ²).
    # So one matrix product gives them all. It loses digits if σ is far smaller than |x - c|.
    c = x.mean(axis=0, keepdims=True)
    precisions = jnp.exp(-2 * g.log_scales)
    values, slopes = g.log_components(c), precisions * (g.means - c)
    coefficients = jnp.hstack([values, slopes, -precisions / 2])  # (K, 1 + 2d)
    powers = jnp.vstack([jnp.ones(len(x)), (x - c).T, (x - c).T ** 2])  # (1 + 2d, m)
    return jax.nn.logsumexp((coefficients @ powers).astype(jnp.float32), axis=0)


# ---- The result. Users pickle these records, a mixture and a Warp: keep their fields. ----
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
        log_g = self.mixture.log_prob(self.warp.to_y(x))
        return np.fmax(log_g + self.warp.log_jacobian(x), -inf)


class Round(NamedTuple):
    """The record of one round."""

    proposal: Proposal  # the g that it drew from
    log_bound: float  # the log Ĉ that judged its candidates. Safeguard 4 may raise it.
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
    last = history[-1]
    warp = last.proposal.warp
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


def open_bar(unit: str, n: int | None, wanted: bool | None) -> AbstractContextManager[tqdm | None]:
    """A tqdm bar that counts up to n, or a context that gives None if none is to be shown."""
    is_watched = "ipykernel" in sys.modules or (sys.stderr and sys.stderr.isatty())
    if (is_watched if wanted is None else wanted) and sys.stderr and util.find_spec("tqdm"):
        return import_module("tqdm").tqdm(total=n, unit=unit, delay=0 if wanted else BAR_DELAY)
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
        A fixed function from one point to a number, in JAX, NumPy or plain Python. NaN, a
        domain error or a division by zero means zero density. So does an overflow far from
        the mass.
    n : int
        The number of draws, at most 10**7. With safeguards, a small n costs as much as 4,000.
    key : int, JAX key or numpy.random.SeedSequence
        The seed. By default each run is different.
    dim, low, high
        The dimension (at most 20), and the bounds as scalars or sequences. With no ``dim``
        and scalar bounds a point is a scalar; otherwise it has shape ``(dim,)``.
    vectorized : bool
        Whether the function maps a NumPy batch of m points to shape ``(m,)``.
    hints : sequence of points
        Places near mass. Without one, a narrow mode far from the others may be missed.
    progress : bool
        Whether to show progress, if tqdm is there. By default a slow, watched run does.
    safeguards : bool
        False gives the paper's method alone, for study. It can silently lose modes and tails.

    Returns
    -------
    Result
        ``samples`` has shape (n,) or (n, dim), and ``log_densities`` is log f at each.
        ``n_evaluations`` includes the search, and ``acceptance_rate`` is n divided by that.
        ``log_normalizer`` estimates log ∫f, with the standard error ``log_normalizer_error``.
        ``proposal`` and ``log_bound`` are the last g and log Ĉ. ``history`` has every round.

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

    with open_target(log_density, vectorized, box, shape) as target:
        density: AnyTarget = target
        with open_bar(" evaluations", None, progress) as target.bar:
            if safeguards:
                density, state, scouts, modes = start_safely(target, hints, rng)
            else:
                state, scouts, modes = State(initialize(target, rng)), None, []
        goal = max(n, LEAST_DRAWS if safeguards else 1)
        with open_bar(" draws", n, progress) as bar:
            for batches, history in rejection_loop(density, state, scouts, goal, safeguards, rng):
                draws = join_rows([take_rows(batch, batch.accepted) for batch in batches])
                check_run(target, draws.points, history, modes)
                if bar is not None:
                    bar.update(min(len(draws.points), n) - bar.n)
    order = rng.permutation(len(draws.points)) if safeguards else np.arange(n)
    return summarize(target, take_rows(draws, order[:n]), batches, history)
