"""Keep `ratio = mean[1] / mean[0]` true in every draw, once each parameter has had its own pseudo-values."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from tajax.expressions.expression import Expression
from tajax.proposals.pseudo_values.base import NormalPseudoValues
from tajax.recipes.estimator import Estimator

_MOST_STEPS = 12
_TOLERANCE = 1e-6  # this and the next three are in the base's sds
_NUDGE = 1e-5
_LONGEST_STEP = 1.0
_FARTHEST = 2.0  # over √n: a few posterior sds


def _size(expression: Expression) -> int:
    return 1 + sum(map(_size, expression.operands))


def _in_terms_of(expression: Expression, free: dict[Expression, int]) -> Expression | None:
    """With each free parameter named by its index; None if it needs an estimate that is no parameter."""
    if expression in free:
        return Expression.name(str(free[expression]))
    operands = [found for part in expression.operands if (found := _in_terms_of(part, free)) is not None]
    if expression.plain_name is not None or len(operands) < len(expression.operands):
        return None
    return dataclasses.replace(expression, operands=tuple(operands))


@dataclasses.dataclass(frozen=True)
class Identities:
    formulas: dict[int, Expression]  # of each derived parameter, by its index
    bounds: np.ndarray  # (parameters, 2)

    @classmethod
    def of(cls, estimator: Estimator, bounds: np.ndarray) -> "Identities":
        expressions = [value.expression for value in estimator.parameters.values()]
        free, formulas = dict[Expression, int](), {}
        for index in sorted(range(len(expressions)), key=lambda index: _size(expressions[index])):
            if (formula := _in_terms_of(expressions[index], free)) is None:
                free[expressions[index]] = index
            else:
                formulas[index] = formula
        return cls(formulas, bounds)

    def _computed(self, derived: Sequence[int], values: dict[str, np.ndarray]) -> np.ndarray:
        return np.array([self.formulas[index].evaluate(values, np) for index in derived])

    def restored(
        self, theta: np.ndarray, law: NormalPseudoValues, kept: Sequence[int], units: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The draws with every identity true, and which of them that could be done for.

        The `kept` parameters stay as they are, since q is known for them as they were drawn. Any other derived one is
        computed anew.
        """
        theta, is_solved, derived = theta.copy(), np.ones(theta.shape[1], bool), list(self.formulas)
        with np.errstate(all="ignore"):
            if targets := [index for index in kept if index in self.formulas and law.root[index].any()]:
                is_solved = self._move_parts(theta, law, targets, kept, _FARTHEST / np.sqrt(units))
            theta[derived] = values = self._computed(derived, {str(j): row for j, row in enumerate(theta)})
        low, high = self.bounds[derived].T[:, :, None]
        return theta, is_solved & np.all(np.isfinite(values) & (values >= low) & (values <= high), axis=0)

    def _move_parts(
        self, theta: np.ndarray, law: NormalPseudoValues, targets: list[int], kept: Sequence[int], farthest: float
    ) -> np.ndarray:
        """Move the parameters that the `targets` are made of, in place and as little as can be, by Gauss-Newton steps.

        All pseudo-values of a draw come from the same normals, so the gap to close is small as a rule. Near a pole of a
        ratio it is not, and a draw whose parts would have to move beyond the `farthest` counts as unsolved.
        """
        parts = sorted({int(name) for index in targets for name in self.formulas[index].names()})
        moving, sds = [j for j in parts if j not in kept], np.linalg.norm(law.root, axis=1)[:, None]
        part_link, target_link = law.link.of(moving), law.link.of(targets)
        wanted, start = target_link.to_line(theta[targets]), part_link.to_line(theta[moving])
        eta = np.array(start)

        def gaps(at: np.ndarray, draws: np.ndarray) -> np.ndarray:
            values = {str(j): theta[j, draws] for j in parts if j in kept}
            values |= dict(zip(map(str, moving), part_link.from_line(at), strict=True))
            return (wanted[:, draws] - target_link.to_line(self._computed(targets, values))) / sds[targets]

        is_solved, draws = np.zeros(theta.shape[1], bool), np.arange(theta.shape[1])
        for _ in range(_MOST_STEPS):
            gap = gaps(at := eta[:, draws], draws)
            largest = np.abs(gap).max(axis=0)
            is_solved[draws[largest < _TOLERANCE]] = True
            if not np.any(goes_on := (largest >= _TOLERANCE) & np.isfinite(largest)):
                break
            draws, gap, at = draws[goes_on], gap[:, goes_on], at[:, goes_on]
            nudges = _NUDGE * sds[moving] * np.eye(len(moving))[:, :, None]
            slopes = np.array([gap - gaps(at + nudge, draws) for nudge in nudges]) / _NUDGE
            eta[:, draws] = at + sds[moving] * np.clip(_least_step(slopes, gap), -_LONGEST_STEP, _LONGEST_STEP)
        theta[moving] = part_link.from_line(eta)
        return is_solved & ~np.any(np.abs(eta - start) > farthest * sds[moving], axis=0)


def _least_step(slopes: np.ndarray, gap: np.ndarray) -> np.ndarray:
    """The shortest step (parts, draws) that closes the gap (targets, draws), for slopes (parts, targets, draws)."""
    if len(gap) == 1:
        return slopes[:, 0] * (gap[0] / np.sum(slopes[:, 0] ** 2, axis=0))
    slopes = np.nan_to_num(slopes, posinf=0, neginf=0)
    gram = np.einsum("pid,pjd->dij", slopes, slopes)
    gram += (1e-12 * np.trace(gram, axis1=1, axis2=2)[:, None, None] + 1e-30) * np.eye(len(gap))
    return np.einsum("pid,di->pd", slopes, np.linalg.solve(gram, gap.T[..., None])[..., 0])
