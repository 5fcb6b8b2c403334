"""The slopes of a design's terms, held to differences of the design itself."""

import numpy as np
import pytest

from bbdask.data.columns import Field
from bbdask.data.formula import survey
from bbdask.errors import InputError
from bbdask.functionals.protocol import Formula
from bbdask.rounds import run_here

SCHEMA = dict.fromkeys("xzy", Field("number"))
ROWS = dict(zip("xzy", np.random.default_rng(0).uniform(1, 3, (3, 60)), strict=True))
SMOOTH = """negative positive abs square sqrt cbrt exp expm1 log log2 log10 log1p sin cos tanh
    arctan arcsinh center scale"""


def slopes(term, rows=ROWS):
    """The encoder, and the slopes of its terms in x."""
    encoder = run_here(survey(Formula(f"y ~ 0 + {term}", margins=("x",)), SCHEMA, {}), [rows])
    return encoder, encoder(rows)[encoder.layout.span("margins")]


@pytest.mark.parametrize(
    "term",
    [
        *(f"{name}(x * z - 0.5)" for name in SMOOTH.split()),
        *("I(z / x - x / z + x)", "I(x ** z)", "I(z ** x)", "I((x - 2) ** 3)", "x:log(x):z"),
        *("np.maximum(x - 2, z - x)", "np.minimum(x, 4 - x)", "x.astype(float)"),
        *("x.clip(1.5, 2)", "x.clip(upper=2)", "np.clip(z, None, x)", "np.clip(x, a_min=2)"),
        *("np.where(z > 2, x**2, z)", "x.where(z > 2, 0)", "x.mask(z > 2, -x)"),
        *("poly(x, 4)", "poly(log(x), 3, raw=True):x", "bs(x, df=5, extrapolation='extend')"),
        *("cr(center(x), df=4, constraints='center')", "cc(x, df=4)", "cr(x, df=3):poly(x * z, 2)"),
        "bs(x, df=4, lower_bound=1.5, upper_bound=2.5, extrapolation='clip')",
    ],
)
def test_slopes_are_differences(term):
    encoder, got = slopes(term)
    low, high = (encoder.design(ROWS | {"x": ROWS["x"] + step})[:-1] for step in (-1e-6, 1e-6))
    np.testing.assert_allclose(got, (high - low) / 2e-6, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_a_spline_has_slopes_at_its_bounds_in_any_unit(unit):
    want = slopes("bs(x, df=5, extrapolation='extend')")[1]
    got = slopes("bs(x, df=5)", ROWS | {"x": (ROWS["x"] + 1000) * unit})[1]
    np.testing.assert_allclose(got * unit, want, atol=1e-5)


def test_a_row_on_a_kink_has_the_mean_of_both_sides():
    rows = dict.fromkeys("xzy", np.array([1, 2, 3]))
    assert slopes("np.maximum(x - 2, 0)", rows)[1].tolist() == [[0, 0.5, 1]]


@pytest.mark.parametrize(
    "term",
    [
        *("I(x > 2)", "I(x * (x > 2))", "I(x // 1)", "round(x)", "x.astype(int)", "sign(x - 2)"),
        *("np.where(x > 2, x, 0)", "pd.cut(x, [0, 2, 4])", "bs(x, df=3, degree=0)"),
        "bs(x, df=4, upper_bound=2, extrapolation='zero')",
    ],
)
def test_a_jump_is_refused(term):
    with pytest.raises(InputError, match="jumps or has no known slope"):
        slopes(term)
