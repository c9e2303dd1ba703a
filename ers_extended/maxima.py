"""Which scouts start a climb, and which of the maxima found are new: part of departure 3."""

from contextlib import suppress
from dataclasses import dataclass, field
from math import inf

import numpy as np
from numpy.linalg import norm
from scipy import spatial

import ers
from ers import HORIZON, Array, height, log_room
from ers_extended.climbing import Mode, climb, climb_again
from ers_extended.target import Seen, Target, visit

FAR_BELOW_ZERO = -50  # A flat log f that is lower than this may stand for "not allowed".
PATH_POINTS = (0, 0.03, 0.1, 0.3, 0.5, 0.7, 1)  # where we look for a valley between two points
SAME_HILL = 0.1  # Two points are on one hill if the path between them dips by less than this.
NEGLIGIBLE = 9.0  # A mode with a log-mass this far below the heaviest gets no component.
TOP_MODES = 32  # A new mode matters if it is not negligible, or is among this many heaviest...
SEPARATION = 3.0  # ...and if a valley this deep and this many widths across separates it.
MOST_NEIGHBOURS = 4  # We compare a scout with its 2 d nearest neighbours, up to this many.
EXACT_NEIGHBOURS_DIM = 5  # With more axes, exact nearest neighbours take minutes to find.
PLATEAU_NEIGHBOURS = 3  # We look for a level path from a scout to this many others of its height.
WASTED_PER_MODE = 3  # climbs from a large wave
LEG = 15  # After each leg of this many steps, a climb looks for the trail of an earlier one.
NEEDLE_STEP = 1e-9  # A climb's first step, if nothing shows how narrow the mode may be.


def nearest_mode(modes: list[Mode], x: Array) -> Mode | None:
    """The mode that is the fewest of its own widths from x."""
    return min(modes, key=lambda mode: float(norm((x - mode.peak) / mode.scale)), default=None)


def valley_depth(target: Target, x: Array, end: Array) -> float:
    """The deepest dip of the height on the straight path from x to `end`.

    If x is higher than `end`, that counts as a dip too. From a slope to its own top, the dip is 0.
    """
    path = height(target, x + np.outer(PATH_POINTS, end - x))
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


def climb_from_afar(target: Target, wave: Seen, modes: list[Mode]) -> tuple[Seen, list[ers.Mode]]:
    """The ends of rough climbs from the far starts of ers.py, and its guesses at wider modes."""

    def climb_roughly(x: Array, step: Array) -> Array:
        return ers.minimize(lambda x: -height(target, x), x, step, inf, ers.CLIMB_TOLERANCES[0])

    starts = ers.choose_far_starts(ers.Scouts(*wave), [mode.for_scouts() for mode in modes])
    ends = [climb_roughly(x, guess.widths / 4) for x, guess in starts]
    return visit(target, np.reshape(ends, (-1, target.box.dim))), [guess for _, guess in starts]


class JoinedTrail(Exception):
    """This ends a climb that can only lead to a known mode."""


@dataclass
class Climber:
    """This chooses the scouts to climb from, and keeps what its climbs have found."""

    target: Target
    budget: float  # No climb starts after this many evaluations in all.
    modes: list[Mode] = field(default_factory=list)  # the heaviest first
    trails: list[Array] = field(default_factory=list)  # of the climbs that found nothing new

    @property
    def unit(self) -> Array:
        """The unit (d,) of the distances between scouts."""
        return self.modes[0].scale if self.modes else np.ones(self.target.box.dim)

    def climb_from_hint(self, x: Array) -> None:
        mode = climb(self.target, x, NEEDLE_STEP * abs(x) + 1e-12)
        add_mode(self.target, mode, self.modes)

    def climb_from_scouts(self, seen: Seen, first_new: int, is_large: bool) -> list[Mode]:
        """Climb from the new scouts that are higher than their neighbours, the highest first.

        The rows of `seen` from `first_new` on are the new scouts. Return the new modes that matter.
        """
        x, unit, dim = seen.points, self.unit, self.target.box.dim
        heights = seen.log_f + log_room(x, self.target.box)
        # In a large wave many scouts are above their nearest few by chance, so it uses more.
        n_neighbours = 2 * dim + 3 if is_large else min(2 * dim, MOST_NEIGHBOURS)
        # A scout is its own nearest neighbour. A missing one has index m, and an infinite distance.
        gaps, neighbours = spatial.KDTree(x / unit).query(
            x / unit, 1 + n_neighbours, eps=max(0, dim - EXACT_NEIGHBOURS_DIM)
        )
        rises = heights - np.append(heights, -inf)[neighbours[:, 1:]].max(axis=1)
        is_above_floor = seen.log_f > min(seen.log_f.min(), FAR_BELOW_ZERO)
        is_local_maximum = (rises > 0) & is_above_floor
        is_local_maximum[heights.argmax()] = True  # Even a plateau needs one climb.
        is_old = np.arange(len(x)) < first_new
        starts = np.flatnonzero(is_local_maximum & ~is_old)

        # We allow twice as many wasted climbs as the paper makes in all. Among many modes, most
        # climbs end on a known one though some are unknown, so a large wave may waste more.
        n_heavy = len(drop_negligible(self.modes, self.modes[0])) if is_large else 0
        most_wasted = max(2 * (dim + 4), WASTED_PER_MODE * n_heavy)
        wasted_climbs = {"bump": 0, "isolated": 0}
        found = []
        for i in starts[np.argsort(-heights[starts])]:
            # Scouts far above their neighbours count separately, so bumps cannot crowd them out.
            kind = "isolated" if rises[i] > SEPARATION else "bump"
            if wasted_climbs[kind] >= most_wasted or self.target.n_evaluations > self.budget:
                continue
            is_level = abs(heights - heights[i]) < SAME_HILL
            comes_earlier = is_old | (heights > heights[i])
            if self.leads_to_known_ground(x[i], x[is_level & comes_earlier]):
                continue
            # The first step is half of the way to the nearest scout, if there is one.
            step = gaps[i, 1] / 2 if np.isfinite(gaps[i, 1]) else NEEDLE_STEP
            if mode := self.climb_and_add(x[i], step * unit, is_first_wave=not first_new):
                found.append(mode)
            else:
                wasted_climbs[kind] += 1
        return found

    def climb_and_add(self, x: Array, step: Array, is_first_wave: bool) -> Mode | None:
        """Climb from x, and add the mode. Return it if it is new and matters."""
        trail = [x]

        def watch(point: Array) -> None:
            trail.append(point)
            # Along a curved ridge, each climb would go all the way that an earlier one went.
            if len(trail) % LEG == 0 and self.joins_a_trail(point, since=trail[-LEG]):
                raise JoinedTrail

        with suppress(JoinedTrail):
            mode = climb(self.target, x, step, watch)
            # After the first wave a new maximum prolongs the search, so we make sure of it.
            if not is_first_wave and self.is_beyond_a_valley(mode.peak):
                mode = climb_again(self.target, mode)
            if add_mode(self.target, mode, self.modes):
                return mode
        self.trails.append(np.array(trail))
        return None

    def nearest(self, points: Array, x: Array, count: int) -> Array:
        return points[norm((points - x) / self.unit, axis=1).argsort()[:count]]

    def joins_a_trail(self, x: Array, since: Array) -> bool:
        """Whether x leads up to an earlier trail, by a shorter way than it has just come."""
        if not self.trails:
            return False
        ends = self.nearest(np.vstack(self.trails), x, 2)
        is_near = norm((ends - x) / self.unit, axis=1) < norm((x - since) / self.unit)
        return any(valley_depth(self.target, x, end) < SAME_HILL for end in ends[is_near])

    def is_beyond_a_valley(self, x: Array) -> bool:
        known = nearest_mode(self.modes, x)
        return not known or valley_depth(self.target, x, known.peak) > SEPARATION

    def leads_to_known_ground(self, x: Array, level_scouts: Array) -> bool:
        """Whether a straight path with no valley shows that a climb from x would be wasted."""
        # On a known hill, such a path leads to the peak.
        ends = [known.peak] if (known := nearest_mode(self.modes, x)) else []
        # On a plateau or a level ridge, it leads to an earlier scout of about the same height.
        ends.extend(self.nearest(level_scouts, x, PLATEAU_NEIGHBOURS))
        # On a curved ridge, it leads to the trail of an earlier climb.
        if self.trails:
            ends.extend(self.nearest(np.vstack(self.trails), x, 1))
        return any(valley_depth(self.target, x, end) < SAME_HILL for end in ends)
