import jax
import jax.numpy as jnp
import numpy as np

from jaxsmc.kernels.powers import power

in_a_kernel = jax.jit(lambda base, exponent: power(base, exponent, jnp))


def test_a_power_is_as_precise_as_its_logarithm_allows():
    rng = np.random.default_rng(0)
    bases, exponents = np.float32([np.exp(rng.uniform(-12, 21, 4096)), rng.uniform(-4, 4, 4096)])
    exact = bases.astype(float) ** exponents.astype(float)
    errors = np.abs(np.asarray(in_a_kernel(bases, exponents)) / exact - 1)
    assert np.all(errors < 3e-7 * (1 + np.abs(exponents) + np.abs(np.log2(exact))))


def test_the_edges_are_those_of_numpy():
    values = np.float32([0, 1, -1, 2, -2, 0.5, -0.5, 3, 1e30, np.inf])
    bases, exponents = (grid.ravel() for grid in np.meshgrid(values, np.float32([0, 1, -1, 2, 3, -3, 0.5, -2.5, 200])))
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(in_a_kernel(bases, exponents), bases**exponents, rtol=3e-5, atol=1e-37)


def test_a_nan_is_not_hidden():
    assert np.isnan(in_a_kernel(np.float32([np.nan, 2]), np.float32([2.5, np.nan]))).all()


def test_a_power_has_its_derivatives():
    found = jax.grad(in_a_kernel, (0, 1))(np.float32(3), np.float32(2.5))
    np.testing.assert_allclose(found, [2.5 * 3**1.5, 3**2.5 * np.log(3)], rtol=1e-5)
