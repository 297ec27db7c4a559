"""What a door answers, and whether two answers differ by more than Monte Carlo error."""

import dataclasses
import re

import numpy as np

import tajax

SIGMAS = 4.5  # Monte Carlo errors. A run makes some thousands of comparisons, and one in 150,000 exceeds this.


@dataclasses.dataclass(frozen=True)
class Moments:
    mean: float
    sd: float
    kurtosis: float
    effective: float

    @classmethod
    def of(cls, draws, effective, weights=None):
        mean = np.average(draws, weights=weights)
        variance, fourth = (np.average((draws - mean) ** power, weights=weights) for power in (2, 4))
        return cls(mean, np.sqrt(variance), fourth / variance**2 if variance else 1, effective)

    @property
    def mean_error(self):
        return self.sd / np.sqrt(self.effective)

    @property
    def sd_error(self):
        return self.mean_error * np.sqrt(self.kurtosis - 1) / 2


def differences(name, ours, theirs, shift=0.0, narrower=1.0, wider=1.0):
    """Beyond Monte Carlo error, our mean may lie `shift` sds from theirs, and our sd between two multiples of it."""
    if abs(ours.mean - theirs.mean) > shift * max(ours.sd, theirs.sd) + SIGMAS * np.hypot(
        ours.mean_error, theirs.mean_error
    ):
        yield f"{name} has the mean {ours.mean:.5g} for {theirs.mean:.5g}, with the sd {theirs.sd:.3g}"
    error = SIGMAS * np.hypot(ours.sd_error, theirs.sd_error)
    if not narrower * theirs.sd - error <= ours.sd <= wider * theirs.sd + error:
        yield f"{name} has the sd {ours.sd:.4g} for {theirs.sd:.4g}"


def effective_draws(posterior, name):
    from_q = posterior.diagnostics.get("q_error", {}).get(name, 0)
    return 1 / (1 / posterior.ess()[name] + from_q**2)


def clipped(*samples):
    """To the same ends, as a ratio's draws may have no moments."""
    ends = np.quantile(np.concatenate([each.ravel() for each in samples]), [0.02, 0.98])
    return [np.clip(each.ravel(), *ends) for each in samples]


def law_differences(ours, theirs, **allowed):
    """Between two posteriors' parameters, in order."""
    if len(ours.draws) != len(theirs.draws):
        yield f"the parameters are {list(ours.draws)} for {list(theirs.draws)}"
        return
    for name, other in zip(ours.draws, theirs.draws, strict=True):
        first, second = clipped(ours.draws[name], theirs.draws[other])
        moments = Moments.of(first, effective_draws(ours, name)), Moments.of(second, effective_draws(theirs, other))
        yield from differences(name, *moments, **allowed)


def draw_differences(ours, theirs):
    """Between posteriors that the same seed should make equal, but for float32's rounding."""
    for name, expected in theirs.draws.items():
        if not np.allclose(ours.draws[name], expected, rtol=0, atol=0.01 * expected.std()):
            yield f"{name} has other draws"


def gist(*messages):
    """The sentences without their numbers, which may count draws or name lines."""
    text = re.sub(r"\b(row|line)s? [\d, ]+(and [\d,]+ more)?( ?\(counting from 0\))?", "rows", " ".join(messages))
    return {
        re.sub(r"-?\d[\d.,e+-]*\b", "#", sentence)
        for sentence in re.split(r"(?<=\.) +(?=[A-Z])", text.strip())
        if sentence
    }


def _of_the_answer(messages):
    """Other random numbers may take the count of effective draws to the other side of its limit."""
    return gist(
        *(re.sub(r"Only [\d,]+ of [\d,]+ draws are effective[^.]*\. Raise draws\. ?", "", each) for each in messages)
    )


def warning_differences(ours, theirs):
    ours, theirs = _of_the_answer(ours), _of_the_answer(theirs)
    for sentence in sorted(ours - theirs):
        yield f"it adds the warning: {sentence}"
    for sentence in sorted(theirs - ours):
        yield f"it lacks the warning: {sentence}"


def study_differences(row, posterior, name):
    """Between a row of a study's results and the fit of the same data."""
    expected = Moments.of(posterior.draws[name], effective_draws(posterior, name))
    found = dataclasses.replace(expected, mean=row.estimate, sd=np.sqrt(row.risk - row.error**2))
    yield from differences(name, found, expected)
    yield from warning_differences([row.warning], posterior.warnings)


def refusal(action):
    """The message with which the action is refused; empty if it is not."""
    try:
        action()
    except tajax.TajaxError as error:
        return str(error)
    return ""
