"""Opening stored results. No other file knows of old formats.

Up to version 0.2.0 every class was in ers.py, so those pickles name `ers.Result`, `ers.Warp` and so
on. Such a name may now be missing from ers.py, or stand for something else. `load` therefore looks
it up in OLD_CLASSES, and each object converts itself as it is read, in whatever container it lies.

    Format 1   A Proposal is one table of truncated Gaussians, for x after a shear.
    Format 2   A Proposal is a blend of a wide and a fitted mixture, also after a shear.
    Format 3   A Proposal is a stack, held in a Counter, and a Result has a Start.
    Format 4   Today's. It names this package's classes, so `pickle.load` opens it too.

Formats can be mixed: a run that resumed format 1 has a sheared proposal in its stack.
"""

import pickle
from contextlib import suppress
from dataclasses import dataclass, field
from math import inf
from os import PathLike
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

from ers import (
    Array,
    Box,
    Seed,
    TruncatedMixture,
    float64,
    take_rows,
    valid_mixture,
)
from ers_extended.config import Config
from ers_extended.loop import Start
from ers_extended.proposals import (
    STRONG_WARP,
    Gaussians,
    Warp,
    Warped,
    make_warp,
    mixture_from_whiteners,
    wide_components,
)
from ers_extended.result import Proposal, Result, Round
from ers_extended.stack import Density, Stack
from ers_extended.target import Seen

PickledState = dict[str, Any]  # A pickle's attributes depend on its format, so they have no type.


# ---- The proposals of formats 1 and 2 ----


class Truncated(NamedTuple):
    """The stored fields of a truncated mixture. The class in ers.py does the arithmetic."""

    log_weights: Array  # (K,)
    means: Array  # (K, d)
    log_scales: Array  # (K, d)
    box: Box

    def log_prob(self, x: Array) -> Array:
        return TruncatedMixture(**self._asdict()).log_prob(x)

    def draw(self, size: int, rng: Generator) -> Array:
        return TruncatedMixture(**self._asdict()).draw(size, rng)

    def limited(self) -> "Truncated":
        """The mixture with weights that sum to 1, and with μ and σ held near the box."""
        g = jax.device_get(valid_mixture(*self))
        return Truncated(g.log_weights, g.means, g.log_scales, self.box)


class Slanted(NamedTuple):
    """A mixture in warped coordinates, in which z = tilts (y - μ) / σ is standard normal."""

    log_weights: Array  # (K,)
    means: Array  # (K, d)
    log_scales: Array  # (K, d)
    tilts: Array  # (K, d, d)


class ComponentTable(NamedTuple):
    """Format 1's g. The wide components are warped, and the fitted ones are not."""

    log_weights: Array  # (K,)
    means: Array  # (K, d)
    log_scales: Array  # (K, d)
    is_warped: Array  # (K,)
    corners: Array  # (2, 2, d): low and high, each in plain and in warped coordinates

    def part(self, is_warped: bool) -> Truncated:
        log_weights, means, log_scales = take_rows(self[:3], self.is_warped == is_warped)
        return Truncated(log_weights, means, log_scales, Box(*self.corners[:, int(is_warped)]))


class Frame(NamedTuple):
    """The coordinates of a g: a shear, and then what is needed for a warp."""

    shear: Array  # (d, d)
    box: Box  # A sheared axis has no bounds here.
    centre: Array  # (d,)
    scale: Array  # (d,)


class Blend(NamedTuple):
    """Two mixtures, whose weights sum to 1 together."""

    wide: Truncated
    fitted: Truncated | Slanted


@dataclass
class FramedBlend:
    """Format 2's g."""

    frame: Frame
    blend: Blend


@dataclass(eq=False)
class Sheared:
    """A proposal for x @ shear. A shear keeps volumes, so it has no Jacobian."""

    frame: Frame
    g: Density

    def log_prob(self, x: Array) -> Array:
        return self.g.log_prob(x @ self.frame.shear)

    def draw(self, size: int, rng: Generator) -> Array:
        return self.g.draw(size, rng) @ np.linalg.inv(self.frame.shear)


def read_format_1(state: PickledState) -> FramedBlend:
    """The g of a Proposal in format 1, as format 2 would hold it."""
    shear, table = state["shear"], state["mixture"]
    box = Box(*np.where(shear.any(axis=0), [[-inf], [inf]], state["box"]))
    frame = Frame(np.eye(len(shear)) + shear, box, state["centre"], state["scale"])
    # Format 1 limited μ and σ as it read them. Format 2 takes the fitted ones as they are.
    fitted = table.part(is_warped=False).limited()
    return FramedBlend(frame, Blend(table.part(is_warped=True), fitted))


def stack_of(g: FramedBlend) -> Stack:
    """The same density, as a stack of its wide and its fitted mixture."""
    frame, (wide, fitted) = g.frame, g.blend
    warp = make_warp(frame.box, frame.centre, frame.scale, STRONG_WARP)
    # Inside a Sheared a mixture is never refined, so it needs only `log_prob` and `draw`.
    warped_wide = Warped(warp, wide.limited())  # type: ignore[arg-type]
    wide_weight = np.exp(wide.log_weights).sum()
    fit: Density
    if isinstance(fitted, Slanted):
        whiteners = fitted.tilts / np.exp(fitted.log_scales)[:, :, None]
        weights = np.exp(fitted.log_weights)
        fit = Warped(warp, mixture_from_whiteners(weights, fitted.means, whiteners))
    else:
        fit = fitted
    parts = (warped_wide, wide_weight), (fit, 1 - wide_weight)
    return {Sheared(frame, part): mass for part, mass in parts if mass > 0}


# ---- The results of formats 1 to 3 ----


@dataclass(frozen=True, eq=False, repr=False)
class OldProposal(Proposal):
    """A Proposal that is cut off at a box of its own, as a sheared axis had no bounds."""

    _cut: Box

    def log_prob(self, x: ArrayLike) -> Array:
        return Proposal(self._cut, self.shape, self._stack).log_prob(x)

    def sample(self, n: int, key: Seed = None) -> Array:
        return Proposal(self._cut, self.shape, self._stack).sample(n, key)

    @float64()
    def __setstate__(self, state: PickledState) -> None:
        if "_stack" in state:
            stack, cut = state["_stack"], state["_cut"]
        else:
            g = state.get("_g") or read_format_1(state)
            stack, cut = stack_of(g), g.frame.box
        vars(self).update(
            box=Box(*state["box"]), shape=state["shape"], _stack=dict(stack), _cut=cut
        )


class Cache(NamedTuple):
    """What formats 1 and 2 kept in place of a Start."""

    points: Array  # (m, d)
    log_f: Array  # (m,)
    log_importance: Array  # (m,)


def start_from_cache(cache: Cache, proposal: Proposal, reasons: tuple[str, ...]) -> Start:
    """A Start for formats 1 and 2. Their g cannot be refined, so the wide components stand in."""
    scale = next(g.frame.scale for g in proposal._stack if isinstance(g, Sheared))
    wide = wide_components(proposal.box, cache.points[cache.log_f.argmax()], scale)
    # They did not store the outcome of their last checks, so none of their draws counts as checked.
    return Start(proposal._stack, wide, wide, Seen(cache.points, cache.log_f), reasons, n_drawn=0)


@dataclass(frozen=True, eq=False)
class OldResult(Result):
    """A Result that also has `n_revoked`: the draws that were dropped when the bound rose."""

    n_revoked: int = field(repr=False)

    @float64()
    def __setstate__(self, state: PickledState) -> None:
        state = {"calls": "not recorded", **state}  # Format 1 has neither `calls` nor `_doubts`.
        if "_cache" in state:
            reasons = state.pop("_doubts", ())
            state["_start"] = start_from_cache(state.pop("_cache"), state["proposal"], reasons)
        elif start := state["_start"]:
            state["_start"] = start._replace(layer=dict(start.layer))
        # Format 3 does not say if a run ended in an exception. One that did had no draw to spare.
        if state["_start"] and len(state["samples"]) == state["history"][-1].n_accepted:
            state["_start"] = state["_start"]._replace(n_drawn=0)
        vars(self).update(state)


# ---- The result of `ers.sample_as_published`, which releases up to 0.2.0 had ----


class PublishedFields(NamedTuple):
    samples: Array  # (n,) or (n, d)
    n_evaluations: int  # of f, those of Algorithm 2 included
    acceptance_rate: float  # n / n_evaluations
    history: tuple[Round, ...]  # Each proposal is a Truncated.


class PublishedResult(PublishedFields):
    """A tuple of the four fields above, with one check."""

    log_limits: Array  # (n,): the highest log Ĉ that would accept each draw

    def false_accepts(self) -> int:
        """The check after the paper's theorem: how many draws would the final Ĉ have rejected?"""
        # A Ĉ belongs to one g, so each draw is judged by the last Ĉ of the g that it came from.
        # Going backwards, the last round of each g sets the bound of all the draws up to there.
        log_bounds = np.empty(len(self.log_limits))
        later_g = None
        for each in reversed(self.history):
            if each.proposal is not later_g:
                log_bounds[: each.n_accepted] = each.log_bound
            later_g = each.proposal
        return int(np.sum(self.log_limits < log_bounds))

    def _replace(self, **changes: object) -> "PublishedResult":
        changed = super()._replace(**changes)  # type: ignore[arg-type]
        vars(changed).update(vars(self))
        return changed

    __replace__ = _replace  # for `copy.replace`, since Python 3.13

    def __repr__(self) -> str:
        figures = f"n_evaluations={self.n_evaluations}, acceptance_rate={self.acceptance_rate}"
        return f"PublishedResult({figures})"


# ---- Reading a file ----

# For each name that a pickle may ask of ers.py, the class that has the stored layout.
OLD_CLASSES: dict[str, type] = {
    "Blend": Blend,
    "Box": Box,
    "Cache": Cache,
    "Config": Config,  # Its six former fields stay readable, as plain attributes.
    "Frame": Frame,
    "FramedBlend": FramedBlend,
    "Gaussians": Gaussians,
    "Mixture": ComponentTable,
    "Proposal": OldProposal,
    "PublishedResult": PublishedResult,
    "Result": OldResult,
    "Round": Round,
    "Seen": Seen,
    "Sheared": Sheared,
    "SlantedMixture": Slanted,
    "Start": Start,
    "TruncatedMixture": Truncated,
    "Warp": Warp,
    "Warped": Warped,
}


class Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> object:
        # A copy of ers.py inside a user's package has a name such as `project.ers`.
        if module.split(".")[-1] == "ers" and name in OLD_CLASSES:
            return OLD_CLASSES[name]
        return super().find_class(module, name)


def load(path: str | PathLike[str]) -> Any:
    """Open a pickle that was written with any release.

    A pickle can run any code as it is read, so open only files that you trust.

    Parameters
    ----------
    path : str or path-like
        A file written by ``pickle.dump``. It may hold the result of any of our samplers, or a
        ``Config``, alone or inside other objects, such as lists and dicts.

    Returns
    -------
    object
        What was stored. A ``Result`` can be passed to ``sample`` as ``start``. One from before
        version 0.3.0 also has its stored ``n_revoked``.
    """
    with open(path, "rb") as file:
        # A file of today names today's classes. An older one also names a class that is gone, or
        # gives a class of the same name the wrong fields.
        with suppress(AttributeError, ImportError, TypeError):
            return pickle.load(file)
        file.seek(0)
        return Unpickler(file).load()
