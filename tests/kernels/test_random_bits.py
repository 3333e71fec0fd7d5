import jax.numpy as jnp
import numpy as np
from jax.extend.random import threefry_2x32
from scipy import stats

from jaxsmc.kernels.gillespie import _choose
from jaxsmc.kernels.random_bits import Seed, spare_uniform, threefry, threefry_of_ints, two_words, uniform, xoshiro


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


def test_xoshiro_follows_its_published_recurrence():
    """Written as Blackman and Vigna give it, one update after another, on Python's integers."""
    words = np.random.default_rng(2).integers(0, 2**32, (4, 1), dtype=np.uint32)
    generator, s = tuple(words), words[:, 0].tolist()
    for _ in range(50):
        found, generator = xoshiro(generator)
        assert found[0] == (s[0] + s[3]) % 2**32
        shifted = (s[1] << 9) % 2**32
        for target, source in ((2, 0), (3, 1), (1, 2), (0, 3)):
            s[target] ^= s[source]
        s[2], s[3] = s[2] ^ shifted, (s[3] << 11 | s[3] >> 21) % 2**32


def test_neighbouring_lanes_and_steps_are_independent():
    generator = Seed((np.uint32(0), np.uint32(1)), jnp.arange(40_000, dtype=jnp.uint32)).generator()
    first, second = (np.asarray(uniform(words)) for words in two_words(generator)[0])
    for pair in ((first, second), (first[::2], first[1::2])):
        assert stats.chisquare(np.histogram2d(*pair, 16, [[0, 1]] * 2)[0].ravel()).pvalue > 1e-3
