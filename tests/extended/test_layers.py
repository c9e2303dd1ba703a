"""The proposals, and the making of a layer: departures 4, 5, 7, 8 and 10."""

import math
from math import inf

import numpy as np
import pytest
from scipy import special, stats

from ers_extended import Config
from ers_extended.climbing import climb
from ers_extended.layers import (
    PATCH_MASS,
    Layer,
    Plan,
    Residual,
    best_cover,
    cover_with,
    fit_residual,
    refine_on_residual,
    share_to_lay,
)
from ers_extended.loop import mode_covariance
from ers_extended.proposals import mixture_from_covariances, wide_components
from ers_extended.stack import log_envelope
from extended.densities import box_of, normal, one_gaussian, target_of
from fit_tests import assert_uniform

cases = pytest.mark.parametrize
slow = pytest.mark.slow


pytestmark = pytest.mark.usefixtures("float64")


@cases(
    "low, high, law, sign",
    [
        (-inf, inf, stats.johnsonsu(-0.5 / 2, 1 / 2), 1),
        (0, inf, stats.lognorm(2, scale=math.exp(0.5)), 1),
        (-inf, 0, stats.lognorm(2, scale=math.exp(-0.5)), -1),
        (0, 1, stats.johnsonsb(-0.5 / 2, 1 / 2), 1),
    ],
)
def test_warped_components_have_their_textbook_laws(float64, rng, low, high, law, sign):
    g = one_gaussian([0.5], [[4]], low=low, high=high)
    x = g.draw(32_000, rng)
    np.testing.assert_allclose(g.log_prob(x), law.logpdf(sign * x[:, 0]), atol=1e-7)
    assert_uniform(law.cdf(sign * x[:, 0]))


def test_a_slanted_component_is_a_full_gaussian_in_warped_coordinates(float64, rng):
    root = np.array([[1, 0, 0], [0.9, 0.1, 0], [-0.5, 0.3, 0.2]])
    g = one_gaussian([1, 0, -1], root @ root.T, low=0)
    y = np.log(x := g.draw(32_000, rng))
    exact = stats.multivariate_normal([1, 0, -1], root @ root.T).logpdf(y) - y.sum(1)
    np.testing.assert_allclose(g.log_prob(x), exact, atol=1e-6)
    assert_uniform(*special.ndtr(np.linalg.solve(root, (y - [1, 0, -1]).T)))


def test_the_wide_components_have_their_textbook_laws(rng):
    g = wide_components(box_of(), np.zeros(1), np.ones(1))
    x = rng.permutation(g.draw(32_000, rng))
    law = stats.johnsonsu(0, 1 / np.array([2, 8, 40]))
    np.testing.assert_allclose(g.log_prob(x), np.log(law.pdf(x).mean(1)), atol=1e-6)
    assert_uniform(law.cdf(x).mean(1))


def test_the_hessian_gives_a_thin_ridge_its_covariance():
    covariance = np.array([[4, -1.999], [-1.999, 1]])
    target = target_of(stats.multivariate_normal([0, 0], covariance).logpdf, box_of(dim=2))
    mode = climb(target, np.ones(2), np.ones(2))
    np.testing.assert_allclose(mode_covariance(target, mode), covariance, rtol=1e-2)


def test_em_recovers_a_mixture_from_weighted_points(rng):
    x = rng.uniform(-8, 12, (40_000, 1))
    weights = stats.norm.pdf(x, [-4, 5], [0.5, 1.5]) @ [0.3, 0.7]
    g = fit_residual(Residual(x, np.log(weights), np.log(weights)), box_of(), 2, rng)
    assert np.mean(np.log(weights) - g.log_prob(x), where=weights > 0.02) == pytest.approx(
        0, abs=0.1
    )
    assert np.mean(g.draw(10_000, rng) < 0) == pytest.approx(0.3, abs=0.06)


@cases("n_weighted", [0, 7])
def test_a_residual_far_from_g_gets_a_new_fit_though_few_of_its_points_have_weights(
    rng, n_weighted
):
    x = rng.normal(500, 1, (200, 1))  # Only points that were drawn from the stack have a weight.
    log_weights = np.where(np.arange(200) < n_weighted, math.log(4000 / 7), -inf)
    residual = Residual(x, math.log(4000) + stats.norm.logpdf(x[:, 0], 500), log_weights)
    plan = Plan(0, residual, most_mass=inf, tolerance=100, restart=False)
    layer = best_cover(normal(0, 1), normal(0, 1), plan, box_of(), Config(grow=False), rng)
    assert layer.cost() == pytest.approx(4000, rel=0.2)


def test_the_mixture_of_the_search_is_tried_again_after_a_smaller_fit_has_replaced_it(rng):
    peaks = 10.0 * np.arange(12)[:, None]
    first = normal(0, 1)
    first.mixture = mixture_from_covariances(
        np.ones(12), first.warp.forward(peaks)[0], np.ones((12, 1, 1)) / first.warp.scale**2
    )
    x = first.draw(120, rng)  # These are too few for EM to be given 12 components.
    residual = Residual(x, math.log(4000) + first.log_prob(x), np.full(120, math.log(4000 / 120)))
    plan = Plan(0, residual, most_mass=inf, tolerance=100, restart=False)
    layer = best_cover(normal(55, 40), first, plan, box_of(), Config(grow=False), rng)
    assert layer.g.mixture.count_components() == 12
    assert layer.cost() < 4200


def test_a_fit_takes_the_warp_that_straightens_its_ridge(rng):
    x = np.exp(rng.normal(size=(4000, 2)) @ [[1, -1], [0, 0.01]])
    g = fit_residual(Residual(x, np.zeros(4000), np.zeros(4000)), box_of(0, inf, 2), 4, rng)
    assert g.warp.box.low.tolist() == [0, 0]


PAPERS_STEPS = Config(learning_rate=(0.1, 0.1), sharpness=(1, 1), steps=(8, 100, 1024))


@cases("config, unit, most", [(Config(), 1, 0.02), (Config(), 1e-6, 0.02), (PAPERS_STEPS, 1, 0.2)])
def test_refinement_lowers_the_highest_ratio_at_any_scale(rng, config, unit, most):
    x = rng.normal(0, 2 * unit, (2000, 1))
    log_f = stats.norm.logpdf(x[:, 0], 0, unit)
    g = refine_on_residual(normal(unit, 3 * unit), Residual(x, log_f, log_f), 16, config, rng)
    # It starts at 1.16. The least possible is 0, at g = f, but at β = 1 the loss prefers about
    # 0.11.
    assert 0 <= max(log_f - g.log_prob(x)) < most


def test_a_lone_high_point_gets_a_patch_and_the_layer_covers_every_point():
    x = np.linspace(-3, 3, 61)[:, None]
    log_residual = np.log(100 * stats.norm.pdf(x[:, 0]))
    log_residual[50] += 9
    residual, g = Residual(x, log_residual, log_residual), normal(0, 1)
    assert cover_with(g, residual, most_patches=0).cost() == pytest.approx(100 * math.exp(9))
    layer = cover_with(g, residual, most_patches=16)
    assert (layer.mass, layer.cost()) == pytest.approx((100, 100 + PATCH_MASS))
    assert (log_envelope({layer.merged(): layer.cost()}, x) >= log_residual).all()


@cases("height", [1e-12, 1, 1e6])
def test_a_patch_is_widened_or_narrowed_to_stand_just_above_its_point(height):
    x, log_height = np.array([[40.0]]), np.log([height])
    layer = cover_with(normal(0, 1), Residual(x, log_height, log_height), most_patches=1)
    at_the_point = PATCH_MASS * np.exp(layer.patches.log_prob(x))
    assert at_the_point == pytest.approx([1.5 * height], rel=1e-6, abs=0)


def test_a_patch_on_a_vanishing_residual_still_covers_it_and_can_be_drawn_from(rng):
    x, log_height = np.array([[1e4]]), np.array([-1e6])
    layer = cover_with(normal(0, 1), Residual(x, log_height, log_height), most_patches=1)
    assert log_height < layer.patches.log_prob(x) < -400
    assert layer.patches.draw(3, rng).shape == (3, 1)


@cases("mass", [100, 0])
def test_merging_a_layer_keeps_its_envelope(mass):
    layer = Layer(normal(0, 1), mass, normal(2, 0.5), probes=(normal(9, 3),), probe_mass=30)
    x = np.linspace(-9, 9, 7)[:, None]
    exact = stats.norm.pdf(x, [0, 2, 9], [1, 0.5, 3]) @ [mass, PATCH_MASS, 30]
    top = {layer.merged(): layer.cost(), normal(0, 50): 0}
    np.testing.assert_allclose(log_envelope(top, x), np.log(exact))


@cases(
    "cost, most, share",
    [
        (1050, 5000, 1),  # A good fit is laid whole...
        (1050, 210, 0.2),  # ...unless the stack is still small.
        (3000, 5000, 0.25),  # A poor one leaves a quarter of the residual for the next fit...
        (3000, 600, 0.1),  # ...and grows the stack at half the pace.
    ],
)
def test_how_much_of_a_cover_is_laid(cost, most, share):
    assert share_to_lay(cost, ideal_cost=1000, most_mass=most, tolerance=100) == pytest.approx(
        share
    )
