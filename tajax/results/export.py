"""A posterior in other libraries' forms."""

import functools
import re
import warnings
from collections.abc import Callable, Iterable, Mapping
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from tajax.errors import TajaxError
from tajax.version import __version__

Arrays = Mapping[str, np.ndarray]
Exported = Any  # InferenceData in ArviZ 0.x, and a DataTree in 1.x
_INDEX = ("chain", "draw")
_ENTRY = re.compile(r"([^\[\]]+)\[(?!T\.|.*\]:)(.+)\]")  # of a vector, which a contrast or an interaction is not


def _check_names(draws: Arrays) -> None:
    for name in draws.keys() & _INDEX:
        raise TajaxError(
            f"An export indexes the draws by chain and draw, so no parameter can be called {name!r}. Rename it."
        )


def as_frame(draws: Arrays) -> pd.DataFrame:
    _check_names(draws)
    chain, draw = np.indices(next(iter(draws.values())).shape).reshape(2, -1)
    return pd.DataFrame({"chain": chain, "draw": draw} | {name: values.ravel() for name, values in draws.items()})


def as_arviz(draws: Arrays, new_rows: Arrays, observed: Arrays) -> Exported:
    _check_names(draws)
    arviz, vectors = _arviz(), _vectors(draws)
    is_tree = not arviz.__version__.startswith("0.")
    spelt = _without_slashes if is_tree else str
    stems = {name: stem for stem, entries in vectors.items() for name in entries}
    whole = {stem: np.stack([draws[name] for name in entries], axis=-1) for stem, entries in vectors.items()}
    posterior = {stems.get(name, name): whole[stems[name]] if name in stems else draws[name] for name in draws}
    groups = {"posterior": posterior, "posterior_predictive": new_rows, "observed_data": observed}
    groups = {group: {spelt(name): arrays[name] for name in arrays} for group, arrays in groups.items() if arrays}
    coords = {f"{spelt(stem)}_dim_0": _labels(entries.values()) for stem, entries in vectors.items()}
    exported = arviz.from_dict(groups, coords=coords) if is_tree else arviz.from_dict(**groups, coords=coords)
    # As coordinates, the entries can be looked up by their own names, and yet no summary lists them twice.
    for name in stems:
        exported["posterior"].coords[spelt(name)] = _INDEX, draws[name]
    exported["posterior"].attrs.update(inference_library="tajax", inference_library_version=__version__)
    if vectors or any("/" in name for name in (*draws, *new_rows)):
        exported.__class__ = _adapted(exported.__class__)
    return exported


def _arviz() -> ModuleType:
    try:
        with warnings.catch_warnings(action="ignore", category=FutureWarning):  # 0.23 announces 1.0 at import
            import arviz
    except ImportError:
        raise TajaxError("Exporting to ArviZ needs the `arviz` extra: pip install '.[arviz]'.") from None
    return arviz


def _vectors(names: Iterable[str]) -> dict[str, dict[str, str]]:
    """The label of each entry of each vector, such as {"mean": {"mean[a]": "a", "mean[b]": "b"}}."""
    vectors: dict[str, dict[str, str]] = {}
    taken = {*names, *_INDEX}
    for name in names:
        if (match := _ENTRY.fullmatch(name)) and match[1] not in taken:
            vectors.setdefault(match[1], {})[name] = match[2]
    return {stem: entries for stem, entries in vectors.items() if len(entries) > 1}


def _labels(texts: Iterable[str]) -> list[str] | list[int]:
    texts = list(texts)
    return list(range(len(texts))) if texts == [str(index) for index in range(len(texts))] else texts


def _without_slashes(name: str) -> str:
    """To netCDF and to a DataTree, a slash parts the groups of a path."""
    return name.replace("/", "\N{DIVISION SLASH}")


@functools.cache
def _adapted(base: type) -> type:
    """ArviZ's class, with those of its writers mended that a slash, or an entry among the coordinates, would stop."""
    is_tree = hasattr(base, "children")

    def storable(group: Exported) -> Exported:
        group = group.drop_vars([name for name in group.coords if " " in name and name not in group.dims])
        return group.rename({name: _without_slashes(name) for name in group.variables if "/" in name})

    def to_netcdf(self: Exported, *arguments: object, **options: object) -> object:
        plain = self.map_over_datasets(storable) if is_tree else self.map(storable)
        return base.to_netcdf(plain, *arguments, **options)  # type: ignore[attr-defined]

    def flat(group: Exported) -> Exported:
        entries = [name for name, values in group.coords.items() if values.dims == _INDEX]
        return group.reset_coords(entries).drop_dims([f"{stem}_dim_0" for stem in _vectors(entries)], errors="ignore")

    def flattened(method: Callable[..., object]) -> Callable[..., object]:
        return lambda self, *arguments, **options: method(self.map(flat, "posterior"), *arguments, **options)

    def reduce(self: Exported, protocol: int) -> tuple[object, ...]:
        return _blank, (base,), *object.__reduce_ex__(self, max(protocol, 2))[2:]  # pickle cannot name this class

    methods = {"__slots__": (), "to_netcdf": to_netcdf, "__reduce_ex__": reduce}
    if not is_tree:
        methods |= {name: flattened(getattr(base, name)) for name in ("to_dataframe", "to_dict")}
    return type(base.__name__, (base,), methods)


def _blank(base: type) -> object:
    return object.__new__(_adapted(base))
