"""What the lesson's text says of its outputs: those that are stored, and those of a new run."""

import re

import nbformat
import numpy as np
import pytest

from solved_lesson import PATH, run_solved, tagged

STORED = nbformat.read(PATH, 4)


@pytest.fixture(scope="module")
def solved():
    return run_solved()


@pytest.fixture(params=["stored", pytest.param("solved", marks=pytest.mark.slow)])
def notebook(request):
    return STORED if request.param == "stored" else request.getfixturevalue("solved")


def printed(cells):
    return "".join(output.get("text", "") for cell in cells for output in cell.get("outputs", []))


def numbers(pattern, cells):
    return np.array(re.findall(pattern, printed(cells)), float)


@pytest.mark.slow
def test_the_solutions_pass_every_check_in_one_run(solved):
    for cell in tagged(solved, "check"):
        assert printed([cell]).count("Right.") == 1 + cell.source.count(",")


def test_the_stored_outputs_are_figures_and_results_only():
    for cell in [*tagged(STORED, "experiment"), *tagged(STORED, "trial")]:
        assert "image/png" in cell.outputs[-1].data
    assert "Not yet" not in printed(STORED.cells) and "Right." not in printed(STORED.cells)


def test_false_accepts_far_outnumber_the_error(notebook):
    ((distance, false),) = numbers(r"distance (\S+)%, false accepts (\S+)%", notebook.cells)
    assert 0 < distance < false / 20


def test_two_components_beat_one_gaussian_if_the_points_cover_f(notebook):
    assert numbers(r"evenly spaced points: C = (\S+)\.", notebook.cells).item() < 1.91


def test_only_the_sharper_loss_stays_at_f_or_reaches_it(notebook):
    ends = numbers(r"C = (\S+) from g = f, and (\S+) from", tagged(notebook, "prediction"))
    assert ends.tolist() == [[1.19, 1.19], [1.19, 1.19], [1, 1]]


def test_the_experiment_gives_the_rates_that_its_solution_quotes(notebook):
    rates = numbers(r"from (\d+)% to (\d+)%", tagged(notebook, "experiment"))
    (answer,) = [cell for cell in tagged(notebook, "solution") if "Not refined" in cell.source]
    quoted = np.array(re.findall(r"\((\d+) to (\d+)\)", answer.source), int)
    assert np.all((quoted[:, 0] <= rates.mean(axis=1)) & (rates.mean(axis=1) <= quoted[:, 1]))
    assert rates[0].max() < rates[2].min() and rates[2].max() < rates[[1, 3]].min()


def test_every_run_of_ers_sample_in_the_table_fits(notebook):
    (cell,) = tagged(notebook, "table")
    rows = [row for row in cell.outputs[-1].data["text/markdown"].splitlines() if "|ers." in row]
    assert len(rows) == 6 and all(row.endswith("|fit|") for row in rows)


def test_each_safeguard_repairs_what_the_last_one_exposed(notebook):
    cells = tagged(notebook, "trial")
    assert numbers(r"rates are from (\d+)%", cells).item() >= 75
    pattern = r"has (\S+) to (\S+) of the draws, and should have 0.30. The median rate is (\d+)%"
    defence, take_back, scouts = numbers(pattern, cells)
    assert defence[0] < 0.25 and defence[1] > 0.1
    assert [*take_back[:2], *scouts[:2]] == pytest.approx([0.3] * 4, abs=0.035)  # 5 σ
    assert take_back[2] < 50 < 70 < scouts[2]


def test_only_the_change_of_variables_fills_the_tail(notebook):
    assert numbers(r"paper alone: (\d+)", notebook.cells).item() < 15
    assert numbers(r"ers.sample: (\d+)", notebook.cells).item() == pytest.approx(25, abs=20)


def test_the_bayes_factor_depends_on_the_prior_and_the_sign_does_not(notebook):
    factors, shares = numbers(r"Bayes factor is +(\S+), and b < 0 in (\S+)%", notebook.cells).T
    assert round(factors[0]) == 12 and factors[2] < 1 and shares.min() > 99


def test_the_needle_is_found_only_with_a_hint(notebook):
    shares = numbers(r"the needle has (\S+)% of the draws", notebook.cells)
    assert shares == pytest.approx([0, 30], abs=2)
