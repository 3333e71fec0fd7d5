import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsmc.kernels.stacks import joined


@pytest.mark.parametrize("axis", [0, 1])
def test_joining_in_place_is_concatenation_with_its_derivative(axis):
    parts = [np.random.default_rng(rows).random((rows, 3), np.float32).swapaxes(0, axis) for rows in (2, 0, 1, 4)]

    def through(join):
        return jax.jit(lambda x: jax.jvp(lambda x: join([x * part for part in parts], axis), (x,), (x,)))(np.float32(2))

    np.testing.assert_array_equal(through(joined), through(jnp.concatenate))
