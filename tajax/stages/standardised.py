"""A regression's mean prediction with the treatment set, or the mean slope of that prediction in the treatment."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from tajax.data.inputs import Input, Whitening
from tajax.engine.arrays import UNBOUNDED, Array, Scalar
from tajax.engine.atoms import Atoms, Measure, stored
from tajax.engine.elementary import expit
from tajax.engine.fusion import joined, materialise
from tajax.engine.linalg import combine, is_wide
from tajax.engine.runtime import pytree, static
from tajax.expressions.derivatives import derivative
from tajax.expressions.expression import Expression
from tajax.recipes.sample import Traits
from tajax.recipes.stage import AtomValues, Features, FirstPass, Reads, Solution, Stage
from tajax.recipes.values import DrawValue
from tajax.stages.glm import GeneralizedLinear
from tajax.stages.linear import Fit, Linear


class _Terms(NamedTuple):
    x: Array
    fixed: Array  # what the model's unknowns leave out of x·β
    slopes: Array | None
    fixed_slope: Array | None


@pytree
class Standardised(Stage[_Terms]):
    supports_float32_prior_draws = True
    fitted: Array  # the model's unknowns are changes from this
    origin: Scalar  # the estimate is origin + unit·unknown
    unit: Scalar
    model: int = static()
    terms: int = static()
    slopes: int | None = static()
    offset: Expression | None = static()
    model_link: str = static()  # "identity", "logit" or "log"

    @property
    def reads(self) -> Reads:
        """A linear model's mean prediction is its prediction at the terms' means."""
        return Reads.SUMS if self.model_link == "identity" and not is_wide(self.fitted.shape[-1]) else Reads.TILES

    def features(self, atoms: AtomValues) -> Features[_Terms]:
        def split(index: int, offset: Array | float) -> tuple[Array, Array]:
            x = atoms.input(index, len(self.fitted))
            return stored(x.astype(atoms.dtype)), materialise((combine(x, self.fitted) + offset).astype(atoms.dtype))

        x, fixed = split(self.terms, 0.0 if self.offset is None else atoms[self.offset])
        slopes, fixed_slope = (None, None) if self.slopes is None else split(self.slopes, 0.0)
        parts = [fixed[None], x] if slopes is None or fixed_slope is None else [fixed_slope[None], slopes]
        return Features(_Terms(x, fixed, slopes, fixed_slope), joined(parts) if self.reads is Reads.SUMS else None)

    def _of_atoms(self, atoms: Atoms, kept: _Terms, beta: Array) -> Array:
        linear = kept.fixed + atoms.linear(kept.x, beta)
        mean = linear
        if self.model_link != "identity":
            mean = expit(linear) if self.model_link == "logit" else jnp.exp(linear)
        if kept.slopes is None or kept.fixed_slope is None:
            return mean
        rate: Array | float = 1  # of the mean in the linear predictor
        if self.model_link != "identity":
            rate = mean * expit(-linear) if self.model_link == "logit" else mean
        return rate * (kept.fixed_slope + atoms.linear(kept.slopes, beta))

    def solve(self, measure: Measure[_Terms], first: FirstPass, safeguarded: bool) -> Solution:
        if self.reads is Reads.SUMS:
            return Solution((first.means[0] + combine(first.means[1:], first.earlier[self.model]))[None])

        def summand(atoms: Atoms[_Terms]) -> Array:
            values = self._of_atoms(atoms, atoms.features, first.earlier[self.model])
            return atoms.total(jnp.where(atoms.weights > 0, atoms.weights * values, 0))

        return Solution((measure.integrate(summand) / first.total)[None])

    def estimates(self, unknowns: Array) -> Array:
        return self.origin + self.unit * unknowns


def standardised(fit: Fit, treatment: str, level: float | None) -> DrawValue:
    """E[m(x with the treatment at this level)]; or with no level, E[∂m/∂treatment]."""
    sample = fit.sample
    terms = fit.terms
    model = fit.sample.draft.stages[fit.stage]
    link = fit.link
    inputs = sample.draft.inputs
    expressions = terms.model.expressions
    slopes = None
    index = terms.index
    if level is None:
        rises = tuple(derivative(term, treatment) for term in expressions)
        slopes = len(inputs)
        inputs.append(Input(rises, terms.size, Whitening(0 * terms.whitening.centre, terms.whitening.matrix)))
    else:
        index = len(inputs)
        inputs.append(
            Input(
                tuple(x.substituted({treatment: Expression.number(level)}.get) for x in expressions),
                terms.size,
                terms.whitening,
            )
        )
    if isinstance(model, Linear):
        fitted = model.fitted
        origin = model.centre * (level is not None)
        unit = np.asarray(1.0)
    else:
        assert isinstance(model, GeneralizedLinear)
        fitted = 0 * model.fitted
        origin = np.float64(0)
        unit = np.asarray(model.unit)
    stage = Standardised(fitted, origin, np.asarray(unit), fit.stage, index, slopes, terms.offset_expression, link)
    bounds = UNBOUNDED if level is None or link == "identity" else (0.0, 1.0 if link == "logit" else np.inf)
    return sample.estimate(sample.add(stage, Traits(1)), 0, bounds)
