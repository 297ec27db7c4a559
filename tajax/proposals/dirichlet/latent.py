"""A Dirichlet process posterior as a function of standard normals, with moves that leave it invariant.

A Crank-Nicolson step, z′ = √(1 − ρ²)·z + ρ·noise, is reversible for standard normals in any dimension. So a
sampler that moves this way needs no derivative, and accepts on m(θ) alone.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tajax.engine import random
from tajax.engine.arrays import Array, DType, PyTree, Scalar
from tajax.engine.atoms import F, GivenWeights, Measure, RowDesign, Rows, SharedRows
from tajax.engine.elementary import log_positive
from tajax.engine.fusion import materialise
from tajax.measures.units import UnitWeights, calibrated
from tajax.proposals.dirichlet.process import StickBreaking

BLOCKS = 4  # the rows' weights, the base's weights, the base's atoms, and a leap


class Latent(NamedTuple):
    """Particles lie on the last axis."""

    rows: jax.Array  # (2, rows, ·) for Exp(1) weights, or (1, rows, ·) for rows with counts; see `_on_units`
    sticks: jax.Array  # (2, sticks, ·): the breaks, and last an exponential for the base's mass
    mass: jax.Array  # (·,)
    atoms: jax.Array  # (width, sticks, ·)
    states: jax.Array  # (sticks, ·): the atoms' further bits


def _exponential(pair: Array) -> Array:
    return (pair[0] ** 2 + pair[1] ** 2) / 2


def gamma(x: Array, shape: Scalar) -> tuple[Array, Array]:
    """Marsaglia and Tsang's Gamma(shape ≥ 1) as a function of x, and the log of x's density over the normal's."""
    x, d = x.astype(float), jnp.maximum(shape, 1) - 1 / 3
    v = (1 + x * lax.rsqrt(9 * d)) ** 3
    return jnp.where(shape > 0, d * jnp.maximum(v, 0), 0), jnp.where(
        v > 0, x * x / 2 + d * (1 - v + log_positive(v)), -jnp.inf
    )


def _gamma_latent(states: Array, shape: Scalar) -> jax.Array:
    d = jnp.maximum(shape, 1) - 1 / 3
    return ((jnp.cbrt(random.gamma(states, d + 1 / 3) / d) - 1) * jnp.sqrt(9 * d)).astype(jnp.float32)


def _normals(states: Array, label: str, *shape: int) -> jax.Array:
    states = materialise(random.branch(states, label))
    return random.normal(random.words(states, shape[0] * shape[1])).reshape(*shape, len(states))


def _shapes(design: RowDesign) -> Array | None:
    return None if design.strata is None or design.strata.shapes is None else design.strata.shapes[:, None] + 1


def _on_units(design: RowDesign, states: Array) -> jax.Array:
    """Two normals for each unit's Exp(1), and a third for its gamma if it has one."""
    pairs = _normals(states, "rows", 2, design.unit_count)
    if (shapes := _shapes(design)) is None:
        return pairs
    words = random.words(random.branch(states, "units"), design.unit_count)
    return jnp.concatenate([pairs, _gamma_latent(words, shapes)[None]])


def _unit_weights(design: RowDesign, latent: Array, dtype: DType) -> UnitWeights:
    factors = materialise(_exponential(latent).astype(dtype))
    shapes = _shapes(design)
    if design.strata is not None:
        factors = calibrated(design.strata, factors, None if shapes is None else gamma(latent[2], shapes)[0])
    return UnitWeights(design, dtype, factors=factors)


def initial(process: StickBreaking, rows: Rows, states: Array) -> Latent:
    """Exact draws from the proposal's posterior."""
    if rows.design is not None:
        on_rows = _on_units(rows.design, states)
    elif rows.counts is None:
        on_rows = _normals(states, "rows", 2, rows.size)
    else:
        on_rows = _gamma_latent(random.words(random.branch(states, "rows"), rows.size), rows.counts[:, None])[None]
    return Latent(
        on_rows,
        _normals(states, "sticks", 2, process.padded_sticks),
        _gamma_latent(random.branch(states, "mass"), process.concentration + 1),
        _normals(states, "atoms", process.atoms.width, process.padded_sticks),
        random.words(random.branch(states, "states"), process.padded_sticks),
    )


def _leap(latent: Latent, states: Array) -> tuple[Latent, Array]:
    """Propose the base's mass and its first atom afresh, half of the time as one heavy atom far out.

    Such an atom can explain a conflict better than the rows can, and small steps would seldom find it.
    """
    width = len(latent.atoms)
    centres = np.array([2.5, 0, 0, 0, 0, *[0] * width], np.float32)[:, None]
    spreads = np.array([1.5, 0.5, 0.5, 1.4, 1.4, *[1 + 1.2 / width] * width], np.float32)[:, None]

    def log_excess(z: Array) -> Array:
        """The proposal's log density over the standard normal's."""
        return jnp.logaddexp(0, jnp.sum((z**2 - ((z - centres) / spreads) ** 2) / 2 - np.log(spreads), axis=0))

    old = jnp.concatenate([latent.mass[None], latent.sticks[:, -1], latent.sticks[:, 0], latent.atoms[:, 0]])
    noise = _normals(states, "leap", len(old), 1)[:, 0]
    new = jnp.where(random.branch(states, "far") >> 63 == 0, noise, centres + spreads * noise)
    moved = latent._replace(
        mass=new[0],
        sticks=latent.sticks.at[:, -1].set(new[1:3]).at[:, 0].set(new[3:5]),
        atoms=latent.atoms.at[:, 0].set(new[5:]),
        states=latent.states.at[0].set(random.branch(states, "states")),
    )
    return moved, log_excess(old) - log_excess(new)


def perturbed(latent: Latent, block: Array, step: Array, states: Array) -> tuple[Latent, Array]:
    """Move one of the blocks, each particle by its own step ρ in [0, 1]. Also returns the log Hastings factor."""
    step = step.astype(jnp.float32)
    kept = materialise(jnp.sqrt(1 - step**2))

    def moved(z: Array, label: str) -> jax.Array:
        return kept * z + step * _normals(states, label, *z.shape[:2])

    def atoms() -> Latent:
        # Bits cannot be moved a little, so a few atoms get new ones. One may always, however short the step.
        count = len(latent.states)
        renew = random.uniform(random.words(random.branch(states, "renew"), count)) < jnp.maximum(step**2, 0.3 / count)
        fresh = random.words(random.branch(states, "states"), count)
        return latent._replace(atoms=moved(latent.atoms, "atoms"), states=jnp.where(renew, fresh, latent.states))

    def sticks() -> Latent:
        return latent._replace(sticks=moved(latent.sticks, "sticks"), mass=moved(latent.mass[None, None], "mass")[0, 0])

    even = jnp.zeros_like(step)
    return lax.switch(
        block,
        [
            lambda: (latent._replace(rows=moved(latent.rows, "rows")), even),
            lambda: (sticks(), even),
            lambda: (atoms(), even),
            lambda: _leap(latent, states),
        ],
    )


def kept(accepted: Array, block: Array, new: Latent, old: Latent) -> Latent:
    def choose(new: PyTree, old: PyTree) -> PyTree:
        return jax.tree.map(lambda a, b: jnp.where(accepted, a, b), new, old)

    # The rows are by far the largest part, and only their own move touches them.
    rows = lax.cond(block == 0, lambda: choose(new.rows, old.rows), lambda: old.rows)
    return Latent(rows, *choose(new[1:], old[1:]))


def base_mass(process: StickBreaking, latent: Latent) -> tuple[Array, Array]:
    """Gamma(φ) as Gamma(φ + 1)·exp(−Exp(1)/φ), with its correction."""
    boosted, correction = gamma(latent.mass, process.concentration + 1)
    return boosted * jnp.exp(-_exponential(latent.sticks[:, -1]) / process.concentration), correction


def log_correction(process: StickBreaking, rows: Rows, latent: Latent) -> Array:
    """What the latents' log density has beyond that of standard normals; a sampler adds it to its target."""
    total = base_mass(process, latent)[1]
    if rows.design is not None and (shapes := _shapes(rows.design)) is not None:
        return total + jnp.sum(gamma(latent.rows[2], shapes)[1], axis=0)
    return total if rows.counts is None else total + jnp.sum(gamma(latent.rows[0], rows.counts[:, None])[1], axis=0)


def stick_shares(process: StickBreaking, latent: Latent, dtype: DType) -> Array:
    return process.shares(_exponential(latent.sticks[:, :-1]).astype(dtype))


def measure_of(
    process: StickBreaking, latent: Latent, shared: SharedRows[F], dtype: DType, states: Array, with_atoms: bool
) -> Measure[F]:
    rows, own = shared.rows, None
    if with_atoms:
        mass = materialise(base_mass(process, latent)[0].astype(dtype))
        masses = materialise(stick_shares(process, latent, dtype) * mass)
        own = process.own(latent.atoms, latent.states, masses, shared.featurise)
    if rows.design is not None:
        return Measure.of(states, own, shared, _unit_weights(rows.design, latent.rows, dtype))
    if rows.counts is None:
        weights = _exponential(latent.rows) * materialise(jnp.arange(rows.size) < rows.count)[:, None]
    else:
        weights = gamma(latent.rows[0], rows.counts[:, None])[0]
    return Measure.of(states, own, shared, GivenWeights(materialise(weights.astype(dtype))))
