"""Small helpers for the NumPyro distributions and models that users write."""

import contextlib
import inspect
import threading
from collections.abc import Callable, Iterator, Mapping
from typing import TypedDict

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from jax.typing import ArrayLike
from numpyro import handlers
from numpyro.distributions import BetaProportion, Delta, Distribution, NegativeBinomial2, constraints

from tajax.distributions import supports
from tajax.engine.runtime import float64_with_jax_defaults
from tajax.errors import TajaxError, one_line, warn

NumPyroModel = Callable[[], object]
# A prior or a base as the user gives it.
Distributions = Mapping[str, Distribution | str] | NumPyroModel

_numpyro_state = threading.RLock()  # its handlers and its validation switch serve all threads


class Site(TypedDict):
    """What we read of a site in NumPyro's trace. A deterministic one has only a type, a name and a value."""

    type: str
    name: str
    value: Array
    fn: Distribution
    is_observed: bool
    scale: ArrayLike | None


@contextlib.contextmanager
def unvalidated() -> Iterator[None]:
    """Leave bad arguments to `check_distribution`, and values outside a support to `supports.log_prob`."""
    with _numpyro_state, numpyro.validation_enabled(False):
        yield


def _is_numpyros_own(structure: jax.tree_util.PyTreeDef) -> bool:
    node = structure.node_data()
    known = node is None or node[0].__module__.partition(".")[0] in ("numpyro", "builtins")
    return known and all(map(_is_numpyros_own, structure.children()))


class Fingerprinted:
    """Distributions or a model as a cache key. One that may run a user's code equals nothing else."""

    def __init__(self, value: Mapping[str, Distribution] | NumPyroModel) -> None:
        self.value = value
        self.key = getattr(value, "fingerprint", None) or object()
        if isinstance(value, Mapping):
            leaves, structure = jax.tree.flatten(list(value.values()))
            arrays = [np.asarray(leaf) for leaf in leaves]
            if _is_numpyros_own(structure) and all(array.dtype != object for array in arrays):
                self.key = (*value, structure, *((array.dtype, array.shape, array.tobytes()) for array in arrays))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Fingerprinted) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key)


def independent_model(distributions: Mapping[str, Distribution]) -> NumPyroModel:
    def model() -> None:
        for name, distribution in distributions.items():
            numpyro.sample(name, distribution)

    return model


def run_model(model: NumPyroModel, value_of: Callable[[str, Distribution], ArrayLike], role: str) -> dict[str, Site]:
    """Run a model with `value_of(name, distribution)` at each sample site, and return its sites."""

    def substitute(site: Site) -> ArrayLike | None:
        if site["type"] != "sample" or site["is_observed"]:
            return None
        return value_of(site["name"], site["fn"])

    try:
        with unvalidated():
            trace = handlers.trace(handlers.substitute(model, substitute_fn=substitute)).get_trace()
    except TajaxError:
        raise
    except Exception as error:  # the user's own code
        raise TajaxError(
            f"The {role} model failed ({one_line(error)}). It must take no arguments, and choose with "
            "jnp.where, not with `if`."
        ) from error
    return {name: site for name, site in trace.items() if site["type"] in ("sample", "deterministic")}


def log_joint(sites: Mapping[str, Site]) -> Array:
    """The log density of a model's trace, as NumPyro's samplers see it."""
    total = jnp.zeros(())
    for site in sites.values():
        if site["type"] == "sample":
            logs = supports.log_prob(site["fn"], site["value"], site["is_observed"])
            total += jnp.sum(logs if site["scale"] is None else site["scale"] * logs)
    return jnp.where(jnp.isnan(total), -jnp.inf, total)


def check_distribution(distribution: object, label: str) -> Distribution:
    """Refuse what is not a distribution, and arguments such as a negative scale."""
    if not isinstance(distribution, Distribution):
        raise TajaxError(
            f'{label} must be a NumPyro distribution such as dist.Normal(0, 1), or text such as "Normal(0, 1)", not '
            f"{distribution!r:.60}."
        )
    for part in filter(None, [*supports.parts(distribution), getattr(distribution, "mixing_distribution", None)]):
        check_distribution(part, label)
    for name, constraint in distribution.arg_constraints.items():
        value = vars(distribution).get(name)
        if value is None or isinstance(value, jax.core.Tracer) or constraints.is_dependent(constraint):
            continue
        with float64_with_jax_defaults():
            valid = np.all(np.asarray(constraint.check(np.asarray(value))))
        if not valid:
            raise TajaxError(f"{label}, {describe(distribution)}, has an impossible {name}: it must be {constraint}.")
    low, high = (vars(distribution).get(end) for end in ("low", "high"))
    if low is not None and high is not None and supports.is_known(low) and supports.is_known(high):
        is_empty = np.greater if distribution.is_discrete else np.greater_equal
        if np.any(is_empty(np.asarray(low), np.asarray(high))):
            raise TajaxError(f"{label}, {describe(distribution)}, has no values: low must be below high.")
    _check_precision(distribution, label)
    return distribution


def _check_precision(distribution: Distribution, label: str) -> None:
    """Outside our float64 scope, NumPyro rounds array arguments to float32 before we see them."""
    loc = vars(distribution).get("loc")
    if isinstance(loc, jax.Array) and not isinstance(loc, jax.core.Tracer) and loc.dtype == np.float32:
        scale = vars(distribution).get("scale", vars(distribution).get("scale_tril"))
        if scale is not None and np.max(np.spacing(np.abs(np.asarray(loc)))) > 0.01 * np.max(np.asarray(scale)):
            warn(
                f"{label} has a float32 location, which is rounded by a good part of its scale. Make it inside `with "
                "jax.enable_x64():`."
            )


def describe(item: object) -> str:
    """A distribution as it would be written, or a function by its name."""
    if not isinstance(item, Distribution):
        return str(getattr(item, "description", None) or f"function {getattr(item, '__name__', type(item).__name__)}")
    if (mixture := supports.components(item)) is not None:
        weights = _numbers(np.asarray(mixture.weights)) if supports.is_known(mixture.weights) else "weights"
        return f"Mixture({weights}, [{', '.join(map(describe, mixture.distributions))}])"
    if isinstance(item, Delta) and supports.is_known(item.v):
        return f"Delta({_numbers(np.asarray(item.v), 0)})"
    arguments = _arguments(item)
    parts = []
    for name, value in arguments.items():
        if isinstance(value, Distribution):
            parts.append(f"{name}={describe(value)}")
        else:
            parts.append(
                f"{name}={_numbers(np.asarray(value), _finest(arguments))}" if supports.is_known(value) else name
            )
    return f"{type(item).__name__.removesuffix('Probs').removesuffix('Logits')}({', '.join(parts)})"


def _arguments(distribution: Distribution) -> dict[str, Distribution | ArrayLike]:
    """Those of its constructor that are numbers or distributions."""
    stored = dict(vars(distribution))
    if isinstance(distribution, BetaProportion | NegativeBinomial2):  # which keep their mean only in other terms
        with float64_with_jax_defaults():
            stored["mean"] = distribution.mean
    names = inspect.signature(type(distribution).__init__).parameters
    kinds = Distribution | int | float | np.ndarray | np.generic | jax.Array
    return {name: stored[name] for name in names if isinstance(stored.get(name), kinds)}


def _finest(arguments: Mapping[str, Distribution | ArrayLike]) -> float:
    """The scale or the width, against which the digits of a location count."""
    known = {name: value for name, value in arguments.items() if supports.is_known(value)}
    widths = [_finest(_arguments(value)) for value in known.values() if isinstance(value, Distribution)]
    if "low" in known and "high" in known:
        widths.append(np.min(np.asarray(known["high"]) - np.asarray(known["low"])))
    if "scale_tril" in known:
        widths.append(np.min(np.diagonal(np.asarray(known["scale_tril"]), 0, -2, -1)))
    return float(min(*widths, np.min(np.asarray(known.get("scale", np.inf))), np.inf))


def _numbers(array: np.ndarray, finest: float = np.inf) -> str:
    """With 15 digits, which hide the rounding of arithmetic, unless the number dwarfs the `finest` detail."""
    if array.ndim:
        return f"[{', '.join(_numbers(part, finest) for part in array)}]"
    number = float(array)
    short = f"{number:.{7 if array.dtype == np.float32 else 15}g}"
    return (
        short
        if array.dtype == np.float32 or abs(float(short) - number) <= 1e-12 * abs(finest) or np.isinf(number)
        else repr(number)
    )
