"""How to take out each part of ers.py: the safeguards, the economies, and the paper's own steps."""

from math import inf

import jax
import jax.numpy as jnp
import numpy as np
import optax
from numpy.random import Generator

import ers
from ers import Array, Batch, Mode, Scouts, Target, TruncatedMixture, softmax_loss, take_step
from studies.variants import Variant, replaced

OWNERS = [ers, TruncatedMixture]  # of the names that a variant may replace


def modes_of_algorithm_2(target: Target, hints: Array, rng: Generator) -> tuple[list[Mode], Scouts]:
    """In place of the search: the modes beside the means of the paper's first g, and no scouts."""
    g = ers.initialize(target, rng)
    modes: list[Mode] = []
    for mean, scales in zip(np.asarray(g.means), np.exp(g.log_scales)):
        ers.climb(target, mean, scales / 10, modes)
    # The first g is refined on the cache, which gets only these points on the flanks of each mode.
    x = np.vstack([mode.peak + np.outer([-1, 0, 1], mode.widths) for mode in modes])
    return modes, Scouts(x, target(x))


class LinearWarp(ers.Warp):
    """A shift and a scale, which keep the shape of f. The other safeguards need that much."""

    def to_y(self, x: Array) -> Array:
        return (x - self.centre) / self.axes.diagonal()

    def to_x(self, y: Array) -> Array:
        return self.centre + y * self.axes.diagonal()

    def log_jacobian(self, x: Array) -> Array:
        return np.full(len(x), -np.log(self.axes.diagonal()).sum())


def no_poles(target: Target, peak: Array, bounds: Array) -> Array:
    return np.copysign(inf, bounds - peak)


def sharp_loss(log_ratio: jax.Array) -> jax.Array:
    return softmax_loss(ers.SHARPNESS * log_ratio) / ers.SHARPNESS


# Economy 2, for a step that has no safeguards.
SHARP = {"softmax_loss": sharp_loss, "LEARNING_RATE": ers.SHARP_STEPS * ers.LEARNING_RATE}


def step_in_plain_units(
    g: TruncatedMixture, memory: optax.OptState, minibatch: Batch, safeguards: bool
) -> tuple[TruncatedMixture, optax.OptState]:
    """The paper's step, with all that the safeguards add to it but Economy 3."""
    with replaced(SHARP, OWNERS):
        moved, memory = take_step(g, memory, minibatch, safeguards=False)
    return ers.restore_defensive(moved, g), memory


def do_nothing(*arguments: object) -> None:
    pass


def safeguards_and_economies() -> list[Variant]:
    no_warp = {"Warp": LinearWarp, "find_poles": no_poles, "find_ridge": do_nothing}
    no_defence: dict[str, object] = {
        "add_defensive": lambda g: g,
        "restore_defensive": lambda moved, g: moved,
    }
    # The limit on a run's candidates stays, as it does for the paper alone.
    no_refusal: dict[str, object] = {"check_search": do_nothing, "check_draws": do_nothing}
    smooth = ["peakiness-20", "sine-2d"]
    return [
        Variant("1 scouts", ["clutter-1d", "far-mode"], {"search": modes_of_algorithm_2}),
        Variant("2 a change of variables", ["cauchy", "poles-at-bounds", "ridge"], no_warp),
        Variant("3 a defensive component", ["cauchy", "cauchy-2d"], no_defence),
        Variant("4 taking draws back", ["spike", "finer-spike"], {"take_draws_back": do_nothing}),
        Variant("5 refusal", ["poles-past-float64"], no_refusal),
        Variant("6 growing batches", smooth, {"BATCH_GROWTH": 0}),
        Variant("7 a sharper loss", smooth, {"SHARPNESS": 1, "SHARP_STEPS": 1}),
        Variant("8 steps in units of σ", smooth, {"take_step": step_in_plain_units}),
    ]


def steps_of_the_paper() -> list[Variant]:
    targets = ["peakiness-20", "clutter-1d", "sine-1d", "sine-2d"]
    return [
        Variant("1 no refinement", targets, {"CHECKPOINTS": ()}),
        Variant("2 no EM", targets, {"EM_STEPS": 0}),
        Variant("3 the hard maximum", targets, {"softmax_loss": jnp.max}),
        Variant("4 the sharper loss", targets, SHARP),
    ]
