"""Bent ridges beside nautilus and emcee: `python benchmarks.py --curved`."""

import importlib.util
import time

import numpy as np

from ers_extended import sample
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
    sampler = Sampler(lambda u: low + u * (high - low), log_density, **options)
    sampler.run(n_eff=n)
    return sampler.n_eff / sampler.n_like


def effective_with_emcee(log_density: LogDensity, n: int, key: int) -> float:
    """One over the longest autocorrelation time, from 32 walkers that each take n steps."""
    import emcee

    start = emcee.State(
        np.random.default_rng(key).normal(size=(32, 2)),
        random_state=np.random.RandomState(key).get_state(),
    )
    sampler = emcee.EnsembleSampler(32, 2, log_density, vectorize=True)
    sampler.run_mcmc(start, n)
    return 1 / sampler.get_autocorr_time(discard=n // 10, tol=0).max()


def effective_with_ers(log_density: LogDensity, n: int, key: int) -> float:
    low, high = PRIOR_BOX
    return sample(log_density, n, key=key, low=low, high=high, progress=False).acceptance_rate


def curved(names: list[str], n: int, keys: int) -> None:
    """Effective draws for each evaluation, with every sampler on the same box."""
    samplers = {
        "ers_extended": effective_with_ers,
        "nautilus": effective_with_nautilus,
        "emcee": effective_with_emcee,
    }
    print_head("target", "sampler", "effective %", "seconds")
    for name in names:
        for label, effective in samplers.items():
            if not importlib.util.find_spec(label):
                print_row(name, label, "skipped: pip install nautilus-sampler emcee")
                continue
            began = time.perf_counter()
            share = np.mean([effective(named(name).log_density, n, key) for key in range(keys)])
            seconds = (time.perf_counter() - began) / keys
            print_row(name, label, f"{100 * share:.1f}", f"{seconds:.0f}")
