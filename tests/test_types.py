"""What editors, type checkers and `help` see of the public names."""

import inspect
import os
import subprocess
import sys
from pathlib import Path

import bbdask as bb

PROGRAM = """
import bbdask as bb

model = bb.Linear("y ~ x")
reveal_type(bb.lossless(model, "rows.csv", draws=10, cluster="id"))
reveal_type(bb.blbb(model, "rows.csv", subsets=3, compute=False))
reveal_type(bb.load("saved.bbdask"))
bb.lossless(model, "rows.csv", drawz=10)
bb.sdbb(model, "rows.csv", center="mean")
bb.Linaer
"""


def test_mypy_sees_real_types_from_outside(tmp_path):
    (tmp_path / "analysis.py").write_text(PROGRAM)
    # Reading the dependencies' own types would take most of the time.
    others = ",".join(f"{name}.*" for name in ("numpy", "numba", "pyarrow", "xarray", "zarr"))
    others += ",matplotlib.*,distributed.*,formulaic.*,polars.*,dask.array.*,dask.dataframe.*"
    (tmp_path / "mypy.ini").write_text(
        f"[mypy]\n[mypy-{others}]\nfollow_imports=skip\nfollow_imports_for_stubs=True"
    )
    found = subprocess.run(
        [sys.executable, "-m", "mypy", "analysis.py"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(Path(bb.__file__).parents[1])},
        capture_output=True,
        text=True,
    ).stdout
    for line, said in [
        (5, 'is "bbdask.posterior.result.Posterior"'),
        (6, 'is "dask.delayed.Delayed"'),
        (7, 'is "bbdask.posterior.result.Posterior"'),
        (8, 'did you mean "draws"'),
        (9, "error"),
        (10, 'no attribute "Linaer"'),
    ]:
        assert any(f"analysis.py:{line}:" in text and said in text for text in found.splitlines())
    assert {text.split(":")[1] for text in found.splitlines() if ": error" in text} == {
        "8",
        "9",
        "10",
    }


def test_help_shows_every_option_with_its_default():
    defaults = {name: p.default for name, p in inspect.signature(bb.blbb).parameters.items()}
    assert list(defaults)[:2] == ["functional", "data"]
    want = {"center": "pooled", "missing": "drop", "shuffled": False, "seed": None, "compute": True}
    assert want.items() <= defaults.items()
    assert "subsets" not in inspect.signature(bb.sdbb).parameters
