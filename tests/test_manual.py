"""The manual and the command of benchmarks.py say what the code does."""

import ast
import inspect
import re
import warnings
from pathlib import Path

import numpy as np
import pytest

import benchmarks
import ers
from fit_tests import assert_fits, assert_uniform
from studies import ablation, targets, timing

ROOT = Path(__file__).parents[1]
SOURCE = (ROOT / "ers.py").read_text("utf-8")
PAPER_PAGE = (ROOT / "docs/paper.md").read_text("utf-8")


def test_the_readme_examples():
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)
    scope = {}
    for block in blocks:
        if "arviz" in block:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                pytest.importorskip("arviz")
        exec(block, scope)
        if block is blocks[0]:
            grid = np.linspace(-9, 9, 20_001)
            _, cdf = targets.integrate(grid, np.log(2 + np.sin(5 * grid)) - grid**2 / 2)
            assert_uniform(cdf(scope["result"].samples))


@pytest.mark.slow
def test_the_examples_of_the_page_on_use():
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs/using.md").read_text("utf-8"), re.S)
    scope = {}
    exec("\n".join(blocks), scope)
    assert_uniform(scope["sorted_pairs"].samples[:, 1] ** 2)
    assert len(scope["more"].samples) == 1000


def exists(name):
    """Whether this is a dotted name in ers or the targets, a field, or an argument of sample."""
    first, *rest = name.removeprefix("ers.").split(".")
    places = [
        vars(ers),
        vars(targets),
        vars(ers.Config()),
        inspect.signature(ers.sample).parameters,
    ]
    places += [ers.Result.__dataclass_fields__, {"OverflowError": 0, "ZeroDivisionError": 0}]
    found = [place[first] for place in places if first in place]
    return bool(found) and all(hasattr(found[0], attribute) for attribute in rest)


def test_every_name_in_the_map_to_the_paper_is_real():
    names = set(re.findall(r"`([A-Za-z_][\w.]*)`", PAPER_PAGE))
    names = {name for name in names if not name.endswith(".py")}
    assert len(names) > 60
    assert sorted(name for name in names if not exists(name)) == []
    assert not exists("no_such_name") and not exists("Run.no_such_name")


def test_the_departures_have_the_same_numbers_everywhere():
    in_code = re.findall(r"^# Departure (\d+): ", SOURCE, re.M)
    in_ablation = [departure.label.split()[0] for departure in ablation.departures()]
    assert in_code == in_ablation == [str(number + 1) for number in range(len(in_code))]
    for page in ("paper.md", "benchmarks.md"):
        text = (ROOT / "docs" / page).read_text("utf-8").split("epartures\n")[1].split("\n## ")[0]
        assert re.findall(r"^\| (\d+) ", text, re.M) == in_code


def test_the_ablation_changes_names_that_the_sampler_uses():
    used = {node.id for node in ast.walk(ast.parse(SOURCE)) if isinstance(node, ast.Name)}
    for departure in ablation.departures():
        assert set(departure.undo) <= used
        assert departure.target in benchmarks.BENCHMARKS | targets.HARD


def test_the_studies_do_not_import_the_command():
    sources = [path.read_text("utf-8") for path in (ROOT / "studies").glob("*.py")]
    assert len(sources) > 5
    assert not any(re.search(r"^\s*(import|from) benchmarks", each, re.M) for each in sources)


def test_the_released_names_of_the_command_work():
    assert benchmarks.measure(benchmarks.peakiness(5), 5000, 0).rate > 0.7
    assert all(hasattr(benchmarks, name) for name in benchmarks.__all__)


def test_the_default_table_is_tidy(capsys):
    benchmarks.main(["peakiness-20", "-n", "1e4"])
    table = capsys.readouterr().out
    assert re.search(r"peakiness-20 *\| default *\| \d\d\.\d\d *\| 75\.7", table)
    assert "±" not in table and " of " not in table


@pytest.mark.slow
def test_the_ablation_takes_a_departure_out_and_puts_it_back(capsys):
    benchmarks.main(["--ablation", "--only", "2", "-n", "4000", "--keys", "1"])
    with_it, without = re.findall(r"(\d+\.\d) ±", capsys.readouterr().out)
    assert float(with_it) > float(without)
    ladder = ers.RUNG
    ablation.measure_without({"RUNG": 1}, "cauchy", 10, 10**5, key=0)
    assert ladder == ers.RUNG


@pytest.mark.slow
def test_the_study_of_liberties_runs_part_one_with_each_step(capsys):
    descend = ers.descend
    benchmarks.main(["--liberties", "-n", "2000", "--keys", "1"])
    plain, uncut = re.findall(r"(\d+\.\d) ±", capsys.readouterr().out)
    assert plain != uncut  # The key is the same, so only the step can part them.
    assert ers.descend is descend


def test_a_timed_run_reports_from_a_process_of_its_own():
    fresh, again, megabytes, p_value = timing.run_child("inversion", "peakiness-20", 10_000)
    assert min(fresh, again, megabytes) > 0
    assert_fits(p_value)


def test_the_study_of_lost_modes_counts_its_keys(capsys):
    benchmarks.main(["--lost", "--keys", "2"])
    assert len(re.findall(r"clutter-\dd *\| [012] of 2", capsys.readouterr().out)) == 2


@pytest.mark.slow
@pytest.mark.parametrize("name", targets.HARD)
def test_the_hard_targets_have_the_integrals_that_they_claim(name):
    benchmark = targets.HARD[name]
    hints = {"spike": [0.6], "far-mode": [40], "narrow-modes": [0, 5e-4], "rugged": [2.9]}.get(name)
    result = ers.sample(benchmark.log_density, 8000, key=0, hints=hints, **benchmark.domain)
    assert_fits(benchmark.fit_test(result.samples))
    assert result.log_normalizer == pytest.approx(benchmark.log_normalizer(), abs=0.1)
