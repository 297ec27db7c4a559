"""Sequential Monte Carlo: temper from the proposal's posterior to the target, which is that times m.

Each tempering step raises the power of m as far as the particles can bear, resamples, and moves the particles
until they have forgotten where they stood. At the full power the moves go on, and supply the draws.
"""

from typing import ClassVar, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tajax.engine import batching, random
from tajax.engine.arrays import Array, Index, PyTree
from tajax.engine.fusion import materialise
from tajax.engine.kernel import Kernel
from tajax.samplers.pool import Chains
from tajax.samplers.temperature import highest_power

RUNS = 16
_MOST_STEPS = 200
_SWEEPS = (3, 20)  # the fewest and the most in a step
_MAX_CORRELATION = 0.35  # the correlation with the step's start at which it may end
_ACCEPTANCE = 0.35
_KEPT_EFFECTIVE = 0.6


L = TypeVar("L")


class System(Generic[L]):
    """Particles with moves that leave the proposal's posterior invariant. Subclasses are pytrees."""

    blocks: ClassVar[int]  # how many kinds of move make a sweep

    def initial(self, states: Array) -> L:
        raise NotImplementedError

    def perturbed(self, latent: L, block: Array, step: Array, states: Array) -> tuple[L, Array]:
        """Proposed latents, and the log Hastings factor."""
        raise NotImplementedError

    def kept(self, accepted: Array, block: Array, new: L, old: L) -> L:
        """The new latents where a move was accepted, and the old ones elsewhere."""
        raise NotImplementedError

    def evaluate(self, latent: L, states: Array) -> "Evaluation":
        raise NotImplementedError

    def record(self, latent: L, evaluation: "Evaluation", states: Array) -> Array:
        """What to keep of a particle as a draw: θ, then anything else of the same F."""
        return evaluation.theta


class Evaluation(NamedTuple):
    theta: Array
    log_m: Array  # −∞ where the solve failed
    log_correction: Array  # the part of the proposal's density that the moves do not preserve
    slow: Array  # a coordinate that θ does not reveal and that may mix slowly
    failed: Array


class Run(NamedTuple):
    draws: Array  # (quantities, snapshots, particles)
    power: Array
    steps: Array
    acceptance_rate: Array
    solves: Array
    failures: Array


def _next_power(log_m: Array, power: Array) -> tuple[Array, Array]:
    """The largest rise of the power that keeps enough of the living particles effective, and their weights."""
    rises = (1 - power) * 2.0 ** -jnp.arange(0, 60, 0.25)
    chosen, weights = highest_power(log_m, rises, _KEPT_EFFECTIVE)
    return jnp.where(chosen == 0, 1.0, power + rises[chosen]), weights


def _memory(before: Evaluation, after: Evaluation) -> Array:
    """The largest correlation between the particles then and now."""
    first, second = (jnp.concatenate([each.theta, each.slow[None]]) for each in (before, after))
    first, second = (values - values[:, :1] for values in (first, second))
    first, second = (values - values.mean(axis=1, keepdims=True) for values in (first, second))
    correlations = jnp.sum(first * second, axis=1) * lax.rsqrt(jnp.sum(first**2, axis=1) * jnp.sum(second**2, axis=1))
    # Particles that are all copies of one have no correlation to show, and the most to forget.
    return jnp.maximum(jnp.max(jnp.nan_to_num(correlations[:-1])), jnp.nan_to_num(correlations[-1], nan=1))


class _Particles(NamedTuple):
    latent: PyTree
    now: Evaluation
    log_steps: jax.Array  # for each block
    moves: Array
    tallies: Array  # accepted and failed proposals, in whole populations


def one_run(state: Array, system: System, *, particles: int, snapshots: int) -> Run:
    def states_at(label: str, number: Index) -> Array:
        return random.word(random.word(random.branch(state, label), number), jnp.arange(particles))

    def move(crowd: _Particles, power: Array) -> _Particles:
        states = states_at("move", crowd.moves)
        block = crowd.moves % system.blocks
        # Steps differ from particle to particle, since no one length suits a heavy atom and a light one.
        stretch = 2.2 * random.uniform(random.branch(states, "step")) - 1.5
        # The very first move has no length. It only evaluates, which spares compiling the functional twice.
        step = jnp.where(crowd.moves > 0, jnp.exp(jnp.minimum(crowd.log_steps[block] + stretch, 0)), 0)
        latent, hastings = system.perturbed(crowd.latent, block, step, states)
        new, old = system.evaluate(latent, states), crowd.now
        gain = power * (new.log_m - old.log_m) + new.log_correction - old.log_correction + hastings
        accepted = (gain > -random.exponential(random.branch(states, "accept"))) | (crowd.moves == 0)
        accepted = materialise(accepted)
        now = jax.tree.map(lambda a, b: jnp.where(accepted, a, b), new, old)
        latent = system.kept(accepted, block, latent, crowd.latent)
        tallies = jnp.stack([accepted, new.failed]).mean(axis=1, dtype=float)
        log_steps = jnp.clip(crowd.log_steps.at[block].add(1.5 * (tallies[0] - _ACCEPTANCE)), -30, 1)
        return _Particles(latent, now, log_steps, crowd.moves + 1, crowd.tallies + tallies)

    def temper(carry: PyTree) -> PyTree:
        number, taken, power, crowd, draws = carry
        raised, weights = _next_power(crowd.now.log_m, power)
        running = jnp.cumsum(weights)
        marks = (jnp.arange(particles) + random.uniform(states_at("resample", number)[0])) * (running[-1] / particles)
        tempering = (number > 0) & (power < 1)
        parents = jnp.where(
            tempering, jnp.minimum(jnp.sum(marks[:, None] >= running, axis=1), particles - 1), jnp.arange(particles)
        )
        latent, before = jax.tree.map(lambda values: values[..., parents], (crowd.latent, crowd.now))
        power = jnp.where(tempering, raised, power)
        fewest, most = (crowd.moves + jnp.where(number == 0, 1, sweeps * system.blocks) for sweeps in _SWEEPS)
        crowd = lax.while_loop(
            lambda c: (c.moves < fewest) | ((c.moves < most) & (_memory(before, c.now) > _MAX_CORRELATION)),
            lambda c: move(c, power),
            crowd._replace(latent=latent, now=before),
        )
        # The step that reaches the full power is not yet recorded: it still holds the copies of its resampling.
        keep = (power == 1) & ~tempering
        draws = lax.cond(
            keep,
            lambda: draws.at[:, taken].set(system.record(crowd.latent, crowd.now, states_at("record", number))),
            lambda: draws,
        )
        return number + 1, taken + keep, power, crowd, draws

    def goes_on(carry: PyTree) -> Array:
        number, taken, _, crowd, _ = carry
        return (taken < snapshots) & (number - taken < _MOST_STEPS) & jnp.any(crowd.now.log_m > -jnp.inf)

    first_states = states_at("initial", 0)
    latent = system.initial(first_states)
    blank = jax.tree.map(
        lambda shape: jnp.zeros(shape.shape, shape.dtype), jax.eval_shape(system.evaluate, latent, first_states)
    )
    quantities = jax.eval_shape(system.record, latent, blank, first_states).shape[0]
    crowd = _Particles(latent, blank, jnp.full(system.blocks, -0.7), jnp.int32(0), jnp.zeros(2))
    start = (jnp.int32(0), jnp.int32(0), jnp.float64(0), crowd, jnp.zeros((quantities, snapshots, particles)))
    number, taken, power, crowd, draws = lax.while_loop(goes_on, temper, start)
    power = jnp.where(taken == snapshots, power, jnp.minimum(power, 0.999))
    return Run(
        draws,
        power,
        number - taken - 1,
        crowd.tallies[0] / crowd.moves,
        crowd.moves * particles,
        crowd.tallies[1] * particles,
    )


_run_kernel = Kernel(one_run)


def run_all(states: list[np.uint64], system: System, particles: int, snapshots: int) -> list[Run]:
    """A run for each state, in one call."""
    if len(states) == 1:
        return [_run_kernel(states[0], system, particles=particles, snapshots=snapshots)]
    runs = batching.over_datasets(_run_kernel)((np.array(states),), system, particles=particles, snapshots=snapshots)
    return [batching.unstack(runs, index) for index in range(len(states))]


def as_chains(runs: list[Run], chains: int, draws: int) -> Chains:
    """Join finished runs. The spread of their means gives the effective sample size, with no other assumption."""
    # Each particle's path stays together, so that any tool that estimates autocorrelation sees it.
    paths = np.stack([run.draws.swapaxes(1, 2).reshape(len(run.draws), -1) for run in runs], axis=1)
    share = -(-chains * draws // len(runs))
    picked = paths[:, :, np.arange(share) * paths.shape[2] // share]
    taken = picked.reshape(len(paths), -1)[:, : chains * draws]
    centred = picked - picked[:, :1, :1]
    variance = centred.var(axis=(1, 2))
    error = centred.mean(axis=2).var(axis=1, ddof=1) / len(runs)
    most = min(taken.shape[1], paths[0].size)
    effective = np.minimum(np.divide(variance, error, out=np.full(len(paths), float(most)), where=error > 0), most)
    return Chains(
        taken.reshape(-1, chains, draws), lambda: effective, float(np.mean([run.acceptance_rate for run in runs]))
    )
