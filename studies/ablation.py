"""What each departure buys: `python benchmarks.py --ablation`."""

import inspect
import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np

import ers
import ers_extended
from ers_extended import Config, SamplingError
from ers_extended.layers import follow_schedule, move_components
from ers_extended.proposals import (
    LINEAR_WARP,
    Gaussians,
    Warp,
    Warped,
    make_warp,
    mixture_from_covariances,
)
from ers_extended.target import Target
from studies.acceptance import (
    Measurement,
    Measurements,
    measure,
    measure_as_published,
    repeat,
    trouble,
)
from studies.tables import print_head, print_row
from studies.targets import Array, named

MODULES = [module for _, module in inspect.getmembers(ers_extended, inspect.ismodule)]


class Departure(NamedTuple):
    """A numbered departure, a target that shows what it buys, and how to take it out."""

    label: str
    target: str
    undo: dict[str, object]  # new values for fields of Config, or for names in the package
    n: int | None = None  # if the usual one would not show it
    search: int = 20_000  # evaluations allowed besides three for each draw


def departures() -> list[Departure]:
    def unit_widths(target: Target, peak: Array, top: float, axes: Array) -> Array:
        return 1 / np.linalg.norm(axes, axis=1)

    def linear_warp(box: ers.Box, centre: Array, width: Array, strength: float) -> Warp:
        return make_warp(box, centre, width, LINEAR_WARP)

    def one_plain_component(box: ers.Box, centre: Array, width: Array) -> Warped:
        warp = linear_warp(box, centre, width, 0)
        covariance = np.diag((8 * width / warp.scale) ** 2)
        return Warped(
            warp, mixture_from_covariances(np.ones(1), 0 * centre[None], covariance[None])
        )

    def diagonal_mixture(weights: Array, means: Array, covariances: Array) -> Gaussians:
        return mixture_from_covariances(weights, means, covariances * np.eye(means.shape[1]))

    def move_along_axes(mixture: Gaussians, step: Gaussians) -> Gaussians:
        identity = np.eye(mixture.offsets.shape[1])
        return move_components(mixture, step._replace(whiteners=step.whiteners * identity))

    unwarped: dict[str, object] = {
        "make_warp": linear_warp,
        "wide_components": one_plain_component,
        "points_on_diagonals": lambda warp, *_: np.empty((0, warp.box.dim)),
    }
    plain_schedule = inspect.unwrap(follow_schedule)
    diagonal = {
        "mixture_from_covariances": diagonal_mixture,
        "move_components": move_along_axes,
        "follow_schedule": jax.jit(lambda *arguments: plain_schedule(*arguments)),  # traced afresh
    }
    # The paper's loss, and its constant learning rate.
    papers_steps: dict[str, object] = {"sharpness": (1, 1), "learning_rate": (0.1, 0.1)}
    return [
        Departure("1 own widths", "narrow-modes", {"measure_widths": unit_widths}),
        Departure("2 ladder", "pole-inside", {"RUNG_RATIO": 1}),
        Departure("3 scouts", "rugged", {"scouts": 5, "waves": 0, "EVEN_SHARE": 0}, search=300_000),
        Departure("4 warps", "cauchy", unwarped),
        Departure("5 full covariances", "banana", diagonal),
        Departure("6 the stack", "banana", {}, n=10_000),
        Departure("7 sharp steps", "sine-2d", papers_steps),
        Departure("8 patches", "two-decays", {"grow": False}),
        Departure("9 probes", "rosenbrock", {"probes": 0}),
        Departure("10 thin layers", "banana", {"share_to_lay": lambda *_: 1}),
        Departure("11 least draws", "spike", {"min_draws": 0}, n=200),
        Departure("12 final check", "comb", {"MOST_CHECKS": 0}, n=4000, search=200_000),
    ]


@contextmanager
def changed(undo: dict[str, object]) -> Iterator[Config]:
    """Replace these names in each module that has them, and give a Config with these fields."""
    # Each field has a type of its own, and `sample` checks them.
    fields: dict[str, Any] = {
        name: value for name, value in undo.items() if hasattr(Config(), name)
    }
    with ExitStack() as patches:
        for name in undo.keys() - fields.keys():
            for module in MODULES:
                if hasattr(module, name):
                    patches.enter_context(mock.patch.object(module, name, undo[name]))
        yield Config(**fields)


def measure_without(
    undo: dict[str, object], name: str, n: int, budget: int, key: int
) -> Measurement:
    """Measure with these changes. A run that raises before it draws accepts nothing."""
    with changed(undo) as config:
        try:
            return measure(named(name), n, key, config, budget)
        except (SamplingError, np.linalg.LinAlgError):
            return Measurement(0, math.nan, math.nan, loud=True)


def ablation(names: list[str], n: int, keys: int, only: list[int] | None) -> None:
    """Take out each departure in turn, on its own target or on those named."""

    @cache
    def with_all(name: str, n: int, budget: int) -> Measurements:
        # Compile first, so that neither side pays for it.
        measure_without({}, name, n, budget, key=0)
        return repeat(name, keys, partial(measure_without, {}, name, n, budget))

    def cell(runs: Measurements) -> str:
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
            without = partial(measure_without, departure.undo, *settings)
            if not departure.undo:  # The stack is the loop, so only ers.py can stand in for it.
                without = partial(measure_as_published, named(name), size)
            runs = repeat(name, keys, without)
            ratio = np.median(runs.seconds) / np.median(usual.seconds)
            times = "" if np.isnan(ratio) else f"{ratio:.1f}"
            print_row(departure.label, name, f"{size:,}", cell(usual), cell(runs), times)
