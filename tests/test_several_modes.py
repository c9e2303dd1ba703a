"""Both samplers on the modes that real problems have, and on flat densities."""

import io
import math
import re
import sys
from itertools import permutations
from math import inf

import numpy as np
import pytest
from scipy import special, stats

import ers
import ers_extended
from fit_tests import assert_count, assert_fits, assert_near
from studies.search import TWINS, Twins

cases = pytest.mark.parametrize
slow = pytest.mark.slow
keys = cases("key", [0, *(pytest.param(key, marks=slow) for key in (1, 2))])
N = 4000


@pytest.fixture(params=[ers, ers_extended], ids=lambda module: module.__name__)
def sample(request):
    def run(log_density, key=0, **options):
        return request.param.sample(log_density, N, key=key, vectorized=True, **options)

    return run


def assert_equal_shares(sample, twins, key):
    x = sample(twins.log_density, key, dim=twins.dim).samples
    assert_fits(stats.chisquare(twins.sizes(x)).pvalue)


def labellings(means, size):
    """The posterior of the means of a normal mixture. Every order of them is a mode."""
    data = np.random.default_rng(3).normal(np.repeat(means, size))
    modes = np.array(list(permutations(means)))

    def log_density(x):
        log_likelihoods = np.logaddexp.reduce(-((data - x[:, :, None]) ** 2) / 2, axis=1)
        return log_likelihoods.sum(axis=1) - (x**2).sum(axis=1) / 1000

    def which_mode(x):
        return np.linalg.norm(x[:, None] - modes, axis=2).argmin(axis=1)

    return Twins(log_density, len(means), len(modes), which_mode)


# ---- Modes that are alike ----


@keys
@cases("name", TWINS)
def test_a_mirror_image_and_each_of_four_doors_have_their_shares(sample, name, key):
    assert_equal_shares(sample, TWINS[name](key), key)


@keys
def test_each_labelling_of_three_means_has_its_share(sample, key):
    assert_equal_shares(sample, labellings([8, 19, 31], 40), key)


@slow
@cases("key", range(3))
def test_the_labellings_of_four_means_are_all_drawn_or_refused(sample, key):
    try:
        assert_equal_shares(sample, labellings([-5, 0, 4, 10], 12), key)
    except ers.SamplingError as error:
        assert "maxima" in str(error)


@keys
def test_a_narrow_mode_is_found_at_fifty_of_its_widths(sample, key):
    def log_density(x):
        narrow = stats.norm.logpdf(x, [-4, 3], 0.1).sum(axis=1)
        return np.logaddexp(stats.norm.logpdf(x).sum(axis=1), narrow)

    x = sample(log_density, key, dim=2).samples
    assert_count((np.linalg.norm(x - [-4, 3], axis=1) < 0.6).sum(), N, 0.5)


@keys
def test_a_narrow_line_is_found_on_a_half_line_whose_tail_underflows(sample, key):
    def log_density(x):
        return np.log(stats.expon.pdf(x, scale=200) + stats.norm.pdf(x, 2000, 2))

    x = sample(log_density, key, low=0).samples
    assert_count((abs(x - 2000) < 15).sum(), N, 0.5)


def test_the_width_of_a_spike_does_not_limit_how_far_the_search_sees(sample):
    means, scales = np.array([0, 0, 900]), np.array([1e-4, 20, 10])

    def log_density(x):
        return special.logsumexp(stats.norm.logpdf(x[:, None], means, scales), axis=1)

    assert_count((sample(log_density).samples > 500).sum(), N, 1 / 3)


def test_a_far_mode_that_a_hint_names_is_not_taken_for_a_false_tail(sample):
    def log_density(x):
        return np.logaddexp(-(x**2) / 2, -((x + 5e6) ** 2) / 2)

    assert_count((sample(log_density, hints=[-5e6]).samples < -100).sum(), N, 0.5)


# ---- Flat densities ----


@keys
@cases("inner, bounds", [(0, {}), (1.7, {"low": -2, "high": 2})], ids=["disc", "ring"])
def test_a_disc_with_no_bounds_and_a_ring_are_uniform(sample, inner, bounds, key):
    def log_density(x):
        radii = np.linalg.norm(x, axis=1)
        return np.where((inner <= radii) & (radii < 2), 0, -inf)

    result = sample(log_density, key, dim=2, **bounds)
    squares, angles = (result.samples**2).sum(axis=1), np.arctan2(*result.samples.T)
    counts, *_ = np.histogram2d(squares, angles, [4, 12], [(inner**2, 4), (-math.pi, math.pi)])
    assert_fits(stats.chisquare(counts.ravel()).pvalue)
    area = math.pi * (4 - inner**2)
    assert_near(result.log_normalizer, math.log(area), result.log_normalizer_error)


def test_a_histogram_is_drawn(sample):
    counts, edges = np.histogram(np.random.default_rng(1).gamma(4, size=3000), 80)
    law = stats.rv_histogram((counts, edges), density=False)
    x = sample(law.logpdf, low=edges[0], high=edges[-1]).samples
    assert_fits(stats.kstest(x, law.cdf).pvalue)


# ---- A long search ----


def test_a_period_search_is_refused_by_the_small_sampler():
    times = np.random.default_rng(4).uniform(0, 2000, 20)

    def log_density(frequency):
        return -((np.cos(frequency[:, None] * times) - np.cos(1.3 * times)) ** 2).sum(1) / 0.02

    with pytest.raises(ers.SamplingError, match="so many maxima"):
        ers.sample(log_density, 10, key=0, low=0, high=6, vectorized=True)


@cases("progress", [True, False])
def test_the_search_shows_its_evaluations_if_a_bar_is_shown(sample, monkeypatch, progress):
    monkeypatch.setattr(sys, "stderr", stream := io.StringIO())
    sample(lambda x: -(x**2), progress=progress)
    counts = re.findall(r"(\d+) evaluations \[", stream.getvalue())
    assert (max(map(int, counts), default=0) > ers.LARGE_WAVE[1]) == progress
