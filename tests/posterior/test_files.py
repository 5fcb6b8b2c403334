import errno
import io
import json
import os
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bbdask as bb

FACTS = ("n", "n_dropped", "sample_coverage", "method", "seed", "elapsed", "options", "reason")


def assert_same(left, right):
    assert left.draws.identical(right.draws)
    pd.testing.assert_frame_equal(left.summary(), right.summary(), check_exact=True)
    pd.testing.assert_frame_equal(left.history, right.history, check_exact=True)
    np.testing.assert_equal(left._sample.subset_estimates, right._sample.subset_estimates)
    assert repr(left) == repr(right)
    for name in (*FACTS, "diagnostics", "replay"):
        assert getattr(left, name) == getattr(right, name)


@pytest.fixture
def saved(stopped_early, tmp_path):
    stopped_early.save(tmp_path / "post.bbdask")
    return tmp_path / "post.bbdask"


def rewrite(path, header=(), members=()):
    with zipfile.ZipFile(path) as archive:
        contents = {name: archive.read(name) for name in archive.namelist()}
    contents["posterior.json"] = json.dumps(json.loads(contents["posterior.json"]) | dict(header))
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in (contents | dict(members)).items():
            archive.writestr(name, content)


def test_format_1_opens_whole(stopped_early):
    assert_same(bb.load(Path(__file__).with_name("format-1.bbdask")), stopped_early)


def test_format_2_opens_whole():
    """Of `crossed` and of `curved` below, with four draws and the seed 0."""
    row = np.arange(400)
    rows = {"x": row % 23, "y": row * 37 % 101.0, "arm": np.array(["a", "b"])[row % 2]}
    rows |= {"late": row > 150, "z": np.where(row % 5, row, np.nan)}
    crossed = {"mean": bb.Mean("z"), "ratio": bb.Ratio("x", "y")}, {"by": ["arm", "late"]}
    curved = bb.Poisson("y ~ bs(x, df=4) + arm"), {}
    for name, (model, options) in {"crossed": crossed, "curved": curved}.items():
        old = bb.load(Path(__file__).with_name(f"format-2-{name}.bbdask"))
        new = bb.lossless(model, rows, draws=4, seed=0, **options)
        xr.testing.assert_allclose(old.draws, new.draws, rtol=1e-4)
        assert (old.n, old.n_each, old.options) == (new.n, new.n_each, new.options)
    xr.testing.assert_allclose(old.predict(rows).draws, new.predict(rows).draws, rtol=1e-4)


def test_round_trips(stopped_early, make, normal, tmp_path):
    for post in (stopped_early, stopped_early.apply(np.sqrt), make(normal(9), normal_sd=2)):
        post.save(tmp_path / "post", overwrite=True)
        assert_same(bb.load(tmp_path / "post"), post)
    assert os.listdir(tmp_path) == ["post"]


@pytest.mark.parametrize(
    "groups",
    [
        ("007", "7"),
        (2**64 - 1, 2**64 - 2),
        (0.1, np.inf),
        (False, True),
        tuple(np.array([3, 4])),
        tuple(pd.date_range("2020-01-01", periods=2, freq="ns")),
        tuple(pd.date_range("2020-01-01", periods=2, freq="200D", tz="Europe/Oslo")),
        tuple(pd.date_range("2020-01-01T00:00+05:30", periods=2)),
        tuple(pd.to_timedelta(["1 day", "-3 min"])),
    ],
)
def test_groups_keep_their_type(make, normal, tmp_path, groups):
    post = make(normal((30, 2, 1)), by="g", groups=groups)
    post.save(tmp_path / "post")
    assert_same(bb.load(tmp_path / "post"), post)


def no_links(*_):
    raise OSError(errno.EPERM, "Operation not permitted")


@pytest.mark.parametrize("link", [os.link, no_links])
def test_a_file_that_appears_meanwhile_is_kept(stopped_early, tmp_path, monkeypatch, link):
    monkeypatch.setattr(os, "link", link)
    stopped_early.save(tmp_path / "first")
    monkeypatch.setattr(os, "fsync", lambda _: (tmp_path / "second").write_text("mine"))
    for name in ("first", "second"):
        with pytest.raises(bb.BBDaskError, match="overwrite=True"):
            stopped_early.save(tmp_path / name)
    assert (tmp_path / "second").read_text() == "mine"
    assert sorted(os.listdir(tmp_path)) == ["first", "second"]


def test_a_full_disk_leaves_the_old_file(stopped_early, saved, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(bb.BBDaskError, match="No space left"):
        stopped_early.apply(np.sqrt).save(saved, overwrite=True)
    assert saved.read_bytes() == before
    assert os.listdir(saved.parent) == [saved.name]


def test_bad_paths(stopped_early, tmp_path):
    for path in (tmp_path, tmp_path / "absent" / "post", "memory://post", 3):
        with pytest.raises(bb.BBDaskError):
            stopped_early.save(path, overwrite=True)
        with pytest.raises(bb.BBDaskError):
            bb.load(path)


def test_foreign_files(tmp_path):
    (tmp_path / "empty").touch()
    (tmp_path / "table.csv").write_text("x\n1\n")
    np.savez(tmp_path / "arrays.npz", roots=np.ones(3))
    for path in tmp_path.iterdir():
        with pytest.raises(bb.BBDaskError, match="not a saved posterior"):
            bb.load(path)


def test_a_newer_format(saved):
    rewrite(saved, {"version": 3})
    with pytest.raises(bb.BBDaskError, match=r"format 3.*upgrade"):
        bb.load(saved)


def test_damage_is_an_error_or_harmless(stopped_early, saved):
    whole, refused = saved.read_bytes(), 0
    for place in range(2, len(whole), 37):
        saved.write_bytes(whole[:place])
        with pytest.raises(bb.BBDaskError, match="damaged"):
            bb.load(saved)
        saved.write_bytes(whole[:place] + bytes([whole[place] ^ 0x11]) + whole[place + 1 :])
        try:
            opened = bb.load(saved)
        except bb.BBDaskError:
            refused += 1
        else:
            assert_same(opened, stopped_early)
    assert refused > 0.8 * len(whole) / 37


@pytest.mark.parametrize("array", [np.ones((120, 2, 3)), np.full((120, 2, 2), None)])
def test_wrong_shapes_and_pickled_arrays_are_refused(saved, array):
    np.save(buffer := io.BytesIO(), array)
    rewrite(saved, members={"roots.npy": buffer.getvalue()})
    with pytest.raises(bb.BBDaskError, match="damaged"):
        bb.load(saved)
