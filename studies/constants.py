"""Whether the paper's constants matter: `python benchmarks.py --constants`.

As in the paper, each goes from half to double its value, on peakiness-20, with the same seeds.
"""

from unittest import mock

import numpy as np

import ers
from studies.samplers import measure
from studies.tables import print_head, print_row
from studies.targets import named

FACTORS = (0.5, 0.75, 1.5, 2.0)


def scaled_constants(factor: float) -> dict[str, float | tuple[int, ...]]:
    """Each of the paper's constants, times a factor. For a rate of growth we scale the rise."""
    return {
        "BATCH_SIZE": round(factor * ers.BATCH_SIZE),
        "LOW_INFLATION": 1 + factor * (ers.LOW_INFLATION - 1),
        "REFIT_GROWTH": 1 + factor * (ers.REFIT_GROWTH - 1),
        "POINTS_PER_AXIS": factor * ers.POINTS_PER_AXIS,
        "ACCEPTED_WEIGHT": factor * ers.ACCEPTED_WEIGHT,
        "SPREAD_DROP": factor * ers.SPREAD_DROP,
        "LEARNING_RATE": factor * ers.LEARNING_RATE,
        "CHECKPOINTS": tuple(round(factor * step) for step in ers.CHECKPOINTS),
    }


def constants(n: int, keys: int) -> None:
    def percent_accepted() -> float:
        runs = [measure(named("peakiness-20"), n, key, "published") for key in range(keys)]
        return 100 * float(np.mean([run.rate for run in runs]))

    rates = [percent_accepted()]
    print(f"With the paper's constants, {rates[0]:.1f}% is accepted.\n")
    print_head("constant", *(f"× {factor:g}" for factor in FACTORS))
    for name in scaled_constants(1):
        for factor in FACTORS:
            with mock.patch.object(ers, name, scaled_constants(factor)[name]):
                rates.append(percent_accepted())
        print_row(name, *(f"{rate:.1f}" for rate in rates[-len(FACTORS) :]))
    print(f"\nThe least is {min(rates):.1f}%, and the most is {max(rates):.1f}%.")
