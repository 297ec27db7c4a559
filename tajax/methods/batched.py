"""Finish the fits of a batch. `fit`'s own last steps make each `Posterior`, from the draws that the batch made."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import cast

import numpy as np

from tajax.augmentation.induced import Effort
from tajax.augmentation.priors import Prior
from tajax.augmentation.weighting import Weighting
from tajax.batches.binding import Analysis, Member
from tajax.batches.screening import Signs, doubts_q, flagged, signs_of
from tajax.batches.weighing import Chunk, Own, Weighed, Weigher, has_ties
from tajax.draws.request import Request
from tajax.draws.stream import DrawStream
from tajax.engine import batching, runtime
from tajax.engine.kernel import Kernel
from tajax.errors import collecting_warnings
from tajax.io.loading import Selection
from tajax.methods.analysis import fitting
from tajax.methods.fit import finished
from tajax.proposals.choice import model_for
from tajax.proposals.dirichlet.model import DirichletModel
from tajax.proposals.dirichlet.posterior import DirichletPosterior
from tajax.proposals.dirichlet.process import DirichletProcess
from tajax.proposals.dirichlet.rows_posterior import MadeUpRowsPosterior
from tajax.proposals.extra_outputs import ExtraOutputs
from tajax.proposals.posterior import Sampled
from tajax.proposals.pseudo_values.model import Probed, PseudoValueModel
from tajax.proposals.pseudo_values.posterior import PseudoValuePosterior
from tajax.proposals.pseudo_values.scaled import Scaled
from tajax.recipes.stage import Solution
from tajax.results.diagnostics import FEWEST_EFFECTIVE
from tajax.results.posterior import Posterior
from tajax.results.posteriors import Deferred
from tajax.samplers import importance
from tajax.samplers.pool import Chains, Pool


def _weigh(solved: Solution, own: Own, weigher: Weigher) -> tuple[Weighed, Signs]:
    weighed = weigher(solved, own)
    weighed = weighed._replace(is_sound=weighed.is_sound & ~solved.clipped.any())  # which a fit's record counts
    return weighed, signs_of(weighed, weigher, own)[0]


_WEIGH = batching.over_datasets(Kernel(_weigh, compiles_quickly=False))


class _Stored(DirichletPosterior):
    """Its first draws have been made."""

    stored: np.ndarray | None = None

    def _take(self, count: int) -> np.ndarray:
        if (theta := self.stored) is None:
            return super()._take(count)
        self.stored, self.stream.attempted, self.stream.returned = None, count, count
        return theta


class _StoredPseudoValues(_Stored, PseudoValuePosterior):
    def check_arithmetic(self, sampled: Sampled) -> None:
        if self.real is not None:
            super().check_arithmetic(sampled)


class _StoredRows(_Stored, MadeUpRowsPosterior):
    pass


@dataclasses.dataclass(frozen=True)
class Drawn:
    """One data set of a batch, with its draws from the proposal's posterior."""

    analysis: Analysis
    member: Member
    scaled: Scaled | None
    real: np.ndarray | None  # before any pseudo-values; None if their arithmetic is known to be sound
    theta: np.ndarray

    def proposed(self, sampler: str, request: Request) -> DirichletPosterior:
        """What `fit` has once it has made these draws. Binding the data again raises the warnings of that step."""
        analysis, table = self.analysis, self.member.table
        functional, proposal = analysis.functional, analysis.proposal
        assert isinstance(proposal, DirichletProcess)
        rest = ExtraOutputs(), sampler, request
        proposed: _Stored
        with runtime.as_worker():  # which compiles no kernel ahead for the draws that it already has
            if (model := self.member.model) is None:
                assert self.scaled is not None
                estimator = functional.bind(table, may_be_separated=True)
                probed = Probed(self.scaled, DrawStream.bootstrap(estimator.with_parts, 0))
                pseudo_values = PseudoValueModel.of(functional, proposal, estimator, probed)
                proposed = mixed = _StoredPseudoValues(pseudo_values, estimator, *rest)
                mixed.real = self.real
            elif analysis.model is not None:
                proposed = _StoredRows(model, model.bind(table), *rest)
            else:
                again = (
                    model_for(table, functional, proposal, prior_for=analysis.prior_for)
                    if self.member.warnings
                    else model
                )
                assert isinstance(again, DirichletModel)
                proposed = _StoredRows(again, again.estimator, *rest)
        proposed.stored = self.theta
        return proposed


@dataclasses.dataclass(frozen=True)
class _Group:
    drawn: Drawn
    prior: Prior | None
    names: tuple[str, ...]
    request: Request
    sampler: str
    selection: Selection

    def posterior(self) -> Posterior:
        with collecting_warnings(quiet=True), fitting() as messages, runtime.as_worker():
            prior, request = self.prior, self.request
            proposed = self.drawn.proposed(self.sampler, request)
            model, effort = proposed.model, Effort.for_draws(request.total)
            m = None if prior is None else Weighting.of(model, prior, request.seed, effort=effort)
            return finished(
                model.functional, model, model.estimator, proposed, prior, m, request, self.selection, messages
            )

    def plain_chains(self, log_m: np.ndarray | None) -> Chains | None:
        """What `posterior` would give, unless it would do more than resample, or might warn."""
        theta, request = self.drawn.theta, self.request
        if log_m is None:
            chains = Chains.independent(theta, request.chains)
        else:
            pool = Pool(theta, log_m)
            if self.sampler == "mh" or 2 * pool.effective < request.total:
                return None
            chains = importance.sample(pool, request.chains, request.draws, request.seed)
        if chains.effective.min() < FEWEST_EFFECTIVE or doubts_q(self.drawn.member, chains.draws.reshape(theta.shape)):
            return None
        return chains

    def bare(self, sources: np.ndarray | None, effective: np.ndarray) -> Posterior:
        theta = self.drawn.theta
        draws = theta.reshape(len(self.names), self.request.chains, -1) if sources is None else theta[:, sources]
        ess = dict(zip(self.names, effective.tolist(), strict=True))
        return Posterior(dict(zip(self.names, draws, strict=True)), {}, {"ess": ess})

    def deferred(self, log_m: np.ndarray | None, is_flagged: bool) -> Deferred:
        if is_flagged or (chains := self.plain_chains(log_m)) is None:
            return Deferred.of(self.posterior())
        table = self.drawn.member.table
        sources = None if log_m is None else chains.sources.astype(np.int32)
        rows = table.observations if table.design is None else cast(int, table.design["rows"])
        size = self.drawn.theta.nbytes + (0 if sources is None else sources.nbytes)
        return Deferred(
            self.posterior,
            functools.partial(self.bare, sources, chains.effective),
            (),
            (*self.names, self.drawn.member.comparison),
            rows,
            table.dropped,
            size,
        )


def fitted(
    chunk: Chunk, analysis: Analysis, requests: Sequence[Request], sampler: str, selection: Selection
) -> Iterator[tuple[int, Deferred]]:
    """The members that have a result, by their keys. Any other is to be fitted alone, which says why it has none."""
    (real, theta, log_m, is_sound), signs = _WEIGH((chunk.solved, chunk.own), chunk.weigher)
    stack, count = chunk.stack, len(chunk.members)
    flags = flagged(chunk, signs)
    for place in np.flatnonzero(is_sound[:count] & ~has_ties(real[:count])).tolist():
        member, scaled = chunk.members[place], batching.unstack(chunk.scaled, place)
        drawn = Drawn(analysis, member, scaled, real[place] if flags[place] else None, theta[place].copy())
        group = _Group(drawn, stack.prior, stack.estimator.names, requests[place], sampler, selection)
        with contextlib.suppress(ValueError, ArithmeticError):
            yield member.key, group.deferred(None if log_m is None else log_m[place], flags[place])
