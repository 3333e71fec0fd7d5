import contextlib
import math

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxsmc import InputError
from jaxsmc.models.evaluation import count_sum, evaluate
from jaxsmc.models.expressions import check_functions, names_in, parse
from jaxsmc.models.speed import speed_exponents


def read(text):
    return check_functions(parse(text, "here"), "here")


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("a - b - 1 + 2", 2),
        ("a/b/2*4", 3),
        ("-a^2", -9),
        ("b^a^b", 512),
        ("b**-1", 0.5),
        ("(-b)^a", -8),
        ("(a-a)^b + (a-a)^(b-b)", 1),
        ("min(a, b, 7) + max(a, 1e1) + abs(-.5)", 12.5),
        ("exp(log(a)) * sqrt(b)", 3 * math.sqrt(2)),
        ("1e-30 * 1e-30 * 1e60 * a", 3),
    ],
)
def test_values_on_the_host_and_in_jax(text, value):
    assert evaluate(read(text), {"a": 3.0, "b": 2.0}) == pytest.approx(value)
    assert evaluate(read(text), {"a": jnp.float32(3), "b": jnp.float32(2)}, jnp) == pytest.approx(value, rel=1e-5)


def test_any_identifier_is_a_name():
    names = ["lambda", "gamma", "E", "I", "N", "inf", "nan", "nanog", "β", "exp", "e5", "count"]
    assert names_in(read("+".join(names))) == names


@pytest.mark.parametrize(
    "text",
    [
        "",
        "a +",
        "2 a",
        "a.b",
        "a[0][1]",
        "__import__('os')",
        "f(a)",
        "neg(a)",
        "exp(a, b)",
        "min(a)",
        "1e999",
        "(" * 500 + "a" + ")" * 500,
        "a" + "+a" * 20_000,
        "a" + "+a-a" * 200,
    ],
    ids=lambda text: text[:20],
)
def test_what_is_not_arithmetic_is_refused(text):
    with pytest.raises(InputError, match="here"):
        read(text)


@given(st.text() | st.text("ab12e.+-*/^(), =minexp", max_size=25))
def test_any_text_gives_a_number_or_a_clear_error(text):
    with contextlib.suppress(InputError):
        tree = read(text)
        assert np.ndim(evaluate(tree, dict.fromkeys(names_in(tree), np.float64(1.5)))) == 0


def test_whole_number_sums():
    found = [
        count_sum(read(text), ("E", "I", "W"), (True, True, False))
        for text in ("E + I", "2*(I - E) + E", "I/2", "E*I", "I + 1", "0.5*I", "W")
    ]
    assert found == [(1, 1, 0), (-1, 2, 0), None, None, None, None, None]


@pytest.mark.parametrize(
    ("rates", "expected"),
    [
        (["a*S*I/N", "b*I"], {"a": 1, "b": 1}),
        (["a*b*X", "b*X"], {"b": 1}),
        (["a/(1 + P^c) + b", "b*X"], {"a": 1, "b": 1}),
        (["a*X/(c + X)", "X/b"], {"a": 1, "b": -1}),
        (["a*X", "2*X"], None),
        (["min(a*X, 1000)", "b*X"], None),
        (["exp(a)*X"], None),
    ],
)
def test_the_speed_parameter_is_found_where_there_is_one(rates, expected):
    assert speed_exponents([read(rate) for rate in rates], ["a", "b", "c"]) == expected
