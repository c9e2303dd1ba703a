"""Time and memory beside NUTS and SciPy's inversion: `python benchmarks.py --peers`."""

import importlib.util
import json
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from studies.samplers import SAFE_SAMPLERS, SAMPLER_HEADING, SAMPLERS, sampler
from studies.tables import print_head, print_row
from studies.targets import BENCHMARKS, Array, named

COMMAND = Path(__file__).parents[1] / "benchmarks.py"

# Each sampler is imported where it is used, so that a timed process pays only for its own.


def draw_with_ours(config: str, name: str, n: int) -> Array:
    benchmark = named(name)
    return sampler(config)(benchmark.log_density, n, key=0, **benchmark.domain).samples


def draw_with_nuts(name: str, n: int) -> Array:
    import jax
    from numpyro.infer import MCMC, NUTS

    benchmark = named(name)
    jax.config.update("jax_enable_x64", True)  # This process runs nothing else.
    kernel = NUTS(potential_fn=lambda x: -benchmark.log_density(x))
    chain = MCMC(kernel, num_warmup=1000, num_samples=n, progress_bar=False)
    chain.run(jax.random.key(0), init_params=np.zeros(benchmark.domain["dim"]))
    return np.asarray(chain.get_samples())


def draw_with_inversion(name: str, n: int) -> Array:
    from scipy.stats.sampling import NumericalInversePolynomial

    benchmark = BENCHMARKS[name]
    shape = (1,) if "dim" in benchmark.domain else ()

    class Density:
        def logpdf(self, x: float) -> float:
            return float(benchmark.log_density(np.full(shape, x)))

    low = benchmark.domain.get("low", -np.inf)
    centre = max(np.linspace(max(low, -5), 5, 101)[1:], key=Density().logpdf)  # It needs one.
    options = {"center": centre, "domain": (low, np.inf), "random_state": np.random.default_rng(0)}
    return NumericalInversePolynomial(Density(), **options).rvs(n).reshape(n, *shape)


RUNNERS: dict[str, Callable[[str, int], Array]] = {
    "NUTS": draw_with_nuts,
    "inversion": draw_with_inversion,
    **{config: partial(draw_with_ours, config) for config in SAFE_SAMPLERS},
}


def child(runner: str, name: str, n: str, launched: str) -> None:
    """In a fresh process, time a first and a second call. Print the figures as JSON."""
    import resource

    draws = RUNNERS[runner](name, int(n))[:100_000].copy()
    fresh = time.time() - float(launched)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss  # bytes on macOS, otherwise kB
    began = time.perf_counter()
    RUNNERS[runner](name, int(n))
    again = time.perf_counter() - began
    megabytes = peak / (1e6 if sys.platform == "darwin" else 1e3)
    print(json.dumps([fresh, again, megabytes, named(name).fit_test(draws)]))


def run_child(runner: str, name: str, n: int) -> list[float]:
    arguments = ["--child", runner, name, str(n), str(time.time())]
    command = [sys.executable, str(COMMAND), *arguments]
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    return json.loads(output.splitlines()[-1])


def peers(repeats: int) -> None:
    races = [
        ("clutter-2d", 10**5, "NUTS"),
        ("clutter-1d", 10**5, "inversion"),
        ("peakiness-20", 10**6, "inversion"),
        ("peakiness-20", 10**7, "inversion"),
        ("logistic-10000", 2000, "NUTS"),
        ("logistic-100000", 2000, "NUTS"),
    ]
    columns = "fresh s", "ratio", "again s", "ratio", "peak MB", "p"
    widths = print_head("target".ljust(15), "n", SAMPLER_HEADING, *columns)
    for name, n, peer in races:
        runners = [peer, *SAFE_SAMPLERS]
        if peer == "NUTS" and not importlib.util.find_spec("numpyro"):
            print_row(name, f"{n:,}", peer, "skipped: pip install numpyro", widths=widths)
            runners = SAFE_SAMPLERS
        runs = [[run_child(runner, name, n) for runner in runners] for _ in range(repeats)]
        medians = np.median(runs, axis=0)
        for runner, (fresh, again, peak, p_value) in zip(runners, medians):
            times = (fresh, fresh / medians[0, 0], again, again / medians[0, 1])
            cells = [*(f"{t:.2f}" for t in times), f"{peak:.0f}", f"{p_value:.2g}"]
            print_row(name, f"{n:,}", SAMPLERS.get(runner, runner), *cells, widths=widths)
    resumed()


def resumed() -> None:
    from ers_extended import sample

    log_density = BENCHMARKS["peakiness-20"].log_density
    start, runs = sample(log_density, 10**5, key=0, low=0, progress=False), []
    for key in range(1, 21):
        began = time.perf_counter()
        result = sample(log_density, 1000, key=key, start=start, progress=False)
        runs.append((1000 * (time.perf_counter() - began), result.n_evaluations))
    milliseconds, evaluations = np.median(runs, axis=0)
    print(f"\n1,000 more draws from start: {milliseconds:.0f} ms, {evaluations:.0f} evaluations")
