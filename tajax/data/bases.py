"""Terms that learn from the data: `center`, `scale`, `poly`, `bs` and `cr`.

Formulaic defines each. What it learns is written into plain arithmetic, which then holds for the base's atoms too.
"""

import dataclasses
import functools

import numpy as np

from tajax.data.expressions import Expression
from tajax.errors import TajaxError, one_line

# The arguments of each, in order, after the variable.
ARGUMENTS = {
    "center": (),
    "scale": (),
    "poly": ("degree", "raw"),
    "bs": ("df", "knots", "degree", "include_intercept", "lower_bound", "upper_bound"),
    "cr": ("df", "knots", "lower_bound", "upper_bound", "constraints"),
}
_MOST_COLUMNS = 30
Argument = float | str | tuple[float, ...]


@dataclasses.dataclass(frozen=True)
class Basis:
    kind: str
    arguments: tuple[tuple[str, Argument], ...]


def _apply(operation: str, *operands: Expression | float) -> Expression:
    return Expression(operation, tuple(x if isinstance(x, Expression) else Expression.number(x) for x in operands))


def _pieces(basis: Basis, z: Expression, knots: np.ndarray, degree: int) -> list[Expression]:
    """Functions of z that span the basis, between the `knots` at its ends and beyond them."""

    def beyond(knot: float) -> Expression:
        return _apply("power", _apply("maximum", _apply("subtract", z, knot), 0), degree)

    def natural(knot: float) -> Expression:
        return _apply("divide", _apply("subtract", beyond(knot), beyond(knots[-1])), knots[-1] - knot)

    if basis.kind == "cr":
        return [_apply("power", z, 0), z, *(_apply("subtract", natural(k), natural(knots[-2])) for k in knots[:-2])]
    return [*(_apply("power", z, power) for power in range(degree + 1)), *map(beyond, knots[1:-1])]


def learned(basis: Basis, label: str, x: Expression, values: np.ndarray) -> list[tuple[str, Expression]]:
    """The named columns, given the variable's `values` in the data."""
    from formulaic.transforms import TRANSFORMS

    if np.ptp(values) == 0:
        raise TajaxError(f"The variable in {label} is the same in every row. Remove the term.")
    if basis.kind in ("center", "scale"):
        centred = _apply("subtract", x, values.mean())
        return [(label, centred if basis.kind == "center" else _apply("divide", centred, values.std(ddof=1)))]
    arguments, state = (
        {key: list(x) if isinstance(x, tuple) else x for key, x in basis.arguments},
        dict[str, list[float]](),
    )
    if any(isinstance(size := arguments.get(key), int | float) and size > _MOST_COLUMNS for key in ("df", "degree")):
        raise TajaxError(f"{label} may have at most {_MOST_COLUMNS} columns. Lower its df or its degree.")

    def columns_at(points: np.ndarray) -> dict[object, np.ndarray]:
        found = TRANSFORMS[basis.kind](points, **arguments, _state=state)
        if basis.kind != "poly":
            return dict(found)
        return dict(enumerate(np.asarray(found).T, 0 if arguments.get("raw") else 1))

    try:
        with np.errstate(all="ignore"):
            expected = columns_at(values)
    except (ValueError, TypeError, ArithmeticError, LookupError, RuntimeError) as error:
        raise TajaxError(f"Cannot make {label}: {one_line(error)}. Mend its arguments.") from None
    knots = np.unique(state.get("knots", [values.min(), values.max()]))
    points = np.linspace(knots[:-1], knots[1:], 4 * _MOST_COLUMNS // len(knots) + 6).ravel()
    middle, half = (knots[0] + knots[-1]) / 2, (knots[-1] - knots[0]) / 2
    z = _apply("divide", _apply("subtract", x, middle), half)
    degree = int(dict(basis.arguments).get("degree", 1 if basis.kind == "poly" else 3))  # type: ignore[arg-type]

    def spanned(points: np.ndarray) -> np.ndarray:
        pieces = _pieces(basis, Expression.name("z"), (knots - middle) / half, degree)
        return np.array([piece.evaluate({"z": (points - middle) / half}, np) for piece in pieces]).T

    with np.errstate(all="ignore"):
        wanted = np.nan_to_num(list(columns_at(points).values())).T
    weights, exact = np.linalg.lstsq(spanned(points), wanted)[0], np.array(list(expected.values())).T
    if not np.all(np.abs(spanned(values) @ weights - exact) <= 1e-6 * np.abs(exact).max(axis=0)):
        raise TajaxError(
            f"The data cannot carry {label}: its knots are tied or too close, or it has too many columns. Lower its df "
            "or its degree, or give other knots."
        )
    pieces, add = _pieces(basis, z, (knots - middle) / half, degree), functools.partial(_apply, "add")
    sums = (functools.reduce(add, map(functools.partial(_apply, "multiply"), column, pieces)) for column in weights.T)
    return [(f"{label}[{key}]", column) for key, column in zip(expected, sums, strict=True)]
