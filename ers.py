"""Easy Rejection Sampling: independent draws from an unnormalised log-density.

The method is that of Raff, McLean and Holt (ECAI 2023). Search for "Alg." to follow the paper
and for "Departure" to see where we leave it. Shapes count m points, K components and d axes.

    f(x), g(x)   log_f, proposal.log_prob     Ĉ, C̃, C_low   log_bound, batch_bound, log_low
    f(x) / g(x)  log_ratio (the paper's α)    μ, Σ, w       means, log_scales, log_weights
    𝒳, T         box, n                       A ∪ R         cache
"""

import importlib.util
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.scipy.special import ndtr, ndtri
from numpy.linalg import eigh, lstsq, matrix_power, norm
from numpy.random import Generator
from scipy import optimize, spatial, special

__all__ = ["PAPER", "Config", "Result", "SamplingError", "SamplingWarning", "sample"]

Array = Any  # NumPy's or JAX's
REACH = 1e100  # No point lies beyond it, or within 1 / REACH of a bound: squares stay finite.
CHUNK = 4096  # points in one pass of EM, or in one call of a vectorized density
WIDE = (2.0, 8.0, 40.0)  # the scales of the three wide components, in warped coordinates


@dataclass(frozen=True)
class Config:
    """The main constants of the method. None needs tuning; ``PAPER`` has the paper's."""

    batch_size: int = 200  # the least batch is this times log(K + 1)
    refit_growth: float = 4.0  # refit when the accepted draws have grown by this factor
    decide_again: bool = True  # revoke the draws that a risen bound would have rejected
    min_draws: int = 4000  # Departure: make this many even for a small n, so that Ĉ settles.
    min_gain: float = 0.008  # the share of all evaluations that is worth a refinement
    pauses: tuple[float, float] = (1.5, 3.0)  # growth in evaluations after a gain, and after none
    wide_weight: float = 0.003  # of the wide components together
    shear_above: float = 0.3  # the correlation at which an axis is sheared; thrice that if bounded
    probes: float = 0.15  # points that test a new proposal, for each evaluation wasted so far
    grow: bool = True  # add components where the ratio is highest, beyond the paper's K
    slots: tuple[int, int] = (16, 256)  # for components: the fewest (twice that if d > 1), the most
    scouts: int = 50  # the search starts with d² times this; a wave has four times as many
    waves: int = 12  # of scouts around the modes; 0 also skips the search of a compact box
    spread_drop: float = 1.0  # a mode's width is measured where log f has fallen by this
    learning_rate: tuple[float, float] = (0.04, 0.002)  # Departure: it falls, so steps settle.
    sharpness: tuple[float, float] = (3.0, 200.0)  # β at the first step, and d β at the last
    relative_steps: bool = True  # step each mean in units of its own standard deviation
    steps: tuple[int, int, int] = (8, 50, 1024)  # checkpoints, steps to each, points in a step


PAPER = Config(
    batch_size=500, refit_growth=1.5, decide_again=False, min_gain=0, pauses=(1.5, 1.5), grow=False,
    wide_weight=0, shear_above=np.inf, scouts=20, waves=0, spread_drop=5, relative_steps=False,
    learning_rate=(0.1, 0.1), sharpness=(1, 1), steps=(8, 100, 1024), probes=0,
)  # fmt: skip


class Round(NamedTuple):  # one pass of Algorithm 1's loop
    proposal: "Proposal"  # that the round drew from
    log_bound: float
    n_accepted: int  # so far, as is n_evaluations
    n_evaluations: int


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
    proposal: "Proposal" = field(repr=False)  # the last g
    history: tuple[Round, ...] = field(repr=False)
    _cache: "Cache" = field(repr=False)


class SamplingError(RuntimeError):
    """The run cannot succeed. ``result`` has the draws so far, if drawing had begun."""

    result: Result | None = None


class SamplingWarning(UserWarning):
    """The run ended with evidence against its own draws."""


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
        Maps one point to a number, in JAX, NumPy or plain Python. NaN counts as zero density.
        If ``vectorized``, it maps a NumPy batch of m points to shape ``(m,)``, and is not traced.
    dim, low, high
        The dimension (at most 20), and the bounds as scalars or sequences. With no ``dim`` and
        scalar bounds a point is a scalar; otherwise it has shape ``(dim,)``.
    hints : sequence of points
        Places near mass. No search can promise every mode: one that is narrow, and far from
        the origin and the other modes, may be missed with no warning unless it is hinted.
    start : Result
        Go on from an earlier run on the same density, with no new search.
    key, max_evaluations, progress
        An int or a JAX key (default: fresh entropy); the budget (default: 10**6 + 200 n); and
        whether to show a tqdm bar (default: in a slow run, on a terminal or in a notebook).

    Examples
    --------
    >>> float(sample(lambda x: -x, 10_000, key=0, low=0).samples.mean().round(1))
    1.0
    """
    require("log_density", callable(log_density), "callable", TypeError)
    require("start", isinstance(start, Result | None), "an earlier Result", TypeError)
    require("config", isinstance(config, Config), "a Config", TypeError)
    n, rng = whole("n", n, 0, 10**9), generator(key)
    budget = 10**6 + 200 * n if max_evaluations is None else max_evaluations
    with jax.enable_x64(True), np.errstate(all="ignore"):
        box, shape, hints = read_domain(dim, low, high, hints, start)
        target = Target(log_density, box, shape, vectorized, budget, resumed=bool(start))
        if start:
            x, log_f, _ = (column[-4:] for column in start._cache)
            require("start", np.allclose(target(x), log_f, atol=1e-3), "of the same log_density")
        known = start and (start.proposal, start._cache, start.log_bound, start.log_normalizer)
        run = Run(target, known or Search(target, rng, config).run(hints), n, config)
        try:
            follow(rejection_loop(run, rng, config), n, progress)
        except SamplingError as error:
            error.result = run.result() if run.history else None
            raise
        for doubt in run.doubts():
            warnings.warn(doubt, SamplingWarning, stacklevel=2)
        return run.result()


def require(name: str, holds: Any, what: str, error: type[Exception] = ValueError) -> None:
    if not holds:
        raise error(f"{name} must be {what}")


def floats(name: str, value: Any) -> Array:
    with suppress(ValueError, OverflowError):  # of a ragged list, or of an enormous integer
        if type(value) is int or np.asarray(value).dtype.kind in "iuf":
            return np.array(value, float)
    raise TypeError(f"{name} must be a number or an array of numbers, not {value!r:.80}")


def whole(name: str, value: Any, least: int, most: int) -> int:
    valid = floats(name, value).ndim == 0 and least <= float(value) <= most and value % 1 == 0
    require(name, valid, f"a whole number from {least} to {most:,}, not {value!r:.80}")
    return int(value)


def generator(key: Any) -> Generator:
    with suppress(TypeError, ValueError):
        if key is None or isinstance(key, Generator | int | np.integer):
            return np.random.default_rng(int(key) % 2**64 if isinstance(key, int) else key)
        if (words := np.asarray(jax.random.key_data(key))).ndim == 1:
            return np.random.default_rng(np.trim_zeros(words[::-1], "b"))  # key(7) is as 7
    raise TypeError(f"key must be an integer, one JAX key or None, not {key!r:.80}")


def read_domain(dim: Any, low: Any, high: Any, hints: Any, start: Result | None) -> tuple:
    low, high = floats("low", low), floats("high", high)
    d = whole("dim", max(low.size, high.size) if dim is None else dim, 1, 20)
    require("low and high", {low.shape, high.shape} <= {(), (d,)}, f"scalars, or dim = {d} long")
    box = np.array([np.where(abs(b) > REACH, b * np.inf, b) + np.zeros(d) for b in (low, high)])
    require("low", (np.nextafter(*box) < box[1]).all(), f"below high, not {low} and {high}")
    shape = () if dim is None and low.ndim == high.ndim == 0 else (d,)
    if start:
        g, unstated = start.proposal, shape == () and np.isinf(box).all()
        same = unstated or (shape == g.shape and (box == g.box).all())
        require("start", same and hints is None, "given with its own dim and bounds, and no hints")
        return g.box, g.shape, None
    x = floats("hints", [] if hints is None else hints)
    require("hints", d == 1 or x.shape[-1:] in [(0,), (d,)], f"points with {d} axes")
    require("hints", np.all((x := x.reshape(-1, d)) - x.clip(*box) == 0), "finite and in bounds")
    return box, shape, x.clip(*interior(box))


def interior(box: Array) -> Array:  # the corners between which points lie: finite, off the bounds
    return np.clip(np.nextafter(box, box[::-1]) + np.array([[1], [-1]]) / REACH, -REACH, REACH)


def follow(rounds: Iterator[Round], n: int, progress: bool | None) -> None:  # with a bar, if wanted
    watched = progress is None and ("ipykernel" in sys.modules or sys.stderr.isatty())
    if (progress or watched) and importlib.util.find_spec("tqdm"):
        with importlib.import_module("tqdm").tqdm(total=n, delay=1.5 * watched) as bar:
            for _, _, accepted, evaluations in rounds:
                bar.set_postfix_str(f"acceptance {accepted / evaluations:.1%}", refresh=False)
                bar.update(min(accepted, n) - bar.n)
    list(rounds)  # With no bar, the rounds are still to run.


class Target:
    """The user's function as a counted map from points (m, d) to log f (m,), finite or -inf."""

    latest: tuple = (None, None)  # the last function compiled; only a resumed run may reuse it

    def __init__(self, f: Any, box: Array, shape: tuple, batched: bool, budget: Any, resumed: bool):
        self.box, self.shape, self.sizes, self.count = box, shape, [CHUNK if batched else 1], 0
        self.budget, self.infinite = whole("max_evaluations", budget, 1, 10**18), list[Array]()
        self.call: Callable = f if batched else lambda x: [f(x[0])]
        with suppress(Exception):  # If JAX cannot trace f, it is called point by point.
            if not batched and not (resumed and f in Target.latest[:1]):
                # A plain number has no `aval`: a bare `except` in f has hidden JAX's error.
                compiled = jax.jit(jax.vmap(lambda x: (value := f(x)).aval and value))
                compiled.eval_shape(np.zeros((1, *shape)))
                Target.latest = f, compiled
            if not batched:  # Three sizes compile three times, and need no padding.
                self.call, self.sizes = Target.latest[1], [4 * CHUNK, 256, 1]

    def __call__(self, points: Array) -> Array:
        inside = (points == points.clip(*interior(self.box))).all(1)
        x, parts = points.compress(inside, 0).reshape(-1, *self.shape), [np.empty(0)]
        if self.count + len(x) > self.budget:
            cure = "Raise it, or look for an undeclared pole. Any draws are in this error's result"
            raise SamplingError(f"reached max_evaluations = {self.budget:,}. {cure}")
        self.count += len(x)
        while len(x):
            head, x = np.split(x, [next((s for s in self.sizes if s <= len(x)), len(x))])
            parts.append(self.evaluate(head))
        log_f = np.full(len(points), -np.inf)
        log_f[inside] = np.concatenate(parts)
        self.infinite.extend(points[log_f == np.inf][: CHUNK - len(self.infinite)])
        return np.where(log_f < np.inf, log_f, -np.inf)

    def evaluate(self, x: Array) -> Array:
        try:
            values = np.asarray(self.call(x))
        except (OverflowError, ZeroDivisionError):
            return np.hstack([self.evaluate(p[None]) for p in x]) if len(x) > 1 else [np.nan]
        except Exception as error:
            error.add_note(f"ers.sample called log_density at x = {x if len(x) > 1 else x[0]}")
            raise
        if values.size != len(x) or values.ndim > 2 or values.dtype.kind not in "iuf":
            got = f"{values.dtype} of shape {values.shape} for {len(x)}: check dim and vectorized"
            raise ValueError(f"log_density must return one real number for each point, not {got}")
        return values.ravel()


# ---- The truncated diagonal Gaussian mixture ----
class Mixture(NamedTuple):  # K slots: the wide components, the fitted ones, then empty ones
    log_weights: Array  # (K,)
    means: Array  # (K, d)
    log_scales: Array  # (K, d)
    # Departure: Gaussians in x bound neither a power law nor a pole, so some are Gaussian in a warp
    # of x. Points come as views (m, 3, d): plain, warped, and the log of the warp's slope.
    view: Array  # (K,): the view in which a component is Gaussian, 0 or 1
    corners: Array  # (2, 3, d): the box

    def fitted(self) -> list[tuple]:  # as rows (log-weight, mean, log-scale, view)
        return [row for row in [*zip(*self[:4])][len(WIDE) :] if row[0] > -np.inf]

    def reweigh(self, logits: Array) -> "Mixture":  # Share out the weight the wide ones leave.
        wide = self.log_weights[: len(WIDE)]
        rest = jax.nn.log_softmax(logits[len(WIDE) :]) + jnp.log1p(-jnp.exp(wide).sum())
        return self._replace(log_weights=jnp.concatenate([wide, rest]))

    def truncate(self) -> tuple[Array, Array, Array, Array]:
        """Each component's mean and scale, and its mass below the box and in it: all (K, d)."""
        low, high = self.corners[:, self.view]
        finest = 1e-15 * abs(self.means) + 1 / REACH  # Past these limits rounding loses the mass.
        scales = jnp.clip(jnp.exp(self.log_scales), finest, 10 * (high - low))
        means = jnp.clip(self.means, low - 5 * scales, high + 5 * scales)
        below, up_to = ndtr(jnp.clip(jnp.stack([low - means, high - means]) / scales, -40, 40))
        return means, scales, below, up_to - below

    @jax.jit
    def log_components(self, views: Array) -> Array:
        """log(w_k N_𝒳(x | μ_k, Σ_k)), (K, m): each is divided by its own mass in the box."""

        @jax.checkpoint  # One axis at a time: a (K, m, d) array is several times slower.
        def add_axis(total: Array, axis: tuple) -> tuple[Array, None]:
            (plain, warped, _), mean, unit = axis
            offset = jnp.where(self.view[:, None], warped, plain) - mean[:, None]
            return total - (offset * unit[:, None]) ** 2 / 2, None

        means, scales, _, mass = self.truncate()
        log_peaks = self.log_weights - jnp.log(np.sqrt(2 * np.pi) * scales * mass).sum(1)
        total = log_peaks[:, None] + jnp.outer(self.view, views[:, 2].sum(1))
        return jax.lax.scan(add_axis, total, (views.T, means.T, 1 / scales.T))[0]

    @jax.jit
    def log_prob(self, views: Array) -> Array:
        return jax.nn.logsumexp(self.log_components(views), axis=0)

    @jax.jit
    def invert_cdf(self, component: Array, uniform: Array) -> Array:
        means, scales, below, mass = jnp.stack(self.truncate())[:, component]
        return means + scales * ndtri(below + uniform * mass)

    def in_chunks(self, kernel: Callable, *arrays: Array) -> Array:
        """Departure: a kernel sees one shape, so it compiles once; a small one runs fastest."""
        m, size, mixture = len(arrays[0]), 2**17 // len(self.view), jax.device_put(self)
        chunks = [[a[i : i + size] for a in arrays] for i in range(0, m or 1, size)]
        chunks[-1] = [np.resize(a, (size, *a.shape[1:])) for a in chunks[-1]]
        return np.concatenate([kernel(mixture, *chunk) for chunk in chunks])[:m]


@dataclass(frozen=True, eq=False)
class Proposal:
    """g: a mixture, and its coordinates. The warp is log or logit near bounds, otherwise asinh."""

    box: Array  # (2, d)
    shape: tuple  # of one of the user's points
    # Departure: no diagonal Σ follows a slanted ridge, so plain = x + x @ shear straightens it.
    shear: Array  # (d, d), strictly triangular, so volumes stay; a sheared axis is not truncated
    centre: Array  # (d,)
    scale: Array  # (d,)
    config: Config
    mixture: Any = None

    def log_prob(self, x: Array) -> np.ndarray:
        """The normalised log-density of g at each of m points, as shape ``(m,)``."""
        x, ((low, high), _) = np.reshape(x, (-1, len(self.centre))), self.bounds()
        with jax.enable_x64(True), np.errstate(all="ignore"):
            log_g = self.mixture.in_chunks(Mixture.log_prob, self.views(x))
        return np.where(((x < low) | (x > high)).any(1), -np.inf, log_g)

    def sample(self, n: int, key: Any = None) -> np.ndarray:
        """Make ``n`` draws from g. Each picks its own component, so their order is random too."""
        rng, weights = generator(key), np.exp(self.mixture.log_weights)
        component, u = rng.choice(len(weights), n, p=weights), rng.random((n, len(self.centre)))
        with jax.enable_x64(True), np.errstate(all="ignore"):
            z = self.mixture.in_chunks(Mixture.invert_cdf, component, u)
            warped = np.flatnonzero(self.mixture.view[component])
            z[warped] = self.unwarp(z[warped])
        return self.unshear(z.clip(*self.mixture.corners[:, 0])).reshape(n, *self.shape)

    def bounds(self) -> tuple[Array, Array]:  # (2, d) in plain coordinates, and which are near
        bounds = np.where(self.shear.any(0), [[-np.inf], [np.inf]], self.box)
        return bounds, abs(bounds - self.centre) < 100 * self.scale

    def views(self, x: Array) -> Array:  # from the user's points (m, d) to the mixture's (m, 3, d)
        return self.warp((x + x.dot(self.shear)).clip(*self.mixture.corners[:, 0]))

    def warp(self, plain: Array) -> Array:
        (low, high), (has_low, has_high) = self.bounds()
        left, right = np.where(has_low, plain - low, 1), np.where(has_high, high - plain, 1)
        offset, free = plain - self.centre, ~(has_low | has_high)
        warped = np.arcsinh(offset / self.scale, where=free, out=np.log(left / right))
        slope = free / np.sqrt(offset**2 + self.scale**2) + has_low / left + has_high / right
        return np.stack([plain, warped, np.log(slope)], axis=1)

    def unwarp(self, y: Array) -> Array:
        (low, high), near = self.bounds()
        gap = (high - low) * special.expit(-abs(y))  # from the nearer bound, to keep the digits
        cases = [np.where(y < 0, low + gap, high - gap), low + np.exp(y), high - np.exp(-y)]
        return np.select([near.all(0), *near], cases, self.centre + self.scale * np.sinh(y))

    def unshear(self, plain: Array) -> Array:  # The series for (1 + shear)⁻¹ ends, so it is exact.
        return plain.dot(sum(matrix_power(-self.shear, k) for k in range(len(self.shear))))

    def filled(self, rows: list[tuple]) -> "Proposal":
        """These coordinates, with a mixture of the rows (log-weight, mean, log-scale, view)."""
        centre, ones = self.warp(self.centre[None])[0, 1], np.ones(len(self.centre))
        # Departure: wide components of fixed weight keep scouting the tails, poles and far modes.
        table = [(np.log(self.config.wide_weight / 3), centre, np.log(s * ones), 1) for s in WIDE]
        excess = special.logsumexp([row[0] for row in rows]) - np.log1p(-self.config.wide_weight)
        table += [(log_weight - excess, *rest) for log_weight, *rest in rows]
        slots = max(self.config.slots[0] * min(len(ones), 2), 2 ** (len(table) - 1).bit_length())
        table += [(-np.inf, centre, ones, 1)] * (slots - len(table))
        columns = [*map(np.array, zip(*table)), self.warp(interior(self.bounds()[0]))]
        return replace(self, mixture=Mixture(*columns))


# ---- Initialisation (Algorithm 2) ----
class Cache(NamedTuple):  # the paper's A ∪ R, with their values of f
    points: Array  # (m, d), all with f > 0
    log_f: Array  # (m,)
    log_weight: Array  # (m,): log(f / g) for the g that drew the point; -inf for the search's

    def add(self, x: Array, log_f: Array, log_g: Array = np.inf) -> "Cache":
        new = (column.compress(log_f > -np.inf, axis=0) for column in (x, log_f, log_f - log_g))
        return Cache(*map(np.concatenate, zip(self, new)))

    def log_ratio(self, proposal: Proposal) -> Array:
        return self.log_f - proposal.log_prob(self.points)

    def thinned(self, size: int, rng: Generator) -> "Cache":
        """Departure: a full cache keeps the search's points, the top ratios and a random rest."""
        weight, share = self.log_weight, size / (len(self.log_f) + 1)
        top = np.quantile(weight, 1 - share / 4, method="lower") if share < 1 else -np.inf
        keep = np.isinf(weight) | (weight >= top) | (rng.random(len(weight)) < share)
        return Cache(*(column.compress(keep, axis=0) for column in self))


class Mode(NamedTuple):
    peak: Array  # (d,)
    height: float
    scale: Array  # (d,)

    def distance(self, x: Array, scale: Array = np.inf) -> Array:  # in the narrower of two widths
        return np.sqrt((((x - self.peak) / np.minimum(self.scale, scale)) ** 2).mean(-1))


class Search:  # Algorithm 2, with the modes and the points that it has found so far
    def __init__(self, target: Target, rng: Generator, config: Config):
        self.target, self.rng, self.config, self.dim = target, rng, config, target.box.shape[1]
        self.modes, self.cache = list[Mode](), Cache(np.empty((0, self.dim)), *np.empty((2, 0)))

    def run(self, hints: Array) -> tuple[Proposal, Cache, float, float]:
        """Alg. 2. Return the first g, the cache, log Ĉ, and log ∫f as far as it is known."""
        (low, high), cache = self.target.box, self.cache
        # Alg. 2, lines 3-7: one Gaussian covers a compact box. Departure: we search there too.
        cover = [Mode((low + high) / 2, 0, (high - low) / 3)] if max(high - low) < np.inf else []
        if self.config.waves or len(hints) or not cover:
            self.modes = [self.climb(x, 1e-9 * abs(x) + 1e-12) for x in self.find_density(hints)]
            self.climb_leads(known=0)
            self.scout()
        g = self.first_proposal(self.modes + cover)
        if self.config.wide_weight:  # Departure: probe the tails too, and hold g to all of these.
            depth = np.geomspace(3, 200, 2 * self.config.scouts * self.dim)[:, None]
            y = self.rng.normal(depth * self.rng.integers(-1, 2, (len(depth), self.dim)))
            cache = self.cache.add(x := g.unshear(g.unwarp(g.mixture.means[0] + y)), self.target(x))
        return g, cache, cache.log_ratio(g).max(initial=-REACH), -np.inf

    def visit(self, x: Array) -> Array:  # Evaluate, and remember.
        self.cache = self.cache.add(x, log_f := self.target(x))
        return log_f

    def lattice(self, m: int) -> Array:  # A golden-ratio lattice has none of chance's gaps.
        golden = optimize.brentq(lambda root: root ** max(self.dim, 2) - root - 1, 1, 2)
        steps = np.r_[1 / m, golden ** -np.arange(1, self.dim)]
        return (self.rng.random(self.dim) + np.outer(range(m), steps)) % 1

    def rings(self, m: int) -> Array:  # offsets of log-logistic length, half of them 3 to 20 long
        normal = special.ndtri(self.lattice(m))
        square = (normal**2).sum(1, keepdims=True)
        return 8 * (1 / special.chdtrc(self.dim, square) - 1) ** 0.9 * normal / np.sqrt(square)

    def find_density(self, hints: Array) -> Array:
        """Alg. 2, lines 8-12: look ever more widely for f > 0. Return the hints where it is."""
        low, high = self.target.box
        for attempt in range(11):
            m = min(self.config.scouts * self.dim**2 << attempt, 2**16)
            offsets = self.rings(m) * self.rng.lognormal(0, 1.5 * attempt, (m, self.dim))
            x = np.vstack([centre + offsets for centre in [*hints, np.clip(0, low, high)]])
            if (compact := np.isfinite(high - low)).any():
                x = np.r_[x, np.where(compact, low + (high - low) * self.lattice(m), x[-m:])]
            if (positive := self.visit(np.r_[hints, x]) > -np.inf).any():
                return hints[positive[: len(hints)]]
        cure = "Check the formula for -inf, +inf or NaN, and give hints or tighter bounds"
        raise SamplingError(f"found no positive density in {self.target.count:,} points. {cure}")

    def scout(self, done: tuple[Mode, ...] = ()) -> None:
        """Departure: a lost mode leaves no trace, so look around each until no new one shows."""
        for _ in range(self.config.waves):
            if new := [m for m in self.modes if all(old.distance(m.peak) > 1 for old in done)]:
                each = max(4 * self.config.scouts * self.dim // len(new), 32) * self.dim
                known, done = len(self.cache.log_f), (*done, *new)
                self.visit(np.vstack([mode.peak + mode.scale * self.rings(each) for mode in new]))
                self.climb_leads(known)

    def height(self, x: Array, log_f: Array | None = None) -> Array:
        """Departure: we climb log f plus the log-distances to the bounds, so a pole is a hill."""
        x, box = x.reshape(-1, self.dim), self.target.box
        log_gaps = np.log(abs(x[:, None] - box)).sum((1, 2), where=np.isfinite(box))
        return np.fmax(log_gaps + (self.target(x) if log_f is None else log_f), -np.inf)

    def climb_leads(self, known: int) -> None:
        """Alg. 2, line 13, from each new point that beats its neighbours, on no known hill."""
        x, heights = self.cache.points, self.height(self.cache.points, self.cache.log_f)
        unit, misses = self.modes[0].scale if self.modes else np.ones(self.dim), 0  # futile climbs
        gaps, near = spatial.KDTree(x / unit).query(x / unit, range(2, 2 + min(2 * self.dim, 4)))
        leads = (np.r_[heights, -np.inf][near] < heights[:, None]).all(1)
        leads[heights.argmax()], gaps[np.isinf(gaps)] = True, 1e-9
        for i in sorted(known + np.flatnonzero(leads[known:]), key=lambda i: -heights[i]):
            if misses < 2 * (self.dim + 4) and not (self.modes and self.on_hill(x[i], heights[i])):
                found = self.farthest_first([*self.modes, self.climb(x[i], gaps[i, 0] * unit / 2)])
                self.modes, misses = found, misses + (len(found) <= len(self.modes))

    def on_hill(self, x: Array, height: float) -> bool:  # with no valley before the nearest mode
        peak, top, _ = min(self.modes, key=lambda mode: mode.distance(x))
        path = np.r_[height, self.height(x + np.outer([0.03, 0.1, 0.3, 0.6], peak - x))]
        return max(height - top, *(np.maximum.accumulate(path).clip(None, top) - path)) < 0.1

    def climb(self, x: Array, step: Array) -> Mode:
        """Alg. 2, line 13. Departure: Nelder-Mead needs neither gradients nor a learning rate."""
        for _ in range(10):  # A simplex on the wrong scale stalls; the spread finds the right one.
            stop = dict(initial_simplex=[x, *(x + np.diag(step))], xatol=np.inf, fatol=0.005)
            end = optimize.minimize(lambda p: -self.height(p), x, (), "Nelder-Mead", options=stop)
            x, top, step = self.spread(end.x, -end.fun, np.ptp(end.final_simplex[0], axis=0) / 8)
            if top < 0.5 - end.fun:  # The spread saw nothing much higher.
                break
        self.visit(x[None])  # A cached peak keeps every later proposal from dropping its mode.
        return Mode(x, top, step)

    def spread(self, peak: Array, top: float, step: Array) -> Mode:
        """Alg. 2, lines 16-19: step out both ways along each axis until the height has fallen."""
        best, reach, drop = (peak, top), np.empty((2, self.dim)), self.config.spread_drop
        for side, axis in np.ndindex(reach.shape):
            r = max(step[axis], np.spacing(abs(peak[axis])), 1 / REACH)
            direction = (-1) ** side * np.eye(self.dim)[axis]
            while (fall := top - self.height(x := peak + r * direction)[0]) < drop:
                best, r = max(best, (x, top - fall), key=lambda seen: seen[1]), 2 * r
            reach[side, axis] = r * max(np.sqrt(drop / fall), 0.5)  # exact for a Gaussian
        return Mode(*best, scale=reach.mean(0) / np.sqrt(2))

    def slant(self, mode: Mode) -> Array:  # a root of the covariance, in widths, by curvature
        step, signs = np.diag(mode.scale) / 20, [(1, 1), (1, -1), (-1, 1), (-1, -1)]
        terms = [a * b * self.height(mode.peak + a * step + b * step[:, None]) for a, b in signs]
        hessian = np.sum(terms, axis=0).reshape(step.shape) * 10**2  # by central differences
        smooth = np.isfinite(hessian).all() and hessian.diagonal().max() < -0.01
        values, vectors = eigh(hessian if smooth else np.eye(self.dim))
        return (vectors / np.sqrt(abs(values) + 1e-12)).T

    def first_proposal(self, modes: list[Mode]) -> Proposal:
        """Alg. 2, lines 24-26. Departure: each mode keeps its own spread, in sheared axes."""
        (peak, _, scale), box, shear = modes[0], self.target.box, np.zeros((self.dim, self.dim))
        roots, bounded = [self.slant(mode) for mode in self.modes[:4]], np.isfinite(box).any(0)
        pooled = np.vstack([root / norm(root) for root in roots] or [shear])
        for i, axis in enumerate(order := np.argsort(~bounded, kind="stable")):
            before, this = pooled[:, order[:i]], pooled[:, axis]  # Regress it on the earlier axes.
            slopes = lstsq(before, this)[0]
            if norm(before @ slopes) > self.config.shear_above * 3 ** bounded[axis] * norm(this):
                shear[order[:i], axis] = -slopes * scale[axis] / scale[order[:i]]
        plain = np.eye(self.dim) + shear
        stretch = norm(roots[0] * scale @ plain, axis=0) / scale if shear.any() else 1
        g = Proposal(box, self.target.shape, shear, peak @ plain, scale * stretch, self.config)
        return g.filled([(0.0, m.peak @ plain, np.log(m.scale * stretch), 0) for m in modes])

    def farthest_first(self, modes: list[Mode]) -> list[Mode]:
        """Alg. 2, lines 14 and 23, from the heaviest mode on. ε is one width."""
        peaks, heights, scales = map(np.array, zip(*modes))
        log_mass = heights + np.log(scales).sum(1)
        chosen = [modes[log_mass.argmax()]]
        gaps = np.where(log_mass >= log_mass.max() - 9, np.inf, 0)  # Skip what is negligible.
        while (gaps := np.minimum(gaps, chosen[-1].distance(peaks, scales))).max() > 1:
            chosen.append(modes[gaps.argmax()])
        return chosen[: self.config.slots[1] * 3 // 4]


# ---- Weighted EM ----
def refit(g: Proposal, cache: Cache, count: int, rng: Generator, steps: int = 20) -> Proposal:
    """Alg. 1, line 16: fit a new mixture of `count` components to A ∪ R."""
    # Departure: the weights are f / g, as f alone counts g twice, and capped so that no few rule.
    cap = np.sort(cache.log_weight)[-int(np.sqrt(np.isfinite(cache.log_weight).sum()))]
    root = np.exp(np.minimum(cache.log_weight - cap, 0) / 2)  # One root picks, the other weighs.
    rows = rng.choice(len(root), CHUNK, p=root / root.sum())
    views, weights = g.views(cache.points[rows]), root[rows]
    mixture = g.filled([(0.0, g.centre, np.log(g.scale), 0)] * count).mixture
    labels = len(WIDE) + kmeans_plus_plus(views[:, 0] / g.scale, weights, count, rng)
    shares = np.eye(len(mixture.view))[:, labels]
    for _ in range(steps):
        mixture, shares = em_step(mixture, shares, views, weights)
    return replace(g, mixture=jax.device_get(mixture))


def kmeans_plus_plus(x: Array, weights: Array, count: int, rng: Generator) -> Array:
    """Label each point with the nearest of `count` seeds, each picked far from the others."""
    labels, nearest = np.zeros(len(x), int), np.full(len(x), REACH)
    for k in range(count):
        odds = weights * nearest + 1 / REACH
        squares = ((x - x[rng.choice(len(x), p=odds / odds.sum())]) ** 2).sum(1)
        labels[squares < nearest], nearest = k, np.minimum(nearest, squares)
    return labels


@jax.jit
def em_step(old: Mixture, shares: Array, views: Array, weights: Array) -> tuple[Mixture, Array]:
    """An M-step from the responsibilities (K, m), then an E-step. Alg. 3 allows for truncation."""
    x, mass, one = views[:, 0], shares.at[: len(WIDE)].set(0) * weights, weights.mean()
    total = mass.sum(1, keepdims=True) + one  # Its old self counts as a point: none can collapse.
    means = (mass @ x + one * old.means) / total
    squares = (mass[..., None] * (x - means[:, None]) ** 2).sum(1)
    log_scales = jnp.log((squares + one * jnp.exp(2 * old.log_scales)) / total) / 2
    new = old.reweigh(jnp.log(mass.sum(1)))._replace(means=means, log_scales=log_scales)
    return new, jax.nn.softmax(new.log_components(views), axis=0)


# ---- Refinement (Algorithm 3) ----
def softmax_loss(mixture: Mixture, views: Array, log_f: Array, sharpness: Array) -> Array:
    """Alg. 3, lines 1-3. Departure: a sharpness β above 1 brings it closer to the true maximum."""
    log_ratio = log_f - mixture.log_prob(views)
    return jax.nn.softmax(sharpness * log_ratio) @ log_ratio


@jax.jit
def descend(mixture: Mixture, unit: Array, state: Any, steps: tuple) -> tuple[Mixture, Any]:
    """Alg. 3, line 5, once for each row of `steps`: a learning rate and the loss's arguments."""

    def moved(shift: Array) -> Mixture:  # (K, 1 + 2 d)
        means, log_scales = jnp.split(shift[:, 1:].at[: len(WIDE)].set(0), 2, axis=1)
        new = mixture.reweigh(mixture.log_weights + shift[:, 0])
        return new._replace(means=new.means + unit * means, log_scales=new.log_scales + log_scales)

    def step(carry: tuple, row: tuple) -> tuple[tuple, None]:
        (shift, state), (rate, *data) = carry, row
        gradient = jax.grad(lambda shift: softmax_loss(moved(shift), *data))(shift)
        direction, state = optax.scale_by_belief(eps=1e-5).update(gradient, state)  # AdaBelief
        return (shift - rate * direction, state), None

    (shift, state), _ = jax.lax.scan(step, (jnp.zeros_like(state.mu), state), steps)
    return moved(shift), state


def refine(proposal: Proposal, cache: Cache, rng: Generator, config: Config) -> list[tuple]:
    """Alg. 3: lower the highest cached log-ratio. Return it and g at each checkpoint."""
    (checkpoints, steps, size), (soft, sharp) = config.steps, config.sharpness
    mixture, views, dim = proposal.mixture, proposal.views(cache.points), len(proposal.centre)
    rates = np.geomspace(*config.learning_rate, checkpoints * steps).reshape(checkpoints, steps)
    betas = np.geomspace(soft, max(soft, sharp / dim), rates.size).reshape(rates.shape)
    state = optax.ScaleByBeliefState(np.int32(0), *np.zeros((2, len(mixture.view), 1 + 2 * dim)))
    log_ratio = cache.log_f - mixture.in_chunks(Mixture.log_prob, views)
    tries, worst = [(log_ratio.max(), proposal)], -np.inf
    for rate, beta in zip(rates, betas):  # Alg. 3, line 4.
        # Departure: a step sees the points that have been worst, and a fresh random rest.
        worst = np.maximum(worst, log_ratio - np.quantile(log_ratio, 0.99))
        rows = rng.integers(len(views), size=(steps, size))
        rows[:, : size // 4] = np.resize(np.argsort(-worst), size // 4)
        # Departure: a mean steps in its own standard deviations, so that scale does not matter.
        unit = np.exp(mixture.log_scales * config.relative_steps)
        data = rate, views[rows], cache.log_f[rows], beta
        mixture, state = jax.device_get(descend(mixture, unit, state, data))
        log_ratio = cache.log_f - mixture.in_chunks(Mixture.log_prob, views)
        tries.append((log_ratio.max(), replace(proposal, mixture=mixture)))
    return tries  # Alg. 3, lines 6-8: the caller takes the best.


def grow(proposal: Proposal, cache: Cache, extra: int) -> Proposal:
    """Departure: where the ratio is highest, add a narrower copy of the densest component."""
    rows = np.argsort(-cache.log_ratio(proposal))[:CHUNK]
    views, log_f = proposal.views(cache.points[rows]), cache.log_f[rows]
    for _ in range(extra * proposal.config.grow):
        mixture = proposal.mixture
        top = views[np.argmax(log_f - mixture.in_chunks(Mixture.log_prob, views))]
        k = np.asarray(mixture.log_components(top[None])).argmax()
        new = (np.log(0.005), top[mixture.view[k]], mixture.log_scales[k] - 0.3, mixture.view[k])
        proposal = proposal.filled([*mixture.fitted(), new])
    return proposal


# ---- The empirical-supremum loop (Algorithm 1) ----
def rejection_loop(run: "Run", rng: Generator, config: Config) -> Iterator[Round]:
    """Alg. 1, lines 4-25. The run holds g, Ĉ, A and R."""
    log_low, last_fit, dim = np.inf, 0, len(run.proposal.centre)
    while run.accepted < (run.goal if run.target.count < run.target.budget else max(run.n, 1)):
        x = run.proposal.sample(run.batch_size(), rng).reshape(-1, dim)  # Alg. 1, line 7.
        log_f, log_g = run.target(x), run.proposal.log_prob(x)
        batch_bound = float((log_f - log_g).max())  # Alg. 1, line 8.
        refining = batch_bound > min(run.log_bound, log_low)  # Alg. 1, line 9.
        # Alg. 1, lines 10-11: the empirical supremum never falls under one proposal.
        run.log_bound = max(run.log_bound, batch_bound)
        log_low = min(log_low + np.log(1.05), batch_bound)
        # Alg. 1, lines 12-13: u ≤ f / (Ĉ g) holds for every log Ĉ up to a candidate's ceiling.
        run.record(x, log_f, log_g, rng, ceiling=log_f - log_g - np.log(rng.random(len(x))))
        yield run.history[-1]
        run.check_proper()
        refitting = run.accepted >= config.refit_growth * last_fit or run.surprised
        if (refitting or refining) and run.worth_improving():  # Alg. 1, lines 15 and 18.
            extra, count = run.room()
            starts = [grow(run.proposal, run.cache, extra)]
            if refitting:  # Alg. 1, line 16.
                starts.append(grow(refit(run.proposal, run.cache, count, rng), run.cache, 2))
                last_fit = run.accepted
            # Alg. 1, lines 19-24: refine the old and the new, and keep the best if it lowers Ĉ.
            tries = [each for g in starts for each in refine(g, run.cache, rng, config)]
            run.keep_or_revert(*min(tries, key=lambda each: each[0]))
            run.probe(rng)


class Run:  # The state of Algorithm 1, its book-keeping, and the checks on its draws.
    def __init__(self, target: Target, first: tuple, n: int, config: Config):
        self.proposal, self.cache, self.log_bound, self.log_z = first
        self.target, self.n, self.config, self.accepted = target, n, config, 0
        self.goal = max(n, 1, config.min_draws - np.isfinite(self.cache.log_weight).sum())
        self.fitted_bound, self.paid = self.log_bound, False  # as the last refinement left them
        self.pause = np.inf if self.log_z > -np.inf else 0  # A resumed run waits for a surprise.
        self.draws: list[tuple] = []  # for each round: g, and the accepted x, log f and ceilings
        self.bounds, self.history, self.revoked = dict[Proposal, float](), list[Round](), 0
        self.log_sums = np.full(3, -np.inf)  # of this proposal's ratios to the powers 0, 1 and 2

    def batch_size(self) -> int:  # Departure: it grows with the run, and the last is cut short.
        least = self.config.batch_size * np.log(len(self.proposal.mixture.fitted()) + 1)
        grown = min(max(self.target.count, len(self.cache.log_f)) / 4, 2**18)
        return int(np.clip(self.needed(), 1, max(least, grown)))

    def needed(self) -> float:  # the evaluations that the remaining draws would take
        cost = np.exp(np.fmin(self.log_bound - self.log_z, 30))
        return min((self.goal - self.accepted) * cost + 16, self.target.budget - self.target.count)

    def record(self, x: Array, log_f: Array, log_g: Array, rng: Generator, ceiling: Array) -> None:
        kept, self.bounds[self.proposal] = np.flatnonzero(ceiling >= self.log_bound), self.log_bound
        self.draws.append((self.proposal, x.take(kept, axis=0), log_f[kept], ceiling[kept]))
        ratio, room = np.exp(log_f - log_g - self.log_bound), 512 * len(self.proposal.mixture.view)
        rows = np.flatnonzero((np.arange(len(x)) < room) | (log_f - log_g > self.fitted_bound))
        self.cache = self.cache.add(x[rows], log_f[rows], log_g[rows]).thinned(2**14 + room, rng)
        sums = np.log([len(x), ratio.sum(), ratio @ ratio]) + self.log_bound * np.arange(3)
        self.log_sums = np.logaddexp(self.log_sums, sums)
        self.log_z = float(self.log_sums[1] - self.log_sums[0])  # The mean ratio estimates ∫f.
        self.waste = -np.expm1(self.log_z - self.log_bound)  # 1 - ∫f / Ĉ; a surprise doubles it.
        self.surprised = self.log_bound - self.fitted_bound > self.config.min_gain + self.waste / 2
        self.accepted += len(kept)
        if self.accepted >= self.goal or self.target.count >= self.target.budget or self.surprised:
            self.decide_again()
        self.history.append(Round(self.proposal, self.log_bound, self.accepted, self.target.count))

    def decide_again(self) -> None:
        """Departure: a draw stands only if its proposal's bound over all points accepts it too."""
        for g in self.bounds.keys() - {self.proposal}:
            self.bounds[g] = self.cache.log_ratio(g).max(initial=self.bounds[g])
        for i, (g, *columns) in enumerate(self.draws):
            if self.config.decide_again and len(late := np.where(columns[2] < self.bounds[g])[0]):
                self.draws[i] = g, *(np.delete(column, late, axis=0) for column in columns)
                self.accepted, self.revoked = self.accepted - len(late), self.revoked + len(late)

    def worth_improving(self) -> bool:  # Departure: only while it would save evaluations.
        due = self.log_z > -np.inf and (self.target.count >= self.pause or self.surprised)
        return due and self.needed() * self.waste > max(self.config.min_gain * self.goal, 200)

    def room(self) -> tuple[int, int]:
        """How many components to add, and K' for Alg. 1, line 16. Slots double while that pays."""
        mixture, data = self.proposal.mixture, max(self.accepted, 2)
        (slots, dim), used = mixture.means.shape, len(WIDE) + len(mixture.fitted())
        poor = self.fitted_bound - self.log_z > 0.2  # It accepts less than about 80%.
        slots *= 1 + (poor and self.paid and used == slots < self.config.slots[1])
        most = (slots - len(WIDE)) * 3 // 4 if self.config.grow else int(np.log2(data))
        return min(slots - used, 1 + used // 4), max(1, min(most, min(data, CHUNK) // (15 * dim)))

    def keep_or_revert(self, log_bound: float, proposal: Proposal) -> None:
        self.paid = self.log_bound - log_bound > max(self.config.min_gain, self.waste / 10)
        self.pause = self.target.count * self.config.pauses[0 if self.paid else 1]
        if log_bound < self.log_bound:  # Alg. 1, line 21.
            self.proposal, self.log_sums = proposal, np.full(3, -np.inf)
        self.log_bound = self.fitted_bound = float(min(log_bound, self.log_bound))

    def probe(self, rng: Generator) -> None:
        """Departure: g cannot see past its own edges, so test Ĉ at points from a blurred copy."""
        g, wasted = self.proposal, self.waste * min(self.target.count, self.needed())
        blur = g.filled([(0, mean, s + 0.8, view) for _, mean, s, view in g.mixture.fitted()])
        x = blur.sample(int(self.config.probes * wasted), rng).reshape(-1, len(g.centre))
        self.cache = self.cache.add(x, log_f := self.target(x), blur.log_prob(x))
        self.log_bound = float((log_f - g.log_prob(x)).max(initial=self.log_bound))

    def result(self) -> Result:
        x, log_f = (np.concatenate([draws[i] for draws in self.draws])[: self.n] for i in (1, 2))
        x.flags.writeable = log_f.flags.writeable = False
        (size, total, squares), count, g = self.log_sums, self.target.count, self.proposal
        error = float(np.sqrt(abs(np.exp(squares - 2 * total) - np.exp(-size))))
        figures = count, len(x) / count, self.log_z, error, self.revoked, self.log_bound
        return Result(x.reshape(-1, *g.shape), log_f, *figures, g, tuple(self.history), self.cache)

    def mass_at_edge(self, reach: float, floats: float, widths: float) -> float:
        """The share of f beyond a reach or so many widths, or within so many floats of a bound."""
        g, x = self.proposal, self.cache.points
        near = abs(x[:, None] - g.box).min(1) < 1 / reach + floats * np.spacing(abs(x))
        far = (abs(x) > reach) | (abs(x - g.centre) > widths * g.scale)
        return special.softmax(self.cache.log_weight) @ (near | far).any(1)

    def check_proper(self) -> None:
        if self.mass_at_edge(REACH**0.5, floats=0, widths=1e12) > 0.25 or self.log_z > 1e18:
            causes = "a lost minus sign, a pdf for a log-pdf, a 1/x tail or pole, an unused axis"
            raise SamplingError(f"the density seems improper, or too heavy. Look for {causes}")
        if infinite := self.target.infinite:  # Far from the mass, +inf is a formula's rounding.
            views, lost = map(self.proposal.views, (self.cache.points, np.array(infinite)))
            gaps, nearest = spatial.KDTree(views[:, 1]).query(lost[:, 1])
            heavy = self.cache.log_f - views[:, 2].sum(1) - self.log_z > np.log(1e-5)
            for i in np.flatnonzero((gaps < 0.5) & heavy[nearest]):
                raise SamplingError(f"log_density is +inf at {infinite[i]}: fix a sign or overflow")

    def doubts(self) -> Iterator[str]:
        late = sum(np.count_nonzero(ceiling < self.bounds[g]) for g, *_, ceiling in self.draws)
        if self.accepted < self.goal or late > 0.01 * self.accepted:  # The paper's own check.
            yield "the bound had not settled. Raise max_evaluations, or use the default Config"
        if self.mass_at_edge(REACH**0.9, floats=2.5, widths=np.inf) > 2.5e-4:
            yield "mass lies nearer a bound, or farther out, than float64 resolves. Sample its log"
        log_f = self.cache.log_f * (np.ptp(self.cache.log_f) > 0)  # A constant is never coarse.
        kind = "float32" if log_f.any() and (log_f == log_f.astype("float32")).all() else "float64"
        steps = np.spacing(abs(np.r_[log_f.max(), self.proposal.centre]).astype(kind))
        if (steps > 0.01 * np.r_[1, self.proposal.scale]).any():
            yield f"log_density is too coarse in {kind}. Use float64, and centre x and the density"
