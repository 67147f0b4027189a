"""Tables in the long layout: a line for each series and time, in the columns unique_id, ds and y."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ..arguments import Array, counted, listing
from .frames import as_floats, as_pandas
from .timeline import as_times

SERIES, TIME, CUTOFF, TRUTH = "unique_id", "ds", "cutoff", "y"
INTERVAL = re.compile(r"(.+)-(lo|hi)-(\d+(?:\.\d+)?)")


def is_interval(column: Any) -> bool:
    return INTERVAL.fullmatch(str(column)) is not None


def is_long(table: Any) -> bool:
    """Return whether `table` is a pandas or polars frame with times in a `ds` column and series down the rows."""
    columns = {*getattr(table, "columns", ()), *(table.index.names if isinstance(table, pd.DataFrame) else ())}
    return TIME in columns and bool(columns & {SERIES, CUTOFF})


def own_names(estimator: Any) -> dict[Any, str]:
    """Return the user's names for the long layout's columns, each with the usual one, where they differ."""
    options = {"id_col": SERIES, "time_col": TIME, "target_col": TRUTH, "cutoff_col": CUTOFF}
    return {own: usual for option, usual in options.items() if (own := getattr(estimator, option, usual)) != usual}


def with_usual_names(table: Any, names: dict[Any, str] | None) -> Any:
    """Return a frame whose own `names` are replaced by the usual ones. Anything else passes."""
    if not names or not hasattr(table, "columns"):
        return table
    frame = as_pandas(table)
    if isinstance(frame, pd.DataFrame) and frame.index.nlevels > 1 and names.keys() & set(frame.index.names):
        frame = frame.reset_index()
    present = {own: usual for own, usual in names.items() if own in frame.columns}
    displaced = [usual for usual in present.values() if usual in frame.columns and usual not in present]
    return frame.drop(columns=displaced).rename(columns=present) if present else table


@dataclass(frozen=True, eq=False)
class LongTable:
    """A long frame with its series and times read. Without a unique_id column it holds one series, named y."""

    frame: pd.DataFrame
    series: pd.Index
    times: pd.Index
    name: str

    @classmethod
    def of(cls, table: Any, name: str) -> LongTable:
        frame = as_pandas(table)
        if isinstance(frame, pd.DataFrame) and (keys := {SERIES, TIME, CUTOFF} & {*frame.index.names} - {*frame}):
            frame = frame.reset_index(sorted(keys))
        if not isinstance(frame, pd.DataFrame) or TIME not in frame:
            found = f"the columns {listing(frame.columns)}" if isinstance(frame, pd.DataFrame) else type(table).__name__
            raise ValueError(
                f"{name} must be a long frame with the columns {SERIES}, {TIME} and {TRUTH}, got {found}. For other "
                "names, pass id_col, time_col and target_col."
            )
        ids = frame[SERIES] if SERIES in frame else pd.Series(TRUTH, frame.index)
        if ids.hasnans:
            raise ValueError(f"{name} has no {SERIES} in rows {listing(frame.index[ids.isna()])}. Fill or drop them.")
        return cls(
            frame, pd.Index(ids.to_numpy()), as_times(pd.Index(frame[TIME]), f"The {TIME} column of {name}"), name
        )

    def numbers(self, column: Any) -> Array:
        if column not in self.frame:
            raise ValueError(f"{self.name} lacks the column {column!r}; it has {listing(self.frame.columns)}.")
        return as_floats(self.frame[column], f"The column {column!r} of {self.name}")

    def forecast_column(self, chosen: Any = None, usual: Any = None) -> Any:
        """Return the column of forecasts: the `chosen` one, the `usual` one if it is here, or the only one."""
        others = [name for name in self.frame if name not in (SERIES, TIME, CUTOFF, TRUTH) and not is_interval(name)]
        others = [name for name in others if name != "index" and self.frame[name].dtype.kind in "iuf"] or others
        if chosen is not None and chosen not in others:
            raise ValueError(f"{self.name} has no forecasts {chosen!r}, only {listing(others) or 'none'}. Name one.")
        if chosen is not None or usual in others:
            return usual if chosen is None else chosen
        if len(others) != 1:
            raise ValueError(
                f"{self.name} needs one forecast column beside {SERIES}, {TIME}, {CUTOFF} and {TRUTH}, but has "
                f"{listing(others) or 'none'}. Keep the one to calibrate, or name it with forecast=."
            )
        return others[0]

    def intervals(self, model: Any) -> dict[float, tuple[Any, Any]]:
        """Return the columns of the model's own intervals, such as ETS-lo-90 and ETS-hi-90, by level."""
        found = {}
        for name in self.frame:
            match = INTERVAL.fullmatch(str(name))
            if match and match[1] == str(model) and (high := f"{model}-hi-{match[3]}") in self.frame and high != name:
                found[float(match[3]) / 100] = (name, high)
        return found

    def own_scales(self, model: Any) -> Array | None:
        """Return each line's spread by the model's own intervals, as a Gaussian's deviation; None if it has none."""
        spreads = [
            np.abs(self.numbers(high) - self.numbers(low)) / (2 * ndtri((1 + level) / 2))
            for level, (low, high) in self.intervals(model).items()
            if 0 < level < 1
        ]
        return np.nan_to_num(np.mean(spreads, axis=0), nan=np.nan, posinf=np.nan) if spreads else None

    def wide(self, column: Any) -> pd.DataFrame:
        """Return a column as a frame with a row a time and a column a series, in order of appearance."""
        values = self._by_key(column)
        return values.unstack(0).reindex(columns=self.series.unique()).rename_axis(index=self.times.name, columns=None)

    def lookup(self, series: Array, times: pd.Index) -> Array:
        """Return the truth at these pairs of series and time."""
        values, wanted = self._by_key(TRUTH), pd.MultiIndex.from_arrays([series, times])
        positions = values.index.get_indexer(wanted)
        if (positions < 0).any():
            absent = [f"{name} at {time}" for name, time in wanted[positions < 0][:9]]
            raise ValueError(f"{self.name} has no line for {listing(absent)}. Add them, or leave out those regions.")
        return values.to_numpy()[positions]

    def _by_key(self, column: Any) -> pd.Series:
        """A backtest repeats the truth under every cutoff, so repeats are fine as long as they agree."""
        values = pd.Series(self.numbers(column), pd.MultiIndex.from_arrays([self.series, self.times]))
        if values.index.is_unique:
            return values
        groups = values.groupby(level=[0, 1], sort=False)
        low, high = groups.min(), groups.max()
        if (differing := ~np.isclose(low, high, rtol=1e-6, atol=0, equal_nan=True)).any():
            where = [f"{name} at {time}" for name, time in low.index[differing][:9]]
            raise ValueError(
                f"{self.name} gives different values of {column!r} for {counted(differing.sum(), 'time')}: "
                f"{listing(where)}. Keep one for each."
            )
        return low
