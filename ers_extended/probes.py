"""Probes, which lead the stack along a curved ridge: departure 9."""

from math import ceil, inf
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

from ers import Array, Box, take_rows
from ers_extended.climbing import measure_covariance
from ers_extended.layers import Layer, Plan
from ers_extended.proposals import (
    Gaussians,
    Warp,
    Warped,
    mixture_from_covariances,
    mixture_from_whiteners,
)
from ers_extended.stack import PointCache, Run
from ers_extended.target import Target

# Departure 9: probes, once a new point has been far above the envelope.
# A tight stack stays close to the points seen, and seldom draws beyond the last of them. So it can
# lose the far end of a curved ridge in silence. We detect this case when a new point is so far
# above the envelope that most of the draws have to wait. From then on each layer has probes: wide
# Gaussians around its patches, and around the outermost points that matter. Their candidates that
# land on the ridge are the outermost points of the next round, so the stack walks along the ridge.
#
# Most probes take their shape from g. That costs nothing, and suits the neck of a funnel. But a
# thin ridge may have turned since g last followed it, and then such probes miss it, and the walk
# ends too soon. So if g is thin, we also measure the shape of f at the outermost points.

PROBE_WIDTH = 2.7  # A probe is this many times as wide as the shape that it takes.
PROBE_REACH = 3  # A point matters if T f would touch G there by the time e³ T, or about 20 T.
WAITING_POWER = 8  # The probes' mass is this power of the share that waits, so most runs have none.
MASS_PER_PROBE = 40  # Measuring costs evaluations, so each measured probe gets about this mass.
THIN = 10  # A component is thin if it is this many times as long as it is wide.


class TargetInWarp(NamedTuple):
    """log f as a density of a warp's coordinates y, which have no bounds."""

    target: Target
    warp: Warp

    @property
    def box(self) -> Box:
        dim = self.target.box.dim
        return Box(np.full(dim, -inf), np.full(dim, inf))

    def __call__(self, y: Array) -> Array:
        x = self.warp.backward(y)
        _, log_jacobian = self.warp.forward(x)
        return self.target(x) - log_jacobian


def choose_probe_mass(run: Run, plan: Plan, most_mass: float) -> int:
    """The probes' mass grows with the share of the arrivals that has to wait."""
    waiting = 1 - (run.n_draws() + 1) / (run.arrived_by(plan.log_time_wanted) + 1)
    return int(waiting**WAITING_POWER * most_mass)


def outermost_points(cache: PointCache, log_time: float) -> PointCache:
    """The extreme points on each axis, of those that matter. The worst covered come first."""
    ends: set[int] = set()
    # A lone point far along a ridge would hide the gap before it. So we also take the extremes of
    # the uncovered points, which that point leaves once it has a patch.
    for reach in (0, PROBE_REACH):
        rows = np.flatnonzero(cache.log_cover <= log_time + reach)
        x = cache.points[rows]
        ends.update(rows[x.argmin(axis=0)], rows[x.argmax(axis=0)])
    return take_rows(cache, np.array(sorted(ends, key=lambda row: cache.log_cover[row])))


def measure_at(target: Target, g: Warped, x: Array, log_f: Array) -> Warped:
    """An equal mixture in g's warp, with a Gaussian at each point x that is shaped as f is."""
    density = TargetInWarp(target, g.warp)
    y, log_jacobian = g.warp.forward(x)
    # The first steps are the widths along each axis of g's densest component.
    scales = 1 / norm(g.mixture.densest_whiteners(y), axis=1)
    covariances = [
        measure_covariance(density, point, top, scale)
        for point, top, scale in zip(y, log_f - log_jacobian, scales)
    ]
    return Warped(g.warp, mixture_from_covariances(np.ones(len(y)), y, np.array(covariances)))


def copy_to(g: Warped, x: Array) -> Warped:
    """An equal mixture with a Gaussian at each point x: a copy of g's densest component there."""
    y, _ = g.warp.forward(x)
    whiteners = g.mixture.densest_whiteners(y)
    return Warped(g.warp, mixture_from_whiteners(np.ones(len(y)), y, whiteners))


def is_thin(mixture: Gaussians) -> bool:
    """Whether most of the components are far longer than they are wide."""
    whiteners = np.asarray(mixture.whiteners)[np.isfinite(mixture.log_weights)]
    return bool(np.median(np.linalg.cond(whiteners)) > THIN)


def widen(g: Warped) -> Warped:
    log_weights, whiteners, offsets = g.mixture
    return Warped(g.warp, Gaussians(log_weights, whiteners / PROBE_WIDTH, offsets / PROBE_WIDTH))


def add_probes(
    layer: Layer, mass: int, target: Target, cache: PointCache, log_time: float
) -> Layer:
    """Add each kind of probe, with this mass: copies of g, measured ones, and wider patches."""
    ends = outermost_points(cache, log_time)
    shapes = [copy_to(layer.g, ends.points)]
    if is_thin(layer.g.mixture):
        worst = take_rows(ends, np.arange(len(ends.points))[: ceil(mass / MASS_PER_PROBE)])
        shapes.append(measure_at(target, layer.g, worst.points, worst.log_f))
    if layer.patches:
        shapes.append(layer.patches)
    return layer._replace(probes=tuple(map(widen, shapes)), probe_mass=mass)
