"""Resuming from checkpoints, and refusing those that are damaged or of another run."""

import errno
import json
import os
import shutil
import sys
from pathlib import Path
from types import ModuleType

import dask
import numpy as np
import pandas as pd
import pytest

import bbdask as bb
from bbdask.runtime.checkpoint.folder import MANIFEST, Checkpoint
from tests.methods.support import METHODS, PRIOR, STRICT, assert_same, base, people, quick, quietly
from tests.runtime.tripwires import PowerCutError, calls, counted_mean, run, undisturbed

pytestmark = STRICT
every_method = pytest.mark.parametrize("method", [*METHODS, "bootstrap"])
LINE = bb.Linear("y ~ x")
STORED = Path(__file__).parent


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


def entries(folder):
    return sorted(folder.glob("*.npz"))


@every_method
def test_a_failed_run_resumes_to_the_same_result_with_less_work(method, tmp_path):
    want, total, midway = undisturbed(method, tmp_path)
    log, folder = tmp_path / "log", tmp_path / "checkpoint"
    model = counted_mean(log, midway)
    with dask.config.set(scheduler="sync"), pytest.raises(PowerCutError):
        run(method, model, checkpoint=folder)
    counts = [calls(log)]
    for _ in range(2):
        assert_same(run(method, model, checkpoint=folder), want)
        counts.append(calls(log))
    resumed, finished = np.diff(counts)
    assert finished < resumed < total


@pytest.mark.parametrize("method", ["lossless", "blbb"])
@pytest.mark.parametrize(
    "functional",
    [
        bb.Correlation("x", "y"),
        bb.IV("y ~ [d ~ z]"),
        bb.Logistic("hit ~ x"),
        bb.MEstimator(lambda f, t: np.tanh(f["y"] - t[0]), 0, columns=["y"]),
        bb.Mixed("y ~ x", groups="user"),
        bb.Quantile("y", 0.5),
        bb.QuantileRegression("y ~ x"),
        bb.Statistic(lambda f, w: w @ f["y"], columns=["y"]),
    ],
    ids=lambda functional: type(functional).__name__,
)
def test_every_kind_of_partial_result_comes_back_whole(method, functional, tmp_path):
    rows = bb.table(people(), chunk_rows=800)
    options = {"by": "arm", "cluster": "site", "weights": "w", "prior": PRIOR, "draws": 5}
    want = quietly(quick, method, functional, rows, checkpoint=tmp_path, **options)
    entries(tmp_path)[-1].unlink()
    assert_same(quietly(quick, method, functional, rows, checkpoint=tmp_path, **options), want)


@every_method
def test_without_a_seed_the_first_runs_is_taken(method, tmp_path):
    first, second = (
        quietly(quick, method, LINE, people(), seed=None, draws=4, checkpoint=tmp_path)
        for _ in "12"
    )
    assert first.seed == second.seed
    assert_same(second, first)


@pytest.mark.parametrize("method", ["blbb", "sdbb"])
def test_a_resumed_run_may_be_given_more_time(method, tmp_path):
    options = {"draws": 120, "seed": 0, "checkpoint": tmp_path}
    short = quietly(getattr(bb, method), bb.Mean("x"), people(), budget=1e-3, **options)
    long = getattr(bb, method)(bb.Mean("x"), people(), budget=1000, **options)
    assert len(long.draws) > len(short.draws)
    assert long.subset_size == short.subset_size
    assert_same(long, getattr(bb, method)(bb.Mean("x"), people(), **long.options))


@pytest.mark.parametrize("method", METHODS)
def test_a_checkpoint_of_another_run_is_refused_and_untouched(method, tmp_path):
    frame, model = people(), bb.Linear("y ~ x + arm")
    quick(method, model, frame, checkpoint=tmp_path, draws=4)
    before = contents(tmp_path)
    others = [
        ("data", {"data": frame.assign(y=frame["y"].mask(frame.index == 2399, 0))}),
        ("data", {"data": frame.assign(arm=frame["arm"][::-1].values)}),
        ("data", {"data": frame.assign(arm=pd.Categorical(frame["arm"], ["b", "a"]))}),
        ("data", {"data": frame[::-1]}),
        ("chunks", {"data": bb.table(frame, chunk_rows=700)}),
        ("model", {"functional": bb.Linear("y ~ x * arm")}),
        ("model", {"functional": bb.QuantileRegression("y ~ x + arm")}),
        ("method", {"method": "sdbb" if method == "blbb" else "blbb"}),
        ("seed", {"seed": 1}),
        ("draws", {"draws": 8}),
        ("cluster", {"cluster": "site"}),
        ("weights", {"weights": "w"}),
        ("by", {"by": "hit"}),
        ("cov", {"cov": "model"}) if method == "asymptotic" else ("prior", {"prior": PRIOR}),
        ("tolerance", {"tolerance": 0.1}) if method == "lossless" else ("gamma", {"gamma": 0.8}),
    ]
    for name, change in others:
        call = {"method": method, "functional": model, "data": frame, "draws": 4} | change
        with pytest.raises(bb.BBDaskError, match=f"differs in .*'{name}'"):
            quick(checkpoint=tmp_path, **call)
    assert contents(tmp_path) == before


def test_another_prior_or_store_is_refused(tmp_path):
    stores = [bb.shuffle(people(), tmp_path / str(seed), seed=seed) for seed in (0, 1)]
    options = {"draws": 4, "checkpoint": tmp_path / "checkpoint"}
    quick("lossless", LINE, stores[0], prior=PRIOR, **options)
    quick("lossless", LINE, tmp_path / "0", prior=bb.DirichletProcess(10, base, 12), **options)
    with pytest.raises(bb.BBDaskError, match="'data'"):
        quick("lossless", LINE, stores[1], prior=PRIOR, **options)
    with pytest.raises(bb.BBDaskError, match="'prior'"):
        quick("lossless", LINE, stores[0], prior=bb.DirichletProcess(11, base, 12), **options)


SCRIPTS = {
    "constant": "def f(frame, w): return w @ frame.x * EDIT",
    "global": "scale = EDIT\ndef f(frame, w): return w @ frame.x * scale",
    "array": "import numpy\nscale = numpy.array([EDIT])\nf = lambda frame, w: w @ frame.x * scale",
    "default": "def f(frame, w, scale=EDIT): return w @ frame.x * scale",
    "closure": "f = (lambda scale: lambda frame, w: w @ frame.x * scale)(EDIT)",
    "helper": "def scale(): return EDIT\ndef f(frame, w): return w @ frame.x * scale()",
    "cached": "import functools\n@functools.cache\ndef scale(): return EDIT\n"
    "def f(frame, w): return w @ frame.x * scale()",
    "object": "class F:\n def __call__(self, frame, w): return w @ frame.x * EDIT\nf = F()",
    "method": "class F:\n def fit(self, frame, w): return w @ frame.x * EDIT\nf = F().fit",
    "class attribute": "class Set: scale = EDIT\ndef f(frame, w): return w @ frame.x * Set.scale",
    "module": "import settings\ndef f(frame, w): return w @ frame.x * settings.scale()",
    "imported": "from settings import scale\ndef f(frame, w): return w @ frame.x * scale()",
}


@pytest.mark.parametrize("script", SCRIPTS)
def test_an_edited_function_is_refused(script, tmp_path, monkeypatch):
    def attempt(edit, extra=""):
        analysis = f"{extra}\n{SCRIPTS[script]}"
        for name, text in [("settings", "def scale(): return EDIT"), ("analysis", analysis)]:
            module = ModuleType(name)
            module.__file__ = str(tmp_path / f"{name}.py")
            monkeypatch.setitem(sys.modules, name, module)
            exec(text.replace("EDIT", edit), vars(module))
        model = bb.Statistic(module.f, columns=["x"])
        return quick("lossless", model, people(), draws=4, checkpoint=tmp_path / "checkpoint")

    assert_same(attempt("2"), attempt("2", "# A comment, and a name that f does not use.\nx = 1"))
    with pytest.raises(bb.BBDaskError, match="differs in 'model'"):
        attempt("3")


@pytest.mark.parametrize("method", ["lossless", "blbb"])
@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[: len(data) // 2],
        lambda data: data[:190] + bytes([data[190] ^ 1]) + data[191:],
    ],
    ids=["empty", "cut short", "one bit"],
)
def test_a_damaged_entry_is_named_and_can_be_deleted(method, damage, tmp_path):
    want = quick(method, LINE, people(), checkpoint=tmp_path)
    entry = entries(tmp_path)[0]
    entry.write_bytes(damage(entry.read_bytes()))
    with pytest.raises(bb.BBDaskError, match=f"damaged {entry.name}; delete that file"):
        quick(method, LINE, people(), checkpoint=tmp_path)
    entry.unlink()
    assert_same(quick(method, LINE, people(), checkpoint=tmp_path), want)


def test_no_flipped_bit_gives_another_value(tmp_path):
    checkpoint = Checkpoint(tmp_path)
    checkpoint.save("entry", (3, [np.arange(2.0)]))
    whole, refused = (tmp_path / "entry.npz").read_bytes(), 0
    np.testing.assert_equal(checkpoint.load("entry"), (3, [np.arange(2.0)]))
    for at in range(len(whole)):
        (tmp_path / "entry.npz").write_bytes(whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :])
        try:
            np.testing.assert_equal(checkpoint.load("entry"), (3, [np.arange(2.0)]))
        except bb.BBDaskError:
            refused += 1
    assert len(whole) / 2 < refused < len(whole)  # a zip's dates, for one, have no checksum


@pytest.mark.parametrize(
    "layout",
    [
        {"record": ["collections", "Counter", {}]},
        {"record": ["bbdask.errors", "BBDaskError", {}]},
        {"record": ["bbdask.errors", "Absent", {}]},
        {"record": ["bbdask.absent", "Absent", {}]},
        {"array": 5},
    ],
)
def test_only_known_records_are_built(layout, tmp_path):
    checkpoint = Checkpoint(tmp_path)
    np.savez(tmp_path / "entry.npz", layout=np.frombuffer(json.dumps(layout).encode(), np.uint8))
    with pytest.raises(bb.BBDaskError, match="damaged"):
        checkpoint.load("entry")


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("thesis.tex", "years of work", "not a bbdask checkpoint"),
        (MANIFEST, '{"format_version": 1, "fac', "damaged"),
        (MANIFEST, "[]", "damaged"),
        (MANIFEST, '{"format_version": 99, "facts": {}}', "version 99.*upgrade"),
        (MANIFEST, '{"format_version": 99}', "version 99.*upgrade"),
    ],
)
def test_foreign_damaged_and_newer_folders_are_left_alone(name, text, message, tmp_path):
    (tmp_path / name).write_text(text)
    for path, expected in [(tmp_path, message), (tmp_path / name, "not a bbdask checkpoint")]:
        with pytest.raises(bb.BBDaskError, match=expected):
            quick("lossless", LINE, people(), checkpoint=path)
    assert contents(tmp_path) == {name: text.encode()}


@pytest.mark.parametrize("method", ["lossless", "blbb"])
def test_a_full_disk_is_named_and_harms_nothing(method, tmp_path, monkeypatch):
    def full(descriptor):
        if entries(tmp_path):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    rows = bb.table(people(), chunk_rows=100)
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        with pytest.raises(bb.BBDaskError, match=r"No space left.*intact"):
            quick(method, LINE, rows, checkpoint=tmp_path, **small_subsets(method))
    assert set(contents(tmp_path)) == {MANIFEST, entries(tmp_path)[0].name}
    got = quick(method, LINE, rows, checkpoint=tmp_path, **small_subsets(method))
    assert_same(got, quick(method, LINE, rows, **small_subsets(method)))


def small_subsets(method):
    return {"subset_size": 100} if method == "blbb" else {}


def stored_run(method, **options):
    x = np.arange(400) * 37 % 101
    rows = bb.table({"x": x, "y": x + np.arange(400) * 53 % 89}, chunk_rows=100)
    return quietly(quick, method, LINE, rows, draws=4, **small_subsets(method), **options)


@pytest.mark.parametrize("method", ["lossless", "blbb", "sdbb"])
def test_a_stored_checkpoint_of_format_1_still_resumes(method, tmp_path):
    folder = shutil.copytree(STORED / f"format-1-{method}", tmp_path / "checkpoint")
    before = contents(folder)
    got = stored_run(method, checkpoint=folder)
    np.testing.assert_allclose(got.draws, stored_run(method).draws, rtol=1e-6)
    assert before.items() <= contents(folder).items()
    assert "checkpoint" not in got.diagnostics
