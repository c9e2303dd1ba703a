"""Checks for trouble. They change no draw, but they stop a run, or refuse it at its end."""

from collections.abc import Iterator
from math import inf

import numpy as np
from numpy.linalg import norm
from scipy import spatial, special

from ers import HORIZON, UNDERFLOW, Array, Box, SamplingError, log_room
from ers_extended.climbing import smallest_width
from ers_extended.proposals import Warp
from ers_extended.search import Findings, is_only_a_floor
from ers_extended.stack import Run, Stack, log_envelope, rescale
from ers_extended.target import IMPROPER, Target, interior

UNRESOLVED_SHARE = 2.5e-4  # We refuse f if more of its mass lies where float64 cannot place it...
HOPELESS_SHARE = 0.1  # ...and do so at once if this much lies in the last digits of one peak.
RUNAWAY_SHARE = 0.25  # A density seems improper if this share of its mass is...
RUNAWAY_WIDTHS = 1e12  # ...this many widths out, past HORIZON, or within 1 / HORIZON of a bound.
FAR_OUT = 3  # Mass this many times as far out as a mode may be rounding noise. We then suggest...
SAFE_WIDTHS = 1e6  # ...bounds halfway to that mass, but at most this many widths from the mode.
NEARLY_FARTHEST = 1e90
COARSE = 0.01  # One float may be at most this in log f, and in widths of the main mode.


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


def check_underflow(target: Target, findings: Findings) -> None:
    """Refuse f if its top is so near the least float that its tails have been rounded to zero."""
    least, highest = UNDERFLOW
    log_f = np.append(findings.seen.log_f, target(findings.modes[0].peak[None]))
    if target.n_zeros and least < log_f.min() and log_f.max() < highest:
        raise SamplingError(
            "The density seems to underflow, so its tails are lost. Add the logs of its factors; "
            "do not multiply them. If you do that already, add a constant to bring log f near 0."
        )


def search_reasons(findings: Findings, box: Box) -> Iterator[str]:
    """Evidence that the search missed mass. A peak with its mass in its last digits stops a run."""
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
    low, high = reach.clip(*interior(target.box, HORIZON))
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
    heights = np.where(log_excess > -OVERPREDICTED, log_f + log_room(x, box), -inf)
    top = heights.argsort()[-TOP_POINTS:]
    return np.ptp(heights[top]) > UNEVEN_TOP and np.median(log_excess[top]) > UNFORESEEN


def precision_of(log_f: Array) -> type[np.float32] | type[np.float64]:
    """float32 if these values vary and are all float32 numbers, and otherwise float64."""
    is_single = (log_f == log_f.astype(np.float32)).all() and np.ptp(log_f) > 0
    return np.float32 if is_single else np.float64


def final_reasons(box: Box, run: Run, first_layer: Stack, warp: Warp) -> Iterator[str]:
    """Evidence against the draws of a run that has ended."""
    log_f = run.cache.log_f
    if run.checks_passed and not any(run.checks_passed):
        yield (
            "New points kept landing above the envelope, so the draws lack some of the mass. The "
            "density may have too many peaks, or a pole along a curve. Change the variables, or "
            "raise Config.min_draws."
        )
    if has_uncovered_pole(run, box, first_layer):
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
