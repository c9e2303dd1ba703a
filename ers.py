"""Easy Rejection Sampling: independent draws from an unnormalised log-density.

To use it, call `sample`. To learn it, read on, with the paper open: Raff, McLean and Holt, "An Easy
Rejection Sampling Baseline via Gradient Refined Proposals", ECAI 2023.

Rejection sampling needs a proposal g that we can draw from, and a bound C with C g ≥ f everywhere.
Draw x from g and u from U(0, 1), and accept x if u ≤ f(x) / (C g(x)). What is accepted has density
f, and the share accepted is ∫f / C. The paper finds both g and C as it goes. For C it takes Ĉ, the
highest ratio f / g seen so far. For g it takes a Gaussian mixture, and moves it so as to lower Ĉ.

    Part I    The paper as published. It stands alone. The real work is in `draw_and_accept` and
              `softmax_loss`: read those, then `published_loop`, then the rest from the top.
    Part II   Our departures, each with the failure that it mends, and a second loop that uses them.
    Part III  The interface: `sample`, its result, and the care of the user's function.

Search for "Alg. 1, line" to follow the pseudo-code, for "Liberty" to see where Part I has to bend
it, and for "Departure". Where the paper's text and pseudo-code differ, we follow the text, and say
so. Densities are held as logs. Shapes count m points, K components and d axes.

    f(x), g(x)   log_f, g.log_prob(x)       Ĉ        log_bound       A ∪ R        cache
    α            log_ratio                  C̃        batch_bound     𝒳, T         box, n
    μ, w         means, log_weights         C_low    log_low         line 7's n   BATCH_SIZE
    Σ            diag(exp(log_scales)²)     C̄        an Envelope's log_bound
"""

import gc
import hashlib
import importlib
import re
import sys
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jax.scipy.special import erfinv, ndtr
from numpy.random import Generator
from scipy import optimize, spatial, special

# ==== Part I: The paper ====

Array = Any  # NumPy's or JAX's

# The paper's constants.
BATCH_SIZE = 500  # a batch has this many candidates, times ln(K + 1): so 346 if K = 1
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
STEP_POINTS = 2048  # cached points in one gradient step
REACH = 1e100  # stands in for infinity, and 1 / REACH for zero: their squares are still floats
ADABELIEF = optax.scale_by_belief(eps=1e-5)


class SamplingError(RuntimeError):
    """The run cannot succeed. If `sample` had begun to draw, `result` holds the draws so far."""

    result: Any = None


@contextmanager
def float64() -> Iterator[None]:
    """Work in float64, and let log 0 be -inf without a warning. JAX's global flag is untouched."""
    with jax.enable_x64(True), np.errstate(all="ignore"):
        try:
            if float(jax.device_put(np.pi)) != np.pi:
                raise TypeError("π was rounded")
        except Exception as error:
            cure = "To use the CPU, set JAX_PLATFORMS=cpu before importing jax"
            raise RuntimeError(f"JAX's default device has no float64. {cure}") from error
        yield


# ---- The proposal: a mixture of diagonal Gaussians, truncated to a box ----


class Box(NamedTuple):
    """The domain 𝒳. Its corners have shape (d,), and may be infinite."""

    low: Array
    high: Array

    def contains(self, x: Array) -> Array:
        return ((self.low <= x) & (x <= self.high)).all(axis=-1)


def inverse_ndtr(p: Array) -> Array:
    """Φ⁻¹(p), where Φ = `ndtr` is the standard normal CDF."""
    return 2**0.5 * erfinv(2 * p - 1)


def log_normal(z: Callable, log_scales: Array, size: int) -> Array:
    """Σ_axes (-z² / 2 - log σ - log √(2π)), shape (K, m), where z(axis) has shape (K, m)."""

    # `scan` is a loop over the axes, and `checkpoint` keeps the gradient from storing each z. Both
    # avoid a (K, m, d) array, which is several times slower.
    @jax.checkpoint
    def add_axis(total: Array, axis: Array) -> tuple[Array, None]:
        return total - z(axis) ** 2 / 2, None

    log_peaks = -(log_scales + np.log(2 * np.pi) / 2).sum(axis=1, keepdims=True)
    return jax.lax.scan(add_axis, log_peaks + jnp.zeros(size), jnp.arange(log_scales.shape[1]))[0]


class TruncatedMixture(NamedTuple):
    """g(x) = Σ_k w_k N_𝒳(x | μ_k, Σ_k), with each Σ_k diagonal."""

    log_weights: Array  # (K,)
    means: Array  # (K, d)
    log_scales: Array  # (K, d)
    box: Box

    def cdf(self, corner: Array) -> Array:
        """Φ((corner - μ) / σ): each untruncated Gaussian's mass below a corner, shape (K, d)."""
        finite = jnp.clip(corner, -REACH, REACH)  # An infinite corner would give NaN gradients.
        return ndtr(jnp.clip((finite - self.means) / jnp.exp(self.log_scales), -40, 40))

    @jax.jit
    def log_components(self, x: Array) -> Array:
        """log(w_k N_𝒳(x | μ_k, Σ_k)), shape (K, m), for points (m, d) in the box."""
        inverse_scales = jnp.exp(-self.log_scales)

        def z(axis: Array) -> Array:
            return (x.T[axis] - self.means[:, axis, None]) * inverse_scales[:, axis, None]

        # Liberty: the paper lets g go unnormalised, but only one overall factor cancels in Ĉ.
        # Each component loses a different mass to truncation, and must be divided by its own.
        log_mass = jnp.log(self.cdf(self.box.high) - self.cdf(self.box.low)).sum(axis=1)
        return (self.log_weights - log_mass)[:, None] + log_normal(z, self.log_scales, len(x))

    @jax.jit
    def log_prob(self, x: Array) -> Array:
        """log g(x), shape (m,)."""
        log_g = jax.nn.logsumexp(self.log_components(x), axis=0)
        return jnp.where(self.box.contains(x), log_g, -jnp.inf)

    @jax.jit
    def invert_cdf(self, k: Array, u: Array) -> Array:
        """Map uniforms (m, d) to components k (m,): μ + σ Φ⁻¹(Φ(low) + u (Φ(high) - Φ(low)))."""
        low, high = self.box
        table = [self.means, jnp.exp(self.log_scales), self.cdf(low), self.cdf(high)]
        mean, scale, below, up_to = jnp.stack(table)[:, k]
        z = inverse_ndtr(below + u * (up_to - below))
        return jnp.clip(mean + scale * z, low, high)

    def draw(self, size: int, rng: Generator) -> Array:
        """Draw points (size, d). Each picks its own component, so their order is random too."""
        k = rng.choice(len(self.means), size, p=np.exp(self.log_weights))
        return np.asarray(self.invert_cdf(k, rng.random((size, len(self.box.low)))))

    @jax.jit
    def moved(self, step: Self, relative: bool) -> Self:
        """Add a step to log w, μ and log σ. Part II makes μ's step `relative`: in units of σ."""
        # Liberty: the paper steps in w and Σ. Steps in their logs keep them positive.
        unit = jnp.where(relative, jnp.exp(self.log_scales), 1)
        return self._replace(
            log_weights=jax.nn.log_softmax(self.log_weights + step.log_weights),
            means=self.means + unit * step.means,
            log_scales=self.log_scales + step.log_scales,
        ).near_box()

    def near_box(self) -> Self:
        """Liberty: hold μ and σ where rounding cannot make a component's mass in the box zero."""
        low, high = self.box
        finest = 1e-15 * abs(self.means) + 1 / REACH
        scales = jnp.clip(jnp.exp(self.log_scales), finest, 10 * (high - low))
        means = jnp.clip(self.means, low - 5 * scales, high + 5 * scales)
        return self._replace(means=means, log_scales=jnp.log(scales))


def equal_mixture(means: Array, scales: Array, box: Box) -> TruncatedMixture:
    """A mixture with weights 1 / K, from means (K, d) and scales that broadcast to them."""
    log_weights = np.full(len(means), -np.log(len(means)))
    return TruncatedMixture(log_weights, means, np.log(scales) + np.zeros_like(means), box)


# ---- Algorithm 2: the first proposal ----


class CountedDensity:
    """log f, with a count of the points at which it was evaluated: that is the paper's cost."""

    def __init__(self, log_density: Callable, box: Box):
        self.box = box
        self.count = 0
        self.at_points = jax.jit(jax.vmap(log_density))
        self.with_gradient = jax.jit(jax.value_and_grad(log_density))

    def __call__(self, x: Array) -> Array:
        """From points (m, d) to log f (m,). `fmax` turns NaN into zero density."""
        self.count += len(x)
        log_f = np.asarray(self.at_points(x))
        if log_f.ndim != 1:
            raise ValueError(f"log_density must return one number, not shape {log_f.shape[1:]}")
        return np.fmax(log_f, -np.inf)

    def seek(self, x: Array, level: float | None = None) -> Array:
        """From x, follow the gradient to a maximum of log f, or to where log f equals `level`."""

        def loss_and_gradient(x: Array) -> tuple[Array, Array]:
            self.count += 1
            log_f, gradient = jax.device_get(self.with_gradient(x))
            if level is None:
                return -log_f, -gradient
            return (log_f - level) ** 2, 2 * (log_f - level) * gradient

        # Liberty: L-BFGS-B on log f stands in for FISTA, as it needs no step size.
        bounds = optimize.Bounds(*self.box)
        return optimize.minimize(loss_and_gradient, x, jac=True, bounds=bounds).x


def covering_mixture(box: Box) -> TruncatedMixture:
    """Alg. 2, lines 4-7: one Gaussian covers a compact box. We read Range / 3 as its σ."""
    centre = (box.low + box.high) / 2
    return equal_mixture(centre[None], (box.high - box.low) / 3, box)


def around(centre: Array, size: int, box: Box, rng: Generator) -> Array:
    """Points (size, d) from a unit Gaussian at the centre, truncated to the box."""
    return equal_mixture(centre[None], 1, box).draw(size, rng)


def initialize(target: CountedDensity, rng: Generator) -> TruncatedMixture:
    """Alg. 2, line 1: a first g, which aims to be wider than f."""
    box = target.box
    dim = len(box.low)
    # Alg. 2, line 2: start at the origin, or as near to it as the box allows.
    x = origin = np.clip(np.zeros(dim), *box)

    # Alg. 2, line 3.
    if np.isfinite(box).all():
        return covering_mixture(box)

    # Alg. 2, lines 8-9: look for a point where f > 0. Liberty: in the box, and not for ever.
    while target(x[None])[0] == -np.inf:
        if target.count > 10_000:
            raise SamplingError("found no positive density near the origin")
        x = around(origin, 1, box, rng)[0]

    # Alg. 2, lines 10-12: d + 3 points around x, and x itself.
    starts = [*around(x, dim + 3, box, rng), x]
    # Alg. 2, line 13: climb from each.
    modes = np.array([target.seek(start) for start in starts])

    # Alg. 2, line 14: did all the climbs end in one place? Σ is diagonal, so variances will do.
    if modes.var(axis=0).max() < EPSILON:
        return one_mode_mixture(target, modes, rng)
    return many_mode_mixture(modes, box)


def one_mode_mixture(target: CountedDensity, modes: Array, rng: Generator) -> TruncatedMixture:
    """One Gaussian, where all the climbs ended. It reaches to where f has become small."""
    # Alg. 2, line 15.
    mean = modes.mean(axis=0)
    # Alg. 2, lines 16-18, as the paper's text has them: move 2d + 10 points to where log f is 5
    # below its peak. Liberty: they start around the mode, not around x.
    level = target(mean[None])[0] - SPREAD_DROP
    starts = around(mean, 2 * len(mean) + 10, target.box, rng)
    spread = np.array([target.seek(start, level) for start in starts])
    # Alg. 2, lines 19-21. Liberty: the variance is about the mode. Beside a bound the points all
    # end on one spot, so their variance about their own mean is 0.
    variances = ((spread - mean) ** 2).mean(axis=0)
    return equal_mixture(mean[None], np.sqrt(variances), target.box)


def many_mode_mixture(modes: Array, box: Box) -> TruncatedMixture:
    """A Gaussian for each of the places where the climbs ended."""
    # Alg. 2, lines 22-23: keep one climb for each mode.
    distances = spatial.distance.cdist(modes, modes)
    means = modes[k_farthest(distances)]
    # Alg. 2, lines 24-26: one variance for all, and equal weights.
    variance = distances.max() / len(means)
    return equal_mixture(means, np.sqrt(variance), box)


def k_farthest(distances: Array) -> list[int]:
    """From the farthest pair on, choose the point farthest from those chosen, until that is < ε."""
    chosen = [distances.max(axis=1).argmax()]
    while True:
        gaps = distances[chosen].min(axis=0)
        if gaps.max() < EPSILON or np.isnan(gaps).any():
            return chosen
        chosen.append(gaps.argmax())


# ---- Fitting a mixture: k-means++ and weighted EM ----


def kmeans_plus_plus(x: Array, weights: Array, count: int, rng: Generator) -> Array:
    """Give each point to the nearest of `count` seeds, as responsibilities (K, m) of 0 or 1.

    A seed is picked with odds of its weight times its squared distance from the earlier seeds.
    """
    squares = np.empty((count, len(x)))
    nearest = np.full(len(x), REACH)
    for k in range(count):
        odds = weights * nearest + 1 / REACH
        seed = x[rng.choice(len(x), p=odds / odds.sum())]
        squares[k] = ((x - seed) ** 2).sum(axis=1)
        nearest = np.minimum(nearest, squares[k])
    return squares.argmin(axis=0) == np.arange(count)[:, None]


class Moments(NamedTuple):
    """The weighted points that belong to each component, summed up."""

    totals: Array  # (K,)
    means: Array  # (K, d)
    covariances: Array  # (K, d, d); only Part II uses more than the diagonal


@jax.jit
def e_step(g: Any, x: Array) -> Array:
    """The responsibilities r_ki = w_k N_𝒳(x_i | μ_k, Σ_k) / g(x_i), shape (K, m)."""
    return jax.nn.softmax(g.log_components(x), axis=0)


def m_step(x: Array, weights: Array, responsibilities: Array) -> Moments:
    """The total, mean and covariance of the points, when component k weighs x_i by weight_i r_ki.

    Liberty: this is the M-step for Gaussians that are not truncated. Algorithm 3 makes up for it.
    """
    mass = np.asarray(responsibilities) * weights + 1 / REACH
    totals = mass.sum(axis=1)
    shares = mass / totals[:, None]
    means = shares @ x
    offsets = x.T.copy() - means[:, :, None]  # (K, d, m)
    covariances = (shares[:, None] * offsets) @ offsets.mT
    return Moments(totals, means, covariances)


def diagonal_mixture(moments: Moments, box: Box) -> TruncatedMixture:
    """The mixture with these weights, means and variances."""
    log_weights = np.log(moments.totals / moments.totals.sum())
    variances = moments.covariances.diagonal(axis1=1, axis2=2)
    return TruncatedMixture(log_weights, moments.means, np.log(variances) / 2, box)


def em(x: Array, weights: Array, seeded: Array, unit: Array, mixture_from: Callable) -> Any:
    """Alternate M- and E-steps from `seeded` responsibilities, and return the last mixture."""
    # Liberty: without a least σ, here a thousandth of `unit`, a component can shrink onto a point.
    least = np.diag(unit / 1000) ** 2
    responsibilities = seeded
    for _ in range(EM_STEPS):
        moments = m_step(x, weights, responsibilities)
        g = mixture_from(moments._replace(covariances=moments.covariances + least))
        responsibilities = e_step(g, x)
    return g


def fit_mixture(cache: "Batch", count: int, box: Box, rng: Generator) -> TruncatedMixture:
    """Fit `count` components to A ∪ R, with weights 10 f on A and f on R."""
    x = cache.points
    weights = special.softmax(cache.log_f) * np.where(cache.accepted, ACCEPTED_WEIGHT, 1)
    seeded = kmeans_plus_plus(x, weights, count, rng)
    return em(x, weights, seeded, x.std(axis=0), lambda moments: diagonal_mixture(moments, box))


# ---- Algorithm 3: refinement ----


class Envelope(NamedTuple):
    """A proposal with its highest ratio on the cache: C̄ g lies above f at every point seen."""

    g: Any
    log_bound: float


def highest(log_ratio: Array) -> float:
    """The maximum. NaN comes only from a broken g, so `fmin` turns it into infinity."""
    return float(np.fmin(np.max(log_ratio, initial=-REACH), np.inf))


def envelope(g: Any, cache: Any) -> Envelope:
    """Alg. 1, line 20: C̄ = max f / g over A ∪ R. It costs no evaluation, as f is cached."""
    return Envelope(g, highest(cache.log_f - np.asarray(g.log_prob(cache.points))))


def lowest(envelopes: list[Envelope]) -> Envelope:
    return min(envelopes, key=lambda each: each.log_bound)


def softmax_loss(g: Any, x: Array, log_f: Array, sharpness: float) -> Array:
    """Alg. 3, line 1: ℓ = ⟨softmax(β α), α⟩, a smooth maximum of α. In the paper β = 1.

    The true maximum would pass a gradient through one point only, and move one component.
    """
    # Alg. 3, line 2. As the paper's text says, the points are from both A and R.
    log_ratio = log_f - g.log_prob(x)
    # Alg. 3, line 3.
    return jax.nn.softmax(sharpness * log_ratio) @ log_ratio


def fresh_optimizer(g: Any) -> optax.OptState:
    """AdaBelief's memory of the gradients, before the first."""
    return ADABELIEF.init(np.zeros(sum(map(np.size, jax.tree.leaves(g)))))


@jax.jit
def descend(
    g: Any, memory: Any, minibatches: tuple, rate: float, sharpness: float, relative: bool
) -> tuple[Any, Any]:
    """Alg. 3, line 5, many times. Return the new g, and AdaBelief's memory.

    `minibatches` is the points (steps, m, d) and their log f (steps, m): one row for each step.
    """
    # We descend on `shift`, one vector that says how far each parameter of g has moved, so that
    # `moved` can set its units and keep g valid. It has entries for the box too, which go unused.
    parameters, unflatten = ravel_pytree(g)

    def loss(shift: Array, x: Array, log_f: Array) -> Array:
        return softmax_loss(g.moved(unflatten(shift), relative), x, log_f, sharpness)

    def take_step(carry: tuple, minibatch: tuple) -> tuple[tuple, None]:
        shift, memory = carry
        gradient = jax.grad(loss)(shift, *minibatch)
        direction, memory = ADABELIEF.update(gradient, memory)
        return (shift - rate * direction, memory), None

    # `scan` is a compiled for-loop: it calls `take_step` on each minibatch in turn.
    (shift, memory), _ = jax.lax.scan(take_step, (jnp.zeros_like(parameters), memory), minibatches)
    return g.moved(unflatten(shift), relative), memory


def refine(
    original: TruncatedMixture, cache: "Batch", log_bound: float, rng: Generator
) -> Envelope:
    """Algorithm 3: move g so as to lower its highest ratio on the cache."""
    g = original
    memory = fresh_optimizer(g)
    stride = CHECKPOINTS[0]
    checked = []
    # Alg. 3, line 4.
    for steps_taken in range(stride, CHECKPOINTS[-1] + 1, stride):
        # Liberty: a step sees a random part of the cache, so that its cost does not grow.
        rows = rng.integers(len(cache.points), size=(stride, STEP_POINTS))
        minibatches = cache.points[rows], cache.log_f[rows]
        g, memory = descend(g, memory, minibatches, LEARNING_RATE, sharpness=1, relative=False)
        if steps_taken in CHECKPOINTS:
            checked.append(envelope(g, cache))
    # Alg. 3, lines 6-7. As the paper's text says, we return the best checkpoint, not the first.
    best = lowest(checked)
    if best.log_bound <= log_bound:
        return best
    # Alg. 3, line 8.
    return envelope(original, cache)


# ---- Algorithm 1: the loop ----


class State(NamedTuple):
    """What Algorithm 1 carries from one round to the next, besides A and R."""

    g: Any
    # Alg. 1, lines 4-5.
    log_bound: float = -np.inf
    log_low: float = np.inf
    refine_due: bool = False


class Batch(NamedTuple):
    """Candidates and their fate. A is those that were accepted, and R is the others."""

    points: Array  # (m, d)
    log_f: Array  # (m,), as are the rest
    log_ratio: Array
    log_u: Array
    accepted: Array


class Round(NamedTuple):
    """The record of one round: the g that it drew from, its Ĉ, and the counts so far."""

    proposal: Any
    log_bound: float
    n_accepted: int
    n_evaluations: int


def draw_and_accept(
    state: State, target: Callable, size: int, rng: Generator
) -> tuple[State, Batch]:
    """One round of rejection sampling, under a Ĉ that has seen the whole batch."""
    # Alg. 1, line 7: draw the candidates.
    x = state.g.draw(size, rng)
    log_f = target(x)
    log_ratio = log_f - np.asarray(state.g.log_prob(x))
    # Alg. 1, line 8: the batch supremum C̃.
    batch_bound = float(log_ratio.max())
    # Alg. 1, line 9: a harder batch than usual has points that refinement can learn from.
    refine_due = batch_bound > state.log_bound or batch_bound > state.log_low
    # Alg. 1, line 10: the empirical supremum Ĉ.
    log_bound = max(state.log_bound, batch_bound)
    # Alg. 1, line 11: C_low is the lowest C̃ of late. It creeps up, and so forgets.
    log_low = min(state.log_low + np.log(LOW_INFLATION), batch_bound)
    # Alg. 1, line 12.
    log_u = np.log(rng.random(size))
    # Alg. 1, line 13: accept where u ≤ f / (Ĉ g).
    accepted = log_u <= log_ratio - log_bound
    state = State(state.g, log_bound, log_low, refine_due)
    return state, Batch(x, log_f, log_ratio, log_u, accepted)


def refit_due(n_accepted: int, at_last_fit: int, count: int) -> bool:
    """Alg. 1, line 15, as the paper's text has it: A has grown by half, or log |A| > 2 K."""
    return n_accepted > REFIT_GROWTH * at_last_fit or np.log(n_accepted) > 2 * count


def affordable(n_points: float, dim: int) -> float:
    """n / 15 d: the most components that this many points can pin down."""
    return n_points / (POINTS_PER_AXIS * dim)


def component_count(n_accepted: float, dim: int) -> int:
    """Alg. 1, line 16: K' = min(log₂ |A|, |A| / 15 d). Liberty: it is at least one."""
    return int(max(1, min(np.log2(n_accepted), affordable(n_accepted, dim))))


def keep_or_revert(state: State, refined: list[Envelope]) -> State:
    """Take the best of the refined proposals, unless it is worse than the g that we have."""
    best = lowest(refined)
    # Alg. 1, lines 21-22: keep it. This is the only place where Ĉ can fall.
    if best.log_bound <= state.log_bound:
        state = state._replace(g=best.g, log_bound=best.log_bound)
    # Alg. 1, lines 14 and 23-24: otherwise revert. That takes no code, as state.g was not changed.
    # Alg. 1, line 25.
    return state._replace(refine_due=False)


def rows_of(record: Any, rows: Array) -> Any:
    """The same rows of each array in a record."""
    return jax.tree.map(lambda column: column[rows], record)


def joined(records: list) -> Any:
    """One record with the rows of all."""
    return jax.tree.map(lambda *columns: np.concatenate(columns), *records)


class PublishedResult(NamedTuple):
    """What `sample_as_published` returns."""

    samples: np.ndarray  # (n, d)
    n_evaluations: int  # of f, those of Algorithm 2 included
    acceptance_rate: float  # n / n_evaluations
    history: tuple[Round, ...]


def sample_as_published(
    log_density: Callable, n: int, *, low: Array, high: Array, key: int = 0
) -> PublishedResult:
    """Make `n` draws by Algorithm 1, as the paper has it.

    This is for study: it can lose a mode or a heavy tail with no warning. For work, use `sample`.

    Parameters
    ----------
    log_density : callable
        A differentiable JAX function from one point, of shape ``(d,)``, to log f.
    low, high : sequences of length d
        The bounds, which may be infinite.
    key : int
        The seed.

    Examples
    --------
    >>> run = sample_as_published(lambda x: -x[0], 1000, low=[0], high=[np.inf])
    >>> run.samples.shape
    (1000, 1)
    """
    box = Box(np.asarray(low, float), np.asarray(high, float))
    if box.low.ndim != 1 or box.low.shape != box.high.shape or not (box.low < box.high).all():
        raise ValueError("low and high must be sequences of one length, with low below high")
    if not (n >= 1 and n % 1 == 0):
        raise ValueError(f"n must be a whole number, at least 1, not {n!r}")
    with float64():
        # The lambda is ours, so JAX drops what it compiled when we return.
        target = CountedDensity(lambda x: jnp.squeeze(log_density(x)), box)
        return published_loop(target, int(n), np.random.default_rng(key))


def published_loop(target: CountedDensity, n: int, rng: Generator) -> PublishedResult:
    """Algorithm 1."""
    # Alg. 1, line 1.
    state = State(initialize(target, rng))
    # Alg. 1, lines 2-3: the batches hold both A and R.
    batches, history = [], []
    n_accepted = at_last_fit = 0

    # Alg. 1, line 6.
    while n_accepted < n:
        n_components, dim = state.g.means.shape
        # Liberty: the last batch is only (draws missing) × (evaluations per draw so far).
        needed = np.inf
        if n_accepted > 0:
            needed = (n - n_accepted) * target.count / n_accepted + 1
        size = int(min(BATCH_SIZE * np.log(n_components + 1), needed))
        # Alg. 1, lines 7-13.
        state, batch = draw_and_accept(state, target, size, rng)
        # Liberty: drop points where f = 0. They say nothing of the ratio, and make the loss NaN.
        batches.append(rows_of(batch, batch.log_f > -np.inf))
        cache = joined(batches)
        n_accepted = int(cache.accepted.sum())
        history.append(Round(state.g, state.log_bound, n_accepted, target.count))
        # Liberty: give up, where the paper would loop for ever.
        if not state.log_bound < REACH or target.count > 1000 * (n_accepted + 20):
            raise SamplingError("almost nothing is accepted. Has the density a finite integral?")

        starts = [state.g]
        # Alg. 1, line 15.
        if refit_due(n_accepted, at_last_fit, n_components):
            # Alg. 1, line 16.
            starts.append(fit_mixture(cache, component_count(n_accepted, dim), target.box, rng))
            at_last_fit = n_accepted
            # Alg. 1, line 17.
            state = state._replace(refine_due=True)
        # Alg. 1, line 18. Liberty: not if there is nothing to refine on, or nothing left to draw.
        if state.refine_due and 0 < n_accepted < n:
            # Alg. 1, lines 19-20: refine both the old mixture and the new.
            refined = [refine(g, cache, state.log_bound, rng) for g in starts]
            # Alg. 1, lines 21-25.
            state = keep_or_revert(state, refined)

    samples = cache.points[cache.accepted][:n]
    return PublishedResult(samples, target.count, n / target.count, tuple(history))


# ==== Part II: Beyond the paper ====
#
# Each departure opens with the failure that it mends. They come in five groups: the proposal, the
# cache, the search, the fitting and the rounds. To see where they enter, first read
# `improved_loop`, at the end of this part, beside `published_loop`. docs/benchmarks.md measures
# what each one buys.
#
# Some words of our own, each explained where it is built:
#
#     warp     a change of variables that removes the bounds and shortens the tails
#     plain    of coordinates: sheared perhaps, but not warped. A plain mixture is the paper's kind
#     slanted  of a mixture: with full covariances, in warped coordinates
#     frame    the two systems of coordinates that a g uses
#     blend    a few fixed, wide Gaussians plus the mixture that we fit
#     slots    room for components, used or not
#     hint     a point that the user says is near some mass
#     height   what the search climbs: log f, adjusted near the bounds
#     scout    a point at which the search evaluates f; a wave is many at once
#     lead     a scout that is higher than its neighbours; a find is a new mode that matters
#     weighty  of a mode: not negligible beside the heaviest
#     pole     a point where f is infinite, though it has an integral; a rung is one of its widths
#     probe    a point at which we evaluate f only to test Ĉ
#     waste    1 - ∫f / Ĉ, the share of candidates that are rejected
#     misfit   log(Ĉ / ∫f), just after a refinement
#     rise     the growth of log Ĉ since then. If it is large we are surprised; if over 1, shaken


@dataclass(frozen=True)
class Config:
    """The main constants of `sample`, each after the number of its departure. None needs tuning."""

    # 19: the least batch is this times log(K + 1).
    batch_size: int = 200
    # 20: refit when the evaluations have grown by this factor.
    refit_growth: float = 4.0
    # 18: revoke the draws that a risen bound would have rejected.
    decide_again: bool = True
    # 21: make this many draws even for a small n.
    min_draws: int = 4000
    # 20: ignore a change in log Ĉ, or a saving of evaluations for each draw, that is below this.
    min_gain: float = 0.008
    # 20: refine again when the evaluations have grown by a factor: the first of these if the last
    # refinement gained something, and otherwise the second.
    pauses: tuple[float, float] = (1.5, 3.0)
    # 1: the weight of the wide components together. 0 also forgoes departure 2.
    wide_weight: float = 0.003
    # 3: shear an axis whose correlation is above this. A bounded axis needs three times as much.
    shear_above: float = 0.3
    # 17: test a refined g at this many points for each wasted evaluation, up to MOST_WASTED.
    probes: float = 0.15
    # 13: add components where the ratio is highest.
    grow: bool = True
    # 4: the fewest slots and the most. In two dimensions or more, the fewest is doubled.
    slots: tuple[int, int] = (16, 256)
    # 9: the search starts with d² times this many points, or twice that if any axis is compact.
    scouts: int = 50
    # 9 and 10: the most waves of scouts. 0 also skips the search of a compact box.
    waves: int = 12
    # 7: measure a mode's width where its height has fallen by this.
    spread_drop: float = 1.0
    # 15: the rate at the start of a refinement, and at its end.
    learning_rate: tuple[float, float] = (0.04, 0.002)
    # 14: β starts at the first of these, and ends at the second divided by d.
    sharpness: tuple[float, float] = (1.0, 400.0)
    # 15: step each mean in units of its own σ.
    relative_steps: bool = True
    # 15: the number of checkpoints, the steps to each, and the points in one step.
    steps: tuple[int, int, int] = (8, 50, 1024)


# Part II's loop, set as near to the paper as its fields allow. `min_draws` stays on, and so do the
# departures that have no field. For the paper itself, see `sample_as_published`.
PAPER = Config(
    batch_size=BATCH_SIZE,
    refit_growth=REFIT_GROWTH,
    decide_again=False,
    min_gain=0,
    pauses=(REFIT_GROWTH, REFIT_GROWTH),
    wide_weight=0,
    shear_above=np.inf,
    probes=0,
    grow=False,
    scouts=20,
    waves=0,
    spread_drop=SPREAD_DROP,
    learning_rate=(LEARNING_RATE, LEARNING_RATE),
    sharpness=(1, 1),
    relative_steps=False,
    steps=(8, 100, 1024),
)


class Target(Protocol):
    """What this part needs of the user's function. Part III provides it."""

    box: Box
    count: int  # evaluations so far
    budget: int  # the most that there may be: a call that would pass it raises an error
    patience: int  # after this many, a run that is getting nowhere may stop
    infinite: list[Array]  # points where the function gave +inf

    def __call__(self, points: Array) -> Array:
        """From points (m, d) to log f (m,), finite or -inf. Points outside the box cost nothing."""


# ---- The proposal ----
#
# Departure 1: wide components, in warped coordinates.
# No Gaussian lies above a heavy tail, or a pole at a bound, so there f / g has no bound at all.
# Warp each axis by a logarithm, and both become tails that fall exponentially. Three very wide
# Gaussians in the warped coordinates cover those, and keep a small weight that refinement cannot
# take away.

WIDE_SCALES = np.array([2.0, 8.0, 40.0])
NEAR = 100  # a bound within this many widths of the main mode shapes the warp


def interior(box: Box) -> Box:
    """The part of a box in which we evaluate f: finite, and off the bounds."""
    low = np.nextafter(box.low, box.high) + 1 / REACH
    high = np.nextafter(box.high, box.low) - 1 / REACH
    return Box(np.maximum(low, -REACH), np.minimum(high, REACH))


class Warp(NamedTuple):
    """A map x → y for one axis: logit between two bounds, log beside one, and otherwise asinh."""

    low: float  # infinite unless it is near, as is `high`
    high: float
    centre: float
    scale: float

    def forward(self, x: Array) -> tuple[Array, Array]:
        """y, and the slope dy/dx."""
        if self.low == -np.inf and self.high == np.inf:
            offset = x - self.centre
            return np.arcsinh(offset / self.scale), 1 / np.sqrt(offset**2 + self.scale**2)
        above = x - self.low if self.low > -np.inf else 1
        below = self.high - x if self.high < np.inf else 1
        return np.log(above / below), 1 / (x - self.low) + 1 / (self.high - x)

    def backward(self, y: Array) -> Array:
        """x."""
        if self.low > -np.inf and self.high < np.inf:
            # Measured from the nearer bound, x keeps its digits.
            gap = (self.high - self.low) * special.expit(-abs(y))
            return np.where(y < 0, self.low + gap, self.high - gap)
        if self.low > -np.inf:
            return self.low + np.exp(y)
        if self.high < np.inf:
            return self.high - np.exp(-y)
        return self.centre + self.scale * np.sinh(y)


class Located(NamedTuple):
    """Points, in both coordinates of a Frame."""

    plain: Array  # (m, d): x itself, unless the frame has a shear
    warped: Array  # (m, d)
    log_slope: Array  # (m,): add it to a log-density in warped coordinates to get one in x


class Frame(NamedTuple):
    """A proposal's two systems of coordinates: plain = x @ shear, and warped = Warp(plain)."""

    shear: Array  # (d, d): the identity, unless departure 3 finds a straight ridge
    box: Box  # in plain coordinates, as are the next two
    centre: Array  # (d,): where the mass is
    scale: Array  # (d,): how wide it is

    def warps(self) -> list[Warp]:
        near = abs(np.array(self.box) - self.centre) < NEAR * self.scale
        low, high = np.where(near, self.box, [[-np.inf], [np.inf]])
        return list(map(Warp, low, high, self.centre, self.scale))

    def warp(self, plain: Array) -> Located:
        plain = plain.clip(*interior(self.box))
        warped, slopes = zip(*map(Warp.forward, self.warps(), plain.T))
        return Located(plain, np.stack(warped, axis=1), np.log(slopes).sum(axis=0))

    def unwarp(self, warped: Array) -> Array:
        return np.stack(list(map(Warp.backward, self.warps(), warped.T)), axis=1)

    def locate(self, x: Array) -> Located:
        return self.warp(x.dot(self.shear))


def wide_mixture(frame: Frame, weight: float) -> TruncatedMixture:
    """The wide components, in warped coordinates. Their weights sum to `weight`, not to 1."""
    centre, low, high = frame.warp(np.array([frame.centre, *frame.box])).warped
    means = np.tile(centre, (len(WIDE_SCALES), 1))
    wide = equal_mixture(means, WIDE_SCALES[:, None], Box(low, high))
    return wide._replace(log_weights=wide.log_weights + np.log(weight))


# Departure 2: full covariances, in warped coordinates.
# Diagonal Gaussians follow a bent ridge as a staircase follows a ramp. The paper gave up full
# covariances because they are hard to truncate, but the warp takes near bounds to infinity, and
# the little that falls beyond a far one is rejected without an evaluation. So the fitted mixture is
# of one of two kinds: the paper's, in plain coordinates, or this one.


class SlantedMixture(NamedTuple):
    """A Gaussian mixture with full covariances. It can stand in a Blend for a TruncatedMixture.

    In component k, z = tilt_k (y - μ_k) / σ_k is standard normal. The tilt is lower triangular with
    a unit diagonal: it takes from each axis what the earlier axes predict of it.
    """

    log_weights: Array  # (K,)
    means: Array  # (K, d)
    log_scales: Array  # (K, d)
    tilts: Array  # (K, d, d)

    def roots(self) -> Array:
        """The matrices L_k for which y = μ_k + L_k z, shape (K, d, d)."""
        return jnp.linalg.inv(self.tilts) * jnp.exp(self.log_scales)[:, None]

    def log_components(self, y: Array) -> Array:
        """log(w_k N(y | μ_k, L_k L_kᵀ)), shape (K, m)."""
        whiten = self.tilts / jnp.exp(self.log_scales)[:, :, None]
        whitened_means = whiten @ self.means[:, :, None]

        def z(axis: Array) -> Array:
            return whiten[:, axis] @ y.T - whitened_means[:, axis]

        return self.log_weights[:, None] + log_normal(z, self.log_scales, len(y))

    @jax.jit
    def invert_cdf(self, k: Array, u: Array) -> Array:
        """Map uniforms (m, d) to components k (m,): μ + L Φ⁻¹(u)."""
        return self.means[k] + jnp.einsum("mij,mj->mi", self.roots()[k], inverse_ndtr(u))

    def moved(self, step: Self, relative: bool) -> Self:
        """Add a step to each parameter. If `relative`, the mean moves by L step.

        The tilt changes so that z becomes z + tril(step) z.
        """
        scales = jnp.exp(self.log_scales)
        unit = jnp.where(relative, self.roots(), np.eye(scales.shape[1]))
        turn = jnp.tril(step.tilts, -1) * scales[:, :, None] / scales[:, None]
        return self._replace(
            log_weights=jax.nn.log_softmax(self.log_weights + step.log_weights),
            means=self.means + jnp.einsum("kij,kj->ki", unit, step.means),
            log_scales=self.log_scales + step.log_scales,
            tilts=self.tilts + turn @ self.tilts,
        )


def slanted_mixture(moments: Moments) -> SlantedMixture:
    """The mixture with these weights, means and covariances."""
    dim = moments.means.shape[1]
    roots = np.linalg.cholesky(moments.covariances * (1 + 1e-12 * np.eye(dim)))
    scales = roots.diagonal(axis1=1, axis2=2)
    log_weights = np.log(moments.totals / moments.totals.sum())
    tilts = scales[:, :, None] * np.linalg.inv(roots)
    return SlantedMixture(log_weights, moments.means, np.log(scales), tilts)


class Blend(NamedTuple):
    """g = the wide mixture, plus the fitted one at the weight that is left. Only that one moves."""

    wide: TruncatedMixture
    fitted: Any  # a TruncatedMixture or a SlantedMixture

    @property
    def slanted(self) -> bool:
        return isinstance(self.fitted, SlantedMixture)

    @jax.jit
    def log_prob(self, x: Located) -> Array:
        """log g(x), shape (m,)."""
        wide = self.wide.log_components(x.warped) + x.log_slope
        if self.slanted:
            fitted = self.fitted.log_components(x.warped) + x.log_slope
        else:
            fitted = self.fitted.log_components(x.plain)
        left = 1 - jnp.exp(self.wide.log_weights).sum()
        return jax.nn.logsumexp(jnp.concatenate([wide, fitted + jnp.log(left)]), axis=0)

    def moved(self, step: Self, relative: bool) -> Self:
        return self._replace(fitted=self.fitted.moved(step.fitted, relative))


# Departure 3: a shear.
# A straight, oblique ridge, such as any regression has, needs many diagonal Gaussians, and the warp
# bends it. One Gaussian will do once we take from each axis what the earlier axes predict of it.
# That keeps volumes. A sheared axis is not truncated: what falls outside the box is rejected free.


def shear_for(root: Array, bounded: Array, limits: Array) -> Array:
    """The shear that removes from the covariance rootᵀ root each correlation over its limit."""
    shear = np.eye(len(root))
    # The axis that comes first is never sheared, so the bounded ones come first.
    order = np.argsort(~bounded, kind="stable")
    for i, axis in enumerate(order):
        earlier = order[:i]
        slopes = np.linalg.lstsq(root[:, earlier], root[:, axis])[0]
        correlation = np.linalg.norm(root[:, earlier] @ slopes) / np.linalg.norm(root[:, axis])
        if correlation > limits[axis]:
            shear[earlier, axis] = -slopes
    return shear


# Departure 4: fixed shapes.
# JAX compiles a function again for each new shape, and that is most of Part I's time. So a mixture
# is padded to a power of two of components, its slots, and points go through in chunks of one size.

CHUNK = 4096  # points in a chunk


def components(mixture: Any, rows: Array) -> Any:
    """A mixture of just these components, with their weights as they were."""
    names = set(mixture._fields) - {"box"}
    return mixture._replace(**{name: getattr(mixture, name)[rows] for name in names})


def padded(mixture: Any, config: Config) -> Any:
    """The same mixture, with components of weight zero in its empty slots."""
    count, dim = mixture.means.shape
    slots = np.arange(max(config.slots[0] * min(dim, 2), 2 ** (count - 1).bit_length()))
    full = components(mixture, slots % count)
    return full._replace(log_weights=np.where(slots < count, full.log_weights, -np.inf))


def in_chunks(kernel: Callable, mixture: Any, *arrays: Any) -> Array:
    """kernel(mixture, *arrays), a chunk of rows at a time. The last is filled up with repeats."""
    size = len(jax.tree.leaves(arrays)[0])
    if size == 0:
        return np.empty(0)
    *starts, last = range(0, size, CHUNK)
    chunks = [*(slice(start, start + CHUNK) for start in starts), (last + np.arange(CHUNK)) % size]
    mixture = jax.device_put(mixture)
    return np.concatenate([kernel(mixture, *rows_of(arrays, rows)) for rows in chunks])[:size]


def draw_from(mixture: Any, size: int, rng: Generator) -> Array:
    """As `TruncatedMixture.draw`, in chunks, for either kind."""
    k = rng.choice(len(mixture.means), size, p=special.softmax(mixture.log_weights))
    u = rng.random((size, mixture.means.shape[1]))
    return in_chunks(type(mixture).invert_cdf, mixture, k, u).reshape(u.shape)


@dataclass(frozen=True, eq=False)
class FramedBlend:
    """The g of this part: a Blend in its Frame, with the two methods that Algorithm 1 calls."""

    frame: Frame
    blend: Blend

    def fitted(self) -> Any:
        """The fitted mixture, without its empty slots."""
        return components(self.blend.fitted, self.blend.fitted.log_weights > -np.inf)

    def n_used(self) -> int:
        return len(self.fitted().means)

    def n_slots(self) -> int:
        return len(self.blend.fitted.means)

    def log_prob(self, x: Array) -> Array:
        return in_chunks(Blend.log_prob, self.blend, self.frame.locate(x))

    def draw(self, size: int, rng: Generator) -> Array:
        wide, fitted = self.blend
        plain = draw_from(fitted, size, rng)
        if self.blend.slanted:
            plain = self.frame.unwarp(plain)
        from_wide = np.flatnonzero(rng.random(size) < np.exp(wide.log_weights).sum())
        if len(from_wide):
            plain[from_wide] = self.frame.unwarp(draw_from(wide, len(from_wide), rng))
        return plain.clip(-2 * REACH, 2 * REACH).dot(np.linalg.inv(self.frame.shear))


def proposal_from(frame: Frame, fitted: Any, config: Config) -> FramedBlend:
    """Normalise and pad a fitted mixture, and add the wide one."""
    fitted = fitted._replace(log_weights=special.log_softmax(fitted.log_weights))
    wide = wide_mixture(frame, config.wide_weight)
    return FramedBlend(frame, Blend(wide, padded(fitted, config)))


# ---- The cache ----
#
# Departure 5: a cache of bounded size.
# The paper refines on all of A ∪ R, so each round is slower than the last. Of a large batch we
# cache only the first points, and those that beat the last refinement's bound. We thin a full
# cache.

CACHED_PER_SLOT = 512  # from one batch
CACHE_SIZE = 2**14  # besides one batch's worth


class Cache(NamedTuple):
    """The part of A ∪ R that we keep, and other points at which f was evaluated."""

    points: Array  # (m, d), all with f > 0
    log_f: Array  # (m,)
    log_importance: Array  # (m,): log(f / g) for the g that drew it; -inf if the search chose it

    def plus(self, more: "Cache") -> "Cache":
        return joined([self, rows_of(more, more.log_f > -np.inf)])

    def drawn(self) -> Array:
        """Which of the points are candidates or probes. The others are the search's."""
        return np.isfinite(self.log_importance)

    def n_drawn(self) -> int:
        return int(self.drawn().sum())


def remember(cache: Cache, batch: Batch, g: FramedBlend, above: float, rng: Generator) -> Cache:
    """Add the first points of a batch, and its points with a log-ratio `above` a level."""
    room = CACHED_PER_SLOT * g.n_slots()
    wanted = batch.log_ratio > above
    wanted[:room] = True
    new = Cache(batch.points, batch.log_f, batch.log_ratio)
    cache = cache.plus(rows_of(new, np.flatnonzero(wanted)))
    share = (CACHE_SIZE + room) / (len(cache.log_f) + 1)
    if share >= 1:
        return cache
    # Keep the search's points, those with the highest ratios, and a random share of the rest.
    # That tilts EM toward the places where g is worst. It cannot bias the draws, or ∫f.
    log_ratio = cache.log_f - g.log_prob(cache.points)
    high = log_ratio >= np.quantile(log_ratio, 1 - share / 4)
    lucky = rng.random(len(high)) < share
    return rows_of(cache, np.flatnonzero(~cache.drawn() | high | lucky))


def hardest(g: FramedBlend, cache: Cache) -> Cache:
    """The chunk of cached points with the highest ratios."""
    return rows_of(cache, np.argsort(g.log_prob(cache.points) - cache.log_f)[:CHUNK])


# ---- The search: in place of Algorithm 2 ----
#
# Departure 6: climb without gradients, and away from the bounds.
# `sample` takes NumPy and plain Python too, which have no gradient, so we use Nelder-Mead. And a
# climb on log f ends on any bound that f rises toward, where a mode has no width. So we climb the
# height, log f + the log-distance to each bound, whose peaks are all inside the box.

CLIMB_TOLERANCE = 1e-4  # in height. A climb that is less patient stalls on a long, thin ridge.


def log_gaps(box: Box, x: Array) -> Array:
    """The sum of the log-distances from each point (m, d) to the finite bounds."""
    corners = np.array(box)
    return np.log(abs(x[:, None] - corners)).sum(axis=(1, 2), where=np.isfinite(corners))


def heights(target: Target, x: Array) -> Array:
    """What we climb, at one point or at several: shape (m,)."""
    x = np.atleast_2d(x)
    return np.fmax(target(x) + log_gaps(target.box, x), -np.inf)


class Mode(NamedTuple):
    """A local maximum, and the Gaussians that describe it: one, or a pole's (departure 8)."""

    peak: Array  # (d,)
    height: float
    scales: Array  # (rungs, d), from the narrowest to the widest
    log_masses: Array  # (rungs,), roughly

    @property
    def scale(self) -> Array:
        return self.scales[-1]

    @property
    def log_mass(self) -> float:
        return self.log_masses[-1]


def unresolved(x: Array, scale: Array) -> bool:
    """Whether a width at x is down to the last digits of float64."""
    return (scale < 8 * (np.spacing(abs(x)) + 1 / REACH)).any()


def climb(target: Target, x: Array, step: Array, drop: float) -> Mode:
    """Climb from x, with first steps of this size, and measure the mode at the top."""
    for _ in range(10):  # A simplex on the wrong scale stalls, so start again on the right one.
        simplex = [x, *(x + np.diag(step))]
        end = optimize.minimize(
            lambda x: -heights(target, x)[0],
            x,
            method="Nelder-Mead",
            options={"initial_simplex": simplex, "xatol": np.inf, "fatol": CLIMB_TOLERANCE},
        )
        x = end.x
        top = -end.fun
        last_step = np.ptp(end.final_simplex[0], axis=0)
        width, overshoot = spread(target, x, top, last_step, drop)
        mode = ladder(target, x, top, width)
        settled = end.success and overshoot < 0.5
        # A pole has no top. Stop once the ladder has left out its narrowest rung as negligible.
        deep_in_a_pole = (mode.scales[0] > width).any() or unresolved(x, width)
        if settled or deep_in_a_pole:
            break
        step = width
    return mode


# Departure 7: each mode has its own widths.
# Algorithm 2 gives all modes one variance, and takes a distance for it where a square is due. So it
# depends on the units of x, and is far too wide for modes that are narrow.


def spread(
    target: Target, peak: Array, top: float, step: Array, drop: float
) -> tuple[Array, float]:
    """Step out both ways along each axis, doubling the step, until the height has fallen by `drop`.

    Return the widths (d,), and the most by which any of the steps rose above `top`.
    """
    reach = np.empty((2, len(peak)))
    overshoot = 0.0
    for side, axis in np.ndindex(reach.shape):
        direction = (-1) ** side * np.eye(len(peak))[axis]
        distance = max(step[axis], np.spacing(abs(peak[axis])), 1 / REACH) / 2
        fall = 0.0
        while fall < drop:
            distance *= 2
            fall = top - heights(target, peak + distance * direction)[0]
            overshoot = max(overshoot, -fall)
        # The last step went too far. This puts it right for a Gaussian.
        reach[side, axis] = distance * max(np.sqrt(drop / fall), 0.5)
    # A Gaussian has fallen by 1 at √2 σ. A larger drop gives a wider first g, as in the paper.
    return reach.mean(axis=0) / np.sqrt(2), overshoot


# Departure 8: a pole gets a ladder of widths.
# A climb runs deep into a pole, and finds a width of next to nothing, with next to none of the
# mass. So we go on widening a mode for as long as that takes in more mass, with a Gaussian on each
# rung. For f = 1 / √|x|, the mass within r grows as √r. So each rung holds twice the mass of the
# last, until f's own tail sets in. There the mass falls, and the ladder ends.

RUNG = 4.0  # each rung is this many times as wide as the last
LADDER_DEPTH = 16.0  # rungs with a log-mass this far below the widest one's are left out


def ladder(target: Target, peak: Array, top: float, scale: Array) -> Mode:
    """Widen a mode from this scale. A rung's mass is about the density in it times its volume."""

    def height_at(offset: Array) -> float:
        return heights(target, [peak + offset, peak - offset]).max()

    # A pole with an integral falls more slowly than r⁻ᵈ. Widen only the axes along which f does
    # that, give or take a half in the power. A Gaussian peak gets only one rung.
    falls = np.array([height_at(step) - height_at(RUNG * step) for step in np.diag(scale)])
    growth = np.where(falls < (len(peak) + 0.5) * np.log(RUNG), RUNG, 1)
    scales = [scale]
    log_masses = [top + np.log(scale).sum()]
    # Rounding blurs the first few rungs of a pole, so only later ones can end the ladder.
    while growth.max() > 1 and (len(scales) < 4 or log_masses[-1] > log_masses[-2]):
        scales.append(scales[-1] * growth)
        typical_height = height_at(scales[-1] / 2)  # between the peak and the rung's edge
        log_masses.append(typical_height + np.log(scales[-1]).sum())
    # Keep the rungs up to the heaviest. Heights include the log-gaps, so take those off to get f.
    heaviest = np.argmax(log_masses)
    log_masses_of_f = np.array(log_masses[: heaviest + 1]) - log_gaps(target.box, peak[None])
    kept = np.flatnonzero(log_masses_of_f >= log_masses_of_f[heaviest] - LADDER_DEPTH)
    return Mode(peak, top, np.array(scales)[kept], log_masses_of_f[kept])


# Departure 9: scouts.
# The paper's d + 4 climbs all start beside one point, and often lose a mode. That leaves no trace:
# the acceptance rate looks fine. A scout costs one evaluation, where a climb costs a hundred. So we
# send out many, at all distances, and climb only from leads: scouts higher than their neighbours.

SAME_HILL = 0.1  # two points are on one hill if the way between them dips by less than this
NEGLIGIBLE = 9.0  # a mode with a log-mass this far below the heaviest gets no component


def lattice(size: int, dim: int, rng: Generator) -> Array:
    """Points in the unit cube, in steps of a golden ratio. Random ones would leave gaps."""
    golden = optimize.brentq(lambda root: root ** max(dim, 2) - root - 1, 1, 2)
    steps = np.append(1 / size, golden ** -np.arange(1, dim))
    return (rng.random(dim) + np.outer(range(size), steps)) % 1


def rings(size: int, dim: int, rng: Generator) -> Array:
    """Offsets (size, d) in all directions. Half are 3 to 20 long, and a few are thousands."""
    normal = special.ndtri(lattice(size, dim, rng))
    lengths = np.linalg.norm(normal, axis=1, keepdims=True)
    quantiles = special.chdtr(dim, lengths**2)  # of those lengths, so uniform on (0, 1)
    new_lengths = 8 * (quantiles / (1 - quantiles)) ** 0.9  # log-logistic, with median 8
    return normal / lengths * new_lengths


def broad_scouts(
    box: Box, size: int, rng: Generator, hints: Array = (), scatter: float = 0
) -> Array:
    """Scouts around each hint and the origin, and evenly over the axes that are compact.

    Each offset is multiplied by exp(scatter × a standard normal), to try other units than 1.
    """
    dim = len(box.low)
    offsets = rings(size, dim, rng) * rng.lognormal(0, scatter, (size, dim))
    scouts = [centre + offsets for centre in [*hints, np.clip(0, *box)]]
    span = box.high - box.low
    if np.isfinite(span).any():
        even = box.low + span * lattice(size, dim, rng)
        scouts.append(np.where(np.isfinite(span), even, scouts[-1]))
    return np.concatenate(scouts)


def scouts_around(mode: Mode, box: Box, size: int, rng: Generator) -> Array:
    """Scouts in a mode's own widths. Just outside a compact axis they wrap, as an angle would."""
    x = mode.peak + mode.scale * rings(size, len(mode.peak), rng)
    span = box.high - box.low
    past = abs(x - x.clip(*box))
    just_past = np.isfinite(span) & (past > 0) & (past < span / 4)
    return np.where(just_past, box.low + (x - box.low) % span, x)


def visit(target: Target, x: Array) -> Cache:
    """Evaluate f at points that the search chose, and keep those where it is positive."""
    log_f = target(x)
    return rows_of(Cache(x, log_f, np.full(len(x), -np.inf)), log_f > -np.inf)


class Lead(NamedTuple):
    point: Array  # (d,)
    height: float
    step: Array  # (d,): half of the way to its nearest neighbour


def leads(box: Box, seen: Cache, first_new: int, unit: Array) -> Iterator[Lead]:
    """The new points that are higher than their nearest neighbours, from the highest down."""
    height = seen.log_f + log_gaps(box, seen.points)
    tree = spatial.KDTree(seen.points / unit)
    ranks = range(2, 2 + min(2 * len(unit), 4))  # Rank 1 is the point itself.
    gaps, neighbours = tree.query(tree.data, ranks)
    rivals = np.append(height, -np.inf)[neighbours].max(axis=1)  # A missing one has index m.
    rivals[height.argmax()] = -np.inf  # Even a plateau has one lead.
    gaps[np.isinf(gaps)] = 1e-9
    for i in np.argsort(-height):
        if i >= first_new and height[i] > rivals[i]:
            yield Lead(seen.points[i], height[i], gaps[i, 0] * unit / 2)


def distances(modes: list[Mode], x: Array, scale: Array = np.inf) -> Array:
    """From each mode to x, in units of the mode's widths or of `scale`, whichever is narrower."""
    peaks = np.array([mode.peak for mode in modes])
    widths = np.minimum([mode.scale for mode in modes], scale)
    return np.sqrt((((x - peaks) / widths) ** 2).mean(axis=1))


def is_known(mode: Mode, modes: list[Mode]) -> bool:
    """Whether one of the modes is within a width of this one."""
    return bool(modes) and distances(modes, mode.peak, mode.scale).min() < 1


def valley(target: Target, modes: list[Mode], x: Array, height: float) -> float:
    """How far the straight way from x to the nearest mode dips, or how far x is above that mode.

    On the mode's own hill both are 0.
    """
    if not modes:
        return np.inf
    nearest = modes[distances(modes, x).argmin()]
    way = x + np.outer([0.03, 0.1, 0.3, 0.6], nearest.peak - x)
    path = np.append(height, heights(target, way))
    highest_so_far = np.maximum.accumulate(path).clip(max=nearest.height)
    dip = (highest_so_far - path).max()
    above_the_mode = height - nearest.height
    return max(dip, above_the_mode)


def is_weighty(mode: Mode, heaviest: Mode) -> bool:
    return mode.log_mass >= heaviest.log_mass - NEGLIGIBLE


def weighty(modes: list[Mode]) -> list[Mode]:
    """Of modes in order of mass, those that are not negligible."""
    return [mode for mode in modes if is_weighty(mode, modes[0])]


def by_mass(modes: list[Mode]) -> list[Mode]:
    return sorted(modes, key=lambda mode: -mode.log_mass)


# Departure 10: search for as long as the search finds something.
# On a rugged density no fixed number of scouts is enough. If a wave of them still finds maxima that
# rank with the best so far, there are more to find. So each such wave is followed by a larger one.

RANKED = 32  # a new maximum is a find if it is weighty, or among this many heaviest...
DEEP = 2.0  # ...and if a valley this deep cuts it off. Candidates will cross a shallower one.
SEARCH_BUDGET = 4000  # evaluations for each of `Config.scouts`
DOUBLINGS = 8  # after these the waves stay the same size
RUGGED_EFFORT = 0.2  # the least share of that budget that a rugged density gets


def follow_leads(
    target: Target, seen: Cache, first_new: int, modes: list[Mode], budget: int, config: Config
) -> tuple[list[Mode], list[Mode]]:
    """Climb from the new leads. Return all the modes, heaviest first, and the finds among them."""
    dim = seen.points.shape[1]
    finds = []
    futile_climbs = 0
    for lead in leads(target.box, seen, first_new, modes[0].scale if modes else np.ones(dim)):
        if futile_climbs >= 2 * (dim + 4) or target.count > budget:
            break
        if valley(target, modes, lead.point, lead.height) < SAME_HILL:
            continue
        mode = climb(target, lead.point, lead.step, config.spread_drop)
        # A climb that ends on a known mode has crossed no valley.
        depth = 0 if is_known(mode, modes) else valley(target, modes, mode.peak, mode.height)
        if depth >= SAME_HILL:
            modes = by_mass([*modes, mode])
        ranked = modes[: max(RANKED, len(weighty(modes)))]
        lightest_ranked = ranked[-1]
        if depth > DEEP and mode.log_mass >= lightest_ranked.log_mass:
            finds.append(mode)
        else:
            futile_climbs += 1
    return modes, finds


def find_density(target: Target, hints: Array, config: Config, rng: Generator) -> Cache:
    """Send out ever more scouts, ever more widely, until some land where f > 0."""
    for attempt in range(11):
        size = min(config.scouts * hints.shape[1] ** 2 * 2**attempt, 2**16)
        scouts = broad_scouts(target.box, size, rng, hints, scatter=1.5 * attempt)
        seen = visit(target, np.concatenate([hints, scouts]))
        if len(seen.points):
            return seen
    raise SamplingError(
        f"found no positive density in {target.count:,} points. "
        "Check the formula for -inf, +inf or NaN, and give hints or tighter bounds"
    )


def wave_of_scouts(
    box: Box, centres: list[Mode], wave: int, config: Config, rng: Generator
) -> Array:
    """Scouts around each centre. Waves after the first add broad ones, twice as many each time."""
    dim = len(box.low)
    size = config.scouts * dim**2
    each = max(4 * size // len(centres), 32 * dim)
    scouts = [scouts_around(mode, box, each, rng) for mode in centres]
    if wave > 0:
        scouts.append(broad_scouts(box, size * 2 ** min(wave, DOUBLINGS), rng))
    return np.concatenate(scouts)


class Findings(NamedTuple):
    """What the search found."""

    modes: list[Mode]  # the heaviest first
    seen: Cache
    finished: bool  # False if it was still finding maxima when it had to stop


def search(target: Target, hints: Array, config: Config, rng: Generator) -> Findings:
    """Climb from each hint and the first scouts, and then send out waves of scouts."""
    seen = find_density(target, hints, config, rng)
    budget = target.count + SEARCH_BUDGET * config.scouts
    modes: list[Mode] = []
    for x in visit(target, hints).points:
        # A hint may be on a needle, so the first steps are tiny.
        mode = climb(target, x, 1e-9 * abs(x) + 1e-12, config.spread_drop)
        if not is_known(mode, modes):
            modes = by_mass([*modes, mode])
    modes, _ = follow_leads(target, seen, 0, modes, budget, config)
    finds = modes
    for wave in range(config.waves):
        # Look around the weighty finds of the last wave, or failing those, the main mode.
        centres = [find for find in finds if is_weighty(find, modes[0])] or [modes[0]]
        scouts = wave_of_scouts(target.box, centres, wave, config, rng)
        first_new = len(seen.points)
        seen = seen.plus(visit(target, scouts))
        modes, finds = follow_leads(target, seen, first_new, modes, budget, config)
        if target.count > budget:
            return Findings(modes, seen, finished=False)
        # Among so many low maxima, one small wave without a find proves little.
        rugged = len(modes) - len(weighty(modes)) > RANKED
        if not finds and not (rugged and target.count < RUGGED_EFFORT * budget):
            break
    return Findings(modes, seen, finished=not finds or config.waves == 0)


# From the search's findings to the first g.


def covariance_root(target: Target, mode: Mode) -> Array | None:
    """A matrix R, (d, d), with RᵀR = -Hessian⁻¹ of the height. None if the peak is not smooth."""
    dim = len(mode.peak)
    # Central differences, with steps of h, in units of the mode's widths.
    h = 0.05
    step = h * np.diag(mode.scale)
    hessian = np.zeros((dim, dim))
    for a, b in [(1, 1), (1, -1), (-1, 1), (-1, -1)]:
        corners = (mode.peak + a * step + b * step[:, None]).reshape(-1, dim)
        hessian += a * b * heights(target, corners).reshape(dim, dim) / (2 * h) ** 2
    if not (np.isfinite(hessian).all() and hessian.diagonal().max() < -0.01):
        return None
    curvatures, directions = np.linalg.eigh(hessian)
    return (directions / np.sqrt(abs(curvatures) + 1e-12)).T * mode.scale


def first_frame(target: Target, modes: list[Mode], config: Config) -> Frame:
    """Coordinates that centre on the heaviest mode, sheared if that straightens it."""
    main = modes[0]
    identity = np.eye(len(main.peak))
    is_a_peak = np.isfinite(main.height)  # and not the Gaussian that merely covers a box
    root = covariance_root(target, main) if is_a_peak else None
    if root is None:
        return Frame(identity, target.box, main.peak, main.scale)
    bounded = np.isfinite(target.box).any(axis=0)
    # A sheared axis loses its truncation and its log warp, so a bounded one must gain more.
    limits = np.where(bounded, 3 * config.shear_above, config.shear_above)
    # One σ along a straight ridge, the height has fallen by 1/2. If it has fallen by over 3, the
    # ridge bends. Then a shear helps only an axis with no bounds, and only if there is one mode.
    bent = heights(target, main.peak + np.concatenate([root, -root])).min() < main.height - 3
    if bent:
        limits[bounded] = np.inf
    if bent and len(modes) > 1:
        limits[:] = np.inf
    shear = shear_for(root, bounded, limits)
    sheared = (shear != identity).any(axis=0)
    box = Box(*np.where(sheared, [[-np.inf], [np.inf]], target.box))
    # A mode's widths cut across a ridge, and understate it. Take its full σ after a shear, and on
    # the bounded axes if it bends: or else its bounds would seem too far off to shape the warp.
    full_sigma = np.linalg.norm(root @ shear, axis=0)
    if sheared.any():
        scale = full_sigma
    elif bent:
        scale = np.where(bounded, full_sigma, main.scale)
    else:
        scale = main.scale
    return Frame(shear, box, main.peak @ shear, scale)


def first_proposal(target: Target, modes: list[Mode], config: Config) -> FramedBlend:
    """A Gaussian for each rung of each mode, and the paper's one for a compact box.

    As in the paper, each mode's widest rung has the same weight. If the slots run out, those at the
    end are left out: the box's, and then the lightest modes.
    """
    if np.isfinite(target.box).all():
        cover = covering_mixture(target.box)
        # It joins the list as a mode with one rung. If there was no search it is the main mode. It
        # has no height, so `first_frame` takes it as it is, and does not measure f at its centre.
        modes = [*modes, Mode(cover.means[0], np.nan, np.exp(cover.log_scales), np.zeros(1))]
    frame = first_frame(target, modes, config)
    # On a ridge, the frame has put the main mode's widths right. Stretch the other Gaussians alike.
    stretch = frame.scale / modes[0].scale
    mixture = TruncatedMixture(
        log_weights=np.concatenate([mode.log_masses - mode.log_mass for mode in modes]),
        means=np.array([mode.peak for mode in modes for _ in mode.scales]) @ frame.shear,
        log_scales=np.log(np.concatenate([mode.scales for mode in modes]) * stretch),
        box=frame.box,
    )
    return proposal_from(frame, components(mixture, slice(config.slots[1])), config)


class Start(NamedTuple):
    """Where the loop begins: after a search, or where an earlier run ended."""

    envelope: Envelope
    cache: Cache
    doubts: tuple[str, ...]  # the search's
    log_integral: float = -np.inf
    n_earlier: int = 0  # cached candidates of earlier runs: a rough measure of the work they did
    resumed: bool = False


def start_afresh(target: Target, hints: Array, config: Config, rng: Generator) -> Start:
    """Search, make the first g, and find its first Ĉ."""
    dim = hints.shape[1]
    no_points = np.empty((0, dim))
    if config.waves or len(hints) or not np.isfinite(target.box).all():
        findings = search(target, hints, config, rng)
    else:  # As in the paper, a compact box is not searched.
        findings = Findings([], visit(target, no_points), finished=True)
    doubts = tuple(doubts_of_search(findings))
    g = first_proposal(target, weighty(findings.modes), config)
    # Points cached on each rung of each mode keep every later g from dropping it.
    pegs = [mode.peak + side * mode.scales / 4 for mode in findings.modes for side in (-1, 1)]
    cache = visit(target, np.concatenate([no_points, *pegs]))
    cache = cache.plus(hardest(g, findings.seen))
    # The wide components' tails are probed at once, so that the first refinement knows of them.
    if config.wide_weight:
        cache = cache.plus(probe(target, g, 2 * config.scouts * dim, -np.inf, rng))
    return Start(envelope(g, cache), cache, doubts)


# ---- The fitting: EM and Algorithm 3 ----
#
# Departure 11: EM weighs a point by f / g.
# The points already follow g, so with the paper's weights f, EM fits the product f g. That is too
# narrow, and at a steep pole it has no integral. We cap the weights, so that a few cannot rule.


def em_weights(cache: Cache) -> Array:
    """f / g for the g that drew each point, capped at the √m-th highest, and scaled to 1 there."""
    cap = np.sort(cache.log_importance)[-int(np.sqrt(cache.n_drawn()))]
    return np.exp(np.minimum(cache.log_importance - cap, 0))


def refit_count(cache: Cache, slots: int, slanted: bool) -> int:
    """K' of Alg. 1, line 16, with the sum of the EM weights in place of |A|.

    A slanted mixture is not held to log₂ |A| components, which are too few to go round a ring. A
    plain one is: with more, it fits the cached points of a sharp edge and fails between them.
    """
    n_effective = em_weights(cache).sum()
    dim = cache.points.shape[1]
    if not slanted:
        return min(component_count(n_effective, dim), slots)
    room = slots * 3 // 4  # The other slots are left for departure 13 to add components.
    return int(max(1, min(room, affordable(n_effective, dim))))


# Departure 12: EM runs on a resample.
# On the whole cache it is slow, and compiles again each time that the cache grows.


def resample(cache: Cache, rng: Generator) -> tuple[Array, Array]:
    """A chunk of cached points, picked by their EM weights. After that they all weigh the same."""
    odds = em_weights(cache)
    return rng.choice(cache.points, CHUNK, p=odds / odds.sum()), np.ones(CHUNK)


def refit(
    frame: Frame, cache: Cache, count: int, slanted: bool, config: Config, rng: Generator
) -> FramedBlend:
    """As `fit_mixture`: a new g with `count` components, of either kind."""

    def mixture_from(moments: Moments) -> Any:
        moments = rows_of(moments, slice(count))  # The empty slots stay empty.
        fitted = slanted_mixture(moments) if slanted else diagonal_mixture(moments, frame.box)
        return padded(fitted, config)

    points, weights = resample(cache, rng)
    located = frame.locate(points)
    # `unit` is a length on each axis: k-means++ measures in it, and it sets EM's least σ.
    if slanted:
        x = located.warped
        unit = x.std(axis=0) / count + 1 / REACH
    else:
        x = located.plain
        unit = frame.scale
    seeded = kmeans_plus_plus(x / unit, weights, count, rng)
    return proposal_from(frame, em(x, weights, seeded, unit, mixture_from), config)


# Departure 13: add components where the ratio is highest.
# A gradient cannot move a component to a place that it does not reach.

NEW_WEIGHT = 0.005  # of an added component
NARROWER = 0.3  # its log σ is less by this than that of the component that it copies


def grown(g: FramedBlend, cache: Cache, extra: int, config: Config) -> FramedBlend:
    """A new g with `extra` more components, each a copy of the densest one at the worst point."""
    g = proposal_from(g.frame, g.fitted(), config)  # This also gives it the config's wide weight.
    cache = hardest(g, cache)
    located = g.frame.locate(cache.points)
    x = located.warped if g.blend.slanted else located.plain
    for _ in range(extra if config.grow else 0):
        worst = x[np.argmax(cache.log_f - g.log_prob(cache.points))]
        chunk = np.tile(worst, (CHUNK, 1))  # The E-step is compiled for this shape.
        densest = np.asarray(e_step(g.blend.fitted, chunk))[: g.n_used(), 0].argmax()
        fitted = components(g.fitted(), [*range(g.n_used()), densest])
        fitted.log_weights[-1] = np.log(NEW_WEIGHT)
        fitted.means[-1] = worst
        fitted.log_scales[-1] -= NARROWER
        g = proposal_from(g.frame, fitted, config)
    return g


# Departure 14: sharpen the loss.
# Once the ratios are close, the loss at β = 1 is nearly their mean, and leaves their peaks
# standing. So β rises in each refinement. With more axes there are more peaks to lower at once: it
# rises less.
#
# Departure 15: steps that suit any scale.
# A step of 0.1 is too large for a narrow density and too small for a wide one, and it never
# settles. So a mean steps in units of its own σ, at a rate that falls. Half as many steps then do.
#
# Departure 16: a margin in the tails.
# A slanted mixture can hug the few cached points of a tail, and leave holes between them. So it is
# trained on an f that is raised there. The tails hold little mass, so that costs little.

MARGIN_POINTS = 30  # the tails are where the last few points are: this many, times d - 1


def tail_margin(cache: Cache, located: Located) -> Array:
    """What to add to log f at each point: log √(1 + tail_share / share_less_dense).

    Both are shares of f's mass: that which counts as its tails, and that which is less dense than
    the point, in warped coordinates. So the margin is nearly 0 in the bulk, and grows outward.
    Without the square root, the raised f would have no integral. For d = 1 there is no margin, as
    a line leaves no room for holes between points.
    """
    tail_share = MARGIN_POINTS * (cache.points.shape[1] - 1) / cache.n_drawn()
    order = np.argsort(cache.log_f - located.log_slope)
    weights = em_weights(cache)
    share_less_dense = np.empty(len(order))
    share_less_dense[order] = np.cumsum(weights[order]) / weights.sum()
    return np.log1p(tail_share / share_less_dense.clip(min=1e-7)) / 2


def refine_sharply(g: FramedBlend, cache: Cache, config: Config, rng: Generator) -> Envelope:
    """As `refine`, with departures 14 to 16. Return the best checkpoint, or g if none is better."""
    checkpoints, stride, size = config.steps
    soft, sharp = config.sharpness
    sharp = max(soft, sharp / cache.points.shape[1])
    betas = np.geomspace(soft, sharp, checkpoints)
    rates = np.geomspace(*config.learning_rate, checkpoints)
    located = g.frame.locate(cache.points)
    log_f = cache.log_f + (tail_margin(cache, located) if g.blend.slanted else 0)

    blend = g.blend
    memory = fresh_optimizer(blend)
    checked = [envelope(g, cache)]
    for rate, beta in zip(rates, betas):
        rows = rng.integers(len(log_f), size=(stride, size))
        minibatches = rows_of(located, rows), log_f[rows]
        blend, memory = descend(blend, memory, minibatches, rate, beta, config.relative_steps)
        checked.append(envelope(FramedBlend(g.frame, jax.device_get(blend)), cache))
    return lowest(checked)


OTHER_KIND_ABOVE = 0.15  # try the other kind of mixture if misfit / d is above this
HANDICAP = 0.3  # of a plain mixture, in log Ĉ, once one has failed badly at new points


class Plan(NamedTuple):
    """What one refinement is to do. Departure 20 decides."""

    refit: bool
    slots: int  # the most components that there may be
    shaken: bool  # g has failed badly at new points, however well it fitted the cache
    log_integral: float


def refinements(
    g: FramedBlend, cache: Cache, plan: Plan, config: Config, rng: Generator
) -> list[Envelope]:
    """As Alg. 1, lines 16-20: refine the old g, and new ones if the plan is to refit."""
    extra = min(plan.slots - g.n_used(), 2 + g.n_used() // 3)
    refined = [refine_sharply(grown(g, cache, extra, config), cache, config, rng)]
    if not plan.refit:
        return refined

    def refitted(slanted: bool) -> Envelope:
        count = refit_count(cache, plan.slots, slanted)
        new = refit(g.frame, cache, count, slanted, config, rng)
        return refine_sharply(new, cache, config, rng)

    refined.append(refitted(g.blend.slanted))
    # The rest is departure 2. It works in departure 1's coordinates, and is switched off with it.
    if config.wide_weight == 0:
        return refined
    best = lowest(refined).log_bound
    # A plain mixture can fit the cached points of a tail or a ridge, and yet be shaken by the next
    # batch. If that was just before a refit, a slanted one that fits nearly as well is preferred.
    if plan.shaken and not g.blend.slanted:
        slanted = refitted(slanted=True)
        return [slanted] if slanted.log_bound < best + HANDICAP else refined
    if best - plan.log_integral > OTHER_KIND_ABOVE * len(g.frame.centre):
        refined.append(refitted(not g.blend.slanted))
    return refined


# ---- The rounds: what the loop keeps, and when it acts ----
#
# Departure 17: probes.
# A tight g seldom draws beyond its last component, and the wide ones spread too thinly to hit a
# narrow ridge. So its far end is lost in silence. We test each new g at points from a blurred copy.
# They are never accepted, but they can raise Ĉ.

BLUR = 0.8  # added to each log σ
SLIGHT = 1e-3  # the probes that we ignore stand for less than this share of the mass, all together
MOST_WASTED = 8000  # evaluations that count toward probes: more probes reach little farther


def probe_count(wasted: float, config: Config) -> int:
    """A share of the evaluations that are wasted, so that an easy density pays for few probes."""
    return int(config.probes * min(wasted, MOST_WASTED))


def probe(target: Target, g: FramedBlend, size: int, log_integral: float, rng: Generator) -> Cache:
    """Evaluate f at draws from a copy of g with wider components, all of equal weight."""

    def blurred(mixture: Any, weight: float) -> Any:
        log_weights = np.where(mixture.log_weights > -np.inf, np.log(weight), -np.inf)
        return mixture._replace(log_weights=log_weights, log_scales=mixture.log_scales + BLUR)

    # A Blend scales the fitted weights by what the wide ones leave, and that makes them all equal.
    wide = blurred(g.blend.wide, 1 / (len(g.blend.wide.means) + g.n_used()))
    blend = Blend(wide, blurred(g.blend.fitted, 1 / g.n_used()))
    copy = FramedBlend(g.frame, blend)
    x = copy.draw(size, rng)
    log_f = target(x)
    log_importance = log_f - copy.log_prob(x)
    matters = log_importance > log_integral + np.log(SLIGHT)
    return rows_of(Cache(x, log_f, log_importance), matters)


# Departure 18: decide again when the bound rises.
# A draw that passed under too low a Ĉ is wrong, and the paper only checks for that afterwards. We
# keep each draw's u, and revoke the draw if a cached point shows that its g needed a higher Ĉ. What
# is left is just what that higher Ĉ would have accepted from the start.


class Accepted(NamedTuple):
    """The draws of one round."""

    points: Array
    log_f: Array
    ceiling: Array  # log(f / (u g)): the highest log Ĉ under which the draw passes line 13


class Draws(NamedTuple):
    """The paper's A: for each round, its g, the Ĉ that it is held to, and the draws that stand."""

    rounds: tuple[tuple[Envelope, Accepted], ...] = ()
    n_revoked: int = 0

    def size(self) -> int:
        return sum(len(accepted.log_f) for _, accepted in self.rounds)

    def plus(self, state: State, batch: Batch) -> Self:
        candidates = Accepted(batch.points, batch.log_f, batch.log_ratio - batch.log_u)
        accepted = rows_of(candidates, np.flatnonzero(batch.accepted))
        return self._replace(rounds=(*self.rounds, (Envelope(state.g, state.log_bound), accepted)))

    def decided_again(self, cache: Cache) -> "Draws":
        """Hold each draw to the highest ratio that its g has had, in any round or on the cache."""
        # Ĉ never falls while g stays the same, so the last bound of each g is its highest.
        last_bounds = {used.g: used.log_bound for used, _ in self.rounds}
        bounds = {g: max(last, envelope(g, cache).log_bound) for g, last in last_bounds.items()}
        rounds = []
        n_revoked = self.n_revoked
        for used, accepted in self.rounds:
            stands = accepted.ceiling >= bounds[used.g]
            if not stands.all():  # Most rounds lose nothing, and need no copy.
                accepted = rows_of(accepted, np.flatnonzero(stands))
            n_revoked += len(stands) - len(accepted.log_f)
            rounds.append((Envelope(used.g, bounds[used.g]), accepted))
        return Draws(tuple(rounds), n_revoked)


class Integral(NamedTuple):
    """The estimate of ∫f: the mean of f / g over all the candidates from the latest g."""

    g: FramedBlend | None
    size: int = 0
    log_sum: float = -np.inf
    log_sum_of_squares: float = -np.inf

    def plus(self, state: State, batch: Batch) -> "Integral":
        old = self if state.g is self.g else Integral(state.g)
        ratio = np.exp(batch.log_ratio - state.log_bound)
        return Integral(
            state.g,
            old.size + len(ratio),
            np.logaddexp(old.log_sum, np.log(ratio.sum()) + state.log_bound),
            np.logaddexp(old.log_sum_of_squares, np.log(np.sum(ratio**2)) + 2 * state.log_bound),
        )

    def log_mean(self) -> float:
        return float(self.log_sum - np.log(self.size))

    def error(self) -> float:
        """The standard error of `log_mean`."""
        variance = np.exp(self.log_sum_of_squares - 2 * self.log_sum) - 1 / self.size
        return float(np.sqrt(abs(variance)))


class Run(NamedTuple):
    """What the rounds so far have produced."""

    state: State
    cache: Cache
    draws: Draws
    integral: Integral
    history: tuple[Round, ...]

    def acceptance(self) -> float:
        """∫f / Ĉ: the share of its candidates that g can expect to have accepted."""
        return np.exp(np.clip(self.integral.log_mean() - self.state.log_bound, -30, 0))

    def waste(self) -> float:
        return 1 - self.acceptance()

    def plus(self, state: State, batch: Batch, cache: Cache) -> "Run":
        """The run after one more batch."""
        draws = self.draws.plus(state, batch)
        integral = self.integral.plus(state, batch)
        return Run(state, cache, draws, integral, self.history)

    def recorded(self, n_evaluations: int) -> Self:
        """The run with its latest round added to the history."""
        latest = Round(self.state.g, self.state.log_bound, self.draws.size(), n_evaluations)
        return self._replace(history=(*self.history, latest))

    def probed(self, probes: Cache) -> Self:
        """The run with these points in its cache, and under its Ĉ."""
        log_bound = max(self.state.log_bound, envelope(self.state.g, probes).log_bound)
        state = self.state._replace(log_bound=log_bound)
        return self._replace(state=state, cache=self.cache.plus(probes))


SPARE_CANDIDATES = 16  # so that the last few draws do not take a round each


class Quota(NamedTuple):
    """The draws that a run is to make, and the evaluations that it takes to make them."""

    n: int  # the draws that the user asked for
    goal: int  # the draws that we make: see departure 21
    target: Target
    searched: int  # the target's count when the loop began
    n_earlier: int  # as in Start

    def spent(self) -> int:
        """The evaluations since the search. Those of earlier runs count if they were cached."""
        return self.n_earlier + self.target.count - self.searched

    def needed(self, run: Run) -> float:
        """The evaluations that the missing draws should take, or as many as are left."""
        expected = (self.goal - run.draws.size()) / run.acceptance() + SPARE_CANDIDATES
        return min(expected, self.target.budget - self.target.count)

    def is_met(self, run: Run) -> bool:
        if self.target.count < self.target.budget:
            return run.draws.size() >= self.goal
        return run.draws.size() >= max(self.n, 1)  # With no evaluations left, n draws will do.


# Departure 19: batches start smaller, and grow.
# The first g is poor, so a first batch of 500 log(K + 1) is mostly wasted. And a long run in
# batches of that size spends its time on book-keeping.

LEAST_PER_MEAN = 4  # candidates for each number in μ, or a large mixture learns nothing from them
LARGEST_BATCH = 2**18


def batch_size(run: Run, quota: Quota, config: Config) -> int:
    """A quarter of the evaluations spent so far if g is good, but no more than are needed."""
    means = run.state.g.fitted().means
    least = max(config.batch_size * np.log(len(means) + 1), LEAST_PER_MEAN * means.size)
    most = min(quota.spent() / 4 * run.acceptance(), LARGEST_BATCH)
    return int(np.clip(quota.needed(run), 1, max(least, most)))


# Departure 20: refine only while it saves evaluations.
# Refinement is most of a run's time, and the paper does it in many rounds to no gain. We wait
# longer after each one, unless Ĉ springs a surprise. That stands in for line 9's trigger, so C_low
# goes unused. We also drop line 15's second trigger, log |A| > 2K, which refits in every round for
# as long as a small mixture is the best.

LEAST_SAVING = 200  # evaluations that a refinement must be able to save
SHAKEN_BY = 1.0  # a rise in log Ĉ
MORE_SLOTS_ABOVE = 0.05  # the slots may double if misfit / d is above this


class Schedule(NamedTuple):
    """What the last refinement left behind. Time is counted in evaluations since the search."""

    log_bound: float
    wait_until: float
    last_refit: int = 0

    def rise(self, run: Run) -> float:
        return run.state.log_bound - self.log_bound

    def misfit(self, run: Run) -> float:
        """log(Ĉ / ∫f), on the points that g was refined on."""
        return self.log_bound - run.integral.log_mean()

    def surprised(self, run: Run, config: Config) -> bool:
        """Whether the rise is over half of the waste. A small rise r wastes a share r more."""
        return self.rise(run) > config.min_gain + run.waste() / 2

    def is_due(self, run: Run, quota: Quota, config: Config) -> bool:
        """As Alg. 1, line 18: whether to refine now."""
        waited = quota.spent() >= self.wait_until
        could_save = run.waste() * quota.needed(run)
        worthwhile = could_save > max(config.min_gain * quota.goal, LEAST_SAVING)
        has_seen_mass = run.integral.log_mean() > -np.inf
        return (waited or self.surprised(run, config)) and worthwhile and has_seen_mass

    def plan(self, run: Run, spent: int, config: Config) -> Plan:
        """As Alg. 1, line 15: whether to refit as well, and with how many slots."""
        first = self.last_refit == 0
        time_to_refit = first or spent >= config.refit_growth * self.last_refit
        shaken = not first and self.rise(run) > SHAKEN_BY
        # More components help only a g that cannot fit the cache, and only if there are points
        # to spare. With too few, it fits those and fails at the next.
        g = run.state.g
        dim = len(g.frame.centre)
        stiff = self.misfit(run) > MORE_SLOTS_ABOVE * dim
        points_to_spare = affordable(run.cache.n_drawn(), dim) > 3 * g.n_used()
        slots = g.n_slots()
        is_full = g.n_used() == slots
        if stiff and points_to_spare and is_full and slots < config.slots[1]:
            slots *= 2
        return Plan(time_to_refit, slots, shaken, run.integral.log_mean())

    def after(self, plan: Plan, run: Run, state: State, spent: int, config: Config) -> "Schedule":
        """The schedule once this plan has taken the run to a new state."""
        gained = run.state.log_bound - state.log_bound > max(config.min_gain, run.waste() / 10)
        short_pause, long_pause = config.pauses
        wait_until = spent * (short_pause if gained else long_pause)
        return Schedule(state.log_bound, wait_until, spent if plan.refit else self.last_refit)


# Departure 21: a least number of draws.
# A run for ten draws would end before Ĉ had seen enough of f. We make more, and return the first n.


def goal_for(n: int, start: Start, config: Config) -> int:
    """The draws to make. On resuming, each cached candidate counts as one made already."""
    return max(n, 1, config.min_draws - start.n_earlier)


# ---- Checks for trouble ----
#
# These are not departures: they change no draw, but stop a run or doubt it.

ABSURD = 1e18  # for log ∫f
UNRESOLVED_SHARE = 2.5e-4  # of the mass may lie where float64 cannot place it, before we warn
FIRST_YIELD = 0.01  # the draws per evaluation that we ask for when patience first runs out
LAST_YIELD = 0.05  # the most that we ever ask for


def doubts_of_search(findings: Findings) -> Iterator[str]:
    """Reasons to doubt the search. A pole that holds its mass in its last digits is an error."""
    if not findings.finished:
        yield (
            "the search was still finding new maxima when it had to stop, so it may have missed "
            "the highest. Give tighter bounds or hints, or search harder with "
            "config=Config(scouts=500) and max_evaluations=10**7"
        )
    # A mode of an absurd mass is no pole, but an overflow. `check_proper` names its causes.
    for mode in (mode for mode in findings.modes if mode.log_mass < ABSURD):
        share = np.exp(mode.log_masses[0] - findings.modes[0].log_mass)
        if share < UNRESOLVED_SHARE or not unresolved(mode.peak, mode.scales[0]):
            continue
        if share > 0.25:
            raise SamplingError(
                f"the peak at {mode.peak} is narrower than float64 resolves. It may be a pole "
                "along a face or a curve, or one with no integral (improper). Change the variables"
            )
        yield f"mass lies nearer the pole at {mode.peak} than float64 resolves. Move it to 0"


def share_of_mass(cache: Cache, marked: Array) -> float:
    """Roughly, the share of f's mass at the cached points that are `marked` (m, d) on any axis."""
    weights = np.exp(cache.log_importance - cache.log_importance.max(initial=-np.inf))
    return weights[marked.any(axis=1)].sum() / weights.sum()


def gaps_to(box: Box, x: Array) -> Array:
    """From each point to the nearer bound on each axis, shape (m, d)."""
    return np.minimum(x - box.low, box.high - x)


def check_proper(target: Target, run: Run) -> None:
    """Refuse a density that has no integral, or that is +inf beside its mass."""
    log_integral = run.integral.log_mean()
    frame = run.state.g.frame
    x = run.cache.points
    # With no integral, the mass runs off toward infinity, or into a bound.
    widths_out = abs(x.dot(frame.shear) - frame.centre) / frame.scale
    escaped = (widths_out > 1e12) | (abs(x) > REACH**0.5) | (gaps_to(target.box, x) < REACH**-0.5)
    if share_of_mass(run.cache, escaped) > 0.25 or log_integral > ABSURD:
        causes = "a lost minus sign, a pdf for a log-pdf, a 1/x tail or pole, an unused axis"
        raise SamplingError(f"the density seems improper, or too heavy. Look for {causes}")
    if target.infinite:
        # Far from the mass, +inf is only a formula's rounding.
        cached = frame.locate(x)
        infinite = frame.locate(np.array(target.infinite))
        dense = run.cache.log_f - cached.log_slope - log_integral > np.log(1e-5)
        gaps, _ = spatial.KDTree(cached.warped[dense]).query(infinite.warped)
        if gaps.min() < 0.5:
            where = target.infinite[gaps.argmin()]
            raise SamplingError(f"log_density is +inf at {where}: fix a sign or an overflow")


def check_progress(run: Run, quota: Quota, misfit: float) -> None:
    """Stop a run that has long had next to no draws, if it keeps revoking or is too slow to end."""
    target = quota.target
    spent = target.count - quota.searched  # by this run alone
    most_held = max(each.n_accepted for each in run.history)
    # A g that fits the cache, with a misfit under 1/2, may be about to settle: it gets more time.
    patience_used = spent / target.patience * min(1, 2 * misfit)
    # A run that is learning f holds a growing share of its evaluations, and one on a pole does not.
    # So the share that we ask for grows too.
    least_yield = min(FIRST_YIELD * patience_used, LAST_YIELD)
    barren = most_held <= spent * least_yield
    keeps_revoking = run.draws.n_revoked > most_held
    too_slow = most_held * target.budget < quota.goal * spent
    if patience_used >= 1 and barren and (keeps_revoking or too_slow):
        where = hardest(run.state.g, run.cache).points[:1]
        raise SamplingError(
            f"getting nowhere: {run.draws.size():,} draws from {target.count:,} evaluations. No "
            f"proposal bounds the density near {where}. It may have a pole along a face or "
            "a curve, or too many modes. Change the variables, or set max_evaluations to go on"
        )


def doubts_of_run(target: Target, run: Run, goal: int, config: Config) -> Iterator[str]:
    """Evidence against the draws of a run that has ended."""
    # This is the paper's own check, for draws that were not decided again.
    wrong = 0 if config.decide_again else run.draws.decided_again(run.cache).n_revoked
    if run.draws.size() < goal or wrong > run.draws.size() / 100:
        yield "the bound had not settled. Raise max_evaluations, or use the default Config"
    x = run.cache.points
    last_digits = 2.5 * np.spacing(abs(x)) + REACH**-0.9
    at_the_limit = (abs(x) > REACH**0.9) | (gaps_to(target.box, x) < last_digits)
    if share_of_mass(run.cache, at_the_limit) > UNRESOLVED_SHARE:
        yield "mass lies nearer a bound, or farther out, than float64 resolves. Sample its log"
    log_f = run.cache.log_f
    frame = run.state.g.frame
    dtype = precision_of(log_f)
    coarse_f = np.ptp(log_f) > 0 and np.spacing(dtype(abs(log_f.max()))) > 0.01
    coarse_x = (np.spacing(abs(frame.centre).astype(dtype)) > 0.01 * frame.scale).any()
    if coarse_f or coarse_x:
        yield f"log_density is too coarse in {dtype.__name__}. Use float64, and centre x and log f"


def precision_of(log_f: Array) -> type:
    """float32 if these values vary and are all float32 numbers, and otherwise float64."""
    single = len(np.unique(log_f)) > 1 and (log_f == log_f.astype(np.float32)).all()
    return np.float32 if single else np.float64


# ---- Algorithm 1, with the departures ----


def improved_loop(
    target: Target, start: Start, n: int, config: Config, rng: Generator
) -> Iterator[Run]:
    """Algorithm 1 with the departures. It yields the run after each round.

    `start` is the outcome of line 1: `start_afresh` has searched f (departures 6 to 10) and built
    the first g (1, 3 and 4). Three records carry the loop:

        quota     how many draws to make, and the evaluations spent and still needed
        run       Part I's State, the cache, the draws that stand, and the estimate of ∫f
        schedule  when to refine next; its plan says whether to refit too
    """
    quota = Quota(n, goal_for(n, start, config), target, target.count, start.n_earlier)
    integral = Integral(None, 1, start.log_integral)  # a stand-in, until the first batch
    # Alg. 1, lines 2-5.
    run = Run(State(*start.envelope), start.cache, Draws(), integral, history=())
    # If a resumed run has a good g already, only a surprise is a reason to refine it.
    settled = start.resumed and run.acceptance() > 0.5
    schedule = Schedule(run.state.log_bound, wait_until=np.inf if settled else 0)

    # Alg. 1, line 6, with departure 21.
    while not quota.is_met(run):
        # Alg. 1, lines 7-13, with departures 19 and 5.
        state, batch = draw_and_accept(run.state, target, batch_size(run, quota, config), rng)
        cache = remember(run.cache, batch, state.g, schedule.log_bound, rng)
        run = run.plus(state, batch, cache)
        # Departure 18: before the run may end, and whenever many draws are in doubt.
        if config.decide_again and (quota.is_met(run) or schedule.surprised(run, config)):
            run = run._replace(draws=run.draws.decided_again(run.cache))
        run = run.recorded(target.count)
        yield run
        check_proper(target, run)
        check_progress(run, quota, schedule.misfit(run))

        # Alg. 1, lines 15 and 18, with departure 20.
        if schedule.is_due(run, quota, config):
            plan = schedule.plan(run, quota.spent(), config)
            # Alg. 1, lines 16-25, with departures 2 and 11 to 16.
            refined = refinements(run.state.g, run.cache, plan, config, rng)
            improved = keep_or_revert(run.state, refined)
            schedule = schedule.after(plan, run, improved, quota.spent(), config)
            # Departure 17, sized by the old g's rejections: past or expected, whichever are fewer.
            wasted = run.waste() * min(quota.spent(), quota.needed(run))
            probes = probe(target, improved.g, probe_count(wasted, config), plan.log_integral, rng)
            run = run._replace(state=improved).probed(probes)


# ==== Part III: The interface ====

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


def require(name: str, holds: Any, what: str, error: type[Exception] = ValueError) -> None:
    if not holds:
        raise error(f"{name} must be {what}")


def floats(name: str, value: Any) -> Array:
    with suppress(ValueError, OverflowError):  # from a ragged list, or an enormous integer
        if type(value) is int or np.asarray(value).dtype.kind in "iuf":
            return np.array(value, float)
    raise TypeError(f"{name} must be a number or an array of numbers, not {value!r:.80}")


def whole(name: str, value: Any, least: int, most: int) -> int:
    valid = floats(name, value).ndim == 0 and least <= float(value) <= most and value % 1 == 0
    require(name, valid, f"a whole number from {least} to {most:,}, not {value!r:.80}")
    return int(value)


def generator(key: Any) -> Generator:
    """NumPy's generator for an integer, a JAX key or None. jax.random.key(7) is the same as 7."""
    with suppress(TypeError, ValueError):
        if key is None or isinstance(key, Generator):
            return np.random.default_rng(key)
        if isinstance(key, int | np.integer):
            return np.random.default_rng(int(key) % 2**64)
        words = np.asarray(jax.random.key_data(key))
        if words.ndim == 1:
            return np.random.default_rng(np.trim_zeros(words[::-1], "b"))
    raise TypeError(f"key must be an integer, one JAX key or None, not {key!r:.80}")


# The fields of Config that count something, and then the others, each with its least and greatest.
COUNTS = {"slots": (1, 2**14), "scouts": (1, 10**7), "waves": (0, 10**6), "steps": (1, 10**6)}
AMOUNTS = {
    "batch_size": (1, 1e9),
    "refit_growth": (0, np.inf),
    "min_draws": (0, 1e9),
    "min_gain": (0, np.inf),
    "pauses": (0, np.inf),
    "wide_weight": (0, 0.999),
    "shear_above": (0, np.inf),
    "probes": (0, 100),
    "spread_drop": (1e-6, 1e6),
    "learning_rate": (1e-12, 100),
    "sharpness": (1e-12, 1e12),
}


def check_config(config: Any) -> None:
    require("config", isinstance(config, Config), "a Config", TypeError)
    for name, default in vars(Config()).items():
        value = getattr(config, name)
        if isinstance(default, bool):
            require(f"config.{name}", value in (True, False), f"True or False, not {value!r:.80}")
            continue
        least, most = (COUNTS | AMOUNTS)[name]
        numbers = floats(f"config.{name}", value)
        valid = numbers.shape == np.shape(default) and np.all(numbers == numbers.clip(least, most))
        if name in COUNTS:
            valid = valid and np.asarray(value).dtype.kind in "iu"
        what = f"of the form {default}, and from {least:g} to {most:g}, not {value!r:.80}"
        require(f"config.{name}", valid, what)


def read_domain(dim: Any, low: Any, high: Any) -> tuple[Box, tuple]:
    """The box, and the shape of one of the user's points."""
    low = floats("low", low)
    high = floats("high", high)
    d = whole("dim", max(low.size, high.size) if dim is None else dim, 1, 20)
    require("low and high", {low.shape, high.shape} <= {(), (d,)}, f"scalars, or dim = {d} long")
    corners = np.array([np.broadcast_to(low, d), np.broadcast_to(high, d)])
    box = Box(*np.where(abs(corners) > REACH, corners * np.inf, corners))
    require("low", (np.nextafter(*box) < box.high).all(), f"below high, not {low} and {high}")
    scalar = dim is None and low.ndim == high.ndim == 0
    return box, () if scalar else (d,)


def read_points(name: str, value: Any, dim: int) -> Array:
    """One point or many, as shape (m, d)."""
    x = floats(name, value)
    valid = x.size == 0 or x.shape[-1:] == (dim,) or (dim == 1 and x.ndim <= 1)
    require(name, valid, f"points with {dim} axes, not an array of shape {x.shape}")
    return x.reshape(-1, dim)


def read_hints(hints: Any, box: Box) -> Array:
    x = read_points("hints", [] if hints is None else hints, len(box.low))
    require("hints", np.isfinite(x).all() and box.contains(x).all(), "finite and in bounds")
    return x.clip(*interior(box))


# ---- Calling the user's function ----
#
# A plain call, on a NumPy point, says what the function means. A compiled version is much faster,
# but can mean something else: tracing clamps an index that is out of range, freezes random numbers,
# and is caught by a broad `except`. So the first batches are checked against plain calls.

BATCH_SIZES = (8192, 128)  # a compiled function sees these and 1, so it compiles three times
MEMORY = 2**28  # bytes that one call may work in
UNSEEN_BYTES = 2**20  # for each point, we assume, if we cannot see what a vectorized function uses
CLEARING_TRIES = 20  # JAX fails to clear its caches if another thread adds one meanwhile
CHECKED_BATCHES = 5
CHECKED_SIZE = 16  # a smaller batch is not checked
PATIENCE = 40_000  # evaluations, unless the user has set a budget

# How `math` says that an argument is out of its domain, before Python 3.14 and since.
DOMAIN_ERROR = re.compile(
    r"math domain error|expected (a (positive|nonnegative|finite) input|a number (in range|between)"
    r"|argument value|a noninteger or positive integer)"
)
# How JAX says that it holds one of the user's arrays at another precision.
PRECISION_CLASH = re.compile("verifier|same dtypes|incompatible size")


class Mistraced(Exception):
    """The compiled function disagrees with a plain call."""


def is_nan_in_numpy(error: Exception) -> bool:
    """Whether plain Python raises this where NumPy would give NaN or infinity."""
    out_of_domain = isinstance(error, ValueError) and DOMAIN_ERROR.match(str(error))
    return bool(out_of_domain) or isinstance(error, OverflowError | ZeroDivisionError)


def finite_or_zero_density(values: Array) -> Array:
    return np.where(values < np.inf, values, -np.inf)


def clear_caches() -> None:
    """Make JAX drop all that it has compiled."""
    for _ in range(CLEARING_TRIES):
        with suppress(RuntimeError):
            jax.clear_caches()
            break
    gc.collect()


def despite_float32(function: Callable) -> Any:
    """Call a function. If JAX holds the user's data in float32, make it let go, and call again.

    JAX keeps a NumPy array at the precision of any compiled function that has captured it.
    """
    try:
        return function()
    except Exception as error:
        if not PRECISION_CLASH.search(str(error)):
            raise
    clear_caches()
    return function()


def captured_arrays() -> Iterator[Array]:
    """The NumPy arrays that traced functions hold. JAX wraps each in a type of its own.

    We ask for that type alone: `gc.get_objects` can crash a thread that is building a tuple.
    """
    # The type is private, so we learn it from a trace that captures one array.
    example = jax.make_jaxpr(lambda: jnp.sin(np.ones(1)))()
    wrappers = {type(array) for array in example.consts}
    return (each for each in gc.get_referrers(*wrappers) if type(each) in wrappers)


def release_float64() -> None:
    """If the user's own `jit` has captured their data in our float64, make JAX let go of it."""
    if jax.config.read("jax_enable_x64"):
        return
    if any(array.ndim and array.dtype.itemsize >= 8 for array in captured_arrays()):
        clear_caches()


def agree(first: Array, second: Array) -> bool:
    """Whether two evaluations of log f differ only by rounding, or where f is negligible."""
    both = np.concatenate([first, second])
    finite = both[np.isfinite(both)]
    if len(finite) == 0:
        return True
    top = finite.max()
    rounding = 32 * np.spacing(precision_of(finite)(abs(top)))
    # Far from the mass, where values are large and far apart, float32 inside f shows as well.
    rounding += 1e-5 * min(np.ptp(finite), abs(top))
    difference = np.maximum(first, top - 50) - np.maximum(second, top - 50)
    return abs(difference).max() <= 1e-3 + rounding


def real_numbers(values: Any, size: int) -> Array:
    """What the function returned for `size` points, as an array of our own. Masked is -inf."""
    array = np.asanyarray(values)
    if array.size != size or array.ndim > 2 or array.dtype.kind not in "iuf":
        got = f"{array.dtype} of shape {array.shape} for {size}: check dim and vectorized"
        raise ValueError(f"log_density must return one real number for each point, not {got}")
    return np.ma.filled(array.astype(float), -np.inf).ravel()


class UserFunction:
    """The user's function, called in the fastest way that is safe, with every call counted."""

    def __init__(self, f: Callable, shape: tuple, vectorized: bool, budget: int):
        self.f = f
        self.shape = shape
        self.vectorized = vectorized
        self.budget = budget
        self.count = 0
        self.calls = "vectorized" if vectorized else ""  # how we call f, once that is settled
        self.compiled: Any = None
        self.as_argument: Callable = np.array
        self.bytes_per_point = np.inf  # until it has been measured

    def spend(self, evaluations: int) -> None:
        if self.count + evaluations > self.budget:
            cure = "Raise it, or look for an undeclared pole. Any draws are in this error's result"
            raise SamplingError(f"reached max_evaluations = {self.budget:,}. {cure}")
        self.count += evaluations

    def evaluate(self, x: Array) -> Array:
        """The function's values at points (m, d), in batches that fit in memory."""
        parts = [np.empty(0)]
        while len(x):
            fits = [size for size in BATCH_SIZES if size * self.bytes_per_point < MEMORY] + [1]
            if self.compiled:
                size = next(size for size in fits if size <= len(x))
                self.spend(size)
                parts.append(real_numbers(self.compiled(x[:size].reshape(-1, *self.shape)), size))
            else:
                size = fits[0] if self.vectorized else 1
                parts.append(self.plainly(x[:size]))
            # The first call was plain, so whatever f sets up for itself is not traced.
            if not self.calls:
                self.compile()
            x = x[size:]
        return np.concatenate(parts)

    def plainly(self, x: Array) -> Array:
        """One plain call: on one point (1, d), or on a batch (m, d) if f is vectorized."""
        self.spend(len(x))
        argument = x.reshape(-1, *self.shape) if self.vectorized else x.reshape(self.shape)
        try:
            values = despite_float32(lambda: self.f(self.as_argument(argument)[()]))
        except Exception as error:
            if is_nan_in_numpy(error) and len(x) == 1:
                return np.array([np.nan])
            if is_nan_in_numpy(error):
                self.count -= len(x)  # They are about to be counted again.
                return self.one_by_one(x)
            if isinstance(error, AttributeError | TypeError) and self.as_argument is np.array:
                self.as_argument = jnp.array  # It may be written for these, with `x.at` perhaps.
                return self.plainly(x)
            error.add_note(
                f"ers.sample called log_density at x = {argument}\nIt visits points far from the "
                "mass. Outside the support, return -inf, or keep it away with low and high."
            )
            raise
        if isinstance(values, jax.Array) and self.vectorized:
            self.bytes_per_point = UNSEEN_BYTES
        return real_numbers(values, len(x))

    def one_by_one(self, x: Array) -> Array:
        return np.concatenate([self.plainly(point[None]) for point in x])

    def compile(self) -> None:
        """Compile f if JAX can, and ask the compiler how much memory it needs."""
        f = self.f
        compiled = jax.jit(jax.vmap(lambda x: f(x)))  # The lambda is ours, and dies with the run.
        batch = np.zeros((BATCH_SIZES[-1], *self.shape))
        try:
            memory = despite_float32(lambda: compiled.lower(batch).compile()).memory_analysis()
        except Exception as error:
            reason = f"{type(error).__name__}: {error}".splitlines()[0]
            self.calls = f"point by point, as JAX could not trace it ({reason:.150})"
        else:
            self.calls = "compiled"
            self.compiled = compiled
            self.bytes_per_point = memory.temp_size_in_bytes / len(batch)

    def measure(self, x: Array) -> None:
        """Watch how much memory NumPy takes in a call on one point.

        If the user is tracing too, we leave their peak alone. That can only make batches smaller.
        """
        was_tracing = tracemalloc.is_tracing()
        if not was_tracing:
            tracemalloc.start()
        before, _ = tracemalloc.get_traced_memory()
        try:
            self.bytes_per_point = 0
            self.plainly(x)
            _, peak = tracemalloc.get_traced_memory()
            # Tracing is shared by all threads, and another may have stopped it.
            used = peak - before if tracemalloc.is_tracing() else UNSEEN_BYTES
            self.bytes_per_point = max(self.bytes_per_point, used)
        finally:
            if not was_tracing:
                tracemalloc.stop()


class UserTarget(UserFunction):
    """The user's function as a Target: kept within its box, and checked against plain calls."""

    def __init__(self, f: Callable, box: Box, shape: tuple, vectorized: bool, budget: int):
        super().__init__(f, shape, vectorized, budget)
        self.box = box
        self.interior = interior(box)
        self.patience = PATIENCE
        self.infinite: list[Array] = []
        self.checks_left = CHECKED_BATCHES

    def __call__(self, points: Array) -> Array:
        inside = self.interior.contains(points)
        x = points.compress(inside, axis=0)
        values = self.evaluate(x)
        infinite = x[values == np.inf]
        if len(infinite) and len(self.infinite) < CHUNK:
            # The very point of a pole has no mass. Unlike a fault, it has finite values beside it.
            beside = (infinite * (1 + 1e-9) + 1e-90).clip(*self.interior)
            self.infinite.extend(infinite[self.evaluate(beside) == np.inf])
        log_f = np.full(len(points), -np.inf)
        log_f[inside] = finite_or_zero_density(values)
        if self.checks_left and len(x) >= CHECKED_SIZE:
            self.check(x, log_f[inside])
        return log_f

    def check(self, x: Array, log_f: Array) -> None:
        """Evaluate the highest point of a batch again, and a few others, each in a plain call."""
        blank = log_f.max() == -np.inf  # Tracing may have hidden all of the mass: look harder.
        others = np.linspace(0, len(x) - 1, 64 if blank and self.compiled else 3, dtype=int)
        rows = [log_f.argmax(), *others]
        if self.count + len(rows) >= self.budget:
            return
        if not blank:
            self.checks_left -= 1
        if self.vectorized:
            self.measure(x[rows[:1]])
        if agree(log_f[rows], finite_or_zero_density(self.one_by_one(x[rows]))):
            return
        if not self.compiled:
            raise ValueError(
                "log_density must be a fixed function of x, but two calls at one point disagreed. "
                "Look for random numbers, changing state, or a value that depends on the batch"
            )
        self.compiled = None
        self.calls = "point by point, as its compiled version disagreed with plain calls"
        self.checks_left = CHECKED_BATCHES
        self.infinite.clear()
        raise Mistraced


# ---- The result ----


@dataclass(frozen=True, eq=False)
class Proposal:
    """A proposal g, as the user sees it. It is not cut off at a distant or a sheared bound."""

    box: Box
    shape: tuple  # of one point
    _g: FramedBlend = field(repr=False)

    def log_prob(self, x: Array) -> np.ndarray:
        """The normalised log-density of g at m points, shape ``(m,)``; -inf where g is cut off."""
        x = read_points("x", x, len(self.box.low))
        low, high = self._g.frame.box
        outside = ((x < low) | (x > high) | (abs(x) > REACH)).any(axis=1)
        with float64():
            return np.where(outside, -np.inf, self._g.log_prob(x))

    def sample(self, n: int, key: Any = None) -> np.ndarray:
        """Make ``n`` independent draws from g."""
        with float64():
            return self._g.draw(whole("n", n, 0, 10**9), generator(key)).reshape(-1, *self.shape)

    def __setstate__(self, state: dict) -> None:
        if "mixture" in state:
            state = from_version_1(state)
        vars(self).update(state)


@dataclass(frozen=True, eq=False)
class Result:
    """The draws and what the run learned. It can be pickled, and passed back as ``start``."""

    samples: np.ndarray = field(repr=False)  # (n,) or (n, dim)
    log_densities: np.ndarray = field(repr=False)  # (n,)
    n_evaluations: int  # all points at which the density was evaluated, the search included
    acceptance_rate: float  # n / n_evaluations
    log_normalizer: float  # the log of the density's integral
    log_normalizer_error: float  # its standard error
    n_revoked: int  # draws that were accepted, and dropped when the bound rose
    log_bound: float  # the highest log(f / g) seen
    proposal: Proposal = field(repr=False)  # the last g
    history: tuple[Round, ...] = field(repr=False)
    _cache: Cache = field(repr=False)
    calls: str = "not recorded"  # "compiled", "vectorized", or "point by point" and the reason
    _doubts: tuple[str, ...] = field(default=(), repr=False)  # the search's; a resume inherits them


def result_of(run: Run, target: UserTarget, n: int, start: Start, origin: Any) -> Result:
    """The Result of a run. `origin` is what it began from: hints, or an earlier Result."""
    accepted = [each for _, each in run.draws.rounds]
    samples = np.concatenate([each.points for each in accepted])[:n].reshape(-1, *target.shape)
    log_densities = np.concatenate([each.log_f for each in accepted])[:n]
    samples.flags.writeable = log_densities.flags.writeable = False
    public = {g: Proposal(target.box, target.shape, g) for g, *_ in run.history}
    if isinstance(origin, Result):
        public[origin.proposal._g] = origin.proposal
    return Result(
        samples=samples,
        log_densities=log_densities,
        n_evaluations=target.count,
        acceptance_rate=len(samples) / target.count,
        log_normalizer=run.integral.log_mean(),
        log_normalizer_error=run.integral.error(),
        n_revoked=run.draws.n_revoked,
        log_bound=run.state.log_bound,
        proposal=public[run.state.g],
        history=tuple(each._replace(proposal=public[each.proposal]) for each in run.history),
        _cache=run.cache,
        calls=target.calls,
        _doubts=start.doubts,
    )


# ---- Opening old pickles ----


class Mixture(NamedTuple):
    """How a version 1 pickle holds a mixture: the components of both coordinates in one table."""

    log_weights: Array
    means: Array
    log_scales: Array
    view: Array  # 0 for a component in plain coordinates, and 1 for one in warped
    corners: Array  # (2, 3, d): the box, in plain and then in warped coordinates


def from_version_1(state: dict) -> dict:
    """The fields of the Proposal that is equal to a version 1 Proposal with these fields."""
    old = state["mixture"]

    def in_view(view: int) -> TruncatedMixture:
        box = Box(*old.corners[:, view])
        every = TruncatedMixture(old.log_weights, old.means, old.log_scales, box)
        return jax.device_get(components(every, old.view == view).near_box())

    sheared = state["shear"].any(axis=0)
    box = Box(*np.where(sheared, [[-np.inf], [np.inf]], state["box"]))
    frame = Frame(np.eye(len(sheared)) + state["shear"], box, state["centre"], state["scale"])
    with float64():
        fitted = proposal_from(frame, in_view(0), state["config"]).blend.fitted
        # All of its warped components take the place of the wide ones.
        g = FramedBlend(frame, Blend(in_view(1), fitted))
    return {"box": Box(*state["box"]), "shape": state["shape"], "_g": g}


# ---- Running ----


def resume(target: UserTarget, earlier: Result, config: Config) -> Start:
    """Start where an earlier run ended, if the function still has the values that it cached."""
    cache = earlier._cache
    rows = np.linspace(0, len(cache.log_f) - 1, 4 * CHECKED_SIZE, dtype=int)
    rows = rows[np.argsort(-cache.log_f[rows])[: 2 * CHECKED_SIZE : 2]]  # from the higher half
    same = agree(cache.log_f[rows], target(cache.points[rows]))
    require("start", same, "a Result of the same log_density, with the same data")
    g = earlier.proposal._g
    known = Envelope(g, earlier.log_bound)
    wide = g.blend.wide.log_weights[: len(WIDE_SCALES)]  # A version 1 pickle has others after them.
    if not np.isclose(np.exp(wide).sum(), config.wide_weight):
        known = envelope(proposal_from(g.frame, g.fitted(), config), cache)
    n_earlier = cache.n_drawn()
    return Start(known, cache, earlier._doubts, earlier.log_normalizer, n_earlier, resumed=True)


def own_stream(rng: Generator, earlier: Result) -> Generator:
    """Random numbers that depend on the earlier run too, so that no key can repeat its draws."""
    digest = hashlib.sha256(earlier.samples.tobytes() + earlier._cache.points.tobytes())
    return np.random.default_rng([rng.integers(2**63), *digest.digest()])


def with_bar(runs: Iterator[Run], n: int, progress: bool | None) -> Iterator[Run]:
    """Pass the rounds on, and show them in a progress bar if one is wanted and can be had."""
    tqdm = None
    if sys.stderr and (is_watched() if progress is None else progress):
        try:
            tqdm = importlib.import_module("tqdm").tqdm
        except ImportError:
            if progress:
                warnings.warn("progress=True needs tqdm: pip install tqdm", stacklevel=4)
    if tqdm is None:
        yield from runs
        return
    with tqdm(total=n, delay=0 if progress else 1.5) as bar:
        for run in runs:
            last = run.history[-1]
            rate = last.n_accepted / last.n_evaluations
            bar.set_postfix_str(f"acceptance {rate:.1%}", refresh=False)
            bar.update(min(last.n_accepted, n) - bar.n)
            yield run


def is_watched() -> bool:
    return "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()


def sample(
    log_density: Callable[[Any], Any],
    n: float,
    *,
    key: Array | int | None = None,
    dim: int | None = None,
    low: Array = -np.inf,
    high: Array = np.inf,
    vectorized: bool = False,
    hints: Array | None = None,
    start: Result | None = None,
    max_evaluations: float | None = None,
    progress: bool | None = None,
    config: Config = Config(),
) -> Result:
    """Make ``n`` (at most 10**9) independent draws from an unnormalised log-density.

    Parameters
    ----------
    log_density : callable
        A fixed function from one point to a number, in JAX, NumPy or plain Python. It gets float64
        points, and JAX runs it in float64 whatever the global flag says. NaN, a masked value and a
        domain or overflow error from `math` all mean zero density. It is compiled if that gives
        the same values as plain calls; the result's ``calls`` says if it was, and if not, why.
    vectorized : bool
        The function maps a NumPy batch of m points to shape ``(m,)``. It is not traced.
    dim, low, high
        The dimension (at most 20), and the bounds as scalars or sequences. With no ``dim`` and
        scalar bounds a point is a scalar; otherwise it has shape ``(dim,)``.
    hints : sequence of points
        Places near mass. No search can promise every mode: one that is narrow, and far from
        the origin and the other modes, may be missed with no warning unless it is hinted.
    start : Result
        Go on from an earlier run on the same density, with no new search and with new draws.
    key : int or JAX key
        The default is fresh entropy.
    max_evaluations : int
        The budget. By default it is 10**6 + 200 n, and a run that is getting nowhere stops early.
    progress : bool
        Whether to show a tqdm bar. By default a slow run does, on a terminal or in a notebook.
    config : Config
        The sampler's constants, for study. None needs tuning.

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
    require("log_density", callable(log_density), "callable", TypeError)
    require("start", isinstance(start, Result | None), "an earlier Result", TypeError)
    check_config(config)
    n = whole("n", n, 0, 10**9)
    rng = generator(key)
    budget = 10**6 + 200 * n if max_evaluations is None else max_evaluations
    with np.errstate(all="ignore"):
        box, shape = read_domain(dim, low, high)
    if start:
        unstated = shape == () and np.isinf(box).all()
        same = shape == start.proposal.shape and np.array_equal(box, start.proposal.box)
        require("start", (unstated or same) and hints is None, "given its own domain, and no hints")
        box = start.proposal.box
        shape = start.proposal.shape
        rng = own_stream(rng, start)
    origin = start or read_hints(hints, box)
    budget = whole("max_evaluations", budget, 1, 10**18)
    target = UserTarget(log_density, box, shape, vectorized, budget)
    if max_evaluations is not None:
        target.patience = budget
    try:
        with float64():
            with suppress(Mistraced):
                return run_to_end(target, origin, n, config, rng, progress)
            # Nothing that the compiled function said can be trusted, so start again without it.
            return run_to_end(target, origin, n, config, rng, progress)
    finally:
        target.compiled = None
        release_float64()


def run_to_end(
    target: UserTarget, origin: Any, n: int, config: Config, rng: Generator, progress: bool | None
) -> Result:
    """Start from hints or from an earlier Result, run the loop, and give any warnings."""
    run = None
    try:
        if isinstance(origin, Result):
            start = resume(target, origin, config)
        else:
            start = start_afresh(target, origin, config, rng)
        for latest in with_bar(improved_loop(target, start, n, config, rng), n, progress):
            run = latest
    except (SamplingError, KeyboardInterrupt, MemoryError) as error:
        if run and config.decide_again:
            run = run._replace(draws=run.draws.decided_again(run.cache))
        vars(error)["result"] = run and result_of(run, target, n, start, origin)
        raise
    assert run
    for doubt in [*start.doubts, *doubts_of_run(target, run, goal_for(n, start, config), config)]:
        warnings.warn(doubt, SamplingWarning, stacklevel=3)
    return result_of(run, target, n, start, origin)
