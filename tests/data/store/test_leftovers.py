"""What a killed shuffle leaves is cleared by the next, if it is certainly dead."""

import os
import subprocess
import sys
from pathlib import Path

import dask
import numpy as np
import pytest

import bbdask as bb
from bbdask.data.owners import owner_mark

pytestmark = pytest.mark.skipif(os.name != "posix", reason="Windows cannot probe a process")
KILLED = """
import os, sys, bbdask as bb
from bbdask.data.store import writer
writer.array_names = lambda names: os._exit(9)
print(os.getpid(), flush=True)
bb.shuffle({"x": range(99)}, sys.argv[1])
"""


def test_only_what_is_ours_and_dead_is_cleared(tmp_path):
    store, scratch = tmp_path / "a.zarr", tmp_path / "scratch"
    env = os.environ | {"DASK_BBDASK__SCRATCH": str(scratch)}
    command, root = [sys.executable, "-c", KILLED, store], Path(bb.__file__).parents[1]
    pid = int(subprocess.run(command, env=env, cwd=root, capture_output=True).stdout)
    assert len([*tmp_path.glob("a.zarr.partial-*"), *scratch.iterdir()]) == 2
    dead = f"{owner_mark().partition('-')[0]}-{pid}"
    alive, elsewhere = f"a.zarr.partial-{owner_mark()}-0", f"a.zarr.partial-{'0' * 12}-{pid}-0"
    others = {alive, elsewhere, f"b.zarr.partial-{dead}-0", "a.zarr.partial-mine"}
    old = f"a.zarr.old-{dead}-0"
    for name in (*others, old):
        (tmp_path / name).mkdir()
    with dask.config.set({"bbdask.scratch": str(scratch)}):
        bb.shuffle(np.arange(9), store)
        assert set(os.listdir(tmp_path)) == {"a.zarr", "scratch", old, *others}
        assert os.listdir(scratch) == []
        bb.shuffle(np.arange(9), store, overwrite=True)
        assert set(os.listdir(tmp_path)) == {"a.zarr", "scratch", *others}


@pytest.mark.parametrize("dead", [True, False])
def test_an_unfinished_store_in_an_object_store(dead, tmp_path, monkeypatch):
    url = f"memory://{tmp_path}/a.zarr"
    mark = f"{owner_mark().partition('-')[0]}-{10**9 - 1}" if dead else owner_mark()
    with monkeypatch.context() as patch:
        patch.setattr("bbdask.data.store.manifest.owner_mark", lambda: mark)
        patch.setattr("bbdask.data.store.target._discard", lambda folder: None)
        patch.setattr("bbdask.data.store.manifest.write_metadata", lambda *_: sys.exit())
        with pytest.raises(SystemExit):
            bb.shuffle(np.arange(9), url)
    if dead:
        assert len(bb.shuffle(np.arange(5), url)) == 5
    else:
        with pytest.raises(bb.BBDaskError, match="overwrite=True"):
            bb.shuffle(np.arange(5), url)
