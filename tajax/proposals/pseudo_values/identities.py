"""Keep `ratio = mean[1] / mean[0]` true in every draw, once each parameter has had its own pseudo-values."""

import dataclasses
from collections.abc import Sequence
from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax import lax

from tajax.engine.arrays import Array, Carry, Scalar
from tajax.engine.fusion import materialise, stacked
from tajax.engine.linalg import apply, invert_with_ridge
from tajax.engine.runtime import pytree, static
from tajax.expressions.expression import Expression
from tajax.proposals.pseudo_values.base import NormalPseudoValues
from tajax.proposals.pseudo_values.link import Link
from tajax.recipes.estimator import Estimator

_MOST_STEPS = 12
_TOLERANCE = 1e-6  # this and the next three are in the base's sds
_NUDGE = 1e-5
_LONGEST_STEP = 1.0
_FARTHEST = 2.0  # over √n: a few posterior sds


@pytree
class Identities:
    bounds: Array  # (parameters, 2)
    formulas: tuple[tuple[int, Expression], ...] = static()  # each derived parameter's index and formula

    @classmethod
    def of(cls, estimator: Estimator, bounds: np.ndarray) -> "Identities":
        return cls(bounds, tuple(estimator.ties.formulas.items()))

    def restored(
        self, theta: np.ndarray, law: NormalPseudoValues, kept: Sequence[int], units: int
    ) -> tuple[np.ndarray, np.ndarray]:
        restored, is_valid = self.restored_with(np, theta, law, kept, units)
        return np.asarray(restored), np.asarray(is_valid)

    def restored_with(
        self, xp: ModuleType, theta: Array, law: NormalPseudoValues, kept: Sequence[int], units: Scalar | int
    ) -> tuple[Array, Array]:
        """The draws with every identity true, and which of them that could be done for.

        The `kept` parameters stay as they are, since q is known for them as they were drawn. Any other derived one is
        computed anew. In a kernel, every parameter must have pseudo-values.
        """
        rows = list(theta)
        formulas = dict(self.formulas)
        is_valid = xp.ones(theta.shape[1], bool)
        with np.errstate(all="ignore"):
            if targets := {j: formulas[j] for j in kept if j in formulas and (xp is not np or law.root[j].any())}:
                gaps = _Gaps.of(theta, law, targets, kept, xp)
                start = law.link.of(gaps.moving).to_line(theta[np.array(gaps.moving)], xp)
                eta, is_solved = gaps.closed_on_host(start) if xp is np else gaps.closed_in_a_kernel(start)
                # All pseudo-values of a draw come from the same normals, so the gap to close is small as a rule. Near
                # a pole of a ratio it is not, and a draw whose parts would have to move far counts as unsolved.
                is_valid = is_solved & ~xp.any(xp.abs(eta - start) > _FARTHEST / xp.sqrt(units) * gaps.part_sds, axis=0)
                for index, row in zip(gaps.moving, law.link.of(gaps.moving).from_line(eta, xp), strict=True):
                    rows[index] = row
            values = {str(index): row for index, row in enumerate(rows)}
            for index, formula in self.formulas:
                row = rows[index] = formula.evaluate(values, xp)
                is_valid &= xp.isfinite(row) & (row >= self.bounds[index, 0]) & (row <= self.bounds[index, 1])
        return np.stack(rows) if xp is np else stacked(rows), is_valid


@dataclasses.dataclass(frozen=True)
class _Gaps:
    """Between some derived parameters and their formulas. Gauss-Newton steps move the parts as little as can be."""

    formulas: list[Expression]
    moving: list[int]
    fixed: dict[str, Array]  # the parts that are kept
    wanted: Array  # the derived parameters, on the scale η
    links: tuple[Link, Link]  # of the moving parts, and of the derived parameters
    part_sds: Array
    sds: Array
    xp: ModuleType

    @classmethod
    def of(
        cls, theta: Array, law: NormalPseudoValues, targets: dict[int, Expression], kept: Sequence[int], xp: ModuleType
    ) -> "_Gaps":
        parts = sorted({int(name) for formula in targets.values() for name in formula.names()})
        moving = [j for j in parts if j not in kept]
        fixed = {str(j): theta[j] for j in parts if j in kept}
        links = (law.link.of(moving), law.link.of(list(targets)))
        places = np.array(list(targets))
        sds = xp.linalg.norm(law.root, axis=1)[:, None]
        wanted = links[1].to_line(theta[places], xp)
        return cls(list(targets.values()), moving, fixed, wanted, links, sds[np.array(moving)], sds[places], xp)

    def at(self, eta: Array) -> Array:
        xp = self.xp
        values = self.fixed | dict(zip(map(str, self.moving), self.links[0].from_line(eta, xp), strict=True))
        computed = xp.stack([formula.evaluate(values, xp) for formula in self.formulas])
        return (self.wanted - self.links[1].to_line(computed, xp)) / self.sds

    def stepped(self, eta: Array, gap: Array) -> Array:
        nudges = _NUDGE * self.part_sds * np.eye(len(self.moving))[:, :, None]
        slopes = [(gap - self.at(eta + nudge)) / _NUDGE for nudge in nudges]
        step = _least_step(np.stack(slopes) if self.xp is np else stacked(slopes), gap, self.xp)
        return eta + self.part_sds * self.xp.clip(step, -_LONGEST_STEP, _LONGEST_STEP)

    def _among(self, draws: np.ndarray) -> "_Gaps":
        fixed = {name: row[draws] for name, row in self.fixed.items()}
        return dataclasses.replace(self, fixed=fixed, wanted=self.wanted[:, draws])

    def closed_on_host(self, start: Array) -> tuple[Array, Array]:
        """The parts, and for which draws they close the gaps. Only the draws that are still open take a step."""
        eta = np.array(start)
        is_solved = np.zeros(start.shape[1], bool)
        draws = np.arange(start.shape[1])
        for _ in range(_MOST_STEPS):
            at = eta[:, draws]
            gap = self._among(draws).at(at)
            largest = np.abs(gap).max(axis=0)
            is_solved[draws[largest < _TOLERANCE]] = True
            if not np.any(is_open := (largest >= _TOLERANCE) & np.isfinite(largest)):
                break
            draws = draws[is_open]
            eta[:, draws] = self._among(draws).stepped(at[:, is_open], gap[:, is_open])
        return eta, is_solved

    def closed_in_a_kernel(self, start: Array) -> tuple[Array, Array]:
        def is_open(gap: Array) -> Array:
            largest = jnp.abs(gap).max(axis=0)
            return (largest >= _TOLERANCE) & jnp.isfinite(largest)

        def step(carry: Carry) -> Carry:
            count, eta, gap = carry
            eta = materialise(jnp.where(materialise(is_open(gap)), self.stepped(eta, gap), eta))
            return count + 1, eta, self.at(eta)

        _, eta, gap = lax.while_loop(
            lambda c: (c[0] < _MOST_STEPS - 1) & is_open(c[2]).any(), step, (0, start, self.at(start))
        )
        return eta, jnp.abs(gap).max(axis=0) < _TOLERANCE


def _least_step(slopes: Array, gap: Array, xp: ModuleType) -> Array:
    """The shortest step (parts, draws) that closes the gap (targets, draws), for slopes (parts, targets, draws)."""
    if len(gap) == 1:
        return slopes[:, 0] * (gap[0] / sum(slope**2 for slope in slopes[:, 0]))
    slopes = xp.nan_to_num(slopes, posinf=0, neginf=0)
    gram = xp.einsum("pid,pjd->ijd", slopes, slopes)
    gram += (1e-12 * xp.trace(gram) + 1e-30) * np.eye(len(gap))[:, :, None]
    multipliers: Array
    if xp is np:
        multipliers = np.linalg.solve(gram.T, gap.T[..., None])[..., 0].T
    else:
        multipliers = apply(invert_with_ridge(gram, np.zeros(len(gap)))[0], gap)
    return xp.einsum("pid,id->pd", slopes, multipliers)
