"""What users run: whole fits through the public interface, and the same answers from peers.

Each function imports what it needs, so that a process pays for nothing else. They run under older releases too.
"""

from collections.abc import Callable

import numpy as np

Data = dict[str, np.ndarray]
Side = Callable[[int], np.ndarray]  # from a seed to (quantities, draws)
DRAWS = 40_000  # the default of `fit`


def births(rows: int = 189, seed: int = 0, suffix: str = "") -> Data:
    """A study of low birth weight in size and kind: two measurements, five indicators, and a binary outcome."""
    generator = np.random.default_rng(seed)
    data = {"age": generator.normal(23, 5, rows), "weight": generator.lognormal(4.85, 0.22, rows)}
    shares = {"smoke": 0.39, "rural": 0.35, "first": 0.15, "early": 0.16, "sick": 0.08, "spare": 0.3}
    data |= {name: (generator.random(rows) < share) * 1.0 for name, share in shares.items()}
    odds = 0.3 - data["weight"] / 70 + data["smoke"] + 0.7 * data["early"] + data["sick"]
    data["low"] = (generator.logistic(size=rows) < odds) * 1.0
    return {name + suffix: values for name, values in data.items()}


def covariates(data: Data) -> list[str]:
    return list(data)[:7]


def logistic_fit(data: Data, terms: list[str], prior: str = "Normal", seed: int = 0) -> np.ndarray:
    """The draws of the third term's coefficient, which has the prior."""
    import numpyro.distributions as dist

    import tajax

    functional = tajax.functionals.LogisticRegression(f"{list(data)[-1]} ~ {' + '.join(terms)}")
    posterior = tajax.fit(data, functional, {terms[2]: getattr(dist, prior)(0.5, 1)}, seed=seed)
    return posterior.draws[terms[2]].reshape(1, -1)


def logistic_nuts(data: Data, terms: list[str], prior: str = "Normal", seed: int = 0) -> np.ndarray:
    """On centred and scaled terms, with the chains side by side, which is the quickest way here."""
    import jax
    import numpyro
    import numpyro.distributions as dist
    from numpyro.infer import MCMC, NUTS

    x = np.array([data[name] for name in terms]).T
    scales = np.where(np.arange(len(terms)) == 2, 1, x.std(axis=0))

    def model(x: jax.Array, y: jax.Array) -> None:
        effect = numpyro.sample("effect", getattr(dist, prior)(0.5, 1))
        others = numpyro.sample("others", dist.Normal(0, 10).expand([len(terms)]))
        numpyro.sample("y", dist.Bernoulli(logits=others[2] + x @ others.at[2].set(effect)), obs=y)

    sampler = MCMC(
        NUTS(model), num_warmup=500, num_samples=1000, num_chains=4, chain_method="vectorized", progress_bar=False
    )
    sampler.run(jax.random.key(seed), (x - x.mean(axis=0)) / scales, list(data.values())[-1])
    return np.asarray(sampler.get_samples()["effect"])[None]


def edi_logistic(data: Data, terms: list[str], draws: int) -> Side:
    from edi_kernels import fast_logistic_regression

    y = list(data.values())[-1]
    x = np.asfortranarray(np.column_stack([np.ones(len(y)), *(data[name] for name in terms)]))
    start = np.asarray(fast_logistic_regression(x, y, estimate_only=True)["b"])

    def run(seed: int) -> np.ndarray:
        every = np.random.Generator(np.random.SFC64(seed)).standard_exponential((draws, len(y)))
        settings = {"warm_start_beta": start, "tol": 1e-4, "estimate_only": True}
        return np.array([fast_logistic_regression(x, y, weights=weights, **settings)["b"] for weights in every]).T

    return run


def regression(rows: int, terms: int) -> Data:
    generator = np.random.default_rng(0)
    x = generator.normal(size=(terms - 1, rows))
    return {f"x{j}": column for j, column in enumerate(x)} | {"y": x[:5].sum(axis=0) / 3 + generator.normal(size=rows)}


def linear_fit(rows: int, terms: int, with_prior: int, draws: int) -> Side:
    """With a prior on the first so many coefficients; with none, the bootstrap."""
    import numpyro.distributions as dist

    import tajax

    data = regression(rows, terms)
    functional = tajax.functionals.LinearRegression("y ~ " + " + ".join(list(data)[:-1]))
    prior = dict.fromkeys([*list(data)[:-1], "Intercept"][:with_prior], dist.Normal(0, 2))

    def run(seed: int) -> np.ndarray:
        settings = {"draws": draws // 4, "seed": seed}
        method, priors = (tajax.fit, [prior]) if prior else (tajax.bayesian_bootstrap, [])
        return np.stack([each.ravel() for each in method(data, functional, *priors, **settings).draws.values()])

    return run


def numpy_linear(rows: int, terms: int, draws: int) -> Side:
    from benchmarks import numpy_peers

    *x, y = regression(rows, terms).values()
    return lambda seed: numpy_peers.least_squares(np.array([np.ones(rows), *x]), y, draws, seed)


def factor_bootstrap() -> Side:
    import tajax

    generator = np.random.default_rng(0)
    level, x = generator.permutation(6000) % 300, generator.normal(size=6000)
    data = {"g": np.char.add("g", level.astype(str)), "x": x, "y": x + level / 300 + generator.normal(size=6000)}
    functional = tajax.functionals.LinearRegression("y ~ x + g")
    return lambda seed: tajax.bayesian_bootstrap(data, functional, draws=250, seed=seed).draws["x"].reshape(1, -1)
