"""What is promised of ers.py as a file."""

import builtins
import itertools
import re
import shutil
import subprocess
import symtable
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest

import ers
from fit_tests import assert_uniform

SOURCE = Path(ers.__file__).read_text("utf-8")
PARTS = re.split(r"^# ==== Part II+: .*$", SOURCE, flags=re.M)
README = Path(ers.__file__).with_name("README.md").read_text("utf-8")


@pytest.mark.slow
def test_the_readmes_line_cuts_out_a_part_one_that_samples(tmp_path):
    shutil.copy(ers.__file__, tmp_path)
    subprocess.run(re.search(r"^sed .*", README, re.M)[0], shell=True, cwd=tmp_path, check=True)
    (tmp_path / "ers.py").unlink()
    program = (
        "import numpy, ers_paper;"
        "run = ers_paper.sample_as_published(lambda x: x[0], 1500, low=[0], high=[2]);"
        "numpy.save('draws', run.samples)"
    )
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True)
    assert_uniform(np.expm1(np.load(tmp_path / "draws.npy")[:, 0]) / np.expm1(2))


def test_part_one_does_not_send_its_reader_to_a_function_that_it_lacks():
    assert not re.search(r"(call|use|after) `?(ers\.)?sample\b", PARTS[0], re.I)


def test_the_package_takes_its_version_from_the_file():
    settings = tomllib.loads(Path(ers.__file__).with_name("pyproject.toml").read_text("utf-8"))
    assert settings["tool"]["setuptools"]["dynamic"]["version"] == {"attr": "ers.__version__"}
    assert f'__version__ = "{ers.__version__}"' in PARTS[0]


def globals_read_in(scope):
    """The global names that a scope reads, with those of all the scopes inside it."""
    symbols = scope.get_symbols()
    names = {each.get_name() for each in symbols if each.is_global() and each.is_referenced()}
    return names.union(*map(globals_read_in, scope.get_children()))


def undefined_names(source):
    module = symtable.symtable(source, "ers.py", "exec")
    defined = {each.get_name() for each in module.get_symbols() if each.is_local()}
    return globals_read_in(module) - defined - set(dir(builtins))


def test_each_part_uses_only_what_stands_above_it():
    assert len(PARTS) == 3
    for parts_so_far in itertools.accumulate(PARTS):
        assert undefined_names(parts_so_far) == set()


@pytest.mark.parametrize("name", ["NEAREST", "climb", "sample", "norm", "Config", "Stack"])
def test_that_check_sees_any_kind_of_name_from_a_later_part(name):
    assert undefined_names(f"{PARTS[0]}\ndef planted():\n    return {name}") == {name}
