"""NUTS in NumPyro on the paper's Nile model at the median. It runs in its own environment.

    python benchmarks/peer_nuts.py nile.csv OUT.npz

The level is written both ways, centred and not, and the caller takes the better.
"""

import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS, init_to_value

numpyro.enable_x64()


def model(y, centred):
    sigma = numpyro.sample("sigma", dist.InverseGamma(0.0005, 0.0005))
    sd = numpyro.sample("sd", dist.HalfCauchy(25.0))
    first = numpyro.sample("first", dist.Normal(0.0, 1e5**0.5))
    if centred:
        level = numpyro.sample("level", dist.ImproperUniform(dist.constraints.real, (), y.shape))
        before = jnp.concatenate([first[None], level[:-1]])
        numpyro.factor("walk", dist.Normal(before, sd).log_prob(level).sum())
    else:
        steps = numpyro.sample("steps", dist.Normal(jnp.zeros(len(y)), 1.0))
        level = numpyro.deterministic("level", first + sd * jnp.cumsum(steps))
    numpyro.sample("y", dist.AsymmetricLaplaceQuantile(level, sigma, 0.5), obs=y)


def sample(y, centred):
    start = {"sigma": 50.0, "sd": 40.0, "first": y[0], "level": jnp.full(len(y), y.mean())}
    kernel = NUTS(lambda: model(y, centred), init_strategy=init_to_value(values=start))
    chain = MCMC(kernel, num_warmup=1000, num_samples=4000, progress_bar=False)
    chain.warmup(jax.random.PRNGKey(0))
    # Compile the sampling loop by hand, so that only the sweeps are timed, and not even warm-up.
    step = lambda state, _: (kernel.sample(state, (), {}),) * 2  # noqa: E731
    loop = jax.jit(lambda state: jax.lax.scan(step, state, length=4000)[1].z)
    loop = loop.lower(chain.post_warmup_state).compile()
    began = time.process_time()
    raw = jax.block_until_ready(loop(chain.post_warmup_state))
    seconds = time.process_time() - began
    draws = jax.vmap(kernel.postprocess_fn((), {}))(raw)
    return seconds, np.column_stack([draws["sigma"], draws["sd"] ** 2, draws["level"]])


def main():
    y = jnp.array(np.loadtxt(sys.argv[1], delimiter=",", skiprows=1)[:, 1])
    seconds, draws = zip(*(sample(y, centred) for centred in (True, False)), strict=True)
    np.savez(sys.argv[2], seconds=seconds, draws=draws)


if __name__ == "__main__":
    main()
