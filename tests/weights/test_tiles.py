import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from bbdask.weights import tiles
from bbdask.weights.tiles import AtomWeights, KeyedWeights, derive_key

ROWS, DRAWS = 1300, np.arange(300)
RNG = np.random.default_rng(0)
UNITS = RNG.integers(2**64, size=ROWS, dtype=np.uint64)
SCALE = RNG.exponential(size=ROWS) * (RNG.random(ROWS) < 0.9)
OWNER = np.sort(RNG.choice([0, 1, 7, 150, 299], ROWS, p=[0.6, 0.1, 0.1, 0.1, 0.1]))
KINDS = {
    "exponential": KeyedWeights(UNITS, derive_key(0)),
    "scaled exponential": KeyedWeights(UNITS, 2**64 - 1, scale=SCALE),
    "gamma": KeyedWeights(UNITS, derive_key(0), 1.5),
    "scaled gamma": KeyedWeights(UNITS, derive_key(0), 630.0, SCALE),
    "atoms": AtomWeights(OWNER, SCALE),
}
each_kind = pytest.mark.parametrize("weights", KINDS.values(), ids=KINDS)


def rising(count):
    runs = st.builds(lambda a, b: range(min(a, b), max(a, b) + 1), *[st.integers(0, count - 1)] * 2)
    return (runs | st.sets(st.integers(0, count - 1), min_size=1)).map(sorted).map(np.array)


def noise_by_slabs(weights, size):
    out, seen = np.zeros((len(DRAWS), ROWS), np.float32), np.zeros(ROWS)
    for rows in weights.slabs(size):
        assert 0 < rows.stop - rows.start <= size
        seen[rows] += 1
        for at, tile in weights.noise(rows, DRAWS):
            assert tile.dtype == np.float32
            out[at, rows] += tile
            tile[:] = np.nan  # a tile is the caller's to overwrite
    assert (seen == 1).all()
    return out


@each_kind
@pytest.mark.parametrize("size", [1, 7, 64, 513, 10_000])
def test_the_slab_size_changes_no_bit(weights, size):
    assert_array_equal(noise_by_slabs(weights, size), noise_by_slabs(weights, 512))


@each_kind
@settings(max_examples=25)
@given(draws=rising(len(DRAWS)), rows=rising(ROWS))
def test_any_rows_and_draws_have_the_weights_they_have_among_all(weights, draws, rows):
    taken = weights.take(rows)
    assert_array_equal(taken.dense(draws), weights.dense(DRAWS)[np.ix_(draws, rows)])
    assert_array_equal(taken.mean, weights.mean[rows])


@each_kind
@pytest.mark.parametrize(("dtype", "error"), [(np.float32, 1e-5), (np.float64, 1e-8)])
@pytest.mark.parametrize(
    "draws", [DRAWS, np.arange(3, 74), np.array([7]), np.array([1, 2, 150, 298])], ids=len
)
@pytest.mark.parametrize("tile_cells", [tiles.TILE_CELLS, 1000], ids=["few tiles", "many"])
def test_perturb_is_the_dense_noise_times_the_features(
    weights, dtype, error, draws, tile_cells, monkeypatch
):
    monkeypatch.setattr(tiles, "TILE_CELLS", tile_cells)
    features = np.random.default_rng(1).normal(size=(5, ROWS)).astype(dtype)
    want = (weights.dense(draws) - weights.mean) @ features.T
    got = weights.perturb(lambda rows: features[:, rows], 5, draws, dtype)
    assert got.dtype == np.float64
    assert_allclose(got, want, atol=error * np.abs(want).max(), rtol=0)


@each_kind
def test_weights_survive_pickling(weights):
    assert_array_equal(pickle.loads(pickle.dumps(weights)).dense(DRAWS), weights.dense(DRAWS))


@pytest.mark.parametrize("shape", [1, 1.5, 630])
def test_a_scale_multiplies_the_weights(shape):
    plain, scaled = (KeyedWeights(UNITS, 3, shape, scale) for scale in (None, SCALE))
    assert_array_equal(scaled.mean, SCALE * shape)
    assert (np.abs(scaled.dense(DRAWS) - SCALE * plain.dense(DRAWS)) <= 2e-6 * scaled.mean).all()
    assert_array_equal((scaled.dense(DRAWS) > 0).all(axis=0), SCALE > 0)


@pytest.mark.parametrize("shape", [1, 1.5])
def test_equal_units_share_their_weights(shape):
    picks = np.random.default_rng(2).integers(20, size=ROWS)
    shared = KeyedWeights(UNITS[picks], 3, shape).dense(DRAWS)
    assert_array_equal(shared, KeyedWeights(UNITS[:20], 3, shape).dense(DRAWS)[:, picks])


def test_an_atom_has_its_mass_in_its_own_draw_alone():
    atoms = KINDS["atoms"]
    assert_array_equal(atoms.mean, np.zeros(ROWS))
    assert_allclose(atoms.dense(DRAWS), (DRAWS[:, None] == OWNER) * SCALE, rtol=1e-7)


def test_seeds_and_paths_give_distinct_keys_of_64_bits():
    paths = [(), (0,), (1,), (0, 0), (0, 1), (1, 0)]
    keys = [derive_key(seed, *path) for seed in [*range(200), 2**32, 2**70] for path in paths]
    assert len(set(keys)) == len(keys)
    assert 2**63 < max(keys) < 2**64


@pytest.mark.parametrize("scale", [None, SCALE])
@pytest.mark.parametrize("shapes", [[1.5, 630.0, 2.0, 9.0], [1.5, 1.0, 1.0, 9.0]])
def test_first_noise_is_draw_0_of_each_range(scale, shapes):
    ranges, keys = np.array([(0, 1100), (40, 47), (9, 9), (3, ROWS)]), [1, 2**64 - 1, 3, 4]
    want = [
        noise_by_slabs(KeyedWeights(UNITS, key, shape, scale), 512)[0, start:stop]
        for (start, stop), key, shape in zip(ranges, keys, shapes, strict=True)
    ]
    got = KeyedWeights(UNITS, 0, scale=scale).first_noise(ranges, keys, shapes)
    assert_array_equal(got, np.concatenate(want))


@pytest.mark.parametrize("shape", [1.0, 7.5])
@pytest.mark.parametrize("order", ["scattered", "together"])
def test_clusters_are_summed_before_their_weights_are_made(shape, order, monkeypatch):
    rng = np.random.default_rng(0)
    units = rng.integers(50, size=6000) if order == "scattered" else np.arange(6000) // 5
    weights = KeyedWeights(units.astype(np.uint64), 3, shape, rng.uniform(0, 2, 6000))
    values, draws = rng.normal(size=(3, 6000)), np.arange(2, 42)
    want = (weights.dense(draws) - weights.mean) @ values.T
    made, noise = [], KeyedWeights.noise

    def counted(self, rows, draws):
        made.append(len(self.units[rows]))
        return noise(self, rows, draws)

    monkeypatch.setattr(KeyedWeights, "noise", counted)
    got = weights.perturb(lambda rows: values[:, rows], 3, draws, np.float32)
    np.testing.assert_allclose(got, want, atol=1e-5 * want.std())
    assert sum(made) == len(set(units))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("clusters", [7, 3000])
@pytest.mark.parametrize("draws", [np.arange(64), np.arange(3, 9), np.array([1, 6, 40])], ids=len)
def test_tiles_by_row_hold_the_dense_weights(draws, clusters, dtype):
    units = np.arange(2500, dtype=np.uint64) % np.uint64(clusters)
    weights = KeyedWeights(units, 5, scale=np.linspace(0, 2, 2500))
    got = np.vstack([tile.copy() for _, tile in weights.by_row(draws, dtype)])
    assert_allclose(got, weights.dense(draws).T, rtol=1e-6, atol=1e-6)
