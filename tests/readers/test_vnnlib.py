from fractions import Fraction
from operator import methodcaller

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nnverify import InputError
from nnverify.readers.properties.vnnlib import parse_property

DECLARED = "(declare-const X_0 Real)\n(declare-const Y_0 Real)\n"
numbers = st.builds(
    lambda n, form: (form.format(abs(n)), Fraction(-abs(n) if "-{" in form or "- " in form else abs(n), 10)),
    st.integers(0, 30),
    st.sampled_from(["{}e-1", "(- {}.0E-01)", "-{}0e-2", "(/ {} 10)"]),
)
# Each is a pair: the text, and the function of (x, y) that it means.
terms = st.recursive(
    st.sampled_from([("X_0", lambda x, y: x), ("Y_0", lambda x, y: y)])
    | numbers.map(lambda n: (n[0], lambda x, y: n[1])),
    lambda inner: st.one_of(
        st.builds(lambda a, b: (f"(+ {a[0]} {b[0]})", lambda x, y: a[1](x, y) + b[1](x, y)), inner, inner),
        st.builds(lambda a, b: (f"(- {a[0]}\t{b[0]})", lambda x, y: a[1](x, y) - b[1](x, y)), inner, inner),
        st.builds(lambda a, n: (f"(* {a[0]} {n[0]})", lambda x, y: a[1](x, y) * n[1]), inner, numbers),
    ),
    max_leaves=3,
)
RELATIONS = {
    "<=": Fraction.__le__,
    "<": Fraction.__lt__,
    ">=": Fraction.__ge__,
    ">": Fraction.__gt__,
    "=": Fraction.__eq__,
}
formulas = st.recursive(
    st.builds(
        lambda r, a, b: (f"({r} {a[0]} {b[0]})", lambda x, y: RELATIONS[r](a[1](x, y), b[1](x, y))),
        st.sampled_from(list(RELATIONS)),
        terms,
        terms,
    ),
    lambda inner: st.one_of(
        st.builds(lambda a, b: (f"(and{a[0]}{b[0]})", lambda x, y: a[1](x, y) and b[1](x, y)), inner, inner),
        st.builds(
            lambda a, b: (f"( or ; (comment\n {a[0]} {b[0]} )", lambda x, y: a[1](x, y) or b[1](x, y)), inner, inner
        ),
        st.builds(lambda a: (f"(not {a[0]})", lambda x, y: not a[1](x, y)), inner),
    ),
    max_leaves=5,
)


@settings(max_examples=100)
@given(formulas)
def test_a_printed_formula_reads_back(formula):
    parsed = parse_property(f"{DECLARED}(assert {formula[0]})", "p").formula
    for x, y in ((Fraction(a, 2), Fraction(b, 5)) for a in range(-2, 3) for b in (-5, 0, 1, 5)):
        assert parsed.holds(methodcaller("holds_at", [x], [y])) == formula[1](x, y)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("(assert (<= X_1 0))", "line 3: 'X_1' is neither"),
        ("\n(assert (<= (/ X_0 Y_0) 0))", "line 4: the term is no polynomial"),
        ("(assert (<= X_0 0)\n(assert (<= X_0 1))", "line 3: unbalanced"),
        ("(assert (<= X_0 0)))", "line 3: unbalanced"),
        ("(assert (<= X_0 1e999))", "line 3: a number is above"),
        ("(vnnlib-version <3.0>)", "only VNN-LIB 1.0 and 2"),
        ("(assert " + "(and " * 300, "nested past the limit"),
        ("(assert (or (<= Y_0 0) (<= Y_0 1)))\n" * 40, "line 16: .*disjuncts"),
    ],
)
def test_faults_name_their_line(text, message):
    with pytest.raises(InputError, match=f"p.vnnlib, .*{message}"):
        parse_property(DECLARED + text, "p.vnnlib")
