"""Keep the evidence of a fit, and put another prior on it without new draws."""

import dataclasses
from typing import Any

import numpy as np

from tajax.density.interface import log_density
from tajax.errors import TajaxError, quoted, warn
from tajax.methods.analysis import FEWEST_EFFECTIVE, fitting
from tajax.methods.artefacts import warn_of_artefacts
from tajax.methods.priors import Prior, build_prior
from tajax.methods.weighting import Weighting
from tajax.numerics.random import host_generator
from tajax.results.posterior import Posterior
from tajax.results.reweighting_cache import ReweightingCache, required
from tajax.samplers.interface import Pool, effective_draws, systematic_counts
from tajax.samplers.pareto import looks_unbounded, pareto_k

_MOST_KEPT = 2**16
_CURVE_POINTS = 401


def _selection(theta: np.ndarray) -> np.ndarray:
    return theta[..., :: -(-theta.shape[-1] // _MOST_KEPT)]


def _curves(prior: Prior, proposal: np.ndarray, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    places = list(prior.places)
    ends = np.concatenate([np.quantile(draws[places], [0.002, 0.998], axis=1) for draws in (proposal, kept)])
    low, high = ends.min(axis=0), ends.max(axis=0)
    points = np.linspace(low - (high - low) / 4, high + (high - low) / 4, _CURVE_POINTS, axis=1)
    points = np.round(points) if prior.discrete else points
    theta = np.tile(np.median(kept[places], axis=1)[:, None, None], (1, *points.shape))
    theta[range(len(places)), range(len(places))] = points
    return points, log_density(prior.density, theta.reshape(len(places), -1)).reshape(points.shape)


def gather_evidence(
    weighting: Weighting | None, pool: Pool | None, proposal: np.ndarray, draws: np.ndarray
) -> dict[str, np.ndarray]:
    """`proposal` and `draws` are (parameters, ·), with any further functionals after θ."""
    if weighting is None or pool is None or (prior := weighting.prior) is None:
        return {}
    ratio: Any = weighting.m
    places = list(prior.places)
    proposal = proposal[:, :_MOST_KEPT]
    kept = _selection(draws.reshape(len(draws), -1))
    both = np.concatenate([proposal[places], kept[places]], axis=1)
    inside = np.all((both > ratio.bounds[:, :1]) & (both < ratio.bounds[:, 1:]), axis=0)
    log_p, log_q = log_density(prior.density, both), np.where(inside, log_density(ratio.q, both), np.inf)
    count = proposal.shape[1]
    in_tail = np.zeros(count, bool) if weighting.q is None else weighting.q.estimate.in_tail(proposal[places])
    return ReweightingCache(
        np.array(places),
        np.array(pool.independent),
        proposal.copy(),
        log_p[:count],
        log_q[:count],
        in_tail,
        kept.copy(),
        log_p[count:],
        log_q[count:],
        *_curves(prior, proposal, kept),
    ).arrays()


def reweight(posterior: Posterior, prior: Any, *, seed: int = 0) -> Posterior:
    """The posterior under another prior on the same parameters, without new draws. A loaded one will do.

    It warns when the draws no longer cover the new posterior; then fit again.

    >>> import numpyro.distributions as dist, tajax
    >>> flat = tajax.fit({"y": [1, 0, 0, 1, 1, 1]}, tajax.functionals.Mean("y"), {"mean": dist.Beta(1, 1)})
    >>> round(reweight(flat, {"mean": dist.Beta(2, 2)}).mean()["mean"], 2)  # Beta(6, 4)
    0.6
    """
    evidence, names = required(posterior._cache, "Reweighting"), tuple(posterior.draws)
    with fitting() as messages:
        traced, places = build_prior(prior, names), evidence.places.tolist()
        if list(traced.places) != places or traced.discrete != posterior.settings["discrete_prior"]:
            raise TajaxError(
                f"The new prior must be on {quoted(names[j] for j in places)}, and of the same kind, as the old one. "
                "Or fit again."
            )
        at_proposal, at_kept = (
            log_density(traced.density, theta[places]) for theta in (evidence.proposal, evidence.kept)
        )
        found = evidence.under(at_proposal, at_kept, min(posterior.ess().values()))
        if not found.effective:
            raise TajaxError("The new prior has no mass where these draws lie. Widen it, or fit again.")
        shape = posterior.draws[names[0]].shape
        counts = systematic_counts(found.weights, shape[0] * shape[1], host_generator(seed, "reweight"))
        theta = np.repeat(found.theta, counts, axis=1)
        effective = np.maximum(effective_draws(found.theta, counts) * found.independent, 1)
        from_proposal, k = found.theta is evidence.proposal, pareto_k(found.weights)
        in_tail = float(found.weights @ evidence.proposal_in_tail) if from_proposal else 0.0
        if effective.min() < FEWEST_EFFECTIVE or looks_unbounded(found.weights, k) or in_tail > 0.02:
            warn(
                f"Reweighting is no longer reliable: {effective.min():,.0f} draws are effective, Pareto k is {k:.2f}, "
                f"and {in_tail:.0%} of the weight is in the tail of q. Fit again with the new prior."
            )
        kept = _selection(theta)
        changes = {"ess": dict(zip(names, effective.tolist(), strict=True)), "pareto_k": k, "acceptance_rate": None}
        if posterior.log_q is not None:
            accuracy = posterior.log_q.accuracy(sample := Weighting.to_judge(kept))
            if posterior.settings["log_q"] is None:  # else q belongs to other data
                warn_of_artefacts(posterior.log_q, traced, posterior.log_q.model.reference, sample)
            posterior.log_q.warn_of_doubts(accuracy)
            changes["q_error"] = dict(zip(names, accuracy.of_means.tolist(), strict=True))
        log_q = _selection(np.repeat(evidence.proposal_log_q if from_proposal else evidence.kept_log_q, counts))
        points, curves = _curves(traced, evidence.proposal, kept)
        renewed = dataclasses.replace(
            evidence,
            proposal_log_p=at_proposal,
            kept=kept,
            kept_log_p=log_density(traced.density, kept[places]),
            kept_log_q=log_q,
            curve_points=points,
            curve_log_p=curves,
        )
    return dataclasses.replace(
        posterior,
        draws=dict(zip(names, theta.reshape(-1, *shape), strict=True)),
        settings=posterior.settings | {"prior": traced.description, "sampler": "reweighted", "predict": None},
        diagnostics=posterior.diagnostics | changes,
        warnings=(*(f"From the first fit: {message}" for message in posterior.warnings), *messages),
        _arrays=renewed.arrays(),
    )
