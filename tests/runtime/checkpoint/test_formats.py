"""Checkpoints outlive changes to the code: their work is kept where it fits, or made again."""

import zipfile
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import bbdask as bb
from bbdask import records
from bbdask.functionals.linalg import newton
from bbdask.rounds import Sweep
from bbdask.runtime.checkpoint.folder import FORMAT_VERSION, Checkpoint
from tests.methods.support import assert_draws_agree, assert_same, people, quick
from tests.runtime.checkpoint.stored import RUNS, SINCE_2, stored_run

every_format = pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))


def unzipped(version, name, folder):
    with zipfile.ZipFile(Path(__file__).with_name(f"format-{version}.zip")) as archive:
        archive.extractall(folder, [n for n in archive.namelist() if n.startswith(f"{name}/")])
    return folder / name


@pytest.fixture
def saved(monkeypatch):
    """The entries that are saved, as each pass and each wave of subsets is once it is made."""
    entries, save = [], Checkpoint.save

    def spy(self, entry, value, request):
        save(self, entry, value, request)
        if (self.path / f"{entry}.npz").exists():  # a Statistic's rows are never saved
            entries.append(entry)

    monkeypatch.setattr(Checkpoint, "save", spy)
    return entries


def test_every_functional_has_stored_checkpoints():
    public = (getattr(bb, name) for name in bb.__all__)
    stored = {type(functional) for functional, _, _ in RUNS.values()}
    assert {kind for kind in public if hasattr(kind, "fit")} == stored - {dict}


@pytest.mark.parametrize(
    ("version", "name"),
    [*((1, name) for name in RUNS if name not in SINCE_2), *((2, name) for name in RUNS)],
)
def test_a_stored_checkpoint_resumes_without_redoing_its_work(version, name, tmp_path, saved):
    folder, want = unzipped(version, name, tmp_path), stored_run(name)
    for cut in (False, True):
        entries = {entry.stem: entry for entry in sorted(folder.glob("*.npz"))}
        lost = entries.popitem() if cut else None
        if lost:
            lost[1].unlink()
        saved.clear()
        assert_draws_agree(stored_run(name, checkpoint=folder), want)
        assert not entries.keys() & set(saved)
        # ANS has since gained a last pass, for its check.
        assert saved[:1] == ([lost[0]] if lost else []) or (version, name) == (1, "Linear-ans")


@every_format
@pytest.mark.parametrize("factor", [1e-3, 100])
@pytest.mark.parametrize("name", ["Logistic-lossless", "Poisson-lossless"])
def test_a_changed_solver_constant_gives_its_own_result(
    version, name, factor, tmp_path, monkeypatch
):
    folder, before = unzipped(version, name, tmp_path), stored_run(name)
    monkeypatch.setattr(newton, "TOLERANCE", newton.TOLERANCE * factor)
    got, want = stored_run(name, checkpoint=folder), stored_run(name)
    assert not np.array_equal(want.draws, before.draws)
    assert_draws_agree(got, want, sds=1e-5)
    assert version > 1 or got.diagnostics["checkpoint"].status == "note"


def test_only_the_passes_that_no_longer_fit_are_made_again(tmp_path, monkeypatch, saved):
    run = partial(quick, "lossless", bb.Logistic("hit ~ x"), people())
    run(checkpoint=tmp_path)
    monkeypatch.setattr(newton, "TOLERANCE", newton.TOLERANCE / 10)
    saved.clear()
    got = run(checkpoint=tmp_path)
    assert_same(got, run())
    assert "work was done again" in got.diagnostics["checkpoint"].message
    assert saved
    assert "round-00000" not in saved
    assert "checkpoint" not in run(checkpoint=tmp_path).diagnostics


def test_an_entry_answers_only_its_own_request(tmp_path):
    def request(values, name="scores"):
        return Sweep(partial(np.dot, np.array(values)), name)

    checkpoint, many = Checkpoint(tmp_path), np.arange(1000.0)
    for values, others in [
        ([1e6, 1e-3], [[1e6, 1.001e-3], [1e-3, 1e6], [1e6], [1e6, np.nan]]),
        (many, [many[::-1], np.roll(many, 64), np.where(many == 500, 500.01, many)]),
    ]:
        checkpoint.save("entry", [7], request(values))
        assert checkpoint.load("entry", request(np.nextafter(values, 0))) == [7]
        assert checkpoint.load("entry", request(values, "hessians")) is None
        assert [checkpoint.load("entry", request(other)) for other in others] == [None] * len(
            others
        )


def test_a_record_may_be_renamed_and_given_a_field(tmp_path, monkeypatch):
    monkeypatch.setattr(records, "_BY_TAG", {})
    Checkpoint(tmp_path).require({"seed": 0})

    @records.record("total")
    @dataclass
    class Before:
        value: int

    Checkpoint(tmp_path).save("entry", Before(3))

    @records.record("total")
    @dataclass
    class After:
        value: int
        count: int = 0

    assert Checkpoint(tmp_path).load("entry") == After(3)

    @records.record("total")
    @dataclass
    class Reshaped:
        values: list

    checkpoint = Checkpoint(tmp_path)
    assert (checkpoint.load("entry"), checkpoint.stale) == (None, ["entry"])


@every_format
def test_a_new_attribute_with_a_default_keeps_a_models_digest(
    version, tmp_path, monkeypatch, saved
):
    folder, init = unzipped(version, "Linear-lossless", tmp_path), bb.Linear.__init__

    def with_option(self, formula, ridge=0.0):
        init(self, formula)
        self.ridge, self.cache = ridge, None

    monkeypatch.setattr(bb.Linear, "__init__", with_option)
    monkeypatch.setitem(RUNS, "new", (bb.Linear("y ~ x"), "lossless", {}))
    stored_run("new", checkpoint=folder)
    assert saved == []
    monkeypatch.setitem(RUNS, "new", (bb.Linear("y ~ x", ridge=1.0), "lossless", {}))
    with pytest.raises(bb.BBDaskError, match="differs in 'model'"):
        stored_run("new", checkpoint=folder)
