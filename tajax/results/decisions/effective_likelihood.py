"""The effective likelihood of a result: a curve for one continuous parameter, and a value at a point for the rest."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike
from numpyro import primitives

from tajax.density.curve import Curve
from tajax.density.estimate import TooFewDraws, estimate_density
from tajax.engine.arrays import Bounds
from tajax.engine.random import host_generator
from tajax.errors import TajaxError, encodable, quoted, warn
from tajax.expressions.expression import one_parameter
from tajax.results.decisions.stated_prior import StatedPrior
from tajax.results.likelihood import Likelihood, require_a_density
from tajax.results.record import Result
from tajax.results.reweighting_cache import required

_NEIGHBOURS = 200, 2000  # of a point: for q alone, which is smooth; and where other parameters are averaged out
_COARSEST_STEP = 0.05  # between neighbouring floats, in sds
REACH = "If the result was saved without its tails, fit again; otherwise its draws reach no further."
LogRest = Callable[[np.ndarray], np.ndarray]


def bounds_of(posterior: Result, name: str) -> Bounds:
    low, high = posterior.diagnostics.get("range", {}).get(name, (None, None))
    return -np.inf if low is None else low, np.inf if high is None else high


def rest_of_the_prior(posterior: Result, asked: Sequence[str], purpose: str) -> LogRest | None:
    """The log prior of the other parameters, at draws of all. None if no other has one."""
    cache = required(posterior._cache, purpose)
    names = list(posterior.draws)
    with_prior = [names[index] for index in cache.indices]
    if others := [name for name in asked if name not in with_prior]:
        raise TajaxError(
            f"{purpose} needs q of its parameter, but the prior is on {quoted(with_prior)} and not on "
            f"{quoted(others)}. Fit again with a prior on that; or, of shares that add up to 1, leave out the last."
        )
    if len(asked) == len(with_prior):
        return None
    if (prior := StatedPrior.of(posterior)) is None or (factors := prior.alone(asked)) is None:
        raise TajaxError(
            f"This prior gives no density for {quoted(asked)} alone, so it cannot be divided out. Ask about all of "
            f"{quoted(with_prior)}, or use a prior with an independent entry for it."
        )
    rest = [factor for factor in prior.factors if factor not in factors]
    return lambda theta: prior.log_density(rest, dict(zip(names, theta, strict=True)))


def likelihood_of(posterior: Result, name: str, purpose: str) -> Likelihood:
    """Of a parameter whose prior is continuous. A result keeps it, with whatever curves it has needed so far."""
    if name not in posterior._likelihoods:
        cache = required(posterior._cache, purpose)
        rest = rest_of_the_prior(posterior, [name], purpose)
        posterior._likelihoods[name] = Likelihood(
            list(posterior.draws).index(name),
            cache.sets,
            bounds_of(posterior, name),
            float(cache.independent),
            cache.binomial,
            posterior._tails,
            rest,
        )
    found = posterior._likelihoods[name]
    assert isinstance(found, Likelihood)
    return found


def smooth_likelihood(posterior: Result, name: str, purpose: str) -> Likelihood:
    """The same, for a caller that needs a curve."""
    cache = required(posterior._cache, purpose)
    name = one_parameter(name, list(posterior.draws))
    if posterior.settings["discrete_prior"]:
        raise TajaxError(f"{purpose} needs a continuous parameter, and the prior on {name!r} is discrete.")
    if (found := likelihood_of(posterior, name, purpose)).is_lumpy:
        require_a_density([name], cache.weighable[[found.index]], purpose)
    if found.curve is None:
        raise TajaxError(f"{purpose} needs more draws of {name!r} than this result has. Fit again with more.")
    return found


def sole_likelihood(posterior: Result) -> Likelihood | None:
    """If the prior is a continuous one, on a single parameter."""
    cache = posterior._cache
    if cache is None or len(cache.indices) > 1 or posterior.settings["discrete_prior"]:
        return None
    return likelihood_of(posterior, list(posterior.draws)[cache.indices[0]], "")


def escapes_the_weights(posterior: Result) -> bool:
    """Whether a part of a posterior along the curve lies between the proposal's plain draws, or beyond them."""
    if (cache := posterior._cache) is None or "moved_share" not in posterior.diagnostics:
        return False
    plain, kept = cache.unweighted[cache.indices[0]], cache.kept[cache.indices[0]]
    beyond = np.mean((kept < plain.min()) | (kept > plain.max()))
    return bool(max(posterior.diagnostics["moved_share"], beyond) > 0.001)


def _mean_weight(offsets: np.ndarray, logs: np.ndarray, count: int) -> tuple[float, float]:
    """The log of the weights' mean at 0, with its error, from the nearest draws and with their trend taken out."""
    nearest = np.argsort(np.sum(offsets * offsets, axis=0))[:count]
    offsets, logs = offsets[:, nearest], logs[nearest]
    if np.count_nonzero(is_known := np.isfinite(logs)) < 10 * len(offsets):
        return np.nan, np.inf
    terms = np.vstack([np.ones(len(logs)), offsets]).T
    slopes = np.linalg.lstsq(terms[is_known], logs[is_known], rcond=None)[0]
    ratios = np.exp(np.where(is_known, logs - terms @ slopes, -np.inf))
    leverage = np.linalg.pinv(terms.T @ terms)[0, 0]
    return slopes[0] + np.log(ratios.mean()), ratios.std() / ratios.mean() * np.sqrt(leverage)


def at_points(
    posterior: Result, asked: Sequence[str], points: np.ndarray, purpose: str
) -> tuple[np.ndarray, np.ndarray]:
    """The log likelihood and its error at `points` (asked, ·), for discrete parameters or for several."""
    cache = required(posterior._cache, purpose)
    rest = rest_of_the_prior(posterior, asked, purpose)
    theta = cache.unweighted[[list(posterior.draws).index(name) for name in asked]]
    with np.errstate(all="ignore"):
        logs = (rest(cache.unweighted) if rest else 0) - cache.unweighted_log_q
        if posterior.settings["discrete_prior"]:
            weights = np.exp(logs - logs.max())
            there = (weights[np.all(np.abs(theta.T - point) < 1e-9, axis=1)] for point in points.T)
            sums, norms = np.array([(each.sum(), np.linalg.norm(each)) for each in there]).T
            return np.log(sums / len(logs)) + logs.max(), norms / sums / np.sqrt(cache.independent)
    theta = theta[:, cache.unweighted_log_q < np.inf]
    logs = logs[cache.unweighted_log_q < np.inf]
    try:
        bounds = np.array([bounds_of(posterior, name) for name in asked])
        estimate = estimate_density(theta, bounds, host_generator("likelihood"))
        whiten = np.linalg.inv(np.linalg.cholesky(np.cov(theta)))
    except (TooFewDraws, np.linalg.LinAlgError):
        return np.full(points.shape[1], np.nan), np.full(points.shape[1], np.inf)
    white = whiten @ theta
    count = _NEIGHBOURS[rest is not None] * len(asked) // 2
    means, errors = np.array([_mean_weight(white - (whiten @ x)[:, None], logs, count) for x in points.T]).T
    shortfalls, in_tail = estimate.doubts(points)
    errors = np.hypot(errors, np.sqrt(np.mean(shortfalls**2, axis=0))) / np.sqrt(cache.independent)
    return estimate.density.on_host(points) + means, np.maximum(errors, 0.5 * in_tail)


def effective_likelihood(posterior: Result, theta: Mapping[str, ArrayLike]) -> np.ndarray:
    purpose = "The effective likelihood"
    cache = required(posterior._cache, purpose)
    names = [list(posterior.draws)[index] for index in cache.indices]
    if not isinstance(theta, Mapping) or set(names) - set(theta):
        raise TajaxError(f"{purpose} needs a dict with values for {quoted(names)}.")
    values = np.array(np.broadcast_arrays(*(theta[name] for name in names)), float)
    points = values.reshape(len(names), -1)
    logs = np.full(values[0].size, np.nan)
    if sole_likelihood(posterior) is not None:
        for _, curve in smooth_likelihood(posterior, names[0], purpose).outwards():
            is_new = np.isnan(logs) & curve.covers(points[0])
            logs[is_new] = curve(points[0, is_new])
            if not np.any(np.isnan(logs) & np.isfinite(curve(np.nan_to_num(points[0])))):
                break
    else:
        draws = cache.weighable[cache.indices]
        if not posterior.settings["discrete_prior"]:
            require_a_density(names, draws, purpose)
        if np.any(seen := np.all((draws.min(axis=1) <= points.T) & (draws.max(axis=1) >= points.T), axis=1)):
            logs[seen] = at_points(posterior, names, points[:, seen], purpose)[0]
    with np.errstate(over="ignore"):
        return np.exp(logs).reshape(values.shape[1:])


def _is_in_a_numpyro_model() -> bool:
    """NumPyro has no public way to ask. If its stack of handlers moves, the only harm is a needless warning."""
    return bool(getattr(primitives, "_PYRO_STACK", None))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class LogLikelihood:
    """The log effective likelihood of one parameter. Call it with a value or an array, inside JAX or outside.

    Beyond its `range` it goes on in a straight line, so that a sampler can find its way in. It warns of that for plain
    numbers. Inside a model or a sampler it does not, so pass the draws to `check` afterwards.
    """

    name: str
    _curve: Curve
    _in_the_tail_of_q: Callable[[np.ndarray], np.ndarray]

    @property
    def range(self) -> Bounds:
        """The least and the greatest value at which it is known."""
        return self._curve.range

    def __call__(self, value: ArrayLike) -> jax.Array:
        if isinstance(value, jax.core.Tracer):
            number = jnp.asarray(value, float)
            self._check_precision(value.dtype if jnp.issubdtype(value.dtype, np.floating) else number.dtype)
            return jnp.asarray(self._curve(number, jnp, is_smooth=True))
        if isinstance(value, jax.Array | np.ndarray | np.generic) and jnp.issubdtype(value.dtype, np.floating):
            self._check_precision(value.dtype)
        if not _is_in_a_numpyro_model():  # which is first run at an arbitrary starting point
            self.check(value, share=0)
        return jnp.asarray(self._curve(np.asarray(value, float), is_smooth=True))

    def _check_precision(self, dtype: np.dtype) -> None:
        low, centre, high = self._curve.axis.theta_at(np.array([-1.0, 0, 1]))
        sd, limits = (high - low) / 2, jnp.finfo(dtype)
        if limits.bits == 64:
            return
        step = max(abs(centre) * float(limits.eps), float(limits.tiny))
        if step > _COARSEST_STEP * sd or abs(centre) + 10 * sd > float(limits.max):
            warn(
                f"{self.name!r} is about {centre:.12g} with an sd of {sd:.2g}, which {np.dtype(dtype).name} cannot "
                "resolve, so this likelihood comes out flat or in steps. Call numpyro.enable_x64() first and pass "
                "float64 values, or fit again with the data shifted and scaled."
            )

    def error(self, value: ArrayLike) -> np.ndarray:
        """The Monte Carlo standard error of the log at these values. It is infinite beyond the range."""
        return self._curve.error(np.ravel(value).astype(float)).reshape(np.shape(value))[()]

    def check(self, draws: ArrayLike, share: float = 0.01) -> None:
        """Warn if more than this share of the draws lie where the curve is not known."""
        values = np.ravel(draws).astype(float)
        low, high = self._curve.axis.bounds
        if (beyond := np.mean(~self._curve.covers(values) & (values >= low) & (values <= high))) > share:
            warn(
                f"The likelihood of {self.name!r} is known from {self.range[0]:.4g} to {self.range[1]:.4g}, and "
                f"{beyond:.0%} of these values lie beyond that, where it is only continued in a straight line. {REACH}"
            )
        elif np.mean(self._in_the_tail_of_q(values)) > share:
            warn(f"Some of these values of {self.name!r} lie in the tail of q. Use a wider base, or raise prior_draws.")

    def __repr__(self) -> str:
        extent = "exact" if self._curve.is_exact else f"from {self.range[0]:.4g} to {self.range[1]:.4g}"
        return encodable(f"log likelihood of {self.name}, {extent}")


def log_likelihood(posterior: Result, name: str) -> LogLikelihood:
    found = smooth_likelihood(posterior, name, "The log likelihood")
    found = found if found.binomial is not None or found.far.curve is None else found.far
    assert found.curve is not None
    return LogLikelihood(list(posterior.draws)[found.index], found.curve, found.is_in_the_tail_of_q)
