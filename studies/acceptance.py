"""Acceptance rates and fit tests: `python benchmarks.py`."""

import math
import time
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from studies.tables import WIDTH, print_head, print_row
from studies.targets import Array, Benchmark, lacks_a_mode, named

# Our samplers are imported only where they are used, so that a timed process of another sampler
# does not load them.
if TYPE_CHECKING:
    from ers_extended import Config

WRONG = 1e-4  # A run is wrong if its fit test gives a lower p-value.
SAMPLERS = {
    "default": "ers.sample",
    "published": "safeguards=False",
    "extended": "ers_extended.sample",
}
WIDE_COLUMNS = {"sampler": 19, "the draws are": 18}
LEGEND = f"""\
"Accepted" is draws divided by all evaluations of the density. The fit test compares the draws with
the exact distribution, and calls them wrong if p < {WRONG}. A false accept is a draw that a later
bound would have rejected.
"""
LEGEND_FOR_SEEDS = "Over the seeds, we give the least p and the range of the false accepts.\n"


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
    """Run ers_extended.sample once. A run that raises is judged by the draws that it had made."""
    from ers_extended import Config, Result, SamplingError, sample

    options = {"key": key, "progress": False, "config": config or Config(), **benchmark.domain}
    raised = False
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        began = time.perf_counter()
        try:
            result = sample(benchmark.log_density, n, max_evaluations=max_evaluations, **options)
        except SamplingError as error:
            if not isinstance(error.result, Result):
                raise
            result, raised = error.result, True
        seconds = time.perf_counter() - began
    loud = raised or any(issubclass(w.category, SamplingWarning) for w in caught)
    enough = len(result.samples) >= min(n, 1000) and (n >= 1000 or result.samples[0].size <= 2)
    p_value = benchmark.fit_test(result.samples) if enough else math.nan
    return Measurement(result.acceptance_rate, p_value, seconds, loud)


def run_ers(benchmark: Benchmark, n: int, key: int, safeguards: bool) -> tuple[Measurement, int]:
    """Run ers.sample once. Return the count of its false accepts too."""
    import ers

    options = {"key": key, "progress": False, "safeguards": safeguards, **benchmark.domain}
    began = time.perf_counter()
    try:
        run = ers.sample(benchmark.log_density, n, **options)
    except ers.SamplingError:
        return Measurement(0, math.nan, time.perf_counter() - began, loud=True), 0
    seconds = time.perf_counter() - began
    p_value = benchmark.fit_test(run.samples)
    return Measurement(run.acceptance_rate, p_value, seconds, loud=False), run.false_accepts()


def measure_as_published(benchmark: Benchmark, n: int, key: int) -> Measurement:
    return run_ers(benchmark, n, key, safeguards=False)[0]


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


class Row(NamedTuple):
    """What to measure for one row of the table."""

    name: str  # of the target
    config: str  # a key of SAMPLERS
    n: int
    keys: int


class Outcome(NamedTuple):
    """A row with its measurements."""

    row: Row
    runs: Measurements
    false_accepts: list[int]  # for each seed, or empty if the sampler can have none
    verdict: str  # whether the draws were right, in words


def judge(row: Row) -> Outcome:
    """Run a sampler once for each seed, and say in words whether its draws were right."""
    lost, false_accepts = [], []

    def fit_test(draws: Array) -> float:
        p_value = named(row.name).fit_test(draws)
        lost.append(p_value < WRONG and lacks_a_mode(row.name, draws))
        return p_value

    def run(key: int) -> Measurement:
        benchmark = named(row.name)._replace(fit_test=fit_test)
        if row.config == "extended":
            return measure(benchmark, row.n, key)
        measurement, count = run_ers(benchmark, row.n, key, safeguards=row.config == "default")
        false_accepts.append(count)
        return measurement

    runs = repeat(row.name, row.keys, run)
    counts = {
        "wrong": is_wrong(runs).sum(),
        "lost a mode": sum(lost),
        "warned or raised": runs.loud.sum(),
        "not tested": np.isnan(runs.p_value).sum(),
    }
    faults = [what for what, count in counts.items() if count]
    if row.keys > 1:
        faults = [f"{what} on {counts[what]:.0f} of {row.keys}" for what in faults]
    return Outcome(row, runs, false_accepts, ", ".join(faults) or "right")


def cells(outcome: Outcome) -> dict[str, str]:
    """The text under each heading."""
    row, runs, false_accepts, verdict = outcome
    spread = f" ± {100 * runs.rate.std():.2f}" if row.keys > 1 else ""
    in_paper = named(row.name).published
    least_and_most = sorted({min(false_accepts), max(false_accepts)}) if false_accepts else []
    return {
        "target": row.name,
        "sampler": SAMPLERS[row.config],
        "n × seeds": f"{row.n:,} × {row.keys}",
        "accepted here, %": f"{100 * runs.rate.mean():.2f}{spread}",
        "worst seed, %": f"{100 * runs.rate.min():.2f}",
        "in the paper, %": f"{100 * in_paper:.1f}" if in_paper else "not given",
        "fit test p": f"{runs.p_value.min():.2g}",
        "false accepts": " to ".join(f"{count:,}" for count in least_and_most) or "-",
        "seconds": f"{np.median(runs.seconds):.1f}",
        "the draws are": verdict,
    }


def acceptance(rows: list[Row]) -> list[Outcome]:
    """Measure each row, and print it."""
    sizes = {(row.n, row.keys) for row in rows}
    has_seeds = any(row.keys > 1 for row in rows)
    head = ["target", "sampler", *(["n × seeds"] if len(sizes) > 1 else []), "accepted here, %"]
    head += ["worst seed, %"] if has_seeds else []
    head += ["in the paper, %", "fit test p", "false accepts", "seconds", "the draws are"]
    widths = [max(WIDTH, len(heading), WIDE_COLUMNS.get(heading, 0)) for heading in head]
    if len(sizes) == 1:
        print(f"Each run makes {rows[0].n:,} draws.")
    print(LEGEND + (LEGEND_FOR_SEEDS if has_seeds else ""))
    print_head(*map(str.ljust, head, widths))
    outcomes = []
    for row in rows:
        outcomes.append(judge(row))
        print_row(*map(cells(outcomes[-1]).get, head), widths=widths)
    return outcomes
