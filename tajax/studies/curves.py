"""Which scenarios lie on one curve of power. Only their names can tell what else than the truth differs in them."""

import re
from collections.abc import Iterator, Sequence

_WORD = re.compile(r"-?\d+\.\d+|[^\W_]+")


def _without_a_part(names: Sequence[str]) -> Iterator[list[str]]:
    parts = [[part.strip() for part in name.split(",")] for name in names]
    for place in reversed(range(len(parts[0]))):
        yield [", ".join(each[:place] + each[place + 1 :]) for each in parts]


def _without_some_words(names: Sequence[str]) -> Iterator[list[str]]:
    words = [list(_WORD.finditer(name)) for name in names]
    for count in range(1, min(map(len, words)) + 1):
        pairs = list(zip(names, words, strict=True))
        yield [name[: each[count - 1].end()] for name, each in pairs]
        yield [name[each[-count].start() :] for name, each in pairs]
        yield [" ".join(word[0] for word in each[: count - 1] + each[count:]) for each in words]
    yield [""] * len(names)


def curve_names(names: Sequence[str], truths: Sequence[float]) -> list[str]:
    """For each scenario, its name without the part that stands for its truth, as "sd 3" for "sd 3, no effect".

    No curve may hold a truth twice. Where the names do not show how to join them, each scenario is by itself.
    """
    commas = {name.count(",") for name in names}
    options = _without_a_part(names) if len(commas) == 1 and commas != {0} else _without_some_words(names)
    possible = [list(names), *(each for each in options if len(set(zip(each, truths, strict=True))) == len(names))]
    return min(possible, key=lambda curves: (len(set(curves)), -sum(map(len, curves))))
