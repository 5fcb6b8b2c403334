import numpy as np
import pandas as pd
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from bbdask.data.identity import MISSING, hash_ids


def mix(word):
    word = (word ^ word >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    word = (word ^ word >> 27) * 0x94D049BB133111EB % 2**64
    return word ^ word >> 31


def hash_text(text):
    data = text.encode()
    word = mix(len(data) ^ 0x3C6EF372FE94F82B)
    for at in range(0, len(data), 8):
        word = mix((word + 0x9E3779B97F4A7C15) % 2**64)
        word = mix(word ^ int.from_bytes(data[at : at + 8], "little"))
    return word


def test_known_answers():
    # An integer's hash is the first output of SplitMix64 with that seed.
    assert hash_ids(np.array([0, 1234567])).tolist() == [0xE220A8397B1DCDAF, 6457827717110365317]
    assert hash_ids(pd.Categorical(["", "Zürich, Bahnhof"])).tolist() == [
        13757245211066428519,
        7007752007743149136,
    ]
    assert hash_ids(np.array([0.5])).tolist() == [3820693981514020196]
    assert hash_ids(np.array(["2020-01-01"], "M8[s]")).tolist() == [17349442991045628945]


@given(st.lists(st.text(max_size=30), min_size=1, unique=True))
def test_strings_match_a_plain_implementation(texts):
    column = pd.Categorical.from_codes(range(len(texts)), pd.Index(texts, dtype="str"))
    assert hash_ids(column).tolist() == [hash_text(text) for text in texts]
    assert hash_ids(column[-1:]).tolist() == [hash_text(texts[-1])]


def test_the_dtype_does_not_matter():
    wanted = hash_ids(np.array([7, -3, 0])).tolist()
    for column in (
        np.array([7, -3, 0], np.int8),
        np.array([7.0, -3.0, -0.0], np.float32),
        np.array([7, -3.0, 0], object),
        pd.array([7, -3, 0, None], "Int64"),
        pd.Categorical([7, -3, 0], categories=[99, 0, 7, -3]),
        np.array([7, -3.0, 0, "a"], object),
    ):
        assert hash_ids(column)[:3].tolist() == wanted
    times = np.array(["1960-01-01T00:00:00.5", "2020-01-01"], "M8[ms]")
    assert hash_ids(times).tolist() == hash_ids(times.astype("M8[ns]")).tolist()


def test_missing_values():
    for column in (np.array([np.nan]), pd.array([None], "Int64"), pd.Categorical([None])):
        assert hash_ids(column).tolist() == [MISSING]


def test_all_64_bits_count_and_are_well_mixed():
    for ids in (
        np.uint64(2**64 - 1) - np.arange(20_000, dtype=np.uint64),
        pd.Categorical([f"customer-{index:012}" for index in range(20_000)]),
    ):
        hashes = hash_ids(ids)
        assert len(set(hashes.tolist())) == len(ids)
        changes = (hashes[1:] ^ hashes[:-1]).view(np.uint8).reshape(-1, 8)
        for byte in changes.T:
            assert stats.chisquare(np.bincount(byte, minlength=256)).pvalue > 1e-4
