"""Nearly collinear terms give the fit of their centred form, or an error that says to centre."""

import numpy as np
import pandas as pd
import pytest

import bbdask as bb
from tests.methods.support import METHODS, people, quick

pytestmark = pytest.mark.filterwarnings("ignore::bbdask.errors.BBDaskWarning")

MODELS = {
    "linear": lambda terms: bb.Linear(f"y ~ {terms}"),
    "instrumental": lambda terms: bb.IV(f"y ~ {terms} + [d ~ z]"),
    "logistic": lambda terms: bb.Logistic(f"hit ~ {terms}"),
    "poisson": lambda terms: bb.Poisson(f"visits ~ {terms}"),
    "mixed": lambda terms: bb.Mixed(f"y ~ {terms}", "user"),
    "quantile": lambda terms: bb.QuantileRegression(f"y ~ {terms}"),
}


def dated(origin):
    """Sorted and heaped times, whose rounding errors add up instead of cancelling."""
    frame = people().sort_values("x")
    return bb.table(frame.assign(t=origin + (4 * frame["x"]).round()), chunk_rows=900)


@pytest.mark.parametrize(("origin", "degree"), [(2012, 3), (5e5, 2), (5e11, 1)])
@pytest.mark.parametrize("model", MODELS)
def test_the_leading_coefficient_does_not_depend_on_the_origin(model, origin, degree):
    functional = MODELS[model](f"poly(t, {degree}, raw=True)")
    got, want = (
        quick("lossless", functional, dated(at), draws=20).draws[:, degree] for at in (origin, 0)
    )
    assert abs(got - want).max() < 0.002 * want.std()


@pytest.mark.parametrize(("origin", "degree"), [(2012, 4), (1e7, 2), (1e13, 1)])
@pytest.mark.parametrize("model", MODELS)
def test_a_fit_that_rounding_would_spoil_is_refused(model, origin, degree):
    with pytest.raises(bb.BBDaskError, match=rf"\[{degree - 1}\]' is nearly collinear.*center"):
        quick("lossless", MODELS[model](f"poly(t, {degree}, raw=True)"), dated(origin))


@pytest.mark.parametrize("method", METHODS)
def test_a_difference_that_rounding_has_erased_also_suggests_centring(method):
    with pytest.raises(bb.BBDaskError, match=r"linear combination of 'Intercept', 't'.*center"):
        quick(method, bb.Linear("y ~ t + I(t**2)"), dated(1.7e9))


def test_a_dummy_trap_in_many_sorted_rows_is_exact():
    level = np.repeat(np.arange(3), 70_000)
    frame = pd.DataFrame({name: 1.0 * (level == j) for j, name in enumerate("abc")})
    with pytest.raises(bb.BBDaskError, match=r"of 'Intercept', 'a', 'b'; remove one of them$"):
        bb.lossless(bb.Linear("y ~ a + b + c"), frame.assign(y=level))
