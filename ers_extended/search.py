"""The search for modes, in place of Algorithm 2: departure 3."""

from math import inf
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm
from numpy.random import Generator

import ers
from ers import Array, Box, SamplingError, join_rows
from ers_extended.climbing import Mode
from ers_extended.config import Config
from ers_extended.maxima import (
    FAR_BELOW_ZERO,
    SEPARATION,
    Climber,
    climb_from_afar,
    drop_negligible,
)
from ers_extended.target import Seen, Target, visit

# Departure 3: send out scouts for as long as they find new modes.
# The paper's d + 4 climbs all start beside one point, and often lose a mode. That leaves no trace:
# the acceptance rate looks fine. So we send out the scouts of ers.py, in small waves and then a
# large one, and climb from those that are higher than their neighbours. Unlike ers.py, we go on
# among hundreds of maxima, and search for longer if f is of a kind that hides its mass. This file
# says where the scouts go and when the search ends, and maxima.py which of them start a climb.

WRAP_SHARE = 0.25  # A scout that overshoots a compact axis by less than this share of it wraps.
FIRST_ATTEMPTS = 11  # to find a point where f > 0...
SCATTER_GROWTH = 1.5  # ...each with this much more spread in the log of the scouts' distances...
LARGEST_ATTEMPT = 48_000  # ...and with twice as many scouts, up to this many.
NEAR_THE_TOP = 10  # A top is flat if all the values within this of the highest are equal...
FLAT_SHARE = 0.01  # ...and they are at least this share of all the values.
ABSURD = 1e15  # Beside a log f of this size, float64 has no digits left for log g.


def cheap_scouts(
    centres: list[ers.Mode], size: int, n_uniform: int, box: Box, rng: Generator
) -> Array:
    """The scouts of ers.py. Those past the end of a half-line stay there, and so cost nothing."""
    is_compact = np.isfinite(box).all(axis=0)
    compact_axes = Box(np.where(is_compact, box.low, -inf), np.where(is_compact, box.high, inf))
    return ers.place_scouts(centres, size, n_uniform, compact_axes, rng)


def broad_scouts(
    box: Box, centres: Array, units: list[float], size: int, least_uniform: int, rng: Generator
) -> Array:
    """`size` scouts for each centre and unit, and as many spread evenly over the compact axes."""
    guesses = [ers.Mode(x, np.full(box.dim, unit)) for x in centres for unit in units]
    return cheap_scouts(guesses, size * len(guesses), max(size, least_uniform), box, rng)


def scouts_in_random_units(centre: Array, size: int, spread: float, rng: Generator) -> Array:
    """Scouts whose units are log-normal. Half of them have another unit on each axis."""
    units = rng.lognormal(0, spread, (size, len(centre)))
    units[::2] = units[::2, :1]
    return ers.scatter(ers.Mode(centre, units), size, rng)


def wrap_around(x: Array, box: Box) -> Array:
    """Move the scouts that are just outside a compact axis to its other end, as for an angle."""
    span = box.high - box.low
    wraps = np.isfinite(span) & (abs(x - x.clip(*box)) < WRAP_SHARE * span)
    return np.where(wraps, x - span * np.floor((x - box.low) / span), x)


def is_only_a_floor(log_f: Array) -> bool:
    """Whether there are no values, or the highest are flat and so low that they may mean -inf."""
    top = log_f.max(initial=-inf)
    near = log_f[log_f >= top - NEAR_THE_TOP]
    return top < FAR_BELOW_ZERO and all(near == top) and len(near) >= FLAT_SHARE * len(log_f)


def find_density(
    target: Target, hints: Array, size: int, least_uniform: int, rng: Generator
) -> Seen:
    """Send out more and more scouts, farther and farther, until some land where f > 0."""
    # We always try the origin, where a spike-and-slab prior has its spike.
    centres = np.unique(np.vstack([hints, np.clip(0, *target.box)]), axis=0)
    seen = visit(target, centres)
    for attempt in range(FIRST_ATTEMPTS):
        units = [1.0] if attempt else [1 / ers.UNIT_RATIO, 1.0]
        scouts = [broad_scouts(target.box, centres, units, size, least_uniform, rng)]
        if attempt:
            spread = SCATTER_GROWTH * attempt
            scouts += [scouts_in_random_units(x, size, spread, rng) for x in centres]
        seen = join_rows([seen, visit(target, np.concatenate(scouts))])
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


SEARCH_BUDGET = 4000  # evaluations for each of `Config.scouts`
RUGGED_MODES = 32  # A density with more negligible modes than this is rugged...
RUGGED_EFFORT = 0.2  # ...and gets this share of that budget or more, as a sparse plateau does.
ZERO_SHARE = 0.1  # f has a region of zeros if over this share of the evaluations gave f = 0.
HIDDEN_EFFORT = 50  # If f may hide a piece, we spend at least this × d × `Config.scouts`.
MANY_MODES = 12  # More maxima than this may hide a high one among them.
PLATEAU_HITS = 750  # With fewer scouts on it than this, a plateau may have parts that none has hit.
CROWD_RADIUS = 0.25  # in widths. Scouts this near to a peak do not count toward a plateau.
UNIFORM_SHARE = 0.25  # An interval gets this share of `min_draws` as uniform scouts...
UNIFORM_GROWTH = 8  # ...and up to this many times as many in later waves.
LOCAL_WAVE = 4  # A small wave has this many times the first number of scouts...
LOCAL_SCOUTS = 32  # ...and at least this many for each mode and axis.
MOST_BROAD = 128  # the most broad scouts in a wave, for each of `Config.scouts`
LARGE_SHARE = 1 / 40  # A large wave takes at most this share of `max_evaluations`.


class Findings(NamedTuple):
    """What the search has found."""

    modes: list[Mode]  # the heaviest first
    seen: Seen  # the scouts
    finished: bool  # False if it had to stop while it was still finding modes


def is_away_from_peaks(x: Array, modes: list[Mode], n_widths: float) -> Array:
    """For each point (m, d), whether it is more than this many widths from every peak."""
    return np.all([norm((x - mode.peak) / mode.scale, axis=1) > n_widths for mode in modes], axis=0)


def count_on_plateau(seen: Seen, modes: list[Mode], box: Box) -> int:
    """How many scouts share one value near the top, or 0 if they are too few to show a plateau."""
    # Scouts crowd around each peak and the origin, where one pixel or rounded value is no plateau.
    origin = modes[0]._replace(peak=np.clip(0, *box))
    log_f = seen.log_f[is_away_from_peaks(seen.points, [*modes, origin], CROWD_RADIUS)]
    # It need not be the highest value, as one scout may feel the foot of a needle.
    near_top = log_f[log_f >= seen.log_f.max() - NEAR_THE_TOP]
    n_on_top = int(np.unique_counts(near_top).counts.max(initial=0))
    return n_on_top if n_on_top > 1 + FLAT_SHARE * len(log_f) else 0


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
    sparse_plateau = 0 < count_on_plateau(seen, modes, box) < hits_needed
    return rugged or (uneven and wave == 0) or sparse_plateau


def may_hide_a_piece(target: Target, modes: list[Mode], seen: Seen) -> bool:
    """Whether f may well have a piece to which no slope leads, so that a scout has to hit it."""
    has_zeros = target.n_zeros > ZERO_SHARE * target.n_evaluations
    # A few uneven modes suggest a mixture, whose other parts may have hard edges.
    tops = [mode.top for mode in drop_negligible(modes, modes[0])]
    is_uneven = len(tops) <= MANY_MODES and np.ptp(tops) > SEPARATION
    return has_zeros or is_uneven or count_on_plateau(seen, modes, target.box) > 0


def affordable_wave_size(target: Target, config: Config) -> float:
    """The large wave's size, which is less if the user has chosen the effort. It may be 0."""
    usual = ers.large_wave_size(target.box.dim, target.n_zeros > 0)
    size = min(usual * config.scouts / Config.scouts, LARGE_SHARE * target.budget)
    is_wanted = config.min_draws >= Config.min_draws and size > ers.SCOUTS * target.box.dim
    return size if is_wanted else 0


def first_sizes(dim: int, config: Config) -> tuple[int, int]:
    """The first wave's scouts around each centre, and its least number of uniform ones."""
    return config.scouts * dim**2, int(UNIFORM_SHARE * config.min_draws) if dim == 1 else 0


def small_wave(
    centres: list[ers.Mode], box: Box, n_earlier: int, config: Config, rng: Generator
) -> Array:
    """Scouts around these modes. After one such wave, they also look everywhere again."""
    size, least_uniform = first_sizes(box.dim, config)
    n_local = max(LOCAL_WAVE * size, LOCAL_SCOUTS * box.dim * len(centres))
    local = wrap_around(cheap_scouts(centres, n_local, size, box, rng), box)
    if not n_earlier:
        return local
    n_broad = min(size * 2**n_earlier, MOST_BROAD * config.scouts)
    n_uniform = least_uniform * min(2**n_earlier, UNIFORM_GROWTH)
    origin = np.clip(0, *box)[None]
    return np.vstack([local, broad_scouts(box, origin, [1.0], n_broad, n_uniform, rng)])


def large_wave(
    modes: list[Mode], centres: list[ers.Mode], box: Box, size: float, is_flat: bool, rng: Generator
) -> Array:
    """Scouts around the centres, and as many uniform ones if f is flat."""
    if is_flat:
        return ers.place_scouts(centres, size, size, box, rng)
    # We leave the middle of each mode to the loop's candidates.
    x = ers.place_scouts(centres, size, ers.SCOUTS * box.dim, box, rng)
    return x[is_away_from_peaks(x, modes, 1)]


def search(target: Target, hints: Array, config: Config, rng: Generator) -> Findings:
    """Climb from each hint and from the first scouts, and then send out waves of scouts."""
    box = target.box
    size, least_uniform = first_sizes(box.dim, config)
    seen = find_density(target, hints, size, least_uniform, rng)
    climber = Climber(target, budget=target.n_evaluations + SEARCH_BUDGET * config.scouts)
    rugged_effort = target.n_evaluations + RUGGED_EFFORT * SEARCH_BUDGET * config.scouts
    hidden_effort = HIDDEN_EFFORT * config.scouts * box.dim * (1 if np.isfinite(box).all() else 2)
    modes = climber.modes
    for x in visit(target, hints).points:
        climber.climb_from_hint(x)
    climber.climb_from_scouts(seen, first_new=0, is_large=False)

    found, n_small = modes, 0
    guesses: list[ers.Mode] = []
    large_is_due = affordable_wave_size(target, config) > 0
    while n_small < config.waves:
        n_large = affordable_wave_size(target, config)
        is_large = large_is_due and not found
        # A large wave surrounds all modes, and a small one those that the last wave found.
        chosen = drop_negligible(modes if is_large else found, modes[0]) or modes[:1]
        centres = [mode.for_scouts() for mode in chosen] + guesses
        if is_large:
            scouts = large_wave(chosen, centres, box, n_large, ers.is_flat(seen.log_f), rng)
        else:
            scouts = small_wave(centres, box, n_small, config, rng)
            n_small += 1
        wave = visit(target, scouts)
        starts = seen = join_rows([seen, wave])
        if n_large:
            # The ends are not kept, as several may be one point, which would look like a plateau.
            ends, guesses = climb_from_afar(target, wave, modes)
            starts = join_rows([seen, ends])
        found = climber.climb_from_scouts(starts, len(seen.points) - len(wave.points), is_large)

        # Among a few maxima, a large wave often finds a low one, which is no news. A heavy one
        # needs a large wave of its own. Among many, small waves go on until they find none.
        if is_large:
            are_few = len(modes) <= MANY_MODES
            found = drop_negligible(found, modes[0]) if are_few else found
            large_is_due = are_few and bool(found)
        spent = target.n_evaluations
        if spent > climber.budget:
            return Findings(modes, seen, finished=False)
        needs_more = spent < rugged_effort and needs_more_scouts(modes, seen, box, n_small - 1)
        may_hide = spent < hidden_effort and may_hide_a_piece(target, modes, seen)
        if not (found or large_is_due or needs_more or may_hide):
            break
    # The last wave should have found nothing, unless the user asked for no waves.
    return Findings(modes, seen, finished=not found or config.waves == 0)
