"""Any composition of stages gives the right value or an error."""

import dataclasses
import operator

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit

import tajax
from tajax import functionals as fn
from tajax.data.table import Needs
from tajax.engine.host_newton import minimum
from tajax.formula.formula import Variable, parse_formula
from tajax.functionals.interface import RIDGE, Functional
from tajax.recipes.sample import Traits
from tajax.recipes.values import apply, where
from tajax.stages import families
from tajax.stages.auc import concordance
from tajax.stages.average import average
from tajax.stages.check_loss import quantile_regression
from tajax.stages.linear import linear
from tajax.stages.logistic import logistic
from tajax.stages.matching import matched
from tajax.stages.moments import Means
from tajax.stages.poisson import poisson
from tajax.stages.standardised import standardised
from tests import examples

DATA = examples.make_data()
EVEN = np.ones(120)
CHANCE = examples.propensity(DATA, EVEN)


@dataclasses.dataclass(frozen=True)
class Composed(Functional):
    kind = "composed"
    steps: object

    def needs(self, available):
        return Needs(numbers=("y", "x", "a", "d", "cost", "dose"))

    def recipe(self, sample):
        return {"value": self.steps(Parts(sample))}


class Parts:
    def __init__(self, sample):
        self.sample, self.y, self.x = sample, sample.column("y"), sample.column("x")
        self.a = sample.indicator(Variable.column("a"), "arm")

    def terms(self, formula="y ~ x"):
        return self.sample.terms(parse_formula(formula))

    @property
    def chance(self):
        return logistic(self.sample, self.a, self.terms(), RIDGE, "a").fitted

    def glm(self, family, response, formula="y ~ x"):
        return families.generalized(self.sample, family, self.sample.column(response), self.terms(formula), RIDGE, "y")


def value_of(steps):
    return tajax.plug_in(DATA, Composed(steps))["value"]


UNSUPPORTED = {
    "a fit as a response": (lambda s: linear(s.sample, s.a - s.chance, s.terms(), RIDGE), "earlier stage"),
    "a fit as a count": (lambda s: poisson(s.sample, s.chance, s.terms(), RIDGE, "y"), "earlier stage"),
    "a fit's quantile": (lambda s: quantile_regression(s.sample, s.chance, s.terms(), 0.5, RIDGE), "earlier stage"),
    "a fit as a score": (lambda s: concordance(s.sample, s.chance, s.a), "earlier stage"),
    "a fit as a group": (lambda s: s.sample.among(s.chance > 0.5, "likely"), "earlier stage"),
    "a number as a group": (lambda s: s.sample.among(2 * s.a, "treated"), "0 or 1"),
    "a number as a label": (lambda s: logistic(s.sample, s.y, s.terms(), RIDGE, "y"), "0 or 1"),
    "rows with draws": (lambda s: s.y - average(s.sample, s.y), "one kind"),
    "the average of an average": (lambda s: average(s.sample, average(s.sample, s.y)), "for each row"),
    "rows as a parameter": (lambda s: s.y, "for each draw"),
    "an array": (lambda s: s.y * DATA["x"], "values and numbers"),
    "equality": (lambda s: where(s.a == 1, s.y, 0), "values and numbers"),
    "truth": (lambda s: max(s.y, s.x), "neither true nor false"),
    "weight and divisor": (lambda s: average(s.sample, s.y, weight=s.x, per=s.a), "not both"),
    "a probit's fit": (lambda s: standardised(s.glm(families.Probit, "d"), "x", 1), "Probit"),
    "a median's fit": (lambda s: quantile_regression(s.sample, s.y, s.terms(), 0.5, RIDGE).fitted, "CheckLoss"),
    "an unbounded score": (lambda s: matched(s.sample, s.y, s.a, 5 * s.chance, 0.1), "propensity"),
}


@pytest.mark.parametrize("case", UNSUPPORTED)
def test_a_composition_that_is_not_supported_raises(case):
    steps, message = UNSUPPORTED[case]
    with pytest.raises(tajax.TajaxError, match=message):
        value_of(steps)


def test_a_stage_that_is_given_inputs_of_another_shape_raises():
    def steps(s):
        stage = Means(np.zeros(2), np.ones(2), s.sample.columns(["y"]))
        return s.sample.estimate(s.sample.add(stage, Traits(2)), 1)

    with pytest.raises(AssertionError, match="Chex"):
        value_of(steps)


def standardised_share():
    fit = examples.glm(DATA["d"], np.c_[DATA["a"], DATA["x"]], EVEN, sm.families.Binomial())
    return fit.predict(np.c_[EVEN, EVEN, DATA["x"]]).mean()


def gamma_fit():
    return examples.glm(DATA["cost"], DATA["x"], EVEN, sm.families.Gamma(sm.families.links.Log())).predict()


SUPPORTED = {
    "a condition on a fit": (
        lambda s: average(s.sample, where(s.chance > 0.5, s.y, 1 - s.x)),
        lambda: np.where(CHANCE > 0.5, DATA["y"], 1 - DATA["x"]).mean(),
    ),
    "a negated score": (
        lambda s: concordance(s.sample, -s.x, s.a),
        lambda: 1 - examples.area_under_curve(DATA | {"count": DATA["x"]}, EVEN)[0],
    ),
    "a fit with an offset": (
        lambda s: average(s.sample, linear(s.sample, s.y, s.terms("y ~ x + offset(dose)"), RIDGE).fitted),
        DATA["y"].mean,
    ),
    "a standardised proportion": (
        lambda s: standardised(s.glm(families.Proportion, "d", "d ~ a + x"), "a", 1),
        standardised_share,
    ),
    "a gamma fit": (
        lambda s: average(s.sample, s.glm(families.Gamma, "cost").fitted ** 2),
        lambda: np.mean(gamma_fit() ** 2),
    ),
}


@pytest.mark.parametrize("case", SUPPORTED)
def test_a_new_composition_has_the_right_value(case):
    steps, expected = SUPPORTED[case]
    assert value_of(steps) == pytest.approx(expected(), rel=1e-6)


OPERATORS = (operator.add, operator.sub, operator.mul, operator.gt, lambda a, b: a / (1 + abs(b)) ** 2)
TREES = st.recursive(
    st.sampled_from(["y", "chance", 1.5]),
    lambda inner: st.tuples(st.sampled_from([*OPERATORS, "where", "expit"]), inner, inner, inner),
    max_leaves=9,
)


def evaluated(tree, leaves, choose, squash):
    if not isinstance(tree, tuple):
        return leaves.get(tree, tree)
    a, b, c = (evaluated(part, leaves, choose, squash) for part in tree[1:])
    if tree[0] == "where":
        return choose(a > leaves["chance"] / 2, b, c)
    return squash(a - leaves["chance"]) if tree[0] == "expit" else 1.0 * tree[0](a, b)


@pytest.mark.slow
@settings(max_examples=20)
@given(TREES)
def test_the_average_of_any_arithmetic_on_a_fit_is_numpys(tree):
    def steps(s):
        chance = s.chance
        return average(
            s.sample, chance + evaluated(tree, {"y": s.y, "chance": chance}, where, lambda v: apply("expit", v))
        )

    expected = np.mean(CHANCE + evaluated(tree, {"y": DATA["y"], "chance": CHANCE}, np.where, expit))
    assert value_of(steps) == pytest.approx(expected, rel=1e-5, abs=1e-6)


@pytest.mark.parametrize(
    "functional",
    [
        fn.GeneralizedLinear("cost ~ x + offset(days)", "gaussian", "log"),
        fn.GeneralizedLinear("cost ~ 0 + x + offset(days)", "gamma"),
        fn.PoissonRegression("count ~ x + offset(days)"),
        fn.CoxRegression("~ x + offset(days)", "t", "d"),
    ],
)
def test_an_offset_without_its_logarithm_is_named(functional):
    with pytest.raises(tajax.TajaxError, match=r"offset\(log\(time\)\)"):
        tajax.plug_in(DATA | {"days": np.linspace(1, 365, 120)}, functional)


@pytest.mark.parametrize(
    ("loss", "step"),
    [
        (lambda x: x @ x, lambda x: x * np.nan),
        (lambda x: np.nan, lambda x: -x),
        (lambda x: -x.sum(), np.ones_like),
        (lambda x: x @ x, lambda x: np.linalg.solve(np.zeros((2, 2)), x)),
    ],
    ids=["a NaN step", "a NaN loss", "no minimum", "singular"],
)
def test_newton_on_the_host_ends_and_says_that_it_failed(loss, step):
    assert minimum(loss, step, np.ones(2), 50, 1e-8) is None
