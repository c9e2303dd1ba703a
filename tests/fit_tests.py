"""The statistical checks that the tests share, all at one false-alarm rate.

Rounding differs between processors and refinement magnifies it, so a fixed key is a new experiment
on each machine. The suite may fail a right sampler on one machine in 10,000. Half of that chance is
shared among at most MOST_CHECKS p-values, and conftest.py fails a session that uses more. The other
half is left for the floors on acceptance, which lie far below the rates that we have seen.
"""

import numpy as np
from scipy import stats

MOST_CHECKS = 1000
ALPHA = 0.5e-4 / MOST_CHECKS
TAIL = 0.003
p_values = []


def assert_fits(p_value):
    p_values.append(p_value)
    assert p_value > ALPHA


def assert_near(estimate, truth, standard_error):
    assert_fits(2 * stats.norm.sf(abs(estimate - truth) / standard_error))


def assert_count(count, size, chance):
    assert_fits(stats.binomtest(int(count), size, chance).pvalue)


def assert_uniform(*columns):
    """Each column is independent and uniform: in the body, in both tails and in order."""
    for u in columns:
        assert_fits(stats.kstest(u, "uniform").pvalue)
        assert_count((u < TAIL).sum(), len(u), TAIL)
        assert_count((u > 1 - TAIL).sum(), len(u), TAIL)
        assert_fits(stats.pearsonr(u[:-1], u[1:]).pvalue)
        assert_fits(stats.pearsonr(u, np.arange(len(u))).pvalue)
