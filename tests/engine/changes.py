"""Users' functions that differ in one thing. Each maker takes a number k, and hides it in another place."""

import functools
import json
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import optax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

import tajax
from tajax import functionals as fn
from tajax.engine import internals
from tajax.engine.kernel import Kernel
from tajax.engine.tracing import scalar, trace

FACTOR, TABLE = 1.0, np.ones(2001)


def table_with(k):
    """NumPy prints only the ends of so long an array."""
    return np.r_[np.ones(1000), k, np.ones(1000)]


def set_global(k):
    global FACTOR
    FACTOR = k


def reads_global(x):
    return FACTOR * x**2


def with_rule(rule):
    square = jax.custom_jvp(lambda x: x**2)
    square.defjvps(lambda tangent, _, x: rule(x) * tangent)
    return square


def constant(k):
    namespace = {"__name__": __name__}
    exec(f"def function(x): return {k} * x**2", namespace)  # noqa: S102 (as an edited file would be)
    return namespace["function"]


def a_global(k):
    set_global(k)
    return reads_global


def table_changed_in_place(k):
    TABLE[1000] = k
    return lambda x: jnp.sum(TABLE * x**2)


def jvp_rule(k):
    square = jax.custom_jvp(lambda x: x**2)
    square.defjvp(lambda primals, tangents: (square(*primals), k * primals[0] * tangents[0]))
    return square


def global_in_a_rule(k):
    set_global(k)
    return with_rule(reads_global)


def rule_on_a_librarys_function(k):
    softplus = jax.custom_jvp(jax.nn.softplus)
    softplus.defjvps(lambda tangent, _, x: k * tangent)
    return softplus


def symbolic_zeros(k):
    square = jax.custom_jvp(lambda x: x**2)
    square.defjvp(lambda primals, tangents: (primals[0] ** 2, k * tangents[0]), symbolic_zeros=True)
    return square


def vjp_rule(k):
    square = jax.custom_vjp(lambda x: x**2)
    square.defvjp(lambda x: (x**2, x), lambda x, cotangent: (jnp.sum(table_with(k) * x) * cotangent,))
    return square


def called_back(function):
    """In float32, since XLA may call back on a thread of its own, where float64 is off."""
    result = jax.ShapeDtypeStruct((), np.float32)
    return lambda x: x * jax.pure_callback(function, result, jax.lax.stop_gradient(x), vmap_method="sequential")


def look_up(table, x):
    return np.asarray(table[1000] * x, np.float32)


class Lookup:
    def __init__(self, k):
        self.k = k

    def __repr__(self):
        return "Lookup"

    def __call__(self, x):
        return np.asarray(self.k * x, np.float32)


def primitive(k):
    sine = core.Primitive("sin")
    sine.def_abstract_eval(lambda x, accuracy: x)
    mlir.register_lowering(sine, mlir.lower_fun(lambda x, accuracy: k * x, multiple_results=False))
    batching.defvectorized(sine)
    ad.deflinear2(sine, lambda cotangent, _, accuracy: [sine.bind(cotangent, accuracy=None)])
    return lambda x: sine.bind(x, accuracy=None)


FUNCTIONS = {
    "constant": constant,
    "closure": lambda k: lambda x: k * x**2,
    "global": a_global,
    "operation": lambda k: lambda x: x ** int(k),
    "table": lambda k: lambda x: jnp.sum(table_with(k) * x**2),
    "table changed in place": table_changed_in_place,
    "table under jit": lambda k: jax.jit(lambda x: jnp.sum(table_with(k) * x**2)),
    "constant in a loop": lambda k: lambda x: jax.lax.fori_loop(0, 2, lambda _, y: k * y * x, x),
    "constant in a branch": lambda k: lambda x: jax.lax.cond(x > 0, lambda: k * x, lambda: x),
    "defjvp": jvp_rule,
    "defjvps": lambda k: with_rule(lambda x: k * x),
    "global in a rule": global_in_a_rule,
    "table in a rule": lambda k: with_rule(lambda x: jnp.sum(table_with(k) * x)),
    "rule of a rule": lambda k: with_rule(with_rule(lambda x: k * x)),
    "rule under jit": lambda k: jax.jit(with_rule(lambda x: k * x)),
    "rule on a library's function": rule_on_a_librarys_function,
    "rule with symbolic zeros": symbolic_zeros,
    "custom_vjp": vjp_rule,
    "callback's table": lambda k: called_back(functools.partial(look_up, table_with(k))),
    "callback's object": lambda k: called_back(Lookup(k)),
    "callback's method": lambda k: called_back(Lookup(k).__call__),
    "callback in a rule": lambda k: with_rule(called_back(Lookup(k))),
    "primitive": primitive,
}


def derivatives(function, x):
    return jnp.stack([function(x), jax.grad(function)(x), jax.jacfwd(jax.grad(function))(x)])


_derivatives = Kernel(derivatives)


def evaluated(function):
    return _derivatives(trace(function, scalar())[0], np.float64(0.5)).tolist()


# Whole analyses, by each way that a user's code enters one.
DATA = {"y": np.random.default_rng(0).normal(1, 1, 16)}
FEW = {"draws": 200, "prior_draws": 4000}


def bootstrap(functional):
    return tajax.bayesian_bootstrap(DATA, functional, draws=100).mean()["m"]


def loss(k, **options):
    """Only the rule says where the minimum is. The value falls all the way there, which satisfies a line search."""
    square = jax.custom_jvp(lambda x: -100 * x)
    square.defjvps(lambda tangent, _, x: (2 * x - k) * tangent)
    return fn.LossMinimizer(lambda row, theta: square(theta["m"] - row["y"]), {"m": 0.0}, **options)


def equation_with_a_callback(k):
    scaled = called_back(functools.partial(look_up, table_with(k)))
    return bootstrap(fn.EstimatingEquation(lambda row, theta: scaled(row["y"]) - theta["m"], {"m": 0.0}))


def optimizer(k):
    set_global(k)
    shifted = optax.chain(optax.stateless(lambda gradient, _: gradient + 1e-4 * FACTOR), optax.sgd(0.2))
    return bootstrap(loss(0.0, optimizer=shifted, steps=100))


class Shifted(dist.Normal):
    def log_prob(self, value):
        return super().log_prob(value - FACTOR)

    def cdf(self, value):
        return super().cdf(value - FACTOR)

    def icdf(self, q):
        return super().icdf(q) + FACTOR

    def sample(self, key, sample_shape=()):
        return super().sample(key, sample_shape) + FACTOR


def prior_and_base(k):
    set_global(k)
    proposal = tajax.DirichletProcess(1, {"y": Shifted(0.0, 9.0)})
    return tajax.fit(DATA, fn.Mean("y"), {"mean": Shifted(-2.0, 3.0)}, proposal=proposal, **FEW).mean()["mean"]


def study(k):
    scenario = tajax.Scenario("normal", lambda generator, n: {"y": generator.normal(size=n)}, {"m": 0.0}, loss(k))
    return tajax.study(scenario, 16, "bb", datasets=2, draws=100, progress=False).results["estimate"].sum()


ANALYSES = {
    "loss": lambda k: bootstrap(loss(k)),
    "callback": equation_with_a_callback,
    "optimizer": optimizer,
    "prior and base": prior_and_base,
    "study": study,
}


def all_results(k):
    functions = {name: evaluated(make(k)) for name, make in FUNCTIONS.items()}
    return functions | {name: float(analysis(k)) for name, analysis in ANALYSES.items()}


if __name__ == "__main__":
    internals.is_tested = lambda: True  # as in conftest.py
    print(json.dumps(all_results(float(sys.argv[1]))))
