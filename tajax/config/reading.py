"""Read TOML, and turn Pydantic's complaints into one plain sentence."""

import os
import tomllib
import typing
from pathlib import Path
from typing import TypeVar

import pydantic

from tajax.errors import TajaxError, unknown
from tajax.io.text import decode

_LARGEST_CONFIG = 2**20


class Section(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(extra="forbid", strict=True, frozen=True)


S = TypeVar("S", bound=Section)


def read_toml(path: str | os.PathLike[str]) -> dict[str, object]:
    path = Path(path)
    try:
        with path.open("rb") as stream:
            raw = stream.read(_LARGEST_CONFIG + 1)
    except OSError as error:
        raise TajaxError(f"Cannot open the config {str(path)!r}: {error.strerror}. Check its path.") from None
    if len(raw) > _LARGEST_CONFIG:
        raise TajaxError(f"{path.name} is over 1 MiB, which is too large for a config. Is it the data file?")
    try:
        return tomllib.loads(decode(raw, path.name)[0].replace("\r\n", "\n").replace("\r", "\n"))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise TajaxError(
            f'{path.name} is not valid TOML: {error}. Text and odd keys need straight "quotes", and paths need '
            "forward slashes."
        ) from None


def _section_in(annotation: object) -> type[Section] | None:
    if isinstance(annotation, type) and issubclass(annotation, Section):
        return annotation
    return next(filter(None, map(_section_in, typing.get_args(annotation))), None)


def _keys_at(section: type[Section], location: tuple[str | int, ...]) -> list[str]:
    for key in location:
        if isinstance(key, str) and key in section.model_fields:
            section = _section_in(section.model_fields[key].annotation) or section
    return list(section.model_fields)


def validated(section: type[S], values: dict[str, object]) -> S:
    try:
        return section.model_validate(values)
    except pydantic.ValidationError as invalid:
        # A misspelt key is also a missing one, and the spelling is the better clue.
        problem = min(invalid.errors(), key=lambda error: error["type"] != "extra_forbidden")
    location = problem["loc"]
    # Pydantic adds the name of a union's member to the location; the user never wrote that.
    keys: list[str] = []
    inner: object = values
    for key in location:
        if isinstance(inner, list) or (isinstance(inner, dict) and (key in inner or problem["type"] == "missing")):
            keys.append(str(key))
            inner = inner[int(key)] if isinstance(inner, list) else inner.get(key)
    if problem["type"] == "extra_forbidden":
        where = f" in [{'.'.join(keys[:-1])}]:" if keys[:-1] else ""
        raise unknown(f"config key{where}", location[-1], _keys_at(section, location[:-1]))
    if problem["type"] == "missing":
        raise TajaxError(f"The config needs the key {'.'.join(keys)!r}. Add it.")
    complaint = (
        "should be a [table]"
        if problem["type"] in ("model_type", "dict_type")
        else problem["msg"].removeprefix("Input ")
    )
    raise TajaxError(f"The setting {'.'.join(keys)!r} {complaint}, not {problem['input']!r:.60}.")
