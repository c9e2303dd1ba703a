"""`sample`, which checks its arguments, starts or resumes a run, and reports on it."""

import warnings
from contextlib import suppress
from dataclasses import replace
from importlib.util import find_spec
from math import inf
from zlib import crc32

import jax
import numpy as np
from numpy.random import Generator, default_rng
from numpy.typing import ArrayLike
from scipy import special

from ers import (
    Array,
    LogDensity,
    SamplingError,
    Seed,
    open_bar,
    read_domain,
    read_whole_number,
    require,
    take_rows,
)
from ers_extended.arguments import (
    MOST_DRAWS,
    MOST_EVALUATIONS,
    read_hints,
    read_key,
    require_numbers,
)
from ers_extended.calling import (
    CHECKED_SIZE,
    NOISE_DEPTH,
    CallStyle,
    UserFunction,
    WronglyCompiled,
    values_agree,
)
from ers_extended.checks import final_reasons
from ers_extended.config import Config, check_config
from ers_extended.jax_state import checked_float64, fresh_data
from ers_extended.layers import LEARNING_DRAWS, LONG_RUN, choose_capacity
from ers_extended.loop import CHECK_SHARE, Start, choose_goal, stacked_loop, start_afresh
from ers_extended.proposals import Warped
from ers_extended.result import Result, Round, build_result, record_round
from ers_extended.stack import Stack, rescale, total_mass
from ers_extended.target import Target, UnfinishedError

KEPT_PROPOSALS = 24  # A run that resumes keeps this many of the heaviest, and the wide components.
STANDARD_ERRORS = 6  # Two estimates of log Z that differ by this many contradict each other.
BASE_BUDGET = 1_000_000  # Unless the user sets a budget, a run may make this many evaluations...
BUDGET_PER_DRAW = 200  # ...and this many for each draw.
PATIENCE = 40_000  # It may then be stopped for a pole after this many candidates.


def keep_heaviest_components(g: Warped, most: int) -> Warped:
    kept = take_rows(g.mixture, np.argsort(-g.mixture.log_weights)[:most])
    return Warped(g.warp, kept._replace(log_weights=special.log_softmax(kept.log_weights)))


def resume(target: Target, earlier: Result, n: int, config: Config) -> tuple[Start, Stack]:
    """A start, and the earlier stack as a first layer, if f still has the cached values."""
    start = earlier._start
    x, log_f = start.seen
    # A Result keeps its worst covered points first. We compare a few from that half.
    rows = np.linspace(0, len(x) // 2, CHECKED_SIZE, dtype=int)
    same = values_agree(log_f[rows], target(x[rows]), NOISE_DEPTH)
    require("start", same, "a Result of the same log_density, with the same data")

    # Lay enough to reach the final check, with three standard deviations to spare. But waste no
    # more evaluations than the earlier run made. The rate is an estimate, and may exceed 1.
    rate = np.exp(earlier.log_normalizer - earlier.log_bound)
    n_draws = (1 - CHECK_SHARE) * choose_goal(n, start, config)
    enough = (n_draws + 3 * np.sqrt(n_draws) + 4) / rate
    affordable = earlier.n_evaluations / abs(1 - rate)
    # A long run lays the earlier stack only until it has learned f, and then restarts.
    mass = min(enough, affordable, 1.5 * LEARNING_DRAWS / rate if n >= LONG_RUN else inf)
    stack = earlier.proposal._stack
    heaviest = sorted(stack, key=lambda g: -stack[g])[:KEPT_PROPOSALS]
    kept = {g: stack[g] for g in [*heaviest, start.wide] if g in stack}
    layer = rescale(kept, mass * total_mass(stack))
    # The heaviest proposal is the best fit to f. Only a `Warped` can be refined.
    if isinstance(heaviest[0], Warped):
        best = keep_heaviest_components(heaviest[0], choose_capacity(start.g, config))
        start = start._replace(g=best)
    # A stack that has not passed its checks may have patches all over a pole, and would hide it.
    if start.n_drawn >= config.min_draws:
        start = start._replace(layer=layer)
    return start, layer


def contradict(first: Result, second: Result) -> bool:
    """Whether two runs disagree about the integral of f by more than chance explains."""
    error = np.hypot(first.log_normalizer_error, second.log_normalizer_error)
    # A run that happened to reject almost nothing understates its error, by about two draws.
    error += 2 / (1 + min(first.history[-1].n_accepted, second.history[-1].n_accepted))
    return abs(first.log_normalizer - second.log_normalizer) > STANDARD_ERRORS * error


@checked_float64()
def sample(
    log_density: LogDensity,
    n: float,
    *,
    key: Seed = None,
    dim: int | None = None,
    low: ArrayLike = -inf,
    high: ArrayLike = inf,
    vectorized: bool = False,
    hints: ArrayLike | None = None,
    start: Result | None = None,
    max_evaluations: float | None = None,
    progress: bool | None = None,
    config: Config = Config(),
) -> Result:
    """Make independent draws from an unnormalised log-density.

    Parameters
    ----------
    log_density : callable
        A fixed function from one point to a number, in JAX, NumPy or plain Python. It gets float64
        points, and JAX runs it in float64 unless it works only in float32. NaN, a masked value and
        a domain or overflow error from `math` all mean zero density. It is compiled if that gives
        the same values as plain calls; the result's ``calls`` says if it was, and if not, why.
    n : int
        The number of draws, at most 10**9.
    key : int, JAX key or numpy.random.SeedSequence
        The seed. By default each run is different.
    dim, low, high
        The dimension (at most 20), and the bounds as scalars or sequences. With no ``dim`` and
        scalar bounds a point is a scalar; otherwise it has shape ``(dim,)``.
    vectorized : bool
        Whether the function maps a NumPy batch of m points to shape ``(m,)``. It is not traced.
    hints : sequence of points
        Places near mass. No search can promise every mode: one that is narrow, and far from
        the origin and the other modes, may be missed in silence unless it is hinted.
    start : Result
        Go on from an earlier run on the same density, with no new search and with new draws. Any
        evidence against that run's draws holds for this run too.
    max_evaluations : int
        The budget. By default it is 10**6 + 200 n, and a pole that cannot be covered stops a run
        early. A small budget also makes the search less thorough.
    progress : bool
        Whether to show a tqdm bar. By default a slow run does, on a terminal or in a notebook.
    config : Config
        The sampler's constants. Leave them alone, except for study or if an error names one.

    Returns
    -------
    Result
        A fresh run makes at least 4,000 draws, so its ``acceptance_rate`` is low for a smaller n.

    Raises
    ------
    SamplingError
        If the run cannot succeed, or if there is evidence against its draws. The error's ``result``
        has the draws so far. So has a KeyboardInterrupt.

    Examples
    --------
    >>> float(sample(lambda x: -x, 20_000, key=0, low=0).samples.mean().round(1))
    1.0
    """
    if not callable(log_density):
        raise TypeError("log_density must be callable. For a SciPy distribution, pass its .logpdf.")
    if not isinstance(start, Result | None):
        raise TypeError("start must be an earlier Result.")
    check_config(config)
    for name, value in {"n": n, "low": low, "high": high}.items():
        require_numbers(name, value)
    if progress and not find_spec("tqdm"):
        warnings.warn("progress=True needs tqdm: pip install tqdm", stacklevel=3)
    n = read_whole_number("n", n, 0, MOST_DRAWS)
    rng = read_key(key)
    box, shape = read_domain(dim, low, high)
    if start:
        unstated = shape == () and np.isinf(box).all()
        same = shape == start.proposal.shape and np.array_equal(box, start.proposal.box)
        valid = (unstated or same) and hints is None
        require("start", valid, "used with the same dim and bounds as its run, and with no hints")
        box, shape = start.proposal.box, start.proposal.shape
        # The random numbers depend on the earlier run too, so that no seed can repeat its draws.
        rng = default_rng(rng.integers(2**63) ^ crc32(start.samples.data))
    beginning = start or read_hints(hints, box)

    budget, patience = BASE_BUDGET + BUDGET_PER_DRAW * n, PATIENCE
    if max_evaluations is not None:
        budget = read_whole_number("max_evaluations", max_evaluations, 1, MOST_EVALUATIONS)
        patience = budget
    f = log_density if vectorized else lambda batch: log_density(batch[0])
    style = CallStyle.VECTORIZED if vectorized else CallStyle.UNDECIDED
    target = UserFunction(f, style, shape, box, budget, patience)

    with fresh_data():
        try:
            with suppress(WronglyCompiled):
                return run_to_end(target, beginning, n, config, rng, progress)
            # No value from the compiled function can be trusted, so we start again without it.
            target.stop_compiling("its compiled version disagreed with plain calls")
            target.infinite_points.clear()
            return run_to_end(target, beginning, n, config, rng, progress)
        finally:
            target.compiled_f = None  # This frees its copies of the user's data.


def run_to_end(
    target: UserFunction,
    beginning: Result | Array,
    n: int,
    config: Config,
    rng: Generator,
    progress: bool | None,
) -> Result:
    """Start from an earlier Result or from hints, run the loop, and return or refuse the draws."""
    latest = None  # the run and its history, which an interrupt must never see half updated
    try:
        if isinstance(beginning, Result):
            start, first_layer = resume(target, beginning, n, config)
        else:
            with open_bar(" evaluations", None, progress) as target.bar:
                start = start_afresh(target, beginning, config, rng)
            first_layer = start.layer
        goal = choose_goal(n, start, config)
        history: tuple[Round, ...] = ()
        with open_bar(" draws", n, progress) as bar:
            for run in stacked_loop(target, start, first_layer, goal, config, rng):
                history += (record_round(run, target),)
                latest = run, history
                if bar is not None:
                    n_draws = history[-1].n_accepted
                    bar.set_postfix_str(
                        f"acceptance {n_draws / target.n_evaluations:.1%}", refresh=False
                    )
                    bar.update(min(n_draws, n) - bar.n)
    except (SamplingError, KeyboardInterrupt, MemoryError, jax.errors.JaxRuntimeError) as error:
        is_evidence = isinstance(error, SamplingError) and not isinstance(error, UnfinishedError)
        reasons = [str(error)] if is_evidence else []
        so_far = mark_failed(build_result(*latest, target, n, start), reasons) if latest else None
        error.result = so_far  # type: ignore[union-attr]  # Only our own error declares it.
        raise

    result = build_result(run, history, target, n, start)
    reasons = list(final_reasons(target.box, run, start.layer, start.wide.warp))
    check_result(result, reasons, beginning if isinstance(beginning, Result) else None)
    return result


def mark_failed(result: Result, reasons: list[str]) -> Result:
    """The result for an exception to carry. A run that resumes it is refused for these reasons.

    Even with none, that run must make `min_draws` draws of its own, and pass a fresh run's checks.
    """
    kept = tuple(dict.fromkeys([*result._start.reasons, *reasons]))  # `dict` drops repeats.
    return replace(result, _start=result._start._replace(reasons=kept, n_drawn=0))


def check_result(result: Result, reasons: list[str], earlier: Result | None) -> None:
    """Refuse a run for these reasons, for those of its start, or for contradicting the earlier."""
    about_earlier = []
    if earlier and contradict(earlier, result):
        contradiction = (
            f"log_normalizer was {earlier.log_normalizer:.4f} in the earlier run, and is now "
            f"{result.log_normalizer:.4f}. The run with the lower value missed some of the mass, "
            "so do not use its draws."
        )
        if result.log_normalizer < earlier.log_normalizer:
            reasons = [*reasons, contradiction]
        else:
            about_earlier.append(contradiction)
    if earlier and earlier._start.reasons:
        about_earlier.append("The earlier run was in doubt already, so try again without start.")
    failed = mark_failed(result, reasons)
    if messages := [*failed._start.reasons, *about_earlier]:
        error = SamplingError("\n".join(messages))
        error.result = failed
        raise error
