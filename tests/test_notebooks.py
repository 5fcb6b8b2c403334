"""The notebooks run, and are committed with clean outputs."""

import json
import re
import runpy
from pathlib import Path

import nbformat
import pytest

FOLDER = Path(__file__).parents[1] / "notebooks"
REFRESH = runpy.run_path(str(FOLDER / "refresh.py"))
MAX_BYTES = 300_000
LOCAL_PATH = re.compile(r"/(tmp|home|root|work|Users|var)/|site-packages|[A-Z]:\\\\")
each_notebook = pytest.mark.parametrize("path", REFRESH["NOTEBOOKS"], ids=lambda path: path.stem)


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def kinds_of_output(notebook):
    """For each cell: "stdout", "stderr", "error", or the forms of what it displays."""
    return [
        {kind for out in cell.outputs for kind in out.get("data", [out.get("name", "error")])}
        for cell in code_cells(notebook)
    ]


@each_notebook
def test_it_is_committed_as_run_from_top_to_bottom(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    cells, kinds = code_cells(notebook), set().union(*kinds_of_output(notebook))
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert "text/html" in kinds
    for cell, shown in zip(cells, kinds_of_output(notebook), strict=True):
        assert ("image/png" in shown) == (".plot(" in cell.source), cell.source
    assert not kinds & {"error", "stderr"}  # a warning or a progress bar
    assert not LOCAL_PATH.search(re.sub(r'"image/png": "[^"]*"', "", json.dumps(notebook)))
    assert path.stat().st_size < MAX_BYTES


@pytest.mark.examples
@each_notebook
def test_it_runs_and_shows_what_it_showed(path):
    def displays(notebook):
        # On a busy machine a run may warn that it overran its budget.
        return [kinds - {"stderr"} for kinds in kinds_of_output(notebook)]

    assert displays(REFRESH["executed"](path)) == displays(nbformat.read(path, as_version=4))


def test_the_readme_lists_them_all():
    listed = re.findall(r"\((\S+\.ipynb)\)", (FOLDER / "README.md").read_text("utf-8"))
    assert listed
    assert listed == [path.name for path in REFRESH["NOTEBOOKS"]]
