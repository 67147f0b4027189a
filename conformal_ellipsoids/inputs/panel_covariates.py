"""The covariates of a panel: a row for each series and time, which may run past the series' end."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..arguments import Array
from .categories import with_categories_of
from .frames import SERIES, TIME, has_column, has_index, with_usual_names
from .long_table import LongTable
from .panel import Panel, runs, steps_of

SPAN = 2**32  # a key is series × SPAN + step + SPAN / 2, so keys sort by series and then by step


@dataclass(frozen=True, eq=False)
class PanelCovariates:
    keys: Array  # increasing
    table: pd.DataFrame

    @classmethod
    def read(cls, table: LongTable, columns: list[object], panel: Panel) -> PanelCovariates:
        """Lines of other series are left out. A table without ids speaks for every series."""
        steps = steps_of(table.times, panel.timeline, table.name)
        lines = np.arange(len(table.times))
        table = table.with_ids_like(panel.ids)
        if SERIES in table.frame:
            series = panel.ids.get_indexer(table.series)
            lines = lines[series >= 0]
            series = series[lines]
        else:
            series = np.repeat(np.arange(len(panel.ids)), len(lines))
            lines = np.tile(lines, len(panel.ids))
        return cls._sorted(_keys(series, steps[lines]), table.frame[columns].iloc[lines])

    @classmethod
    def _sorted(cls, keys: Array, table: pd.DataFrame) -> PanelCovariates:
        """Of the rows with one key, the last is kept."""
        order = np.argsort(keys, kind="stable")
        order = order[np.diff(keys[order], append=-1) != 0]
        return cls(keys[order], table.iloc[order].reset_index(drop=True))

    def merged(self, later: PanelCovariates) -> PanelCovariates:
        """A column that the later rows lack, such as a static one, keeps each series' last value."""
        series, steps = np.divmod(later.keys, SPAN)
        filled = self.at(series, steps - SPAN // 2).assign(**{str(name): later.table[name] for name in later.table})
        table = with_categories_of(pd.concat([self.table, filled], ignore_index=True), self.table)
        return self._sorted(np.r_[self.keys, later.keys], table)

    def at(self, series: Array, steps: Array) -> pd.DataFrame:
        """Return each place's row, or the series' latest before it, or else its first."""
        keys = _keys(series, steps)
        rows = np.maximum(self.keys.searchsorted(keys, side="right") - 1, self.keys.searchsorted(series * SPAN))
        rows = np.where(np.r_[self.keys // SPAN, -1][rows] == series, rows, -1)
        return self.table.reindex(rows).reset_index(drop=True)

    def known_until(self, series: Array) -> Array:
        """Return the step after each series' last row."""
        last = np.r_[self.keys, -1][self.keys.searchsorted((series + 1) * SPAN) - 1]
        return np.where(last // SPAN == series, last % SPAN - SPAN // 2 + 1, -SPAN)

    def take(self, series: Array, since: Array) -> PanelCovariates:
        """Return these series, numbered from 0, from the last row up to the steps `since` on."""
        first = self.keys.searchsorted(series * SPAN)
        stop = self.keys.searchsorted((series + 1) * SPAN)
        first = np.maximum(first, self.keys.searchsorted(_keys(series, since), side="right") - 1)
        rows = runs(first, stop - first)
        keys = self.keys[rows] % SPAN + SPAN * np.repeat(np.arange(len(series)), stop - first)
        return PanelCovariates(keys, self.table.iloc[rows].reset_index(drop=True))


def covariate_lines(X: Any, names: dict[Any, str] | None) -> LongTable:
    """Read a panel's X: a long frame, or a wide one for all series. `names` are the user's own for the columns."""
    X = with_usual_names(X, names, long=True)
    if has_index(X) and not has_column(X, TIME) and X.index.nlevels == 1:
        X = pd.DataFrame(X).rename_axis(TIME)
    return LongTable.of(X, "X")


def _keys(series: Array, steps: Array) -> Array:
    return series * SPAN + steps + SPAN // 2
