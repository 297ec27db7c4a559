"""The command line's flags for functionals, which follow from their fields and docstrings."""

import dataclasses
import re
import typing
from collections.abc import Sequence
from typing import NamedTuple

from tajax.config.model import KINDS


class Flag(NamedTuple):
    type: type
    help: str


def _type_of(annotation: object) -> type:
    options = typing.get_args(annotation) or (annotation,)
    scalar = next((kind for kind in (bool, int, float) if kind in options), str)
    return list[scalar] if any(typing.get_origin(each) is Sequence for each in options) else scalar  # type: ignore[valid-type]


def functional_flags() -> dict[str, Flag]:
    """One for each field's name. It may be repeated if some functional takes a list there."""
    found: dict[str, list[tuple[str, type, str]]] = {}
    for kind, cls in KINDS.items():
        for field in dataclasses.fields(cls):
            entry = re.search(rf"^( +){field.name}: (.+(?:\n\1 +.+)*)", cls.__doc__ or "", re.MULTILINE)
            words = " ".join(entry[2].split()) if entry else ""
            found.setdefault(field.name, []).append((kind, _type_of(field.type), words))
    flags = {}
    for name, uses in found.items():
        kinds, types, texts = zip(*uses, strict=True)
        several = next((each for each in types if typing.get_origin(each)), None)
        own = [text for text in texts if text and not text.startswith("As in")]
        words = max(own, key=own.count, default="") + " Repeat it for several." * bool(several)
        flags[name] = Flag(several or types[0], f"{words} For {', '.join(kinds)}.".strip())
    return flags
