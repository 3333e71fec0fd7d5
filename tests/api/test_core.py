import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxsmc import Core
from tests.common import SIR_DATA, assert_unbiased, sir, sir_data, sir_filter, sir_posterior


@pytest.mark.slow
class StepTest(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_one_step_estimates_the_first_rows_evidence(self):
        core = Core(sir(), SIR_DATA, 4000, proposal="blind")
        series = core.prepare(sir_data(hidden=True))
        state = self.variant(core.init)(jax.random.key(0), series.start)
        moved, info = self.variant(core.step)(jax.random.key(1), state, jax.tree.map(lambda leaf: leaf[0], series.rows))
        chex.assert_trees_all_equal_shapes_and_dtypes(state, moved)
        first = {"time": [0, 0.5], "S": [20, 17], "I": [3, None]}
        truth = np.mean([np.exp(sir_filter(*theta, first)[0]) for theta in np.asarray(state.values[:400], float)])
        assert abs(np.exp(info.log_likelihood) / truth - 1) < 0.2
        assert np.all(moved.states[moved.log_weights > -np.inf, 0] == 17)


@pytest.mark.slow
@pytest.mark.long
def test_scan_and_vmap_over_data_sets_of_different_lengths():
    core = Core(sir(), SIR_DATA, 6000)
    stacked = jax.tree.map(
        lambda *leaves: jnp.stack(leaves), *(core.prepare(data, length=6) for data in (SIR_DATA, sir_data(hidden=True)))
    )

    def run(key, series):
        keys = jax.random.split(key, 7)
        return lax.scan(
            lambda state, inputs: core.step(inputs[0], state, inputs[1]),
            core.init(keys[0], series.start),
            (keys[1:], series.rows),
        )

    states, info = jax.jit(jax.vmap(run))(jax.random.split(jax.random.key(0)), stacked)
    assert not info.stopped.any()
    for index, hidden in enumerate((False, True)):
        means, sds, evidence = sir_posterior(hidden)
        found = jax.nn.softmax(states.log_weights[index]) @ states.values[index]
        assert np.all(np.abs(found - np.array(means)) < 0.2 * np.array(sds))
        assert abs(states.log_evidence[index] - evidence) < 0.25


@pytest.mark.slow
def test_the_likelihood_is_unbiased_under_vmap_and_nan_for_a_negative_rate():
    core = Core(sir(), SIR_DATA, 500)
    series = core.prepare(sir_data(hidden=True))
    likelihood = jax.jit(jax.vmap(lambda key, beta: core.log_likelihood(key, {"beta": beta, "gamma": 1.0}, series)))
    found = likelihood(jax.random.split(jax.random.key(0), 65), jnp.array([0.08] * 64 + [-0.08]))
    assert_unbiased(np.asarray(found[:64], float), sir_filter(0.08, 1, sir_data(hidden=True))[0])
    assert np.isnan(found[64])
