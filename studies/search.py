"""Which modes the searches find: `python benchmarks.py --lost`, `--reach` or `--needles`."""

import math

import numpy as np
from scipy import stats

import ers
from ers_extended import sample
from studies.tables import print_head, print_row
from studies.targets import Array, named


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


def finds_mode(dim: int, width: float, distance: float, key: int) -> bool:
    """Whether 500 draws show a mode of 5% that lies `distance` of its widths from a unit mode."""
    direction = np.random.default_rng([key, dim]).normal(size=dim)
    centre = direction / np.linalg.norm(direction) * distance * width

    def terms(x: Array) -> tuple[Array, Array]:
        second = math.log(0.05 / width**dim) - (((x - centre) / width) ** 2).sum(1) / 2
        return math.log(0.95) - (x**2).sum(1) / 2, second

    def log_density(x: Array) -> Array:
        return np.logaddexp(*terms(x))

    result = sample(log_density, 500, key=key, dim=dim, vectorized=True, progress=False)
    first, second = terms(result.samples)
    return bool((second > first).sum() >= 5)


def finds_needle(dim: int, width: float, share: float, key: int) -> bool:
    """Whether 4,000 draws show a Gaussian needle with this share of the mass, in a flat box."""
    centre = np.random.default_rng([key, dim]).uniform(0.1, 0.9, dim)

    def log_density(x: Array) -> Array:
        log_needle = stats.norm.logpdf(x, centre, width).sum(axis=1)
        return np.logaddexp(math.log(1 - share), math.log(share) + log_needle)

    result = sample(
        log_density, 4000, key=key, dim=dim, low=0, high=1, vectorized=True, progress=False
    )
    # Nearly all of the needle is within three widths. We allow for the flat part that is there too.
    near = (abs(result.samples - centre) < 3 * width).all(axis=1)
    return bool(near.mean() - (6 * width) ** dim > share / 2)


NEEDLES = {1: (1e-3, 1e-4, 3e-5, 1e-5), 2: (1e-2, 3e-3, 1e-3), 3: (3e-2, 1e-2, 3e-3)}
SHARES = (0.5, 0.03)


def needles(keys: int) -> None:
    print_head("d", "width / side", *(f"found, with {share:.0%} of the mass" for share in SHARES))
    for dim, widths in NEEDLES.items():
        for width in widths:
            found = [sum(finds_needle(dim, width, s, key) for key in range(keys)) for s in SHARES]
            print_row(dim, f"{width:g}", *(f"{count} of {keys}" for count in found))


def reach(keys: int) -> None:
    cases = [(1, 50), (1, 1000), (0.3, 50), (0.1, 20), (0.1, 50), (0.02, 50)]
    print_head("d", *(f"w {width}, {distance} w" for width, distance in cases))
    for dim in (1, 2, 3):
        found = [sum(finds_mode(dim, *case, k) for k in range(keys)) for case in cases]
        print_row(dim, *(f"{count} of {keys}" for count in found))
