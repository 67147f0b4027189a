"""Tables in the long layout: a line for each series and time, in the columns unique_id, ds and y."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..arguments import Array, counted, listing
from .forecast_log import Forecasts
from .frames import CUTOFF, SERIES, SINGLE_PRECISION, TIME, TRUTH, as_floats, as_pandas, with_usual_names
from .frames import is_long as is_long
from .frames import own_names as own_names
from .ids import written_like
from .quantile_columns import (
    END,
    columns_of,
    is_quantile,
    looks_like_quantile,
    model_of,
    models_in,
    read_name,
    warn_of_unused,
)
from .quantiles import check_tells_median
from .timeline import as_times


@dataclass(frozen=True, eq=False)
class LongTable:
    """A long frame with its series and times read. Without a unique_id column it holds one series, named y."""

    frame: pd.DataFrame
    series: pd.Index
    times: pd.Index
    name: str

    @classmethod
    def of(cls, table: Any, name: str, names: dict[Any, str] | None = None) -> LongTable:
        """Read a user's frame. `names` are the user's own for its columns, unless those were replaced before."""
        frame = as_pandas(with_usual_names(table, names, long=True))
        if not isinstance(frame, pd.DataFrame) or TIME not in frame:
            found = type(table).__name__
            if isinstance(frame, pd.DataFrame):
                found = f"the columns {listing(frame.columns)}"
            raise ValueError(
                f"{name} must be a long frame with the columns {SERIES}, {TIME} and {TRUTH}, got {found}. For other "
                "names, pass id_col, time_col and target_col."
            )
        ids = frame.get(SERIES)
        if ids is None:
            ids = pd.Series(TRUTH, frame.index)
        if ids.hasnans:
            raise ValueError(f"{name} has no {SERIES} in rows {listing(frame.index[ids.isna()])}. Fill or drop them.")
        times = as_times(pd.Index(frame[TIME]), f"The {TIME} column of {name}")
        return cls(frame, pd.Index(ids.to_numpy()), times, name)

    def with_ids_like(self, known: pd.Index) -> LongTable:
        """Return the table whose `series` are written as the `known` ids are, so that "7" is the series 7."""
        return replace(self, series=written_like(self.series, known))

    def positions_in(self, ids: pd.Index) -> Array:
        """Return where each line's series stands among `ids`, or -1."""
        codes, distinct = self.series.factorize()
        return np.asarray(ids.get_indexer(distinct)[codes])

    def own_ids(self, ids: pd.Index) -> pd.Index:
        """Return some of `series` as the frame itself writes them."""
        if SERIES not in self.frame:
            return ids
        is_first = ~self.series.duplicated()
        own = pd.Index(self.frame[SERIES][is_first].to_numpy(), name=ids.name)
        return own[self.series[is_first].get_indexer(ids)]

    def numbers(self, column: Any) -> Array:
        if column not in self.frame:
            raise ValueError(f"{self.name} lacks the column {column!r}; it has {listing(self.frame.columns)}.")
        return as_floats(self.frame[column], f"The column {column!r} of {self.name}")

    def forecast_column(self, chosen: Any = None, usual: Any = None, ignored: Iterable[Any] = ()) -> Any:
        """Return the column of forecasts: the `chosen` one, the `usual` one if it is here, or the only one.

        A model that has only quantiles goes by the name of its median, which need not be among them.
        """
        numeric = self._candidates(ignored)
        models = models_in(numeric)
        wanted = usual if chosen is None else chosen
        if wanted is not None and wanted in numeric:
            return wanted
        same = [name for name in models if wanted is not None and model_of(name) == model_of(wanted)]
        if same and (chosen is not None or is_quantile(usual)):
            return same[0]
        if chosen is not None:
            raise ValueError(f"{self.name} has no forecasts {chosen!r}, only {listing(models) or 'none'}. Name one.")
        # A lone column is the forecast whatever its name, and whichever model the intervals beside it belong to.
        lone = [name for name in numeric if not END.fullmatch(str(name))]
        if len(lone) == 1:
            return lone[0]
        if same:
            return same[0]
        models = [name for name in models if is_quantile(name) or not looks_like_quantile(name)] or models
        if len(models) != 1:
            raise ValueError(
                f"{self.name} needs one forecast column beside {SERIES}, {TIME}, {CUTOFF} and {TRUTH}, but has "
                f"{listing(models) or 'none'}. Keep the one to calibrate, or name it with forecast=."
            )
        return models[0]

    def forecasts(self, column: Any) -> Forecasts:
        """Return each line's forecast in a column that `forecast_column` named, with the model's own quantiles."""
        found = read_name(column)
        is_median = found is not None and found.level == 0.5
        own = {}
        if found is None or is_median:
            own = columns_of(column, self.frame)
        warn_of_unused(self._unused(column, own.values()), column)
        if not own:
            return Forecasts(self.numbers(column))
        by_level = {level: self.numbers(name) for level, name in own.items()}
        if not is_median:
            return Forecasts.of_quantiles(by_level, self.numbers(column))
        check_tells_median(by_level, self.name)
        return Forecasts.of_quantiles(by_level)

    def _candidates(self, ignored: Iterable[Any] = ()) -> list[Any]:
        """Return the columns that may hold forecasts or quantiles. One that has quantiles may hold decimals or text."""
        columns = [name for name in self.frame if name not in (SERIES, TIME, CUTOFF, TRUTH, *ignored)]
        owners = {found.model for name in columns if (found := read_name(name))}
        numeric = [name for name in columns if name in owners or self.frame[name].dtype.kind in "iuf"]
        row_labels = {"index", *self.frame.index.names}
        return [name for name in numeric if name not in row_labels] or columns

    def _unused(self, column: Any, used: Iterable[Any]) -> list[Any]:
        """Return the columns that look like quantiles and are left out, but for those of the frame's other models."""
        numeric = self._candidates()
        models = models_in(numeric)
        if not is_quantile(column):  # beside a point forecast, quantiles that have none are more likely misnamed
            models = [name for name in models if name in self.frame]
        others = {model_of(name) for name in models} - {model_of(column)}
        unused = []
        for name in numeric:
            found = read_name(name)
            is_of_another = found is not None and found.model in others
            if looks_like_quantile(name) and name not in (column, *used) and not is_of_another:
                unused.append(name)
        return unused

    def first_lines(self) -> pd.DataFrame:
        """Return the position of the first line for each series and time, as `wide` lays out a column."""
        is_repeat = pd.MultiIndex.from_arrays([self.series, self.times]).duplicated()
        return self.spread_out(np.where(is_repeat, np.nan, np.arange(len(self.frame))))

    def spread_out(self, values: Array) -> pd.DataFrame:
        """Return a value for each line, as `wide` lays out a column."""
        return replace(self, frame=pd.DataFrame({TRUTH: values})).wide(TRUTH)

    def wide(self, column: Any, absent: float = np.nan) -> pd.DataFrame:
        """Return a column as a frame with a row a time and a column a series, in order of appearance."""
        values = self._by_key(column)
        wide = values.unstack(0, fill_value=absent)
        return wide.reindex(columns=self.series.unique()).rename_axis(index=self.times.name, columns=None)

    def lookup(self, series: Array, times: pd.Index) -> Array:
        """Return the truth at these pairs of series and time."""
        wanted = pd.MultiIndex.from_arrays([series, times])
        values = self.with_ids_like(wanted.levels[0])._by_key(TRUTH)
        positions = values.index.get_indexer(wanted)
        if (positions < 0).any():
            absent = [f"{name} at {time}" for name, time in wanted[positions < 0][:9]]
            raise ValueError(
                f"{self.name} has no line for {listing(absent)}. Add them, or leave out those regions. If an absent "
                "row means 0, add it with that value, or take the truth from backtest under missing='zero'."
            )
        return values.to_numpy()[positions]

    def _by_key(self, column: Any) -> pd.Series:
        """Return a column by series and time. Lines may repeat if they agree, as a backtest's do under each cutoff."""
        values = pd.Series(self.numbers(column), pd.MultiIndex.from_arrays([self.series, self.times]))
        if values.index.is_unique:
            return values
        groups = values.groupby(level=[0, 1], sort=False)
        low = groups.min()
        high = groups.max()
        differing = ~np.isclose(low, high, rtol=SINGLE_PRECISION, atol=0, equal_nan=True)
        if differing.any():
            where = [f"{name} at {time}" for name, time in low.index[differing][:9]]
            raise ValueError(
                f"{self.name} gives different values of {column!r} for {counted(differing.sum(), 'time')}: "
                f"{listing(where)}. Keep one for each."
            )
        return low
