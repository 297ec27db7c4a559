"""A recipe's stages as one stack of estimating equations, for the methods that need that form."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np

from tajax.engine.arrays import Array
from tajax.engine.atoms import Atoms, Inputs
from tajax.engine.fusion import joined
from tajax.engine.runtime import pytree, static
from tajax.recipes.estimator import Estimator
from tajax.recipes.recipe import Prepared, Recipe, Report, within
from tajax.recipes.stage import EstimatingStage
from tajax.recipes.value_parts import Given


@pytree
class Equations:
    """θ and its nuisance parameters as the root of E[g(row, unknowns)]. Unknowns are (p, draws), with no padding."""

    recipe: Recipe
    report: Report
    start: Array  # the full-data solution; what enters the equations linearly may be left at 0
    real: Array  # the places of the unknowns among those of the stages, which are padded
    sizes: tuple[int, ...] = static()
    is_smooth: bool = static()
    has_loss: bool = static()

    @classmethod
    def of(cls, estimator: Estimator) -> "Equations | None":
        traits = estimator.draft.traits
        starts = [each.start for each in traits if each.start is not None]
        if len(starts) < len(traits):
            return None
        sizes = tuple(each.size for each in traits)
        firsts = itertools.accumulate(sizes, initial=0)
        real = np.concatenate([first + np.arange(len(start)) for first, start in zip(firsts, starts, strict=False)])
        has_loss = len(traits) == 1 and traits[0].has_loss
        recipe = estimator.prepared(None, 1)
        return cls(recipe, estimator.report, np.concatenate(starts), real, sizes, estimator.is_smooth, has_loss)

    def _by_stage(self, unknowns: Array) -> tuple[Array, ...]:
        if len(unknowns) < sum(self.sizes):
            unknowns = jnp.zeros((sum(self.sizes), unknowns.shape[1])).at[self.real].set(unknowns)
        return tuple(jnp.split(unknowns, list(itertools.accumulate(self.sizes[:-1]))))

    @property
    def _stages(self) -> list[EstimatingStage]:
        """Which are all of the recipe's, or `of` would have refused it."""
        return [stage for stage in self.recipe.stages if isinstance(stage, EstimatingStage)]

    def _features(self, rows: Inputs) -> Prepared:
        return self.recipe.featuriser(safeguarded=True)(tuple(x[..., None] for x in rows), False)

    def values(self, rows: Inputs, unknowns: Array) -> Array:
        """g as (p, rows, draws)."""
        features, parts = self._features(rows), self._by_stage(unknowns)
        given = Given(Atoms(None, jnp.ones(()), shared=False), parts)
        stages = zip(self._stages, features.kept, parts, features.members, strict=True)
        values = joined(within(member, stage.equations(kept, part, given)) for stage, kept, part, member in stages)
        return values if len(values) == len(unknowns) else values[self.real]

    def loss(self, rows: Inputs, unknowns: Array) -> Array:
        """(rows, draws)."""
        features = self._features(rows)
        return within(features.members[0], self._stages[0].loss(features.kept[0], self._by_stage(unknowns)[0]))

    def theta(self, unknowns: Array) -> Array:
        return self.report.theta(self.recipe.estimates(self._by_stage(unknowns)), jnp)

    def log_jacobian(self, unknowns: Array) -> Array | float:
        """What makes a flat density of the unknowns flat in θ, if θ takes the place of the first estimates it uses."""
        if self.report.formulas is None:
            return 0.0
        estimates = self.recipe.estimates(self._by_stage(unknowns))
        replaced = self.report.entries

        def of_draw(values: Array) -> Array:
            slopes = jax.jacfwd(lambda values: self.report.theta(values, jnp))(values)
            return jnp.linalg.slogdet(slopes[:, replaced[: len(slopes)]])[1]

        return jax.vmap(of_draw, in_axes=1)(estimates)
