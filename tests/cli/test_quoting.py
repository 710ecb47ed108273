"""Expressions need no second layer of quotes, and printed commands are read back as they were."""

import shlex

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rlslab.cli.hydra_adapter.arguments import plain, read_choices, split_arguments
from rlslab.quoting import settings_line


def read(*arguments):
    texts = split_arguments(arguments)[0]
    return {key: list(map(plain, read_choices(key, text))) for key, text in texts.items()}


@pytest.mark.parametrize(
    ("text", "choices"),
    [
        ("[cumsum(amps),lag(v,7),a*b]", [["cumsum(amps)", "lag(v,7)", "a*b"]]),
        ("[min(a, b), `p, (bar` * 2]", [["min(a, b)", "`p, (bar` * 2"]]),
        ("sign(volts)", ["sign(volts)"]),
        ("(a+b)*(a>0)", ["(a+b)*(a>0)"]),
        ("-dt/log(-a1)", ["-dt/log(-a1)"]),
        ("{tau:-dt/log(-a1)}", [{"tau": "-dt/log(-a1)"}]),
        ("{r: max(b1, 0) / `a:1`, k: 2}", [{"r": "max(b1, 0) / `a:1`", "k": 2}]),
        ("[const+s==2,0 <= a <= 1]", [["const+s==2", "0 <= a <= 1"]]),
        ("{s:[null,0.5]}", [{"s": [None, 0.5]}]),
        ("{x^2:[0,1],lag(v,7):[0,null]}", [{"x^2": [0, 1], "lag(v,7)": [0, None]}]),
        ("volts,lag(v,7)", ["volts", "lag(v,7)"]),
        ("choice(volts,lag(v,7))", ["volts", "lag(v,7)"]),
        ("choice(1,2)", [1, 2]),
        ("range(1,4)", [1, 2, 3]),
    ],
)
def test_expressions_are_typed_as_they_are(text, choices):
    assert read(f"data.x={text}") == {"data.x": choices}


def test_expressions_within_the_settings_of_a_group():
    found = read("estimator={constraints:[a<=b,b==1],bounds:{s:[0,1]}}")
    assert found == {
        "estimator.constraints": [["a<=b", "b==1"]],
        "estimator.bounds": [{"s": [0, 1]}],
    }


WORDS = st.text("ab ()[]{}*<=`,:'\"\\é", min_size=1, max_size=8)
VALUES = WORDS | st.lists(WORDS | st.none() | st.floats(-9, 9), max_size=3)


@given(VALUES | st.dictionaries(WORDS, VALUES, max_size=2))
def test_printed_settings_are_read_back(value):
    assert read(*shlex.split(settings_line({"data.x": value}))) == {"data.x": [value]}
