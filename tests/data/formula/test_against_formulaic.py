import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

RIGHT_SIDES = """
1
x + z
0 + x
g
g - 1
x + g + h + flag
size
g * h
g:h
0 + g:h
x:g
x * g * h
g / x
h + x %in% h
(x + z + h) ** 2
2.5:x + 3:g
flag:g + flag:age
C(k) + C(flag)
C(k):C(flag)
C(z > 3) + C(age // 10) + C(np.floor(z))
C(g, contr.treatment('c'))
C(g, Treatment(reference='d')) * x
C(k, contr.treatment(base=3))
C(g, contr.SAS)
C(g, contr.sum) * h
0 + C(g, Sum)
C(g, contr.helmert) + C(size, contr.poly) + C(k, contr.diff)
C(g, contr.helmert(reverse=False, scale=True)):C(h, Sum):x
C(size, [[1, 0], [0, 1], [-1, -2]])
C(size, {'one': [1, 0, -1]})
C(g, levels=['d', 'c', 'b', 'a'])
C(h, spans_intercept=False)
I(age**2) + log(z) + np.sqrt(z) + exp(x) + {x / z}
I(x > 0) + I((x > 0) & ~flag) + I(g == 'b') + I('u' != h) + I(size >= 'medium')
I(age % 7) + I(-age) + I(age ** 0.5) + I(2 ** k) + I(x * np.pi) + I(1e-3 * x)
np.where(x > 0, z, 0) + np.clip(x, -1, 1) + np.maximum(x, z - 3) + abs(x) + np.round(z, 1)
np.select([x > 1, x > 0], [z, 2], 7) + np.digitize(z, [2, 3]) + np.isin(k, [1, 3])
x.abs() + x.clip(lower=0) + age.between(30, 40) + g.isin(['a', 'b']) + x.where(flag, 0)
flag.astype(int) + k.astype(str) + z.astype(int) + x.pow(2) + g.eq('c')
g.map({'a': 1, 'b': 2.5, 'c': 2, 'd': 9}) + g.replace({'a': 'b'})
g.str.upper() + smoker.str.len() + smoker.str[0] + C(smoker.str[:2]) + g.str.contains('a|b')
C(g + h)
pd.cut(age, [0, 30, 45, 100])
pd.cut(z, [0, 2, np.inf], labels=['low', 'high']) + pd.cut(x, [-9, 0, 9], labels=False)
{t.dt.year} + C(t.dt.month) + t.dt.day_name() + wait.dt.total_seconds()
I((t - pd.Timestamp('2020-06-01')).dt.days) + I(t >= '2021-01-01') + I(wait / pd.Timedelta('1h'))
C(t.dt.to_period('Y')) + I((t + wait).dt.hour)
center(x) + scale(z) + standardize(age)
scale(x, center=False) + scale(z, center=2, ddof=0) + scale(age, scale=3) + center(flag)
I(center(x) ** 2) + center(log(z)):g + scale(center(x) * center(z)) + C(center(age) > 0)
poly(x, 3) + poly(age, degree=5) + poly(z) + poly(k, 3)
poly(x, 3, raw=True)
poly(scale(z), 2) * g
poly(x, 2):h:poly(z, 2)
bs(x, df=6) + bs(age, df=7, degree=2) + bs(z)
bs(x, df=5, include_intercept=True)
0 + bs(x, df=5, include_intercept=True):h
bs(z, knots=[2, 3], lower_bound=0, upper_bound=6) + bs(x, df=3, degree=0)
bs(x, df=6, lower_bound=-1, upper_bound=1, extrapolation='clip')
bs(x, df=6, lower_bound=-1, extrapolation='zero') + bs(z, 5, upper_bound=4, extrapolation='extend')
bs(center(log(z)), df=5)
cr(x, df=4) + cs(age, df=5) + cc(z, df=4)
cr(age, df=4, constraints='center') + cc(x, df=3, constraints='center')
cr(z, knots=[2, 3]) + cr(x, df=4, lower_bound=-1, upper_bound=1, constraints='center')
cr(x, df=3, upper_bound=1, extrapolation='clip', constraints='center')
cr(x, df=3, constraints=[1, 1, 0, 2])
""".strip().splitlines()
COUNTED = ("g", "h", "size", "smoker", "flag", "k", "age")


def assert_as_formulaic(got, formula, frame):
    frame = frame.assign(
        **{c: frame[c].cat.remove_unused_categories() for c in frame.select_dtypes("category")}
    )
    outcome, terms = formulaic.model_matrix(formula, frame, context={"pd": pd})
    assert got.parts == {"terms": tuple(terms.columns), "outcome": tuple(outcome.columns)}
    np.testing.assert_allclose(got.matrix(), terms.to_numpy(float), rtol=1e-10, atol=1e-12)
    np.testing.assert_allclose(got.matrix("outcome"), outcome.to_numpy(float), atol=1e-12)


@pytest.mark.parametrize("known", [(), COUNTED], ids=["swept", "counted"])
@pytest.mark.parametrize("right", RIGHT_SIDES)
def test_chunks_give_what_formulaic_gives_on_the_whole_frame(surveyed, frame, right, known):
    got = surveyed(f"y ~ {right}", frame, cuts=(1, 3, 100), known=known)
    assert_as_formulaic(got, f"y ~ {right}", frame)
    nothing = got.encode(frame.iloc[:0])
    assert nothing.shape == (len(got.encoder.layout.names), 0)


@pytest.mark.parametrize("formula", ["log(z) ~ x", "I(g == 'b') ~ x", "flag ~ x", "scale(y) ~ g"])
def test_outcomes(surveyed, frame, formula):
    assert_as_formulaic(surveyed(formula, frame, cuts=(50,)), formula, frame)


@pytest.mark.parametrize("formula", ["y ~ .", "log(z) ~ . - g", "y ~ .**2", "y ~ 0 + . + x:g"])
def test_dot(surveyed, frame, formula):
    frame = frame[["x", "y", "g", "z", "flag"]]
    assert_as_formulaic(surveyed(formula, frame), formula, frame)


FACTORS = ["x", "flag", "g", "size", "C(h, Sum)", "C(k)", "scale(z)", "poly(age, 2)", "bs(x, df=4)"]
TERMS = st.lists(st.sampled_from(FACTORS), min_size=1, max_size=3, unique=True).map(":".join)


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(
    terms=st.lists(TERMS, min_size=1, max_size=4),
    intercept=st.sampled_from("01"),
    cuts=st.lists(st.integers(1, 239), max_size=6),
    order=st.sampled_from(["y", "x", "g", "age"]),
    known=st.sets(st.sampled_from(COUNTED)),
)
def test_any_terms_under_any_chunking(surveyed, frame, terms, intercept, cuts, order, known):
    formula = f"y ~ {intercept} + {' + '.join(terms)}"
    frame = frame.sort_values(order, ignore_index=True)
    assert_as_formulaic(surveyed(formula, frame, cuts, known), formula, frame)


@pytest.mark.parametrize(
    "right", ["`a b` + `a b`:g", "log(`a b`)", "Q('a b')", "I(`x` + 1)", "größe + log(größe)"]
)
def test_quoted_names(surveyed, frame, right):
    frame = frame.assign(**{"a b": frame.z, "größe": frame.z + 1})
    assert_as_formulaic(surveyed(f"y ~ {right}", frame), f"y ~ {right}", frame)
