"""The study of which release c1ba0b7 left a part in tests/stored/study-1-unfinished."""

import numpyro.distributions as dist

import tajax
from tajax import Scenario
from tajax import functionals as fn


def simulate(rng, n):
    x = rng.normal(size=n)
    return {"x": x, "y": 1 + 2 * x + rng.normal(size=n)}


def square(atoms, weights):
    return weights @ atoms["x"] ** 2


def run(out, sampler=None):
    proposal = tajax.DirichletProcess(0.5, {"y": dist.Normal(0, 10)})
    scenarios = [
        Scenario("mean", simulate, {"mean": 1.0}, fn.Mean("y"), prior={"mean": dist.Normal(0, 3)}, proposal=proposal),
        Scenario("slope", simulate, {"x": 2.0}, fn.LinearRegression("y ~ x")),
        Scenario("square", simulate, {"square": 1.0}, fn.Statistic(square, "square")),
    ]
    return tajax.study(scenarios, 30, ("tab", "bb"), datasets=2, draws=500, out=out, sampler=sampler)
