"""Targets with exact answers, the paper's three first."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Iterable
from functools import cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy import spatial, special

# JAX and scipy.stats are imported only where they are used, so that a timed process pays for no
# more than its own sampler.

Array = np.ndarray
LogDensity = Callable[[Array], Array]  # Those that use `either` accept JAX's arrays too.


def either(name: str) -> Callable[[Array], Array]:
    """NumPy's function for NumPy's arrays, and JAX's for JAX's, so that one formula serves both."""

    def function(x: Array) -> Array:
        library = np if isinstance(x, np.ndarray | np.generic | float) else sys.modules["jax.numpy"]
        return getattr(library, name)(x)

    return function


exp, log, log1p, sin = map(either, ["exp", "log", "log1p", "sin"])


class Benchmark(NamedTuple):
    """A target with its exact answers."""

    log_density: LogDensity
    domain: dict[str, Any]  # the arguments of a sampler that describe the support
    log_normalizer: Callable[[], float]
    fit_test: Callable[[Array], float]  # from draws to a p-value
    published: float | None = None  # the paper's acceptance rate, where it prints one


def ks_test(columns: Iterable[Array]) -> float:
    """Kolmogorov-Smirnov on columns that should each be uniform, with Bonferroni's correction."""
    from scipy import stats

    p_values = [stats.kstest(column, "uniform").pvalue for column in columns]
    return float(min(1, len(p_values) * min(p_values)))


def energy_test(x: Array, y: Array, block: int = 200) -> float:
    """The p-value of a two-sample Cramér (energy) test on samples of the same shape.

    The unbiased statistic is taken on disjoint blocks, so that all draws count at linear cost.
    Under the null the blocks are independent with mean zero, and a t-test applies.
    """
    from scipy import stats

    starts = range(0, len(x) - block + 1, block)
    blocks = [(x[i : i + block], y[i : i + block]) for i in starts]
    between, within = spatial.distance.cdist, spatial.distance.pdist
    energies = [2 * between(a, b).mean() - within(a).mean() - within(b).mean() for a, b in blocks]
    return float(stats.ttest_1samp(energies, 0, alternative="greater").pvalue)


def integrate(grid: Array, log_f: Array) -> tuple[float, Callable[[Array], Array]]:
    """The log-integral and the CDF of a density on a grid, by the trapezoid rule."""
    f = np.exp(log_f - log_f.max())
    area = np.append(0, np.cumsum(np.diff(grid) * (f[:-1] + f[1:]) / 2))
    return log_f.max() + math.log(area[-1]), lambda x: np.interp(x, grid, area) / area[-1]


def peakiness(a: float) -> Benchmark:
    """Equation 1: exp(-x) / (1 + x)^a on the half-line. Its tail is an exponential integral."""

    def log_density(x: Array) -> Array:
        return -x - a * log1p(x)

    def tail(x: Array | float) -> Array:
        return math.e * (1 + x) ** (1 - a) * special.expn(a, 1 + x)

    return Benchmark(
        log_density,
        {"low": 0},
        lambda: math.log(tail(0.0)),
        lambda x: ks_test([tail(x) / tail(0.0)]),
        0.757 if a == 20 else None,
    )


def sine(dim: int) -> Benchmark:
    """Equation 2: a product of 1 + sin(4πx - π/2) on the unit cube, with 2^d modes."""

    def log_density(x: Array) -> Array:
        return log(1 + sin(4 * np.pi * x - np.pi / 2)).sum(-1)

    def cdf(x: Array) -> Array:
        return x - np.sin(4 * np.pi * x) / (4 * np.pi)

    def fit_test(x: Array) -> float:
        if dim <= 2:
            return ks_test([*cdf(x).T, *([cdf(x).sum(1) % 1] if dim == 2 else [])])
        grid, uniform = np.linspace(0, 1, 10**6), np.random.default_rng(dim).random(x.shape)
        exact = np.interp(uniform, cdf(grid), grid)
        return min(1, 2 * min(energy_test(x, exact), ks_test(cdf(x).T)))

    return Benchmark(log_density, {"dim": dim, "low": 0, "high": 1}, lambda: 0.0, fit_test)


def clutter(dim: int) -> Benchmark:
    """Equation 3, in one or two dimensions, with the N(0, 2²) prior that its authors ran."""
    theta = np.concatenate([np.linspace(-5, -3, 10), np.linspace(2, 4, 10)])[:, None] * np.ones(dim)
    r = 0.5
    grid = np.linspace(-8, 8, 20_001 if dim == 1 else 1601)

    def log_normal(x: Array, sigma: float) -> Array:
        return -((x / sigma) ** 2).sum(-1) / 2 - dim * math.log(math.sqrt(2 * math.pi) * sigma)

    def log_density(x: Array) -> Array:
        signal = exp(log_normal(x[..., None, :] - theta, 1))
        noise = exp(log_normal(theta, 100))
        return log_normal(x, 2) + log(r * signal + (1 - r) * noise).sum(-1)

    @cache
    def on_grid() -> Array:
        if dim == 1:
            return log_density(grid[:, None])
        return np.array([log_density(np.c_[np.full_like(grid, x), grid]) for x in grid])

    def margin() -> tuple[float, Callable[[Array], Array]]:
        if dim == 1:
            return integrate(grid, on_grid())
        return integrate(grid, special.logsumexp(on_grid(), axis=1) + math.log(grid[1] - grid[0]))

    def fit_test(x: Array) -> float:
        columns = [*margin()[1](x).T]
        if dim == 2:  # The margins are the same by symmetry; the difference tests their coupling.
            lags = np.arange(1 - len(grid), len(grid))
            log_f = np.array([special.logsumexp(on_grid().diagonal(lag)) for lag in lags])
            columns.append(integrate(lags * (grid[1] - grid[0]), log_f)[1](x[:, 1] - x[:, 0]))
        return ks_test(columns)

    published = {1: 0.950, 2: 0.924}[dim]
    return Benchmark(log_density, {"dim": dim}, lambda: margin()[0], fit_test, published)


BENCHMARKS = {
    **{f"peakiness-{a}": peakiness(a) for a in (1, 5, 10, 15, 20)},
    **{f"clutter-{dim}d": clutter(dim) for dim in (1, 2)},
    **{f"sine-{dim}d": sine(dim) for dim in range(1, 8)},
}

# Roughly where the modes are, for the targets that have a few with much of the mass in each.
MODES = {
    **{f"clutter-{dim}d": np.outer([-4, 3], np.ones(dim)) for dim in (1, 2)},
    **{f"sine-{dim}d": np.array([*product([0.25, 0.75], repeat=dim)]) for dim in range(1, 8)},
    "far-mode": np.array([[0], [40]]),
    "narrow-modes": np.array([[0], [5e-4]]),
}
LOST_SHARE = 0.01  # A mode is lost if it has under this share of the mean number of draws.


def lacks_a_mode(name: str, draws: Array) -> bool:
    """Whether one of the target's modes is the nearest to almost none of the draws."""
    if name not in MODES:
        return False
    _, nearest = spatial.KDTree(MODES[name]).query(draws.reshape(len(draws), -1))
    counts = np.bincount(nearest, minlength=len(MODES[name]))
    return bool(counts.min() < LOST_SHARE * counts.mean())


def straightened(
    to_normal: Callable[[Array, Array], list[Array]], log_slope: float, **domain: Any
) -> Benchmark:
    """The planar density under which `to_normal(x, y)` gives two standard normals."""

    def log_density(x: Array) -> Array:
        first, second = to_normal(x[..., 0], x[..., 1])
        return -(first**2 + second**2) / 2

    return Benchmark(
        log_density,
        {"dim": 2, **domain},
        lambda: math.log(2 * math.pi) - log_slope,
        lambda x: ks_test(special.ndtr(to_normal(*x.T))),
    )


def on_a_grid(log_density: LogDensity, grid: Callable[[], Array], **domain: Any) -> Benchmark:
    """A density on the line, with its answers by quadrature."""
    exact = cache(lambda: integrate(grid(), log_density(grid())))
    return Benchmark(log_density, domain, lambda: exact()[0], lambda x: ks_test([exact()[1](x)]))


def two_normals(weight: float, centre: float, width: float, unit: float = 1) -> Benchmark:
    """A standard normal and a second one of this weight, both in some unit."""

    def log_density(x: Array) -> Array:
        first = math.log(1 - weight) - (x / unit) ** 2 / 2
        second = math.log(weight / width) - ((x / unit - centre) / width) ** 2 / 2
        return np.logaddexp(first, second)

    def cdf(x: Array) -> Array:
        return (1 - weight) * special.ndtr(x) + weight * special.ndtr((x - centre) / width)

    log_z = math.log(unit * math.sqrt(2 * math.pi))
    domain = {"vectorized": True}
    return Benchmark(log_density, domain, lambda: log_z, lambda x: ks_test([cdf(x / unit)]))


def symmetric_beta(a: float) -> Benchmark:
    """Beta(a, a), which has a pole at each bound if a < 1."""
    return Benchmark(
        lambda x: (a - 1) * log(x * (1 - x)),
        {"low": 0, "high": 1},
        lambda: special.betaln(a, a),
        lambda x: ks_test([special.betainc(a, a, x)]),
    )


def ring_test(x: Array) -> float:
    radii = np.linspace(3, 7, 40_001)
    _, cdf = integrate(radii, np.log(radii) - 50 * (radii - 5) ** 2)
    return ks_test([cdf(np.hypot(*x.T)), np.arctan2(*x.T) / math.tau + 0.5])


def hyperbola() -> Benchmark:
    """Two log-normal factors whose product is known to 1%: a ridge with two long, thin ends."""

    def to_normal(x: Array) -> list[Array]:
        return [log(x[..., 0] * x[..., 1] / 3) / 0.01, log(x[..., 0] / x[..., 1]) / 1.2]

    return Benchmark(
        lambda x: -sum(z**2 for z in to_normal(x)) / 2 - log(x).sum(-1),
        {"dim": 2, "low": 0},
        lambda: math.log(math.pi * 0.01 * 1.2),
        lambda x: ks_test(special.ndtr(to_normal(x))),
    )


def funnel() -> Benchmark:
    """Neal's funnel: the first coordinate is normal, and is the log-scale of the other two."""

    def to_normal(x: Array) -> list[Array]:
        return [x[..., 0], x[..., 1] * exp(-x[..., 0]), x[..., 2] * exp(-x[..., 0])]

    return Benchmark(
        lambda x: -sum(z**2 for z in to_normal(x)) / 2 - 2 * x[..., 0],
        {"dim": 3},
        lambda: 1.5 * math.log(math.tau),
        lambda x: ks_test(special.ndtr(to_normal(x))),
    )


def sinusoid_fit(frequency: Array) -> Array:
    """The log-likelihood of a frequency, from a cosine of frequency 2.9 read at twenty times."""
    times = np.random.default_rng(1).uniform(0, 400, 20)
    return -((np.cos(frequency[:, None] * times) - np.cos(2.9 * times)) ** 2).sum(1) / 0.02


def comb(teeth: int) -> Benchmark:
    """Far more equal peaks than a mixture has components, on a flat background."""

    def log_density(x: Array) -> Array:
        return log(0.1 + exp(60 * (sin(math.tau * x) - 1)))

    def fit_test(x: Array) -> float:
        phases = np.linspace(0, 1, 20_001)
        _, cdf = integrate(phases, log_density(phases))
        return ks_test([x / teeth, cdf(x % 1)])

    log_z = math.log(teeth * (0.1 + special.i0e(60)))
    return Benchmark(log_density, {"low": 0, "high": teeth}, lambda: log_z, fit_test)


def two_decays() -> Benchmark:
    """A fit of a exp(-t / s) + b exp(-t / r) to noisy data: long, bent ridges in (a, b, s, r).

    Given the lifetimes s and r, the amplitudes a and b are normal. So a grid in two axes will do.
    """
    times, noise, prior, shortest, longest = np.linspace(0.4, 10, 100), 0.1, 10, 0.1, 20
    data = 5 * np.exp(-times / 2) - 7 * np.exp(-times / 5)
    data += np.random.default_rng(0).normal(0, noise, len(times))
    grid = np.geomspace(shortest, longest, 2000)

    def log_density(x: Array) -> Array:
        errors = (x[..., :2, None] * exp(-times / x[..., 2:, None])).sum(-2) - data
        return -(((errors / noise) ** 2).sum(-1) + ((x[..., :2] / prior) ** 2).sum(-1)) / 2

    def amplitudes_given(lifetimes: Array) -> tuple[Array, Array]:
        """L (m, 2, 2) and c (m, 2), such that Lᵀ (a, b) - c is standard normal."""
        curves = np.exp(-times / lifetimes[:, :, None]) / noise
        roots = np.linalg.cholesky(curves @ curves.transpose(0, 2, 1) + np.eye(2) / prior**2)
        return roots, np.linalg.solve(roots, curves @ data[:, None] / noise)[..., 0]

    def log_margin_at(s: float) -> float:
        roots, offsets = amplitudes_given(np.c_[np.full_like(grid, s), grid])
        log_f = ((offsets**2).sum(1) - data @ data / noise**2) / 2 - np.log(np.linalg.det(roots))
        return integrate(grid, log_f)[0] + math.log(math.tau)

    margin = cache(lambda: integrate(grid, np.array([log_margin_at(s) for s in grid])))

    def fit_test(x: Array) -> float:
        roots, offsets = amplitudes_given(x[:, 2:])
        normals = np.einsum("mij,mi->mj", roots, x[:, :2]) - offsets
        return ks_test([*special.ndtr(normals).T, *margin()[1](x[:, 2:]).T])

    low, high = [-math.inf] * 2 + [shortest] * 2, [math.inf] * 2 + [longest] * 2
    return Benchmark(log_density, {"low": low, "high": high}, lambda: margin()[0], fit_test)


# The paper's targets have no heavy tail, pole, ridge or hidden mode. These do.
HARD = {
    "cauchy": Benchmark(
        lambda x: -log1p(x**2),
        {},
        lambda: math.log(math.pi),
        lambda x: ks_test([0.5 + np.arctan(x) / np.pi]),
    ),
    "cauchy-2d": Benchmark(
        lambda x: -log1p(x**2).sum(-1),
        {"dim": 2, "vectorized": True},
        lambda: 2 * math.log(math.pi),
        lambda x: ks_test(0.5 + np.arctan(x.T) / np.pi),
    ),
    "poles-at-bounds": symmetric_beta(0.3),
    "pole-inside": Benchmark(
        lambda x: -log(abs(x - 1)) / 2 - abs(x - 1),
        {},
        lambda: math.log(4 * math.pi) / 2,
        lambda x: ks_test([0.5 + np.sign(x - 1) * special.erf(abs(x - 1) ** 0.5) / 2]),
    ),
    "far-mode": two_normals(0.1, centre=40, width=1),
    "narrow-modes": two_normals(0.3, centre=5, width=0.3, unit=1e-4),
    "spike": two_normals(0.3, centre=0.6, width=3e-4),
    "finer-spike": two_normals(0.3, centre=0.6, width=4e-5),
    "rugged": on_a_grid(
        sinusoid_fit, lambda: np.linspace(2.89, 2.91, 20_001), low=0, high=6, vectorized=True
    ),
    "comb": comb(30_000),
    "ridge": straightened(lambda x, y: [x, 100 * (x + y)], math.log(100)),
    "banana": straightened(lambda x, y: [x, 3 * (y - x**2)], math.log(3)),
    "rosenbrock": straightened(
        lambda x, y: [2**0.5 * (x - 1), 200**0.5 * (y - x**2)], math.log(20)
    ),
    "hyperbola": hyperbola(),
    "funnel": funnel(),
    "two-decays": two_decays(),
    "ring": Benchmark(
        lambda x: -50 * ((x**2).sum(-1) ** 0.5 - 5) ** 2,
        {"dim": 2},
        lambda: math.log(math.tau**1.5 / 2),
        ring_test,
    ),
}

# No sampler can draw this in float64: 1.3% of its mass is within one float of 1.
IMPOSSIBLE = {"poles-past-float64": symmetric_beta(0.1)}
TARGETS = BENCHMARKS | HARD | IMPOSSIBLE


def logistic(rows: int) -> Benchmark:
    """A logistic regression on simulated data. Laplace's method gives its answers."""
    rng = np.random.default_rng(rows)
    design = np.c_[np.ones(rows), rng.normal(size=rows)]
    outcomes = rng.random(rows) < special.expit(design @ [0.5, -1])

    def log_density(x: Array) -> Array:
        log_odds = design @ x
        log_one_plus_odds = (log_odds + abs(log_odds)) / 2 + log1p(exp(-abs(log_odds)))
        return (outcomes * log_odds - log_one_plus_odds).sum()

    def laplace() -> tuple[Array, Array]:
        """The mode, by Newton's method, and the Cholesky factor of the curvature there."""
        mode = np.zeros(2)
        for _ in range(10):
            chance = special.expit(design @ mode)
            curvature = design.T * (chance * (1 - chance)) @ design
            mode += np.linalg.solve(curvature, design.T @ (outcomes - chance))
        return mode, np.linalg.cholesky(curvature)

    def log_normalizer() -> float:
        mode, root = laplace()
        return float(log_density(mode)) + math.log(math.tau / np.linalg.det(root))

    def fit_test(x: Array) -> float:
        mode, root = laplace()
        return ks_test(special.ndtr((x - mode) @ root).T)

    return Benchmark(log_density, {"dim": 2}, log_normalizer, fit_test)


def named(name: str) -> Benchmark:
    if name.startswith("logistic-"):
        return logistic(int(name.removeprefix("logistic-")))
    return TARGETS[name]
