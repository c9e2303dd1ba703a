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
    α            log_ratio                  C̃        log_batch_bound 𝒳, T         box, n
    μ, w         means, log_weights         C_low    log_low         line 7's n   BATCH_SIZE
    Σ            diag(exp(log_scales)²)     C̄        an Envelope's log_bound
"""

# ==== Part I: The paper ====

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import jit
from jax.scipy.special import ndtr, ndtri
from numpy import concatenate, exp, inf, isfinite, log, pi, sqrt, where
from numpy.random import Generator, default_rng
from scipy import optimize, spatial
from scipy.special import softmax

Array = Any  # NumPy's or JAX's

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
STEP_POINTS = 2048  # cached points in one gradient step
TINY = 1e-100  # added where a zero would give 0 / 0


class SamplingError(RuntimeError):
    """The run cannot succeed."""


@contextmanager
def float64() -> Iterator:
    """Work in float64, and let log 0 be -inf without a warning. JAX's global flag is untouched."""
    with jax.enable_x64(True), np.errstate(all="ignore"):
        try:
            if float(jax.device_put(pi)) != pi:
                raise TypeError("π was rounded")
        except Exception as error:
            raise RuntimeError(
                "JAX's default device has no float64. "
                "To use the CPU, set JAX_PLATFORMS=cpu before importing jax"
            ) from error
        yield


# ---- The proposal: a mixture of diagonal Gaussians, truncated to a box ----


class Box(NamedTuple):
    """The domain 𝒳. Its corners have shape (d,), and may be infinite."""

    low: Array
    high: Array

    @property
    def dim(self) -> int:
        return len(self.low)

    def contains(self, x: Array) -> Array:
        return ((self.low <= x) & (x <= self.high)).all(axis=-1)


class TruncatedMixture(NamedTuple):
    """g(x) = Σ_k w_k N_𝒳(x | μ_k, Σ_k), with each Σ_k diagonal."""

    log_weights: Array  # (K,)
    means: Array  # (K, d)
    log_scales: Array  # (K, d)
    box: Box

    def cdf_at_bounds(self) -> Array:
        """Φ((bound - μ) / σ) for low and high, shape (2, K, d). Φ is the standard normal CDF."""
        bounds = jnp.array(self.box).clip(-1e100, 1e100)  # An infinite one gives NaN gradients.
        return ndtr((bounds[:, None] - self.means) / jnp.exp(self.log_scales))

    @jit
    def log_components(self, x: Array) -> Array:
        """log(w_k N_𝒳(x | μ_k, Σ_k)), shape (K, m), for points (m, d) in the box."""
        log_scales = self.log_scales[:, :, None]
        z = (x.T - self.means[:, :, None]) / jnp.exp(log_scales)  # (K, d, m)
        log_normal = (-(z**2) / 2 - log_scales - log(2 * pi) / 2).sum(axis=1)
        # Liberty: the paper lets g go unnormalised, but only one overall factor cancels in Ĉ.
        # Each component loses a different mass to truncation, and must be divided by its own.
        below, up_to = self.cdf_at_bounds()
        log_mass = jnp.log(up_to - below).sum(axis=1)
        return (self.log_weights - log_mass)[:, None] + log_normal

    @jit
    def log_prob(self, x: Array) -> Array:
        """log g(x), shape (m,)."""
        log_g = jax.nn.logsumexp(self.log_components(x), axis=0)
        return jnp.where(self.box.contains(x), log_g, -inf)

    @jit
    def invert_cdf(self, k: Array, u: Array) -> Array:
        """Map uniforms (m, d) to components k (m,): μ + σ Φ⁻¹(Φ(low) + u (Φ(high) - Φ(low)))."""
        below, up_to = self.cdf_at_bounds()[:, k]
        p = below + u * (up_to - below)
        z = ndtri(p.clip(TINY, 1 - 1e-16))  # Φ⁻¹ is infinite at 0 and 1.
        return jnp.clip(self.means[k] + jnp.exp(self.log_scales[k]) * z, *self.box)

    def draw(self, size: int, rng: Generator) -> Array:
        """Draw points (size, d). Each picks its own component, so their order is random too."""
        k = rng.choice(len(self.means), size, p=exp(self.log_weights))
        return np.asarray(self.invert_cdf(k, rng.random((size, self.box.dim))))


@jit
def valid_mixture(
    log_weights: Array, means: Array, log_scales: Array, box: Box
) -> TruncatedMixture:
    """Make a mixture of any parameters. The weights are scaled to sum to 1."""
    # Liberty: σ is at most ten times the box, and μ within 5 σ of it. Beyond those limits, a
    # component's mass in the box can round to zero.
    scales = jnp.minimum(jnp.exp(log_scales), 10 * (box.high - box.low))
    means = jnp.clip(means, box.low - 5 * scales, box.high + 5 * scales)
    return TruncatedMixture(jax.nn.log_softmax(log_weights), means, jnp.log(scales), box)


def equal_mixture(means: Array, scales: Array, box: Box) -> TruncatedMixture:
    """A mixture with weights 1 / K, from means (K, d) and scales that broadcast to them."""
    return valid_mixture(np.zeros(len(means)), means, np.full(means.shape, log(scales)), box)


# ---- Algorithm 2: the first proposal ----


class CountedDensity:
    """log f, with a count of the points at which it was evaluated: that is the paper's cost."""

    def __init__(self, log_density: Callable, box: Box):
        self.box = box
        self.count = 0
        self.at_points = jit(jax.vmap(log_density))
        self.with_gradient = jit(jax.value_and_grad(log_density))

    def __call__(self, x: Array) -> Array:
        """From points (m, d) to log f (m,). `fmax` turns NaN into zero density."""
        self.count += len(x)
        log_f = np.asarray(self.at_points(x))
        if log_f.ndim != 1:
            raise ValueError("log_density must return one number, not an array")
        return np.fmax(log_f, -inf)

    def seek(self, x: Array, level: float | None = None) -> Array:
        """From x, follow the gradient to a maximum of log f, or to where log f equals `level`."""

        def loss_and_gradient(x: Array) -> tuple:
            self.count += 1
            log_f, gradient = jax.device_get(self.with_gradient(x))
            if level is None:
                return -log_f, -gradient
            return (log_f - level) ** 2, 2 * (log_f - level) * gradient

        # Liberty: L-BFGS-B on log f stands in for FISTA, as it needs no step size.
        return optimize.minimize(
            loss_and_gradient, x, jac=True, bounds=optimize.Bounds(*self.box)
        ).x


def around(centre: Array, size: int, box: Box, rng: Generator) -> Array:
    """Points (size, d) from a unit Gaussian at the centre, truncated to the box."""
    return equal_mixture(centre[None], 1, box).draw(size, rng)


def initialize(target: CountedDensity, rng: Generator) -> TruncatedMixture:
    """Alg. 2, line 1: a first g, which aims to be wider than f."""
    box = target.box
    # Alg. 2, line 2: start at the origin, or as near to it as the box allows.
    x = origin = np.clip(0, *box)

    # Alg. 2, lines 3-7: one Gaussian covers a compact box. We read Range / 3 as its σ.
    if isfinite(box).all():
        return equal_mixture(np.mean(box, axis=0)[None], (box.high - box.low) / 3, box)

    # Alg. 2, lines 8-9: look for a point where f > 0. Liberty: in the box, and not for ever.
    while target(x[None])[0] == -inf:
        if target.count > 10_000:
            raise SamplingError("found no positive density near the origin")
        x = around(origin, 1, box, rng)[0]

    # Alg. 2, lines 10-12: d + 3 points around x, and x itself.
    starts = [*around(x, box.dim + 3, box, rng), x]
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
    return equal_mixture(mean[None], sqrt(variances), target.box)


def many_mode_mixture(modes: Array, box: Box) -> TruncatedMixture:
    """A Gaussian for each of the places where the climbs ended."""
    # Alg. 2, lines 22-23: keep one climb for each mode.
    distances = spatial.distance.cdist(modes, modes)
    means = modes[k_farthest(distances)]
    # Alg. 2, lines 24-26: one variance for all, and equal weights.
    variance = distances.max() / len(means)
    return equal_mixture(means, sqrt(variance), box)


def k_farthest(distances: Array) -> list:
    """From the farthest pair on, choose the point farthest from those chosen, until that is < ε."""
    chosen = [distances.max(axis=1).argmax()]
    gaps = distances[chosen[0]]
    while gaps.max() >= EPSILON:
        chosen.append(gaps.argmax())
        gaps = distances[chosen].min(axis=0)
    return chosen


# ---- Fitting a mixture: k-means++ and weighted EM ----


class Batch(NamedTuple):
    """Candidates and their fate: A is those accepted, and R the others. A ∪ R is the cache."""

    points: Array  # (m, d)
    log_f: Array  # (m,)
    accepted: Array  # (m,)


def kmeans_plus_plus(x: Array, weights: Array, count: int, rng: Generator) -> Array:
    """Give each point to the nearest of `count` seeds, as responsibilities (K, m) of 0 or 1.

    A seed is picked with odds of its weight times its squared distance from the earlier seeds.
    """
    squares = np.empty((count, len(x)))
    odds = weights
    for k in range(count):
        seed = x[rng.choice(len(x), p=odds / odds.sum())]
        squares[k] = ((x - seed) ** 2).sum(axis=1)
        odds = weights * squares[: k + 1].min(axis=0) + TINY
    return squares.argmin(axis=0) == np.arange(count)[:, None]


def e_step(g: TruncatedMixture, x: Array) -> Array:
    """The responsibilities r_ki = w_k N_𝒳(x_i | μ_k, Σ_k) / g(x_i), shape (K, m)."""
    return softmax(g.log_components(x), axis=0)


def m_step(x: Array, weights: Array, responsibilities: Array, box: Box) -> TruncatedMixture:
    """Give component k the total, mean and variance of the points, with x_i weighing weight_i r_ki.

    Liberty: this is the M-step for Gaussians that are not truncated. Algorithm 3 can mend that.
    """
    mass = responsibilities * weights + TINY  # (K, m)
    totals = mass.sum(axis=1)
    shares = mass / totals[:, None]  # each row sums to 1
    means = shares @ x
    variances = np.array([share @ (x - mean) ** 2 for share, mean in zip(shares, means)])
    # Liberty: without a least variance, a component can shrink onto one point.
    variances += x.var(axis=0) / 1e6
    return TruncatedMixture(log(totals / totals.sum()), means, log(variances) / 2, box)


def fit_mixture(cache: Batch, count: int, box: Box, rng: Generator) -> TruncatedMixture:
    """Fit `count` components to A ∪ R by EM, with weights 10 f on A and f on R."""
    # The softmax of log f is f itself, scaled so that it cannot overflow.
    weights = softmax(cache.log_f) * where(cache.accepted, ACCEPTED_WEIGHT, 1)
    responsibilities = kmeans_plus_plus(cache.points, weights, count, rng)
    for _ in range(EM_STEPS):
        g = m_step(cache.points, weights, responsibilities, box)
        responsibilities = e_step(g, cache.points)
    return g


# ---- Algorithm 3: refinement ----


class Envelope(NamedTuple):
    """A proposal with its highest ratio on the cache: C̄ g lies above f at every point seen."""

    g: TruncatedMixture
    log_bound: float


def envelope(g: TruncatedMixture, cache: Batch) -> Envelope:
    """Alg. 1, line 20: C̄ = max f / g over A ∪ R. It costs no evaluation, as f is cached."""
    # JAX compiles again for each new shape, so we repeat rows up to the next power of two.
    rows = np.arange(2 ** len(cache.points).bit_length()) % len(cache.points)
    log_ratio = cache.log_f[rows] - np.asarray(g.log_prob(cache.points[rows]))
    return Envelope(g, np.fmin(log_ratio.max(), inf))  # A broken g gives NaN: make that inf.


def lowest(envelopes: list) -> Envelope:
    return min(envelopes, key=lambda each: each.log_bound)


def softmax_loss(g: TruncatedMixture, x: Array, log_f: Array) -> Array:
    """Alg. 3, line 1: ℓ = ⟨softmax(α), α⟩, a smooth maximum of the log-ratios α.

    The true maximum would pass a gradient through one point only, and move one component.
    """
    # Alg. 3, line 2. As the paper's text says, the points are from both A and R.
    log_ratio = log_f - g.log_prob(x)
    # Alg. 3, line 3.
    return jax.nn.softmax(log_ratio) @ log_ratio


OPTIMIZER = optax.adabelief(LEARNING_RATE, eps=1e-5)  # `eps` is ours: it damps the last steps.


@jit
def descend(parameters: list, memory: tuple, box: Box, x: Array, log_f: Array) -> tuple:
    """Alg. 3, line 5: one step downhill. `memory` holds the mean and variance of past gradients."""

    def loss(parameters: list) -> Array:
        return softmax_loss(valid_mixture(*parameters, box), x, log_f)

    gradient = jax.grad(loss)(parameters)
    updates, memory = OPTIMIZER.update(gradient, memory)
    return optax.apply_updates(parameters, updates), memory


def refine(original: TruncatedMixture, cache: Batch, log_bound: float, rng: Generator) -> Envelope:
    """Algorithm 3: move g so as to lower its highest ratio on the cache."""
    # Liberty: the paper steps in w and Σ. Steps in their logs keep them positive.
    *parameters, box = original  # log w, μ and log σ move, and the box does not
    memory = OPTIMIZER.init(parameters)
    checked = []
    # Alg. 3, line 4.
    for step in range(1, CHECKPOINTS[-1] + 1):
        # Liberty: a step sees a random part of the cache, so that its cost does not grow.
        rows = rng.integers(len(cache.points), size=STEP_POINTS)
        parameters, memory = descend(parameters, memory, box, cache.points[rows], cache.log_f[rows])
        if step in CHECKPOINTS:
            checked.append(envelope(valid_mixture(*parameters, box), cache))
    # Alg. 3, lines 6-7. As the paper's text says, we return the best checkpoint, not the first.
    best = lowest(checked)
    if best.log_bound <= log_bound:
        return best
    # Alg. 3, line 8.
    return envelope(original, cache)


# ---- Algorithm 1: the loop ----


class State(NamedTuple):
    """What Algorithm 1 carries from one round to the next, besides A and R."""

    g: TruncatedMixture
    # Alg. 1, lines 4-5.
    log_bound: float = -inf
    log_low: float = inf
    refine_due: bool = False


def draw_and_accept(state: State, target: Callable, size: int, rng: Generator) -> tuple:
    """One round of rejection sampling, under a Ĉ that has seen the whole batch."""
    # Alg. 1, line 7: draw the candidates.
    x = state.g.draw(size, rng)
    log_f = target(x)
    log_ratio = log_f - np.asarray(state.g.log_prob(x))
    # Alg. 1, line 8: the batch supremum C̃.
    log_batch_bound = log_ratio.max()
    # Alg. 1, line 9: a harder batch than usual has points that refinement can learn from.
    refine_due = log_batch_bound > state.log_bound or log_batch_bound > state.log_low
    # Alg. 1, line 10: the empirical supremum Ĉ. It is at most the true C, so a draw may be wrong:
    # accepted, though C would have rejected it. But a candidate with a ratio above Ĉ raises Ĉ, and
    # the i-th sets such a record with chance 1 / i. So the part of g's mass in which Ĉ g is too low
    # shrinks as 1 / i.
    #
    # The paper's theorem, after Caffo and others (2002), is that for a fixed g the chance of a
    # wrong draw falls at that rate, and that to see the whole batch first can only lower it. A new
    # g starts afresh, from its C̄. The theorem cannot help where g hardly ever draws.
    log_bound = max(state.log_bound, log_batch_bound)
    # Alg. 1, line 11: C_low is the lowest C̃ of late. It creeps up, and so forgets.
    log_low = min(state.log_low + log(LOW_INFLATION), log_batch_bound)
    # Alg. 1, line 12.
    log_u = log(rng.random(size))
    # Alg. 1, line 13: accept where u ≤ f / (Ĉ g).
    accepted = log_u <= log_ratio - log_bound
    state = State(state.g, log_bound, log_low, refine_due)
    return state, Batch(x, log_f, accepted)


def batch_size(count: int, needed: float) -> int:
    """Alg. 1, line 7, for `count` components. As the paper's text says, it is at least 500."""
    size = BATCH_SIZE * log(count + 1)
    # Liberty: the last batch has as many as are needed, so that few draws are left over.
    if needed < size + BATCH_SIZE:
        size = needed
    return int(max(size, BATCH_SIZE))


def refit_due(n_accepted: int, at_last_fit: int, count: int) -> bool:
    """Alg. 1, line 15: A has grown by half (as the paper's text has it), or log |A| > 2 K."""
    return n_accepted > REFIT_GROWTH * at_last_fit or log(n_accepted) > 2 * count


def component_count(n_accepted: int, dim: int) -> int:
    """Alg. 1, line 16: K' = min(log₂ |A|, |A| / 15 d). Liberty: it is at least one."""
    return int(max(1, min(np.log2(n_accepted), n_accepted / (POINTS_PER_AXIS * dim))))


def keep_or_revert(state: State, refined: list) -> State:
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
    return jax.tree.map(lambda *columns: concatenate(columns), *records)


class Round(NamedTuple):
    """The record of one round: its g and Ĉ, and the counts so far."""

    proposal: Any
    log_bound: float
    n_accepted: int
    n_evaluations: int


class PublishedResult(NamedTuple):
    """What `sample_as_published` returns."""

    samples: np.ndarray  # (n, d)
    n_evaluations: int  # of f, those of Algorithm 2 included
    acceptance_rate: float  # n / n_evaluations
    history: tuple  # of Rounds


@float64()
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
    if box.low.ndim != 1 or box.low.shape != box.high.shape or not all(box.low < box.high):
        raise ValueError("low and high must be sequences of one length, with low below high")
    if not (n >= 1 and n % 1 == 0):
        raise ValueError(f"n must be a whole number, at least 1, not {n!r}")
    # JAX may hold an old copy of any data that log_density reads, and would use it in silence.
    jax.clear_caches()
    target = CountedDensity(lambda x: jnp.squeeze(log_density(x)), box)
    return published_loop(target, int(n), default_rng(key))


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
        # The draws still missing, times the evaluations for each draw so far.
        needed = (n - n_accepted) * target.count / n_accepted if n_accepted else inf
        # Alg. 1, lines 7-13.
        state, batch = draw_and_accept(state, target, batch_size(n_components, needed), rng)
        # Liberty: drop points where f = 0. They say nothing of the ratio, and make the loss NaN.
        batches.append(rows_of(batch, batch.log_f > -inf))
        cache = joined(batches)
        n_accepted = int(cache.accepted.sum())
        history.append(Round(state.g, state.log_bound, n_accepted, target.count))
        # Liberty: give up, where the paper would loop for ever. `not <` catches a NaN too.
        if not state.log_bound < 1e18 or target.count > 1000 * (n_accepted + 20):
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
# `sample` keeps the paper's plan: draw, cache, fit by EM, refine. It departs from the paper in
# eleven numbered ways, and each opens with the failure that it mends. Departure 6, the stack, is
# the one that changes the loop, so read its account first, and then `stacked_loop` at the end.
#
#     The search          finds the modes, in place of Algorithm 2            departures 1 to 3
#     A freer mixture     follows ridges, heavy tails and poles               4 and 5
#     The stack           holds every proposal so far, in place of Ĉ g        6
#     The next layer      EM and Algorithm 3, on what is still uncovered      7 to 10
#     The loop            with the checks that stop a run, or doubt it        11

from collections import Counter
from dataclasses import dataclass

from numpy import logaddexp
from numpy.linalg import cholesky, eigh, inv, norm, slogdet
from scipy import special

FARTHEST = 1e100  # We evaluate f no farther out than this...
NEAREST = 1e-100  # ...and no nearer to a bound. Their squares are still floats.
IMPROPER = (
    "the density seems improper, or too heavy. Look for a lost minus sign, a pdf for a log-pdf, "
    "a 1/x tail or pole, an unused axis, or a finite number in place of -inf"
)


@dataclass(frozen=True)
class Config:
    """The main constants of `sample`, each after the number of its departure. None needs tuning.

    The departures define the terms, so pass over this on a first reading.

    These fields have no effect, and are accepted for the sake of older programs: `refit_growth`,
    `decide_again`, `pauses`, `shear_above`, `spread_drop` and `relative_steps`.
    """

    # 6: the first layer has about d times this many candidates.
    batch_size: int = 150
    refit_growth: float = 4.0
    decide_again: bool = True
    # 11: make this many draws even for a small n.
    min_draws: int = 4000
    # 10: a waste of fewer evaluations than this, for each draw, is not worth a new fit.
    min_gain: float = 0.004
    pauses: tuple = (1.5, 3.0)
    # 4: the wide components' share of each layer after the first.
    wide_weight: float = 0.002
    shear_above: float = 0.3
    # 9: the probes of each kind in a layer, in thousands.
    probes: float = 0.15
    # 8: cover the worst points with patches.
    grow: bool = True
    # 7: the most components in a fit, doubled if d > 1; and the most if the search needs more.
    slots: tuple = (16, 256)
    # 3: the search starts with d² times this many scouts, or twice that if any axis is compact.
    scouts: int = 50
    # 3: the most waves of scouts that may follow.
    waves: int = 12
    spread_drop: float = 1.0
    # 7: the rate at the start of a refinement, and at its end.
    learning_rate: tuple = (0.04, 0.002)
    # 7: β starts at the first of these, and ends at the second divided by d.
    sharpness: tuple = (1.0, 400.0)
    relative_steps: bool = True
    # 7: a refinement has as many steps as the product of the first two, each on this many points.
    steps: tuple = (8, 50, 1024)


# The paper's constants, where `sample` has a place for them. What keeps the draws right stays on.
# For the paper itself, see `sample_as_published`.
PAPER = Config(
    batch_size=BATCH_SIZE,
    learning_rate=(LEARNING_RATE, LEARNING_RATE),
    sharpness=(1, 1),
    steps=(8, 100, 1024),
)


@dataclass
class Target:
    """What this part needs of the user's function. Part III provides it."""

    box: Box
    budget: int  # the most evaluations: a call that would pass it raises an error
    patience: int  # after this many, a run that is getting nowhere may stop
    infinite: list  # points where the function gave +inf
    count: int = 0  # evaluations so far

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
    log_f = target(x)
    return rows_of(Seen(x, log_f), log_f > -inf)


# ---- The search: in place of Algorithm 2 ----
#
# Departure 1: climb without gradients, and give each mode its own widths.
# `sample` takes NumPy and plain Python too, which have no gradient, so we use Nelder-Mead. A climb
# on log f ends on any bound that f rises toward, where a mode has no width. So we climb the
# *height*, log f plus the log-distance to each bound, whose peaks are all inside the box. And
# Algorithm 2 gives all modes one variance, which is far too wide for those that are narrow.

CLIMB_TOLERANCE = 1e-4  # in height. A climb that is less patient stalls on a long, thin ridge.


def log_gaps(box: Box, x: Array) -> Array:
    """The sum of the log-distances from each point (m, d) to the finite bounds."""
    return log(abs(x[:, None] - box)).sum(axis=(1, 2), where=isfinite(box))


def heights(target: Target, x: Array) -> Array:
    """What we climb, at one point or at several: shape (m,)."""
    x = np.atleast_2d(x)
    return np.fmax(target(x) + log_gaps(target.box, x), -inf)


class Mode(NamedTuple):
    """A local maximum, with its widths. Only a pole has more than one rung: see departure 2."""

    peak: Array  # (d,)
    height: float
    scale: Array  # (d,): the widest rung
    log_mass: float  # roughly, within that rung
    rungs: list  # of widths (d,), from the narrowest to the widest
    log_core_mass: float  # within the narrowest


def resolution(x: Array) -> Array:
    """The least step that moves x."""
    return np.spacing(abs(x)) + NEAREST


def unresolved(x: Array, scale: Array) -> bool:
    """Whether a width at x is down to the last digits of float64."""
    return any(scale < 8 * resolution(x))


def climb(target: Target, x: Array, step: Array) -> Mode:
    """Climb from x, with first steps of this size, and measure the mode at the top."""
    for _ in range(10):  # A simplex on the wrong scale stalls, so start again on the right one.
        simplex = [x, *(x + np.diag(step))]  # x, and one step from it along each axis
        end = optimize.minimize(
            lambda x: -heights(target, x)[0],
            x,
            method="Nelder-Mead",
            options={"initial_simplex": simplex, "xatol": inf, "fatol": CLIMB_TOLERANCE},
        )
        x = end.x
        # Measure the hill in units of the last simplex's size.
        step = np.ptp(end.final_simplex[0], axis=0) + resolution(x)
        widths = spread(target, x, -end.fun, np.diag(step))
        step *= widths
        mode = ladder(target, x, -end.fun, step)
        # A simplex that is far narrower than the hill stops anywhere, as all seems flat to it.
        settled = end.success and widths.max() < 3000
        # A pole has no top. Stop once the ladder has left out its narrowest rung as negligible.
        deep_in_a_pole = any(mode.rungs[0] > step) or unresolved(x, step)
        if settled or deep_in_a_pole:
            break
    return mode


def spread(target: Target, peak: Array, top: float, axes: Array) -> Array:
    """Step both ways along each row of `axes`, doubling the step, until the height has fallen by 1.

    Return the widths (d,), in units of those rows.
    """
    steps = np.outer([0.5, -0.5], np.ones(len(axes)))  # one for each side and axis
    falls = 0 * steps
    while falls.min() < 1:
        short = falls < 1
        steps[short] *= 2
        falls[short] = top - heights(target, peak + (steps[..., None] * axes)[short])
    # The last step went too far. This puts it right for a Gaussian, whose fall is (step / σ)² / 2.
    return np.mean(abs(steps) / sqrt(2 * falls.clip(max=4)), axis=0)


# Departure 2: a pole gets a ladder of widths.
# A pole is a point where f is infinite, though it has an integral. A climb runs deep into it, and
# finds a width of next to nothing, with next to none of the mass. So we go on widening a mode for
# as long as that takes in more mass, and each width is a *rung*. For f = 1 / √|x|, the mass within
# r grows as √r. So each rung holds twice the mass of the last, until f's own tail sets in.

RUNG = 4.0  # each rung is this many times as wide as the last
LADDER_DEPTH = 16.0  # rungs with a log-mass this far below the widest one's are left out


def ladder(target: Target, peak: Array, top: float, scale: Array) -> Mode:
    """Widen a mode from this scale. A rung's mass is about the density in it times its volume."""

    def height_at(offset: Array) -> float:
        return heights(target, [peak + offset, peak - offset]).max()

    # A pole with an integral falls more slowly than r⁻ᵈ. Widen only the axes along which f does
    # that, give or take a half in the power. A Gaussian peak gets only one rung.
    falls = np.array([height_at(step) - height_at(RUNG * step) for step in np.diag(scale)])
    growth = where(falls < (len(peak) + 0.5) * log(RUNG), RUNG, 1)
    rungs = [scale]
    log_masses = [top + log(scale).sum()]
    # Rounding blurs the first few rungs of a pole, so only later ones can end the ladder.
    while growth.max() > 1 and (len(rungs) < 4 or log_masses[-1] > log_masses[-2]):
        scale = scale * growth
        rungs.append(scale)
        log_masses.append(height_at(scale / 2) + log(scale).sum())
    # The heights include the log-gaps, which are no part of the mass.
    log_masses -= log_gaps(target.box, peak[None])
    # The ladder runs from the first rung that is not negligible to the heaviest.
    last = log_masses.argmax()
    first = np.argmax(log_masses >= log_masses[last] - LADDER_DEPTH)
    return Mode(
        peak, top, rungs[last], log_masses[last], rungs[first : last + 1], log_masses[first]
    )


# Departure 3: scouts, for as long as they find something.
# The paper's d + 4 climbs all start beside one point, and often lose a mode. That leaves no trace:
# the acceptance rate looks fine. A *scout* is one evaluation, where a climb costs a hundred. So we
# send out many, at all distances, and climb only from *leads*: scouts that are higher than their
# neighbours. While a wave of scouts still finds maxima that matter, a larger one follows.

FAR_BELOW_ZERO = -50  # a flat log f that is lower than this may stand for "not allowed"
ABSURD = 1e15  # beside a log f of this size, float64 has no digits left for log g
SAME_HILL = 0.1  # two points are on one hill if the way between them dips by less than this
NEGLIGIBLE = 9.0  # a mode with a log-mass this far below the heaviest gets no component
RANKED = 32  # a new maximum is a *find* if it is not negligible, or among this many heaviest...
CUT_OFF = 3.0  # ...and if a valley this deep, and this many widths across, cuts it off
SEARCH_BUDGET = 4000  # evaluations for each of `Config.scouts`
RUGGED_EFFORT = 0.2  # the least share of that budget that a rugged density gets
PLATEAU_HITS = 750  # with fewer scouts on it than this, a plateau may have parts that none has hit
LARGEST_WAVE = 128  # broad scouts, for each of `Config.scouts`


def lattice(size: int, dim: int, rng: Generator) -> Array:
    """Points in the unit cube, in steps of a golden ratio. Random ones would leave gaps."""
    # The first axis is evenly spaced. Each other steps by a power of φ, where φᵈ = φ + 1.
    golden = optimize.brentq(lambda root: root ** max(dim, 2) - root - 1, 1, 2)
    steps = np.append(1 / size, golden ** -np.arange(1, dim))
    return (rng.random(dim) + np.outer(range(size), steps)) % 1


def rings(size: int, dim: int, rng: Generator) -> Array:
    """Offsets (size, d) in all directions. Half are 3 to 20 long, and a few are thousands."""
    normal = special.ndtri(lattice(size, dim, rng))
    lengths = norm(normal, axis=1, keepdims=True)
    quantiles = special.chdtr(dim, lengths**2)  # of those lengths, so uniform on (0, 1)
    new_lengths = 8 * (quantiles / (1 - quantiles)) ** 0.9  # log-logistic, with median 8
    return normal / lengths * new_lengths


def broad_scouts(box: Box, size: int, hints: Array, scatter: float, rng: Generator) -> Array:
    """Scouts around each hint and the origin, and evenly over the axes that are compact.

    Each offset is multiplied by exp(scatter × a standard normal), to try other units than 1.
    """
    offsets = rings(size, box.dim, rng)
    offsets *= rng.lognormal(0, scatter, offsets.shape)
    scouts = [centre + offsets for centre in [*hints, np.clip(0, *box)]]
    even = box.low + (box.high - box.low) * lattice(size, box.dim, rng)
    if isfinite(even).any():
        scouts.append(where(isfinite(even), even, scouts[-1]))
    return concatenate(scouts)


def scouts_around(mode: Mode, box: Box, size: int, rng: Generator) -> Array:
    """Scouts in a mode's own widths. Just outside a compact axis they wrap, as an angle would."""
    x = mode.peak + mode.scale * rings(size, box.dim, rng)
    span = box.high - box.low
    past = x - x.clip(*box)  # how far outside the box, and on which side
    # Those within a quarter of a span go back by a whole one. An open axis gives NaN: no move.
    return x - np.nan_to_num(span * np.sign(past)) * (abs(past) < span / 4)


def only_a_floor(log_f: Array) -> bool:
    """Whether the best of these values is flat, and far below zero, as a stand-in for -inf is."""
    top = log_f.max(initial=-inf)
    near = log_f[log_f >= top - 10]
    return top < FAR_BELOW_ZERO and all(near == top) and len(near) >= len(log_f) / 100


def find_density(target: Target, hints: Array, size: int, rng: Generator) -> Seen:
    """Send out ever more scouts, ever more widely, until some land where f > 0."""
    seen = visit(target, hints)
    for attempt in range(11):
        scouts = broad_scouts(target.box, size, hints, 1.5 * attempt, rng)
        seen = joined([seen, visit(target, scouts)])
        if not only_a_floor(seen.log_f):
            return seen
        size = min(2 * size, 65_000)
    if all(seen.log_f < -ABSURD):
        raise SamplingError(
            "found no positive density, near the origin or far from it. "
            "Check the formula for -inf, +inf or NaN, and give hints or tighter bounds"
        )
    return seen


def nearest(modes: list, x: Array) -> list:
    """The mode that is fewest of its own widths from x, in a list. It is empty if there is none."""
    return sorted(modes, key=lambda mode: norm((x - mode.peak) / mode.scale))[:1]


def valley(target: Target, x: Array, end: Array) -> float:
    """How far the straight way from x to `end` dips, or how far x is above the end.

    From the side of a hill to its top, both are 0.
    """
    path = heights(target, x + np.outer([0, 0.03, 0.1, 0.3, 0.5, 0.7, 1], end - x))
    highest_so_far = np.maximum.accumulate(path).clip(max=path[-1])
    return max(*(highest_so_far - path), path[0] - path[-1])


def weighty(modes: list, heaviest: Mode) -> list:
    return [mode for mode in modes if mode.log_mass >= heaviest.log_mass - NEGLIGIBLE]


def record(target: Target, mode: Mode, modes: list) -> bool:
    """Put a mode among the others, by mass, if it is new. Return whether it is a find."""
    depth = widths_apart = inf
    for known in nearest(modes, mode.peak):  # one, or none
        widths_apart = max(abs(mode.peak - known.peak) / np.minimum(mode.scale, known.scale))
        # Two climbs into one pole end at different heights, but within a width of each other.
        if widths_apart < 1:
            return False
        depth = valley(target, mode.peak, known.peak)
    if depth >= SAME_HILL:
        modes.append(mode)
        modes.sort(key=lambda mode: -mode.log_mass)
    least = min(modes[0].log_mass - NEGLIGIBLE, modes[:RANKED][-1].log_mass)
    return min(depth, widths_apart) > CUT_OFF and mode.log_mass >= least


def follow_leads(target: Target, seen: Seen, first_new: int, modes: list, budget: int) -> list:
    """Climb from the leads among the new scouts, until that is futile. Return the finds."""
    x = seen.points
    dim = target.box.dim
    height = seen.log_f + log_gaps(target.box, x)
    unit = modes[0].scale if modes else np.ones(dim)
    # Each scout is its own nearest neighbour. A missing one has index m, and an infinite distance.
    gaps, neighbours = spatial.KDTree(x / unit).query(x / unit, 1 + min(2 * dim, 4))
    is_lead = height > np.append(height, -inf)[neighbours[:, 1:]].max(axis=1)
    is_lead[height.argmax()] = True  # Even a plateau has one.
    is_old = np.arange(len(x)) < first_new
    leads = np.flatnonzero(is_lead & ~is_old)

    finds = []
    futile_climbs = 0
    for i in leads[np.argsort(-height[leads])]:
        if futile_climbs >= 2 * (dim + 4) or target.count > budget:
            break
        # Pass over a lead that is on a known hill. Or on a ridge or a plateau, where it is joined
        # to scouts of about its height that have had their turn.
        earlier = x[(abs(height - height[i]) < SAME_HILL) & (is_old | (height > height[i]))]
        by_distance = norm((earlier - x[i]) / unit, axis=1).argsort()
        ends = [mode.peak for mode in nearest(modes, x[i])] + list(earlier[by_distance[:3]])
        if any(valley(target, x[i], end) < SAME_HILL for end in ends):
            continue
        # The first step is half of the way to the nearest scout, if there is one.
        step = np.nan_to_num(gaps[i, 1] / 2, posinf=1e-9) * unit
        mode = climb(target, x[i], step)
        if record(target, mode, modes):
            finds.append(mode)
        else:
            futile_climbs += 1
    return finds


def search(target: Target, hints: Array, config: Config, rng: Generator) -> tuple:
    """Climb from each hint and the first scouts, and then send out waves of scouts.

    Return the modes, heaviest first; the scouts; and whether the finds had come to an end.
    """
    size = config.scouts * target.box.dim**2
    seen = find_density(target, hints, size, rng)
    budget = target.count + SEARCH_BUDGET * config.scouts
    modes: list = []
    for x in visit(target, hints).points:
        # A hint may be on a needle, so the first steps are tiny.
        record(target, climb(target, x, 1e-9 * abs(x) + 1e-12), modes)
    follow_leads(target, seen, 0, modes, budget)
    finds = modes
    for wave in range(config.waves):
        # Look around the last wave's weighty finds, or failing those, the main mode.
        centres = weighty(finds, modes[0]) or modes[:1]
        each = max(4 * size // len(centres), 32 * target.box.dim)
        scouts = [scouts_around(mode, target.box, each, rng) for mode in centres]
        if wave:
            broad = min(size * 2**wave, LARGEST_WAVE * config.scouts)
            scouts.append(broad_scouts(target.box, broad, [], 0, rng))
        first_new = len(seen.points)
        seen = joined([seen, visit(target, concatenate(scouts))])
        finds = follow_leads(target, seen, first_new, modes, budget)
        if target.count > budget:
            break
        # One small wave without a find proves little among so many low maxima. Or in a box where
        # few scouts have hit a plateau, as no slope leads to its other parts.
        rugged = len(modes) - len(weighty(modes, modes[0])) > RANKED
        # Sparse: over a hundredth of the scouts tie for the top, but they are still few.
        on_top = np.sum(seen.log_f == seen.log_f.max())
        sparse = isfinite(target.box).all() and 1 + len(seen.log_f) / 100 < on_top < PLATEAU_HITS
        if not finds and not ((rugged or sparse) and target.count < RUGGED_EFFORT * budget):
            return modes, seen, True
    # The waves or the budget ran out. That is no cause for doubt if no waves were asked for.
    return modes, seen, not config.waves


# ---- A freer mixture ----
#
# Departure 4: warped coordinates, and three wide components.
# No Gaussian lies above a heavy tail, or a pole at a bound, so there f / g has no bound at all.
# *Warp* each axis by a logarithm, and both become tails that fall exponentially. Three very wide
# Gaussians in such coordinates cover those, and they have a small share of every layer. A short run
# draws too few from them to see the whole tail, so `start_afresh` also caches some points far out.

WIDE_SCALES = (2, 8, 40)
FULL_BEND = 100  # see `warp_at`


class Warp(NamedTuple):
    """A map x → y. An axis gets a logit between two bounds, a log beside one, or else an asinh."""

    box: Box  # the bounds that shape the warp
    centre: Array  # (d,)
    scale: Array  # (d,): an asinh is straight within this distance of the centre

    def forward(self, x: Array) -> tuple:
        """y, shape (m, d), and log |det dy/dx|, shape (m,)."""
        x = x.clip(*interior(self.box))
        low, high = self.box
        has_low, has_high = isfinite(self.box)
        bounded = has_low | has_high
        logit = log(where(has_low, x - low, 1) / where(has_high, high - x, 1))
        offset = x - self.centre
        # The axes with no bound get an asinh, and the others keep their logit.
        y = np.arcsinh(offset / self.scale, where=~bounded, out=logit)
        slopes = where(bounded, 1 / (x - low) + 1 / (high - x), 1 / sqrt(offset**2 + self.scale**2))
        return y, log(slopes).sum(axis=1)

    def backward(self, y: Array) -> Array:
        low, high = self.box
        has_low, has_high = isfinite(self.box)
        between = low * special.expit(-y) + high * special.expit(y)
        return np.select(
            [has_low & has_high, has_low, has_high],
            [between, low + exp(y), high - exp(-y)],
            self.centre + self.scale * np.sinh(y),
        )


def warp_at(box: Box, centre: Array, width: Array, bend: float) -> Warp:
    """A warp for mass of this centre and width. With a lesser bend, it keeps more ridges straight.

    It heeds the bounds within `bend` widths. At FULL_BEND, its asinh is straight for one width.
    """
    near = abs(box - centre) < bend * width
    near_box = Box(*where(near, box, [[-inf], [inf]]))
    return Warp(near_box, centre, width * (FULL_BEND / bend) ** 2)


# Departure 5: full covariances.
# Diagonal Gaussians follow a slanted ridge as a staircase follows a ramp. The paper gave up full
# covariances because they are hard to truncate. But a warp takes the near bounds to infinity, and
# the little that falls beyond a far one is rejected without an evaluation.

STEP = 0.05  # of a mode's widths, for finite differences
CHUNK = 2048  # JAX compiles again for each new shape, so points go through in chunks of one size


class Gaussians(NamedTuple):
    """A mixture in which, under component k, z = W_k y - b_k is standard normal."""

    log_weights: Array  # (K,)
    whiteners: Array  # W, (K, d, d): lower triangular, with a positive diagonal
    offsets: Array  # b, (K, d)

    @jit
    def log_components(self, y: Array) -> Array:
        """log(w_k det W_k N(z | 0, I)), shape (K, m)."""
        peaks = self.whiteners.diagonal(axis1=1, axis2=2) / sqrt(2 * pi)
        total = self.log_weights[:, None] + jnp.log(peaks).sum(axis=1, keepdims=True)
        # One axis at a time, as an array of shape (K, d, m) is twice as slow.
        for axis in range(y.shape[1]):
            z = self.whiteners[:, axis] @ y.T - self.offsets[:, axis, None]
            total -= z**2 / 2
        return total

    @jit
    def log_prob(self, y: Array) -> Array:
        return jax.nn.logsumexp(self.log_components(y), axis=0)

    def draw(self, size: int, rng: Generator) -> Array:
        """Points (size, d): y = W⁻¹ (z + b)."""
        k = rng.choice(len(self.offsets), size, p=exp(self.log_weights))
        roots = inv(self.whiteners)
        return np.einsum("mij,mj->mi", roots[k], rng.normal(self.offsets[k]))

    def padded(self, least: int) -> "Gaussians":
        """The same mixture, filled up to one of a few sizes with components of weight zero."""
        count = len(self.log_weights)
        size = max(least, 2 ** (count - 1).bit_length())  # the next power of two
        full = rows_of(self, np.arange(size) % count)
        full.log_weights[count:] = -inf
        return full


def centred(weights: Array, means: Array, whiteners: Array) -> Gaussians:
    """The mixture in which z = W_k (y - μ_k). The weights need not sum to 1."""
    offsets = np.einsum("kij,kj->ki", whiteners, means)
    return Gaussians(log(weights / weights.sum()), whiteners, offsets).padded(4)


def gaussians(weights: Array, means: Array, covariances: Array) -> Gaussians:
    """The mixture with these weights (K,), means (K, d) and covariances (K, d, d)."""
    jitter = 1 + 1e-12 * np.eye(means.shape[1])
    whiteners = np.tril(inv(cholesky(covariances * jitter)))
    return centred(weights, means, whiteners)


def in_chunks(function: Callable, x: Array) -> Array:
    """A function of points, a chunk at a time. The last chunk is filled up with repeats."""
    chunks = np.resize(x, (len(x) // CHUNK + 1, CHUNK, x.shape[1]))
    return concatenate(list(map(function, chunks)))[: len(x)]


@dataclass(eq=False)
class Warped:
    """A proposal g: a mixture in coordinates of its own."""

    warp: Warp
    mixture: Gaussians

    def log_prob(self, x: Array) -> Array:
        y, log_slope = self.warp.forward(x)
        return in_chunks(jax.device_put(self.mixture).log_prob, y) + log_slope

    def draw(self, size: int, rng: Generator) -> Array:
        return self.warp.backward(self.mixture.draw(size, rng))


def wide_components(box: Box, centre: Array, scale: Array) -> Warped:
    """Departure 4's Gaussians, for mass at this centre."""
    warp = warp_at(box, centre, scale, FULL_BEND)
    means, _ = warp.forward(np.array([centre] * 3))
    covariances = np.multiply.outer(np.square(WIDE_SCALES), np.eye(box.dim))
    return Warped(warp, gaussians(np.ones(3), means, covariances))


def covariance_at(target: Target, mode: Mode) -> Array:
    """A mode's covariance (d, d), from its widths along the principal axes of its Hessian."""

    def height(z: Array) -> float:
        return heights(target, mode.peak + z * mode.scale)[0]

    def gradient(z: Array) -> Array:
        return optimize.approx_fprime(z, height, STEP)

    hessian = np.atleast_2d(optimize.approx_fprime(0 * mode.peak, gradient, STEP))
    # The rows are the principal axes, in x's units, and short enough for `spread` to start from.
    axes = eigh(where(isfinite(hessian), hessian, 0)).eigenvectors.T * mode.scale / 4
    widths = spread(target, mode.peak, mode.height, axes)
    if widths.max() > 1e10:
        raise SamplingError(IMPROPER)
    return (axes.T * widths**2) @ axes


def first_proposals(target: Target, modes: list, most: int) -> tuple:
    """An equal mixture, with a Gaussian on each rung of each mode; and the wide components."""
    peaks, covariances = [], []
    for mode in modes:
        smooth = len(mode.rungs) == 1 and len(modes) <= RANKED
        for rung in reversed(mode.rungs):
            peaks.append(mode.peak)
            covariances.append(covariance_at(target, mode) if smooth else np.diag(rung**2))
    del peaks[most:], covariances[most:]
    centre = peaks[0]
    sigma = sqrt(covariances[0].diagonal())
    # This warp is as good as straight: it only moves and scales.
    warp = warp_at(target.box, centre, sigma, bend=1e-3)
    means, _ = warp.forward(np.array(peaks))
    mixture = gaussians(np.ones(len(means)), means, covariances / np.outer(warp.scale, warp.scale))
    return Warped(warp, mixture), wide_components(target.box, centre, sigma)


# ---- The stack ----
#
# Departure 6: a new proposal is laid on top of the old ones, and does not replace them.
# In Algorithm 1, one bad point raises Ĉ for every later candidate, and shows that some of the
# earlier draws were wrong. The stack needs no Ĉ until the end.
#
# Rejection sampling throws points evenly under the graph of C g, and keeps those under f. Picture
# it the other way round: the envelope G stays still, and f swells beneath it, so that at *time* T
# it has become T f. (This is not the paper's T.) A point at x with altitude v is swallowed, or
# *arrives*, at the time τ = v / f(x). So long as T f stays under G, points arrive at random from
# all over f: in order of time, they are independent draws. f first touches G at T = min G / f.
# That is line 10's supremum upside down, and like Ĉ it is an estimate, from the points seen.
#
# If fewer than n points have arrived by then, we need more room. So we lay m g on top of G, for a
# proposal g and a *mass* m, and throw points into this new *layer* alone: a Poisson number with
# mean m, each at x ~ g, with altitude v = G(x) + u m g(x). With a Poisson number, what lies in one
# layer says nothing of what lies in the next. So we may choose m and g after looking at all the
# points below, and the whole is still an even scatter under the new G. (Maddison, "A Poisson
# process model for Monte Carlo", 2016, has this view of sampling.)
#
# A new point may show a *hole*, where G is lower than we thought, and so set T back. But no point
# is lost. Those that arrive after T only wait, until a small layer has filled the hole.

CACHE_SIZE = 250_000  # candidates. Of a larger stack we cache a random share, drawn by ticket...
WORST_COVERED = 30_000  # ...and this many that f comes nearest to touching.

# G = Σ m g, as a mass m for each proposal g. Counters add up as layers do, so a layer is one too.
Stack: Any = Counter


def scaled(stack: Stack, mass: float) -> Stack:
    """The stack of the same shape with this total mass: the number of candidates to expect."""
    return Stack({g: m / stack.total() * mass for g, m in stack.items()})


def log_envelope(stack: Stack, x: Array) -> Array:
    """log G(x), shape (m,)."""
    total = np.full(len(x), -inf)
    for g, mass in stack.items():
        total = logaddexp(total, log(mass) + g.log_prob(x))
    return total


def draw_from(stack: Stack, size: int, rng: Generator) -> Array:
    """Points (size, d) from G, grouped by proposal."""
    counts = rng.multinomial(size, list(scaled(stack, 1).values()))
    return concatenate([g.draw(count, rng) for g, count in zip(stack, counts)])


class Arrivals(NamedTuple):
    """The candidates at which f > 0, and the times at which they are swallowed."""

    points: Array  # (m, d)
    log_f: Array  # (m,)
    log_times: Array  # (m,): log τ


class Cached(NamedTuple):
    """The paper's A ∪ R, and the search's points, each with the time at which f touches G there."""

    points: Array  # (m, d)
    log_f: Array  # (m,), as are the rest
    log_touch: Array  # log(G / f)
    tickets: Array  # uniform on (0, 1) for a candidate, and infinite for any other point


class Run(NamedTuple):
    """What the rounds so far have produced."""

    stack: Stack
    cache: Cached
    arrivals: Arrivals
    n_candidates: int = 1  # These start at 1, so that their ratio is never 0 / 0.
    n_in_box: int = 1

    def log_time(self) -> float:
        """log T, for the last T at which G ≥ T f at every cached point."""
        return self.cache.log_touch.min()

    def arrived_by(self, log_time: float) -> int:
        return int(np.count_nonzero(self.arrivals.log_times <= log_time))

    def n_draws(self) -> int:
        return self.arrived_by(self.log_time())

    def log_masses(self) -> Array:
        """The part of ∫f that each cached point stands for: f / G, if all candidates are cached."""
        share = min(1, CACHE_SIZE / self.stack.total())
        return where(self.cache.tickets < share, -self.cache.log_touch - log(share), -inf)


def bare_ground(points: Array, log_f: Array) -> Run:
    """A run with no layers yet, that knows f at these points."""
    never = np.full(len(points), inf)  # f touches G = 0 at once, and no ticket is drawn for these.
    no_arrivals = rows_of(Arrivals(points, log_f, never), [])
    return Run(Stack(), Cached(points, log_f, -never, never), no_arrivals)


def lay(run: Run, layer: Stack, target: Target, rng: Generator) -> Run:
    """As Alg. 1, lines 7-13: put a layer on the stack, and fill it with candidates."""
    drawn = draw_from(layer, rng.poisson(layer.total()), rng)
    x, log_f = visit(target, drawn)
    stack = run.stack + layer
    # G / f and m g / f, as two rows. A proposal that is in both is evaluated only once.
    masses = {g: [[run.stack[g]], [layer[g]]] for g in stack}
    log_below, log_thickness = log_envelope(masses, x) - log_f
    log_u = log(rng.random(len(x)))
    # τ = (G + u m g) / f. Line 13's test, u ≤ f / (Ĉ g), has become τ ≤ T, and waits for T.
    log_times = logaddexp(log_below, log_u + log_thickness)
    arrivals = joined([run.arrivals, Arrivals(x, log_f, log_times)])

    # The layer raises G at the old points too.
    old = run.cache
    raised = logaddexp(old.log_touch, log_envelope(layer, old.points) - old.log_f)
    new = Cached(x, log_f, logaddexp(log_below, log_thickness), rng.random(len(x)))
    cache = joined([old._replace(log_touch=raised), new])

    # Keep a random share of the cache, and the points that are worst covered.
    kept = cache.tickets < CACHE_SIZE / stack.total()
    worst = min(WORST_COVERED, len(kept) - 1)
    kept[cache.log_touch.argpartition(worst)[: worst + 1]] = True
    n_in_box = run.n_in_box + target.box.contains(drawn).sum()
    return Run(stack, rows_of(cache, kept), arrivals, run.n_candidates + len(drawn), n_in_box)


# ---- The next layer: the paper's step, on what is still uncovered ----
#
# To reach a time T, the stack must yet cover the *rest*, (T f - G)₊. We treat that as the paper
# treats f: fit a mixture g to it by EM, and refine g so as to lower the highest ratio rest / g.
# That ratio is then the mass to lay.


class Rest(NamedTuple):
    """The cached points at which the rest is positive."""

    points: Array  # (m, d)
    log_rest: Array  # (m,)
    log_masses: Array  # (m,): the part of the rest's integral that each point stands for

    def mass(self) -> float:
        return exp(self.log_masses).sum()


def rest_at(run: Run, log_time: Array) -> Rest:
    points, log_f, log_touch, _ = run.cache
    # T is one time for all points, or one for each.
    # The rest is f times the excess, T - G / f. Where that is negative, its log is NaN.
    log_excess = log_time + log(-np.expm1(log_touch - log_time))
    rest = Rest(points, log_excess + log_f, log_excess + run.log_masses())
    return rows_of(rest, log_excess > -inf)


def time_for(goal: int, run: Run) -> float:
    """log T, for the T by which `goal` draws should have arrived. Arrivals grow about as T does."""
    log_time = run.log_time()
    for _ in range(6):
        expected = 1 + run.arrived_by(log_time) + rest_at(run, log_time).mass()
        # Aim for a few draws more. A large allowance for bad luck costs more than another round.
        log_time += log((goal + 20) / expected)
    return max(log_time, np.nextafter(run.log_time(), inf))


# Departure 7: a fit that suits any scale.
# The cached points already follow G, so with the paper's weights f, EM fits the product f G, which
# is too narrow. We weigh by rest / G. In refinement, a step of 0.1 is too large for a narrow
# density and too small for a wide one, so we step in each component's own z, at a rate that falls.
# And once the ratios are close, the paper's loss is nearly their mean, and leaves their peaks
# standing. So ours is ⟨softmax(β α), α⟩, with a β that rises.

FEW_POINTS = 25  # no fit is made to fewer


def em(x: Array, warp: Warp, count: int, slots: int, rng: Generator) -> Warped:
    """As `fit_mixture`, with full covariances, in a warp's coordinates, for unweighted points."""
    y, _ = warp.forward(x)
    unit = y.std(axis=0) + TINY
    least_covariance = np.diag(unit / count / 1000) ** 2
    responsibilities = kmeans_plus_plus(y / unit, np.ones(len(y)), count, rng)
    for _ in range(EM_STEPS):
        # The M-step.
        totals = responsibilities.sum(axis=1) + TINY
        shares = responsibilities / totals[:, None]
        means = shares @ y
        offsets = y.T - means[..., None]  # (K, d, m)
        covariances = (shares[:, None] * offsets) @ offsets.mT
        mixture = gaussians(totals, means, covariances + least_covariance).padded(slots)
        # The E-step.
        responsibilities = softmax(mixture.log_components(y), axis=0)[:count]
    return Warped(warp, mixture)


def fitted(rest: Rest, box: Box, slots: int, rng: Generator) -> Warped:
    """As Alg. 1, line 16: a new g, fitted to points that are picked by their masses."""
    # The heaviest few points get the same odds, so that one of them cannot rule.
    cap = np.sort(rest.log_masses)[-FEW_POINTS]
    odds = softmax(rest.log_masses.clip(max=cap))
    x = rng.choice(rest.points, CHUNK, p=odds)
    # K' leaves each component 15 d points, as in the paper. Its log₂ |A| are too few for a ring.
    effective_size = 1 / (odds @ odds)
    count = int(np.clip(effective_size / (POINTS_PER_AXIS * box.dim), 1, slots))
    centre = np.median(x, axis=0)
    width = 1.5 * np.median(abs(x - centre), axis=0) + NEAREST
    # A warp straightens some ridges and bends others, so we try two, and keep the likelier fit.
    warps = [warp_at(box, centre, width, bend) for bend in (0.5, FULL_BEND)]
    fits = [em(x, warp, count, slots, rng) for warp in warps]
    return max(fits, key=lambda g: g.log_prob(x).sum())


def moved(mixture: Gaussians, step: Gaussians) -> Gaussians:
    """Add a step to each log w, and turn each z into M z - a, where M is near I and a is near 0."""
    identity = jnp.eye(mixture.offsets.shape[1])
    # M is lower triangular, with a positive diagonal, so M W is too.
    turns = jnp.tril(step.whiteners, -1) + identity * jnp.exp(step.whiteners)
    return Gaussians(
        jax.nn.log_softmax(mixture.log_weights + step.log_weights),
        turns @ mixture.whiteners,
        jnp.einsum("kij,kj->ki", turns, mixture.offsets) + step.offsets,
    )


@jit
def descend_sharply(
    mixture: Gaussians, memory: tuple, y: Array, log_rest: Array, rate: float, beta: float
) -> tuple:
    """As `descend`. The gradient is with respect to a step, taken where that step is zero."""

    def loss(step: Gaussians) -> Array:
        log_ratio = log_rest - moved(mixture, step).log_prob(y)
        return jax.nn.softmax(beta * log_ratio) @ log_ratio

    gradient = jax.grad(loss)(optax.tree.zeros_like(mixture))
    step, memory = optax.adabelief(rate, eps=1e-5).update(gradient, memory)
    return moved(mixture, step), memory


def refined(g: Warped, rest: Rest, slots: int, config: Config, rng: Generator) -> Warped:
    """As Algorithm 3. With more axes there are more peaks to lower at once, so β rises less."""
    y, log_slope = g.warp.forward(rest.points)
    log_rest = rest.log_rest - log_slope
    stages, steps, size = config.steps
    steps *= stages
    soft, sharp = config.sharpness
    betas = np.geomspace(soft, max(soft, sharp / y.shape[1]), steps)
    rates = np.geomspace(*config.learning_rate, steps)  # type: ignore[call-overload]
    mixture = g.mixture.padded(slots)
    memory = OPTIMIZER.init(mixture)
    for rate, beta in zip(rates, betas):
        rows = rng.integers(len(y), size=size)
        mixture, memory = descend_sharply(mixture, memory, y[rows], log_rest[rows], rate, beta)
    return Warped(g.warp, jax.device_get(mixture))


# Departure 8: patches.
# A gradient cannot move a component to a place that it does not reach, and one point there may set
# the mass of a whole layer. It is cheaper to give that point a small Gaussian of its own.

PATCH = 8  # candidates


def patches_at(x: Array, log_rest: Array, g: Warped) -> Warped:
    """A copy of g's densest component, moved to each point x.

    Each is narrowed, if need be, until a mass of PATCH rises to 1.5 times the rest at x.
    """
    y, log_slope = g.warp.forward(x)
    densest = in_chunks(lambda y: np.asarray(g.mixture.log_components(y)).argmax(axis=0), y)
    whiteners = g.mixture.whiteners[densest]
    log_peaks = slogdet(whiteners / sqrt(2 * pi)).logabsdet
    lifts = np.maximum(0, log_rest - log_slope + log(1.5 / PATCH) - log_peaks)
    # To lift a Gaussian's peak by some factor, narrow each axis by the d-th root of it.
    whiteners *= exp(lifts / y.shape[1])[:, None, None]
    return Warped(g.warp, centred(np.ones(len(y)), y, whiteners))


def cover(g: Warped, rest: Rest, most_patches: int) -> Stack:
    """The lightest layer that covers the rest at every cached point: m g, then any patches."""
    # Where g does not reach, the ratio is capped, so that masses stay finite.
    log_ratio = np.fmin(rest.log_rest - g.log_prob(rest.points), 200)
    worst = np.argsort(-log_ratio)
    # With j patches, m is the next highest ratio, and a little more against rounding.
    masses = np.append(exp(log_ratio[worst] + 1e-9), 0)[: most_patches + 1]
    count = np.argmin(masses + PATCH * np.arange(len(masses)))
    layer = Stack({g: masses[count]})
    if count:
        x, log_rest, _ = rows_of(rest, worst[:count])
        layer[patches_at(x, log_rest, g)] = PATCH * count
    return layer


# Departure 9: probes, once f has sprung a surprise.
# A tight stack hugs the points seen, and seldom draws beyond the last of them. So the far end of a
# bent ridge is lost in silence. Such an f gives itself away early, with a hole so deep that it
# holds up nearly all of the draws. From then on each layer has *probes*: candidates from wide
# Gaussians, around its patches and around the outermost points that matter. Those that land on the
# ridge are the outermost of the next round, and so the stack walks to the ridge's end.
#
# The neck of a funnel is lost too, as few candidates land in it. It shows as a few points that are
# far higher than all others, so we ask the next layer to cover those with a *margin*.

BLUR = 2.7  # a probe's Gaussian is this many times as wide as the one that it copies


def probes_for(layer: Stack, x: Array) -> Iterator:
    """Wide Gaussians around a layer's patches, and the outermost of these points on each axis."""
    g, *patches = layer
    ends = x[np.append(x.argmin(axis=0), x.argmax(axis=0))]
    for each in [*patches, patches_at(ends, -inf, g)]:
        log_weights, whiteners, offsets = each.mixture
        yield Warped(g.warp, Gaussians(log_weights, whiteners / BLUR, offsets / BLUR))


# Departure 10: refit only while that saves evaluations, and lay a poor fit only in part.
# Refinement is most of a run's time, and the paper does it in many rounds to no gain. We do it only
# if a cover would waste more than a *trifle*. What a layer puts above T f is wasted for good, but a
# thin layer stays below, and its points teach the next fit.
#
# Each candidate costs time for every layer beneath it. So if the stack has learned f, and holds
# under a hundredth of the draws, we drop it and its draws, and lay the best g on bare ground.

GROWTH = 2  # in a layer, g has at most this many times the stack's mass
LESSON = 20_000  # candidates that are enough to learn f


def best_cover(
    g: Warped, rest: Rest, box: Box, trifle: float, config: Config, rng: Generator
) -> Stack:
    """As Alg. 1, lines 15-24: cover the rest with g as it is, or refined, or with a new one."""
    slots = max(len(g.mixture.offsets), config.slots[0] * min(box.dim, 2))
    most_patches = slots if config.grow else 0
    best = cover(g, rest, most_patches)
    if best.total() < rest.mass() + trifle or isfinite(rest.log_masses).sum() < FEW_POINTS:
        return best
    starts = [fitted(rest, box, slots, rng), g]
    covers = [cover(refined(each, rest, slots, config, rng), rest, most_patches) for each in starts]
    # If all three are hopeless they tie, and the first wins: the new fit has at least learned more.
    return min(*covers, best, key=Stack.total)


def share_to_lay(cost: float, ideal: float, most: float, trifle: float) -> float:
    """How much to lay of a cover with this cost. `ideal` is what a perfect one would cost."""
    if cost > ideal + trifle:
        # A poor cover: stop short of what is needed, and leave the remainder to a better fit.
        most = min(most / 2, max(0.75 * ideal, trifle))
    return min(1, most / cost)


# ---- Checks for trouble ----
#
# These are not departures: they change no draw, but stop a run or doubt it.

UNRESOLVED_SHARE = 2.5e-4  # of the mass may lie where float64 cannot place it, before we warn
MOST_ROUNDS = 200
TOP = 30  # the highest points, which show whether f has a pole
UNFORESEEN = 2.5  # log f this far above the first layer's forecast suggests a pole


def doubts_of_search(modes: list, finished: bool) -> Iterator:
    """Reasons to doubt the search. A peak that holds its mass in its last digits is an error."""
    if not finished:
        yield (
            "the search was still finding new maxima when it had to stop, so it may have missed "
            "the highest. Give tighter bounds or hints, or search harder with "
            "config=Config(scouts=500) and max_evaluations=10**7"
        )
    for mode in modes:
        share = exp(mode.log_core_mass - modes[0].log_mass)
        if share < UNRESOLVED_SHARE or not unresolved(mode.peak, mode.rungs[0]):
            continue
        if share > 0.1:
            raise SamplingError(
                f"{IMPROPER}. Or else its peak at {mode.peak} is narrower than float64 resolves, "
                "as a pole along a curve is"
            )
        yield f"mass lies nearer the pole at {mode.peak} than float64 resolves. Move it to 0"


def share_outside(run: Run, box: Box) -> float:
    """The share of f's mass that is outside this box."""
    return softmax(run.log_masses()) @ ~box.contains(run.cache.points)


def check_proper(target: Target, run: Run, wide: Warped) -> None:
    """Refuse a density that has no integral, or that is +inf beside its mass."""
    _, centre, scale = wide.warp
    # With no integral, the mass runs off toward infinity, or into a bound.
    in_reach = np.clip(centre + np.outer([-1e12, 1e12], scale), *interior(target.box, 1e50))
    if share_outside(run, Box(*in_reach)) > 0.25:
        raise SamplingError(IMPROPER)
    # Far from the mass, where only the wide components go, +inf is only a formula's rounding.
    x = np.reshape(target.infinite, (-1, target.box.dim))
    only_wide = Stack({wide: 10 * run.stack[wide] + run.stack.total() / 50})
    near = log_envelope(run.stack, x) > log_envelope(only_wide, x)
    if near.any():
        raise SamplingError(f"log_density is +inf at {x[near][0]}: fix a sign or an overflow")


def has_stray_pole(run: Run, box: Box, first_layer: Stack) -> bool:
    """Whether f has a pole that the search did not give a ladder, as one along a curve.

    Patches cover every point seen, so the loop would end even then, with too few draws at the pole.
    """
    x, log_f, log_touch, _ = run.cache
    # Pass over points that G covers many times, as it does those in the core of a ladder.
    height = where(log_touch < np.median(log_touch) + 3, log_f + log_gaps(box, x), -inf)
    top = height.argsort()[-TOP:]
    # The forecast of f is the first layer, scaled to have f's integral.
    log_foreseen = log_envelope(scaled(first_layer, 1), x[top])
    log_foreseen += special.logsumexp(run.log_masses())
    # Near a smooth peak, the highest points are all about as high.
    return np.ptp(height[top]) > 0.7 and np.median(log_f[top] - log_foreseen) > UNFORESEEN


STRAY_POLE = (
    "the density seems to have a pole along a face or a curve, where no proposal bounds it. "
    "Change the variables so that the pole lies on a bound"
)


def doubts_of_run(box: Box, run: Run, start: "Start", goal: int) -> Iterator:
    """Evidence against the draws of a run that has ended."""
    log_f = run.cache.log_f
    _, centre, scale = start.wide.warp
    if run.n_draws() < goal:
        yield "the bound had not settled when the evaluations ran out. Raise max_evaluations"
    if has_stray_pole(run, box, start.layer):
        yield STRAY_POLE
    if only_a_floor(log_f):
        yield (
            "log_density is flat and far below zero, and nothing higher was found. If that means "
            "'not allowed', the mass was missed: give hints. If it does not, subtract it"
        )
    # `interior` once is as far as we evaluate f. Twice is a little short of that.
    if share_outside(run, interior(interior(box), 1e90)) > UNRESOLVED_SHARE:
        yield "mass lies nearer a bound, or farther out, than float64 resolves. Sample its log"
    dtype = precision_of(log_f)
    coarse_f = np.spacing(dtype(abs(log_f.max()))) > 0.01
    coarse_x = any(np.spacing(abs(centre).astype(dtype)) > 0.01 * scale)
    if coarse_f or coarse_x:
        yield f"log_density is too coarse in {dtype.__name__}. Use float64, and centre x and log f"


def precision_of(log_f: Array) -> type:
    """float32 if these values vary and are all float32 numbers, and otherwise float64."""
    single = (log_f == np.float32(log_f)).all() and np.ptp(log_f) > 0
    return np.float32 if single else np.float64


# ---- The loop ----
#
# Departure 11: a least number of draws.
# A run for ten draws would end before it had seen enough of f. We make more, and keep the first n.

LARGEST_LAYER = 1_000_000  # a larger one is laid in pieces, to spare memory


class Start(NamedTuple):
    """Where the loop begins: after a search, or where an earlier run ended."""

    layer: Stack  # the first
    g: Warped  # the search's proposal, which is the first to be refined
    wide: Warped
    seen: Seen
    doubts: tuple  # of the search
    n_drawn: int = 0  # by earlier runs


def start_afresh(target: Target, hints: Array, config: Config, rng: Generator) -> Start:
    """As Alg. 1, line 1: search f, and make the first layer."""
    modes, seen, finished = search(target, hints, config, rng)
    doubts = tuple(doubts_of_search(modes, finished))
    # We cache *pegs*, so that the stack cannot neglect those places: two on each rung of each mode,
    # and some that go far out in warped coordinates, where a heavy tail or a pole would show.
    pegs = [mode.peak + np.outer([-0.25, 0.25], rung) for mode in modes for rung in mode.rungs]
    modes = weighty(modes, modes[0])
    g, wide = first_proposals(target, modes, config.slots[1])
    far_pegs = wide.warp.backward(rings(config.scouts, target.box.dim, rng))
    seen = joined([seen, visit(target, concatenate([*pegs, far_pegs]))])
    mass = (config.batch_size + 4 * len(modes)) * target.box.dim
    return Start(Stack({g: mass, wide: mass / 3}), g, wide, seen, doubts)


def look_ahead(run: Run, goal: int, caution: float) -> tuple:
    """How things stand at the time T that the goal needs.

    Returns
    -------
    rest : what is still to be covered, with departure 9's margin
    swallowed : how many of the candidates so far arrive by T
    in_sight : the points that matter to the probes
    caution : as it was, or higher if there is a deep hole
    """
    log_time = time_for(goal, run)
    swallowed = run.arrived_by(log_time)
    # The points that matter are those that f would touch by 20 T.
    in_sight = rest_at(run, log_time + 3).points
    # The share of the swallowed points that wait behind a hole.
    held_up = 1 - (run.n_draws() + 1) / (swallowed + 1)
    caution = max(caution, held_up**8)  # The power passes over all but the deepest holes.
    # The highest three points in a thousand are to be covered up to e² times over.
    margin = (run.cache.log_f - np.quantile(run.cache.log_f, 0.997)).clip(0, 2)
    return rest_at(run, log_time + caution * margin), swallowed, in_sight, caution


def stacked_loop(
    target: Target, start: Start, n: int, goal: int, config: Config, rng: Generator
) -> Iterator:
    """Algorithm 1, on the stack, until it holds `goal` draws. It yields the run after each layer.

    The user's n draws are enough if the budget is nearly spent.
    """
    layer, g, wide, seen, *_ = start
    run = bare_ground(*seen)
    caution = 0.0  # from 0 to 1: the worst surprise so far
    strikes = 0  # rounds in which f seemed to have a stray pole

    for _ in range(MOST_ROUNDS):
        # Alg. 1, lines 7-13. Stay short of the budget, as the number of candidates is random.
        mass = min(layer.total(), 0.7 * (target.budget - target.count) + 1)
        pieces = int(mass / LARGEST_LAYER) + 1
        for _ in range(pieces):
            run = lay(run, scaled(layer, mass / pieces), target, rng)
            yield run
        check_proper(target, run, wide)

        # Alg. 1, line 6.
        nearly_spent = target.budget - target.count < 100
        if run.n_draws() >= (n if nearly_spent else goal):
            return

        laid = run.stack.total()
        # A spike that the search missed looks like a pole too, but only for a round or two.
        if laid > target.patience and has_stray_pole(run, target.box, start.layer):
            strikes += 1
        if strikes > 3:
            raise SamplingError(STRAY_POLE)

        rest, swallowed, in_sight, caution = look_ahead(run, goal, caution)
        waste = laid - swallowed

        # Departure 10: the most mass that g may get, and the waste that is not worth a new fit.
        most = GROWTH * laid
        if LESSON < laid < goal / 100:
            run = bare_ground(run.cache.points, run.cache.log_f)
            most = inf
        # A waste is a trifle if it is small in itself, beside the goal, or beside the waste so far.
        # The last term is large while the goal is more than a layer away, when any fair g will do.
        trifle = max(100, config.min_gain * goal, waste / 25, (rest.mass() - most) / 10)

        # Alg. 1, lines 15-24: the next layer is g and its patches, then probes and wide components.
        layer = best_cover(g, rest, target.box, trifle, config, rng)
        g, *_ = layer  # its first proposal
        layer[g] *= share_to_lay(layer.total(), rest.mass(), most, trifle)
        # `+=` drops a mass of zero, so with no caution there are no probes.
        layer += dict.fromkeys(probes_for(layer, in_sight), int(caution * config.probes * 1000))
        layer += {wide: config.wide_weight * layer.total()}
    raise SamplingError(
        "getting nowhere: no proposal bounds the density. It may have too many modes or "
        "dimensions. Change the variables, or resume from this error's result"
    )


# ==== Part III: The interface ====

import gc
import re
import sys
import warnings
import weakref
from collections import namedtuple
from contextlib import nullcontext, suppress
from dataclasses import field
from numbers import Integral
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


SamplingError.result = None  # type: ignore[attr-defined]  # `sample` puts the draws so far here.


# ---- Checking the arguments ----


def require(name: str, holds: Any, what: str, error: type = ValueError) -> None:
    if not holds:
        raise error(f"{name} must be {what}")


def floats(name: str, value: Any) -> Array:
    with suppress(ValueError, OverflowError):  # from a ragged list, or an enormous integer
        if type(value) is int or np.asarray(value).dtype.kind in "iuf":
            return np.array(value, float)
    raise TypeError(f"{name} must be a number or an array of numbers, not {value!r:.80}")


def whole(name: str, value: Any, least: int, most: float) -> int:
    valid = floats(name, value).ndim == 0 and least <= value <= most and value % 1 == 0
    require(name, valid, f"a whole number from {least} to {most:,.0f}, not {value!r:.80}")
    return int(value)


def generator(key: Any) -> Generator:
    """NumPy's generator for an integer, a JAX key or None. jax.random.key(7) is the same as 7."""
    with suppress(TypeError, ValueError):
        if isinstance(key, Integral):
            key = int(key) % 2**64
        elif not isinstance(key, Generator | None):
            key = jax.random.key_data(key).tolist()[::-1]
        return default_rng(key)
    raise TypeError(f"key must be an integer, one JAX key or None, not {key!r:.80}")


POSITIVE_FIELDS = ("batch_size", "slots", "scouts", "steps", "learning_rate", "sharpness")
WHOLE_FIELDS = ("slots", "scouts", "waves", "steps")


def check_config(config: Any) -> None:
    require("config", isinstance(config, Config), "a Config", TypeError)
    for name, default in vars(Config()).items():
        value = np.asarray(getattr(config, name))
        kinds = "iu" if name in WHOLE_FIELDS else "biuf"
        least = TINY if name in POSITIVE_FIELDS else 0
        valid = value.shape == np.shape(default) and value.dtype.kind in kinds
        require(f"config.{name}", valid and value.min() >= least, f"positive, and like {default}")
    require("config.wide_weight", config.wide_weight < 1, "below 1")


def read_domain(dim: Any, low: Any, high: Any) -> tuple:
    """The box, and the shape of one of the user's points."""
    low = floats("low", low)
    high = floats("high", high)
    d = whole("dim", max(low.size, high.size) if dim is None else dim, 1, 20)
    require("low and high", {low.shape, high.shape} <= {(), (d,)}, f"scalars, or dim = {d} long")
    corners = np.array([np.broadcast_to(low, d), np.broadcast_to(high, d)])
    # A bound that is farther out than we ever go is as good as infinite.
    box = Box(*where(abs(corners) > FARTHEST, corners * inf, corners))
    require("low", all(np.nextafter(*box) < box.high), f"below high, not {low} and {high}")
    scalar = dim is None and low.ndim == high.ndim == 0
    return box, () if scalar else (d,)


def read_points(name: str, value: Any, dim: int) -> Array:
    """One point or many, as shape (m, d)."""
    x = floats(name, value)
    valid = not x.size or x.shape[-1:] == (dim,) or (dim == 1 and x.ndim <= 1)
    require(name, valid, f"points with {dim} axes, not an array of shape {x.shape}")
    return x.reshape(-1, dim)


def read_hints(hints: Any, box: Box) -> Array:
    x = read_points("hints", [] if hints is None else hints, box.dim)
    require("hints", isfinite(x).all() and box.contains(x).all(), "finite and in bounds")
    return x.clip(*interior(box))


# ---- Calling the user's function ----
#
# A plain call, on a NumPy point, says what the function means. A compiled version is much faster,
# but can mean something else: tracing clamps an index that is out of range, freezes random numbers,
# and is caught by a broad `except`. So the first batches are checked against plain calls.

AT_ONCE = 64  # f works on at most this many points at a time, which bounds its memory
CALL_SIZES = (4096, AT_ONCE, 1)  # a compiled function sees these, and compiles for each
CHECKED_BATCHES = 5
CHECKED_SIZE = 16  # a smaller batch is not checked
PATIENCE = 40_000  # evaluations, unless the user has set a budget

# If a call fails on a type, we try the next of these: what a point is made into, and whether JAX
# works in float64. So `x.at[0]` works, and so does a `scan` that mixes float32 data with its carry.
MANNERS = ((np.array, True), (jnp.array, True), (jnp.array, False))

# How `math` says that an argument is out of its domain, before Python 3.14 and since.
DOMAIN_ERROR = (
    r"math domain error|expected (a (positive|nonnegative|finite) input|a number (in range|between)"
    r"|argument value|a noninteger or positive integer)"
)


class Mistraced(Exception):
    """The compiled function disagrees with a plain call."""


def is_nan_in_numpy(error: Exception) -> bool:
    """Whether plain Python raises this where NumPy would give NaN or infinity."""
    if isinstance(error, ValueError):
        return bool(re.match(DOMAIN_ERROR, str(error)))
    return isinstance(error, OverflowError | ZeroDivisionError)


def make_jax_let_go() -> None:
    """Clear JAX's caches, if they hold a copy of any NumPy array.

    While a traced function that has read an array lives, JAX uses its copy in place of the array,
    with the values and the precision that it had then. Clearing is slow, so we look first.
    """
    # The type of such a copy is private, so we learn it from a trace that makes one. We ask for
    # that type alone, as `gc.get_objects` can crash a thread that is building a tuple.
    types = set(map(type, jax.make_jaxpr(lambda: jnp.sin(np.ones(1)))().consts))
    held = (each for each in gc.get_referrers(*types) if type(each) in types)
    # JAX wraps its own scalars in that type too, but it holds weak references only to copies.
    if types and not any(each.ndim or weakref.getweakrefcount(each) for each in held):
        return
    for _ in range(20):  # Clearing fails if another thread adds a cache meanwhile.
        with suppress(RuntimeError):
            jax.clear_caches()
            break
    gc.collect()


def agree(first: Array, second: Array) -> bool:
    """Whether two evaluations of log f differ only by rounding, or where f is negligible."""
    both = np.array([first, second])
    finite = both[both > -inf]
    if not finite.size:
        return True
    top = finite.max()
    rounding = 32 * np.spacing(precision_of(finite)(abs(top)))
    # Far from the mass, where values are large and far apart, float32 inside f shows as well.
    rounding += 1e-5 * min(np.ptp(finite), abs(top))
    return np.ptp(both.clip(min=top - 50), axis=0).max() <= 1e-3 + rounding


def real_numbers(values: Any, size: int) -> Array:
    """What the function returned for `size` points, as an array of our own. Masked is -inf."""
    array = np.asanyarray(values)
    if array.size != size or array.ndim > 2 or array.dtype.kind not in "iuf":
        raise ValueError(
            f"log_density must return one real number for each point, not {array.dtype} of shape "
            f"{array.shape} for {size}. Check dim and vectorized"
        )
    return np.ma.filled(array.astype(float), -inf).ravel()


def finite_or_zero_density(values: Array) -> Array:
    return where(values < inf, values, -inf)


@dataclass(kw_only=True)
class UserTarget(Target):
    """The user's function as a Target: called in the fastest way that is safe, and counted."""

    f: Callable  # of a batch. Unless the user's is vectorized, that is a batch of one.
    shape: tuple  # of one of the user's points
    calls: str  # how we call f. It is empty until that is settled.
    compiled: Any = None
    manner: int = 0  # an index into MANNERS
    checks_left: int = CHECKED_BATCHES

    def __call__(self, points: Array) -> Array:
        box = interior(self.box)
        inside = box.contains(points)
        x = points[inside]
        values = self.evaluate(x)
        infinite = x[values == inf]
        # The very point of a pole has no mass. Unlike a fault, it has finite values beside it.
        beside = (infinite * (1 + 1e-9) + 1e-90).clip(*box)
        self.infinite.extend(infinite[self.evaluate(beside) == inf])
        log_f = np.full(len(points), -inf)
        log_f[inside] = finite_or_zero_density(values)
        if self.checks_left and len(x) >= CHECKED_SIZE:
            self.check(x, log_f[inside])
        return log_f

    def evaluate(self, x: Array) -> Array:
        """The function's values at points (m, d), in batches."""
        parts = [np.empty(0)]
        while len(x):
            size = AT_ONCE if self.calls == "vectorized" else 1
            if self.compiled:
                size = max(size for size in CALL_SIZES if size <= len(x))
            parts.append(self.call(self.compiled or self.f, x[:size]))
            # The first call was plain, so whatever f sets up for itself is not traced.
            if not self.calls:
                self.compile()
            x = x[size:]
        return concatenate(parts)

    def call(self, f: Callable, x: Array) -> Array:
        """One counted call of the function, plain or compiled, on a batch (m, d)."""
        if self.count + len(x) > self.budget:
            raise SamplingError(
                f"reached max_evaluations = {self.budget:,}. Raise it, or look for an undeclared "
                "pole. Any draws are in this error's result"
            )
        self.count += len(x)
        as_array, in_float64 = MANNERS[self.manner]
        try:
            with jax.enable_x64(in_float64):
                values = f(as_array(x.reshape(-1, *self.shape)))
        except Exception as error:
            if is_nan_in_numpy(error):
                return self.one_by_one(x) if len(x) > 1 else np.array([-inf])
            if isinstance(error, AttributeError | TypeError) and self.manner + 1 < len(MANNERS):
                self.manner += 1
                make_jax_let_go()
                return self.call(f, x)
            error.add_note(
                f"ers.sample called log_density at x = {x.squeeze()}\nIt visits points far from "
                "the mass. Outside the support, return -inf, or keep it away with low and high."
            )
            raise
        return real_numbers(values, len(x))

    def one_by_one(self, x: Array) -> Array:
        return concatenate([self.call(self.f, point) for point in x[:, None]])

    def compile(self) -> None:
        """Compile f, if JAX can trace it."""

        # A trace that fails keeps its copies of NumPy arrays for ever. This one always succeeds.
        def trial(x: Array) -> None:
            try:
                jax.vmap(self.f)(x)
                # The lambda is ours, so what JAX compiles dies with the run.
                self.compiled = jit(lambda x: jax.lax.map(self.f, x[:, None], batch_size=AT_ONCE))
                self.calls = "compiled"
            except Exception as error:
                self.calls = f"point by point, as JAX could not trace it: {error!r:.120}"

        with jax.enable_x64(MANNERS[self.manner][1]):
            jax.eval_shape(trial, np.zeros((1, 1, *self.shape)))

    def check(self, x: Array, log_f: Array) -> None:
        """Evaluate the highest point of a batch again, and a few others, each in a plain call."""
        blank = log_f.max() == -inf  # Tracing may have hidden all of the mass: look harder.
        others = np.linspace(0, len(x) - 1, 64 if blank else 3, dtype=int)
        rows = [log_f.argmax(), *others]
        if not blank:
            self.checks_left -= 1
        if agree(log_f[rows], finite_or_zero_density(self.one_by_one(x[rows]))):
            return
        if not self.compiled:
            raise ValueError(
                "log_density must be a fixed function of x, but two calls at one point disagreed. "
                "Look for random numbers, changing state, or a value that depends on the batch"
            )
        raise Mistraced


# ---- The result ----

KEPT_POINTS = 8000  # of the cache, in a Result
KEPT_PROPOSALS = 48  # of the stack, when a run resumes


@dataclass(frozen=True, eq=False, repr=False)
class Proposal:
    """The stack as the user sees it: a density g, cut off at the bounds and normalised.

    If g spills out of the bounds, its normaliser is an estimate: the share of candidates inside.
    """

    box: Box
    shape: tuple  # of one point
    _stack: Stack  # scaled to a mass of 1 within the cut
    _cut: Box  # the same as the box, except in some old pickles

    @float64()
    def log_prob(self, x: Array) -> np.ndarray:
        """The normalised log-density of g at m points, shape ``(m,)``; -inf where g is cut off."""
        x = read_points("x", x, self.box.dim)
        inside = self._cut.contains(x) & (abs(x) <= FARTHEST).all(axis=1)
        return where(inside, log_envelope(self._stack, x), -inf)

    @float64()
    def sample(self, n: int, key: Any = None) -> np.ndarray:
        """Make ``n`` independent draws from g."""
        n = whole("n", n, 0, 1e9)
        rng = generator(key)
        x = np.empty((0, self.box.dim))
        while len(x) < n:
            more = draw_from(self._stack, n - len(x), rng)
            x = concatenate([x, more[interior(self._cut).contains(more)]])
        return rng.permutation(x).reshape(-1, *self.shape)

    def __setstate__(self, state: dict) -> None:
        vars(self).update(state if "_stack" in state else proposal_from_old(state))


@dataclass(frozen=True, eq=False)
class Result:
    """The draws and what the run learned. It can be pickled, and passed back as ``start``."""

    samples: np.ndarray = field(repr=False)  # (n,) or (n, dim)
    log_densities: np.ndarray = field(repr=False)  # (n,)
    n_evaluations: int  # all points at which the density was evaluated, the search included
    acceptance_rate: float  # n / n_evaluations
    log_normalizer: float  # the log of the density's integral
    log_normalizer_error: float  # its standard error
    n_revoked: int  # always 0, and kept for older programs
    log_bound: float  # the highest log(f / g) seen
    proposal: Proposal = field(repr=False)  # g: the whole stack
    history: tuple = field(repr=False)  # of Rounds, one for each layer
    _start: Any = field(default=None, repr=False)  # for a run that resumes this one
    calls: str = "not recorded"  # "compiled", "vectorized", or "point by point" and the reason


def round_of(run: Run, target: UserTarget) -> Round:
    """The stack so far, as the paper's g and Ĉ: G / T = Ĉ g."""
    share_in_box = run.n_in_box / run.n_candidates
    stack = scaled(run.stack, 1 / share_in_box)
    log_bound = log(run.stack.total() * share_in_box) - run.log_time()
    proposal = Proposal(target.box, target.shape, stack, target.box)
    return Round(proposal, float(log_bound), run.n_draws(), target.count)


def result_of(run: Run, history: list, target: UserTarget, n: int, start: Start) -> Result:
    """The first n draws, in order of time, and what a later run needs."""
    proposal, log_bound, n_draws, _ = history[-1]
    first = run.arrivals.log_times.argsort()[: min(n, n_draws)]
    samples = run.arrivals.points[first]
    log_densities = run.arrivals.log_f[first]
    samples.flags.writeable = log_densities.flags.writeable = False
    # The area under T f is the stack's mass times the share swallowed, which is never quite 1.
    share = (n_draws + 0.5) / run.n_candidates
    x, log_f, *_ = rows_of(run.cache, run.cache.log_touch.argsort()[:KEPT_POINTS])
    return Result(
        samples=samples.reshape(-1, *target.shape),
        log_densities=log_densities,
        n_evaluations=target.count,
        acceptance_rate=len(samples) / target.count,
        log_normalizer=float(log(run.stack.total() * share) - run.log_time()),
        log_normalizer_error=float(sqrt((1 - share) / (n_draws + 0.5))),
        n_revoked=0,
        log_bound=log_bound,
        proposal=proposal,
        history=tuple(history),
        _start=start._replace(seen=Seen(x, log_f), n_drawn=start.n_drawn + n_draws),
        calls=target.calls
        + ("" if MANNERS[target.manner][1] else ", in float32, as float64 fails"),
    )


# ---- Running ----


def resume(target: Target, earlier: Result, n: int) -> Start:
    """Start with the earlier stack as one layer, if f still has the values that were cached."""
    start = earlier._start or start_from_old(earlier)
    x, log_f = start.seen
    rows = np.linspace(0, len(x) // 2, CHECKED_SIZE, dtype=int)
    same = agree(log_f[rows], target(x[rows]))
    require("start", same, "a Result of the same log_density, with the same data")
    # Lay enough to end at once, nearly always. But waste no more than the earlier run cost.
    rate = exp(earlier.log_normalizer - earlier.log_bound)
    mass = min((n + 3 * sqrt(n) + 4) / rate, earlier.n_evaluations / abs(1 - rate))
    stack = earlier.proposal._stack
    heaviest = Stack(dict(stack.most_common(KEPT_PROPOSALS)))
    return start._replace(layer=scaled(heaviest, mass * stack.total()))


def progress_bar(n: int, progress: Any) -> Any:
    """A context that gives a tqdm bar, if one is wanted and can be had, and otherwise None."""
    watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
    if sys.stderr and (watched if progress is None else progress):
        with suppress(ImportError):
            from tqdm import tqdm

            return tqdm(total=n, delay=0 if progress else 1.5)
        if progress:
            warnings.warn("progress=True needs tqdm: pip install tqdm", stacklevel=5)
    return nullcontext()


@float64()
def sample(
    log_density: Callable,
    n: float,
    *,
    key: Any = None,
    dim: int | None = None,
    low: Array = -inf,
    high: Array = inf,
    vectorized: bool = False,
    hints: Array = None,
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
        points, and JAX runs it in float64 unless it works only in float32. NaN, a masked value and
        a domain or overflow error from `math` all mean zero density. It is compiled if that gives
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
    if not callable(log_density):
        raise TypeError("log_density must be callable. For a SciPy distribution, pass its .logpdf")
    require("start", isinstance(start, Result | None), "an earlier Result", TypeError)
    check_config(config)
    n = whole("n", n, 0, 1e9)
    rng = generator(key)
    box, shape = read_domain(dim, low, high)
    if start:
        unstated = shape == () and np.isinf(box).all()
        same = shape == start.proposal.shape and np.array_equal(box, start.proposal.box)
        require("start", (unstated or same) and hints is None, "given its own domain, and no hints")
        box = start.proposal.box
        shape = start.proposal.shape
        # The random numbers depend on the earlier run too, so that no key can repeat its draws.
        rng = default_rng(rng.integers(2**63) ^ crc32(start.samples.data))
    origin = start or read_hints(hints, box)
    budget = 1_000_000 + 200 * n
    patience = PATIENCE
    if max_evaluations is not None:
        budget = patience = whole("max_evaluations", max_evaluations, 1, 1e18)
    calls = "vectorized" if vectorized else ""
    f = log_density if vectorized else lambda batch: log_density(batch[0])
    target = UserTarget(box, budget, patience, [], f=f, shape=shape, calls=calls)
    make_jax_let_go()
    try:
        with suppress(Mistraced):
            return run_to_end(target, origin, n, config, rng, progress)
        # Nothing that the compiled function said can be trusted, so start again without it.
        target.compiled = None
        target.calls = "point by point, as its compiled version disagreed with plain calls"
        target.infinite.clear()
        return run_to_end(target, origin, n, config, rng, progress)
    finally:
        target.compiled = None
        make_jax_let_go()


def run_to_end(
    target: UserTarget, origin: Any, n: int, config: Config, rng: Generator, progress: Any
) -> Result:
    """Start from hints or from an earlier Result, run the loop, and give any warnings."""
    latest = None
    try:
        if isinstance(origin, Result):
            start = resume(target, origin, n)
        else:
            start = start_afresh(target, origin, config, rng)
        # Departure 11. The draws of earlier runs count toward the least number.
        goal = max(n, 1, config.min_draws - start.n_drawn)
        history = []
        with progress_bar(n, progress) as bar:
            for run in stacked_loop(target, start, n, goal, config, rng):
                history.append(round_of(run, target))
                latest = run, history[:]
                if bar:
                    bar.set_postfix_str(f"acceptance {run.n_draws() / target.count:.1%}", False)
                    bar.update(min(run.n_draws(), n) - bar.n)
    except (SamplingError, KeyboardInterrupt, MemoryError, jax.errors.JaxRuntimeError) as error:
        # The error carries the draws so far, or None if no layer was laid.
        vars(error)["result"] = latest and result_of(*latest, target, n, start)
        raise
    for doubt in [*start.doubts, *doubts_of_run(target.box, run, start, goal)]:
        warnings.warn(doubt, SamplingWarning, stacklevel=4)
    return result_of(run, history, target, n, start)


# ---- Opening old pickles ----
#
# In formats 1 and 2 a Proposal holds one g, of two mixtures: a wide one in warped coordinates, and
# a fitted one that is warped only if it is slanted. Both follow a shear. We make that a stack.

Cache = namedtuple("Cache", "points log_f log_importance")
Mixture = namedtuple("Mixture", "log_weights means log_scales is_warped corners")  # format 1
SlantedMixture = namedtuple("SlantedMixture", "log_weights means log_scales tilts")
Frame = namedtuple("Frame", "shear box centre scale")
Blend = namedtuple("Blend", "wide fitted")


class FramedBlend:
    """Format 2's g, with a `frame` and a `blend`."""


@dataclass(eq=False)
class Sheared:
    """A proposal for x @ shear. A shear keeps volumes."""

    frame: Frame
    g: Any

    def log_prob(self, x: Array) -> Array:
        return in_chunks(self.g.log_prob, x @ self.frame.shear)

    def draw(self, size: int, rng: Generator) -> Array:
        return self.g.draw(size, rng) @ inv(self.frame.shear)


def from_format_1(state: dict) -> tuple:
    *columns, is_warped, corners = state["mixture"]
    shear = state["shear"]
    box = Box(*where(shear.any(axis=0), [[-inf], [inf]], state["box"]))
    frame = Frame(np.eye(len(shear)) + shear, box, state["centre"], state["scale"])
    parts = [(*rows_of(columns, is_warped == kind), Box(*corners[:, kind])) for kind in (1, 0)]
    return frame, parts


@float64()
def proposal_from_old(state: dict) -> dict:
    old = state.get("_g")
    frame, (wide, fitted) = (old.frame, old.blend) if old else from_format_1(state)
    weight = exp(wide[0]).sum()
    warp = wide_components(*frame[1:]).warp
    wide = Warped(warp, jax.device_get(valid_mixture(*wide)))
    if isinstance(fitted, SlantedMixture):
        log_weights, means, log_scales, tilts = fitted
        whiteners = tilts / exp(log_scales)[:, :, None]
        fitted = Warped(warp, centred(exp(log_weights), means, whiteners))
    elif not old:  # Format 1 limited μ and σ as it read them. Format 2 takes them as they are.
        fitted = jax.device_get(valid_mixture(*fitted))
    stack = Stack({Sheared(frame, wide): weight, Sheared(frame, fitted): 1 - weight})
    # `+stack` drops a part that has no weight.
    return {"box": Box(*state["box"]), "shape": state["shape"], "_stack": +stack, "_cut": frame.box}


def start_from_old(result: Any) -> Start:
    x, log_f, _ = result._cache
    sheared, *_ = result.proposal._stack
    wide = wide_components(result.proposal.box, x[log_f.argmax()], sheared.frame.scale)
    doubts = getattr(result, "_doubts", ())  # Format 1 has none.
    return Start(Stack(), wide, wide, Seen(x, log_f), doubts, len(x))
