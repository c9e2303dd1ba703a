"""The probes, which lead the stack along a curved ridge: departure 9."""

import numpy as np
import pytest
from scipy import special, stats

from ers_extended import sample
from ers_extended.layers import Layer
from ers_extended.probes import PROBE_WIDTH, add_probes, measure_at, outermost_points
from ers_extended.stack import PointCache
from extended.densities import box_of, normal, one_gaussian, target_of
from fit_tests import assert_uniform

cases = pytest.mark.parametrize
pytestmark = pytest.mark.usefixtures("float64")


def cache_of(x, log_cover):
    """Points on a line, at each of which log f is 0."""
    zeros = np.zeros(len(x))
    return PointCache(np.reshape(x, (-1, 1)).astype(float), zeros, np.array(log_cover), zeros)


def test_the_probes_widen_the_shapes_of_g_and_of_a_patch():
    target = target_of(lambda x: -(x[:, 0] ** 2), box_of())
    layer = Layer(normal(0, 1), 100, patches=normal(2, 0.5))
    probes = add_probes(layer, 1, target, cache_of([4], [-1]), log_time=0).probes
    x = np.linspace(-9, 9, 7)[:, None]
    for probe, mean, deviation in zip(probes, [4, 2], [1, 0.5], strict=True):
        exact = stats.norm.logpdf(x[:, 0], mean, deviation * PROBE_WIDTH)
        np.testing.assert_allclose(probe.log_prob(x), exact)
    assert target.n_evaluations == 0  # This g is not thin, so nothing is measured.


def test_a_lone_point_far_out_does_not_hide_the_last_uncovered_one():
    # The first three points are uncovered. The fourth matters, and the last does not.
    cache = cache_of([-7, 0, 5, 80, 99], log_cover=[-1, -3, -2, 0.4, 20])
    assert outermost_points(cache, 0).points.ravel().tolist() == [5, -7, 80]


def test_a_probe_lies_along_the_ridge_even_if_g_lies_across_it(rng):
    root = np.array([[2, 0], [-1, 0.01]])
    law = stats.multivariate_normal([0, 0], root @ root.T)
    g = one_gaussian([0, 0], 1e-18 * np.array([[1, 0.9999], [0.9999, 1]]), scale=1e9)
    x = np.zeros((1, 2))
    probe = measure_at(target_of(law.logpdf, box_of(dim=2)), g, x, np.array([law.logpdf(x)]))
    assert_uniform(*special.ndtr(np.linalg.solve(root, probe.draw(4000, rng).T)))


@pytest.mark.slow
@cases("curve, width", [(lambda x: x**2, 0.005), (lambda x: (x + 2) ** 3 / 9, 0.01)])
@cases("key", range(3))
def test_the_envelope_reaches_the_ends_of_a_very_thin_ridge(rng, curve, width, key):
    def log_density(x):
        return -(x[:, 0] ** 2 + ((x[:, 1] - curve(x[:, 0])) / width) ** 2) / 2

    result = sample(log_density, 32_000, key=key, dim=2, vectorized=True)
    along, across = rng.normal(size=(2, 200_000))
    exact = np.column_stack([along, curve(along) + width * across])
    log_cover = result.log_bound + result.proposal.log_prob(exact) - log_density(exact)
    n_missing = -32_000 * np.expm1(log_cover.clip(max=0)).mean()
    assert n_missing < 20
