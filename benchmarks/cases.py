"""Each piece of work, as tajax does it and as a peer does. Every side is a function of a seed."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy import special, stats

from benchmarks import estimands, jobs, numpy_peers, scores

CONFIGS = Path(__file__).parent.parent / "configs"
Side = Callable[[int], np.ndarray]  # returns (quantities, draws)
_SAMPLE = np.random.default_rng(0).normal(5, 2, 1000)


def same_distribution(ours: np.ndarray, theirs: np.ndarray) -> str:
    """Means and sds agree within five standard errors, and 0.03 sd for a peer that interpolates."""
    spread = ours.std(axis=1)
    error = np.sqrt(1 / ours.shape[1] + 1 / theirs.shape[1])
    gap = max(np.max(np.abs(moment(ours, axis=1) - moment(theirs, axis=1)) / spread) for moment in (np.mean, np.std))
    if not gap < 5 * error + 0.03:
        raise AssertionError(f"the two sides differ by {gap:.3f} sd")
    return f"within {gap:.3f} sd"


@dataclasses.dataclass(frozen=True)
class Case:
    work: str
    peer: str
    ours: Callable[[], Side]  # imports and makes the data, untimed
    theirs: Callable[[], Side]
    agreement: Callable[[np.ndarray, np.ndarray], str] = same_distribution


def _flat(posterior: Any) -> np.ndarray:
    return np.stack([draws.ravel() for draws in posterior.draws.values()])


def _our_bootstrap(name: str) -> Callable[[], Side]:
    def side() -> Side:
        from tajax import bayesian_bootstrap, functionals

        functional = getattr(functionals, name)("y")
        return lambda seed: _flat(bayesian_bootstrap({"y": _SAMPLE}, functional, draws=25_000, seed=seed))

    return side


def _package_mean() -> Side:
    import bayesian_bootstrap

    return lambda seed: bayesian_bootstrap.mean(_SAMPLE, 100_000, seed)[None]


def _foostrap_mean() -> Side:
    from foostrap import foostrap

    settings = {"statistic": "mean", "boot_samples": 100_000, "ci_method": "percentile"}
    return lambda seed: foostrap(_SAMPLE, random_state=seed, **settings).boot_samples[None]


def _our_logistic() -> Side:
    from tajax import bayesian_bootstrap, functionals

    terms = jobs.covariates(data := jobs.births(1000))
    functional = functionals.LogisticRegression("low ~ " + " + ".join(terms))
    return lambda seed: _flat(bayesian_bootstrap(data, functional, seed=seed))


def _edi_logistic() -> Side:
    return jobs.edi_logistic(data := jobs.births(1000), jobs.covariates(data), 4000)


def _clustered(terms: int, side: str) -> Callable[[], Side]:
    """A million rows in a thousand clusters. The side "rows" ignores the clusters, to compare the memory."""

    def make() -> Side:
        data = jobs.regression(10**6, terms)
        labels = np.random.default_rng(1).integers(1000, size=10**6)
        if side == "numpy":
            *x, y = data.values()
            return lambda seed: numpy_peers.least_squares(np.array([np.ones(len(y)), *x]), y, 100_000, seed, labels)
        from tajax import Design, bayesian_bootstrap, functionals

        functional = functionals.LinearRegression("y ~ .") if terms > 1 else functionals.Mean("y")
        options = {"design": Design("g"), "draws": 25_000} if side == "clusters" else {"draws": 500}
        data |= {"g": labels} if side == "clusters" else {}
        return lambda seed: _flat(bayesian_bootstrap(data, functional, seed=seed, **options))

    return make


def _package_variance() -> Side:
    import bayesian_bootstrap

    return lambda seed: np.array([bayesian_bootstrap.var(_SAMPLE, 5_000, seed)])


def _package_median() -> Side:
    import bbstat

    options = {"sorter": np.argsort(_SAMPLE)}  # spares it a sort for each draw
    return lambda seed: bbstat.bootstrap(_SAMPLE, "median", 20_000, seed, 256, options).estimates[None]


def _missing_data() -> dict[str, np.ndarray]:
    generator = np.random.default_rng(0)
    x = generator.normal(10, 10, 500)
    return {
        "x": x,
        "y": np.where(generator.random(500) < special.expit(x / 10 - 1), generator.normal(1 + x / 2, 2), np.nan),
    }


def _our_aipw() -> Side:
    from tajax import fit
    from tajax.config.study import read_study

    config = read_study(CONFIGS / "paper/missing_at_random.toml")
    scenario, data = config.scenarios[0].build(config), _missing_data()
    return lambda seed: _flat(fit(data, scenario.functional, proposal=scenario.proposal, draws=25_000, seed=seed))


def _numpy_aipw() -> Side:
    data = _missing_data()
    return lambda seed: numpy_peers.aipw_mean(data["x"], data["y"], 100_000, seed)


def _nhefs() -> tuple[Any, dict[str, str]]:
    import tomllib

    import pandas as pd

    settings = tomllib.loads((CONFIGS / "nhefs.toml").read_text())["functional"]
    return pd.read_csv(CONFIGS / "data/nhefs.csv").dropna(), settings


def _our_nhefs() -> Side:
    from tajax import fit, functionals

    frame, settings = _nhefs()
    functional = functionals.AverageTreatmentEffect(settings["outcome"], settings["treatment"])
    return lambda seed: _flat(fit(frame, functional, draws=5_000, seed=seed))


def _statsmodels_nhefs() -> Side:
    import formulaic
    import statsmodels.api as sm

    frame, settings = _nhefs()
    y, x = (part.to_numpy() for part in formulaic.model_matrix(settings["outcome"], frame))
    y, a = y[:, 0], frame.qsmk.to_numpy()
    start = sm.GLM(a, x, sm.families.Binomial()).fit().params

    def effect(weights: np.ndarray) -> float:
        chance = sm.GLM(a, x, sm.families.Binomial(), var_weights=weights).fit(start, tol=1e-3).mu
        one, zero = (x @ sm.WLS(y[a == arm], x[a == arm], weights[a == arm]).fit().params for arm in (1, 0))
        return np.average(one - zero + a * (y - one) / chance - (1 - a) * (y - zero) / (1 - chance), weights=weights)

    return lambda seed: np.array([[effect(w) for w in numpy_peers.generator_for(seed).exponential(size=(150, len(y)))]])


def _binary_data() -> tuple[np.ndarray, np.ndarray]:
    generator = np.random.default_rng(0)
    x = np.vstack([np.ones(500), generator.normal(size=(2, 500))])
    return x, (generator.random(500) < special.expit(np.array([-0.5, 1, 0.5]) @ x)).astype(float)


def _our_equation() -> Side:
    import jax
    import jax.numpy as jnp

    from tajax import bayesian_bootstrap, functionals

    def score(row: Any, theta: Any) -> Any:
        x = jnp.array([1.0, row["u"], row["v"]])
        return x * (row["y"] - jax.nn.sigmoid(x @ theta["beta"]))

    (_, u, v), y = _binary_data()
    functional = functionals.EstimatingEquation(score, {"beta": np.zeros(3)})
    return lambda seed: _flat(bayesian_bootstrap({"u": u, "v": v, "y": y}, functional, seed=seed))


def _delicatessen_equation() -> Side:
    from delicatessen import MEstimator

    x, y = _binary_data()

    def solve(weights: np.ndarray, start: Any) -> np.ndarray:
        estimator = MEstimator(lambda theta: x * (weights * (y - special.expit(theta @ x))), init=start)
        estimator.estimate(tolerance=1e-4)
        return estimator.theta

    start = solve(np.ones(500), [0.0] * 3)
    return lambda seed: (
        np.array([solve(w, start) for w in numpy_peers.generator_for(seed).exponential(size=(500, 500))]).T
    )


def _density_problem() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Draws of a heavy-tailed q, points where a posterior might lie, and the true log q there."""
    law = stats.multivariate_t([0, 0], [[1, 0.4], [0.4, 1]], df=5)
    points = np.random.default_rng(1).normal([0.5, -0.8], 0.4, (400_000, 2))
    return law.rvs(1_000_000, random_state=0), points, law.logpdf(points)


def _our_density() -> Side:
    from tajax.density.estimate import estimate_density
    from tajax.density.interface import log_density
    from tajax.engine.runtime import one_blas_thread

    draws, points, truth = (array.T.copy() for array in _density_problem())
    bounds = np.array([[-np.inf, np.inf]] * 2)

    def errors(seed: int) -> np.ndarray:
        with one_blas_thread():
            estimate = estimate_density(draws, bounds, np.random.default_rng(seed), with_error=False)
            return (log_density(estimate.density, points) - truth)[None]

    return errors


def _kdepy_density() -> Side:
    from KDEpy import FFTKDE
    from scipy import ndimage

    draws, points, truth = _density_problem()

    def errors(bandwidth: float) -> np.ndarray:
        # Left to span the whole range of the draws, its grid would be too coarse.
        inside = draws[(np.abs(draws[:, 0]) < 7.9) & (np.abs(draws[:, 1]) < 7.9)]
        axis = np.linspace(-8, 8, 256)
        grid = np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1).reshape(-1, 2)
        density = FFTKDE(bw=bandwidth).fit(inside).evaluate(grid).reshape(256, 256) * len(inside) / len(draws)
        return (np.log(ndimage.map_coordinates(density, (points.T + 8) * (255 / 16), order=1)) - truth)[None]

    best = min(
        (0.05, 0.07, 0.1, 0.14, 0.2), key=lambda bandwidth: np.mean(errors(bandwidth) ** 2)
    )  # by the truth, untimed
    return lambda seed: errors(best)


def _no_larger_error(ours: np.ndarray, theirs: np.ndarray) -> str:
    our_error, their_error = (np.sqrt(np.mean(errors**2)) for errors in (ours, theirs))
    if not our_error <= their_error:
        raise AssertionError(f"our error in log q is {our_error:.4f}, and the peer's {their_error:.4f}")
    return f"error in log q {our_error:.4f} against {their_error:.4f}"


_STUDY_DATASETS = 20


def _study_scenario() -> Any:
    from tajax.config.study import read_study

    config = read_study(CONFIGS / "paper/mean_variance.toml")
    return config.scenarios[0].build(config)


def _our_study() -> Side:
    from tajax import study

    scenario = _study_scenario()

    def run(seed: int) -> np.ndarray:
        results = study(scenario, [20, 50], "tab", datasets=_STUDY_DATASETS, draws=100_000, sampler="mh").results
        return np.vstack([results["size"].to_numpy().reshape(-1, 3).T, results.risk.to_numpy().reshape(-1, 3).T[:2]])

    return run


def _numpy_study() -> Side:
    from tajax.studies.plan import Plan

    scenario = _study_scenario()
    plan = Plan.of(scenario, [20, 50], "tab", _STUDY_DATASETS, 100_000, 4, 0, "mh", 0.95)
    datasets = [plan.table(scenario, n, index).columns["x"] for n in plan.sizes for index in range(_STUDY_DATASETS)]
    return lambda seed: numpy_peers.mean_variance_study(datasets, 400_000, seed)


def _same_metrics(ours: np.ndarray, theirs: np.ndarray) -> str:
    gap = np.abs(ours.mean(axis=1) / theirs.mean(axis=1) - 1).max()
    if not gap < 0.02:
        raise AssertionError(f"sizes or risks differ by {gap:.1%}")
    return f"sizes and risks within {gap:.1%}"


_NUMPY = "blocked NumPy, 1 thread"


def _scored(name: str, work: str) -> Case:
    sides = (lambda: scores.ours(name)), (lambda: scores.rapidstats(name))
    return Case(work, "rapidstats", *sides, scores.same_interval)


def _wins(each: int, draws: int, peer_draws: int) -> Case:
    sides = (lambda: scores.our_win_ratio(each, draws)), (lambda: scores.numpy_win_ratio(each, peer_draws))
    return Case(f"Win ratio, 2 outcomes, {each:,} rows an arm", _NUMPY, *sides)


CASES = {
    "mean": Case("Bootstrap mean, n = 1,000", "bayesian_bootstrap.mean", _our_bootstrap("Mean"), _package_mean),
    "mean-foostrap": Case("Bootstrap mean, n = 1,000", "foostrap", _our_bootstrap("Mean"), _foostrap_mean),
    "mean-numpy": Case(
        "Bootstrap mean, n = 1,000",
        _NUMPY,
        _our_bootstrap("Mean"),
        lambda: lambda seed: numpy_peers.bootstrap_mean(_SAMPLE, 100_000, seed),
    ),
    "variance": Case(
        "Mean and variance, n = 1,000",
        "bayesian_bootstrap.var",
        _our_bootstrap("MeanVariance"),
        _package_variance,
        lambda ours, theirs: same_distribution(ours[1:], theirs),
    ),
    "median": Case("Median, n = 1,000", "bbstat", _our_bootstrap("Quantile"), _package_median),
    "linear": Case(
        "Least squares, n = 534, 11 terms",
        _NUMPY,
        lambda: jobs.linear_fit(534, 11, 0, jobs.DRAWS),
        lambda: jobs.numpy_linear(534, 11, jobs.DRAWS),
    ),
    "logistic": Case("Logistic, n = 1,000, 8 terms", "edi-kernels", _our_logistic, _edi_logistic),
    "clustered-mean": Case(
        "Mean, 1e6 rows in 1,000 clusters", _NUMPY, _clustered(1, "clusters"), _clustered(1, "numpy")
    ),
    "clustered-linear": Case(
        "Least squares, the same, 5 terms", _NUMPY, _clustered(5, "clusters"), _clustered(5, "numpy")
    ),
    "clustered-memory": Case("The same", "tajax with no clusters", _clustered(5, "clusters"), _clustered(5, "rows")),
    "cox": Case("Cox, n = 1,000, 5 terms", "edi-kernels", lambda: estimands.ours("cox"), estimands.edi_cox),
    "quantile-regression": Case(
        "Median regression, the same", "pinball-qr", lambda: estimands.ours("median"), estimands.pinball_median
    ),
    "risk-ratio": Case(
        "Marginal risk ratio, the same", "edi-kernels", lambda: estimands.ours("ratio"), estimands.edi_ratio
    ),
    "f1": _scored("f1", "F1, n = 25,000"),
    "auc": _scored("auc", "AUC, the same"),
    "win-ratio": _wins(500, 40_000, 10_240),
    "win-ratio-large": _wins(20_000, 2000, 512),
    "aipw": Case("The paper's AIPW mean, n = 500", _NUMPY, _our_aipw, _numpy_aipw),
    "nhefs": Case("NHEFS effect, 19 terms", "statsmodels, refitted", _our_nhefs, _statsmodels_nhefs),
    "equation": Case("A user's equation, n = 500", "delicatessen, refitted", _our_equation, _delicatessen_equation),
    "density": Case("q in 2 dimensions", "KDEpy", _our_density, _kdepy_density, _no_larger_error),
    "study": Case("Mean-variance study, TAB", _NUMPY, _our_study, _numpy_study, _same_metrics),
}
