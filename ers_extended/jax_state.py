"""What a run needs of JAX: its precision, its settings, and fresh copies of the user's data."""

import gc
import sys
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from math import pi

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np

from ers import float64


@contextmanager
def checked_float64() -> Iterator[None]:
    """As `ers.float64`. It also lifts JAX's strict settings, and explains a failure of JAX."""
    if jax.__version_info__ < (0, 7, 2):
        raise RuntimeError(f"ers needs JAX 0.7.2 or later, not {jax.__version__}. Upgrade it.")
    with (
        float64(),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        try:
            if float(jax.device_put(pi)) != pi:
                raise RuntimeError(
                    "JAX's default device has no float64. "
                    "To use the CPU, set JAX_PLATFORMS=cpu before you import jax."
                )
            yield
        except (TypeError, jax.errors.JaxRuntimeError) as error:  # as when we read a traced value
            core = jax.extend.core if jax.__version_info__ >= (0, 10) else jax.core
            if type(core.find_top_trace(())).__name__ == "EvalTrace":  # Nothing is being traced.
                raise
            raise RuntimeError(
                "ers cannot run inside jax.jit, jax.vmap or jax.grad, as its loop depends on the "
                "values that it sees. Call it outside, or through jax.pure_callback."
            ) from error


# ---- Making JAX read the user's data afresh ----
#
# When JAX traces a function that reads a NumPy array, it copies the array. For as long as that
# function lives, JAX uses the copy in place of the array, with the values and the precision that it
# had then. So a run could see old data, and our float64 copies could break the user's later code.
# `ers.sample` clears the caches for any function that reads an array. We look for the copies first.

CLEARING_ATTEMPTS = 20  # Clearing fails if another thread adds a cache meanwhile.


def may_hold_copies() -> bool:
    """Whether one of JAX's copies of a NumPy array exists, or we cannot tell."""
    # The type of such a copy is private, so we learn it from a trace that makes one. We ask for
    # that type alone, as `gc.get_objects` can crash a thread that is building a tuple.
    types = set(map(type, jax.make_jaxpr(lambda: jnp.sin(np.ones(1)))().consts))
    found = gc.get_referrers(sys, *types)
    # After `gc.freeze`, the scan cannot see older objects, such as the table of modules.
    can_see = types and any(each is sys.modules for each in found)
    held = (each for each in found if type(each) in types)
    # JAX wraps its own scalars in that type too, but it holds weak references only to copies.
    return not can_see or any(each.ndim or weakref.getweakrefcount(each) for each in held)


def drop_stale_copies() -> None:
    """Clear JAX's caches if they hold a copy of a NumPy array. That is slow, so we look first."""
    if not may_hold_copies():
        return
    gc.collect()  # The copies may be only garbage, which the caches do not hold.
    if not may_hold_copies():
        return
    for _ in range(CLEARING_ATTEMPTS):
        with suppress(RuntimeError):
            jax.clear_caches()
            break
    gc.collect()


@contextmanager
def fresh_data() -> Iterator[None]:
    """Make JAX read the user's arrays afresh, both in a run and after it."""
    drop_stale_copies()
    try:
        yield
    finally:
        drop_stale_copies()
