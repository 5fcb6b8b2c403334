"""The merge tree."""

import tempfile

import dask
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bbdask.runtime.checkpoint.folder import Checkpoint
from bbdask.runtime.engine import Engine
from bbdask.runtime.graphs import Builder, subtrees
from bbdask.runtime.jobs import Piece


class Bracketed(str):
    """A sum that shows the order it was made in."""

    def __add__(self, other):
        return Bracketed(f"({self} {other})")


def leaf(label, loads):
    return Bracketed(label)


def balanced(start, stop):
    if stop - start == 1:
        return str(start)
    middle = start + 2 ** ((stop - start - 1).bit_length() - 1)
    return f"({balanced(start, middle)} {balanced(middle, stop)})"


@given(st.integers(0, 300), st.integers(0, 300))
def test_subtrees_are_aligned_and_cover_the_leaves(start, count):
    runs = list(subtrees(start, start + count, 300))
    assert [leaf for run in runs for leaf in run] == list(range(start, start + count))
    assert all(len(run).bit_count() == 1 and run.start % len(run) == 0 for run in runs)
    assert len(runs) <= 2 * count.bit_length()
    assert all(len(run) <= 4 for run in subtrees(start, start + count, 5))


@given(st.integers(1, 70), st.integers(1, 9), st.booleans())
def test_the_tree_is_the_same_whatever_the_waves(count, workers, in_waves):
    pieces = [Piece(index) for index in range(count)]
    with dask.config.set(scheduler=lambda *a: dask.get(*a), num_workers=workers):
        assert Engine(progress=in_waves).fold(leaf, pieces, {}, "") == balanced(0, count)


@given(st.integers(1, 70))
def test_a_lazy_graph_has_that_tree_too(count):
    builder = Builder({})
    top = builder.tree(builder.leaves(builder.share(leaf), [Piece(i) for i in range(count)]))
    assert dask.get(builder.tasks, top) == balanced(0, count)
    assert len(builder.tasks) == 2 * count


@pytest.mark.parametrize("stop", [0, 1, 5, 12, 20])
def test_a_fold_resumes_with_other_workers_and_takes_each_leaf_once(stop):
    pieces, seen = [Piece(index) for index in range(21)], []

    def visit(label, loads):
        seen.append(label)
        return [label]

    def until_stop(label, loads):
        return [label] if label < stop else 1 / 0

    with tempfile.TemporaryDirectory() as folder:
        checkpoint = Checkpoint(folder)
        with dask.config.set(scheduler="sync"), pytest.raises(ZeroDivisionError):
            Engine(checkpoint=checkpoint).fold(until_stop, pieces, {}, "", request="sum")
        with dask.config.set(num_workers=3):
            total = Engine(checkpoint=checkpoint).fold(visit, pieces, {}, "", request="sum")
    assert total == list(range(21))
    assert sorted(seen) == list(range(min(seen), 21))
    assert stop // 2 <= min(seen) <= stop
