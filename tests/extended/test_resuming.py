"""A run that resumes a failed one keeps its reasons, and must pass a fresh run's checks."""

import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import special

from ers_extended import SamplingError, load, sample, sampler
from extended.densities import standard
from extended.pickles.make_pickles import CASES
from fit_tests import assert_uniform

cases = pytest.mark.parametrize
slow = pytest.mark.slow

DATA = Path(__file__).parent / "pickles"
OPTIONS = {"key": 0, "vectorized": True}
SQUARE = {"dim": 2, "low": 0, "high": 1}


def refused(message, log_density, n, **options):
    """The result of a run that must be refused, after it has been stored and opened."""
    with pytest.raises(SamplingError, match=message) as caught:
        sample(log_density, n, **OPTIONS, **options)
    assert str(caught.value).count(message) == 1
    return pickle.loads(pickle.dumps(caught.value.result))


def interrupted(log_density, after, **options):
    """The result of a long run that is interrupted after this many evaluations."""
    count = 0

    def impatient(x):
        nonlocal count
        count += len(x)
        if count > after:
            raise KeyboardInterrupt
        return log_density(x)

    with pytest.raises(KeyboardInterrupt) as caught:
        sample(impatient, 10**5, **OPTIONS, **options)
    return caught.value.result


def laplace(x):
    return -abs(x)


def pole_on_a_diagonal(x):
    return -0.7 * np.log(abs(x[:, 0] - x[:, 1]))  # A short run can pass beside a weaker pole.


def test_a_resumed_run_is_refused_for_a_reason_that_it_would_not_find_itself(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("ers_extended.loop.INVISIBLE", -1)
        result = refused("above the envelope", laplace, 4000)
    for _ in range(2):
        result = refused("above the envelope", laplace, 10, start=result)
        assert len(result.samples) == 10


def test_an_error_that_stopped_a_run_midway_is_kept_too(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("ers_extended.loop.POLE_ROUNDS", -1)
        result = refused("keeps rising", laplace, 4000)
    refused("keeps rising", laplace, 10, start=result)


@slow
def test_a_resume_from_the_error_of_a_pole_is_refused():
    result = refused("keeps rising", pole_on_a_diagonal, 50_000, **SQUARE)
    refused("keeps rising", pole_on_a_diagonal, 10, start=result)


@slow
def test_an_interrupt_does_not_hide_a_pole_from_a_short_resumed_run():
    result = interrupted(pole_on_a_diagonal, 40_000, **SQUARE)
    refused("keeps rising", pole_on_a_diagonal, 10, start=result)


def test_a_short_run_that_resumes_an_interrupted_one_gets_the_final_check(monkeypatch):
    result = interrupted(laplace, 30_000)
    assert len(result.samples) > 4000
    assert sample(laplace, 10, start=result, **OPTIONS).history[-1].n_accepted >= 4000
    monkeypatch.setattr("ers_extended.loop.INVISIBLE", -1)
    refused("above the envelope", laplace, 10, start=result)


def test_a_short_run_that_resumes_a_good_one_stays_short(normal_run):
    assert sample(standard, 10, key=0, start=normal_run).n_evaluations < 150


def test_a_spent_budget_is_no_reason_to_refuse_a_resumed_run():
    with pytest.raises(SamplingError, match="not settled") as caught:
        sample(standard, 100, key=0, max_evaluations=1500)
    assert_uniform(special.ndtr(sample(standard, 4000, key=0, start=caught.value.result).samples))


def test_a_run_that_lost_mass_since_the_earlier_one_keeps_that_reason():
    earlier = sample(laplace, 4000, **OPTIONS)
    higher = replace(earlier, log_normalizer=earlier.log_normalizer + 0.5)
    result = refused("missed some of the mass", laplace, 4000, start=higher)
    assert not sampler.contradict(result, earlier)
    refused("missed some of the mass", laplace, 10, start=result)


def test_the_warnings_of_an_old_result_refuse_a_run_that_resumes_it():
    old = load(DATA / "version_2_slanted.pickle")
    state = vars(old) | {"_cache": old._start.seen, "_doubts": ("An old warning.",)}
    old.__setstate__(state)
    refused("An old warning.", CASES["slanted"][0], 10, start=old)


@cases("name", ["version_1_bounded", "version_2_slanted"])
def test_a_format_that_did_not_store_its_last_checks_is_checked_afresh(name):
    log_density, _ = CASES[name.split("_", 2)[2]]
    result = sample(log_density, 10, start=load(DATA / f"{name}.pickle"), **OPTIONS)
    assert result.history[-1].n_accepted >= 4000


def test_an_old_result_with_no_draw_to_spare_counts_as_unfinished():
    old = load(DATA / "version_3_bounded.pickle")
    assert old._start.n_drawn > 0
    last = old.history[-1]._replace(n_accepted=len(old.samples))
    old.__setstate__(vars(old) | {"history": (last,)})
    result = sample(CASES["bounded"][0], 10, start=old, **OPTIONS)
    assert result.history[-1].n_accepted >= 4000
