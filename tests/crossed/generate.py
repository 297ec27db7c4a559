"""Seeded sets of cases: one in which every possible pair of values meets, and an endless random one."""

import collections
import functools
import itertools
import random

from tests.crossed.axes import AXES, SIZES, is_possible, with_sizes

_TRIES = 10
_SHARING_KERNELS = 3


def pairs_in(chosen):
    return itertools.combinations([(axis, chosen[axis]) for axis in AXES], 2)


def possible_pairs():
    return [
        pair
        for first, second in itertools.combinations(AXES, 2)
        for pair in itertools.product(*([(axis, value) for value in AXES[axis]] for axis in (first, second)))
        if is_possible(dict(pair))
    ]


def _completed(chosen, generator, merit):
    """Give each open axis the possible value with the most `merit`. None at a dead end."""
    chosen = dict(chosen)
    for axis in generator.sample(list(AXES), len(AXES)):
        if axis in chosen:
            continue
        values = generator.sample(AXES[axis], len(AXES[axis]))
        values.sort(key=lambda value: -merit(chosen, (axis, value)))
        possible = (value for value in values if is_possible(chosen | {axis: value}))
        if (value := next(possible, None)) is None:
            return None
        chosen[axis] = value
    return chosen


def _cost(chosen):
    """Roughly, as a multiple of the plainest case's. Most of it is for compiling."""
    groups, terms = (chosen.get(axis, (1,))[0] or 1 for axis in ("groups", "terms"))
    kernels = 1 + chosen.get("counts", False) + (chosen.get("door") in ("fit_each", "study"))
    return kernels * groups * (1 + terms / 40)


def pairwise_values():
    """Greedily: each case starts from a pair that has not met, and takes in as many more as it cheaply can."""
    generator, found = random.Random(0), []
    unmet = {frozenset(pair): pair for pair in possible_pairs()}

    def gain(pairs):
        """The estimators are many, so their pairs set the number of cases."""
        return sum(10 if "estimator" in dict(pair) else 1 for pair in pairs if frozenset(pair) in unmet)

    def merit(chosen, item):
        return gain((item, other) for other in chosen.items()) - _cost(dict([*chosen.items(), item]))

    while unmet:
        tries = filter(None, (_completed(next(iter(unmet.values())), generator, merit) for _ in range(_TRIES)))
        found.append(max(tries, key=lambda chosen: gain(pairs_in(chosen)) - _cost(chosen)))
        for pair in pairs_in(found[-1]):
            unmet.pop(frozenset(pair), None)
    return found


@functools.cache
def pairwise_cases():
    """Within a stretch, the sizes take turns."""
    cases, uses = [], collections.Counter()

    def sizes(case):
        return [(axis, getattr(case, axis)) for axis in SIZES]

    for seed, chosen in enumerate(pairwise_values()):
        cases.append(min(with_sizes(chosen, seed), key=lambda case: sum(uses[size] for size in sizes(case))))
        uses.update(sizes(cases[-1]))
    return cases


def _at_random(chosen, generator):
    while not (completed := _completed(chosen, generator, lambda *_: 0)):
        pass
    return completed


def random_case(seed):
    """A few seeds in a row share the axes that decide a kernel, as compiling takes most of the time."""
    shared = random.Random(seed // _SHARING_KERNELS)
    first = _at_random({"estimator": shared.choice(AXES["estimator"])}, shared)
    sized = shared.choice(with_sizes(first, seed))
    chosen = {axis: first[axis] for axis in ("estimator", "design", "counts")}
    chosen |= {axis: (getattr(sized, axis),) for axis in SIZES}
    generator = random.Random(f"case {seed}")
    return generator.choice(with_sizes(_at_random(chosen, generator), seed))
