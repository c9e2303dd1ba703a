"""Bent ridges beside nautilus and emcee: `python benchmarks.py --curved`."""

import importlib.util
import time
from collections.abc import Callable
from functools import partial

import numpy as np

from ers import SamplingError
from studies.samplers import SAFE_SAMPLERS, SAMPLER_HEADING, SAMPLERS, sampler
from studies.tables import print_head, print_row
from studies.targets import BENCHMARKS, HARD, LogDensity, named

# Nautilus needs a box. This one holds all but 1e-9 of the mass.
PRIOR_BOX = np.array([[-8.0, -8], [8, 40]])
# The targets that fit in it have two axes, and no bounds of their own.
PLANAR = [name for name, each in (BENCHMARKS | HARD).items() if each.domain == {"dim": 2}]


def effective_with_nautilus(log_density: LogDensity, n: int, key: int) -> float:
    from nautilus import Sampler

    low, high = PRIOR_BOX
    options = {"n_dim": 2, "vectorized": True, "seed": key}
    peer = Sampler(lambda u: low + u * (high - low), log_density, **options)
    peer.run(n_eff=n)
    return peer.n_eff / peer.n_like


def effective_with_emcee(log_density: LogDensity, n: int, key: int) -> float:
    """One over the longest autocorrelation time, from 32 walkers that each take n steps."""
    import emcee

    start = emcee.State(
        np.random.default_rng(key).normal(size=(32, 2)),
        random_state=np.random.RandomState(key).get_state(),
    )
    peer = emcee.EnsembleSampler(32, 2, log_density, vectorize=True)
    peer.run_mcmc(start, n)
    return 1 / peer.get_autocorr_time(discard=n // 10, tol=0).max()


def effective_with_ours(config: str, log_density: LogDensity, n: int, key: int) -> float:
    """Our draws are independent. A run that is refused has none."""
    low, high = PRIOR_BOX
    try:
        return sampler(config)(log_density, n, key=key, low=low, high=high).acceptance_rate
    except SamplingError:
        return 0


def curved(names: list[str], n: int, keys: int) -> None:
    """Effective draws for each evaluation, with every sampler on the same box."""
    peers = {"nautilus": effective_with_nautilus, "emcee": effective_with_emcee}
    ours: dict[str, Callable[[LogDensity, int, int], float]] = {
        SAMPLERS[config]: partial(effective_with_ours, config) for config in SAFE_SAMPLERS
    }
    widths = print_head("target", SAMPLER_HEADING, "effective %", "seconds")
    for name in names:
        for label, effective in (ours | peers).items():
            if label in peers and not importlib.util.find_spec(label):
                print_row(name, label, "skipped: pip install nautilus-sampler emcee", widths=widths)
                continue
            began = time.perf_counter()
            share = np.mean([effective(named(name).log_density, n, key) for key in range(keys)])
            seconds = (time.perf_counter() - began) / keys
            figure = f"{100 * share:.1f}" if share else "refused"
            print_row(name, label, figure, f"{seconds:.0f}", widths=widths)
