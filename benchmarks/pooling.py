"""Pooling beside the usual normal meta-analysis: `python -m benchmarks.pooling calibration`, or `speed`."""

import sys
import time
import warnings

import numpy as np
import pandas as pd
from scipy import special, stats

import tajax
from tests.hierarchies import normal_meta_analysis

MEAN, GROUPS = tajax.functionals.Mean("y"), 8


def _skewed(effects: np.ndarray, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rows = effects[:, None] + generator.lognormal(size=(GROUPS, 10)) - np.exp(0.5)
    return rows, rows.mean(axis=1), rows.std(axis=1, ddof=1) / np.sqrt(10)


def _rare(effects: np.ndarray, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rows = generator.random((GROUPS, 20)) < special.expit(effects)[:, None]
    events, others = rows.sum(axis=1) + 0.5, (~rows).sum(axis=1) + 0.5  # the usual correction
    return rows, np.log(events / others), np.sqrt(1 / events + 1 / others)


def calibration(datasets: int = 300) -> pd.DataFrame:
    """Truths are drawn from the priors, so under a right posterior their ranks among the draws are uniform."""
    records = []
    for case, simulate, centre, scale, prior in (
        ("10 lognormal rows", _skewed, 0, "identity", "Normal(0, 10)"),
        ("20 rows, about 9% events", _rare, -2.5, "logit", "Beta(1, 1)"),
    ):
        for seed in range(datasets):
            generator = np.random.default_rng(seed)
            overall = generator.normal(centre, 0.7)
            spread = abs(generator.normal(0, 0.7))
            effects = generator.normal(overall, spread, 1 + GROUPS)
            rows, estimates, errors = simulate(effects[1:], generator)
            each = {j: tajax.fit({"y": y}, MEAN, {"mean": prior}, draws=2500, seed=j) for j, y in enumerate(rows)}
            pooled = tajax.pool(each, "mean", f"Normal({centre}, 0.7)", "HalfNormal(0.7)", scale, draws=500, seed=seed)
            ours = np.array([draws.ravel() for draws in pooled.draws.values()])
            ours[2:] = special.logit(ours[2:]) if scale == "logit" else ours[2:]
            priors = stats.norm(centre, 0.7), stats.halfnorm(scale=0.7), np.arange(0.0025, 4, 0.005)
            usual = normal_meta_analysis(estimates, errors, *priors, 2000, generator)
            names = ["overall", "spread", "new", *["a group"] * GROUPS]
            truths = np.append([overall, spread], effects)
            for method, draws in (("tajax.pool", ours), ("normal", usual)):
                ranks = np.mean(draws < truths[:, None], axis=1)
                records += [(case, name, method, rank) for name, rank in zip(names, ranks, strict=True)]
    ranks = pd.DataFrame(records, columns=["case", "parameter", "method", "rank"])
    grouped = ranks.groupby(["case", "parameter", "method"], sort=False)["rank"]
    return grouped.agg(coverage=lambda x: np.mean(np.abs(x - 0.5) < 0.475), mean_rank="mean").unstack().round(3)


def speed(groups: int = 1000) -> pd.Series:
    """Seconds for a first call, with 4,000 draws each. Pooling includes the last steps of each group's own fit."""
    import jax
    import numpyro
    import numpyro.distributions as dist
    from numpyro.infer import MCMC, NUTS

    generator = np.random.default_rng(0)
    site = np.repeat(np.arange(groups), generator.integers(50, 100, groups))
    frame = pd.DataFrame({"site": site, "y": generator.normal(0, 0.2, groups)[site] + generator.normal(size=len(site))})
    each = tajax.fit_each(frame, MEAN, {"mean": "Normal(0, 5)"}, by="site")
    estimates, errors = frame.groupby("site").y.agg(["mean", "sem"]).to_numpy().T

    def model() -> None:
        overall = numpyro.sample("overall", dist.Normal(0, 5))
        spread = numpyro.sample("spread", dist.HalfNormal(1))
        scores = numpyro.sample("scores", dist.Normal().expand([groups]))
        numpyro.sample("estimates", dist.Normal(overall + spread * scores, errors), obs=estimates)

    def nuts() -> float:
        mcmc = MCMC(NUTS(model), num_warmup=1000, num_samples=1000, num_chains=4, progress_bar=False)
        mcmc.run(jax.random.key(0))
        return float(mcmc.get_samples()["spread"].mean())

    def pool() -> float:
        return float(tajax.pool(each, "mean", "Normal(0, 5)", "HalfNormal(1)", draws=1000).draws["spread"].mean())

    found = {}
    for name, run in (("tajax.pool", pool), ("NUTS", nuts)):
        wall, cpu = time.perf_counter(), time.process_time()
        found[f"{name}: spread"] = run()
        found |= {f"{name}: seconds": time.perf_counter() - wall, f"{name}: CPU seconds": time.process_time() - cpu}
    return pd.Series(found).dropna().round(3)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print({"calibration": calibration, "speed": speed}[sys.argv[1]](*map(int, sys.argv[2:])).to_string())
