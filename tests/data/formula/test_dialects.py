import pandas as pd
import pytest

from tests.data.designs import design, refused

DATA = pd.DataFrame(
    {
        "y": [0.0, 1, 2, 3],
        "x": [0.5, 1.5, 2.5, 3.5],
        "k": [1, 2, 3, 4],
        "a": [0, 0, 1, 1],
        "b": [0, 1, 0, 1],
        "g": ["u", "u", "a#b!", "v"],
        "i.a": [5, 6, 7, 8],
        "no #": [1, 1, 2, 2],
    }
)


@pytest.mark.parametrize(
    ("terms", "spelling"),
    [
        *((terms, "x**2") for terms in ("I(k^2)", "I(x^2)", "log(k^2 + 1)", "{k^2}", "I(k^a)")),
        *((terms, "x**2") for terms in ("I(x / 10^3)", "I((k > 1)^2)", "I(k^2 > 4)", "I(k^0.5)")),
        *((terms, "x**2") for terms in ("x^2", "x**2", "log(x)^2", "(x + 1)^2", "(x - 1)^2")),
        ("x^0.5", "I(x**0.5)"),
        ("I(k %% 2)", "a % b"),
        ("I(k %/% 2)", "a // b"),
        ("I(k %in% c(1, 2))", "isin"),
        ("g %in% c('u', 'v')", "isin"),
        ("k.isin(c(1, 2))", "[1, 2]"),
        ("I(!a)", "~flag"),
        ("!a", "~flag"),
        ("I(k > 1 && x < 3)", "(a > 0) & (b > 0)"),
        ("I(k > 1 || x < 3)", "(a > 0) | (b > 0)"),
        ("I(k ~= 1)", "!="),
        *((terms, "==") for terms in ("I(k = 1)", "np.where(g = 'u', 1, 0)", "I((k = 1) * x)")),
        *((terms, "(a > 1) & (b < 2)") for terms in ("I(k > 1 & a)", "I(a | k == 2)")),
        ("I(k & a)", "(a != 0) & (b != 0)"),
        ("I((a > 0) | x)", "(a != 0) | (b != 0)"),
        ("I(~a)", "x == 0"),
        ("i.g", "C(g)"),
        ("ib2.k", "C(k, contr.treatment(2))"),
        ("2.k", "I(k == 2)"),
        ("c.x#c.x", "I(x**2)"),
        ("{x#k}", "a:b"),
        ("g##x", "a * b"),
        *((terms, "shift()") for terms in ("L.x", "L2.x", "log(D.x)")),
    ],
)
def test_other_dialects_get_the_right_spelling(terms, spelling):
    refused(terms, DATA, spelling)


@pytest.mark.parametrize(
    ("terms", "last"),
    [
        ("(x + k)^2", [0.5, 3, 7.5, 14]),
        ("k %in% a", [0, 0, 3, 4]),
        ("I((a > 0) ^ (b > 0))", [0, 1, 1, 0]),
        ("bitwise_xor(k, 1)", [0, 3, 2, 5]),
        ("I(a & b)", [0, 0, 0, 1]),
        ("I((k & 2) == 2)", [0, 1, 1, 0]),
        ("I((k > 3) | a & ~(b == 1))", [0, 0, 1, 1]),
        ("np.where(k > 3, a | b, k <= 1)", [1, 0, 0, 1]),
        ("I(k%3%2)", [1, 0, 0, 1]),
        ("I(k<-1)", [0, 0, 0, 0]),
        ("k.clip(lower=2)", [2, 2, 3, 4]),
        ("I(g == 'a#b!')", [0, 0, 1, 0]),
        ("i.a", [5, 6, 7, 8]),
        ("`no #`", [1, 1, 2, 2]),
    ],
)
def test_what_is_right_still_runs(terms, last):
    assert design(terms, DATA).iloc[:, -2].tolist() == last
