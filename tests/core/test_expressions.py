"""The language of terms, derived quantities and constraints."""

import contextlib
import math
import pickle

import numpy as np
import pytest
from hypothesis import assume, example, given
from hypothesis import strategies as st

from rlslab.errors import InputError
from rlslab.expressions import Call, Name, Number, parse

VALUES = {"a": 0.7, "b": -1.3, "c": 2.1}
PYTHON = {name: getattr(math, name) for name in ("sqrt", "exp", "log", "sin", "cos", "tanh")}


def texts(functions, signs):
    """Without brackets of their own, so that precedence is tested too."""
    return st.recursive(
        st.sampled_from([*VALUES, "2.0", "0.5", "3e0"]),
        lambda inner: (
            st.builds("{} {} {}".format, inner, st.sampled_from(signs), inner)
            | st.builds("{}({})".format, st.sampled_from(functions), inner)
        ),
        max_leaves=6,
    )


def value_of(text, values=VALUES, **options):
    return parse(text, values, **options).evaluate(values).values


@given(texts([*PYTHON, "abs", "-", ""], ["+", "-", "*", "/", "**"]))
def test_values_are_pythons(text):
    try:
        expected = eval(text, PYTHON | VALUES)
    except (ArithmeticError, ValueError, TypeError):
        expected = math.nan
    found = parse(text, VALUES).evaluate(VALUES)
    if found.fault:
        assert np.isnan(found.values)
        assert "**" in text or not math.isfinite(expected)
    else:
        assume(abs(expected) < 1e6)
        assert found.values == pytest.approx(expected, rel=1e-6, abs=1e-9)


@given(texts([*PYTHON, "-", ""], ["+", "-", "*", "/", "**"]))
def test_gradients_agree_with_a_complex_step(text):
    expression = parse(text, VALUES)
    value, gradient = expression.with_gradient(VALUES, list(VALUES))
    assume(abs(value) < 1e6 and (abs(gradient) < 1e6).all())
    assume(not ("**" in text and ("b" in text or "-" in text or "log" in text or "cos" in text)))
    for name, slope in zip(VALUES, gradient, strict=True):
        stepped = expression.evaluate(VALUES | {name: VALUES[name] + 1e-30j}).values
        assert slope == pytest.approx(stepped.imag / 1e-30, rel=1e-6, abs=1e-9)


def test_gradients_over_rows_and_of_kinks():
    rows = {"a": np.array([-2.0, 3.0, np.nan]), "b": np.array([1.0, 0.0, 1.0]), "dt": 0.1}
    value, gradient = parse("abs(a)*dt + max(sqrt(b), 0.5) + a**2", rows).with_gradient(rows, "ab")
    np.testing.assert_allclose(value, [5.2, 9.8, np.nan])
    np.testing.assert_allclose(gradient, [[-4.1, 0.5], [6.1, 0], [np.nan, np.nan]])


@given(st.text("ab1.e`()+-*/^<=>!, _'[λ\n\0", max_size=12) | st.text(max_size=6))
@example("9**9**9**9")
@example("(" * 900 + "a" + ")" * 900)
@example("-" * 1900 + "a")
@example("a" + "+a" * 900)
@example("a" + "**a" * 600)
@example("min(a" + ",a" * 900 + ")")
@example("1" * 1999)
@example("a(*b)(**b)")
def test_any_text_gives_a_value_or_a_refusal(text):
    with contextlib.suppress(InputError):
        assert value_of(text, {"a": 1.0, "b": 2.0, "a-b": 3.0, "1 a": 4.0}).dtype == float


@given(st.text(min_size=1, max_size=8).filter(lambda name: "`" not in name))
def test_any_name_can_be_used(name):
    assert value_of(name, {name: 3.0}) == 3
    assert value_of(f"2 * `{name}`", {name: 3.0}) == 6


NAMES = {"a": 5, "b": 2, "a-b": 10, "x": 3, "x^2": 4, "C6H6(GT)": 7, "lambda": 0.5, "7": 1}
NAMES |= {"µ": 6, "Temp (C)": 20, "log": 1}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a-b", 10),
        ("2*(a-b)", 20),
        ("2*a - b", 8),
        ("-x/(2*x^2)", -3 / 8),
        ("x**2 + 2*a^2", 59),
        ("2*C6H6(GT) + lambda*µ", 17),
        ("Temp (C)/2 + log(log)", 10),
        ("7*`7` + 007", 14),
        ("min(a, x, b, 9) + max(a, b) + sign(-a) + cos(pi)", 5),
        ("(b < a) + (0 <= a <= 1) + (a != b)", 2),
    ],
)
def test_known_names_win(text, expected):
    expression = parse(text, NAMES)
    assert expression.evaluate(NAMES).values == expected
    # A stored model knows only the names that it uses.
    assert parse(text, expression.names) == pickle.loads(pickle.dumps(expression))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a + lamda", "'a + »lamda«', at character 5: there is no column 'lamda'. Did you mean"),
        ("Temp (F)", "Did you mean 'Temp (C)'?"),
        ("sqr(a)", "Did you mean 'sqrt'?"),
        ("2*a-b", "'2*»a-b«', at character 3: this can be a column or arithmetic"),
        ("a.real", "a».«real"),
        ("__import__('os')", "»'«"),
        ("a +", "a +»«"),
        ("a = 1", "»=«"),
        ("a if b else x", "out of place"),
        ("", "missing"),
        ("1e999", "too large"),
        ("log(a, b)", "takes one value"),
        ("min(a)", "two or more"),
        ("lag(a, b)", "whole rows"),
        ("lag(a, -1)", "whole rows"),
        ("2*C(a)", "entry of its own"),
        ("a+" * 1000 + "a", "2,000 characters"),
        ("a+" * 200 + "a", "100 operations deep"),
    ],
    ids=lambda text: text[:20],
)
def test_refusals_mark_the_place(text, expected):
    with pytest.raises(InputError) as caught:
        parse(text, NAMES, noun="column", over_rows=True)
    assert expected in str(caught.value)


def test_missing_values_stay_missing_and_the_first_fault_is_found():
    columns = {"p": np.array([np.nan, 1, 2, -3]), "q": np.array([1, 1, 0, 1])}
    for text in ("p > 1", "p**0", "max(p, 0)", "0 < q < p"):
        found = parse(text, columns).evaluate(columns)
        assert np.isnan(found.values).tolist() == [True, False, False, False]
        assert found.fault is None
    found = parse("log(p) + 1/q", columns).evaluate(columns)
    np.testing.assert_array_equal(found.values, [np.nan, 1, np.nan, np.nan])
    assert found.fault == (2, "1.00 / 0.00 is not a finite number")
    with pytest.raises(InputError, match="real numbers"):
        value_of("a > 0", {"a": 1j})


def test_the_caller_gives_the_values_that_need_other_rows():
    calls = []

    def running_sum(call, value_of):
        calls.append(call)
        return np.cumsum(value_of(call.arguments[0]))

    expression = parse("cumsum(2*a) + cumsum(2 * a)", None, over_rows=True)
    assert expression.evaluate({"a": [1, 2]}, running_sum).values.tolist() == [4, 12]
    assert len(calls) == 1
    assert parse("lag(a)", "a", over_rows=True).tree == Call("lag", (Name("a"), Number(1)))
    assert parse("C(C)", "C", over_rows=True).tree == Call("C", (Name("C"),))
    with pytest.raises(InputError, match="only for the terms"):
        parse("diff(a)", VALUES)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a + b == 2", [([1, 1], 2, 2)]),
        ("a <= b", [([1, -1], -math.inf, 0)]),
        ("0 <= a <= 1", [([-1, 0], -math.inf, 0), ([1, 0], -math.inf, 1)]),
        ("2*(a - 1) >= -b/sqrt(4)", [([2, 0.5], 2, math.inf)]),
    ],
)
def test_linear_constraints(text, expected):
    found = parse(text, ["a", "b"]).constraints(["a", "b"])
    assert [(row.tolist(), low, high) for row, low, high in found] == expected


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 + a*b <= 1", r"»a\*b«.*not linear"),
        ("1/a <= 1", "not linear"),
        ("abs(a) <= 1", "not linear"),
        ("a < 1", "<=, >= or =="),
        ("a + b", "<=, >= or =="),
        ("a - a <= 1", "does not cancel"),
        ("a <= 1/0", "finite"),
    ],
)
def test_other_constraints_are_refused(text, expected):
    with pytest.raises(InputError, match=expected):
        parse(text, ["a", "b"]).constraints(["a", "b"])
