"""What many small runs cost: `python benchmarks.py --small-runs`."""

import time
from functools import partial

import numpy as np

from ers_extended import Config, sample
from studies.tables import print_head, print_row

DRAWS = 20  # in each run


def log_gamma(x: np.ndarray, shape: float) -> np.ndarray:
    return (shape - 1) * np.log(x) - x


def cost_of_a_run(config: Config, n_runs: int) -> tuple[float, float]:
    """The mean milliseconds and evaluations of a run, each on a different gamma density."""
    evaluations = []
    began = time.perf_counter()
    for key, shape in enumerate(np.linspace(2, 7, n_runs)):
        log_density = partial(log_gamma, shape=shape)
        result = sample(
            log_density, DRAWS, low=0, key=key, vectorized=True, progress=False, config=config
        )
        evaluations.append(result.n_evaluations)
    return 1000 * (time.perf_counter() - began) / n_runs, float(np.mean(evaluations))


def small_runs(n_runs: int) -> None:
    print_head("min_draws", "milliseconds", "evaluations")
    for config in (Config(), Config(min_draws=DRAWS)):
        cost_of_a_run(config, n_runs)  # This compiles the kernels.
        milliseconds, evaluations = cost_of_a_run(config, n_runs)
        print_row(config.min_draws, f"{milliseconds:.0f}", f"{evaluations:.0f}")
