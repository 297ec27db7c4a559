"""All the pairs that one arm wins, as a few sorted lists, so that no pair is ever formed.

Rows whose pairs all tie on the earlier outcomes make a *block*. Sorted by the next outcome, a block's rows make a
*chain*, in which each winner beats every loser before it. So the weight of its pairs takes one running total. Ties on a
censored time are no blocks as they stand, but halving the range of times again and again cuts them into some. With n
rows, each censored outcome but the last multiplies the length of the chains by less than log₂ n.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np


class Blocks(NamedTuple):
    """A row may be in several. Each pair of a treated row and a control is in at most one."""

    rows: np.ndarray
    labels: np.ndarray


class Chains(NamedTuple):
    """End to end."""

    rows: np.ndarray
    is_winner: np.ndarray
    is_first: np.ndarray  # of its chain


def _starts(*keys: np.ndarray) -> np.ndarray:
    """Of the runs in which no key changes."""
    starts = np.ones(len(keys[0]), bool)
    starts[1:] = np.any([key[1:] != key[:-1] for key in keys], axis=0)
    return starts


def _count_so_far(marked: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Within each run, the place itself included."""
    totals = np.cumsum(marked)
    return totals - np.maximum.accumulate(np.where(starts, totals - marked, 0))


def _sorted(blocks: Blocks, keys: np.ndarray) -> Blocks:
    """By block, and then by a whole number for each row."""
    order = np.argsort(blocks.labels * (keys.max() + 1) + keys[blocks.rows])
    return Blocks(blocks.rows[order], blocks.labels[order])


def _chains(blocks: Blocks, ranks: np.ndarray, is_event: np.ndarray, may_win: np.ndarray) -> Chains:
    takes_part = (may_win | is_event)[blocks.rows]
    rows, labels = _sorted(Blocks(blocks.rows[takes_part], blocks.labels[takes_part]), 2 * ranks + ~may_win)
    is_winner = may_win[rows]
    losers_before = _count_so_far(~is_winner, _starts(labels))
    winners_after = _count_so_far(is_winner[::-1], _starts(labels[::-1]))[::-1]
    kept = (losers_before > 0) & (winners_after > 0)
    return Chains(rows[kept], is_winner[kept], _starts(labels[kept]))


def _tied(blocks: Blocks, ranks: np.ndarray, is_event: np.ndarray, is_treated: np.ndarray) -> Iterator[Blocks]:
    """The pairs that this outcome leaves undecided. Each part comes sorted by its labels."""
    # Two censored times, or two events at one time.
    keys = np.where(is_event, ranks + 1, 0)
    rows, labels = _sorted(blocks, keys)
    yield Blocks(rows, np.cumsum(_starts(labels, keys[rows])))
    # A censored time, and a later event in the other arm.
    if is_event.all():
        return
    rows, labels = _sorted(Blocks(rows, 2 * labels + (is_treated == is_event)[rows]), 2 * ranks + is_event)
    events = is_event[rows]
    steps = _count_so_far(_starts(labels, events) & ~events, _starts(labels))
    rows, labels, events, steps = (each[steps > 0] for each in (rows, labels, events, steps - ~events))
    # Such a pair ties if the event's step is the greater. The highest bit in which the two differ names its block.
    for bit in range(int(steps.max(initial=0)).bit_length()):
        kept = (steps >> bit) & 1 == events
        yield Blocks(rows[kept], np.cumsum(_starts(labels[kept], steps[kept] >> (bit + 1))))


def _joined(parts: Iterator[Blocks], is_treated: np.ndarray) -> Blocks:
    """Without the blocks that lack an arm."""
    each_rows, each_labels = zip(*parts, strict=True)
    rows = np.concatenate(each_rows)
    labels = np.cumsum(np.concatenate([*map(_starts, each_labels)]))
    treated = np.bincount(labels, is_treated[rows])
    kept = ((treated > 0) & (treated < np.bincount(labels)))[labels]
    return Blocks(rows[kept], labels[kept])


def wins_and_losses(sides: np.ndarray, outcomes: Sequence[tuple[np.ndarray, np.ndarray]]) -> Iterator[list[Chains]]:
    """Those that each outcome decides, of the side 1 against the side −1. An outcome is its values and its events."""
    is_treated, (rows,) = sides > 0, np.nonzero(np.abs(sides) > 0)
    blocks = Blocks(rows, np.zeros(len(rows), np.int64))
    for count, (values, events) in enumerate(outcomes, 1):
        is_event = events == 1
        ranks = 2 * np.unique(values, return_inverse=True)[1] + ~is_event  # at one time, events come first
        yield [_chains(blocks, ranks, is_event, may_win) for may_win in (is_treated, ~is_treated)]
        if count < len(outcomes):
            blocks = _joined(_tied(blocks, ranks, is_event, is_treated), is_treated)
