"""A `y_pred` that is not in the long layout: point forecasts, a model's own quantiles, or both."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..arguments import Array
from .forecast_log import Forecasts
from .frames import as_pandas, has_index
from .labels import Targets
from .quantile_columns import columns_of, is_quantile, looks_like_quantile, warn_of_unused, wide_by_level
from .quantiles import checked_levels, is_by_level, median_of


class Predictions(NamedTuple):
    """`point` and each table in `by_level` are laid out alike, and still carry the user's labels."""

    point: Any
    by_level: dict[float, Any]
    is_median: bool = False  # the model gave no point forecast of its own
    unused: tuple[Any, ...] = ()  # columns that look like quantiles

    @classmethod
    def of(cls, y_pred: Any, targets: Targets | None = None) -> Predictions:
        """Take apart a mapping from level to values, or a frame with quantile columns. Anything else is a point."""
        y_pred = as_pandas(y_pred)
        if isinstance(y_pred, pd.DataFrame) and targets is not None and y_pred.shape[1] > len(targets.names):
            return cls._of_frame(y_pred, targets)
        if not is_by_level(y_pred) or _is_outcome(y_pred, targets):
            return cls(y_pred, {})
        return cls._of_levels(checked_levels(y_pred, "y_pred"))

    @classmethod
    def _of_levels(cls, by_level: Mapping[float, Any]) -> Predictions:
        tables = {level: as_pandas(values) for level, values in by_level.items()}
        shapes = {level: np.shape(values) for level, values in tables.items()}
        if len({np.prod(shape) for shape in shapes.values()}) > 1:
            raise ValueError(f"The levels of y_pred differ in shape: {shapes}. Give each level a value for each point.")
        return cls(median_of(tables, "y_pred"), tables, is_median=True)

    @classmethod
    def _of_frame(cls, frame: pd.DataFrame, targets: Targets) -> Predictions:
        if frame.columns.nlevels > 1 or not frame.columns.is_unique:
            return cls(frame, {})
        if targets.named and targets.names.isin(frame.columns).any():
            points = [name for name in frame if name in targets.names]
        else:
            points = [name for name in frame if not is_quantile(name)]
        is_single = len(targets.names) == 1

        def squeezed(table: Any) -> Any:
            """Return a single target's table as a Series, since its column may go by its model's name."""
            if is_single and table.ndim == 2 and table.shape[1] == 1:
                return table.iloc[:, 0]
            return table

        if not points:
            return cls._of_levels({level: squeezed(table) for level, table in wide_by_level(frame).items()})
        others = frame.columns.drop(points)
        own = {point: columns_of(point, others, takes_unnamed=is_single) for point in points}
        used = {column for columns in own.values() for column in columns.values()}
        unused = tuple(name for name in others if name not in used and looks_like_quantile(name))
        if not used:
            return cls(frame, {}, unused=unused)
        by_level = {}
        for level in {level for columns in own.values() for level in columns}:
            table = pd.DataFrame({point: frame[columns[level]] for point, columns in own.items() if level in columns})
            by_level[level] = squeezed(table.reindex(columns=points))
        return cls(squeezed(frame[points]), by_level, unused=unused)

    def read(self, as_array: Callable[[Any], Array]) -> Forecasts:
        """Return the forecasts, with the point and each level turned into an array alike."""
        point = as_array(self.point)
        warn_of_unused(self.unused, "y_pred")
        if not self.by_level:
            return Forecasts(point)
        by_level = {level: as_array(values) for level, values in self.by_level.items()}
        if self.is_median:
            return Forecasts.of_quantiles(by_level)
        return Forecasts.of_quantiles(by_level, point)


def has_row_labels(y_pred: Any) -> bool:
    """Return whether the user labelled the rows of `y_pred`, or those of any of its levels."""
    if is_by_level(y_pred):
        return any(map(has_index, y_pred.values()))
    return has_index(y_pred)


def _is_outcome(answer: Mapping[Any, Any], targets: Targets | None) -> bool:
    """Return whether the keys are targets and not levels. Targets may be fractions too, as bonds' maturities are."""
    return (
        targets is not None
        and targets.named
        and all(key in targets.names and np.isscalar(answer[key]) for key in answer)
    )
