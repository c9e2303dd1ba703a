"""Easy Rejection Sampling: independent draws from an unnormalised log-density.

This is the method of Raff, McLean and Holt, "An Easy Rejection Sampling Baseline via Gradient
Refined Proposals", ECAI 2023: https://arxiv.org/abs/2310.00300. Read on with the paper open.

Rejection sampling needs a proposal g that we can draw from, and a bound C with C g ≥ f everywhere.
Draw x from g and u from U(0, 1), and accept x if u ≤ f(x) / (C g(x)). What is accepted has density
f, and the share accepted is ∫f / C. The paper finds both g and C as it goes. For C it takes Ĉ, the
highest ratio f / g seen so far. For g it takes a Gaussian mixture, and moves it so as to lower Ĉ.

This file works when copied alone. The method comes first, in the paper's order, and the real work
is in `draw_and_accept` and `softmax_loss`. Then come support code and `sample_as_published`, which
runs the method. It can lose a mode or a heavy tail, so for real work use the package ers_extended.

Search for "Alg. 1, line" to follow the pseudo-code. "Liberty" marks a small adjustment that we have
to make to it. Where the paper's text and pseudo-code differ, we follow the text, and say so.
Densities are held as logs. In a shape, m counts points, K components and d axes. This table gives
our name for each of the paper's symbols.

    f(x), g(x): log_f, g.log_prob(x)     Ĉ:     log_bound                 A ∪ R:      cache
    α:          log_ratio                C̃:     log_batch_bound           𝒳, T:       box, n
    μ, w:       means, log_weights       C_low: log_low                   Alg. 1's n: BATCH_SIZE
    Σ:          diag(exp(log_scales)²)   C̄:     an Envelope's log_bound
"""

import gc
import sys
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import lru_cache
from math import ceil, inf, pi
from typing import NamedTuple, TypeVar

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
import optax
from jax.scipy.special import ndtr
from numpy.random import Generator, default_rng
from numpy.typing import ArrayLike
from scipy import optimize, spatial, special

__all__ = ["SamplingError", "sample_as_published"]
__version__ = "0.3.0"

Array = np.ndarray
JaxArray = jax.Array | np.ndarray  # in code that JAX compiles, which accepts both kinds

# The paper's constants.
BATCH_SIZE = 500  # a batch has this many candidates, times ln(K + 1) if that is more
LOW_INFLATION = 1.05  # C_low rises by this factor in each round
REFIT_GROWTH = 1.5  # a new mixture is fitted when A has grown by this factor
POINTS_PER_AXIS = 15  # a new mixture needs this many accepted points per component and axis
ACCEPTED_WEIGHT = 10  # in EM, an accepted point counts this many times
SPREAD_DROP = 5  # the first g reaches to where log f has fallen by this
LEARNING_RATE = 0.1
CHECKPOINTS = (100, 200, 400, 800)  # the steps after which a refinement is judged

# Ours, where the paper gives none.
EPSILON = 0.01  # Algorithm 2's ε
EM_STEPS = 20
VARIANCE_RANGE = 1e6  # in EM, the points' variance is at most this many times a component's
FIT_POINTS = 8192  # cached points in one fit by EM
STEP_POINTS = 1024  # cached points in one gradient step, and twice as many if d > 1
MINIBATCHES = 64  # A refinement makes this many, and each of its steps uses one at random.
MOST_ATTEMPTS = 10_000  # the limit on the attempts to find a point where f > 0
TINY = 1e-100  # added where a zero would give 0 / 0
FARTHEST = 1e100  # a bound beyond this counts as infinite; its square is still a float


# ---- Algorithm 1: the loop ----


class State(NamedTuple):
    """The variables of Algorithm 1, besides A and R."""

    g: "TruncatedMixture"
    log_bound: float = -inf  # log Ĉ
    log_low: float = inf  # log C_low
    refine_due: bool = False


def published_loop(target: "CountedDensity", n: int, rng: Generator) -> tuple["Batch", "History"]:
    """Algorithm 1: return n draws and a record of the rounds. `target(x)` gives log f(x)."""
    # Alg. 1, line 1.
    g = initialize(target, rng)
    # Alg. 1, lines 2-3: the batches hold both A and R. The history only records the rounds.
    batches, history = [], []
    n_accepted = n_at_last_fit = 0
    # Alg. 1, lines 4-5.
    state = State(g, log_bound=-inf, log_low=inf, refine_due=False)

    # Alg. 1, line 6.
    while n_accepted < n:
        n_components, dim = state.g.means.shape
        # Alg. 1, lines 7-13.
        size = choose_batch_size(n_components, n, n_accepted, target.n_evaluations)
        state, batch = draw_and_accept(state, target, size, rng)
        # Liberty: drop points where f = 0. They say nothing of the ratio, and make the loss NaN.
        batches.append(take_rows(batch, batch.log_f > -inf))
        cache = join_rows(batches)
        n_accepted = int(cache.accepted.sum())
        history.append(Round(state.g, state.log_bound, n_accepted, target.n_evaluations))
        # Liberty: give up, where the paper would loop for ever.
        raise_if_hopeless(state.log_bound, n_accepted, target.n_evaluations)
        # Liberty: we improve g only if there is a draw to learn from, and another still to make.
        if not 0 < n_accepted < n:
            continue

        # Alg. 1, line 14: state.g stays as it is, unless one of these improves on it.
        proposals = [state.g]
        # Alg. 1, line 15: A has grown by half (as the paper's text has it), or log |A| > 2 K.
        if n_accepted > REFIT_GROWTH * n_at_last_fit or np.log(n_accepted) > 2 * n_components:
            # Alg. 1, lines 16-17: K' = min(log₂ |A|, |A| / 15 d). Liberty: it is at least one.
            n_new = int(max(1, min(np.log2(n_accepted), n_accepted / (POINTS_PER_AXIS * dim))))
            # Liberty: EM sees a random part of the cache, so that its cost does not grow.
            part = random_rows(cache, FIT_POINTS, rng)
            proposals.append(fit_mixture(part, n_new, target.box, rng))
            n_at_last_fit = n_accepted
            state = state._replace(refine_due=True)
        # Alg. 1, line 18.
        if state.refine_due:
            # Alg. 1, lines 19-20: refine each proposal, to get a g and its C̄. Take the lower C̄.
            best = pick_lowest([refine(each, cache, state.log_bound, rng) for each in proposals])
            # Alg. 1, lines 21-24: keep it if C̄ ≤ Ĉ, or go on with the old g. Only here can Ĉ fall.
            if best.log_bound <= state.log_bound:
                state = state._replace(g=best.g, log_bound=best.log_bound)
            # Alg. 1, line 25 needs no code, as line 9 sets the flag anew in each round.
    return take_rows(cache, np.flatnonzero(cache.accepted)[:n]), tuple(history)


def choose_batch_size(n_components: int, n: int, n_accepted: int, n_evaluations: int) -> int:
    """Alg. 1, line 7: 500 ln(K + 1) candidates. As the paper's text says, at least 500."""
    size = BATCH_SIZE * np.log(n_components + 1)
    # Liberty: near the end, draw as many as we expect to need, so that few are left over.
    needed = (n - n_accepted) * n_evaluations / n_accepted if n_accepted else inf
    if needed < size + BATCH_SIZE:
        size = needed
    return int(max(size, BATCH_SIZE))


class Batch(NamedTuple):
    """Candidates and their fate: A is those accepted, and R the others. A ∪ R is the cache."""

    points: Array  # (m, d)
    log_f: Array  # (m,)
    accepted: Array  # (m,)
    # Not used by the method: the highest log Ĉ that would accept each one. With these, a finished
    # run can make the paper's last check, and count the draws that a later Ĉ would have rejected.
    log_limits: Array  # (m,)


def draw_and_accept(
    state: State, target: Callable[[Array], Array], size: int, rng: Generator
) -> tuple[State, Batch]:
    """One round of rejection sampling, under a Ĉ that has seen the whole batch."""
    # Alg. 1, line 7: draw the candidates.
    x = state.g.draw(size, rng)
    log_f = target(x)
    log_ratio = log_f - state.g.log_prob(x)
    # Alg. 1, line 8: the batch supremum C̃.
    log_batch_bound = log_ratio.max()
    # Alg. 1, line 9: refine g if C̃ is above Ĉ, or above C_low, which is the lowest recent C̃.
    refine_due = log_batch_bound > state.log_bound or log_batch_bound > state.log_low
    # Alg. 1, line 10: the empirical supremum Ĉ. It is at most the true C, so it may accept a draw
    # that C would reject. But a candidate with f > Ĉ g sets a new record for the ratio, and the
    # i-th candidate sets a record with chance 1 / i. So g's mass where f > Ĉ g shrinks as 1 / i.
    #
    # The paper's theorem, after Caffo and others (2002), is that for a fixed g the error falls at
    # that rate, and that seeing the whole batch first cannot give more wrong draws. A new g
    # starts afresh, from its C̄. The theorem says nothing about regions where g almost never draws.
    log_bound = max(state.log_bound, log_batch_bound)
    # Alg. 1, line 11: update C_low. It rises a little in each round, so old values are forgotten.
    log_low = min(state.log_low + np.log(LOW_INFLATION), log_batch_bound)
    # Alg. 1, line 12.
    log_u = np.log(rng.random(size))
    # Alg. 1, line 13: accept where u ≤ f / (Ĉ g).
    accepted = log_u <= log_ratio - log_bound
    state = State(state.g, log_bound, log_low, refine_due)
    return state, Batch(x, log_f, accepted, log_limits=log_ratio - log_u)


# ---- Algorithm 2: the first proposal ----


def initialize(target: "CountedDensity", rng: Generator) -> "TruncatedMixture":
    """Alg. 2, line 1: a first g, which aims to be wider than f."""
    box = target.box  # the pair (low, high) of the corners of 𝒳, which may be infinite
    # Alg. 2, line 2: start at the origin, or as near to it as the box allows.
    x = origin = np.clip(0, box.low, box.high)

    # Alg. 2, lines 3-7: one Gaussian covers a compact box. We read Range / 3 as its σ.
    if np.isfinite(box).all():
        return equal_mixture((box.low + box.high)[None] / 2, (box.high - box.low) / 3, box)

    # Alg. 2, lines 8-9: look for a point where f > 0. Liberty: in the box, and not for ever.
    while target(x[None])[0] == -inf:
        if target.n_evaluations > MOST_ATTEMPTS:
            raise SamplingError("We found no positive density near the origin. Check the formula.")
        x = draw_around(origin, 1, box, rng)[0]

    # Alg. 2, lines 10-12: d + 3 points around x, and x itself.
    starts = np.vstack([draw_around(x, box.dim + 3, box, rng), x])
    # Alg. 2, line 13: move each start to minimise -log f. Skip any where f = 0: it has no gradient.
    # Liberty: here and in line 18, L-BFGS-B moves the points, as it needs no step size.
    modes = target.move_to_minimize(lambda log_f: -log_f, starts[target(starts) > -inf])

    # Alg. 2, line 14: did all the climbs end in one place? We test the variance on each axis.
    if modes.var(axis=0).max() < EPSILON:
        return one_mode_mixture(target, modes, rng)
    return many_mode_mixture(modes, box)


def one_mode_mixture(target: "CountedDensity", modes: Array, rng: Generator) -> "TruncatedMixture":
    """One Gaussian, where all the climbs ended. It reaches to where f has become small."""
    # Alg. 2, line 15.
    mean = modes.mean(axis=0)
    # Alg. 2, lines 16-18, as the paper's text has them: move 2d + 10 points to where log f is 5
    # below its peak. Liberty: they start around the mode, not around x.
    level = target(mean[None])[0] - SPREAD_DROP
    starts = draw_around(mean, 2 * len(mean) + 10, target.box, rng)
    spread = target.move_to_minimize(lambda log_f: (log_f - level) ** 2, starts)
    # Alg. 2, lines 19-21. Liberty: the variance is about the mode. Beside a bound the points all
    # end on one spot, so their variance about their own mean is 0.
    variances = ((spread - mean) ** 2).mean(axis=0)
    return equal_mixture(mean[None], np.sqrt(variances), target.box)


def many_mode_mixture(modes: Array, box: "Box") -> "TruncatedMixture":
    """A Gaussian for each of the places where the climbs ended."""
    # Alg. 2, lines 22-23: several climbs may end on one mode, so keep one of each.
    distances = spatial.distance.cdist(modes, modes)
    means = modes[k_farthest(distances)]
    # Alg. 2, lines 24-26: one variance for all, and equal weights.
    variance = distances.max() / len(means)
    return equal_mixture(means, np.sqrt(variance), box)


def k_farthest(distances: Array) -> list[int]:
    """Keep choosing the point farthest from those chosen, until all are within ε of a choice."""
    chosen = [int(distances.max(axis=1).argmax())]
    gaps = distances[chosen[0]]
    while gaps.max() >= EPSILON:
        chosen.append(int(gaps.argmax()))
        gaps = distances[chosen].min(axis=0)
    return chosen


# ---- Algorithm 3: refinement ----


def softmax_loss(g: "TruncatedMixture", x: JaxArray, log_f: JaxArray) -> jax.Array:
    """Alg. 3, line 1: ℓ = ⟨softmax(α), α⟩, the mean of the log-ratios α with weights f / g.

    It stands in for max α, whose gradient comes from one point only. But ℓ can be far lower: for
    points drawn from g, it estimates log ∫f plus the Kullback-Leibler divergence KL(f / ∫f ‖ g).
    """
    # Alg. 3, line 2. As the paper's text says, the points are from both A and R.
    log_ratio = log_f - g.rough_log_prob(x)
    # Alg. 3, line 3.
    return jax.nn.softmax(log_ratio) @ log_ratio


class Envelope(NamedTuple):
    """A proposal with its highest ratio on the cache: C̄ g lies above f at every point seen."""

    g: "TruncatedMixture"
    log_bound: float


def refine(
    original: "TruncatedMixture", cache: Batch, log_bound: float, rng: Generator
) -> Envelope:
    """Algorithm 3: move g so as to lower its highest ratio on the cache."""
    # Liberty: each step sees a random minibatch of the cache, so that its cost does not grow.
    size = STEP_POINTS * min(original.box.dim, 2)
    minibatches = random_rows((cache.points, cache.log_f), (MINIBATCHES, size), rng)
    order = rng.integers(MINIBATCHES, size=max(CHECKPOINTS))
    # Alg. 3, lines 4-5. `run_compiled(descend, ...)` is a fast way to call `descend(...)`.
    mixtures = run_compiled(descend, original, minibatches, order, LEARNING_RATE, CHECKPOINTS)
    # Alg. 3, lines 6-7: is C̄ ≤ Ĉ? As the paper's text says, we test only the best checkpoint.
    best = pick_lowest([tightest_envelope(g, cache) for g in mixtures])
    if best.log_bound <= log_bound:
        return best
    # Alg. 3, line 8: no checkpoint is as good as Ĉ, so return the original g, with its own C̄.
    return tightest_envelope(original, cache)


ADABELIEF_EPS = 1e-5  # Liberty: this damps the late steps. It is read only when JAX compiles.
Data = tuple[JaxArray, JaxArray]  # points, and log f at each
Parameters = tuple[JaxArray, JaxArray, JaxArray]  # log w, μ and log σ
Carried = tuple[Parameters, optax.OptState]  # from step to step, with the optimiser's memory


def descend(
    g: "TruncatedMixture", minibatches: Data, order: Array, rate: float, checkpoints: Sequence[int]
) -> list["TruncatedMixture"]:
    """Take a gradient step on minibatch i, for each i in `order`. Return g at each checkpoint."""
    # Liberty: the paper updates w and Σ. We update log w and log σ, so both stay positive.
    initial = (g.log_weights, g.means, g.log_scales)
    optimizer = optax.adabelief(rate, eps=ADABELIEF_EPS)

    def loss(parameters: Parameters, minibatch: Data) -> jax.Array:
        return softmax_loss(valid_mixture(*parameters, g.box), *minibatch)

    # Alg. 3, line 5: one update. It returns what the next step needs, and what to record.
    def step(carried: Carried, i: Array) -> tuple[Carried, Parameters]:
        parameters, memory = carried
        gradient = jax.grad(loss)(parameters, take_rows(minibatches, i))
        updates, memory = optimizer.update(gradient, memory)
        parameters = optax.apply_updates(parameters, updates)
        return (parameters, memory), parameters

    # Alg. 3, line 4: `scan` is a `for` loop that JAX compiles whole. `path` has a row per step.
    _, path = jax.lax.scan(step, (initial, optimizer.init(initial)), order)
    return [valid_mixture(*take_rows(path, n_steps - 1), g.box) for n_steps in checkpoints]


def tightest_envelope(g: "TruncatedMixture", cache: Batch) -> Envelope:
    """Alg. 1, line 20: C̄ = max f / g over A ∪ R. It costs no evaluation, as f is cached."""
    log_ratio = cache.log_f - g.log_prob(cache.points)
    return Envelope(g, np.fmin(log_ratio.max(), inf))  # A broken g gives NaN: make that inf.


def pick_lowest(envelopes: list[Envelope]) -> Envelope:
    return min(envelopes, key=lambda each: each.log_bound)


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
    """g(x) = Σ_k w_k N_𝒳(x | μ_k, Σ_k), with each Σ_k diagonal."""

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

    def log_mixture(self, x: JaxArray) -> jax.Array:
        """log g(x), shape (m,)."""
        log_g = jax.nn.logsumexp(self.log_components(x), axis=0)
        return jnp.where(self.box.contains(x), log_g, -inf)

    def log_prob(self, x: JaxArray) -> Array:
        """log g(x), by a compiled `log_mixture`. It gives a NumPy array, unless JAX is tracing."""
        return run_at_points(TruncatedMixture.log_mixture, self, x)

    def rough_log_prob(self, x: JaxArray) -> jax.Array:
        """log g(x) for x in the box, in float32. It is fast, but good only for gradient steps."""
        # For any point c, a log-component is exactly value + slope (x - c) - (x - c)² / (2 σ²).
        # So one matrix product gives them all. It loses digits if σ is far smaller than |x - c|.
        c = x.mean(axis=0, keepdims=True)
        precisions = jnp.exp(-2 * self.log_scales)
        values, slopes = self.log_components(c), precisions * (self.means - c)
        coefficients = jnp.hstack([values, slopes, -precisions / 2])  # (K, 1 + 2d)
        powers = jnp.vstack([jnp.ones(len(x)), (x - c).T, (x - c).T ** 2])  # (1 + 2d, m)
        return jax.nn.logsumexp((coefficients @ powers).astype(jnp.float32), axis=0)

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


@jax.jit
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
    """A mixture with weights 1 / K, from means (K, d) and scales that broadcast to them."""
    log_scales = np.full(means.shape, np.log(scales))
    return jax.device_get(valid_mixture(np.zeros(len(means)), means, log_scales, box))


def draw_around(centre: Array, size: int, box: Box, rng: Generator) -> Array:
    """Points (size, d) from a unit Gaussian at the centre, truncated to the box."""
    return equal_mixture(centre[None], 1, box).draw(size, rng)


# ---- Fitting a mixture: k-means++ and weighted EM ----


def fit_mixture(cache: Batch, n_components: int, box: Box, rng: Generator) -> TruncatedMixture:
    """Fit K components to A ∪ R by EM, with weights 10 f on A and f on R."""
    # The softmax of log f is f itself, scaled so that it cannot overflow.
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


# ---- The method is complete: stop reading here ----
#
# The rest of this file is the support code that the method needs to run, and the record of a run.

LogDensity = Callable[..., ArrayLike]  # the user's function, from a point to log f
MOST_CLIMB_POINTS = 500  # A climb ends when it makes no progress, or after this many evaluations.
# JAX 0.7 has this function in another place.
enable_x64 = vars(jax if hasattr(jax, "enable_x64") else jax.experimental)["enable_x64"]


class SamplingError(RuntimeError):
    """The run cannot succeed. Only ers_extended sets `result`, to the draws made so far."""

    result: object = None


class CountedDensity:
    """log f, with a count of the points at which it was evaluated: that is the paper's cost."""

    def __init__(self, log_density: LogDensity, box: Box):
        self.box = box
        self.n_evaluations = 0
        self.at_points = jax.jit(jax.vmap(log_density))
        self.with_gradient = jax.jit(jax.value_and_grad(log_density))

    def __call__(self, x: Array) -> Array:
        """From points (m, d) to log f (m,). `fmax` turns NaN into zero density."""
        self.n_evaluations += len(x)
        log_f = np.asarray(self.at_points(x))
        if log_f.ndim != 1:
            raise ValueError("log_density must return one number, not an array.")
        return np.fmax(log_f, -inf)

    def move_to_minimize(self, loss: Callable[[jax.Array], jax.Array], starts: Array) -> Array:
        """From each start (m, d), follow the gradient to a point where loss(log f) is lowest."""
        loss_and_slope = jax.jit(jax.value_and_grad(loss))

        def loss_and_gradient(x: Array) -> tuple[float, Array]:
            self.n_evaluations += 1
            log_f, gradient = self.with_gradient(x)
            value, slope = loss_and_slope(log_f)
            # At a cusp the gradient is infinite or NaN. Its sign, or zero, will do.
            return float(value), float(slope) * np.nan_to_num(gradient, posinf=1, neginf=-1)

        return np.array([run_lbfgs(loss_and_gradient, start, self.box) for start in starts])


def run_lbfgs(function: Callable[[Array], tuple[float, Array]], start: Array, box: Box) -> Array:
    """The lowest point that L-BFGS-B finds in the box, given a function's value and gradient."""
    first, gradient = function(start)
    # L-BFGS-B stops early on the gentle slope of a wide density, so we make that steeper.
    unit = min(abs(gradient).max(), 1)
    seen = [(first, start)]  # At a hard edge it fails, and forgets its best point.

    def finite_function(x: Array) -> tuple[float, Array]:
        value, gradient = function(x)
        # It also stops where f = 0, as on many a bound. From a high, finite value it steps back.
        if np.isnan(value) or value == inf:
            return first / unit + 1, np.zeros(box.dim)
        seen.append((value, x.copy()))
        return value / unit, gradient / unit

    if np.isfinite(first) and unit > 0:
        limits = {"gtol": 0, "ftol": 0, "maxfun": MOST_CLIMB_POINTS}
        optimize.minimize(finite_function, start, jac=True, bounds=np.array(box).T, options=limits)
    return min(seen, key=lambda each: each[0])[1]


def raise_if_hopeless(log_bound: float, n_accepted: int, n_evaluations: int) -> None:
    """Stop if Ĉ is absurd or NaN, or a long run has accepted under one candidate in a thousand."""
    if log_bound >= 1e18 or np.isnan(log_bound) or n_evaluations > 1000 * (n_accepted + 20):
        raise SamplingError("Almost nothing is accepted. Check that f has a finite integral.")


@contextmanager
def float64() -> Iterator[None]:
    """Work in float64, and let log 0 be -inf silently. JAX's global flags are untouched."""
    if jax.__version_info__ < (0, 7, 2):
        raise RuntimeError(f"ers needs JAX 0.7.2 or later, not {jax.__version__}. Upgrade it.")
    with (
        enable_x64(True),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        np.errstate(all="ignore"),
    ):
        try:
            if float(jax.device_put(pi)) != pi:
                raise RuntimeError(
                    "JAX's default device has no float64. "
                    "To use the CPU, set JAX_PLATFORMS=cpu before you import jax."
                )
            yield
        except (TypeError, jax.errors.JaxRuntimeError) as error:  # as when we read a traced value
            core = jax.extend.core if jax.__version_info__ >= (0, 10) else jax.core
            if type(core.find_top_trace(())).__name__ == "EvalTrace":  # Nothing is being traced.
                raise
            raise RuntimeError(
                "ers cannot run inside jax.jit, jax.vmap or jax.grad, as its loop depends on the "
                "values that it sees. Call it outside, or through jax.pure_callback."
            ) from error


# ---- Rows, padding and chunks ----
#
# JAX compiles a function again for each new shape of its arguments, which takes far longer than
# running it. So we give it mixtures in only a few sizes, and points in chunks of one size.

FEW_COMPONENTS = 4
COMPONENT_BLOCK = 16
CHUNK = 4096  # points. A large mixture gets fewer, as large arrays take longer for each value...
MOST_VALUES = 128 * CHUNK  # ...so that K × d × points is at most this.

Table = TypeVar("Table")  # a record of arrays with equally many rows: a Batch, or a mixture
jit_once = lru_cache(jax.jit)  # To wrap a function again for each call would be slow.


def take_rows(table: Table, rows: Array | int) -> Table:
    """The same rows of each array in a record."""
    return jax.tree.map(lambda column: column[rows], table)


def join_rows(tables: Sequence[Table]) -> Table:
    """One record with the rows of all."""
    return jax.tree.map(lambda *columns: np.concatenate(columns), *tables)


def random_rows(table: Table, shape: int | tuple[int, int], rng: Generator) -> Table:
    """This many rows of a record, chosen with replacement."""
    rows = rng.integers(len(jax.tree.leaves(table)[0]), size=shape)
    return jax.tree.map(lambda column: column.take(rows, axis=0), table)


def padded_size(n_components: int) -> int:
    """The next size of mixture that we compile for: 4, 16, 32, 48 and so on."""
    if n_components <= FEW_COMPONENTS:
        return FEW_COMPONENTS
    return ceil(n_components / COMPONENT_BLOCK) * COMPONENT_BLOCK


def add_padding(g: Table, least: int = 0) -> Table:
    """The same mixture, filled up to `padded_size` or `least` with components of weight zero."""
    (log_weights, first, second, *box), structure = jax.tree.flatten(g)
    n_components = len(log_weights)
    rows = np.arange(max(least, padded_size(n_components)))
    log_weights, first, second = take_rows((log_weights, first, second), rows % n_components)
    log_weights = np.where(rows < n_components, log_weights, -inf)
    return jax.tree.unflatten(structure, [log_weights, first, second, *box])


def run_compiled(function: Callable[..., list[Table]], g: Table, *others: object) -> list[Table]:
    """Call a function that makes new versions of g. Its globals are read only when it compiles."""
    # It is slow to compile, so even a mixture of few components is padded to a whole block.
    versions = jax.device_get(jit_once(function)(add_padding(g, COMPONENT_BLOCK), *others))
    # Each array goes back to the length that it had in g.
    return [jax.tree.map(lambda new, old: new[: len(old)], each, g) for each in versions]


def run_at_points(formula: Callable[[Table, JaxArray], jax.Array], g: Table, x: JaxArray) -> Array:
    """The values of a formula, shape (m,) or (K, m), for a mixture g at points (m, d)."""
    # There is no need to pad if JAX is tracing g or x. Under `jax.jit` it traces even `jnp.abs(0)`.
    if any(isinstance(each, jax.core.Tracer) for each in jax.tree.leaves((g, x, jnp.abs(0)))):
        return jit_once(formula)(g, x)
    n_components, dim = len(jax.tree.leaves(g)[0]), x.shape[1]
    padded = add_padding(g)
    size = min(CHUNK, MOST_VALUES // (padded_size(n_components) * dim))
    # Repeats fill up the last chunk, and even an empty x gets one.
    chunks = (np.resize(x[i : i + size], (size, dim)) for i in range(0, max(len(x), 1), size))
    values = np.hstack([jit_once(formula)(padded, chunk) for chunk in chunks])
    return values[: len(x)] if values.ndim == 1 else values[:n_components, : len(x)]


# ---- The result of the published method ----

History = tuple["Round", ...]


class Round(NamedTuple):
    """The record of one round: its g and Ĉ, and the counts so far."""

    proposal: TruncatedMixture
    log_bound: float
    n_accepted: int
    n_evaluations: int


class PublishedFields(NamedTuple):
    samples: Array  # (n,) or (n, d)
    n_evaluations: int  # of f, those of Algorithm 2 included
    acceptance_rate: float  # n / n_evaluations
    history: History


class PublishedResult(PublishedFields):
    """What `sample_as_published` returns: a tuple of the four fields above, with one check."""

    log_limits: Array  # (n,): the highest log Ĉ that would accept each draw

    def false_accepts(self) -> int:
        """The check after the paper's theorem: how many draws would the final Ĉ have rejected?"""
        # A Ĉ belongs to one g, so each draw is judged by the last Ĉ of the g that it came from.
        # Going backwards, the last round of each g sets the bound of all the draws up to there.
        log_bounds = np.empty(len(self.log_limits))
        later_g = None
        for each in reversed(self.history):
            if each.proposal is not later_g:
                log_bounds[: each.n_accepted] = each.log_bound
            later_g = each.proposal
        return int(np.sum(self.log_limits < log_bounds))

    def _replace(self, **changes: object) -> "PublishedResult":
        changed = super()._replace(**changes)  # type: ignore[arg-type]
        vars(changed).update(vars(self))
        return changed

    __replace__ = _replace  # for `copy.replace`, since Python 3.13

    def __repr__(self) -> str:
        figures = f"n_evaluations={self.n_evaluations}, acceptance_rate={self.acceptance_rate}"
        return f"PublishedResult({figures})"


# ---- Making JAX read the user's data afresh ----
#
# When JAX traces a function that reads a NumPy array, it copies the array. For as long as that
# function lives, JAX uses the copy in place of the array, with the values and the precision that it
# had then. So a run could see old data, and our float64 copies could break the user's later code.

CLEARING_ATTEMPTS = 20  # Clearing fails if another thread adds a cache meanwhile.


def may_hold_copies() -> bool:
    """Whether one of JAX's copies of a NumPy array exists, or we cannot tell."""
    # The type of such a copy is private, so we learn it from a trace that makes one. We ask for
    # that type alone, as `gc.get_objects` can crash a thread that is building a tuple.
    types = set(map(type, jax.make_jaxpr(lambda: jnp.sin(np.ones(1)))().consts))
    found = gc.get_referrers(sys, *types)
    # After `gc.freeze`, the scan cannot see older objects, such as the table of modules.
    can_see = types and any(each is sys.modules for each in found)
    held = (each for each in found if type(each) in types)
    # JAX wraps its own scalars in that type too, but it holds weak references only to copies.
    return not can_see or any(each.ndim or weakref.getweakrefcount(each) for each in held)


def drop_stale_copies() -> None:
    """Clear JAX's caches if they hold a copy of a NumPy array. That is slow, so we look first."""
    if not may_hold_copies():
        return
    gc.collect()  # The copies may be only garbage, which the caches do not hold.
    if not may_hold_copies():
        return
    for _ in range(CLEARING_ATTEMPTS):
        with suppress(RuntimeError):
            jax.clear_caches()
            break
    gc.collect()


@contextmanager
def fresh_data() -> Iterator[None]:
    """Make JAX read the user's arrays afresh, both in a run and after it."""
    drop_stale_copies()
    try:
        yield
    finally:
        drop_stale_copies()


# ---- The arguments, and the function that runs the method ----

Seed = int | np.integer | jax.Array | np.random.SeedSequence | Generator | None
Shape = tuple[int, ...]  # of one of the user's points: () or (d,)


def require(name: str, holds: bool | np.bool_, what: str) -> None:
    if not holds:
        raise ValueError(f"{name} must be {what}.")


def read_floats(name: str, value: object) -> Array:
    with suppress(ValueError, OverflowError):  # from a ragged list, or an enormous integer
        if type(value) is int or np.asarray(value).dtype.kind in "iuf":
            return np.array(value, float)
    raise TypeError(f"{name} must be a number or an array of numbers, not {value!r:.80}.")


def read_whole_number(name: str, value: object, least: int, most: float) -> int:
    number = read_floats(name, value)
    valid = number.ndim == 0 and least <= float(number) <= most and float(number).is_integer()
    require(name, valid, f"a whole number from {least} to {most:,.0f}, not {value!r:.80}")
    return int(number)


def make_generator(key: Seed) -> Generator:
    """NumPy's generator for any kind of seed. jax.random.key(7) is the same as 7."""
    with suppress(TypeError, ValueError):
        if isinstance(key, int | np.integer):
            return default_rng(int(key) % 2**64)
        if not isinstance(key, jax.Array):
            return default_rng(key)
        # JAX puts a key's high word first, and NumPy expects the low word first.
        return default_rng(jax.random.key_data(key).tolist()[::-1])
    raise TypeError(f"key must be an integer, a JAX key, a SeedSequence or None, not {key!r:.80}.")


def read_domain(dim: int | None, low: ArrayLike, high: ArrayLike, most: float) -> tuple[Box, Shape]:
    """The box, and the shape of one of the user's points. It may have up to `most` axes."""
    low, high = read_floats("low", low), read_floats("high", high)
    d = read_whole_number("dim", max(low.size, high.size) if dim is None else dim, 1, most)
    require("low and high", {low.shape, high.shape} <= {(), (d,)}, f"scalars, or dim = {d} long")
    corners = np.array([np.broadcast_to(low, d), np.broadcast_to(high, d)])
    box = Box(*np.where(abs(corners) > FARTHEST, np.copysign(inf, corners), corners))
    has_room = all(np.nextafter(box.low, box.high) < box.high)
    require("low", has_room, f"below high, not {low} and {high}")
    is_scalar = dim is None and low.ndim == high.ndim == 0
    return box, () if is_scalar else (d,)


def why_untraceable(function: LogDensity, x: Array) -> str:
    """The error that JAX meets when it traces the function at this shape of x, or "" if none."""
    errors = []

    # We catch the error inside the trace, as a trace that fails can break later calls of JAX.
    def trial(x: jax.Array) -> None:
        try:
            function(x)
        except Exception as error:
            errors.append(f"{error!r:.120}")

    jax.eval_shape(trial, x)
    return "".join(errors)


@fresh_data()
@float64()
def sample_as_published(
    log_density: LogDensity,
    n: float,
    *,
    key: Seed = 0,
    dim: int | None = None,
    low: ArrayLike = -inf,
    high: ArrayLike = inf,
) -> PublishedResult:
    """Make `n` draws by Algorithm 1, as the paper has it.

    This is for study: it can lose a mode or a heavy tail with no warning.

    Parameters
    ----------
    log_density : callable
        A differentiable JAX function from one point to log f.
    n : int
        The number of draws.
    key : int, JAX key or numpy.random.SeedSequence
        The seed, 0 by default. With None, each run is different.
    dim, low, high
        The dimension, and the bounds as scalars or sequences. With no ``dim`` and scalar bounds a
        point is a scalar; otherwise it has shape ``(dim,)``.

    Returns
    -------
    PublishedResult
        It has ``samples``, ``n_evaluations``, ``acceptance_rate`` and a ``history`` of the rounds.
        Its method ``false_accepts`` makes the paper's final check.

    Examples
    --------
    >>> sample_as_published(lambda x: -x, 1000, low=0).samples.shape
    (1000,)
    """
    require("n", n >= 1 and n % 1 == 0, f"a whole number, at least 1, not {n!r}")
    box, shape = read_domain(dim, np.asarray(low, float), np.asarray(high, float), inf)
    if reason := why_untraceable(log_density, np.zeros(shape)):
        raise TypeError(
            f"JAX could not trace log_density: {reason}. Write it with jax.numpy, use jnp.where in "
            "place of `if`, and give dim if a point is a vector."
        )
    target = CountedDensity(lambda x: jnp.asarray(log_density(x.reshape(shape))).squeeze(), box)
    draws, history = published_loop(target, int(n), make_generator(key))
    cost = target.n_evaluations
    result = PublishedResult(draws.points.reshape(-1, *shape), cost, int(n) / cost, history)
    result.log_limits = draws.log_limits
    return result
