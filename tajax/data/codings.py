"""The numbers that a column's labels were read as, and whether the data really say which label is the case."""

import re
from collections.abc import Mapping
from typing import NamedTuple

from tajax.errors import TajaxError, quoted, warn

# A label that starts with one of these is by custom the 0. They confirm or question an order, and never change it.
_BASELINES = frozenset(
    {"a", "absent", "alive", "baseline", "benign", "censor", "censored", "control", "controls", "ctrl", "ham"}
    | {"healthy", "n", "neg", "negative", "no", "non", "none", "normal", "not", "placebo", "sham", "standard"}
    | {"unexposed", "untreated", "usual"}
)


class Coding(NamedTuple):
    labels: tuple[str, ...]  # those for 0 and 1, or all of a ranking from the lowest
    is_ranking: bool = False


Codings = Mapping[str, Coding]


def comparison(name: str, label: str) -> str:
    """As a user would write it."""
    return f"I({name if name.isidentifier() else f'`{name}`'} == {label!r})"


def _is_baseline(label: str) -> bool:
    return re.split(r"[\W_]+", label.casefold())[0] in _BASELINES


def _doubt_of_the_case(codings: Codings, name: str) -> str | None:
    """Two labels' order may be an accident, as it is after `.astype("category")`."""
    if name not in codings:
        return None
    zero, one = codings[name].labels
    is_alphabetical = zero < one or zero.casefold() < one.casefold()
    if _is_baseline(zero) or not (is_alphabetical or _is_baseline(one)):
        return None
    why = "only because it comes later in the alphabet" if is_alphabetical else "though that usually stands for 0"
    return (
        f"Its categories {quoted((zero, one))} make {one!r} the 1, {why}. Say which one means 1, by writing "
        f"{comparison(name, zero)} or {comparison(name, one)} in its place."
    )


def check_case(codings: Codings, name: str, role: str) -> None:
    """For a label that is scored against another column, whose own order says nothing of the categories'."""
    if doubt := _doubt_of_the_case(codings, name):
        raise TajaxError(f"The {role} {name!r} must be 0 or 1. {doubt}")


def warn_of_the_case(codings: Codings, name: str, role: str) -> None:
    """For a treatment or an event, whose declared order holds."""
    if doubt := _doubt_of_the_case(codings, name):
        warn(f"The {role} {name!r} may be the wrong way round. {doubt}")


def check_same_coding(codings: Codings, label: str, prediction: str) -> None:
    """Refuse two columns that are compared as numbers, if one number may mean different things in them."""
    ours, theirs = codings.get(label), codings.get(prediction)
    if ours == theirs:
        return
    if any(each and each.is_ranking for each in (ours, theirs)):
        raise TajaxError(f"{label!r} and {prediction!r} must have the same ordered categories. Give them one type.")
    if ours and theirs:
        first, second = ([text.casefold() for text in each.labels] for each in (ours, theirs))
        if first[0] == second[0] or first[1] == second[1]:
            return
        if set(first) & set(second):
            raise TajaxError(
                f"The categories of {label!r} are {quoted(ours.labels)}, and those of {prediction!r} are in the other "
                f"order: {quoted(theirs.labels)}. Spell and order both alike, with the case last."
            )
    check_case(codings, label, "label")
    check_case(codings, prediction, "prediction")


def described(codings: Codings) -> dict[str, object]:
    """For a result's diagnostics."""
    cases = {name: each.labels[1] for name, each in codings.items() if not each.is_ranking}
    rankings = {name: list(each.labels) for name, each in codings.items() if each.is_ranking}
    return {key: found for key, found in (("cases", cases), ("rankings", rankings)) if found}
