"""The next layer, by the paper's step on what is still uncovered: departures 7, 8 and 10.

To reach a time T, the stack must still cover the residual, max(0, T f - G). We treat the residual
as the paper treats f: fit a mixture g to it by EM, and refine g so as to lower the highest ratio
residual / g. That ratio is then the mass to lay. `design_layer`, at the end, joins the steps.
"""

from math import inf, pi
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from numpy.random import Generator
from scipy import special

from ers import (
    ADABELIEF_EPS,
    EM_STEPS,
    POINTS_PER_AXIS,
    TINY,
    Array,
    Box,
    JaxArray,
    add_padding,
    join_rows,
    kmeans_plus_plus,
    take_rows,
)
from ers_extended.config import Config
from ers_extended.proposals import (
    STRONG_WARP,
    WEAK_WARP,
    Gaussians,
    Warp,
    Warped,
    make_warp,
    mixture_from_covariances,
    mixture_from_whiteners,
)
from ers_extended.stack import CACHE_SIZE, Run, total_mass
from ers_extended.target import NEAREST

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
    probes: tuple[Warped, ...] = ()  # see departure 9, in probes.py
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
        log_components = mixture.log_components_at(y)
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
    return max(g.mixture.padded_size(), config.slots[0] * min(g.warp.box.dim, 2))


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
    """As `take_step`. Each gradient is that of the loss after a move, at a move of zero."""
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
    rows = rng.integers(len(y), size=(n_steps, n_points))
    minibatches = y.take(rows, axis=0), (residual.log_values - log_jacobian)[rows]
    rates = np.geomspace(*config.learning_rate, n_steps)
    betas = np.geomspace(first_beta, max(first_beta, last_beta / y.shape[1]), n_steps)
    schedule = Schedule(*minibatches, rates, betas)
    mixture = follow_schedule(
        add_padding(g.mixture, max(capacity, g.mixture.padded_size())), schedule
    )
    return Warped(g.warp, jax.device_get(mixture))


# Departure 8: patches.
# A gradient cannot move a component to a place that it does not reach, and one point there may set
# the mass of a whole layer. It is cheaper to give that point a small Gaussian of its own.

PATCH_MASS = 8  # the mean number of candidates from one patch
PATCH_MARGIN = 1.5  # A patch stands this many times as high as the residual at its point.
LARGEST_LOG_RATIO = 200  # Where g does not reach, we cap the ratio, so that masses stay finite.
MOST_WIDENING = 500  # in the log of a patch's width. Much more would overflow float64.
ROUNDING_MARGIN = 1e-9  # added to a log-mass, so that rounding cannot leave a point uncovered


def make_patches(g: Warped, x: Array, log_heights: Array) -> Warped:
    """An equal mixture with one Gaussian at each point x: a copy of g's densest component there.

    Each copy is narrowed or widened until its own density peaks at the given height.
    """
    y, log_jacobian = g.warp.forward(x)
    whiteners = g.mixture.densest_whiteners(y)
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
    return Layer(g, masses[n_patches], make_patches(g, patched.points, log_heights))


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


def best_cover(
    g: Warped, first: Warped, plan: Plan, box: Box, config: Config, rng: Generator
) -> Layer:
    """As Alg. 1, lines 15-24: cover the residual with g as it is, or refined, or with a new fit."""
    residual = plan.residual
    capacity = choose_capacity(g, config)
    most_patches = capacity if config.grow else 0
    current = cover_with(g, residual, most_patches)
    good_enough = current.cost() < residual.mass() + plan.tolerance
    if good_enough or len(residual.points) < FEW_POINTS:
        return current
    starts = [fit_residual(residual, box, capacity, rng), g]
    # The first g has a component on every mode, which EM cannot match if the modes are many. So it
    # is tried again if it has lost to a smaller fit, as it may after one unlucky refinement.
    if g.mixture.count_components() < first.mixture.count_components():
        starts.append(first)
    fits = [refine_on_residual(start, residual, capacity, config, rng) for start in starts]
    layers = [cover_with(fit, residual, most_patches) for fit in fits]
    # If they all reach LARGEST_LOG_RATIO they tie, and `min` takes the first: the new fit.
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
    run: Run, plan: Plan, g: Warped, first: Warped, box: Box, config: Config, rng: Generator
) -> Layer:
    """The next layer: a fit that starts from g, with less mass if it is poor, and its patches."""
    layer = best_cover(g, first, plan, box, config, rng)
    share = share_to_lay(layer.cost(), plan.residual.mass(), plan.most_mass, plan.tolerance)
    return layer._replace(mass=layer.mass * share)
