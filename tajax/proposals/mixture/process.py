"""A Dirichlet process mixture, as a random measure of weighted atoms."""

import dataclasses
from collections.abc import Callable, Sequence
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np

from tajax.augmentation.model import Proposal
from tajax.data.inputs import Input, Program
from tajax.data.table import Table, centre_and_spread, is_binary
from tajax.engine import random
from tajax.engine.arrays import Array, DType, Scalar
from tajax.engine.atoms import Atoms, F, Featurise, Measure, SharedRows
from tajax.engine.fusion import materialise
from tajax.engine.runtime import pytree, static
from tajax.errors import TajaxError, number_between, whole_number
from tajax.measures.random_measure import RandomMeasure
from tajax.proposals.mixture.blocked_gibbs import MixturePrior, Observations, Parameters
from tajax.proposals.mixture.quadrature import Nodes, choose_nodes

_MOST_ROWS = 10**6


@dataclasses.dataclass(frozen=True)
class DirichletProcessMixture(Proposal):
    """A proposal whose F is smooth: a truncated Dirichlet process mixture, scaled to the data.

    If all columns are continuous, the components are Gaussians with full covariance. Otherwise each is a
    Gaussian for the continuous covariates, shares for the discrete ones, and a linear or logistic regression
    for each response.

    Args:
        concentration: Larger values favour more components.
        components: Where the mixture is truncated.
        responses: The columns to regress on all others, in order. By default, those left of the formulas' ~,
            if any column is discrete.
        nodes: The quasi-random atoms that stand in for a component, where no exact rule serves the functional.
        warmup: The sweeps that each chain discards.
    """

    concentration: float = 1.0
    components: int = 20
    responses: Sequence[str] | None = None
    nodes: int = 128
    warmup: int = 1000

    def __post_init__(self) -> None:
        number_between("concentration", self.concentration, 0, 1e3)
        if whole_number("components", self.components, 2) * whole_number("nodes", self.nodes, 4) > 2**22:
            raise TajaxError("components times nodes may be at most 4,194,304. Lower one of them.")
        whole_number("warmup", self.warmup, 0)
        if isinstance(self.responses, str):
            raise TajaxError(f"responses must be a list, such as [{self.responses!r}].")


def _nodes_for(prior: MixturePrior, normals: int, rule: str, count: int) -> Nodes:
    # A logistic curve in a continuous covariate is no polynomial.
    rule = "smooth" if rule == "cubic" and any(prior.is_binary) else rule
    return choose_nodes(normals, prior.levels, sum(prior.is_binary), rule, count)


@pytree
class Mixture(RandomMeasure):
    """As a `RandomMeasure`, its blocks are draws from the prior. It knows a column by its place in the table."""

    prior: MixturePrior
    nodes: Nodes
    centres: dict[int, Scalar]  # of the continuous columns
    scales: dict[int, Scalar]
    values: dict[int, Array]  # of the factors
    continuous: tuple[int, ...] = static()
    factors: tuple[int, ...] = static()
    responses: tuple[int, ...] = static()
    program: Program | None = None  # from the columns to a recipe's inputs

    @classmethod
    def of(
        cls, settings: DirichletProcessMixture, table: Table, discrete: Sequence[str], responses: Sequence[str]
    ) -> "Mixture":
        """Scale a mixture to the data."""
        if table.observations > _MOST_ROWS:
            raise TajaxError(
                f"A mixture labels every observation, and takes at most {_MOST_ROWS:,}. Use a DirichletProcess."
            )
        for name in set(discrete) & set(responses):
            if not is_binary(table.columns[name]):
                raise TajaxError(
                    f"A mixture's response must be continuous or 0/1, and {name!r} is a factor. Leave it out of "
                    "responses."
                )
        centres, scales, standard = {}, {}, {}
        for name, column in table.columns.items():
            if name not in discrete:
                centres[name], scales[name] = map(np.float64, centre_and_spread(column, table.shares))
                if not scales[name]:
                    raise TajaxError(
                        f"Column {name!r} has the same value in every row, which gives a mixture no scale. Use a "
                        "DirichletProcess with a base."
                    )
            standard[name] = (column - centres.get(name, 0)) / scales.get(name, 1)
        continuous = tuple(name for name in centres if name not in responses)
        factors = tuple(name for name in discrete if name not in responses)
        values = {
            name: np.array([0.0, 1]) if is_binary(table.columns[name]) else np.unique(table.columns[name])
            for name in factors
        }
        z = np.array([standard[name] for name in continuous]).reshape(len(continuous), len(table))
        known = [
            np.ones(len(table)),
            *z,
            *(table.columns[name] == value for name in factors for value in values[name][1:]),
        ]
        variances, pooled = [], []
        for name in responses:
            present = ~np.isnan(standard[name])
            root = np.sqrt(table.shares[present])
            x = np.array(known)[:, present]
            y = standard[name][present]
            pooled.append(np.linalg.lstsq((x * root).T, y * root)[0])
            residuals = y - pooled[-1] @ x
            variances.append(max(np.average(residuals**2, weights=root**2), 1e-8))
            known.append(np.nan_to_num(standard[name]))
        prior = MixturePrior(
            np.float64(settings.concentration),
            (z * table.shares) @ z.T + 1e-8 * np.eye(len(z)),
            np.array(variances),
            tuple(pooled),
            settings.components,
            tuple(len(values[name]) for name in factors),
            tuple(name in discrete for name in responses),
        )
        index = list(table.columns).index
        arrays = ({index(name): value for name, value in each.items()} for each in (centres, scales, values))
        kinds = (tuple(map(index, names)) for names in (continuous, factors, responses))
        return cls(prior, _nodes_for(prior, len(centres), "cubic", settings.nodes), *arrays, *kinds)  # type: ignore[arg-type]

    def with_rule(self, rule: str, count: int) -> "Mixture":
        """`rule` says what the nodes must integrate; see `choose_nodes`."""
        return dataclasses.replace(self, nodes=_nodes_for(self.prior, len(self.centres), rule, count))

    def with_inputs(self, inputs: Sequence[Input], columns: Sequence[str]) -> "Mixture":
        return dataclasses.replace(self, program=Program.of(inputs, columns, len(columns)))

    @property
    def own_atoms(self) -> int:
        return self.prior.components * len(self.nodes.weights)

    def observations(self, columns: Array, present: Array, xp: ModuleType = np) -> Observations:
        """From (columns, rows), of which those that are not `present` are padding."""

        def table(indices: Sequence[int], convert: Callable[[int], Array], dtype: type) -> Array:
            return xp.asarray([convert(j) for j in indices], dtype).reshape(len(indices), len(present))

        def standardised(j: int) -> Array:
            return (columns[j] - self.centres.get(j, 0)) / self.scales.get(j, 1)

        codes = table(self.factors, lambda j: xp.searchsorted(self.values[j], columns[j]), int)
        continuous, responses = (table(indices, standardised, float) for indices in (self.continuous, self.responses))
        return Observations(continuous, codes, responses, present)

    def atoms(self, parameters: Parameters, nodes: Nodes) -> tuple[Array, Array]:
        """One draw's columns (columns, components, nodes) and weights (components, nodes)."""
        weights = parameters.weights[:, None] * nodes.weights
        normals = iter(nodes.normals)
        discrete = iter(zip(nodes.discrete, nodes.listed, strict=True))
        noise = [next(normals) for _ in self.continuous]
        continuous = [
            parameters.means[:, i, None] + sum(parameters.roots[:, i, j, None] * noise[j] for j in range(i + 1))
            for i in range(len(noise))
        ]
        codes: list[Array] = []
        responses: list[Array] = []
        for shares in parameters.shares:
            value, listed = next(discrete)
            codes.append(
                value.astype(int) if listed else jnp.sum(jnp.cumsum(shares, axis=1)[:, :-1, None] < value, axis=1)
            )
            weights *= shares[:, codes[-1]] if listed else 1
        for coefficients, sd, binary in zip(
            parameters.coefficients, parameters.noise, self.prior.is_binary, strict=True
        ):
            fitted = jnp.sum(
                coefficients.T[..., None] * self.prior.terms(continuous, codes, responses, weights), axis=0
            )
            if not binary:
                responses.append(fitted + sd[:, None] * next(normals))
                continue
            value, listed = next(discrete)
            responses.append(value if listed else (value < jax.nn.sigmoid(fitted)).astype(float))
            weights *= jax.nn.sigmoid((2 * value - 1) * fitted) if listed else 1
        standard = zip(self.continuous + self.responses, continuous + responses, strict=True)
        columns = {j: self.centres.get(j, 0) + self.scales.get(j, 1) * value for j, value in standard}
        columns |= {j: jnp.asarray(self.values[j])[code] for j, code in zip(self.factors, codes, strict=True)}
        return jnp.stack(materialise([jnp.broadcast_to(columns[j], weights.shape) for j in sorted(columns)])), weights

    def measure(self, parameters: Parameters, states: Array, featurise: Featurise[F]) -> Measure[F]:
        """For parameters with the draws on their first axis."""
        assert self.program is not None
        atoms = materialise(jax.vmap(lambda one: self.atoms(one, self.nodes))(materialise(parameters)))
        columns, weights = materialise([jnp.moveaxis(x.reshape(*x.shape[:-2], -1), 0, -1) for x in atoms])
        return Measure(states, Atoms(featurise(self.program(columns), False), weights, shared=False))

    def block(self, states: Array, rows: SharedRows[F] | None, featurise: Featurise[F], dtype: DType) -> Measure[F]:
        return self.measure(jax.vmap(self.prior.draw)(states), states, featurise)

    def new_rows(self, parameters: Parameters, states: Array) -> Array:
        """An exact draw from one F for each of the `states`, as (columns, states)."""
        count = len(self.nodes.listed)
        normals = random.normal(random.words(random.branch(states, "normals"), len(self.centres))).astype(float)
        uniforms = random.uniform(random.words(random.branch(states, "uniforms"), count))
        columns, _ = self.atoms(parameters, Nodes(normals, uniforms, jnp.ones(len(states)), (False,) * count, 1))
        component = jnp.sum(
            jnp.cumsum(parameters.weights)[:-1, None] < random.uniform(random.branch(states, "component")), axis=0
        )
        return columns[:, component, jnp.arange(len(states))]
