"""The kernels' float32 against float64."""

import math

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxsmc import InputError, Model, simulate
from jaxsmc.problem.compiling import system_for
from jaxsmc.problem.precision import check_precision


def kernel_rates(rate, counts, constants, audited=True):
    system = system_for(Model(f"X -> X + Y; {rate}", constants=constants), ())
    fixed = np.array([constants.get(name, math.pi) for name in system.fixed])
    states = np.column_stack([counts, counts]).astype(np.int32)
    if audited:
        check_precision(system, np.empty(0), fixed, states, 1.0)
    found = jax.jit(lambda state, values: system.network.rates(tuple(state), tuple(values))[0])
    return np.broadcast_to(found(states.T, system.packed(fixed)), len(states)), system.propensities(
        np.empty((1, 0)), fixed, states
    )[:, 0]


@pytest.mark.parametrize(
    ("rate", "truth"),
    [
        ("floor(X/41)", lambda x: x // 41),
        ("ceil(X/c)", lambda x: -(-x // 41)),
        ("floor(3*X/c)", lambda x: 3 * x // 41),
        ("floor(0.29*X)", lambda x: 29 * x // 100),
        ("round(X/82)", lambda x: (x + 41) // 82),
        ("mod(X, 41)", lambda x: x % 41),
        (
            "(X/41 >= 1) + 2*(X/c == 2 or X < 3) + 4*(5 < X <= 9 and X > 6)",
            lambda x: (x >= 41) + 2 * ((x == 82) | (x < 3)) + 4 * ((x > 6) & (x <= 9)),
        ),
        ("where(X > c, X - c, 0)", lambda x: np.maximum(x - 41, 0)),
    ],
)
def test_jumps_fall_where_arithmetic_puts_them(rate, truth):
    counts = np.arange(1, 5000)
    for found in kernel_rates(rate, counts, {"c": 41}):
        np.testing.assert_array_equal(found, truth(counts))


@pytest.mark.parametrize(
    ("rate", "truth"),
    [
        ("c*1e-21*(X/c)*(Y/c)", 1e-3 * 100**2),
        ("1e9*(1 - exp(-1e-11*X))", 1),
        ("1e9*(1 - (1 - 1e-11)^X)", 1),
        ("1e9*log(1 + X*1e-11)", 1),
        ("X*(1 + cos(pi))^2 + sin(pi*X/200)", 1),
    ],
)
def test_rates_that_plain_float32_would_lose(rate, truth):
    assert kernel_rates(rate, np.array([100]), {"c": 1e-18})[0] == pytest.approx(truth, rel=1e-5)


def test_a_rate_that_float32_cannot_give_is_refused():
    with pytest.raises(InputError, match="is 1.5 at X = 3.*comes to 0 in the float32.*Rewrite"):
        simulate(0, Model("X -> ; (sqrt(1e18 + 1e9*X) - 1e9)", initial={"X": 3}), {}, [0, 1])


LEAVES = st.sampled_from(["X", "Y", "a", "b", "1", "2", "41", "0.1"])
FORMS = ["({} + {})", "abs({} - {})", "({} * {})", "({} / {})", "min({}, {})", "({} > {})", "({})^2 / ({})"]
FORMS += ["floor({} / {})", "sqrt({}) * log(1 + {})", "(1 - exp(-{})) * {}", "mod({}, 41) * {}"]
TREES = st.recursive(LEAVES, lambda inner: st.builds(str.format, st.sampled_from(FORMS), inner, inner), max_leaves=6)
SIZES = st.integers(-30, 30).map(lambda power: 1.7 * 10.0**power)


@settings(max_examples=80)
@given(TREES, SIZES, SIZES, st.sampled_from([1, 41, 1000, 123_456]))
@pytest.mark.slow
def test_float32_agrees_with_float64_or_the_model_is_refused(rate, a, b, count):
    try:
        found, truth = kernel_rates(rate, np.array([count, count // 2 + 10]), {"a": a, "b": b})
    except InputError as error:
        assert "Rewrite it" in str(error)
        return
    if np.all(truth < 1e38):  # beyond that a path is counted as overflowed
        np.testing.assert_allclose(found, truth, rtol=3e-3, atol=1e-5 + 1e-4 * truth.max())
