"""Calling the user's function.

A plain call, on a NumPy point, defines what the function means. A compiled version is much
faster, but can mean something else: tracing clamps an index that is out of range, freezes random
numbers, and is caught by a broad `except`. So we check the first batches against plain calls.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum
from math import inf, pi
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ers import (
    Array,
    Box,
    JaxArray,
    LogDensity,
    Shape,
    enable_x64,
    is_nan_in_numpy,
    read_values,
    why_untraceable,
)
from ers_extended.checks import NEARLY_FARTHEST, precision_of
from ers_extended.jax_state import drop_stale_copies
from ers_extended.target import UnfinishedError, interior

if TYPE_CHECKING:
    from tqdm import tqdm

AT_ONCE = 64  # f works on at most this many points at a time, which limits its memory.
CALL_SIZES = (4096, AT_ONCE, 1)  # A compiled function gets batches of only these sizes.
CHECKED_BATCHES = 5
CHECKED_SIZE = 16  # A smaller batch is not checked.
CHECKED_POINTS = 3  # in a batch, besides its highest point
NUDGE = 1e-9  # the relative step from a point where f is infinite to one beside it
AGREEMENT = 1e-3  # Two values of log f agree if they are within this plus their rounding...
ROUNDING_FLOATS = 32  # ...which is this many floats...
ROUNDING_SHARE = 1e-5  # ...and this share of their spread, in case f uses float32 inside.
NOISE_DEPTH = 12  # This far below the highest log f, terms that cancel may make two calls differ.
COMPILED_DEPTH = 50  # A compiled version must agree farther down, as to drop it costs only time.


class CallStyle(Enum):
    """How we call the function."""

    UNDECIDED = "point by point, so far"  # The first call is plain, and then we try to compile.
    COMPILED = "compiled"
    VECTORIZED = "vectorized"
    POINT_BY_POINT = "point by point"


class Convention(NamedTuple):
    """A calling convention: the kind of array that the function gets, and JAX's precision."""

    as_array: Callable[[Array], JaxArray]
    in_float64: bool


# If a call fails on a type, we try the next convention. So `x.at[0]` works, and so does a `scan`
# that mixes float32 data with its carry.
FALLBACK_ORDER = (
    Convention(np.array, True),
    Convention(jnp.array, True),
    Convention(jnp.array, False),
)


class WronglyCompiled(Exception):
    """The compiled function disagrees with a plain call."""


def hidden_rounding(log_f: Array) -> float:
    """How much float32 inside the function may have changed these values.

    Far from the mass, log f is huge and widely spread, and so is its rounding. Near the mass most
    values are close to the top. There we allow next to nothing, however large |log f| is.
    """
    finite = log_f[log_f > -inf]
    top, median = finite.max(), np.quantile(finite, 0.5, method="lower")
    return ROUNDING_SHARE * min(top - median, abs(top))


def values_agree(first: Array, second: Array, depth: float) -> bool:
    """Whether two evaluations of log f differ only by rounding, or over `depth` below the top."""
    both = np.array([first, second])
    top = both.max()
    if top == -inf:
        return True
    floats = ROUNDING_FLOATS * np.spacing(precision_of(both[both > -inf])(abs(top)))
    tolerance = AGREEMENT + floats + hidden_rounding(both)
    return np.ptp(both.clip(min=top - tolerance - depth), axis=0).max() <= tolerance


def describe_call(x: Array) -> str:
    """A sentence that names the point of a call, or the farthest point of a batch (m, d)."""
    farthest = x[abs(x).max(axis=1).argmax()].squeeze()
    batch = f", the farthest of {len(x)} points" if len(x) > 1 else ""
    return f"The sampler called log_density at x = {farthest}{batch}."


def finite_or_zero_density(values: Array) -> Array:
    """These values of log f, with -inf in place of NaN and +inf."""
    return np.where(values < inf, values, -inf)


@dataclass
class UserFunction:
    """The user's function as a Target. It is counted, and called in the fastest safe way."""

    f: LogDensity  # of a batch. Unless the user's function is vectorized, that is a batch of one.
    style: CallStyle
    shape: Shape
    box: Box
    budget: int
    patience: int
    n_evaluations: int = 0
    n_zeros: int = 0
    infinite_points: list[Array] = field(default_factory=list)
    compiled_f: LogDensity | None = None
    why_not_compiled: str = ""
    convention: Convention = FALLBACK_ORDER[0]
    checks_left: int = CHECKED_BATCHES
    has_worked: bool = False  # whether any call has returned
    bar: "tqdm | None" = None  # This shows the evaluations, until it is closed.

    def __call__(self, points: Array) -> Array:
        box = interior(self.box)
        inside = box.contains(points)
        x = points[inside]
        values = self.evaluate(x)
        # The exact point of a pole has no mass. Unlike a fault, it has finite values beside it.
        # Each axis gets a different step, so that we step off a pole along a diagonal too.
        infinite = x[values == inf]
        axis_factors = pi ** np.linspace(0, 1, box.dim)
        step = (NUDGE * infinite + 1 / NEARLY_FARTHEST) * axis_factors
        beside = self.evaluate((infinite + step).clip(*box))
        self.infinite_points.extend(infinite[beside == inf])
        log_f = np.full(len(points), -inf)
        log_f[inside] = finite_or_zero_density(values)
        self.n_zeros += int(np.sum(log_f[inside] == -inf))
        if self.checks_left and len(x) >= CHECKED_SIZE:
            self.check_against_plain_calls(x, log_f[inside])
        return log_f

    def evaluate(self, x: Array) -> Array:
        """The function's values at points (m, d), in batches."""
        parts = [np.empty(0)]
        while len(x):
            size = AT_ONCE if self.style is CallStyle.VECTORIZED else 1
            if self.style is CallStyle.COMPILED:
                size = max(each for each in CALL_SIZES if each <= len(x))
            parts.append(self.call(self.compiled_f or self.f, x[:size]))
            # The first call was plain, so whatever f sets up for itself is not traced.
            if self.style is CallStyle.UNDECIDED:
                self.try_to_compile()
            x = x[size:]
        return np.concatenate(parts)

    def call(self, f: LogDensity, x: Array) -> Array:
        """One counted call of the function, plain or compiled, on a batch (m, d)."""
        if self.n_evaluations + len(x) > self.budget:
            raise UnfinishedError(
                f"The run had not settled when it reached max_evaluations = {self.budget:,}. Raise "
                "that limit, or look for a pole that is not on a bound. Any draws so far are in "
                "this error's result."
            )
        self.n_evaluations += len(x)
        if self.bar is not None:
            self.bar.update(len(x))
        try:
            with enable_x64(self.convention.in_float64):
                batch = self.convention.as_array(x.reshape(-1, *self.shape))
                values = jax.block_until_ready(f(batch))
        except KeyboardInterrupt as interrupt:
            interrupt.add_note(
                f"{describe_call(x)} It visits points far from the mass. If the function is very "
                "slow there, keep it away by giving low and high."
            )
            raise
        except Exception as error:
            if is_nan_in_numpy(error):
                return self.call_one_by_one(x) if len(x) > 1 else np.array([-inf])
            can_fall_back = self.convention != FALLBACK_ORDER[-1]
            if can_fall_back and isinstance(error, AttributeError | TypeError):
                self.convention = FALLBACK_ORDER[FALLBACK_ORDER.index(self.convention) + 1]
                drop_stale_copies()
                return self.call(f, x)
            note = describe_call(x)
            # A function that has worked at no point may be at fault everywhere.
            if self.has_worked or isinstance(error, ValueError):
                note += " If that is outside the support, return -inf there, or give low and high."
            error.add_note(note)
            raise
        self.has_worked = True
        return read_values(values, len(x))

    def call_one_by_one(self, x: Array) -> Array:
        return np.concatenate([self.call(self.f, point) for point in x[:, None]])

    def try_to_compile(self) -> None:
        with enable_x64(self.convention.in_float64):
            reason = why_untraceable(jax.vmap(self.f), np.zeros((1, 1, *self.shape)))
        if reason:
            self.stop_compiling(f"JAX could not trace it: {reason}")
        else:
            self.style = CallStyle.COMPILED
            # The lambda is ours, so what JAX compiles is freed when we drop it.
            self.compiled_f = jax.jit(lambda x: jax.lax.map(self.f, x[:, None], batch_size=AT_ONCE))

    def stop_compiling(self, reason: str) -> None:
        self.style = CallStyle.POINT_BY_POINT
        self.compiled_f = None
        self.why_not_compiled = reason

    def check_against_plain_calls(self, x: Array, log_f: Array) -> None:
        """Evaluate the highest point of a batch again, and a few others, each in a plain call."""
        # If f seems to be zero everywhere, tracing may have hidden all of the mass: look harder.
        all_zero = log_f.max() == -inf
        others = np.linspace(0, len(x) - 1, AT_ONCE if all_zero else CHECKED_POINTS, dtype=int)
        rows = np.append(log_f.argmax(), others)
        # A check proves little if it has to allow for much rounding, so it does not count.
        if not all_zero and hidden_rounding(log_f[rows]) < AGREEMENT:
            self.checks_left -= 1
        depth = COMPILED_DEPTH if self.style is CallStyle.COMPILED else NOISE_DEPTH
        if values_agree(log_f[rows], finite_or_zero_density(self.call_one_by_one(x[rows])), depth):
            return
        if self.style is CallStyle.COMPILED:
            raise WronglyCompiled
        raise ValueError(
            "log_density must be a fixed function of x, but two calls at one point disagreed. "
            "Look for random numbers, changing state, or a value that depends on the batch."
        )

    def describe(self) -> str:
        """How the function is called, in words."""
        reason = f", as {self.why_not_compiled}" if self.why_not_compiled else ""
        precision = "" if self.convention.in_float64 else ", in float32, as float64 fails"
        return self.style.value + reason + precision
