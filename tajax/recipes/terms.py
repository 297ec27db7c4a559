"""The terms of a formula, made uncorrelated with unit variance.

Solves in these coordinates are well conditioned whatever the units, and a ridge on them treats every
parametrisation of one model alike.
"""

import dataclasses

import numpy as np

from tajax.data.inputs import Input, Whitening
from tajax.data.table import Table, centre_and_spread
from tajax.engine.arrays import Columns
from tajax.engine.padding import pad, padded_terms
from tajax.errors import TajaxError, listed
from tajax.expressions.expression import Expression
from tajax.formula.formula import ModelMatrix
from tajax.recipes.values import RowValue

_COLLINEAR = 1e-7  # the share of a term's spread that the earlier terms leave unexplained


def _triangle(matrix: np.ndarray, shares: np.ndarray, names: tuple[str, ...], among: str) -> np.ndarray:
    """R of a weighted QR decomposition of (terms, rows), whose terms must be independent."""
    if matrix.shape[1] < len(matrix):
        raise TajaxError(
            f"There are {len(matrix)} terms but only {matrix.shape[1]} row(s){among}. Use fewer terms or more data."
        )
    triangle = np.asarray(np.linalg.qr((matrix * np.sqrt(shares)).T, mode="r"))
    sizes = np.linalg.norm(triangle, axis=0)
    for j in np.flatnonzero(np.abs(np.diag(triangle)) <= _COLLINEAR * sizes):
        mix = np.linalg.solve(triangle[:j, :j], triangle[:j, j]) * sizes[:j]
        others = [names[i] for i in np.flatnonzero(np.abs(mix) > 1e-6 * sizes[j])]
        cause = f"is a linear combination of {listed(others)}" if others else "is constant"
        raise TajaxError(f"The terms are collinear{among}: {names[j]} {cause}. Remove it, or merge rare levels.")
    return triangle * np.sign(np.diag(triangle))[:, None]


@dataclasses.dataclass(frozen=True)
class Terms:
    model: ModelMatrix
    whitening: Whitening
    index: int  # among the recipe's inputs
    offset: RowValue | None = None

    @classmethod
    def of(cls, model: ModelMatrix, reference: Table, index: int, among: str) -> "Terms":
        model.check_cells(reference, among=among)
        matrix, size = model.matrix(reference.columns), padded_terms(len(model.names))
        centre = np.zeros(len(matrix))
        if model.has_intercept:
            centre[1:] = [centre_and_spread(term, reference.shares)[0] for term in matrix[1:]]
        triangle = _triangle(matrix - centre[:, None], reference.shares, model.names, among)
        return cls(model, Whitening(pad(centre, size), pad(np.linalg.inv(triangle).T, size, size)), index)

    @property
    def offset_expression(self) -> Expression | None:
        return None if self.offset is None else self.offset.expression

    def __len__(self) -> int:
        return len(self.model.names)

    @property
    def size(self) -> int:
        return len(self.whitening.centre)

    @property
    def input(self) -> Input:
        return Input(self.model.expressions, self.size, self.whitening)

    def on(self, table: Table) -> np.ndarray:
        return self.input.on(table.columns)

    def ridge(self, ridge: float) -> np.ndarray:
        """For each term. That of the padding keeps a Gram matrix well conditioned, and its coefficients at 0."""
        return pad(np.full(len(self), float(ridge)), self.size, fill=1)

    def to_coefficients(self) -> np.ndarray:
        """The matrix from coefficients of the whitened terms to those of the terms as the user wrote them."""
        matrix = np.array(self.whitening.matrix.T)
        matrix[0] -= self.whitening.centre @ matrix
        return matrix

    def no_solution(self, among: str) -> TajaxError:
        mend = "Look for extreme values in the response and the terms, or shrink with ridge=0.01."
        if self.offset is not None:
            mend = "Check the offset: it is added on the scale of the link, so an exposure needs offset(log(time))."
        return TajaxError(f"The regression does not converge on the data themselves{among}. {mend}")

    def check_rows(self, table: Table, among: str) -> None:
        """Refuse rows that cannot determine every coefficient."""
        self.check_atoms(table.columns, "The data have")
        self.model.check_cells(table, slice(None), among)
        matrix = self.model.matrix(table.columns) - np.asarray(self.whitening.centre[: len(self), None])
        _triangle(matrix, table.shares, self.model.names, among)

    def check_atoms(self, atoms: Columns, subject: str = "The base gives") -> None:
        with np.errstate(all="ignore"):
            for label, expression, levels in self.model.factor_levels:
                values = expression.evaluate(atoms, np)
                if len(strange := values[~np.isin(values, levels)]):
                    raise TajaxError(
                        f"{subject} the value {strange[0]:g} for the factor {label}, whose levels are "
                        f"{listed([f'{level:g}' for level in levels])}. Use a base with just those values."
                    )
            undefined = ~np.isfinite(self.model.matrix(atoms))
        # A grid can round a rare atom onto the edge of a term's domain. Those draws fail and are counted.
        for j in np.flatnonzero(undefined.mean(axis=1) > 1e-3):
            raise TajaxError(
                f"{subject} values for which the term {self.model.names[j]} is NaN or infinite. "
                "Use a base within the term's domain."
            )
