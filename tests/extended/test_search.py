"""The search: departures 1 to 3, rugged densities, and floors that mean "not allowed"."""

import math
from math import inf

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import ers
from ers_extended import Config, SamplingError, sample
from ers_extended.arguments import read_hints
from ers_extended.climbing import Mode, climb, climb_again, smallest_width
from ers_extended.maxima import Climber, drop_negligible
from ers_extended.search import (
    count_on_plateau,
    find_density,
    needs_more_scouts,
    search,
    small_wave,
)
from ers_extended.target import Seen
from extended.densities import box_of, target_of
from fit_tests import assert_count, assert_near, assert_uniform
from studies import targets

cases = pytest.mark.parametrize
slow = pytest.mark.slow


def searched(log_density, dim=1, low=-inf, high=inf):
    target = target_of(log_density, box_of(low, high, dim))
    found, *_ = search(target, np.empty((0, dim)), Config(), np.random.default_rng(0))
    found = sorted(drop_negligible(found, found[0]), key=lambda mode: mode.peak[0])
    return (
        np.array([m.peak for m in found]),
        np.array([m.scale for m in found]),
        target.n_evaluations,
    )


def test_the_search_finds_distant_support(float64):
    peaks, *_ = searched(lambda x: np.where(abs(x - 90) < 6, -((x - 90) ** 2), -inf)[:, 0])
    assert peaks[:, 0] == pytest.approx([90], abs=0.2)


def test_a_smooth_mode_gets_its_widths_from_a_short_search(float64):
    centre, width = np.array([40, -3]), np.array([7, 0.01])
    peaks, scales, count = searched(lambda x: -(((x - centre) / width) ** 2).sum(1) / 2, dim=2)
    assert (abs(peaks - centre) < 0.3 * width).all()
    np.testing.assert_allclose(scales, [width], rtol=0.1)
    assert count < 2000 + 2 * ers.LARGE_WAVE[2]


def test_each_of_several_modes_gets_its_own_width(float64):
    peaks, scales, _ = searched(
        lambda x: special.logsumexp(-(((x - [-9, 2, 30]) / [1, 0.5, 2]) ** 2) / 2, axis=1)
    )
    assert peaks[:, 0] == pytest.approx([-9, 2, 30], abs=0.3)
    assert scales[:, 0] == pytest.approx([1, 0.5, 2], rel=0.15)


def test_a_mode_in_a_corner_is_not_taken_for_negligible(float64):
    def log_density(x):
        return np.logaddexp(-(x**2).sum(1) * 50, -((x - 15) ** 2).sum(1) * 50)

    peaks, *_ = searched(log_density, dim=2, low=0, high=30)
    np.testing.assert_allclose(peaks, [[0.1, 0.1], [15, 15]], atol=0.02)


def test_scouts_keep_their_digits_in_an_enormous_box(float64, rng):
    mode = ers.Mode(np.array([3.0]), np.ones(1))
    scouts = small_wave([mode], box_of(-1e30, 1e30), 0, Config(), rng)
    assert len(np.unique(scouts)) == len(scouts)


def test_a_pole_gets_the_width_of_its_mass(float64):
    peaks, scales, _ = searched(lambda x: stats.dgamma.logpdf(x[:, 0], 0.5, 3))
    assert peaks[:, 0] == pytest.approx([3], abs=1e-9)
    assert 0.2 < scales[0, 0] < 4


@cases("key", range(12))
def test_a_climb_does_not_stop_with_a_point_on_each_side_of_a_pole(float64, key):
    target = target_of(lambda x: -0.85 * np.log(abs(x - 3)) - abs(x - 3), box_of())
    mode = climb(target, np.random.default_rng(key).uniform(2, 4, 1), np.ones(1))
    assert mode.rungs[0] < smallest_width(mode.peak)


@cases("key", [0, *(pytest.param(key, marks=slow) for key in (1, 2))])
def test_a_pole_far_from_the_origin_is_not_called_improper(key):
    source = np.array([2.5e5, 4.9e6])  # on a map grid, in metres

    def log_density(x):
        distances = np.linalg.norm(x - source, axis=1)
        return -np.log(distances) - distances / 80

    result = sample(log_density, 4000, key=key, dim=2, vectorized=True)
    assert_uniform(stats.expon.cdf(np.linalg.norm(result.samples - source, axis=1), scale=80))
    assert_near(result.log_normalizer, math.log(math.tau * 80), result.log_normalizer_error)


@cases("key", [0, *(pytest.param(key, marks=slow) for key in range(1, 4))])
def test_the_bumps_of_a_kernel_estimate_do_not_crowd_out_its_outliers(key):
    data = np.append(np.random.default_rng(8).lognormal(3, 1.4, 198), [1900, 3100])

    def log_density(x):
        return special.logsumexp(-(((x[:, None] - data) / 4) ** 2) / 2, axis=1)

    x = sample(log_density, 8000, key=key, low=0, vectorized=True).samples
    for outlier in data[-2:]:
        assert_count((abs(x - outlier) < 40).sum(), 8000, 1 / special.ndtr(data / 4).sum())


@cases("key", range(5))
def test_a_piece_with_hard_edges_is_found_beside_two_uneven_modes(key):
    def log_density(x):
        smooth = np.logaddexp(stats.t.logpdf(x, 5), stats.norm.logpdf(x, 5, 0.02))
        return np.logaddexp(smooth, stats.uniform.logpdf(x, -41, 1))

    x = sample(log_density, 1000, key=key, vectorized=True).samples
    assert_count((abs(x + 40.5) < 0.5).sum(), 1000, 1 / 3)


def test_scouts_fill_a_compact_axis_near_a_mode_that_is_far_along_an_open_one(float64, rng):
    mode = ers.Mode(np.array([5000.0, 0.5]), np.array([1, 1e-6]))
    x = small_wave([mode], box_of([-inf, 0], [inf, 1], dim=2), 0, Config(), rng)
    assert np.histogram(x[abs(x[:, 0] - 5000) < 10, 1], 5, (0, 1))[0].min() >= 5


@cases("key", range(4))
@cases("place", [[1000], [-30_000], [600, -800], [2e4, 1e4], [500, -700, 400]])
def test_a_distant_mode_is_found_by_its_slope(float64, place, key):
    def log_density(x):
        return np.logaddexp(-(x**2).sum(1) / 2, -((x - place) ** 2).sum(1) / 2)

    target = target_of(log_density, box_of(dim=len(place)))
    modes, *_ = search(target, np.empty((0, len(place))), Config(), np.random.default_rng(key))
    peaks = sorted((mode.peak for mode in modes), key=np.linalg.norm)
    np.testing.assert_allclose(peaks, [np.zeros(len(place)), place], atol=0.1)


@cases("key", range(3))
def test_a_very_low_plateau_far_out_does_not_outweigh_the_mode_of_a_fit(key):
    doses = np.array([0.1, 0.3, 1, 3, 10])
    responses = 50 * doses / (1 + doses)

    def log_density(x):  # As both parameters grow, the curve tends to a line, which fits badly.
        return -((responses - x[:, :1] * doses / (x[:, 1:] + doses)) ** 2).sum(1) / 2.5

    x = sample(log_density, 1000, key=key, dim=2, low=0, vectorized=True).samples
    assert x.mean(axis=0) == pytest.approx([50, 1], rel=0.03)


def test_hints_on_one_hill_give_one_mode(float64, rng):
    target = target_of(lambda x: -(x[:, 0] ** 2), box_of())
    found, *_ = search(target, np.linspace(-2, 2, 40)[:, None], Config(), rng)
    assert len(found) == 1


@cases("hints", [[0], [0, 0]])
def test_a_hint_at_the_origin_does_not_hide_another_mode(float64, rng, hints):
    def log_density(x):  # No slope leads from the spike to the other half of the mass.
        return np.log(stats.norm.pdf(x, 0, 1e-6) + stats.beta.pdf(x, 2, 2, loc=10, scale=10))

    target = target_of(log_density, box_of())
    modes, *_ = search(target, read_hints(hints, target.box), Config(), rng)
    assert sorted(mode.peak[0] for mode in modes) == pytest.approx([0, 15], abs=0.2)


def test_points_on_one_plateau_are_not_separate_maxima(float64):
    def drawn_circle(x):
        return np.log(abs(np.hypot(*(x.round() - 50).T) - 40) < 2)

    *_, count = searched(drawn_circle, dim=2, low=0, high=100)
    assert count < 30_000


@slow
@cases("key", range(4))
def test_a_speck_beside_a_drawn_line_is_found(key):
    def log_density(x):  # The speck is an area of 25 in 224.
        return np.log((abs(x[:, 0] - x[:, 1]) < 1) | (abs(x - [70, 20]).max(axis=1) < 2.5))

    x = sample(log_density, 4000, key=key, dim=2, low=0, high=100, vectorized=True).samples
    assert_count((x[:, 0] - x[:, 1] > 10).sum(), 4000, 25 / 224)


def test_bumps_on_either_side_of_a_thin_gap_do_not_prolong_the_search(float64):
    pixels = np.random.default_rng(0).uniform(0.7, 1, (100, 100))
    pixels[:, 48:52] = pixels[48:52] = 0
    *_, count = searched(lambda x: np.log(pixels[*x.astype(int).T]), dim=2, low=0, high=100)
    assert count < 12_000 + ers.BLIND_WAVE


def test_points_on_one_ridge_are_not_separate_maxima(float64):
    *_, count = searched(lambda x: -50 * (np.hypot(*x.T) - 5) ** 2, dim=2)
    assert count < 12_000


def rosenbrock(x):
    return -((1 - x[:, 0]) ** 2) - 100 * (x[:, 1] - x[:, 0] ** 2) ** 2


def test_a_climb_along_a_curved_ridge_stops_at_the_trail_of_an_earlier_one(float64):
    climber = Climber(target_of(rosenbrock, box_of(dim=2)), budget=inf)
    costs = []
    for first in (1, -20, -21):
        before = climber.target.n_evaluations
        climber.climb_and_add(np.array([first, first**2.0]), np.ones(2), is_first_wave=False)
        costs.append(climber.target.n_evaluations - before)
    assert len(climber.modes) == 1 and costs[2] < costs[1] / 3


def test_a_climb_that_has_stalled_on_a_ridge_goes_on_to_the_top(float64):
    scale = np.array([0.02, 0.07])
    stalled = Mode(np.array([-2, 4.0]), -9, scale, 0, [scale], 0)
    mode = climb_again(target_of(rosenbrock, box_of(dim=2)), stalled)
    assert mode.peak == pytest.approx([1, 1], abs=0.05)


@slow
def test_a_normal_in_twenty_dimensions_is_drawn():
    result = sample(lambda x: -x @ x / 2, 2000, key=0, dim=20)
    assert_uniform(special.chdtr(20, (result.samples**2).sum(axis=1)))


# ---- A user may choose the effort ----


@cases(
    "dim, n, effort, most",
    [
        (1, 20, {"config": Config(min_draws=20)}, 1000),
        (3, 100, {"config": Config(min_draws=100)}, 5000),
        (2, 4000, {"max_evaluations": 7000}, 7000),
        (3, 4000, {"max_evaluations": 12_000}, 12_000),
    ],
)
def test_a_chosen_effort_leaves_out_the_large_wave(dim, n, effort, most):
    result = sample(lambda x: -(x**2).sum(1) / 2, n, key=0, dim=dim, vectorized=True, **effort)
    assert len(result.samples) == n and result.n_evaluations <= most


def test_a_small_run_does_not_pay_for_scouts_beyond_the_ends_of_half_lines():
    options = {"key": 0, "dim": 3, "low": 0, "vectorized": True, "config": Config(min_draws=20)}
    assert sample(lambda x: (np.log(x) - x).sum(1), 20, **options).n_evaluations < 2500


# ---- Plateaus with no bounds given ----


def unit_cubes(*centres):
    return lambda x: np.log((abs(x[:, None] - np.array(centres)).max(axis=2) < 0.5).sum(axis=1))


@cases("key", range(6))
def test_a_small_cube_a_few_units_from_the_origin_is_found(float64, key):
    target = target_of(unit_cubes([3, -2, 3]), box_of(dim=3))
    seen = find_density(target, np.empty((0, 3)), 450, 0, np.random.default_rng(key))
    assert abs(seen.points - [3, -2, 3]).max() < 0.5


@cases("key", [0, *(pytest.param(key, marks=slow) for key in range(1, 4))])
@cases("other", [[6, -4], pytest.param([0, 3, -3], marks=slow)])
def test_a_second_cube_gets_half_of_the_draws(other, key):
    log_density = unit_cubes(np.zeros(len(other)), other)
    x = sample(log_density, 4000, key=key, dim=len(other), vectorized=True).samples
    assert_count((abs(x).max(axis=1) > 0.5).sum(), 4000, 0.5)


@cases("key", range(3))
def test_a_plateau_that_was_hard_to_find_still_gets_more_scouts(float64, key):
    target = target_of(unit_cubes([7, 7, 7], [7, 3, 11]), box_of(dim=3))
    findings = search(target, np.empty((0, 3)), Config(), np.random.default_rng(key))
    assert np.ptp(findings.seen.points[:, 1]) > 3


@cases("key", range(5))
def test_a_second_interval_on_a_line_gets_half_of_the_draws(key):
    x = sample(unit_cubes([0.5], [-70]), 1000, key=key, dim=1, vectorized=True).samples
    assert_count((x < -1).sum(), 1000, 0.5)


@cases("key", range(5))
def test_a_second_piece_is_found_though_neither_is_flat(key):
    def two_arches(x):
        return np.log((1 - x**2).clip(min=0) + (1 - (x - 25) ** 2).clip(min=0))

    x = sample(two_arches, 1000, key=key, vectorized=True).samples
    assert_count((x > 1).sum(), 1000, 0.5)


UNIT_MODE = Mode(np.array([5.0]), 0, np.ones(1), 0, [np.ones(1)], 0)


def test_a_plateau_is_seen_though_one_scout_stands_a_little_above_it():
    x, log_f = np.linspace(1, 4, 100)[:, None], np.append(np.zeros(99), 1e-9)
    assert count_on_plateau(Seen(x, log_f), [UNIT_MODE], box_of()) == 99
    assert count_on_plateau(Seen(x, np.linspace(0, 1, 100)), [UNIT_MODE], box_of()) == 0


@cases("centre", [0, 5])
def test_a_crowd_of_scouts_at_the_origin_or_at_a_peak_is_no_plateau(centre):
    x = centre + np.linspace(-0.01, 0.01, 100)[:, None]
    assert count_on_plateau(Seen(x, np.zeros(100)), [UNIT_MODE], box_of()) == 0


def test_a_search_whose_last_wave_finds_nothing_has_finished(float64, rng):
    target = target_of(unit_cubes([0, 0]), box_of(dim=2))
    findings = search(target, np.empty((0, 2)), Config(waves=2), rng)
    assert needs_more_scouts(findings.modes, findings.seen, target.box, wave=1)
    assert findings.finished


# ---- Floors ----


@slow
@cases("floor", [-1e10, -1e3, -1e300])
def test_a_small_cube_is_found_above_a_floor(floor):
    def log_density(x):
        return np.where(abs(x - [0.6, 0.3, 0.8]).max(axis=1) < 0.015, 0, floor)

    x = sample(log_density, 4000, key=0, dim=3, low=0, high=1, vectorized=True).samples
    assert_uniform(*((x - [0.585, 0.285, 0.785]) / 0.03).T)


@cases("floor", [-1e4, -1e100, -1e300])
def test_a_far_interval_is_found_above_a_floor(floor):
    result = sample(lambda x: 0.0 if 4000 < x < 7000 else floor, 4000, key=0)
    assert_uniform((result.samples - 4000) / 3000)


@cases("level", [0.0, -20.0, 1e9])
def test_a_density_that_is_really_flat_works(level):
    result = sample(lambda x: level + 0 * x, 8000, key=0, low=2, high=3, vectorized=True)
    assert_uniform(result.samples - 2)


@cases("constant", [-1e10, 1e10])
def test_a_huge_constant_is_not_a_floor(constant):
    result = sample(lambda x: constant - x**2 / 2, 8000, key=0, vectorized=True)
    assert_uniform(special.ndtr(result.samples))
    assert result.history[0].n_evaluations < 2000


def test_scouts_on_a_floor_start_no_search_of_their_own(float64, rng):
    target = target_of(lambda x: -1e10 + 0 * x[:, 0], box_of(0, 1))
    findings = search(target, np.empty((0, 1)), Config(), rng)
    assert findings.finished
    assert target.n_evaluations - len(findings.seen.points) < 1000


@slow
def test_a_floor_with_nothing_found_above_it_is_refused():
    options = {"key": 0, "low": 0, "high": 1, "vectorized": True}
    with pytest.raises(SamplingError, match=r"flat and far below zero.*hints"):
        sample(lambda x: np.where(abs(x - 0.3) < 1e-12, 0, -1e10), 100, **options)
    with pytest.raises(SamplingError, match="no positive density"):
        sample(lambda x: np.where(abs(x - 0.3) < 1e-12, 0, -1e300), 100, **options)


# ---- Rugged densities ----


@cases("key", [0, *(pytest.param(key, marks=slow) for key in range(1, 8))])
def test_the_highest_of_hundreds_of_maxima_is_found(key):
    times = np.random.default_rng(1).uniform(0, 400, 20)

    def log_density(frequency):  # of a sinusoid that was read at twenty times
        return -((np.cos(frequency[:, None] * times) - np.cos(2.9 * times)) ** 2).sum(1) / 0.02

    result = sample(log_density, 500, key=key, low=0, high=6, vectorized=True)
    assert abs(result.samples - 2.9).max() < 0.01


@cases("spread, broad", [(0, False), (6, True)])
def test_many_modes_of_unequal_heights_get_a_broad_wave(spread, broad):
    peaks = np.arange(20.0)[:, None]
    modes = [Mode(x, -spread * x[0] / 20, np.ones(1), 0, [np.ones(1)], 0) for x in peaks]
    seen = Seen(peaks, -peaks[:, 0])
    assert needs_more_scouts(modes, seen, box_of(0, 20), wave=0) == broad
    assert not needs_more_scouts(modes, seen, box_of(0, 20), wave=1)


@slow
@cases("key", range(4))
def test_a_search_for_period_amplitude_and_phase_is_right_or_refused(key):
    rng = np.random.default_rng(11)
    times = rng.uniform(0, 800, 25)
    data = 4 * np.cos(math.tau * times / 5.31) + rng.normal(0, 2, 25)

    def log_density(x):
        period, amplitude, phase = x.T[:, :, None]
        misfit = data - amplitude * np.sin(math.tau * times / period + phase)
        return -(misfit**2).sum(axis=1) / 8 - np.log(x[:, 0])

    options = {"low": [1, 0, 0], "high": [80, 10, math.tau], "vectorized": True}
    try:
        result = sample(log_density, 1000, key=key, **options)
    except SamplingError as error:
        assert "new maxima" in str(error)
    else:
        assert np.median(result.samples[:, 0]) == pytest.approx(5.31, abs=0.02)


@slow
@cases("key", range(3))
def test_both_halves_of_a_mode_that_wraps_around_are_found(key):
    def log_density(x):  # The first axis is an angle in degrees.
        off = (x[:, 0] - 0.5 + 180) % 360 - 180
        return -(off**2 + ((x[:, 1] - 640 - 3 * off) / 2) ** 2) / 2

    options = {"low": [0, -1000], "high": [360, 1000], "vectorized": True}
    result = sample(log_density, 2000, key=key, **options)
    assert_count((result.samples[:, 0] > 180).sum(), 2000, special.ndtr(-0.5))


@slow
def test_no_peak_of_a_lattice_is_lost():
    options = {"dim": 2, "low": 0, "high": 4, "vectorized": True}
    result = sample(lambda x: 30 * np.cos(math.tau * x).sum(1), 8000, key=0, **options)
    assert len(np.unique(result.samples.round(), axis=0)) == 25
    exact = 2 * math.log(4 * special.i0(30))
    assert_near(result.log_normalizer, exact, result.log_normalizer_error)


def test_every_peak_of_the_sine_product_is_found(float64):
    peaks, scales, _ = searched(lambda x: np.log(1 - np.cos(4 * np.pi * x)).sum(axis=1), 5, 0, 1)
    assert len(peaks) == 32
    assert scales.max() < 0.15  # None is taken for a pole. Each has σ = 0.11.


@slow
def test_endless_maxima_that_fall_away_end_the_search():
    grid = np.linspace(1e-9, 40, 400_001)
    _, cdf = targets.integrate(grid, np.log(np.sin(3 * grid) ** 2) - grid)
    result = sample(lambda x: jnp.log(jnp.sin(3 * x) ** 2) - x, 32_000, key=0, low=0)
    assert_uniform(cdf(result.samples))
    assert result.acceptance_rate > 0.5


@slow
def test_a_search_that_cannot_finish_says_how_to_search_harder():
    def log_density(x):
        return 3 * np.cos(5000 * x)

    options = {"low": 0, "high": 1, "vectorized": True, "config": Config(scouts=2)}
    with pytest.raises(SamplingError, match=r"still finding new maxima.*scouts") as caught:
        sample(log_density, 100, key=0, **options)
    with pytest.raises(SamplingError, match="still finding new maxima"):
        sample(log_density, 100, key=0, start=caught.value.result, **options)
