"""Mass that a tight envelope can miss, and the final check on new points: departure 12."""

import math

import numpy as np
import pytest
from scipy import special, stats

from ers_extended import Config, SamplingError, sample
from ers_extended.climbing import climb
from ers_extended.loop import lay_final_check
from ers_extended.proposals import Warp, Warped, mixture_from_covariances
from ers_extended.stack import empty_run, lay, total_mass
from extended.densities import box_of, target_of
from fit_tests import assert_count, assert_near, assert_uniform

cases = pytest.mark.parametrize
slow = pytest.mark.slow


@cases("key", [0, *(pytest.param(key, marks=slow) for key in (1, 2))])
@cases("dim, scale", [(2, 1e4), (1, 1e-6), (2, 1e-4), pytest.param(3, 1e8, marks=slow)])
def test_half_of_the_mass_on_another_scale_is_found(dim, scale, key):
    def log_density(x):
        squares = (x**2).sum(axis=1)
        return np.logaddexp(-squares / 2, -squares / (2 * scale**2) - dim * math.log(scale))

    x = sample(log_density, 4000, key=key, dim=dim, vectorized=True).samples
    assert_count((np.linalg.norm(x, axis=1) > scale**0.5).sum(), 4000, 0.5)


@cases("key", range(3))
def test_a_narrow_line_with_three_percent_of_a_spectrum_is_found(key):
    continuum, line = stats.truncexpon(5, scale=400), stats.norm(1700, 0.8)

    def log_density(x):
        return np.log(0.97 * continuum.pdf(x) + 0.03 * line.pdf(x))

    x = sample(log_density, 4000, key=key, low=0, high=2000, vectorized=True).samples
    share = 0.03 + 0.97 * (continuum.cdf(1705) - continuum.cdf(1695))
    assert_count((abs(x - 1700) < 5).sum(), 4000, share)


def test_a_lower_min_draws_makes_the_search_of_an_interval_cheaper():
    options = {"key": 0, "low": 0, "high": 1, "vectorized": True}
    result = sample(lambda x: -x, 100, config=Config(min_draws=100), **options)
    assert result.n_evaluations < 800


def test_a_heavy_tail_beside_a_bound_is_not_taken_for_a_pole(float64):
    target = target_of(lambda x: -2 * np.log1p(x[:, 0]), box_of(0))
    mode = climb(target, np.ones(1), np.ones(1))
    assert mode.scale[0] < 100
    assert mode.log_mass == pytest.approx(0, abs=2)


def test_a_false_tail_from_cancellation_is_named():
    # A short run may never meet the false tail, and is then right.
    with pytest.raises(SamplingError, match=r"cancel.*tighter bounds.*stable formula"):
        sample(lambda x: np.log(np.log(1 + 1 / x) - 1 / (1 + x)), 10**5, key=0, low=0)


@slow
def test_an_overflow_where_there_is_no_mass_is_harmless():
    def clayton(u):  # a copula, whose powers overflow beside the corner
        return np.log(u.prod(axis=1) ** -7 * ((u**-6).sum(axis=1) - 2) ** (-3 - 1 / 6))

    result = sample(clayton, 20_000, key=0, dim=3, low=0, high=1, vectorized=True)
    assert_uniform(result.samples[:, 0])


def test_a_pole_along_a_diagonal_is_called_a_pole():
    def log_density(x):
        return -np.log(abs(x[:, 0] - x[:, 1])) / 2

    with pytest.raises(SamplingError, match="pole along a") as caught:
        sample(log_density, 5000, key=0, dim=2, low=0, high=1, vectorized=True)
    assert "sign" not in str(caught.value)


# ---- The final check ----


@cases("excess, passes", [(1, True), (1.01, True), (3, False)])
def test_the_final_check_sees_mass_that_the_cache_does_not(float64, rng, excess, passes):
    # The cached points are of a normal f. Then f rises on 4% of its mass, between those points.
    warp = Warp(box_of(), np.zeros(1), np.full(1, 1e9))
    g = Warped(
        warp, mixture_from_covariances(np.ones(1), np.zeros((1, 1)), np.full((1, 1, 1), 1e-18))
    )
    run = empty_run(np.zeros((1, 1)), np.zeros(1))
    run = lay(run, {g: 9500}, target_of(lambda x: -(x**2) / 2, box_of()), rng)
    raised = target_of(lambda x: -(x**2) / 2 + np.log(excess) * (abs(x) < 0.05), box_of())
    checked = lay_final_check(run, raised, 10_000, rng)
    assert checked.checks_passed == (passes,)
    assert total_mass(checked.stack) == pytest.approx(10_000)


@slow
@cases("key", range(4))
def test_a_comb_of_countless_peaks_is_right_or_refused(key):
    def log_density(x):
        return np.log(0.1 + np.exp(50 * (np.cos(math.tau * x) - 1)))

    try:
        result = sample(log_density, 4000, key=key, low=0, high=20_000, vectorized=True)
    except SamplingError as error:
        assert "above the envelope" in str(error) or "new maxima" in str(error)
    else:
        exact = math.log(20_000 * (0.1 + special.i0e(50)))
        assert_near(result.log_normalizer, exact, result.log_normalizer_error)
