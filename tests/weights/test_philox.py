import numba
import numpy as np
import pytest

from bbdask.weights.philox import philox

# Random123's known answers for philox4x32 with 10 rounds (its file tests/kat_vectors).
KNOWN = [
    (
        "00000000 00000000 00000000 00000000",
        "00000000 00000000",
        "6627e8d5 e169c58d bc57ac4c 9b00dbd8",
    ),
    (
        "ffffffff ffffffff ffffffff ffffffff",
        "ffffffff ffffffff",
        "408f276d 41c83b0e a20bc7c6 6d5451fd",
    ),
    (
        "243f6a88 85a308d3 13198a2e 03707344",
        "a4093822 299f31d0",
        "d16cfe09 94fdcceb 5001e420 24126ea1",
    ),
]


@numba.njit
def block_of(unit, word2, word3, key):
    return philox(unit, word2, word3, key)


def words(text):
    return [int(word, 16) for word in text.split()]


@pytest.mark.parametrize(("counter", "key", "expected"), KNOWN, ids=["zeros", "ones", "pi"])
def test_the_published_vectors(counter, key, expected):
    (c0, c1, c2, c3), (k0, k1) = words(counter), words(key)
    got = block_of(*map(np.uint64, (c1 << 32 | c0, c2, c3, k1 << 32 | k0)))
    assert list(got) == words(expected)
