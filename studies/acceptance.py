"""Acceptance rates and fit tests: `python benchmarks.py`, and with `--full`."""

import math
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from studies.tables import print_head, print_row
from studies.targets import Array, Benchmark, named

# ers is imported only where it is used, so that a timed process of another sampler does not load
# it.
if TYPE_CHECKING:
    from ers import Config


class Measurement(NamedTuple):
    rate: float
    p_value: float
    seconds: float
    loud: bool  # the run warned or raised


class Measurements(NamedTuple):
    """The fields of a Measurement, with one entry for each seed."""

    rate: Array
    p_value: Array
    seconds: Array
    loud: Array


def measure(
    benchmark: Benchmark,
    n: int,
    key: int,
    config: "Config | None" = None,
    max_evaluations: int | None = None,
) -> Measurement:
    """Run ers.sample once. A run that raises is judged by the draws that it had made."""
    import ers

    options = {"key": key, "progress": False, "config": config or ers.Config(), **benchmark.domain}
    raised = False
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        began = time.perf_counter()
        try:
            result = ers.sample(
                benchmark.log_density, n, max_evaluations=max_evaluations, **options
            )
        except ers.SamplingError as error:
            if error.result is None:
                raise
            result, raised = error.result, True
        seconds = time.perf_counter() - began
    loud = raised or any(issubclass(w.category, ers.SamplingWarning) for w in caught)
    enough = len(result.samples) >= min(n, 1000) and (n >= 1000 or result.samples[0].size <= 2)
    p_value = benchmark.fit_test(result.samples) if enough else math.nan
    return Measurement(result.acceptance_rate, p_value, seconds, loud)


def measure_as_published(benchmark: Benchmark, n: int, key: int) -> Measurement:
    """Run ers.sample_as_published once."""
    import ers

    arguments = {name: each for name, each in benchmark.domain.items() if name != "vectorized"}
    began = time.perf_counter()
    try:
        run = ers.sample_as_published(benchmark.log_density, n, key=key, **arguments)
    except ers.SamplingError:
        return Measurement(0, math.nan, time.perf_counter() - began, loud=True)
    seconds = time.perf_counter() - began
    return Measurement(run.acceptance_rate, benchmark.fit_test(run.samples), seconds, loud=False)


def repeat(label: str, keys: int, run: Callable[[int], Measurement]) -> Measurements:
    """Measure once for each seed."""
    from tqdm import trange

    runs = [run(key) for key in trange(keys, desc=label, leave=False, disable=None)]
    return Measurements(*np.array(runs).T)


def trouble(runs: Measurements) -> str:
    """How many of the runs failed their fit test in silence, and how many warned or raised."""
    wrong = (runs.p_value < 1e-4) & (runs.loud == 0)
    counts = [(wrong.sum(), "wrong"), (runs.loud.sum(), "warned or raised")]
    return ", ".join(f"{count:.0f} {what}" for count, what in counts if count)


def acceptance(names: list[str], n: int, keys: int, configs: list[str]) -> None:
    import ers

    samplers: dict[str, Callable[[Benchmark, int, int], Measurement]] = {
        "default": measure,
        "paper": partial(measure, config=ers.PAPER),
        "published": measure_as_published,
    }
    spread = ["worst seed %"] if keys > 1 else []
    fit = "least p" if keys > 1 else "fit test p"
    print_head("target", "sampler", "accepted %", *spread, "paper %", fit, "seconds", "trouble")
    for name in names:
        benchmark = named(name)
        for label in configs:
            runs = repeat(name, keys, partial(samplers[label], benchmark, n))
            rates = [f"{100 * runs.rate.mean():.2f}"]
            if keys > 1:
                rates = [
                    f"{rates[0]} ± {100 * runs.rate.std():.2f}",
                    f"{100 * runs.rate.min():.2f}",
                ]
            published = f"{100 * benchmark.published:.1f}" if benchmark.published else ""
            figures = f"{runs.p_value.min():.2g}", f"{np.median(runs.seconds):.1f}"
            print_row(name, label, *rates, published, *figures, trouble(runs) or "none")
