"""What must hold in every case, whatever the right answer is. Each relation yields what it finds amiss."""

import re
import warnings

import numpy as np
from scipy import stats

import tajax
from tests.crossed import answers
from tests.crossed.answers import Moments, draw_differences, law_differences, warning_differences
from tests.crossed.data import LABELS
from tests.crossed.estimators import ESTIMATORS
from tests.crossed.question import Question, robust_sd


def units_of(question):
    """How many independent units inform each group's estimate."""
    case = question.case
    return min(case.clusters or np.inf, np.count_nonzero(question.data.plain.w) / case.groups)


def small_sample_terms(question):
    """The share of the data that a fit uses up. What the default adds to the bootstrap is of this order."""
    case = question.case
    unknowns = (case.terms or 2) + ESTIMATORS[case.estimator].local_means
    return 1 / units_of(question) + unknowns * case.groups / case.rows


def the_bootstrap_lies_about_the_estimate(question):
    for name, estimate in question.estimate.items():
        low, high = np.quantile(question.bootstrap.draws[name], [0.05, 0.95])
        slack = 1e-4 * (high - low)  # a quantile's draws may sit on the estimate
        if not low - slack <= estimate <= high + slack or not low < high:
            yield f"{name} is {estimate:.5g}, and its bootstrap runs from {low:.5g} to {high:.5g}"


def the_posterior_is_near_the_prior_times_the_bootstrap(question):
    bootstrap, posterior, case = question.bootstrap, question.posterior, question.case
    weights = np.ones(bootstrap.draws[question.target].size)
    if case.prior != "none":
        weights = stats.norm(*question.normal(case.prior)).pdf(bootstrap.draws[question.target].ravel())
    used = small_sample_terms(question)
    shift, narrower, wider = 2 * np.sqrt(used), 1 - 2 * used, 1.05 + 8 * used
    # Where a few units decide, the bootstrap is far too narrow, and the default says so.
    if re.search(r"carry most of the variance|There are only \d+ clusters", " ".join(posterior.warnings)):
        shift, wider = max(shift, 1), 2 * wider + 1
    if case.estimator == "skewness":  # which allows for an unseen tail, however many the rows
        shift, wider = max(shift, 1), np.inf
    for name in posterior.draws:
        ours, theirs = answers.clipped(posterior.draws[name], bootstrap.draws[name])
        expected = Moments.of(theirs, weights.sum() ** 2 / (weights @ weights), weights)
        found = Moments.of(ours, answers.effective_draws(posterior, name))
        bias = abs(theirs.mean() - question.estimate[name]) / (
            theirs.std() or 1
        )  # the bootstrap's, which the default removes
        yield from answers.differences(name, found, expected, shift + bias, narrower, wider)


def _tied(question, draws):
    """Pairs that formulas make equal."""
    case, draws, pairs = question.case, dict(draws), []
    if case.derived:
        new = draws.pop("new")
        pairs.append((new, np.exp(list(draws.values())[-1] / question.scale)))
    if (count := case.groups) == 1:
        return pairs + ESTIMATORS[case.estimator].ties(draws)
    inner = [name.removesuffix(f"[{LABELS[0]}]") for name in draws if name.endswith(f"[{LABELS[0]}]")]
    first, *others = groups = [{name: draws[f"{name}[{label}]"] for name in inner} for label in LABELS[:count]]
    contrasts = [other[name] - first[name] for name in inner for other in others]
    pairs += zip(list(draws.values())[-len(contrasts) :], contrasts, strict=True)
    return pairs + [pair for group in groups for pair in ESTIMATORS[case.estimator].ties(group)]


def broken_ties(question, posterior):
    for number, (left, right) in enumerate(_tied(question, posterior.draws)):
        if (broken := ~np.isclose(left, right, rtol=1e-4, atol=1e-3 * robust_sd(right))).any():
            yield f"formula {number} fails in {broken.mean():.2%} of the draws"


def formulas_hold_in_each_draw(question):
    yield from broken_ties(question, question.posterior)


def _noise_of_the_rule(question):
    """The probes' directions follow the order of the units, so the same law gets a slightly other base."""
    used = small_sample_terms(question)
    return {"shift": np.sqrt(used) / 2, "narrower": 1 / (1 + used), "wider": 1 + used}


def the_data_equal_their_plain_rows(question):
    """Counts equal the rows written out, `where` and `missing` equal filtering first, and any source a frame."""
    case = question.case
    given = tajax.plug_in(question.source, question.functional, **question.options)
    for name, estimate in question.estimate.items():
        if not abs(given[name] - estimate) <= 1e-3 * robust_sd(question.bootstrap.draws[name]):
            yield f"the estimate of {name} is {given[name]:.7g} for {estimate:.7g}"
    plain = tajax.fit(
        question.data.plain, question.functional, question.prior, **question.plain_options, **question.effort
    )
    is_merged = case.counts and case.design != "weights"  # under which tajax writes the rows out itself
    # A Python function's units are told apart by their rows' numbers, and so get other weights once rows are removed.
    if is_merged or (ESTIMATORS[case.estimator].is_python and case.design != "none"):
        yield from law_differences(question.posterior, plain, **_noise_of_the_rule(question))
    else:
        yield from draw_differences(question.posterior, plain)
        yield from warning_differences(question.posterior.warnings, plain.warnings)


def a_users_function_equals_the_built_in(question):
    if (kind := ESTIMATORS[question.case.estimator].same_as) is None:
        return
    functional = question.functional_of(kind)
    target = list(question.plain_estimate(functional))[list(question.estimate).index(question.target)]
    built_in = question.fit(functional, question.prior_of(question.case.prior, target))
    yield from law_differences(question.posterior, built_in, **_noise_of_the_rule(question))


def _fit_each(question):
    posterior, summary = question.fit_each(question.functional, question.prior)
    yield from law_differences(posterior, question.posterior, **_noise_of_the_rule(question))
    yield from broken_ties(question, posterior)
    yield from warning_differences(posterior.warnings, question.posterior.warnings)
    if not np.allclose(summary["mean"], list(posterior.mean().values())):
        yield "the summary is not that of the group's posterior"
    yield from warning_differences([summary.warning.iloc[0]], posterior.warnings)


def _study(question):
    row = question.study(question.functional, question.prior)
    yield from answers.study_differences(row, question.posterior, question.target)


def _reweighted(question):
    first = question.fit(question.functional, question.prior_of("vague"))
    posterior = tajax.reweight(first, question.prior)
    yield from law_differences(posterior, question.posterior)
    yield from broken_ties(question, posterior)
    messages = [each.removeprefix("From the first fit: ") for each in posterior.warnings]
    yield from warning_differences(messages, [*first.warnings, *question.posterior.warnings])


def _saved(question):
    posterior = question.posterior
    posterior.save(question.folder / "posterior.npz")
    loaded = tajax.load(question.folder / "posterior.npz")
    yield from draw_differences(loaded, posterior)
    if str(loaded) != str(posterior):
        yield "the loaded result prints otherwise"
    if question.prior:
        other = question.prior_of("informative")
        ours, theirs = (tajax.reweight(each, other) for each in (loaded, posterior))
        yield from law_differences(ours, theirs)
        yield from warning_differences(ours.warnings, theirs.warnings)


_DOORS = {"fit_each": _fit_each, "study": _study, "reweight": _reweighted, "saved": _saved}


def every_door_gives_the_same_answer(question):
    yield from _DOORS[question.case.door](question)


def every_door_gives_the_same_refusal(question):
    """Of bounds that the data break."""
    if not question.case.derived:
        return
    highest = float(question.bootstrap.draws["new"].min()) / 2
    functional = question.functional_of(bounds={"new": (0, highest)})
    if not (expected := answers.refusal(lambda: question.fit(functional, None))):
        yield "fit takes bounds that the data break"
    if question.case.door in ("fit_each", "study"):
        found = answers.refusal(lambda: getattr(question, question.case.door)(functional, None))
        if not all(any(part in each for each in answers.gist(found)) for part in answers.gist(expected)):
            yield f"the refusal is {found!r} for {expected!r}"


RELATIONS = [
    the_bootstrap_lies_about_the_estimate,
    the_posterior_is_near_the_prior_times_the_bootstrap,
    formulas_hold_in_each_draw,
    the_data_equal_their_plain_rows,
    a_users_function_equals_the_built_in,
    every_door_gives_the_same_answer,
    every_door_gives_the_same_refusal,
]


def faults_of(case, folder):
    """No case is bad input, so a refusal is a fault too."""
    question, faults = Question(case, folder), []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tajax.TajaxWarning)  # the results keep them
        for relation in RELATIONS:
            try:
                faults += [f"{relation.__name__}: {fault}" for fault in relation(question)]
            except tajax.TajaxError as error:
                faults.append(f"{relation.__name__}: it is refused: {error}")
    return faults
