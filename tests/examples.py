"""One small data set, and every kind of functional on it with an independent way to compute it from weights."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import statsmodels.api as sm
from scipy import optimize
from scipy.special import expit
from sklearn import metrics
from statsmodels.stats.weightstats import DescrStatsW

from tajax import functionals as fn
from tajax.io.loading import Selection
from tajax.methods.analysis import read_data
from tajax.proposals.choice import model_for

ROOT = Path(__file__).parent.parent


def make_data(seed=0, rows=120):
    generator = np.random.default_rng(seed)
    x = generator.normal(50, 10, rows)
    a = (generator.random(rows) < expit((x - 50) / 15)).astype(float)
    y = 0.3 * (x - 50) + 2 * a + generator.normal(0, 2, rows)
    count, lifetime, watched = (
        generator.poisson(np.exp(x / 40)),
        *np.ceil(generator.exponential([[10], [25]], (2, rows))),
    )
    extra = {"dose": a + x / 30 + generator.normal(0, 0.5, rows), "cost": generator.gamma(4, np.exp(x / 40))}
    survival = {"t": np.minimum(lifetime, watched), "d": (lifetime <= watched).astype(float)}  # with many ties
    survival |= {"cause": survival["d"] * (1 + count % 2), "site": np.arange(rows) // 7 % 3 * 2.5}
    return {"x": x, "a": a, "y": y, "gappy": np.where(a == 1, y, np.nan), "count": count, **survival, **extra}


def table_of(data, functional, **options):
    return read_data(data, functional, Selection(**options)).table


def model_of(data, functional, proposal=None, **options):
    return model_for(table_of(data, functional, **options), functional, proposal)


def rows_model_of(data, functional, proposal=None, **options):
    """With the made-up rows that the default has for predictions."""
    return model_for(table_of(data, functional, **options), functional, proposal, predict=True)


def linear(y, x, w):
    return sm.WLS(y, sm.add_constant(x), weights=w).fit().params


def logistic(y, x, w):
    return sm.GLM(y, sm.add_constant(x), sm.families.Binomial(), var_weights=w).fit(tol=1e-12).params


def arm_mean(y, x, member, w):
    beta, psi = linear(y[member], x[member], w[member]), logistic(member.astype(float), x, w)
    fitted, chance = beta[0] + beta[1] * x, expit(psi[0] + psi[1] * x)
    return np.average(fitted + np.where(member, y - fitted, 0) / chance, weights=w)


def logistic_score(row, theta):
    x = jnp.array([1.0, row["x"]])
    return x * (row["a"] - jax.nn.sigmoid(x @ theta["beta"]))


def log_cosh_centre(data, w):
    return [optimize.brentq(lambda t: w @ np.tanh(data["y"] - t), -50, 50, xtol=1e-13)]


def propensity(d, w):
    return expit(logistic(d["a"], d["x"], w) @ [np.ones(len(w)), d["x"]])


def group_means(d, w, column="y"):
    return [np.average(d[column], weights=w * (d["a"] == arm)) for arm in (1, 0)]


def weighted_effect(d, w):
    chance = propensity(d, w)
    return [np.subtract(*group_means(d, w / np.where(d["a"] == 1, chance, 1 - chance)))]


def matched_effect(d, w):
    chance = propensity(d, w)
    nearness = np.exp(-(((chance[:, None] - chance) / 0.04) ** 2) / 2) * w * (d["a"][:, None] != d["a"])
    return [np.average((2 * d["a"] - 1) * (d["y"] - nearness @ d["y"] / nearness.sum(axis=1)), weights=w)]


def effect_on_the_treated(d, w):
    chance, untreated = propensity(d, w), d["a"] == 0
    residuals = d["y"] - linear(d["y"][untreated], d["x"][untreated], w[untreated]) @ [np.ones(len(w)), d["x"]]
    return [w @ (residuals * np.where(untreated, -chance / (1 - chance), 1)) / (w @ d["a"])]


def kaplan_meier(d, w):
    """The times at which the curve steps, from 0, and its value after each."""
    with warnings.catch_warnings(action="ignore"):  # of its standard errors, as the weights are not counts
        curve = sm.SurvfuncRight(d["t"], d["d"], freq_weights=w)
    return np.append(0, curve.surv_times), np.append(1, curve.surv_prob)


def survival(d, w, horizon=12):
    times, curve = kaplan_meier(d, w)
    return [curve[times <= horizon][-1]]


def restricted_mean(d, w, horizon=12):
    times, curve = kaplan_meier(d, w)
    return [np.diff(np.minimum(np.append(times, np.inf), horizon)) @ curve]


def restricted_means(d, w):
    (first,), (second,) = (restricted_mean({n: d[n][d["a"] == a] for n in "td"}, w[d["a"] == a]) for a in (0, 1))
    return [first, second, second - first]


def glm(y, x, w, family):
    with warnings.catch_warnings(action="ignore"):  # of a link that is not the family's own
        return sm.GLM(y, sm.add_constant(x), family, var_weights=w).fit(tol=1e-13)


def marginal_ratio(d, w):
    fit = glm(d["d"], np.c_[d["a"], d["x"]], w, sm.families.Binomial())
    means = [np.average(fit.predict(np.c_[w**0, a + 0 * w, d["x"]]), weights=w) for a in (0, 1)]
    return [*means, means[1] / means[0]]


def breslow(d, w, strata=None):
    """From the definition. Libraries are compared where the weights are whole."""
    x, at_risk = np.c_[d["a"], d["x"]], d["t"] >= d["t"][:, None]
    at_risk &= True if strata is None else d[strata] == d[strata][:, None]

    def score(beta):
        risks = w * np.exp((x - x.mean(axis=0)) @ beta)
        return (w * d["d"]) @ (x - at_risk @ (x * risks[:, None]) / (at_risk @ risks)[:, None])

    return optimize.root(score, [0, 0], tol=1e-13).x


def check_loss_solution(x, y, w, level):
    """Exact, from the dual programme."""
    found = optimize.linprog(-y, A_eq=x.T, b_eq=(1 - level) * w @ x, bounds=np.c_[0 * w, w])
    return -found.eqlin.marginals


def two_stage(d, w):
    first = sm.WLS(d["dose"], sm.add_constant(np.c_[d["a"], d["x"]]), weights=w).fit()
    return linear(d["y"], first.fittedvalues, w)


def area_under_curve(d, w):
    wins = (np.sign(d["count"][:, None] - d["count"]) + 1) / 2
    return [(w * d["a"]) @ wins @ (w * (1 - d["a"])) / (w @ d["a"]) / (w @ (1 - d["a"]))]


def skewness(d, w):
    centred = d["t"] - np.average(d["t"], weights=w)
    return [np.average(centred**3, weights=w) / np.average(centred**2, weights=w) ** 1.5]


def classification(d, w, label="a", prediction="d"):
    y, p = d[label], d[prediction]
    scores = metrics.accuracy_score, metrics.precision_score, metrics.recall_score
    scores += functools.partial(metrics.recall_score, pos_label=0), metrics.f1_score, metrics.matthews_corrcoef
    return [score(y, p, sample_weight=w) for score in scores]


def pairs_won_and_lost(d, outcomes, arm="a", horizon=np.inf):
    """By brute force, as two matrices of the treated by the controls."""
    treated = d[arm] == 1
    won, lost = np.zeros((2, treated.sum(), (~treated).sum()), bool)
    for name, event in ((each, None) if isinstance(each, str) else each for each in outcomes):
        seen = np.ones(len(treated), bool) if event is None else (d[event] == 1) & (d[name] <= horizon)
        gaps, is_open = d[name][treated, None] - d[name][~treated], ~won & ~lost
        gaps = np.where(gaps == 0, 1.0 * seen[~treated] - seen[treated, None], gaps)  # censoring outlasts an event
        won, lost = won | is_open & (gaps > 0) & seen[~treated], lost | is_open & (gaps < 0) & seen[treated, None]
    return won, lost


def win_statistics(d, w, outcomes=(("t", "d"), "count"), horizon=6):
    first, second = (w[d["a"] == arm] / w[d["a"] == arm].sum() for arm in (1, 0))
    won, lost = (first @ pairs @ second for pairs in pairs_won_and_lost(d, outcomes, horizon=horizon))
    tied = 1 - won - lost
    return [won / lost, (won + tied / 2) / (lost + tied / 2), won - lost]


def aalen_johansen(d, w, horizon=12):
    surviving, total = 1.0, 0.0
    for time in np.unique(d["t"][d["t"] <= horizon]):
        hazards = w * (d["t"] == time) / w[d["t"] >= time].sum()
        total += surviving * hazards[d["cause"] == 1].sum()
        surviving *= 1 - hazards[d["cause"] != 0].sum()
    return [total]


def powered_mean(d, w):
    labelled = ~np.isnan(d["gappy"])
    rectified = np.average((d["gappy"] - 0.3 * d["x"])[labelled], weights=w[labelled])
    return [rectified + 0.3 * np.average(d["x"], weights=w)]


class KnownOutcome:
    """Learners that learn nothing, so that θ is one function of F whatever the folds."""

    def fit(self, x, y, sample_weight=None):
        return self

    def predict(self, x):
        return 0.3 * (x[:, 0] - 47)


class KnownPropensity(KnownOutcome):
    def predict_proba(self, x):
        return expit((x[:, :1] - 50) / [-15, 15])


def known_score(d, w):
    residuals, chance = d["y"] - 0.3 * (d["x"] - 47), expit((d["x"] - 50) / 15)
    return [np.average(residuals / np.where(d["a"] == 1, chance, chance - 1), weights=w)]


@dataclasses.dataclass
class Example:
    functional: object
    reference: Callable  # (columns, weights) to θ


EXAMPLES = {
    "skewness": Example(fn.Skewness("t"), skewness),
    "correlation": Example(
        fn.Correlation("x", "y"), lambda d, w: [DescrStatsW(np.c_[d["x"], d["y"]], w).corrcoef[0, 1]]
    ),
    "mean_difference": Example(fn.MeanDifference("y", "a"), lambda d, w: linear(d["y"], d["a"], w)[1:]),
    "mean_ratio": Example(fn.MeanRatio("x", "a"), lambda d, w: [np.divide(*group_means(d, w, "x"))]),
    "poisson_regression": Example(
        fn.PoissonRegression("count ~ x"),
        lambda d, w: (
            sm.GLM(d["count"], sm.add_constant(d["x"]), sm.families.Poisson(), var_weights=w).fit(tol=1e-12).params
        ),
    ),
    "ipw": Example(fn.WeightedEffect("y", "a ~ x"), weighted_effect),
    "matched": Example(fn.MatchedEffect("y", "a ~ x", bandwidth=0.04), matched_effect),
    "att": Example(fn.EffectOnTheTreated("y ~ x", "a ~ x"), effect_on_the_treated),
    "survival": Example(fn.SurvivalProbability("t", "d", 12), survival),
    "rmst": Example(fn.RestrictedMeanSurvival("t", "d", 12), restricted_mean),
    "mean": Example(fn.Mean(["y", "x"]), lambda d, w: [np.average(d[name], weights=w) for name in "yx"]),
    "mean_variance": Example(
        fn.MeanVariance("y"), lambda d, w: [np.average(d["y"], weights=w), np.cov(d["y"], aweights=w, ddof=0)]
    ),
    "quantile": Example(
        fn.Quantile("y", 0.31), lambda d, w: [np.quantile(d["y"], 0.31, weights=w, method="inverted_cdf")]
    ),
    "linear_regression": Example(fn.LinearRegression("y ~ x"), lambda d, w: linear(d["y"], d["x"], w)),
    "logistic_regression": Example(fn.LogisticRegression("a ~ x"), lambda d, w: logistic(d["a"], d["x"], w)),
    "aipw_mean": Example(
        fn.AIPWMean("gappy ~ x", "~ x"), lambda d, w: [arm_mean(d["gappy"], d["x"], ~np.isnan(d["gappy"]), w)]
    ),
    "ate": Example(
        fn.AverageTreatmentEffect("y ~ x", "a ~ x"),
        lambda d, w: [arm_mean(d["y"], d["x"], d["a"] == 1, w) - arm_mean(d["y"], d["x"], d["a"] == 0, w)],
    ),
    "glm": Example(
        fn.GeneralizedLinear("cost ~ x", "gamma", "log"),
        lambda d, w: glm(d["cost"], d["x"], w, sm.families.Gamma(sm.families.links.Log())).params,
    ),
    "marginal_effect": Example(fn.MarginalEffect("d ~ a + x", "a", "logistic", "ratio"), marginal_ratio),
    "cox": Example(fn.CoxRegression("~ a + x", "t", "d"), breslow),
    "instrumental_variables": Example(fn.InstrumentalVariables("y ~ dose", "~ a + x"), two_stage),
    "quantile_regression": Example(
        fn.QuantileRegression("y ~ x", 0.31), lambda d, w: check_loss_solution(sm.add_constant(d["x"]), d["y"], w, 0.31)
    ),
    "auc": Example(fn.AUC("count", "a"), area_under_curve),
    "derived": Example(
        fn.Derived(fn.Mean(["t", "x"]), {"rate": "mean[t] / mean[x]"}),
        lambda d, w: [w @ d["t"] / w.sum(), w @ d["x"] / w.sum(), w @ d["t"] / (w @ d["x"])],
    ),
    "by_group": Example(fn.ByGroup(fn.RestrictedMeanSurvival("t", "d", 12), "a"), restricted_means),
    "estimating_equation": Example(
        fn.EstimatingEquation(logistic_score, {"beta": np.zeros(2)}), lambda d, w: logistic(d["a"], d["x"], w)
    ),
    "loss_minimizer": Example(
        fn.LossMinimizer(
            lambda row, theta: jnp.logaddexp(row["y"] - theta["centre"], theta["centre"] - row["y"]), {"centre": 9.0}
        ),
        log_cosh_centre,
    ),
    "statistic": Example(
        fn.Statistic(lambda atoms, w: w @ jnp.abs(atoms["y"] - w @ atoms["y"]), "deviation"),
        lambda d, w: [np.average(np.abs(d["y"] - np.average(d["y"], weights=w)), weights=w)],
    ),
    "classification": Example(fn.Classification("a", "d"), classification),
    "win_ratio": Example(fn.WinRatio([("t", "d"), "count"], "a", horizon=6), win_statistics),
    "cumulative_incidence": Example(fn.CumulativeIncidence("t", "cause", horizon=12), aalen_johansen),
    "stratified_cox": Example(
        fn.CoxRegression("~ a + x + strata(site)", "t", "d"), functools.partial(breslow, strata="site")
    ),
    "prediction_powered": Example(fn.PredictionPowered(fn.Mean("gappy"), {"gappy": "x"}, weight=0.3), powered_mean),
    "cross_fitted_effect": Example(
        fn.CrossFittedEffect("y ~ x", "a ~ x", KnownOutcome(), KnownPropensity()), known_score
    ),
}

# For what is a matter of each stage, and slow to compile, these add nothing: the other examples have all their stages.
_SAME_STAGES = {
    "correlation", "mean_ratio", "derived", "ipw", "att", "aipw_mean", "survival", "rmst", "cox", "loss_minimizer",
    "logistic_regression",
}  # fmt: skip
WITH_EVERY_STAGE = [kind for kind in EXAMPLES if kind not in _SAME_STAGES]
