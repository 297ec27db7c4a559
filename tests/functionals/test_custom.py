import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import optax
import pytest
from delicatessen import MEstimator
from delicatessen.estimating_equations import ee_aipw, ee_mean_robust

import tajax
from tajax import TajaxError, TajaxWarning
from tajax import functionals as fn
from tajax.draws.stream import DrawStream
from tests.examples import EXAMPLES, make_data, table_of
from tests.oracles import TEN, assert_moments

DATA = make_data()


def delicatessen(equations, start):
    estimator = MEstimator(lambda theta: equations(theta), init=start)
    estimator.estimate(solver="lm", tolerance=1e-12)
    return estimator.theta


def test_the_treatment_effect_matches_delicatessen():
    one, x, a = np.ones(120), DATA["x"] - 50, DATA["a"]

    def arms(a):
        return np.column_stack([one, x, a * one, a * x])

    theirs = delicatessen(
        lambda t: ee_aipw(t, DATA["y"], a, np.column_stack([one, x]), arms(a), arms(1), arms(0)), [0.0] * 9
    )
    assert tajax.plug_in(DATA, EXAMPLES["ate"].functional)["ate"] == pytest.approx(theirs[0], rel=1e-6)


@pytest.mark.slow
def test_hubers_equation_matches_delicatessen_and_takes_a_prior():
    huber = fn.EstimatingEquation(lambda row, theta: jnp.clip(row["y"] - theta["mu"], -1.5, 1.5), {"mu": 0.0})
    theirs = delicatessen(lambda t: ee_mean_robust(t, DATA["y"], k=1.5, loss="huber"), [0.0])
    assert tajax.plug_in(DATA, huber)["mu"] == pytest.approx(theirs[0], rel=1e-6)
    posterior = tajax.fit(DATA, huber, {"mu": dist.Normal(0, 10)}, draws=500)
    assert abs(posterior.mean()["mu"] - theirs[0]) < posterior.sd()["mu"] / 2


@pytest.mark.slow
def test_nuisance_equations_stack_and_give_the_built_in_draws():
    def equations(row, theta):
        return [row["y"] - theta["mu"], (row["y"] - theta["mu"]) ** 2 - theta["variance"]]

    stacked = fn.EstimatingEquation(equations, {"mu": 0.0, "variance": 1.0}, targets="variance")
    ours, built_in = (tajax.bayesian_bootstrap({"y": TEN}, f, draws=500) for f in (stacked, fn.MeanVariance("y")))
    assert list(ours.draws) == ["variance"]
    np.testing.assert_allclose(
        ours.draws["variance"], built_in.draws["variance"], atol=2e-3 * built_in.sd()["variance"]
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "functional",
    [
        fn.EstimatingEquation(lambda row, theta: row["y"] - theta["mean"], {"mean": 0.0}),
        fn.Statistic(lambda atoms, weights: {"mean": weights @ atoms["y"]}),
    ],
)
def test_the_users_own_mean_reaches_the_exact_answer(functional):
    proposal = tajax.DirichletProcess(0.5, {"y": dist.Normal(0, 10)})
    assert_moments(
        tajax.fit({"y": TEN}, functional, {"mean": dist.Normal(3, 2)}, proposal=proposal), "mean", 3.550, 0.903, 0.03
    )


@pytest.mark.slow
def test_optax_agrees_with_newton_draw_by_draw():
    newton = EXAMPLES["loss_minimizer"].functional
    descent = fn.LossMinimizer(newton.function, {"centre": 0.0}, optimizer=optax.adam(0.05), steps=300)
    first, second = (tajax.bayesian_bootstrap(DATA, f, draws=100) for f in (newton, descent))
    np.testing.assert_allclose(first.draws["centre"], second.draws["centre"], atol=0.05 * first.sd()["centre"])


def test_failed_draws_are_counted_and_replaced():
    root = fn.Statistic(lambda atoms, weights: jnp.sqrt(weights @ atoms["y"] - 3), "root")
    with pytest.warns(TajaxWarning, match="left out, because the value was NaN"):
        posterior = tajax.bayesian_bootstrap({"y": TEN}, root, draws=1000)
    means = tajax.bayesian_bootstrap({"y": TEN}, fn.Mean("y"), draws=posterior.diagnostics["solves"], chains=1).draws[
        "mean"
    ]
    assert posterior.failed_solves == np.sum(means < 3) > 0
    np.testing.assert_allclose(posterior.draws["root"].ravel() ** 2 + 3, means[means >= 3][:4000], rtol=1e-5)


def equation(function, start=0.0):
    return fn.EstimatingEquation(function, {"mu": start})


@pytest.mark.parametrize(
    ("functional", "message"),
    [
        (equation(lambda row, theta: [row["y"], theta["mu"]]), r"wrong shape: it gives 2 number\(s\)"),
        (equation(lambda row, theta: jnp.log(row["y"] - theta["mu"])), "NaN or infinite at its start, in rows 2, 7"),
        (equation(lambda row, theta: row["yy"] - theta["mu"]), "Unknown column 'yy'. Did you mean 'y'"),
        (equation(lambda row, theta: np.log(row["y"]) - theta["mu"]), "must use jax.numpy"),
        (equation(lambda row, theta: jnp.sign(row["y"] - theta["mu"])), "no solution.*singular"),
        (equation(lambda row, theta: row["y"] ** 2 + theta["mu"] ** 2, 1.0), "no solution"),
        (fn.LossMinimizer(lambda row, theta: jnp.ones(2) * row["y"], {"mu": 0.0}), "must give one number"),
        (fn.LossMinimizer(lambda row, theta: -((row["y"] - theta["mu"]) ** 2), {"mu": 0.0}), "no solution"),
        (
            fn.LossMinimizer(lambda row, theta: (row["y"] - theta["mu"]) ** 2, {"mu": 0.0}, optimizer=optax.sgd(1e-6)),
            "did not settle",
        ),
        (fn.Statistic(lambda atoms, weights: atoms["y"] * weights, ["a", "b"]), "one name for each"),
        (fn.Statistic(lambda atoms, weights: weights @ jnp.log(atoms["y"])), "no value on the data"),
        (lambda y: y, "must come from tajax.functionals"),
    ],
)
def test_bad_functions(functional, message):
    with pytest.raises(TajaxError, match=message):
        tajax.fit({"y": TEN}, functional, draws=100)


@pytest.mark.slow
@pytest.mark.parametrize("origin", [0, 2000])
def test_the_fast_solve_is_accurate_where_the_unknowns_are_nearly_tied(origin):
    def score(row, theta):
        x = jnp.array([1.0, row["x"]])
        return x * (row["y"] - jax.nn.sigmoid(x @ theta["beta"]))

    generator = np.random.default_rng(0)
    data = {"x": origin + generator.normal(size=25), "y": generator.random(25) < 0.5}
    functional = fn.EstimatingEquation(score, {"beta": np.zeros(2)})
    table = table_of(data, functional)
    fast, safeguarded = (DrawStream.bootstrap(functional.bind(table), 0) for _ in range(2))
    safeguarded.first, safeguarded.second = safeguarded.second, None
    exact = safeguarded.take(2000)
    errors = np.linalg.solve(np.linalg.cholesky(np.cov(exact)), fast.take(2000) - exact)
    assert np.linalg.norm(errors, axis=0).max() < 0.01  # posterior sds, in the direction that suffers most
