"""The paper's three targets, their exact answers, and the command that measures ers on them.

python benchmarks.py            a few targets, once each
python benchmarks.py --help     the paper's protocol, the ablation, the peers and the search
"""

from __future__ import annotations

import argparse
import importlib.util
import json
import math
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import spatial, special

# JAX, ers and the peers are imported where they are used: a timed process pays only for its own.

__all__ = ["BENCHMARKS", "Benchmark", "clutter", "energy_test", "measure", "peakiness", "sine"]

Array = Any


# ---- The targets ----


class Benchmark(NamedTuple):
    """A target with its exact answers."""

    log_density: Callable[[Array], Array]
    domain: dict[str, Any]  # the arguments of ers.sample that describe the support
    log_normalizer: Callable[[], float]
    fit_test: Callable[[Array], float]  # from draws to a p-value
    published: float | None = None  # the paper's acceptance rate, where it prints one


def ks_test(columns: Iterable[Array]) -> float:
    """Kolmogorov-Smirnov on columns that should each be uniform, with Bonferroni's correction."""
    from scipy import stats

    p_values = [stats.kstest(column, "uniform").pvalue for column in columns]
    return float(min(1, len(p_values) * min(p_values)))


def energy_test(x: Array, y: Array, block: int = 200) -> float:
    """The p-value of a two-sample Cramér (energy) test on samples of the same shape.

    The unbiased statistic is taken on disjoint blocks, so that all draws count at linear cost.
    Under the null the blocks are independent with mean zero, and a t-test applies.
    """
    from scipy import stats

    starts = range(0, len(x) - block + 1, block)
    blocks = [(x[i : i + block], y[i : i + block]) for i in starts]
    between, within = spatial.distance.cdist, spatial.distance.pdist
    energies = [2 * between(a, b).mean() - within(a).mean() - within(b).mean() for a, b in blocks]
    return float(stats.ttest_1samp(energies, 0, alternative="greater").pvalue)


def integrate(grid: Array, log_f: Array) -> tuple[float, Callable[[Array], Array]]:
    """The log-integral and the CDF of a density on a grid, by the trapezoid rule."""
    f = np.exp(log_f - log_f.max())
    area = np.append(0, np.cumsum(np.diff(grid) * (f[:-1] + f[1:]) / 2))
    return log_f.max() + math.log(area[-1]), lambda x: np.interp(x, grid, area) / area[-1]


def peakiness(a: float) -> Benchmark:
    """Equation 1: exp(-x) / (1 + x)^a on the half-line. Its tail is an exponential integral."""

    def log_density(x: Array) -> Array:
        return -x - a * x.__array_namespace__().log1p(x)

    def tail(x: Array) -> Array:
        return math.e * (1 + x) ** (1 - a) * special.expn(a, 1 + x)

    return Benchmark(
        log_density,
        {"low": 0},
        lambda: math.log(tail(0.0)),
        lambda x: ks_test([tail(x) / tail(0.0)]),
        0.757 if a == 20 else None,
    )


def sine(dim: int) -> Benchmark:
    """Equation 2: a product of 1 + sin(4πx - π/2) on the unit cube, with 2^d modes."""

    def log_density(x: Array) -> Array:
        xp = x.__array_namespace__()
        return xp.log(1 + xp.sin(4 * np.pi * x - np.pi / 2)).sum(-1)

    def cdf(x: Array) -> Array:
        return x - np.sin(4 * np.pi * x) / (4 * np.pi)

    def fit_test(x: Array) -> float:
        if dim <= 2:
            return ks_test([*cdf(x).T, *([cdf(x).sum(1) % 1] if dim == 2 else [])])
        grid, uniform = np.linspace(0, 1, 10**6), np.random.default_rng(dim).random(x.shape)
        exact = np.interp(uniform, cdf(grid), grid)
        return min(1, 2 * min(energy_test(x, exact), ks_test(cdf(x).T)))

    return Benchmark(log_density, {"dim": dim, "low": 0, "high": 1}, lambda: 0.0, fit_test)


def clutter(dim: int) -> Benchmark:
    """Equation 3, in one or two dimensions, with the N(0, 2²) prior that its authors ran."""
    data = np.concatenate([np.linspace(-5, -3, 10), np.linspace(2, 4, 10)])[:, None]
    grid = np.linspace(-8, 8, 20_001 if dim == 1 else 1601)

    def log_normal(offset: Array, scale: float) -> Array:
        return (-((offset / scale) ** 2) / 2 - math.log(math.sqrt(2 * math.pi) * scale)).sum(-1)

    def log_density(x: Array) -> Array:
        signal, noise = log_normal(x[..., None, :] - data, 1), dim * log_normal(data, 100)
        mixed = x.__array_namespace__().logaddexp(signal, noise) + math.log(0.5)
        return log_normal(x, 2) + mixed.sum(-1)

    @cache
    def on_grid() -> Array:
        if dim == 1:
            return log_density(grid[:, None])
        return np.array([log_density(np.c_[np.full_like(grid, x), grid]) for x in grid])

    def margin() -> tuple[float, Callable[[Array], Array]]:
        if dim == 1:
            return integrate(grid, on_grid())
        return integrate(grid, special.logsumexp(on_grid(), axis=1) + math.log(grid[1] - grid[0]))

    def fit_test(x: Array) -> float:
        columns = [*margin()[1](x).T]
        if dim == 2:  # The margins are the same by symmetry; the difference tests their coupling.
            lags = np.arange(1 - len(grid), len(grid))
            log_f = np.array([special.logsumexp(on_grid().diagonal(lag)) for lag in lags])
            columns.append(integrate(lags * (grid[1] - grid[0]), log_f)[1](x[:, 1] - x[:, 0]))
        return ks_test(columns)

    published = {1: 0.950, 2: 0.924}[dim]
    return Benchmark(log_density, {"dim": dim}, lambda: margin()[0], fit_test, published)


BENCHMARKS = {
    **{f"peakiness-{a}": peakiness(a) for a in (1, 5, 10, 15, 20)},
    **{f"clutter-{dim}d": clutter(dim) for dim in (1, 2)},
    **{f"sine-{dim}d": sine(dim) for dim in range(1, 8)},
}
QUICK = ["peakiness-1", "peakiness-20", "clutter-1d", "clutter-2d", "sine-2d"]

# The paper's targets have no heavy tail or ridge, so the ablation adds some that do.
HARD = {
    "cauchy": Benchmark(
        lambda x: -x.__array_namespace__().log1p(x**2),
        {},
        lambda: math.log(math.pi),
        lambda x: ks_test([0.5 + np.arctan(x) / np.pi]),
    ),
    "ridge": Benchmark(
        lambda x: -(x[0] ** 2 + (100 * (x[0] + x[1])) ** 2) / 2,
        {"dim": 2},
        lambda: math.log(2 * math.pi / 100),
        lambda x: ks_test(special.ndtr([x[:, 0], 100 * x.sum(1)])),
    ),
    "banana": Benchmark(
        lambda x: -(x[0] ** 2 + (3 * (x[1] - x[0] ** 2)) ** 2) / 2,
        {"dim": 2},
        lambda: math.log(2 * math.pi / 3),
        lambda x: ks_test(special.ndtr([x[:, 0], 3 * (x[:, 1] - x[:, 0] ** 2)])),
    ),
}


# ---- Acceptance ----


class Measurement(NamedTuple):
    rate: float
    p_value: float
    seconds: float
    loud: bool  # the run warned or raised


def measure(benchmark: Benchmark, n: int, key: int, config: Any = None) -> Measurement:
    """Sample once. A run that raises is judged by the draws that it had made."""
    import ers

    options = {"key": key, "progress": False, "config": config or ers.Config(), **benchmark.domain}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        began = time.perf_counter()
        try:
            result, raised = ers.sample(benchmark.log_density, n, **options), False
        except ers.SamplingError as error:
            if error.result is None:
                raise
            result, raised = error.result, True
        seconds = time.perf_counter() - began
    loud = raised or any(issubclass(w.category, ers.SamplingWarning) for w in caught)
    p_value = benchmark.fit_test(result.samples) if len(result.samples) >= 1000 else math.nan
    return Measurement(result.acceptance_rate, p_value, seconds, loud)


def print_row(*cells: object) -> None:
    from tqdm import tqdm

    tqdm.write("| " + " | ".join(f"{cell!s:12}" for cell in cells) + " |")
    sys.stdout.flush()


def print_head(*cells: str) -> None:
    print_row(*cells)
    print_row(*["-" * 12] * len(cells))


def repeat(name: str, n: int, keys: int, config: Any) -> tuple[Array, ...]:
    """Measure a target once for each key, and return each field of Measurement as an array."""
    from tqdm import trange

    benchmark, bar = (BENCHMARKS | HARD)[name], trange(keys, desc=name, leave=False, disable=None)
    return tuple(np.array([measure(benchmark, n, key, config) for key in bar]).T)


def acceptance(names: list[str], n: int, keys: int, configs: list[str]) -> None:
    import ers

    print_head(
        "target", "config", "mean ± sd %", "worst %", "paper %", "least p", "loud", "seconds"
    )
    for name in names:
        for label in configs:
            config = ers.PAPER if label == "paper" else ers.Config()
            rate, p_value, seconds, loud = repeat(name, n, keys, config)
            published = (BENCHMARKS | HARD)[name].published
            print_row(
                name,
                label,
                f"{100 * rate.mean():.2f} ± {100 * rate.std():.2f}",
                f"{100 * rate.min():.2f}",
                f"{100 * published:.1f}" if published else "",
                f"{p_value.min():.2g}",
                f"{loud.sum():.0f} of {keys}",
                f"{np.median(seconds):.1f}",
            )


DEPARTURES = {
    "nothing": [],
    "sharpening": ["sharpness"],
    "relative steps": ["relative_steps"],
    "rate decay": ["learning_rate"],
    "schedule": ["batch_size", "refit_growth", "min_gain", "pauses", "steps"],
    "wide components": ["wide_weight"],
    "deciding again": ["decide_again"],
    "search": ["scouts", "waves", "spread_drop"],
    "shear": ["shear_above"],
    "growth": ["grow"],
    "probes": ["probes"],
}


def without(departure: str) -> Any:
    """The default Config, with the fields of one departure as they are in ers.PAPER."""
    import ers

    return replace(ers.Config(), **{f: getattr(ers.PAPER, f) for f in DEPARTURES[departure]})


def ablation(names: list[str], n: int, keys: int) -> None:
    print_head("without", *names, "time ratio")
    for name in names:  # Compile first, so that no row pays for it.
        repeat(name, n, 1, without("nothing"))
    totals = []
    for departure in DEPARTURES:
        runs, cells = [repeat(name, n, keys, without(departure)) for name in names], []
        for rate, p_value, _, loud in runs:
            wrong = ((p_value < 1e-4) & (loud == 0)).sum()
            notes = [f"{k:.0f} {word}" for k, word in [(wrong, "wrong"), (loud.sum(), "loud")] if k]
            cells.append(", ".join([f"{100 * rate.mean():.1f}", *notes]))
        totals.append(sum(seconds.sum() for _, _, seconds, _ in runs))
        print_row(departure, *cells, f"{totals[-1] / totals[0]:.1f}")


# ---- The reach of the search ----


def finds_mode(dim: int, width: float, distance: float, key: int, config: Any) -> bool:
    """Whether 500 draws show a mode of 5% that lies `distance` of its widths from a unit mode."""
    import ers

    direction = np.random.default_rng([key, dim]).normal(size=dim)
    centre = direction / np.linalg.norm(direction) * distance * width

    def terms(x: Array) -> tuple[Array, Array]:
        second = math.log(0.05 / width**dim) - (((x - centre) / width) ** 2).sum(1) / 2
        return math.log(0.95) - (x**2).sum(1) / 2, second

    options: dict[str, Any] = {"key": key, "dim": dim, "vectorized": True, "progress": False}
    result = ers.sample(lambda x: np.logaddexp(*terms(x)), 500, config=config, **options)
    first, second = terms(result.samples)
    return bool((second > first).sum() >= 5)


def reach(keys: int, config: Any) -> None:
    cases = [(1, 50), (1, 1000), (0.3, 50), (0.1, 20), (0.1, 50), (0.02, 50)]
    print_head("d", *(f"w {width}, {distance} w" for width, distance in cases))
    for dim in (1, 2, 3):
        found = [sum(finds_mode(dim, *case, k, config) for k in range(keys)) for case in cases]
        print_row(dim, *(f"{count} of {keys}" for count in found))


# ---- Time and memory, beside the peers ----


def draw_with_ers(name: str, n: int) -> Array:
    import ers

    benchmark = BENCHMARKS[name]
    return ers.sample(benchmark.log_density, n, key=0, progress=False, **benchmark.domain).samples


def draw_with_nuts(name: str, n: int) -> Array:
    import jax
    from numpyro.infer import MCMC, NUTS

    benchmark = BENCHMARKS[name]
    with jax.enable_x64(True):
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


SAMPLERS = {"ers": draw_with_ers, "NUTS": draw_with_nuts, "inversion": draw_with_inversion}


def child(sampler: str, name: str, n: str, launched: str) -> None:
    """In a fresh process, time a first and a second call. Print the figures as JSON."""
    import resource

    draws = SAMPLERS[sampler](name, int(n))[:100_000].copy()
    fresh = time.time() - float(launched)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss  # bytes on macOS, otherwise kB
    began = time.perf_counter()
    SAMPLERS[sampler](name, int(n))
    again, megabytes = (
        time.perf_counter() - began,
        peak / (1e6 if sys.platform == "darwin" else 1e3),
    )
    print(json.dumps([fresh, again, megabytes, BENCHMARKS[name].fit_test(draws)]))


def run_child(sampler: str, name: str, n: int) -> list[float]:
    command = [sys.executable, __file__, "--child", sampler, name, str(n), str(time.time())]
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    return json.loads(output.splitlines()[-1])


def peers(repeats: int) -> None:
    races = [
        ("clutter-2d", 10**5, "NUTS"),
        ("clutter-1d", 10**5, "inversion"),
        ("peakiness-20", 10**6, "inversion"),
        ("peakiness-20", 10**7, "inversion"),
    ]
    print_head("target", "n", "sampler", "fresh s", "ratio", "again s", "ratio", "peak MB", "p")
    for name, n, peer in races:
        if peer == "NUTS" and not importlib.util.find_spec("numpyro"):
            print_row(name, f"{n:,}", peer, "skipped: pip install numpyro")
            continue
        runs = [[run_child(sampler, name, n) for sampler in (peer, "ers")] for _ in range(repeats)]
        medians = np.median(runs, axis=0)
        for sampler, (fresh, again, peak, p_value) in zip((peer, "ers"), medians):
            times = (fresh, fresh / medians[0, 0], again, again / medians[0, 1])
            cells = [*(f"{t:.2f}" for t in times), f"{peak:.0f}", f"{p_value:.2g}"]
            print_row(name, f"{n:,}", sampler, *cells)
    resumed()


def resumed() -> None:
    import ers

    log_density = BENCHMARKS["peakiness-20"].log_density
    start, runs = ers.sample(log_density, 10**5, key=0, low=0, progress=False), []
    for key in range(1, 21):
        began = time.perf_counter()
        result = ers.sample(log_density, 1000, key=key, start=start, progress=False)
        runs.append((1000 * (time.perf_counter() - began), result.n_evaluations))
    milliseconds, evaluations = np.median(runs, axis=0)
    print(f"\n1,000 more draws from start: {milliseconds:.0f} ms, {evaluations:.0f} evaluations")


def count(text: str) -> int:
    if not (float(text) >= 1 and float(text).is_integer()):
        raise ValueError(text)
    return int(float(text))


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description="Measure ers on the paper's targets.")
    parser.add_argument("names", nargs="*", metavar="TARGET", help=", ".join(BENCHMARKS | HARD))
    parser.add_argument("-n", type=count, default=100_000, help="draws in a run (100,000)")
    parser.add_argument("--keys", type=count, help="runs of each row")
    parser.add_argument("--config", choices=["default", "paper"], help="measure only this one")
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--full", action="store_true", help="the paper's protocol, for both configs")
    mode.add_argument("--ablation", action="store_true", help="take out each departure in turn")
    mode.add_argument("--reach", action="store_true", help="how far the search finds a small mode")
    mode.add_argument("--peers", action="store_true", help="time and memory beside other samplers")
    mode.add_argument("--child", nargs=4, help=argparse.SUPPRESS)
    args = parser.parse_args(argv)
    if unknown := set(args.names) - {*BENCHMARKS, *HARD}:
        parser.error(f"no such target: {', '.join(sorted(unknown))}")
    if args.child:
        child(*args.child)
    elif args.peers:
        peers(args.keys or 3)
    elif args.reach:
        reach(args.keys or 20, without("search" if args.config == "paper" else "nothing"))
    elif args.ablation:
        names = args.names or ["peakiness-20", "clutter-2d", "sine-2d", *HARD]
        ablation(names, args.n, args.keys or 3)
    else:
        configs = [args.config] if args.config else ["default", "paper"][: 1 + args.full]
        names = args.names or ([*BENCHMARKS] if args.full else QUICK)
        acceptance(names, args.n, args.keys or (10 if args.full else 1), configs)


if __name__ == "__main__":
    main()
