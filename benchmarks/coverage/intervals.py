"""One data set's 95% intervals, by `fit` and by its peers."""

import contextlib
import functools
import warnings

import numpy as np
from scipy import stats

from benchmarks.coverage.cell import Cell, Columns
from tajax.augmentation.induced import Effort
from tajax.augmentation.weighting import Weighting
from tajax.draws.request import Request
from tajax.draws.stream import DrawStream
from tajax.engine.random import host_generator
from tajax.errors import TajaxError, collecting_warnings
from tajax.io.loading import Selection
from tajax.methods.analysis import read_data
from tajax.proposals.choice import model_for, proposal_posterior, traced_once
from tajax.proposals.pseudo_values.posterior import PseudoValuePosterior

DRAWS = 2000
_MOST_LEFT_OUT = 100  # with more units, the jackknife leaves out a group of them at a time
_WILD_DRAWS = 999
_EFFORT = Effort(first_draws=2048, most_draws=2048, judged_on=256)  # an error of q averages out over the data sets


def jackknife(stream: DrawStream, index: int) -> tuple[float, float]:
    """The t interval from leaving out each unit, stratum by stratum. It has no ends if some refit has no value."""
    table = stream.table
    strata = np.zeros(len(table), int) if table.layout is None else table.layout.strata
    groups = np.arange(len(strata))
    if len(groups) > _MOST_LEFT_OUT and not strata.any():
        groups = host_generator("jackknife").permutation(len(groups)) % _MOST_LEFT_OUT
    of_groups = strata[np.unique(groups, return_index=True)[1]]
    sizes = np.bincount(of_groups)[of_groups]
    factors = np.where(strata[:, None] == of_groups, sizes / (sizes - 1), 1) * (
        groups[:, None] != np.arange(len(sizes))
    )
    factors = np.hstack([np.ones((len(strata), 1)), factors])
    estimate, *without = stream.under(lambda some: factors[:, some], factors.shape[1])[index]
    means = np.bincount(of_groups, without)[of_groups] / sizes
    error = np.sqrt(np.sum((sizes - 1) / sizes * (without - means) ** 2))
    half = stats.t.ppf(0.975, len(sizes) - len(set(of_groups))) * (error if np.isfinite(error) else np.inf)
    return estimate - half, estimate + half


@functools.cache
def _wild_test() -> type:
    """The library defines and compiles its inner loop anew at every call, so keep the first compilation."""
    import numba
    from wildboottest import wildboottest as library

    compiled = {}
    library.njit = lambda **_: lambda loop: compiled.setdefault(loop.__code__, numba.njit(loop))
    return library.WildboottestCL


def wild_bootstrap_covers(cell: Cell, data: Columns, seed: int) -> bool:
    """Whether the restricted wild cluster bootstrap, with Webb's weights, does not reject the truth."""
    assert cell.least_squares is not None
    response, term = cell.least_squares
    x = np.column_stack([np.ones(len(data["g"])), *([data[term]] if term else [])])
    tested = np.eye(x.shape[1])[-1]
    test = _wild_test()(x, data[response] - cell.truth * x[:, -1], data["g"], tested, _WILD_DRAWS, None, seed, False)
    test.get_scores(bootstrap_type="11", impose_null=True)
    test.get_weights(weights_type="webb")
    for step in (test.get_numer, test.get_denom, test.get_tboot, test.get_vcov, test.get_tstat):
        step()
    test.get_pvalue(pval_type="two-tailed")
    return bool(test.pvalue > 0.05)


def _interval(draws: np.ndarray) -> np.ndarray:
    return np.quantile(draws, [0.025, 0.975])


def judged(cell: Cell, seed: int, dataset: int) -> dict[str, float]:
    """The ends of each interval. A method that refuses the data has none.

    These are `fit`'s own steps without its record, so that the peers can share the data and the bootstrap's draws.
    """
    data = cell.simulate(host_generator(seed, cell.label, dataset), cell.n)
    found = {}
    with collecting_warnings(quiet=True) as messages, contextlib.suppress(TajaxError):
        table, functional, _ = read_data(data, cell.functional, Selection(design=cell.design))
        prior_for = traced_once({cell.parameter: cell.prior})
        request = Request(DRAWS, 1, dataset)
        model = model_for(table, functional, prior_for=prior_for)
        estimator, prior = model.estimator, prior_for(model.estimator.names)
        index = estimator.names.index(cell.parameter)
        estimator.check_separation(prior.indices)
        proposed = proposal_posterior(model, estimator, "importance", request)
        sampled = proposed.sample(Weighting.of(model, prior, dataset, effort=_EFFORT))
        found["fit_low"], found["fit_high"] = _interval(sampled.chains.draws[index])
        found |= {"warned": bool(messages), "made_up_rows": not isinstance(proposed, PseudoValuePosterior)}
        if not estimator.draft.separations:
            stream = DrawStream.bootstrap(estimator, dataset) if found["made_up_rows"] else proposed.stream
            real = stream.take(DRAWS) if found["made_up_rows"] else proposed.real
            found["bootstrap_low"], found["bootstrap_high"] = _interval(real[index])
            found["jackknife_low"], found["jackknife_high"] = jackknife(stream, index)
    if cell.peer:
        with warnings.catch_warnings(action="ignore"):
            found["peer_low"], found["peer_high"] = cell.peer(data)
    if cell.least_squares:
        with warnings.catch_warnings(action="ignore"):
            found["wild"] = wild_bootstrap_covers(cell, data, dataset)
    return found
