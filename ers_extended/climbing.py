"""From one point to a measured mode: departures 1 and 2."""

from collections.abc import Callable
from math import inf
from typing import NamedTuple

import numpy as np
from scipy import optimize

import ers
from ers import Array, height, log_room
from ers_extended.target import NEAREST, Target

# Departure 1: climb without gradients, and give each mode its own widths.
# `sample` accepts NumPy and plain Python, which have no gradient, so we climb by Nelder-Mead. If f
# rises toward a bound, a climb on log f ends on that bound, where it can measure no width. So we
# climb the `height` of ers.py: log f plus the log-distance to each bound. Its peaks are all inside
# the box. We then measure each mode separately, because Algorithm 2's one variance for all modes is
# far too wide for those that are narrow.

CLIMB_TOLERANCE = 1e-4  # in the height. With a larger one, a climb stalls on a thin ridge.
CLIMB_RESTARTS = 10  # A simplex on the wrong scale stalls, so we restart it on the measured one.
LEAST_GAIN = 1e-3  # in the height. A restart that gains less shows that a climb had ended well.
TOO_FLAT = 3000  # If the hill is this many times as wide as the simplex, the climb stopped early.
LAST_DIGITS = 8  # A width of fewer floats than this cannot be resolved.
LARGEST_FALL = 4  # A larger fall is treated as this one, as it may be a cliff and not a slope.
DIFFERENCE_STEP = 0.05  # in widths, for the finite differences of a Hessian
FIRST_STEP = 0.25  # in widths: short enough for `measure_widths` to start from


class Mode(NamedTuple):
    """A local maximum, with its widths. Only a pole has more than one rung: see departure 2."""

    peak: Array  # (d,)
    top: float  # the height at the peak
    scale: Array  # (d,): the widest rung
    log_mass: float  # the rough mass within the widest rung
    rungs: list[Array]  # widths (d,), from the narrowest to the widest
    log_core_mass: float  # the rough mass within the narrowest rung

    def for_scouts(self) -> ers.Mode:
        """The mode as ers.py measures it. There a width is √2 σ, where log f has fallen by 1."""
        return ers.Mode(self.peak, np.sqrt(2) * self.scale, self.log_mass)


def smallest_step(x: Array) -> Array:
    """The least step that changes x in float64."""
    return np.spacing(abs(x)) + NEAREST


def smallest_width(x: Array) -> Array:
    """The least width that float64 resolves at x."""
    return LAST_DIGITS * smallest_step(x)


def climb(
    target: Target, x: Array, step: Array, watch: Callable[[Array], None] | None = None
) -> Mode:
    """Climb from x, with first steps of this size, and measure the mode at the top.

    `watch` is called with the highest point after each step.
    """
    top = -inf
    for _ in range(CLIMB_RESTARTS):
        simplex = [x, *(x + np.diag(step))]  # x, and one step from it along each axis
        end = optimize.minimize(
            lambda x: -height(target, x[None])[0],
            x,
            method="Nelder-Mead",
            callback=watch,
            options={"initial_simplex": simplex, "xatol": inf, "fatol": CLIMB_TOLERANCE},
        )
        x, top, gain = end.x, -end.fun, -end.fun - top
        # Measure the hill in units of the last simplex's size.
        step = np.ptp(end.final_simplex[0], axis=0) + smallest_step(x)
        widths = measure_widths(target, x, top, np.diag(step))
        step *= widths
        mode = build_ladder(target, x, top, step)
        # A simplex also stops if it has equal values on the two sides of a pole.
        may_rise = len(mode.rungs) > 1 and gain > LEAST_GAIN
        converged = end.success and widths.max() < TOO_FLAT and not may_rise
        # A pole has no top. Stop once the ladder has left out its narrowest rung as negligible.
        deep_in_a_pole = any(mode.rungs[0] > step) or any(step < smallest_width(x))
        if converged or deep_in_a_pole:
            break
    return mode


def climb_again(target: Target, mode: Mode) -> Mode:
    """Restart from the peak for as long as that gains height, as a climb can stall on a ridge."""
    for _ in range(CLIMB_RESTARTS):
        higher = climb(target, mode.peak, mode.scale)
        is_pole = len(higher.rungs) > 1  # It has no top.
        if is_pole or higher.top < mode.top + LEAST_GAIN:
            break
        mode = higher
    return mode


def measure_widths(target: ers.Density, peak: Array, top: float, axes: Array) -> Array:
    """Step both ways along each row of `axes`, doubling the step, until the height falls by 1.

    Return the widths (d,), in units of those rows.
    """
    steps = np.outer([0.5, -0.5], np.ones(len(axes)))  # one for each side and axis
    falls = np.zeros_like(steps)
    while falls.min() < 1:
        short = falls < 1
        steps[short] *= 2
        falls[short] = top - height(target, peak + (steps[..., None] * axes)[short])
    # The last step went too far. This corrects it for a Gaussian, whose fall is (step / σ)² / 2.
    return np.mean(abs(steps) / np.sqrt(2 * falls.clip(max=LARGEST_FALL)), axis=0)


def measure_covariance(target: ers.Density, x: Array, top: float, scale: Array) -> Array:
    """The covariance (d, d) of the widths along the principal axes of the Hessian at x.

    `top` is the height at x, and `scale` is roughly the width along each axis.
    """

    def height_at(z: Array) -> float:
        return height(target, x + z[None] * scale)[0]

    def gradient(z: Array) -> Array:
        return optimize.approx_fprime(z, height_at, DIFFERENCE_STEP)

    at_x = np.zeros(len(x))  # z is the offset from x, in units of the scale.
    hessian = np.atleast_2d(optimize.approx_fprime(at_x, gradient, DIFFERENCE_STEP))
    directions = np.linalg.eigh(np.where(np.isfinite(hessian), hessian, 0)).eigenvectors.T
    axes = directions * scale * FIRST_STEP
    return (axes.T * measure_widths(target, x, top, axes) ** 2) @ axes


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
    log_masses = [top - log_room(peak[None], target.box)[0] + np.log(scale).sum()]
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
