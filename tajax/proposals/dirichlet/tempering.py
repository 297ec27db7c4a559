"""Join a Dirichlet process, a recipe and m into particles for the sequential Monte Carlo sampler."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tajax.augmentation.weighting import Weighting
from tajax.data.ties import collapse_ties
from tajax.density.interface import Density
from tajax.draws.request import Request
from tajax.draws.stream import work_per_draw
from tajax.engine import random, runtime
from tajax.engine.arrays import Array
from tajax.engine.atoms import Rows, SharedRows
from tajax.engine.blocking import memory_budget, tile_for
from tajax.engine.machine import host_memory
from tajax.engine.progress import progress
from tajax.engine.runtime import pytree
from tajax.engine.status import Status
from tajax.errors import TajaxError, warn
from tajax.proposals.dirichlet import latent as latents
from tajax.proposals.dirichlet.process import StickBreaking
from tajax.recipes.estimator import Estimator
from tajax.recipes.recipe import Recipe, Report
from tajax.recipes.stage import Solution
from tajax.samplers import smc
from tajax.samplers.pareto import looks_unbounded
from tajax.samplers.pool import Chains, Pool

_PILOT_RUNS = 2
_MOST_STARTS = 200
_BYTES_PER_WEIGHT = 128  # of one row in one particle, with the copies that a move makes
_DISAGREEMENT = 0.023  # two standard deviations into the tail


@pytree
class ParticleSolver:
    """θ as a function of a particle's latents."""

    recipe: Recipe
    report: Report
    process: StickBreaking
    rows: Rows

    @staticmethod
    def of(
        estimator: Estimator, process: StickBreaking, is_padded: bool = True, has_atoms: bool = True
    ) -> "ParticleSolver":
        table = collapse_ties(estimator.table)
        rows = estimator.rows(table, None if is_padded else len(table))
        return ParticleSolver(estimator.prepared(rows, process.own_atoms * has_atoms), estimator.report, process, rows)

    def _solve(self, latent: latents.Latent, states: Array, safeguarded: bool, with_atoms: bool) -> Solution:
        shared = SharedRows.of(self.rows, self.recipe.featuriser(safeguarded), tile_for(self.rows.size))
        measure = latents.measure_of(self.process, latent, shared, self.recipe.dtype(safeguarded), states, with_atoms)
        return self.report(self.recipe.solve(measure, safeguarded), jnp)

    def solve(self, latent: latents.Latent, states: Array, safeguarded: bool) -> Solution:
        return self._solve(latent, states, safeguarded, with_atoms=True)

    def log_correction(self, latent: latents.Latent) -> Array:
        return latents.log_correction(self.process, self.rows, latent)


@pytree
class DirichletParticles(smc.System[latents.Latent]):
    blocks = latents.BLOCKS
    main: ParticleSolver
    joint: ParticleSolver | None  # for further quantities of the same F
    m: Density
    indices: Array  # of the parameters that m takes
    suits_float32: np.bool_

    def initial(self, states: Array) -> latents.Latent:
        return latents.initial(self.main.process, self.main.rows, states)

    perturbed, kept = staticmethod(latents.perturbed), staticmethod(latents.kept)

    def evaluate(self, latent: latents.Latent, states: Array) -> smc.Evaluation:
        recipe, process = self.main.recipe, self.main.process
        solved = first = self.main.solve(latent, states, safeguarded=not recipe.has_fast_solve)
        if recipe.has_fast_solve:
            doubtful = (first.status != Status.OK.value) | ~self.suits_float32

            def mended() -> Solution:
                again = self.main.solve(latent, states, safeguarded=True)
                return jax.tree.map(lambda new, old: jnp.where(doubtful, new, old), again, first)

            solved = lax.cond(jnp.any(doubtful), mended, lambda: first)
        failed = solved.status != Status.OK.value
        log_m = self.m.log_density(solved.values[self.indices])
        log_m = jnp.where(~failed & (log_m < jnp.inf), log_m, -jnp.inf)
        correction = self.main.log_correction(latent)
        mass = latents.base_mass(process, latent)[0]
        return smc.Evaluation(solved.values, log_m, correction, jnp.log1p(mass), failed)

    def record(self, latent: latents.Latent, evaluation: smc.Evaluation, states: Array) -> Array:
        if self.joint is None:
            return evaluation.theta
        values, status, _ = self.joint.solve(latent, states, safeguarded=True)
        return jnp.where(status == Status.OK.value, values, jnp.nan)


def _particle_count(rows: int, work: int, request: Request) -> int:
    """As many as are useful, fewer where a solve is dear, and within memory."""
    fitting = host_memory() // (min(runtime.worker_count(), smc.RUNS) * _BYTES_PER_WEIGHT * rows)
    if fitting < 32:
        raise TajaxError(
            f"Sequential Monte Carlo keeps every row's weight for each particle, and {rows:,} rows do not fit in "
            f'memory; {rows * fitting // 32:,} would. Use sampler="importance", or a prior that agrees with the data.'
        )
    return 2 ** int(np.log2(min(fitting, np.clip(min(2**23 // work, request.total // smc.RUNS), 64, 512))))


def _runs_at_once(count: int, weights: int) -> int:
    """A GPU takes as many runs in one call as fit. `count` is a power of two."""
    if runtime.on_cpu():
        return 1
    return min(count, 2 ** int(np.log2(max(memory_budget(runtime.devices()[0]) // (_BYTES_PER_WEIGHT * weights), 1))))


def temper(
    estimator: Estimator, main: ParticleSolver, further: ParticleSolver | None, weighting: Weighting, request: Request
) -> tuple[Chains, Weighting, dict[str, object]]:
    """`main` solves the estimator, and `further` the same with more parameters after its own."""
    work = work_per_draw(estimator, main.process.unpadded_atom_count // 2, int(main.rows.count))
    particles = _particle_count(main.rows.size, work, request)
    size = len(weighting.model.estimator.names)
    snapshots = -(-request.total // (smc.RUNS * particles))
    suits = np.bool_(estimator.suits_float32(main.rows))

    def runs(label: str, count: int, m: Density) -> list[smc.Run]:
        system = runtime.to_device(DirichletParticles(main, further, m, np.array(weighting.indices), suits))

        together = _runs_at_once(count, main.rows.size * particles)

        def until_alive(first: int) -> list[smc.Run]:
            """Under a prior with hard bounds, a run may start with no particle inside them. It then ends at once."""
            group: dict[int, smc.Run] = {}
            for attempt in range(_MOST_STARTS):
                states = [random.stream(request.seed, "smc", label, first + j, attempt) for j in range(together)]
                for j, run in enumerate(smc.run_all(states, system, particles, snapshots)):
                    group[j] = group[j] if j in group and group[j].steps > 0 else run
                if all(run.steps > 0 for run in group.values()):
                    break
            return list(group.values())

        finished = []
        with progress(f"Tempering{label}", count) as advance:
            for group in runtime.parallel_map(until_alive, range(0, count, together)):
                finished += group
                advance(len(group))
        if any(run.power < 1 for run in finished):
            raise TajaxError(
                "The sampler could not reach the prior from the data: it has next to no mass where the posterior lies. "
                "Widen the prior, check its units, and prefer one without hard bounds, such as a Normal."
            )
        return finished

    def theta_of(finished: list[smc.Run]) -> np.ndarray:
        return np.concatenate([run.draws[:size].reshape(size, -1) for run in finished], axis=1)

    # q must be good where the tempered posterior lies, which the proposal's draws may never have seen.
    if weighting.may_be_refined:
        weighting = weighting.refined(theta_of(runs(" (pilot)", _PILOT_RUNS, weighting.m)))
    finished = runs("", smc.RUNS, weighting.m)
    solves, failures = (int(sum(getattr(run, name) for run in finished)) for name in ("solves", "failures"))
    if failures > solves / 1000:
        warn(
            f"The functional had no value in {failures / solves:.1%} of the moves, which were rejected. Make it "
            "defined for every distribution."
        )
    report: dict[str, object] = {
        "smc_stages": float(np.mean([run.steps for run in finished])),
        "smc_particles": particles * smc.RUNS,
        "smc_solves": solves,
        "smc_failed_solves": failures,
    }
    return smc.as_chains(finished, request.chains, request.draws), weighting.judged(theta_of(finished)), report


def warn_of_disagreement(pool: Pool, result: Chains, names: tuple[str, ...], indices: Sequence[int]) -> None:
    """Tell the user if the prior has pulled the posterior to where the data alone would hardly go."""
    heaviest = pool.theta[:, np.argmax(pool.weights)]
    is_unbounded = looks_unbounded(pool.weights, pool.pareto_k)
    for index in indices:
        gaps = np.abs(pool.bounds[index] - heaviest[index])
        if is_unbounded and gaps.min() < 1e-2 * pool.theta[index].std():
            warn(
                f"The prior has a pole at {names[index]} = {pool.bounds[index, gaps.argmin()]:g}, which the data "
                "allow, and q has none to match it. No sampler gets near enough, so these draws lie too far from it. "
                "Lower the concentration until this warning goes, or use a prior without the pole."
            )
            return
        alone, centre = pool.theta[index], float(np.median(result.draws[index]))
        if min(np.mean(alone <= centre), np.mean(alone >= centre)) < _DISAGREEMENT:
            low, high = np.quantile(alone, [0.025, 0.975])
            warn(
                f"The prior and the data disagree: without the prior, {names[index]} lies between {low:.4g} and "
                f"{high:.4g} (95%), and with it, near {centre:.4g}. The draws are from the right posterior, but it now "
                "rests on the tails of the prior and the base. Check the prior and its units."
            )
            return
