"""tajax beside each peer: the public API from data in to draws out."""

from typing import Any

import threadpoolctl

from benchmarks.cases import CASES, Side
from benchmarks.timing import Isolated


def _side(name: str, which: str) -> Side:
    side = getattr(CASES[name], which)()
    if which == "theirs" and "1 thread" in CASES[name].peer:
        threadpoolctl.threadpool_limits(1)
    return side


def compare(name: str, rounds: int) -> dict[str, Any]:
    """The sides take turns, so that a busy machine slows both. Each keeps its best time for one draw."""
    case = CASES[name]
    with Isolated(_side, name, "ours") as ours, Isolated(_side, name, "theirs") as theirs:
        (first, our_answer), (_, their_answer) = ours(0), theirs(0)
        agreement = case.agreement(our_answer, their_answer)
        our_time, their_time = map(
            min, zip(*((ours(seed)[0], theirs(seed)[0]) for seed in range(1, rounds + 1)), strict=True)
        )
        their_time *= our_answer.shape[1] / their_answer.shape[1]  # a slow peer is given fewer draws
        return {
            "work": case.work,
            "peer": case.peer,
            "first call, s": first,
            "warm, s": our_time,
            "peer, s": their_time,
            "ratio": their_time / our_time,
            "peak, MB": ours.peak_megabytes(),
            "peer's peak, MB": theirs.peak_megabytes(),
            "agreement": agreement,
        }


def run(only: list[str] | None, rounds: int) -> list[dict[str, Any]]:
    return [compare(name, rounds) for name in CASES if not only or name in only]
