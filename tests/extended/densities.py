"""Densities of the kinds that people bring, each with a map from its draws to uniform columns."""

import math
from math import inf

import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import ers
from ers_extended.calling import CallStyle, UserFunction
from ers_extended.proposals import Warp, Warped, mixture_from_covariances
from studies import targets


def standard(x):
    return -(x**2).sum() / 2


def box_of(low=-inf, high=inf, dim=1):
    return ers.Box(np.zeros(dim) + low, np.zeros(dim) + high)


def target_of(log_density, box):
    """A vectorized function of points (m, d), as the search and the loop take it."""
    style = CallStyle.VECTORIZED
    return UserFunction(log_density, style, (box.dim,), box, 10**7, 10**7, checks_left=0)


def one_gaussian(mean, covariance, low=-inf, high=inf, scale=1):
    dim = len(mean)
    warp = Warp(box_of(low, high, dim), np.zeros(dim), np.full(dim, scale))
    return Warped(
        warp, mixture_from_covariances(np.ones(1), np.array([mean]), np.array([covariance]))
    )


def normal(mean, deviation):
    """A Gaussian in a warp that is as good as straight."""
    return one_gaussian([mean / 1e9], [[(deviation / 1e9) ** 2]], scale=1e9)


def independent(*laws, declared=True):
    """A product of SciPy's laws, as (log-density, arguments, map to uniform columns)."""
    low, high = np.transpose([law.support() for law in laws]) if declared else (-inf, inf)
    return (
        lambda x: sum(law.logpdf(column) for law, column in zip(laws, x.T)),
        {"dim": len(laws), "low": low, "high": high, "vectorized": True},
        lambda x: [law.cdf(column) for law, column in zip(laws, x.T)],
    )


def modes(weights, centres, widths, **options):
    weights, centres, widths = np.array(weights), np.array(centres), np.array(widths)[:, None]
    return (
        lambda x: special.logsumexp(
            stats.norm.logpdf(x[:, None], centres, widths).sum(2), axis=1, b=weights
        ),
        {"dim": centres.shape[1], "vectorized": True, **options},
        lambda x: weights @ stats.norm.cdf(x[:, None], centres, widths).T,
    )


def gaussian(root, mean, **options):
    whiten = np.linalg.inv(root)
    return (
        lambda x: standard(whiten @ (x - np.array(mean))),
        {"dim": len(mean), **options},
        lambda x: special.ndtr((x - mean) @ whiten.T).T,
    )


def scalar(log_density, cdf, **options):
    return log_density, options, lambda x: [cdf(x)]


def logistic_behind_a_bare_except(x):
    try:
        return -x - 2 * math.log1p(math.exp(-x))
    except Exception:
        return -inf


def debye_cdf(x):  # of x / (exp(x) - 1)
    return 6 / np.pi**2 * special.spence(np.exp(-x))


def blend_of(weights, *laws):
    """A mixture of SciPy's laws on the line."""
    return scalar(
        lambda x: np.log(weights @ np.array([law.pdf(x) for law in laws])),
        lambda x: weights @ np.array([law.cdf(x) for law in laws]),
        vectorized=True,
    )


def cusp(centre, power):
    """r^-power exp(-r), where r is the distance from a point."""
    centre = np.array(centre, float)

    def to_uniform(x):
        radius = stats.gamma.cdf(np.linalg.norm(x - centre, axis=1), len(centre) - power)
        return [radius, np.arctan2(*(x - centre).T[:2]) / math.tau + 0.5]

    def log_density(x):
        return -power * jnp.log(jnp.linalg.norm(x - centre)) - jnp.linalg.norm(x - centre)

    return log_density, {"dim": len(centre)}, to_uniform


def straightened(to_normal, log_slope=lambda x: 0, **options):
    """The density under which `to_normal`, a map of columns, gives standard normals."""
    return (
        lambda x: standard(jnp.stack(to_normal(*x))) + log_slope(x),
        {"dim": 2, **options},
        lambda x: special.ndtr(np.array(to_normal(*x.T))),
    )


def annulus(x):
    return jnp.where(abs(x @ x - 2.5) < 1.5, 0.0, jnp.nan)


KINDS = {
    "far and narrow": (independent(stats.logistic(-4e7, 0.3)), 0.8),
    "box in a tail": (scalar(standard, stats.truncnorm(-900, -899).cdf, low=-900, high=-899), 0.8),
    "tiny": (independent(stats.laplace(2e-9, 1e-9)), 0.8),
    "mixed scales": (independent(stats.norm(3e9, 1e9), stats.gamma(3, scale=1e-9)), 0.8),
    "needle in a box": (modes([1], [[-310, 77]], [0.002], low=-5000, high=5000), 0.8),
    "tail of x^-1.5": (independent(stats.t(0.5)), 0.8),
    "pole of x^-0.9": (independent(stats.gamma(0.1)), 0.8),
    "poles at both ends": (independent(stats.beta(0.1, 0.6)), 0.8),
    "pole by tail": (independent(stats.chi2(1), stats.cauchy()), 0.6),
    "modes 1-D": (modes([0.9, 0.05, 0.05], [[2], [-45], [4]], [1, 1, 0.04]), 0.8),
    "modes 2-D": (modes([0.9, 0.05, 0.05], [[1, 0], [-33, 35], [20, -12]], [1, 1, 0.5]), 0.7),
    "modes in a box": (modes([0.95, 0.05], [[1, 2], [8, 9]], [0.1, 0.1], low=0, high=10), 0.7),
    "modes 3-D": (modes([0.9, 0.1], [[0, 1, 0], [20, -15, 18]], [1, 1]), 0.6),
    "hinted mode": (modes([0.7, 0.3], [[0], [2.5]], [1, 1e-7], hints=[2.5000001]), 0.8),
    "undeclared bounds": (independent(stats.uniform(40, 2), declared=False), 0.6),
    "jumps": (independent(stats.rv_histogram(([3, 0, 1, 6], range(5)), density=False)), 0.6),
    "curved edges and a hole": (
        (
            annulus,
            {"dim": 2},
            lambda x: [((x**2).sum(1) - 1) / 3, np.arctan2(*x.T) / math.tau + 0.5],
        ),
        0.3,
    ),
    "rounds to +inf": (scalar(lambda x: jnp.log(x / (jnp.exp(x) - 1)), debye_cdf, low=0), 0.8),
    "overflows in math": (scalar(lambda x: -math.log(math.cosh(x)), stats.hypsecant.cdf), 0.8),
    "overflows in a batch": (
        scalar(lambda x: [t - math.exp(t) for t in x], stats.gumbel_l.cdf, vectorized=True),
        0.8,
    ),
    "warns in numpy": (scalar(lambda x: np.log(np.exp(-(x**2) / 2)), special.ndtr), 0.8),
    "bare except": (scalar(logistic_behind_a_bare_except, special.expit), 0.8),
    "slanted ridge": (gaussian([[30, 0], [-2, 0.004]], [100, 5]), 0.8),
    "slanted ridge in a box": (gaussian([[1, 0], [1, 0.01]], [0, 0], low=-40, high=40), 0.7),
    "slanted ridge 3-D": (gaussian([[1, 0, 0], [2, 0.02, 0], [-1, 0.5, 0.01]], [1, 2, 3]), 0.5),
    "flat ridge with undeclared ends": (
        (
            lambda x: jnp.where(abs(x[0] - x[1]) < 300, standard(x[0] + x[1]), -inf),
            {"dim": 2},
            lambda x: [special.ndtr(x.sum(1)), (x[:, 0] - x[:, 1]) / 600 + 0.5],
        ),
        0.5,
    ),
    "curved ridge": (straightened(lambda x, y: [x, (y + x**2) / 0.3]), 0.3),
    "thin curved ridge": (straightened(lambda x, y: [x - 2, (y - x**3 / 9) / 0.05]), 0.2),
    "ridge between bounds": (
        straightened(lambda x, y: [x - y, (x * y - 3) / 0.05], lambda x: jnp.log(x.sum()), low=0),
        0.3,
    ),
    "thin ridge between bounds": (
        straightened(
            lambda x, y: [targets.log(x / y), targets.log(x * y / 7) / 0.002],
            lambda x: -jnp.log(x).sum(),
            low=0,
        ),
        0.5,
    ),
    "funnel": (
        straightened(lambda x, y: [x / 2, y * math.e ** (-x / 2)], lambda x: -x[0] / 2),
        0.3,
    ),
    "two poles": (blend_of([0.4, 0.6], stats.dgamma(0.5, -3.1), stats.dweibull(0.6, 6.4)), 0.4),
    "pole beside a mode": (blend_of([0.1, 0.9], stats.dgamma(0.4, 2.2), stats.norm(-2)), 0.4),
    "one-sided pole": (independent(stats.gamma(0.5, 5), declared=False), 0.4),
    "pole along an axis": (independent(stats.dgamma(0.5, 2), stats.norm()), 0.4),
    "cusp 2-D": (cusp([2, -1], 1.3), 0.3),
    "cusp 3-D": (cusp([0, 0, 0], 2), 0.3),
}
