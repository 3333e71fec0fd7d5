"""Time per effective sample on LVnoise10, beside jax-smfsb's particle MCMC with the same model and priors.

The chain is given every advantage: it starts at the posterior mean, with a proposal scaled from our posterior
covariance, and its compile time is left out. Ours includes compiling.
"""

import sys

import jax
import jax.numpy as jnp
import jsmfsb
import numpy as np
from numpyro.diagnostics import effective_sample_size

import jaxsmc
from benchmarks.common import SHARED, begin, row, timed

PRIOR_MEANS = np.array([0.0, -5, 0])
MODEL = jaxsmc.Model(
    "x -> 2 x; alpha1*x\nx + y -> 2 y; alpha2*x*y\ny -> ; alpha3*y",
    priors={f"alpha{index + 1}": f"LogNormal({mean}, 1)" for index, mean in enumerate(PRIOR_MEANS)},
    initial={"x": "Poisson(50)", "y": "Poisson(100)"},
    observe={"prey": "Normal(x, 10)", "predator": "Normal(y, 10)"},
)
PARTICLES = 100


def main(iterations: int) -> None:
    begin()
    data = jaxsmc.read_data(SHARED / "data" / "lv" / "LVnoise10.csv")
    seconds, posterior = timed(lambda: jaxsmc.fit(0, MODEL, data))
    logs = np.log(np.column_stack(list(posterior.draws(0, 5000).values())))
    root = jnp.asarray(np.linalg.cholesky(np.cov(logs.T)) * 2.56 / np.sqrt(3))

    likelihood = jsmfsb.pf_marginal_ll(
        PARTICLES,
        lambda key, start, point: jax.random.poisson(key, jnp.array([50.0, 100.0])).astype(jnp.float32),
        0,
        lambda key, state, time, gap, point: jsmfsb.models.lv(jnp.exp(point)).step_gillespie()(key, state, time, gap),
        lambda state, time, seen, point: jnp.sum(jax.scipy.stats.norm.logpdf(seen, state, 10)),
        jnp.column_stack([data.times, data["prey"], data["predator"]]),
    )

    def chain(length: int) -> np.ndarray:
        return np.asarray(
            jsmfsb.metropolis_hastings(
                jax.random.key(0),
                jnp.asarray(logs.mean(axis=0)),
                likelihood,
                lambda key, point: point + root @ jax.random.normal(key, (3,)),
                ldprior=lambda point: -jnp.sum((point - PRIOR_MEANS) ** 2) / 2,
                iters=length,
                thin=1,
                verb=False,
            )
        )

    compiling = timed(lambda: chain(1))[0]
    chain_seconds, draws = timed(lambda: chain(iterations))
    results = {
        f"jaxsmc ({posterior.method})": (seconds, posterior.ess, logs),
        f"particle MCMC ({iterations} iterations)": (
            chain_seconds - compiling,
            effective_sample_size(draws[None]).mean(),
            draws,
        ),
    }
    row("method", "seconds", "ESS", "seconds per 1000 ESS", "means")
    for name, (spent, ess, sample) in results.items():
        row(
            name,
            f"{spent:.0f}",
            f"{ess:.0f}",
            f"{1000 * spent / ess:.0f}",
            ", ".join(f"{mean:.4g}" for mean in np.exp(sample).mean(axis=0)),
        )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 400)
