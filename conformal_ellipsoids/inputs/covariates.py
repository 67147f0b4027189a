"""Covariates that are known ahead, lined up with the times of the series."""

from __future__ import annotations

from typing import Any

import pandas as pd

from ..arguments import counted, listing
from .labels import match_labels
from .series import as_wide
from .timeline import Timeline, time_listing


def read_covariates(X: Any, columns: list[Any] | None, timeline: Timeline | None, first: int) -> pd.DataFrame:
    """Return the covariates from step `first` of `timeline` on. Rows are matched by time if both have times."""
    is_labelled = isinstance(X, pd.DataFrame | pd.Series)
    X = as_wide(X, "X")
    is_named = isinstance(X, pd.DataFrame) or getattr(X, "name", None) is not None
    table = pd.DataFrame(X)
    if columns is not None and is_named and columns != list(range(len(columns))):
        table = table.iloc[:, match_labels(table.columns.map(str), pd.Index(columns).map(str), "X", "column")]
    elif columns is not None and table.shape[1] != len(columns):
        raise ValueError(
            f"X has {counted(table.shape[1], 'column')} for the covariates {listing(columns)}. Give one each."
        )
    if timeline is not None and len(table) and (is_labelled or not isinstance(table.index, pd.RangeIndex)):
        steps = pd.Index(timeline.steps(table.index, "X"))
        wanted = pd.RangeIndex(first, max(steps.max(), first) + 1)
        if len(lacking := wanted.difference(steps)) or steps.has_duplicates:
            times = (
                timeline.labels(first, wanted.stop)[lacking - first]
                if len(lacking)
                else table.index[steps.duplicated()]
            )
            raise ValueError(f"X needs one row for each time, but not so for {time_listing(times)}. Mend those.")
        table = table.iloc[steps.get_indexer(wanted)]
    if (gaps := table.isna().any()).any():
        raise ValueError(f"X has missing values in the columns {listing(table.columns[gaps])}. Fill them.")
    return table.set_axis(table.columns if columns is None else columns, axis=1).reset_index(drop=True).copy()
