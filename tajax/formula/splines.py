"""Terms that learn from the data: `center`, `scale`, `poly`, `bs` and `cr`.

Formulaic defines each. What it learns is written into plain arithmetic, which then holds for the base's atoms too.
"""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, polynomial

from tajax.errors import TajaxError, one_line
from tajax.expressions.expression import Expression

# The arguments of each, in order, after the variable.
ARGUMENTS = {
    "center": (),
    "scale": (),
    "poly": ("degree", "raw"),
    "bs": ("df", "knots", "degree", "include_intercept", "lower_bound", "upper_bound"),
    "cr": ("df", "knots", "lower_bound", "upper_bound", "constraints"),
}
_MOST_COLUMNS = 30
_X = Expression.name("x")
_State = dict[str, Sequence[float]]  # what Formulaic has learned
Argument = float | str | tuple[float, ...]


@dataclasses.dataclass(frozen=True)
class Basis:
    kind: str
    arguments: tuple[tuple[str, Argument], ...]


def _apply(operation: str, *operands: Expression | float) -> Expression:
    return Expression(operation, tuple(x if isinstance(x, Expression) else Expression.number(x) for x in operands))


def learned(basis: Basis, label: str, x: Expression, values: np.ndarray) -> list[tuple[str, Expression]]:
    """The named columns, given the variable's `values` in the data."""
    from formulaic.transforms import TRANSFORMS

    if np.ptp(values) == 0:
        raise TajaxError(f"The variable in {label} is the same in every row. Remove the term.")
    if basis.kind in ("center", "scale"):
        centred = _apply("subtract", x, values.mean())
        return [(label, centred if basis.kind == "center" else _apply("divide", centred, values.std(ddof=1)))]
    arguments = {key: list(x) if isinstance(x, tuple) else x for key, x in basis.arguments}
    state: _State = {}
    if any(isinstance(size := arguments.get(key), int | float) and size > _MOST_COLUMNS for key in ("df", "degree")):
        raise TajaxError(f"{label} may have at most {_MOST_COLUMNS} columns. Lower its df or its degree.")
    if not isinstance(degree := arguments.get("degree", 1 if basis.kind == "poly" else 3), int) or degree < 1:
        raise TajaxError(f"Cannot make {label}: its degree must be a whole number from 1. For steps, use C(...).")

    def columns_at(points: np.ndarray) -> dict[object, np.ndarray]:
        found = TRANSFORMS[basis.kind](points, **arguments, _state=state)
        if basis.kind != "poly":
            return dict(found)
        return dict(enumerate(np.asarray(found).T, 0 if arguments.get("raw") else 1))

    with np.errstate(all="ignore"):
        try:
            expected = columns_at(values)
        except (ValueError, TypeError, ArithmeticError, LookupError, RuntimeError) as error:
            raise TajaxError(f"Cannot make {label}: {one_line(error)}. Mend its arguments.") from None
        if basis.kind == "bs":
            _check_knots(label, np.array(state["knots"][degree:-degree]), degree, values)
        if (distinct := len(np.unique(values))) < len(expected) + (basis.kind == "poly" and bool(state)):
            raise TajaxError(
                f"The data cannot carry {label}: its variable has only {distinct} values. Lower its df or its degree."
            )
        if basis.kind != "poly":
            columns = _splines(columns_at, np.unique(state["knots"]), degree, has_linear_tails=basis.kind == "cr")
        elif arguments.get("raw"):
            columns = [_apply("power", _X, power + 1) for power in range(degree)]
        else:
            columns = _orthogonal_polynomials(state, degree)
        for column, exact in zip(columns, expected.values(), strict=True):
            if not np.abs(column.evaluate({"x": values}, np) - exact).max() <= 1e-6 * np.abs(exact).max():
                raise TajaxError(
                    f"The data cannot carry {label}: rounding errors swamp its columns. Lower its degree, or transform "
                    "a skewed variable, as with log."
                )
    named = zip(expected, columns, strict=True)
    return [(f"{label}[{key}]", column.substituted({"x": x}.get)) for key, column in named]


def _check_knots(label: str, knots: np.ndarray, degree: int, values: np.ndarray) -> None:
    """The `knots` include each bound once. An inner one may repeat for as long as the spline stays continuous."""
    if np.any(np.diff(knots) < 0):
        raise TajaxError(
            f"The knots of {label} must be in rising order, and between {knots[0]:g} and {knots[-1]:g}. Mend them."
        )
    distinct, repeats = np.unique(knots, return_counts=True)
    if np.any(tied := repeats > np.where(np.isin(distinct, knots[[0, -1]]), 1, degree)):
        knot = distinct[tied][0]
        inner = np.unique(values[(knots[0] < values) & (values < knots[-1])])
        example = np.quantile(inner, np.linspace(0, 1, len(knots))[1:-1]) if len(inner) > len(knots) else ()
        spread = f", such as knots=[{', '.join(f'{each:.6g}' for each in example)}]" if len(example) else ""
        raise TajaxError(
            f"The knots of {label} coincide at {knot:g}, which is the value of {np.sum(values == knot):,} of "
            f"{len(values):,} rows. Lower its df, or give distinct knots inside the variable's range{spread}."
        )


def _splines(
    columns_at: Callable[[np.ndarray], dict[object, np.ndarray]], knots: np.ndarray, degree: int, has_linear_tails: bool
) -> list[Expression]:
    """A polynomial for each interval, in a variable that spans just it: well conditioned however uneven the knots."""
    pieces = []
    for low, high in itertools.pairwise(knots):
        middle, half = (low + high) / 2, (high - low) / 2
        points = middle + half * chebyshev.chebpts1(degree + 1)
        heights = np.array(list(columns_at(points).values())).T
        coefficients = np.linalg.lstsq(polynomial.polyvander((points - middle) / half, degree), heights)[0]
        pieces.append(_Piece(middle, half, coefficients))
    ends = knots[1:-1]
    if has_linear_tails:
        pieces = [pieces[0].tangent(-1), *pieces, pieces[-1].tangent(1)]
        ends = knots
    columns = []
    for index in range(pieces[0].coefficients.shape[1]):
        formulas = [piece.column(index) for piece in pieces]
        column = formulas[-1]
        for end, (formula, following) in reversed(list(zip(ends, itertools.pairwise(formulas), strict=True))):
            if formula != following:  # a B-spline is 0 in most intervals
                column = _apply("where", _apply("less_equal", _X, end), formula, column)
        columns.append(column)
    return columns


class _Piece(NamedTuple):
    """Polynomials in (x − origin) / unit."""

    origin: float
    unit: float
    coefficients: np.ndarray  # (powers, columns)

    def tangent(self, at: float) -> "_Piece":
        line = [polynomial.polyval(at, polynomial.polyder(self.coefficients, order)) for order in (0, 1)]
        return _Piece(self.origin + at * self.unit, self.unit, np.array(line))

    def column(self, index: int) -> Expression:
        *lower, highest = polynomial.polytrim(self.coefficients[:, index])
        u = _apply("divide", _apply("subtract", _X, self.origin), self.unit)
        total = Expression.number(highest)
        for coefficient in reversed(lower):
            total = _apply("add", _apply("multiply", total, u), coefficient)
        return total


def _orthogonal_polynomials(state: _State, degree: int) -> list[Expression]:
    """Each as a product over its roots, which are the eigenvalues of the Jacobi matrix of Formulaic's recurrence."""
    centres = np.array([state["alpha"][power] for power in range(degree)])
    norms = np.sqrt([state["norms2"][power] for power in range(degree + 1)])
    steps = np.nan_to_num(norms[1:] / norms[:-1], posinf=0)
    jacobi = np.diag(centres - centres[0]) + np.diag(steps[:-1], -1)
    centred = _apply("subtract", _X, centres[0])
    columns = []
    for power in range(1, degree + 1):
        column = Expression.number(1 / norms[0])
        for root, step in zip(np.linalg.eigvalsh(np.nan_to_num(jacobi[:power, :power])), steps, strict=False):
            column = _apply("multiply", column, _apply("divide", _apply("subtract", centred, root), step))
        columns.append(column)
    return columns
