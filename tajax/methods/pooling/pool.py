"""`pool`: from the groups' posteriors to their likelihoods, and from the hierarchy's draws to a result."""

import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from typing import TypeVar

import numpy as np
from numpyro.distributions import Distribution

from tajax.augmentation.priors import Prior, build_prior
from tajax.density.curve import Axis
from tajax.draws.request import Request
from tajax.engine.runtime import parallel_map
from tajax.errors import TajaxError, quoted, unknown, warn
from tajax.expressions.expression import one_parameter
from tajax.methods.analysis import fitting
from tajax.methods.pooling.group import Group
from tajax.methods.pooling.hierarchy import Hierarchy
from tajax.methods.pooling.shared_rows import check_rows_are_separate
from tajax.results.decisions.effective_likelihood import REACH, smooth_likelihood
from tajax.results.likelihood import Likelihood
from tajax.results.pooled import ALONE, LEVELS, SCALES
from tajax.results.posterior import Posterior
from tajax.results.record import Record

Label = TypeVar("Label", bound=Hashable)
_NEEDS_TAILS, _WORRYING = 0.02, 0.05  # the share of a group's draws that lie where its likelihood is not known
_MOST_PASSED_ON = 10  # of the groups' warnings
_DEFINING = ("level", "horizon", "cause", "contrast", "family", "link")  # arguments that change what a parameter means


@dataclasses.dataclass(frozen=True)
class _Member:
    likelihood: Likelihood
    group: Group
    alone: np.ndarray  # quantiles of θ under the proposal's posterior

    @classmethod
    def of(cls, label: str, posterior: object, name: str, scale: str) -> "_Member":
        if not isinstance(posterior, Posterior):
            raise TajaxError(
                f"Group {label!r} must be a Posterior, not {posterior!r:.60}. Open a file with tajax.load."
            )
        try:
            name = one_parameter(name, list(posterior.draws))
        except TajaxError:
            raise TajaxError(
                f"The groups must share the parameter that is pooled, and {label!r} has {quoted(posterior.draws)} but "
                f"no single {name!r}. If it has another name there, give a mapping of each label to its name."
            ) from None
        if posterior._cache is None:
            raise TajaxError(
                f"Group {label!r} has no likelihood to pool, as only tajax.fit with a prior computes one. Fit it with "
                f"a prior on {name!r}, however wide; pooling divides it out."
            )
        try:
            likelihood = smooth_likelihood(posterior, name, "Pooling")
        except TajaxError as error:
            raise TajaxError(f"In group {label!r}: {error}") from None
        draws = np.sort(likelihood.sets[0].theta[likelihood.index, : 2**13])
        alone = draws[(LEVELS * len(draws)).astype(int)]
        low, high = SCALES[scale].bounds
        if not low < (median := draws[len(draws) // 2]) < high:
            raise TajaxError(
                f"The scale {scale!r} takes values between {low:g} and {high:g}, but {name!r} is about {median:.4g} in "
                f'group {label!r}. Use scale="identity", or pool a parameter that lies in that range.'
            )
        axis = Axis.of(draws, (low, high))
        assert likelihood.curve is not None
        return cls(likelihood, Group.of(likelihood.curve, axis, axis.centre, axis.sd), alone)

    def with_tails(self, scale: str) -> "_Member":
        if (far := self.likelihood.far) is self.likelihood or far.curve is None:
            return self
        return _Member(far, Group.of(far.curve, SCALES[scale], self.group.centre, self.group.sd), self.alone)

    def unknown_share(self, theta: np.ndarray) -> float:
        """Of these draws, where the likelihood is only continued."""
        assert self.likelihood.curve is not None
        return float(np.mean(~self.likelihood.curve.covers(theta) | self.likelihood.is_in_the_tail_of_q(theta)))


def _read(
    posteriors: Mapping[Label, Posterior], names: Mapping[Label, str], scale: str
) -> tuple[dict[str, Posterior], dict[str, _Member]]:
    """By their labels' text. All cores share this, as `fit_each` finishes a posterior only when it is asked for."""

    def of_group(label: Label) -> tuple[Posterior, _Member]:
        posterior = posteriors[label]
        return posterior, _Member.of(str(label), posterior, names[label], scale)

    opened, members = zip(*parallel_map(of_group, names), strict=True)
    labels = list(map(str, names))
    return dict(zip(labels, opened, strict=True)), dict(zip(labels, members, strict=True))


def _arguments(functional: Mapping[str, object]) -> dict[str, str]:
    """Those that define a parameter, of any functional within too."""
    inner = (item for each in functional.values() if isinstance(each, Mapping) for item in _arguments(each).items())
    return dict(inner) | {key: str(functional[key]) for key in _DEFINING if key in functional}


def _meaning(posterior: Posterior, name: str) -> dict[str, str]:
    """What a parameter's name leaves unsaid. A contrast such as `g[T.c]` is against the level that has none."""
    found = _arguments(posterior.settings["functional"])
    stem, _, entry = name.rpartition("[")
    if "comparison" in posterior.diagnostics:
        found["comparison"] = posterior.diagnostics["comparison"]
    found |= {f"case in {column}": label for column, label in posterior.diagnostics.get("cases", {}).items()}
    if entry.startswith("T."):
        found["contrasts"] = ", ".join(other for other in posterior.draws if other.startswith(f"{stem}[T."))
    return found


def _check_groups(posteriors: Mapping[str, Posterior], names: Sequence[str], failures: Mapping[object, str]) -> None:
    if spanning := [
        label for label, each in posteriors.items() if each.settings.get("group", {}).get("shares_clusters")
    ]:
        raise TajaxError(
            f"Some clusters have rows in several groups ({quoted(spanning, 4)}), so the groups are not independent, "
            "and pooling would count those clusters more than once. Use groups that hold whole clusters, or fit the "
            "groups together with ByGroup."
        )
    check_rows_are_separate(posteriors)
    meanings = [_meaning(each, name) for each, name in zip(posteriors.values(), names, strict=True)]
    for key in dict.fromkeys(key for each in meanings for key in each):
        if len(values := {each[key] for each in meanings if key in each}) > 1:
            warn(
                f"The groups differ in their {key} ({quoted(sorted(values), 4)}). Check that the parameter means the "
                "same in each, and that a contrast runs the same way."
            )
    if len(posteriors) == 2:
        warn(
            "Two groups say next to nothing about how groups differ, so the spread, and with it the shrinkage and the "
            "new group's effect, rest on the prior for the spread. Choose it with care, and try another."
        )
    if failures:
        warn(
            f"The group(s) {quoted(failures)} could not be fitted, and are not pooled. If their data are extreme, "
            "that biases the rest."
        )


def _pass_on_warnings(posteriors: Mapping[str, Posterior]) -> None:
    """A doubt about a group's likelihood is one about the pooled result. Groups with the same one share a line."""
    labels_of = dict[str, list[str]]()
    for label, posterior in posteriors.items():
        for message in posterior.warnings:
            labels_of.setdefault(message, []).append(label)
    messages = [f"From the fit of {quoted(labels, 8)}: {message}" for message, labels in labels_of.items()]
    for message in messages[:_MOST_PASSED_ON]:
        warn(message)
    if rest := list(labels_of.values())[_MOST_PASSED_ON:]:
        others = dict.fromkeys(label for labels in rest for label in labels)
        warn(f"The fits of {quoted(others)} raised further warnings. See group_warnings in the result's diagnostics.")


def _priors(overall: object, spread: object, groups: Sequence[Group]) -> tuple[Prior, Prior]:
    centres, sds = np.array([(group.centre, group.sd) for group in groups]).T
    size = float(np.sqrt(centres.var() + np.median(sds) ** 2))
    centre = round(float(np.median(centres)), -int(np.floor(np.log10(size))))
    given = {
        "overall": f"Normal({centre:.15g}, {10 * size:.2g})" if overall is None else overall,
        "spread": f"HalfNormal({2 * size:.2g})" if spread is None else spread,
    }
    first, second = (build_prior({name: each}, [name]) for name, each in given.items())
    if first.discrete or second.discrete:
        raise TajaxError("The priors for overall and spread must be continuous, such as Normal and HalfNormal.")
    if np.isfinite(second.on_a_line.log_density(-np.geomspace(1e-12, 1e12, 49))).any():
        raise TajaxError(
            f"The spread is an sd, so its prior cannot allow negative values, as {second.description['spread']} does. "
            'Use one such as "HalfNormal(1)".'
        )
    return first, second


def _draws(members: dict[str, _Member], priors: tuple[Prior, Prior], scale: str, request: Request) -> np.ndarray:
    """The tails are drawn for the `members` that are pulled there, which may in turn move others."""
    hierarchy, has_changed = None, True
    while has_changed:
        groups = [member.group for member in members.values()]
        has_changed = False
        hierarchy = Hierarchy.of(groups, priors[0].on_a_line, priors[1].on_a_line, hierarchy)
        draws = hierarchy.draws(groups, request.total, request.seed)
        for row in draws[2:] if scale != "identity" else ():
            row[:] = SCALES[scale].from_line(row)
        for (label, member), row in zip(list(members.items()), draws[3:], strict=True):
            if member.unknown_share(row) > _NEEDS_TAILS:
                members[label] = member.with_tails(scale)
                has_changed |= members[label] is not member
    return draws


def _warn_of_doubts(members: Mapping[str, _Member], draws: np.ndarray, name: str) -> None:
    pairs = zip(members.items(), draws[3:], strict=True)
    if beyond := [label for (label, member), row in pairs if member.unknown_share(row) > _WORRYING]:
        warn(
            f"Pooling pulls {quoted(beyond, 4)} to where the likelihood is not known, and is only continued in a "
            f"straight line. Allow a wider spread. {REACH}"
        )
    ends = np.array([member.likelihood.bounds for member in members.values()])
    low, high = ends[:, 0].min(), ends[:, 1].max()
    if (outside := np.mean((draws[2] < low) | (draws[2] > high))) > _WORRYING:
        warn(
            f"{name!r} lies between {low:g} and {high:g}, but {outside:.0%} of a new group's effects fall outside. "
            'Pool on the scale "logit" or "log".'
        )


def pool(
    posteriors: Mapping[Label, Posterior],
    parameter: str | Mapping[Label, str],
    overall: Distribution | str | None = None,
    spread: Distribution | str | None = None,
    scale: str = "identity",
    *,
    draws: int = 2500,
    chains: int = 4,
    seed: int = 0,
) -> Posterior:
    """Share strength between groups of separate rows, such as sites, segments or studies.

    On the pooling scale, each group's value of the parameter is Normal(overall, spread). That prior replaces the
    group's own, and is multiplied by its effective likelihood, which is not taken to be normal.

    The result has `overall` and `spread` on the pooling scale. On the parameter's own scale it has `new`, for a
    further group, and an entry such as `ate[label]` for each group. It carries the groups' own warnings. Groups that
    can be seen to have rows in common are refused.

    Args:
        posteriors: The result of `fit_each`, or any mapping of labels to results of `fit`. Each needs a prior on the
            parameter, however wide.
        parameter: Its name; or a mapping of each label to its name there.
        overall: The prior for the groups' mean, on the pooling scale. By default a normal that is 10 times as wide
            as the scatter of the groups' estimates.
        spread: The prior for their sd, on the pooling scale. By default a half-normal of twice that scatter.
        scale: "identity"; "log" for a positive parameter; or "logit" for one between 0 and 1.
        draws: The draws in each chain. They are independent.
        chains: The number of chains.
        seed: The same seed gives the same draws.
    """
    request = Request.of(draws, chains, seed)
    if not isinstance(posteriors, Mapping) or len(posteriors) < 2:
        raise TajaxError(
            'Pooling needs a mapping of at least two labels to posteriors, as in {"a": first, "b": second}.'
        )
    if not isinstance(scale, str) or scale not in SCALES:
        raise unknown("scale", scale, SCALES)
    names = [parameter.get(label) if isinstance(parameter, Mapping) else parameter for label in posteriors]
    if not all(isinstance(name, str) for name in names):
        raise TajaxError(f'parameter must be a name such as "ate", or map every label to one, not {parameter!r:.60}.')
    if len(set(map(str, posteriors))) < len(posteriors):
        raise TajaxError("Two of the groups' labels print alike. Give each group a label of its own.")
    request.check_memory(len(posteriors) // 4)  # one copy of the draws, and a summary's
    with fitting() as messages:
        by_text, members = _read(posteriors, dict(zip(posteriors, map(str, names), strict=True)), scale)
        name = list(next(iter(by_text.values())).draws)[next(iter(members.values())).likelihood.index]
        _check_groups(by_text, [str(each) for each in names], getattr(posteriors, "failures", {}))
        _pass_on_warnings(by_text)
        priors = _priors(overall, spread, [member.group for member in members.values()])
        found = _draws(members, priors, scale, request)
        _warn_of_doubts(members, found, name)
    every = ["overall", "spread", "new", *(f"{name}[{label}]" for label in members)]
    settings = {
        "method": "pool",
        "functional": {
            "kind": ", ".join(dict.fromkeys(each.settings["functional"]["kind"] for each in by_text.values()))
        },
        "rows": sum(each.settings["rows"] for each in by_text.values()),
        "dropped_rows": sum(each.settings["dropped_rows"] for each in by_text.values()),
        "pool": {"parameter": name, "scale": scale, "groups": list(members)},
        "prior": priors[0].description | priors[1].description,
        "sampler": "quadrature",
        **dataclasses.asdict(request),
    }
    # A group's curve errs about as the mean of its draws does.
    likelihoods = (member.likelihood for member in members.values() if member.likelihood.binomial is None)
    noise = max((1 / (len(each.sets[0].log_q) * each.independent) for each in likelihoods), default=0)
    diagnostics: Record = {"ess": dict.fromkeys(every, 1 / (1 / request.total + noise)), "acceptance_rate": None}
    if doubts := {label: list(each.warnings) for label, each in by_text.items() if each.warnings}:
        diagnostics["group_warnings"] = doubts
    return Posterior(
        dict(zip(every, found.reshape(len(every), request.chains, -1), strict=True)),
        settings,
        diagnostics,
        tuple(messages),
        _arrays={ALONE: np.array([member.alone for member in members.values()])},
    )
