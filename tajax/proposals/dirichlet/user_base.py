"""A base that the user wrote: a distribution for each column, or a NumPyro model."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy import special
from jax.typing import ArrayLike

from tajax.data.inputs import Input, Program
from tajax.data.table import Table
from tajax.distributions import models, supports
from tajax.distributions.models import NumPyroModel, Site
from tajax.engine import random
from tajax.engine.arrays import Array, Marginal
from tajax.engine.atoms import Inputs
from tajax.engine.blocking import map_draws
from tajax.engine.fusion import materialise, stacked
from tajax.engine.kernel import Kernel
from tajax.engine.runtime import pytree, static
from tajax.engine.tracing import Traced, scalar, trace
from tajax.errors import TajaxError, quoted, unknown
from tajax.expressions.expression import normal_name
from tajax.measures.random_measure import AtomSource, Base, Computed, to_grid
from tajax.proposals.dirichlet.marginals import checked_marginal
from tajax.proposals.dirichlet.sites import can_give, dtype_of, site_ranges

_BY_INVERSE_CDF = (dist.Cauchy, dist.Exponential, dist.Gumbel, dist.Laplace, dist.Logistic, dist.Uniform)
_LATENT_TRIES = 64
_PILOT_ATOMS = 2**13
_FEW_VALUES = 256
# A user's model is traced at every fit, and these long formulas need not be.
_ndtr, _ndtri = jax.jit(special.ndtr), jax.jit(special.ndtri)


def _draw_site(distribution: dist.Distribution, normal: Array, state: Array, index: int) -> ArrayLike:
    """Common distributions come from our own normal, many times faster than from a JAX key."""
    if distribution.shape() == ():
        if type(distribution) is dist.Normal or type(distribution) is dist.LogNormal:
            value = distribution.loc + distribution.scale * normal
            return value if type(distribution) is dist.Normal else jnp.exp(value)
        if type(distribution) is dist.BernoulliProbs or type(distribution) is dist.BernoulliLogits:
            return (normal < _ndtri(jnp.asarray(distribution.probs, float))).astype(int)
        if type(distribution) in _BY_INVERSE_CDF:
            return distribution.icdf(jnp.clip(_ndtr(normal), 1e-16, 1 - 2e-16))
    return distribution.sample(random.jax_key(random.branch(state, f"site {index}")))


@pytree
class _Drawn:
    """The columns of the user's base, as one input."""

    draw: Traced  # (normals, state) to one atom
    grid: Array
    width: int = static()

    def __call__(self, normals: Array, states: Array) -> Inputs:
        columns = jax.vmap(jax.vmap(self.draw, in_axes=(1, 0)), in_axes=(1, 0))(normals, states)
        return (materialise(to_grid(stacked(columns), self.grid[:, None, None], jnp)),)


@dataclasses.dataclass(frozen=True, eq=False)
class ModelBase(Base):
    draw: Traced
    admits: Traced  # (values, margins, state) to whether each column of a row is possible
    enumerate_atom: Traced | None  # an index to one atom and its log probability
    limits: np.ndarray  # (columns, 2)
    marginals: dict[str, dist.Distribution]
    columns: tuple[str, ...]
    continuous: tuple[bool, ...]
    derived: tuple[bool, ...]  # given by `numpyro.deterministic`
    sites: int
    latent_sites: int
    combinations: int

    def source(self, inputs: Sequence[Input], grid: Mapping[str, float]) -> AtomSource:
        drawn = _Drawn(self.draw, np.array([grid[name] for name in self.columns]), self.sites)
        return Computed(drawn, Program.of(inputs, self.columns, len(self.columns)))

    def is_continuous(self, name: str) -> bool:
        return self.continuous[self.columns.index(name)]

    def bounds(self, name: str) -> tuple[float, float]:
        low, high = self.limits[self.columns.index(name)]
        return float(low), float(high)

    def marginal(self, name: str) -> Marginal | None:
        return _marginal(self, name) if name in self.marginals else None

    def cauchy(self, name: str) -> tuple[float, float] | None:
        given = self.marginals.get(name)
        return (float(given.loc), float(given.scale)) if given and type(given) is dist.Cauchy else None

    def pilot(self) -> dict[str, np.ndarray]:
        return self._pilot

    @functools.cached_property
    def _pilot(self) -> dict[str, np.ndarray]:
        return dict(zip(self.columns, _pilot(self.draw, sites=self.sites), strict=True))

    def finite_support(self) -> tuple[dict[str, np.ndarray], np.ndarray] | None:
        if self.enumerate_atom is None:
            return None
        atoms, log_masses = _enumerate(self.enumerate_atom, count=self.combinations)
        masses = np.exp(log_masses)
        is_whole = abs(masses.sum() - 1) < 1e-5  # else NumPyro has left some out
        return (dict(zip(self.columns, atoms, strict=True)), masses) if is_whole else None

    def check_can_produce(self, table: Table, grid: Mapping[str, float]) -> None:
        values = np.stack([table.columns[name] for name in self.columns])
        widths = np.array([grid[name] for name in self.columns])
        tries = _LATENT_TRIES if self.latent_sites else 1
        states = np.array([random.stream("latent", attempt) for attempt in range(tries)])
        possible = map_draws(_admitted, (self.admits, widths, states), values)
        for index, name in enumerate(self.columns):
            if self.derived[index] and not self.continuous[index]:
                possible[index] = np.isin(values[index], self.pilot()[name])
            if np.any(bad := ~possible[index] & ~np.isnan(values[index])):
                example = values[index][bad][0]
                coded = f" (its labels {quoted(table.levels[name])} count from 0)" if name in table.levels else ""
                raise TajaxError(
                    f"The base cannot produce the value {example:g} of column {name!r}{coded}, in "
                    f"{table.where(bad)}. Give the column a base whose support covers its data."
                )


@functools.lru_cache(maxsize=16)
def _marginal(base: ModelBase, name: str) -> Marginal | None:
    return checked_marginal(base.marginals[name], lambda: base.pilot()[name], not base.is_continuous(name))


@Kernel
def _pilot(draw: Traced, *, sites: int) -> list[Array]:
    states = random.word(random.stream("pilot"), jnp.arange(_PILOT_ATOMS))
    return jax.vmap(draw, in_axes=(1, 0))(random.normal(random.words(states, sites)).astype(float), states)


@Kernel
def _enumerate(atom: Traced, *, count: int) -> tuple[list[Array], Array]:
    return jax.vmap(atom)(jnp.arange(count))


def _admitted(parameters: tuple[Traced, Array, Array], values: Array) -> Array:
    admits, widths, states = parameters

    def of_row(row: Array) -> Array:
        # A value on the edge of the support counts, since its cell of the grid reaches inside.
        margins = jnp.maximum(widths / 2, jnp.maximum(jnp.abs(row) * 1e-12, 1e-30))
        return jnp.any(jax.vmap(lambda state: admits(row, margins, state))(states), axis=0)

    return jax.vmap(of_row, in_axes=1, out_axes=1)(values)


def _sample_sites(
    model: NumPyroModel, normals: Array | None, state: Array, given: Mapping[str, Array]
) -> dict[str, Site]:
    """Run the model with the `given` values, drawing the rest."""
    counter = itertools.count()

    def value_of(name: str, distribution: dist.Distribution) -> ArrayLike:
        index = next(counter)
        if name in given:
            return jnp.nan_to_num(given[name]).astype(dtype_of(distribution))
        normal = random.normal(random.word(state, index)).astype(float) if normals is None else normals[index]
        return _draw_site(distribution, normal, state, index)

    return {normal_name(name): site for name, site in models.run_model(model, value_of, "base").items()}


def _column_values(sites: Mapping[str, Site], names: Sequence[str]) -> list[Array]:
    for name in names:
        if (shape := jnp.shape(sites[name]["value"])) != ():
            raise TajaxError(f"The base for {name!r} must give one number, not an array of shape {shape}.")
    return [jnp.asarray(sites[name]["value"], float) for name in names]


def _trace_enumeration(model: NumPyroModel, names: Sequence[str], sizes: Sequence[int]) -> Traced:
    def atom(index: Array) -> tuple[list[Array], ArrayLike]:
        digits = iter(jnp.unravel_index(index, tuple(sizes)))
        traced = models.run_model(model, lambda _, fn: jnp.asarray(fn.enumerate_support())[next(digits)], "base")
        sampled = [site for site in traced.values() if site["type"] == "sample"]
        log_mass = sum(supports.unmasked(site["fn"]).log_prob(site["value"]) for site in sampled)
        return _column_values({normal_name(name): site for name, site in traced.items()}, names), log_mass

    return trace(atom, scalar(np.int64), differentiable=False)[0]


def build_base(
    base: Mapping[str, dist.Distribution] | NumPyroModel, table: Table, optional: Sequence[str] = ()
) -> ModelBase:
    """Trace the user's base for the columns of `table`, of which it may leave out the `optional` ones."""
    return _build_base(models.Fingerprinted(base), tuple(table.columns), tuple(optional))


@functools.lru_cache(maxsize=16)  # tracing takes longer than a small fit
def _build_base(keyed: models.Fingerprinted, columns: tuple[str, ...], optional: tuple[str, ...]) -> ModelBase:
    base = keyed.value
    marginals: dict[str, dist.Distribution] = {}
    if isinstance(base, Mapping):
        given = {normal_name(name): distribution for name, distribution in base.items()}
        marginals = {name: given[name] for name in columns if name in given}
        model = models.independent_model(marginals | given)
    else:
        model = base
    facts = site_ranges(model)
    for name in set(columns) - facts.keys() - set(optional):
        spare = [site for site in facts if site not in columns]
        hint = f" {unknown('column', spare[0], columns)}" if spare else ""
        raise TajaxError(f"The base has no distribution for column {name!r}; add one.{hint}")
    names = tuple(name for name in columns if name in facts)
    sampled = {name: found for name, found in facts.items() if found is not None}

    def admits(row: Array, margins: Array, state: Array) -> Array:
        sites = _sample_sites(model, None, state, dict(zip(names, row, strict=True)))
        return jnp.stack([can_give(sites[name], row[index], margins[index]) for index, name in enumerate(names)])

    def vector(size: int) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((size,), np.float64)

    draw, _ = trace(
        lambda normals, state: _column_values(_sample_sites(model, normals, state, {}), names),
        vector(len(sampled)),
        scalar(np.uint64),
        differentiable=False,
    )
    limits, continuous = [], []
    for name in names:
        if name in sampled:
            limits.append(sampled[name].bounds)
            continuous.append(not sampled[name].discrete)
        else:
            # What a formula of other sites can be is known only from trying it.
            seen = np.unique(_pilot(draw, sites=len(sampled))[names.index(name)])
            continuous.append(len(seen) > _FEW_VALUES)
            two_valued = np.isin(seen, (0, 1)).all()
            limits.append((0.0, 1.0) if two_valued else (-np.inf, np.inf))
    sizes = [found.size for found in sampled.values()]
    few = math.prod(sizes) <= _FEW_VALUES
    return ModelBase(
        draw=draw,
        admits=trace(admits, vector(len(names)), vector(len(names)), scalar(np.uint64), differentiable=False)[0],
        enumerate_atom=_trace_enumeration(model, names, list(map(int, sizes))) if few else None,
        limits=np.array(limits, float),
        marginals={
            name: jax.tree.map(lambda leaf: np.asarray(leaf, float), supports.unmasked(distribution))
            for name, distribution in marginals.items()
        },
        columns=names,
        continuous=tuple(continuous),
        derived=tuple(name not in sampled for name in names),
        sites=len(sampled),
        latent_sites=len(set(sampled) - set(names)),
        combinations=int(math.prod(sizes)) if few else 0,
    )
