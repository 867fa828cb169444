import contextlib
import pickle

import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import streamvi as sv
from streamvi.data.formula import read_formula
from streamvi.data.functions.catalogue import FUNCTIONS
from streamvi.data.terms import codings
from tests.helpers import assert_same_fit, model_matrix, table

D = table()


def fixed_columns(terms):
    design = model_matrix(f"y ~ {terms} + (1 | g)", D, None)
    values = design.matrix[:, : len(D)] + design.encoding.shifts[:, None]
    return {
        column.name: values[design.outline.stored.index(column)] for column in design.outline.fixed
    }


def orthonormal_powers(x, degree):
    Q, R = np.linalg.qr(np.vander(x, degree + 1, increasing=True))
    return (Q * np.sign(np.diag(R)))[:, 1:].T


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(age^2)", D.age**2),
        ("I(age**20)", D.age.astype(float) ** 20),
        ("I(-x^2 + 2^-1^2)", 0.5 - D.x**2),
        ("I((x - z)/2 * w - 1 - age)", (D.x - D.z) / 2 * D.w - 1 - D.age),
        ("I(age %% 7 + age %/% 7)", D.age % 7 + D.age // 7),
        ("log(w)", np.log(D.w)),
        ("log(w, base = 2)", np.log2(D.w)),
        ("sqrt(abs(x))", np.sqrt(abs(D.x))),
        ("pmax(x, 0)", D.x.clip(0)),
        (
            "ifelse(f == 'a' | !x > 0 & k != 'u', z, 1)",
            D.z.where((D.f == "a") | (D.x <= 0) & (D.k != "u"), 1),
        ),
        ("scale(x)", (D.x - D.x.mean()) / D.x.std()),
        ("scale(x, scale = FALSE)", D.x - D.x.mean()),
        ("x:z", D.x * D.z),
        ("poly(x, 2)", orthonormal_powers(D.x, 2)),
        ("poly(age, degree = 2, raw = TRUE)", [D.age, D.age**2]),
        ("C(f, Treatment('b')):x + x", [D.x, D.x * (D.f == "a"), D.x * (D.f == "c")]),
        ("x + C(f, Treatment(reference = 2)):x", [D.x, D.x * (D.f == "a"), D.x * (D.f == "b")]),
        ("x + C(f, Sum):x", [D.x, *(D.x * (1 * (D.f == a) - (D.f == "c")) for a in "ab")]),
        ("x + C(f, Sum('a')):x", [D.x, *(D.x * (1 * (D.f == a) - (D.f == "a")) for a in "bc")]),
        ("f:x", [D.x * (D.f == level) for level in "abc"]),
    ],
)
def test_values_are_as_in_r(term, expected):
    actual, expected = list(fixed_columns(f"0 + {term}").values()), np.atleast_2d(expected)
    assert_allclose(actual, expected, atol=1e-12 * abs(expected).max())


@pytest.mark.parametrize(
    ("terms", "names"),
    [
        ("1", "Intercept"),
        ("x - 1", "x"),
        ("-1 + x", "x"),
        ("(0 + x)", "x"),
        ("x + x + z - z", "Intercept x"),
        ("x*z", "Intercept x z x:z"),
        ("x:z + w", "Intercept w x:z"),
        ("(x + z + w)^2 - z:w", "Intercept x z w x:z x:w"),
        ("f", "Intercept f[T.b] f[T.c]"),
        ("0 + f + k", "f[a] f[b] f[c] k[T.v]"),
        ("f*k", "Intercept f[T.b] f[T.c] k[T.v] f[T.b]:k[T.v] f[T.c]:k[T.v]"),
        ("k/x", "Intercept k[T.v] k[u]:x k[v]:x"),
        ("k + x %in% k", "Intercept k[T.v] x:k[u] x:k[v]"),
        ("factor(h%/%2)", "Intercept|factor(h %/% 2)[T.1]|factor(h %/% 2)[T.2]"),
        ("C(k)", "Intercept C(k)[T.v]"),
        ("relevel(f,'c')", "Intercept|relevel(f, 'c')[T.a]|relevel(f, 'c')[T.b]"),
        ("I(x>0)", "Intercept|I(x > 0)[T.True]"),
        ("C(f, contr.sum)", "Intercept|C(f, contr.sum)[S.a]|C(f, contr.sum)[S.b]"),
        ("cut(w, c(0, 1, Inf))", "Intercept|cut(w, c(0, 1, Inf))[T.(1,Inf]]"),
        (
            "0 + interaction(k, x > 9)",
            "interaction(k, x > 9)[u.FALSE]|interaction(k, x > 9)[v.FALSE]",
        ),
        ("sin(2*pi*x)", "Intercept|sin(2 * pi * x)"),
        (". - g - h - f - k", "Intercept x z age w"),
        ("poly(x,2)", "Intercept|poly(x, 2)[1]|poly(x, 2)[2]"),
    ],
)
def test_terms_are_as_in_r(terms, names):
    assert list(fixed_columns(terms)) == names.split("|" if "|" in names else " ")


def test_numbers_as_a_factor_are_ordered_as_numbers():
    assert list(fixed_columns("factor(g)"))[1:] == [f"factor(g)[T.{k}]" for k in range(1, 24)]


@pytest.mark.parametrize(
    ("short", "long"),
    [
        ("y ~ x + (x | g)", "y ~ 1 + x + (1 + x | g)"),
        ("y ~ x + (1 + x || g) + (1 | h)", "y ~ x + (1 | g) + (0 + x | g) + (1 | h)"),
        ("y ~ 0 + Intercept + s(x, bs = 'cr')", "y ~ s(x)"),
        ("y ~ x + us(x | g)", "y ~ x + (x | gr(g))"),
        ("y ~ diag(x + k | g)", "y ~ (1 | g) + (0 + x | g) + (0 + dummy(k) | g)"),
        ("y ~ (1 | interaction(h, k, drop = TRUE))", "y ~ (1 | h:k)"),
        ("y ~ x + offset(z) + offset(2*w) + (x | g)", "I(y - z - 2*w) ~ (x | factor(g)) + x"),
    ],
)
def test_equivalent_formulas(short, long):
    assert_same_fit(sv.fit(short, D), sv.fit(long, D))


def test_brms_trials_are_a_pair_of_counts():
    data = D.assign(n=D.age + 5, c=D.age // 3)
    ours, pair = (
        model_matrix(f"{y} ~ (1 | g)", data, None, "binomial")
        for y in ("c | trials(n)", "cbind(c, n - c)")
    )
    for read in (ours, pair):
        assert_allclose(
            [read.training.likelihood.family.y, read.training.likelihood.family.trials],
            [data.c, data.n],
        )


def test_a_column_wins_over_a_constant_and_a_saved_fit_remembers_which():
    data = D.assign(pi=D.z, T=D.age)
    assert_same_fit(sv.fit("y ~ I(pi * T) + (1 | g)", data), sv.fit("y ~ z:age + (1 | g)", D))
    fit = sv.fit("y ~ . - g + sin(pi * x) + (1 | g)", D[["y", "x", "f", "g"]])
    assert_allclose(pickle.loads(pickle.dumps(fit)).predict(data), fit.predict())


@pytest.mark.parametrize(
    ("term", "note"),
    [
        ("relevel(h, ref = 2)", "takes the label 2"),
        ("arm", "so 'Treated' comes first, where R would usually put 'control'"),
        ("as.numeric(factor(h))", "counts the levels from 1"),
    ],
)
def test_a_fit_notes_where_r_users_may_be_surprised(term, note):
    data = D.assign(arm=D.k.map({"u": "control", "v": "Treated"}))
    assert note in sv.fit(f"y ~ {term} + (1 | g)", data).notes[0]


def test_one_bar_correlates_and_two_do_not():
    assert "cor(Intercept,x|g)" in sv.fit("y ~ x + (x | g)", D).summary().index
    rows = sv.fit("y ~ x + (x || g)", D).summary().index
    assert list(rows[2:]) == ["sd(Intercept|g)", "sd(x|g)", "sigma"]


def test_a_random_slope_needs_no_fixed_one():
    fit = sv.fit("y ~ z + (x | g)", D)
    assert "x" not in fit.summary().index
    assert fit.random_effects().query("term == 'x'")["mean"].mean() > 1


def test_awkward_names():
    data = D.rename(columns={"y": "größe", "x": "IQ.verb", "g": "class", "h": "school id"})
    fit = sv.fit("größe ~ I(IQ.verb) + (IQ.verb | `school id`/class)", data)
    assert_same_fit(fit, sv.fit("y ~ x + (x | h/g)", D))
    assert "sd(IQ.verb|school id:class)" in fit.summary().index
    assert list(fit.random_effects("class").columns[:2]) == ["school id", "class"]


@pytest.mark.parametrize(
    ("formula", "message", "marked"),
    [
        ("y ~ 0", "no terms", "0"),
        ("y ~ ns(x, dg = 3)", "unexpected keyword 'dg'. It has: x, df,", "ns(x, dg = 3)"),
        ("y ~ cut(x)", "needs its argument breaks", "cut(x)"),
        ("y ~ sqrt(x, 2)", "too many arguments", "sqrt(x, 2)"),
        ("y ~ cumsum(x)", "not allowed. Make a column", "cumsum(x)"),
        ("y ~ cs(0 + t | g)", "unstructured, or else diag", "cs(0 + t | g)"),
        ("y ~ ar1(0 + t | g)", "add one term ar.time, group.", "ar1(0 + t | g)"),
        ("y ~ x + (1 | g", "never closed", "(1 | g"),
        ("y ~ x + (1 | g))", "no opening one", ")"),
        ("y ~ x + + ", "ends too soon", ""),
        ("x + (1 | g)", "one ~", "x + (1 | g)"),
        ("y ~ x + 1 | g", "brackets of its own", "x + 1 | g"),
        ("y ~ x:(1 | g)", "brackets of its own", "1 | g)"),
        ("y ~ x - (1 | g)", "only be added", "(1 | g)"),
        ("y ~ (0 | g)", "no effects", "0 | g)"),
        ("y ~ (1 | g + h)", "A grouping is", "g + h)"),
        ("y ~ school id + (1 | g)", "backticks", "id + (1 | g)"),
        ("y ~ x^2 + (1 | g)", r"Write I\(x\^2\)", "x^2 + (1 | g)"),
        ("y ~ 2*x + (1 | g)", "arithmetic in I", "2*x + (1 | g)"),
        ("y ~ __import__('os') + (1 | g)", "not allowed", "__import__('os') + (1 | g)"),
        ("y ~ I(x.mean()) + (1 | g)", "not allowed", "x.mean()) + (1 | g)"),
        ("y ~ np.log(x) + (1 | g)", "Did you mean 'log'", "np.log(x) + (1 | g)"),
        ("y ~ I(x).real + (1 | g)", "Unexpected", ".real + (1 | g)"),
        ("y ~ log(eval(x)) + (1 | g)", "not allowed", "eval(x)) + (1 | g)"),
        ("y ~ {x} + x[0]", "Unexpected", "{x} + x[0]"),
    ],
)
def test_errors_point_at_the_place_before_the_data_are_read(formula, message, marked):
    with pytest.raises(sv.InputError, match=message) as caught:
        sv.fit(formula, None)
    *_, line, caret = str(caught.value).split("\n")
    assert line[caret.index("^") :] == marked


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ agee + (1 | g)", "no column 'agee'. Did you mean 'age'"),
        ("y ~ x.__class__ + (1 | g)", "no column 'x.__class__'"),
        ("y ~ log(f) + (1 | g)", r"Cannot compute log\(f\): it needs numbers"),
        ("y ~ scale(x, _state = 1) + (1 | g)", "unexpected keyword"),
        ("y ~ poly(h, 6) + (1 | g)", "distinct values"),
        ("y ~ I(f == 'd') + (1 | g)", "no level 'd'"),
        ("y ~ log(.) + (1 | g)", "only among the terms"),
        ("y ~ I(mean(x)) + (1 | g)", "does not depend on the row"),
        ("y ~ I(x * c(1, 2))", "cannot be a column"),
        ("y ~ I(x %in% 1:1e9)", "from 1 to 10,000 values"),
        ("y ~ as.numeric(f)", "'f' must hold numbers or dates, but is text"),
        ("y ~ ns(x, knots = 99)", "knots must lie within"),
        ("y ~ C(f, 'contr.best')", "coding must be one of"),
        ("y ~ ifelse(x > -1, log(x), 0)", r"log\(x\), from column 'x', is undefined in row"),
        ("y ~ (1 | g) + (x | g)", "Intercept is in two random terms"),
        ("y ~ (g | x)", "wrong way round"),
        ("y ~ (factor(age) | h)", "wrong way round"),
        ("y ~ factor(x):factor(z) + (1 | g)", "limit is 2,000"),
        ("y ~ " + "*".join(f"x{k}" for k in range(40)) + " + (1 | g)", "limit of 2,000 terms"),
        ("y ~ " + "(" * 500 + "x" + ")" * 500, "nests deeper"),
        ("y ~ " + "x + " * 20_000, "longer than"),
        (D, "must be text"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_bad_formulas_are_named(formula, message):
    with pytest.raises(sv.InputError, match=message):
        sv.fit(formula, D)


def test_a_term_the_wrong_way_round_is_refused_before_its_columns_are_built():
    g = np.arange(300_000) // 3
    data = {"y": np.sin(g), "x": g % 7, "g": np.char.add("id", g.astype(str))}
    with pytest.raises(sv.InputError, match=r"100,000 columns.*wrong way round.*\(x \| g\)"):
        sv.fit("y ~ x + (g | x)", data)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        (" + ".join(f"poly(x + {k}, 25)" for k in range(500)), r"up to poly\(x \+ 82, 25\)"),
        (
            "(poly(x, 20) + poly(z, 19) | h) + (poly(w, 25) | k:h)",
            "67 effects in all",
        ),
    ],
    ids=["bases", "effects"],
)
def test_limits_on_bases_and_on_all_effects(terms, message):
    with pytest.raises(sv.InputError, match=message):
        sv.fit(f"y ~ {terms} + (1 | g:k:h)", D)


LEAVES = st.sampled_from(
    "x z f g age gap day 0 1 2 -1 1e999 'a' TRUE NA NULL pi . contr.sum".split()
)
OPERATORS = st.sampled_from("+ - * / : ^ | || == < & %in% %% , , , ,".split())
CALLS = st.sampled_from(["", "", "-", "!", "offset", "diag", "cbind", *FUNCTIONS])
EXPRESSIONS = st.recursive(
    LEAVES,
    lambda inner: (
        st.builds("{} {} {}".format, inner, OPERATORS, inner)
        | st.builds("{}({})".format, CALLS, inner)
        | st.builds("{}({}, {})".format, CALLS, inner, inner)
        | st.builds("{}({}, {}, {})".format, CALLS, inner, inner, inner)
    ),
    max_leaves=6,
)
GAPPY = D.assign(gap=D.z.mask(D.f == "a"), day="2020-01-" + (10 + D.h).astype(str))


@settings(max_examples=800)
@given(
    st.builds("y ~ {} + ({} | g)".format, EXPRESSIONS, st.just("1") | EXPRESSIONS)
    | st.builds("{} ~ (1 | {})".format, EXPRESSIONS, st.just("g") | EXPRESSIONS)
    | st.text(max_size=20)
)
def test_any_formula_gives_columns_or_one_of_our_errors(formula):
    with contextlib.suppress(sv.InputError):
        design = model_matrix(formula, GAPPY, None)
        assert len(design.matrix) == len(design.outline.stored) + 1
        assert np.isfinite(design.matrix).all()
        assert design.counts.n_rows + sum(design.counts.dropped.values()) == len(D)


ALGEBRA = st.recursive(
    st.sampled_from("abcxz"),
    lambda part: st.builds("({} {} {})".format, part, st.sampled_from("++*::-"), part),
    max_leaves=7,
)


@given(ALGEBRA, ALGEBRA, st.sampled_from(["0", "1"]))
def test_terms_and_their_codings_are_formulaics(first, second, intercept):
    algebra = f"{intercept} + (a + x)/{first} + {second}"
    sample = pd.DataFrame({name: ["u", "v"] if name in "abc" else [0.0, 1.0] for name in "abcxz"})
    structure = formulaic.model_matrix(algebra, sample).model_spec.structure
    expected = [
        tuple((part.factor.expr, part.reduced) for part in scoped.factors)
        for term in structure
        for scoped in term.scoped_terms
    ]
    assert codings(read_formula(f"y ~ {algebra} + (1 | g)").fixed, "abc") == expected
