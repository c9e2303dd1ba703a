"""What each departure buys: `python benchmarks.py --ablation`."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

import ers
from benchmarks import Array, Measurement, measure, named, print_head, print_row, repeat, trouble


class Departure(NamedTuple):
    """A numbered departure of ers.py, a target that shows what it buys, and how to take it out."""

    label: str
    target: str
    undo: dict[str, Any]  # new values for fields of Config, or for names in ers.py
    n: int | None = None  # if the usual one would not show it
    search: int = 20_000  # evaluations allowed besides three for each draw


def departures() -> list[Departure]:
    def as_in_paper(*fields: str) -> dict[str, Any]:
        return {name: getattr(ers.PAPER, name) for name in fields}

    def unchunked(kernel: Callable, mixture: Any, *arrays: Any) -> Array:
        return np.array(kernel(mixture, *arrays))

    def unit_widths(target: Any, peak: Array, *_: Any) -> tuple[Array, float]:
        return np.ones(len(peak)), 0

    def weights_f(cache: Any) -> Array:
        return np.exp(cache.log_f - cache.log_f.max())

    def whole_cache(cache: Any, rng: Any) -> tuple[Array, Array]:
        return cache.points, ers.em_weights(cache) / ers.em_weights(cache).mean()

    def not_grown(g: Any, *_: Any) -> Any:
        return replace(g)

    def fixed_batch(run: Any, quota: Any, config: Any) -> int:
        return int(np.clip(quota.needed(run), 1, 500 * math.log(run.state.g.n_used() + 1)))

    every_round = as_in_paper("refit_growth", "min_gain") | {"pauses": (1, 1), "LEAST_SAVING": 0}
    return [
        Departure("1 wide components", "cauchy", as_in_paper("wide_weight")),
        Departure("2 full covariances", "banana", {"OTHER_KIND_ABOVE": 1e9, "SHAKEN_BY": 1e9}),
        Departure("3 shear", "ridge", as_in_paper("shear_above")),
        Departure("4 fixed shapes", "peakiness-20", {"in_chunks": unchunked}),
        Departure("5 bounded cache", "sine-1d", {"CACHED_PER_SLOT": 10**9}, n=3_000_000),
        Departure("6 height", "poles-at-bounds", {"log_gaps": lambda box, x: np.zeros(len(x))}),
        Departure("7 own widths", "narrow-modes", {"spread": unit_widths}),
        Departure("8 ladder", "pole-inside", {"RUNG": 1}),
        Departure("9 scouts", "far-mode", {"scouts": 5, "waves": 0}),
        Departure("10 search on", "rugged", {"DEEP": np.inf, "RUGGED_EFFORT": 0}, search=300_000),
        Departure("11 EM weights", "hyperbola", {"em_weights": weights_f}),
        Departure("12 EM resample", "sine-2d", {"resample": whole_cache}),
        Departure("13 growth", "ring", {"grown": not_grown}),
        Departure("14 sharpening", "sine-2d", as_in_paper("sharpness")),
        Departure("15 step sizes", "narrow-modes", as_in_paper("relative_steps", "learning_rate")),
        Departure("16 tail margin", "funnel", {"MARGIN_POINTS": 0}),
        Departure("17 probes", "banana", as_in_paper("probes")),
        Departure("18 deciding again", "banana", as_in_paper("decide_again")),
        Departure("19 batch sizes", "clutter-1d", {"batch_size": fixed_batch}, n=1_000_000),
        Departure("20 schedule", "clutter-1d", every_round),
        Departure("21 least draws", "spike", {"min_draws": 0}, n=200),
    ]


def measure_without(undo: dict[str, Any], name: str, n: int, budget: int, key: int) -> Measurement:
    """Measure with some of ers changed. A run that raises before it draws accepts nothing."""
    config = ers.Config()
    with ExitStack() as patches:
        for attribute, value in undo.items():
            if hasattr(config, attribute) and not callable(value):
                config = replace(config, **{attribute: value})
            else:
                patches.enter_context(mock.patch.object(ers, attribute, value))
        try:
            return measure(named(name), n, key, config, budget)
        except (ers.SamplingError, np.linalg.LinAlgError):
            return Measurement(0, math.nan, math.nan, loud=True)


def ablation(names: list[str], n: int, keys: int, only: list[int]) -> None:
    """Take out each departure in turn, on its own target or on those named."""

    @cache
    def with_all(name: str, n: int, budget: int) -> Any:
        # Compile first, so that neither side pays for it.
        measure_without({}, name, n, budget, key=0)
        return repeat(name, keys, partial(measure_without, {}, name, n, budget))

    def cell(runs: Any) -> str:
        rate = f"{100 * runs.rate.mean():.1f} ± {100 * runs.rate.std():.1f}"
        return ", ".join(filter(None, [rate, trouble(runs)]))

    print_head("departure", "target", "n", "with it, %", "without, %", "time ratio")
    for number, departure in enumerate(departures(), 1):
        if only and number not in only:
            continue
        for name in names or [departure.target]:
            size = n if names else departure.n or n
            settings = name, size, 3 * size + departure.search
            usual = with_all(*settings)
            runs: Any = repeat(name, keys, partial(measure_without, departure.undo, *settings))
            ratio = np.median(runs.seconds) / np.median(usual.seconds)
            times = "" if np.isnan(ratio) else f"{ratio:.1f}"
            print_row(departure.label, name, f"{size:,}", cell(usual), cell(runs), times)
