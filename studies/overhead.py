"""Time and memory for each draw, beside plain rejection: `python benchmarks.py --overhead`."""

import math
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

import ers
from studies.samplers import SAFE_SAMPLERS, SAMPLER_HEADING, SAMPLERS, sampler
from studies.tables import print_head, print_row
from studies.targets import named

BATCH = 100_000  # the candidates in one round of plain rejection


class Envelope(NamedTuple):
    """A fixed envelope C g, worked out by hand."""

    draw: Callable[[Generator], np.ndarray]
    log_height: Callable[[np.ndarray], np.ndarray | float]


ENVELOPES = {
    "peakiness-20": Envelope(lambda rng: rng.exponential(size=BATCH), lambda x: -x),
    "sine-2d": Envelope(lambda rng: rng.random((BATCH, 2)), lambda x: math.log(4)),
}


def plain_rejection(name: str, n: int) -> tuple[np.ndarray, float]:
    """n draws under the fixed envelope, and the share of the candidates that was accepted."""
    envelope, log_density, rng = ENVELOPES[name], named(name).log_density, np.random.default_rng(0)
    kept: list[np.ndarray] = []
    n_accepted = 0
    while n_accepted < n:
        x = envelope.draw(rng)
        kept.append(x[np.log(rng.random(BATCH)) <= log_density(x) - envelope.log_height(x)])
        n_accepted += len(kept[-1])
    return np.concatenate(kept)[:n], n_accepted / (BATCH * len(kept))


def with_ours(config: str, name: str, n: int) -> tuple[np.ndarray, float]:
    target = named(name)
    result = sampler(config)(target.log_density, n, key=0, **target.domain)
    return result.samples, result.acceptance_rate


class Cost(NamedTuple):
    """What one draw costs."""

    microseconds: float
    evaluations: float
    peak_bytes: float


def cost_of(run: Callable[[str, int], tuple[np.ndarray, float]], name: str, n: int) -> Cost:
    """The first run compiles, and measures the arrays' memory. The second is timed."""
    tracemalloc.start()
    run(name, n)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    began = time.perf_counter()
    _, rate = run(name, n)
    return Cost(1e6 * (time.perf_counter() - began) / n, 1 / rate, peak / n)


def overhead(least_n: int) -> None:
    columns = "µs", "µs, plain", "ratio", "evaluations", "evaluations, plain", "break-even µs"
    widths = print_head("target", "n", SAMPLER_HEADING, *columns, "bytes")
    for name, n in product(ENVELOPES, [least_n, 10 * least_n, 100 * least_n]):
        plain = cost_of(plain_rejection, name, n)
        for config in SAFE_SAMPLERS if n <= ers.MOST_DRAWS else ["extended"]:
            ours = cost_of(partial(with_ours, config), name, n)
            ratio = ours.microseconds / plain.microseconds
            # If each evaluation took this much longer, the two samplers would take the same time.
            saved = plain.evaluations - ours.evaluations
            break_even = (ours.microseconds - plain.microseconds) / saved
            times = ours.microseconds, plain.microseconds, ratio
            cells = [f"{x:.3g}" for x in (*times, ours.evaluations, plain.evaluations, break_even)]
            peak = f"{ours.peak_bytes:.0f}"
            print_row(name, f"{n:,}", SAMPLERS[config], *cells, peak, widths=widths)
