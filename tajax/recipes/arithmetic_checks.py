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


def _denominators(estimator: Estimator) -> Iterator[tuple[str, Expression]]:
    """Those that are functions of the parameters, which they name by index; each with the name of its ratio."""
    expressions = [value.expression for value in estimator.parameters.values()]
    known = {name: Expression.name(str(index)) for index, each in enumerate(expressions) if (name := each.plain_name)}
    for name, expression in zip(estimator.names, expressions, strict=True):
        for divisor in _divisors(expression):
            if divisor.names() and known.keys() >= set(divisor.names()):
                yield name, divisor.substituted(known.get)


def _ratios(estimator: Estimator) -> list[tuple[int, int]]:
    """The indices of the parameters above and below."""
    expressions = [value.expression for value in estimator.parameters.values()]
    places = {each: expressions.index(each) for each in expressions} if estimator.draft.ratios else {}
    return [(places[above], places[below]) for above, below in estimator.draft.ratios if {above, below} <= set(places)]


def watched(estimator: Estimator) -> tuple[Expression, ...]:
    """The functions of the parameters whose extremes over the draws `may_go_wrong` takes."""
    indices = [*estimator.vouched_ranges, *(index for pair in _ratios(estimator) for index in pair)]
    plain = (Expression.name(str(index)) for index in indices)
    return tuple(dict.fromkeys([*plain, *(divisor for _, divisor in _denominators(estimator))]))


def may_go_wrong(estimator: Estimator, lowest: np.ndarray, highest: np.ndarray) -> np.ndarray:
    """False for each data set that `check_arithmetic` is sure to pass. The extremes are (data sets, `watched`)."""
    ends = dict(zip(watched(estimator), zip(lowest.T, highest.T, strict=True), strict=True))
    flags = np.zeros(len(lowest), bool)
    for index, (low, high) in estimator.vouched_ranges.items():
        least, most = ends[Expression.name(str(index))]
        flags |= (least < low) | (most > high)
    for pair in _ratios(estimator):
        above, (least, most) = (ends[Expression.name(str(index))] for index in pair)
        flags |= np.maximum(least, -most) <= _ROUNDING * np.abs(above).max(axis=0)
    for _, divisor in _denominators(estimator):
        least, most = ends[divisor]
        flags |= ~((least > 0) | (most <= 0))
    return flags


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
    for above, below in _ratios(estimator):
        sizes = np.median(np.abs(theta[[above, below], :1000]), axis=1)
        if sizes[1] < _ROUNDING * sizes[0]:
            raise TajaxError(
                f"{estimator.names[below]!r} is 0, as for a group with no events, so a ratio to it "
                "has no value. Use the difference, or tajax.fit with a prior on the ratio."
            )
    check_ranges(estimator, theta)
    named = {str(index): row for index, row in enumerate(theta)}
    with np.errstate(all="ignore"):
        unsteady = [
            name
            for name, divisor in _denominators(estimator)
            if _NOTICEABLE < np.mean(divisor.evaluate(named, np) > 0) < 1 - _NOTICEABLE
        ]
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
