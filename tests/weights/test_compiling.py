"""Numba's disk cache, seen from new processes that run a copy of the package."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numba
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


def run_in(install, *shapes, before="", same=True, **variables):
    env = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
    env |= dict.fromkeys(["HOME", "XDG_CACHE_HOME"], str(install / "home")) | variables
    done = subprocess.run(
        [sys.executable, "-c", before + SCRIPT, *map(str, shapes)],
        cwd=install,
        env=env,
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stderr) == (0, "")
    report = json.loads(done.stdout)
    assert Path(report["source"]).resolve().is_relative_to(install.resolve())
    here = [KeyedWeights(np.arange(50), 5, shape).dense(np.arange(4)) for shape in shapes]
    assert np.allclose(report["weights"], here, rtol=1e-5 * bool(variables), atol=0) == same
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
    assert not list(install.rglob("*.nbc"))


def test_each_processor_has_its_own_code_and_a_damaged_file_is_not_loaded(install):
    run_in(install, 1)
    (own,) = install.rglob("*fill_exponential*")
    assert run_in(install, 1, NUMBA_CPU_NAME="generic")["compiled"] == [1, 0]
    # No file is shared, so there is nothing for two machines to race over.
    assert len(list(install.rglob("*fill_exponential*"))) == 2
    own.write_bytes(own.read_bytes()[:-9] + bytes(9))
    assert run_in(install, 1)["compiled"] == [1, 0]


def test_a_change_to_a_helper_in_another_file_is_compiled(install):
    run_in(install, 1)
    helper = install / "bbdask" / "weights" / "philox.py"
    helper.write_text(helper.read_text().replace("range(10)", "range(9)"))
    assert run_in(install, 1, same=False)["compiled"] == [1, 0]
    assert len(list(install.rglob("*fill_exponential*"))) == 1


@pytest.mark.skipif(os.name != "posix", reason="it limits the size of files")
def test_a_full_quota_costs_only_the_cache(install):
    limit = "import resource as r; r.setrlimit(r.RLIMIT_FSIZE, (999, 999))"
    assert run_in(install, 1, before=limit, PYTHONDONTWRITEBYTECODE="1")["compiled"] == [1, 0]
    assert not list(install.rglob("*.nbc*"))


def test_numba_has_the_internals_that_the_cache_builds_on():
    from numba.core.caching import FunctionCache

    advice = "this Numba caches in another way; adapt bbdask/weights/kernel_cache.py"
    assert hasattr(numba.njit(run_in), "_cache"), advice
    assert hasattr(FunctionCache(run_in), "_cache_file"), advice
