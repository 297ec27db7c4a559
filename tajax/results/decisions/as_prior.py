"""A parameter's draws as the text of a mixture, to be the next study's prior (Schmidli et al., Biometrics 2014)."""

import math

import numpy as np
from scipy import special

from tajax.engine.point_masses import point_masses
from tajax.errors import TajaxError, whole_number
from tajax.expressions.expression import one_parameter
from tajax.results.decisions.effective_likelihood import bounds_of
from tajax.results.pooled import SCALES
from tajax.results.record import Result

_POINTS = 4000
_WORTH_A_COMPONENT = 0.002  # the gain in the mean log density


def _scale_of(posterior: Result, name: str) -> str:
    if (pooled := posterior.settings.get("pool")) is not None:
        return {"overall": "identity", "spread": "log"}.get(name, pooled["scale"])
    return next((key for key, axis in SCALES.items() if axis.bounds == bounds_of(posterior, name)), "identity")


def _beta_shapes(centres: np.ndarray, sds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of the beta whose logit has this mode and curvature."""
    return (1 + np.exp(centres)) / sds**2, (1 + np.exp(-centres)) / sds**2


def _fitted(line: np.ndarray, count: int, is_beta: bool) -> tuple[float, np.ndarray]:
    """The mean log density on the line, and the weights, centres and sds of the components that make it greatest."""
    from scipy import optimize  # late, as it is slow to import

    centre, sd = line.mean(), line.std()

    def unpacked(free: np.ndarray) -> np.ndarray:
        logits, shifts, logs = free.reshape(3, count)
        return np.array([special.softmax(logits), centre + sd * shifts, sd * np.exp(logs)])

    def loss(free: np.ndarray) -> float:
        weights, centres, sds = unpacked(free)[:, :, None]
        if is_beta:
            a, b = _beta_shapes(centres, sds)
            logs = a * special.log_expit(line) + b * special.log_expit(-line) - special.betaln(a, b)
        else:
            logs = -(((line - centres) / sds) ** 2) / 2 - np.log(sds / sd)
        logs += np.log(weights)
        return -float(np.mean(np.logaddexp.reduce(logs, axis=0)))

    steps = np.arange(count) - (count - 1) / 2
    starts = [np.concatenate([0 * steps, 0 * steps, 0.7 * steps]), np.concatenate([0 * steps, steps, 0 * steps - 0.5])]
    limits = [(-8, 8)] * count + [(-10, 10)] * count + [(-5, 3)] * count
    best = min((optimize.minimize(loss, start, bounds=limits) for start in starts), key=lambda each: each.fun)
    return -best.fun, unpacked(best.x)


def _component(scale: str, centre: float, sd: float) -> str:
    if scale == "logit":
        a, b = _beta_shapes(np.array(centre), np.array(sd))
        digits = 4 + max(math.ceil(-math.log10(sd)), 0)
        return f"Beta({a:.{digits}g}, {b:.{digits}g})"
    rounded = round(float(centre), 2 - math.floor(math.log10(sd))) + 0.0
    return f"{'LogNormal' if scale == 'log' else 'Normal'}({rounded:.15g}, {sd:.3g})"


def as_prior(posterior: Result, parameter: str, components: int) -> str:
    name = one_parameter(parameter, list(posterior.draws))
    most = whole_number("components", components, 1)
    if point_masses(draws := posterior.draws[name].ravel()).exist or not np.ptp(draws):
        raise TajaxError(f"The draws of {name!r} fall on a few exact values, which no mixture of densities describes.")
    scale, count = _scale_of(posterior, name), min(len(draws), _POINTS)
    line = np.asarray(SCALES[scale].to_line(np.quantile(draws, (np.arange(count) + 0.5) / count)))
    line = line[np.isfinite(line)]
    score, best = _fitted(line, 1, scale == "logit")
    for size in range(2, most + 1):
        if (larger := _fitted(line, size, scale == "logit"))[0] < score + _WORTH_A_COMPONENT:
            break
        score, best = larger
    weights, centres, sds = best[:, np.argsort(-best[0])]
    parts = [_component(scale, *pair) for pair in zip(centres, sds, strict=True)]
    rest = np.maximum(weights[1:].round(3), 0.001).tolist()
    return f"Mixture({[round(1 - sum(rest), 3), *rest]}, [{', '.join(parts)}])" if rest else parts[0]
