"""Easy Rejection Sampling: independent draws from an unnormalised log-density.

This is the method of Raff, McLean and Holt, "An Easy Rejection Sampling Baseline via Gradient
Refined Proposals", ECAI 2023: https://arxiv.org/abs/2310.00300. Read on with the paper open.

Rejection sampling needs a proposal g that we can draw from, and a bound C with C g ≥ f everywhere.
Draw x from g and u from U(0, 1), and accept x if u ≤ f(x) / (C g(x)). What is accepted has density
f, and the share accepted is ∫f / C. The paper finds both g and C as it goes. For C it takes Ĉ, the
highest ratio f / g seen so far. For g it takes a Gaussian mixture, and moves it so as to lower Ĉ.

    Part I    The paper's method, in the paper's order; then support code and `sample_as_published`.
              It stands alone. The real work is in `draw_and_accept` and `softmax_loss`.
    Part II   Our departures, each with the failure that it fixes, and a second loop that uses them.
    Part III  The interface to that loop: `sample`, its result, and how we call the user's function.

Search for "Alg. 1, line" to follow the pseudo-code. "Liberty" marks a small adjustment that Part I
has to make to it, and "Departure" a larger change in Part II. Where the paper's text and
pseudo-code differ, we follow the text, and say so. Densities are held as logs. In a shape, m
counts points, K components and d axes. This table gives our name for each of the paper's symbols.

    f(x), g(x): log_f, g.log_prob(x)     Ĉ:     log_bound                 A ∪ R:      cache
    α:          log_ratio                C̃:     log_batch_bound           𝒳, T:       box, n
    μ, w:       means, log_weights       C_low: log_low                   Alg. 1's n: BATCH_SIZE
    Σ:          diag(exp(log_scales)²)   C̄:     an Envelope's log_bound
"""

# ==== Part I: The paper ====

import gc
import sys
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import lru_cache
from math import ceil, inf, pi
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
import optax
from jax.scipy.special import ndtr
from numpy.random import Generator, default_rng
from numpy.typing import ArrayLike
from scipy import optimize, spatial, special

__version__ = "0.2.0"

Array = np.ndarray
JaxArray = jax.Array | np.ndarray  # in code that JAX compiles, which accepts both kinds

# The paper's constants.
BATCH_SIZE = 500  # a batch has this many candidates, times ln(K + 1) if that is more
LOW_INFLATION = 1.05  # C_low rises by this factor in each round
REFIT_GROWTH = 1.5  # a new mixture is fitted when A has grown by this factor
POINTS_PER_AXIS = 15  # K' leaves each component this many accepted points for each axis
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
    # Alg. 1, line 9: a batch that is harder than the easiest recent one calls for refinement.
    refine_due = log_batch_bound > state.log_bound or log_batch_bound > state.log_low
    # Alg. 1, line 10: the empirical supremum Ĉ. It is at most the true C, so it may accept a draw
    # that C would reject. But a candidate lands where Ĉ g < f only if it has the highest ratio so
    # far, and the i-th does that with chance 1 / i. So g's mass in such places shrinks as 1 / i.
    #
    # The paper's theorem, after Caffo and others (2002), is that for a fixed g the error falls at
    # that rate, and that seeing the whole batch first cannot give more wrong draws. A new g
    # starts afresh, from its C̄. The theorem says nothing about regions where g almost never draws.
    log_bound = max(state.log_bound, log_batch_bound)
    # Alg. 1, line 11: C_low is the lowest recent C̃. It rises slowly, so old values are forgotten.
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
    """Give component k the total, mean and variance of the points, with x_i weighing weight_i r_ki.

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
# The rest of Part I is the support code that the method needs to run, and the record of a run.

LogDensity = Callable[..., ArrayLike]  # the user's function, from a point to log f
MOST_CLIMB_POINTS = 500  # A climb ends when it makes no progress, or after this many evaluations.
# JAX 0.7 has this function in another place.
enable_x64 = vars(jax if hasattr(jax, "enable_x64") else jax.experimental)["enable_x64"]


class SamplingError(RuntimeError):
    """The run cannot succeed. `result` holds the draws so far, if the sampler kept any."""

    result: "Result | None" = None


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

ProposalType = TypeVar("ProposalType")
History = tuple["Round[TruncatedMixture]", ...]


class Round(NamedTuple, Generic[ProposalType]):
    """The record of one round: its g and Ĉ, and the counts so far."""

    proposal: ProposalType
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

    This is for study: it can lose a mode or a heavy tail with no warning. Part II mends that.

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


# ==== Part II: Beyond the paper ====
#
# `sample` keeps the paper's plan: draw, cache, fit by EM, refine. It departs from the paper in
# twelve numbered ways, and each opens with the failure that it fixes. Departure 6, the stack, is
# the one that changes the loop, so read it first, and then `stacked_loop` at the end of this part.
#
#     The search          finds the modes, in place of Algorithm 2            departures 1 to 3
#     A freer mixture     follows ridges, heavy tails and poles               4 and 5
#     The stack           holds every proposal so far, in place of Ĉ g        6
#     The next layer      EM and Algorithm 3, on what is still uncovered      7 to 10
#     The loop            with the checks that stop a run or give a warning   11 and 12
#
# We use eight words of our own.
#
#     stack    The envelope G = Σ λ g: a sum of proposals g, each with a mass λ.
#     layer    What one round lays on top of the stack. Its mass is its mean number of candidates.
#     time     A factor T on f (not the paper's T). A candidate *arrives* once it is under T f.
#     patch    A small Gaussian on one point at which the envelope is too low.
#     probe    A wide Gaussian at the edge of what we have seen, to look beyond that edge.
#     warp     A change of coordinates, x → y, that removes bounds and shortens tails.
#     scout    A point at which the search evaluates f, to choose where to start a climb.
#     ladder   The growing widths, or *rungs*, that cover a pole: a point where f is infinite.

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Protocol

from numpy.linalg import norm

NEAREST = 1e-100  # We evaluate f no nearer to a bound than this, and no farther out than FARTHEST.
IMPROPER = (
    "The density may be improper, or its tails too heavy. Look for a lost minus sign, a pdf in "
    "place of a log-pdf, a 1/x tail or pole, an unused axis, a finite number in place of -inf, or "
    "terms that cancel. A pole along a curve, or a peak too narrow for float64, looks the same."
)


@dataclass(frozen=True)
class Config:
    """The main constants of `sample`. Few runs need to change one, so skip this at first.

    Each number in brackets is that of the departure which uses the field.

    Attributes
    ----------
    batch_size
        The first layer has about d times this many candidates (6).
    min_draws
        A fresh run makes at least this many draws, even for a smaller n (11).
    min_gain
        A new fit is not made to save fewer evaluations than this for each draw (10).
    wide_weight
        The mass of the wide components, as a share of each layer after the first (4).
    probes
        The most candidates from each kind of probe in a layer, in thousands (9).
    grow
        Whether to put patches on the points that are worst covered (8).
    slots
        The most components in a fit, doubled if d > 1; and the most that the search may use (7).
    scouts
        The search starts with d² times this many scouts, and more if an axis is compact (3).
    waves
        The most waves, or further batches of scouts, that may follow the first (3).
    learning_rate
        The rate at the start of a refinement, and at its end (7).
    sharpness
        The loss's β starts at the first of these, and ends at the second divided by d (7).
    steps
        A refinement takes the product of the first two as its number of steps. The third is the
        number of points in a step (7).
    refit_growth, decide_again, pauses, shear_above, spread_drop, relative_steps
        These are deprecated, and have no effect. They exist so that older programs still run.
    """

    batch_size: int = 150
    refit_growth: float = field(default=4.0, repr=False)
    decide_again: bool = field(default=True, repr=False)
    min_draws: int = 4000
    min_gain: float = 0.004
    pauses: tuple[float, float] = field(default=(1.5, 3.0), repr=False)
    wide_weight: float = 0.002
    shear_above: float = field(default=0.3, repr=False)
    probes: float = 0.15
    grow: bool = True
    slots: tuple[int, int] = (16, 256)
    scouts: int = 50
    waves: int = 12
    spread_drop: float = field(default=1.0, repr=False)
    learning_rate: tuple[float, float] = (0.04, 0.002)
    sharpness: tuple[float, float] = (1.0, 400.0)
    relative_steps: bool = field(default=True, repr=False)
    steps: tuple[int, int, int] = (8, 50, 1024)

    def __post_init__(self) -> None:
        # Python shows the warning only if it points to the user's code, so step past `replace`.
        level = 3
        while sys._getframe(level - 1).f_globals.get("__name__") in ("dataclasses", "copy"):
            level += 1
        for name in DEPRECATED_FIELDS:
            if not np.array_equal(getattr(self, name), getattr(Config, name)):
                message = f"Config.{name} has no effect on ers.sample. Leave it out."
                warnings.warn(message, DeprecationWarning, stacklevel=level)


DEPRECATED_FIELDS = [name for name, each in Config.__dataclass_fields__.items() if not each.repr]

# The paper's constants, where `sample` has a place for them. For the paper's own method, see
# `sample_as_published`.
PAPER = Config(
    batch_size=BATCH_SIZE,
    learning_rate=(LEARNING_RATE, LEARNING_RATE),
    sharpness=(1, 1),
    steps=(8, 100, 1024),
)


class Target(Protocol):
    """What this part needs of the user's function. Part III provides it."""

    box: Box
    n_evaluations: int  # so far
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


# ---- The search: in place of Algorithm 2 ----
#
# Departure 1: climb without gradients, and give each mode its own widths.
# `sample` accepts NumPy and plain Python, which have no gradient, so we climb by Nelder-Mead. If f
# rises toward a bound, a climb on log f ends on that bound, where it can measure no width. So our
# objective is log f plus a log barrier, the log-distance to each bound, and its peaks are all
# inside the box. We then measure each mode separately, because Algorithm 2's one variance for all
# modes is far too wide for those that are narrow.

CLIMB_TOLERANCE = 1e-4  # in the objective. With a larger one, a climb stalls on a thin ridge.
CLIMB_RESTARTS = 10  # A simplex on the wrong scale stalls, so we restart it on the measured one.
TOO_FLAT = 3000  # If the hill is this many times as wide as the simplex, the climb stopped early.
LAST_DIGITS = 8  # A width of fewer floats than this cannot be resolved.
LARGEST_FALL = 4  # A larger fall is treated as this one, as it may be a cliff and not a slope.


def log_barrier(box: Box, x: Array) -> Array:
    """The sum of the log-distances from each point (m, d) to the finite bounds."""
    return np.log(abs(x[:, None] - np.array(box))).sum(axis=(1, 2), where=np.isfinite(box))


def objective(target: Target, x: Array) -> Array:
    """What we climb, at one point or at several: shape (m,)."""
    x = np.atleast_2d(x)
    return np.fmax(target(x) + log_barrier(target.box, x), -inf)


class Mode(NamedTuple):
    """A local maximum, with its widths. Only a pole has more than one rung: see departure 2."""

    peak: Array  # (d,)
    top: float  # the objective at the peak
    scale: Array  # (d,): the widest rung
    log_mass: float  # the rough mass within the widest rung
    rungs: list[Array]  # widths (d,), from the narrowest to the widest
    log_core_mass: float  # the rough mass within the narrowest rung


def smallest_step(x: Array) -> Array:
    """The least step that changes x in float64."""
    return np.spacing(abs(x)) + NEAREST


def smallest_width(x: Array) -> Array:
    """The least width that float64 resolves at x."""
    return LAST_DIGITS * smallest_step(x)


def climb(target: Target, x: Array, step: Array) -> Mode:
    """Climb from x, with first steps of this size, and measure the mode at the top."""
    for _ in range(CLIMB_RESTARTS):
        simplex = [x, *(x + np.diag(step))]  # x, and one step from it along each axis
        end = optimize.minimize(
            lambda x: -objective(target, x)[0],
            x,
            method="Nelder-Mead",
            options={"initial_simplex": simplex, "xatol": inf, "fatol": CLIMB_TOLERANCE},
        )
        x, top = end.x, -end.fun
        # Measure the hill in units of the last simplex's size.
        step = np.ptp(end.final_simplex[0], axis=0) + smallest_step(x)
        widths = measure_widths(target, x, top, np.diag(step))
        step *= widths
        mode = build_ladder(target, x, top, step)
        converged = end.success and widths.max() < TOO_FLAT
        # A pole has no top. Stop once the ladder has left out its narrowest rung as negligible.
        deep_in_a_pole = any(mode.rungs[0] > step) or any(step < smallest_width(x))
        if converged or deep_in_a_pole:
            break
    return mode


def measure_widths(target: Target, peak: Array, top: float, axes: Array) -> Array:
    """Step both ways along each row of `axes`, doubling the step, until the objective falls by 1.

    Return the widths (d,), in units of those rows.
    """
    steps = np.outer([0.5, -0.5], np.ones(len(axes)))  # one for each side and axis
    falls = np.zeros_like(steps)
    while falls.min() < 1:
        short = falls < 1
        steps[short] *= 2
        falls[short] = top - objective(target, peak + (steps[..., None] * axes)[short])
    # The last step went too far. This corrects it for a Gaussian, whose fall is (step / σ)² / 2.
    return np.mean(abs(steps) / np.sqrt(2 * falls.clip(max=LARGEST_FALL)), axis=0)


# Departure 2: a pole gets a ladder of widths.
# A pole is a point where f is infinite, though f has an integral. A climb runs deep into it, and
# measures a tiny width that holds almost none of the mass. So we go on widening a mode for as long
# as each new width, or rung, holds more mass than the last. For f = 1 / √|x|, the mass within r
# grows as √r. So each rung holds twice the mass of the last, until the tail of f begins.

RUNG_RATIO = 4.0  # Each rung is this many times as wide as the last.
LEAST_RUNGS = 4  # A pole has at least this many. Fewer may come from rounding or a nearby mode.
LADDER_DEPTH = 16.0  # Rungs with a log-mass this far below the heaviest one's are left out.


def build_ladder(target: Target, peak: Array, top: float, scale: Array) -> Mode:
    """Widen a mode from this scale. A rung's mass is about the density in it times its volume."""

    def log_f_at(offset: Array) -> float:
        return target(np.array([peak + offset, peak - offset])).max()

    # A pole with an integral falls more slowly than r⁻ᵈ. We widen only the axes along which f does
    # that, with a margin of a half in the power. A Gaussian falls faster, or gains no mass.
    steps = np.diag(np.maximum(scale, smallest_width(peak)))
    falls = np.array([log_f_at(step) - log_f_at(RUNG_RATIO * step) for step in steps])
    growth = np.where(falls < (len(peak) + 0.5) * np.log(RUNG_RATIO), RUNG_RATIO, 1)
    rungs = [scale]
    log_masses = [top - log_barrier(target.box, peak[None])[0] + np.log(scale).sum()]
    while growth.max() > 1 and (len(rungs) < LEAST_RUNGS or log_masses[-1] > log_masses[-2]):
        scale = scale * growth
        rungs.append(scale)
        log_masses.append(log_f_at(scale / 2) + np.log(scale).sum())
    # The ladder runs from the first rung that is not negligible to the heaviest.
    last = int(np.argmax(log_masses))
    if last + 1 < LEAST_RUNGS:
        last = 0
    first = np.argmax(np.array(log_masses) >= log_masses[last] - LADDER_DEPTH)
    kept = rungs[first : last + 1]
    return Mode(peak, top, rungs[last], log_masses[last], kept, log_masses[first])


def points_on_rungs(modes: list[Mode]) -> Array:
    """Two points inside each rung of each mode. Once they are cached, the stack must cover them."""
    pairs = [mode.peak + np.outer([-0.25, 0.25], rung) for mode in modes for rung in mode.rungs]
    return np.concatenate(pairs)


# Departure 3: send out scouts for as long as they find new modes.
# The paper's d + 4 climbs all start beside one point, and often lose a mode. That leaves no trace:
# the acceptance rate looks fine. A scout costs one evaluation, where a climb costs a hundred. So we
# send out many scouts, at all distances, and climb only from those that are higher than their
# neighbours. If a wave of scouts finds a new mode that matters, a larger wave follows. The code has
# three steps: where the scouts go, which of them start a climb, and when the search ends.

MEDIAN_DISTANCE = 8  # of a scout from its centre
DISTANCE_POWER = 0.9  # The distances are log-logistic. With this power, half lie between 3 and 20.
WRAP_SHARE = 0.25  # A scout that overshoots a compact axis by less than this share of it wraps.
FIRST_ATTEMPTS = 11  # to find a point where f > 0...
SCATTER_GROWTH = 1.5  # ...each with this much more spread in the log of the scouts' distances...
LARGEST_ATTEMPT = 48_000  # ...and with twice as many scouts, up to this many.
FAR_BELOW_ZERO = -50  # A flat log f that is lower than this may stand for "not allowed".
NEAR_THE_TOP = 10  # A top is flat if all the values within this of the highest are equal...
FLAT_SHARE = 0.01  # ...and they are at least this share of all the values.
ABSURD = 1e15  # Beside a log f of this size, float64 has no digits left for log g.


def lattice(size: int, dim: int, rng: Generator) -> Array:
    """Evenly spread points (size, d) in the unit cube, in steps of a generalised golden ratio.

    Random points leave gaps. Halton's sequence leaves small ones, but finds fewer distant modes.
    """
    # The first axis is evenly spaced. Each other steps by a power of φ, where φᵈ = φ + 1.
    golden = optimize.brentq(lambda root: root ** max(dim, 2) - root - 1, 1, 2)
    steps = np.append(1 / size, golden ** -np.arange(1, dim))
    return (rng.random(dim) + np.outer(range(size), steps)) % 1


def radial_offsets(size: int, dim: int, rng: Generator) -> Array:
    """Offsets (size, d) in all directions. Most are a few units long, and some are thousands."""
    normal = special.ndtri(lattice(size, dim, rng))
    lengths = norm(normal, axis=1, keepdims=True)
    quantiles = special.chdtr(dim, lengths**2)  # of those lengths, so uniform on (0, 1)
    distances = MEDIAN_DISTANCE * (quantiles / (1 - quantiles)) ** DISTANCE_POWER
    return normal / lengths * distances


def broad_scouts(
    box: Box, size: int, least_even: int, hints: Array, scatter: float, rng: Generator
) -> Array:
    """`size` scouts around each hint and the origin, and as many spread evenly over compact axes.

    There are at least `least_even` even ones. A scatter keeps the ordinary offsets, and adds copies
    multiplied by exp(scatter × a standard normal), in case the natural unit of x is far from 1.
    """
    offsets = radial_offsets(size, box.dim, rng)
    scattered = offsets * rng.lognormal(0, scatter, offsets.shape)
    offsets = np.vstack([scattered, offsets]) if scatter > 0 else offsets
    around_origin = np.clip(0, *box) + offsets
    # We subtract the offsets from a hint, so that a hint at 0 does not repeat the origin's scouts.
    scouts = [*(hint - offsets for hint in hints), around_origin]
    even = box.low + (box.high - box.low) * lattice(max(size, least_even), box.dim, rng)
    compact = np.isfinite(even)
    if compact.any():
        # On its other axes, an even scout borrows the coordinates of one around the origin.
        scouts.append(np.where(compact, even, np.resize(around_origin, even.shape)))
    return np.concatenate(scouts)


def scouts_around(mode: Mode, box: Box, size: int, rng: Generator) -> Array:
    """Scouts in a mode's own widths. Just outside a compact axis they wrap, as an angle would."""
    x = mode.peak + mode.scale * radial_offsets(size, box.dim, rng)
    span = box.high - box.low
    past = x - x.clip(*box)  # how far outside the box, and on which side
    wraps = np.isfinite(span) & (abs(past) < WRAP_SHARE * span)
    return np.where(wraps, x - span * np.sign(past), x)


def is_only_a_floor(log_f: Array) -> bool:
    """Whether there are no values, or the highest are flat and so low that they may mean -inf."""
    top = log_f.max(initial=-inf)
    near = log_f[log_f >= top - NEAR_THE_TOP]
    return top < FAR_BELOW_ZERO and all(near == top) and len(near) >= FLAT_SHARE * len(log_f)


def find_density(target: Target, hints: Array, size: int, least_even: int, rng: Generator) -> Seen:
    """Send out more and more scouts, farther and farther, until some land where f > 0."""
    # We always try the origin, where a spike-and-slab prior has its spike.
    seen = visit(target, np.vstack([hints, np.zeros(target.box.dim)]))
    for attempt in range(FIRST_ATTEMPTS):
        scouts = broad_scouts(target.box, size, least_even, hints, SCATTER_GROWTH * attempt, rng)
        seen = join_rows([seen, visit(target, scouts)])
        if not is_only_a_floor(seen.log_f):
            return seen
        size = min(2 * size, LARGEST_ATTEMPT)
    if all(seen.log_f < -ABSURD):
        raise SamplingError(
            "The search found no positive density, near the origin or far from it. "
            "Check the formula for -inf, +inf or NaN, and give hints or tighter bounds."
        )
    return seen


PATH_POINTS = (0, 0.03, 0.1, 0.3, 0.5, 0.7, 1)  # where we look for a valley between two points
SAME_HILL = 0.1  # Two points are on one hill if the path between them dips by less than this.
NEGLIGIBLE = 9.0  # A mode with a log-mass this far below the heaviest gets no component.
TOP_MODES = 32  # A new mode matters if it is not negligible, or is among this many heaviest...
SEPARATION = 3.0  # ...and if a valley this deep and this many widths across separates it.
MOST_NEIGHBOURS = 4  # We compare a scout with its 2 d nearest neighbours, up to this many.
EXACT_NEIGHBOURS_DIM = 5  # With more axes, exact nearest neighbours take minutes to find.
PLATEAU_NEIGHBOURS = 3  # We look for a level path from a scout to this many others of its height.
NEEDLE_STEP = 1e-9  # A climb's first step, if nothing shows how narrow the mode may be.


def nearest_mode(modes: list[Mode], x: Array) -> Mode | None:
    """The mode that is the fewest of its own widths from x."""
    return min(modes, key=lambda mode: float(norm((x - mode.peak) / mode.scale)), default=None)


def valley_depth(target: Target, x: Array, end: Array) -> float:
    """The deepest dip of the objective on the straight path from x to `end`.

    If x is higher than `end`, that counts as a dip too. From a slope to its own top, the dip is 0.
    """
    path = objective(target, x + np.outer(PATH_POINTS, end - x))
    highest_so_far = np.maximum.accumulate(path).clip(max=path[-1])
    return max(*(highest_so_far - path), path[0] - path[-1])


def drop_negligible(modes: list[Mode], heaviest: Mode) -> list[Mode]:
    return [mode for mode in modes if mode.log_mass >= heaviest.log_mass - NEGLIGIBLE]


def add_mode(target: Target, mode: Mode, modes: list[Mode]) -> bool:
    """Insert a mode into the list, heaviest first, if it is new. Return whether it matters."""
    depth = widths_apart = inf
    if known := nearest_mode(modes, mode.peak):
        widths_apart = max(abs(mode.peak - known.peak) / np.minimum(mode.scale, known.scale))
        # Two climbs into one pole end at different heights, but within a width of each other.
        if widths_apart < 1:
            return False
        depth = valley_depth(target, mode.peak, known.peak)
    if depth >= SAME_HILL:
        modes.append(mode)
        modes.sort(key=lambda mode: -mode.log_mass)
    least_log_mass = min(modes[0].log_mass - NEGLIGIBLE, modes[:TOP_MODES][-1].log_mass)
    return min(depth, widths_apart) > SEPARATION and mode.log_mass >= least_log_mass


def climb_from_scouts(
    target: Target, seen: Seen, first_new: int, modes: list[Mode], budget: int
) -> list[Mode]:
    """Climb from the new scouts that are higher than their neighbours, the highest first.

    The rows of `seen` from `first_new` on are the new scouts. Each new mode is added to `modes`,
    and those that matter are also returned.
    """
    x, dim = seen.points, target.box.dim
    heights = seen.log_f + log_barrier(target.box, x)
    unit = modes[0].scale if modes else np.ones(dim)
    # Each scout is its own nearest neighbour. A missing one has index m, and an infinite distance.
    gaps, neighbours = spatial.KDTree(x / unit).query(
        x / unit, 1 + min(2 * dim, MOST_NEIGHBOURS), eps=max(0, dim - EXACT_NEIGHBOURS_DIM)
    )
    rises = heights - np.append(heights, -inf)[neighbours[:, 1:]].max(axis=1)
    is_above_floor = seen.log_f > min(seen.log_f.min(), FAR_BELOW_ZERO)
    is_local_maximum = (rises > 0) & is_above_floor
    is_local_maximum[heights.argmax()] = True  # Even a plateau needs one climb.
    is_old = np.arange(len(x)) < first_new
    starts = np.flatnonzero(is_local_maximum & ~is_old)

    found = []
    wasted_climbs = {"bump": 0, "isolated": 0}
    for i in starts[np.argsort(-heights[starts])]:
        # We allow twice as many wasted climbs as the paper makes in all. Scouts far above their
        # neighbours have their own count, so that bumps in the bulk cannot crowd out an outlier.
        kind = "isolated" if rises[i] > SEPARATION else "bump"
        if wasted_climbs[kind] >= 2 * (dim + 4) or target.n_evaluations > budget:
            continue
        # Skip a scout that is on the hill of a known mode. Skip one on a ridge or a plateau too:
        # there, a level path joins it to an older or higher scout of about its height.
        is_level = abs(heights - heights[i]) < SAME_HILL
        comes_earlier = is_old | (heights > heights[i])
        others = x[is_level & comes_earlier]
        nearest_first = norm((others - x[i]) / unit, axis=1).argsort()
        ends = list(others[nearest_first[:PLATEAU_NEIGHBOURS]])
        if known := nearest_mode(modes, x[i]):
            ends.insert(0, known.peak)
        if any(valley_depth(target, x[i], end) < SAME_HILL for end in ends):
            continue
        # The first step is half of the way to the nearest scout, if there is one.
        step = gaps[i, 1] / 2 if np.isfinite(gaps[i, 1]) else NEEDLE_STEP
        mode = climb(target, x[i], step * unit)
        if add_mode(target, mode, modes):
            found.append(mode)
        else:
            wasted_climbs[kind] += 1
    return found


SEARCH_BUDGET = 4000  # evaluations for each of `Config.scouts`
RUGGED_MODES = 32  # A density with more negligible modes than this is rugged...
RUGGED_EFFORT = 0.2  # ...and gets this share of that budget or more, as a sparse plateau does.
MANY_MODES = 12  # With more than this, of unequal heights, one local wave is not enough.
PLATEAU_HITS = 750  # With fewer scouts on it than this, a plateau may have parts that none has hit.
EVEN_SHARE = 0.25  # An interval gets this share of `min_draws` as even scouts, for narrow peaks...
EVEN_GROWTH = 8  # ...and up to this many times as many in later waves.
LOCAL_WAVE = 4  # A wave has this many times the first number of scouts around its modes...
LOCAL_SCOUTS = 32  # ...and at least this many for each mode and axis.
LARGEST_WAVE = 128  # the most broad scouts in a wave, for each of `Config.scouts`


class Findings(NamedTuple):
    """What the search has found."""

    modes: list[Mode]  # the heaviest first
    seen: Seen  # the scouts
    finished: bool  # False if it had to stop while it was still finding modes


def needs_more_scouts(modes: list[Mode], seen: Seen, box: Box, wave: int) -> bool:
    """Whether f is of a kind on which one small wave that finds nothing proves little."""
    # A rugged density has many low maxima, and a high one may hide among them.
    rugged = len(modes) - len(drop_negligible(modes, modes[0])) > RUGGED_MODES
    # Until the high one is found, the low ones do not look negligible. So many modes of unequal
    # heights need a second wave, as the first looks only near the modes that we know.
    uneven = len(modes) > MANY_MODES and np.ptp([mode.top for mode in modes]) > SEPARATION
    # A plateau has no slope that leads to its other parts, so only more scouts can find them. In an
    # open domain they must cover all directions, which costs nothing on a line, and more with d.
    hits_needed = PLATEAU_HITS if np.isfinite(box).all() else 2 * PLATEAU_HITS * (box.dim - 1)
    n_on_top = int(np.sum(seen.log_f == seen.log_f.max()))
    sparse_plateau = 1 + FLAT_SHARE * len(seen.log_f) < n_on_top < hits_needed
    return rugged or (uneven and wave == 0) or sparse_plateau


def search(target: Target, hints: Array, config: Config, rng: Generator) -> Findings:
    """Climb from each hint and from the first scouts, and then send out waves of scouts."""
    box = target.box
    size = config.scouts * box.dim**2
    least_even = int(EVEN_SHARE * config.min_draws) if box.dim == 1 else 0
    seen = find_density(target, hints, size, least_even, rng)
    budget = target.n_evaluations + SEARCH_BUDGET * config.scouts
    least_effort = target.n_evaluations + RUGGED_EFFORT * SEARCH_BUDGET * config.scouts
    modes: list[Mode] = []
    for x in visit(target, hints).points:
        add_mode(target, climb(target, x, NEEDLE_STEP * abs(x) + 1e-12), modes)
    climb_from_scouts(target, seen, 0, modes, budget)

    found = modes
    for wave in range(config.waves):
        # Look around the modes that the last wave found, or else around the heaviest.
        centres = drop_negligible(found, modes[0]) or modes[:1]
        n_each = max(LOCAL_WAVE * size // len(centres), LOCAL_SCOUTS * box.dim)
        scouts = [scouts_around(mode, box, n_each, rng) for mode in centres]
        # From the second wave on, look everywhere again too, with twice as many scouts each time.
        if wave > 0:
            n_broad = min(size * 2**wave, LARGEST_WAVE * config.scouts)
            n_even = least_even * min(2**wave, EVEN_GROWTH)
            no_hints = np.empty((0, box.dim))
            scouts.append(broad_scouts(box, n_broad, n_even, no_hints, scatter=0, rng=rng))
        first_new = len(seen.points)
        seen = join_rows([seen, visit(target, np.concatenate(scouts))])
        found = climb_from_scouts(target, seen, first_new, modes, budget)

        if target.n_evaluations > budget:
            return Findings(modes, seen, finished=False)
        too_early = target.n_evaluations < least_effort
        if not found and not (too_early and needs_more_scouts(modes, seen, box, wave)):
            break
    # The last wave should have found nothing, unless the user asked for no waves.
    return Findings(modes, seen, finished=not found or config.waves == 0)


# ---- A freer mixture ----
#
# Departure 4: warped coordinates, and three wide components.
# No Gaussian lies above a heavy tail, or above a pole at a bound, so there f / g has no bound at
# all. If we warp each axis by a logarithm, both become tails that fall exponentially. Three very
# wide Gaussians in such coordinates cover those tails, and they have a small share of every layer.

WIDE_SCALES = (2, 8, 40)  # their standard deviations, in warped coordinates
# The strengths of a warp: see `make_warp`. A weaker one keeps straight ridges straight.
STRONG_WARP = 100.0
WEAK_WARP = 0.5
LINEAR_WARP = 1e-3  # In effect, this one only shifts and scales.


class Warp(NamedTuple):
    """A map x → y. An axis gets a logit between two bounds, a log beside one, or else an asinh."""

    box: Box  # the bounds that shape the warp
    centre: Array  # (d,)
    scale: Array  # (d,): an asinh is nearly linear within this distance of the centre

    def forward(self, x: Array) -> tuple[Array, Array]:
        """y, shape (m, d), and the log-Jacobian log |det dy/dx|, shape (m,)."""
        y, log_jacobian = np.empty(x.shape), np.zeros(len(x))
        x = x.clip(*interior(self.box))
        for axis, (column, low, high) in enumerate(zip(x.T, *self.box)):
            if np.isfinite(low) or np.isfinite(high):
                # y = log(x - low) - log(high - x), without the term of an infinite bound.
                log_above = np.log(column - low) if np.isfinite(low) else 0
                log_below = np.log(high - column) if np.isfinite(high) else 0
                log_span = np.log(high - low) if np.isfinite(high - low) else 0
                y[:, axis] = log_above - log_below
                log_jacobian += log_span - log_above - log_below
            else:
                offset = column - self.centre[axis]
                y[:, axis] = np.arcsinh(offset / self.scale[axis])
                log_jacobian -= np.log(offset**2 + self.scale[axis] ** 2) / 2
        return y, log_jacobian

    def backward(self, y: Array) -> Array:
        """The points x (m, d) that map to y."""
        x = np.empty(y.shape)
        for axis, (column, low, high) in enumerate(zip(y.T, *self.box)):
            if np.isfinite(low) and np.isfinite(high):
                x[:, axis] = low * special.expit(-column) + high * special.expit(column)
            elif np.isfinite(low):
                x[:, axis] = low + np.exp(column)
            elif np.isfinite(high):
                x[:, axis] = high - np.exp(-column)
            else:
                x[:, axis] = self.centre[axis] + self.scale[axis] * np.sinh(column)
        return x


def make_warp(box: Box, centre: Array, width: Array, strength: float) -> Warp:
    """A warp for mass that has this centre and width.

    The strength does two things. The warp ignores any bound that is more than `strength` widths
    away. And a strong warp's asinh is linear for one width, while a weak one's is linear for so
    many that it bends only the far tails.
    """
    low = np.where(abs(box.low - centre) < strength * width, box.low, -inf)
    high = np.where(abs(box.high - centre) < strength * width, box.high, inf)
    return Warp(Box(low, high), centre, width * (STRONG_WARP / strength) ** 2)


def wide_components(box: Box, centre: Array, width: Array) -> "Warped":
    """The three wide Gaussians, for mass that has this centre and width."""
    warp = make_warp(box, centre, width, STRONG_WARP)
    means, _ = warp.forward(np.array([centre] * len(WIDE_SCALES)))
    covariances = np.multiply.outer(np.square(WIDE_SCALES), np.eye(box.dim))
    return Warped(warp, mixture_from_covariances(np.ones(len(means)), means, covariances))


def points_on_diagonals(warp: Warp, size: int, rng: Generator) -> Array:
    """Points that are equally far out on every axis, where the wide components seldom draw.

    We cache them, so that a second, much wider component of f cannot hide there.
    """
    offsets = radial_offsets(size, warp.box.dim, rng)
    return warp.backward(np.sign(offsets) * norm(offsets, axis=1, keepdims=True))


# Departure 5: full covariances.
# Diagonal Gaussians follow a slanted ridge as a staircase follows a ramp. The paper gave up full
# covariances because they are hard to truncate. But a warp takes the near bounds to infinity, and
# the little that falls beyond a far bound is rejected without an evaluation.

JITTER = 1e-12  # Variances are raised by this share, so that rounding cannot stop Cholesky.
DIFFERENCE_STEP = 0.05  # of a mode's widths, for the finite differences of its Hessian
FIRST_STEP = 0.25  # of a mode's widths: short enough for `measure_widths` to start from
MOST_HESSIANS = 32  # With more modes than this, their Hessians cost too many evaluations.
ENDLESS = 1e10  # A ridge that is this many times as long as it is wide has no integral.


class Gaussians(NamedTuple):
    """A mixture in which, under component k, z = W_k y - b_k is standard normal."""

    log_weights: JaxArray  # (K,)
    whiteners: JaxArray  # W, (K, d, d): lower triangular, with a positive diagonal
    offsets: JaxArray  # b, (K, d)

    def log_components(self, y: JaxArray) -> jax.Array:
        """log(w_k det W_k N(z | 0, I)), shape (K, m)."""
        peaks = self.whiteners.diagonal(axis1=1, axis2=2) / np.sqrt(2 * pi)
        total = jnp.log(peaks).sum(axis=1, keepdims=True) + self.log_weights[:, None]
        # One axis at a time, as an array of shape (K, d, m) is twice as slow.
        for axis in range(y.shape[1]):
            z = self.whiteners[:, axis] @ y.T - self.offsets[:, axis, None]
            total -= z**2 / 2
        return total

    def log_mixture(self, y: JaxArray) -> jax.Array:
        return jax.nn.logsumexp(self.log_components(y), axis=0)

    def log_prob(self, y: Array) -> Array:
        return run_at_points(Gaussians.log_mixture, self, y)

    def draw(self, size: int, rng: Generator) -> Array:
        """Points (size, d), grouped by component: y = W⁻¹ (z + b)."""
        sizes = rng.multinomial(size, special.softmax(self.log_weights))
        groups = [
            root @ (rng.standard_normal((len(offset), n_points)) + offset[:, None])
            for root, offset, n_points in zip(np.linalg.inv(self.whiteners), self.offsets, sizes)
        ]
        return np.hstack(groups).T


def mixture_from_whiteners(weights: Array, means: Array, whiteners: Array) -> Gaussians:
    """The mixture in which z = W_k (y - μ_k). The weights need not sum to 1."""
    offsets = np.einsum("kij,kj->ki", whiteners, means)
    return Gaussians(np.log(weights / weights.sum()), whiteners, offsets)


def mixture_from_covariances(weights: Array, means: Array, covariances: Array) -> Gaussians:
    """The mixture with these weights (K,), means (K, d) and covariances (K, d, d)."""
    roots = np.linalg.cholesky(covariances * (1 + JITTER * np.eye(means.shape[1])))
    return mixture_from_whiteners(weights, means, np.tril(np.linalg.inv(roots)))


@dataclass(eq=False)
class Warped:
    """A proposal g: a mixture of Gaussians in the coordinates of a warp."""

    warp: Warp
    mixture: Gaussians  # An old pickle may hold a `TruncatedMixture`, which is never refined.

    def log_prob(self, x: Array) -> Array:
        y, log_jacobian = self.warp.forward(x)
        return self.mixture.log_prob(y) + log_jacobian

    def draw(self, size: int, rng: Generator) -> Array:
        return self.warp.backward(self.mixture.draw(size, rng))


def measure_covariance(target: Target, mode: Mode) -> Array:
    """A mode's covariance (d, d), from its widths along the principal axes of its Hessian."""

    def height(z: Array) -> float:
        return objective(target, mode.peak + z * mode.scale)[0]

    def gradient(z: Array) -> Array:
        return optimize.approx_fprime(z, height, DIFFERENCE_STEP)

    at_peak = np.zeros(target.box.dim)  # z is the offset from the peak, in the mode's widths.
    hessian = np.atleast_2d(optimize.approx_fprime(at_peak, gradient, DIFFERENCE_STEP))
    directions = np.linalg.eigh(np.where(np.isfinite(hessian), hessian, 0)).eigenvectors.T
    axes = directions * mode.scale * FIRST_STEP
    widths = measure_widths(target, mode.peak, mode.top, axes)
    if widths.max() > ENDLESS:
        raise SamplingError(f"The mass lies on an endless ridge through {mode.peak}. {IMPROPER}")
    return (axes.T * widths**2) @ axes


def first_proposals(target: Target, modes: list[Mode], most: int) -> tuple[Warped, Warped]:
    """An equal mixture, with a Gaussian on each rung of each mode; and the wide components."""
    peaks, covariances = [], []
    for mode in modes:
        has_hessian = len(mode.rungs) == 1 and len(modes) <= MOST_HESSIANS  # A pole has none.
        for rung in reversed(mode.rungs):
            peaks.append(mode.peak)
            covariance = measure_covariance(target, mode) if has_hessian else np.diag(rung**2)
            covariances.append(covariance)
    centre, width = peaks[0], np.sqrt(covariances[0].diagonal())
    warp = make_warp(target.box, centre, width, LINEAR_WARP)
    means, _ = warp.forward(np.array(peaks[:most]))
    warped_covariances = np.array(covariances[:most]) / np.outer(warp.scale, warp.scale)
    mixture = mixture_from_covariances(np.ones(len(means)), means, warped_covariances)
    return Warped(warp, mixture), wide_components(target.box, centre, width)


# ---- The stack ----
#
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


# ---- The next layer: the paper's step, on what is still uncovered ----
#
# To reach a time T, the stack must still cover the residual, max(0, T f - G). We treat the residual
# as the paper treats f: fit a mixture g to it by EM, and refine g so as to lower the highest ratio
# residual / g. That ratio is then the mass to lay. `design_layer`, at the end, joins the steps.

TIME_ITERATIONS = 6  # of a fixed-point iteration, which converges fast
SPARE_DRAWS = 20  # We aim for this many extra. A larger margin costs more than another round.


class Residual(NamedTuple):
    """The cached points at which T f - G is positive."""

    points: Array  # (m, d)
    log_values: Array  # (m,): log(T f - G)
    log_weights: Array  # (m,): importance weights, (T f - G) / G

    def mass(self) -> float:
        """An estimate of the residual's integral: the mass that a perfect layer would need."""
        return np.exp(self.log_weights).sum()


def compute_residual(run: Run, log_time: float) -> Residual:
    cache = run.cache
    # The residual is f times the excess, T - G / f. Where that is negative, its log is NaN.
    log_excess = log_time + np.log(-np.expm1(cache.log_cover - log_time))
    everywhere = Residual(cache.points, log_excess + cache.log_f, log_excess + run.log_weights())
    return take_rows(everywhere, log_excess > -inf)


def log_time_for(n_draws: float, run: Run) -> float:
    """log T, for the T by which this many draws should arrive. Arrivals grow about as T does."""
    log_time = run.log_time_reached()
    for _ in range(TIME_ITERATIONS):
        expected = 1 + run.arrived_by(log_time) + compute_residual(run, log_time).mass()
        log_time += np.log((n_draws + SPARE_DRAWS) / expected)
    return max(log_time, np.nextafter(run.log_time_reached(), inf))


class Layer(NamedTuple):
    """A layer that is being designed. All of its parts share the warp of g."""

    g: Warped  # the fit to the residual
    mass: float  # of g
    patches: Warped | None = None  # one component for each patch: see departure 8
    probes: tuple[Warped, ...] = ()  # see departure 9
    probe_mass: int = 0  # of each of those

    def parts(self) -> list[tuple[Gaussians, float]]:
        """Each mixture, with its mass."""
        parts = [(self.g.mixture, self.mass)]
        if self.patches:
            parts.append((self.patches.mixture, PATCH_MASS * len(self.patches.mixture.offsets)))
        return parts + [(probe.mixture, self.probe_mass) for probe in self.probes]

    def cost(self) -> float:
        """The mean number of candidates."""
        return sum(mass for _, mass in self.parts())

    def merged(self) -> Warped:
        """All the parts as one proposal, which is faster to evaluate than each on its own."""
        weighted = [
            mixture._replace(log_weights=mixture.log_weights + np.log(mass / self.cost()))
            for mixture, mass in self.parts()
        ]
        whole = join_rows(weighted)
        return Warped(self.g.warp, take_rows(whole, np.asarray(whole.log_weights) > -inf))


# Departure 7: a fit that suits any scale.
# The cached points already follow G. So with the paper's weights f, EM fits the product f G, which
# is too narrow. We use importance weights instead: the residual divided by G. In refinement, a step
# of 0.1 is too large for a narrow density and too small for a wide one, so we step in each
# component's own standardised coordinates z, at a rate that falls. And once the ratios are close
# together, the paper's loss is nearly their mean, and no longer lowers the highest. So our loss is
# ⟨softmax(β α), α⟩, with an inverse temperature β that rises.

RESAMPLED_POINTS = 2048  # in one fit by EM
FEW_POINTS = 25  # We make no fit to fewer points than this.
NARROWEST = 1000  # K components are each at least 1 / (this × K) as wide as all of the points.
MAD_TO_SIGMA = 1.5  # A normal's σ is about this many median absolute deviations.


def fit_in_warp(x: Array, warp: Warp, n_components: int, rng: Generator) -> Warped:
    """As `fit_mixture`, with full covariances, in a warp's coordinates, for unweighted points."""
    y, _ = warp.forward(x)
    # Second moments lose digits unless the points are standardised first.
    centre, unit = y.mean(axis=0), y.std(axis=0) + TINY
    z = (y - centre) / unit
    products = np.einsum("mi,mj->mij", z, z)
    least_covariance = np.eye(z.shape[1]) / (NARROWEST * n_components) ** 2
    responsibilities = kmeans_plus_plus(z, np.ones(len(y)), n_components, rng)
    for _ in range(EM_STEPS):
        # The M-step.
        totals = responsibilities.sum(axis=1) + TINY
        means = responsibilities @ z / totals[:, None]
        second_moments = np.tensordot(responsibilities, products, 1) / totals[:, None, None]
        covariances = second_moments - means[:, :, None] * means[:, None] + least_covariance
        mixture = mixture_from_covariances(
            totals, centre + unit * means, covariances * np.outer(unit, unit)
        )
        # The E-step.
        log_components = run_at_points(Gaussians.log_components, mixture, y)
        responsibilities = special.softmax(log_components, axis=0)
    return Warped(warp, mixture)


def fit_residual(residual: Residual, box: Box, capacity: int, rng: Generator) -> Warped:
    """As Alg. 1, line 16: a new g of at most `capacity` components, by resampling and EM."""
    # We give the few heaviest points equal weights, so that no single one can dominate the fit.
    # If fewer than FEW_POINTS have any weight, the same rule gives all the points equal weights.
    log_weights = np.nan_to_num(residual.log_weights)  # -inf becomes the lowest finite float.
    weights = special.softmax(log_weights.clip(max=np.sort(log_weights)[-FEW_POINTS]))
    x = rng.choice(residual.points, RESAMPLED_POINTS, p=weights)
    # K' leaves each component 15 d points, as in the paper. We drop its other limit, log₂ |A|,
    # because a curved ridge needs more components.
    effective_size = 1 / (weights @ weights)
    n_components = int(np.clip(effective_size / (POINTS_PER_AXIS * box.dim), 1, capacity))
    centre = np.median(x, axis=0)
    width = MAD_TO_SIGMA * np.median(abs(x - centre), axis=0) + NEAREST
    # A warp straightens some ridges and bends others, so we try two, and keep the likelier fit.
    warps = [make_warp(box, centre, width, strength) for strength in (WEAK_WARP, STRONG_WARP)]
    fits = [fit_in_warp(x, warp, n_components, rng) for warp in warps]
    return max(fits, key=lambda g: g.log_prob(x).sum())


def choose_capacity(g: Warped, config: Config) -> int:
    """The most components that a new fit may have. It is never fewer than g has."""
    return max(padded_size(len(g.mixture.offsets)), config.slots[0] * min(g.warp.box.dim, 2))


def move_components(mixture: Gaussians, step: Gaussians) -> Gaussians:
    """Add a step to each log w, and turn each z into M z - a, where M is near I and a is near 0."""
    identity = jnp.eye(mixture.offsets.shape[1])
    # M is lower triangular, with a positive diagonal, so M W is too.
    matrices = jnp.tril(step.whiteners, -1) + identity * jnp.exp(step.whiteners)
    return Gaussians(
        jax.nn.log_softmax(mixture.log_weights + step.log_weights),
        matrices @ mixture.whiteners,
        jnp.einsum("kij,kj->ki", matrices, mixture.offsets) + step.offsets,
    )


class Schedule(NamedTuple):
    """The inputs of a refinement, with one row for each gradient step."""

    y: JaxArray  # (steps, m, d): cached points, in warped coordinates
    log_residual: JaxArray  # (steps, m): the residual there, as a density of y
    rate: JaxArray  # (steps,)
    beta: JaxArray  # (steps,)


@jax.jit
def follow_schedule(mixture: Gaussians, schedule: Schedule) -> Gaussians:
    """As `descend`. Each gradient is that of the loss after a move, taken at a move of zero."""
    Carried = tuple[Gaussians, optax.OptState]

    def step(carried: Carried, row: Schedule) -> tuple[Carried, None]:
        mixture, memory = carried

        def loss(move: Gaussians) -> jax.Array:
            log_ratio = row.log_residual - move_components(mixture, move).log_mixture(row.y)
            return jax.nn.softmax(row.beta * log_ratio) @ log_ratio

        gradient = jax.grad(loss)(optax.tree.zeros_like(mixture))
        move, memory = optax.adabelief(row.rate, eps=ADABELIEF_EPS).update(gradient, memory)
        return (move_components(mixture, move), memory), None

    (mixture, _), _ = jax.lax.scan(step, (mixture, optax.adabelief(0).init(mixture)), schedule)
    return mixture


def refine_on_residual(
    g: Warped, residual: Residual, capacity: int, config: Config, rng: Generator
) -> Warped:
    """As Algorithm 3. With more axes there are more peaks to lower at once, so β rises less."""
    y, log_jacobian = g.warp.forward(residual.points)
    n_stages, steps_in_stage, n_points = config.steps
    n_steps = n_stages * steps_in_stage
    first_beta, last_beta = config.sharpness
    minibatches = random_rows((y, residual.log_values - log_jacobian), (n_steps, n_points), rng)
    rates = np.geomspace(*config.learning_rate, n_steps)
    betas = np.geomspace(first_beta, max(first_beta, last_beta / y.shape[1]), n_steps)
    schedule = Schedule(*minibatches, rates, betas)
    mixture = follow_schedule(add_padding(g.mixture, capacity), schedule)
    return Warped(g.warp, jax.device_get(mixture))


# Departure 8: patches.
# A gradient cannot move a component to a place that it does not reach, and one point there may set
# the mass of a whole layer. It is cheaper to give that point a small Gaussian of its own.

PATCH_MASS = 8  # the mean number of candidates from one patch
PATCH_MARGIN = 1.5  # A patch stands this many times as high as the residual at its point.
LARGEST_LOG_RATIO = 200  # Where g does not reach, we cap the ratio, so that masses stay finite.
MOST_WIDENING = 500  # in the log of a patch's width. Much more would overflow float64.
ROUNDING_MARGIN = 1e-9  # added to a log-mass, so that rounding cannot leave a point uncovered


def copy_components(g: Warped, x: Array, log_heights: Array | None = None) -> Warped:
    """An equal mixture with one Gaussian at each point x: a copy of g's densest component there.

    Given `log_heights`, each copy is narrowed or widened until its own density peaks at that value.
    """
    y, log_jacobian = g.warp.forward(x)
    densest = run_at_points(Gaussians.log_components, g.mixture, y).argmax(axis=0)
    whiteners = np.asarray(g.mixture.whiteners)[densest]
    if log_heights is not None:
        log_peaks = np.linalg.slogdet(whiteners / np.sqrt(2 * pi)).logabsdet
        log_factors = log_heights - log_jacobian - log_peaks
        # To raise a Gaussian's peak by some factor, narrow each axis by the d-th root of it.
        whiteners *= np.exp((log_factors / y.shape[1]).clip(min=-MOST_WIDENING))[:, None, None]
    return Warped(g.warp, mixture_from_whiteners(np.ones(len(y)), y, whiteners))


def cover_with(g: Warped, residual: Residual, most_patches: int) -> Layer:
    """The cheapest layer of g and patches that covers the residual at every cached point."""
    log_ratio = np.fmin(residual.log_values - g.log_prob(residual.points), LARGEST_LOG_RATIO)
    worst = np.argsort(-log_ratio)
    # If the j worst points get patches, the mass of g is the next highest ratio: masses[j].
    masses = np.append(np.exp(log_ratio[worst] + ROUNDING_MARGIN), 0)[: most_patches + 1]
    n_patches = np.argmin(masses + PATCH_MASS * np.arange(len(masses)))
    if n_patches == 0:
        return Layer(g, masses[0])
    patched = take_rows(residual, worst[:n_patches])
    log_heights = patched.log_values + np.log(PATCH_MARGIN / PATCH_MASS)
    return Layer(g, masses[n_patches], copy_components(g, patched.points, log_heights))


# Departure 9: probes, once a new point has been far above the envelope.
# A tight stack stays close to the points seen, and seldom draws beyond the last of them. So it can
# lose the far end of a curved ridge with no warning. We detect this case when a new point is so far
# above the envelope that most of the draws have to wait. From then on each layer has probes: wide
# Gaussians around its patches, and around the outermost points that matter. Their candidates that
# land on the ridge are the outermost points of the next round, so the stack walks along the ridge.

PROBE_WIDTH = 2.7  # A probe is this many times as wide as the Gaussian that it copies.
PROBE_REACH = 3  # A point matters if T f would touch G there by the time e³ T, or about 20 T.
WAITING_POWER = 8  # The probes' mass is this power of the share that waits, so most runs have none.


def widen(g: Warped) -> Warped:
    log_weights, whiteners, offsets = g.mixture
    return Warped(g.warp, Gaussians(log_weights, whiteners / PROBE_WIDTH, offsets / PROBE_WIDTH))


def add_probes(layer: Layer, x: Array, probe_mass: int) -> Layer:
    """Add probes around the layer's patches, and around the outermost of x on each axis."""
    outermost = x[np.append(x.argmin(axis=0), x.argmax(axis=0))]
    probes = [widen(layer.patches)] if layer.patches else []
    probes.append(widen(copy_components(layer.g, outermost)))
    return layer._replace(probes=tuple(probes), probe_mass=probe_mass)


# Departure 10: refit only while that saves evaluations, and lay a poor fit only in part.
# Refinement is most of the running time, and the paper does it in many rounds to no gain. We do it
# only if the current g would waste more evaluations than a tolerance. What a layer puts above T f
# is wasted for good, but a thin layer stays below T f, and its points improve the next fit.
#
# In a long run, speed matters more than evaluations, and each candidate must be evaluated under
# every layer beneath it. So once a small stack has learned f, we restart: we drop that stack and
# its draws, and make nearly all of the draws from two or three new layers. The dropped G is so
# small that the residual, which was computed with it, is nearly all of T f.

GROWTH = 2  # Except at a restart, a layer's g has at most this many times the mass of the stack.
POOR_SHARE = 0.75  # A poor fit gets this share of the residual's mass, and a better fit the rest.
LEAST_TOLERANCE = 100  # It is never worth a new fit to save fewer evaluations than this...
WASTE_SHARE = 0.04  # ...or than this share of those that we have already wasted...
LATER_SHARE = 0.1  # ...or than this share of the residual that is left for later layers.
LONG_RUN = 1e6  # A run is long from this many draws up.
LONG_RUN_GAIN = 0.02  # In a long run, this stands in for `Config.min_gain`, if it is larger.
LEARNING_DRAWS = 10_000  # A stack has learned f if it holds this many draws...
LEARNED_RATE = 0.8  # ...at this acceptance rate, or if the cache is full.
RESTART_SHARE = 0.04  # A restart may drop at most this share of the draws that we need.


class Plan(NamedTuple):
    """What the next layer has to do, and its limits."""

    log_time_wanted: float
    residual: Residual  # at that time
    most_mass: float  # for the layer's g
    tolerance: float  # the waste of evaluations that is not worth a new fit
    restart: bool


def make_plan(run: Run, n_draws: float, is_long: bool, config: Config) -> Plan:
    """Plan a layer after which the run should hold `n_draws`."""
    log_time = log_time_for(n_draws, run)
    residual = compute_residual(run, log_time)
    mass = total_mass(run.stack)
    has_learned = run.n_draws() > max(LEARNING_DRAWS, LEARNED_RATE * mass) or mass > CACHE_SIZE
    restart = is_long and has_learned and mass < RESTART_SHARE * n_draws
    most_mass = inf if restart else GROWTH * mass

    least_gain = max(config.min_gain, LONG_RUN_GAIN) if is_long else config.min_gain
    wasted = mass - run.arrived_by(log_time)
    left_for_later = residual.mass() - most_mass
    tolerance = max(
        LEAST_TOLERANCE, least_gain * n_draws, WASTE_SHARE * wasted, LATER_SHARE * left_for_later
    )
    return Plan(log_time, residual, most_mass, tolerance, restart)


def best_cover(g: Warped, plan: Plan, box: Box, config: Config, rng: Generator) -> Layer:
    """As Alg. 1, lines 15-24: cover the residual with g as it is, or refined, or with a new fit."""
    residual = plan.residual
    capacity = choose_capacity(g, config)
    most_patches = capacity if config.grow else 0
    current = cover_with(g, residual, most_patches)
    good_enough = current.cost() < residual.mass() + plan.tolerance
    if good_enough or len(residual.points) < FEW_POINTS:
        return current
    starts = [fit_residual(residual, box, capacity, rng), g]
    fits = [refine_on_residual(start, residual, capacity, config, rng) for start in starts]
    layers = [cover_with(fit, residual, most_patches) for fit in fits]
    # If all three reach LARGEST_LOG_RATIO they tie, and `min` takes the first: the new fit.
    return min([*layers, current], key=Layer.cost)


def share_to_lay(cost: float, ideal_cost: float, most_mass: float, tolerance: float) -> float:
    """The share of its mass that g keeps, in a layer of this cost. A perfect fit has `ideal_cost`.

    A good fit is laid whole, up to `most_mass`. A poor one gets half of that limit, so that the
    next fit comes sooner, and stops short of the ideal cost. A mass within the tolerance is
    always allowed, as even a total waste of it is small.
    """
    if cost > ideal_cost + tolerance:
        most_mass = min(most_mass / 2, max(POOR_SHARE * ideal_cost, tolerance))
    return min(1, most_mass / cost)


def design_layer(
    run: Run, plan: Plan, previous: Layer, box: Box, config: Config, rng: Generator
) -> Layer:
    """The next layer: a fit g, with less mass if it is poor; its patches; and any probes."""
    layer = best_cover(previous.g, plan, box, config, rng)
    share = share_to_lay(layer.cost(), plan.residual.mass(), plan.most_mass, plan.tolerance)
    layer = layer._replace(mass=layer.mass * share)
    # Departure 9: the probes' mass grows with the share of the arrivals that has to wait.
    waiting = 1 - (run.n_draws() + 1) / (run.arrived_by(plan.log_time_wanted) + 1)
    probe_mass = max(previous.probe_mass, int(waiting**WAITING_POWER * config.probes * 1000))
    if probe_mass > 0:
        nearly_uncovered = compute_residual(run, plan.log_time_wanted + PROBE_REACH).points
        layer = add_probes(layer, nearly_uncovered, probe_mass)
    return layer


# ---- Checks for trouble ----
#
# These are not departures. They change no draw, but they stop a run or give a warning.

UNRESOLVED_SHARE = 2.5e-4  # We warn if more of the mass lies where float64 cannot place it...
HOPELESS_SHARE = 0.1  # ...and raise an error if this much lies in the last digits of one peak.
RUNAWAY_SHARE = 0.25  # A density seems improper if this share of its mass is...
RUNAWAY_WIDTHS = 1e12  # ...this many widths from its main mode...
RUNAWAY_DISTANCE = 1e50  # ...or beyond this distance, or within its reciprocal of a bound.
FAR_OUT = 3  # Mass this many times as far out as a mode may be rounding noise. We then suggest...
SAFE_WIDTHS = 1e6  # ...bounds halfway to that mass, but at most this many widths from the mode.
NEARLY_FARTHEST = 1e90
COARSE = 0.01  # We warn if one float is more than this in log f, or in widths of the main mode.


def runaway_error(x: Array, centre: Array, width: Array, box: Box) -> SamplingError:
    """The error for mass that has run off to x, given the centre and width of a known mode."""
    message = f"Much of the mass seems to lie near {x}. "
    if norm(x) > FAR_OUT * (1 + norm(abs(centre) + width)):
        reach = np.minimum(SAFE_WIDTHS * width, norm(x - centre) / 2)
        low, high = np.clip([centre - reach, centre + reach], *box)
        message += (
            f"That is far from a mode at {centre}, so terms that cancel may have left a false tail."
            f" If so, give tighter bounds, such as {low} to {high}, or use a stable formula. "
        )
    return SamplingError(message + IMPROPER)


def search_warnings(findings: Findings, box: Box) -> Iterator[str]:
    """Reasons to doubt the search. A peak that holds its mass in its last digits is an error."""
    if not findings.finished:
        yield (
            "The search reached its limit while it was still finding new maxima, so it may have "
            "missed the highest. Give tighter bounds or hints, or search harder with "
            "config=Config(scouts=500) and max_evaluations=10**7."
        )
    for mode in findings.modes:
        share = np.exp(mode.log_core_mass - findings.modes[0].log_mass)
        if share < UNRESOLVED_SHARE or not any(mode.rungs[0] < smallest_width(mode.peak)):
            continue
        if share > HOPELESS_SHARE:
            innermost = min(findings.modes, key=lambda each: float(norm(each.peak)))
            raise runaway_error(mode.peak, innermost.peak, innermost.scale, box)
        yield (
            f"Some mass lies nearer the pole at {mode.peak} than float64 resolves. "
            "Shift x so that the pole is at 0, where floats are closest together."
        )


def shares_outside(run: Run, box: Box) -> Array:
    """The share of f's mass that each cached point stands for, or 0 if it is inside this box."""
    return special.softmax(run.log_weights()) * ~box.contains(run.cache.points)


def check_proper(target: Target, run: Run, warp: Warp) -> None:
    """Refuse a density that has no integral, or that is +inf beside its mass."""
    # If there is no integral, the mass runs off toward infinity, or into a bound.
    reach = warp.centre + np.outer([-RUNAWAY_WIDTHS, RUNAWAY_WIDTHS], warp.scale)
    low, high = reach.clip(*interior(target.box, RUNAWAY_DISTANCE))
    far = shares_outside(run, Box(low, high))
    if far.sum() > RUNAWAY_SHARE:
        raise runaway_error(run.cache.points[far.argmax()], warp.centre, warp.scale, target.box)
    # Where there is almost no mass, +inf is only a formula's overflow. We judge by the density at
    # the nearest cached point, in warped coordinates, where the bulk of f has a volume of about 1.
    if target.infinite_points:
        x = np.array(target.infinite_points)
        target.infinite_points.clear()
        y, log_jacobian = warp.forward(run.cache.points)
        _, closest = spatial.KDTree(y).query(warp.forward(x)[0])
        log_nearby = (run.cache.log_f - log_jacobian)[closest]
        log_nearby -= special.logsumexp(run.log_weights())
        if log_nearby.max() > np.log(UNRESOLVED_SHARE):
            raise SamplingError(
                f"log_density is +inf at {x[log_nearby.argmax()]}, beside its mass. "
                "Look for a wrong sign or an overflow."
            )


POLE_SAMPLE = 40_000  # We look for a pole among at most this many of the cached points...
OVERPREDICTED = 3  # ...except those with log f this far below its prediction, as on a ladder.
TOP_POINTS = 30  # The highest few that remain suggest a pole if...
UNEVEN_TOP = 0.7  # ...their heights differ by more than this, which a smooth peak's do not...
UNFORESEEN = 2.5  # ...and their log f is this far above what the first layer predicted.
POLE_ROUNDS = 3  # A spike that the search missed looks like a pole too, but for no more rounds.
UNCOVERED_POLE = (
    "The density keeps rising where the search found no peak. If it has a pole along a face or a "
    "curve, change the variables so that the pole lies on a bound. If it has many narrow peaks, "
    "the search missed a high one: give hints, or tighter bounds."
)


def has_uncovered_pole(run: Run, box: Box, first_layer: Stack) -> bool:
    """Whether f has a pole that no ladder covers, such as one along a curve.

    Patches cover every point seen, so the loop would end even then, with too few draws at the pole.
    """
    stride = len(run.cache.points) // POLE_SAMPLE + 1
    x, log_f = run.cache.points[::stride], run.cache.log_f[::stride]
    # The prediction of f is the first layer, scaled to have the integral of f.
    log_predicted = log_envelope(rescale(first_layer, 1), x) + special.logsumexp(run.log_weights())
    log_excess = log_f - log_predicted
    heights = np.where(log_excess > -OVERPREDICTED, log_f + log_barrier(box, x), -inf)
    top = heights.argsort()[-TOP_POINTS:]
    return np.ptp(heights[top]) > UNEVEN_TOP and np.median(log_excess[top]) > UNFORESEEN


def precision_of(log_f: Array) -> type[np.float32] | type[np.float64]:
    """float32 if these values vary and are all float32 numbers, and otherwise float64."""
    is_single = (log_f == log_f.astype(np.float32)).all() and np.ptp(log_f) > 0
    return np.float32 if is_single else np.float64


def final_warnings(box: Box, run: Run, start: "Start") -> Iterator[str]:
    """Evidence against the draws of a run that has ended. A run that resumes it inherits this."""
    log_f, warp = run.cache.log_f, start.wide.warp
    if run.checks_passed and not any(run.checks_passed):
        yield (
            "New points kept landing above the envelope, so the draws lack some of the mass. The "
            "density may have too many peaks, or a pole along a curve. Change the variables, or "
            "raise Config.min_draws."
        )
    if has_uncovered_pole(run, box, start.layer):
        yield UNCOVERED_POLE
    if is_only_a_floor(log_f):
        yield (
            "log_density is flat and far below zero, and nothing higher was found. If that value "
            "means 'not allowed', the mass was missed: give hints. If it does not, subtract it."
        )
    # We evaluate f only in `interior(box)`. Mass at the very edge of that probably goes on past it.
    low, high = interior(box, NEARLY_FARTHEST)
    resolved = Box(low + smallest_width(low), high - smallest_width(high))
    if shares_outside(run, resolved).sum() > UNRESOLVED_SHARE:
        yield (
            "Some mass lies nearer a bound, or farther out, than float64 resolves. Sample "
            "y = log|x - bound| instead, and add the log-Jacobian y to the log-density."
        )
    dtype = precision_of(log_f)
    coarse_f = np.spacing(dtype(abs(log_f.max()))) > COARSE
    coarse_x = any(np.spacing(abs(warp.centre).astype(dtype)) > COARSE * warp.scale)
    if coarse_f or coarse_x:
        yield (
            f"log_density is too coarse in {dtype.__name__}. Compute it in float64, and shift x "
            "and log f so that both are near 0 at the mode."
        )


# ---- The loop ----

MASS_PER_MODE = 4  # The first layer has this many more candidates for each mode and axis.
FIRST_WIDE_SHARE = 1 / 3  # There, the wide components have this share of the mass of g.
LARGEST_PIECE = 1_000_000  # A larger layer is laid in pieces, to save memory.
BUDGET_SHARE = 0.7  # The number of candidates is random, so we plan for this share of the budget.
NEARLY_SPENT = 100  # With fewer evaluations left, a run ends as soon as it has the user's n draws.
MOST_ROUNDS = 200


class Start(NamedTuple):
    """Where the loop begins: after a search, or where an earlier run ended."""

    layer: Stack  # the first layer
    g: Warped  # the first proposal to be refined
    wide: Warped  # departure 4's wide components
    seen: Seen  # the first points of the cache
    warnings: tuple[str, ...]  # from the search, and from earlier runs
    n_drawn: int = 0  # by earlier runs


def start_afresh(target: Target, hints: Array, config: Config, rng: Generator) -> Start:
    """As Alg. 1, line 1: search f, and make the first layer."""
    findings = search(target, hints, config, rng)
    messages = tuple(search_warnings(findings, target.box))
    modes = drop_negligible(findings.modes, findings.modes[0])
    g, wide = first_proposals(target, modes, config.slots[1])
    extra = [points_on_rungs(findings.modes), points_on_diagonals(wide.warp, config.scouts, rng)]
    seen = join_rows([findings.seen, visit(target, np.concatenate(extra))])
    mass = (config.batch_size + MASS_PER_MODE * len(modes)) * target.box.dim
    return Start({g: mass, wide: FIRST_WIDE_SHARE * mass}, g, wide, seen, messages)


def limit_to_budget(mass: float, target: Target) -> float:
    return min(mass, BUDGET_SHARE * (target.budget - target.n_evaluations) + 1)


def split_into_pieces(top: Stack, target: Target) -> list[Stack]:
    """As much of a layer as the budget allows, in equal pieces that fit in memory."""
    mass = limit_to_budget(total_mass(top), target)
    n_pieces = int(mass / LARGEST_PIECE) + 1
    return [rescale(top, mass / n_pieces)] * n_pieces


# Departure 11: a least number of draws.
# A run for ten draws would end before it had seen enough of f. We make more, and keep the first n.


def choose_goal(n: int, start: Start, config: Config) -> int:
    """How many draws to make. Those of earlier runs count toward the least number."""
    return max(n, 1, config.min_draws - start.n_drawn)


# Departure 12: a final check on new points.
# The stack is fitted to the cached points, so the fact that it covers them proves little: that is a
# training score. We therefore plan for a little less than the goal, and then lay a scaled copy of
# the whole stack. Its candidates count toward the goal, and they are a test set too. With
# r = T f / G at those points, Σ max(0, r - 1) / Σ r estimates the share of f's mass that lies above
# the envelope. If that share is too large, the loop goes on and checks again.

CHECK_SHARE = 0.05  # of the draws come from the first check. Each further one is twice as large.
MOST_CHECKS = 4  # One check alone is noisy, so we warn only if this many fail.
INVISIBLE = 0.25  # A missing share below INVISIBLE / √n cannot be seen in n draws.


def needs_final_check(run: Run) -> bool:
    return not any(run.checks_passed) and len(run.checks_passed) < MOST_CHECKS


def draws_before_check(run: Run, goal: int) -> float:
    """How many draws the fitted layers should make. The final check makes the others."""
    return (1 - CHECK_SHARE) * goal if needs_final_check(run) else goal


def lay_final_check(run: Run, target: Target, goal: int, rng: Generator) -> Run:
    """Lay a scaled copy of the stack, and record whether its points show little missing mass."""
    mass = total_mass(run.stack)
    growth = CHECK_SHARE / (1 - CHECK_SHARE) * 2 ** len(run.checks_passed)
    top = rescale(run.stack, limit_to_budget(growth * mass, target))
    new = scatter_points(run.stack, top, target, rng)
    # The copy raises G by one factor everywhere. T comes from the old points alone.
    log_cover = run.cache.log_cover + np.log1p(total_mass(top) / mass)
    ratios = np.exp(log_cover.min() - new.cache.log_cover)
    passed = (ratios - 1).clip(min=0).sum() <= INVISIBLE / np.sqrt(goal) * ratios.sum()
    return extend_run(run, new, log_cover)._replace(checks_passed=(*run.checks_passed, passed))


def stacked_loop(
    target: Target, start: Start, n: int, goal: int, config: Config, rng: Generator
) -> Iterator[Run]:
    """Algorithm 1 on the stack, until it holds `goal` draws. It yields the run after each layer."""
    run = empty_run(start.seen.points, start.seen.log_f)
    to_lay = start.layer
    layer = Layer(start.g, mass=0)  # the latest design, which the next one starts from
    is_long = min(goal, target.budget) >= LONG_RUN
    rounds_with_pole = 0

    for round_number in range(MOST_ROUNDS):
        # Alg. 1, lines 7-13: lay a layer.
        for piece in split_into_pieces(to_lay, target):
            run = lay(run, piece, target, rng)
            yield run
        check_proper(target, run, start.wide.warp)

        # Departure 12: near the goal, test the envelope on new points. We skip this on the first
        # layer. Only a resumed run can end there, unless `min_draws` is tiny. That layer is then a
        # copy of an earlier stack, which had its own test if the earlier run finished.
        while (
            round_number > 0
            and needs_final_check(run)
            and run.n_draws() >= draws_before_check(run, goal)
        ):
            run = lay_final_check(run, target, goal, rng)
            yield run
            check_proper(target, run, start.wide.warp)

        # Alg. 1, line 6: stop at the goal, or at the user's n if the budget is nearly spent.
        nearly_spent = target.budget - target.n_evaluations < NEARLY_SPENT
        if run.n_draws() >= (n if nearly_spent else goal):
            return
        # Give up if f has seemed for several rounds to have an uncovered pole.
        if total_mass(run.stack) > target.patience:
            rounds_with_pole += has_uncovered_pole(run, target.box, start.layer)
        if rounds_with_pole > POLE_ROUNDS:
            raise SamplingError(UNCOVERED_POLE)

        # Alg. 1, lines 15-24: otherwise, fit the next layer to what is still uncovered.
        n_draws = min(draws_before_check(run, goal), target.budget)
        plan = make_plan(run, n_draws, is_long, config)
        layer = design_layer(run, plan, layer, target.box, config, rng)
        # Departure 4: the wide components have a small share of every layer.
        to_lay = {layer.merged(): layer.cost(), start.wide: config.wide_weight * layer.cost()}
        if plan.restart:
            run = empty_run(run.cache.points, run.cache.log_f)

    raise SamplingError(
        "The run is getting nowhere, as no proposal bounds the density. It may have too many modes "
        "or dimensions. Change the variables, or resume from this error's result."
    )


# ==== Part III: The interface ====

import re
from collections import Counter, namedtuple
from contextlib import nullcontext
from enum import Enum
from types import SimpleNamespace
from typing import Any
from zlib import crc32

__all__ = [
    "PAPER",
    "Config",
    "Result",
    "SamplingError",
    "SamplingWarning",
    "sample",
    "sample_as_published",
]


class SamplingWarning(UserWarning):
    """The run ended with evidence against its own draws."""


# ---- Checking the arguments ----

MOST_DRAWS = 1e9
MOST_AXES = 20
MOST_EVALUATIONS = 1e18

POSITIVE_FIELDS = ("batch_size", "slots", "scouts", "steps", "learning_rate", "sharpness")
WHOLE_FIELDS = ("slots", "scouts", "waves", "steps")
UNLIMITED_FIELDS = ("min_gain", *DEPRECATED_FIELDS)  # An infinite `min_gain` means "never refit".


def check_config(config: Config) -> None:
    if not isinstance(config, Config):
        raise TypeError("config must be a Config.")
    for name, default in vars(Config()).items():
        value = np.asarray(getattr(config, name))
        kinds = "iu" if name in WHOLE_FIELDS else "biuf"
        least = TINY if name in POSITIVE_FIELDS else 0
        valid = value.shape == np.shape(default) and value.dtype.kind in kinds
        require(f"config.{name}", valid and value.min() >= least, f"positive, and like {default}")
        require(f"config.{name}", name in UNLIMITED_FIELDS or np.isfinite(value).all(), "finite")
    require("config.wide_weight", config.wide_weight < 1, "below 1")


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


# ---- Calling the user's function ----
#
# A plain call, on a NumPy point, defines what the function means. A compiled version is much
# faster, but can mean something else: tracing clamps an index that is out of range, freezes random
# numbers, and is caught by a broad `except`. So we check the first batches against plain calls.

AT_ONCE = 64  # f works on at most this many points at a time, which limits its memory.
CALL_SIZES = (4096, AT_ONCE, 1)  # A compiled function gets batches of only these sizes.
CHECKED_BATCHES = 5
CHECKED_SIZE = 16  # A smaller batch is not checked.
CHECKED_POINTS = 3  # in a batch, besides its highest point
NUDGE = 1e-9  # the relative step from a point where f is infinite to one beside it
AGREEMENT = 1e-3  # Two values of log f agree if they are within this plus their rounding...
ROUNDING_FLOATS = 32  # ...which is this many floats...
ROUNDING_SHARE = 1e-5  # ...and this share of the values' range, in case f uses float32 inside.
NOISE_DEPTH = 12  # This far below the highest log f, terms that cancel may make two calls differ.
COMPILED_DEPTH = 50  # A compiled version must agree farther down, as to drop it costs only time.

# How `math` says that an argument is out of its domain, before Python 3.14 and since.
DOMAIN_ERROR = (
    r"math domain error|expected (a (positive|nonnegative|finite) input|a number (in range|between)"
    r"|argument value|a noninteger or positive integer)"
)


class CallStyle(Enum):
    """How we call the function."""

    UNDECIDED = "point by point, so far"  # The first call is plain, and then we try to compile.
    COMPILED = "compiled"
    VECTORIZED = "vectorized"
    POINT_BY_POINT = "point by point"


class Convention(NamedTuple):
    """A calling convention: the kind of array that the function gets, and JAX's precision."""

    as_array: Callable[[Array], JaxArray]
    in_float64: bool


# If a call fails on a type, we try the next convention. So `x.at[0]` works, and so does a `scan`
# that mixes float32 data with its carry.
FALLBACK_ORDER = (
    Convention(np.array, True),
    Convention(jnp.array, True),
    Convention(jnp.array, False),
)


class WronglyCompiled(Exception):
    """The compiled function disagrees with a plain call."""


def is_nan_in_numpy(error: Exception) -> bool:
    """Whether plain Python raises this where NumPy would give NaN or infinity."""
    if isinstance(error, ValueError):
        return bool(re.match(DOMAIN_ERROR, str(error)))
    return isinstance(error, OverflowError | ZeroDivisionError)


def values_agree(first: Array, second: Array, depth: float) -> bool:
    """Whether two evaluations of log f differ only by rounding, or over `depth` below the top."""
    both = np.array([first, second])
    finite = both[both > -inf]
    if not finite.size:
        return True
    top = finite.max()
    rounding = ROUNDING_FLOATS * np.spacing(precision_of(finite)(abs(top)))
    rounding += ROUNDING_SHARE * min(np.ptp(finite), abs(top))
    return np.ptp(both.clip(min=top - depth), axis=0).max() <= AGREEMENT + rounding


def read_values(values: ArrayLike, size: int) -> Array:
    """What the function returned for `size` points, as an array of our own. Masked is -inf."""
    array = np.asanyarray(values)
    if array.size != size or array.ndim > 2 or array.dtype.kind not in "iuf":
        raise ValueError(
            f"log_density must return one real number for each point, but for {size} it returned "
            f"{array.dtype} of shape {array.shape}. Check dim and vectorized."
        )
    return np.ma.filled(array.astype(float), -inf).ravel()


def describe_call(x: Array) -> str:
    """A sentence that names the point of a call, or the farthest point of a batch (m, d)."""
    farthest = x[abs(x).max(axis=1).argmax()].squeeze()
    batch = f", the farthest of {len(x)} points" if len(x) > 1 else ""
    return f"ers.sample called log_density at x = {farthest}{batch}."


def finite_or_zero_density(values: Array) -> Array:
    """These values of log f, with -inf in place of NaN and +inf."""
    return np.where(values < inf, values, -inf)


@dataclass
class UserFunction:
    """The user's function as a Target. It is counted, and called in the fastest safe way."""

    f: LogDensity  # of a batch. Unless the user's function is vectorized, that is a batch of one.
    style: CallStyle
    shape: Shape
    box: Box
    budget: int
    patience: int
    n_evaluations: int = 0
    infinite_points: list[Array] = field(default_factory=list)
    compiled_f: LogDensity | None = None
    why_not_compiled: str = ""
    convention: Convention = FALLBACK_ORDER[0]
    checks_left: int = CHECKED_BATCHES
    has_worked: bool = False  # whether any call has returned

    def __call__(self, points: Array) -> Array:
        box = interior(self.box)
        inside = box.contains(points)
        x = points[inside]
        values = self.evaluate(x)
        # The exact point of a pole has no mass. Unlike a fault, it has finite values beside it.
        # Each axis gets a different step, so that we step off a pole along a diagonal too.
        infinite = x[values == inf]
        axis_factors = pi ** np.linspace(0, 1, box.dim)
        step = (NUDGE * infinite + 1 / NEARLY_FARTHEST) * axis_factors
        beside = self.evaluate((infinite + step).clip(*box))
        self.infinite_points.extend(infinite[beside == inf])
        log_f = np.full(len(points), -inf)
        log_f[inside] = finite_or_zero_density(values)
        if self.checks_left and len(x) >= CHECKED_SIZE:
            self.check_against_plain_calls(x, log_f[inside])
        return log_f

    def evaluate(self, x: Array) -> Array:
        """The function's values at points (m, d), in batches."""
        parts = [np.empty(0)]
        while len(x):
            size = AT_ONCE if self.style is CallStyle.VECTORIZED else 1
            if self.style is CallStyle.COMPILED:
                size = max(each for each in CALL_SIZES if each <= len(x))
            parts.append(self.call(self.compiled_f or self.f, x[:size]))
            # The first call was plain, so whatever f sets up for itself is not traced.
            if self.style is CallStyle.UNDECIDED:
                self.try_to_compile()
            x = x[size:]
        return np.concatenate(parts)

    def call(self, f: LogDensity, x: Array) -> Array:
        """One counted call of the function, plain or compiled, on a batch (m, d)."""
        if self.n_evaluations + len(x) > self.budget:
            raise SamplingError(
                f"The run reached max_evaluations = {self.budget:,}. Raise that limit, or look for "
                "a pole that is not on a bound. Any draws so far are in this error's result."
            )
        self.n_evaluations += len(x)
        try:
            with enable_x64(self.convention.in_float64):
                batch = self.convention.as_array(x.reshape(-1, *self.shape))
                values = jax.block_until_ready(f(batch))
        except KeyboardInterrupt as interrupt:
            interrupt.add_note(
                f"{describe_call(x)} It visits points far from the mass. If the function is very "
                "slow there, keep it away by giving low and high."
            )
            raise
        except Exception as error:
            if is_nan_in_numpy(error):
                return self.call_one_by_one(x) if len(x) > 1 else np.array([-inf])
            can_fall_back = self.convention != FALLBACK_ORDER[-1]
            if can_fall_back and isinstance(error, AttributeError | TypeError):
                self.convention = FALLBACK_ORDER[FALLBACK_ORDER.index(self.convention) + 1]
                drop_stale_copies()
                return self.call(f, x)
            note = describe_call(x)
            # A function that has worked at no point may be at fault everywhere.
            if self.has_worked or isinstance(error, ValueError):
                note += " If that is outside the support, return -inf there, or give low and high."
            error.add_note(note)
            raise
        self.has_worked = True
        return read_values(values, len(x))

    def call_one_by_one(self, x: Array) -> Array:
        return np.concatenate([self.call(self.f, point) for point in x[:, None]])

    def try_to_compile(self) -> None:
        with enable_x64(self.convention.in_float64):
            reason = why_untraceable(jax.vmap(self.f), np.zeros((1, 1, *self.shape)))
        if reason:
            self.stop_compiling(f"JAX could not trace it: {reason}")
        else:
            self.style = CallStyle.COMPILED
            # The lambda is ours, so what JAX compiles is freed when we drop it.
            self.compiled_f = jax.jit(lambda x: jax.lax.map(self.f, x[:, None], batch_size=AT_ONCE))

    def stop_compiling(self, reason: str) -> None:
        self.style = CallStyle.POINT_BY_POINT
        self.compiled_f = None
        self.why_not_compiled = reason

    def check_against_plain_calls(self, x: Array, log_f: Array) -> None:
        """Evaluate the highest point of a batch again, and a few others, each in a plain call."""
        # If f seems to be zero everywhere, tracing may have hidden all of the mass: look harder.
        all_zero = log_f.max() == -inf
        others = np.linspace(0, len(x) - 1, AT_ONCE if all_zero else CHECKED_POINTS, dtype=int)
        rows = np.append(log_f.argmax(), others)
        if not all_zero:
            self.checks_left -= 1
        depth = COMPILED_DEPTH if self.style is CallStyle.COMPILED else NOISE_DEPTH
        if values_agree(log_f[rows], finite_or_zero_density(self.call_one_by_one(x[rows])), depth):
            return
        if self.style is CallStyle.COMPILED:
            raise WronglyCompiled
        raise ValueError(
            "log_density must be a fixed function of x, but two calls at one point disagreed. "
            "Look for random numbers, changing state, or a value that depends on the batch."
        )

    def describe(self) -> str:
        """How the function is called, in words."""
        reason = f", as {self.why_not_compiled}" if self.why_not_compiled else ""
        precision = "" if self.convention.in_float64 else ", in float32, as float64 fails"
        return self.style.value + reason + precision


# ---- The result ----

KEPT_POINTS = 8000  # A Result keeps this many of the worst covered points, for a run that resumes.


@dataclass(frozen=True, eq=False, repr=False)
class Proposal:
    """The stack as the user sees it: a density g, cut off at the bounds and normalised.

    If g spills out of the bounds, its normaliser is an estimate: the share of candidates inside.
    """

    box: Box
    shape: Shape
    _stack: Stack  # scaled to a mass of 1 within the cut
    _cut: Box  # the same as the box, except in some old pickles

    @float64()
    def log_prob(self, x: ArrayLike) -> Array:
        """The normalised log-density of g at m points, shape ``(m,)``; -inf where g is cut off."""
        x = read_points("x", x, self.box.dim)
        inside = self._cut.contains(x) & (abs(x) <= FARTHEST).all(axis=1)
        return np.where(inside, log_envelope(self._stack, x), -inf)

    @float64()
    def sample(self, n: int, key: Seed = None) -> Array:
        """Make ``n`` independent draws from g."""
        n = read_whole_number("n", n, 0, MOST_DRAWS)
        rng = make_generator(key)
        x = np.empty((0, self.box.dim))
        while len(x) < n:
            more = draw_from(self._stack, n - len(x), rng)
            x = np.concatenate([x, more[interior(self._cut).contains(more)]])
        return rng.permutation(x).reshape(-1, *self.shape)

    def __setstate__(self, state: "PickledState") -> None:
        vars(self).update(state if "_stack" in state else migrate_proposal(state))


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
    n_revoked : int
        Always 0. It exists so that older programs still run.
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
    n_revoked: int = field(repr=False)
    log_bound: float
    proposal: Proposal = field(repr=False)
    history: tuple[Round[Proposal], ...] = field(repr=False)
    _start: Start | None = field(default=None, repr=False)  # for a run that resumes this one
    calls: str = "not recorded"


def record_round(run: Run, target: UserFunction) -> Round[Proposal]:
    """The stack so far, as the paper's g and Ĉ: G / T = Ĉ g."""
    share_in_box = run.n_in_box / run.n_candidates
    stack = Counter(rescale(run.stack, 1 / share_in_box))  # The stored format has Counters.
    log_bound = np.log(total_mass(run.stack) * share_in_box) - run.log_time_reached()
    proposal = Proposal(target.box, target.shape, stack, target.box)
    return Round(proposal, float(log_bound), run.n_draws(), target.n_evaluations)


def build_result(
    run: Run, history: tuple[Round[Proposal], ...], target: UserFunction, n: int, start: Start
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
        n_revoked=0,
        log_bound=last.log_bound,
        proposal=last.proposal,
        history=history,
        _start=start._replace(
            layer=Counter(start.layer),  # as the stored format has it
            seen=Seen(kept.points, kept.log_f),
            n_drawn=start.n_drawn + last.n_accepted,
        ),
        calls=target.describe(),
    )


# ---- Running ----

KEPT_PROPOSALS = 24  # A run that resumes keeps this many of the heaviest, and the wide components.
STANDARD_ERRORS = 6  # Two estimates of log Z that differ by this many contradict each other.
BASE_BUDGET = 1_000_000  # Unless the user sets a budget, a run may make this many evaluations...
BUDGET_PER_DRAW = 200  # ...and this many for each draw.
PATIENCE = 40_000  # It may then be stopped for a pole after this many candidates.
BAR_DELAY = 1.5  # seconds before a progress bar appears that the user did not ask for


def keep_heaviest_components(g: Warped, most: int) -> Warped:
    kept = take_rows(g.mixture, np.argsort(-g.mixture.log_weights)[:most])
    return Warped(g.warp, kept._replace(log_weights=special.log_softmax(kept.log_weights)))


def resume(target: Target, earlier: Result, n: int, config: Config) -> Start:
    """Start with the earlier stack as one layer, if f still has the values that were cached."""
    start = earlier._start or migrate_start(earlier)
    x, log_f = start.seen
    # A Result keeps its worst covered points first. We compare a few from that half.
    rows = np.linspace(0, len(x) // 2, CHECKED_SIZE, dtype=int)
    same = values_agree(log_f[rows], target(x[rows]), NOISE_DEPTH)
    require("start", same, "a Result of the same log_density, with the same data")

    # Lay enough to end at once, with three standard deviations to spare. But waste no more
    # evaluations than the earlier run made. The acceptance rate is an estimate, and may exceed 1.
    rate = np.exp(earlier.log_normalizer - earlier.log_bound)
    enough = (n + 3 * np.sqrt(n) + 4) / rate
    affordable = earlier.n_evaluations / abs(1 - rate)
    # A long run lays the earlier stack only until it has learned f, and then restarts.
    mass = min(enough, affordable, 1.5 * LEARNING_DRAWS / rate if n >= LONG_RUN else inf)
    stack = earlier.proposal._stack
    heaviest = sorted(stack, key=lambda g: -stack[g])[:KEPT_PROPOSALS]
    kept = {g: stack[g] for g in [*heaviest, start.wide] if g in stack}
    layer = rescale(kept, mass * total_mass(stack))
    # The heaviest proposal is the best fit to f. One from an old pickle cannot be refined.
    if isinstance(heaviest[0], Warped):
        best = keep_heaviest_components(heaviest[0], choose_capacity(start.g, config))
        start = start._replace(g=best)
    return start._replace(layer=layer)


def contradict(first: Result, second: Result) -> bool:
    """Whether two runs disagree about the integral of f by more than chance explains."""
    error = np.hypot(first.log_normalizer_error, second.log_normalizer_error)
    # A run that happened to reject almost nothing understates its error, by about two draws.
    error += 2 / (1 + min(first.history[-1].n_accepted, second.history[-1].n_accepted))
    return abs(first.log_normalizer - second.log_normalizer) > STANDARD_ERRORS * error


@contextmanager
def progress_bar(n: int, wanted: bool | None) -> Iterator[Callable[[int, int], None]]:
    """Give a function that shows the numbers of draws and evaluations, on a tqdm bar if wanted."""
    on_terminal = hasattr(sys.stderr, "isatty") and sys.stderr.isatty()
    watched = on_terminal or "ipykernel" in sys.modules
    bar = None
    if sys.stderr and (watched if wanted is None else wanted):
        try:
            from tqdm import tqdm

            bar = tqdm(total=n, delay=0 if wanted else BAR_DELAY)
        except ImportError:
            if wanted:
                warnings.warn("progress=True needs tqdm: pip install tqdm", stacklevel=6)

    def show(n_draws: int, n_evaluations: int) -> None:
        if bar is not None:
            bar.set_postfix_str(f"acceptance {n_draws / n_evaluations:.1%}", refresh=False)
            bar.update(min(n_draws, n) - bar.n)

    with nullcontext() if bar is None else bar:
        yield show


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
    start: Result | None = None,
    max_evaluations: float | None = None,
    progress: bool | None = None,
    config: Config = Config(),
) -> Result:
    """Make independent draws from an unnormalised log-density.

    Parameters
    ----------
    log_density : callable
        A fixed function from one point to a number, in JAX, NumPy or plain Python. It gets float64
        points, and JAX runs it in float64 unless it works only in float32. NaN, a masked value and
        a domain or overflow error from `math` all mean zero density. It is compiled if that gives
        the same values as plain calls; the result's ``calls`` says if it was, and if not, why.
    n : int
        The number of draws, at most 10**9.
    key : int, JAX key or numpy.random.SeedSequence
        The seed. By default each run is different.
    dim, low, high
        The dimension (at most 20), and the bounds as scalars or sequences. With no ``dim`` and
        scalar bounds a point is a scalar; otherwise it has shape ``(dim,)``.
    vectorized : bool
        Whether the function maps a NumPy batch of m points to shape ``(m,)``. It is not traced.
    hints : sequence of points
        Places near mass. No search can promise every mode: one that is narrow, and far from
        the origin and the other modes, may be missed with no warning unless it is hinted.
    start : Result
        Go on from an earlier run on the same density, with no new search and with new draws.
    max_evaluations : int
        The budget. By default it is 10**6 + 200 n, and a pole that cannot be covered stops a run
        early.
    progress : bool
        Whether to show a tqdm bar. By default a slow run does, on a terminal or in a notebook.
    config : Config
        The sampler's constants. Leave them alone, except for study or if a warning names one.

    Returns
    -------
    Result
        A fresh run makes at least 4,000 draws, so its ``acceptance_rate`` is low for a smaller n.

    Raises
    ------
    SamplingError
        If the run cannot succeed. Its ``result`` has the draws so far. So has a KeyboardInterrupt.

    Warns
    -----
    SamplingWarning
        If there is evidence against the draws.

    Examples
    --------
    >>> float(sample(lambda x: -x, 20_000, key=0, low=0).samples.mean().round(1))
    1.0
    """
    if not callable(log_density):
        raise TypeError("log_density must be callable. For a SciPy distribution, pass its .logpdf.")
    if not isinstance(start, Result | None):
        raise TypeError("start must be an earlier Result.")
    check_config(config)
    n = read_whole_number("n", n, 0, MOST_DRAWS)
    rng = make_generator(key)
    box, shape = read_domain(dim, low, high, MOST_AXES)
    if start:
        unstated = shape == () and np.isinf(box).all()
        same = shape == start.proposal.shape and np.array_equal(box, start.proposal.box)
        valid = (unstated or same) and hints is None
        require("start", valid, "used with the same dim and bounds as its run, and with no hints")
        box, shape = start.proposal.box, start.proposal.shape
        # The random numbers depend on the earlier run too, so that no seed can repeat its draws.
        rng = default_rng(rng.integers(2**63) ^ crc32(start.samples.data))
    beginning = start or read_hints(hints, box)

    budget, patience = BASE_BUDGET + BUDGET_PER_DRAW * n, PATIENCE
    if max_evaluations is not None:
        budget = read_whole_number("max_evaluations", max_evaluations, 1, MOST_EVALUATIONS)
        patience = budget
    f = log_density if vectorized else lambda batch: log_density(batch[0])
    style = CallStyle.VECTORIZED if vectorized else CallStyle.UNDECIDED
    target = UserFunction(f, style, shape, box, budget, patience)

    with fresh_data():
        try:
            with suppress(WronglyCompiled):
                return run_to_end(target, beginning, n, config, rng, progress)
            # No value from the compiled function can be trusted, so we start again without it.
            target.stop_compiling("its compiled version disagreed with plain calls")
            target.infinite_points.clear()
            return run_to_end(target, beginning, n, config, rng, progress)
        finally:
            target.compiled_f = None  # This frees its copies of the user's data.


def run_to_end(
    target: UserFunction,
    beginning: Result | Array,
    n: int,
    config: Config,
    rng: Generator,
    progress: bool | None,
) -> Result:
    """Start from an earlier Result or from hints, run the loop, and give any warnings."""
    latest = None  # the run and its history, which an interrupt must never see half updated
    try:
        if isinstance(beginning, Result):
            start = resume(target, beginning, n, config)
        else:
            start = start_afresh(target, beginning, config, rng)
        goal = choose_goal(n, start, config)
        history: tuple[Round[Proposal], ...] = ()
        with progress_bar(n, progress) as show_progress:
            for run in stacked_loop(target, start, n, goal, config, rng):
                history += (record_round(run, target),)
                latest = run, history
                show_progress(history[-1].n_accepted, target.n_evaluations)
    except (SamplingError, KeyboardInterrupt, MemoryError, jax.errors.JaxRuntimeError) as error:
        so_far = build_result(*latest, target, n, start) if latest else None
        error.result = so_far  # type: ignore[union-attr]  # Only our own error declares it.
        raise

    # A resumed run may be too short to see a fault, so it inherits warnings. `dict` drops repeats.
    messages = list(dict.fromkeys([*start.warnings, *final_warnings(target.box, run, start)]))
    result = build_result(run, history, target, n, start._replace(warnings=tuple(messages)))
    if run.n_draws() < goal:
        messages.append("The envelope had not settled when max_evaluations ran out. Raise it.")
    if isinstance(beginning, Result) and contradict(beginning, result):
        messages.append(
            f"log_normalizer was {beginning.log_normalizer:.4f} in the earlier run, and is now "
            f"{result.log_normalizer:.4f}. The run with the lower value missed some of the mass, "
            "so do not use its draws."
        )
    for message in messages:
        warnings.warn(message, SamplingWarning, stacklevel=4)
    return result


# ---- Opening old pickles (skip this on a first reading) ----
#
# In formats 1 and 2, a Proposal holds one g that is made of two mixtures: a wide one in warped
# coordinates, and a fitted one that is warped only if it is slanted. Both are for x after a shear.
# We turn that into a stack. The classes below exist because those pickles name them.

PickledState = dict[str, Any]  # A pickle's attributes depend on its format, so they have no type.

Cache = namedtuple("Cache", "points log_f log_importance")
Mixture = namedtuple("Mixture", "log_weights means log_scales is_warped corners")  # format 1
SlantedMixture = namedtuple("SlantedMixture", "log_weights means log_scales tilts")
Frame = namedtuple("Frame", "shear box centre scale")
Blend = namedtuple("Blend", "wide fitted")
FramedBlend = SimpleNamespace  # format 2's g, with a `frame` and a `blend`


@dataclass(eq=False)
class Sheared:
    """A proposal for x @ shear. A shear keeps volumes, so it has no Jacobian."""

    frame: Frame
    g: Density

    def log_prob(self, x: Array) -> Array:
        return self.g.log_prob(x @ self.frame.shear)

    def draw(self, size: int, rng: Generator) -> Array:
        return self.g.draw(size, rng) @ np.linalg.inv(self.frame.shear)


def read_format_1(state: PickledState) -> tuple[Frame, Blend]:
    """Format 1 has one table of components. Split it into the wide ones and the fitted ones."""
    *columns, is_warped, corners = state["mixture"]
    shear = state["shear"]
    box = Box(*np.where(shear.any(axis=0), [[-inf], [inf]], state["box"]))
    frame = Frame(np.eye(len(shear)) + shear, box, state["centre"], state["scale"])
    parts = [(*take_rows(columns, is_warped == kind), Box(*corners[:, kind])) for kind in (1, 0)]
    return frame, Blend(*parts)


@float64()
def migrate_proposal(state: PickledState) -> PickledState:
    old = state.get("_g")  # Only format 2 has it.
    frame, (wide, fitted) = (old.frame, old.blend) if old else read_format_1(state)
    wide_weight = np.exp(wide[0]).sum()
    warp = make_warp(frame.box, frame.centre, frame.scale, STRONG_WARP)
    wide = Warped(warp, jax.device_get(valid_mixture(*wide)))
    if isinstance(fitted, SlantedMixture):
        whiteners = fitted.tilts / np.exp(fitted.log_scales)[:, :, None]
        weights = np.exp(fitted.log_weights)
        fitted = Warped(warp, mixture_from_whiteners(weights, fitted.means, whiteners))
    elif not old:  # Format 1 limited μ and σ as it read them. Format 2 takes them as they are.
        fitted = jax.device_get(valid_mixture(*fitted))
    parts = (wide, wide_weight), (fitted, 1 - wide_weight)
    stack = Counter({Sheared(frame, g): mass for g, mass in parts if mass > 0})
    return {"box": Box(*state["box"]), "shape": state["shape"], "_stack": stack, "_cut": frame.box}


def migrate_start(result: Result) -> Start:
    state: PickledState = vars(result)
    x, log_f, _ = state["_cache"]
    scale = next(g.frame.scale for g in result.proposal._stack if isinstance(g, Sheared))
    wide = wide_components(result.proposal.box, x[log_f.argmax()], scale)
    messages = state.get("_doubts", ())  # Format 1 has none.
    return Start({}, wide, wide, Seen(x, log_f), messages, len(x))
