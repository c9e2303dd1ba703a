"""Run tutorial.ipynb with its solutions in place of the starters.

`python tests/solved_lesson.py` stores the outputs of that run in the notebook, so that a visitor
sees the figures that need the answers. It also writes the README's animation.
"""

import base64
import re
from pathlib import Path

import nbclient
import nbformat

ROOT = Path(__file__).parents[1]
PATH = ROOT / "tutorial.ipynb"


def tagged(notebook, tag):
    return [cell for cell in notebook.cells if tag in cell.metadata.get("tags", [])]


def solutions(notebook):
    """The code of each solution that has some, in the order of the starters."""
    text = "\n".join(cell.source for cell in tagged(notebook, "solution"))
    return re.findall(r"```python\n(.*?)```", text, re.S)


def run_solved():
    notebook = nbformat.read(PATH, 4)
    for cell, code in zip(tagged(notebook, "starter"), solutions(notebook), strict=True):
        cell.source = code
    options = {"timeout": 600, "record_timing": False, "coalesce_streams": True}
    return nbclient.execute(notebook, cwd=str(ROOT), **options)


def store_outputs():
    notebook = nbformat.read(PATH, 4)
    for cell, solved in zip(notebook.cells, run_solved().cells, strict=True):
        # A stored "Right." under an empty starter would mislead.
        if cell.cell_type == "code" and cell not in tagged(notebook, "check"):
            cell.outputs, cell.execution_count = solved.outputs, solved.execution_count
    nbformat.write(notebook, PATH)
    (animation,) = tagged(notebook, "animation")
    gif = base64.b64decode(animation.outputs[-1].data["image/png"])
    (ROOT / "docs/refinement.gif").write_bytes(gif)


if __name__ == "__main__":
    store_outputs()
