"""The posterior under a mixture proposal."""

import dataclasses

import jax
import numpy as np

from tajax.augmentation.weighting import Weighting
from tajax.draws.request import Request
from tajax.engine.status import Status
from tajax.errors import TajaxError, warn
from tajax.proposals.extra_outputs import ExtraOutputs
from tajax.proposals.mixture import augmented_gibbs
from tajax.proposals.mixture.blocked_gibbs import Parameters
from tajax.proposals.mixture.chains import SWEEPS_PER_CALL, MixtureChains
from tajax.proposals.mixture.model import MixtureModel
from tajax.proposals.mixture.prediction import predict, solve_on
from tajax.proposals.posterior import AFTER_GIBBS, ProposalPosterior, Sampled, resample
from tajax.recipes.estimator import Estimator
from tajax.results.diagnostics import r_hat
from tajax.samplers.pool import Chains, effective_by_lags

_CHECKED_DRAWS = 16


def _by_parameter(theta: np.ndarray) -> np.ndarray:
    """(chains, draws, parameters) to (parameters, chains × draws)."""
    return np.ascontiguousarray(theta.reshape(-1, theta.shape[-1]).T)


def _unpacked(path: augmented_gibbs.Position, acceptance_rate: float | None = None) -> tuple[Chains, Parameters]:
    """θ by chain, and the mixture's parameters with the chains end to end."""
    chains, draws, _ = path.theta.shape
    theta = _by_parameter(path.theta).reshape(-1, chains, draws)
    parameters = jax.tree.map(lambda values: values.reshape(chains * draws, *values.shape[2:]), path.parameters)
    return Chains(theta, lambda: effective_by_lags(theta), acceptance_rate), parameters


@dataclasses.dataclass
class MixturePosterior(ProposalPosterior):
    model: MixtureModel
    estimator: Estimator
    extras: ExtraOutputs
    sampler: str
    request: Request

    def __post_init__(self) -> None:
        if self.sampler == "smc":
            raise TajaxError(
                'Sequential Monte Carlo moves the weights of a DirichletProcess. For a mixture, use sampler="auto".'
            )
        numbers = self.model.proposal.components * (len(self.estimator.table.columns) + 1) ** 2 // 3
        self.request.check_memory(len(self.estimator.names) + numbers)

    def sample(self, weighting: Weighting | None) -> Sampled:
        model, request, used, pool = self.model, self.request, "gibbs", None
        runner = MixtureChains.start(model.process_for(self.estimator), self.estimator, weighting, request)
        runner.run(max(model.proposal.warmup, 1), False, "Warming up")
        augmented = weighting is not None and self.sampler in ("auto", "mh")
        # Even the augmented chain has use for some sweeps without m: they show where q must be good.
        path, _, failed = runner.run(min(request.draws, 1000) if augmented else request.draws, False, "Sweeps")
        if np.isnan(path.theta).any():
            raise TajaxError(
                "The functional has no value on the mixture's draws. Make it defined for every real number, or use a "
                "DirichletProcess."
            )
        unweighted = _by_parameter(path.theta)
        chains, parameters = _unpacked(path)
        markov, unweighted_parameters = chains.draws, parameters
        if weighting is not None:
            weighting, pool = weighting.refined_on(unweighted, request.seed)
            pool = dataclasses.replace(pool, independent=float(chains.effective.min() / unweighted.shape[1]))
            if augmented:
                weighting, path, moved, failed = self._augmented_run(runner, weighting)
                chains, parameters = _unpacked(path, float(moved.mean()))
                markov = chains.draws
            else:
                chains = resample(pool, self.sampler, request)
                used = AFTER_GIBBS + self.sampler
                parameters = jax.tree.map(lambda values: values[chains.sources.ravel()], parameters)
        diagnostics = self._diagnose(parameters, markov, failed)
        diagnostics["quadrature_error"] = self._quadrature_error(self.estimator, parameters, chains.draws)
        for extra in self.extras.estimators:
            mixture = model.process_for(extra)
            values = solve_on(mixture, extra, parameters).reshape(len(extra.names), request.chains, -1)
            self._quadrature_error(extra, parameters, values)
            most = request.total if pool is None or augmented else pool.effective * pool.independent
            chains = chains.with_rows(values, np.minimum(effective_by_lags(values), most))
            if pool is not None:
                unweighted = np.concatenate([unweighted, solve_on(mixture, extra, unweighted_parameters)])
        what = self.extras.predictive
        arrays = {} if what is None else predict(model.mixture, what, parameters, request.seed)
        return Sampled(chains, used, weighting, pool, unweighted, diagnostics, arrays)

    def _augmented_run(
        self, runner: MixtureChains, weighting: Weighting
    ) -> tuple[Weighting, augmented_gibbs.Position, np.ndarray, np.ndarray]:
        runner.weigh_by(weighting.m)
        pilot = runner.run(max(self.model.proposal.warmup // 2, 100), True, "Warming up")[0]
        refined = weighting.refined(_by_parameter(pilot.theta[:, 50:]))
        if refined.q is not weighting.q:
            runner.weigh_by(refined.m)
            runner.run(SWEEPS_PER_CALL, True, "Warming up")
        path, moved, failed = runner.run(self.request.draws, True, "Sweeps")
        if np.isneginf(path.log_m).any():
            raise TajaxError(
                "A chain did not find where the prior has mass. Widen the prior, check its units, or raise warmup."
            )
        return refined.judged(_by_parameter(path.theta)), path, moved, failed

    def _diagnose(self, parameters: Parameters, markov: np.ndarray, failed: np.ndarray) -> dict[str, object]:
        if (last_weight := float(parameters.weights[:, -1].mean())) > 0.005:
            warn(
                f"The mixture is truncated too early: its last component holds {last_weight:.1%} of the weight. Raise "
                f"components above {self.model.proposal.components}."
            )
        if (worst := max(map(r_hat, markov))) > 1.05:
            warn(
                f"The chains disagree (R-hat {worst:.2f}), so they have not found the whole posterior. Raise warmup "
                "and draws, or widen the prior."
            )
        if failed.mean() > 1e-3:
            warn(
                f"The functional had no value in {failed.mean():.1%} of the moves, which were rejected. Make it "
                "defined for every real number."
            )
        failures = {Status.NOT_CONVERGED.message: int(failed.sum())} if failed.any() else {}
        return {"solves": failed.size, "failed_solves": failures, "last_component_weight": last_weight}

    def _quadrature_error(self, estimator: Estimator, parameters: Parameters, draws: np.ndarray) -> float:
        """How far a much finer rule moves a few of the draws, in posterior sds."""
        if (mixture := self.model.process_for(estimator)).nodes.is_exact:
            return 0.0
        some = jax.tree.map(lambda x: x[np.linspace(0, len(x) - 1, _CHECKED_DRAWS).astype(int)], parameters)
        finer = self.model.process_for(estimator, 16 if len(mixture.centres) > 1 else 64)
        gaps = solve_on(finer, estimator, some) - solve_on(mixture, estimator, some)
        error = float(np.max(np.sqrt(np.mean(gaps**2, axis=1)) / np.maximum(draws.std(axis=(1, 2)), 1e-300)))
        if error > 0.1:
            warn(
                f"The atoms that stand in for the mixture move {estimator.names[0]} by {error:.2g} of its posterior "
                "sd. Raise nodes, or use a DirichletProcess."
            )
        return error
