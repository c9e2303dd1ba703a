"""The draws that a run lacks, where its envelope is too low: `python benchmarks.py --shortfall`."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from ers_extended import Config, SamplingError
from studies.samplers import SAMPLERS, sampler
from studies.tables import print_head, print_row
from studies.targets import Array, named

EXACT_DRAWS = 10**6
COLUMN_WIDTH = 30


def sine_quantiles(*z: Array) -> Array:
    grid = np.linspace(0, 1, 10**6)
    return np.interp(special.ndtr(z), grid - np.sin(4 * np.pi * grid) / (4 * np.pi), grid)


# For each target, a map from independent standard normals to the columns of exact draws.
FROM_NORMALS: dict[str, Callable[..., ArrayLike]] = {
    "sine-2d": sine_quantiles,
    "banana": lambda a, b: [a, a**2 + b / 3],
    "rosenbrock": lambda a, b: [1 + a / 2**0.5, (1 + a / 2**0.5) ** 2 + b / 200**0.5],
    "hyperbola": lambda a, b: 3**0.5 * np.exp([a / 200 + 0.6 * b, a / 200 - 0.6 * b]),
    "funnel": lambda a, b, c: [a, b * np.exp(a), c * np.exp(a)],
}


def exact_draws(name: str, size: int) -> Array:
    normals = np.random.default_rng(0).normal(size=(named(name).domain["dim"], size))
    return np.transpose(FROM_NORMALS[name](*normals))


def missing(
    name: str, x: Array, n: int, key: int, config: str, options: dict[str, Config]
) -> float:
    """n times the share of f's mass above a run's envelope, estimated on the exact draws x."""
    target = named(name)
    result = sampler(config)(target.log_density, n, key=key, **target.domain, **options)
    log_envelope = result.log_bound + result.proposal.log_prob(x)
    return n * np.mean(1 - np.exp(log_envelope - target.log_density(x)).clip(max=1))


def shortfall(n: int, keys: int) -> None:
    columns = {
        SAMPLERS["default"]: ("default", {}),
        SAMPLERS["extended"]: ("extended", {}),
        "the same, without probes": ("extended", {"config": Config(probes=0)}),
    }
    print("The mean number of missing draws, and the number on the worst seed.\n")
    widths = print_head("target", *(heading.ljust(COLUMN_WIDTH) for heading in columns))
    for name in FROM_NORMALS:
        x = exact_draws(name, EXACT_DRAWS)
        cells = []
        for config, options in columns.values():
            counts = []
            for key in range(keys):
                with suppress(SamplingError):
                    counts.append(missing(name, x, n, key, config, options))
            figures = [f"{np.mean(counts):.1f}, worst {max(counts):.1f}"] if counts else []
            refused = [f"{keys - len(counts)} refused"] if len(counts) < keys else []
            cells.append(", ".join(figures + refused))
        print_row(name, *cells, widths=widths)
