"""What users run: whole fits through the public interface, and the same answers from peers.

Each function imports what it needs, so that a process pays for nothing else.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import pandas as pd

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


KINDS = ("Linear", "Logistic", "Cox", "AIPW", "AUC", "Linear in 40 clusters")


def with_or_without_a_prior(kind: str) -> Callable[[bool, int], None]:
    import tajax
    from tajax import functionals as fn

    generator, data = np.random.default_rng(1), regression(400, 5)
    data |= {"a": generator.logistic(size=400) < data["x0"], "t": generator.exponential(np.exp(-data["x0"] / 2))}
    data |= {"d": generator.random(400) < 0.8, "g": np.arange(400) // 10}
    terms = "~ x0 + x1 + x2 + x3"
    functional, name = {
        "Logistic": (fn.LogisticRegression(f"a {terms}"), "x0"),
        "Cox": (fn.CoxRegression(terms, "t", "d"), "x0"),
        "AIPW": (fn.AverageTreatmentEffect(f"y {terms}", f"a {terms}"), "ate"),
        "AUC": (fn.AUC("x0", "a"), "auc"),
    }.get(kind, (fn.LinearRegression(f"y {terms}"), "x0"))
    design = tajax.Design(clusters="g") if "clusters" in kind else None

    def run(has_prior: bool, seed: int) -> None:
        if has_prior:
            tajax.fit(data, functional, {name: "Normal(0.5, 1)"}, design=design, seed=seed)
        else:
            tajax.bayesian_bootstrap(data, functional, design=design, seed=seed)

    return run


_PYTHON_DRAWS = 8000


def _ratings() -> tuple["pd.DataFrame", Callable[["pd.DataFrame", np.ndarray], float]]:
    import pandas as pd
    from sklearn.metrics import cohen_kappa_score

    first, other, agrees = np.random.default_rng(0).integers(3, size=(3, 400))
    frame = pd.DataFrame({"a": first, "b": np.where(agrees, first, other)})
    return frame, lambda frame, weights: cohen_kappa_score(frame.a, frame.b, sample_weight=weights)


def python_fit(has_all_cores: bool) -> Side:
    import contextlib

    import tajax
    from tajax.engine.runtime import as_worker

    frame, kappa = _ratings()

    def run(seed: int) -> np.ndarray:
        with contextlib.nullcontext() if has_all_cores else as_worker():
            functional = tajax.functionals.PythonEstimator(kappa)
            prior = {"estimate": "Normal(0.5, 1)"}
            return tajax.fit(frame, functional, prior, draws=_PYTHON_DRAWS // 4, seed=seed).draws["estimate"]

    return run


def python_loop() -> Side:
    frame, kappa = _ratings()
    weights = np.random.default_rng(0).exponential(size=(_PYTHON_DRAWS, len(frame)))
    return lambda seed: np.array([kappa(frame, each) for each in weights])
