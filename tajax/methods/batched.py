"""Finish the fits of a batch. `fit`'s own last steps make each `Posterior`, from the draws that the batch made."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import cast

import jax.numpy as jnp
import numpy as np

from tajax.augmentation.checks import warn_of_a_missed_spike
from tajax.augmentation.induced import Effort
from tajax.augmentation.priors import Prior
from tajax.augmentation.weighting import Weighting
from tajax.batches.binding import Analysis, Member
from tajax.batches.weighing import Chunk, Own, Weighed, Weigher, has_ties
from tajax.draws.request import Request
from tajax.draws.stream import DrawStream
from tajax.engine import batching, runtime
from tajax.engine.arrays import Array
from tajax.engine.kernel import Kernel
from tajax.errors import collecting_warnings
from tajax.io.loading import Selection
from tajax.methods.analysis import fitting
from tajax.methods.fit import finished
from tajax.proposals.dirichlet.posterior import DirichletPosterior
from tajax.proposals.dirichlet.process import DirichletProcess
from tajax.proposals.dirichlet.rows_posterior import MadeUpRowsPosterior
from tajax.proposals.extra_outputs import ExtraOutputs
from tajax.proposals.posterior import Sampled
from tajax.proposals.pseudo_values.model import Probed, PseudoValueModel
from tajax.proposals.pseudo_values.posterior import PseudoValuePosterior
from tajax.proposals.pseudo_values.scaled import Scaled
from tajax.recipes.arithmetic_checks import check_arithmetic
from tajax.recipes.stage import Solution
from tajax.results.certainty import warn_of_certainty
from tajax.results.diagnostics import FEWEST_EFFECTIVE
from tajax.results.posterior import Posterior
from tajax.results.posteriors import Deferred
from tajax.samplers import importance
from tajax.samplers.pareto import HEAVIEST_HARMLESS
from tajax.samplers.pool import Chains, Pool

_GLANCE = 256  # draws, which show whether they differ by more than rounding
_FAR_SCORES = np.linspace(3, 9, 2**11)  # in sds
_HARMLESS_FAR_ODDS = 0.01  # `warn_of_an_unseen_mode` speaks from five times as much


def _weigh(solved: Solution, own: Own, weigher: Weigher) -> tuple[Weighed, Array]:
    """Also gives the rough odds that the posterior of one parameter lies far beyond the draws."""
    weighed = weigher(solved, own)
    weighed = weighed._replace(is_sound=weighed.is_sound & ~solved.clipped.any())  # which a fit's record counts
    if (m := own.m) is None or weighed.log_m is None or len(weigher.indices) > 1:
        return weighed, jnp.zeros(())
    draws = weighed.theta[weigher.indices[0]]
    scores = np.append(-_FAR_SCORES, _FAR_SCORES)
    top = weighed.log_m.max()
    far = jnp.exp(m.log_density(draws.mean() + draws.std() * scores[None]) - top - scores**2 / 2)
    return weighed, far.sum() * (_FAR_SCORES[1] - _FAR_SCORES[0]) / jnp.exp(weighed.log_m - top).mean() / np.sqrt(
        2 * np.pi
    )


_WEIGH = batching.over_datasets(Kernel(_weigh, compiles_quickly=False))


class _Stored(DirichletPosterior):
    """Its first draws have been made, and their arithmetic checked."""

    stored: np.ndarray | None = None

    def _take(self, count: int) -> np.ndarray:
        if (theta := self.stored) is None:
            return super()._take(count)
        self.stored, self.stream.attempted, self.stream.returned = None, count, count
        return theta

    def check_arithmetic(self, sampled: Sampled) -> None:
        pass


class _StoredPseudoValues(_Stored, PseudoValuePosterior):
    pass


class _StoredRows(_Stored, MadeUpRowsPosterior):
    pass


@dataclasses.dataclass(frozen=True)
class _Drawn:
    """One data set, with its draws from the proposal's posterior."""

    analysis: Analysis
    prior: Prior | None
    member: Member
    scaled: Scaled | None
    names: tuple[str, ...]
    theta: np.ndarray
    request: Request
    sampler: str
    selection: Selection
    warnings: tuple[str, ...] = ()  # of its arithmetic

    def _proposed(self) -> _Stored:
        rest = ExtraOutputs(), self.sampler, self.request
        if (rows_model := self.member.model) is not None:
            return _StoredRows(rows_model, rows_model.estimator, *rest)
        functional, proposal = self.analysis.functional, self.analysis.proposal
        assert self.scaled is not None and isinstance(proposal, DirichletProcess)
        estimator = functional.bind(self.member.table)
        probed = Probed(self.scaled, DrawStream.bootstrap(estimator, 0))
        return _StoredPseudoValues(PseudoValueModel.of(functional, proposal, estimator, probed), estimator, *rest)

    def posterior(self) -> Posterior:
        # As a worker it compiles no kernel ahead for the draws that it already has.
        with collecting_warnings(quiet=True), fitting() as messages, runtime.as_worker():
            messages += self.warnings
            proposed, prior, request = self._proposed(), self.prior, self.request
            proposed.stored, model, effort = self.theta, proposed.model, Effort.for_draws(request.total)
            m = None if prior is None else Weighting.of(model, prior, request.seed, effort=effort)
            return finished(
                model.functional, model, model.estimator, proposed, prior, m, request, self.selection, messages
            )

    def plain_chains(self, log_m: np.ndarray | None) -> Chains | None:
        """What `posterior` would give, unless it would do more than resample, or might warn."""
        member, prior, request = self.member, self.prior, self.request
        if self.warnings or member.warnings or (self.scaled is not None and self.scaled.is_dominated.any()):
            return None
        if prior is None or log_m is None:
            chains = Chains.independent(self.theta, request.chains)
        else:
            pool = Pool(self.theta, log_m)
            is_even = 2 * pool.effective >= request.total and pool.weights.max() * request.total <= HEAVIEST_HARMLESS
            if self.sampler == "mh" or not is_even or prior.has_a_spike(self.theta):
                return None
            chains = importance.sample(pool, request.chains, request.draws, request.seed)
        with collecting_warnings(quiet=True) as messages:
            warn_of_a_missed_spike(prior, self.theta, self.names)
            few = chains.draws[:, 0, :: max(request.draws // _GLANCE, 1)]
            table = member.table
            warn_of_certainty(self.names, few, table.columns.values(), table.observations)
            if member.weighting is not None:
                member.weighting.judged(chains.draws.reshape(len(self.names), -1)).report(member.table)
        return None if messages or chains.effective.min() < FEWEST_EFFECTIVE else chains

    def bare(self, sources: np.ndarray | None, effective: np.ndarray) -> Posterior:
        draws = (
            self.theta.reshape(len(self.names), self.request.chains, -1) if sources is None else self.theta[:, sources]
        )
        ess = dict(zip(self.names, effective.tolist(), strict=True))
        return Posterior(dict(zip(self.names, draws, strict=True)), {}, {"ess": ess})

    def deferred(self, log_m: np.ndarray | None, may_miss_a_mode: bool) -> Deferred:
        if may_miss_a_mode or (chains := self.plain_chains(log_m)) is None:
            return Deferred.of(self.posterior())
        table = self.member.table
        sources = None if log_m is None else chains.sources.astype(np.int32)
        rows = table.observations if table.design is None else cast(int, table.design["rows"])
        size = self.theta.nbytes + (0 if sources is None else sources.nbytes)
        return Deferred(
            self.posterior,
            functools.partial(self.bare, sources, chains.effective),
            (),
            (*self.names, self.member.comparison),
            rows,
            table.dropped,
            size,
        )


def fitted(
    chunk: Chunk, analysis: Analysis, requests: Sequence[Request], sampler: str, selection: Selection
) -> Iterator[tuple[int, Deferred]]:
    """The members that have a result, by their keys. Any other is to be fitted alone, which says why it has none."""
    (real, theta, log_m, is_sound), far_odds = _WEIGH((chunk.solved, chunk.own), chunk.weigher)
    estimator, count = chunk.stack.estimator, len(chunk.members)
    for place in np.flatnonzero(is_sound[:count] & ~has_ties(real[:count])).tolist():
        member = chunk.members[place]
        scaled = batching.unstack(chunk.scaled, place)
        with contextlib.suppress(ValueError, ArithmeticError):
            with collecting_warnings(quiet=True) as messages:
                check_arithmetic(estimator, real[place])
            own = theta[place].copy(), requests[place], sampler, selection, tuple(messages)
            drawn = _Drawn(analysis, chunk.stack.prior, member, scaled, estimator.names, *own)
            may_miss_a_mode = not far_odds[place] < _HARMLESS_FAR_ODDS
            yield member.key, drawn.deferred(None if log_m is None else log_m[place], may_miss_a_mode)
