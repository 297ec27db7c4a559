"""Two-stage least squares, as a correction to the fit on the reference rows."""

import jax.numpy as jnp
import numpy as np

from tajax.data.table import Table, centre_and_spread
from tajax.engine.arrays import Array, Scalar
from tajax.engine.atoms import Measure
from tajax.engine.fusion import joined, materialise
from tajax.engine.linalg import apply, combine, invert_with_ridge, is_wide, symmetric
from tajax.engine.padding import pad
from tajax.engine.runtime import pytree, static
from tajax.errors import TajaxError, quoted, warn
from tajax.expressions.expression import Expression
from tajax.recipes.sample import Sample, Traits
from tajax.recipes.stage import AtomValues, Features, FirstPass, Reads, Solution, Stage
from tajax.recipes.terms import Terms
from tajax.recipes.values import RowValue
from tajax.stages.linear import Fit

_WEAK = 10.0  # Staiger and Stock's rule of thumb for the first stage's F


@pytree
class TwoStage(Stage[None]):
    """The second stage squares the first one's condition number, so all is in float64."""

    fast_dtype = None
    fitted: Array
    centre: Scalar
    first_ridge: Array
    second_ridge: Array
    to_coefficients: Array
    terms: int = static()
    instruments: int = static()
    response: Expression = static()

    @property
    def reads(self) -> Reads:
        return Reads.SUMS

    def features(self, atoms: AtomValues) -> Features[None]:
        x = atoms.input(self.terms, len(self.fitted))
        z = materialise(atoms.input(self.instruments, len(self.first_ridge)))
        explained = joined([x, (atoms[self.response] - self.centre - combine(x, self.fitted))[None]])
        return Features(None, materialise(z[:, None] * explained).reshape(-1, *z.shape[1:]), z)

    def solve(self, measure: Measure[None], first: FirstPass, safeguarded: bool) -> Solution:
        crossed = materialise(first.means.reshape(len(self.first_ridge), -1, measure.draws))
        inverse = invert_with_ridge(symmetric(first.gram), self.first_ridge)[0]
        projected = materialise(combine(inverse[:, :, None], crossed[:, None]))
        sums = materialise(combine(crossed[:, :-1, None], projected[:, None]))
        return Solution(apply(invert_with_ridge(sums[:, :-1], self.second_ridge)[0], sums[:, -1]))

    def estimates(self, unknowns: Array) -> Array:
        return jnp.matmul(self.to_coefficients, self.fitted[:, None] + unknowns).at[0].add(self.centre)


def _first_stage_f(table: Table, term: np.ndarray, z: np.ndarray, exogenous: np.ndarray, rivals: np.ndarray) -> float:
    """Montiel Olea and Pflueger's effective F: what the excluded instruments explain, over what noise would.

    As in Sanderson and Windmeijer's, only what they explain beyond the other endogenous terms, the `rivals`, counts.
    """
    root = np.sqrt(table.shares)
    if len(rivals):
        others = np.vstack([exogenous, rivals])
        projected = (z * root).T @ np.linalg.lstsq((z * root).T, (others * root).T)[0]
        term = term - np.linalg.lstsq(projected, term * root)[0] @ others
    excluded = z * root
    excluded = excluded - np.linalg.lstsq((exogenous * root).T, excluded.T)[0].T @ (exogenous * root)
    _, sizes, directions = np.linalg.svd(excluded, full_matrices=False)
    excluded = directions[sizes > 1e-6] / root
    scores = excluded * (term - np.linalg.lstsq((z * root).T, term * root)[0] @ z)
    if table.layout is None:
        noise = np.sum(scores**2 @ table.shares) / table.observations
    else:
        noise = np.sum(table.layout.deviations(table.unit_totals(scores)) ** 2)
    noise *= 1 - len(rivals) / max(len(excluded), 1)
    return float(np.sum((excluded @ (table.shares * term)) ** 2) / max(noise, 1e-300))


def two_stage(sample: Sample, y: RowValue, terms: Terms, instruments: Terms, ridge: float) -> Fit:
    reference = sample.reference
    names = terms.model.names
    response = sample.source(y)
    y = y if terms.offset is None else y - terms.offset
    endogenous = [name for name in names if name not in instruments.model.names]
    if len(instruments) < len(terms):
        raise TajaxError(
            f"There are fewer instruments ({len(instruments)}) than regressors ({len(terms)}), so {quoted(endogenous)} "
            "cannot be told apart. List the exogenous regressors among the instruments too, and one "
            "more for each other regressor."
        )
    if is_wide(instruments.size):
        raise TajaxError(f"There are {len(instruments)} instruments, and the limit is 40. Use fewer.")
    values = sample.values(y, reference)
    weighted = instruments.on(reference) * reference.shares
    centre = centre_and_spread(values, reference.shares)[0] * terms.model.has_intercept
    crossed = weighted @ terms.on(reference).T
    if (strength := np.linalg.svd(crossed, compute_uv=False)[-1] ** 2) < 1e-14:
        raise TajaxError(f"The instruments are unrelated to {quoted(endogenous)}{sample.words}. Use other instruments.")
    fitted = np.linalg.lstsq(crossed, weighted @ (values - centre))[0]

    def facts() -> dict[str, object]:
        table, is_given = sample.table, ~np.isin(names, endogenous)
        x, z = terms.model.matrix(table.columns), instruments.on(table)
        found = {
            name: _first_stage_f(table, x[j], z, x[is_given], x[~is_given & (np.arange(len(x)) != j)])
            for j, name in enumerate(names)
            if not is_given[j]
        }
        if weak := [f"{value:.2g} for {name!r}{sample.words}" for name, value in found.items() if value < _WEAK]:
            warn(
                f"The instruments are weak: the first stage's F is {', '.join(weak)}, and should be over {_WEAK:g}. "
                "The interval may then cover too seldom. Find a stronger instrument, and use an informative prior."
            )
        return {
            "first_stage_f": {name + sample.words: value for name, value in found.items()},
            "may_have_no_mean": True,
        }

    sample.record(facts)
    ridges = instruments.ridge(ridge), terms.ridge(max(ridge * strength, 1e-14))
    stage = TwoStage(
        pad(fitted, terms.size),
        np.float64(centre),
        *ridges,
        terms.to_coefficients(),
        terms.index,
        instruments.index,
        y.expression,
    )
    traits = Traits(terms.size, atoms_needed=len(instruments), lightest_weight=1e-6, outcomes=(response,), terms=terms)
    return Fit(sample, terms, sample.add(stage, traits))
