"""Algorithm 1 on the stack, from the first layer to the final check: departures 11 and 12."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from ers import Array, SamplingError, join_rows
from ers_extended.checks import (
    POLE_ROUNDS,
    UNCOVERED_POLE,
    check_proper,
    check_underflow,
    has_uncovered_pole,
    search_reasons,
)
from ers_extended.climbing import Mode, measure_covariance, points_on_rungs
from ers_extended.config import Config
from ers_extended.layers import LONG_RUN, Layer, design_layer, make_plan
from ers_extended.maxima import drop_negligible
from ers_extended.probes import add_probes, choose_probe_mass
from ers_extended.proposals import (
    LINEAR_WARP,
    Warped,
    make_warp,
    mixture_from_covariances,
    points_on_diagonals,
    wide_components,
)
from ers_extended.search import search
from ers_extended.stack import (
    Run,
    Stack,
    empty_run,
    extend_run,
    lay,
    rescale,
    scatter_points,
    total_mass,
)
from ers_extended.target import IMPROPER, Seen, Target, UnfinishedError, visit

# ---- The first layer ----

MOST_HESSIANS = 32  # With more modes than this, their Hessians cost too many evaluations.
ENDLESS = 2e9  # A ridge that is this many times as long as it is wide has no integral.
MASS_PER_MODE = 4  # The first layer has this many more candidates for each mode and axis.
FIRST_WIDE_SHARE = 1 / 3  # There, the wide components have this share of the mass of g.


def mode_covariance(target: Target, mode: Mode) -> Array:
    """A mode's covariance (d, d). An endless ridge has none, and is refused."""
    covariance = measure_covariance(target, mode.peak, mode.top, mode.scale)
    if any(np.sqrt(covariance.diagonal()) > ENDLESS * mode.scale):
        raise SamplingError(f"The mass lies on an endless ridge through {mode.peak}. {IMPROPER}")
    return covariance


def first_proposals(target: Target, modes: list[Mode], most: int) -> tuple[Warped, Warped]:
    """An equal mixture, with a Gaussian on each rung of each mode; and the wide components."""
    peaks, covariances = [], []
    for mode in modes:
        has_hessian = len(mode.rungs) == 1 and len(modes) <= MOST_HESSIANS  # A pole has none.
        for rung in reversed(mode.rungs):
            peaks.append(mode.peak)
            covariance = mode_covariance(target, mode) if has_hessian else np.diag(rung**2)
            covariances.append(covariance)
    centre, width = peaks[0], np.sqrt(covariances[0].diagonal())
    warp = make_warp(target.box, centre, width, LINEAR_WARP)
    means, _ = warp.forward(np.array(peaks[:most]))
    warped_covariances = np.array(covariances[:most]) / np.outer(warp.scale, warp.scale)
    mixture = mixture_from_covariances(np.ones(len(means)), means, warped_covariances)
    return Warped(warp, mixture), wide_components(target.box, centre, width)


class Start(NamedTuple):
    """Where the loop begins: after a search, or where an earlier run ended."""

    layer: Stack  # the search's layer, or an earlier good run's stack: our prediction of f
    g: Warped  # the first proposal to be refined
    wide: Warped  # departure 4's wide components
    seen: Seen  # the first points of the cache
    reasons: tuple[str, ...]  # to refuse the run at its end: from the search, and from earlier runs
    n_drawn: int = 0  # by earlier runs, since the last one that ended in an exception


def start_afresh(target: Target, hints: Array, config: Config, rng: Generator) -> Start:
    """As Alg. 1, line 1: search f, and make the first layer."""
    findings = search(target, hints, config, rng)
    check_underflow(target, findings)
    reasons = tuple(search_reasons(findings, target.box))
    modes = drop_negligible(findings.modes, findings.modes[0])
    g, wide = first_proposals(target, modes, config.slots[1])
    extra = [points_on_rungs(findings.modes), points_on_diagonals(wide.warp, config.scouts, rng)]
    seen = join_rows([findings.seen, visit(target, np.concatenate(extra))])
    mass = (config.batch_size + MASS_PER_MODE * len(modes)) * target.box.dim
    return Start({g: mass, wide: FIRST_WIDE_SHARE * mass}, g, wide, seen, reasons)


# ---- The loop ----

LARGEST_PIECE = 1_000_000  # A larger layer is laid in pieces, to save memory.
BUDGET_SHARE = 0.7  # The number of candidates is random, so we plan for this share of the budget.
MOST_ROUNDS = 200


def limit_to_budget(mass: float, target: Target) -> float:
    return min(mass, BUDGET_SHARE * (target.budget - target.n_evaluations) + 1)


def split_into_pieces(top: Stack, target: Target) -> list[Stack]:
    """As much of a layer as the budget allows, in equal pieces that fit in memory."""
    mass = limit_to_budget(total_mass(top), target)
    n_pieces = int(mass / LARGEST_PIECE) + 1
    return [rescale(top, mass / n_pieces)] * n_pieces


# Departure 11: a least number of draws.
# A run for ten draws would end before it had seen enough of f. We make more, and keep the first n.


def choose_goal(n: int, start: Start, config: Config) -> int:
    """How many draws to make. Those of earlier successful runs count toward the least number."""
    return max(n, 1, config.min_draws - start.n_drawn)


# Departure 12: a final check on new points.
# The stack is fitted to the cached points, so the fact that it covers them proves little: that is a
# training score. We therefore plan for a little less than the goal, and then lay a scaled copy of
# the whole stack. Its candidates count toward the goal, and they are a test set too. With
# r = T f / G at those points, Σ max(0, r - 1) / Σ r estimates the share of f's mass that lies above
# the envelope. If that share is too large, the loop goes on and checks again.

CHECK_SHARE = 0.05  # of the draws come from the first check. Each further one is twice as large.
MOST_CHECKS = 4  # One check alone is noisy, so we refuse a run only if this many fail.
INVISIBLE = 0.25  # A missing share below INVISIBLE / √n cannot be seen in n draws.


def needs_final_check(run: Run) -> bool:
    return not any(run.checks_passed) and len(run.checks_passed) < MOST_CHECKS


def draws_before_check(run: Run, goal: int) -> float:
    """How many draws the fitted layers should make. The final check makes the others."""
    return (1 - CHECK_SHARE) * goal if needs_final_check(run) else goal


def lay_final_check(run: Run, target: Target, goal: int, rng: Generator) -> Run:
    """Lay a scaled copy of the stack, and record whether its points show little missing mass."""
    mass = total_mass(run.stack)
    growth = CHECK_SHARE / (1 - CHECK_SHARE) * 2 ** len(run.checks_passed)
    top = rescale(run.stack, limit_to_budget(growth * mass, target))
    new = scatter_points(run.stack, top, target, rng)
    # The copy raises G by one factor everywhere. T comes from the old points alone.
    log_cover = run.cache.log_cover + np.log1p(total_mass(top) / mass)
    ratios = np.exp(log_cover.min() - new.cache.log_cover)
    passed = (ratios - 1).clip(min=0).sum() <= INVISIBLE / np.sqrt(goal) * ratios.sum()
    return extend_run(run, new, log_cover)._replace(checks_passed=(*run.checks_passed, passed))


def stacked_loop(
    target: Target, start: Start, to_lay: Stack, goal: int, config: Config, rng: Generator
) -> Iterator[Run]:
    """Algorithm 1 on the stack, from the layer `to_lay` to `goal` draws. It yields each new run."""
    run = empty_run(start.seen.points, start.seen.log_f)
    layer = Layer(start.g, mass=0)  # the latest design, which the next one starts from
    is_long = min(goal, target.budget) >= LONG_RUN
    rounds_with_pole = probe_mass = 0

    for _ in range(MOST_ROUNDS):
        # Alg. 1, lines 7-13: lay a layer.
        for piece in split_into_pieces(to_lay, target):
            run = lay(run, piece, target, rng)
            yield run
        check_proper(target, run, start.wide.warp)

        # Departure 12: near the goal, test the envelope on new points.
        while needs_final_check(run) and run.n_draws() >= draws_before_check(run, goal):
            run = lay_final_check(run, target, goal, rng)
            yield run
            check_proper(target, run, start.wide.warp)

        # Alg. 1, line 6: stop at the goal.
        if run.n_draws() >= goal:
            return
        # Give up if f has seemed for several rounds to have an uncovered pole.
        if total_mass(run.stack) > target.patience:
            rounds_with_pole += has_uncovered_pole(run, target.box, start.layer)
        if rounds_with_pole > POLE_ROUNDS:
            raise SamplingError(UNCOVERED_POLE)

        # Alg. 1, lines 15-24: otherwise, fit the next layer to what is still uncovered.
        n_draws = min(draws_before_check(run, goal), target.budget)
        plan = make_plan(run, n_draws, is_long, config)
        layer = design_layer(run, plan, layer.g, start.g, target.box, config, rng)
        # Departure 9: once a layer has needed probes, every later one has them.
        probe_mass = max(probe_mass, choose_probe_mass(run, plan, 1000 * config.probes))
        if probe_mass:
            layer = add_probes(layer, probe_mass, target, run.cache, plan.log_time_wanted)
        # Departure 4: the wide components have a small share of every layer.
        to_lay = {layer.merged(): layer.cost(), start.wide: config.wide_weight * layer.cost()}
        if plan.restart:
            run = empty_run(run.cache.points, run.cache.log_f)

    raise UnfinishedError(
        "The run is getting nowhere, as no proposal bounds the density. It may have too many modes "
        "or dimensions. Change the variables, or resume from this error's result."
    )
