"""The user's function means what it says, and a run leaves their program as it found it."""

import gc
import math
import os
import re
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from math import inf

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from ers import is_nan_in_numpy
from ers_extended import SamplingError, sample
from ers_extended.calling import CALL_SIZES, CallStyle, UserFunction
from extended.densities import box_of
from fit_tests import assert_near, assert_uniform

cases = pytest.mark.parametrize
slow = pytest.mark.slow


def assert_mean(result, mean, deviation):
    assert_near(result.samples.mean(), mean, deviation / math.sqrt(len(result.samples)))


# ---- Tracing does not change the meaning ----


def safe_log(x, otherwise=-700.0):
    try:
        return math.log(x)
    except Exception:
        return otherwise


@cases("otherwise", [-700.0, -inf, 0.0])
def test_a_broad_except_does_not_hide_the_function(otherwise):
    result = sample(lambda x: 4 * safe_log(x, otherwise) - x, 8000, key=0, low=0)
    assert_uniform(stats.gamma(5).cdf(result.samples))
    assert "disagreed" in result.calls


def test_a_broad_except_does_not_hide_a_small_support():
    result = sample(lambda x: safe_log(1 - (x - 6) ** 2, -inf), 8000, key=0)
    assert_uniform(stats.beta(2, 2, 5, 2).cdf(result.samples))


def test_an_index_out_of_range_is_an_error():
    with pytest.raises(IndexError):
        sample(lambda x: -(x[0] ** 2 + x[1] ** 2 + x[2] ** 2), 100, key=0, dim=2)


@cases(
    "log_density, vectorized",
    [
        (lambda x: -((x - np.random.normal()) ** 2) / 2, False),
        (lambda x: 1e9 - (x - np.random.normal()) ** 2 / 2, False),
        (lambda x: -1e7 * (1.42 + math.pow(x, 2) / 2) + np.random.normal(), False),
        (lambda x: -math.fabs(x) + np.random.normal(0, 0.1), False),
        (lambda x: -((x - np.random.normal(size=len(x))) ** 2), True),
        (lambda x: -(x**2) + (x**2).min(), True),
    ],
)
def test_a_function_that_is_not_fixed_is_refused(log_density, vectorized):
    with pytest.raises(ValueError, match="fixed function of x"):
        sample(log_density, 100, key=0, vectorized=vectorized)


def test_differences_of_rounding_are_fine():
    y = np.random.default_rng(0).normal(size=50)
    shuffle = np.random.default_rng(1).permutation
    result = sample(lambda x: -math.fsum([sum(shuffle(y - x) ** 2)]) / 2, 4000, key=0)
    assert_mean(result, y.mean(), 50**-0.5)


def test_a_function_for_jax_arrays_works_and_its_typo_is_shown():
    result = sample(lambda x: -(x.at[0].add(1.0) ** 2).sum() / 2, 4000, key=0, dim=1)
    assert_mean(result, -1, 1)
    assert result.calls == "compiled"
    with pytest.raises(AttributeError, match="summ"):
        sample(lambda x: -(x.at[0].add(1.0) ** 2).summ(), 100, key=0, dim=2)


def test_the_result_says_why_a_function_is_called_point_by_point():
    result = sample(lambda x: -x if x > 0 else x, 10, key=0)
    assert re.search("point by point.*TracerBoolConversionError", repr(result))


@cases("style", ["traced", "pointwise", "vectorized"])
def test_every_evaluation_is_counted_and_within_the_bounds(style):
    seen = []

    def log_density(x):
        if style == "traced":
            jax.debug.callback(lambda x: seen.append(float(x)), x)
        else:
            seen.extend(np.ravel(np.asarray(x)))
        return -x

    result = sample(log_density, 10, key=0, low=1, high=3, vectorized=style == "vectorized")
    assert result.n_evaluations == len(seen)
    assert min(seen) >= 1 and max(seen) <= 3


# ---- Our float64 does not break the user's JAX ----


def with_data(style, y):
    def squares(x):
        return -jnp.sum((y - x) ** 2) / 2

    def scanned(total, _):
        return (total[0], total[1] + squares(total[0])), None

    jitted = jax.jit(squares)
    return {
        "plain": squares,
        "jitted": jitted,
        "scan": lambda x: jax.lax.scan(scanned, (x * jnp.ones(()), jnp.zeros(())), None, 1)[0][1],
        "float of jitted": lambda x: float(jitted(x)),
    }[style]


@cases(
    "style",
    ["jitted", *(pytest.param(s, marks=slow) for s in ("plain", "scan", "float of jitted"))],
)
@cases("used_first", [False, True])
def test_the_users_jax_works_before_and_after(style, used_first):
    y = np.random.default_rng(0).normal(size=50)
    f = with_data(style, y)
    theirs = f if style == "float of jitted" else jax.jit(f)
    if used_first:
        theirs(0.0)
    result = sample(f, 4000, key=0)
    exact = -((y - result.samples[:, None]) ** 2).sum(1) / 2
    np.testing.assert_allclose(result.log_densities, exact, rtol=1e-12)
    assert jnp.mean(y).dtype == np.float32
    assert jnp.mean(y) == pytest.approx(y.mean(), rel=1e-4)
    assert theirs(1.0) == pytest.approx(-((y - 1) ** 2).sum() / 2, rel=1e-4)
    if theirs is not f:
        assert jax.grad(f)(0.0) == pytest.approx(y.sum(), rel=1e-4)


@slow
def test_a_run_that_fails_leaves_the_users_jax_working():
    y = np.random.default_rng(0).normal(size=50)
    with pytest.raises(SamplingError) as caught:
        sample(with_data("plain", y), 10**5, key=0, max_evaluations=2000)
    assert jnp.mean(y) == pytest.approx(y.mean(), rel=1e-4)
    assert 1900 < caught.value.result.n_evaluations <= 2000


@slow
def test_the_users_jax_is_restored_though_another_thread_gets_in_the_way(monkeypatch):
    clear = jax.clear_caches
    clashes = [RuntimeError("dictionary changed size during iteration")] * 2

    def clear_after_clashes():
        if clashes:
            raise clashes.pop()
        clear()

    monkeypatch.setattr(jax, "clear_caches", clear_after_clashes)
    y = np.random.default_rng(0).normal(size=50)
    f = with_data("jitted", y)
    assert_mean(sample(f, 4000, key=0), y.mean(), 50**-0.5)
    assert not clashes
    assert f(1.0) == pytest.approx(-((y - 1) ** 2).sum() / 2, rel=1e-4)


def stale(shape):
    """A function whose data have moved by 5 since JAX compiled it, and their new mean."""
    y = np.array(np.random.default_rng(0).normal(size=shape))

    def log_density(x):
        return -jnp.sum((jnp.asarray(y) - x) ** 2) / 2

    compiled = jax.jit(log_density)
    compiled(0.0)
    y += 5
    return log_density, compiled, y.mean()


@cases("shape", [(50,), pytest.param((), marks=slow)])
def test_data_that_changed_since_jax_copied_them_are_read_afresh(shape):
    log_density, _alive, mean = stale(shape)
    assert_mean(sample(log_density, 4000, key=0), mean, math.prod(shape) ** -0.5)


@slow
def test_data_that_changed_are_read_afresh_after_gc_freeze():
    log_density, _alive, mean = stale((50,))
    gc.freeze()
    try:
        assert_mean(sample(log_density, 4000, key=0), mean, 50**-0.5)
    finally:
        gc.unfreeze()


@slow
def test_our_own_failed_trace_leaves_no_stale_copy():
    y = np.zeros(4)

    def log_density(x):
        return float(-jnp.sum((jnp.asarray(y) - x) ** 2) / 2)

    assert "could not trace" in sample(log_density, 10, key=0).calls
    y += 5
    assert_mean(sample(log_density, 1000, key=0), 5, 0.5)
    assert jnp.asarray(y).dtype == np.float32


@slow
def test_data_that_changed_are_read_afresh_when_jax_hides_its_copies():
    program = (
        "import extended.test_user_function as tests;"
        "tests.test_data_that_changed_since_jax_copied_them_are_read_afresh((50,))"
    )
    environment = {
        "JAX_USE_SIMPLIFIED_JAXPR_CONSTANTS": "1",
        "PYTHONPATH": os.pathsep.join(sys.path),
    }
    subprocess.run([sys.executable, "-c", program], env=os.environ | environment, check=True)


def test_a_run_on_plain_data_does_not_clear_the_caches(monkeypatch):
    f = with_data("plain", np.arange(5.0))
    sample(f, 10, key=0)
    monkeypatch.setattr(jax, "clear_caches", None)
    assert_mean(sample(f, 4000, key=0), 2, 5**-0.5)


def test_a_function_that_works_only_in_float32_is_run_so():
    y = jnp.array([0.5, 1.5, 4.0])

    def log_density(x):
        _, terms = jax.lax.scan(lambda last, now: (now, now - last - x), jnp.zeros(()), y)
        return -(terms**2).sum() / 2

    result = sample(log_density, 8000, key=0)
    assert_mean(result, 4 / 3, 3**-0.5)
    assert re.match("compiled.*float32", result.calls)


def test_a_device_without_float64_is_refused(monkeypatch):
    monkeypatch.setattr(jax, "device_put", np.float32)
    with pytest.raises(RuntimeError, match=r"no float64.*JAX_PLATFORMS=cpu"):
        sample(lambda x: -(x**2), 10)


def test_a_failure_of_the_backend_is_not_blamed_on_float64(monkeypatch):
    def fail(value):
        raise RuntimeError("Unable to initialize backend 'cuda'")

    monkeypatch.setattr(jax, "device_put", fail)
    with pytest.raises(RuntimeError, match=r"^Unable to initialize backend"):
        sample(lambda x: -(x**2), 10)


@cases(
    "flag, value",
    [
        ("debug_nans", True),
        ("debug_infs", True),
        ("numpy_rank_promotion", "raise"),
        ("numpy_dtype_promotion", "strict"),
    ],
)
def test_a_strict_setting_of_jax_does_not_stop_a_run_and_survives_it(flag, value):
    with getattr(jax, flag)(value):
        assert_mean(sample(lambda x: 2 * jnp.log(x) - x, 4000, key=0), 3, 3**0.5)
        assert getattr(jax.config, f"jax_{flag}") == value


@cases("transform, mean", [(jax.jit, 1.0), (jax.vmap, np.ones(2)), (jax.grad, 1.0)])
@cases("log_density", [lambda x, mean: -((x - mean) ** 2), stats.norm.logpdf])
def test_a_call_under_a_transformation_is_told_so(transform, mean, log_density):
    with pytest.raises(RuntimeError, match=r"inside jax\.jit.*pure_callback"):
        transform(lambda mean: sample(lambda x: log_density(x, mean), 10).samples[0])(mean)


def test_a_map_over_keys_is_told_so():
    keys = jax.random.split(jax.random.key(0))
    with pytest.raises(RuntimeError, match=r"jax\.vmap"):
        jax.vmap(lambda key: sample(lambda x: -(x**2), 10, key=key).samples)(keys)


def test_a_run_that_meets_no_traced_value_works_under_grad():
    def scaled_mean(factor):
        return factor * sample(lambda x: -x, 4000, key=0, low=0).samples.mean()

    assert_near(float(jax.grad(scaled_mean)(2.0)), 1, 4000**-0.5)


@cases("noise", [1e-14, 1e-9])
def test_rounding_noise_that_depends_on_the_batch_is_not_called_random(noise):
    def log_density(x):  # As in a series whose terms cancel, the error is absolute in f.
        return np.log(np.exp(-x) + noise * (len(x) > 1))

    options = {"key": 0, "vectorized": True}
    result = sample(log_density, 4000, low=0, high=60, **options)
    assert_mean(sample(log_density, 4000, start=result, **options), 1, 1)


def test_a_compiled_version_that_is_wrong_only_far_below_the_peak_is_dropped():
    def log_density(x):
        return jnp.maximum(-(x**2) / 2, -31 if isinstance(x, jax.core.Tracer) else -30)

    result = sample(log_density, 10, key=0, low=-50, high=50)
    assert "disagreed" in result.calls


def test_an_old_jax_is_told_which_version_is_needed(monkeypatch):
    monkeypatch.setattr(jax, "__version_info__", (0, 6, 2))
    with pytest.raises(RuntimeError, match=r"JAX 0\.7\.2 or later"):
        sample(lambda x: -(x**2), 10)


# ---- Values that we do not own ----


def test_a_function_may_reuse_its_buffer():
    buffer = np.empty(10**6)

    def log_density(x):
        return np.multiply(x, -x / 2, out=buffer[: len(x)])

    result = sample(log_density, 100_000, key=0, vectorized=True)
    np.testing.assert_allclose(result.log_densities, -(result.samples**2) / 2)
    assert_uniform(special.ndtr(result.samples))


@cases("vectorized", [False, True])
def test_a_function_may_write_to_its_argument(vectorized):
    def log_density(x):
        x[...] = np.asarray(x) - 3
        return -(x[..., 0] ** 2) / 2

    assert_mean(sample(log_density, 4000, key=0, dim=1, vectorized=vectorized), 3, 1)


@cases("vectorized", [False, True])
def test_masked_is_zero_density(vectorized):
    result = sample(lambda x: np.ma.log(x) - x, 8000, key=0, low=-1, vectorized=vectorized)
    assert_uniform(stats.gamma(2).cdf(result.samples))


# ---- Errors at points that only we visit ----


def test_a_domain_error_is_zero_density():
    result = sample(lambda x: math.log(x * math.exp(-x)), 8000, key=0, low=0)
    assert_uniform(stats.gamma(2).cdf(result.samples))


@cases(
    "message, is_nan",
    [
        ("expected a positive input, got 0.0", True),
        ("expected a nonnegative input, got -1.0", True),
        ("expected a number in range from -1 up to 1, got 2.0", True),
        ("expected argument value > -1, got -2.0", True),
        ("expected a 2-D array", False),
    ],
)
def test_domain_errors_in_the_words_of_python_3_14(message, is_nan):
    assert is_nan_in_numpy(ValueError(message)) == is_nan


@cases("error", [KeyError("mine"), ValueError("mine"), TypeError("mine")])
def test_other_exceptions_pass_through_with_the_point_and_the_cure(error):
    def log_density(x):
        if x > 2:
            raise error
        return -(x**2)

    with pytest.raises(type(error)) as caught:
        sample(log_density, 100, key=0)
    assert caught.value is error
    assert float(re.search(r"x = (\S+)\. ", error.__notes__[0])[1]) > 2
    assert "return -inf" in error.__notes__[0]


def test_an_error_at_every_point_gets_no_advice_about_the_support():
    with pytest.raises(TypeError) as caught:
        sample(lambda x: math.fsum([x, "a column's name"]), 100, key=0)
    assert "x = " in caught.value.__notes__[0] and "-inf" not in caught.value.__notes__[0]


@cases("vectorized", [False, True])
def test_an_interrupt_in_a_slow_function_names_the_point_and_the_cure(vectorized):
    def series(x):
        if np.max(x) > 1e9:  # Here it would hang, until the user pressed Ctrl-C.
            raise KeyboardInterrupt
        return -x

    with pytest.raises(KeyboardInterrupt) as caught:
        sample(series, 100, key=0, low=0, vectorized=vectorized)
    (note,) = caught.value.__notes__
    assert float(re.search(r"x = (.*?)[.,] ", note)[1]) > 1e9
    assert "high" in note


# ---- Much data ----


def test_a_compiled_function_of_much_data_needs_little_memory(float64):
    rows = np.random.default_rng(0).normal(size=(300_000, 2))
    style, box = CallStyle.UNDECIDED, box_of(dim=2)
    target = UserFunction(lambda x: jnp.sort(rows @ x[0])[7], style, (2,), box, 10, 10)
    target(np.ones((1, 2)))
    largest = np.ones((max(CALL_SIZES), 2))
    assert target.compiled_f.lower(largest).compile().memory_analysis().temp_size_in_bytes < 2**29


def test_a_vectorized_function_gets_small_batches_whatever_it_returns():
    sizes = []

    def log_density(x):
        sizes.append(len(x))
        return np.asarray(jax.device_put(-(x**2) / 2))

    assert_mean(sample(log_density, 8000, key=0, vectorized=True), 0, 1)
    assert max(sizes) == 64


# ---- Nothing is lost or swapped ----


@cases("error", [KeyboardInterrupt, MemoryError, jax.errors.JaxRuntimeError])
def test_an_interrupt_or_a_lack_of_memory_carries_the_draws_so_far(error):
    count = [0]

    def log_density(x):
        count[0] += len(x)
        if count[0] > 40_000:
            raise error("RESOURCE_EXHAUSTED")
        return -(x**2) / 2

    with pytest.raises(error) as caught:
        sample(log_density, 10**6, key=0, vectorized=True)
    assert len(caught.value.result.samples) > 10_000
    assert_uniform(special.ndtr(caught.value.result.samples))
    with pytest.raises(error) as caught:
        sample(log_density, 10, key=0, vectorized=True)
    assert caught.value.result is None


@slow
def test_threads_keep_their_own_densities():
    def draw(centre):
        return sample(lambda x: -((x - centre) ** 2) / 2, 4000, key=0)

    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            results = list(pool.map(draw, range(8)))
    finally:
        sys.setswitchinterval(interval)
    for centre, result in enumerate(results):
        assert_mean(result, centre, 1)


def test_a_run_does_not_crash_another_thread():
    # CPython cannot finish building a tuple while something else, such as a list of all objects,
    # refers to it. This thread is nearly always in the middle of one.
    done = threading.Event()

    def build_tuples():
        lengths = set()
        while not done.is_set():
            lengths.add(len(tuple(i for i in range(100))))
        return lengths

    with ThreadPoolExecutor(1) as pool:
        bystander = pool.submit(build_tuples)
        try:
            for _ in range(10):
                with pytest.raises(SamplingError, match="max_evaluations"):
                    sample(lambda x: -(x**2), 10, vectorized=True, max_evaluations=1)
        finally:
            done.set()
    assert bystander.result() == {100}
