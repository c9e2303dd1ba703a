"""Which modes the searches find: `python benchmarks.py --lost`, `--reach` or `--needles`."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import spatial, special, stats

import ers
from studies.samplers import SAMPLER_HEADING, SAMPLERS, sampler
from studies.tables import print_head, print_row
from studies.targets import Array, LogDensity, named


def lost_modes(keys: int) -> None:
    """How often Algorithm 2, as published, starts with only one of the clutter problem's modes."""
    print_head("target", "starts without a mode", "on seeds")
    for dim in (1, 2):
        name = f"clutter-{dim}d"
        runs = (
            ers.sample(named(name).log_density, 1, key=key, dim=dim, safeguards=False)
            for key in range(keys)
        )
        means = [np.asarray(run.history[0].proposal.mixture.means) for run in runs]
        lost = [key for key, each in enumerate(means) if not each.min() < -2 < 2 < each.max()]
        print_row(name, f"{len(lost)} of {keys}", " ".join(map(str, lost[:12])))


def count_found(finds: Callable[[int], bool], keys: int) -> str:
    """On how many seeds the mass was found, and on how many the run was refused."""
    found = []
    for key in range(keys):
        with suppress(ers.SamplingError):
            found.append(finds(key))
    refused = f", {keys - len(found)} refused" if len(found) < keys else ""
    return f"{sum(found)} of {keys}{refused}"


class SecondMode(NamedTuple):
    """5% of the mass, beside a standard normal."""

    width: float
    distance: float  # in its own widths
    has_edge: bool = False  # whether it is cut off one width from its centre

    def describe(self) -> str:
        return f"{'cut, ' if self.has_edge else ''}w {self.width:g}, at {self.distance:,} w"


SECOND_MODES = [
    *(SecondMode(1, distance) for distance in (100, 1000, 30_000)),
    *(SecondMode(0.1, distance) for distance in (20, 50)),
    *(SecondMode(1, distance, has_edge=True) for distance in (10, 30)),
]


def finds_mode(config: str, dim: int, mode: SecondMode, key: int) -> bool:
    """Whether 500 draws show the second mode, which lies in a random direction."""
    direction = np.random.default_rng([key, dim]).normal(size=dim)
    centre = direction / np.linalg.norm(direction) * mode.distance * mode.width
    edge = 1 if mode.has_edge else math.inf
    log_height = math.log(0.05 / mode.width**dim / special.chdtr(dim, edge))

    def terms(x: Array) -> tuple[Array, Array]:
        squares = (((x - centre) / mode.width) ** 2).sum(1)
        second = np.where(squares < edge, log_height - squares / 2, -math.inf)
        return math.log(0.95) - (x**2).sum(1) / 2, second

    def log_density(x: Array) -> Array:
        return np.logaddexp(*terms(x))

    result = sampler(config)(log_density, 500, key=key, dim=dim, vectorized=True)
    first, second = terms(result.samples)
    return bool((second > first).sum() >= 5)


class Twins(NamedTuple):
    """A density whose modes are all alike, and so have equal shares of the mass."""

    log_density: LogDensity  # vectorized
    dim: int
    n_modes: int
    which_mode: Callable[[Array], Array]  # from points (m, d) to labels from 0 to n_modes - 1

    def sizes(self, x: Array) -> Array:
        """How many of these points belong to each mode."""
        return np.bincount(self.which_mode(x), minlength=self.n_modes)


def mirror(seed: int) -> Twins:
    """A place, from its distances to three beacons. Its image in their plane fits equally well."""
    rng = np.random.default_rng(seed)
    turn, centre = stats.ortho_group.rvs(3, random_state=rng), rng.uniform(-20, 20, 3)
    beacons = centre + np.array([[2, 0, 0], [-1, 2, 0], [-1, -1, 0]]) @ turn
    ranges = np.linalg.norm(beacons - centre - rng.uniform(1, 3) * turn[2], axis=1)

    def log_density(x: Array) -> Array:
        errors = spatial.distance.cdist(x, beacons) - ranges
        return -((errors / 0.005) ** 2).sum(axis=1) / 2

    return Twins(log_density, 3, 2, lambda x: ((x - centre) @ turn[2] > 0).astype(int))


def doors(seed: int, dim: int) -> Twins:
    """A robot's places: first beside one of four like doors, and then after each step of 30."""
    places = np.cumsum(np.random.default_rng(seed).uniform(50, 200, 4)) - 250

    def log_density(x: Array) -> Array:
        sighting = special.logsumexp(-(((x[:, :1] - places) / 3) ** 2) / 2, axis=1)
        return sighting - (((np.diff(x) - 30) / 2.5) ** 2).sum(axis=1) / 2

    return Twins(log_density, dim, 4, lambda x: abs(x[:, :1] - places).argmin(axis=1))


TWINS: dict[str, Callable[[int], Twins]] = {
    "mirror, 3-D": mirror,
    "doors, 2-D": partial(doors, dim=2),
    "doors, 3-D": partial(doors, dim=3),
}


def finds_twins(config: str, name: str, key: int) -> bool:
    """Whether 500 draws give each mode at least half of its share. Each seed has new places."""
    twins = TWINS[name](key)
    result = sampler(config)(twins.log_density, 500, key=key, dim=twins.dim, vectorized=True)
    counts = twins.sizes(result.samples)
    return bool(counts.min() >= counts.mean() / 2)


LINE_RATIOS = (300, 3000, 10_000)  # of a line's distance from the bound to its width


def finds_line(config: str, ratio: float, key: int) -> bool:
    """Whether 500 draws show a line with 20% of a spectrum, far out on a falling continuum."""
    centre = np.random.default_rng(key).uniform(7, 10)
    line = stats.norm(centre, centre / ratio)

    def log_density(x: Array) -> Array:
        return np.logaddexp(math.log(0.8) - x, math.log(0.2) + line.logpdf(x))

    result = sampler(config)(log_density, 500, key=key, low=0, vectorized=True)
    return bool(np.mean(abs(result.samples - centre) < 3 * line.std()) > 0.1)


def reach(keys: int, configs: list[str]) -> None:
    head = [SAMPLER_HEADING, "d", *(mode.describe() for mode in SECOND_MODES)]
    widths = print_head(*head)
    for dim in (1, 2, 3):
        for config in configs:
            trials = [partial(finds_mode, config, dim, mode) for mode in SECOND_MODES]
            counts = [count_found(trial, keys) for trial in trials]
            print_row(SAMPLERS[config], dim, *counts, widths=widths)
    print()
    widths = print_head(SAMPLER_HEADING, *TWINS, *(f"line at {each:,} w" for each in LINE_RATIOS))
    for config in configs:
        trials = [partial(finds_twins, config, name) for name in TWINS]
        trials += [partial(finds_line, config, ratio) for ratio in LINE_RATIOS]
        print_row(SAMPLERS[config], *(count_found(trial, keys) for trial in trials), widths=widths)


def finds_needle(config: str, dim: int, width: float, share: float, key: int) -> bool:
    """Whether 4,000 draws show a Gaussian needle with this share of the mass, in a flat box."""
    centre = np.random.default_rng([key, dim]).uniform(0.1, 0.9, dim)

    def log_density(x: Array) -> Array:
        log_needle = stats.norm.logpdf(x, centre, width).sum(axis=1)
        return np.logaddexp(math.log(1 - share), math.log(share) + log_needle)

    result = sampler(config)(log_density, 4000, key=key, dim=dim, low=0, high=1, vectorized=True)
    # Nearly all of the needle is within three widths. We allow for the flat part that is there too.
    near = (abs(result.samples - centre) < 3 * width).all(axis=1)
    return bool(near.mean() - (6 * width) ** dim > share / 2)


NEEDLES = {1: (1e-3, 1e-4, 3e-5, 1e-5), 2: (1e-2, 3e-3, 1e-3), 3: (3e-2, 1e-2, 3e-3)}
SHARES = (0.5, 0.03)


def needles(keys: int, configs: list[str]) -> None:
    columns = [(config, share) for config in configs for share in SHARES]
    head = ["d", "width / side", *(f"{SAMPLERS[c]}, {share:.0%} of f" for c, share in columns)]
    widths = print_head(*head)
    for dim in NEEDLES:
        for width in NEEDLES[dim]:
            trials = [partial(finds_needle, config, dim, width, share) for config, share in columns]
            counts = [count_found(trial, keys) for trial in trials]
            print_row(dim, f"{width:g}", *counts, widths=widths)
