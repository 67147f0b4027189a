"""The parts of pandas' tables, indexes and columns. Each keeps its dtype."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..arguments import Array

NULLABLE_ARRAYS = {
    "b": pd.arrays.BooleanArray,
    "i": pd.arrays.IntegerArray,
    "u": pd.arrays.IntegerArray,
    "f": pd.arrays.FloatingArray,
}


def take_apart(value: Any) -> tuple[str, dict[str, Any]] | None:
    """Return the type and the parts of a value, or None if it is not of this family."""
    if value is pd.NA:
        return "missing", {}
    if isinstance(value, pd.Interval):
        return "interval", {"left": value.left, "right": value.right, "closed": value.closed}
    if isinstance(value, pd.DataFrame):
        columns = [_values_of(column) for _, column in value.items()]
        return "frame", {"index": value.index, "columns": value.columns, "values": columns}
    if isinstance(value, pd.Series):
        return "series", {"index": value.index, "values": _values_of(value), "name": value.name}
    if isinstance(value, pd.Index):
        return _index_parts(value)
    if isinstance(value, pd.api.extensions.ExtensionArray):
        return _column_parts(value)
    return None


def _values_of(column: pd.Series | pd.Index) -> Any:
    if isinstance(column.dtype, np.dtype):
        return column.to_numpy()
    return column.array


def _index_parts(index: pd.Index) -> tuple[str, dict[str, Any]]:
    if isinstance(index, pd.MultiIndex):
        return "coded_levels", {"levels": list(index.levels), "codes": list(index.codes), "names": list(index.names)}
    if isinstance(index, pd.RangeIndex):
        return "range", {"start": index.start, "stop": index.stop, "step": index.step, "name": index.name}
    return "index", {"values": _values_of(index), "name": index.name}


def _column_parts(column: Any) -> tuple[str, dict[str, Any]] | None:
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return "categorical", {"codes": column.codes, "categories": column.categories, "ordered": column.ordered}
    if isinstance(dtype, pd.StringDtype):
        items = column.to_numpy(dtype=object, na_value=None).tolist()
        return "text", {"items": items, "storage": dtype.storage, "na_value": dtype.na_value}
    if isinstance(dtype, pd.ArrowDtype):
        return "arrow", {"stream": _arrow_stream(column)}
    if type(column) in NULLABLE_ARRAYS.values():
        known = column.to_numpy(dtype=dtype.numpy_dtype, na_value=dtype.type(0))
        return "nullable", {"values": known, "is_missing": column.isna()}
    if isinstance(dtype, pd.IntervalDtype):
        return "intervals", {"left": column.left, "right": column.right, "closed": column.closed}
    if isinstance(dtype, pd.SparseDtype):
        return "sparse", {"values": column.to_dense(), "fill_value": column.fill_value}
    if isinstance(column, pd.arrays.DatetimeArray | pd.arrays.PeriodArray):
        return "time_column", {"index": pd.Index(column)}
    return None


def _arrow_stream(column: Any) -> Array:
    """Return a column as the bytes of Arrow's streaming format, which knows all of Arrow's types."""
    import pyarrow as pa

    table = pa.table({"values": column})
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table.combine_chunks())
    return np.frombuffer(sink.getvalue(), dtype=np.uint8)


def _arrow(stream: Array) -> Any:
    import pyarrow as pa

    table = pa.ipc.open_stream(stream.tobytes()).read_all()
    table.validate(full=True)
    return pd.arrays.ArrowExtensionArray(table["values"])


def _text(items: list[str | None], storage: str, na_value: Any) -> Any:
    if na_value is pd.NA:
        return pd.array(items, dtype=pd.StringDtype(storage))
    try:
        return pd.array(items, dtype=pd.StringDtype(storage.removesuffix("_numpy"), na_value=np.nan))
    except TypeError:  # pandas 2.2 has no na_value: it holds such text as objects, or in a storage of its own
        if storage == "pyarrow_numpy":
            return pd.array(items, dtype=pd.StringDtype(storage))
        return np.array([np.nan if item is None else item for item in items], dtype=object)


def _dtype_of(values: Any) -> Any:
    """Before version 3, text and other objects were a list, and pandas chose their dtype."""
    return getattr(values, "dtype", None)


def _frame(index: pd.Index, columns: pd.Index, values: list[Any]) -> pd.DataFrame:
    rows = pd.RangeIndex(len(index))
    by_position = {j: pd.Series(column, rows, dtype=column.dtype) for j, column in enumerate(values)}
    return pd.DataFrame(by_position, rows).set_axis(index).set_axis(columns, axis=1)


BUILDERS: dict[str, Any] = {
    "missing": lambda: pd.NA,
    "interval": pd.Interval,
    "frame": _frame,
    "series": lambda index, values, name: pd.Series(values, index, dtype=_dtype_of(values), name=name),
    "index": lambda values, name: pd.Index(values, dtype=_dtype_of(values), name=name, tupleize_cols=False),
    "coded_levels": lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
    "range": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "categorical": pd.Categorical.from_codes,
    "text": _text,
    "arrow": _arrow,
    "nullable": lambda values, is_missing: NULLABLE_ARRAYS[values.dtype.kind](values, is_missing),
    "intervals": pd.arrays.IntervalArray.from_arrays,
    "sparse": lambda values, fill_value: pd.arrays.SparseArray(values, fill_value=fill_value),
    "time_column": lambda index: index.array,
    # Only versions 1 and 2 have these two.
    "levels": lambda levels: pd.MultiIndex.from_arrays(levels),
    "categories": lambda codes, name, **kind: pd.CategoricalIndex(pd.Categorical.from_codes(codes, **kind), name=name),
}
