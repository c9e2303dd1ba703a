"""The example of the README runs, and the studies of benchmarks.py measure what they say."""

import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import optax
import pytest

import benchmarks
import ers
from ers_extended import sample
from fit_tests import assert_fits, assert_uniform
from studies import (
    ablation,
    constants,
    departures,
    liberties,
    overhead,
    parts,
    search,
    targets,
    timing,
)
from studies.variants import replaced
from test_ers import modes_at_the_start

ROOT = Path(__file__).parents[1]


def test_the_readme_example():
    (example,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)
    scope = {}
    exec(example, scope)
    grid = np.linspace(-9, 9, 20_001)
    _, cdf = targets.integrate(grid, np.log(2 + np.sin(5 * grid)) - grid**2 / 2)
    assert_uniform(cdf(scope["result"].samples))


@pytest.mark.filterwarnings("ignore")
def test_the_recipe_for_arviz():
    (recipe,) = re.findall(r"`(arviz\..*?)`", (ROOT / "docs/using.md").read_text("utf-8"))
    fit = SimpleNamespace(samples=np.zeros((100, 2)))
    data = eval(recipe, {"arviz": pytest.importorskip("arviz"), "fit": fit})
    assert (data.sizes["chain"], data.sizes["draw"]) == (1, 100)


@pytest.mark.parametrize("departure", ablation.VARIANTS["extended"], ids=lambda each: each.label)
def test_the_ablation_can_take_out_each_departure(departure):
    assert set(departure.targets) <= set(targets.TARGETS)
    with departures.changed(departure.changes) as config:
        for name, value in departure.changes.items():
            owners = [each for each in (config, *departures.MODULES) if hasattr(each, name)]
            assert owners and all(getattr(each, name) is value for each in owners)


@pytest.mark.parametrize(
    "variant",
    [*ablation.VARIANTS["default"], *ablation.VARIANTS["published"]],
    ids=lambda each: each.label,
)
def test_the_ablation_can_change_each_part_of_ers_py(variant):
    assert set(variant.targets) <= set(targets.TARGETS)
    before = dict(vars(ers))
    with replaced(variant.changes, parts.OWNERS):
        changed = {name for name, value in before.items() if getattr(ers, name) is not value}
    assert changed == set(variant.changes)
    assert vars(ers) == before


def test_a_change_to_a_name_that_the_sampler_has_lost_is_an_error():
    with pytest.raises(LookupError, match="no_such_name"), replaced({"no_such_name": 0}, [ers]):
        pass


def test_a_step_in_plain_units_differs_from_ours_only_by_the_scale_of_each_mean(float64, rng):
    line = ers.Box(np.full(1, -np.inf), np.full(1, np.inf))
    g = ers.add_defensive(ers.equal_mixture(np.ones((1, 1)), 0.25, line))
    x = rng.normal(1.1, 0.2, (200, 1))
    minibatch = ers.Batch(x, -(((x[:, 0] - 1.1) / 0.2) ** 2) / 2, x[:, 0] > 0, x[:, 0])
    arguments = g, optax.adabelief(0).init(g[:3]), minibatch, True
    (ours, _), (plain, _) = ers.take_step(*arguments), parts.step_in_plain_units(*arguments)
    np.testing.assert_allclose(plain.log_scales, ours.log_scales)
    assert (ours.means - g.means)[-1] == pytest.approx(0.25 * (plain.means - g.means)[-1])


@pytest.mark.slow
@pytest.mark.parametrize(
    "line, pattern",
    [
        ("poles-past-float64 -n 5e4 --only 5", r"\| 1 refused *\| 1 wrong"),
        ("ridge -n 4000 --only 2", r"\| \d\d\.\d *\| (\d\.\d|1 wrong|1 refused) "),
    ],
)
def test_the_ablation_takes_a_safeguard_out(line, pattern, capsys):
    benchmarks.main(f"--ablation --keys 1 {line}".split())
    assert re.search(pattern, capsys.readouterr().out)


@pytest.mark.parametrize("config", ["default", "extended"])
def test_the_studies_of_the_search_tell_what_is_found_from_what_is_missed(config):
    assert search.finds_mode(config, 1, search.SecondMode(1, 1000), key=0)
    assert not search.finds_mode(config, 1, search.SecondMode(1, 10**9, has_edge=True), key=0)
    assert search.finds_line(config, 30, key=0)
    assert not search.finds_line(config, 1e9, key=0)
    assert search.finds_needle(config, 1, 1e-3, 0.5, key=0)
    assert not search.finds_needle(config, 1, 1e-11, 0.5, key=0)


def test_the_default_table_has_ers_sample_beside_the_papers_figure(capsys):
    benchmarks.main(["peakiness-20", "-n", "4000"])
    table = capsys.readouterr().out
    rows = re.findall(r"peakiness-20 *\| (\S+) *\| \d\d\.\d\d *\| 75\.7 .*\| right", table)
    assert rows == ["ers.sample"]
    assert "±" not in table
    assert len({len(line) for line in table.splitlines() if line.startswith("|")}) == 1


def test_the_other_samplers_run_on_request_or_in_the_full_protocol():
    assert benchmarks.choose_rows([], None, full=False) == [
        (n, "default") for n in benchmarks.QUICK
    ]
    assert benchmarks.choose_rows(["ring"], "published", full=False) == [("ring", "published")]
    configs = [config for _, config in benchmarks.choose_rows(["rugged"], None, full=True)]
    assert configs == ["default", "published", "extended"]


def test_a_run_that_lost_a_mode_says_so_in_its_row(capsys, float64):
    lost = [modes_at_the_start(key) != {-1, 1} for key in range(20)]
    keys = lost.index(True) + 1
    benchmarks.main(["clutter-1d", "-n", "1000", "--config", "published", "--keys", str(keys)])
    assert re.search(r"clutter-1d .*wrong.*lost a mode", capsys.readouterr().out)


def test_a_mode_is_lost_if_almost_no_draw_is_near_it():
    draws = np.repeat([[0.2, 0.2], [0.2, 0.8], [0.8, 0.2], [0.8, 0.8]], 1000, axis=0)
    assert not targets.lacks_a_mode("sine-2d", draws[:3500])
    assert targets.lacks_a_mode("sine-2d", draws[:3002])


@pytest.mark.slow
def test_the_package_fails_without_its_ladder(capsys):
    command = "--ablation --config extended --only 2 -n 4000 --keys 1"
    benchmarks.main(command.split())
    assert re.search(r"\| \d\d\.\d *\| 1 refused", capsys.readouterr().out)


def test_each_variant_of_ers_py_has_the_authors_choices_that_it_names(float64):
    half_line, at_zero = ers.Box(np.zeros(1), np.full(1, np.inf)), np.zeros((1, 1))
    means, densities = [], []
    for changes in liberties.VARIANTS.values():
        with replaced(changes, parts.OWNERS):
            far_out = ers.valid_mixture(np.zeros(1), at_zero - 9, at_zero, half_line)
            means.append(liberties.typical_mean(far_out))
            densities.append(np.exp(ers.equal_mixture(at_zero, 1, half_line).log_prob(at_zero)[0]))
    assert means == [-5, 0, 0]
    assert densities == pytest.approx(np.array([2, 2, 1]) / np.sqrt(2 * np.pi))


@pytest.mark.slow
def test_the_study_of_liberties_shows_that_ignoring_truncation_is_wrong(capsys):
    benchmarks.main(["--liberties", "-n", "20000", "--keys", "1"])
    verdicts = re.findall(r"\| (right|wrong) ", capsys.readouterr().out)
    assert verdicts == ["right", "right", "wrong"]


def test_the_study_of_constants_halves_a_value_or_a_rise():
    half = constants.scaled_constants(0.5)
    assert (half["BATCH_SIZE"], half["CHECKPOINTS"]) == (250, (50, 100, 200, 400))
    assert (half["LOW_INFLATION"], half["REFIT_GROWTH"]) == pytest.approx((1.025, 1.25))
    assert constants.scaled_constants(1) == {name: getattr(ers, name) for name in half}


@pytest.mark.slow
def test_the_study_of_constants_reaches_the_compiled_steps(monkeypatch, capsys):
    monkeypatch.setattr(constants, "FACTORS", (0.5,))
    monkeypatch.setattr(constants, "scaled_constants", lambda factor: {"LEARNING_RATE": 0})
    benchmarks.main(["--constants", "-n", "3000"])
    output = capsys.readouterr().out
    usual = re.search(r"(\S+)% is accepted", output)[1]
    without_steps = re.search(r"LEARNING_RATE *\| (\S+)", output)[1]
    assert float(without_steps) < float(usual) - 5


@pytest.mark.parametrize("name, rate", [("peakiness-20", 0.0499), ("sine-2d", 0.25)])
def test_the_plain_rejection_that_we_time_is_right(name, rate):
    draws, accepted = overhead.plain_rejection(name, 20_000)
    assert_fits(targets.named(name).fit_test(draws))
    assert accepted == pytest.approx(rate, rel=0.05)


def test_a_timed_run_reports_from_a_process_of_its_own():
    fresh, again, megabytes, p_value = timing.run_child("inversion", "peakiness-20", 10_000)
    assert min(fresh, again, megabytes) > 0
    assert_fits(p_value)


def test_the_study_of_lost_modes_names_the_seeds_that_lose_one(capsys, float64):
    benchmarks.main(["--lost", "--keys", "12"])
    count, seeds = re.search(
        r"clutter-1d *\| (\d+) of 12 *\| ([\d ]*)", capsys.readouterr().out
    ).groups()
    lost = [key for key in range(12) if modes_at_the_start(key) != {-1, 1}]
    assert [int(key) for key in seeds.split()] == lost
    assert 0 < int(count) == len(lost) < 12


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in targets.HARD if name != "comb"])
def test_the_hard_targets_have_the_integrals_that_they_claim(name):
    benchmark = targets.HARD[name]
    places = {"far-mode": [40], "narrow-modes": [0, 5e-4], "rugged": [2.9]}
    hints = [0.6] if name.endswith("spike") else places.get(name)
    result = sample(benchmark.log_density, 8000, key=0, hints=hints, **benchmark.domain)
    assert_fits(benchmark.fit_test(result.samples))
    assert result.log_normalizer == pytest.approx(benchmark.log_normalizer(), abs=0.1)
