"""The terms of a formula, made uncorrelated with unit variance.

Solves in these coordinates are well conditioned whatever the units, and a ridge on them treats every
parametrisation of one model alike.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from tajax.data.formula import Formula, ModelMatrix, Variable
from tajax.data.table import Table, centre_and_spread, is_binary
from tajax.errors import TajaxError, listed
from tajax.functionals.interface import Roles
from tajax.numerics.atoms import Columns
from tajax.numerics.fusion import pin, stacked
from tajax.numerics.linalg import combine
from tajax.numerics.runtime import pytree, static

_COLLINEAR = 1e-7  # the share of a term's spread that the earlier terms leave unexplained


def _triangle(matrix: np.ndarray, shares: np.ndarray, names: tuple[str, ...], among: str) -> np.ndarray:
    """R of a weighted QR decomposition of (terms, rows), whose terms must be independent."""
    if matrix.shape[1] < len(matrix):
        raise TajaxError(
            f"There are {len(matrix)} terms but only {matrix.shape[1]} row(s){among}. Use fewer terms or more data."
        )
    weighted = matrix * np.sqrt(shares / shares.sum())
    triangle = np.asarray(np.linalg.qr(weighted.T, mode="r"))
    sizes = np.linalg.norm(triangle, axis=0)
    for j in np.flatnonzero(np.abs(np.diag(triangle)) <= _COLLINEAR * sizes):
        mix = np.linalg.solve(triangle[:j, :j], triangle[:j, j]) * sizes[:j]
        others = [names[i] for i in np.flatnonzero(np.abs(mix) > 1e-6 * sizes[j])]
        cause = f"is a linear combination of {listed(others)}" if others else "is constant"
        raise TajaxError(f"The terms are collinear{among}: {names[j]} {cause}. Remove it, or merge rare levels.")
    return triangle * np.sign(np.diag(triangle))[:, None]


@pytree
class Terms:
    centre: Any  # (terms,); 0 without an intercept
    whiten: Any  # (terms, terms), lower triangular
    design: ModelMatrix = static()

    @classmethod
    def of(cls, formula: Formula, reference: Table) -> "Terms":
        design = formula.model_matrix(reference)
        design.check_cells(reference)
        matrix = design.matrix(reference.columns)
        centre = np.zeros(len(matrix))
        if design.has_intercept:
            centre[1:] = [centre_and_spread(term, reference.shares)[0] for term in matrix[1:]]
        triangle = _triangle(matrix - centre[:, None], reference.shares, design.names, "")
        return cls(centre, np.linalg.inv(triangle).T, design)

    def __len__(self) -> int:
        return len(self.design.names)

    def __call__(self, columns: Columns) -> Array:
        """(terms, ...) inside a kernel."""
        centred = [values - self.centre[j] for j, values in enumerate(self.design.values(columns, jnp))]
        if len(self) <= 4:
            return stacked(combine(centred[: i + 1], self.whiten[i]) for i in range(len(self)))
        return pin(jnp.tensordot(self.whiten, stacked(centred), axes=1))

    def matrix(self, table: Table) -> np.ndarray:
        """(terms, rows) on the host."""
        return self.whiten @ (self.design.matrix(table.columns) - self.centre[:, None])

    def coefficients(self, whitened: Array, offset: Any = 0.0) -> Array:
        """Coefficients (terms, draws) of the terms as the user wrote them. `offset` joins the intercept."""
        plain = self.whiten.T @ whitened
        return plain.at[0].add(offset - self.centre @ plain)

    def check_rows(self, table: Table, rows: Any = slice(None), among: str = "") -> None:
        """Refuse rows that cannot determine every coefficient."""
        self.check_atoms(table.columns, "The data have")
        self.design.check_cells(table, rows, among)
        matrix = self.design.matrix(table.columns) - self.centre[:, None]
        _triangle(matrix[:, rows], table.shares[rows], self.design.names, among)

    def check_atoms(self, atoms: Columns, subject: str = "The base gives") -> None:
        with np.errstate(all="ignore"):
            for label, expression, levels in self.design.factor_levels:
                values = expression.evaluate(atoms, np)
                if len(strange := values[~np.isin(values, levels)]):
                    raise TajaxError(
                        f"{subject} the value {strange[0]:g} for the factor {label}, whose levels are "
                        f"{listed([f'{level:g}' for level in levels])}. Use a base with just those values."
                    )
            undefined = ~np.isfinite(self.design.matrix(atoms))
        # A grid can round a rare atom onto the edge of a term's domain. Those draws fail and are counted.
        for j in np.flatnonzero(undefined.mean(axis=1) > 1e-3):
            raise TajaxError(
                f"{subject} values for which the term {self.design.names[j]} is NaN or infinite. "
                "Use a base within the term's domain."
            )


def binary_response(variable: Variable, table: Table, role: str) -> np.ndarray:
    """The values of a 0/1 response in which both occur."""
    values = table.evaluate(variable.expression, variable.label)
    if not is_binary(values):
        odd = (values != 0) & (values != 1)
        raise TajaxError(
            f"The {role} {variable.label} must be binary (0 or 1), but is {values[odd][0]:g} in {table.where(odd)}. "
            f"Recode it, or write a comparison such as I({variable.label} == {values.max():g})."
        )
    if np.ptp(values) == 0:
        arms = "one arm" if role == "treatment" else "one value"
        raise TajaxError(
            f"The {role} {variable.label} has only {arms}: it is {values[0]:g} in every row. Both 0 and 1 must occur."
        )
    return values


def check_binary_atoms(values: np.ndarray, role: str) -> None:
    if not np.isin(values, (0, 1)).all():
        raise TajaxError(f"The base gives the {role} values other than 0 and 1. Use a Bernoulli base for it.")


def regression_roles(response: Variable, explained_by: np.ndarray, covariates: tuple[str, ...]) -> Roles:
    """A response that is a column, or its logarithm, is an outcome. Any other stays as it is in the rows."""
    expression = response.expression
    logged = expression.operation in ("log", "log2", "log10")
    name = (expression.operands[0] if logged else expression).plain_name
    outcomes = () if name is None or name in covariates else (name,)
    return Roles(outcomes, explained_by, outcomes if logged else ())
