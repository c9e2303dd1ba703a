"""A freer mixture, which follows ridges, heavy tails and poles: departures 4 and 5."""

from dataclasses import dataclass
from math import ceil, inf, pi
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.linalg import norm
from numpy.random import Generator
from scipy import special

from ers import Array, Box, JaxArray, Mode, run_at_points, scatter
from ers_extended.target import interior

# Departure 4: warped coordinates, and three wide components.
# No Gaussian lies above a heavy tail, or above a pole at a bound, so there f / g has no bound at
# all. If we warp each axis by a logarithm, both become tails that fall exponentially. Three very
# wide Gaussians in such coordinates cover those tails, and they have a small share of every layer.

WIDE_SCALES = (2, 8, 40)  # their standard deviations, in warped coordinates
# The strengths of a warp: see `make_warp`. A weaker one keeps straight ridges straight.
STRONG_WARP = 100.0
WEAK_WARP = 0.5
LINEAR_WARP = 1e-3  # In effect, this one only shifts and scales.
FEW_COMPONENTS, COMPONENT_BLOCK = 4, 16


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
    offsets = scatter(Mode(np.zeros(warp.box.dim), np.ones(warp.box.dim)), size, rng)
    return warp.backward(np.sign(offsets) * norm(offsets, axis=1, keepdims=True))


# Departure 5: full covariances.
# Diagonal Gaussians follow a slanted ridge as a staircase follows a ramp. The paper gave up full
# covariances because they are hard to truncate. But a warp takes the near bounds to infinity, and
# the little that falls beyond a far bound is rejected without an evaluation.

JITTER = 1e-12  # Variances are raised by this share, so that rounding cannot stop Cholesky.


class Gaussians(NamedTuple):
    """A mixture in which, under component k, z = W_k y - b_k is standard normal."""

    log_weights: JaxArray  # (K,)
    whiteners: JaxArray  # W, (K, d, d): lower triangular, with a positive diagonal
    offsets: JaxArray  # b, (K, d)

    def count_components(self) -> int:
        """How many components there are, apart from padding."""
        return int(np.isfinite(self.log_weights).sum())

    def padded_size(self) -> int:
        """The next size of mixture that we compile for: 4, 16, 32, 48 and so on."""
        if len(self.offsets) <= FEW_COMPONENTS:
            return FEW_COMPONENTS
        return ceil(len(self.offsets) / COMPONENT_BLOCK) * COMPONENT_BLOCK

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

    def log_components_at(self, y: Array) -> Array:
        """A compiled `log_components`."""
        return run_at_points(Gaussians.log_components, self, y, self.padded_size())

    def densest_whiteners(self, y: Array) -> Array:
        """For each point, the W of the component that is densest there: shape (m, d, d)."""
        return np.asarray(self.whiteners)[self.log_components_at(y).argmax(axis=0)]

    def log_prob(self, y: Array) -> Array:
        return run_at_points(Gaussians.log_mixture, self, y, self.padded_size())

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
    mixture: Gaussians

    def log_prob(self, x: Array) -> Array:
        y, log_jacobian = self.warp.forward(x)
        return self.mixture.log_prob(y) + log_jacobian

    def draw(self, size: int, rng: Generator) -> Array:
        return self.warp.backward(self.mixture.draw(size, rng))
