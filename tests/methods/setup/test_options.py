"""Bad input at the door."""

import numpy as np
import pytest

import bbdask as bb
from tests.methods.support import METHODS, STRICT, SUBSETTING, assert_same, people, quick, quietly

pytestmark = STRICT
every_method = pytest.mark.parametrize("method", [*METHODS, "bootstrap"])
LINE = bb.Linear("y ~ x")


@every_method
@pytest.mark.parametrize(
    ("option", "values"),
    [
        ("draws", [0, -1, 2.5, "100", True, 10**8, np.nan]),
        ("seed", [-1, 0.5, "0", 2**64, np.random.default_rng(0)]),
        ("cluster", [3, ["site", "user"]]),
        ("weights", [np.ones(2400)]),
        ("by", [[], ["arm", 1], ["arm", "arm"]]),
        ("prior", [50]),
        ("missing", ["ignore", None]),
        ("checkpoint", [True, "memory://run", ""]),
        ("progress", ["yes"]),
        ("compute", ["no", None]),
    ],
)
def test_common_options_out_of_range(method, option, values):
    for value in values:
        with pytest.raises(bb.BBDaskError, match=option):
            quick(method, LINE, people(), **{option: value})


@pytest.mark.parametrize("method", SUBSETTING)
@pytest.mark.parametrize(
    ("option", "values"),
    [
        ("subset_size", [0, 1, 10.5, 2401]),
        ("gamma", [0, 1.1, np.nan, "0.7"]),
        ("budget", [0, -1, np.inf, "20s"]),
        ("coverage", [0, 50]),
        ("tolerance", [0, 2, 1e-6]),
        ("shuffled", ["yes"]),
        ("center", ["mean"]),
        ("rare", [True]),
    ],
)
def test_subset_options_out_of_range(method, option, values):
    for value in values:
        with pytest.raises(bb.BBDaskError, match=option):
            quick(method, LINE, people(), **{option: value})


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("blbb", {"subset_size": 100, "gamma": 0.7}, "subset_size and gamma"),
        ("blbb", {"draws": 1}, "2 or more"),
        ("blbb", {"subset_size": 600, "subsets": 5}, "more than the 4 subsets"),
        ("blbb", {"subset_size": 401, "cluster": "site"}, "more than the 400 clusters"),
        ("sdbb", {"budget": 1, "compute": False}, "compute=False"),
        ("bootstrap", {"budget": 1, "compute": False}, "compute=False"),
        ("lossless", {"by": "site", "cluster": "site"}, "also the cluster"),
        ("lossless", {"by": "x"}, "more than 1,000 distinct"),
        ("asymptotic", {"cov": "HC3"}, "cov must be"),
        ("asymptotic", {"cov": "model", "cluster": "site"}, "ignores clusters"),
    ],
)
def test_combinations_that_make_no_sense(method, options, message):
    with pytest.raises(bb.BBDaskError, match=message):
        getattr(bb, method)(LINE, people(), **options)


@every_method
def test_unknown_columns_get_the_nearest_name(method):
    for functional in (bb.Mean("visit"), bb.Linear("y ~ log(1 + visit)")):
        with pytest.raises(bb.BBDaskError, match=r"'visit'.*did you mean 'visits'"):
            quick(method, functional, people())
    for option in ("cluster", "weights", "by"):
        with pytest.raises(bb.BBDaskError, match="did you mean 'site'"):
            quick(method, LINE, people(), **{option: "Site"})


@every_method
def test_no_rows(method):
    for rows in (people()[:0], people().assign(x=np.nan)):
        with pytest.raises(bb.BBDaskError, match="no rows"):
            quick(method, LINE, rows)


@every_method
def test_the_first_argument_must_be_a_functional(method):
    for wrong in (np.mean, bb.Mean, "y ~ x", people()):
        with pytest.raises(bb.BBDaskError, match="must be a functional"):
            quick(method, wrong, people())


@pytest.mark.parametrize("method", [*SUBSETTING, "asymptotic"])
def test_fewer_rows_in_a_subset_than_terms(method):
    with pytest.raises(bb.BBDaskError, match="3 rows has fewer rows than the model's 4 terms"):
        quick(method, bb.Linear("y ~ x + z + d"), people(), subset_size=3)


@every_method
@pytest.mark.parametrize(
    ("functional", "options", "message"),
    [
        (bb.Logistic("visits ~ x"), {}, "visits"),
        (bb.Poisson("I(visits - 1) ~ x"), {}, "visits - 1.*-1"),
        (LINE, {"cluster": "country"}, "'country' has only one cluster"),
        (bb.Mixed("y ~ x", groups="country"), {}, "'country' has only one cluster"),
        (bb.Mixed("y ~ x", groups="site"), {"cluster": "user"}, "must lie within one cluster"),
    ],
)
def test_data_that_does_not_suit_the_model(method, functional, options, message):
    with pytest.raises(bb.BBDaskError, match=message):
        quick(method, functional, people().assign(country="NZ"), **options)


@pytest.mark.parametrize("method", METHODS)
def test_one_row_is_refused_or_doubted(method):
    """Its posterior is a point, which must not pass for certainty."""
    with pytest.raises((bb.BBDaskError, bb.BBDaskWarning), match=r"(one|1) row"):
        getattr(bb, method)(bb.Mean(), np.array([1.0]))


@every_method
def test_a_seed_is_filled_in_and_replays(method):
    # Quietly, as four draws under some seeds look doubtful.
    first, second = (
        quietly(quick, method, bb.Mean("x"), people(), seed=None, draws=4) for _ in range(2)
    )
    assert first.seed != second.seed
    again = quietly(getattr(bb, first.method), bb.Mean("x"), people(), **first.options)
    assert_same(again, first)


def test_numpy_and_float_spellings_of_whole_numbers():
    got = bb.blbb(LINE, people(), draws=np.int32(40), subset_size=6e2, seed=np.uint64(2**64 - 1))
    assert_same(got, bb.blbb(LINE, people(), draws=40, subset_size=600, seed=2**64 - 1))


@pytest.mark.parametrize(
    ("method", "option", "advice"),
    [
        ("bootstrap", "clusters", "did you mean cluster="),
        ("bootstrap", "encoding", "bb.table"),
        ("bootstrap", "method", "bb.blbb"),
        ("lossless", "budget", "its options are draws"),
        ("plan", "random_state", "its options are"),
    ],
)
def test_an_unknown_option_says_where_it_belongs(method, option, advice):
    with pytest.raises(bb.BBDaskError, match=f"{method} has no option '{option}'.*{advice}"):
        getattr(bb, method)(bb.Mean("y"), people(), **{option: 1})


def test_swapped_arguments():
    with pytest.raises(bb.BBDaskError, match="data comes second"):
        bb.lossless(people(), bb.Mean("y"))
