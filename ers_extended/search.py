"""The search for modes, in place of Algorithm 2: departures 1 to 3."""

from math import inf
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm
from numpy.random import Generator
from scipy import optimize, spatial, special

from ers import HORIZON, Array, Box, SamplingError, join_rows
from ers_extended.config import Config
from ers_extended.target import NEAREST, Seen, Target, visit

# Departure 1: climb without gradients, and give each mode its own widths.
# `sample` accepts NumPy and plain Python, which have no gradient, so we climb by Nelder-Mead. If f
# rises toward a bound, a climb on log f ends on that bound, where it can measure no width. So our
# objective is log f plus a log barrier, the log-distance to each bound, and its peaks are all
# inside the box. We then measure each mode separately, because Algorithm 2's one variance for all
# modes is far too wide for those that are narrow.

CLIMB_TOLERANCE = 1e-4  # in the objective. With a larger one, a climb stalls on a thin ridge.
CLIMB_RESTARTS = 10  # A simplex on the wrong scale stalls, so we restart it on the measured one.
TOO_FLAT = 3000  # If the hill is this many times as wide as the simplex, the climb stopped early.
LAST_DIGITS = 8  # A width of fewer floats than this cannot be resolved.
LARGEST_FALL = 4  # A larger fall is treated as this one, as it may be a cliff and not a slope.


def log_barrier(box: Box, x: Array) -> Array:
    """The sum of the log-distances from each point (m, d) to the finite bounds."""
    return np.log(abs(x[:, None] - np.array(box))).sum(axis=(1, 2), where=np.isfinite(box))


def objective(target: Target, x: Array) -> Array:
    """What we climb, at one point or at several: shape (m,)."""
    x = np.atleast_2d(x)
    return np.fmax(target(x) + log_barrier(target.box, x), -inf)


class Mode(NamedTuple):
    """A local maximum, with its widths. Only a pole has more than one rung: see departure 2."""

    peak: Array  # (d,)
    top: float  # the objective at the peak
    scale: Array  # (d,): the widest rung
    log_mass: float  # the rough mass within the widest rung
    rungs: list[Array]  # widths (d,), from the narrowest to the widest
    log_core_mass: float  # the rough mass within the narrowest rung


def smallest_step(x: Array) -> Array:
    """The least step that changes x in float64."""
    return np.spacing(abs(x)) + NEAREST


def smallest_width(x: Array) -> Array:
    """The least width that float64 resolves at x."""
    return LAST_DIGITS * smallest_step(x)


def climb(target: Target, x: Array, step: Array) -> Mode:
    """Climb from x, with first steps of this size, and measure the mode at the top."""
    for _ in range(CLIMB_RESTARTS):
        simplex = [x, *(x + np.diag(step))]  # x, and one step from it along each axis
        end = optimize.minimize(
            lambda x: -objective(target, x)[0],
            x,
            method="Nelder-Mead",
            options={"initial_simplex": simplex, "xatol": inf, "fatol": CLIMB_TOLERANCE},
        )
        x, top = end.x, -end.fun
        # Measure the hill in units of the last simplex's size.
        step = np.ptp(end.final_simplex[0], axis=0) + smallest_step(x)
        widths = measure_widths(target, x, top, np.diag(step))
        step *= widths
        mode = build_ladder(target, x, top, step)
        converged = end.success and widths.max() < TOO_FLAT
        # A pole has no top. Stop once the ladder has left out its narrowest rung as negligible.
        deep_in_a_pole = any(mode.rungs[0] > step) or any(step < smallest_width(x))
        if converged or deep_in_a_pole:
            break
    return mode


def measure_widths(target: Target, peak: Array, top: float, axes: Array) -> Array:
    """Step both ways along each row of `axes`, doubling the step, until the objective falls by 1.

    Return the widths (d,), in units of those rows.
    """
    steps = np.outer([0.5, -0.5], np.ones(len(axes)))  # one for each side and axis
    falls = np.zeros_like(steps)
    while falls.min() < 1:
        short = falls < 1
        steps[short] *= 2
        falls[short] = top - objective(target, peak + (steps[..., None] * axes)[short])
    # The last step went too far. This corrects it for a Gaussian, whose fall is (step / σ)² / 2.
    return np.mean(abs(steps) / np.sqrt(2 * falls.clip(max=LARGEST_FALL)), axis=0)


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
    log_masses = [top - log_barrier(target.box, peak[None])[0] + np.log(scale).sum()]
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


# Departure 3: send out scouts for as long as they find new modes.
# The paper's d + 4 climbs all start beside one point, and often lose a mode. That leaves no trace:
# the acceptance rate looks fine. A scout costs one evaluation, where a climb costs a hundred. So we
# send out many scouts, at all distances, and climb only from those that are higher than their
# neighbours. If a wave of scouts finds a new mode that matters, a larger wave follows. The code has
# three steps: where the scouts go, which of them start a climb, and when the search ends.

MEDIAN_DISTANCE = 8  # of a scout from its centre
DISTANCE_POWER = 0.9  # The distances are log-logistic. With this power, half lie between 3 and 20.
NEAREST_FAR, FARTHEST_FAR = 30, 1e5  # Far scouts are spread evenly in log-distance between these.
WRAP_SHARE = 0.25  # A scout that overshoots a compact axis by less than this share of it wraps.
FIRST_ATTEMPTS = 11  # to find a point where f > 0...
SCATTER_GROWTH = 1.5  # ...each with this much more spread in the log of the scouts' distances...
LARGEST_ATTEMPT = 48_000  # ...and with twice as many scouts, up to this many.
FAR_BELOW_ZERO = -50  # A flat log f that is lower than this may stand for "not allowed".
NEAR_THE_TOP = 10  # A top is flat if all the values within this of the highest are equal...
FLAT_SHARE = 0.01  # ...and they are at least this share of all the values.
ABSURD = 1e15  # Beside a log f of this size, float64 has no digits left for log g.


def lattice(size: int, dim: int, rng: Generator) -> Array:
    """Evenly spread points (size, d) in the unit cube, in steps of a generalised golden ratio.

    Random points leave gaps. Halton's sequence leaves small ones, but finds fewer distant modes.
    """
    # The first axis is evenly spaced. Each other steps by a power of φ, where φᵈ = φ + 1.
    golden = optimize.brentq(lambda root: root ** max(dim, 2) - root - 1, 1, 2)
    steps = np.append(1 / size, golden ** -np.arange(1, dim))
    return (rng.random(dim) + np.outer(range(size), steps)) % 1


def directions_and_quantiles(size: int, dim: int, rng: Generator) -> tuple[Array, Array]:
    """Unit vectors (size, d), each with a number (size, 1) in (0, 1). Both are evenly spread."""
    normal = special.ndtri(lattice(size, dim, rng))
    lengths = norm(normal, axis=1, keepdims=True)
    return normal / lengths, special.chdtr(dim, lengths**2)


def radial_offsets(size: int, dim: int, rng: Generator) -> Array:
    """Offsets (size, d) in all directions. Most are a few units long, and some are hundreds."""
    directions, quantiles = directions_and_quantiles(size, dim, rng)
    return directions * MEDIAN_DISTANCE * (quantiles / (1 - quantiles)) ** DISTANCE_POWER


def broad_scouts(
    box: Box, size: int, least_even: int, hints: Array, scatter: float, rng: Generator
) -> Array:
    """`size` scouts around each hint and the origin, and as many spread evenly over compact axes.

    There are at least `least_even` even ones. A scatter keeps the ordinary offsets, and adds copies
    multiplied by exp(scatter × a standard normal), in case the natural unit of x is far from 1.
    """
    offsets = radial_offsets(size, box.dim, rng)
    scattered = offsets * rng.lognormal(0, scatter, offsets.shape)
    offsets = np.vstack([scattered, offsets]) if scatter > 0 else offsets
    around_origin = np.clip(0, *box) + offsets
    # We subtract the offsets from a hint, so that a hint at 0 does not repeat the origin's scouts.
    scouts = [*(hint - offsets for hint in hints), around_origin]
    even = box.low + (box.high - box.low) * lattice(max(size, least_even), box.dim, rng)
    compact = np.isfinite(even)
    if compact.any():
        # On its other axes, an even scout borrows the coordinates of one around the origin.
        scouts.append(np.where(compact, even, np.resize(around_origin, even.shape)))
    return np.concatenate(scouts)


def scouts_around(mode: Mode, box: Box, size: int, rng: Generator) -> Array:
    """Scouts in a mode's own widths. Just outside a compact axis they wrap, as an angle would."""
    x = mode.peak + mode.scale * radial_offsets(size, box.dim, rng)
    span = box.high - box.low
    # If another axis is open, the even scouts may all lie far from this mode along it. Then we wrap
    # from any distance, so that these scouts fill the compact axes near the mode.
    most = WRAP_SHARE * span if np.isfinite(span).all() else inf
    wraps = np.isfinite(span) & (abs(x - x.clip(*box)) < most)
    return np.where(wraps, x - span * np.floor((x - box.low) / span), x)


def far_scouts(mode: Mode, box: Box, size: int, rng: Generator) -> Array:
    """`size` scouts far from a mode, in its own widths, and as many far from the origin.

    They can be sparse, as a scout needs only to feel the slope of a distant mode.
    """
    directions, quantiles = directions_and_quantiles(size, box.dim, rng)
    offsets = directions * NEAREST_FAR * (FARTHEST_FAR / NEAREST_FAR) ** quantiles
    # The signs differ, so that the two sets do not repeat each other if the mode is at 0.
    return np.vstack([mode.peak + mode.scale * offsets, np.clip(0, *box) - offsets])


def is_only_a_floor(log_f: Array) -> bool:
    """Whether there are no values, or the highest are flat and so low that they may mean -inf."""
    top = log_f.max(initial=-inf)
    near = log_f[log_f >= top - NEAR_THE_TOP]
    return top < FAR_BELOW_ZERO and all(near == top) and len(near) >= FLAT_SHARE * len(log_f)


def find_density(target: Target, hints: Array, size: int, least_even: int, rng: Generator) -> Seen:
    """Send out more and more scouts, farther and farther, until some land where f > 0."""
    # We always try the origin, where a spike-and-slab prior has its spike.
    seen = visit(target, np.vstack([hints, np.zeros(target.box.dim)]))
    for attempt in range(FIRST_ATTEMPTS):
        scouts = broad_scouts(target.box, size, least_even, hints, SCATTER_GROWTH * attempt, rng)
        seen = join_rows([seen, visit(target, scouts)])
        if not is_only_a_floor(seen.log_f):
            return seen
        size = min(2 * size, LARGEST_ATTEMPT)
    if all(seen.log_f < -ABSURD):
        raise SamplingError(
            "The search found no positive density, near the origin or far from it. "
            "Check the formula for -inf, +inf, NaN or a product that underflows, and give hints "
            "or tighter bounds."
        )
    return seen


PATH_POINTS = (0, 0.03, 0.1, 0.3, 0.5, 0.7, 1)  # where we look for a valley between two points
SAME_HILL = 0.1  # Two points are on one hill if the path between them dips by less than this.
NEGLIGIBLE = 9.0  # A mode with a log-mass this far below the heaviest gets no component.
TOP_MODES = 32  # A new mode matters if it is not negligible, or is among this many heaviest...
SEPARATION = 3.0  # ...and if a valley this deep and this many widths across separates it.
MOST_NEIGHBOURS = 4  # We compare a scout with its 2 d nearest neighbours, up to this many.
EXACT_NEIGHBOURS_DIM = 5  # With more axes, exact nearest neighbours take minutes to find.
PLATEAU_NEIGHBOURS = 3  # We look for a level path from a scout to this many others of its height.
NEEDLE_STEP = 1e-9  # A climb's first step, if nothing shows how narrow the mode may be.


def nearest_mode(modes: list[Mode], x: Array) -> Mode | None:
    """The mode that is the fewest of its own widths from x."""
    return min(modes, key=lambda mode: float(norm((x - mode.peak) / mode.scale)), default=None)


def valley_depth(target: Target, x: Array, end: Array) -> float:
    """The deepest dip of the objective on the straight path from x to `end`.

    If x is higher than `end`, that counts as a dip too. From a slope to its own top, the dip is 0.
    """
    path = objective(target, x + np.outer(PATH_POINTS, end - x))
    highest_so_far = np.maximum.accumulate(path).clip(max=path[-1])
    return max(*(highest_so_far - path), path[0] - path[-1])


def drop_negligible(modes: list[Mode], heaviest: Mode) -> list[Mode]:
    return [mode for mode in modes if mode.log_mass >= heaviest.log_mass - NEGLIGIBLE]


def add_mode(target: Target, mode: Mode, modes: list[Mode]) -> bool:
    """Insert a mode into the list, heaviest first, if it is new. Return whether it matters."""
    # A fit with flat priors often has a very low plateau far out, which a climb follows to the end
    # of float64. As ers.py does, we ignore it if only its volume beyond HORIZON makes it heavy.
    log_excess = np.log(mode.scale / HORIZON).clip(min=0).sum()
    if modes and log_excess > 0 and mode.log_mass - log_excess < modes[0].log_mass - NEGLIGIBLE:
        return False
    depth = widths_apart = inf
    if known := nearest_mode(modes, mode.peak):
        widths_apart = max(abs(mode.peak - known.peak) / np.minimum(mode.scale, known.scale))
        # Two climbs into one pole end at different heights, but within a width of each other.
        if widths_apart < 1:
            return False
        depth = valley_depth(target, mode.peak, known.peak)
    if depth >= SAME_HILL:
        modes.append(mode)
        modes.sort(key=lambda mode: -mode.log_mass)
    least_log_mass = min(modes[0].log_mass - NEGLIGIBLE, modes[:TOP_MODES][-1].log_mass)
    return min(depth, widths_apart) > SEPARATION and mode.log_mass >= least_log_mass


def climb_from_scouts(
    target: Target, seen: Seen, first_new: int, modes: list[Mode], budget: int
) -> list[Mode]:
    """Climb from the new scouts that are higher than their neighbours, the highest first.

    The rows of `seen` from `first_new` on are the new scouts. Each new mode is added to `modes`,
    and those that matter are also returned.
    """
    x, dim = seen.points, target.box.dim
    heights = seen.log_f + log_barrier(target.box, x)
    unit = modes[0].scale if modes else np.ones(dim)
    # Each scout is its own nearest neighbour. A missing one has index m, and an infinite distance.
    gaps, neighbours = spatial.KDTree(x / unit).query(
        x / unit, 1 + min(2 * dim, MOST_NEIGHBOURS), eps=max(0, dim - EXACT_NEIGHBOURS_DIM)
    )
    rises = heights - np.append(heights, -inf)[neighbours[:, 1:]].max(axis=1)
    is_above_floor = seen.log_f > min(seen.log_f.min(), FAR_BELOW_ZERO)
    is_local_maximum = (rises > 0) & is_above_floor
    is_local_maximum[heights.argmax()] = True  # Even a plateau needs one climb.
    is_old = np.arange(len(x)) < first_new
    starts = np.flatnonzero(is_local_maximum & ~is_old)

    found = []
    wasted_climbs = {"bump": 0, "isolated": 0}
    for i in starts[np.argsort(-heights[starts])]:
        # We allow twice as many wasted climbs as the paper makes in all. Scouts far above their
        # neighbours have their own count, so that bumps in the bulk cannot crowd out an outlier.
        kind = "isolated" if rises[i] > SEPARATION else "bump"
        if wasted_climbs[kind] >= 2 * (dim + 4) or target.n_evaluations > budget:
            continue
        # Skip a scout that is on the hill of a known mode. Skip one on a ridge or a plateau too:
        # there, a level path joins it to an older or higher scout of about its height.
        is_level = abs(heights - heights[i]) < SAME_HILL
        comes_earlier = is_old | (heights > heights[i])
        others = x[is_level & comes_earlier]
        nearest_first = norm((others - x[i]) / unit, axis=1).argsort()
        ends = list(others[nearest_first[:PLATEAU_NEIGHBOURS]])
        if known := nearest_mode(modes, x[i]):
            ends.insert(0, known.peak)
        if any(valley_depth(target, x[i], end) < SAME_HILL for end in ends):
            continue
        # The first step is half of the way to the nearest scout, if there is one.
        step = gaps[i, 1] / 2 if np.isfinite(gaps[i, 1]) else NEEDLE_STEP
        mode = climb(target, x[i], step * unit)
        if add_mode(target, mode, modes):
            found.append(mode)
        else:
            wasted_climbs[kind] += 1
    return found


SEARCH_BUDGET = 4000  # evaluations for each of `Config.scouts`
RUGGED_MODES = 32  # A density with more negligible modes than this is rugged...
RUGGED_EFFORT = 0.2  # ...and gets this share of that budget or more, as a sparse plateau does.
ZERO_SHARE = 0.1  # f has a region of zeros if over this share of the evaluations gave f = 0.
HIDDEN_EFFORT = 50  # If f may hide a piece, we spend at least this × d × `Config.scouts`.
MANY_MODES = 12  # With more than this, of unequal heights, one local wave is not enough.
PLATEAU_HITS = 750  # With fewer scouts on it than this, a plateau may have parts that none has hit.
EVEN_SHARE = 0.25  # An interval gets this share of `min_draws` as even scouts, for narrow peaks...
EVEN_GROWTH = 8  # ...and up to this many times as many in later waves.
LOCAL_WAVE = 4  # A wave has this many times the first number of scouts around its modes...
LOCAL_SCOUTS = 32  # ...and at least this many for each mode and axis.
LARGEST_WAVE = 128  # the most broad scouts in a wave, for each of `Config.scouts`


class Findings(NamedTuple):
    """What the search has found."""

    modes: list[Mode]  # the heaviest first
    seen: Seen  # the scouts
    finished: bool  # False if it had to stop while it was still finding modes


def count_on_plateau(seen: Seen) -> int:
    """How many scouts share one value near the top, or 0 if they are too few to show a plateau."""
    # It need not be the highest value, as one scout may feel the foot of a needle.
    near_top = seen.log_f[seen.log_f >= seen.log_f.max() - NEAR_THE_TOP]
    n_on_top = int(np.unique_counts(near_top).counts.max())
    return n_on_top if n_on_top > 1 + FLAT_SHARE * len(seen.log_f) else 0


def needs_more_scouts(modes: list[Mode], seen: Seen, box: Box, wave: int) -> bool:
    """Whether f is of a kind on which one small wave that finds nothing proves little."""
    # A rugged density has many low maxima, and a high one may hide among them.
    rugged = len(modes) - len(drop_negligible(modes, modes[0])) > RUGGED_MODES
    # Until the high one is found, the low ones do not look negligible. So many modes of unequal
    # heights need a second wave, as the first looks only near the modes that we know.
    uneven = len(modes) > MANY_MODES and np.ptp([mode.top for mode in modes]) > SEPARATION
    # A plateau has no slope that leads to its other parts, so only more scouts can find them. In an
    # open domain they must cover all distances and directions, which takes more of them.
    hits_needed = PLATEAU_HITS * (1 if np.isfinite(box).all() else 2 * max(box.dim - 1, 1))
    sparse_plateau = 0 < count_on_plateau(seen) < hits_needed
    return rugged or (uneven and wave == 0) or sparse_plateau


def may_hide_a_piece(target: Target, modes: list[Mode], seen: Seen) -> bool:
    """Whether f may well have a piece to which no slope leads, so that a scout has to hit it."""
    has_zeros = target.n_zeros > ZERO_SHARE * target.n_evaluations
    # A few uneven modes suggest a mixture, whose other parts may have hard edges.
    tops = [mode.top for mode in drop_negligible(modes, modes[0])]
    is_uneven = len(tops) <= MANY_MODES and np.ptp(tops) > SEPARATION
    return has_zeros or is_uneven or count_on_plateau(seen) > 0


def search(target: Target, hints: Array, config: Config, rng: Generator) -> Findings:
    """Climb from each hint and from the first scouts, and then send out waves of scouts."""
    box = target.box
    size = config.scouts * box.dim**2
    least_even = int(EVEN_SHARE * config.min_draws) if box.dim == 1 else 0
    seen = find_density(target, hints, size, least_even, rng)
    budget = target.n_evaluations + SEARCH_BUDGET * config.scouts
    rugged_effort = target.n_evaluations + RUGGED_EFFORT * SEARCH_BUDGET * config.scouts
    hidden_effort = HIDDEN_EFFORT * config.scouts * box.dim * (1 if np.isfinite(box).all() else 2)
    modes: list[Mode] = []
    for x in visit(target, hints).points:
        add_mode(target, climb(target, x, NEEDLE_STEP * abs(x) + 1e-12), modes)
    climb_from_scouts(target, seen, 0, modes, budget)

    found = modes
    for wave in range(config.waves):
        # Look around the modes that the last wave found, or else around the heaviest.
        centres = drop_negligible(found, modes[0]) or modes[:1]
        n_each = max(LOCAL_WAVE * size // len(centres), LOCAL_SCOUTS * box.dim)
        scouts = [scouts_around(mode, box, n_each, rng) for mode in centres]
        scouts.append(far_scouts(modes[0], box, size, rng))
        # From the second wave on, look everywhere again too, with twice as many scouts each time.
        if wave > 0:
            n_broad = min(size * 2**wave, LARGEST_WAVE * config.scouts)
            n_even = least_even * min(2**wave, EVEN_GROWTH)
            no_hints = np.empty((0, box.dim))
            scouts.append(broad_scouts(box, n_broad, n_even, no_hints, scatter=0, rng=rng))
        first_new = len(seen.points)
        seen = join_rows([seen, visit(target, np.concatenate(scouts))])
        found = climb_from_scouts(target, seen, first_new, modes, budget)

        if target.n_evaluations > budget:
            return Findings(modes, seen, finished=False)
        spent = target.n_evaluations
        needs_more = spent < rugged_effort and needs_more_scouts(modes, seen, box, wave)
        may_hide = spent < hidden_effort and may_hide_a_piece(target, modes, seen)
        if not (found or needs_more or may_hide):
            break
    # The last wave should have found nothing, unless the user asked for no waves.
    return Findings(modes, seen, finished=not found or config.waves == 0)
