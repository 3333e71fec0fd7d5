import jax.numpy as jnp
import numpy as np
from jax.extend.random import threefry_2x32
from scipy import stats

from jaxsmc.kernels.jobs import _choose
from jaxsmc.kernels.random_bits import spare_uniform, threefry, threefry_of_ints, uniform
from jaxsmc.runtime.random_streams import Streams


def test_threefry_matches_jax_bit_for_bit():
    words = np.random.default_rng(0).integers(0, 2**32, 2002, dtype=np.uint32)
    key, first, second = words[:2], words[2:1002], words[1002:]
    expected = threefry_2x32(jnp.asarray(key), jnp.asarray(words[2:]))
    assert np.array_equal(np.concatenate(threefry(key, first, second)), expected)
    assert np.array_equal(np.concatenate(threefry(jnp.asarray(key), jnp.asarray(first), jnp.asarray(second))), expected)
    blocks = [threefry_of_ints(key.tolist(), *pair) for pair in zip(first.tolist(), second.tolist())]
    assert np.array_equal(np.transpose(blocks).reshape(-1), expected)


def test_uniforms_never_touch_zero_or_one():
    extremes = jnp.array([0, 2**32 - 1], jnp.uint32)
    for values in (uniform(extremes), spare_uniform(extremes, extremes)):
        assert 0 < values[0] < 1e-5
        assert 1 - 1e-5 < values[1] < 1


def test_extreme_uniforms_never_choose_a_zero_rate():
    rates = jnp.asarray(np.exp(np.random.default_rng(1).uniform(-20, 20, 5000)), jnp.float32)
    for bits in (0, 2**32 - 1):
        draw = uniform(jnp.full(5000, bits, jnp.uint32))
        assert np.all(_choose((0 * rates, rates, 0 * rates), draw) == 1)


def test_host_draws_have_their_distributions():
    streams = Streams(1)
    assert stats.kstest(streams.uniform(20_000), "uniform").pvalue > 1e-3
    assert stats.kstest(streams.normal(20_000), "norm").pvalue > 1e-3
    # The squared radius shows that a row's coordinates share one scale.
    assert stats.kstest(np.mean(streams.student(8, 20_000, 3) ** 2, axis=1), stats.f(3, 8).cdf).pvalue > 1e-3


def test_host_streams_never_repeat_a_key():
    root = Streams(3)
    streams = [root, *(root.child(label, index) for label in ("row", "round") for index in range(20))]
    keys = {tuple(one.key()) for one in streams for _ in range(20)} | {tuple(one.words) for one in streams}
    assert len(keys) == 41 * 21
