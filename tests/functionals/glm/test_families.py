"""The float32 change in the mean, against float64."""

import numpy as np
import pytest
from scipy.special import expit

from bbdask.functionals.glm.families import Family, weigh_changes


def changes(binary, eta, moves, weight=1.0):
    sign, a, b, limit = Family(binary, "y").change_terms(eta)
    out = np.zeros((1, len(eta)), np.float32)
    mean = np.full(len(eta), weight, np.float32)
    weigh_changes(out, (sign * moves)[None].astype(np.float32), mean, a, b, limit)
    return sign * out[0]


@pytest.mark.parametrize("binary", [True, False])
def test_the_change_has_a_small_relative_error_however_small_the_move(binary):
    rng = np.random.default_rng(0)
    eta = rng.uniform(-20, 20, 20_000)
    moves = rng.choice([-1, 1], len(eta)) * 10 ** rng.uniform(-12, 1.5, len(eta))
    moves = moves.astype(np.float32).astype(float)
    want = np.expm1(moves) * (expit(eta) * expit(-eta - moves) if binary else np.exp(eta))
    np.testing.assert_allclose(changes(binary, eta, moves), want, rtol=1e-6)


@pytest.mark.parametrize("binary", [True, False])
def test_a_row_that_returns_from_far_in_a_tail_is_nan(binary):
    eta, moves = np.full(3, -1e6), np.array([-1e9, 1e3, 1e6])
    np.testing.assert_array_equal(changes(binary, eta, moves), [0, 0, np.nan])
    np.testing.assert_array_equal(changes(binary, eta, moves, weight=0.0), [0, 0, 0])
