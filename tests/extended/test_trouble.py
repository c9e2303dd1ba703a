"""A run that cannot be trusted says so, and a wrong argument is named."""

import math
import pickle
import re
from math import inf

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import ers
from ers_extended import Config, SamplingError, sample
from ers_extended.checks import check_proper, has_uncovered_pole
from ers_extended.proposals import mixture_from_covariances, wide_components
from ers_extended.stack import empty_run, lay
from extended.densities import box_of, standard, target_of
from fit_tests import assert_fits, assert_near, assert_uniform
from studies import targets

cases = pytest.mark.parametrize
slow = pytest.mark.slow


@cases(
    "log_density, options, message",
    [
        (lambda x: x**2, {}, "minus sign"),
        (jnp.exp, {}, "minus sign"),
        (lambda x: jnp.exp(-abs(x)), {}, "a pdf"),
        (lambda x: 0.0, {"low": 0}, "improper"),
        (lambda x: -jnp.log(x), {"low": 2}, "1/x tail"),
        (lambda x: -jnp.log(x), {"low": 0, "high": 1}, "pole"),
        (lambda x: standard(x[1]), {"dim": 2}, "unused axis"),
        (lambda x: standard(x[0] + x[1]), {"dim": 2}, "improper"),
        (lambda x: -jnp.log(abs(x - 1)) - abs(x), {}, "improper"),
        (lambda x: -2 * jnp.log(abs(x)) - abs(x), {}, "improper"),
        (lambda x: -jnp.log((x - 1) @ (x - 1)) - x @ x, {"dim": 2}, "improper"),
        (lambda x: math.nan, {}, "no positive density"),
        (lambda x: jnp.where(x < -1.5, inf, standard(x)), {}, r"\+inf at"),
        (standard, {"max_evaluations": 20}, "max_evaluations"),
        (lambda x: standard(x / 1e60), {"low": 1e60, "high": 2e60}, "improper"),
    ],
)
def test_a_run_that_cannot_succeed_raises(log_density, options, message):
    with pytest.raises(SamplingError, match=message):
        sample(log_density, 5000, key=0, **options)


@cases(
    "log_density, options, message",
    [
        (standard, {"max_evaluations": 1500}, "not settled"),
        (lambda x: -0.95 * jnp.log(x - 3), {"low": 3, "high": 4}, "nearer a bound"),
        (lambda x: -0.85 * jnp.log(abs(x - 3)) - abs(x - 3), {}, "nearer the pole"),
        (lambda x: np.float32(standard(x) - 3e6), {}, "coarse in float32"),
        (lambda x: standard(x.astype("float32") - 2e6), {}, "coarse in float32"),
        pytest.param(lambda x: standard(x) + 1e15, {}, "coarse in float64", marks=slow),
        (lambda x: 1e17 + 0 * x, {"low": 0, "high": 1}, "coarse in float64"),
    ],
)
def test_evidence_against_the_draws_is_an_error_that_holds_them(log_density, options, message):
    with pytest.raises(SamplingError, match=message) as caught:
        sample(log_density, 100, key=0, **options)
    assert len(caught.value.result.samples) == 100


def likelihood_of(n_data):
    """The log of a product of normal pdfs. Each datum lowers its top by about 1.4."""
    data = stats.norm.ppf((np.arange(n_data) + 0.5) / n_data)
    return lambda mean: np.log(stats.norm.pdf(data - mean[:, None]).prod(axis=1))


@cases("n_data", [490, 520, 525])
def test_a_product_whose_top_is_near_underflow_is_refused(n_data):
    with pytest.raises(SamplingError, match=r"underflow.*Add the logs"):
        sample(likelihood_of(n_data), 100, key=0, vectorized=True)


def test_neither_zeros_nor_a_top_near_underflow_is_refused_alone():
    options = {"key": 0, "vectorized": True}
    assert_near(sample(likelihood_of(400), 4000, **options).samples.mean(), 0, (400 * 4000) ** -0.5)
    x = sample(lambda x: np.log(x) - 700, 4000, low=1, high=2, **options).samples
    assert_fits(stats.kstest((x**2 - 1) / 3, "uniform").pvalue)


@slow
def test_a_run_that_is_getting_nowhere_stops_early_with_its_draws():
    def log_density(x):  # a pole all along a sphere
        radius = np.linalg.norm(x, axis=1)
        return np.where(radius < 1, -0.7 * np.log(1 - radius), -inf)

    with pytest.raises(SamplingError, match="along a") as caught:
        sample(log_density, 10**5, key=0, dim=3, vectorized=True)
    result = caught.value.result
    assert result.n_evaluations < 10**6  # of 21 million
    assert len(result.samples) == result.history[-1].n_accepted > 0
    np.testing.assert_allclose(result.log_densities, log_density(result.samples))


def pole_on_a_face(x):  # Dirichlet(4, 6, 0.5)
    return np.log(x) @ [3, 5] - 0.5 * np.log(1 - x.sum(axis=1))


IN_A_SQUARE = {"dim": 2, "low": 0, "high": 1, "vectorized": True}


@slow
@cases("key", range(3))
def test_a_long_run_on_a_pole_along_a_slanted_face_is_refused(key):
    with pytest.raises(SamplingError, match=r"along a face.*many narrow peaks.*hints"):
        sample(pole_on_a_face, 50_000, key=key, **IN_A_SQUARE)


def test_a_pole_along_a_face_is_seen_though_the_first_layer_sits_on_one_point_of_it(float64, rng):
    target = target_of(pole_on_a_face, box_of(0, 1, 2))
    on_the_face = wide_components(box_of(dim=2), np.array([0.4, 0.6]), np.ones(2))
    on_the_face.mixture = mixture_from_covariances(
        np.ones(1), np.zeros((1, 2)), 1e-10 * np.eye(2)[None]
    )
    everywhere = wide_components(target.box, np.array([0.4, 0.5]), np.ones(2))
    first_layer = {on_the_face: 300, everywhere: 1}
    run = empty_run(np.array([[0.3, 0.5]]), target(np.array([[0.3, 0.5]])))
    run = lay(run, {on_the_face: 300, everywhere: 200_000}, target, rng)
    assert has_uncovered_pole(run, target.box, first_layer)


@slow
@cases("key", range(4))
def test_a_short_run_on_a_pole_along_a_slanted_face_is_right_or_refused(key):
    try:
        result = sample(pole_on_a_face, 5000, key=key, **IN_A_SQUARE)
    except SamplingError as error:
        assert "along a" in str(error)
    else:
        x, y = result.samples.T
        assert_uniform(stats.beta.cdf(1 - x - y, 0.5, 10), stats.beta.cdf(x / (x + y), 4, 6))


@slow
@cases("key", range(1, 9))
def test_a_pole_at_a_bound_that_is_too_heavy_is_refused_on_any_key(key):
    options = {"key": key, "low": 3, "high": 4, "vectorized": True}
    with pytest.raises(SamplingError, match="nearer a bound"):
        sample(lambda x: -0.95 * np.log(x - 3), 5000, **options)
    with pytest.raises(SamplingError, match="improper"):
        sample(lambda x: -np.log(x), 5000, **options | {"low": 0})


@cases("key", range(3))
@cases("a, b", [(0.1, 0.1), (2, 0.12)])
def test_mass_within_a_float_of_an_upper_bound_is_refused(a, b, key):
    def log_beta(x):
        return (a - 1) * np.log(x) + (b - 1) * np.log1p(-x)

    with pytest.raises(SamplingError, match=r"nearer a bound.*log\|x - bound\|"):
        sample(log_beta, 5000, key=key, low=0, high=1, vectorized=True)


def numbers_in(text):
    """The arrays that a message prints."""
    return [np.array(each.split(), float) for each in re.findall(r"\[(.*?)\]", text)]


@cases(
    "log_density, options, near",
    [
        (lambda x: 0.0, {"low": 0}, lambda x: x > 1e90),
        (lambda x: -jnp.log(x), {"low": 0, "high": 1}, lambda x: x < 1e-50),
        (lambda x: -jnp.log(abs(x - 7)) - abs(x - 7), {}, lambda x: abs(x - 7) < 1e-9),
    ],
)
def test_an_improper_density_is_told_where_its_mass_lies(log_density, options, near):
    with pytest.raises(SamplingError, match="improper") as caught:
        sample(log_density, 4000, key=0, **options)
    (place,) = numbers_in(str(caught.value))  # No bounds are suggested, as none would be a cure.
    assert near(place[0])


def degrees_of_freedom(nu):
    data = np.random.default_rng(2).standard_t(5, 80)
    return jax.scipy.stats.t.logpdf(data, nu[0]).sum() - 2 * jnp.log1p(nu[0])


def log_precision(x):  # of a beta-binomial with mean 1/4
    rng = np.random.default_rng(2)
    successes, size = rng.binomial(40, rng.beta(3, 9, 30)), np.exp(x[0])
    a, b = size / 4, 3 * size / 4
    log_likelihoods = special.betaln(a + successes, b + 40 - successes) - special.betaln(a, b)
    return log_likelihoods.sum() + x[0] - 2 * np.log1p(size)


@cases(
    "log_density, low, grid",
    [
        (degrees_of_freedom, 0, np.geomspace(0.1, 1e5, 2000)),
        pytest.param(log_precision, -inf, np.linspace(-5, 15, 2000), marks=slow),
    ],
)
def test_the_bounds_that_are_suggested_for_cancellation_cure_it(log_density, low, grid):
    with pytest.raises(SamplingError, match=r"cancel.*bounds.*improper") as caught:
        sample(log_density, 4000, key=0, low=[low])
    _, _, low, high = numbers_in(str(caught.value))
    result = sample(log_density, 4000, key=0, low=low, high=high)
    with ers.float64():
        _, cdf = targets.integrate(grid, np.array([log_density([x]) for x in grid]))
    assert_uniform(cdf(result.samples[:, 0]))


def test_infinity_is_judged_by_the_mass_beside_it(float64, rng):
    target = target_of(lambda x: -x[:, 0], box_of(0))
    wide = wide_components(target.box, np.ones(1), np.ones(1))
    run = empty_run(np.ones((1, 1)), -np.ones(1))
    run = lay(run, {wide: 1000}, target, rng)
    target.infinite_points.extend([[1e-17], [800.0]])
    check_proper(target, run, wide.warp)
    target.infinite_points.append([2.0])
    with pytest.raises(SamplingError, match=r"\+inf at \[2"):
        check_proper(target, run, wide.warp)


@cases("sampler", [sample, ers.sample])
@cases(
    "log_density, message",
    [
        (lambda x: x[0] ** 2, "integral|improper"),
        (lambda x: jnp.log(-1 - x[0] ** 2), "no positive"),
    ],
)
def test_an_error_before_any_draw_has_no_result(sampler, log_density, message):
    with pytest.raises(SamplingError, match=message) as caught:
        sampler(log_density, 100, key=0, low=[-inf], high=[inf])
    assert caught.value.result is None


def test_the_budget_error_carries_the_draws_and_can_be_resumed():
    with pytest.raises(SamplingError, match="max_evaluations = 9,000") as caught:
        sample(standard, 50_000, key=0, max_evaluations=9000)
    partial = pickle.loads(pickle.dumps(caught.value)).result
    assert 8900 < partial.n_evaluations <= 9000
    assert len(partial.samples) > 6000
    rest = sample(standard, 5000, key=1, start=partial)
    assert_uniform(special.ndtr(np.r_[partial.samples, rest.samples]))


@cases(
    "arguments, error, name",
    [
        ({"log_density": 3}, TypeError, "log_density"),
        ({"log_density": stats.norm(1, 2)}, TypeError, r"pass its \.logpdf"),
        ({"log_density": lambda x: -x, "dim": 2}, ValueError, "log_density"),
        ({"log_density": lambda x: None}, ValueError, "log_density"),
        ({"log_density": lambda x: x > 0}, ValueError, "log_density"),
        ({"vectorized": True}, ValueError, "vectorized"),
        *[({"n": n}, ValueError, "n must") for n in (-1, 2.5, math.nan, inf, 10**30, [3])],
        *[({"n": n}, TypeError, "n must") for n in ("3", None, True)],
        *[({"dim": dim}, ValueError, "dim") for dim in (0, 1.5, 10**9)],
        *[({"key": key}, TypeError, "key") for key in ("a", 0.5, [1, 0.5], jnp.zeros(2))],
        ({"low": 1, "high": 1}, ValueError, "low"),
        ({"low": math.nan}, ValueError, "low"),
        ({"high": None}, TypeError, "high"),
        ({"low": [0, 0], "dim": 3}, ValueError, "low"),
        ({"hints": [-1], "low": 0}, ValueError, "hints"),
        ({"hints": [inf]}, ValueError, "hints"),
        ({"hints": [[1, 2, 3]], "dim": 2}, ValueError, "hints"),
        ({"max_evaluations": 0}, ValueError, "max_evaluations"),
        ({"start": 1}, TypeError, "start"),
        ({"config": {}}, TypeError, "config"),
        *[
            ({"config": Config(**{name: value})}, ValueError, name)
            for name, value in [
                ("scouts", 0),
                ("scouts", 2.5),
                ("wide_weight", 2),
                ("learning_rate", 0.1),
                ("batch_size", -5),
                ("probes", math.nan),
                ("steps", (8, 0, 1024)),
                ("sharpness", (0, 1)),
                ("grow", "no"),
                ("batch_size", inf),
                ("min_draws", inf),
                ("probes", inf),
                ("sharpness", (1, inf)),
                ("learning_rate", (inf, 1)),
            ]
        ],
    ],
)
def test_a_wrong_argument_is_named(arguments, error, name):
    with pytest.raises(error, match=name):
        sample(**{"log_density": standard, "n": 10, **arguments})
