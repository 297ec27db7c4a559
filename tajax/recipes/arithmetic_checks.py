"""Ways in which arithmetic on estimates goes wrong."""

from collections.abc import Iterator, Sequence

import numpy as np

from tajax.engine.random import host_generator
from tajax.errors import TajaxError, quoted, warn
from tajax.expressions.expression import Expression
from tajax.recipes.estimator import Estimator

_NOTICEABLE = 1e-3  # a share of the draws
_ROUNDING = 1e-6  # and what a ridge leaves of 0
_POINTS = 64


def _divisors(expression: Expression) -> Iterator[Expression]:
    if expression.operation == "divide":
        yield expression.operands[1]
    for operand in expression.operands:
        yield from _divisors(operand)


def check_ranges(estimator: Estimator, theta: np.ndarray) -> None:
    for index, (low, high) in estimator.vouched_ranges.items():
        draws = theta[index]
        outside = (draws < low - _ROUNDING * abs(low)) | (draws > high + _ROUNDING * (abs(high) or 1))
        if outside.sum() > _NOTICEABLE * len(draws):
            raise TajaxError(
                f"{estimator.names[index]!r} must lie between {low:g} and {high:g}, but has draws such as "
                f"{draws[outside][0]:.4g}. Mend its bounds; an odds ratio is for shares alone."
            )


def check_arithmetic(estimator: Estimator, theta: np.ndarray) -> None:
    """On draws (parameters, ·) that no prior has weighted."""
    expressions = [value.expression for value in estimator.parameters.values()]
    known = {name: row for each, row in zip(expressions, theta, strict=False) if (name := each.plain_name)}
    unsteady, sizes = [], {}
    if estimator.draft.ratios:
        sizes = dict(zip(expressions, np.median(np.abs(theta[: len(expressions), :1000]), axis=1), strict=True))
    for above, below in estimator.draft.ratios:
        if sizes.get(below, np.inf) < _ROUNDING * sizes.get(above, 0):
            raise TajaxError(
                f"{estimator.names[expressions.index(below)]!r} is 0, as for a group with no events, so a ratio to it "
                "has no value. Use the difference, or tajax.fit with a prior on the ratio."
            )
    check_ranges(estimator, theta)
    for name, expression in zip(estimator.names, expressions, strict=True):
        for divisor in (each for each in _divisors(expression) if each.names() and known.keys() >= set(each.names())):
            with np.errstate(all="ignore"):
                if _NOTICEABLE < np.mean(divisor.evaluate(known, np) > 0) < 1 - _NOTICEABLE:
                    unsteady.append(name)
    if unsteady:
        warn(
            f"The denominator of {quoted(dict.fromkeys(unsteady), 4)} can be 0: it has both signs in the draws. Such a "
            "ratio has no mean or sd, and its interval may miss a far branch. Report a difference, or its two parts."
        )


def check_independent(estimator: Estimator, indices: Sequence[int]) -> None:
    """Refuse a prior on parameters of which one is a function of the others."""
    report = estimator.report
    if report.formulas is None or len(indices) < 2:
        return
    count, generator = len(report.entries), host_generator("independence")
    points = np.zeros((int(report.entries.max()) + 1, _POINTS))
    points[report.entries] = generator.uniform(0.1, 0.9, (count, _POINTS)) * generator.choice([1, 1, 30], _POINTS)
    steps = 1e-5 * np.eye(len(points))[report.entries, :, None]
    with np.errstate(all="ignore"):
        slopes = np.array([report.theta(points + step, np) - report.theta(points - step, np) for step in steps])
        slopes = slopes[:, list(indices)].T
        slopes /= np.linalg.norm(slopes, axis=2, keepdims=True)
    slopes = slopes[np.isfinite(slopes).all(axis=(1, 2))]
    if len(slopes) and np.median(np.linalg.matrix_rank(slopes, tol=1e-6)) < len(indices):
        raise TajaxError(
            f"The prior is on {quoted(estimator.names[index] for index in indices)}, which determine one another, so "
            "they have no joint density. Leave one out: its prior then follows from the others'."
        )
