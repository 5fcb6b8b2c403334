"""Numba's disk cache, seen from new processes that run a copy of the package."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import bbdask
from bbdask.weights.tiles import KeyedWeights

SCRIPT = """
import json, sys, numpy as np
from bbdask.weights import tiles, variates
shapes = map(float, sys.argv[1:])
weights = [tiles.KeyedWeights(np.arange(50), 5, shape).dense(np.arange(4)) for shape in shapes]
stats = [kernel.stats for kernel in (variates.fill_exponential, variates.fill_gamma)]
print(json.dumps({
    "source": tiles.__file__,
    "weights": np.array(weights).tolist(),
    "folders": [each.cache_path for each in stats],
    "loaded": [each.cache_hits.total() for each in stats],
    "compiled": [each.cache_misses.total() for each in stats],
}))
"""


@pytest.fixture
def install(tmp_path):
    without = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(bbdask.__file__).parent, tmp_path / "bbdask", ignore=without)
    return tmp_path


def run_in(install, *shapes):
    env = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
    env |= dict.fromkeys(["HOME", "XDG_CACHE_HOME"], str(install / "home"))
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT, *map(str, shapes)],
        cwd=install,
        env=env,
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stderr) == (0, "")
    report = json.loads(done.stdout)
    assert Path(report["source"]).resolve().is_relative_to(install.resolve())
    here = [KeyedWeights(np.arange(50), 5, shape).dense(np.arange(4)) for shape in shapes]
    assert report["weights"] == np.array(here).tolist()
    return report


def test_a_second_process_compiles_nothing(install):
    first, second = run_in(install, 1, 2.5), run_in(install, 1, 2.5)
    assert (first["compiled"], first["loaded"]) == ([1, 1], [0, 0])
    assert (second["compiled"], second["loaded"]) == ([0, 0], [1, 1])


def test_weights_are_made_with_nowhere_to_write_a_cache(install):
    # Permissions do not stop root, but a file where each cache folder would go stops anyone.
    (install / "bbdask" / "weights" / "__pycache__").touch()
    (install / "home").touch()
    assert run_in(install, 1)["folders"] == [None, None]
    assert not list(install.rglob("*.nbi"))
