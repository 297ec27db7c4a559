"""Effective draws of the mean per second under one truncated mixture: blocked Gibbs beside NumPyro's NUTS."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.cases import same_distribution
from benchmarks.timing import Isolated, compile_spans, covered

_ERUPTIONS = np.loadtxt(Path(__file__).parent.parent / "configs/data/faithful.csv", delimiter=",", skiprows=1)[:, 0]
_COMPONENTS = 20


def _gibbs() -> Callable[[int], np.ndarray]:
    import tajax

    proposal = tajax.DirichletProcessMixture(components=_COMPONENTS)
    return lambda seed: tajax.fit({"y": _ERUPTIONS}, tajax.functionals.Mean("y"), proposal=proposal, seed=seed).draws[
        "mean"
    ]


def _nuts() -> Callable[[int], np.ndarray]:
    import jax
    import jax.numpy as jnp
    import numpyro
    import numpyro.distributions as dist

    numpyro.set_host_device_count(2)  # a chain on each core

    def model(z: jax.Array) -> None:
        """The same prior, with the labels summed out and the means non-centred, as NUTS likes them."""
        breaks = numpyro.sample("breaks", dist.Beta(1, 1).expand([_COMPONENTS - 1]))
        weights = jnp.append(breaks, 1) * jnp.concatenate([jnp.ones(1), jnp.cumprod(1 - breaks)])
        sds = jnp.sqrt(numpyro.sample("variances", dist.InverseGamma(2.5, 0.225).expand([_COMPONENTS])))
        means = numpyro.sample("scores", dist.Normal().expand([_COMPONENTS])) * sds / np.sqrt(0.05)
        numpyro.sample("z", dist.MixtureSameFamily(dist.Categorical(weights), dist.Normal(means, sds)), obs=z)
        numpyro.deterministic("mean", weights @ means)

    sampler = numpyro.infer.MCMC(
        numpyro.infer.NUTS(model), num_warmup=300, num_samples=500, num_chains=2, progress_bar=False
    )

    def run(seed: int) -> np.ndarray:
        sampler.run(jax.random.key(seed), jnp.asarray((_ERUPTIONS - _ERUPTIONS.mean()) / _ERUPTIONS.std()))
        return _ERUPTIONS.mean() + _ERUPTIONS.std() * np.asarray(
            sampler.get_samples(group_by_chain=True)["mean"], float
        )

    return run


def _without_compiling(make: Callable[[], Callable[[int], np.ndarray]]) -> Callable[[], tuple[float, np.ndarray]]:
    """NumPyro compiles at every run, so the time that JAX spends on that is taken off. Warm-up sweeps count."""
    sample = make()

    def timed() -> tuple[float, np.ndarray]:
        compiling = compile_spans()
        started, draws = time.perf_counter(), sample(0)
        return time.perf_counter() - started - covered(compiling), draws

    return timed


def run() -> list[dict[str, Any]]:
    from numpyro.diagnostics import effective_sample_size

    rows, answers = [], []
    for name, make in (("tajax, blocked Gibbs", _gibbs), ("NumPyro, NUTS", _nuts)):
        with Isolated(_without_compiling, make) as sample:
            total, (seconds, draws) = sample()
        effective = float(effective_sample_size(draws))
        rows.append(
            {
                "sampler": name,
                "first call, s": total,
                "less compiling, s": seconds,
                "ESS": effective,
                "ESS/s": effective / seconds,
            }
        )
        answers.append(draws.reshape(1, -1))
    rows[0] |= {"ratio": rows[0]["ESS/s"] / rows[1]["ESS/s"], "agreement": same_distribution(*answers)}
    return rows
