import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from bbdask.weights.dots import add_dots, aligned


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@settings(max_examples=60)
@given(st.integers(1, 11), st.integers(1, 11), st.integers(0, 70), st.integers(0, 3))
def test_dots_are_exact_on_integers_and_stay_inside_their_arrays(dtype, down, across, count, spare):
    rng = np.random.default_rng([down, across, count])
    left, right = (
        rng.integers(-9, 9, (n + 1, count + spare)).astype(dtype) for n in (down, across)
    )
    for array in (left, right):
        array[-1] = array[:, count:] = np.nan
    total = np.ones((down + 2, across))
    add_dots(total[1:-1], left[:-1], right[:-1], count, False)
    assert_array_equal(total[1:-1], 1 + left[:-1, :count] @ right[:-1, :count].T)
    assert (total[[0, -1]] == 1).all()


@pytest.mark.parametrize("size", [1, 4, 11, 13])
def test_the_upper_triangle_is_whole(size):
    rows, total = np.random.default_rng(0).normal(size=(size, 37)), np.zeros((size, size))
    add_dots(total, rows, rows, 37, True)
    assert_allclose(np.triu(total), np.triu(rows @ rows.T), atol=1e-12)


def test_aligned_arrays_start_a_cache_line():
    arrays = [aligned((3, size), np.float32) for size in range(1, 20)]
    assert {array.ctypes.data % 64 for array in arrays} == {0}
