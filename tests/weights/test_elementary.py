import numba
import numpy as np

from bbdask.weights.elementary import circle, exp, log


@numba.njit
def logs(values):
    return np.array([log(value) for value in values])


@numba.njit
def circles(turns):
    out = np.empty((2, len(turns)))
    for i, turn in enumerate(turns):
        out[0, i], out[1, i] = circle(turn)
    return out


def test_log_is_right_to_a_few_units_in_the_last_place():
    def floats(low, high, step):
        first, last = np.float32([low, high]).view(np.int32)
        return np.arange(first, last, step, dtype=np.int32).view(np.float32)

    limits = np.finfo(np.float32)
    # Next to 1 the answer is tiny, and at √½ the range reduction switches.
    x = np.concatenate(
        [floats(limits.tiny, limits.max, 2003), floats(0.99, 1.01, 1), floats(0.707, 0.708, 1)]
    )
    got, want = logs(x), np.log(x.astype(float))
    assert got.dtype == np.float32
    assert (np.abs(got - want) <= 4 * np.spacing(np.abs(want).astype(np.float32))).all()


def test_circle_is_the_cosine_and_sine():
    turns = np.linspace(-0.5, 0.5, 1_000_001).astype(np.float32)
    angles = 2 * np.pi * turns.astype(float)
    assert np.abs(circles(turns) - [np.cos(angles), np.sin(angles)]).max() < 1e-6


def test_exp_is_right_to_a_few_units_in_the_last_place():
    x = np.linspace(-700, 700, 200_001)
    got = numba.njit(lambda values: np.array([exp(value) for value in values]))(x)
    np.testing.assert_allclose(got, np.exp(x), rtol=1e-15)
