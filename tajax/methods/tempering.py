"""Join a Dirichlet process, a functional and m into particles for the sequential Monte Carlo sampler."""

import functools
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tajax.data.table import Table
from tajax.density.interface import Density
from tajax.errors import TajaxError, warn
from tajax.functionals.interface import Estimator, Solution
from tajax.methods.analysis import Request
from tajax.methods.model import Model
from tajax.methods.weighting import Weighting
from tajax.numerics import random, runtime
from tajax.numerics.atoms import Columns, SharedRows
from tajax.numerics.machine import host_memory
from tajax.numerics.progress import progress
from tajax.numerics.runtime import pytree, static
from tajax.numerics.status import Status
from tajax.proposals import latent as latents
from tajax.proposals.dirichlet import StickBreaking
from tajax.samplers import smc
from tajax.samplers.interface import Chains, Pool

_PILOT_RUNS = 2
_MOST_STARTS = 200
_DISAGREEMENT = 0.023  # two standard deviations into the tail


@pytree
class DirichletParticles(smc.System):
    blocks: ClassVar[int] = latents.BLOCKS  # type: ignore[misc]
    estimator: Estimator
    recorder: Estimator | None  # for further quantities of the same F
    process: StickBreaking
    columns: Columns
    m: Density
    tile: int = static()

    def initial(self, states: Array) -> latents.Latent:
        return latents.initial(self.process, len(next(iter(self.columns.values()))), states)

    def perturbed(
        self, latent: latents.Latent, block: Array, step: Array, states: Array
    ) -> tuple[latents.Latent, Array]:
        return latents.perturbed(latent, block, step, states)

    def kept(self, accepted: Array, block: Array, new: latents.Latent, old: latents.Latent) -> latents.Latent:
        return latents.kept(accepted, block, new, old)

    def _solve(self, estimator: Estimator, latent: latents.Latent, states: Array, careful: bool) -> Solution:
        dtype = jnp.float64 if careful else estimator.quick_dtype
        shared, own = (functools.partial(estimator.features, dtype=dtype, shared=flag) for flag in (True, False))
        rows = SharedRows.of(self.columns, shared, self.tile)
        return estimator.evaluate(latents.measure_of(self.process, latent, rows, own, dtype, states), careful)

    def evaluate(self, latent: latents.Latent, states: Array) -> smc.Evaluation:
        solved = self._solve(self.estimator, latent, states, careful=self.estimator.quick_dtype is None)
        if self.estimator.quick_dtype is not None:
            quick, doubtful = solved, solved.status != Status.OK.value

            def mended() -> Solution:
                careful = self._solve(self.estimator, latent, states, careful=True)
                return jax.tree.map(lambda again, first: jnp.where(doubtful, again, first), careful, quick)

            solved = lax.cond(jnp.any(doubtful), mended, lambda: quick)
        failed, log_m = solved.status != Status.OK.value, self.m.log_density(solved.theta)
        log_m = jnp.where(~failed & (log_m < jnp.inf), log_m, -jnp.inf)
        mass = latents.base_mass(self.process, latent)[0]
        return smc.Evaluation(
            solved.theta, log_m, latents.log_correction(self.process, latent), jnp.log1p(mass), failed
        )

    def record(self, latent: latents.Latent, evaluation: smc.Evaluation, states: Array) -> Array:
        if self.recorder is None:
            return evaluation.theta
        further = self._solve(self.recorder, latent, states, careful=True)
        return jnp.where(further.status == Status.OK.value, further.theta, jnp.nan)


def _particle_count(rows: int, work: int, request: Request) -> int:
    """As many as are useful, fewer where a solve is dear, and within memory."""
    fitting = host_memory() // (min(runtime.worker_count(), smc.RUNS) * 128 * rows)
    if fitting < 32:
        raise TajaxError(
            f"Sequential Monte Carlo keeps every row's weight for each particle, and {rows:,} rows do not fit in "
            f'memory; {rows * fitting // 32:,} would. Use sampler="importance", or a prior that agrees with the data.'
        )
    return 2 ** int(np.log2(min(fitting, np.clip(min(2**23 // work, request.total // smc.RUNS), 64, 512))))


def temper(
    model: Model,
    rows: Table,
    estimator: Estimator,
    recorder: Estimator | None,
    weighting: Weighting,
    work: int,
    request: Request,
) -> tuple[Chains, dict[str, Any]]:
    # A conflict can put the weight of many rows on the base, which the sticks must then resolve.
    process = model.process.after_data(model.proposal.tolerance / 30, rows.counts)
    atoms, particles = len(rows) + process.sticks, _particle_count(len(rows), work, request)
    snapshots = -(-request.total // (smc.RUNS * particles))
    traced = estimator.for_atoms(atoms), recorder and recorder.for_atoms(atoms)

    def runs(label: str, count: int) -> list[smc.Run]:
        system = runtime.to_device(DirichletParticles(*traced, process, rows.columns, weighting.m, tile=2048))

        def run_until_alive(index: int) -> smc.Run:
            # Under a prior with hard bounds, a run may start with no particle inside them. It then ends at once.
            for attempt in range(_MOST_STARTS):
                state = random.stream(request.seed, "smc", label, index, attempt)
                run = smc.run_kernel(system, state, particles=particles, snapshots=snapshots)
                if run.stages > 0:
                    break
            return run

        finished = []
        with progress(f"Tempering{label}", count) as advance:
            for run in runtime.parallel_map(run_until_alive, range(count)):
                finished.append(run)
                advance(1)
        if any(run.power < 1 for run in finished):
            raise TajaxError(
                "The sampler could not reach the prior from the data: it has next to no mass where the posterior lies. "
                "Widen the prior, check its units, and prefer one without hard bounds, such as a Normal."
            )
        return finished

    def sample_of(finished: list[smc.Run]) -> np.ndarray:
        return weighting.to_judge(
            np.concatenate(
                [run.draws[: len(estimator.names)].reshape(len(estimator.names), -1) for run in finished], axis=1
            )
        )

    # q must be good where the tempered posterior lies, which the proposal's draws may never have seen.
    if weighting.may_improve:
        pilot = sample_of(runs(" (pilot)", _PILOT_RUNS))
        while weighting.improved_for(pilot):
            pass
    finished = runs("", smc.RUNS)
    weighting.judge(sample_of(finished))
    solves, failures = (int(sum(getattr(run, name) for run in finished)) for name in ("solves", "failures"))
    if failures > solves / 1000:
        warn(
            f"The functional had no value in {failures / solves:.1%} of the moves, which were rejected. Make it "
            "defined for every distribution."
        )
    report = {
        "smc_stages": float(np.mean([run.stages for run in finished])),
        "smc_particles": particles * smc.RUNS,
        "smc_solves": solves,
        "smc_failed_solves": failures,
    }
    return smc.as_chains(finished, request.chains, request.draws), report


def warn_of_disagreement(pool: Pool, result: Chains, names: tuple[str, ...], places: Any) -> None:
    """Tell the user if the prior has pulled the posterior to where the data alone would hardly go."""
    for place in places:
        alone, centre = pool.theta[place], float(np.median(result.draws[place]))
        if min(np.mean(alone <= centre), np.mean(alone >= centre)) < _DISAGREEMENT:
            low, high = np.quantile(alone, [0.025, 0.975])
            warn(
                f"The prior and the data disagree: without the prior, {names[place]} lies between {low:.4g} and "
                f"{high:.4g} (95%), and with it, near {centre:.4g}. The draws are from the right posterior, by "
                "sequential Monte Carlo, but it now rests on the tails of the prior and the base. Check the prior "
                "and its units."
            )
            return
