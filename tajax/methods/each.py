"""One analysis for each group of the data."""

import collections
import contextlib
import dataclasses
import functools
import logging
from collections.abc import Callable, Mapping

import numpy as np

from tajax.augmentation.induced import InducedDensity
from tajax.augmentation.model import Proposal
from tajax.augmentation.priors import LogFunction
from tajax.batches.binding import Analysis
from tajax.batches.weighing import chunks
from tajax.data.design import Design
from tajax.data.labels import Label
from tajax.data.table import Table
from tajax.distributions import models
from tajax.draws.request import LEAST_GROUP_SEED, Request
from tajax.engine import batching, random, runtime
from tajax.engine.machine import host_memory
from tajax.engine.progress import progress
from tajax.errors import TajaxError, collecting_warnings, listed, one_line, quoted, warn
from tajax.functionals.interface import Functional
from tajax.io.files import Data
from tajax.io.groups import Group, split
from tajax.io.loading import Selection, open_source
from tajax.methods.analysis import Reader
from tajax.methods.batched import fitted
from tajax.methods.fit import check_arguments, fit
from tajax.methods.pooling.shared_rows import index_of, with_fingerprint
from tajax.proposals.choice import traced_once
from tajax.proposals.dirichlet.process import DirichletProcess
from tajax.results.posterior import Posterior
from tajax.results.posteriors import Deferred, Posteriors

_CALLS_IN_A_BATCH = 4
_MANY_PARAMETERS = 1000


@dataclasses.dataclass(frozen=True)
class _Job:
    by: str
    reader: Reader
    request: Request
    sampler: str
    in_a_call: int  # groups
    analysis: Callable[[Functional], Analysis] | None  # None if no group can be fitted in a batch
    fit_alone: Callable[..., Posterior]

    def seed(self, group: Group) -> int:
        seed = int(random.stream(self.request.seed, "group", group.text)) >> 11  # which JSON's readers keep whole
        return seed if seed >= LEAST_GROUP_SEED else seed + LEAST_GROUP_SEED

    def labelled(self, group: Group, posterior: Posterior) -> Posterior:
        about = {"by": self.by, "label": group.text, "shares_clusters": group.shares_clusters}
        return dataclasses.replace(posterior, settings=posterior.settings | {"group": about})

    def _together(self, groups: list[Group], analysis_of: Callable[[Functional], Analysis]) -> dict[int, Deferred]:
        """The regular groups, by their places."""
        tables = dict[int, Table]()
        functional = None
        found = dict[int, Deferred]()
        for place, group in enumerate(groups):
            with collecting_warnings(quiet=True) as messages, contextlib.suppress(ValueError, ArithmeticError):
                table, functional, _ = self.reader(group.source)
                tables |= {} if messages else {place: table}
        if functional is None:
            return found
        analysis, index = analysis_of(functional), index_of(groups[0].source)
        seeds = {place: self.seed(groups[place]) for place in tables}
        for chunk in chunks(analysis, tables, seeds, self.request.total, self.in_a_call):
            requests = [dataclasses.replace(self.request, seed=seeds[member.key]) for member in chunk.members]
            for place, result in fitted(chunk, analysis, requests, self.sampler, self.reader.selection):
                result = result.then(functools.partial(with_fingerprint, table=tables[place], index=index))
                found[place] = result.then(functools.partial(self.labelled, groups[place]))
        return found

    def run(self, groups: list[Group]) -> list[Deferred | str]:
        """Each group's result, or why it has none."""
        found = {} if self.analysis is None else self._together(groups, self.analysis)
        return [found.get(place) or self._alone(group) for place, group in enumerate(groups)]

    def _alone(self, group: Group) -> Deferred | str:
        try:
            with collecting_warnings(quiet=True):
                return Deferred.of(self.labelled(group, self.fit_alone(group.source, seed=self.seed(group))))
        except (ValueError, ArithmeticError) as error:  # ours, and NumPy's on degenerate draws
            return str(error) if isinstance(error, TajaxError) else one_line(error)


def fit_each(
    data: Data,
    functional: Functional,
    prior: models.Distributions | None = None,
    *,
    by: str,
    proposal: Proposal | None = None,
    sampler: str = "auto",
    draws: int = 10_000,
    chains: int = 4,
    seed: int = 0,
    missing: str = "error",
    counts: str | None = None,
    design: Design | None = None,
    where: str | None = None,
    also: Mapping[str, Functional] | None = None,
    predict: bool = False,
    log_q: InducedDensity | LogFunction | None = None,
    log_m: LogFunction | None = None,
    prior_draws: int | None = None,
) -> Posteriors:
    """`fit` for each group of rows that share a label in the column `by`, many groups at a time.

    The other arguments are those of `fit`. A group's result depends on its rows, its label and the seed alone, and
    `fit` on those rows gives it again with the seed in its settings. One that fails
    is named in a warning and in the result's `failures`, and the others are kept.

    >>> from tajax import functionals as fn
    >>> data = {"site": ["a"] * 4 + ["b"] * 4, "y": [1, 0, 0, 0, 1, 1, 1, 0]}
    >>> each = fit_each(data, fn.Mean("y"), {"mean": "Beta(2, 2)"}, by="site")
    >>> each.summary()["mean"].round(1).tolist()  # Beta(3, 5) and Beta(5, 3)
    [0.4, 0.6]
    """
    request = Request.of(draws, chains, seed)
    selection = Selection(missing, counts, design, where)
    check_arguments(prior, proposal, sampler, log_q, log_m)
    reader = Reader(functional, selection, also)
    groups = split(open_source(data, [*reader.expected, by] if isinstance(by, str) else ()), by, missing, design)
    _check_memory_ahead(reader, groups, request)
    alone = functools.partial(
        fit, functional=functional, prior=prior, proposal=proposal, sampler=sampler, draws=draws, chains=chains,
        missing=missing, counts=counts, design=design, where=where, also=also, predict=predict, log_q=log_q,
        log_m=log_m, prior_draws=prior_draws,
    )  # fmt: skip
    prior_for = traced_once(prior)
    analysis = functools.partial(Analysis, prior_for=prior_for, proposal=proposal or DirichletProcess())
    is_plain = not also and predict is False and log_q is None and log_m is None and prior_draws is None
    is_plain &= sampler in ("auto", "importance", "mh") and not functional.learns_from_rows
    in_a_call = batching.datasets_in_a_call(request.total, len(groups))
    job = _Job(by, reader, request, sampler, in_a_call, analysis if is_plain else None, alone)
    results = _run(job, groups)
    return _collected(by, {group.label: results[group.label] for group in groups})


def _run(job: _Job, groups: list[Group]) -> dict[Label, Deferred | str]:
    """Groups of like sizes share a batch. A few go one after another, so that each has all the cores."""
    groups = sorted(groups, key=lambda group: group.source.size)
    results = dict[Label, Deferred | str]()
    size = min(_CALLS_IN_A_BATCH * job.in_a_call, -(-len(groups) // runtime.worker_count()))
    batches = [groups[first : first + size] for first in range(0, len(groups), size)]
    is_shared = len(batches) >= runtime.worker_count() and not any(each.functions for each in job.reader.functionals)
    with runtime.one_blas_thread(), progress("Groups", len(groups)) as advance:
        for some, found in zip(batches, (runtime.parallel_map if is_shared else map)(job.run, batches), strict=True):
            if not results:
                _check_memory([each.bytes for each in found if isinstance(each, Deferred)], len(groups), job.request)
            results |= {group.label: result for group, result in zip(some, found, strict=True)}
            advance(len(some))
    return results


def _check_memory_ahead(reader: Reader, groups: list[Group], request: Request) -> None:
    """Before anything is drawn. The parameters are counted only where their number might matter."""
    if request.total * len(groups) <= request.most_draws(_MANY_PARAMETERS):
        return
    for group in groups:
        with collecting_warnings(quiet=True):
            try:
                table, functional, also = reader(group.source)
                estimators = [each.bind(table, may_be_separated=True) for each in (functional, *also.values())]
            except (ValueError, ArithmeticError):  # which its own fit reports
                continue
        parameters = sum(len(estimator.names) for estimator in estimators)
        request.check_memory(parameters)
        _check_memory([8 * parameters * request.total], len(groups), request)
        return


def _check_memory(sizes: list[int], count: int, request: Request) -> None:
    """Given the bytes that some of the groups hold."""
    if sizes and (share := float(np.mean(sizes)) * count / host_memory()) > 0.75:
        raise TajaxError(
            f"The draws of {count:,} groups need about {share * host_memory() / 2**30:,.0f} GiB of memory, and this "
            f"machine has {host_memory() / 2**30:.0f}. Use draws={max(int(request.draws / share / 2), 4):,} or fewer."
        )


def _collected(by: str, results: Mapping[Label, Deferred | str]) -> Posteriors:
    failures = {label: each for label, each in results.items() if isinstance(each, str)}
    kept = {label: each for label, each in results.items() if isinstance(each, Deferred)}
    if failures:
        label, cause = next(iter(failures.items()))
        if not kept:
            raise TajaxError(f"No group of {by!r} could be fitted. For {label!r}: {cause}")
        warn(
            f"{len(failures):,} of {len(results):,} groups failed and are left out: {quoted(failures)}; see the "
            f"result's failures. For {label!r}: {cause}"
        )
    if doubtful := [label for label, each in kept.items() if each.warnings]:
        warn(
            f"{len(doubtful):,} of {len(results):,} groups raised a warning: {quoted(doubtful)}; see the summary's "
            f"warning column. For {doubtful[0]!r}: {kept[doubtful[0]].warnings[0]}"
        )
    [(usual, _)] = collections.Counter(each.meaning for each in kept.values()).most_common(1)
    if others := [label for label, each in kept.items() if each.meaning != usual]:
        own, rest = (listed([part for part in each if part]) for each in (kept[others[0]].meaning, usual))
        warn(
            f"The groups {quoted(others)} have other levels than the rest, so a parameter may not mean the same in "
            f"them: {others[0]!r} has {own}, and the rest have {rest}. Give every group the same levels."
        )
    if dropped := sum(each.dropped for each in kept.values()):
        logging.getLogger("tajax").warning("Dropped %s row(s) with missing values.", f"{dropped:,}")
    return Posteriors(by, kept, failures)
