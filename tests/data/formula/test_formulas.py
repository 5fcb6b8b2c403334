import pickle
import re
import unicodedata
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

from bbdask.data.columns import Field
from bbdask.data.formula import needed_columns, survey
from bbdask.errors import InputError, InputTypeError
from bbdask.functionals.protocol import Formula
from bbdask.rounds import run_here


def refused(words):
    return pytest.raises(InputError, match=re.escape(words))


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("y ~ I(x - x.mean())", ".mean is not one of"),
        ("y ~ I(x - np.mean(x))", "use center(x)"),
        ("y ~ lag(x)", "lag is not one of"),
        ("y ~ x.rank()", ".rank is not"),
        ("y ~ np.cumsum(x)", "np.cumsum is not"),
        ("y ~ np.add.accumulate(x)", "np.add.accumulate is not"),
        ("y ~ C(g.cat.codes)", "is not one of"),
        ("y ~ pd.qcut(x, 4)", "use pd.cut"),
        ("y ~ pd.cut(x, 4)", "give the edges"),
        ("y ~ pd.to_datetime(g)", "give format="),
        ("y ~ x.fillna(0)", "dropped first"),
        ("y ~ I(x[0])", "by position"),
        ("y ~ I(x + [1])", "one number or a column"),
        ("y ~ g.isin(h)", "only the first argument"),
        ("y ~ I(x > 0 & z > 0)", "one comparison in each bracket"),
        ("y ~ I(x > 0 and z > 0)", "(a > 0) & (b > 0)"),
        ("y ~ I(~k)", "negates a condition"),
        ("y ~ log(z, 10)", "log takes 1"),
        ("y ~ scale(poly(x, 2))", "outermost"),
        ("y ~ poly(x, 2, foo=1)", "the call got an unexpected keyword argument 'foo'"),
        ("y ~ bs(x, df=2)", "df must be"),
        ("y ~ C(g, 'b')", "contr.treatment('b')"),
        ("y ~ I(k == '1')", "a number value with a text value"),
        ("y ~ I(flag == 'True')", "a boolean value with a text value"),
        ("y ~ k.isin(['1'])", "a number value with a text value"),
        ("y ~ I(g == x)", "a text value with a number value"),
        ("y ~ I(size > 'big')", "'big' is not among"),
        ("y ~ t", "t.dt.year"),
        ("y ~ wait", "wait.dt.total_seconds()"),
        ("y ~ t.astype(int)", "a time is not a number"),
        ("y ~ agee", "did you mean 'age'"),
        ("y ~ center(agee)", "did you mean 'age'"),
        ("y ~ x - agee", "did you mean 'age'"),
        ("y - z ~ x", "I(a - b)"),
        ("y + z ~ x", "one column"),
        ("poly(y, 2) ~ x", "one column"),
        ("C(g) ~ x", "one column"),
        ("y ~ x^2", "I(x**2)"),
        ("x + z", "no outcome"),
        ("", "no outcome"),
        ("y ~ 0", "nothing to estimate"),
        ("y ~ I(1)", "names no column"),
        ("y ~ x | g", "C(id)"),
        ("y ~ x + (1 | g)", "Mixed"),
        ("y ~ x + [z ~ k]", "only IV"),
        ("y ~ (x + z + k + g + h + age)**12", "at most 2,000 terms"),
        *((f, "cannot read") for f in ("y ~ x +", "y ~ (x", "y ~ I(x +)", "y = x", "y ~ x ~ z")),
    ],
)
def test_refused_without_data(schema, formula, words):
    with refused(words):
        needed_columns(Formula(formula), schema)


def test_a_formula_is_a_string(schema):
    with pytest.raises(InputTypeError):
        needed_columns(Formula(["y", "x"]), schema)


@pytest.mark.parametrize("known", [(), ("g", "k")])
@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("y ~ I(g == 'B')", "never takes the value 'B'; did you mean 'b'"),
        ("I(g != 1) ~ x", "never takes the value 1"),
        ("y ~ g.isin(['a', 'q'])", "never takes the value 'q'"),
        ("y ~ I(size == 'unused')", "never takes the value 'unused'"),
        ("g ~ x", "I(g == '"),
        ("y ~ log(x):g", "term 'log(x)'"),
        ("y ~ log(k - 1)", "term 'log(k - 1)' comes out as -inf"),
        ("y ~ I(k // 0)", "term 'I(k // 0)'"),
        ("y ~ center(log(x))", "'center(log(x))': its argument is not finite"),
        ("y ~ C(log(k - 1))", "not finite"),
        ("y ~ I(x * 1e200):I(z * 1e200)", "term 'I(x * 1e+200):I(z * 1e+200)'"),
        ("y ~ pd.cut(x, [0, 1])", "outside the bins"),
        ("y ~ g.map({'a': 1})", "no entry for"),
        ("y ~ C(g, contr.treatment('q'))", "reference level does not occur"),
        ("y ~ C(g, levels=['a', 'b'])", "also has 'c', 'd'"),
        ("y ~ C(g, [[1], [2]])", "a row for each"),
        ("y ~ C(g, contr.poly(scores=[1, 2]))", "scores"),
        ("y ~ poly(k, 4)", "4 distinct values"),
        ("y ~ scale(k * 0)", "no spread"),
        ("y ~ bs(x, df=5, lower_bound=0)", "outside the spline's range"),
        ("y ~ bs(x, knots=[100])", "must lie in the range"),
        ("y ~ C(x):C(z)", "'C(x):C(z)'"),
    ],
)
def test_refused_on_seeing_the_data(surveyed, frame, formula, words, known):
    with refused(words):
        surveyed(formula, frame, (7, 100), known).matrix()


@pytest.mark.parametrize("right", ["x", "x:g", "I(x > 0)", "exp(-x)", "scale(x)", "C(x)"])
def test_an_infinite_value_names_its_column(surveyed, frame, right):
    frame = frame.assign(x=frame.x.where(frame.index != 150, np.inf))
    with refused("column 'x' holds inf"):
        surveyed(f"y ~ {right}", frame, (100,)).matrix()


@pytest.mark.parametrize(
    ("formula", "known", "sweeps"),
    [
        ("y ~ x * z + log(z) + I(k == 1) + flag", (), 0),
        ("smoker ~ g * C(k) + I(g == 'a') + C(k > 2) + bs(scale(k), df=4)", ("g", "k"), 0),
        ("y ~ g + C(k) + center(x) + scale(z) + poly(age, 4) + bs(x, df=6) + cr(z, df=4)", (), 1),
        ("y ~ poly(center(x), 2) + scale(center(x) * center(z)) + g", (), 2),
    ],
)
def test_sweeps_are_shared_or_spared(surveyed, frame, formula, known, sweeps):
    assert surveyed(formula, frame, (100,), known).sweeps == sweeps


def test_no_rows(schema):
    with refused("no rows"):
        run_here(survey(Formula("y ~ g"), schema, {}), [])


def test_only_used_columns_are_needed(schema):
    assert needed_columns(Formula("log(y) ~ bs(x):g + z - z"), schema) == ["x", "g", "y"]
    assert "y" not in surveyed_terms("center(y) ~ . - t - wait", schema)


def surveyed_terms(formula, schema):
    counts = {name: {1: 2, 2: 2} for name in schema}
    return run_here(survey(Formula(formula), schema, counts), []).layout.parts["terms"]


def test_instruments(surveyed, frame):
    got = surveyed(Formula("y ~ h + [z + z:x ~ g + k + h + g:x] + x", True), frame, (100,))
    assert list(got.parts.items()) == [
        ("terms", ("Intercept", "h[T.v]", "x")),
        ("instruments", ("g[T.b]", "g[T.c]", "g[T.d]", "k", "g[T.b]:x", "g[T.c]:x", "g[T.d]:x")),
        ("endogenous", ("z", "z:x")),
        ("outcome", ("y",)),
    ]
    np.testing.assert_array_equal(got.matrix("endogenous"), np.c_[frame.z, frame.z * frame.x])
    np.testing.assert_array_equal(got.matrix("instruments")[:, 4], (frame.g == "b") * frame.x)


@pytest.mark.parametrize(
    ("right", "count"),
    [("0 + x + [z ~ size]", 3), ("0 + h + [z ~ size]", 2), ("h + [z ~ 0 + size:h]", 4)],
)
def test_categorical_instruments_have_full_rank(surveyed, frame, right, count):
    got = surveyed(Formula(f"y ~ {right}", True), frame)
    both = np.hstack([got.matrix(), got.matrix("instruments")])
    assert len(got.parts["instruments"]) == count
    assert np.linalg.matrix_rank(both) == both.shape[1]


def test_dot_leaves_out_what_the_brackets_hold(surveyed, frame):
    frame = frame[["y", "x", "z", "k"]].assign(z_hat=frame.age)
    got = surveyed(Formula("y ~ . + [z ~ k]", True), frame)
    assert got.parts["terms"] == ("Intercept", "x", "z_hat")


@pytest.mark.parametrize(
    ("right", "words"),
    [
        ("x", "no endogenous term"),
        ("z + [z ~ k]", "'z' is endogenous"),
        ("I(z**2) + [z ~ k]", "'z' is endogenous"),
        ("x * [z ~ k]", "inside them"),
        ("[z ~ [k ~ age]]", "misplaced"),
    ],
)
def test_bad_brackets(schema, right, words):
    with refused(words):
        needed_columns(Formula(f"y ~ {right}", True), schema)


@pytest.mark.parametrize(
    ("random", "names"),
    [("1", ["Intercept"]), ("1 + z", ["Intercept", "z"]), ("0 + z", ["z"])],
)
def test_random_terms(surveyed, frame, random, names):
    got = surveyed(Formula("y ~ x", random=random), frame)
    assert list(got.parts) == ["random", "terms", "outcome"]
    assert got.encoder.layout.names == (*names, "Intercept", "x", "y")
    np.testing.assert_array_equal(got.matrix("random"), frame.assign(Intercept=1)[names])


@pytest.mark.parametrize("random", ["0", "y ~ x", "1 | g", "[z ~ k]"])
def test_bad_random_terms(schema, random):
    with refused("must be the right side"):
        needed_columns(Formula("y ~ x", random=random), schema)


@pytest.mark.parametrize(
    ("expression", "a", "b", "dtype", "expected"),
    [
        ("I(a**2)", 100, 0, "int8", 10_000),
        ("I(a**2)", 100, 0, "Int8", 10_000),
        ("np.square(a)", 100, 0, "int8", 10_000),
        ("abs(a)", -128, 0, "int8", 128),
        ("a:b", 100_000, 100_000, "int32", 1e10),
        ("I(a * b)", 2**40, 2**40, "int64", 2.0**80),
        ("I(a ** -1)", 4, 0, "int64", 0.25),
        ("I(a - b)", 3, 5, "uint8", -2),
        ("I(a - b)", 2**63 + 3, 2**63 + 5, "uint64", -2),
        ("I(a % 10)", 2**64 - 1, 0, "uint64", 5),
        ("I(a == 9007199254740993)", 2**53, 0, "int64", 0),
        ("I(a + b)", 2**24, 1, "float32", 2**24 + 1),
        ("a:b", 4097, 4097, "float32", 4097**2),
        ("log(a)", 3, 0, "int8", np.log(3.0)),
        ("I(a + b)", True, True, "boolean", 2),
        ("exp(a)", True, True, "bool", np.exp(1.0)),
    ],
)
def test_narrow_types_neither_wrap_nor_round(surveyed, expression, a, b, dtype, expected):
    frame = pd.DataFrame({"a": pd.Series([a], dtype=dtype), "b": pd.Series([b], dtype=dtype)})
    assert surveyed(f"b ~ 0 + {expression}", frame).matrix().item() == expected


def test_large_ids_stay_apart(surveyed):
    frame = pd.DataFrame({"y": [1.0, 2], "id": [2**62, 2**62 + 1]})
    assert surveyed("y ~ C(id)", frame, (1,)).parts["terms"][1] == f"C(id)[T.{2**62 + 1}]"


NAMES = ["a b", "C", "I", "Q", "np", "scale", "log", "class", "in", "float", "Sepal.Length"]
NAMES += ["größe", "cafe\u0301", "µg", "ﬁt", "x²", "2020", "it's", "kg (net", "a:b", "~", "."]


@pytest.mark.parametrize("name", NAMES)
def test_any_column_name(surveyed, frame, name):
    frame = pd.DataFrame({"y": frame.y, name: frame.z})
    got = surveyed(f"y ~ . + np.log(`{name}`) + scale(Q({name!r})) + I(`{name}`**2) - 1", frame)
    z = frame[name]
    assert got.parts["terms"][:2] == (name, f"np.log(`{name}`)")
    np.testing.assert_allclose(got.matrix(), np.c_[z, np.log(z), (z - z.mean()) / z.std(), z**2])


@pytest.mark.parametrize("form", ["NFC", "NFD", "NFKC"])
@pytest.mark.parametrize(
    "name", ["C", "I", "log", "class", "Sepal.Length", "cafe\u0301", "é", "µg"]
)
def test_names_that_need_no_backticks(surveyed, frame, name, form):
    typed = unicodedata.normalize(form, name)
    got = surveyed(f"y ~ 0 + {typed} + I(log({typed}))", frame.rename(columns={"z": name}))
    assert got.parts["terms"] == (name, f"I(log({name}))")
    np.testing.assert_allclose(got.matrix(), np.c_[frame.z, np.log(frame.z)])


def test_names_that_python_would_fold_together(surveyed):
    frame = pd.DataFrame({"y": [0.0], "\u00b5": [5.0], "\u03bc": [3.0]})
    assert surveyed("y ~ 0 + I(\u00b5 - \u03bc)", frame).matrix().item() == 2


@pytest.mark.parametrize("right", ["dep delay", "log(dep delay)", "p-value", "2020", "y:2020"])
def test_forgotten_backticks(right):
    schema = {name: Field("number") for name in ("y", "dep delay", "p-value", "2020")}
    with refused("` in backticks"):
        needed_columns(Formula(f"y ~ {right}"), schema)


def test_brackets_and_backticks_in_strings(surveyed):
    frame = pd.DataFrame({"y": [0.0, 1], "g": ["(0, `5]", "~"]})
    assert surveyed("y ~ 0 + I(g == '(0, `5]')", frame).matrix().tolist() == [[1], [0]]


def test_parts_of_a_date(surveyed, frame):
    got = surveyed("y ~ 0 + t.dt.year", frame)
    assert got.parts["terms"] == ("t.dt.year",)
    np.testing.assert_array_equal(got.matrix()[:, 0], frame.t.dt.year)


def test_yes_and_no_are_an_outcome_and_still_a_factor(surveyed, frame):
    got = surveyed("smoker ~ x", frame, (1, 2))
    np.testing.assert_array_equal(got.matrix("outcome")[:, 0], frame.smoker == "Yes")
    assert got.encoder.factors(got.chunks[0]) == {}
    assert surveyed("y ~ smoker", frame).parts["terms"] == ("Intercept", "smoker[T.no]")


def test_factors_have_every_level(surveyed, frame):
    got = surveyed("y ~ x:size + C(k, contr.treatment(3)) + flag", frame)
    factors = got.encoder.factors(got.chunks[0])
    assert {name: levels for name, (_, levels) in factors.items()} == {
        "C(k, contr.treatment(3))": (1, 2, 3, 4),
        "size": ("small", "medium", "large"),
    }
    codes, levels = factors["size"]
    assert [levels[code] for code in codes] == frame["size"].tolist()


def test_rows_from_outside_the_table(surveyed, frame):
    got = surveyed("y ~ g + C(k) + center(x) + one", frame.assign(one="only"))
    atom = pd.DataFrame({"y": [1], "g": ["c"], "k": [2.0], "x": [100], "one": ["only"]})
    expected = [1, 0, 1, 0, 1, 0, 0, 100 - frame.x.mean(), 1]
    np.testing.assert_allclose(got.encode(atom)[:, 0], expected)
    for column, level in [("g", "e"), ("k", 9), ("one", "other")]:
        with refused(f"the level {level!r} does not occur"):
            got.encode(atom.assign(**{column: level}))
    with refused("column 'x' is not in the data"):
        got.encode(atom.drop(columns="x"))


@pytest.mark.parametrize("known", [(), ("id",)])
@pytest.mark.parametrize("cuts", [(), (1000, 2000)])
def test_the_limit_on_terms(surveyed, cuts, known):
    frame = pd.DataFrame({"y": 0.0, "id": ["unknown", *map(str, range(2000))]})
    with pytest.raises(InputError, match=r"'id'.*2,000 terms.*'unknown' made it text"):
        surveyed("y ~ id", frame, cuts, known)
    assert len(surveyed("y ~ id", frame[1:], (), known).parts["terms"]) == 2000
    with pytest.raises(InputError, match=r"2,001 terms.*'id'"):
        surveyed("y ~ id + I(y + 1)", frame[1:], (), known)


def test_a_large_encoder_pickles_small(surveyed):
    frame = pd.DataFrame({"y": 0.0, "id": range(500)})
    got = surveyed("y ~ C(id, Sum)", frame)
    assert got.matrix().shape == (500, 500)
    assert len(pickle.dumps(got.encoder)) < 30_000


def test_threads_get_fresh_arrays_and_leave_the_source_alone(surveyed, frame):
    got = surveyed("y ~ g * x + C(h, Sum) + bs(z, df=5) + I(g == 'b')", frame)
    chunk, before = got.chunks[0], pickle.dumps(got.chunks[0])
    with ThreadPoolExecutor(4) as pool:
        first, *others = pool.map(got.encoder, [chunk] * 40)
    assert first.dtype == np.float64
    assert first.flags.c_contiguous
    assert all(np.array_equal(first, one) and not np.shares_memory(first, one) for one in others)
    assert pickle.dumps(chunk) == before
