"""How to take out each of the twelve departures of ers_extended."""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np

import ers
import ers_extended
from ers_extended import Config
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
from studies.targets import Array
from studies.variants import Variant, replaced

MODULES = [module for _, module in inspect.getmembers(ers_extended, inspect.ismodule)]
NO_STACK: dict[str, object] = {}  # The stack is the loop, so `ers.sample` has to stand in.


def departures() -> list[Variant]:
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
        Variant("1 own widths", ["narrow-modes"], {"measure_widths": unit_widths}),
        Variant("2 ladder", ["pole-inside"], {"RUNG_RATIO": 1}),
        Variant(
            "3 scouts", ["rugged"], {"scouts": 5, "waves": 0, "UNIFORM_SHARE": 0}, search=300_000
        ),
        Variant("4 warps", ["cauchy"], unwarped),
        Variant("5 full covariances", ["banana"], diagonal),
        Variant("6 the stack", ["banana"], NO_STACK, n=10_000),
        Variant("7 sharp steps", ["sine-2d"], papers_steps),
        Variant("8 patches", ["two-decays"], {"grow": False}),
        Variant("9 probes", ["rosenbrock"], {"probes": 0}),
        Variant("10 thin layers", ["banana"], {"share_to_lay": lambda *_: 1}),
        Variant("11 least draws", ["spike"], {"min_draws": 0}, n=200),
        Variant("12 final check", ["comb"], {"MOST_CHECKS": 0}, n=4000, search=200_000),
    ]


@contextmanager
def changed(changes: dict[str, object]) -> Iterator[Config]:
    """Replace these names in the package, and give a Config with those that are its fields."""
    # Each field has a type of its own, and `sample` checks them.
    fields: dict[str, Any] = {name: changes[name] for name in changes.keys() & vars(Config())}
    with replaced({name: changes[name] for name in changes.keys() - fields}, MODULES):
        yield Config(**fields)
