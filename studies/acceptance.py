"""Acceptance rates and fit tests: `python benchmarks.py`, and with `--full`."""

import math
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from studies.tables import WIDTH, print_head, print_row
from studies.targets import Array, Benchmark, lacks_a_mode, named

# ers is imported only where it is used, so that a timed process of another sampler does not load
# it.
if TYPE_CHECKING:
    from ers import Config

WRONG = 1e-4  # A run is wrong if its fit test gives a lower p-value.
LEGEND = """\
Each run makes {n:,} draws. sample_as_published is the paper's method, and sample extends it.
"Accepted" is draws divided by all evaluations of the density. The fit test compares the draws with
the exact distribution, and calls them wrong if p < {wrong}.
"""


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


def is_wrong(runs: Measurements) -> Array:
    """Which runs failed their fit test in silence."""
    return (runs.p_value < WRONG) & (runs.loud == 0)


def trouble(runs: Measurements) -> str:
    """How many of the runs failed their fit test in silence, and how many warned or raised."""
    counts = [(is_wrong(runs).sum(), "wrong"), (runs.loud.sum(), "warned or raised")]
    return ", ".join(f"{count:.0f} {what}" for count, what in counts if count)


Sampler = Callable[[Benchmark, int, int], Measurement]  # from a target, n and a seed


def judge(sampler: Sampler, name: str, n: int, keys: int) -> tuple[Measurements, str]:
    """Run a sampler once for each seed, and say in words whether its draws were right."""
    benchmark = named(name)
    lost = []

    def fit_test(draws: Array) -> float:
        p_value = benchmark.fit_test(draws)
        lost.append(p_value < WRONG and lacks_a_mode(name, draws))
        return p_value

    runs = repeat(name, keys, partial(sampler, benchmark._replace(fit_test=fit_test), n))
    counts = {
        "wrong": is_wrong(runs).sum(),
        "lost a mode": sum(lost),
        "warned or raised": runs.loud.sum(),
        "not tested": np.isnan(runs.p_value).sum(),
    }
    faults = [what for what, count in counts.items() if count]
    if keys > 1:
        faults = [f"{what} on {counts[what]:.0f} of {keys}" for what in faults]
    return runs, ", ".join(faults) or "right"


def acceptance(rows: list[tuple[str, str]], n: int, keys: int) -> None:
    """Print a row for each pair of a target's name and a value of `--config`."""
    import ers

    samplers: dict[str, tuple[str, Sampler]] = {
        "published": ("sample_as_published", measure_as_published),
        "default": ("sample", measure),
        "paper": ("sample with PAPER", partial(measure, config=ers.PAPER)),
    }
    print(LEGEND.format(n=n, wrong=WRONG))
    spread = ["worst seed, %"] if keys > 1 else []
    fit = "least fit test p" if keys > 1 else "fit test p"
    head = ["target", "sampler".ljust(19), "accepted here, %", *spread, "in the paper, %", fit]
    head += ["seconds", "the draws are".ljust(18)]
    print_head(*head)
    for name, config in rows:
        label, sampler = samplers[config]
        runs, verdict = judge(sampler, name, n, keys)
        rates = [f"{100 * runs.rate.mean():.2f}"]
        if keys > 1:
            rates = [f"{rates[0]} ± {100 * runs.rate.std():.2f}", f"{100 * runs.rate.min():.2f}"]
        in_paper = named(name).published
        rates.append(f"{100 * in_paper:.1f}" if in_paper else "not given")
        figures = f"{runs.p_value.min():.2g}", f"{np.median(runs.seconds):.1f}"
        widths = [max(WIDTH, len(heading)) for heading in head]
        print_row(name, label, *rates, *figures, verdict, widths=widths)
