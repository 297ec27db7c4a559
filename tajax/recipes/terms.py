"""The terms of a formula, made uncorrelated with unit variance.

Solves in these coordinates are well conditioned whatever the units, and a ridge on them treats every
parametrisation of one model alike.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from tajax.data.inputs import Input, Whitening
from tajax.data.table import Table, moments
from tajax.engine.arrays import Columns
from tajax.engine.host_arrays import per_row, vecmat
from tajax.engine.padding import pad, padded_terms
from tajax.errors import TajaxError, listed
from tajax.expressions.expression import Expression
from tajax.formula.formula import ModelMatrix
from tajax.recipes.values import RowValue

_COLLINEAR = 1e-7  # the share of a term's spread that the earlier terms leave unexplained


def _triangle(matrix: np.ndarray, table: Table, names: tuple[str, ...], among: str) -> np.ndarray:
    """R of a weighted QR decomposition of (terms, rows), whose terms must be independent."""
    if table.shows(len(table) < len(names)):
        raise TajaxError(
            f"There are {len(names)} terms but only {len(table)} row(s){among}. Use fewer terms or more data."
        )
    triangle = np.asarray(np.linalg.qr((matrix * np.sqrt(table.shares)[..., None, :]).mT, mode="r"))
    sizes = np.linalg.norm(triangle, axis=-2)
    pivots = np.linalg.diagonal(triangle)
    if table.shows(is_dependent := np.abs(pivots) <= _COLLINEAR * sizes):
        j = int(np.argmax(is_dependent))
        mix = np.linalg.solve(triangle[:j, :j], triangle[:j, j]) * sizes[:j]
        others = [names[i] for i in np.flatnonzero(np.abs(mix) > 1e-6 * sizes[j])]
        cause = f"is a linear combination of {listed(others)}" if others else "is constant"
        raise TajaxError(f"The terms are collinear{among}: {names[j]} {cause}. Remove it, or merge rare levels.")
    return triangle * np.sign(pivots)[..., None]


@dataclasses.dataclass(frozen=True)
class Terms:
    model: ModelMatrix
    whitening: Whitening
    index: int  # among the recipe's inputs
    offset: RowValue | None = None

    @classmethod
    def of(cls, model: ModelMatrix, reference: Table, index: int, among: str) -> "Terms":
        model.check_cells(reference, among=among)
        matrix = model.matrix(reference.columns)
        size = padded_terms(len(model.names))
        centre, shares = np.zeros(matrix.shape[:-1]), reference.shares
        for term in range(1, len(model.names)) if model.has_intercept else ():
            centre[..., term] = moments(matrix[..., term, :], shares)[0]
        triangle = _triangle(matrix - centre[..., None], reference, model.names, among)
        return cls(model, Whitening(pad(centre, size), pad(np.linalg.inv(triangle).mT, size, size)), index)

    @property
    def offset_expression(self) -> Expression | None:
        return None if self.offset is None else self.offset.expression

    def __len__(self) -> int:
        return len(self.model.names)

    @property
    def size(self) -> int:
        return self.whitening.centre.shape[-1]

    @property
    def input(self) -> Input:
        return Input(self.model.expressions, self.size, self.whitening)

    def on(self, table: Table) -> np.ndarray:
        return self.input.on(table.columns)

    def ridge(self, ridge: np.ndarray | float) -> np.ndarray:
        """For each term. That of the padding keeps a Gram matrix well conditioned, and its coefficients at 0."""
        return pad(per_row(ridge) * np.ones(len(self)), self.size, fill=1)

    def to_coefficients(self) -> np.ndarray:
        """The matrix from coefficients of the whitened terms to those of the terms as the user wrote them."""
        matrix = np.array(self.whitening.matrix.mT)
        matrix[..., 0, :] -= vecmat(self.whitening.centre, matrix)
        return matrix

    def no_solution(self, among: str) -> TajaxError:
        mend = "Look for extreme values in the response and the terms, or shrink with ridge=0.01."
        if self.offset is not None:
            mend = "Check the offset: it is added on the scale of the link, so an exposure needs offset(log(time))."
        return TajaxError(f"The regression does not converge on the data themselves{among}. {mend}")

    def check_rows(self, table: Table, among: str) -> None:
        """Refuse rows that cannot determine every coefficient."""
        self.check_atoms(table.columns, "The data have", table.shows)
        self.model.check_cells(table, slice(None), among)
        matrix = self.model.matrix(table.columns) - np.asarray(self.whitening.centre[..., : len(self), None])
        _triangle(matrix, table, self.model.names, among)

    def check_atoms(
        self, atoms: Columns, subject: str = "The base gives", shows: Callable[[np.ndarray], object] = np.any
    ) -> None:
        with np.errstate(all="ignore"):
            for label, expression, levels in self.model.factor_levels:
                values = expression.evaluate(atoms, np)
                if shows(is_strange := ~np.isin(values, levels)):
                    raise TajaxError(
                        f"{subject} the value {values[is_strange][0]:g} for the factor {label}, whose levels are "
                        f"{listed([f'{level:g}' for level in levels])}. Use a base with just those values."
                    )
            undefined = ~np.isfinite(self.model.matrix(atoms))
        # A grid can round a rare atom onto the edge of a term's domain. Those draws fail and are counted.
        if shows(is_common := undefined.mean(axis=-1) > 1e-3):
            raise TajaxError(
                f"{subject} values for which the term {self.model.names[np.argmax(is_common)]} is NaN or infinite. "
                "Use a base within the term's domain."
            )
