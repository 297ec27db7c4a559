"""The sources that are already in memory: frames, mappings of columns, and a column by itself."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import narwhals as nw
import numpy as np
import pandas as pd

from tajax.data.labels import has_long_integers
from tajax.data.table import ANY_NAME
from tajax.errors import TajaxError, catching_warnings, quoted
from tajax.expressions.expression import normal_name
from tajax.io.source import Cells, Ranking, Source

if TYPE_CHECKING:
    import pyarrow as pa

Order = list[object] | None  # of a declared factor's labels; empty if it has none of its own


class MemorySource(Source):
    def __init__(self, data: object) -> None:
        columns: list[object]
        levels: dict[str, object] = {}
        if isinstance(data, Mapping):
            keys, columns = list(data), _in_one_order(list(data.values()))
        elif isinstance(data, pd.DataFrame):  # Narwhals refuses a repeated name, even if unused
            keys = list(data.columns)
            columns = [values for _, values in data.items()]
            for position, key in enumerate(data.index.names):
                if key is not None and key not in keys:
                    levels[normal_name(key)] = data.index.get_level_values(position)
        elif nw.dependencies.is_pyarrow_table(data):
            keys, columns = data.column_names, _with_declared_orders(data)
        elif isinstance(frame := nw.from_native(data, pass_through=True), nw.DataFrame | nw.LazyFrame):
            frame = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
            data = frame.to_native()  # a query may give its rows in another order each time that it runs
            keys = list(frame.columns)
            columns = [values.to_native() for values in frame.iter_columns()]
        elif _is_one_column(data):
            keys, columns = [ANY_NAME], [data]
        else:
            shape = f" and shape {data.shape}" if hasattr(data, "shape") else ""
            raise TajaxError(
                f"Cannot read data of type {type(data).__name__}{shape}. Pass a pandas or Polars frame, "
                'a mapping of columns such as {"y": values}, the values of one column, or the path of a file.'
            )
        self.data = data
        self.names = [normal_name(key) for key in keys]
        self.index_names = list(levels)
        self.columns = dict(zip([*self.names, *levels], [*columns, *levels.values()], strict=True))

    def read(self, names: Sequence[str]) -> Cells:
        cells = Cells({}, decimal=self.decimal, missing_values=self.missing_values)
        given = {name: self.columns[name] for name in names}
        if matched := aligned(given):
            cells.hint = f" The Series {quoted(matched)} have different indexes, and were matched by them."
        for name, values in (given | matched).items():
            cells.columns[name], order = _unpack(name, values)
            if order is not None:
                cells.categories[name] = order
        if len({len(column) for column in cells.columns.values()}) > 1:
            lengths = ", ".join(f"{name!r} has {len(column)}" for name, column in cells.columns.items())
            raise TajaxError(f"The columns must have the same number of rows, but {lengths}.{cells.hint}")
        return cells


def _is_one_column(data: object) -> bool:
    if isinstance(data, list | tuple | range):
        return not data or not isinstance(data[0], list | tuple | Mapping | np.ndarray)
    is_records = getattr(getattr(data, "dtype", None), "names", None)
    return (len(getattr(data, "shape", ())) == 1 and not is_records) or _is_arrow(data)


def _is_arrow(values: object) -> bool:
    arrow = nw.dependencies.get_pyarrow()
    return arrow is not None and isinstance(values, arrow.Array | arrow.ChunkedArray)


def _in_one_order(columns: list[object]) -> list[object]:
    """Series that have the same labels in different orders are matched once, so that all readings of them agree."""
    series = {str(place): each for place, each in enumerate(columns) if isinstance(each, pd.Series)}
    if len(series) == len(columns):
        with contextlib.suppress(TajaxError):  # those at fault may never be read
            matched = list(aligned(series).values())
            if matched and all(len(each) == len(matched[0]) for each in series.values()):
                return list(matched)
    return columns


def aligned(columns: Mapping[str, object]) -> dict[str, pd.Series]:
    """The pandas Series among the columns, matched by index as in a frame; nothing if they match already."""
    series = {name: values for name, values in columns.items() if isinstance(values, pd.Series)}
    indexes = [values.index for values in series.values()]
    if all(index.equals(indexes[0]) for index in indexes[1:]):
        return {}
    mend = "Give them one index, or pass .to_numpy() of each to pair them by position."
    if not all(index.is_unique for index in indexes):
        raise TajaxError(f"The Series {quoted(series)} have different indexes with repeated labels. {mend}")
    try:
        with catching_warnings():  # of labels that cannot be sorted
            frame = pd.DataFrame(series)
    except (TypeError, ValueError, NotImplementedError):
        raise TajaxError(f"The Series {quoted(series)} have indexes of different kinds. {mend}") from None
    if len(series) < len(columns) and not any(map(frame.index.equals, indexes)):
        plain = quoted(name for name in columns if name not in series)
        raise TajaxError(f"The Series {quoted(series)} have different indexes, and {plain} has none. {mend}")
    return dict(frame.items())


def _unpack(name: str, values: object) -> tuple[np.ndarray, Order]:
    order = None
    if isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        values, order = _from_pandas(pd.Series(values, copy=False))
    elif isinstance(values, np.ma.MaskedArray):
        values = pd.Series(values.data).mask(np.ma.getmaskarray(values)).to_numpy() if values.ndim == 1 else values
    elif _is_arrow(values):
        values, order = _from_arrow(values)
    elif not isinstance(values, np.ndarray):
        series = nw.from_native(values, allow_series=True, pass_through=True)
        if isinstance(series, nw.Series):
            values, order = _from_narwhals(series)
    try:
        array = np.asarray(values)
    except ValueError:
        array = np.empty((0, 0))
    if array.ndim != 1:
        raise TajaxError(f"Column {name!r} must be a flat sequence with one value for each row.")
    if array.dtype.kind in "biufmM":
        return array, order
    if array.dtype.kind in "OUT":
        return np.asarray(values, dtype=object), order
    raise TajaxError(f"Column {name!r} has the type {array.dtype}. Convert it to real numbers or labels.")


def _from_pandas(series: pd.Series) -> tuple[np.ndarray, Order]:
    dtype = series.dtype
    if isinstance(dtype, np.dtype):
        return series.to_numpy(), None
    if isinstance(dtype, pd.ArrowDtype):
        return _from_arrow(series.array.__arrow_array__())
    if isinstance(dtype, pd.CategoricalDtype):
        labels = dtype.categories
        labels = list(labels.to_numpy() if labels.dtype == np.float32 else labels)  # else 0.1 gains digits
        return _objects([*labels, None])[series.cat.codes], Ranking(labels) if dtype.ordered else labels
    if dtype.kind == "b":
        return series.to_numpy(object, na_value=None) if series.hasnans else series.to_numpy(bool), None
    if dtype.kind in "iuf":
        numbers = series.to_numpy(np.float32 if dtype == "Float32" else np.float64, na_value=np.nan)
        if dtype.kind not in "iu" or not has_long_integers(numbers):
            return numbers, None
    return series.to_numpy(object), None


def _from_arrow(values: "pa.Array | pa.ChunkedArray") -> tuple[np.ndarray, Order]:
    import pyarrow as pa

    if pa.types.is_floating(values.type) or pa.types.is_integer(values.type):
        numbers = values.to_numpy(zero_copy_only=False)
        is_rounded = pa.types.is_integer(values.type) and values.null_count and has_long_integers(numbers)
        return _objects(values.to_pylist()) if is_rounded else numbers, None
    if not pa.types.is_dictionary(values.type):
        return _objects(values.to_pylist()), None
    whole = values.combine_chunks() if isinstance(values, pa.ChunkedArray) else values
    labels = list(_from_arrow(whole.dictionary)[0])
    rows = whole.indices.cast(pa.int64()).fill_null(-1).to_numpy()
    return _objects([*labels, None])[rows], Ranking(labels) if values.type.ordered else []


def _is_enum(field: "pa.Field") -> bool:
    return any(key.startswith(b"_PL_ENUM") for key in field.metadata or {})


def declared_factors(schema: "pa.Schema") -> set[str]:
    """The fields that pandas, Polars or R wrote from a factor. Any other dictionary is in the order of first use."""
    import pyarrow as pa

    described = (schema.pandas_metadata or {}).get("columns", [])
    # pandas calls a column that it holds as an Arrow dictionary categorical too, but gives it no type of codes.
    names = {x["field_name"] for x in described if x["pandas_type"] == "categorical" and "arrow" not in x["numpy_type"]}
    for field in schema:
        if pa.types.is_dictionary(field.type) and (_is_enum(field) or b"r" in (schema.metadata or {})):
            names.add(field.name)
    return names


def _with_declared_orders(table: "pa.Table") -> list[object]:
    import pyarrow as pa

    declared, columns = declared_factors(table.schema), []
    for field, values in zip(table.schema, table.columns, strict=True):
        if field.name in declared and pa.types.is_dictionary(values.type):
            whole = values.combine_chunks()
            values = pa.DictionaryArray.from_arrays(whole.indices, whole.dictionary, ordered=True)
            if not (field.type.ordered or _is_enum(field)):  # its order is declared, but ranks nothing
                values = values.to_pandas().cat.as_unordered()
        columns.append(values)
    return columns


def _from_narwhals(series: nw.Series) -> tuple[np.ndarray, Order]:
    dtype = series.dtype
    if dtype.is_numeric():
        numbers = (series if dtype == nw.Float32 else series.cast(nw.Float64)).to_numpy()
        return _objects(series.to_list()) if dtype.is_integer() and has_long_integers(numbers) else numbers, None
    order: Order = Ranking(dtype.categories) if isinstance(dtype, nw.Enum) else [] if dtype == nw.Categorical else None
    return _objects(series.to_list()), order


def _objects(cells: Sequence[object]) -> np.ndarray:
    return np.fromiter(cells, object, len(cells))
