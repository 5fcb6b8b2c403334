import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bbdask.data.formula import quantiles
from bbdask.data.formula.summaries import Values
from bbdask.errors import InputError
from bbdask.rounds import answer_here, run, run_here

VALUES = st.lists(
    st.floats(-1e12, 1e12) | st.sampled_from([0.0, -0.0, 1.0, 1 + 2**-52, 5e-324]),
    min_size=1,
    max_size=300,
)
SHARES = np.array([0.1, 1 / 3, 0.5, 0.99])


def chunked(values, count):
    return [Values(part) for part in np.array_split(np.array(values), count) if len(part)]


@pytest.fixture
def little_memory(monkeypatch):
    monkeypatch.setattr(quantiles, "BINS", 64)
    monkeypatch.setattr(quantiles, "PAGE", 50)
    monkeypatch.setattr(quantiles, "_MARKS_PER_PAGE", 7)


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(values=VALUES, count=st.integers(1, 9))
def test_quantiles_are_numpys(values, count):
    for program, data in [
        (quantiles.quantiles, values),
        (quantiles.distinct_quantiles, np.unique(values)),
    ]:
        got = run_here(program(SHARES, -np.inf, np.inf), chunked(values, count))
        np.testing.assert_array_equal(got, np.quantile(data, SHARES))


@pytest.mark.usefixtures("little_memory")
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("shape", ["normal", "offset", "ties", "wide", "full pages"])
def test_quantiles_are_exact_in_little_memory(shape, seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=1500)
    x = {
        "normal": x,
        "offset": np.sort(x) + 1e9,
        "ties": np.maximum(x.round(2), 0),
        "wide": np.sign(x) * 10.0 ** rng.uniform(-200, 200, len(x)),
        "full pages": rng.permutation(1500) % 200.0,
    }[shape]
    bounds = np.quantile(x, [0.05, 0.9]) if seed % 2 else (-np.inf, np.inf)
    inside = x[(bounds[0] <= x) & (x <= bounds[1])]
    held = []

    def answer(request):
        reply = answer_here(request, chunked(x, 1 + 3 * seed))
        first = reply[0] if type(reply) is tuple else reply
        held.append(len(first.keys if isinstance(first, quantiles.Histogram) else first.values))
        return reply

    got = run(quantiles.quantiles(SHARES, *bounds), answer)
    np.testing.assert_array_equal(got, np.quantile(inside, SHARES))
    got = run(quantiles.distinct_quantiles(SHARES, *bounds), answer)
    np.testing.assert_array_equal(got, np.quantile(np.unique(inside), SHARES))
    assert len(held) > 3
    assert max(held) <= 64


@pytest.mark.usefixtures("little_memory")
def test_too_many_distinct_values_are_refused_after_one_pass(monkeypatch):
    monkeypatch.setattr(quantiles, "MAX_DISTINCT", 15_000)
    program = quantiles.distinct_quantiles(SHARES, -np.inf, np.inf)
    reply = answer_here(next(program), chunked(np.arange(60_000.0) % 20_000, 3))
    with pytest.raises(InputError, match=r"about (1\.9|2\.0|2\.1)e\+04 distinct"):
        program.send(reply)


@pytest.mark.parametrize("cuts", [(), (1, 2, 3), range(0, 2000, 40)])
@pytest.mark.parametrize(
    ("term", "tolerance"),
    # A knot is a float near 10⁹, so it is only good to 10⁻⁷.
    [("center(x)", 1e-13), ("scale(x)", 1e-13), ("poly(x, 6)", 1e-12), ("bs(x, df=6)", 1e-6)],
)
def test_an_offset_of_a_billion_changes_nothing(surveyed, term, tolerance, cuts):
    x = np.sort(np.random.default_rng(1).normal(size=2000)) + 1e9 - 1e9
    near, far = (pd.DataFrame({"y": 0.0, "x": x + offset}) for offset in (0, 1e9))
    got, expected = surveyed(f"y ~ {term}", far, cuts), surveyed(f"y ~ {term}", near)
    np.testing.assert_allclose(got.matrix(), expected.matrix(), rtol=0, atol=tolerance)


@pytest.mark.parametrize("cuts", [(), range(0, 3000, 100)])
def test_polynomials_of_a_skewed_column_are_orthonormal(surveyed, cuts):
    x = np.sort(np.random.default_rng(2).lognormal(size=3000).round(1))
    basis = surveyed("y ~ 0 + poly(x, 8)", pd.DataFrame({"y": 0.0, "x": x}), cuts).matrix()
    np.testing.assert_allclose(basis.T @ basis, np.eye(8), atol=1e-8)
    np.testing.assert_allclose(basis.sum(axis=0), 0, atol=1e-8)


def test_a_whole_mean_is_exact_under_any_chunking(surveyed):
    frame = pd.DataFrame({"y": 0.0, "x": np.arange(63) % 7})
    for cuts in [(), (5, 11, 40), range(63)]:
        centred = surveyed("y ~ 0 + center(x)", frame, cuts).matrix()
        np.testing.assert_array_equal(centred[:, 0], frame.x - 3)


def test_hundreds_of_transforms_share_one_pass(surveyed):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(20, 301))).add_prefix("x")
    made = surveyed("x300 ~ 0 + " + " + ".join(f"center(x{k})" for k in range(300)), frame, [7])
    assert made.sweeps == 1
    np.testing.assert_allclose(made.matrix(), (frame - frame.mean()).iloc[:, :300], atol=1e-12)
