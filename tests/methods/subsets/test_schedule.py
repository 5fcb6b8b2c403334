from collections import Counter
from itertools import islice

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from bbdask.methods.subsets.schedule import (
    ClusterIndex,
    SpanSet,
    averaging_error,
    even_edges,
    partition,
    resampling,
)

spans = st.tuples(st.integers(0, 30), st.integers(1, 8)).map(lambda s: (s[0], s[0] + s[1]))
keys = st.integers(0, 2**64 - 1)
sizes = st.integers(1, 120).flatmap(lambda n: st.tuples(st.just(n), st.integers(1, n)))


def rows(spans):
    return [row for span in spans for row in range(*span)]


@given(st.lists(spans, max_size=12))
def test_a_span_set_is_a_set(added):
    union, want = SpanSet(), set()
    for span in added:
        assert rows(union.add(span)) == sorted(set(range(*span)) - want)
        want |= set(range(*span))
        assert rows(union.spans) == sorted(want)
        assert len(union.spans) == sum(row - 1 not in want for row in want)


@given(sizes, keys)
def test_blbb_takes_every_row_once_in_sizes_within_one(size, key):
    total, most = size
    subsets = [
        rows(subset.spans) for subset in partition(even_edges(ClusterIndex(total), most), key)
    ]
    assert sorted(row for subset in subsets for row in subset) == list(range(total))
    lengths = [len(subset) for subset in subsets]
    assert max(lengths) - 1 <= min(lengths) <= max(lengths) <= most
    assert len(subsets) == -(-total // most)


def test_every_blbb_subset_is_as_likely_to_come_first():
    firsts = [partition(range(6), key)[0].spans[0][0] for key in range(1000)]
    assert stats.chisquare(np.bincount(firsts, minlength=5)).pvalue > 0.001


def test_blocks_of_one_row_make_every_subset_as_likely():
    subsets = islice(resampling(ClusterIndex(7), 3, 0, None, blocks=100), 7000)
    counts = Counter(tuple(rows(subset.spans)) for subset in subsets)
    assert len(counts) == 35
    assert stats.chisquare(list(counts.values())).pvalue > 0.001


@given(sizes, keys, st.none() | st.floats(0.01, 1), st.integers(1, 4) | st.just(200))
def test_sdbb_takes_distinct_rows_and_knows_which_are_new(size, key, coverage, blocks):
    (total, each), seen = size, set()
    for subset in islice(resampling(ClusterIndex(total), each, key, coverage, blocks), 12):
        assert len(subset.spans) <= blocks + 1 or coverage
        taken = rows(subset.spans)
        assert taken == sorted(set(taken) & set(range(total)))
        assert len(taken) == each
        assert rows(subset.fresh) == sorted(set(taken) - seen)
        assert not (subset.fresh and coverage and len(seen) >= coverage * total)
        seen |= set(taken)


@pytest.mark.parametrize(("total", "each"), [(23, 2), (23, 9), (23, 22)])
def test_every_row_has_the_same_chance_in_sdbb(total, each):
    subsets = islice(resampling(ClusterIndex(total), each, 0, None), 4000)
    counts = np.bincount([row for subset in subsets for row in rows(subset.spans)], minlength=total)
    chance = each / total
    assert np.abs(counts - 4000 * chance).max() < 4 * np.sqrt(4000 * chance * (1 - chance))


@given(sizes, keys, st.integers(1, 9))
def test_the_averaging_error_is_that_of_the_rows_multiplicities(size, key, count):
    total, each = size
    subsets = list(islice(resampling(ClusterIndex(total), each, key, None), count))
    times = np.bincount([row for s in subsets for row in rows(s.spans)], minlength=total)
    want = total * np.square(times / times.sum() - 1 / total).sum()
    assert averaging_error(subsets, total) == pytest.approx(want, abs=1e-9)


@given(st.lists(st.integers(1, 9), min_size=38, max_size=38), st.lists(spans), st.integers(1, 50))
def test_batches_keep_every_row_and_cut_no_cluster(lengths, chosen, size):
    edges, chosen = np.cumsum([0, *lengths]), SpanSet(chosen).spans
    ruler = ClusterIndex.of(edges[-1], (edges, np.arange(39)))
    parts = [span for batch in ruler.batches(chosen, size) for span in batch]
    assert rows(parts) == rows((edges[a], edges[b]) for a, b in chosen)
    assert set(np.ravel(parts)) <= set(edges)
