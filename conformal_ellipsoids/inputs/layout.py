"""The labels of a table of regions: its rows, its targets and, for forecasts, the time of every step."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ..arguments import Array, counted
from .frames import as_floats, as_pandas, check_finite, has_index, is_long, with_usual_names
from .labels import Targets, match_labels, split_seen
from .long_table import SERIES, TRUTH, LongTable
from .series import as_wide, read_one_series
from .timeline import Timeline


@dataclass(frozen=True, eq=False)
class Focus:
    """Quantities named in advance, each a weighted sum of the `source` targets."""

    source: Targets
    weights: Array  # (quantities, source dimension)
    targets: Targets

    @classmethod
    def of(cls, focus: Any, source: Targets) -> Focus | None:
        """Read a list of targets, or a mapping from new names to weights. None means all targets."""
        if focus is None:
            return None
        if not isinstance(focus, Mapping):
            if np.iterable(focus) and any(isinstance(each, list | np.ndarray) for each in focus):
                raise ValueError("focus holds rows of weights. Give each sum a name, as in {'total': [1, 1]}.")
            keep = source.select(focus)
            return cls(source, np.eye(source.dimension)[keep], source.take(keep))
        if not focus:
            raise ValueError("focus is empty. Name a sum, as in {'total': 1}, or pass None for all targets.")
        taken = {*source.names, *source.labels}
        named = [name for name, weights in focus.items() if np.isscalar(weights) and name in taken]
        if named:
            raise ValueError(
                f"focus maps new names to weights, but {named[0]!r} is a target. For one sum, pass "
                f"{{'sum': {dict(focus)!r:.80}}}; for a subset, pass a list of targets."
            )
        weights = np.array([source.vector(weights, f"focus[{name!r}]") for name, weights in focus.items()])
        check_finite(weights, "focus")
        return cls(source, weights, Targets(pd.Index(list(focus), tupleize_cols=False)))

    def apply(self, values: Array) -> Array:
        """Return the quantities for rows of source values. A missing value matters only where it has weight."""
        missing = ~np.isfinite(values)
        return np.where(missing @ (self.weights != 0).T, np.nan, np.where(missing, 0, values) @ self.weights.T)

    def quantiles(self, quantiles: Array | None) -> Array | None:
        """Return the quantities' quantiles, from the source's (n, d, levels). Those of a sum are unknown."""
        if quantiles is None:
            return None
        is_target = ((self.weights != 0).sum(axis=1) == 1) & (self.weights.max(axis=1) == 1)
        if not is_target.any():
            return None
        return np.where(is_target[:, None], quantiles[:, self.weights.argmax(axis=1)], np.nan)


class Parts(NamedTuple):
    """The rows that add up to those of some totals."""

    layout: Layout
    matrix: sparse.csr_array  # of ones, (totals, rows)
    labels: pd.Index  # of all the grouping's totals

    def are_in(self, table: Any) -> bool:
        """Return whether these outcomes are the parts', and not the totals'."""
        if is_long(table):
            series = self.layout.index.unique(SERIES)
            given = LongTable.of(table, "y_true").with_ids_like(series).series.unique()
            is_given = series.isin(given)
            # Stores and their items may both be numbered from 0, so only an id that is no total's tells them apart.
            return bool(is_given.all() or (is_given & ~series.map(str).isin(self.labels.map(str))).any())
        return np.shape(table)[:1] == self.matrix.shape[1:] != self.matrix.shape[:1]

    def history_of(self, row: int, table: Any) -> pd.Series:
        """Return one total over time, from a long frame of the series. It is unknown where any of them is."""
        series = self.layout.index.get_level_values(SERIES)[self.matrix[[row]].indices]
        lines = LongTable.of(table, "history").with_ids_like(series)
        values = pd.Series(lines.numbers(TRUTH), pd.MultiIndex.from_arrays([lines.series, lines.times]))
        values = values[lines.series.isin(series) & ~values.index.duplicated()]
        return values.groupby(level=1).sum(min_count=len(series))


@dataclass(frozen=True, eq=False)
class Layout:
    """Row and target labels. `times` has one entry for each row and step of the source targets."""

    targets: Targets
    index: pd.Index
    indexed: bool = False  # False when the index is only positions
    times: pd.Index | None = None
    focus: Focus | None = None  # how `targets` derive from the outcomes that users hold
    cutoffs: pd.Index | None = None  # the last time that each row's forecast saw
    own_names: dict[Any, str] | None = None  # the user's names for the columns of a long frame
    parts: Parts | None = None  # if the rows are totals

    @classmethod
    def like(cls, table: Any, n_rows: int, targets: Targets, focus: Focus | None = None) -> Layout:
        """Return the layout whose rows are labelled as those of `table`, if it has labels."""
        indexed = isinstance(table, pd.DataFrame | pd.Series) and len(table) == n_rows
        index = table.index if indexed else pd.RangeIndex(n_rows)
        return cls(_focused(targets, focus), index, indexed, None, focus)

    @classmethod
    def of_paths(cls, timeline: Timeline, origins: Array, targets: Targets, focus: Focus | None, gap: int) -> Layout:
        """Return the layout of the paths that start at these steps of `timeline`, `gap` steps after their cutoffs."""
        horizon = targets.shape[0]
        first = int(origins.min())
        labels = timeline.labels(first, int(origins.max()) + horizon)
        times = labels[(origins[:, None] - first + np.arange(horizon)).ravel()]
        index = labels[_as_slice_if_regular(origins - first)]
        cutoffs = timeline.labels(first - 1 - gap, int(origins.max()) - gap)[origins - first]
        return cls(_focused(targets, focus), index.rename("origin"), True, times, focus, cutoffs)

    @property
    def source(self) -> Targets:
        """The targets of the outcomes that users hold, before any focus."""
        if self.focus is None:
            return self.targets
        return self.focus.source

    @property
    def is_panel(self) -> bool:
        """Whether the rows name the series, rather than the targets."""
        return self.times is not None and SERIES in self.index.names

    def series_of(self, lines: pd.Index) -> pd.Index:
        """Return the series on each of the `lines` of a `frame`."""
        if self.is_panel:
            return lines.get_level_values(SERIES)
        return lines.get_level_values(-1)

    def take(self, rows: Array | slice) -> Layout:
        """Return the layout of some rows."""
        times = self.times
        if times is not None:
            times = times[np.arange(len(times)).reshape(-1, self.source.shape[0])[rows].ravel()]
        cutoffs = self.cutoffs
        if cutoffs is not None:
            cutoffs = cutoffs[rows]
        parts = self.parts
        if parts is not None:
            parts = parts._replace(matrix=parts.matrix[rows])
        return replace(self, index=self.index[rows], times=times, cutoffs=cutoffs, parts=parts)

    def narrow(self, keep: Array) -> Layout:
        """Return the layout of some targets, which still reads whole outcomes."""
        weights = self.focus.weights if self.focus else np.eye(self.targets.dimension)
        targets = self.targets.take(keep)
        parts = self.parts
        if parts is not None:
            parts = parts._replace(layout=parts.layout.narrow(keep))
        return replace(self, targets=targets, focus=Focus(self.source, weights[keep], targets), parts=parts)

    def match_rows(self, table: Any, name: str) -> Any:
        """Return a labelled table with its rows in the regions' order."""
        if self.indexed and isinstance(table, pd.DataFrame | pd.Series):
            return table.iloc[match_labels(table.index, self.index, name, "row")]
        return table

    def read_seen(self, values: Any) -> tuple[Array, Array, Array]:
        """Return the positions of the targets that `values` names, their numbers (n, seen), and the other positions."""
        values = self._with_usual_names(values)
        if self.times is not None and is_long(values) and not self.is_panel:
            values = as_wide(values, "values")
        values = self._by_target(values)
        if isinstance(values, pd.DataFrame):
            values = self.match_rows(values, "values")
        elif isinstance(frame := as_pandas(values), pd.DataFrame):
            values = {key: column.to_numpy() for key, column in frame.items()}
        seen, rest = split_seen(self.targets, values)
        numbers = np.empty((len(self.index), self.targets.dimension))
        for key, value in values.items():
            positions = self.targets.locate(key)
            is_one_target = len(positions) == 1
            if is_one_target:
                value = self.match_rows(value, "values")
            column = as_floats(value, "values")
            try:
                numbers[:, positions] = column.reshape(-1, 1) if is_one_target else column
            except ValueError:
                raise ValueError(
                    f"values gives shape {column.shape} for {key!r}, with {len(self.index)} regions."
                ) from None
        check_finite(numbers[:, seen], "values", self.index)
        return seen, numbers[:, seen], rest

    def _with_usual_names(self, table: Any) -> Any:
        """Find the keys of a table over time. For other regions, an index only labels the rows."""
        if self.times is None:
            return table
        return with_usual_names(table, self.own_names)

    def _by_target(self, seen: Any) -> Any:
        """Return rows of the series, as seen so far along one path, as a mapping from (step, series). Others pass."""
        steps = self.source.steps
        is_path = steps is not None and len(steps) > 1 and self.targets.labels.nlevels == 2
        if not (is_path and isinstance(seen, pd.DataFrame) and self._is_series_over_time(seen)):
            return seen
        if len(self.index) > 1:
            raise ValueError("Rows of the series cut one region at a time. Pass regions[[i]], or (step, series) keys.")
        assert self.times is not None and steps is not None
        found = steps[match_labels(self.times, seen.index, "The region", "time")]
        return {(step, name): value for name in seen for step, value in zip(found, seen[name], strict=True)}

    def read(self, table: Any, name: str) -> Array:
        """Return outcomes as an array (n, d), lined up with the rows and targets."""
        table = self._with_usual_names(table)
        if self.parts is not None and self.parts.are_in(table):
            return np.asarray(self.parts.matrix @ replace(self.parts.layout, own_names=None).read(table, name))
        if self.times is not None and is_long(table):
            return self._read_long(LongTable.of(table, name))
        is_labelled = has_index(table)
        table = as_pandas(table)
        if is_labelled and self._is_series_over_time(table):
            return self._read_paths(table, name)
        if is_labelled and not (isinstance(table, pd.Series) and self.targets.is_single(table)):
            table = self.match_rows(table, name)
        if self.focus is not None and self._holds_source(table):
            values = self.focus.apply(self.source.align(table, name))
        else:
            values = self.targets.align(table, name)
        if len(values) != len(self.index):
            raise ValueError(
                f"{name} has {counted(len(values), 'row')} for {counted(len(self.index), 'region')}. Give one row a "
                "region, or test many points against one region with regions[i].contains(points)."
            )
        return values

    def read_history(self, history: Any, target: Any, names: pd.Index) -> pd.Series:
        """Return the series `target`, one of `names`, for the first row. A total may be given as its series."""
        history = self._with_usual_names(history)
        if self.parts is not None and is_long(history) and self.parts.are_in(history):
            return self.parts.history_of(0, history)
        return read_one_series(history, target, names, self.is_panel)

    def _holds_source(self, table: Any) -> bool:
        source = self.source
        if isinstance(table, pd.DataFrame) and source.named:
            return bool(source.labels.isin(table.columns).all())
        shape = np.shape(table)
        whole = (source.shape, (source.dimension,))
        return shape[1:] in whole or (len(self.index) == 1 and shape in whole)

    def _is_series_over_time(self, table: Any) -> bool:
        return (
            self.times is not None and table.index.nlevels == 1 and getattr(table, "columns", table.index).nlevels == 1
        )

    def _read_paths(self, table: Any, name: str) -> Array:
        """Look up each row's steps in a frame with a column a series."""
        assert self.times is not None
        source = self.source
        frame = pd.DataFrame(table)
        if source.named and not (isinstance(table, pd.Series) and len(source.names) == 1):
            frame = frame.iloc[:, match_labels(frame.columns, source.names, name, "column")]
        values = as_floats(frame, name)[match_labels(frame.index, self.times, name, "time")]
        return self.from_source(source.align(values.reshape(len(self.index), source.shape[0], -1), name))

    def _read_long(self, table: LongTable) -> Array:
        """Look up each row's steps in a long frame. In a panel the rows name the series, and elsewhere the targets."""
        assert self.times is not None
        horizon, k = self.source.shape
        if self.is_panel:
            series = np.repeat(self.index.get_level_values(SERIES), horizon)
        else:
            series = np.tile(self.source.names, len(self.times))
        return self.from_source(table.lookup(series, self.times.repeat(k)).reshape(len(self.index), -1))

    def from_source(self, values: Array) -> Array:
        """Return the values of the targets (n, d), from those of the source targets."""
        if self.focus is None:
            return values
        return self.focus.apply(values)

    def frame(self, columns: dict[str, Array]) -> pd.DataFrame:
        """Return arrays (n, d) as the columns of a frame with one line for each row and target."""
        data: dict[str, Any] = {name: values.ravel() for name, values in columns.items()}
        times = self.line_times()
        if times is not None:
            data = {"time": times.array} | data
        return pd.DataFrame(data, index=self._line_labels())

    def table(self, values: Array, columns: Iterable[Any]) -> pd.DataFrame:
        """Return values (n, d, m) as a frame of m columns, with the lines of `frame`."""
        lines = values.reshape(-1, values.shape[2])
        return pd.DataFrame(lines, index=self._line_labels(), columns=pd.Index(columns), copy=False)

    def line_times(self) -> pd.Index | None:
        """Return the time of each line of `frame`, if the targets are steps of a forecast."""
        labels = self.targets.labels
        if self.times is None or self.source.steps is None or labels.nlevels != 2:
            return None
        steps = self.source.steps.get_indexer(labels.get_level_values(0))
        starts = np.arange(len(self.index)) * len(self.source.steps)
        return self.times[np.add.outer(starts, steps).ravel()]

    def _line_labels(self) -> pd.MultiIndex:
        labels = self.targets.labels
        rows = _as_levels(self.index).repeat(len(labels))
        targets = _as_levels(labels)[np.tile(np.arange(len(labels)), len(self.index))]
        unnamed_row = "row" if self.times is None else "origin"
        names = [name or unnamed_row for name in self.index.names]
        if labels.nlevels == 1:
            names.append("target")
        else:
            names += labels.names
        levels = [*rows.levels, *targets.levels]
        return pd.MultiIndex(levels, [*rows.codes, *targets.codes], names=names, verify_integrity=False)


def _as_levels(index: pd.Index) -> pd.MultiIndex:
    return pd.MultiIndex.from_arrays([index.get_level_values(level) for level in range(index.nlevels)])


def _focused(targets: Targets, focus: Focus | None) -> Targets:
    if focus is None:
        return targets
    return focus.targets


def _as_slice_if_regular(positions: Array) -> Array | slice:
    """Return positions that rise evenly from 0 as a slice, which keeps an index's frequency."""
    if len(positions) == 1:
        return slice(0, 1, 1)
    strides = np.unique(np.diff(positions))
    if len(strides) == 1 and strides[0] > 0:
        return slice(0, positions[-1] + 1, strides[0])
    return positions
