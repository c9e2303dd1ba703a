"""What many small runs cost: `python benchmarks.py --small-runs`."""

import time
from functools import partial

import numpy as np

from ers_extended import Config
from studies.samplers import SAMPLER_HEADING, SAMPLERS, sampler
from studies.tables import print_head, print_row

DRAWS = 20  # in each run


def log_gamma(x: np.ndarray, shape: float) -> np.ndarray:
    return (shape - 1) * np.log(x) - x


def cost_of_a_run(config: str, options: dict[str, Config], n_runs: int) -> tuple[float, float]:
    """The mean milliseconds and evaluations of a run, each on a different gamma density."""
    evaluations = []
    began = time.perf_counter()
    for key, shape in enumerate(np.linspace(2, 7, n_runs)):
        log_density = partial(log_gamma, shape=shape)
        result = sampler(config)(log_density, DRAWS, low=0, key=key, vectorized=True, **options)
        evaluations.append(result.n_evaluations)
    return 1000 * (time.perf_counter() - began) / n_runs, float(np.mean(evaluations))


def small_runs(n_runs: int) -> None:
    widths = print_head(SAMPLER_HEADING, "min_draws", "milliseconds", "evaluations")
    fewer = {"config": Config(min_draws=DRAWS)}
    for config, options in [("default", {}), ("extended", {}), ("extended", fewer)]:
        cost_of_a_run(config, options, n_runs)  # This compiles the kernels.
        figures = [f"{each:.0f}" for each in cost_of_a_run(config, options, n_runs)]
        print_row(SAMPLERS[config], DRAWS if options else "default", *figures, widths=widths)
